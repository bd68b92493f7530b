"""Penalised terms, against the exact marginal likelihood of a linear model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize

from gridmove.stats.problem import Penalty
from tests.stats.toys import Toy, cosines, least_squares, poisson


def restricted_nll(y, plain, random_effects):
    """Return minus the log likelihood of what the unpenalised columns cannot explain."""
    contrasts = linalg.null_space(plain.T)
    covariance = contrasts.T @ (np.eye(len(y)) + random_effects) @ contrasts
    left = contrasts.T @ y
    return (np.linalg.slogdet(covariance)[1] + left @ np.linalg.solve(covariance, left)) / 2


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.2, 5))
def test_a_linear_model_gets_its_exact_strength_covariance_and_edf(seed, scale):
    """The penalty on second differences is rank deficient, and the scales must not matter."""
    random, size = np.random.default_rng(seed), 10
    design, second = random.normal(size=(40, size)), np.diff(np.eye(size), 2, axis=0)
    y, matrix = design @ np.sin(np.arange(size)) + random.normal(size=40), second.T @ second
    penalty = Penalty("curve", np.arange(size), matrix)
    scales = scale * random.uniform(0.5, 2, size)
    found = Toy(least_squares(design, y), np.zeros(size), [penalty], scales).fit()
    plain, spread = design @ linalg.null_space(second), design @ np.linalg.pinv(matrix) @ design.T
    best = optimize.minimize_scalar(lambda x: restricted_nll(y, plain, spread / np.exp(x)), (-1, 1))
    [smooth] = found.details.smooths
    assert found.converged
    assert np.log(smooth.strength) == pytest.approx(best.x, abs=0.02)
    covariance = np.linalg.inv(design.T @ design + smooth.strength * matrix)
    np.testing.assert_allclose(found.covariance, covariance, atol=1e-6)
    np.testing.assert_allclose(found.estimate, covariance @ design.T @ y, atol=1e-3)
    assert smooth.edf == pytest.approx(np.trace(design @ covariance @ design.T), abs=1e-3)
    assert found.nll == pytest.approx(np.sum((design @ found.estimate - y) ** 2) / 2)


def test_of_two_terms_one_shrinks_to_its_straight_line():
    random, second = np.random.default_rng(0), np.diff(np.eye(8), 2, axis=0)
    design = random.normal(size=(200, 16))
    errors = linalg.null_space(design.T) @ random.normal(size=184)
    y = design @ np.r_[np.sin(np.arange(8)), np.arange(8) / 4] + errors
    penalties = [Penalty(x, np.arange(8) + j, second.T @ second) for x, j in (("a", 0), ("b", 8))]
    found = Toy(least_squares(design, y), np.zeros(16), penalties).fit()
    wavy, straight = (smooth.edf for smooth in found.details.smooths)
    assert wavy > 7 and straight == pytest.approx(2, abs=0.02)
    assert np.isfinite(found.covariance).all()  # a strong penalty is no confounding


def counts(height, seed=0):
    (design, matrix), random = cosines(600, 100), np.random.default_rng(seed)
    truth = 1.5 + height * np.exp(-(((np.arange(600) - 200) / 60) ** 2))
    penalty = Penalty("map", np.arange(1, 101), matrix / 100)
    function = poisson(design, random.poisson(np.exp(truth)))
    return Toy(function, np.zeros(101), [penalty], clusters=40), design, truth


def test_a_hundred_coefficients_take_few_hessians_and_have_robust_errors():
    problem, design, truth = counts(1.0)
    found = problem.fit()
    plain, robust = (
        np.sqrt(np.diag(design @ x @ design.T)) for x in (found.covariance, found.robust_covariance)
    )
    assert found.converged and found.evaluations < 4 * 101
    assert 5 < found.details.smooths[0].edf < 30
    assert np.mean(np.abs(design @ found.estimate - truth) < 1.96 * plain) > 0.88
    assert 0.8 < np.median(robust / plain) < 1.5  # from only 40 clusters


def test_a_map_with_no_pattern_shrinks_to_nothing():
    edf = [counts(0.0, seed)[0].fit().details.smooths[0].edf for seed in range(3)]
    assert min(edf) < 0.01 and np.median(edf) < 2


def test_strengths_can_be_held_and_coefficients_fixed():
    (design, matrix), y = cosines(30, 4), np.random.default_rng(0).normal(size=30)
    problem = Toy(least_squares(design, y), np.zeros(5), [Penalty("map", np.arange(1, 5), matrix)])
    found = problem.fit([0, 0.5, 0, 0, 0], [1], strengths={"map": 3.0}, hold_strengths=True)
    assert found.details.smooths[0].strength == 3 and found.estimate[1] == 0.5
    assert found.details.penalty == pytest.approx(1.5 * found.estimate[1:] ** 2 @ np.diag(matrix))
    assert problem.fit(fixed=[1, 2, 3, 4]).details.smooths == ()
