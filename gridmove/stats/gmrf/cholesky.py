"""Sparse Cholesky factors, by CHOLMOD where scikit-sparse is installed and by SciPy elsewhere."""

import importlib
import importlib.util
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError, ParameterError
from gridmove.stats.gmrf.selected_inverse import Pattern

SOLVERS = ("cholmod", "scipy")
_NOT_POSITIVE = "A precision matrix is not positive definite at these parameter values."


def choose_solver(solver: str | None) -> str:
    """Return the solver's name. None asks for CHOLMOD if scikit-sparse is installed."""
    if solver is not None and solver not in SOLVERS:
        raise InputError(f"solver={solver!r} is unknown. Use 'cholmod', 'scipy' or None.")
    if solver == "scipy" or (solver is None and importlib.util.find_spec("sksparse") is None):
        return "scipy"
    try:
        importlib.import_module("sksparse.cholmod")
    except ImportError as error:
        raise InputError(
            f"CHOLMOD cannot be loaded ({error}). Install SuiteSparse and the cholmod extra, or "
            "pass solver='scipy'."
        ) from error
    return "cholmod"


class Cholesky:
    """The factor of a sparse, symmetric, positive definite matrix A.

    Parameters
    ----------
    matrix : scipy.sparse array
        Both triangles.
    solver : {"cholmod", "scipy"}, optional
        By default CHOLMOD, if scikit-sparse is installed.

    Raises
    ------
    ParameterError
        If the matrix is not finite or not positive definite. Optimisers turn back from that.
    """

    def __init__(self, matrix: Any, solver: str | None = None) -> None:
        self.solver = choose_solver(solver)
        self._matrix = sparse.csc_array((0, 0))
        self._engine: _Cholmod04 | _Cholmod05 | _SuperLU
        self._pattern: Pattern | None = None
        self.refactor(matrix)

    def refactor(self, matrix: Any) -> Self:
        """Factor another matrix in place. With the same pattern, the analysis is reused."""
        new, old = sparse.csc_array(matrix, dtype=float, copy=True), self._matrix
        new.sum_duplicates()
        new.indices, new.indptr = _indices(new)
        self._lower: sparse.csc_array | None = None
        self._inverse: Floats | None = None
        if not np.isfinite(new.data).all() or not (new.diagonal() > 0).all():
            raise ParameterError(_NOT_POSITIVE)
        if not (
            np.array_equal(new.indptr, old.indptr) and np.array_equal(new.indices, old.indices)
        ):
            self._engine, self._pattern = _engine(self.solver, new), None
        self._matrix = new
        pivots = self._engine.factor(new)
        if not (pivots > 0).all():
            raise ParameterError(_NOT_POSITIVE)
        self._logdet = float(np.log(pivots).sum())
        return self

    @property
    def logdet(self) -> float:
        """The logarithm of the determinant of A."""
        return self._logdet

    def solve(self, right: ArrayLike) -> Floats:
        """Return the inverse of A times a dense vector, or times each column of a dense matrix."""
        right = np.asarray(right, dtype=float)
        return self._engine.solve(right) if right.size else right.copy()

    def sample(self, normals: ArrayLike) -> Floats:
        """Turn columns of standard normal numbers into draws with mean 0 and precision A.

        The solvers order the unknowns differently, so their draws agree in distribution only.
        """
        mixed = self._factor() @ np.asarray(normals, dtype=float)
        right = np.empty_like(mixed)
        right[self._engine.order()] = mixed
        return self.solve(right)

    def inverse_at(self, rows: ArrayLike, columns: ArrayLike) -> Floats:
        """Return single elements of the inverse of A, without forming the rest.

        Any number of elements where A has an entry cost about as much as one more factorisation.
        Others are allowed, and cost what they would if A had entries there.
        """
        rank = np.argsort(self._engine.order())
        i, j = rank[np.asarray(rows)], rank[np.asarray(columns)]
        places = None if self._pattern is None else self._pattern.find(i, j)
        if self._pattern is None or places is None or (places < 0).any():
            own = self._matrix.tocoo()
            self._pattern = Pattern(len(rank), np.r_[rank[own.row], i], np.r_[rank[own.col], j])
            places, self._inverse = self._pattern.find(i, j), None
        if self._inverse is None:
            self._inverse = self._pattern.invert(self._factor())
        return self._inverse[places]

    def variances(self) -> Floats:
        """Return the diagonal of the inverse of A."""
        every = np.arange(self._matrix.shape[0])
        return self.inverse_at(every, every)

    def trace(self, change: Any) -> float:
        """Return trace(inverse(A) change), the derivative of `logdet` along a sparse `change`."""
        entries = sparse.coo_array(change)
        return float(self.inverse_at(entries.row, entries.col) @ entries.data)

    def _factor(self) -> sparse.csc_array:
        """Return L, where L L' is A with its rows and columns in the engine's order."""
        if self._lower is None:
            self._lower = sparse.csc_array(self._engine.lower())
        return self._lower


