"""Penalised terms, whose strengths maximise the Laplace approximation to the marginal likelihood.

A Hessian costs one gradient for each coefficient, so each is used to the full. The strengths are
optimised on the quadratic model that it gives, the coefficients are fitted again with the exact
likelihood, and the two alternate. As in Wood and Fasiolo (2017, "A generalized Fellner-Schall
method for smoothing parameter optimization"), whose fixed point this shares, the Hessian's own
change with the strengths is neglected. Parameters here are scaled, and 0 at the start.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize
from scipy.sparse.csgraph import connected_components

from gridmove._core.types import Floats
from gridmove.stats.optimise import (
    Descent,
    Evaluation,
    Function,
    Minimum,
    begin,
    conclude,
    curvature,
    descend,
    leave_saddle,
    minimise,
    positive,
    tidied,
)
from gridmove.stats.problem import Penalty

_WEAKEST = 1e-3
_LEAST_EDF = 1e-3  # what the greatest strength leaves of a term
_MOST_HESSIANS = 8
_MOST_UPDATES = 6  # of the strengths, with each Hessian
_FEW = 12  # coefficients, for which central differences are cheap
_SAME_HESSIAN = 1.0  # a squared distance in standard errors, summed over all the parameters
_FLOOR = 1e-4  # of curvature


class Penalties:
    """The penalties of a problem, at their present `strengths`.

    Each is half its strength times the squared length of ``offset + root @ x``. One whose
    coefficients are all fixed is left out.
    """

    def __init__(
        self, penalties: Sequence[Penalty], theta: Floats, free: NDArray[np.bool_], scale: Floats
    ) -> None:
        self.names, self.places, self._roots, self._offsets = [], [], [], []
        for name, places, matrix in penalties:
            values, vectors = np.linalg.eigh(matrix)
            kept = values > 1e-11 * values.max(initial=0)
            root = np.zeros((kept.sum(), len(theta)))
            root[:, places] = (vectors[:, kept] * np.sqrt(values[kept])).T
            if root[:, free].any():
                self.names.append(name)
                self.places.append(np.flatnonzero(np.isin(np.flatnonzero(free), places)))
                self._roots.append(root[:, free] * scale)
                self._offsets.append(root @ theta)
        n = self._size = int(free.sum())
        self.matrices = np.array([root.T @ root for root in self._roots]).reshape(len(self), n, n)
        # The strengths at which a coefficient's prior error is about its scale.
        sizes = np.trace(self.matrices, axis1=1, axis2=2)
        self.strengths = self.weak = np.array([len(own) for own in self.places]) / sizes
        self.penalised = np.isin(np.arange(n), [j for places in self.places for j in places])

    def __len__(self) -> int:
        return len(self.names)

    @property
    def precision(self) -> Floats:
        """The Hessian of the sum of the penalties."""
        return np.tensordot(self.strengths, self.matrices, 1)

    def parts(self, x: Floats) -> tuple[Floats, Floats]:
        """Return each penalty at a strength of 1, and its gradient."""
        values, gradients = np.zeros(len(self)), np.zeros((len(self), self._size))
        for k, (root, offset) in enumerate(zip(self._roots, self._offsets, strict=True)):
            rough = offset + root @ x
            values[k], gradients[k] = rough @ rough / 2, rough @ root
        return values, gradients

    def added_to(self, function: Function) -> Function:
        """Return a function with the penalties as its last term, at the strengths of each call."""

        def penalised(x: Floats, differentiate: bool, ceiling: float) -> Evaluation:
            values, gradients = self.parts(x)
            terms, gradient = function(x, differentiate, ceiling - self.strengths @ values)
            if gradient is not None:
                gradient = gradient + self.strengths @ gradients
            return Evaluation(np.append(terms, self.strengths @ values), gradient)

        return penalised if len(self) else function

    def axes(self) -> Floats:
        """Return orthogonal directions that part what each term penalises from what it does not.

        Along the coefficients themselves, a strong penalty would look like confounding.
        """
        axes, precision = np.eye(self._size), self.precision
        if len(self):
            count, group = connected_components(precision != 0, directed=False)
            for block in (np.ix_(group == k, group == k) for k in range(count)):
                axes[block] = np.linalg.eigh(precision[block])[1]
        return axes

    def information(self, hessian: Floats) -> Floats:
        """Return the data's part of a penalised Hessian, with any negative curvature reversed."""
        data, precision = hessian - self.precision, self.precision
        metric = positive(data) + precision
        values, vectors = linalg.eigh(data, metric)
        back = metric @ vectors
        return (back * np.abs(values)) @ back.T + _FLOOR * np.eye(len(data))

    def shrinkage(self, hessian: Floats) -> Floats:
        """Return how much of each parameter's degree of freedom the penalties take away."""
        if not len(self):
            return np.zeros(self._size)
        precision = self.precision
        return np.diag(np.linalg.solve(self.information(hessian) + precision, precision)).copy()

    def best_strengths(
        self, x: Floats, gradient: Floats, information: Floats, weakest: float, scan: bool
    ) -> Floats:
        """Return the strengths that are best if the data's likelihood is quadratic about x."""
        sizes, ways = np.linalg.eigh(sum(m / np.abs(m).max() for m in self.matrices))
        ways = ways[:, sizes > 1e-11 * sizes.max()]
        reduced, pulls = ways.T @ self.matrices @ ways, self.parts(x)[1]
        # What fixed coefficients add whatever the others are is no evidence of the strength.
        least = [
            np.sum((offset - root @ np.linalg.lstsq(root, offset, rcond=1e-8)[0]) ** 2) / 2
            for root, offset in zip(self._roots, self._offsets, strict=True)
        ]

        def log_determinant(matrix: Floats, parts: Floats) -> tuple[float, Floats, Floats]:
            factor = linalg.cho_factor(matrix + 1e-13 * np.diag(np.diag(matrix)))
            inverse = linalg.cho_solve(factor, np.eye(len(matrix)))
            return 2 * np.log(np.diag(factor[0])).sum(), np.tensordot(parts, inverse, 2), inverse

        def marginal(logs: Floats) -> tuple[float, Floats]:
            strengths = np.exp(logs)
            posterior = information + np.tensordot(strengths, self.matrices, 1)
            after, d_after, inverse = log_determinant(posterior, self.matrices)
            before, d_before, _ = log_determinant(np.tensordot(strengths, reduced, 1), reduced)
            step = -inverse @ (gradient + strengths @ pulls)
            rough = self.parts(x + step)[0] - least
            value = step @ (gradient + information @ step / 2) + strengths @ rough
            return value + (after - before) / 2, strengths * (rough + (d_after - d_before) / 2)

        spreads = [
            np.vdot(np.linalg.pinv(m, 1e-11, hermitian=True), information) for m in self.matrices
        ]
        limits = np.log([weakest * self.weak, np.maximum(spreads, self.weak) / _LEAST_EDF]).T
        logs = np.clip(np.log(self.strengths), *limits.T)
        for k, (low, high) in enumerate(limits if scan else ()):  # there can be two maxima
            trials = np.tile(logs, (13, 1))
            trials[1:, k] = np.linspace(low, high, 12)
            logs = min(trials, key=lambda trial: marginal(trial)[0])
        options = {"gtol": 1e-4, "ftol": 1e-12, "maxiter": 100}
        found = optimize.minimize(marginal, logs, jac=True, bounds=limits, options=options)
        return np.exp(found.x)


