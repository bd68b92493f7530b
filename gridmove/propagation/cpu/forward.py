"""The forward pass over one leg, by uniformization or by the Chebyshev series in the same P.

Densities are rescaled to sum to 1 after each leg, with the log of the scale carried along. Beside
each state goes a bound on what cutting the series has cost it so far.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove.propagation.bessel import FINEST, chebyshev_weights, count_steps
from gridmove.propagation.compiled import inline, least, most, pin, routine
from gridmove.propagation.cpu import vectors
from gridmove.propagation.cpu.stencil import (
    ALL_TERMS,
    TWO_TERMS,
    Inputs,
    advance,
    fill_coefficients,
    in_chebyshev,
    stretch_of,
)
from gridmove.propagation.cpu.switching import add_switching
from gridmove.propagation.lattice import Lattice
from gridmove.propagation.poisson import SMALLEST, count_terms, instant_weights, probe_weights
from gridmove.propagation.schedule import NONE, Rates, Schedule

# Bounds on the error of a logarithm. The first supposes that all the lost mass would have come to
# the one cell read, so real errors are far smaller except in the far tail.
FORWARD_ERROR = 1e-7
BACKWARD_ERROR = 1e-10
WINDOW_ERROR = 1e-10
# What rounding may cost a cell in a Chebyshev series, as a share of the largest term.
_ROUNDING = 4e-15
_USUAL_CHANGE = 0.005  # of a value in a step, for which a backward leg's tolerance is set
_MOST_GROWTH = 1e6
# Columns of `Work.legs`. GROWTH is the size expected of the last Chebyshev terms, or 0 for
# uniformization. A leg with an EXCESS has yet to be run. SEEDED is 0 until a leg has an adjoint,
# and then 1 more than its row in `Work.states`. SLACK multiplies the tolerance of that adjoint.
COLUMNS = 11
TOLERANCE, LEVEL, SCALE, ERROR, SURVIVAL, SEEDED = range(6)
GROWTH, NEXT_GROWTH, ROUNDING, EXCESS, SLACK = range(6, COLUMNS)


class Operators(NamedTuple):
    """For each operator, the rate of its Poisson clock and the least loss of any cell."""

    rate: NDArray
    least_loss: NDArray


class Readings(NamedTuple):
    """What the forward pass finds. No two trees write to one element."""

    log_probes: NDArray  # with its scale
    log_probe_errors: NDArray
    log_units: NDArray  # what turns a probe of the rescaled state into a part of S
    log_sums: NDArray
    log_errors: NDArray
    slopes: NDArray  # of the score, by each log S
    unresolved: NDArray  # S is below the range of a double, and `log_sums` is only a bound


class Work(NamedTuple):
    """One thread's memory."""

    series: NDArray  # rows: one series, one adjoint series, then series kept for the adjoint
    longest: int  # rows for one series
    stride: int  # terms of an adjoint series that the cache can hold
    coefficients: NDArray  # to act on densities, and on values
    loaded: NDArray  # the operator that each of those holds
    base: NDArray  # the convoy's first leg, from which rows of `states` and `legs` are counted
    states: NDArray  # at the end of each leg, before its window; once spent, its parent's adjoint
    spare: NDArray  # two vectors
    weights: NDArray  # three sets of weights
    inputs: Inputs
    readers: NDArray  # for each of a leg's, the log of its scale and its greatest weight
    legs: NDArray
    kept: NDArray  # for each leg, the first row of its series, or 0 if that was not kept
    free: NDArray  # the first row in which a series may be kept
    slack: float  # by which every bound on an error is multiplied
    chebyshev: bool  # whether that series may be tried
    steps: NDArray  # taken in forward passes, by uniformization and by the Chebyshev series


@routine
def load_operator(
    lattice: Lattice, plan: Schedule, rates: Rates, ops: Operators, work: Work, op: int, back: bool
) -> int:
    """Return the row of `work.coefficients` with an operator's, which are made unless there."""
    side = 1 if back else 0
    out = work.coefficients[side]
    if work.loaded[side] != op:
        work.loaded[side] = op
        moves, loss = rates.moves[plan.op_move[op]], rates.rows[plan.op_loss[op]]
        fill_coefficients(lattice, moves, loss, rates.deaths[op], ops.rate[op], back, out)
        add_switching(lattice, rates.switching, ops.rate[op], back, out)
    return side


