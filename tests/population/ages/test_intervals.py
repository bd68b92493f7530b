"""Intervals of yields and projections, and the warning of wide age classes."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gridmove as gm
from gridmove.population import ages
from tests.population.ages import cases
from tests.studies import quietly

TRUTH = {"log_diffusion": 3, "recruitment.log_max": 10, "recruitment.log_slope": 4}
TRUTH |= {"log_M": 0.4, "log_q[net]": -1.0}
FREE = ["recruitment.log_slope", "log_M"]
COVARIANCE = np.array([[0.04, 0.004], [0.004, 0.01]])


def stock(months):
    return cases.one_cell(ages.LifeHistory(months, weight=(1e-5, 3.1), maturity=9))


@pytest.fixture(scope="module")
def fit():
    model = stock([4] + [1] * 8)
    catch = gm.read_catch(model.simulate(TRUTH, seed=0).catch, model.model.grid, units="t")
    covariance = pd.DataFrame(COVARIANCE, FREE, FREE).reindex(model.names, columns=model.names)
    return replace(ages.fit_ages(model, catch, fixed=TRUTH), covariance=covariance.fillna(0))


def log_errors(function):
    """By long differences of whole calculations, each with its own search."""
    slopes = [
        np.log(function(TRUTH | {x: TRUTH[x] + 0.02}) / function(TRUTH | {x: TRUTH[x] - 0.02}))
        for x in FREE
    ]
    return np.sqrt(np.einsum("ik,ij,jk->k", slopes, COVARIANCE, slopes)) / 0.04


@pytest.mark.slow
def test_the_yields_errors_are_those_of_searching_again(fit):
    table = fit.maximum_yield(intervals=True, effort=0.5).intervals

    def points(params):
        best = fit.stock.maximum_yield(params, effort=0.5)
        return np.array([getattr(best, name) for name in table.index])

    assert (table["se"] / table["estimate"]).to_numpy() == pytest.approx(
        log_errors(points), rel=0.02
    )


def test_the_yield_is_in_proportion_to_the_recruits_and_so_is_its_error(fit):
    names = fit.stock.names
    only = np.diag([0.01 * name.startswith("recruitment.log_max") for name in names])
    best = replace(fit, covariance=pd.DataFrame(only, names, names)).maximum_yield(intervals=True)
    relative = best.intervals["se"] / best.intervals["estimate"]
    assert relative.to_numpy() == pytest.approx([0.1, 0, 0.1, 0], abs=1e-3)


def test_a_projections_errors_are_those_of_projecting_again(fit):
    table = fit.status(years=2, effort=[0.5, 2]).groupby("quantity").tail(1).set_index("quantity")

    def ends(params):
        run = fit.stock.project(params, 2, effort=[0.5, 2]).isel(time=-1)
        return np.array([run.depletion, run.total_catch.sum()])

    table = table.loc[["depletion", "catch"]]
    assert table["estimate"].to_numpy() == pytest.approx(ends(TRUTH))
    assert (table["se"] / table["estimate"]).to_numpy() == pytest.approx(log_errors(ends), rel=0.01)
    with pytest.raises(gm.InputError, match="Give years="):
        fit.status(effort=0.5)


def test_wide_classes_give_a_warning_with_the_yield_of_monthly_ones():
    with warnings.catch_warnings(action="error"):
        finest = stock([1, 3] + [1] * 20).maximum_yield(TRUTH).msy
    wide = stock([1, 3, 4, 4, 12])
    assert abs(quietly(wide.maximum_yield, TRUTH).msy / finest - 1) > 0.05
    with pytest.warns(gm.GridmoveWarning, match="age classes of one month") as caught:
        wide.maximum_yield(TRUTH)
    quoted = float(str(caught[0].message).split("about ")[1].split()[0].replace(",", ""))
    assert quoted == pytest.approx(finest, rel=0.02, abs=0.5)
