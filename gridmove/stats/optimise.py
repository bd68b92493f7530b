"""A quasi-Newton minimiser that starts from measured curvature and turns back from wild steps.

SciPy's minimisers take no first Hessian together with a point that cannot be evaluated, and would
leave the last Hessian, which the standard errors need, to be measured again. Parameters here are
scaled, so that a change of 1 is a large step.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError


class Evaluation(NamedTuple):
    """The parts that add up to the negative log-likelihood, and its gradient if asked for."""

    terms: Floats
    gradient: Floats | None

    @property
    def value(self) -> float:
        """The negative log-likelihood."""
        return float(self.terms.sum())


# From a point, whether to differentiate, and a ceiling above which a lower bound will do.
Function = Callable[[Floats, bool, float], Evaluation]

_LONGEST_STEP = 2.0
_MOST_STEPS = 500
_MOST_RESTARTS = 6
# Squared distances from the minimum, in standard errors.
_AIM = 1e-6
_CONVERGED = 1e-4
_AT_A_CORNER = 1e-2  # enough where no step gains, as upwind's corners can cause
_AT_A_WALL = 0.2  # enough where what is left lies beyond the values that can be evaluated
_NEAR_WALL = 0.25


@dataclass(frozen=True)
class Minimum:
    """Where the minimiser stopped. `slopes` has the derivative of each term by each parameter.

    The `pinned` parameters would go on, but the function cannot be evaluated there.
    """

    x: Floats
    value: float
    gradient: Floats
    hessian: Floats
    slopes: Floats
    converged: bool
    message: str
    pinned: tuple[int, ...] = ()


class Descent(NamedTuple):
    """A point on the way down, with the positive `model` of the Hessian that the steps built."""

    x: Floats
    here: Evaluation
    model: Floats
    steps: int = 0
    pinned: tuple[int, ...] = ()


def minimise(
    function: Function, x: Floats, tidy: Callable[[Floats], Floats] | None = None
) -> Minimum:
    """Minimise from x, and measure the Hessian at the end.

    Before each Hessian, `tidy` may change the point for another of the same value.
    """
    if not len(x):
        here = function(x, True, math.inf)
        empty = np.empty((len(here.terms), 0))
        return Minimum(x, here.value, x, np.empty((0, 0)), empty, True, "All parameters are fixed.")
    at = begin(function, x)
    for _ in range(_MOST_RESTARTS):
        before = at.here.value
        at = tidied(function, descend(function, at), tidy)
        hessian, slopes = curvature(function, at.x, at.here, central=True)
        at = at._replace(model=positive(hessian))
        if (lower := leave_saddle(function, at, hessian)) is not None:
            at = lower
        elif (
            _distance(at, at.pinned) <= _CONVERGED
            or at.steps >= _MOST_STEPS
            or before - at.here.value < _AIM
        ):
            break
    return conclude(function, at, hessian, slopes, settled=lower is None)


def begin(function: Function, x: Floats) -> Descent:
    """Return the start of a descent, with a rough Hessian measured there."""
    here = function(x, True, math.inf)
    return Descent(x, here, positive(curvature(function, x, here, central=False)[0]))


def descend(
    function: Function,
    at: Descent,
    aim: float = _AIM,
    held: Sequence[int] = (),
    most_steps: int | None = None,
) -> Descent:
    """Step down until the squared distance left, in standard errors, is under `aim`.

    A parameter that meets a wall is pinned there, so that the others need not creep along it with
    steps that are cut short, where each evaluation is also at its dearest.
    """
    at, released = at._replace(pinned=()), math.inf
    while at.steps < (most_steps or _MOST_STEPS):
        still = (*held, *at.pinned)
        if _distance(at, still) > aim:
            step = _direction(at, still)
            found, blocked = _search(function, at.x, at.here, step)
            if found is not None:
                x, here = found
                model = _update(at.model, x - at.x, _gradient(here) - _gradient(at.here), still)
                at = Descent(x, here, model, at.steps + 1, at.pinned)
            walled = _walled(function, at.x, step) if blocked else ()
            at = at._replace(pinned=at.pinned + walled)
            if found is not None or walled:
                continue
        if not at.pinned or released - at.here.value < 0.01:
            break
        at, released = at._replace(pinned=()), at.here.value  # the others may have moved the wall
    return at


def tidied(function: Function, at: Descent, tidy: Callable[[Floats], Floats] | None) -> Descent:
    """Return the point that `tidy` gives, if it is another and can be evaluated."""
    if tidy is None or np.allclose(x := tidy(at.x), at.x, rtol=0, atol=1e-9):
        return at
    if (here := attempt(function, x)) is None:
        return at
    pinned = _walled(function, x, -_NEAR_WALL * np.sign(_gradient(here))) if at.pinned else ()
    return at._replace(x=x, here=here, pinned=pinned)


def conclude(
    function: Function, at: Descent, hessian: Floats, slopes: Floats, settled: bool = True
) -> Minimum:
    """Judge the end of a descent by the Hessian that was measured there."""
    at = at._replace(model=positive(hessian))
    distance = _distance(at, ()) if settled else math.inf
    enough = _AT_A_CORNER if at.steps < _MOST_STEPS else _CONVERGED
    converged = distance <= enough or (
        distance <= _AT_A_WALL and _distance(at, at.pinned) <= enough
    )
    message = f"Converged in {at.steps} steps."
    if not converged:
        message = (
            f"Not converged after {at.steps} steps: the estimates may be {math.sqrt(distance):.2g} "
            "standard errors from the best. Try other start values, fewer terms, or fixed=."
        )
        try:
            function(at.x + _direction(at, ()), False, at.here.value)
        except ParameterError as error:
            message += f" The way on is blocked. {error}"
    point = at.x, at.here.value, _gradient(at.here)
    return Minimum(*point, hessian, slopes, bool(converged), message, at.pinned)


def _gradient(point: Evaluation) -> Floats:
    assert point.gradient is not None
    return point.gradient


def attempt(
    function: Function, x: Floats, ceiling: float = math.inf, differentiate: bool = True
) -> Evaluation | None:
    """Evaluate, or return None where that cannot be done."""
    try:
        point = function(x, differentiate, ceiling)
    except ParameterError:
        return None
    finite = math.isfinite(point.value) and (
        not differentiate or np.isfinite(_gradient(point)).all()
    )
    return point if finite else None


def curvature(
    function: Function, x: Floats, here: Evaluation, central: bool | NDArray[np.bool_]
) -> tuple[Floats, Floats]:
    """Return the Hessian from differences of the gradient, and the slopes of the terms."""
    hessian, slopes, step = np.zeros((len(x), len(x))), np.zeros((len(here.terms), len(x))), 1e-3
    both = np.broadcast_to(central, len(x))
    for j, shift in enumerate(step * np.eye(len(x))):
        above = attempt(function, x + shift)
        below = attempt(function, x - shift) if both[j] or above is None else None
        if span := step * ((above is not None) + (below is not None)):
            above, below = above or here, below or here
            hessian[j] = (_gradient(above) - _gradient(below)) / span
            slopes[:, j] = (above.terms - below.terms) / span
    return (hessian + hessian.T) / 2, slopes


def positive(hessian: Floats) -> Floats:
    """Return the Hessian with every curvature made positive, so that steps go downhill."""
    values, vectors = np.linalg.eigh(hessian)
    floor = max(1e-4, 1e-9 * np.abs(values).max())
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T


def _moving(at: Descent, still: Sequence[int]) -> tuple[Ints, Floats, Floats]:
    """Return the places of the other parameters, with their part of the model and the gradient."""
    j = np.delete(np.arange(len(at.x)), list(still))
    return j, at.model[np.ix_(j, j)], _gradient(at.here)[j]


def _distance(at: Descent, still: Sequence[int]) -> float:
    _, model, gradient = _moving(at, still)
    return float(gradient @ np.linalg.solve(model, gradient))


def _direction(at: Descent, still: Sequence[int]) -> Floats:
    """Return Newton's step, damped until it is short enough. Damping spares well-known ways."""
    places, model, gradient = _moving(at, still)
    values, vectors = np.linalg.eigh(model)
    along, damping = vectors.T @ gradient, 0.0
    values = np.maximum(values, 1e-12)
    while np.abs(step := -vectors @ (along / (values + damping))).max() > _LONGEST_STEP:
        damping = max(1.5 * damping, values[0] / 4)
    return np.bincount(places, step, len(at.x)).astype(float)


