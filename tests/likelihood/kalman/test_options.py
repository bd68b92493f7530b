"""Length structure, effort, tag loss and uncertain recaptures in the Kalman engine."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gridmove as gm
from tests.likelihood import test_options as grid
from tests.likelihood.kalman import test_engine as plain
from tests.likelihood.kalman.test_engine import even_sea, kalman, tags_of
from tests.likelihood.test_options import CAUGHT, OPTIONS, OTHERS, PARAMS, RELEASE, model_with
from tests.likelihood.test_tracks import track
from tests.studies import small_model


def objective_with(tracks=None, priors=None, **options):
    return kalman(model_with(**options), some_tags(), tracks, priors=priors)


@cache
def some_tags():
    return gm.read_tags(grid.table().iloc[::3])


def nll(model, params, *rows):
    return kalman(model, gm.read_tags(pd.DataFrame([RELEASE | row for row in rows]))).value(params)


@pytest.mark.parametrize("name", OPTIONS)
def test_each_option_reduces_to_the_plain_model(name):
    options = OPTIONS[name]
    objective = objective_with(**options)
    value = objective.value([grid.neutral(name) for name in objective.names])
    if name == "position error":  # an error lets in reports from off the grid
        options = {"movement": {"recapture_sd": 1e-9}}
    expected = objective_with(**options if name == "position error" else {}).value(PARAMS)
    assert value == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("options", [*OPTIONS.values(), *OTHERS.values()], ids=[*OPTIONS, *OTHERS])
def test_each_option_has_its_gradient(options):
    tracks = None if "conditional" in options else track(recaptured=1, release_length=44)
    priors = {"log_diffusion": gm.Normal(4, 0.5)}
    objective, random = objective_with(tracks, priors, **options), np.random.default_rng(1)
    x = objective.start + 0.2 * objective.scales * random.normal(size=len(objective.names))
    gradient, steps = objective.value_and_gradient(x)[1], 1e-6 * np.diag(objective.scales)
    expected = [(objective.value(x + h) - objective.value(x - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(gradient * objective.scales, expected, rtol=1e-5, atol=1e-5)
    assert np.abs(gradient).min() > 0


def test_with_even_fishing_the_lengths_and_losses_match_the_grid():
    model = even_sea(fished=True)
    mortality = gm.Mortality(
        model.mortality.effort,
        growth=grid.GROWTH,
        natural=gm.Lorenzen(),
        selectivity=gm.Logistic(),
        catchability=[gm.Trend(), gm.Seasons([[1, 2], range(3, 13)])],
        tag_loss=gm.Estimated(0.3),
        shedding=gm.Estimated(0.1),
    )
    model = gm.Model(model.grid, mortality=mortality)
    rows = [{"recapture_date": "2020-03", "count": 2}, {"recaptured": 1, "count": 1}, {"count": 9}]
    tags = tags_of(*(row | {"release_length": x} for row in rows for x in (35, 52)))
    exact = gm.Objective(model, tags, threads=1)
    x = exact.start + 0.3 * np.random.default_rng(0).normal(size=len(exact.names))
    found, expected = (np.append(*o.value_and_gradient(x)) for o in (kalman(model, tags), exact))
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("conditional", [False, True])
def test_all_outcomes_add_up_to_one(conditional):
    options = {"growth": grid.GROWTH, "natural": gm.Lorenzen(), "conditional": conditional}
    model = model_with({"max_years": 0.3}, tag_loss={"NOA": 0.2, "OBJ": 0.5}, **options)
    spans = [("2020-01-25", "2020-02-10"), ("2020-02-11", "2020-03"), ("2020-04", None)]
    rows = [
        {"recapture_date": start, "recapture_date_end": end, "fleet": fleet}
        for start, end in spans
        for fleet in ("NOA", "OBJ")
    ]
    caught = np.array([nll(model, PARAMS, row) for row in rows])
    never = nll(model, PARAMS, rows[0], {}) - caught[0]
    assert np.exp(-caught).sum() + np.exp(-never) * (not conditional) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("mortality", [False, True])
def test_candidates_are_a_weighted_sum(mortality):
    model = model_with() if mortality else small_model(False)
    other = {**CAUGHT, "recapture_date": "2020-03", "recapture_lon": -175, "fleet": "NOA"}
    each = np.exp([-nll(model, PARAMS, row) for row in (CAUGHT, other)])
    pair = [x | {"tag_id": "7", "candidate_weight": w} for x, w in ((CAUGHT, 0.3), (other, 0.7))]
    assert nll(model, PARAMS, *pair) == pytest.approx(-np.log(each @ [0.3, 0.7]), rel=1e-9)


def test_position_error_and_anisotropy_shape_the_normal():
    model = even_sea(recapture_sd=1.5, diffusion=gm.Anisotropy())
    params = {"log_diffusion": 3, "log_diffusion.north_south": -1, "advection": 0}
    sd = np.sqrt(2 * np.exp([3, 2]) * 55 / 365.25 + 1.5**2)
    expected = -stats.norm.logpdf([12, 19.1], [10.3, 20.2], sd).sum()
    assert kalman(model, tags_of(plain.CAUGHT)).value(params) == pytest.approx(expected)
