"""Rates across cell faces from habitat, diffusion and currents, with the adjoint.

The loops hold no library call, so that the compiler turns them into vector code.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove.errors import ParameterError
from gridmove.propagation.compiled import inline, kernel, least, most, routine
from gridmove.propagation.simd import power_of_two

SCHEMES = ("fitted", "central", "upwind")
_FITTED, _CENTRAL, _UPWIND = range(3)
LOG_LIMIT = 200.0  # of log D, either way


class Geometry(NamedTuple):
    """The grid on a lattice's slots. Sides are east, west, north and south."""

    pitch: int
    distance: NDArray  # (2, slots): between centres along x and y
    slope: NDArray  # (4, slots): the weight of the difference across each side in grad h
    opening: NDArray  # (4, slots): face length over cell area, or 0 if closed


class State(NamedTuple):
    """What the forward step leaves for the adjoint, each with a leading axis of layers."""

    drift: NDArray
    diffusion: NDArray
    moves: NDArray


@inline
def _exp_parts(x: float) -> tuple[float, float]:
    """Return 2^k and q, where exp(x) = 2^k (1 + q). Good to rounding for abs(x) up to 700."""
    k = np.rint(x * 1.4426950408889634)
    r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    r2 = r * r
    odd = 1 / 6 + r2 * (
        1 / 120 + r2 * (1 / 5040 + r2 * (1 / 362880 + r2 * (1 / 39916800 + r2 / 6227020800)))
    )
    even = 1 / 2 + r2 * (
        1 / 24 + r2 * (1 / 720 + r2 * (1 / 40320 + r2 * (1 / 3628800 + r2 * (1 / 479001600))))
    )
    return power_of_two(k), r + r2 * (even + r * odd)


@inline
def bernoulli(y: float) -> float:
    """Return y / (exp(y) - 1) for y >= 0."""
    safe = least(most(y, 1e-100), 700.0)
    scale, q = _exp_parts(safe)
    value = safe / (scale * q + (scale - 1.0))
    return value if y <= 700.0 else 0.0


@routine
def exp_in_place(values: NDArray) -> None:
    """Replace values by their exponentials, after cutting them to within LOG_LIMIT."""
    for i in range(len(values)):
        scale, q = _exp_parts(least(most(values[i], -LOG_LIMIT), LOG_LIMIT))
        values[i] = scale * q + scale


@routine
def add_drift(h: NDArray, step: int, ahead: NDArray, behind: NDArray, out: NDArray) -> None:
    """Add to `out` the gradient of h along the axis whose neighbours are `step` slots apart."""
    before, here, after = h[: -2 * step], h[step:-step], h[2 * step :]
    ahead, behind, inner = ahead[step:-step], behind[step:-step], out[step:-step]
    for i in range(len(here)):
        inner[i] += (after[i] - here[i]) * ahead[i] + (here[i] - before[i]) * behind[i]


@routine
def add_drift_adjoint(
    d_h: NDArray, step: int, ahead: NDArray, behind: NDArray, d_out: NDArray
) -> None:
    """Add to `d_h` what the gradient of the drift owes it."""
    for i in range(len(d_h)):
        d_h[i] += d_out[i] * (behind[i] - ahead[i])
    into, d_from, weight = d_h[step:], d_out[:-step], ahead[:-step]
    for i in range(len(into)):
        into[i] += d_from[i] * weight[i]
    into, d_from, weight = d_h[:-step], d_out[step:], behind[step:]
    for i in range(len(into)):
        into[i] -= d_from[i] * weight[i]


@routine
def axis_rates(
    scheme: int, geometry: Geometry, axis: int, a: NDArray, d: NDArray, stretch: float, out: NDArray
) -> None:
    """Set the rates both ways along an axis, given the drift and D."""
    ahead, behind, distance = out[2 * axis], out[2 * axis + 1], geometry.distance[axis]
    open_ahead, open_behind = geometry.opening[2 * axis], geometry.opening[2 * axis + 1]
    # The speed against the drift. With the drift it is greater by abs(a) in every scheme.
    if scheme == _FITTED:
        for i in range(len(a)):
            still = stretch * d[i] / distance[i]
            ahead[i] = still * bernoulli(abs(a[i]) / still)
    else:
        share = 0.5 if scheme == _CENTRAL else 0.0
        for i in range(len(a)):
            ahead[i] = stretch * d[i] / distance[i] - share * abs(a[i])
    for i in range(len(a)):
        behind[i] = (ahead[i] + most(-a[i], 0.0)) * open_behind[i]
    for i in range(len(a)):
        ahead[i] = (ahead[i] + most(a[i], 0.0)) * open_ahead[i]


