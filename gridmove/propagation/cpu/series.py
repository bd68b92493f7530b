"""The compiled loops of `chain`: whole rows through the stencil, or through a sparse matrix."""

from typing import NamedTuple

from numpy.typing import NDArray

from gridmove.propagation.compiled import inline, kernel, least, most, pin
from gridmove.propagation.cpu.stencil import (
    ALL_TERMS,
    Inputs,
    advance,
    fill_coefficients,
    stretch_of,
)
from gridmove.propagation.cpu.switching import add_switching
from gridmove.propagation.lattice import Lattice
from gridmove.propagation.poisson import count_terms, probe_weights
from gridmove.propagation.simd import WIDTH, add, fma, load, splat, store


class Generators(NamedTuple):
    """A chain's operators. Each has a set of moves, a row of losses, a uniform loss and a clock."""

    moves: NDArray
    op_move: NDArray
    losses: NDArray
    op_loss: NDArray
    deaths: NDArray
    switching: NDArray
    rate: NDArray


class Intervals(NamedTuple):
    """Instants and intervals, in the order of the rows that they read."""

    limits: NDArray  # of each row's
    place: NDArray  # in the result
    start: NDArray
    end: NDArray


class Scratch(NamedTuple):
    """One thread's memory."""

    series: NDArray  # a few terms at a time
    coefficients: NDArray
    totals: NDArray  # for each of a row's readings
    weights: NDArray  # likewise, and a spare set
    inputs: Inputs  # none


@inline
def _weigh(series: NDArray, weights: NDArray, done: int, count: int, total: NDArray) -> None:
    """Add the first terms of `series` to `total`, with the weights from `done` on."""
    size = len(total)
    for i in range(0, size, WIDTH):
        even, odd = load(total, i) if done else splat(0.0), splat(0.0)
        for k in range(0, count - 1, 2):
            even = fma(splat(weights[done + k]), load(series, k * size + i), even)
            odd = fma(splat(weights[done + k + 1]), load(series, (k + 1) * size + i), odd)
        if count % 2:
            even = fma(splat(weights[done + count - 1]), load(series, (count - 1) * size + i), even)
        store(total, i, add(even, odd))


@kernel
def read_rows(
    lattice: Lattice,
    ops: Generators,
    p: NDArray,
    row_op: NDArray,
    readings: Intervals,
    backward: bool,
    tolerance: float,
    scratch: Scratch,
    out: NDArray,
    first: int,
    stop: int,
) -> None:
    """Fill the readings of some rows of `p`."""
    layout, inputs, slots, size = pin(lattice), pin(scratch.inputs), lattice.slots, lattice.size
    series, weights, totals = scratch.series, scratch.weights, scratch.totals
    unused, spare, stride, loaded = totals[0], weights[len(totals)], len(series) - 1, -1
    never, none = stride < 0, 0 * stride  # as constants, these would compile `advance` again
    for row in range(first, stop):
        base, op = readings.limits[row], row_op[row]
        count, rate, time = readings.limits[row + 1] - base, ops.rate[op], 0.0
        if not count:
            continue
        if op != loaded:
            moves, loss, loaded = ops.moves[ops.op_move[op]], ops.losses[ops.op_loss[op]], op
            fill_coefficients(
                layout, moves, loss, ops.deaths[op], rate, backward, scratch.coefficients
            )
            add_switching(layout, ops.switching, rate, backward, scratch.coefficients)
        for j in range(base, base + count):
            time = most(time, readings.end[j])
        n = count_terms(rate * time, tolerance)[0]
        for j in range(count):
            start, end = readings.start[base + j], readings.end[base + j]
            probe_weights(rate, start, end, n, weights[j], spare)
        for state in range(len(slots)):
            series[0, slots[state]] = p[row, state]
        for done in range(0, n, stride):
            steps = least(stride, n - done)
            advance(
                layout, scratch.coefficients, series, stretch_of(0, steps, done, ALL_TERMS, False),
                unused, spare, never, unused, spare, never, inputs, none,
            )  # fmt: skip
            for j in range(count):  # the last term is the next stretch's first
                _weigh(series, weights[j], done, steps + (done + steps == n), totals[j])
            for i in range(0, size, WIDTH):
                store(series, i, load(series, steps * size + i))
        for j in range(count):
            place = readings.place[base + j]
            for state in range(len(slots)):
                out[place, state] = totals[j, slots[state]]


@kernel
def sparse_series(
    starts: NDArray, columns: NDArray, gains: NDArray, weights: NDArray, work: NDArray, lanes: int
) -> None:
    """Add the weighted terms after the first to a total, for 1 or WIDTH rows side by side.

    `work` has three parts: the first term, room for another, and the total.
    """
    size = (len(starts) - 1) * lanes
    old, new, total = work[:size], work[size : 2 * size], work[2 * size :]
    for weight in weights[1:]:
        for i in range(len(starts) - 1):
            if lanes == 1:
                value = 0.0
                for entry in range(starts[i], starts[i + 1]):
                    value += gains[entry] * old[columns[entry]]
                new[i] = value
                total[i] += weight * value
                continue
            values = splat(0.0)
            for entry in range(starts[i], starts[i + 1]):
                values = fma(splat(gains[entry]), load(old, columns[entry] * WIDTH), values)
            store(new, i * WIDTH, values)
            store(total, i * WIDTH, fma(splat(weight), values, load(total, i * WIDTH)))
        old, new = new, old
