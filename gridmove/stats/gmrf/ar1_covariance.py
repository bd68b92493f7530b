"""The covariance of noisy observations of an AR(1) field, factored month by month.

This is the Kalman filter. A sparse factor over all cells and months would fill in to a dense block
for each month anyway, while here a month costs only cells squared times its observations.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import blas, lapack

from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError


class AR1Recursion:
    """The matrix ``rho ** abs(month i - month j) * stationary[cell i, cell j] + diag(noise)``.

    Observations are sorted by month, `starts` has the place of each month's first and then their
    number, and no cell comes twice in a month.
    """

    def __init__(
        self, stationary: Floats, rho: float, starts: Ints, cell: Ints, noise: Floats
    ) -> None:
        self._stationary, self._rho, self._noise = stationary, rho, noise
        self._months: list[tuple[slice, Ints, Floats, Floats]] = []
        self.logdet = 0.0
        state, fresh = stationary.copy(), (1 - rho**2) * stationary
        for first, last in pairwise(starts):
            own, seen = slice(first, last), cell[first:last]
            rows, whiten = state[seen], np.empty((0, 0))
            if len(seen):
                root, failed = lapack.dpotrf(rows[:, seen] + np.diag(noise[own]), lower=True)
                if failed:
                    raise ParameterError("The observations' covariance is singular here.")
                self.logdet += 2 * np.log(np.diag(root)).sum()
                whiten = lapack.dtrtri(root, lower=True)[0]
            gain = whiten @ rows
            self._months.append((own, seen, whiten, gain))
            state = _add_product(state, rho**2, -(rho**2), gain, gain)
            state += fresh

    def solve(self, right: Floats) -> Floats:
        """Return the inverse times each column."""
        out, state = np.empty(right.shape), np.zeros((len(self._stationary), right.shape[1]))
        for own, seen, whiten, gain in self._months:
            out[own] = whiten @ (right[own] - state[seen])
            state = self._rho * (state + gain.T @ out[own])
        state[:] = 0
        for own, seen, whiten, gain in reversed(self._months):
            state *= self._rho
            out[own] = whiten.T @ (out[own] - gain @ state)
            state[seen] += out[own]
        return out

    def logdet_gradient(self) -> tuple[Floats, float, Floats]:
        """Return the gradient of `logdet` by `stationary`, by log rho, and by `noise`."""
        stationary, keep = self._stationary, self._rho**2
        d_state, d_later = np.zeros(stationary.shape), np.zeros(stationary.shape)
        d_noise, d_log_keep, product = np.empty(len(self._noise)), 0.0, 0.0
        # `product` is the inner product of the state's covariance with its gradient. An update is
        # homogeneous in that covariance and the noise, which gives it with no covariance stored.
        for own, seen, whiten, gain in reversed(self._months):
            d_later += d_state
            overlap = float(np.vdot(d_state, stationary))
            product -= (1 - keep) * overlap
            d_log_keep += product - keep * overlap
            d_state *= keep
            weights = whiten.T @ gain
            pulled = weights @ d_state
            block = whiten.T @ whiten + pulled @ weights.T
            d_noise[own] = np.diag(block)
            product += len(seen) - d_noise[own] @ self._noise[own]
            pulled[:, seen] -= (block + block.T) / 4
            d_state[seen] -= pulled
            d_state[:, seen] -= pulled.T
        return (1 - keep) * d_later + d_state, 2 * d_log_keep, d_noise


def _add_product(matrix: Floats, keep: float, factor: float, a: Floats, b: Floats) -> Floats:
    """Return ``keep * matrix + factor * a' b`` in the matrix's own memory, in one pass."""
    if not len(a):
        return keep * matrix
    return blas.dgemm(factor, b.T, a.T, keep, matrix.T, trans_b=True, overwrite_c=True).T


Recursion = AR1Recursion  # until its last callers have changed
