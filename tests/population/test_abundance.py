"""Abundance from one fit, against sums by hand and a simulated stock of known size."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridmove as gm
from gridmove.population import abundance
from gridmove.population.abundance.density_map import Evidence, limited
from tests.studies import quietly, small_fit

HALVES = {"west": (0, 0, 5, 5), "east": (5, 0, 10, 5)}
CLASSES = gm.LengthClasses([30, 50, 70])
DENSITY = 200.0  # tonnes in a square degree, of 50


@cache
def grid(east=10):
    return gm.Grid.from_bounds(lon=(0, east), lat=(0, 5), step=2.5, land=None, metric="flat")


@cache
def catch(east=10):
    """The catch, which stays west of 10 degrees however wide the grid."""
    months = np.arange("2020-01", "2020-09", dtype="M8[M]").astype(str)
    keys = [months, np.unique(grid().lon), np.unique(grid().lat), [40, 60]]
    rows = pd.MultiIndex.from_product(keys, names=["date", "lon", "lat", "size"]).to_frame()
    tonnes = np.repeat(np.random.default_rng(0).gamma(2, 40, len(rows) // 2), 2)
    rows = rows.assign(fleet="PS", catch=tonnes * np.where(rows["size"] == 40, 0.25, 0.75))
    return gm.read_catch(rows.reset_index(drop=True), grid(east), square=0, units="t")


def model(density=None, east=10, **options):
    return gm.Model(grid(east), mortality=gm.Mortality.from_catch(catch(east), density, **options))


@cache
def tags():
    random = np.random.default_rng(1)
    releases = pd.DataFrame(
        {
            "release_date": (np.datetime64("2020-01-05") + 4 * np.arange(20)).astype(str),
            "release_lon": random.uniform(0, 10, 20),
            "release_lat": random.uniform(0, 5, 20),
            "release_length": [40, 60] * 10,
            "count": 200,
        }
    )
    truth = {"log_diffusion": 2, "log_M": 0, "log_density": np.log(DENSITY)}
    return gm.read_tags(gm.simulate(model(), truth, releases, seed=2).tags)


def fitted(*arguments, fixed=None, priors=None, **options):
    return quietly(gm.fit, model(*arguments, **options), tags(), fixed=fixed, priors=priors)


@cache
def even():
    return fitted()


def total(fit, **options):
    return quietly(abundance, fit, **options).average().loc["all", "estimate"]


def test_an_even_density_gives_density_times_area_with_its_robust_interval():
    result, row = abundance(even()), even().robust_parameters.loc["log_density"]
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(result.totals[name], 50 * np.exp(row[name]), rtol=1e-4)
    mean = result.average().loc["all"]
    assert mean["lower"] < 50 * DENSITY < mean["upper"] < 1.5 * mean["lower"]
    assert result.totals["never_observed"].max() == 0 and "taken to be 1" in repr(result)
    np.testing.assert_allclose(result.maps["biomass"].sum(grid().dims), result.totals["estimate"])


def test_regions_and_a_trend_add_up_and_carry_their_covariance():
    fit = fitted([gm.Regions(HALVES), gm.Trend()])
    result, values = abundance(fit, HALVES, robust=False), fit.estimate.iloc[2:].to_numpy()
    rows = np.array([[1, east, (month - 3.5) / 12] for east in (0, 1) for month in range(8)])
    covariance = rows @ fit.covariance.iloc[2:, 2:].to_numpy() @ rows.T
    np.testing.assert_allclose(result.totals["estimate"], 25 * np.exp(rows @ values))
    np.testing.assert_allclose(result.totals["log_se"], np.sqrt(np.diag(covariance)), rtol=1e-3)
    drawn = np.cov(np.log(result.draws.to_numpy().reshape(16, -1)))
    np.testing.assert_allclose(drawn, covariance, atol=0.15 * covariance.max())
    # The same model, with a term moved to catchability, is the same stock.
    moved = fitted(gm.Regions(HALVES), catchability=gm.Trend())
    same = abundance(moved, HALVES).totals["estimate"]
    np.testing.assert_allclose(same, result.totals["estimate"], rtol=2e-4)


def test_length_classes_add_up_to_the_stock_however_the_catch_is_given():
    split = abundance(fitted(CLASSES, catch_lengths="size"))
    whole = fitted(CLASSES)
    shared = abundance(whole, length_shares=[0.25, 0.75])
    np.testing.assert_allclose(split.by_length["estimate"], shared.by_length["estimate"], rtol=2e-3)
    np.testing.assert_allclose(split.by_length["estimate"][:2], [2500, 7500], rtol=0.15)
    sums = split.by_length.groupby("time")["estimate"].sum()
    np.testing.assert_allclose(sums, split.totals["estimate"])
    assert split.length_draws.dims == ("region", "time", "length", "draw")
    with pytest.warns(gm.GridmoveWarning, match="not by length"):
        assert abundance(whole).totals["estimate"][0] == pytest.approx(50 * DENSITY, rel=0.15)
    with pytest.raises(gm.InputError, match="adding up to 1"):
        abundance(whole, length_shares=[1, 1])


def test_the_uncertainty_of_reporting_reaches_the_total():
    priors = {"logit_reporting": gm.Normal(0, 0.6)}
    fit = fitted(reporting=gm.Estimated(0.5), priors=priors)
    held = fitted(reporting=gm.Estimated(0.5), fixed=fit.estimate[list(priors)].to_dict())
    found, known = abundance(fit), abundance(held)
    assert found.totals["log_se"][0] > 1.5 * known.totals["log_se"][0]
    assert "reported" not in repr(found) and "taken as known" in known.notes[0]


def test_water_with_no_tag_or_catch_is_counted_and_cannot_rule_the_total():
    fit = fitted(east=40)
    informed = 50 * np.exp(fit.estimate["log_density"])
    with pytest.warns(gm.GridmoveWarning, match="2 times as large"):
        result = abundance(fit)
    np.testing.assert_allclose(result.totals["estimate"], 2 * informed)
    np.testing.assert_allclose(result.totals["uninformed"], 0.5)
    assert total(fit, uninformed="omit") == pytest.approx(informed)
    assert total(fit, uninformed="extrapolate") == pytest.approx(4 * informed)
    with pytest.warns(gm.GridmoveWarning, match="no estimate"):
        far = abundance(fit, {"far": (20, 0, 40, 5)}, uninformed="omit")
    assert far.totals["estimate"].isna().all() and "far" in repr(far)


def test_an_undetermined_density_is_refused_unless_no_tag_met_it():
    fit = fitted(gm.Regions({"a": (0, 0, 10, 5), "b": (10, 0, 15, 5)}), east=15, effort_floor=0)
    with pytest.warns(gm.GridmoveWarning, match=r"region\[b\]"):
        found = abundance(fit).totals["estimate"]
    np.testing.assert_allclose(found, 75 * np.exp(fit.estimate["log_density"]))
    with pytest.raises(gm.InputError, match="depends on log_density"):
        abundance(replace(even(), covariance=even().covariance * np.nan), robust=False)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_limits_leave_measured_cells_alone_and_bound_the_rest(seed):
    random = np.random.default_rng(seed)
    area, kind = random.uniform(1, 2, 12), np.r_[2, random.integers(0, 3, 11)]
    fish = area * np.exp(random.normal(0, 5, (3, 12)))
    held = limited(fish, area, Evidence(fish, kind == 2, kind == 2, kind > 0))
    np.testing.assert_allclose(held[:, kind == 2], fish[:, kind == 2])
    assert (held <= fish * (1 + 1e-12)).all()
    assert (held @ (kind == 0) <= held @ (kind > 0) * (1 + 1e-12)).all()
    np.testing.assert_allclose((held / area).max(1), (fish / area)[:, kind == 2].max(1))


def test_a_fit_with_schooling_warns_if_it_expects_returns_too_late():
    fit = quietly(gm.fit, replace(model(), schooling=gm.Schooling()), tags())
    assert not any("expects returns" in note for note in abundance(fit).notes)
    slow = fit.estimate + pd.Series({"log_M": -5, "log_density": 5}).reindex(
        fit.estimate.index, fill_value=0
    )
    with pytest.warns(gm.GridmoveWarning, match="expects returns after"):
        abundance(replace(fit, estimate=slow))


def test_other_fits_are_refused_by_name():
    with pytest.raises(gm.InputError, match=r"from effort.*from_catch"):
        abundance(small_fit())
    with pytest.raises(gm.InputError, match="movement only"):
        abundance(replace(even(), model=gm.Model(grid())))
    with pytest.raises(gm.InputError, match="conditional=False"):
        abundance(replace(even(), model=model(conditional=True)))
    with pytest.raises(gm.InputError, match="not a Model"):
        abundance(model())
    with pytest.raises(gm.InputError, match="length_shares has no use"):
        abundance(even(), length_shares=[1])
