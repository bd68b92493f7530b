"""Fits that take short cuts, and fits of data that cannot support their model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gridmove as gm
from gridmove.inference.duration import expected_evaluations
from gridmove.likelihood import objective
from tests.inference.test_optima import study
from tests.population.ages.test_intervals import TRUTH, stock
from tests.studies import quietly


def fit(model, tags, **keywords):
    return quietly(gm.fit, model, tags, threads=1, **keywords)


def test_a_fit_guided_by_coarser_cells_is_the_untuned_one(monkeypatch):
    model, tags = study(1)
    monkeypatch.setattr(gm.Objective, "precise", False)
    untuned = fit(model, tags)
    monkeypatch.undo()
    for name in ("_LEAST_CELLS", "_LEAST_BY_PARAMETERS", "_LEAST_BY_RELEASES"):
        monkeypatch.setattr(objective, name, 50)
    assert gm.Objective(model, tags).coarser().model.grid.n_cells == 24
    tuned, se = fit(model, tags), untuned.parameters["se"]
    assert tuned.evaluations < 0.7 * untuned.evaluations
    assert ((tuned.estimate - untuned.estimate).abs() < 0.01 * se).all()
    for table in ("parameters", "robust_parameters"):
        ours, theirs = (getattr(x, table)["se"] for x in (tuned, untuned))
        np.testing.assert_allclose(ours, theirs, rtol=0.01)
    # A copy, like a loaded fit, has nothing of the fit's own work for this check.
    kept, again = (x.checks.at["influence", "message"] for x in (tuned, replace(tuned)))
    assert kept == again


@pytest.mark.parametrize("engine", ["grid", "kalman"])
def test_the_expected_cost_is_within_a_factor_of_two(engine):
    model, tags = study(1)
    expected = expected_evaluations(gm.Objective(model, tags, engine=engine))
    assert 0.5 < expected / fit(model, tags, engine=engine).evaluations < 2


def recaptures(spread, n=120):
    """Return fish of several releases, caught a month later `spread` degrees away or anywhere."""
    random, lon = np.random.default_rng(0), np.resize([166.0, 171, 174], n)
    moved = np.where(np.isinf(spread), random.uniform(160, 180, n), lon)
    moved = moved + np.where(np.isinf(spread), 0, spread) * random.normal(size=n)
    table = {"release_date": "2020-01-01", "release_lon": lon, "release_lat": 1.0}
    table |= {"recapture_date": "2020-02-01", "recapture_lon": np.clip(moved, 160, 179.9)}
    return pd.DataFrame(table).assign(recapture_lat=1.0)


STRIP = gm.Grid.from_bounds(lon=(160, 180), lat=(0, 2), step=2, land=None)


def test_schooling_without_ties_is_named():
    table = recaptures(3.0, 12).assign(release_date=[f"2019-12-{k + 1:02}" for k in range(12)])
    found = fit(gm.Model(STRIP, schooling=gm.Schooling()), gm.read_tags(table))
    assert found.converged and found.undetermined == ["log_schooling.catches"]


def test_schooling_of_one_release_is_named():
    model, tags = study(1)
    first = tags.table["release_lon"] == tags.table["release_lon"].iloc[0]
    one = replace(tags, table=tags.table[first].reset_index(drop=True))
    found = fit(replace(model, taxis=None, schooling=gm.Schooling()), one)
    assert found.converged and "log_schooling.returns" in found.undetermined


def test_a_behaviour_that_is_everywhere_at_once_is_named_and_comes_first():
    model = gm.Model(STRIP, diffusion=gm.Behaviours(2, switching=False))
    table = recaptures(np.repeat([np.inf, 1.0], 60))
    table.loc[:59, "recapture_lon"] = np.repeat(np.arange(161.0, 180, 2), 6)
    swapped = {"log_diffusion": 2, "log_diffusion.behaviour[1]": 3}
    for start in (None, swapped):
        found = fit(model, gm.read_tags(table), start=start)
        assert found.estimate["log_diffusion.behaviour[1]"] < -3 and found.evaluations < 200
        assert found.undetermined == ["log_diffusion", "log_diffusion.behaviour[1]"]


def test_terms_that_repeat_each_other_and_a_region_with_no_fish_are_named():
    drifts = [gm.Drift(), gm.Drift(by=gm.Seasons(2))]
    found = fit(gm.Model(STRIP, advection=drifts), gm.read_tags(recaptures(3.0)))
    assert {"drift.east", "drift.east.season[0]"} < set(found.undetermined)
    assert "log_diffusion" not in found.undetermined
    grid = gm.Grid.from_bounds(lon=(160, 230), lat=(0, 2), step=2, land=None)
    areas = gm.Regions({"near": (160, 0, 220, 2), "far": (220, 0, 230, 2)})
    with pytest.warns(gm.GridmoveWarning) as caught:
        found = gm.fit(gm.Model(grid, diffusion=areas), gm.read_tags(recaptures(2.0)))
    assert any("seen in the region 'far'" in str(x.message) for x in caught)
    assert found.undetermined == ["log_diffusion.region[far]"]


def test_refits_serve_a_surface_and_keep_the_knots():
    model, tags = study(1)
    found = fit(replace(model, taxis=gm.Spline("sst", 2), diffusion=gm.Surface(4)), tags)
    assert found.edf == pytest.approx(5 + found.smooths["edf"].sum()) and found.edf < 7
    assert gm.cross_validate(found, 2)["converged"].all()
    assert gm.sensitivity(found, step=[5])["converged"].all()
    draw = gm.bootstrap(found, 1).set_index("parameter")["estimate"]
    assert draw.attrs["knots"] == found.model.placed_knots


def test_an_age_fit_is_profiled_and_compared():
    model = stock([4] + [1] * 8)
    catch = gm.read_catch(model.simulate(TRUTH, seed=0).catch, model.model.grid, units="t")
    known = {name: x for name, x in TRUTH.items() if name != "log_M"}
    free = quietly(gm.population.fit_ages, model, catch, start=TRUTH, fixed=known)
    value = free.estimate["log_M"] + free.parameters.at["log_M", "se"]
    held = quietly(
        gm.population.fit_ages, model, catch, start=TRUTH, fixed=known | {"log_M": value}
    )
    assert gm.profile(free, {"log_M": [value]})["nll"].max() == pytest.approx(held.nll, abs=1e-3)
    ranked = gm.compare({"free": free, "held": held}).set_index("model")
    assert ranked["parameters"].to_dict() == {"free": 1, "held": 0}
    assert held.nll - free.nll == pytest.approx(0.5, abs=0.05)
