"""Random schedules, and their result by dense matrix exponentials."""

import numpy as np
from scipy.linalg import expm

from gridmove.likelihood.scores.multinomial import Multinomial
from gridmove.propagation.lattice import make_lattice, spread
from gridmove.propagation.schedule import NONE, Rates, ScheduleBuilder, owners

WEIGHTS = np.array([2.0, -1.5, 1.0, 0.5, 30.0, -20.0])
SCORE = Multinomial(WEIGHTS, np.arange(6) >= 4)


def random_problem(seed, shape=(4, 5), wraps=False, speed=30.0, behaviours=1):
    """Return a lattice with holes, its neighbours, a schedule that uses everything, and rates."""
    random = np.random.default_rng(seed)
    sea = np.ones(shape, bool)
    sea[random.integers(1, shape[0] - 1), random.integers(1, shape[1] - 1)] = False
    rows, columns = np.nonzero(sea)
    number = np.pad(np.where(sea, np.cumsum(sea).reshape(shape) - 1, -1), 1, constant_values=-1)
    if wraps:
        number[:, 0], number[:, -1] = number[:, -2], number[:, 1]
    steps = ((0, 1), (0, -1), (1, 0), (-1, 0))
    neighbours = np.array([number[rows + 1 + y, columns + 1 + x] for y, x in steps])
    lattice = make_lattice(shape, rows, columns, neighbours, wraps, behaviours)

    def slot():
        return random.choice(lattice.slots)

    plan = ScheduleBuilder()
    branching, chain, backward = plan.trees([*random.choice(lattice.slots[: len(rows)], 2), NONE])
    a, b, c = plan.legs(branching, [NONE, 0, 0], [0, 1, 2], [0.05, 0.08, 0.03])
    d, e, f = plan.legs(chain, [NONE, 3, 4], [2, 2, 0], [0.02, 0.0, 0.04], window=[0, 1, NONE])
    g, h, i = plan.legs(backward, [NONE, 6, 6], [1, 0, 2], [0.08, 0.06, 0.07], source=[1, 3, 2])
    point, wide, track, value = plan.terms(4)
    never, early = plan.terms(2, complement=True)
    plan.probes(
        [a, b, b], point, [0.01, 0.0, 0.03], [0.02, 0.08, 0.03], slot=[slot(), *[slot()] * 2]
    )
    plan.probes([b, c, c], wide, 0.01, [0.01, 0.03, 0.02], row=[NONE, 3, 0], window=[NONE, NONE, 2])
    plan.probes(a, early, 0.0, 0.04, row=0)
    plan.probes(f, track, 0.04, 0.04, slot=slot())
    plan.probes([h, i], never, [0.06, 0.02], [0.06, 0.02], slot=[slot(), slot()])
    plan.probes(g, value, 0.05, 0.05, slot=slot())
    schedule = plan.build([0, 1, 0], [0, 1, 2])
    n = len(lattice.slots)
    rates = Rates(
        spread(lattice, speed * random.uniform(0.2, 1, (2, 4, n))),
        spread(lattice, random.uniform(0, 2, (4, n))),
        random.uniform(0.5, 3, 3),
        random.uniform(-1, 0, len(schedule.probe_term)),
        random.uniform(-3, 0, (3, lattice.n_rows + lattice.block)),
        speed * random.uniform(0, 1, (behaviours, behaviours)) * (1 - np.eye(behaviours)),
        np.log(random.dirichlet(np.full(behaviours, 3.0))) * (behaviours > 1),
    )
    assert d < e < f
    return lattice, neighbours, schedule, rates


def dense_generator(lattice, neighbours, plan, rates, op):
    moves = rates.moves[plan.op_move[op]][:, lattice.slots]
    loss = rates.rows[plan.op_loss[op], lattice.slots] + rates.deaths[op]
    (side, cell), n = np.nonzero(neighbours >= 0), neighbours.shape[1]
    q = np.kron(rates.switching - np.diag(rates.switching.sum(axis=1)), np.eye(n))
    for first in range(0, len(q), n):
        np.add.at(q, (first + cell, first + neighbours[side, cell]), moves[side, first + cell])
    return q - np.diag(moves.sum(axis=0) + loss)


def dense_log_sums(lattice, neighbours, plan, rates):
    slots, n = lattice.slots, len(lattice.slots)
    cells = slots[: neighbours.shape[1]]
    row, column = np.divmod(np.tile(cells, lattice.behaviours), lattice.pitch)

    def window(w):
        if w == NONE:
            return np.ones(n)
        return np.exp(rates.log_windows[w, row - 1] + rates.log_windows[w, lattice.n_rows + column])

    sums, states = np.zeros(len(plan.terms)), {}
    for leg, tree in enumerate(owners(plan.tree_legs)):
        op, origin = plan.leg_op[leg], plan.tree_origin[tree]
        q = dense_generator(lattice, neighbours, plan, rates, op)
        start = states.get(plan.leg_parent[leg], np.kron(np.exp(rates.log_shares), cells == origin))

        def integral(a, x, t):
            return expm(t * np.block([[a, x[:, None]], [np.zeros((1, n + 1))]]))[:n, n]

        def at(t, q=q, start=start, leg=leg, origin=origin):
            if origin != NONE:
                return start @ expm(t * q)
            return expm(t * q) @ start + integral(q, rates.rows[plan.leg_source[leg], slots], t)

        states[leg] = at(plan.leg_time[leg]) * window(plan.leg_window[leg])
        for reader in range(*plan.leg_readers[leg : leg + 2]):
            weights = window(plan.reader_window[reader])
            if plan.reader_slot[reader] != NONE:
                weights = slots == plan.reader_slot[reader]
            if plan.reader_row[reader] != NONE:
                weights = weights * rates.rows[plan.reader_row[reader], slots]
            for probe in range(*plan.reader_probes[reader : reader + 2]):
                t, span = plan.probe_start[probe], plan.probe_end[probe] - plan.probe_start[probe]
                seen = integral(q.T, at(t), span) if span else at(t)
                scale = np.exp(rates.log_scales[plan.probe_scale[probe]])
                sums[plan.probe_term[probe]] += scale * seen @ weights
    return np.log(sums)