@routine
def fill_reader(lattice: Lattice, plan: Schedule, rates: Rates, reader: int, out: NDArray) -> float:
    """Set `out` to a dense reader's weights, and return the log of the scale taken out of them."""
    row, window = plan.reader_row[reader], plan.reader_window[reader]
    weights = lattice.occupied if row == NONE else rates.rows[row]
    if window == NONE:
        vectors.set_product(out, 1.0, weights, lattice.occupied)
        return 0.0
    log_scale = vectors.fill_window(lattice, rates.log_windows[window], out)
    vectors.set_product(out, 1.0, weights, out)
    return log_scale


@routine
def fill_weights(
    work: Work, chebyshev: bool, rate: float, start: float, end: float, n: int, backward: bool
) -> None:
    """Set `work.weights[0]` to each term's weight. A backward tree is read at instants."""
    weights, spare, beyond = work.weights[0], work.weights[1], 0.0
    if chebyshev:
        beyond = chebyshev_weights(rate, end if backward else start, end, n, weights, spare)
    elif backward:
        beyond = instant_weights(rate * end, n, weights)
    else:
        probe_weights(rate, start, end, n, weights, spare)
    if backward:  # values change slowly, so the last term stands for the rest
        weights[n] += beyond


@routine
def run_series(
    lattice: Lattice,
    plan: Schedule,
    rates: Rates,
    ops: Operators,
    work: Work,
    tree: int,
    leg: int,
    first: int,
    n: int,
    totalled: bool,
) -> float:
    """Compute a leg's series from its parent's state.

    If `totalled`, this is the forward pass: it also finds the leg's own state and what the readers
    in `work.inputs` see. At row 0 it then keeps only the last two terms, which stay in the cache.
    For a backward leg it returns the greatest change in the last step.
    """
    base, origin, op = work.base[0], plan.tree_origin[tree], plan.leg_op[leg]
    parent, start, state = plan.leg_parent[leg], work.series[first], work.states[leg - base]
    if parent == NONE:
        vectors.clear(start)
        for k in range(0 if origin == NONE else lattice.behaviours):
            start[origin + k * lattice.block] = math.exp(rates.log_shares[k])
    elif plan.leg_window[parent] == NONE:  # its ghosts, which need no mask, will be refreshed
        vectors.set_scaled(start, work.legs[parent - base, SCALE], work.states[parent - base])
    else:
        mask = work.spare[0]
        vectors.fill_window(lattice, rates.log_windows[plan.leg_window[parent]], mask)
        vectors.set_product(
            start, work.legs[parent - base, SCALE], work.states[parent - base], mask
        )

    backward, chebyshev, rate = origin == NONE, work.legs[leg - base, GROWTH] > 0.0, ops.rate[op]
    coefficients = work.coefficients[load_operator(lattice, plan, rates, ops, work, op, backward)]
    weights, gains, row = work.weights[0], work.weights[2], plan.leg_source[leg]
    gains[0] = gains[1] = 1.0 / rate
    for k in range(2, n + 1):
        gains[k] = (2.0 if chebyshev else 1.0) * gains[0]
    if totalled:
        fill_weights(work, chebyshev, rate, plan.leg_time[leg], plan.leg_time[leg], n, backward)
        vectors.set_scaled(state, 0.0 if n % 2 else weights[0], start)
    source, sourced = rates.rows[most(row, 0)], row != NONE
    rows = TWO_TERMS if totalled and first == 0 else ALL_TERMS
    readers = plan.leg_readers[leg + 1] - plan.leg_readers[leg] if totalled else 0
    stretch = stretch_of(first, n, 0, rows, True)
    last, change = first + (n & rows), 0.0
    # A backward leg's Chebyshev bound needs P times the last term, so one plain step follows.
    for extra in range(2 if totalled and backward and chebyshev else 1):
        if extra:
            stretch, readers = stretch_of(last, 1, 0, ALL_TERMS, True), 0
        elif chebyshev:
            stretch = in_chebyshev(stretch, 0)
        advance(
            lattice, coefficients, work.series, stretch, source, gains, sourced,
            state, weights, totalled and not extra, pin(work.inputs), readers,
        )  # fmt: skip
        if totalled and backward and not extra:
            change = vectors.largest_gap(work.series[last], work.series[first + (n - 1 & rows)])
    return change


