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
_MOST_CHANGE = 10.0  # of a curvature, by an update of rank one
# Squared distances from the minimum, in standard errors.
AIM = 1e-6
CONVERGED = 1e-4
_AT_A_CORNER = 1e-2  # enough where no step gains, as upwind's corners can cause
_AT_A_WALL = 0.2  # enough where what is left lies beyond the values that can be evaluated
_NEAR_WALL = 0.25
# A long search leaves alone what has so little slope and curvature: see `resting`.
_PATIENCE = 20  # steps
_NO_SLOPE, _NO_CURVATURE = 0.01, 0.03


@dataclass(frozen=True)
class Minimum:
    """Where the minimiser stopped. `slopes` has the derivative of each term by each parameter.

    The `pinned` parameters would go on, but the function cannot be evaluated there. The
    `resting` ones would gain next to nothing.
    """

    x: Floats
    value: float
    gradient: Floats
    hessian: Floats
    slopes: Floats
    converged: bool
    message: str
    pinned: tuple[int, ...] = ()
    resting: tuple[int, ...] = ()


class Descent(NamedTuple):
    """A point on the way down, with the positive `model` of the Hessian that the steps built.

    `ways` has rows of `Problem.ways`, and lets parameters rest if it is not None.
    """

    x: Floats
    here: Evaluation
    model: Floats
    steps: int = 0
    pinned: tuple[int, ...] = ()
    ways: Floats | None = None


def begin(function: Function, x: Floats, model: Floats | None = None) -> Descent:
    """Return the start of a descent. Without a guess at the Hessian, a rough one is measured."""
    here = function(x, True, math.inf)
    if model is None:
        model = curvature(function, x, here, central=False)[0]
    return Descent(x, here, positive(model))


def out_of_steps(at: Descent) -> bool:
    """Tell whether a descent has taken all the steps that it may."""
    return at.steps >= _MOST_STEPS


def descend(
    function: Function,
    at: Descent,
    aim: float = AIM,
    held: Sequence[int] = (),
    most_steps: int | None = None,
    enough: Callable[[Descent], bool] | None = None,
) -> Descent:
    """Step down until the squared distance left, in standard errors, is under `aim` or `enough`.

    A parameter that meets a wall is pinned there, so that the others need not creep along it with
    steps that are cut short, where each evaluation is also at its dearest.
    """
    at, released = at._replace(pinned=()), math.inf
    while at.steps < (most_steps or _MOST_STEPS):
        still = (*held, *at.pinned, *resting(at))
        if distance(at, still) > aim and not (enough and enough(at)):
            step = newton_step(at, still)
            found, blocked = _search(function, at.x, at.here, step)
            if found is not None:
                x, here = found
                model = _update(at.model, x - at.x, _gradient(here) - _gradient(at.here), still)
                at = at._replace(x=x, here=here, model=model, steps=at.steps + 1)
            walled = _walled(function, at.x, step) if blocked else ()
            at = at._replace(pinned=at.pinned + walled)
            if found is not None or walled:
                continue
        if not at.pinned or released - at.here.value < 0.01:
            break
        at, released = at._replace(pinned=()), at.here.value  # the others may have moved the wall
    return at


def resting(at: Descent) -> tuple[int, ...]:
    """Return the parameters that a long search has taken as near to a bound as matters.

    To follow them further gains about their slope, and can take hundreds of steps: as D runs to 0,
    the rates become those of the upwind scheme, which have a corner where there is no drift.
    """
    if at.ways is None or at.steps < _PATIENCE:
        return ()
    ways = np.vstack([np.eye(len(at.x)), at.ways])
    flat = np.abs(ways @ _gradient(at.here)) < _NO_SLOPE
    flat &= ((ways @ at.model) * ways).sum(axis=1) < _NO_CURVATURE
    return tuple(np.unique(ways[flat].argmax(axis=1)).tolist())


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
    left = distance(at, ()) if settled else math.inf
    enough = _AT_A_CORNER if at.steps < _MOST_STEPS else CONVERGED
    converged = left <= enough or (left <= _AT_A_WALL and distance(at, at.pinned) <= enough)
    message = f"Converged in {at.steps} steps."
    if not converged:
        message = (
            f"Not converged after {at.steps} steps: the estimates may be {math.sqrt(left):.2g} "
            "standard errors from the best. Try other start values, fewer terms, or fixed=."
        )
        try:
            function(at.x + newton_step(at, ()), False, at.here.value)
        except ParameterError as error:
            message += f" The way on is blocked. {error}"
    point = at.x, at.here.value, _gradient(at.here)
    return Minimum(*point, hessian, slopes, bool(converged), message, at.pinned, resting(at))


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
    function: Function, x: Floats, here: Evaluation, central: bool
) -> tuple[Floats, Floats]:
    """Return the Hessian from differences of the gradient, and the slopes of the terms."""
    hessian, slopes = differences(function, x, here, np.full(len(x), 1e-3), central)
    return (hessian + hessian.T) / 2, slopes


def differences(
    function: Function, x: Floats, here: Evaluation, steps: Floats, central: bool
) -> tuple[Floats, Floats]:
    """Return the gradient's change with each parameter as rows, and the terms' as columns."""
    rows, slopes = np.zeros((len(x), len(x))), np.zeros((len(here.terms), len(x)))
    for j, shift in enumerate(np.diag(steps)):
        above = attempt(function, x + shift)
        below = attempt(function, x - shift) if central or above is None else None
        if span := steps[j] * ((above is not None) + (below is not None)):
            above, below = above or here, below or here
            rows[j] = (_gradient(above) - _gradient(below)) / span
            slopes[:, j] = (above.terms - below.terms) / span
    return rows, slopes


def positive(hessian: Floats) -> Floats:
    """Return the Hessian with every curvature made positive, so that steps go downhill."""
    values, vectors = np.linalg.eigh(hessian)
    floor = max(1e-4, 1e-9 * np.abs(values).max())
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T


def _moving(at: Descent, still: Sequence[int]) -> tuple[Ints, Floats, Floats]:
    """Return the places of the other parameters, with their part of the model and the gradient."""
    j = np.delete(np.arange(len(at.x)), [*still, *resting(at)])
    return j, at.model[np.ix_(j, j)], _gradient(at.here)[j]


def distance(at: Descent, still: Sequence[int]) -> float:
    """Return the squared length of Newton's step, in standard errors."""
    _, model, gradient = _moving(at, still)
    return float(gradient @ np.linalg.solve(model, gradient))


def newton_step(at: Descent, still: Sequence[int]) -> Floats:
    """Return Newton's step, damped until it is short enough. Damping spares well-known ways."""
    places, model, gradient = _moving(at, still)
    if not len(places):
        return np.zeros(len(at.x))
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
    while -size * slope > AIM / 100:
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
    """Return the model after a step, still positive.

    The symmetric update of rank one keeps what earlier steps showed, so it needs fewer of them.
    Where it would change a curvature wildly, BFGS with Powell's damping takes its place.
    """
    expected = model @ step
    change[list(still)] = expected[list(still)]  # those rows do not steer, and may change wildly
    curved, seen = step @ expected, step @ change
    miss = change - expected
    if abs(along := miss @ step) > 1e-12:
        ratio = 1 + miss @ np.linalg.solve(model, miss) / along
        if 1 / _MOST_CHANGE < ratio < _MOST_CHANGE:
            return model + np.outer(miss, miss) / along
    if seen < 0.2 * curved:
        share = 0.8 * curved / (curved - seen)
        change = share * change + (1 - share) * expected
    return (
        model + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / curved
    )
