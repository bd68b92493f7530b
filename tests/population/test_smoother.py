from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import gridmove as gm
from gridmove.data.logbooks.catch import read_catch
from gridmove.population.abundance.catch_equation import baranov
from gridmove.population.abundance.smoother import StateSpace, smooth_biomass
from tests.population import solvers
from tests.population.fisheries import MONTHS, fishery, held_fit, square
from tests.studies import differences, quietly

GRID = gm.Grid.from_bounds(lon=(0, 10), lat=(30, 37.5), step=2.5, land=None)
FIELD = {"log_scale": -1.0, "log_delta": -1.0, "logit_rho": 1.0}
HELD = {**FIELD, "log_error[A]": -3.0, "log_error[B]": -3.0}


def case(seed, learnt=0):
    rng = np.random.default_rng(seed)
    seen = rng.random((2, 5, GRID.n_cells)) < 0.35
    seen[:, 2], seen[:, :, 3], seen[:, 1, 0] = False, False, True
    y = rng.normal(5, 1, seen.sum())
    more = rng.normal(0, 0.5, (len(y), learnt))
    errors = np.column_stack([np.full(len(y), 0.2), more])
    return StateSpace(GRID, 5, np.nonzero(seen), y, errors, learnt=more), seen, more @ more.T


def dense(values, seen):
    """Return the covariance of all cells and months, the observations' places, and their noise."""
    adjacent = np.abs(GRID.rows - GRID.rows[:, None]) + np.abs(GRID.columns - GRID.columns[:, None])
    q = np.diag((adjacent == 1).sum(1) + np.exp(values[1])) - (adjacent == 1)
    time = expit(values[2]) ** np.abs(np.arange(5) - np.arange(5)[:, None])
    fleet, month, cell = np.nonzero(seen)
    field = np.kron(time, np.exp(2 * values[0]) * np.linalg.inv(q))
    return field, month * GRID.n_cells + cell, np.exp(2 * values[3:])[fleet]


