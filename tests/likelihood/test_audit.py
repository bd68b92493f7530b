import numpy as np
import pandas as pd
import pytest

import gridmove as gm
from gridmove._core import memory
from tests.studies import SMALL, quietly, small_model, small_tags

PARAMS = SMALL["parameters"]
GOOD = {
    "release_date": "2020-01-10",
    "release_lon": 178.0,
    "release_lat": 8.0,
    "recapture_date": "2020-03-05",
    "recapture_lon": 176.0,
    "recapture_lat": 9.0,
    "fleet": "OBJ",
}


def tags_of(*changes):
    return gm.read_tags(pd.DataFrame([{**GOOD, **change} for change in changes]))


@pytest.mark.parametrize(
    ("change", "status", "reason"),
    [
        ({"recapture_date": "2020-01-09"}, "excluded", "before release"),
        (
            {"recapture_date": "2020-01-10", "recapture_lon": 178, "recapture_lat": 8},
            "early",
            "mixing",
        ),
        ({"recapture_date": "2020-01-24"}, "early", "mixing"),
        ({"recapture_date": "2020-01-24 23:00"}, "early", "mixing"),
        ({"recapture_date": "2020-01-25"}, "used", "recaptured"),
        ({"release_date": "2020-01", "recapture_date": "2020-01-31"}, "early", "mixing"),
        ({"release_date": "2020-01", "recapture_date": "2020-02"}, "used", "recaptured"),
        ({"recapture_date": "2020-07-31"}, "used", "recaptured"),
        ({"recapture_date": "2020-08-01"}, "censored", "horizon"),
        ({"recapture_date": "2020-01-12", "recapture_lat": 20}, "excluded", "max_speed"),
        ({"recapture_lon": 150}, "excluded", "outside"),
        ({"fleet": "troll"}, "excluded", "fleet"),
        ({"release_lon": 100}, "left out", "outside"),
    ],
)
def test_each_row_gets_its_class(change, status, reason):
    model = small_model(max_years=0.5, max_speed=200)
    table = quietly(gm.Objective, model, tags_of({}, change)).audit.table
    assert list(table["status"]) == ["used", status]
    assert reason in table["reason"][1]


def test_a_position_on_land_moves_and_the_audit_says_so():
    model = small_model()
    row, column = np.argwhere(~model.grid.sea)[0]
    land = {"recapture_lon": model.grid.x[column] + 0.3, "recapture_lat": model.grid.y[row]}
    audit = gm.Objective(model, tags_of(land)).audit
    assert 0 < audit.table["recapture_moved_km"][0] <= model.grid.snap_km
    assert "1 recaptures moved" in str(audit)


def test_a_recapture_in_another_ocean_is_excluded_with_a_warning():
    model = gm.Model(gm.Grid.from_bounds(lon=(-110, -70), lat=(0, 25)))
    pacific = {"release_lon": -95, "recapture_lon": -97}
    tags = tags_of(pacific, {**pacific, "recapture_lon": -76, "recapture_lat": 15})
    with pytest.warns(gm.GridmoveWarning, match="row 1.*no path by sea"):
        assert gm.Objective(model, tags).audit.counts["excluded"] == 1


def test_outcomes_add_up_to_one():
    model = small_model(mixing_days=20, tag_loss=0.3, shedding=0.1, boundary="absorb")
    vague = {"recapture_date": None, "recapture_lon": None, "recapture_lat": None}
    fleets = [{**vague, "fleet": fleet} for fleet in ("OBJ", "NOA")]
    caught = [gm.Objective(model, tags_of(fleet)).value(PARAMS) for fleet in fleets]
    both = gm.Objective(model, tags_of(fleets[0], {**vague, "fleet": None})).value(PARAMS)
    assert np.exp(-np.array([*caught, both - caught[0]])).sum() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([{}, {"release_date": "2018-01-10"}], "row 1.*does not cover these releases"),
        ([{}, {"release_date": "2023-01-10"}], "row 1.*does not cover these releases"),
        ([{"recapture_date": "2020-01-11"}], "no usable recapture"),
        ([{"release_lon": 8}], "No release"),
    ],
)
def test_unusable_tags_are_refused(changes, message):
    with pytest.raises(gm.InputError, match=message):
        gm.Objective(small_model(), tags_of(*changes))


def test_a_recapture_without_effort_needs_the_floor():
    model = small_model(effort_floor=0)
    cell = np.flatnonzero(model.mortality.effort.values([1], [602])[0, 0] == 0)[0]
    place = {"recapture_lon": model.grid.lon[cell], "recapture_lat": model.grid.lat[cell]}
    with pytest.raises(gm.InputError, match=r"rows 0 and 1.*effort_floor"):
        gm.Objective(model, tags_of(place, place))


@pytest.mark.parametrize(
    "change",
    [
        {"log_diffusion": 25},
        {"log_diffusion": 1e4},
        {"log_diffusion": -1e4},
        {"log_M": 800},
        {"log_q[OBJ]": 40},
        {"taxis.sst[1]": 1e11},
        {"advection": np.nan},
    ],
)
def test_wild_parameters_are_an_error_and_leave_no_trace(change):
    objective = quietly(gm.Objective, small_model(), small_tags())
    before = objective.value_and_gradient(PARAMS)
    with pytest.raises(gm.ParameterError):
        objective.value_and_gradient({**PARAMS, **change})
    np.testing.assert_equal(objective.value_and_gradient(PARAMS), before)


def test_a_problem_too_big_for_memory_is_refused_with_the_estimate(monkeypatch):
    model, tags = small_model(), tags_of({})
    monkeypatch.setattr(memory, "available_bytes", lambda: 1_000_000)
    with pytest.raises(MemoryError, match=r"would need about [\d.]+ MB"):
        gm.Objective(model, tags)


def test_swapped_positions_are_noticed_against_the_grid():
    model = gm.Model(gm.Grid.from_bounds((0, 40), (0, 10), 2, land=None))

    def tags(north):
        places = {
            "release_lon": 5,
            "release_lat": north,
            "recapture_lon": 6,
            "recapture_lat": north,
        }
        dates = {"release_date": "2020-01-01", "recapture_date": "2020-03-01"}
        return gm.read_tags(pd.DataFrame(places | dates))

    with pytest.raises(gm.InputError, match=r"0% .* 100% would be .* swapped"):
        gm.Objective(model, tags([25, 35]))
    with pytest.warns(gm.GridmoveWarning, match=r"33% .* swapped"):
        gm.Objective(model, tags([5, 25, 35]))
