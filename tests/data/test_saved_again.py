"""The real skipjack tags and effort give the same likelihood however they are saved."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest

import gridmove as gm
from tests.studies import quietly

TAG_NAMES = "Tag No,rel_date,Release Longitude,Release Latitude,N,Recovered,date_caught,"
TAG_NAMES += "rec_lon,rec_lat,Recapture Gear"


def each(frame, ending, change):
    """Change the filled cells of the columns whose names end so."""
    changed = {}
    for name in frame.columns[frame.columns.str.endswith(ending)]:
        values = frame[name].dropna().unique()
        changed[name] = frame[name].map({value: change(value) for value in values})
    return frame.assign(**changed)


def dated(change):
    return lambda frame: each(frame, "date", lambda text: change(pd.Timestamp(text)))


def placed(change):
    def placed(frame):
        frame = each(frame, "lon", lambda x: change(x, "EW"[int(x < 0)]))
        return each(frame, "lat", lambda y: change(y, "NS"[int(y < 0)]))

    return placed


def year_and_month(frame):
    for name in frame.columns[frame.columns.str.endswith("date")]:
        parts = frame[name].str.split("-", expand=True).astype(float)
        frame = frame.drop(columns=name)
        frame[[f"{name[:-4]}year", f"{name[:-4]}month"]] = parts
    return frame


def renamed(frame):
    names = TAG_NAMES if "tag_id" in frame else "DATE, Longitude ,LAT,Gear,Effort"
    return frame.set_axis(names.split(","), axis=1)


def text(change=lambda frame: frame, suffix=".csv", title="", **how):
    def save(frame, path):
        path = path.with_suffix(suffix)
        change(frame).to_csv(path, index=False, **how)
        if title:
            path.write_bytes(title.encode("cp1252") + path.read_bytes().replace(b"\n", b"\n\n", 9))
        return path

    return save


def parquet(frame, path):
    frame.to_parquet(path)
    return path


def points(frame, path):
    lon, lat = (next(name for name in frame if name.endswith(axis)) for axis in ("lon", "lat"))
    shapes = geopandas.points_from_xy(frame[lon], frame[lat], crs=4326)
    return geopandas.GeoDataFrame(frame.drop(columns=[lon, lat]), geometry=shapes)


def workbook(frame, path):
    frame.to_excel(path := path.with_suffix(".xlsx"), index=False, startrow=4)
    return path


def serial_or_text(day):
    return (day - pd.Timestamp("1899-12-30")).days + 14 if day.month % 2 else f"15/{day:%m/%Y}"


CORNERS = {"corner": "SW", "square": 1}
# Each form changes several things at once, to keep the test short. Then come its keywords.
FORMS = {
    "utf-8 mark, usual names": (text(renamed, encoding="utf-8-sig", lineterminator="\r\n"), {}),
    "utf-16, tabs, 0 to 360": (
        text(lambda frame: each(frame, "lon", lambda x: x % 360), sep="\t", encoding="utf-16"),
        {},
    ),
    "cp1252, semicolons, title": (text(sep=";", decimal=",", title="Données\n# été\n\n"), {}),
    "gzip, year and month": (
        text(year_and_month, ".gz", compression={"method": "gzip", "compresslevel": 1}),
        {},
    ),
    "zip, named months": (text(dated(lambda d: f"{d:%b-%y}"), ".zip", na_rep="No Recovery"), {}),
    "decimal years": (
        text(dated(lambda d: round(d.year + (d.month - 1) / 12, 3)), lineterminator="\r"),
        {},
    ),
    "serials and day first": (text(dated(serial_or_text), na_rep="NA"), {"monthly": True}),
    "degrees and minutes": (
        text(placed(lambda x, s: f"{int(abs(x))}°{abs(x) % 1 * 60:g}'{s}")),
        {},
    ),
    "corners": (text(placed(lambda x, s: f"{abs(x - 0.5):02g}{s}")), CORNERS),
    "xlsx": (workbook, {}),
    "parquet": (parquet, {}),
    "GeoDataFrame": (points, {}),
}


@pytest.fixture(scope="module")
def ssap(shared_data):
    folder = shared_data / "ssap-skipjack"
    expected = json.loads((folder / "expected.json").read_text())
    expected |= expected["corrected"]
    grid = gm.Grid.from_fields(folder / "sst.nc")
    fields = gm.read_fields(folder / "sst.nc", grid)

    def likelihood(tags, effort):
        taxis = gm.Spline("sst", knots=expected["model"]["taxis_knots"])
        model = gm.Model(grid, fields, taxis=taxis, mortality=gm.Mortality(effort), max_years=3)
        return quietly(gm.Objective, model, tags).value(expected["estimate"])

    tags, effort = (pd.read_csv(folder / name) for name in ("tags.csv", "effort.csv"))
    clean = likelihood(
        gm.read_tags(folder / "tags.csv"), gm.read_effort(folder / "effort.csv", grid, square=0)
    )
    assert clean == pytest.approx(expected["nll"], abs=1e-3)
    # Rows off the grid change nothing, and nearly double the time that saving takes.
    effort = effort[grid.locate(effort["lon"], effort["lat"]).cell >= 0]
    shared = likelihood(gm.read_tags(tags), gm.read_effort(effort, grid))
    return tags, effort, grid, likelihood, *(pytest.approx(x, rel=1e-12) for x in (clean, shared))


@pytest.mark.filterwarnings("error::gridmove.errors.GridmoveWarning")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_likelihood(ssap, tmp_path, form):
    tags, effort, grid, likelihood, points, shared = ssap
    save, keywords = FORMS[form]
    if keywords is not CORNERS:  # summed by cell, since saving is slow
        cells = effort.assign(**{axis: effort[axis] // 2.5 * 2.5 + 1.25 for axis in ("lon", "lat")})
        effort = cells.groupby(["date", "lon", "lat", "fleet"], as_index=False)["effort"].sum()
    tags = gm.read_tags(save(tags, tmp_path / "tags"), **keywords)
    keywords = {key: value for key, value in keywords.items() if key != "monthly"}
    effort = gm.read_effort(save(effort, tmp_path / "effort"), grid, **keywords)
    assert likelihood(tags, effort) == (shared if "corner" in keywords else points)


def test_two_tables_and_the_publishers_layouts_give_the_same_likelihood(ssap):
    tags, effort, grid, likelihood, _, clean = ssap
    tags = tags.assign(tag_id=[f"{number:05}" for number in range(len(tags))])
    caught = tags[tags["recaptured"] == 1].sample(frac=1, random_state=1)
    joined = gm.read_tags(tags.iloc[:, :5], caught.drop(columns=tags.columns[1:4]))
    effort = year_and_month(effort)
    names = {"lon": "LonC1", "lat": "LatC1", "fleet": "SetType", "effort": "NumSets"}
    assert likelihood(joined, gm.read_effort(effort.rename(columns=names), grid)) == clean

    names = {"release_date": "ReDate", "release_lon": "ReLonX", "release_lat": "ReLatY"}
    names |= {"recapture_date": "RcDate", "recapture_lon": "RcLonX", "recapture_lat": "RcLatY"}
    iccat = gm.read_tags(tags.rename(columns=names | {"fleet": "RcGearCode"}))
    wcpfc = placed(lambda x, side: f"{abs(np.floor(x)):02g}{side}")(effort)
    wcpfc = wcpfc.rename(columns={"lon": "lon_short", "lat": "lat_short", "year": "yy"})
    assert likelihood(iccat, quietly(gm.read_effort, wcpfc, grid)) == clean
