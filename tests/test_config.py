import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridmove as gm
from gridmove import config
from gridmove.model.growth import VonBertalanffy
from gridmove.model.lengths import LengthClasses, Logistic
from gridmove.model.settings import to_settings
from gridmove.model.terms.catchability import Trend
from gridmove.model.terms.groups import Seasons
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
        ("[model]", "#" * config.MOST_BYTES, "over 1 MB"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named(load, old, new, message):
    with pytest.raises(gm.InputError, match=f"^model.toml.*{message}"):
        load(SMALL.replace(old, new))
