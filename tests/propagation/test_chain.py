import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.linalg import expm

from gridmove.errors import ParameterError
from gridmove.propagation.chain import FAR_TAIL, Chain, SparseChain
from gridmove.propagation.lattice import make_lattice, spread
from tests.propagation.dense import dense_generator, random_problem


def random_chain(seed, shape=(4, 5), wraps=False, speed=30.0, behaviours=1):
    """Return a chain of three operators, and their dense generators."""
    lattice, neighbours, plan, rates = random_problem(seed, shape, wraps, speed, behaviours)
    chain = Chain(lattice, rates.moves, plan.op_move, rates.rows[:3], rates.deaths, rates.switching)
    return chain, [dense_generator(lattice, neighbours, plan, rates, op) for op in range(3)]


def integral(p, q, start, end):
    return np.linalg.solve(q.T, p @ (expm(end * q) - expm(start * q)))


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.booleans(), st.booleans(), st.integers(1, 4))
def test_instants_and_integrals_match_dense_exponentials(seed, wraps, backward, behaviours):
    chain, dense = random_chain(seed, wraps=wraps, behaviours=behaviours)
    random = np.random.default_rng(seed)
    p, op = random.random((4, len(dense[0]))), random.integers(0, 3, 4)
    start, end = np.sort(random.uniform(0, 0.2, (2, 4)), axis=0)
    moved, spent = chain.integrate(p, start, end, op, backward=backward)
    for j in range(4):
        q = dense[op[j]].T if backward else dense[op[j]]
        assert moved[j] == pytest.approx(p[j] @ expm(end[j] * q), rel=1e-11)
        assert spent[j] == pytest.approx(integral(p[j], q, start[j], end[j]), rel=1e-8)
    assert chain.generator(2).toarray() == pytest.approx(dense[2])


def test_readings_come_in_the_order_asked_over_a_series_longer_than_the_cache():
    chain, dense = random_chain(1, (40, 3), speed=3000.0)
    p = np.random.default_rng(0).random((3, len(dense[0])))
    out = chain.read(
        p, [2, 0, 2, 0, 0], [0.01, np.nan, np.nan, 0.02, np.nan], [0.05, 0, 0.04] + [0.02] * 2
    )
    assert out[0] == pytest.approx(integral(p[2], dense[0], 0.01, 0.05), rel=1e-7, abs=1e-15)
    assert np.array_equal(out[1], p[0])
    assert out[2] == pytest.approx(p[2] @ expm(0.04 * dense[0]), rel=1e-9)
    assert not out[3].any()
    assert out[4] == pytest.approx(p[0] @ expm(0.02 * dense[0]), rel=1e-9)


def test_threads_change_no_bit():
    chain, dense = random_chain(2, (20, 9), speed=300.0)
    p = np.random.default_rng(0).random((60, len(dense[0])))
    alone = chain.advance(p, 0.1, np.arange(60) % 3)
    chain.threads = 2
    assert np.array_equal(chain.advance(p, 0.1, np.arange(60) % 3), alone)


def test_fish_that_step_outside_are_lost():
    chain, dense = random_chain(3, wraps=True, behaviours=2)
    inside = np.tile(np.arange(len(dense[0]) // 2) % 5 != 4, 2)
    expected = np.zeros(len(inside))
    expected[inside] = expm(0.05 * dense[1][np.ix_(inside, inside)]).sum(axis=0)
    assert chain.within(inside).advance(1.0 * inside, 0.05, 1) == pytest.approx(expected)


def test_both_chains_keep_the_far_tail_of_a_one_way_walk():
    n = 150
    neighbours = np.full((4, n), -1)
    neighbours[0, :-1], neighbours[1, 1:] = np.arange(1, n), np.arange(n - 1)
    lattice = make_lattice((1, n), np.zeros(n, int), np.arange(n), neighbours, False)
    chain = Chain(lattice, spread(lattice, np.eye(4)[:1, :, None] * np.ones(n)))
    exact = stats.poisson.pmf(np.arange(n), 2.0)
    assert exact[-1] < 1e-200
    for own in (chain, SparseChain(chain.generator())):
        moved = own.advance(np.eye(n)[0], 2.0, tolerance=FAR_TAIL)
        assert moved == pytest.approx(exact, rel=1e-11, abs=0)


@pytest.mark.parametrize("rows", [1, 3, 17])
def test_a_sparse_chain_matches_the_dense_exponential(rows):
    q = random_chain(4)[1][0]
    chain, p = SparseChain(sparse.csr_array(q)), np.random.default_rng(0).random((rows, len(q)))
    assert chain.advance(p, 0.1) == pytest.approx(p @ expm(0.1 * q), rel=1e-11)
    assert chain.advance(p, 0.1, backward=True) == pytest.approx(p @ expm(0.1 * q).T, rel=1e-11)


def test_runaway_rates_are_refused():
    chain, dense = random_chain(5, speed=1e12)
    with pytest.raises(ParameterError, match="too fast"):
        chain.advance(np.ones(len(dense[0])), 1.0)
