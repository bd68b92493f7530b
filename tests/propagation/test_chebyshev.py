"""The Chebyshev series keeps every probability's accuracy, or gives way to uniformization."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import ive

from gridmove.likelihood.scores.multinomial import Multinomial
from gridmove.propagation import bessel
from gridmove.propagation.compiled import kernel
from gridmove.propagation.cpu.uniformization import Uniformization, measure_operators
from gridmove.propagation.lattice import make_lattice, spread
from gridmove.propagation.schedule import NONE, Rates, ScheduleBuilder

MONTH = 1 / 12


@kernel
def weights(rate, start, end, out, spare):
    return bessel.chebyshev_weights(rate, start, end, len(out) - 1, out, spare)


@pytest.mark.parametrize("mean", [0.0, 1e-9, 0.3, 7.0, 240.0, 30000.0])
def test_the_weights_are_bessel_functions_and_their_integrals(mean):
    count = bessel.count_weights(mean)
    out, spare, k = np.empty(count + 3), np.empty(count), np.arange(count + 3)
    assert ive(count, mean) < 1e-22
    weights(2.0, mean / 2, mean / 2, out, spare)
    np.testing.assert_allclose(out, (1 + (k > 0)) * ive(k, mean), rtol=1e-11, atol=1e-21)
    assert weights(2.0, mean / 2, mean / 2, out[:2], spare) + out[:2].sum() == pytest.approx(1)
    if mean:
        weights(2.0, mean / 5, mean / 2, out, spare)
        for j in (0, 1, count // 4):
            exact = quad(lambda t, j=j: ive(j, 2 * t), mean / 5, mean / 2, epsabs=0, epsrel=1e-11)
            assert out[j] == pytest.approx((1 + (j > 0)) * exact[0], rel=1e-9)


def ocean(seed, speed, drift=0.0, swirl=0.0, death=2.0, fishing=1.0, far=1.0, side=24, count=1):
    """Return cohorts, each read once within `far` of the width from its release, and a value."""
    random = np.random.default_rng(seed)
    sea = random.uniform(size=(side, side)) > 0.08
    sea[side // 2] = True
    rows, columns = np.nonzero(sea)
    number = np.pad(np.where(sea, np.cumsum(sea).reshape(sea.shape) - 1, -1), 1, constant_values=-1)
    steps = ((0, 1), (0, -1), (1, 0), (-1, 0))
    neighbours = np.array([number[rows + 1 + y, columns + 1 + x] for y, x in steps])
    lattice = make_lattice(sea.shape, rows, columns, neighbours, False, count)
    east, north = drift + swirl * (2 * rows / side - 1), swirl * (1 - 2 * columns / side)
    lean = np.exp(np.array([east, -east, north, -north]) / 2) * (neighbours >= 0)
    moves = speed * lean * random.uniform(0.5, 1, (3, 1, len(rows)))
    moves = np.concatenate([moves / 9**k for k in range(count)], axis=2)

    plan, line = ScheduleBuilder(), lattice.slots[: len(rows)][rows == side // 2]
    for _ in range(12):
        origin, first = random.integers(side), plan.n_legs
        legs = plan.legs(plan.trees(line[origin]), [NONE, first, first + 1], [0, 1, 2], MONTH)
        end = random.uniform(0.1, 1) * MONTH
        target = np.clip(origin + round(far * side * random.uniform(-1, 1)), 0, side - 1)
        start = end * random.choice([0, 0.9, 1])
        plan.probes(random.choice(legs), plan.terms(1), start, end, slot=line[target])
    first, ops = plan.n_legs, [2, 1, 0]
    legs = plan.legs(plan.trees(NONE), [NONE, first, first + 1], ops, MONTH, source=ops)
    plan.probes(
        legs[2], plan.terms(3, complement=True), MONTH / 2, MONTH / 2, slot=line[[0, 5, -1]]
    )
    schedule = plan.build([0, 1, 2], [0, 1, 2])
    rates = Rates(
        spread(lattice, moves),
        spread(lattice, fishing * random.uniform(size=(3, len(rows))) ** 8),
        np.full(3, death),
        np.zeros(15),
        np.zeros((0, lattice.n_rows + lattice.block)),
        5.0 * (1 - np.eye(count)),
        np.full(count, -np.log(count)),
    )
    return lattice, schedule, rates


def solve(lattice, plan, rates, **options):
    gradient, propagator = (
        Rates(*map(np.zeros_like, rates)),
        Uniformization(lattice, plan, 1, **options),
    )
    score = Multinomial(np.ones(len(plan.terms)), plan.term_complement)
    ops = measure_operators(lattice, plan, rates, 1)
    log_sums = propagator.evaluate(rates, ops, score, gradient)
    by_logs = np.concatenate([(d * x).ravel() for d, x in zip(gradient[:3], rates, strict=False)])
    return log_sums, by_logs, propagator.steps


def errors(problem):
    """Return the worst errors of a log S and of the gradient, and the steps of both series."""
    found, slopes, steps = solve(*problem)
    exact, exact_slopes, _ = solve(*problem, chebyshev=False, slack=1e-4)
    worst = np.abs(slopes - exact_slopes).max() / np.abs(exact_slopes).max()
    return np.abs(found - exact).max(), worst, steps


@given(
    st.integers(0, 1000),
    st.floats(0, 3),
    st.sampled_from([0.0, 0.3, 1.0, 4.0]),
    st.sampled_from([0.0, 0.5, 3.0]),
    st.sampled_from([0.0, 3.0, 400.0]),
    st.sampled_from([1e-9, 1.0, 300.0]),
    st.integers(1, 2),
)
def test_any_drift_and_distance_agree_with_uniformization(
    seed, log_speed, drift, swirl, death, fishing, count
):
    problem = ocean(seed, 10**log_speed, drift, swirl, death, fishing, side=16, count=count)
    value, gradient, _ = errors(problem)
    assert value < 1e-7
    assert gradient < 1e-6


def test_diffusion_needs_under_half_of_the_steps():
    problem = ocean(1, speed=700.0, far=0.3)
    value, gradient, (powers, chebyshev) = errors(problem)
    assert max(value, gradient) < 1e-9
    assert powers == 0
    assert chebyshev < 0.5 * solve(*problem, chebyshev=False)[2][0]


@pytest.mark.parametrize("hard", [{"speed": 3.0}, {"speed": 300.0, "swirl": 4.0}])
def test_the_far_tail_and_strong_currents_fall_back(hard):
    value, gradient, (powers, _) = errors(ocean(2, **hard))
    assert powers > 0
    assert max(value, gradient) < 1e-7


def test_terms_that_grow_without_bound_leave_nothing_behind():
    value, gradient, (powers, _) = errors(ocean(3, speed=3000.0, swirl=8.0, far=0.1, side=8))
    assert powers > 0
    assert max(value, gradient) < 1e-7
