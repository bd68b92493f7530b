"""The adjoint of the forward pass over one convoy, and the tasks that run both.

The adjoint of a series of powers is Horner's rule, and that of a Chebyshev series is Clenshaw's.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove.propagation.compiled import kernel, least, most, pin, routine
from gridmove.propagation.cpu import vectors
from gridmove.propagation.cpu.control import run_forward
from gridmove.propagation.cpu.forward import (
    COLUMNS,
    GROWTH,
    SCALE,
    SEEDED,
    SLACK,
    Operators,
    Readings,
    Work,
    fill_reader,
    fill_weights,
    load_operator,
    run_series,
    steps_needed,
)
from gridmove.propagation.cpu.stencil import (
    ALL_TERMS,
    add_gradient_sums,
    advance,
    drain_sums,
    in_chebyshev,
    stretch_of,
)
from gridmove.propagation.cpu.switching import drain_switching
from gridmove.propagation.cpu.tasks import Tasks
from gridmove.propagation.lattice import Lattice
from gridmove.propagation.schedule import NONE, Rates, Schedule
from gridmove.propagation.seeding import Rule

# What a task does: find its terms, or run its trees back from known slopes, or both in turn.
READ, SEED, READ_AND_SEED = range(3)


class Buffer(NamedTuple):
    """One task's part of the gradient: the sums of each of its operators, rows and log shares."""

    sums: NDArray
    rows: NDArray
    log_shares: NDArray


class Shelf(NamedTuple):
    """What held trees keep between being read and being seeded. A tree with no room runs again."""

    first: NDArray  # each tree's first row, or NONE
    states: NDArray  # rows as in `Work`
    legs: NDArray


@routine
def _copy_legs(
    states: NDArray, legs: NDArray, from_states: NDArray, from_legs: NDArray, count: int
) -> None:
    for j in range(count):
        vectors.copy(states[j], from_states[j])
        for column in range(COLUMNS):
            legs[j, column] = from_legs[j, column]


@routine
def _seed_readers(
    lattice: Lattice,
    plan: Schedule,
    rates: Rates,
    work: Work,
    found: Readings,
    tasks: Tasks,
    buffer: Buffer,
    gradient: Rates,
    leg: int,
    rate: float,
    first: int,
    n: int,
    backward: bool,
    chebyshev: bool,
) -> int:
    """Turn a leg's readers into inputs of its adjoint series, and return their number."""
    inputs, n_dense, base = work.inputs, 0, plan.leg_readers[leg]
    times = 2.0 if chebyshev else 1.0
    for reader in range(base, plan.leg_readers[leg + 1]):
        seeds = inputs.weights[reader - base]
        for k in range(n + 1):
            seeds[k] = 0.0
        for probe in range(plan.reader_probes[reader], plan.reader_probes[reader + 1]):
            term = plan.probe_term[probe]
            gradient.log_scales[plan.probe_scale[probe]] = 0.0
            if found.unresolved[term] or found.log_sums[term] == -math.inf:
                continue
            slope = found.slopes[term]
            share = math.exp(found.log_probes[probe] - found.log_sums[term])
            gradient.log_scales[plan.probe_scale[probe]] = slope * share
            seed = times * slope * math.exp(found.log_units[probe] - found.log_sums[term])
            start, end = plan.probe_start[probe], plan.probe_end[probe]
            fill_weights(work, chebyshev, rate, start, end, n, backward)
            for k in range(n + 1):
                seeds[n - k] += seed * work.weights[0, k]
        inputs.slots[reader - base] = plan.reader_slot[reader]
        if plan.reader_slot[reader] != NONE:
            continue

        dense, d_dense = inputs.dense[n_dense], work.spare[1]
        n_dense += 1
        inputs.slots[reader - base] = -n_dense
        fill_reader(lattice, plan, rates, reader, dense)
        row, window, mask = plan.reader_row[reader], plan.reader_window[reader], lattice.occupied
        if row == NONE and window == NONE:
            continue
        vectors.clear(d_dense)
        for k in range(n + 1):
            vectors.add_product(d_dense, seeds[n - k] / times, work.series[first + k], mask)
        if window != NONE:
            vectors.add_margins(lattice, d_dense, dense, gradient.log_windows[window])
            mask = work.spare[0]
            vectors.fill_window(lattice, rates.log_windows[window], mask)
        if row != NONE:
            vectors.add_product(buffer.rows[tasks.reader_place[reader]], 1.0, d_dense, mask)
    return plan.leg_readers[leg + 1] - base


