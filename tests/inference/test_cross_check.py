"""The two engines agree where they should, and the cross-check names the reason where not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm, skellam

import gridmove as gm
from benchmarks import engines
from benchmarks.engines import TRUTH, particles, sea
from gridmove.inference.diagnostics.cross_check import cross_check
from tests.likelihood.test_options import CLASSES, GROWTH, model_with, table
from tests.likelihood.test_tracks import track
from tests.studies import quietly


@cache
def open_water():
    return engines.island(800, None, 0.5)


def test_in_open_water_the_engines_converge_at_the_schemes_order():
    gaps = engines.convergence([1.0, 0.5], ["fitted", "upwind"], 2**14)["log_diffusion"]
    # Terms of higher order still add to it on these cells. The benchmark goes finer.
    assert 1.9 < engines.orders(gaps["fitted"])[0.5] < 2.5
    assert engines.orders(gaps["upwind"])[0.5] == pytest.approx(1, abs=0.3)


def test_around_an_island_the_grid_is_right_and_the_kalman_engine_is_flagged():
    check = engines.island(2000, step=1.0)
    found, truth = check.parameters, pd.Series(TRUTH)
    assert ((found["grid"] - truth).abs() < 3 * found["grid_se"]).all()
    assert ((found["kalman"] - truth).abs() > 5 * found["kalman_se"]).any()
    assert not check.agree and list(check.cohorts["reason"]) == ["coast"]
    assert "disagree" in check.findings[0] and "reason is a coast" in check.findings[1]
    difference = check.kalman.estimate - check.grid.estimate
    np.testing.assert_allclose(found["z"], difference / check.grid.parameters["se"])


def test_in_open_water_they_agree_and_the_curves_are_the_splines():
    check = open_water()
    assert check.agree and check.cohorts["distance"].max() < 0.05
    assert "The estimates agree" in repr(check)
    share = (check.curves["value"] - 23) / 2
    for column in ("grid", "grid_se", "kalman", "kalman_se"):
        expected = share * check.parameters.loc["taxis.sst[1]", column]
        np.testing.assert_allclose(check.curves[column], expected, atol=1e-9)


def test_a_cohorts_distance_is_the_total_variation():
    model = gm.Model(sea(2.0).grid)
    tags = particles(sea(2.0), 50)
    fit = quietly(gm.fit, model, tags, fixed={"log_diffusion": 3.0})
    cohort = cross_check(fit, estimates={"log_diffusion": 3.7}).cohorts.iloc[0]
    k, years = np.arange(-10, 11), cohort["days"] / 365.25
    chain = skellam.pmf(k, *[np.exp(3) * years / 4] * 2)
    for name, log_d in (("distance", 3.7), ("engine_distance", 3.0)):
        normal = np.diff(norm.cdf(np.arange(-21, 22, 2), 0, np.sqrt(2 * np.exp(log_d) * years)))
        expected = np.abs(np.outer(chain, chain) - np.outer(normal, normal)).sum() / 2
        assert cohort[name] == pytest.approx(expected, abs=1e-5)


def cold_tongue():
    model = sea(0.5)
    grid = model.grid
    sst = (("lat", "lon"), 24 - 4 * np.exp(-((grid.y[:, None] / 3) ** 2)) + 0 * grid.x)
    fields = gm.read_fields(xr.Dataset({"sst": sst}, {"lat": grid.y, "lon": grid.x}), grid)
    return replace(model, fields=fields, advection=None)


def fenced():
    grid = gm.Grid.from_bounds((-1.25, 20), (-20.25, 20), 0.5, land=None, metric="flat")
    return gm.Model(grid)


@pytest.mark.parametrize(
    ("model", "reason", "words"),
    [
        (cold_tongue, "split", "a split distribution"),
        (lambda: sea(8.0), "cells", "cells too coarse"),
        (fenced, "edge", "the edge of the grid"),
    ],
)
def test_the_reason_is_named(model, reason, words):
    model = model()
    fixed = {name: TRUTH[name] for name in model.names}
    check = quietly(cross_check, model, open_water().grid.tags, fixed=fixed)
    assert list(check.cohorts["reason"]) == [reason]
    assert words in " ".join(check.findings)


def test_estimates_from_elsewhere_and_a_loaded_fit(tmp_path):
    own = open_water()
    own.grid.save(tmp_path / "fit.nc")
    own.kalman.parameters[["estimate", "se"]].to_csv(tmp_path / "r.csv")
    check = cross_check(gm.load_fit(tmp_path / "fit.nc"), estimates=tmp_path / "r.csv")
    assert check.kalman is None and check.agree and check.curves["kalman_se"].isna().all()
    pd.testing.assert_frame_equal(check.parameters, own.parameters)
    pd.testing.assert_frame_equal(check.cohorts, own.cohorts)
    assert cross_check(own.grid, estimates=own.kalman.parameters).agree
    part = cross_check(own.grid, estimates={"log_diffusion": 5.0})
    assert not part.agree
    assert "standard errors higher" in part.findings[0] and "not given" in part.findings[1]


def test_tags_and_tracks_with_lengths_and_mortality():
    model = model_with(growth=GROWTH, natural=CLASSES)
    tags, tracks = gm.read_tags(table().iloc[::8]), track(release_length=44)
    objective = quietly(gm.Objective, model, tags, tracks)
    fixed = dict(zip(objective.names, objective.start, strict=True))
    del fixed["log_diffusion"]
    check = quietly(cross_check, model, tags, tracks, fixed=fixed, radius=1.5)
    counts = check.cohorts["kind"].value_counts().to_dict()
    assert counts == {"tags": check.grid.audit.counts["cohorts"], "track": 1}
    assert check.cohorts["distance"].between(0, 1).all()
    assert check.kalman.settings["radius"] == 1.5
    assert list(check.parameters["z"].dropna().index) == ["log_diffusion"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"estimates": {"logD": 1.0}}, "logD"),
        ({"estimates": [1.0]}, "estimates is a list"),
        (
            {"estimates": pd.DataFrame({"parameter": ["advection"] * 2, "estimate": 1})},
            "given twice",
        ),
        ({"estimates": {"advection": np.nan}}, "estimate"),
        ({"fixed": {"advection": 1}}, "brings its own"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(gm.InputError, match=message):
        cross_check(open_water().grid, **keywords)


def test_a_kalman_fit_and_unplaced_knots_are_refused():
    check = open_water()
    with pytest.raises(gm.InputError, match="not of the grid engine"):
        cross_check(check.kalman)
    model = replace(check.grid.model, taxis=gm.Spline("sst", knots=2))
    with pytest.raises(gm.InputError, match="their own knots"):
        cross_check(model, check.grid.tags, estimates={"advection": 1})
