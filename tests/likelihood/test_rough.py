"""Rough evaluations stay near exact ones, with horizons joined only where few fish see them."""

import numpy as np
import pytest

from gridmove.likelihood.grid.horizons import joined, movable
from gridmove.propagation.cpu.uniformization import measure_operators
from gridmove.propagation.schedule import NONE
from tests.likelihood import test_options
from tests.likelihood.scores import test_schooling
from tests.likelihood.test_options import CLASSES, GROWTH

SETTINGS = {
    "plain": ({}, {}),
    "lengths": ({}, {"growth": GROWTH, "natural": CLASSES}),
    "schooling": (test_schooling.SCHOOLS, {}),
}


def prepared(name, deaths):
    """Return an objective with several horizons, and a point with this natural mortality."""
    movement, losses = SETTINGS[name]
    table = test_schooling.clumped()
    objective = test_options.objective_with({**movement, "max_years": 0.3}, table, **losses)
    x = objective.start.copy()
    x[[n.startswith("log_M") for n in objective.names]] = np.log(deaths)
    return objective, x


def guests(engine, x):
    ops = measure_operators(engine.lattice, engine.schedule, engine.rates(x), 1)
    return movable(engine.schedule, ops.least_loss)


@pytest.mark.parametrize("name", SETTINGS)
def test_joined_horizons_change_little_and_exact_evaluations_not_at_all(name):
    objective, x = prepared(name, deaths=60.0)
    engine, plan = objective.engine, objective.engine.schedule
    fewer = joined(plan, guests(engine, x))
    assert (fewer.tree_origin == NONE).sum() < (plan.tree_origin == NONE).sum()
    assert len(fewer.leg_op) < len(plan.leg_op)

    exact = engine.evaluate(x, True, np.inf)
    engine.loosen(x)
    rough = engine.evaluate(x, True, np.inf)
    np.testing.assert_allclose(rough.terms, exact.terms, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(rough.gradient, exact.gradient, rtol=1e-4, atol=1e-4)
    engine.loosen(None)
    again = engine.evaluate(x, True, np.inf)
    np.testing.assert_array_equal(again.terms, exact.terms)
    np.testing.assert_array_equal(again.gradient, exact.gradient)


def test_no_horizon_that_fish_live_to_see_is_moved():
    objective, x = prepared("plain", deaths=3.0)
    assert not guests(objective.engine, x).any()
