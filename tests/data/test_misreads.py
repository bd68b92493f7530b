"""Columns, units and fillers that could be misread in silence, and advice that must work."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridmove as gm

pytestmark = pytest.mark.filterwarnings("error::gridmove.errors.GridmoveWarning")
GRID = gm.Grid.from_bounds((170, 180), (0, 5), 2.5, land=None, metric="flat")
PLACES = {"lon": [170.2, 171.3, 172.1], "lat": [2.2, 3.1, 4.4]}
DAYS = ["2020-02-11", "2020-02-11", "2020-02-12"]


def tags(**more):
    given = {f"release_{name}": values for name, values in ({"date": DAYS} | PLACES).items()}
    return pd.DataFrame(given | more)


def fixes(**more):
    return pd.DataFrame({"id": "a", "date": DAYS} | PLACES | more)


def logbook(**more):
    return pd.DataFrame({"date": "2020-02", "fleet": "PS"} | PLACES | more)


def total(book):
    return book.values(range(len(book.fleets)), book.months).sum()


@pytest.mark.parametrize(
    "header", ["Number of fish", "No. of fish", "tags_released", "n_marked", "nRelease", "cantidad"]
)
def test_a_count_is_used(header):
    assert gm.read_tags(tags(**{header: [10, 250, 40]})).table["count"].sum() == 300


@pytest.mark.parametrize(
    ("read", "table", "header"),
    [
        (gm.read_tags, tags(fish=[10, 250, 40]), "fish"),
        (gm.read_tags, tags(fish_per_row=[10, 250, 40]), "fish_per_row"),
        (gm.read_tags, tags(rel_species=["S", "Y", "B"]), "rel_species"),
        (gm.read_tags, tags(kind=["SKJ", "YFT", "SKJ"]), "kind"),
        (gm.read_tags, tags(size_cm=45), "size_cm"),
        (gm.read_tags, tags(tag_id=["9.85121E+14"] * 3), "E notation"),
        (gm.read_tracks, fixes(local_time=["03:00", "15:00", "04:00"]), "local_time"),
        (gm.read_tracks, fixes(status=["ok", "outlier", "ok"]), "status"),
        (gm.read_tracks, fixes(lon_error=0.5), "lon_error"),
    ],
)
def test_what_could_change_the_result_gets_a_warning(read, table, header):
    with pytest.warns(gm.GridmoveWarning, match=header):
        read(table)


def test_unread_columns_are_listed_and_no_nonsense_is_suggested():
    assert "'tagger', 'notes'" in gm.read_tags(tags(tagger="A", notes="")).guesses[-1]
    with pytest.raises(gm.InputError) as caught:
        gm.read_tracks(fixes().rename(columns={"lon": "varlon"}))
    assert "meant" not in str(caught.value)


@pytest.mark.parametrize(
    "given",
    [
        {"rel_length_fl": [45.72, 0, 45.72]},
        {"release_length_mm": [457.2, 0, 457.2]},
        {"rel_len (in)": [18, -9, 18]},
        {"release_length": [45.72, None, 457.2], "length_unit": ["cm", "cm", "mm"]},
    ],
)
def test_lengths_are_in_cm_and_fillers_are_missing(given):
    lengths = gm.read_tags(tags(**given)).table["release_length"]
    np.testing.assert_allclose(lengths, [45.72, np.nan, 45.72])


@pytest.mark.parametrize(("date", "place"), [(None, 0), ("1900-01-01", 0), ("0000-00-00", -999)])
def test_fillers_are_no_recaptures(date, place):
    found = gm.read_tags(
        tags(
            recapture_date=[date, "2020-06-01", date],
            recapture_lon=[place, 175.3, place],
            recapture_lat=[place, 3.3, place],
        )
    )
    assert found.table["recovered"].tolist() == [False, True, False]
    assert any("filler" in guess for guess in found.guesses)


def test_zero_zero_is_kept_with_a_warning_where_fish_swim():
    near = {"lon": [-1.2, 0, 1.4], "lat": [0.3, 0, -0.6]}
    with pytest.warns(gm.GridmoveWarning, match="0,0"):
        assert len(gm.read_tracks(fixes(**near))) == 3
    far = gm.read_tracks(fixes(lon=[170.2, 0, 171], lat=[2, 0, 3]))
    assert far.skipped["row"].tolist() == [1]


def test_ditto_marks_swallow_no_rows(tmp_path):
    text = tags(note=["good", "@", "@"]).to_csv(index=False).replace("@", '"')
    (tmp_path / "t.csv").write_text(text)
    with pytest.warns(gm.GridmoveWarning, match="lines 3 and 4: a ditto"):
        assert gm.read_tags(tmp_path / "t.csv").table["note"].tolist() == ["good"] * 3


@pytest.mark.parametrize(
    "clock",
    [
        {"hour": [15, 0, 4], "minute": [30, 0, 0]},
        {"hours": [15, 0, 4], "mins": [30, 0, 0]},
        {"GMT_time": ["15:30", "00:00", "04:00"]},
        {"hhmm": [1530, 0, 400]},
        {"date": ["2020-02-11 15:30", "2020-02-11", "2020-02-12 04:00"]},
    ],
)
def test_clock_times_order_the_fixes(clock):
    right = pd.to_datetime(["2020-02-11 00:00", "2020-02-11 15:30", "2020-02-12 04:00"])
    assert gm.read_tracks(fixes(**clock)).table["start"].tolist() == right.tolist()


@pytest.mark.parametrize("header", ["animal_id", "organismID", "Fish name"])
def test_one_tag_on_two_animals_is_two_tracks(header):
    assert gm.read_tracks(fixes(**{header: list("xyy")})).table["tag_id"].tolist() == list("xyy")


def test_error_ellipses_give_the_errors():
    given = {"Error Semi-major axis": 3000, "Error Semi-minor axis": 300, "lat": 60}
    rows = gm.read_tracks(fixes(**given, **{"Error Ellipse orientation": [0, 90, 90]})).table
    metres = rows[["sd_lon", "sd_lat"]].to_numpy()[:2] * [0.5, 1] * 111_195 * np.sqrt(2)
    np.testing.assert_allclose(metres, [[300, 3000], [3000, 300]], rtol=1e-5)


@pytest.mark.parametrize("form", ["padded", "contiguous", "indexed"])
def test_cf_trajectories(tmp_path, form):
    along = {"time": pd.date_range("2020-01-01", periods=4), "lon": np.arange(170.0, 174)}
    along = {name: np.asarray(x) for name, x in along.items()} | {"lat": np.ones(4)}
    data = {name: ("obs", values) for name, values in along.items()}
    if form == "padded":
        data = {name: (("traj", "obs"), values.reshape(2, 2)) for name, values in along.items()}
    elif form == "contiguous":
        data["size"] = ("traj", [2, 2], {"sample_dimension": "obs"})
    else:
        data["which"] = ("obs", [0, 0, 1, 1], {"instance_dimension": "traj"})
    data["name"] = ("traj", ["a", "b"], {"cf_role": "trajectory_id"})
    xr.Dataset(data).to_netcdf(tmp_path / "t.nc")
    rows = gm.read_tracks(tmp_path / "t.nc").table
    assert (rows["tag_id"].tolist(), rows["lon"].tolist()) == (list("aabb"), [170, 171, 172, 173])


@pytest.mark.parametrize("header", ["CatchUnit", "uom", "measure"])
def test_a_column_of_units_is_applied(header):
    catch = gm.read_catch(logbook(catch=[1000, 2, 500], **{header: ["kg", "t", "kg"]}), GRID)
    assert (catch.units, total(catch)) == ("t", 3.5)


@pytest.mark.parametrize(
    ("read", "given"),
    [
        (gm.read_catch, {"catch": [1, 0, 2], "catch_number": [5, 7, 9]}),
        (gm.read_effort, {"effort": [1, None, 2]}),
        (gm.read_effort, {"effort": [1, -999, 2]}),
    ],
)
def test_an_amount_that_was_not_reported_is_missing(read, given):
    with pytest.warns(gm.GridmoveWarning, match="row 1: the .* is missing"):
        book = read(logbook(**given), GRID)
    assert (total(book), book.audit["status"].tolist()) == (3, ["missing"])


def test_a_fleet_typed_two_ways_is_one():
    caught = {"recapture_date": "2020-02-25", "recapture_lon": 171.3, "recapture_lat": 3.1}
    mortality = gm.Mortality(gm.read_effort(logbook(effort=5), GRID))
    model = gm.Model(GRID, mortality=mortality, mixing_days=0)
    values = []
    for fleets in ("PS", ["ps", "P.S.", "ps"]):
        objective = gm.Objective(model, gm.read_tags(tags(**caught, fleet=fleets)))
        values.append(objective.value(np.zeros(len(model.names))))
    assert values[0] == values[1] and "'ps' as 'PS'" in str(objective.audit)


def n_tags(table, **keywords):
    return gm.read_tags(table, **keywords).table["count"].sum()


def effort(table, **keywords):
    return total(gm.read_effort(table, GRID, **keywords))


def catch(table, **keywords):
    return total(gm.read_catch(table, GRID, **keywords))


def first_hour(table, **keywords):
    return gm.read_tracks(table, **keywords).table["start"][0].hour


CORNERS = pd.DataFrame(
    [("2020-02", x, y, "PS", 1) for x in range(160, 190, 5) for y in (-5, 0, 5)],
    columns=["date", "lon", "lat", "fleet", "effort"],
)
ADVISED = {
    "a slip in a header": (n_tags, tags().rename(columns={"release_lat": "relase_lat"}), 3),
    "day or month first": (n_tags, tags(release_date="03/04/2020"), 3),
    "no date": (n_tags, tags(release_date=[*DAYS[:2], None]), 2),
    "the release's gear": (n_tags, tags(gear="BB"), 3),
    "a count": (n_tags, tags(fish=[10, 250, 40]), 300),
    "species": (n_tags, tags(species=["SKJ", "BET", "BET"]), 2),
    "swapped": (n_tags, tags(release_lon=PLACES["lat"], release_lat=PLACES["lon"]), 3),
    "a clock": (first_hour, fixes(local_time=["03:00", "15:00", "04:00"]), 3),
    "two efforts": (effort, logbook(sets=1, days=2), 3),
    "mixed units": (effort, logbook(effort=1, effort_unit=["days", "hours", "days"]), 2),
    "corners": (effort, CORNERS, 2),
    "weight or numbers": (catch, logbook(catch_t=1, catch_n=9), 3),
    "rows in both": (catch, logbook(catch=[1, 2, 9], unit=["t", "t", "nr"]), 3),
    "which species": (catch, logbook(SKJ=1, YFT=2), 3),
}
KEYWORD = re.compile(r"(\w+)=(\{.*?\}|'[^']*'|True|False|\d+)")


@pytest.mark.parametrize("case", ADVISED)
def test_the_first_advice_works_as_it_is_written(case):
    read, table, right = ADVISED[case]
    with pytest.raises((gm.InputError, gm.GridmoveWarning)) as caught:
        read(table)
    first = re.split(r",? or (?:with )?(?=\w+=)|, and if not|\. If", _advice(str(caught.value)))[0]
    keywords = {key: ast.literal_eval(value) for key, value in KEYWORD.findall(first)[::-1]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(left out|is missing)")
        assert read(table, **keywords) == pytest.approx(right)


def _advice(message):
    return message[KEYWORD.search(message).start() :]


def test_a_track_over_land_is_told_to_drop_the_land():
    track = gm.read_tracks(fixes(date=pd.date_range("2020", periods=3), lon=15.2, lat=15.1))
    bounds = {"lon": (0, 25), "lat": (0, 25), "step": 5}
    with pytest.raises(gm.InputError, match="land=None"):
        gm.Objective(gm.Model(gm.Grid.from_bounds(**bounds)), tracks=track)
    objective = gm.Objective(gm.Model(gm.Grid.from_bounds(**bounds, land=None)), tracks=track)
    assert np.isfinite(objective.value([3.0, 0.0]))


def test_releases_that_are_all_at_zero_zero_stay():
    caught = {"recapture_date": "2020-06-01", "recapture_lon": 40.0, "recapture_lat": 0.0}
    assert n_tags(tags(release_lon=0.0, release_lat=0.0, **caught)) == 3


def test_a_species_typed_another_way_is_picked():
    assert catch(logbook(species=["YFT", "yft.", "ＹＦＴ"], catch=1), species="YFT") == 3


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m.%d.%Y"])
def test_long_columns_of_dates_agree_with_pandas(form):
    days = pd.date_range("1905-01-01", "2030-01-01", freq="211D")
    table = pd.DataFrame({"date": days.strftime(form), "lon": 1, "lat": 2})
    assert gm.read_tags(table).table["release_start"].tolist() == days.tolist()
