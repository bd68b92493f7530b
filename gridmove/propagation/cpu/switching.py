"""The stencil where fish switch between behaviours. The plain loops pay nothing for it.

After the slots' coefficients, or their gradient sums, comes a block for each behaviour and *turn*:
see `lattice.switches`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridmove.propagation.compiled import inline, least, most, routine
from gridmove.propagation.lattice import EAST, NORTH, SOUTH, WEST, Lattice
from gridmove.propagation.simd import (
    WIDTH,
    fma,
    lane_sum,
    larger,
    load,
    mul,
    splat,
    store,
    sub,
)


def stencil_length(lattice: Lattice) -> int:
    """Return the length of one operator's coefficients, or of its gradient sums."""
    return 5 * lattice.size + lattice.behaviours * (lattice.behaviours - 1) * WIDTH


@inline
def _turn(lattice: Lattice, behaviour: int, turn: int) -> tuple[int, int]:
    """Return the behaviour that a turn leads to, and where its coefficient or its sum is."""
    count, other = lattice.behaviours, behaviour + turn
    place = 5 * lattice.size + (behaviour * (count - 1) + turn - 1) * WIDTH
    return other - count * (other >= count), place


@routine
def add_switching(
    lattice: Lattice, switching: NDArray, rate: float, backward: bool, out: NDArray
) -> None:
    """Add the switches between behaviours to the P of `fill_coefficients`."""
    pitch, block = lattice.pitch, lattice.block
    for own in range(lattice.behaviours if lattice.behaviours > 1 else 0):
        leaving = 0.0
        for turn in range(1, lattice.behaviours):
            other, place = _turn(lattice, own, turn)
            gain = switching[own, other] if backward else switching[other, own]
            store(out, place, splat(gain / rate))
            leaving += switching[own, other] / rate
        for row in range(1, lattice.n_rows + 1):
            for column in range(own * block, (own + 1) * block, WIDTH):
                j = 5 * (row * pitch + column) + 4 * WIDTH
                store(out, j, larger(sub(load(out, j), splat(leaving)), splat(0.0)))


@inline
def _moved(coefficients: NDArray, series: NDArray, old: int, i: int, column: Any) -> Any:
    """Return a block after one step without switches, given the blocks below, at and above it."""
    value = mul(load(coefficients, 5 * i + 4 * WIDTH), column[1])
    value = fma(load(coefficients, 5 * i + SOUTH * WIDTH), column[0], value)
    value = fma(load(coefficients, 5 * i + EAST * WIDTH), load(series, old + i + 1), value)
    value = fma(load(coefficients, 5 * i + WEST * WIDTH), load(series, old + i - 1), value)
    return fma(load(coefficients, 5 * i + NORTH * WIDTH), column[2], value)


@inline
def _finish(series: NDArray, new: int, i: int, here: Any, value: Any, extras: Any) -> None:
    source, gain, sourced, total, shares, totalled = extras
    if sourced:
        value = fma(gain, load(source, i), value)
    store(series, new + i, value)
    if totalled:
        store(total, i, fma(shares[1], value, fma(shares[0], here, load(total, i))))


