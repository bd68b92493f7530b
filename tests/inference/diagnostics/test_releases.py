"""Simulation with schools and behaviours, and the residuals of releases, against each other."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gridmove as gm
from gridmove.inference.diagnostics.releases import Lumpiness, ReleaseCounts
from gridmove.likelihood.observations.cohorts import Cohorts
from tests.inference.every_option import held, releases, rich_model, truth
from tests.studies import quietly


@given(st.integers(1, 400), st.floats(0.01, 0.6), st.floats(-12, 1), st.floats(0, 0.5))
def test_a_releases_residuals_are_those_of_the_beta_binomial(n, chance, log_returns, part):
    seen, k = int(part * n), np.exp(-log_returns)
    cohorts = Cohorts._make([None] * len(Cohorts._fields))._replace(
        release=np.array([0]), at_large=np.array([1.0 * n]), unreported=np.array([1.0 * n - seen])
    )
    counts = ReleaseCounts(cohorts, np.array([chance]), Lumpiness(0.0, 1 / k))
    exact = stats.betabinom(n, k, k * (1 - chance) / chance)
    assert counts.variance[0] == pytest.approx(exact.var(), rel=1e-6)
    below = stats.norm.cdf(counts.scores(np.array([0.25]))[0])
    assert below == pytest.approx(exact.cdf(seen - 1) + 0.25 * exact.pmf(seen), abs=1e-5)


def many_releases(n):
    """Return releases that differ in cell or day."""
    grid, j = rich_model().grid, np.arange(n)
    places = {"release_lon": grid.lon[j % grid.n_cells], "release_lat": grid.lat[j % grid.n_cells]}
    dates = np.datetime64("2020-06-01") + 5 * (j // grid.n_cells)
    return pd.DataFrame({"release_date": dates.astype(str), **places, "count": 60})


def test_releases_pass_under_the_model_that_made_them_and_fail_without_its_schools():
    model = rich_model()
    params = truth(model, **{"log_schooling.returns": -1.0, "taxis.sst[2]": 30.0})
    table = gm.simulate(model, params, many_releases(400), seed=2).tags
    found = gm.residuals(held(model, params, table))
    tests = found.release_tests
    assert len(tests) == 4 and (tests[["p", "p_spread"]] > 0.005).all(axis=None), tests
    assert np.mean(found.by_release["pearson"] ** 2) == pytest.approx(1, abs=0.2)
    assert (abs(found.by_fleet["pearson"]) < 3).all() and (
        abs(found.by_time["pearson"]) < 3.5
    ).all()
    plain = replace(model, schooling=None)
    tests = gm.residuals(held(plain, {x: params[x] for x in plain.names}, table)).release_tests
    assert tests.loc["release returns", "p_spread"] < 1e-20


@pytest.mark.parametrize("mortality", [True, False])
def test_the_score_of_simulated_tags_averages_0_in_every_parameter(mortality):
    model = rich_model() if mortality else replace(rich_model(), mortality=None, max_years=0.05)
    params = truth(model, **{"taxis.surface[1]": 20.0, "log_switch[0,1]": 1.0})
    table = many_releases(240) if mortality else releases(60, 100)
    objective = quietly(
        gm.Objective, model, gm.read_tags(gm.simulate(model, params, table, seed=3).tags), threads=1
    )
    x, n = np.array([params[name] for name in objective.names]), len(objective.engine.term_cluster)
    here, z = objective.evaluate(x, False).terms[:n], {}
    for name, step in zip(objective.names, 1e-5 * np.diag(objective.scales), strict=True):
        change = objective.evaluate(x + step, False).terms[:n] - here
        scores = np.bincount(objective.engine.term_cluster, change)
        z[name] = scores.sum() / np.sqrt(scores @ scores)
    assert max(map(abs, z.values())) < 3.3, z
