import re
import shutil
from dataclasses import replace
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import gridmove as gm
from gridmove import config
from gridmove._core.toml_file import MOST_BYTES
from gridmove.model.growth import VonBertalanffy
from gridmove.model.lengths import LengthClasses, Logistic
from gridmove.model.settings import to_settings
from gridmove.model.terms.catchability import Trend
from gridmove.model.terms.groups import Seasons
from gridmove.space.regions import region_weights
from gridmove.stats.priors import Estimated, Normal
from tests.studies import CASES

SMALL = """\
grid = "fields.nc"
fields = "fields.nc"
effort = "effort.csv"
tags = "tags.csv"

[model]
taxis = { field = "sst", knots = 3 }

[model.mortality]
tag_loss = 0.2
"""
BOXES = "regions = { west = [160, -10, 180, 30], east = [180, -10, 200, 30] }\n"
AREAS = {"west": (160, -10, 180, 30), "east": (180, -10, 200, 30)}


@pytest.fixture
def load(tmp_path):
    folder = shutil.copytree(CASES / "small", tmp_path / "my study [1]")

    def load(text, encoding="utf-8"):
        (folder / "model.toml").write_bytes(text.encode(encoding))
        return config.load(folder / "model.toml")

    load.folder = folder
    return load


def test_every_kind_of_value_builds_what_python_does(load):
    fixes = {"tag_id": "A", "date": ["2020-02-11", "2020-02-20"], "lon": -176.9, "lat": [12.2, 13]}
    pd.DataFrame(fixes).to_csv(load.folder / "fixes.csv", index=False)
    arguments = load("""
        grid = { lon = [-180, -170], lat = [6, 16], step = 2, land = false, boundary = "absorb" }
        fields = { source = ["fiel*.nc"], units = { uo = "cm/s" } }
        tags.source = "tags.csv"
        tracks = "fixes.csv"
        [model]
        taxis = [{ field = "sst", knots = [20, 25], by = { type = "Seasons", months = 2 } }]
        diffusion = [{ field = "sst" }, { type = "LengthClasses", edges = [30, 50, 80] }]
        advection = { east = "uo", north = "vo" }
        max_speed = false
        [model.mortality]
        effort = "effort.csv"
        tag_loss = { OBJ = 0.4, NOA = { start = 0.3 } }
        growth = { type = "VonBertalanffy", linf = 80, k = 0.6 }
        natural = { type = "LengthClasses", edges = [30, 45, 60] }
        selectivity = { OBJ = { type = "Logistic" }, NOA = false }
        catchability = { OBJ = [{ type = "Trend" }, { field = "sst" }] }
        [fit]
        engine = "kalman"
        progress = false
        fixed = { "log_q[OBJ]" = -2.2 }
        priors.advection = { type = "Normal", mean = 1, sd = 0.2 }
    """).arguments
    grid = gm.Grid.from_bounds((-180, -170), (6, 16), 2, land=None, boundary="absorb")
    fields = gm.read_fields(CASES / "small" / "fields.nc", grid)
    expected = gm.Model(
        grid,
        fields,
        taxis=gm.Spline("sst", [20, 25], by=Seasons(2)),
        diffusion=[gm.Spline("sst"), LengthClasses([30, 50, 80])],
        advection=gm.Currents("uo", "vo"),
        mortality=gm.Mortality(
            gm.read_effort(CASES / "small" / "effort.csv", grid),
            tag_loss={"OBJ": 0.4, "NOA": Estimated(0.3)},
            growth=VonBertalanffy(80, 0.6),
            natural=LengthClasses([30, 45, 60]),
            selectivity={"OBJ": Logistic(), "NOA": None},
            catchability={"OBJ": [Trend(), gm.Spline("sst")]},
        ),
    )
    model = arguments.pop("model")
    assert to_settings(model) == to_settings(expected) and model.grid.same_as(grid)
    np.testing.assert_allclose(100 * model.fields["uo"].values, fields["uo"].values, atol=1e-14)
    assert (arguments.pop("tags").source, len(arguments.pop("tracks").table)) == ("tags.csv", 2)
    assert arguments == {
        "engine": "kalman",
        "progress": False,
        "fixed": {"log_q[OBJ]": -2.2},
        "priors": {"advection": Normal(1, 0.2)},
    }