def _walled(function: Function, x: Floats, step: Floats) -> tuple[int, ...]:
    """Return the parameter, if any, that cannot by itself go a short way along a step."""
    for j in np.argsort(-np.abs(step))[: min(4, np.count_nonzero(step))]:
        near = x + np.clip(step, -_NEAR_WALL, _NEAR_WALL) * (np.arange(len(x)) == j)
        if attempt(function, near, differentiate=False) is None:
            return (int(j),)
    return ()


def _search(
    function: Function, x: Floats, here: Evaluation, step: Floats
) -> tuple[tuple[Floats, Evaluation] | None, bool]:
    """Return a lower point along a step, or None if there is none, and whether a wall was met."""
    size, slope, blocked = 1.0, float(step @ _gradient(here)), False
    noise = 1e-11 * abs(here.value)  # what cutting the series can hide
    while -size * slope > _AIM / 100:
        there = attempt(function, x + size * step, here.value + noise)
        if there is None:
            size, blocked = size / 4, True
        elif there.value <= here.value + 1e-4 * size * slope + noise:
            return (x + size * step, there), blocked
        else:  # to the bottom of the parabola, within reason
            rise = there.value - here.value - size * slope
            size *= min(max(-size * slope / (2 * rise), 0.1), 0.5)
    return None, blocked


def leave_saddle(function: Function, at: Descent, hessian: Floats) -> Descent | None:
    """Return a clearly lower point along a direction of negative curvature, if there is one."""
    x, here = at.x, at.here
    values, vectors = np.linalg.eigh(hessian)
    if values[0] < -1e-2:
        size = min(1.0, 1 / math.sqrt(-values[0]))
        for step in (size, -size, size / 4, -size / 4):
            there = attempt(function, x + step * vectors[:, 0], here.value)
            if there is not None and there.value < here.value - 1e-3:
                return at._replace(x=x + step * vectors[:, 0], here=there)
    return None


def _update(model: Floats, step: Floats, change: Floats, still: Sequence[int]) -> Floats:
    """Return the BFGS update, with Powell's damping to keep the model positive."""
    expected = model @ step
    change[list(still)] = expected[list(still)]  # those rows do not steer, and may change wildly
    curved, seen = step @ expected, step @ change
    if seen < 0.2 * curved:
        share = 0.8 * curved / (curved - seen)
        change = share * change + (1 - share) * expected
    return (
        model + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / curved
    )
