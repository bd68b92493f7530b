"""Forward Hessians, coarse guides and rough functions must not change the answer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridmove.errors import ParameterError
from gridmove.stats.driver import nearby_minimum
from gridmove.stats.optimise import Evaluation
from tests.stats.toys import Toy, poisson


def regression(seed, size, alike=0.0):
    """Return a design whose columns are correlated by `alike`, and counts."""
    random = np.random.default_rng(seed)
    own, shared = random.normal(size=(300, size)), random.normal(size=(300, 1))
    design = 0.4 * (np.sqrt(1 - alike) * own + np.sqrt(alike) * shared)
    return design, random.poisson(np.exp(design @ random.normal(size=size) / np.sqrt(size)))


def assert_exact(found, design, y):
    theta = found.estimate
    for _ in range(5):
        mean = np.exp(design @ theta)
        covariance = np.linalg.inv(design.T * mean @ design)
        theta = theta - covariance @ design.T @ (mean - y)
    se = np.sqrt(np.diag(covariance))
    assert found.converged and (np.abs(found.estimate - theta) < 0.01 * se).all()
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance)), se, rtol=0.01)
    assert found.nll == pytest.approx(poisson(design, y)(found.estimate)[0].sum(), abs=1e-9)


class Guided(Toy):
    """Its coarser form has a blurred design, and its rough one a slight tilt and some noise."""

    has_rough, exact_calls = True, 0

    def __init__(self, design, y):
        super().__init__(poisson(design, y), np.zeros(design.shape[1]))
        blur = 0.05 * np.random.default_rng(1).normal(size=design.shape)
        self.coarse = Toy(poisson(design + blur, y), self.start)

    def coarser(self):
        return self.coarse

    def evaluate(self, *point):
        self.exact_calls += 1
        return super().evaluate(*point)

    def rough(self, near):
        def function(theta, differentiate, ceiling):
            terms, gradient = self.data_terms(theta, True, ceiling)
            noise = 1e-7 * np.sin(1e9 * theta)
            return Evaluation(terms + 0.02 * theta.sum() / len(terms), gradient + 0.02 + noise)

        return function


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 20), st.sampled_from([0, 0.9, 0.99]))
def test_estimates_and_errors_are_those_of_the_exact_hessian(seed, size, alike):
    design, y = regression(seed, size, alike)
    assert_exact(Toy(poisson(design, y), np.zeros(size)).fit(), design, y)
    assert_exact(Guided(design, y).fit(), design, y)


def test_a_guided_fit_takes_one_gradient_a_parameter_and_few_exact_ones():
    problem = Guided(*regression(0, 30))
    assert problem.fit().evaluations <= 30 + 10
    assert problem.exact_calls <= 3


def test_a_guide_that_fails_or_misleads_does_no_harm():
    design, y = regression(0, 4)
    problem = Guided(design, y)
    problem.coarse = Toy(poisson(-3 * design, y), np.zeros(4))
    assert_exact(problem.fit(), design, y)

    def refuse(theta):
        raise ParameterError("Too coarse.")

    problem.coarse.function = refuse
    assert_exact(problem.fit(), design, y)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-1, 1), st.floats(3, 100))
def test_a_bent_ridge_is_flat_wherever_the_search_ends(start, precision):
    def function(theta):
        rates = np.exp(theta[:2])
        errors = np.array([precision * (rates.sum() - 3), theta[2] - 1])
        return errors**2 / 2, errors[:, None] * np.array([[*precision * rates, 0], [0, 0, 1]])

    variances = np.diag(Toy(function, [start, 0, 0]).fit().covariance)
    assert np.isnan(variances[:2]).all() and variances[2] == pytest.approx(1, rel=1e-3)


def test_a_first_group_at_its_bound_takes_the_others_differences_with_it():
    class Groups(Toy):
        def ways(self):
            return np.array([[1.0, -1, -1, 0]])

    design = np.array([[1.0, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 0], [0, 0, 0, 1]])
    found = Groups(poisson(design, np.array([0, 40, 90, 25])), np.zeros(4)).fit()
    [bound] = found.details.bounds
    assert found.converged and (bound.name, bound.side) == ("p0", -1)
    assert np.exp(bound.end) == pytest.approx(1.92, rel=0.06)
    np.testing.assert_allclose(np.diag(found.covariance), [np.nan] * 3 + [1 / 25], rtol=0.01)


def test_a_point_of_a_profile_needs_no_hessian():
    problem = Toy(poisson(*regression(0, 8)), np.zeros(8))
    found, free = problem.fit(), np.arange(8) > 0
    theta = found.estimate + 2 * found.covariance[0] / np.sqrt(found.covariance[0, 0])
    nll, _ = nearby_minimum(problem, theta, free, found.hessian, {})
    assert nll == pytest.approx(problem.fit(theta, [0]).nll, abs=1e-4)
    assert nearby_minimum(problem, theta + 3 * free, free, found.hessian, {}) is None
