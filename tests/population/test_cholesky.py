import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse, special

import gridmove as gm
from gridmove.stats.gmrf.cholesky import Cholesky, choose_solver
from gridmove.stats.gmrf.matern import Matern
from tests.population import solvers


@pytest.fixture(params=["cholmod", "scipy", "stand-in for 0.5"])
def solver(request, monkeypatch):
    return solvers.use(request.param, monkeypatch)


def positive(size, density, seed):
    root = sparse.random_array((size, size), density=density, random_state=seed)
    return sparse.csc_array(root @ root.T + 0.5 * sparse.eye_array(size))


@settings(max_examples=6, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(size=st.integers(1, 150), density=st.floats(0, 0.1), seed=st.integers(0, 99))
def test_everything_matches_dense_algebra(solver, size, density, seed):
    matrix, rng = positive(size, density, seed), np.random.default_rng(seed)
    factor = Cholesky(3 * matrix, solver)
    factor.variances()
    for new in (matrix, positive(size, density, seed + 1)):  # the same pattern, then another
        factor.refactor(new)
        inverse = np.linalg.inv(new.toarray())
        assert factor.logdet == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-9)
        np.testing.assert_allclose(factor.solve(np.eye(size)), inverse, atol=1e-10)
        np.testing.assert_allclose(factor.solve(np.ones(size)), inverse.sum(1), atol=1e-10)
        np.testing.assert_allclose(factor.variances(), np.diag(inverse), atol=1e-10)
        assert factor.trace(new) == pytest.approx(size)
        rows, columns = rng.integers(size, size=(2, 9))
        found = factor.inverse_at(rows, columns)
        np.testing.assert_allclose(found, inverse[rows, columns], atol=1e-10)
        root = factor.sample(np.eye(size))
        np.testing.assert_allclose(root @ root.T, inverse, atol=1e-10)


def test_fill_that_cancels_is_kept(solver):
    lower = np.array([[1.0, 0, 0], [1, 1, 0], [1, 0, 1]])
    for order in ([0, 1, 2], [1, 0, 2], [2, 1, 0], [1, 2, 0]):
        matrix = (lower @ lower.T)[np.ix_(order, order)]
        found = Cholesky(sparse.csc_array(matrix), solver).variances()
        np.testing.assert_allclose(found, np.diag(np.linalg.inv(matrix)))


@pytest.mark.parametrize("corner", [2.0, 1.0, np.nan])
def test_a_matrix_that_is_not_positive_is_refused_and_the_factor_lives_on(solver, corner):
    good = sparse.csc_array([[1, 0.5], [0.5, 1]])
    factor = Cholesky(good, solver)
    with pytest.raises(gm.ParameterError, match="not positive definite"):
        factor.refactor(sparse.csc_array([[1, corner], [corner, 1]]))
    assert factor.refactor(good).logdet == pytest.approx(np.log(0.75))


def test_without_scikit_sparse(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse", None)
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    assert choose_solver(None) == "scipy"
    with pytest.raises(gm.InputError, match="the cholmod extra"):
        choose_solver("cholmod")
    with pytest.raises(gm.InputError, match="unknown"):
        choose_solver("pardiso")


def test_the_matern_field_has_the_matern_covariance():
    grid = gm.Grid.from_bounds(lon=(0, 30.5), lat=(-15.25, 15.25), step=0.5, land=None)
    centre = grid.n_cells // 2
    factor = Cholesky(Matern.on_grid(grid).precision(np.log(5), np.log(2)))
    covariance = factor.solve(np.arange(grid.n_cells) == centre)[centre : centre + 12]
    scaled = np.sqrt(8) / 5 * 0.5 * np.arange(1, 12)
    np.testing.assert_allclose(covariance, 4 * np.r_[1, scaled * special.k1(scaled)], rtol=0.04)


def test_the_matern_determinant_slopes_and_draws(solver):
    grid = gm.Grid.from_bounds(lon=(0, 10), lat=(30, 50), step=2.5, land=None)
    field, at, h = Matern.on_grid(grid, solver), np.array([1.5, -0.3]), 1e-5
    dense = field.precision(*at).toarray()
    value, gradient = field.logdet(*at)
    assert value == pytest.approx(np.linalg.slogdet(dense)[1])
    slopes = [(field.precision(*at + s) - field.precision(*at - s)) / 2 / h for s in h * np.eye(2)]
    np.testing.assert_allclose(field.range_slope(*at).toarray(), slopes[0].toarray(), atol=1e-7)
    traces = [np.trace(np.linalg.solve(dense, slope.toarray())) for slope in slopes]
    np.testing.assert_allclose(gradient, traces, rtol=1e-6)
    root, draws = field.root(*at), field.sample(*at, np.eye(grid.n_cells))
    np.testing.assert_allclose((root @ root.T).toarray(), dense, atol=1e-10)
    np.testing.assert_allclose(draws @ draws.T, np.linalg.inv(dense), atol=1e-10)