def _indices(matrix: sparse.csc_array) -> tuple[Any, Any]:
    """Return the indices and pointers in one type, since CHOLMOD keeps the type it first saw."""
    kind = np.int32 if matrix.nnz < 2**31 else np.int64
    return matrix.indices.astype(kind, copy=False), matrix.indptr.astype(kind, copy=False)


def _engine(solver: str, matrix: sparse.csc_array) -> "_Cholmod04 | _Cholmod05 | _SuperLU":
    if solver == "scipy":
        return _SuperLU()
    cholmod = importlib.import_module("sksparse.cholmod")
    return (_Cholmod05 if hasattr(cholmod, "CholeskyFactor") else _Cholmod04)(cholmod, matrix)


class _Cholmod04:
    def __init__(self, cholmod: Any, matrix: sparse.csc_array) -> None:
        self._refusal = cholmod.CholmodNotPositiveDefiniteError
        self._symbolic = cholmod.analyze(sparse.csc_matrix(matrix))

    def factor(self, matrix: sparse.csc_array) -> Floats:
        # From a copy of the analysis, since reading L turns a factor into a slower kind.
        try:
            self._numeric = self._symbolic.cholesky(sparse.csc_matrix(matrix))
        except self._refusal as error:
            raise ParameterError(_NOT_POSITIVE) from error
        return self._numeric.D()

    def solve(self, right: Floats) -> Floats:
        return self._numeric.solve_A(right)

    def order(self) -> Ints:
        return self._numeric.P()

    def lower(self) -> Any:
        return self._numeric.L()


class _Cholmod05:
    def __init__(self, cholmod: Any, matrix: sparse.csc_array) -> None:
        self._refusal = cholmod.CholmodNotPositiveDefiniteError
        self._symbolic = cholmod.CholeskyFactor(matrix, lower=True)

    def factor(self, matrix: sparse.csc_array) -> Floats:
        self._numeric = self._symbolic.copy()
        try:
            self._numeric.factorize(matrix, ldl=False)
        except self._refusal as error:
            raise ParameterError(_NOT_POSITIVE) from error
        self._lower = self._numeric.get_factor(kind="LL", lower=True)
        return self._lower.diagonal() ** 2

    def solve(self, right: Floats) -> Floats:
        return self._numeric.solve(right)

    def order(self) -> Ints:
        return self._numeric.get_perm()

    def lower(self) -> Any:
        return self._lower


class _SuperLU:
    """LU with pivots on the diagonal, which for a symmetric matrix is L D L'."""

    def factor(self, matrix: sparse.csc_array) -> Floats:
        try:
            self._lu = splu(
                matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            raise ParameterError(_NOT_POSITIVE) from error
        if not np.array_equal(self._lu.perm_r, self._lu.perm_c):  # a pivot was 0
            raise ParameterError(_NOT_POSITIVE)
        self._pivots = self._lu.U.diagonal()
        return self._pivots

    def solve(self, right: Floats) -> Floats:
        return self._lu.solve(right)

    def order(self) -> Ints:
        return np.argsort(self._lu.perm_c)

    def lower(self) -> Any:
        return self._lu.L @ sparse.diags_array(np.sqrt(self._pivots))
