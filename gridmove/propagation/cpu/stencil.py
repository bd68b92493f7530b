"""The five-point stencil: the series v, vP, vP^2, ... and the sums that give its gradient.

Coefficients and gradient sums are in blocks of WIDTH slots: east, west, north, south, centre.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove.propagation.compiled import inline, least, most, routine
from gridmove.propagation.cpu import switching
from gridmove.propagation.lattice import EAST, NORTH, SOUTH, WEST, Lattice
from gridmove.propagation.simd import (
    WIDTH,
    add,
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

_BAND_SLOTS = 384  # a band's coefficients and vectors then stay in a 32 kB cache
_SUMS_AT_ONCE = 8  # few enough streams for the processor to fetch ahead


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


ALL_TERMS, TWO_TERMS = -1, 1


@inline
def stretch_of(first: int, steps: int, done: int, mask: int, reading: bool) -> Stretch:
    """Return a stretch of one type whatever its constants, so that `advance` compiles once."""
    whole: Any = np.int64
    flag: Any = np.bool_
    return Stretch(whole(first), whole(steps), whole(done), whole(mask), flag(reading))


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
    for i in range(pitch, (lattice.n_rows + 1) * pitch, WIDTH):
        leaving = load(loss, i)
        for side in range(4):
            leaving = add(leaving, load(moves, side * size + i))
            gain = mul(load(moves, reads[side] + i), load(linked, side * size + i))
            store(out, 5 * i + side * WIDTH, mul(gain, scale))
        staying = larger(mul(sub(spare, leaving), scale), splat(0.0))
        store(out, 5 * i + 4 * WIDTH, mul(staying, load(lattice.occupied, i)))
    if lattice.ring and not backward:
        for ghost in range(pitch, (lattice.n_rows + 1) * pitch, lattice.block):
            first, last = ghost + 1, ghost + lattice.ring
            at_first, at_last = 5 * first - 4 * (first % WIDTH), 5 * last - 4 * (last % WIDTH)
            out[at_first + WEST * WIDTH] = moves[EAST, last] * linked[WEST, first] / rate
            out[at_last + EAST * WIDTH] = moves[WEST, first] * linked[EAST, last] / rate


@inline
def _strip(
    coefficients: NDArray,
    series: NDArray,
    old: int,
    new: int,
    i: int,
    stop: int,
    pitch: int,
    source: NDArray,
    source_weight: Any,
    total: NDArray,
    shares: Any,
    sourced: bool,
    totalled: bool,
) -> None:
    """Take one step up a strip of columns, with the rows below carried in registers."""
    below, here = load(series, old + i - pitch), load(series, old + i)
    while i < stop:
        above = load(series, old + i + pitch)
        value = mul(load(coefficients, 5 * i + 4 * WIDTH), here)
        if sourced:
            value = fma(source_weight, load(source, i), value)
        value = fma(load(coefficients, 5 * i + SOUTH * WIDTH), below, value)
        value = fma(load(coefficients, 5 * i + EAST * WIDTH), load(series, old + i + 1), value)
        value = fma(load(coefficients, 5 * i + WEST * WIDTH), load(series, old + i - 1), value)
        value = fma(load(coefficients, 5 * i + NORTH * WIDTH), above, value)
        store(series, new + i, value)
        if totalled:
            store(total, i, fma(shares[1], value, fma(shares[0], here, load(total, i))))
        below, here = here, above
        i += pitch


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
    inputs. If `totalled`, `total` gains `total_weights[k]` times term k, for k below n.
    """
    pitch, size, top, spans = lattice.pitch, lattice.size, lattice.n_rows + 1, lattice.spans
    first, n, done, mask, reading = stretch
    if not done:
        _finish_rows(lattice, series, first, np.int64(1), top, inputs, n_inputs, done, reading)
    # A band of rows takes all its steps while it is in the cache, sliding down a row at each.
    # So it never overwrites what the next band needs, even where two rows take turns.
    plain = lattice.behaviours == 1
    band = most(_BAND_SLOTS // pitch, 8 if plain else 4)
    for base in range(1, top + n - 1, band):
        for k in range(most(base - top + 1, 0), least(base + band - 1, n)):
            low, high = most(base - k, 1), least(base + band - k, top)
            term, at = done + k, first + ((k + 1) & mask)
            old, new = (first + (k & mask)) * size, at * size
            gain, summing, next_weight = splat(source_weights[term + 1]), totalled, 0.0
            if totalled and (reading or not n_inputs):  # both terms are in registers: add the two
                summing, next_weight = k % 2 == 0, total_weights[term + 1] if k + 1 < n else 0.0
            share = (splat(total_weights[term]), splat(next_weight))
            if not plain:
                weights = source_weights[term + 1], total_weights[term], next_weight
                rows = lattice, coefficients, series, old, new, low, high
                switching.step_rows(*rows, source, total, weights, sourced, summing)
            for strip in range(len(spans) if plain else 0):
                i = most(low, spans[strip, 0]) * pitch + strip * WIDTH
                stop = least(high, spans[strip, 1]) * pitch
                if i >= stop:
                    continue
                # Constant flags give each case a loop with no branch in it.
                common = (coefficients, series, old, new, i, stop, pitch, source, gain, total)
                if sourced and summing:
                    _strip(*common, share, True, True)
                elif sourced:
                    _strip(*common, share, True, False)
                elif summing:
                    _strip(*common, share, False, True)
                else:
                    _strip(*common, share, False, False)
            if n_inputs or lattice.ring:
                _finish_rows(lattice, series, at, low, high, inputs, n_inputs, term + 1, reading)


@routine
def add_gradient_sums(
    lattice: Lattice, series: NDArray, densities: int, values: int, n: int, sums: NDArray
) -> None:
    """Add to `sums` each density times the values around it, over n pairs of terms.

    Row `densities + k` of `series` is paired with row `values + n - 1 - k`.
    """
    pitch, size, spans = lattice.pitch, lattice.size, lattice.spans
    rounds = -(-n // _SUMS_AT_ONCE)
    for part in range(rounds):
        start, stop = part * n // rounds, (part + 1) * n // rounds
        if lattice.behaviours > 1:
            last = values + n - 1 - start
            switching.add_sums(lattice, series, densities + start, last, stop - start, sums)
            continue
        for row in range(1, lattice.n_rows + 1):
            for strip in range(len(spans)):
                if not spans[strip, 0] <= row < spans[strip, 1]:
                    continue
                i = row * pitch + strip * WIDTH
                east, west = load(sums, 5 * i), load(sums, 5 * i + WIDTH)
                north, south = load(sums, 5 * i + 2 * WIDTH), load(sums, 5 * i + 3 * WIDTH)
                centre = load(sums, 5 * i + 4 * WIDTH)
                for k in range(start, stop):
                    density = load(series, (densities + k) * size + i)
                    j = (values + n - 1 - k) * size + i
                    east = fma(density, load(series, j + 1), east)
                    west = fma(density, load(series, j - 1), west)
                    north = fma(density, load(series, j + pitch), north)
                    south = fma(density, load(series, j - pitch), south)
                    centre = fma(density, load(series, j), centre)
                store(sums, 5 * i, east)
                store(sums, 5 * i + WIDTH, west)
                store(sums, 5 * i + 2 * WIDTH, north)
                store(sums, 5 * i + 3 * WIDTH, south)
                store(sums, 5 * i + 4 * WIDTH, centre)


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