@routine
def steps_needed(
    plan: Schedule, ops: Operators, work: Work, tree: int, leg: int, slack: float
) -> tuple[int, float, float]:
    """Return the steps that a leg needs, and the weights in the bound on what they miss.

    For uniformization both weights are the share of the surviving mass that is missed.
    """
    op, time, j = plan.leg_op[leg], plan.leg_time[leg], leg - work.base[0]
    fading = 0.0 if plan.tree_origin[tree] == NONE else ops.least_loss[op]
    tolerance, growth = least(work.legs[j, TOLERANCE] * slack, 0.01), work.legs[j, GROWTH]
    if growth:
        tolerance *= math.exp(-fading * time) / growth
        if tolerance > FINEST:
            return count_steps(ops.rate[op] * time, tolerance, work.weights[1])
        work.legs[j, GROWTH], tolerance = 0.0, least(work.legs[j, TOLERANCE] * slack, 0.01)
    n, missed = count_terms((ops.rate[op] - fading) * time, tolerance)
    return n, missed, missed


@inline
def safe_log(x: float) -> float:
    """Return the logarithm, or minus infinity for what is not positive."""
    return math.log(x) if x > 0.0 else -math.inf


@routine
def _prepare_readers(
    lattice: Lattice, plan: Schedule, rates: Rates, work: Work, leg: int, n: int
) -> None:
    inputs, n_dense, readers = work.inputs, 0, plan.leg_readers[leg]
    for j in range(plan.leg_readers[leg + 1] - readers):
        slot, log_scale, peak = plan.reader_slot[readers + j], 0.0, 1.0
        for k in range(n + 1):
            inputs.weights[j, k] = 0.0
        if slot == NONE:
            dense, n_dense = inputs.dense[n_dense], n_dense + 1
            slot, log_scale = -n_dense, fill_reader(lattice, plan, rates, readers + j, dense)
            peak = vectors.norms(dense)[1]
        inputs.slots[j], work.readers[j, 0], work.readers[j, 1] = slot, log_scale, peak


@routine
def _solve_leg(
    lattice: Lattice, plan: Schedule, rates: Rates, ops: Operators, work: Work, tree: int, leg: int
) -> tuple[int, float]:
    """Run a leg's series. Return its steps, and a bound on the error that it adds.

    The cut series obeys the differential equation but for a residual in its last terms. Since
    exp(tQ) enlarges no sum of densities and no greatest value, the residual's integral is a bound.
    """
    base, op, legs, series = work.base[0], plan.leg_op[leg], work.legs, work.series
    j, above, backward = leg - base, plan.leg_parent[leg] - base, plan.tree_origin[tree] == NONE
    mean = ops.rate[op] * plan.leg_time[leg]
    survival = math.exp(-ops.least_loss[op] * plan.leg_time[leg])
    if legs[j, GROWTH] == 1.0:  # no more is known yet than that it may use the Chebyshev series
        legs[j, GROWTH] = legs[above, NEXT_GROWTH] if above >= 0 else 8.0 + 8.0 * math.sqrt(mean)
    while True:
        n, weight, rest = steps_needed(plan, ops, work, tree, leg, np.float64(1.0))
        first = work.free[0] if work.free[0] + n + 1 < len(series) else 0
        work.kept[j] = first
        _prepare_readers(lattice, plan, rates, work, leg, n)
        change = run_series(lattice, plan, rates, ops, work, tree, leg, first, n, np.bool_(True))
        work.steps[1 if legs[j, GROWTH] else 0] += n
        last, before = (first + n, first + n - 1) if first else (n & 1, n - 1 & 1)
        if not legs[j, GROWTH]:
            # No later step changes a value by more than the last one did.
            missed = weight * change * (n + 2) / (n + 2 - mean) if backward else weight
            legs[j, NEXT_GROWTH] = legs[j, ROUNDING] = 0.0
            break
        size, peak = vectors.norms(series[last])
        if backward:
            bend = vectors.largest_gap(series[last], series[last + 1])
            cut, rounding = weight * change + 2.0 * rest * bend, _ROUNDING * (1.0 + mean) * peak
            unit = _USUAL_CHANGE
            cut += 0.0 * size  # NaN if the terms have overflowed
        else:
            other_size, other_peak = vectors.norms(series[before])
            peak = most(peak, other_peak)
            cut, rounding = weight * (3.0 * size + other_size), _ROUNDING * peak
            unit = survival
        growth = most(1.5 * cut / most(weight, SMALLEST) / (unit if backward else 1.0), 1.5)
        legs[j, NEXT_GROWTH], legs[j, ROUNDING] = growth, rounding / unit
        missed = (cut + rounding) / (1.0 if backward else survival)
        if cut <= 10.0 * unit * legs[j, TOLERANCE]:
            break
        # More terms grow more, so aim past what was seen.
        growth *= math.sqrt(growth / legs[j, GROWTH])
        legs[j, GROWTH] = growth if cut < 1.0 and growth < _MOST_GROWTH else 0.0
    if first:
        work.free[0] = first + n + 2
    return n, missed


