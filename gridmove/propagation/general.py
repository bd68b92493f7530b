"""A schedule and its gradient by any routine that can apply a sparse matrix's exponential.

Each leg's state is found at Chebyshev points in time, so probes and their integrals are sums over
those points. For the gradient, each vector that the result is read with is run through the
transposed matrix at the same points. Its convolution with the state is the derivative by each rate.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import NDArray
from scipy.special import ive

from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError
from gridmove.propagation.batch import Batch, Solver
from gridmove.propagation.compiled import kernel
from gridmove.propagation.cpu.forward import Operators
from gridmove.propagation.lattice import Lattice, links, switches, window_places
from gridmove.propagation.schedule import (
    NONE,
    Rates,
    Schedule,
    UnresolvedError,
    levels,
    owners,
    within,
)
from gridmove.propagation.seeding import Score

_NOISE = 2e-15  # of a state's largest value, in each leg
# The greatest share of a probability that this noise may be. The noise sits where the state is
# large, so the real error of a small probability is about a thousandth of this.
_RESOLVED = 1e-3
_VALUES_AT_ONCE = 1_000_000
_MOST_POINTS = 260


class _Clock(NamedTuple):
    """Chebyshev points on [0, 1], and linear maps of the values there."""

    times: Floats
    coefficients: Floats  # to those of the Chebyshev series
    convolution: Floats  # [c, a, b]: of the polynomials through points a and b, at point c

    def at(self, times: Floats) -> Floats:
        return chebyshev.chebvander(2 * times - 1, len(self.times) - 1) @ self.coefficients

    def means(self, start: Floats, end: Floats) -> Floats:
        """Return the weights that give the mean over each interval, which may be an instant."""
        points, weights = legendre.leggauss(len(self.times) // 2 + 1)
        times = start[:, None] + (end - start)[:, None] * (points + 1) / 2
        return weights / 2 @ self.at(times)


@lru_cache(maxsize=2)
def _clock(m: int) -> _Clock:
    times = (1 + chebyshev.chebpts2(m)) / 2
    coefficients = np.linalg.inv(chebyshev.chebvander(2 * times - 1, m - 1)).astype(float)
    clock = _Clock(times, coefficients, np.empty(0))
    points, weights = legendre.leggauss(m)
    values = clock.at(times[:, None] * (points + 1) / 2)
    weighted = values * (times[:, None] * weights / 2)[..., None]
    return clock._replace(convolution=weighted.swapaxes(1, 2) @ values[:, ::-1])


class General:
    """Evaluates a schedule with a `Solver`. All legs at one depth go to it together.

    A vector has the lattice's states, and one more element that stays constant to feed the source.
    """

    def __init__(self, lattice: Lattice, schedule: Schedule, threads: int, solver: Solver) -> None:
        self.lattice, self.schedule, self.threads, self.solver = lattice, schedule, threads, solver
        plan, n = schedule, len(lattice.slots)
        self._side, self._from, to = links(lattice)
        cells = np.arange(n)
        turned, self._pairs = switches(lattice)
        # The entries of Q: links, switches, the diagonal, and the source's column.
        self._rows = np.concatenate([self._from, *[cells] * len(turned), cells, cells])
        self._columns = np.concatenate([to, *turned, cells, np.full(n, n)])
        self._cell = np.full(lattice.size, NONE)
        self._cell[lattice.slots] = cells
        self._origin = plan.tree_origin[owners(plan.tree_legs)]
        self._levels = levels(plan, np.arange(len(plan.leg_op)))
        self._reader_leg, self._probe_reader = owners(plan.leg_readers), owners(plan.reader_probes)
        self._places = window_places(lattice)

    def memory(self, jumps: float) -> float:
        """Return the bytes needed if a leg has up to this many jumps on average."""
        states, points = len(self.lattice.slots) + 1, _count_points(jumps)
        at_once = max(_VALUES_AT_ONCE, points * states)
        return 8.0 * (3 * len(self._origin) * states + 20 * at_once + 3 * points**3)

    def evaluate(
        self,
        rates: Rates,
        ops: Operators,
        score: Score,
        gradient: Rates | None,
        ceiling: float = math.inf,
    ) -> Floats:
        """Return log S for each term, and add the score's gradient to `gradient` if given."""
        plan = self.schedule
        points = _count_points(float(np.max(ops.rate[plan.leg_op] * plan.leg_time)))
        if points > _MOST_POINTS:
            raise ParameterError(
                "The rates are too high for this method. Use the default, method='uniformization'."
            )
        run = _Collocation(self, rates, _clock(points))
        size = max(_VALUES_AT_ONCE // (points * len(self.lattice.slots)), 1)
        groups = [level[i : i + size] for level in self._levels for i in range(0, len(level), size)]
        for legs in groups:
            run.forward(legs)
        log_sums = run.add_up()
        if gradient is not None:
            seeds = run.seeds(log_sums, score.slopes(log_sums), gradient)
            for legs in reversed(groups):
                run.adjoint(legs, seeds, gradient)
        return log_sums


def _count_points(jumps: float) -> int:
    """Return how many points resolve the fastest decay, exp(-2 jumps t), to rounding."""
    orders = np.arange(4, _MOST_POINTS + 1)
    return int(orders[0] + np.sum(ive(orders, jumps) > 1e-16) + 1)


class _Collocation:
    """One evaluation. Densities are rescaled after each leg, and `level` keeps the log scale."""

    def __init__(self, owner: General, rates: Rates, clock: _Clock) -> None:
        self.owner, self.plan, self.rates, self.clock = owner, owner.schedule, rates, clock
        self.slots, self.n = owner.lattice.slots, len(owner.lattice.slots)
        n_legs, n_probes = len(self.plan.leg_op), len(self.plan.probe_term)
        # The last row stands for a root's parent.
        self.ends, self.after = np.zeros((2, n_legs + 1, self.n + 1))
        self.level, self.noise, self.scale = np.zeros((3, n_legs + 1))
        self.values, self.errors, self.log_units = np.zeros((3, n_probes))

    def _solve(self, legs: Ints, which: Ints, starts: Floats, transposed: bool) -> Floats:
        owner, plan, rates = self.owner, self.plan, self.rates
        op, source = plan.leg_op[legs], plan.leg_source[legs]
        moves = rates.moves[plan.op_move[op]][..., self.slots]
        loss = rates.rows[plan.op_loss[op]][:, self.slots] + rates.deaths[op, None]
        gain = rates.rows[source][:, self.slots] * (source != NONE)[:, None]
        turns = rates.switching[owner._pairs]
        between = moves[:, owner._side, owner._from], np.tile(turns.ravel(), (len(legs), 1))
        data = np.hstack([*between, -moves.sum(axis=1) - turns.sum(axis=0) - loss, gain])
        rows, columns = (owner._rows, owner._columns)[:: -1 if transposed else 1]
        order = np.lexsort((columns, rows))
        data = np.ascontiguousarray(data[:, order] * plan.leg_time[legs, None])
        batch = Batch(
            np.searchsorted(rows[order], np.arange(self.n + 2)), columns[order], data, which
        )
        return owner.solver(batch, starts, self.clock.times, owner.threads)

    def _releases(self, legs: Ints) -> tuple[Ints, Ints]:
        """Return the places of the legs that start a forward tree, and their starting states."""
        lattice, origin = self.owner.lattice, self.owner._origin[legs, None]
        roots = np.flatnonzero((self.plan.leg_parent[legs] == NONE) & (origin[:, 0] != NONE))
        slots = origin[roots] + lattice.block * np.arange(lattice.behaviours)
        return roots[:, None], self.owner._cell[slots]

    def _states(self, legs: Ints) -> Floats:
        parent, origin = self.plan.leg_parent[legs], self.owner._origin[legs]
        starts = self.ends[parent]
        starts[(parent == NONE) & (origin == NONE), self.n] = 1
        starts[self._releases(legs)] = np.exp(self.rates.log_shares)
        return self._solve(legs, np.arange(len(legs)), starts, transposed=origin[0] != NONE)

    def _windows(self, windows: Ints) -> tuple[Floats, Floats]:
        """Return windows scaled to a peak of 1, or ones, and the logs of the scales."""
        logs, (row, column) = np.zeros((len(windows), self.n + 1)), self.owner._places
        given = self.rates.log_windows[windows[windows != NONE]]
        logs[windows != NONE, :-1] = given[:, row] + given[:, column]
        peak = logs[:, :-1].max(axis=1, initial=-np.inf)
        logs[:, :-1] -= peak[:, None]
        return np.exp(logs), peak

    def _readers(self, legs: Ints) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        """Return the legs' readers, their legs' places, weights, windows and log scales."""
        plan = self.plan
        readers, place = within(plan.leg_readers, legs)
        slot, row = plan.reader_slot[readers], plan.reader_row[readers]
        windows, peak = self._windows(plan.reader_window[readers])
        weights = windows.copy()
        weights[row != NONE, :-1] *= self.rates.rows[row[row != NONE]][:, self.slots]
        weights[slot != NONE] = np.arange(self.n + 1) == self.owner._cell[slot[slot != NONE], None]
        weights[:, -1] = 0
        return readers, place, weights, windows, peak

    def _probes(self, readers: Ints) -> tuple[Ints, Ints, Floats]:
        """Return the readers' probes, their readers' places, and weights on the points in time."""
        plan = self.plan
        probes, place = within(plan.reader_probes, readers)
        time = np.maximum(plan.leg_time[self.owner._reader_leg[readers[place]]], 1e-300)
        start, end = plan.probe_start[probes], plan.probe_end[probes]
        span = np.where(end > start, end - start, 1.0)
        return probes, place, self.clock.means(start / time, end / time) * span[:, None]

    def forward(self, legs: Ints) -> None:
        plan, parent, states = self.plan, self.plan.leg_parent[legs], self._states(legs)
        unresolved = np.abs(self.clock.coefficients[-2:] @ states).max(axis=(1, 2))
        noise = np.maximum(_NOISE * np.abs(states).max(axis=(1, 2)), unresolved)
        readers, place, weights, _, peak = self._readers(legs)
        seen = np.einsum("rmn,rn->rm", states[place], weights)
        probes, reader, times = self._probes(readers)
        self.values[probes] = np.einsum("pm,pm->p", times, seen[reader])
        errors = (noise + self.noise[parent])[place] * weights.max(axis=1, initial=0)
        self.errors[probes] = errors[reader] * times.sum(axis=1)
        units = (self.level[parent[place]] + peak)[reader]
        self.log_units[probes] = units + self.rates.log_scales[plan.probe_scale[probes]]

        windows, peak = self._windows(plan.leg_window[legs])
        ends = np.maximum(states[:, -1], 0) * windows
        mass = np.where(self.owner._origin[legs] == NONE, 1.0, ends.sum(axis=1))
        lost = ~(mass * _RESOLVED > noise)
        if lost.any():
            trees = owners(plan.tree_legs)[legs[lost]]
            raise UnresolvedError(plan.terms[within(plan.tree_terms, trees)[0]])
        self.scale[legs], self.ends[legs] = 1 / mass, ends / mass[:, None]
        self.level[legs] = self.level[parent] + peak + np.log(mass)
        # Old noise spreads and dies with the state, but a window can single out new noise.
        self.noise[legs] = np.where(plan.leg_window[legs] == NONE, noise / mass, 0.0)

    def add_up(self) -> Floats:
        plan, term = self.plan, self.plan.probe_term
        top = np.full(len(plan.terms), -1e300)
        np.maximum.at(top, term, self.log_units)
        units = np.exp(self.log_units - top[term])
        sums, errors = (np.bincount(term, x * units, len(top)) for x in (self.values, self.errors))
        if (lost := ~plan.term_complement & ~(sums * _RESOLVED > errors)).any():
            raise UnresolvedError(np.flatnonzero(lost))
        return top + np.log(np.maximum(sums, 1e-300))

    def seeds(self, log_sums: Floats, slopes: Floats, gradient: Rates) -> Floats:
        """Return the score's slope by each probe's value, and set its gradient by the scales."""
        plan, term = self.plan, self.plan.probe_term
        seeds = slopes[term] * np.exp(self.log_units - log_sums[term])
        gradient.log_scales[plan.probe_scale] = seeds * self.values
        return seeds

    def _add_windows(self, windows: Ints, shares: Floats, gradient: Rates) -> None:
        for places in self.owner._places:
            index = (windows[windows != NONE, None], places)
            np.add.at(gradient.log_windows, index, shares[windows != NONE, :-1])

    def _add_rows(self, rows: Ints, values: Floats, gradient: Rates) -> None:
        np.add.at(gradient.rows, (rows[rows != NONE, None], self.slots), values[rows != NONE])

    def adjoint(self, legs: Ints, seeds: Floats, gradient: Rates) -> None:
        owner, plan, states, m = self.owner, self.plan, self._states(legs), len(self.clock.times)
        readers, place, weights, windows, _ = self._readers(legs)
        probes, reader, times = self._probes(readers)
        timing = np.zeros((len(readers), m))
        np.add.at(timing, reader, times * seeds[probes, None])
        d_weights = np.einsum("rm,rmn->rn", timing, states[place])
        self._add_rows(plan.reader_row[readers], (d_weights * windows)[:, :-1], gradient)
        self._add_windows(plan.reader_window[readers], d_weights * weights, gradient)
        self._add_windows(plan.leg_window[legs], self.after[legs] * self.ends[legs], gradient)

        after = self.after[legs] * self._windows(plan.leg_window[legs])[0] * self.scale[legs, None]
        place, vectors = np.append(place, np.arange(len(legs))), np.vstack([weights, after])
        timing = np.vstack([timing, np.tile(np.arange(m) == m - 1, (len(legs), 1))])
        forward = owner._origin[legs[0]] != NONE
        sums, size = np.zeros((len(legs), len(owner._rows))), max(len(legs), 8)
        used = np.flatnonzero(vectors.any(axis=1))
        for part in (used[i : i + size] for i in range(0, len(used), size)):
            paths = self._solve(legs, place[part], vectors[part], transposed=not forward)
            before = np.einsum("vm,vmn->vn", timing[part], paths)
            np.add.at(self.after, plan.leg_parent[legs[place[part]]], before)
            if owner.lattice.behaviours > 1:
                d_shares = before[self._releases(legs[place[part]])].sum(axis=0)
                gradient.log_shares[:] += np.exp(self.rates.log_shares) * d_shares
            paths = np.tensordot(timing[part], self.clock.convolution, 1) @ paths
            at_states, at_paths = (owner._rows, owner._columns)[:: 1 if forward else -1]
            _add_products(states, at_states, paths, at_paths, place[part], sums)

        sums *= plan.leg_time[legs, None]
        cuts = [len(owner._side), -2 * self.n, -self.n]
        d_links, d_turns, d_diagonal, d_source = np.split(sums, cuts, axis=1)
        d_turns = d_turns.sum(axis=0).reshape(-1, self.n) - d_diagonal.sum(axis=0)
        np.add.at(gradient.switching, owner._pairs, d_turns)
        d_moves = np.repeat(-d_diagonal[:, None], 4, axis=1)
        d_moves[:, owner._side, owner._from] += d_links
        op = plan.leg_op[legs]
        for layer, part in zip(plan.op_move[op], d_moves, strict=True):
            gradient.moves[layer][:, self.slots] += part
        self._add_rows(plan.op_loss[op], -d_diagonal, gradient)
        self._add_rows(plan.leg_source[legs], d_source, gradient)
        np.add.at(gradient.deaths, op, -d_diagonal.sum(axis=1))


@kernel
def _add_products(
    states: NDArray,
    at_states: NDArray,
    paths: NDArray,
    at_paths: NDArray,
    leg: NDArray,
    out: NDArray,
) -> None:
    for item in range(len(paths)):
        for point in range(paths.shape[1]):
            state, path, sums = states[leg[item], point], paths[item, point], out[leg[item]]
            for entry in range(len(sums)):
                sums[entry] += state[at_states[entry]] * path[at_paths[entry]]
