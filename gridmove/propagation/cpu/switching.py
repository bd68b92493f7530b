"""The stencil where fish switch between behaviours. The plain loops pay nothing for it.

After the slots' coefficients, or their gradient sums, comes a block for each behaviour and *turn*:
see `lattice.switches`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridmove.propagation.compiled import hot_loop, inline, least, routine
from gridmove.propagation.cpu.blocks import add_block_sums, finish, moved
from gridmove.propagation.lattice import Lattice
from gridmove.propagation.simd import (
    WIDTH,
    fma,
    lane_sum,
    larger,
    load,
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
def _sweep_two(
    lattice: Lattice,
    coefficients: NDArray,
    series: NDArray,
    i: int,
    stop: int,
    step: Any,
    flags: Any,
) -> None:
    pitch, block, old = lattice.pitch, lattice.block, step[0][1]
    column = i % pitch
    own = 1 if column >= block else 0
    end, shift = i - column + (own + 1) * block, block - 2 * block * own
    gain = coefficients[5 * lattice.size + own * WIDTH]
    other_gain = coefficients[5 * lattice.size + (1 - own) * WIDTH]
    west, here = load(series, old + i - WIDTH), load(series, old + i)
    while i < stop:
        end = least(end, stop)
        while i < end:
            east = load(series, old + i + WIDTH)
            value = moved(coefficients, series, old, i, pitch, (west, here, east))
            value = fma(splat(gain), load(series, old + i + shift), value)
            finish(series, i, here, value, step, flags)
            west, here = here, east
            i += WIDTH
        end, shift, gain, other_gain = end + block, -shift, other_gain, gain


@hot_loop
def step_two(
    lattice: Lattice,
    coefficients: NDArray,
    series: NDArray,
    i: int,
    stop: int,
    step: Any,
    flags: Any,
) -> None:
    """Take one step along a run of slots, in which two behaviours take turns."""
    yes, no = np.bool_(True), np.bool_(False)
    if flags[1]:
        _sweep_two(lattice, coefficients, series, i, stop, step, flags)
    elif flags[0]:
        _sweep_two(lattice, coefficients, series, i, stop, step, (yes, no))
    else:
        _sweep_two(lattice, coefficients, series, i, stop, step, (no, no))


@hot_loop
def step_more(
    lattice: Lattice,
    coefficients: NDArray,
    series: NDArray,
    i: int,
    stop: int,
    step: Any,
    flags: Any,
) -> None:
    """Do as `step_two` for three or four behaviours."""
    pitch, block, count, old = lattice.pitch, lattice.block, lattice.behaviours, step[0][1]
    while i < stop:
        own, end = (i % pitch) // block, least(i - i % block + block, stop)
        place = 5 * lattice.size + own * (count - 1) * WIDTH
        one = old + block - pitch * (own + 1 >= count)
        two = old + 2 * block - pitch * (own + 2 >= count)
        three = old + 3 * block - pitch * (own + 3 >= count)
        while i < end:
            row = (
                load(series, old + i - WIDTH),
                load(series, old + i),
                load(series, old + i + WIDTH),
            )
            value = moved(coefficients, series, old, i, pitch, row)
            value = fma(load(coefficients, place), load(series, one + i), value)
            value = fma(load(coefficients, place + WIDTH), load(series, two + i), value)
            if count > 3:
                value = fma(load(coefficients, place + 2 * WIDTH), load(series, three + i), value)
            finish(series, i, row[1], value, step, flags)
            i += WIDTH


@hot_loop
def _sum_run(
    lattice: Lattice, series: NDArray, terms: Any, i: int, stop: int, sums: NDArray
) -> None:
    """Add to the sums of moves, and of each behaviour's first turn."""
    pitch, size, block, count = lattice.pitch, lattice.size, lattice.block, lattice.behaviours
    own, end = (i % pitch) // block, i - i % block + block
    other, place = _turn(lattice, own, np.int64(1))
    while i < stop:
        across = add_block_sums(series, terms, i, pitch, size, (other - own) * block, sums)
        store(sums, place, fma(across, load(lattice.occupied, i), load(sums, place)))
        i += WIDTH
        if i == end:
            own, other, end = other, other + 1 if other + 1 < count else 0, end + block
            place = 5 * size + own * (count - 1) * WIDTH


@routine
def add_sums(
    lattice: Lattice, series: NDArray, terms: Any, start: int, stop: int, sums: NDArray
) -> None:
    """Add to the sums of moves and switches along a run, for `terms` as in `add_block_sums`."""
    size, block, count = lattice.size, lattice.block, lattice.behaviours
    own, end = (start % lattice.pitch) // block, start - start % block
    _sum_run(lattice, series, terms, start, stop, sums)
    while count > 2 and start < stop:
        end = least(end + block, stop)
        for turn in range(2, count):
            other, place = _turn(lattice, own, turn)
            i, shift, switched = start, (other - own) * block, load(sums, place)
            while i < end:
                across = splat(0.0)
                for k in range(terms[2]):
                    value = load(series, terms[1] - k * size + i + shift)
                    across = fma(load(series, terms[0] + k * size + i), value, across)
                switched = fma(across, load(lattice.occupied, i), switched)
                i += WIDTH
            store(sums, place, switched)
        start, own = end, own + 1 if own + 1 < count else 0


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