@routine
def _run_adjoint(
    lattice: Lattice,
    plan: Schedule,
    rates: Rates,
    ops: Operators,
    work: Work,
    found: Readings,
    tasks: Tasks,
    buffer: Buffer,
    gradient: Rates,
    lead: int,
) -> None:
    """Add a convoy's gradient to `buffer`, and set that of its own scales and windows."""
    base, stop = work.base[0], plan.tree_legs[tasks.convoy_end[lead]]
    backward, own = plan.tree_origin[lead] == NONE, work.longest + 1
    for leg in range(base, stop):
        work.legs[leg - base, SEEDED] = 0.0
    for turn in range(stop - 1, base - 1, -1):
        leg = tasks.order[turn]
        tree = tasks.leg_tree[leg]
        j, op, parent = leg - base, plan.leg_op[leg], plan.leg_parent[leg]
        rate, first, chebyshev = ops.rate[op], work.kept[j], work.legs[j, GROWTH] > 0.0
        n = steps_needed(plan, ops, work, tree, leg, work.legs[j, SLACK])[0]
        if first == 0:
            last = n - 1  # the sums need no more, but the slope of a dense reader's weights does
            for reader in range(plan.leg_readers[leg], plan.leg_readers[leg + 1]):
                last = n if plan.reader_slot[reader] == NONE else last
            run_series(lattice, plan, rates, ops, work, tree, leg, first, last, np.bool_(False))
        n_inputs = _seed_readers(
            lattice, plan, rates, work, found, tasks, buffer, gradient,
            leg, rate, first, n, backward, chebyshev,
        )  # fmt: skip

        # The adjoint series runs from term n down to term 0.
        weights, reverse, gains = work.weights[0], work.weights[1], work.weights[2]
        fill_weights(work, chebyshev, rate, plan.leg_time[leg], plan.leg_time[leg], n, backward)
        # Each Chebyshev step but the first takes 2 P. So the adjoint is doubled, and term 0 halved.
        times = 2.0 if chebyshev else 1.0
        for k in range(n + 1):
            reverse[n - k], gains[k] = times * weights[k], 1.0 / rate
        if chebyshev:
            gains[n - 1] *= 0.5
            vectors.set_scaled(work.series[first], 0.5, work.series[first])
        row = int(work.legs[j, SEEDED]) - 1
        seeded, after = row >= 0, work.states[most(row, 0)]
        if seeded:
            vectors.set_scaled(work.series[own], reverse[0], after)
        else:
            vectors.clear(work.series[own])
        side = load_operator(lattice, plan, rates, ops, work, op, not backward)
        d_source, sourced = buffer.rows[tasks.source_place[leg]], plan.leg_source[leg] != NONE
        sums, steps = buffer.sums[tasks.leg_place[leg]], 0
        # A few terms at a time, which go into the sums before they leave the cache.
        for done in range(0, n, work.stride):
            for row in range(own - chebyshev, own + 1 if done else 0):
                vectors.copy(work.series[row], work.series[row + steps])
            steps = least(work.stride, n - done)
            stretch = stretch_of(own, steps, done, ALL_TERMS, False)
            advance(
                lattice, work.coefficients[side], work.series,
                in_chebyshev(stretch, n - 1) if chebyshev else stretch,
                after, reverse, seeded, d_source, gains, sourced, pin(work.inputs), n_inputs,
            )  # fmt: skip
            other = first + n - done - steps
            densities, values = (own, other) if backward else (other, own)
            add_gradient_sums(lattice, work.series, densities, values, steps, sums)

        if parent == NONE:
            for k in range(0 if backward or lattice.behaviours == 1 else lattice.behaviours):
                value = work.series[own + steps, plan.tree_origin[tree] + k * lattice.block]
                buffer.log_shares[k] += math.exp(rates.log_shares[k]) * value / times
            continue
        above, mask, window = parent - base, lattice.occupied, plan.leg_window[parent]
        if window != NONE:
            mask = work.spare[0]
            vectors.fill_window(lattice, rates.log_windows[window], mask)
        row = int(work.legs[above, SEEDED]) - 1
        if row < 0:
            row = j  # its children have all been run, so this state is spent
        before, scale = work.states[row], work.legs[above, SCALE] / times
        if work.legs[above, SEEDED] > 0.0:
            vectors.add_product(before, scale, work.series[own + steps], mask)
        elif window == NONE and not lattice.ring:
            vectors.set_scaled(before, scale, work.series[own + steps])
        else:
            vectors.set_product(before, scale, work.series[own + steps], mask)
        work.legs[above, SEEDED] = row + 1.0
        if window != NONE:
            vectors.add_margins(lattice, before, work.states[above], gradient.log_windows[window])


