"""Terms of capacity, and process error that persists."""

import numpy as np
import pytest

import gridmove as gm
from gridmove.population import SurplusProduction, fit_production, load_production_fit
from gridmove.population.production import process
from gridmove.stats.gmrf.matern import Matern
from tests.population.production.stocks import MOVEMENT, TRUTH, simulated, tag_model


def test_a_surface_finds_the_capacity_and_is_saved(tmp_path):
    movement = tag_model(4, 3, 36), MOVEMENT
    grid = movement[0].grid
    density = np.exp(1.2 * np.cos(np.pi * grid.lon / 8))
    world = SurplusProduction(movement, capacity=density, persistent=True)
    truth = TRUTH | {"log_persistence": -1.0, "log_r": 0.8}
    catch, _ = simulated(world, 2, truth)
    held = {x: truth[x] for x in world.names if x not in ("log_K", "log_process_sd")}
    even = fit_production(SurplusProduction(movement, persistent=True), catch, fixed=held)
    model = SurplusProduction(movement, capacity=gm.Surface(3), persistent=True)
    found = fit_production(model, catch, fixed=held)
    assert found.converged
    assert found.aic < even.aic - 10
    assert 0.9 < found.smooths.loc["log_K.surface", "edf"] < 3
    table = found.parameters.loc[["log_K", "log_process_sd"]]
    assert (abs(table["estimate"] - [truth[x] for x in table.index]) < 3 * table["se"]).all()
    unfished = [
        m.project(p, 0)["biomass"][-1] for m, p in ((model, found.estimate), (world, truth))
    ]
    assert np.abs(np.log(unfished[0] / unfished[1])).max() < 0.4

    found.save(tmp_path / "fit.nc")
    again = load_production_fit(tmp_path / "fit.nc")
    assert again.totals()["se"].to_numpy() == pytest.approx(found.totals()["se"].to_numpy())
    assert again.model.maximum_yield(again.estimate).equals(model.maximum_yield(found.estimate))


def test_drawn_errors_have_the_stated_variance_and_precision():
    matern = Matern.on_grid(tag_model().grid)
    patterns = process.smoothest_patterns(matern, 3)
    field = process.correlation(matern, 1.0, patterns)
    errors = process.ProcessErrors(field, patterns, np.array([2, 0.5, 0.4, 0.6]), 0.8)
    random = np.random.default_rng(0)
    covariance = np.cov([errors.draw(random).ravel() for _ in range(4000)], rowvar=False)
    stated = np.linalg.inv([errors.precision(x.reshape(4, 6)).ravel() for x in np.eye(24)])
    assert np.diag(stated) == pytest.approx(errors.whole_variance.ravel())
    assert covariance == pytest.approx(stated, abs=0.12)


@pytest.mark.parametrize(
    ("capacity", "message"),
    [
        (gm.Anisotropy(), "Anisotropy"),
        ([gm.Surface(2), 3.0], "not supported there"),
        (gm.Behaviours(2), "Behaviours"),
        (gm.Spline("sst", 3, by=gm.LengthClasses([1, 2, 3])), "LengthClasses"),
        (gm.Spline("chl"), "chl"),
    ],
)
def test_what_cannot_stand_in_capacity_is_refused_by_name(capacity, message):
    with pytest.raises(gm.InputError, match=message):
        SurplusProduction((tag_model(), MOVEMENT), capacity=capacity)