def minimise_penalised(
    function: Function,
    x: Floats,
    penalties: Penalties,
    tidy: Callable[[Floats], Floats] | None = None,
    *,
    estimate: bool = True,
    cold: bool = True,
) -> Minimum:
    """Minimise a function with penalties, and if asked, `estimate` their strengths.

    From a `cold` start the other parameters are fitted first, so that the first Hessian is of use.
    """
    if not len(penalties):
        return minimise(function, x, tidy)
    whole, plain = penalties.added_to(function), ~penalties.penalised
    if cold and plain.any():
        x = _without_penalised(function, x, plain)
    central = plain.copy()
    for places in penalties.places:
        central[places] |= len(places) <= _FEW
    at, settled = Descent(x, whole(x, True, math.inf), np.eye(len(x))), False
    for count in range(_MOST_HESSIANS):
        at = tidied(whole, at, tidy)
        measured, (hessian, slopes) = at.x, curvature(whole, at.x, at.here, central)
        data, information = hessian - penalties.precision, penalties.information(hessian)
        for update in range(_MOST_UPDATES if estimate else 1):
            before = penalties.strengths
            if estimate:
                assert at.here.gradient is not None
                gradient = at.here.gradient - before @ penalties.parts(at.x)[1]
                # Far from the minimum, the quadratic model can promise too much.
                weakest = 1.0 if cold and count == update == 0 else _WEAKEST
                penalties.strengths = penalties.best_strengths(
                    at.x, gradient, information, weakest, scan=count < 2 and update == 0
                )
            if update and np.abs(np.log(penalties.strengths / before)).max() < 0.02:
                penalties.strengths = before
                break
            model = information + penalties.precision
            at = descend(whole, Descent(at.x, whole(at.x, True, math.inf), model, at.steps), 1e-3)
        at, hessian = descend(whole, at, 1e-5), data + penalties.precision
        moved = (at.x if tidy is None else tidy(at.x)) - measured
        if moved @ positive(hessian) @ moved < _SAME_HESSIAN and (np.abs(moved[plain]) < 1).all():
            if settled := (lower := leave_saddle(whole, at, hessian)) is None:
                break
            at = lower or at
    found = conclude(whole, at, hessian, slopes)
    if settled:
        return found
    message = (
        f"Not converged: the penalised terms were still changing after {_MOST_HESSIANS} rounds. "
        "Fit again with start=fit.estimate, or use fewer of them."
    )
    return replace(found, converged=False, message=message)


def _without_penalised(function: Function, x: Floats, plain: NDArray[np.bool_]) -> Floats:
    """Return the minimum over the parameters that have no penalty."""

    def whole(part: Floats) -> Floats:
        moved = x.copy()
        moved[plain] = part
        return moved

    def restricted(part: Floats, differentiate: bool, ceiling: float) -> Evaluation:
        terms, gradient = function(whole(part), differentiate, ceiling)
        return Evaluation(terms, None if gradient is None else gradient[plain])

    return whole(descend(restricted, begin(restricted, x[plain])).x)
