"""Reporting rates and deaths from tagging, on the grid."""

import numpy as np
import pandas as pd
import pytest
import shapely

import gridmove as gm
from tests.likelihood import test_options, test_tracks
from tests.likelihood.plain import at, follow
from tests.likelihood.scores.test_schooling import clumped
from tests.likelihood.test_options import CAUGHT, PARAMS
from tests.studies import quietly

SIDES = gm.Regions({"west": shapely.box(160, 0, 180, 30), "east": shapely.box(180, 0, 200, 30)})
CHANGE = "2020-05-12"


@pytest.mark.parametrize("conditional", [False, True])
def test_it_matches_dense_exponentials(conditional):
    reporting = {
        "NOA": {"a": 0.4, "b": 0.6},
        "OBJ": {"a": {"west": {"2019-01-01": 0.9, CHANGE: 0.5}, "east": 0.2}, "b": 0.8},
    }
    model = test_options.model_with(
        reporting=reporting,
        reporting_by=["fleet", "programme", SIDES, "period"],
        tagging_deaths={"a": 0.25, "b": 0.1},
        conditional=conditional,
    )
    born, west = pd.Timestamp("2020-01-10 12:00"), model.grid.lon % 360 < 180

    def reported(programme, start, end):
        total = 0.0
        for low, high, rate in ((start, min(end, CHANGE), 0.9), (max(start, CHANGE), end, 0.5)):
            p = follow(model, PARAMS, at(model.grid, 178, 8), born, low)[0]
            own = np.column_stack([np.full(len(west), 0.4), np.where(west, rate, 0.2)])
            chances = 0.75 * own if programme == "a" else 0.9 * np.array([0.6, 0.8])
            total += 0.7 * chances * follow(model, PARAMS, p, low, high)[1]
        return total

    expected, rows = 0.0, []
    for programme, missing in (("a", 5), ("b", 3)):
        early, ever = (
            reported(programme, str(born), x).sum() for x in ("2020-01-25", "2020-10-01")
        )
        used = reported(programme, "2020-07-05", "2020-07-06")[:, 1] @ at(model.grid, 176, 9)
        if conditional:
            expected -= np.log(used / (ever - early))
        else:
            expected -= np.log(used / (1 - early)) + missing * np.log((1 - ever) / (1 - early))
        rows += [CAUGHT | {"count": 1, "programme": programme}]
        rows += [{"count": missing, "programme": programme}]
    assert test_options.nll(model, PARAMS, *rows) == pytest.approx(expected, rel=1e-9)


def test_it_has_its_gradient_with_schools_and_behaviours():
    objective = test_options.objective_with(
        {"schooling": gm.Schooling(), "diffusion": gm.Behaviours(2)},
        clumped(),
        reporting={"NOA": 0.5, "OBJ": {"a": gm.Estimated(0.6), "b": 0.8}},
        reporting_by=["fleet", "programme"],
        tagging_deaths={"a": 0.1, "b": gm.Estimated(0.2)},
    )
    test_options.check_gradient(objective)


def test_tracks_are_not_scaled_by_reporting():
    models = test_options.model_with(), test_options.model_with(reporting=0.5, tagging_deaths=0.2)
    objectives = [quietly(gm.Objective, x, None, test_tracks.track(fleet="OBJ")) for x in models]
    plain, scaled = (x.value(objectives[0].start) for x in objectives)
    assert scaled == pytest.approx(plain, rel=1e-12)
