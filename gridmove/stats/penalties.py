"""Penalised terms, whose strengths maximise the Laplace approximation to the marginal likelihood.

A Hessian costs one gradient for each coefficient, so each is used to the full. The strengths are
optimised on the quadratic model that it gives, the coefficients are fitted again with the exact
likelihood, and the two alternate. As in Wood and Fasiolo (2017, "A generalized Fellner-Schall
method for smoothing parameter optimization"), whose fixed point this shares, the Hessian's own
change with the strengths is neglected. Parameters here are scaled, and 0 at the start.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize
from scipy.sparse.csgraph import connected_components

from gridmove._core.types import Floats
from gridmove.stats.dispersion import score_dispersion
from gridmove.stats.minimum import Target, finish, minimise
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
    positive,
    tidied,
)
from gridmove.stats.problem import Problem

_WEAKEST = 1e-3
_LEAST_EDF = 1e-3  # what the greatest strength leaves of a term
_MOST_HESSIANS = 8
_MOST_UPDATES = 6  # of the strengths, with each Hessian
_SAME_HESSIAN = 1.0  # a squared distance in standard errors, summed over all the parameters
_FLOOR = 1e-4  # of curvature
_NEGATIVE = 1e-3


class Penalties:
    """The penalties of a problem, at their present `strengths`.

    Each is half its strength times the squared length of ``offset + root @ x``. One whose
    coefficients are all fixed is left out. If the problem is lumpy, the data's evidence of the
    strengths is divided by a `dispersion`, which needs the terms' `slopes`.
    """

    def __init__(self, problem: Problem, theta: Floats, free: NDArray[np.bool_]) -> None:
        scale = problem.scales[free]
        self.cluster = problem.term_cluster if problem.lumpy else None
        self.dispersion = 1.0
        self.slopes: Floats | None = None
        self.names, self.places, self._roots, self._offsets = [], [], [], []
        for name, places, matrix in problem.penalties:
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

    def take(self, strengths: Mapping[str, float]) -> None:
        """Set the strengths by name. Those not given are weak."""
        self.strengths = np.array(list(map(strengths.get, self.names, self.weak)))

    def named(self) -> dict[str, float]:
        """Return the strengths by name."""
        return dict(zip(self.names, self.strengths.tolist(), strict=True))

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
        return np.diag(np.linalg.solve(self.information(hessian) + precision, precision)).astype(
            float
        )

    def best_strengths(
        self, x: Floats, gradient: Floats, information: Floats, weakest: float, scan: bool
    ) -> Floats:
        """Return the strengths that are best if the data's likelihood is quadratic about x."""
        if self.cluster is not None:
            if self.slopes is None:
                return self.strengths
            known = self.slopes, self.cluster, information, self.precision
            self.dispersion = score_dispersion(*known)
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
            slope = strengths * (rough / self.dispersion + (d_after - d_before) / 2)
            return float(value / self.dispersion + (after - before) / 2), slope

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
    target: Target,
    x: Floats,
    penalties: Penalties,
    model: Floats | None = None,
    *,
    estimate: bool = True,
    cold: bool = True,
) -> Minimum:
    """Minimise a function with penalties, and if asked, `estimate` their strengths.

    `model` is a guess at the Hessian without them. From a `cold` start the other parameters are
    fitted first, so that the first Hessian is of use.
    """
    if not len(penalties):
        return minimise(target, x, model)
    whole, plain = target.wrapped(penalties.added_to), ~penalties.penalised
    if not estimate:
        return minimise(whole, x, None if model is None else model + penalties.precision)
    if cold and plain.any():
        x = _without_penalised(target.exact, x, plain)
    function, settled = whole.near(x), False
    at = Descent(x, function(x, True, math.inf), np.eye(len(x)), ways=target.ways)
    if model is not None:
        at = descend(function, at._replace(model=positive(model + penalties.precision)), 0.1)
        at = _balance(function, at, penalties, model, _WEAKEST, scan=False)
    for count in range(_MOST_HESSIANS):
        if whole.rough and np.abs(at.x - x).max() > 1:
            x, function = at.x, whole.near(at.x)
            at = at._replace(here=function(x, True, math.inf))
        at = tidied(function, at, target.tidy)
        measured, (hessian, slopes) = at.x, whole.hessian(function, at)
        data, penalties.slopes = hessian - penalties.precision, slopes
        # Far from the minimum, the quadratic model can promise too much.
        weakest = 1.0 if cold and count == 0 else _WEAKEST
        at = at._replace(model=penalties.information(hessian) + penalties.precision)
        at = _balance(function, at, penalties, data, weakest, scan=count < 2)
        hessian = data + penalties.precision
        moved = (at.x if target.tidy is None else target.tidy(at.x)) - measured
        apart = moved @ positive(hessian) @ moved
        # Short of the minimum, a negative curvature may be gone by the time that it is reached.
        if count < 2 and np.linalg.eigvalsh(hessian)[0] < -_NEGATIVE and apart < _SAME_HESSIAN:
            at = descend(function, at, 1e-4)
        elif apart < _SAME_HESSIAN and (np.abs(moved[plain]) < 1).all():
            if settled := (lower := leave_saddle(function, at, hessian)) is None:
                break
            at = lower or at
    at = finish(whole, function, descend(function, at, 1e-4))
    found = conclude(whole.exact, at, hessian, slopes)
    if settled:
        return found
    message = (
        f"Not converged: the penalised terms were still changing after {_MOST_HESSIANS} rounds. "
        "Fit again with start=fit.estimate, or use fewer of them."
    )
    return replace(found, converged=False, message=message)