@routine
def run_leg(
    lattice: Lattice,
    plan: Schedule,
    rates: Rates,
    ops: Operators,
    work: Work,
    found: Readings,
    tree: int,
    leg: int,
) -> float:
    """Run a leg and read its probes. Return how many times too large its window's error is."""
    base, op, parent = work.base[0], plan.leg_op[leg], plan.leg_parent[leg]
    backward, legs, own = plan.tree_origin[tree] == NONE, work.legs, leg - base
    n, missed = _solve_leg(lattice, plan, rates, ops, work, tree, leg)
    level, error, readers = 0.0, 0.0, plan.leg_readers[leg]
    if parent != NONE:
        level, error = legs[parent - base, LEVEL], legs[parent - base, ERROR]

    for reader in range(readers, plan.leg_readers[leg + 1]):
        j = reader - readers
        for probe in range(plan.reader_probes[reader], plan.reader_probes[reader + 1]):
            start, end = plan.probe_start[probe], plan.probe_end[probe]
            fill_weights(work, legs[own, GROWTH] > 0.0, ops.rate[op], start, end, n, backward)
            value = 0.0
            for k in range(n + 1):
                value += work.weights[0, k] * work.inputs.weights[j, k]
            survival = math.exp(-ops.least_loss[op] * start)
            bound = survival * error + missed if backward else survival * (error + missed)
            bound = (bound + SMALLEST) * work.readers[j, 1] * (end - start if end > start else 1.0)
            unit = level + work.readers[j, 0] + rates.log_scales[plan.probe_scale[probe]]
            found.log_units[probe] = unit
            found.log_probes[probe] = unit + safe_log(value)
            found.log_probe_errors[probe] = unit + safe_log(bound)

    survival = math.exp(-ops.least_loss[op] * plan.leg_time[leg])
    if backward:
        legs[own, LEVEL], legs[own, SCALE], legs[own, ERROR] = 0.0, 1.0, survival * error + missed
        return 0.0
    mask, window = lattice.occupied, plan.leg_window[leg]
    if window != NONE:
        mask = work.spare[0]
        level += vectors.fill_window(lattice, rates.log_windows[window], mask)
    mass = most(vectors.dot(work.states[own], mask), SMALLEST)
    error = least((survival * (error + missed) + SMALLEST) / mass, 1e100)
    excess = 0.0
    if window != NONE:
        # Each window is judged alone. Through hundreds, the bound would grow without meaning.
        excess = error / (WINDOW_ERROR * work.slack) if mass > SMALLEST else math.inf
        error = error if excess > 1.0 else 0.0
    legs[own, LEVEL], legs[own, SCALE], legs[own, ERROR] = level + math.log(mass), 1.0 / mass, error
    return excess