def test_terms_groups_and_reporting_build_what_python_does(load):
    north = geopandas.GeoDataFrame({"name": ["north"]}, geometry=[shapely.box(-180, 10, -160, 30)])
    north.set_crs(4326).to_file(load.folder / "north.geojson")
    head = SMALL[: SMALL.index("[model]")] + BOXES
    setup = load(f"""{head}
        [model]
        taxis = [{{ type = "Surface", rank = 5, by = {{ type = "Behaviours" }} }},
                 {{ field = "sst", penalised = true, times = "lat" }}]
        diffusion = [{{ type = "Behaviours", n = 2 }},
                     [{{ type = "Regions" }}, {{ type = "Seasons", months = 2 }}]]
        advection = [{{ east = "uo", north = "vo" }},
                     {{ type = "Drift", by = [{{ type = "Regions" }}, {{ type = "Seasons" }}] }}]
        schooling = true
        [model.mortality]
        natural = [{{ type = "Lorenzen" }}, {{ field = "sst" }}, {{ type = "Trend", knots = 3 }}]
        catchability = {{ type = "Regions", polygons = "north.geojson", rest = "south" }}
        reporting_by = ["fleet", "period", {{ type = "Regions" }}]
        reporting.OBJ = {{ 2020 = 0.9, 2020-07 = {{ west = 0.5, east = {{ start = 0.6 }} }} }}
        reporting.NOA = {{ type = "Estimated", start = 0.4 }}
        reporting.other = 0.2
        tagging_deaths = {{ Ann = 0.1, Bo = {{ start = 0.2 }} }}
        tagging_deaths_by = "tagger"
        shedding = {{ start = 0.1 }}
        other_fleets = "estimate"
        returns_until = 2020-10-31
        [fit.priors]
        "logit_reporting.fleet[NOA]" = {{ type = "Beta", a = 4, b = 6 }}
    """)
    areas, moods, model = gm.Regions(AREAS), gm.Behaviours(2), setup.arguments["model"]
    later = {"west": 0.5, "east": Estimated(0.6)}
    mortality = gm.Mortality(
        setup.data["effort"],
        natural=[gm.Lorenzen(), gm.Spline("sst"), Trend(3)],
        catchability=gm.Regions(load.folder / "north.geojson", rest="south"),
        reporting_by=["fleet", "period", areas],
        reporting={"OBJ": {2020: 0.9, "2020-07": later}, "NOA": Estimated(0.4), "other": 0.2},
        tagging_deaths={"Ann": 0.1, "Bo": Estimated(0.2)},
        tagging_deaths_by="tagger",
        shedding=Estimated(0.1),
        other_fleets="estimate",
        returns_until="2020-10-31",
    )
    expected = gm.Model(
        model.grid,
        model.fields,
        taxis=[gm.Surface(5, by=moods), gm.Spline("sst", penalised=True, times="lat")],
        diffusion=[moods, [areas, Seasons(2)]],
        advection=[gm.Currents("uo", "vo"), gm.Drift(by=[areas, Seasons()])],
        mortality=mortality,
        schooling=gm.Schooling(),
    )
    assert to_settings(model) == to_settings(expected)
    assert setup.arguments["priors"] == {"logit_reporting.fleet[NOA]": gm.Beta(4, 6)}
    assert load.folder / "north.geojson" in setup.paths
    assert list(setup.assessment["regions"]) == ["west", "east"]


def test_a_models_own_regions_serve_for_the_tables(load):
    term = '{ type = "Regions", polygons = { west = [160, -10, 180, 30] }, rest = "east" }'
    setup = load(SMALL.replace("[model]", f"[model]\ndiffusion = {term}\nschooling = {{}}"))
    model = setup.arguments["model"]
    found, wanted = (region_weights(model.grid, x) for x in (setup.assessment["regions"], AREAS))
    assert found[0] == wanted[0] and model.schooling and load(SMALL).assessment is None
    np.testing.assert_allclose(found[1], wanted[1], atol=1e-9)


def test_catch_takes_the_place_of_effort(load):
    table = pd.read_csv(load.folder / "effort.csv")
    table["catch"] = table.pop("effort") * (1 + table.index % 3)
    table.to_csv(load.folder / "catch.csv", index=False)
    text = SMALL.replace("[model]", 'catch = { source = "catch.csv", units = "kg" }\n[model]')
    even = load(text.replace('effort = "effort.csv"', "")).arguments["model"].mortality
    assert even.names == ["log_M", "log_density"] and even.catch.units == "kg"
    terms = '{ type = "Surface", rank = 4 }, { field = "sst" }, { type = "CatchPerEffort" }'
    setup = load(f"{text}density = [{terms}]")
    model, catch = setup.arguments["model"], setup.data["catch"]
    density = [gm.Surface(4), gm.Spline("sst"), gm.CatchPerEffort(catch, setup.data["effort"])]
    expected = replace(model, mortality=gm.Mortality.from_catch(catch, density, tag_loss=0.2))
    assert to_settings(model) == to_settings(expected)


