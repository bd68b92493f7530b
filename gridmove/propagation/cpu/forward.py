"""The forward pass of uniformization over one tree, repeated until its terms are accurate.

Densities are rescaled to sum to 1 after each leg, with the log of the scale carried along. Beside
each state goes a bound on what cutting the series has cost it so far.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove.propagation.compiled import inline, least, most, pin, routine
from gridmove.propagation.cpu import vectors
from gridmove.propagation.cpu.stencil import (
    ALL_TERMS,
    TWO_TERMS,
    Inputs,
    advance,
    fill_coefficients,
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
# Columns of `Work.legs`
TOLERANCE, LEVEL, SCALE, ERROR, SURVIVAL, NEXT_LEVEL, SEEDED = range(7)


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
    coefficients: NDArray
    loaded: NDArray  # the operator and direction that `coefficients` holds
    states: NDArray  # at the end of each leg of a tree, before its window
    adjoints: NDArray
    spare: NDArray  # three vectors
    weights: NDArray  # three sets of weights
    inputs: Inputs
    readers: NDArray  # for each of a leg's, the log of its scale and its greatest weight
    legs: NDArray
    kept: NDArray  # for each leg, its series' first row and number of steps, and the next free row


@routine
def load_operator(
    lattice: Lattice, plan: Schedule, rates: Rates, ops: Operators, work: Work, op: int, back: bool
) -> None:
    """Put an operator's coefficients in `work`, unless they are there."""
    if work.loaded[0] != 2 * op + back:
        work.loaded[0] = 2 * op + back
        moves, loss = rates.moves[plan.op_move[op]], rates.rows[plan.op_loss[op]]
        fill_coefficients(
            lattice, moves, loss, rates.deaths[op], ops.rate[op], back, work.coefficients
        )
        add_switching(lattice, rates.switching, ops.rate[op], back, work.coefficients)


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
) -> None:
    """Compute a leg's series from its parent's state.

    If `totalled`, this is the forward pass: it also finds the leg's own state and what the readers
    in `work.inputs` see. At row 0 it then keeps only the last two terms, which stay in the cache.
    """
    base, origin, op = plan.tree_legs[tree], plan.tree_origin[tree], plan.leg_op[leg]
    parent, start, state = plan.leg_parent[leg], work.series[first], work.states[leg - base]
    if parent == NONE:
        vectors.clear(start)
        for k in range(0 if origin == NONE else lattice.behaviours):
            start[origin + k * lattice.block] = math.exp(rates.log_shares[k])
    else:
        mask = lattice.occupied
        if plan.leg_window[parent] != NONE:
            mask = work.spare[0]
            vectors.fill_window(lattice, rates.log_windows[plan.leg_window[parent]], mask)
        vectors.set_product(
            start, work.legs[parent - base, SCALE], work.states[parent - base], mask
        )

    load_operator(lattice, plan, rates, ops, work, op, origin == NONE)
    weights, gains, row = work.weights[0], work.weights[1], plan.leg_source[leg]
    for k in range(n + 1):
        gains[k] = 1.0 / ops.rate[op]
    if totalled:
        beyond = instant_weights(ops.rate[op] * plan.leg_time[leg], n, weights)
        if origin == NONE:  # values change slowly, so the last term stands for the rest
            weights[n] += beyond
        vectors.clear(state)
    source, sourced = rates.rows[most(row, 0)], row != NONE
    rows = TWO_TERMS if totalled and first == 0 else ALL_TERMS
    readers = plan.leg_readers[leg + 1] - plan.leg_readers[leg] if totalled else 0
    advance(
        lattice, work.coefficients, work.series, stretch_of(first, n, 0, rows, True),
        source, gains, sourced, state, weights, totalled, pin(work.inputs), readers,
    )  # fmt: skip
    if totalled:
        vectors.add_product(state, weights[n], work.series[first + (n & rows)], lattice.occupied)


@inline
def steps_needed(
    plan: Schedule, ops: Operators, leg: int, backward: bool, tolerance: float
) -> tuple[int, float]:
    """Return the steps that a leg needs, and the share of the surviving mass that they miss."""
    op = plan.leg_op[leg]
    rate = ops.rate[op] - (0.0 if backward else ops.least_loss[op])
    return count_terms(rate * plan.leg_time[leg], least(tolerance, 0.01))


@inline
def _log(x: float) -> float:
    return math.log(x) if x > 0.0 else -math.inf


@inline
def _log_add(a: float, b: float) -> float:
    high, low = most(a, b), least(a, b)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