def roughly_penalised(
    function: Function, x: Floats, penalties: Penalties, model: Floats | None, cold: bool
) -> tuple[Floats, Floats]:
    """Set the strengths. Return a point near the minimum, and the Hessian without penalties."""
    whole = penalties.added_to(function)
    if cold and not penalties.penalised.all():
        x = _without_penalised(function, x, ~penalties.penalised, 0.3)
    guess = None if model is None else model + penalties.precision
    at = begin(whole, x, guess)
    data = at.model - penalties.precision
    at = _balance(whole, at, penalties, data, 1.0 if cold else _WEAKEST, scan=cold, aim=0.3)
    hessian, penalties.slopes = curvature(whole, at.x, at.here, central=False)
    at = at._replace(model=penalties.information(hessian) + penalties.precision)
    data = hessian - penalties.precision
    return _balance(whole, at, penalties, data, _WEAKEST, scan=True, aim=0.3).x, data


def _balance(
    function: Function,
    at: Descent,
    penalties: Penalties,
    data: Floats,
    weakest: float,
    scan: bool,
    aim: float = 1e-2,
) -> Descent:
    """Set the strengths and the coefficients in turn, with one Hessian of the `data`."""
    information = penalties.information(data + penalties.precision)
    for update in range(_MOST_UPDATES):
        assert at.here.gradient is not None
        before = penalties.strengths
        values, pulls = penalties.parts(at.x)
        gradient = at.here.gradient - before @ pulls
        least = _WEAKEST if update else weakest
        after = penalties.best_strengths(at.x, gradient, information, least, scan and not update)
        if update and np.abs(np.log(after / before)).max() < max(0.02, aim / 2):
            break
        model = penalties.information(at.model)
        penalties.strengths = after
        here = Evaluation(np.append(at.here.terms[:-1], after @ values), gradient + after @ pulls)
        start = at._replace(here=here, model=positive(model + penalties.precision))
        at = descend(function, start, aim)
    return at


def _without_penalised(
    function: Function, x: Floats, plain: NDArray[np.bool_], aim: float = 1e-3
) -> Floats:
    """Return the minimum over the parameters that have no penalty."""

    def whole(part: Floats) -> Floats:
        moved = x.copy()
        moved[plain] = part
        return moved

    def restricted(part: Floats, differentiate: bool, ceiling: float) -> Evaluation:
        terms, gradient = function(whole(part), differentiate, ceiling)
        return Evaluation(terms, None if gradient is None else gradient[plain])

    return whole(descend(restricted, begin(restricted, x[plain]), aim).x)
