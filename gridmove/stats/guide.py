"""A start and a first Hessian from a coarser problem, which is many times cheaper."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Floats
from gridmove.errors import ParameterError
from gridmove.stats.optimise import Evaluation, Function, begin, curvature, descend
from gridmove.stats.penalties import Penalties, roughly_penalised
from gridmove.stats.problem import Problem
from gridmove.stats.scaled import Scaled

_TETHER = 0.25  # the precision of a pull towards the start, so that nothing runs to a bound
_CLOSE = 0.3  # a squared distance in standard errors: less than the cells' size will change
_MOST_STEPS = 60
_WELL_GUIDED = 6  # parameters for each step, at which a new Hessian costs more than it saves


class Guide(NamedTuple):
    """Parameters, the Hessian there over all of them but without penalties, and strengths."""

    theta: Floats
    hessian: Floats
    strengths: Mapping[str, float]


def coarse_guide(
    problem: Problem,
    theta: Floats,
    free: NDArray[np.bool_],
    strengths: Mapping[str, float],
    move: bool,
    watch: Callable[[float], None] | None,
) -> Guide | None:
    """Return what a coarser problem says, if there is one. Unless it may `move`, it stays put."""
    if not free.any() or (coarse := problem.coarser()) is None:
        return None
    first = coarse_guide(coarse, theta, free, strengths, True, watch) if move else None
    run = Scaled(coarse, theta, free, watch)
    penalties = Penalties(coarse, theta, free)
    penalties.take(first.strengths if first else strengths)
    x, model = run.scaled(theta), None
    if first is not None:
        x, model = run.scaled(first.theta), run.inner(first.hessian)
    try:
        function = run.target().near(x)
        if not move:
            hessian = curvature(function, x, function(x, True, np.inf), central=False)[0]
        elif len(penalties):
            cold = not (first or strengths)
            x, hessian = roughly_penalised(_tethered(function), x, penalties, model, cold)
        else:
            function = _tethered(function)
            at = descend(function, begin(function, x, model), _CLOSE, most_steps=_MOST_STEPS)
            x, hessian = at.x, at.model
            if model is None or at.steps > len(x) / _WELL_GUIDED:
                hessian = curvature(function, at.x, at.here, central=False)[0]
    except ParameterError:
        return None
    return Guide(run.parameters(x), run.outer(hessian), penalties.named() if move else strengths)


def _tethered(function: Function) -> Function:
    def pulled(x: Floats, differentiate: bool, ceiling: float) -> Evaluation:
        terms, gradient = function(x, differentiate, ceiling)
        gradient = None if gradient is None else gradient + _TETHER * x
        return Evaluation(np.append(terms, _TETHER * x @ x / 2), gradient)

    return pulled