def test_weekly_layers_on_a_projected_grid(load):
    days = pd.date_range("2020-01-06", periods=28)
    axes = {"time": days, "lat": np.arange(6.5, 16), "lon": np.arange(-179.5, -170)}
    sst = 20 + np.arange(28)[:, None, None] // 7 + np.zeros((10, 10))
    xr.Dataset({"sst": (list(axes), sst)}, axes).to_netcdf(load.folder / "daily.nc")
    rows = {"date": days, "x": 50e3, "y": 50e3, "fleet": "A", "effort": 1}
    pd.DataFrame(rows).to_csv(load.folder / "daily.csv", index=False)
    crs = "+proj=laea +lon_0=-175 +lat_0=11"
    setup = load(f"""
        tags = "tags.csv"
        grid = {{ crs = "{crs}", x = [-200, 200], y = [-200, 200], step = 100, land = false }}
        fields = {{ source = "daily.nc", time_step = "week" }}
        effort = {{ source = "daily.csv", time_step = "week", crs = "{crs}" }}
        model = {{ taxis.field = "sst", mortality = {{}} }}
    """)
    model = setup.arguments["model"]
    assert model.grid.n_cells == 16 and model.grid.crs is not None
    assert set(np.diff(model.timeline.breaks)) == {7}
    assert setup.data["effort"].table["effort"].sum() == pytest.approx(28)


def test_a_spline_needs_no_type_where_a_table_of_fleets_may_stand(load):
    model = load(SMALL + 'catchability = { field = "sst" }').arguments["model"]
    typed = load(SMALL + 'catchability = { type = "Spline", field = "sst" }').arguments["model"]
    assert model.names == typed.names != load(SMALL).arguments["model"].names


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows(load, encoding):
    (load.folder / "données").mkdir()
    shutil.move(load.folder / "tags.csv", load.folder / "données")
    text = SMALL.replace('"tags.csv"', r"'données\tags.csv'").replace("\n", "\r\n")
    assert load(text, encoding).arguments["model"].mortality.tag_loss == 0.2


def test_the_manuals_example_has_only_known_keys(load):
    page = (Path(__file__).parents[1] / "docs" / "command-line.md").read_text(encoding="utf-8")
    with pytest.raises(gm.InputError, match=r"\[fields\] Cannot read .*no such file"):
        load(re.search(r"```toml\n(.*?)```", page, re.S)[1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tag_loss", "tagloss", r"'tagloss' for \[model.mortality\]. Did you mean 'tag_loss'"),
        ("knots", "nots", r"\[model.taxis\]. Did you mean 'knots'"),
        ("[model]", "[modle]", "Did you mean 'model'"),
        ("tag_loss", "max_years", r"It belongs in \[model\]"),
        ("tag_loss = 0.2", 'tracks = "t.csv"', "belongs at the top"),
        ('"tags.csv"', '{ file = "tags.csv" }', "Did you mean 'source'"),
        ('field = "sst"', 'type = "Splin"', "Did you mean 'Spline'"),
        ('field = "sst"', "type = 3", "name in quotes"),
        ('field = "sst",', "", "needs the key 'field'"),
        ("tag_loss = 0.2", "growth = { k = 1 }", "needs type"),
        ("0.2", "true", "tag_loss cannot be true"),
        ("0.2", "2", r"\[model.mortality\] tag_loss"),
        ("0.2", "0,2", "line 10.*decimal point"),
        ('"sst"', "“sst”", "straight quotes"),
        ('"sst"', '"SST"', "Did you mean 'sst'"),
        ('"tags.csv"', r'"data\tags.csv"', "backslash"),
        ('"tags.csv"', "{ source = 3 }", "Give a path"),
        ('"tags.csv"', '"absent.csv"', "absent.csv"),
        ('tags = "tags.csv"', "", r"no \[tags\]"),
        ('grid = "fields.nc"', "", r"no \[grid\]"),
        ('grid = "fields.nc"', 'grid = { source = "fields.nc", step = 1 }', "not both"),
        ('effort = "effort.csv"', "", "needs effort"),
        ("tag_loss = 0.2", 'effort = "effort.csv"', "Keep one"),
        ("[model.mortality]\ntag_loss = 0.2", "", "would not be used"),
        ('field = "sst", knots = 3', 'type = "Regions"', "or regions at the top"),
        ("[model]", "[assessment]\n[model]", "needs regions"),
        ("[model]", "regions = 3\n[model]", "file of polygons, or boxes"),
        ("[model]", "regions.dry = [0, 0, 5, 5]\n[model]", "No sea cell .* 'dry'"),
        ("[model]", f"{BOXES}assessment.seasons = 5\n[model]", "The seasons are 5"),
        ("[model]", f"{BOXES}assessment.ages = [2, 1]\n[model]", "young to old"),
        ("[model]", f"{BOXES}assessment.neighbours = [['west', 'x']]\n[model]", "pairs from"),
        ("tag_loss", "lengths", r"belongs in \[assessment\]"),
        ("tag_loss = 0.2", "density = []", "needs catch"),
        ("tag_loss = 0.2", 'catch = "effort.csv"', r"\[catch\] would not be used"),
        ("tag_loss = 0.2", 'catch = "e.csv"\ndensity = []', r"\[effort\] would not be used"),
        ("tag_loss = 0.2", 'catch_units = "t"', "no key 'catch_units'"),
        ("[model]", "#" * MOST_BYTES, "over 1 MB"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named(load, old, new, message):
    with pytest.raises(gm.InputError, match=f"^model.toml.*{message}"):
        load(SMALL.replace(old, new))
