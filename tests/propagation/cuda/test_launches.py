"""Strands, batches, checkpoints and barriers, on random schedules."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmove.propagation.cpu.uniformization import measure_operators
from gridmove.propagation.cuda import strands, sweeps
from gridmove.propagation.cuda.device import source
from gridmove.propagation.cuda.propagator import Cuda
from gridmove.propagation.schedule import NONE, Rates
from tests.propagation.dense import SCORE, dense_log_sums, random_problem
from tests.propagation.test_schedules import check_a_held_tree, run

BARRIERS = [j for j, line in enumerate(source().splitlines(), 1) if "__syncthreads()" in line]


def evaluate(problem, propagator=None):
    """Return every log S and the whole gradient, as one vector."""
    lattice, _, plan, rates = problem
    gradient, ops = Rates(*map(np.zeros_like, rates)), measure_operators(lattice, plan, rates, 1)
    log_sums = (propagator or Cuda(lattice, plan)).evaluate(rates, ops, SCORE, gradient)
    return np.concatenate([log_sums, *gradient], axis=None)


def check(problem):
    lattice, _, plan, rates = problem
    found, (log_sums, gradient) = evaluate(problem), run(lattice, plan, rates)
    np.testing.assert_allclose(found[:6], log_sums, atol=1e-8)
    np.testing.assert_allclose(found[6:], np.concatenate(gradient, axis=None), 1e-5, 1e-7)
    return found


@pytest.mark.parametrize(
    ("wraps", "behaviours"), [(False, 1), (True, 1), (False, 2), (False, 3), (True, 4)]
)
def test_every_kind_of_probe(gpu, wraps, behaviours):
    problem = random_problem(1, wraps=wraps, behaviours=behaviours)
    np.testing.assert_allclose(check(problem)[:6], dense_log_sums(*problem), atol=1e-10)


def test_more_states_than_threads_and_more_jumps_than_exp_can_take(gpu):
    check(random_problem(2, (30, 40), speed=400.0))
    check(random_problem(2, speed=4000.0))


def test_a_held_tree(gpu):
    check_a_held_tree(Cuda)


def test_a_held_tree_in_an_earlier_batch_runs_again(gpu, monkeypatch):
    monkeypatch.setattr(strands, "_cuts", lambda costs, _: list(range(len(costs) + 1)))
    check_a_held_tree(Cuda)


@pytest.mark.parametrize("limit", ["_STRAND_WORK", "_LAUNCH_WORK"])
def test_dear_legs_get_launches_of_their_own(stand_in, monkeypatch, limit):
    problem = random_problem(3, behaviours=2)
    whole, expected = stand_in(), evaluate(problem)
    monkeypatch.setattr(strands, limit, 1.0)
    cut = stand_in()
    np.testing.assert_allclose(evaluate(problem), expected, 1e-11, 1e-13)
    assert cut.counts["launches"] > whole.counts["launches"]


def test_checkpoints_and_fewer_blocks_change_no_bit(stand_in, monkeypatch):
    problem = random_problem(3, (8, 9), speed=300.0)
    stand_in()
    expected = evaluate(problem)
    monkeypatch.setattr(sweeps, "_SERIES_SHARE", 40_000 / 2**31)  # a series takes 100,000 bytes
    assert evaluate(problem).tobytes() == expected.tobytes()


def outcomes(stand_in, **keywords):
    """Return the different results of the two orders of threads, with None for a failure."""
    found = set()
    for way in (False, True):
        stand_in(reversed_threads=way, **keywords)
        result = None
        with contextlib.suppress(ArithmeticError, RuntimeWarning):
            result = evaluate(random_problem(1, behaviours=2)).tobytes()
        found.add(result)
    return found


def test_the_order_of_the_threads_does_not_matter(stand_in):
    [only] = outcomes(stand_in)
    assert only is not None


@pytest.mark.parametrize("line", BARRIERS)
def test_a_missing_barrier_is_noticed(stand_in, line):
    assert outcomes(stand_in, left_out=line) != outcomes(stand_in)


def test_a_barrier_that_some_threads_miss_is_noticed(stand_in):
    code = "#define KERNEL void\nKERNEL part(double n) { if (threadIdx.x < n) __syncthreads(); }"
    for way in (False, True):
        kernel = (
            stand_in(reversed_threads=way).RawModule(code=code, options=()).get_function("part")
        )
        kernel((2,), (32,), (np.float64(32),))
        with pytest.raises(AssertionError, match="same barrier"):
            kernel((2,), (32,), (np.float64(16),))


@given(st.lists(st.floats(0, 1), min_size=1, max_size=60), st.sampled_from([1, 3, 99]))
def test_strands_are_chains_that_follow_their_parents(draws, longest):
    parent = np.array([min(int(x * (j + 1)), j) - 1 for j, x in enumerate(draws)])
    head, wave = strands.find_strands(parent, longest)
    for first in np.unique(head):
        legs = np.flatnonzero(head == first)
        assert len(legs) <= longest and (parent[legs[1:]] == legs[:-1]).all()
        assert set(wave[legs]) == {0 if parent[first] == NONE else wave[parent[first]] + 1}
    assert longest < len(parent) or wave.max() <= np.log2(len(parent))