@inline
def _step_two(
    lattice: Lattice,
    coefficients: NDArray,
    series: NDArray,
    old: int,
    new: int,
    low: int,
    high: int,
    extras: Any,
) -> None:
    """Take one step in rows [low, high) for two behaviours at once, so a switch loads nothing.

    `extras` has a source, its weight and whether to add it, and then likewise a total.
    """
    pitch, block, spans = lattice.pitch, lattice.block, lattice.spans
    tail = 5 * lattice.size
    into_first, into_second = load(coefficients, tail), load(coefficients, tail + WIDTH)
    for strip in range(block // WIDTH):
        i = most(low, spans[strip, 0]) * pitch + strip * WIDTH
        stop = least(high, spans[strip, 1]) * pitch
        if i >= stop:
            continue
        below, first = load(series, old + i - pitch), load(series, old + i)
        under, second = load(series, old + i + block - pitch), load(series, old + i + block)
        while i < stop:
            above, over = load(series, old + i + pitch), load(series, old + i + block + pitch)
            one = _moved(coefficients, series, old, i, (below, first, above))
            two = _moved(coefficients, series, old, i + block, (under, second, over))
            _finish(series, new, i, first, fma(into_first, second, one), extras)
            _finish(series, new, i + block, second, fma(into_second, first, two), extras)
            below, first, under, second = first, above, second, over
            i += pitch


@inline
def _step_several(
    lattice: Lattice,
    coefficients: NDArray,
    series: NDArray,
    old: int,
    new: int,
    low: int,
    high: int,
    extras: Any,
) -> None:
    """Do as `_step_two` for three or four behaviours."""
    pitch, block, spans, count = lattice.pitch, lattice.block, lattice.spans, lattice.behaviours
    for own in range(count):
        place = 5 * lattice.size + own * (count - 1) * WIDTH
        one = old + block - pitch * (own + 1 >= count)
        two = old + 2 * block - pitch * (own + 2 >= count)
        three = old + 3 * block - pitch * (own + 3 >= count)
        for strip in range(block // WIDTH):
            i = most(low, spans[strip, 0]) * pitch + own * block + strip * WIDTH
            stop = least(high, spans[strip, 1]) * pitch
            if i >= stop:
                continue
            below, here = load(series, old + i - pitch), load(series, old + i)
            while i < stop:
                above = load(series, old + i + pitch)
                value = _moved(coefficients, series, old, i, (below, here, above))
                value = fma(load(coefficients, place), load(series, one + i), value)
                value = fma(load(coefficients, place + WIDTH), load(series, two + i), value)
                if count > 3:
                    value = fma(
                        load(coefficients, place + 2 * WIDTH), load(series, three + i), value
                    )
                _finish(series, new, i, here, value, extras)
                below, here = here, above
                i += pitch


@routine
def step_rows(
    lattice: Lattice,
    coefficients: NDArray,
    series: NDArray,
    old: int,
    new: int,
    low: int,
    high: int,
    source: NDArray,
    total: NDArray,
    weights: tuple[float, float, float],
    sourced: bool,
    totalled: bool,
) -> None:
    """Take a step in rows [low, high). `weights` are of the source, the old term and the new."""
    shares = splat(weights[1]), splat(weights[2])
    extras = source, splat(weights[0]), sourced, total, shares, totalled
    if lattice.behaviours == 2:
        _step_two(lattice, coefficients, series, old, new, low, high, extras)
    else:
        _step_several(lattice, coefficients, series, old, new, low, high, extras)


@routine
def add_sums(
    lattice: Lattice, series: NDArray, densities: int, values: int, n: int, sums: NDArray
) -> None:
    """Add to the sums of moves and switches, pairing rows `densities + k` and `values - k`."""
    pitch, size, spans, block = lattice.pitch, lattice.size, lattice.spans, lattice.block
    for row in range(1, lattice.n_rows + 1):
        for own in range(lattice.behaviours):
            other, place = _turn(lattice, own, np.int64(1))
            step, switched = (other - own) * block, load(sums, place)
            for strip in range(block // WIDTH):
                if not spans[strip, 0] <= row < spans[strip, 1]:
                    continue
                i = row * pitch + own * block + strip * WIDTH
                east, west = load(sums, 5 * i), load(sums, 5 * i + WIDTH)
                north, south = load(sums, 5 * i + 2 * WIDTH), load(sums, 5 * i + 3 * WIDTH)
                centre, across = load(sums, 5 * i + 4 * WIDTH), splat(0.0)
                for k in range(n):
                    density, j = load(series, (densities + k) * size + i), (values - k) * size + i
                    east = fma(density, load(series, j + 1), east)
                    west = fma(density, load(series, j - 1), west)
                    north = fma(density, load(series, j + pitch), north)
                    south = fma(density, load(series, j - pitch), south)
                    centre = fma(density, load(series, j), centre)
                    across = fma(density, load(series, j + step), across)
                store(sums, 5 * i, east)
                store(sums, 5 * i + WIDTH, west)
                store(sums, 5 * i + 2 * WIDTH, north)
                store(sums, 5 * i + 3 * WIDTH, south)
                store(sums, 5 * i + 4 * WIDTH, centre)
                switched = fma(across, load(lattice.occupied, i), switched)
            store(sums, place, switched)
            for turn in range(2, lattice.behaviours):
                other, place = _turn(lattice, own, turn)
                step, switched = (other - own) * block, load(sums, place)
                for i in range(row * pitch + own * block, row * pitch + (own + 1) * block, WIDTH):
                    across = splat(0.0)
                    for k in range(n):
                        value = load(series, (values - k) * size + i + step)
                        across = fma(load(series, (densities + k) * size + i), value, across)
                    switched = fma(across, load(lattice.occupied, i), switched)
                store(sums, place, switched)


@routine
def drain_switching(lattice: Lattice, sums: NDArray, rate: float, d_switching: NDArray) -> None:
    """Add to the gradient by the rates of switching. This comes before `drain_sums`."""
    pitch, block = lattice.pitch, lattice.block
    for own in range(lattice.behaviours if lattice.behaviours > 1 else 0):
        staying = splat(0.0)
        for row in range(1, lattice.n_rows + 1):
            for i in range(row * pitch + own * block, row * pitch + (own + 1) * block, WIDTH):
                staying = fma(load(sums, 5 * i + 4 * WIDTH), load(lattice.occupied, i), staying)
        for turn in range(1, lattice.behaviours):
            other, place = _turn(lattice, own, turn)
            d_switching[own, other] += lane_sum(sub(load(sums, place), staying)) / rate
            store(sums, place, splat(0.0))
