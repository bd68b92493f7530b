import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gridmove.likelihood.scores.multinomial import Multinomial
from gridmove.propagation.cpu import logspace, uniformization
from gridmove.propagation.cpu.uniformization import Uniformization, measure_operators
from gridmove.propagation.general import General
from gridmove.propagation.multiply import SOLVERS
from gridmove.propagation.poisson import count_terms
from gridmove.propagation.schedule import NONE, Rates, owners
from gridmove.propagation.seeding import compile_rule
from tests.propagation.dense import SCORE, WEIGHTS, dense_log_sums, random_problem

SEEDS = st.integers(0, 10_000)
PROPAGATORS = {name: partial(General, solver=solver) for name, solver in SOLVERS.items()}
PROPAGATORS["uniformization"] = Uniformization


def run(lattice, plan, rates, method="uniformization", score=SCORE):
    gradient = Rates(*map(np.zeros_like, rates))
    ops = measure_operators(lattice, plan, rates, 1)
    return PROPAGATORS[method](lattice, plan, 1).evaluate(rates, ops, score, gradient), gradient


def check_against_dense(seed, shape, wraps, speed, method="uniformization", behaviours=1):
    lattice, neighbours, plan, rates = random_problem(seed, shape, wraps, speed, behaviours)
    log_sums, gradient = run(lattice, plan, rates, method)
    assert log_sums == pytest.approx(dense_log_sums(lattice, neighbours, plan, rates), abs=1e-7)
    random = np.random.default_rng(seed)
    for name, part in rates._asdict().items():
        way = part * random.normal(size=part.shape)

        def value(h, name=name, part=part, way=way):
            moved = rates._replace(**{name: part + h * way})
            return SCORE.values(dense_log_sums(lattice, neighbours, plan, moved)).sum()

        slope = (value(1e-5) - value(-1e-5)) / 2e-5
        assert np.sum(getattr(gradient, name) * way) == pytest.approx(slope, rel=1e-5, abs=2e-6)


@pytest.mark.parametrize("method", PROPAGATORS)
@pytest.mark.parametrize(
    ("shape", "wraps", "speed"),
    [((4, 5), False, 30), ((3, 8), False, 100), ((3, 6), True, 30), ((3, 9), True, 60)],
)
def test_every_kind_of_probe_matches_dense_exponentials(method, shape, wraps, speed):
    check_against_dense(1, shape, wraps, speed, method)


@pytest.mark.parametrize("method", PROPAGATORS)
@pytest.mark.parametrize(
    ("shape", "wraps", "behaviours"), [((3, 8), False, 2), ((3, 4), True, 3), ((3, 3), False, 4)]
)
def test_behaviours_match_dense_exponentials(method, shape, wraps, behaviours):
    check_against_dense(1, shape, wraps, 30, method, behaviours)


@given(SEEDS, st.booleans(), st.floats(20, 60), st.integers(1, 2))
def test_random_problems_match_dense_exponentials(seed, wraps, speed, behaviours):
    check_against_dense(seed, (3, 4), wraps, speed, behaviours=behaviours)


@pytest.mark.parametrize(("rows", "behaviours"), [(50, 1), (26, 2)])
def test_a_grid_taller_than_one_band_matches(rows, behaviours):
    lattice, neighbours, plan, rates = random_problem(3, (rows, 3), False, 900.0, behaviours)
    expected = dense_log_sums(lattice, neighbours, plan, rates)
    assert run(lattice, plan, rates)[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("wraps", "behaviours"), [(False, 1), (True, 1), (False, 2), (True, 4)])
def test_log_space_agrees_with_the_stencil(wraps, behaviours):
    lattice, _, plan, rates = random_problem(5, wraps=wraps, behaviours=behaviours)
    forward = plan.terms[plan.tree_origin[owners(plan.tree_terms)] != NONE]
    score = Multinomial(WEIGHTS * np.isin(np.arange(6), forward), plan.term_complement)
    log_sums, expected = run(lattice, plan, rates, score=score)
    ops, gradient = measure_operators(lattice, plan, rates, 1), Rates(*map(np.zeros_like, rates))
    sums = np.full((2, 6), -1.0)
    found = logspace.rescue(
        lattice, plan, rates, ops, *sums, np.isin(np.arange(6), forward), score, gradient, np.inf
    )
    assert found[forward] == pytest.approx(log_sums[forward], abs=1e-8)
    for ours, theirs in zip(gradient, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)


def product_rule(terms, log_sums, table, slopes):
    for term in terms:
        slopes[term] = table[term, 0] * log_sums[3]


class Product:
    """A score that is no multinomial, and ties every tree to a term of the backward tree."""

    table = (WEIGHTS * (np.arange(6) != 3))[:, None].copy()
    rule = property(lambda self: compile_rule(product_rule))

    def values(self, log_sums):
        return self.table[:, 0] * log_sums * log_sums[3]

    def slopes(self, log_sums):
        return self.table[:, 0] * log_sums[3] + (np.arange(6) == 3) * (self.table[:, 0] @ log_sums)


def check_a_held_tree(propagator):
    lattice, neighbours, plan, rates = random_problem(4, behaviours=2)
    plan, score = plan._replace(tree_held=plan.tree_origin == NONE), Product()
    gradient, ops = Rates(*map(np.zeros_like, rates)), measure_operators(lattice, plan, rates, 1)
    propagator(lattice, plan).evaluate(rates, ops, score, gradient)
    ways = [part * np.random.default_rng(0).normal(size=part.shape) for part in rates]

    def value(h):
        moved = Rates(*(part + h * way for part, way in zip(rates, ways, strict=True)))
        return score.values(dense_log_sums(lattice, neighbours, plan, moved)).sum()

    found = sum(np.sum(part * way) for part, way in zip(gradient, ways, strict=True))
    assert found == pytest.approx((value(1e-5) - value(-1e-5)) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("method", PROPAGATORS)
def test_any_score_can_tie_trees_to_a_held_one(method):
    check_a_held_tree(partial(PROPAGATORS[method], threads=2))


def test_a_held_tree_with_no_room_for_its_states_runs_again(monkeypatch):
    monkeypatch.setattr(uniformization, "_SHELF_BYTES", 0)
    check_a_held_tree(partial(Uniformization, threads=1))


@given(st.floats(1e-6, 3000), st.integers(2, 290))
def test_the_count_of_terms_bounds_the_poisson_tail(mean, digits):
    n, bound = count_terms(mean, 10.0**-digits)
    assert stats.poisson.sf(n, mean) <= bound * (1 + 1e-9) <= 10.0**-digits * (1 + 1e-8)
    assert n <= mean + 1 or stats.poisson.sf(n - 2, mean) > 10.0**-digits / 3


def test_kernels_give_the_same_with_the_compiler_off():
    script = (
        "from tests.propagation.test_schedules import check_against_dense as check;"
        "check(2, (3, 4), True, 8.0, behaviours=2)"
    )
    env = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