@routine
def _run_leg(
    lattice: Lattice,
    plan: Schedule,
    rates: Rates,
    ops: Operators,
    work: Work,
    found: Readings,
    tree: int,
    leg: int,
    keep: bool,
) -> float:
    """Run a leg and read its probes. Return how many times too large its window's error is."""
    base, op, parent = plan.tree_legs[tree], plan.leg_op[leg], plan.leg_parent[leg]
    backward, own, time = plan.tree_origin[tree] == NONE, work.legs[leg - base], plan.leg_time[leg]
    n, missed = steps_needed(plan, ops, leg, backward, own[TOLERANCE])
    free = 2 * work.longest if leg == base else work.kept[leg - base - 1, 2]
    first = free if keep and free + n < len(work.series) else 0
    work.kept[leg - base, 0], work.kept[leg - base, 1] = first, n
    work.kept[leg - base, 2] = free + n + 1 if first else free
    inputs, n_dense, readers = work.inputs, 0, plan.leg_readers[leg]
    for j in range(plan.leg_readers[leg + 1] - readers):
        inputs.slots[j], work.readers[j, 0], work.readers[j, 1] = (
            plan.reader_slot[readers + j],
            0,
            1,
        )
        for k in range(n + 1):
            inputs.weights[j, k] = 0.0
        if inputs.slots[j] == NONE:
            dense, n_dense = inputs.dense[n_dense], n_dense + 1
            inputs.slots[j] = -n_dense
            work.readers[j, 0] = fill_reader(lattice, plan, rates, readers + j, dense)
            work.readers[j, 1] = vectors.largest_gap(dense, work.spare[2])
    run_series(lattice, plan, rates, ops, work, tree, leg, first, n, np.bool_(True))

    level, error = 0.0, 0.0
    if parent != NONE:
        level, error = work.legs[parent - base, NEXT_LEVEL], work.legs[parent - base, ERROR]
    if backward:  # no later step changes a value by more than the last one did
        missed *= (n + 2) / (n + 2 - ops.rate[op] * time)
        last = first + n if first else 1
        missed *= vectors.largest_gap(work.series[last], work.series[last - 1])
    own[LEVEL] = own[NEXT_LEVEL] = level

    weights = work.weights[0]
    for reader in range(readers, plan.leg_readers[leg + 1]):
        j = reader - readers
        seen, log_unit, peak = inputs.weights[j], level + work.readers[j, 0], work.readers[j, 1]
        for probe in range(plan.reader_probes[reader], plan.reader_probes[reader + 1]):
            start, end = plan.probe_start[probe], plan.probe_end[probe]
            fill_probe_weights(plan, ops.rate[op], probe, n, backward, work.weights)
            value = 0.0
            for k in range(n + 1):
                value += weights[k] * seen[k]
            survival = math.exp(-ops.least_loss[op] * start)
            bound = survival * error + missed if backward else survival * (error + missed)
            bound = (bound + SMALLEST) * peak * (end - start if end > start else 1.0)
            unit = log_unit + rates.log_scales[plan.probe_scale[probe]]
            found.log_units[probe] = unit
            found.log_probes[probe] = unit + _log(value)
            found.log_probe_errors[probe] = unit + _log(bound)

    survival = math.exp(-ops.least_loss[op] * time)
    if backward:
        own[SCALE], own[ERROR] = 1.0, survival * error + missed
        return 0.0
    mask, window = lattice.occupied, plan.leg_window[leg]
    if window != NONE:
        mask = work.spare[0]
        own[NEXT_LEVEL] += vectors.fill_window(lattice, rates.log_windows[window], mask)
    mass = most(vectors.dot(work.states[leg - base], mask), SMALLEST)
    own[NEXT_LEVEL] += math.log(mass)
    own[SCALE] = 1.0 / mass
    own[ERROR] = least((survival * (error + missed) + SMALLEST) / mass, 1e100)
    if window == NONE:
        return 0.0
    # Each window is judged alone. Carried through hundreds, the bound would grow without meaning.
    excess = own[ERROR] / WINDOW_ERROR if mass > SMALLEST else math.inf
    if excess <= 1.0:
        own[ERROR] = 0.0
    return excess


@routine
def fill_probe_weights(
    plan: Schedule, rate: float, probe: int, n: int, backward: bool, weights: NDArray
) -> None:
    """Set `weights[0]` to a probe's weight on each term. A backward tree is read at instants."""
    if backward:
        beyond = instant_weights(rate * plan.probe_end[probe], n, weights[0])
        weights[0, n] += beyond
    else:
        start, end = plan.probe_start[probe], plan.probe_end[probe]
        probe_weights(rate, start, end, n, weights[0], weights[1])