@routine
def axis_rates_adjoint(
    scheme: int,
    geometry: Geometry,
    axis: int,
    a: NDArray,
    d: NDArray,
    stretch: float,
    d_out: NDArray,
    d_a: NDArray,
    d_log: NDArray,
) -> None:
    """Set the gradients of the drift and of log D along an axis."""
    d_ahead, d_behind, distance = d_out[2 * axis], d_out[2 * axis + 1], geometry.distance[axis]
    open_ahead, open_behind = geometry.opening[2 * axis], geometry.opening[2 * axis + 1]
    # First the slopes of the speed against the drift, by abs(a) and by log D.
    if scheme == _FITTED:
        for i in range(len(a)):
            still = stretch * d[i] / distance[i]
            y = abs(a[i]) / still
            b = bernoulli(y)
            series = -0.5 + y * (1 / 6 - y * y * (1 / 180 - y * y * (1 / 5040)))
            d_a[i] = series if y < 0.03 else b * (1.0 - b - y) / most(y, 0.03)
            d_log[i] = still * b * (b + y)
    else:
        for i in range(len(a)):
            d_a[i] = -0.5 if scheme == _CENTRAL else 0.0
            d_log[i] = stretch * d[i] / distance[i]
    for i in range(len(a)):
        d_log[i] *= d_ahead[i] * open_ahead[i] + d_behind[i] * open_behind[i]
    for i in range(len(a)):
        ahead, behind = d_ahead[i] * open_ahead[i], d_behind[i] * open_behind[i]
        rightward = (ahead + behind) * d_a[i] + ahead
        leftward = -(ahead + behind) * d_a[i] - behind
        # Upwind has a corner at no drift, where a fit starts. The mean slope leads out of it.
        d_a[i] = rightward if a[i] > 0.0 else leftward if a[i] < 0.0 else (ahead - behind) / 2


@kernel
def move_rates(
    scheme: int, geometry: Geometry, predictors: NDArray, stretch: NDArray, state: State
) -> None:
    """Fill `state`.

    `predictors` is (4, layers, slots): habitat, log D, and other drift along x and y. `stretch`,
    as (layers, 2), multiplies D along x and y.
    """
    for m in range(len(stretch)):
        h, d = predictors[0, m], state.diffusion[m]
        for i in range(len(d)):
            d[i] = predictors[1, m, i]
        exp_in_place(d)
        for axis in range(2):
            a, step = state.drift[m, axis], geometry.pitch if axis else 1
            for i in range(len(a)):
                a[i] = predictors[2 + axis, m, i]
            add_drift(h, step, geometry.slope[2 * axis], geometry.slope[2 * axis + 1], a)
            axis_rates(scheme, geometry, axis, a, d, stretch[m, axis], state.moves[m])


@kernel
def move_rates_adjoint(
    scheme: int,
    geometry: Geometry,
    stretch: NDArray,
    state: State,
    d_moves: NDArray,
    d_predictors: NDArray,
) -> None:
    """Fill `d_predictors`, which starts at 0. A fifth gets the gradient by log D along y alone."""
    for m in range(len(stretch)):
        d_h, d_log, d_along_y = d_predictors[0, m], d_predictors[1, m], d_predictors[4, m]
        for axis in range(2):
            a, d, d_a = state.drift[m, axis], state.diffusion[m], d_predictors[2 + axis, m]
            d_own, step = d_along_y if axis else d_log, geometry.pitch if axis else 1
            axis_rates_adjoint(
                scheme, geometry, axis, a, d, stretch[m, axis], d_moves[m], d_a, d_own
            )
            ahead, behind = geometry.slope[2 * axis], geometry.slope[2 * axis + 1]
            add_drift_adjoint(d_h, step, ahead, behind, d_a)
        for i in range(len(d_log)):
            d_log[i] += d_along_y[i]


def check_range(diffusion: NDArray) -> None:
    """Refuse a D that has been cut to the limit."""
    low, high = math.exp(1 - LOG_LIMIT), math.exp(LOG_LIMIT - 1)
    if not low < diffusion.min() <= diffusion.max() < high:
        raise ParameterError(
            f"Somewhere log D is beyond ±{LOG_LIMIT - 1:g}, so the rates cannot be computed. Check "
            "log_diffusion and the terms of diffusion."
        )
