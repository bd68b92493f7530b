"""The five-point stencil: the series v, vP, vP^2, ... and the sums that give its gradient.

Coefficients and gradient sums are in blocks of WIDTH slots: east, west, north, south, centre.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove.propagation.compiled import hot_loop, inline, least, most, routine
from gridmove.propagation.cpu import switching
from gridmove.propagation.cpu.blocks import add_block_sums, finish, moved
from gridmove.propagation.lattice import EAST, NORTH, SOUTH, WEST, Lattice
from gridmove.propagation.simd import (
    WIDTH,
    add,
    bare,
    fma,
    lane_max,
    lane_sum,
    larger,
    load,
    mul,
    splat,
    store,
    sub,
)

_BAND_SLOTS = 320  # a band's coefficients and vectors then stay in a 32 kB cache


class Inputs(NamedTuple):
    """What is added to term k of a series: `weights[j, k]` at a slot, or times a dense vector.

    A sweep that reads goes the other way, and adds what it sees there to `weights[j, k]`.
    """

    slots: NDArray  # of each input, or -1 - (its row in `dense`)
    weights: NDArray
    dense: NDArray


class Stretch(NamedTuple):
    """Steps of a series, and where their terms go."""

    first: int  # the row of the term that it starts from
    steps: int
    done: int  # steps taken before, by which all weights are shifted
    mask: int  # on a term's row after `first`: ALL_TERMS or TWO_TERMS
    reading: bool
    single: int  # the one step of a Chebyshev series that takes P and not 2 P, or POWERS


ALL_TERMS, TWO_TERMS = -1, 1
POWERS = -1


@inline
def stretch_of(first: int, steps: int, done: int, mask: int, reading: bool) -> Stretch:
    """Return a stretch of one type whatever its constants, so that `advance` compiles once."""
    whole: Any = np.int64
    flag: Any = np.bool_
    return Stretch(
        whole(first), whole(steps), whole(done), whole(mask), flag(reading), whole(POWERS)
    )


@inline
def in_chebyshev(stretch: Stretch, single: int) -> Stretch:
    """Return the stretch in which a term is 2 P times the last, less the one before that.

    Step `single` takes P once: the first in the series, and the last in its adjoint. A stretch that
    is not the first needs the term before its own first, in the row before.
    """
    first, steps, done, mask, reading, _ = stretch
    return Stretch(first, steps, done, mask, reading, np.int64(single))  # type: ignore[arg-type]


@routine
def rate_range(lattice: Lattice, moves: NDArray, loss: NDArray) -> tuple[float, float]:
    """Return the least `loss` of any cell, and the greatest total rate out of one."""
    size, highest, lowest = lattice.size, splat(0.0), splat(-1e300)
    for i in range(0, size, WIDTH):
        lost = load(loss, i)
        out = add(add(load(moves, i), load(moves, size + i)), load(moves, 2 * size + i))
        highest = larger(highest, add(add(out, load(moves, 3 * size + i)), lost))
        empty = mul(sub(load(lattice.occupied, i), splat(1.0)), splat(1e300))
        lowest = larger(lowest, sub(empty, lost))
    return -lane_max(lowest), lane_max(highest)


@routine
def fill_coefficients(
    lattice: Lattice,
    moves: NDArray,
    loss: NDArray,
    death: float,
    rate: float,
    backward: bool,
    out: NDArray,
) -> None:
    """Set `out` to P = I + Q / rate, to act on values if `backward`, else on densities."""
    size, pitch, linked = lattice.size, lattice.pitch, lattice.linked
    east, west, north, south = EAST * size, WEST * size, NORTH * size, SOUTH * size
    # A density gains from each neighbour at that neighbour's rate towards it.
    reads = (
        (east, west, north, south)
        if backward
        else (west + 1, east - 1, south + pitch, north - pitch)
    )
    scale, spare = splat(1.0 / rate), splat(rate - death)
    occupied, stop = lattice.occupied, (lattice.n_rows + 1) * pitch
    for i in range(pitch, stop, WIDTH):
        leaving = load(loss, i)
        for side in range(4):
            leaving = add(leaving, load(moves, side * size + i))
            gain = mul(load(moves, reads[side] + i), load(linked, side * size + i))
            store(out, 5 * i + side * WIDTH, mul(gain, scale))
        staying = larger(mul(sub(spare, leaving), scale), splat(0.0))
        store(out, 5 * i + 4 * WIDTH, mul(staying, load(occupied, i)))
    if lattice.ring and not backward:
        for ghost in range(pitch, (lattice.n_rows + 1) * pitch, lattice.block):
            first, last = ghost + 1, ghost + lattice.ring
            at_first, at_last = 5 * first - 4 * (first % WIDTH), 5 * last - 4 * (last % WIDTH)
            out[at_first + WEST * WIDTH] = moves[EAST, last] * linked[WEST, first] / rate
            out[at_last + EAST * WIDTH] = moves[WEST, first] * linked[EAST, last] / rate


@inline
def _sweep(
    coefficients: NDArray, series: NDArray, i: int, stop: int, pitch: int, step: Any, flags: Any
) -> None:
    old = step[0][1]
    west, here = load(series, old + i - WIDTH), load(series, old + i)
    while i < stop:
        east = load(series, old + i + WIDTH)
        value = moved(coefficients, series, old, i, pitch, (west, here, east))
        finish(series, i, here, value, step, flags)
        west, here = here, east
        i += WIDTH


@hot_loop
def _step_run(
    coefficients: NDArray, series: NDArray, i: int, stop: int, pitch: int, step: Any, flags: Any
) -> None:
    """Take one step along a run of slots, with the neighbouring blocks carried in registers."""
    # Constant flags give each case a loop with no branch in it. Literals would compile anew.
    yes, no = np.bool_(True), np.bool_(False)
    if flags[0] and flags[1]:
        _sweep(coefficients, series, i, stop, pitch, step, (yes, yes))
    elif flags[0]:
        _sweep(coefficients, series, i, stop, pitch, step, (yes, no))
    elif flags[1]:
        _sweep(coefficients, series, i, stop, pitch, step, (no, yes))
    else:
        _sweep(coefficients, series, i, stop, pitch, step, (no, no))


@hot_loop
def _sum_run(
    series: NDArray, terms: Any, i: int, stop: int, pitch: int, size: int, sums: NDArray
) -> None:
    while i < stop:
        add_block_sums(series, terms, i, pitch, size, 0 * i, sums)
        i += WIDTH


@inline
def _finish_rows(
    lattice: Lattice,
    series: NDArray,
    at: int,
    low: int,
    high: int,
    inputs: Inputs,
    n: int,
    k: int,
    reading: bool,
) -> None:
    """Add or read term k of the first n inputs in rows [low, high), and refresh their ghosts."""
    pitch, size = lattice.pitch, lattice.size
    for j in range(n):
        slot, dense = inputs.slots[j], (-1 - inputs.slots[j]) * size
        if slot < 0 and reading:
            seen = splat(0.0)
            for i in range(low * pitch, high * pitch, WIDTH):
                seen = fma(load(inputs.dense, dense + i), load(series, at * size + i), seen)
            inputs.weights[j, k] += lane_sum(seen)
        elif slot < 0:
            weight = splat(inputs.weights[j, k])
            for i in range(low * pitch, high * pitch, WIDTH):
                gain = load(inputs.dense, dense + i)
                store(series, at * size + i, fma(weight, gain, load(series, at * size + i)))
        elif low * pitch <= slot < high * pitch:
            if reading:
                inputs.weights[j, k] += series[at, slot]
            else:
                series[at, slot] += inputs.weights[j, k]
    if lattice.ring:
        ghost = low * pitch
        while ghost < high * pitch:
            series[at, ghost] = series[at, ghost + lattice.ring]
            series[at, ghost + lattice.ring + 1] = series[at, ghost + 1]
            ghost += lattice.block


@routine
def advance(
    lattice: Lattice,
    coefficients: NDArray,
    series: NDArray,
    stretch: Stretch,
    source: NDArray,
    source_weights: NDArray,
    sourced: bool,
    total: NDArray,
    total_weights: NDArray,
    totalled: bool,
    inputs: Inputs,
    n_inputs: int,
) -> None:
    """Fill terms 1 to n = `stretch.steps` of the series whose term 0 is `series[stretch.first]`.

    Term k is P applied to the term before, plus `source_weights[k] * source` if `sourced`, plus the
    inputs. If `totalled`, `total` gains `total_weights[k]` times term k, for k below n. A stretch
    that reads adds them in pairs that end at term n, and so leaves out term 0 if n is even.
    """
    pitch, size, top, runs = lattice.pitch, lattice.size, lattice.n_rows + 1, lattice.runs
    first, n, done, mask, reading, single = stretch
    if not done:
        _finish_rows(lattice, series, first, np.int64(1), top, inputs, n_inputs, done, reading)
    # A band of rows takes all its steps while it is in the cache, sliding down a row at each.
    # So it never overwrites what the next band needs, even where two rows take turns.
    band = _BAND_SLOTS // pitch
    if band < 4:  # rows so long are better served by the next cache
        band = most(12 * _BAND_SLOTS // pitch, 8)
    for base in range(1, top + n - 1, band):
        for k in range(most(base - top + 1, 0), least(base + band - 1, n)):
            low, high = most(base - k, 1), least(base + band - k, top)
            term, at = done + k, first + ((k + 1) & mask)
            old, follows = (first + (k & mask)) * size, single != POWERS and term > 0
            rows = (first + (k - 1 & mask)) * size if follows else old, old, at * size
            twice = single != POWERS and term != single
            recurrence = 2.0 if twice else 1.0, -1.0 if follows else 0.0
            gain, summing, next_weight = source_weights[term + 1], totalled, 0.0
            if totalled and reading:  # both terms are in registers: add the two
                summing, next_weight = (n - k) % 2 == 1, total_weights[term + 1]
            elif totalled and not n_inputs:
                summing, next_weight = k % 2 == 0, total_weights[term + 1] if k + 1 < n else 0.0
            share = total_weights[term], next_weight
            step = rows, recurrence, bare(source), gain, bare(total), share
            run, flags = lattice.row_runs[low], (sourced, summing)
            while runs[run, 0] < high * pitch:
                i, stop = most(runs[run, 0], low * pitch), least(runs[run, 1], high * pitch)
                run += 1
                if lattice.behaviours == 1:
                    _step_run(bare(coefficients), bare(series), i, stop, pitch, step, flags)
                elif lattice.behaviours == 2:
                    switching.step_two(
                        lattice, bare(coefficients), bare(series), i, stop, step, flags
                    )
                else:
                    switching.step_more(
                        lattice, bare(coefficients), bare(series), i, stop, step, flags
                    )
            if n_inputs or lattice.ring:
                _finish_rows(lattice, series, at, low, high, inputs, n_inputs, term + 1, reading)


@routine
def add_gradient_sums(
    lattice: Lattice, series: NDArray, densities: int, values: int, n: int, sums: NDArray
) -> None:
    """Add to `sums` each density times the values around it, over n pairs of terms.

    Row `densities + k` of `series` is paired with row `values + n - 1 - k`.
    """
    pitch, size, runs = lattice.pitch, lattice.size, lattice.runs
    # Beyond the cache, there must be few enough streams for the processor to fetch ahead.
    rounds = -(-n // (16 if size < 2000 else 4))
    for part in range(rounds):
        start, stop = part * n // rounds, (part + 1) * n // rounds
        terms = (densities + start) * size, (values + n - 1 - start) * size, stop - start
        for run in range(len(runs) - 1):
            i, end = runs[run, 0], runs[run, 1]
            if lattice.behaviours == 1:
                _sum_run(bare(series), terms, i, end, pitch, size, bare(sums))
            else:
                switching.add_sums(lattice, bare(series), terms, i, end, bare(sums))


@routine
def drain_sums(
    lattice: Lattice, sums: NDArray, rate: float, d_moves: NDArray, d_loss: NDArray
) -> float:
    """Add `sums` to the gradients of the rates, clear it, and return that of a uniform loss."""
    size, pitch = lattice.size, lattice.pitch
    scale, zero = splat(1.0 / rate), splat(0.0)
    uniform = zero
    for i in range(pitch, (lattice.n_rows + 1) * pitch, WIDTH):
        centre = mul(mul(load(sums, 5 * i + 4 * WIDTH), load(lattice.occupied, i)), scale)
        store(sums, 5 * i + 4 * WIDTH, zero)
        for side in range(4):
            j = side * size + i
            arriving = mul(load(sums, 5 * i + side * WIDTH), load(lattice.linked, j))
            store(d_moves, j, add(load(d_moves, j), sub(mul(arriving, scale), centre)))
            store(sums, 5 * i + side * WIDTH, zero)
        store(d_loss, i, sub(load(d_loss, i), centre))
        uniform = sub(uniform, centre)
    return lane_sum(uniform)
