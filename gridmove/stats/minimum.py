"""From a start to a minimum and its Hessian, with as few evaluations at full accuracy as can be.

The search and the Hessian use a rough form of the function, if there is one. The last step, and the
verdict on convergence, use the exact one. Parameters here are scaled.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridmove._core.types import Floats
from gridmove.stats.hessian import forward_hessian
from gridmove.stats.optimise import (
    AIM,
    CONVERGED,
    Descent,
    Function,
    Minimum,
    attempt,
    begin,
    conclude,
    curvature,
    descend,
    distance,
    leave_saddle,
    newton_step,
    out_of_steps,
    positive,
    resting,
    tidied,
)

_MOST_RESTARTS = 6
# Squared distances from the minimum, in standard errors.
_NEAR = 2e-3  # close enough for the Hessian, if the step that is left is also short
_ROUGHLY = 1e-4  # as close as a rough function can lead
_FINISHED = 1e-5
_BESIDE_BOUNDS = 0.1  # between the Hessian and the estimates, where some parameters rest
_SHORT = 4e-3  # a step that changes no curvature by 1%
_FEW = 12  # parameters. With more, a Hessian measured too soon costs more than the steps saved.
_FAR = 1.5  # from the point that a rough function was made for. `finish` shows any bias.


class Target(NamedTuple):
    """A function to minimise.

    Attributes
    ----------
    rough : callable or None
        From a point to a cheaper function, which near that point differs little from `exact`.
    precise : bool
        Whether the gradient is good to so many digits that forward differences will do.
    tidy : callable or None
        May change a point for another of the same value, before each Hessian.
    ways : numpy.ndarray or None
        As in `Descent`.
    """

    exact: Function
    rough: Callable[[Floats], Function] | None = None
    precise: bool = False
    tidy: Callable[[Floats], Floats] | None = None
    ways: Floats | None = None

    def near(self, x: Floats) -> Function:
        """Return the cheapest function that serves near x."""
        return self.exact if self.rough is None else self.rough(x)

    def wrapped(self, wrap: Callable[[Function], Function]) -> "Target":
        """Return the target with the same change made to each of its functions."""
        rough = self.rough and (lambda x: wrap(self.near(x)))
        return self._replace(exact=wrap(self.exact), rough=rough)

    def hessian(self, function: Function, at: Descent) -> tuple[Floats, Floats]:
        """Return the Hessian and the slopes of the terms, where `function` gave `at`."""
        if self.precise:
            return forward_hessian(function, self.exact, at)
        return curvature(function, at.x, at.here, central=True)


def minimise(target: Target | Function, x: Floats, model: Floats | None = None) -> Minimum:
    """Minimise from x, and measure the Hessian at the end. `model` is a guess at the Hessian."""
    target = target if isinstance(target, Target) else Target(target)
    if not len(x):
        here = target.exact(x, True, math.inf)
        empty = np.empty((len(here.terms), 0))
        return Minimum(x, here.value, x, np.empty((0, 0)), empty, True, "All parameters are fixed.")
    function = target.near(x)
    at = begin(function, x, model)._replace(ways=target.ways)
    for count in range(_MOST_RESTARTS):
        before = at.here.value
        function, at = _approach(target, function, at, x, early=count == 0)
        hessian, slopes = target.hessian(function, at)
        measured = at = at._replace(model=positive(hessian))
        if (lower := leave_saddle(function, at, hessian)) is not None:
            at = lower
            continue
        gained = before - at.here.value
        if function is target.exact and not target.precise:
            done = distance(at, at.pinned) <= CONVERGED
        else:
            at = finish(target, function, at)
            moved = at.x - measured.x
            apart, allowed = (
                np.vdot(moved, at.model @ moved),
                _BESIDE_BOUNDS if resting(at) else CONVERGED,
            )
            done = bool(np.abs(moved).max() <= 2 * _SHORT or apart <= allowed)
            gained += float(apart) / 2
        target, function = target._replace(rough=None), target.exact
        if done or out_of_steps(at) or gained < AIM:
            break
    if function is not target.exact:
        at = at._replace(here=target.exact(at.x, True, math.inf))
    return conclude(target.exact, at, hessian, slopes, settled=lower is None)


def _approach(
    target: Target, function: Function, at: Descent, anchor: Floats, early: bool
) -> tuple[Function, Descent]:
    """Descend until the Hessian can be measured. Return the function that gave the last point."""

    def close(at: Descent) -> bool:
        if resting(at):
            return distance(at, at.pinned) <= _NEAR
        if not (early and target.precise) or at.pinned or not at.steps:
            return False
        share = min(1.0, (_FEW / len(at.x)) ** 2)
        return distance(at, ()) <= share * _NEAR and np.abs(newton_step(at, ())).max() <= _SHORT

    if function is not target.exact:
        at = descend(function, at, _ROUGHLY, enough=close)
        if np.abs(at.x - anchor).max() > _FAR:
            function = target.near(at.x)
            at = descend(function, _again(function, at), _ROUGHLY, enough=close)
        if np.abs(newton_step(at, at.pinned)).max() > 2 * _SHORT:  # as on the way to a bound
            at = descend(target.exact, _again(target.exact, at), enough=close)
            pinned, at = at.pinned, _again(function, at)
            at = at._replace(pinned=pinned)
    else:
        at = descend(function, at, enough=close)
    return function, tidied(function, at, target.tidy)


def finish(target: Target, function: Function, at: Descent) -> Descent:
    """Take the last steps with the exact function, from a point that `function` gave."""
    if function is not target.exact:
        step = newton_step(at, at.pinned)
        x = at.x + step * (np.abs(step).max() <= 4 * _SHORT)
        here = attempt(target.exact, x)
        at = _again(target.exact, at) if here is None else at._replace(x=x, here=here)
    aim = CONVERGED if resting(at) else _FINISHED
    return at if distance(at, at.pinned) <= aim else descend(target.exact, at, aim)


def _again(function: Function, at: Descent) -> Descent:
    return at._replace(here=function(at.x, True, math.inf))
