"""Trees that take each layer together give what they give alone, and what dense matrices give."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmove.likelihood.scores.multinomial import Multinomial
from gridmove.propagation.cpu import tasks, uniformization
from gridmove.propagation.cpu.uniformization import Uniformization, measure_operators
from gridmove.propagation.schedule import NONE, Rates, ScheduleBuilder
from tests.propagation.dense import dense_log_sums, random_problem


def fleet_of_trees(seed, behaviours=1, speed=30.0, shape=(3, 8)):
    """Return six forward trees that fork, then three backward ones. Operator k is layer k's."""
    lattice, neighbours, given, rates = random_problem(seed, shape, False, speed, behaviours)
    random, builder, n_ops = np.random.default_rng(seed), ScheduleBuilder(), len(given.op_move)
    cells = lattice.slots[: len(lattice.slots) // behaviours]
    for backward in [False] * 6 + [True] * 3:
        tree = builder.trees(NONE if backward else random.choice(cells), held=backward)
        ops, parent = np.arange(random.integers(n_ops - 1), n_ops), NONE
        for op in n_ops - 1 - ops if backward else ops:
            for _ in range(1 + (parent != NONE and not backward)):
                time = random.uniform(0.01, 0.1)
                (leg,) = builder.legs(tree, parent, op, time, 0 if backward else NONE)
                builder.probes(leg, builder.terms(1), time, time, slot=random.choice(lattice.slots))
            parent = leg
    plan = builder.build(given.op_move, given.op_loss)
    return lattice, neighbours, plan, rates._replace(log_scales=np.zeros(len(plan.terms)))


def run(lattice, plan, rates, together, threads=1):
    layers = np.arange(len(plan.op_move)) if together else None
    own, gradient = (
        Uniformization(lattice, plan, threads, op_layer=layers),
        Rates(*map(np.zeros_like, rates)),
    )
    score = Multinomial(np.arange(1.0, len(plan.terms) + 1), plan.term_complement)
    log_sums = own.evaluate(rates, measure_operators(lattice, plan, rates, 1), score, gradient)
    return own, log_sums, gradient


def check(lattice, plan, rates, convoys):
    _, expected, expected_gradient = run(lattice, plan, rates, together=False)
    own, log_sums, gradient = run(lattice, plan, rates, together=True)
    assert convoys(len(set(own.tasks.convoy_end)))
    assert np.array_equal(log_sums, expected)
    for ours, theirs in zip(gradient, expected_gradient, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-11 * np.abs(theirs).max(initial=0))
    return own, log_sums


@given(st.integers(0, 10_000), st.integers(1, 3))
def test_a_convoy_changes_no_term_and_no_slope(seed, behaviours):
    lattice, neighbours, plan, rates = fleet_of_trees(seed, behaviours)
    _, log_sums = check(lattice, plan, rates, lambda count: count == 2)
    assert log_sums == pytest.approx(dense_log_sums(lattice, neighbours, plan, rates), abs=1e-7)


def test_trees_that_are_repeated_for_the_far_tail_leave_the_others_as_they_were():
    lattice, _, plan, rates = fleet_of_trees(3, speed=10.0, shape=(3, 24))
    own, log_sums = check(lattice, plan, rates, lambda count: count == 2)
    assert own.steps.all()
    assert log_sums.min() < -30 < -10 < log_sums.max()


def test_convoys_and_their_shelf_are_limited_by_memory(monkeypatch):
    lattice, _, plan, rates = fleet_of_trees(2)
    legs = np.diff(plan.tree_legs)
    monkeypatch.setattr(uniformization, "_SHELF_BYTES", 8 * lattice.size * (legs[6] + 1))
    check(lattice, plan, rates, lambda count: count == 2)
    monkeypatch.setattr(tasks, "_CONVOY_SLOTS", 2 * legs.max() * lattice.size)
    check(lattice, plan, rates, lambda count: 2 < count < 9)


def test_a_tree_with_windows_or_that_turns_back_in_time_goes_alone():
    lattice, _, plan, _ = fleet_of_trees(1)
    windows, ops = plan.leg_window.copy(), plan.leg_op.copy()
    windows[plan.tree_legs[1]], ops[plan.tree_legs[4] - 1] = 0, 0
    plan = plan._replace(leg_window=windows, leg_op=ops)
    found = tasks.split(plan, lattice.size, 1, np.arange(len(plan.op_move)))
    assert found.convoy_end.tolist() == [1, 2, 3, 4, 6, 6, 9, 9, 9]
    turn, later = np.argsort(found.order), plan.leg_parent != NONE
    assert (turn[plan.leg_parent[later]] < turn[later]).all()
    own = slice(plan.tree_legs[1], plan.tree_legs[2])
    assert np.array_equal(found.order[own], np.arange(len(turn))[own])
