"""Bounds, walls, starts and the order of hidden states, on problems with known answers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridmove.errors import ParameterError
from gridmove.inference.solving import Solution
from gridmove.stats.priors import Normal
from gridmove.stats.uncertainty import Z95
from tests.stats.toys import Toy, poisson


def rate_and_level(rate, tie):
    """A rate exp(p0), seen as `rate` with error 1, and a level p1 seen as 0 after `tie` rates."""

    def function(theta):
        own = np.exp(theta[0])
        errors = np.array([own - rate, theta[1] + tie * own])
        return errors**2 / 2, errors[:, None] * np.array([[own, 0], [tie * own, 1]])

    return Toy(function, [0, 0])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-150, -12), st.floats(0.7, 20))
def test_a_start_at_a_bound_does_not_stay_there(start, rate):
    found = rate_and_level(rate, 1.0).fit([start, 0])
    assert np.exp(found.estimate[0]) == pytest.approx(rate, abs=0.01)
    assert found.converged and not found.details.bounds


def test_a_bound_is_left_even_if_it_is_the_usual_start():
    problem = rate_and_level(3.0, 1.0)
    problem.start[0] = -25
    assert problem.fit().nll == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("tie", [0.0, 2.0, -2.0])
def test_an_interval_that_leans_on_a_bound_is_the_profile_interval(tie):
    fit = Solution(rate_and_level(-0.5, tie).fit(), ["p0", "p1"], ())
    rates = np.linspace(0, np.hypot(Z95, 0.5) - 0.5, 1000)
    room = np.sqrt(np.maximum(Z95**2 + 0.25 - (rates + 0.5) ** 2, 0))
    exact = (-tie * rates - room).min(), (-tie * rates + room).max()
    table = fit.parameters
    assert fit.undetermined == ["p0"]
    assert np.exp(table.loc["p0", "upper"]) == pytest.approx(rates[-1], rel=0.05)
    np.testing.assert_allclose(table.loc["p1", ["lower", "upper"]], exact, rtol=0.05)
    assert Z95 * table.loc["p1", "se"] == pytest.approx(np.abs(exact).max(), rel=0.05)
    assert ("p1 are widened" in fit.leaning_message()) == bool(tie)


def test_an_interval_that_the_profile_does_not_limit_is_withheld():
    fit = Solution(rate_and_level(-0.5, 30.0).fit(), ["p0", "p1"], ())
    assert fit.parameters.loc["p1", ["se", "lower", "upper"]].isna().all()
    assert "p1 are withheld" in fit.leaning_message()


def test_a_runaway_is_pinned_at_its_wall_and_the_rest_converge():
    def function(theta):
        if theta[0] > 4:
            raise ParameterError("The rates are too high.")
        terms, slopes = poisson(np.eye(2), np.array([0, 50]))(theta * [-1, 1])
        return terms, slopes * [-1, 1]

    found = Toy(function, [0, 0]).fit()
    assert found.converged and found.evaluations < 100
    assert found.estimate[1] == pytest.approx(np.log(50), abs=1e-3)
    assert np.isnan(np.diag(found.covariance)).tolist() == [True, False]
    assert [(bound.name, bound.side) for bound in found.details.bounds] == [("p0", 1)]


class TwoStates(Toy):
    """The data give the larger and the smaller of two parameters, with errors of 0.1 and 1."""

    def __init__(self):
        def function(theta):
            rows = np.eye(2)[np.argsort(-theta)] * [[10], [1]]
            errors = rows @ theta - [30, 1]
            return errors**2 / 2, errors[:, None] * rows

        super().__init__(function, [0, 2])

    def reordered(self, theta):
        return np.sort(theta)[::-1]


def test_hidden_states_are_ordered_before_the_hessian_unless_one_is_anchored():
    problem = TwoStates()
    found = problem.fit()
    np.testing.assert_allclose(found.estimate, [3, 1], atol=1e-3)
    np.testing.assert_allclose(np.diag(found.covariance), [0.01, 1], rtol=1e-3)
    np.testing.assert_allclose(problem.fit(fixed=[0]).estimate, [0, 3], atol=1e-3)
    problem.priors = {"p0": Normal(1, 1)}
    np.testing.assert_allclose(problem.fit().estimate, [1, 3], atol=1e-3)