@routine
def _add_up_terms(plan: Schedule, found: Readings, tree: int) -> float:
    """Sum a tree's terms. Return how many times too large the worst one's error is."""
    terms = plan.terms[plan.tree_terms[tree] : plan.tree_terms[tree + 1]]
    for term in terms:
        found.log_sums[term] = found.log_errors[term] = -math.inf
    first = plan.reader_probes[plan.leg_readers[plan.tree_legs[tree]]]
    for probe in range(first, plan.reader_probes[plan.leg_readers[plan.tree_legs[tree + 1]]]):
        term = plan.probe_term[probe]
        found.log_sums[term] = _log_add(found.log_sums[term], found.log_probes[probe])
        found.log_errors[term] = _log_add(found.log_errors[term], found.log_probe_errors[probe])
    worst = 0.0
    for term in terms:
        log_size, allowed = found.log_sums[term], FORWARD_ERROR
        if plan.term_complement[term]:
            log_size = _log(most(-math.expm1(log_size), 1e-6))  # below this, rounding rules
        if plan.term_complement[term] or plan.tree_origin[tree] == NONE:
            allowed = BACKWARD_ERROR
        excess = 0.0
        if found.log_errors[term] > -math.inf:
            excess = math.exp(least(found.log_errors[term] - log_size, 650.0)) / allowed
        found.unresolved[term] = excess > 1.0
        worst = most(worst, excess)
    return worst


@routine
def _first_tolerances(
    lattice: Lattice, plan: Schedule, ops: Operators, work: Work, tree: int
) -> None:
    """Guess how accurate each leg must be. A guess that proves too loose costs a second run."""
    base, n, legs = plan.tree_legs[tree], plan.tree_legs[tree + 1] - plan.tree_legs[tree], work.legs
    if plan.tree_origin[tree] != NONE:
        tolerance = FORWARD_ERROR * 0.02 / len(lattice.slots) / least(n, 60)
        for j in range(n):
            legs[j, TOLERANCE] = tolerance
        return
    # An error in a value fades, on its way to a probe, as fast as the mass does.
    for j in range(n):
        legs[j, SURVIVAL] = (
            1.0 if plan.leg_readers[base + j + 1] > plan.leg_readers[base + j] else 0.0
        )
    for j in range(n - 1, -1, -1):
        leg, reaching = base + j, most(legs[j, SURVIVAL], SMALLEST)
        legs[j, TOLERANCE] = least(BACKWARD_ERROR * 100.0 / least(n, 60) / reaching, 0.01)
        if plan.leg_parent[leg] != NONE:
            above = legs[plan.leg_parent[leg] - base]
            fading = math.exp(-ops.least_loss[plan.leg_op[leg]] * plan.leg_time[leg])
            above[SURVIVAL] = most(above[SURVIVAL], reaching * fading)


@routine
def _tighten(work: Work, first: int, stop: int, excess: float) -> bool:
    """Ask more of some legs. Return False if they already give all that a double can."""
    changed = False
    for j in range(first, stop):
        old = work.legs[j, TOLERANCE]
        # A probe that the series has not reached yet says nothing of how far there is to go.
        new = most(old * most(0.2 / excess, least(old, 1e-10)), SMALLEST)
        work.legs[j, TOLERANCE] = new
        changed |= new < old
    return changed


@routine
def run_forward(
    lattice: Lattice,
    plan: Schedule,
    rates: Rates,
    ops: Operators,
    work: Work,
    found: Readings,
    tree: int,
    keep: bool,
) -> float:
    """Find a tree's terms. Return the worst one's error bound as a share of what is allowed."""
    base, stop = plan.tree_legs[tree], plan.tree_legs[tree + 1]
    _first_tolerances(lattice, plan, ops, work, tree)
    leg = settled = base  # legs before `settled` end in a window that has passed its check
    while True:
        if leg < stop:
            excess = _run_leg(lattice, plan, rates, ops, work, found, tree, leg, keep)
            leg += 1
            if excess > 1.0 and _tighten(work, settled - base, leg - base, excess):
                leg = settled
            elif plan.leg_window[leg - 1] != NONE:
                settled = leg
            continue
        excess = _add_up_terms(plan, found, tree)
        if excess <= 1.0 or not _tighten(work, settled - base, stop - base, excess):
            return excess
        leg = settled
