"""A quasi-Newton minimiser that starts from measured curvature and turns back from wild steps.

SciPy's minimisers take no first Hessian together with a point that cannot be evaluated, and would
leave the last Hessian, which the standard errors need, to be measured again. Parameters here are
scaled, so that a change of 1 is a large step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridmove._core.types import Floats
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


@dataclass(frozen=True)
class Minimum:
    """Where the minimiser stopped. `slopes` has the derivative of each term by each parameter."""

    x: Floats
    value: float
    gradient: Floats
    hessian: Floats
    slopes: Floats
    converged: bool
    message: str


def minimise(function: Function, x: Floats) -> Minimum:
    """Minimise from x, and measure the Hessian at the end."""
    here = function(x, True, math.inf)
    if not len(x):
        empty = np.empty((len(here.terms), 0))
        return Minimum(x, here.value, x, np.empty((0, 0)), empty, True, "All parameters are fixed.")
    hessian, steps = _curvature(function, x, here, central=False)[0], 0
    for _ in range(_MOST_RESTARTS):
        model, before = _positive(hessian), here.value
        while steps < _MOST_STEPS and _distance(model, _gradient(here)) > _AIM:
            if (found := _search(function, x, here, model)) is None:
                break
            model = _update(model, found[0] - x, _gradient(found[1]) - _gradient(here))
            (x, here), steps = found, steps + 1
        hessian, slopes = _curvature(function, x, here, central=True)
        distance = _distance(_positive(hessian), _gradient(here))
        if (found := _leave_saddle(function, x, here, hessian)) is not None:
            (x, here), distance = found, math.inf
        elif distance <= _CONVERGED or steps >= _MOST_STEPS or before - here.value < _AIM:
            break
    converged = distance <= (_AT_A_CORNER if steps < _MOST_STEPS else _CONVERGED)
    message = f"Converged in {steps} steps."
    if not converged:
        message = (
            f"Not converged after {steps} steps: the estimates may be {math.sqrt(distance):.2g} "
            "standard errors from the best. Try other start values, fewer terms, or fixed=."
        )
        try:
            function(x + _direction(_positive(hessian), _gradient(here)), False, here.value)
        except ParameterError as error:
            message += f" The way on is blocked. {error}"
    return Minimum(x, here.value, _gradient(here), hessian, slopes, converged, message)


def _gradient(point: Evaluation) -> Floats:
    assert point.gradient is not None
    return point.gradient


def _try(function: Function, x: Floats, ceiling: float) -> Evaluation | None:
    try:
        point = function(x, True, ceiling)
    except ParameterError:
        return None
    return point if math.isfinite(point.value) and np.isfinite(_gradient(point)).all() else None


def _curvature(
    function: Function, x: Floats, here: Evaluation, central: bool
) -> tuple[Floats, Floats]:
    """Return the Hessian from differences of the gradient, and the slopes of the terms."""
    hessian, slopes, step = np.zeros((len(x), len(x))), np.zeros((len(here.terms), len(x))), 1e-3
    for j, shift in enumerate(step * np.eye(len(x))):
        above = _try(function, x + shift, math.inf)
        below = _try(function, x - shift, math.inf) if central or above is None else None
        if span := step * ((above is not None) + (below is not None)):
            above, below = above or here, below or here
            hessian[j] = (_gradient(above) - _gradient(below)) / span
            slopes[:, j] = (above.terms - below.terms) / span
    return (hessian + hessian.T) / 2, slopes


def _positive(hessian: Floats) -> Floats:
    """Return the Hessian with every curvature made positive, so that steps go downhill."""
    values, vectors = np.linalg.eigh(hessian)
    floor = max(1e-4, 1e-9 * np.abs(values).max())
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T


def _distance(model: Floats, gradient: Floats) -> float:
    return float(gradient @ np.linalg.solve(model, gradient))


def _direction(model: Floats, gradient: Floats) -> Floats:
    """Return Newton's step, damped until it is short enough. Damping spares well-known ways."""
    values, vectors = np.linalg.eigh(model)
    along, damping = vectors.T @ gradient, 0.0
    values = np.maximum(values, 1e-12)
    while np.abs(step := -vectors @ (along / (values + damping))).max() > _LONGEST_STEP:
        damping = max(1.5 * damping, values[0] / 4)
    return step


def _search(
    function: Function, x: Floats, here: Evaluation, model: Floats
) -> tuple[Floats, Evaluation] | None:
    """Return a lower point along the model's step, or None if there is none."""
    step, size = _direction(model, _gradient(here)), 1.0
    slope = float(step @ _gradient(here))
    noise = 1e-11 * abs(here.value)  # what cutting the series can hide
    while -size * slope > _AIM / 100:
        there = _try(function, x + size * step, here.value + noise)
        if there is None:
            size /= 4
        elif there.value <= here.value + 1e-4 * size * slope + noise:
            return x + size * step, there
        else:  # to the bottom of the parabola, within reason
            rise = there.value - here.value - size * slope
            size *= min(max(-size * slope / (2 * rise), 0.1), 0.5)
    return None


def _leave_saddle(
    function: Function, x: Floats, here: Evaluation, hessian: Floats
) -> tuple[Floats, Evaluation] | None:
    """Return a clearly lower point along a direction of negative curvature, if there is one."""
    values, vectors = np.linalg.eigh(hessian)
    if values[0] < -1e-2:
        size = min(1.0, 1 / math.sqrt(-values[0]))
        for step in (size, -size, size / 4, -size / 4):
            there = _try(function, x + step * vectors[:, 0], here.value)
            if there is not None and there.value < here.value - 1e-3:
                return x + step * vectors[:, 0], there
    return None


def _update(model: Floats, step: Floats, change: Floats) -> Floats:
    """Return the BFGS update, with Powell's damping to keep the model positive."""
    expected = model @ step
    curved, seen = step @ expected, step @ change
    if seen < 0.2 * curved:
        share = 0.8 * curved / (curved - seen)
        change = share * change + (1 - share) * expected
    return (
        model + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / curved
    )
