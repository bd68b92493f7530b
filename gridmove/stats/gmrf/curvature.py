"""The Hessian of a Laplace approximation, with each month's own unknowns eliminated first."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError
from gridmove.stats.gmrf.cholesky import Cholesky


def dense_inverse(matrix: Floats) -> tuple[Floats, float]:
    """Return the inverse of a small positive definite matrix, and the matrix's log-determinant."""
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise ParameterError("A month's matrix is not positive definite at these values.")
    whiten = lapack.dtrtri(root, lower=True)[0]
    return whiten.T @ whiten, 2 * float(np.log(np.diag(root)).sum())


class Curvature:
    """The matrix ``precision + design' diag(weights) design``.

    The unknowns are the columns of `shared`. With `starts`, one more follows for each site, and
    their precision has a full block for each run of sites. A sparse solver takes ten times as long
    over those blocks, so it is given only what is left of the shared unknowns.
    """

    def __init__(self, shared: sparse.csr_array, starts: Ints | None, solver: str | None) -> None:
        self._shared, self._size = shared, shared.shape[1]
        self._runs = [] if starts is None else [slice(a, b) for a, b in pairwise(starts)]
        self._rows = [shared[run] for run in self._runs]
        self._factor = Cholesky(sparse.eye_array(self._size), solver)

    def factor(self, precision: Any, own: Any, weights: Floats) -> None:
        """Factor it, given the precision of the shared unknowns and that of the sites' own."""
        self._weights, self.logdet, felt = weights, 0.0, sparse.diags_array(weights)
        if self._runs:
            self._inverses, parts = [], []
            for run in self._runs:
                w = weights[run]
                block = own.data[own.indptr[run.start] : own.indptr[run.stop]].reshape(len(w), -1)
                inverse, logdet = dense_inverse(block + np.diag(w))
                self._inverses.append(inverse)
                self.logdet += logdet
                parts.append((np.diag(w) - w[:, None] * inverse * w).ravel())
            felt = sparse.csr_array((np.concatenate(parts), own.indices, own.indptr))
        self.logdet += self._factor.refactor(
            precision + self._shared.T.tocsr() @ felt @ self._shared
        ).logdet

    def _by_month(self, right: Floats) -> Floats:
        pairs = zip(self._inverses, self._runs, strict=True)
        return np.concatenate([inverse @ right[run] for inverse, run in pairs])

    def solve(self, right: Floats) -> Floats:
        """Return the inverse times a vector, or times each column."""
        if not self._runs:
            return self._factor.solve(right)
        w, own = self._weights.reshape(-1, *[1] * (right.ndim - 1)), right[self._size :]
        shared = self._factor.solve(
            right[: self._size] - self._shared.T @ (w * self._by_month(own))
        )
        return np.concatenate([shared, self._by_month(own - w * (self._shared @ shared))])

    def covariances(self) -> tuple[Floats, Floats, Floats]:
        """Return each site's variance, and the covariances of the shared and own unknowns.

        The last has the values of the own precision's blocks only, in the same order.
        """
        shared = self._factor.solve(np.eye(self._size))
        if not self._runs:
            return self._shared.multiply(self._shared @ shared).sum(axis=1), shared, np.empty(0)
        variances, blocks = [], []
        for run, rows, inverse in zip(self._runs, self._rows, self._inverses, strict=True):
            common, taken = rows @ (rows @ shared).T, inverse * self._weights[run]
            cross = taken @ common
            block = inverse + cross @ taken.T
            variances.append(np.diag(common) - 2 * np.diag(cross) + np.diag(block))
            blocks.append(block.ravel())
        return np.concatenate(variances), shared, np.concatenate(blocks)
