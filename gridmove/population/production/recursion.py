"""The Kalman filter and smoother of the linearised model, and the adjoint of its determinant.

Deviations in log biomass follow ``d[t + 1] = A[t] B[t]' d[t] + e[t + 1]``, where A and B have few
columns and e[t] has covariance ``variance[t] * correlation``. K is the covariance of all the
deviations, and W the diagonal weights of the data. Neither is ever formed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError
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
        correlation: Floats,
        variance: Floats,
    ) -> None:
        self._weight, self._correlation, self._variance = weight, correlation, variance
        self._steps: list[_FilterStep] = []
        self.logdet, none = 0.0, np.empty((len(correlation), 0))
        a, c = none, np.empty((0, 0))
        for t, w in enumerate(weight):
            seen, last = np.flatnonzero(w), t == len(factors)
            b = none if last else origin[t, :, None] * factors[t].origin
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
                a, c = destination[t, :, None] * factors[t].destination, b.T @ filtered
                c = (c + c.T) / 2

    def solve(self, right: Floats) -> Floats:
        """Return inverse(inverse(K) + W) times an array of shape (steps, places)."""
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
        return result + self._noise(r)

    def slopes(self, years: Floats) -> Slopes:
        """Return the gradient of `logdet`, given each step's length."""
        weight, origin, destination = np.zeros((3, *self._weight.shape))
        process = np.zeros(self._correlation.shape)
        for t, step, later, by_p, by_a in self._backwards():
            noise = np.diag(step.inverse) + ((step.gain @ later) * step.gain).sum(axis=1)
            weight[t, step.seen] = 1 - noise / self._weight[t, step.seen]
            origin[t] = 2 * np.einsum("ir,ir->i", step.b @ later, step.filtered)
            destination[t] = 2 * np.einsum("ir,ir->i", by_a @ step.c, step.a)
            if t:
                by_p *= years[t - 1]
                process += by_p
        return Slopes(weight, origin[:-1], destination[1:], by_p, process)

    def covariances(self) -> Iterator[tuple[int, Floats]]:
        """Yield each step, last first, with its covariance given all the data."""
        for t, step, _, by_p, _ in self._backwards():
            p = step.a @ step.c @ step.a.T + self._variance[t] * self._correlation
            yield t, p - p @ by_p @ p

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