@kernel
def run_task(
    lattice: Lattice,
    plan: Schedule,
    rates: Rates,
    ops: Operators,
    work: Work,
    found: Readings,
    tasks: Tasks,
    buffer: Buffer,
    gradient: Rates,
    shelf: Shelf,
    rule: Rule,
    table: NDArray,
    task: int,
    job: int,
) -> None:
    """Run each convoy of a task forward, and at once back, while its states are in the cache."""
    work.loaded[0] = work.loaded[1] = NONE
    common = pin(lattice), pin(plan), pin(rates), pin(ops), pin(work), pin(found), pin(tasks)
    lead = tasks.trees[task, 0]
    while lead < tasks.trees[task, 1]:
        end, work.base[0] = tasks.convoy_end[lead], plan.tree_legs[lead]
        row, count = shelf.first[lead], plan.tree_legs[end] - plan.tree_legs[lead]
        if job == SEED and row != NONE:
            _copy_legs(work.states, work.legs, shelf.states[row:], shelf.legs[row:], count)
            for j in range(count):
                work.kept[j] = 0
        else:
            run_forward(*common, lead, job != READ)
        if job == READ and row != NONE:
            _copy_legs(shelf.states[row:], shelf.legs[row:], work.states, work.legs, count)
        for tree in range(lead, end if job == READ_AND_SEED else lead):
            terms = plan.terms[plan.tree_terms[tree] : plan.tree_terms[tree + 1]]
            rule(terms, found.log_sums, table, found.slopes)
        if job != READ:
            _run_adjoint(*common, pin(buffer), pin(gradient), lead)
        lead = end


@kernel
def drain_buffer(
    layout: Lattice, ops: NDArray, rate: NDArray, rows: NDArray, buffer: Buffer, gradient: Rates
) -> None:
    """Add a task's buffer to the gradient, and clear it for the next task.

    `ops` has, for each of the task's operators, its number, its set of moves and its row of losses.
    """
    lattice = pin(layout)
    for place in range(len(ops)):
        op, sums = ops[place, 0], buffer.sums[place]
        d_moves, d_loss = gradient.moves[ops[place, 1]], gradient.rows[ops[place, 2]]
        drain_switching(lattice, sums, rate[op], gradient.switching)
        gradient.deaths[op] += drain_sums(lattice, sums, rate[op], d_moves, d_loss)
    for place in range(len(rows)):
        vectors.add_product(gradient.rows[rows[place]], 1.0, buffer.rows[place], lattice.occupied)
        vectors.clear(buffer.rows[place])
    for k in range(lattice.behaviours):
        gradient.log_shares[k] += buffer.log_shares[k]
        buffer.log_shares[k] = 0.0