@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999))
@pytest.mark.parametrize("learnt", [0, 3])
def test_the_marginal_likelihood_and_its_gradient_match_a_dense_calculation(learnt, seed):
    model, seen, shared = case(seed, learnt)

    def nll(values):
        field, at, noise = dense(values, seen)
        covariance = field[np.ix_(at, at)] + np.diag(noise) + shared
        weights, y = np.linalg.inv(covariance).sum(0), model.y + noise / 2
        density = stats.multivariate_normal.logpdf(y - weights @ y / weights.sum(), cov=covariance)
        return -density - np.log(2 * np.pi / weights.sum()) / 2

    values = np.random.default_rng(seed).normal(0, 0.7, 5)
    value, gradient = model.value_and_gradient(values)
    assert value == pytest.approx(nll(values), rel=1e-10)
    np.testing.assert_allclose(gradient, differences(nll, values), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("learnt", [0, 3])
def test_the_maps_and_their_errors_match_dense_kriging(learnt):
    (model, seen, shared), values = case(1, learnt), np.array([0.2, -1, 1, -0.5, -1])
    field, at, noise = dense(values, seen)
    field = field + 1e6  # the flat prior on the mean
    gain = np.linalg.solve(field[np.ix_(at, at)] + np.diag(noise) + shared, field[at]).T
    mean, errors = model.sample(values, 20_000, np.random.default_rng(0))
    np.testing.assert_allclose(mean.ravel(), gain @ (model.y + noise / 2), atol=1e-4)
    expected = field - gain @ field[at] + 0.2**2
    np.testing.assert_allclose(np.cov(errors.reshape(len(field), -1)), expected, atol=0.04)
    weights = np.linalg.inv(field[np.ix_(at, at)] - 1e6 + np.diag(noise) + shared).sum(axis=0)
    level = weights @ (model.y + noise / 2) / weights.sum(), np.sqrt(1 / weights.sum() + 0.2**2)
    assert model.level(values) == pytest.approx(level)


def test_hyperparameters_and_their_errors_are_those_of_the_marginal_likelihood():
    fit, table = fishery()
    noisy = table["catch"] * np.exp(
        np.random.default_rng(0).normal(-0.045, 0.3, len(table))
        + 0.5 * np.sin(table["lon"] / 2 + pd.to_datetime(table["date"]).dt.month / 2)
    )
    catch = read_catch(table.assign(catch=noisy), fit.model.grid, units="t")
    result = quietly(smooth_biomass, fit, catch, draws=200)
    assert result.converged
    for name in ("log_error[A]", "log_error[B]"):
        estimate, se = result.parameters.loc[name, ["estimate", "se"]]
        assert abs(estimate - np.log(0.3)) < 3 * se
    best = result.parameters["estimate"].iloc[1:].to_dict()
    held = {name: best[name]} | {"log_error[B]": estimate + se}
    profile = quietly(smooth_biomass, fit, catch, fixed=held, draws=200)
    assert profile.nll - result.nll == pytest.approx(0.5, abs=0.15)


def test_baranov_inverts_the_catch_equation_and_leaves_gaps_missing():
    fit, table = fishery()
    first = table.iloc[0]
    table.loc[0, "catch"] = 0
    unfished = {"date": MONTHS[0], "lon": 11.25, "lat": 1.25, "fleet": "A", "catch": 1e4}
    table = pd.concat([table, pd.DataFrame([unfished])])
    with pytest.warns(gm.GridmoveWarning, match="logged no effort"):
        maps = baranov(fit, read_catch(table, fit.model.grid, units="kg"))
    assert maps["biomass"].count() == len(table) - 2 and maps["biomass"].units == "kg"
    assert maps["biomass"].sel(fleet=first.fleet, lon=first.lon, lat=first.lat)[0].isnull()
    np.testing.assert_allclose(maps["biomass"].to_series().dropna(), 1000)


def test_length_and_pooled_fleets(tmp_path):
    plain, table = fishery()
    effort, classes = plain.model.mortality.effort, gm.LengthClasses([0, 50, 99])
    mortality = gm.Mortality(effort, pool={"both": ["A", "B"]}, natural=classes)
    model = replace(plain.model, mortality=mortality)
    params = dict(zip(model.names, [2.0, 1.0, 0.0, -2.0], strict=True))
    held_fit(model, params).save(tmp_path / "fit.nc")
    fit = gm.load_fit(tmp_path / "fit.nc")
    catch = read_catch(table, model.grid, units="t")
    caught = model.grid.to_map(catch.values([0, 1], [catch.first_month]).sum(axis=(0, 1)))
    f = fit.predict(MONTHS[0], length=40)["F"].to_numpy()[0, 0]
    for length, m in ((40, np.e), (60, 1.0)):
        found = baranov(fit, catch, length=length)["biomass"].to_numpy()[0, 0]
        expected = caught / (f / (f + m) * (1 - np.exp(-(f + m) * 31 / 365.25)))
        np.testing.assert_allclose(found, np.where(caught > 0, expected, np.nan))


@pytest.mark.parametrize("solver", ["cholmod", "stand-in for 0.5"])
def test_the_solvers_agree(solver, monkeypatch):
    fit, table = fishery()
    catch, solver = read_catch(table, fit.model.grid, units="t"), solvers.use(solver, monkeypatch)
    one, other = (
        smooth_biomass(fit, catch, fixed=HELD, draws=200, solver=s) for s in (solver, "scipy")
    )
    pd.testing.assert_frame_equal(one.totals, other.totals, rtol=1e-8)


def test_totals_show_what_was_not_observed_and_the_doubt_in_the_tag_fit():
    fit, table = fishery()
    catch = read_catch(table[table["date"] != MONTHS[3]], fit.model.grid, units="t")
    regions = {"fished": (0, 0, 10, 10), "never": (10, 0, 12.5, 10), "all": (0, 0, 12.5, 10)}
    with pytest.warns(gm.GridmoveWarning, match="100% of the total for 'never'"):
        result = smooth_biomass(fit, catch, regions=regions, fixed=HELD)
    totals = result.totals.set_index(["region", "time"])
    fished = totals.loc["fished"]
    np.testing.assert_allclose(fished["estimate"], 16_000, rtol=0.04)
    np.testing.assert_allclose(result.average()["never_observed"], [0, 1, 0.2], atol=0.02)
    assert fished["log_se"].idxmax() == pd.Timestamp(MONTHS[3]) == fished["unobserved"].idxmax()
    assert (totals.loc["never", "log_se"] > fished["log_se"]).all()
    assert result.maps["mean"][0].sum().item() == pytest.approx(
        result.draws[2, 0].mean().item(), rel=0.01
    )

    covariance = fit.covariance.copy()
    covariance.loc[["log_q[A]", "log_q[B]"], ["log_q[A]", "log_q[B]"]] = 0.3**2
    unsure = smooth_biomass(replace(fit, robust_covariance=covariance), catch, fixed=HELD)
    np.testing.assert_allclose(unsure.totals["log_se"], 0.3, rtol=0.15)


def steady_catch(table, grid):
    """Return the catch when recruits keep 1,000 t in each cell: F times that."""
    f = np.exp(table["fleet"].map({"A": -2.0, "B": -3.0})) * table["effort"] / 6.25
    return read_catch(table.assign(catch=1000 * f), grid, units="t")


def test_a_surface_of_catchability_that_the_tags_leave_open_does_not_rule_the_total():
    plain, table = fishery()
    mortality = replace(plain.model.mortality, catchability={"A": gm.Surface(4)})
    model = replace(plain.model, mortality=mortality)
    wrong = dict.fromkeys((name for name in model.names if "surface" in name), 2.0)
    fit = held_fit(model, plain.estimate.to_dict() | wrong)
    covariance = fit.covariance + np.diag(9.0 * fit.estimate.index.isin(list(wrong)))
    fit = replace(fit, covariance=covariance, robust_covariance=covariance)
    catch = steady_catch(table[table["fleet"] == "A"], model.grid)
    assert baranov(fit, catch, timing="mean")["biomass"].mean() > 2000
    held = {"log_scale": -3, "log_delta": -1, "logit_rho": 1, "log_error[A]": -3}
    result = quietly(smooth_biomass, fit, catch, timing="mean", fixed=held, draws=200)
    total = result.average().iloc[0]
    assert total["lower"] < 20_000 < total["upper"] < 1.1 * total["lower"]


def test_the_months_mean_is_right_when_fish_recruit_steadily():
    fit, table = fishery()
    catch = steady_catch(table, fit.model.grid)
    np.testing.assert_allclose(
        baranov(fit, catch, timing="mean")["biomass"].to_series().dropna(), 1000
    )
    options = {"fixed": HELD, "draws": 200, "regions": {"fished": (0, 0, 10, 10)}}
    mean, start = (smooth_biomass(fit, catch, timing=x, **options) for x in ("mean", "start"))
    assert mean.average()["estimate"].item() == pytest.approx(16_000, rel=0.015)
    assert start.average()["estimate"].item() > 1.05 * 16_000
    assert "the mean of each month" in repr(mean) and "recruit steadily" in repr(start)


def test_bad_input_is_refused_by_name():
    fit, table = fishery()
    grid = fit.model.grid
    catch = read_catch(table, grid, units="t")
    moving = held_fit(replace(fit.model, mortality=None), {"log_diffusion": 2.0})
    of_catch = replace(fit, model=replace(fit.model, mortality=gm.Mortality.from_catch(catch)))
    covariance = fit.covariance.copy()
    covariance.loc["log_q[A]", "log_q[A]"] = np.nan
    for words, arguments, keywords in (
        ("movement only", (moving, catch), {}),
        ("use gm.population.abundance", (of_catch, catch), {}),
        ("timing is", (fit, catch), {"timing": "end"}),
        ("read_catch", (fit, fit.model.mortality.effort), {}),
        ("another grid", (fit, read_catch(table, square(6), units="t")), {}),
        ("read in 't'", (fit, catch), {"units": "fish"}),
        ("catch by 'C'", (fit, read_catch(table.assign(fleet="C"), grid, units="t")), {}),
        ("share no month", (fit, read_catch(table.assign(date="1990-01"), grid, units="t")), {}),
        ("too few", (fit, read_catch(table[:9], grid, units="t")), {}),
        ("not a parameter", (fit, catch), {"fixed": {"rho": 1}}),
        (r"depends on log_q\[A\]", (replace(fit, covariance=covariance), catch), {"robust": False}),
    ):
        with pytest.raises(gm.InputError, match=words):
            smooth_biomass(*arguments, **keywords)
