"""The Kalman filter and smoother of the linearised model, and the adjoint of its determinant.

Deviations in log biomass follow ``d[t + 1] = A[t] B[t]' d[t] + e[t + 1]``, where A and B have few
columns and e[t] has covariance ``variance[t] * correlation``. K is the covariance of all the
deviations, and W the diagonal weights of the data. Neither is ever formed.

Where errors persist, the size of each lasting pattern is one more place, which has no data.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError
from gridmove.population.production.process import ProcessErrors
from gridmove.population.production.transport import Factors


class _FilterStep(NamedTuple):
    a: Floats  # the A that leads into the step
    c: Floats  # the predicted covariance is P = a c a' + variance * correlation
    seen: Ints  # the places with data
    inverse: Floats  # of P + 1 / W at those places
    y: Floats  # B, less what the step's data explain
    gain: Floats  # B - y, at those places
    b: Floats
    filtered: Floats  # the filtered covariance times B


class Slopes(NamedTuple):
    """The gradient of log det(I + W K)."""

    log_weight: Floats
    log_origin: Floats  # by the logs of the factors on the rows of B
    log_destination: Floats  # and of A
    initial: Floats  # by the first step's covariance
    process: Floats  # by the later steps' covariance per year
    log_carry: float  # by the log of the share of an error that lasts a step


class KalmanRecursion:
    """The factorisation of inverse(K) + W.

    `origin` and `destination` multiply the rows of each step's factors, to give B and A.

    Attributes
    ----------
    logdet : float
        log det(I + W K).
    """

    def __init__(
        self,
        factors: list[Factors],
        origin: Floats,
        destination: Floats,
        weight: Floats,
        errors: ProcessErrors,
    ) -> None:
        (maps, duals), variance = errors.patterns, errors.variance
        self._duals, (self._size, extra) = duals, duals.shape
        correlation, weight = (
            self._widened(self._widened(errors.field.matrix).T),
            _padded(weight, extra),
        )
        lasting = errors.carry * np.vstack([maps, np.eye(extra)])
        self._weight, self._correlation, self._variance = weight, correlation, variance
        self._steps: list[_FilterStep] = []
        self.logdet, none = 0.0, np.empty((len(correlation), 0))
        a, c = none, np.empty((0, 0))
        for t, w in enumerate(weight):
            seen, last = np.flatnonzero(w), t == len(factors)
            b = none if last else block_diag(origin[t, :, None] * factors[t].origin, np.eye(extra))
            ac, across = a @ c, variance[t] * correlation[seen]
            across += ac[seen] @ a.T
            spread = across.take(seen, axis=1)
            spread[np.diag_indices(len(seen))] += 1 / w[seen]
            inverse, logdet = _invert(spread)
            self.logdet += logdet + np.log(w[seen]).sum()
            pb = ac @ (a.T @ b) + variance[t] * (correlation @ b)
            gain, y = inverse @ pb[seen], b.copy()
            y[seen] -= gain
            filtered = pb - across.T @ gain
            self._steps.append(_FilterStep(a, c, seen, inverse, y, gain, b, filtered))
            if not last:
                a = _padded(destination[t] * factors[t].destination.T, extra).T
                a, c = np.hstack([a, lasting * (t > 0)]), b.T @ filtered
                c = (c + c.T) / 2

    def solve(self, right: Floats) -> Floats:
        """Return inverse(inverse(K) + W) times an array of shape (steps, places)."""
        right = _padded(right, self._duals.shape[1])
        pushed, r = self._noise(right), right.copy()
        states, z = [], np.empty(0)
        for t, step in enumerate(self._steps):
            states.append(z)
            mean = step.a @ (z + step.c @ (right[t] @ step.a)) + pushed[t]
            r[t, step.seen] -= step.inverse @ mean[step.seen]
            z = mean @ step.y
        result = np.empty(right.shape)
        for t, step in reversed(list(enumerate(self._steps))):
            r[t] += step.y @ z
            z = r[t] @ step.a
            result[t] = step.a @ (states[t] + step.c @ z)
        return (result + self._noise(r))[:, : self._size]

    def slopes(self, years: Floats) -> Slopes:
        """Return the gradient of `logdet`, given each step's length."""
        weight, origin, destination = np.zeros((3, *self._weight.shape))
        process, carry, (n, extra) = np.zeros(self._correlation.shape), 0.0, self._duals.shape
        for t, step, later, by_p, by_a in self._backwards():
            noise = np.diag(step.inverse) + ((step.gain @ later) * step.gain).sum(axis=1)
            weight[t, step.seen] = 1 - noise / self._weight[t, step.seen]
            origin[t] = 2 * np.einsum("ir,ir->i", step.b @ later, step.filtered)
            by_log_a, moving = 2 * (by_a @ step.c) * step.a, step.a.shape[1] - extra
            destination[t], carry = (
                by_log_a[:, :moving].sum(axis=1),
                carry + by_log_a[:, moving:].sum(),
            )
            if t:
                by_p *= years[t - 1]
                process += by_p
        initial, process = (self._narrowed(self._narrowed(x).T) for x in (by_p, process))
        return Slopes(weight[:, :n], origin[:-1, :n], destination[1:, :n], initial, process, carry)

    def covariances(self) -> Iterator[tuple[int, Floats]]:
        """Yield each step, last first, with its covariance given all the data."""
        for t, step, _, by_p, _ in self._backwards():
            p = step.a @ step.c @ step.a.T + self._variance[t] * self._correlation
            p = p[: self._size]
            yield t, p[:, : self._size] - p @ by_p @ p.T

    def _widened(self, rows: Floats) -> Floats:
        """Return rows of errors, followed by the sizes of their lasting patterns."""
        return np.hstack([rows, rows @ self._duals])

    def _narrowed(self, rows: Floats) -> Floats:
        """Return the adjoint of `_widened`."""
        return rows[:, : self._size] + rows[:, self._size :] @ self._duals.T

    def _noise(self, rows: Floats) -> Floats:
        return self._variance[:, None] * (rows @ self._correlation)

    def _backwards(self) -> Iterator[tuple[int, _FilterStep, Floats, Floats, Floats]]:
        """Yield the gradient of `logdet` by the next c and by P, and the latter times a."""
        later = np.empty((0, 0))
        for t, step in reversed(list(enumerate(self._steps))):
            weighted = step.y @ later
            by_p, by_a = weighted @ step.y.T, weighted @ (step.y.T @ step.a)
            by_p.ravel()[(step.seen[:, None] * len(by_p) + step.seen).ravel()] += (
                step.inverse.ravel()
            )
            by_a[step.seen] += step.inverse @ step.a[step.seen]
            yield t, step, later, by_p, by_a
            later = step.a.T @ by_a


def _padded(rows: Floats, extra: int) -> Floats:
    return np.hstack([rows, np.zeros((len(rows), extra))])


def _invert(matrix: Floats) -> tuple[Floats, float]:
    """Return the inverse and log-determinant of a positive definite matrix."""
    if not len(matrix):
        return matrix, 0.0
    root, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed or not np.isfinite(logdet := 2 * np.log(np.diag(root)).sum()):
        raise ParameterError("The covariance of biomass cannot be computed at these values.")
    upper = lapack.dpotri(root, overwrite_c=True)[0]
    inverse = upper + upper.T
    inverse[np.diag_indices(len(inverse))] /= 2
    return inverse, float(logdet)
