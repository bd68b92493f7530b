"""Uniformization on a GPU: batches of trees sized to its memory, level by level."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Floats, Ints
from gridmove.propagation.cpu import logspace
from gridmove.propagation.cpu.forward import FORWARD_ERROR, WINDOW_ERROR, Operators
from gridmove.propagation.cuda.device import Device
from gridmove.propagation.cuda.sweeps import Level, Sweeps
from gridmove.propagation.lattice import Lattice
from gridmove.propagation.poisson import SMALLEST, count_terms, many_weights
from gridmove.propagation.schedule import NONE, Rates, Schedule, levels, owners, within
from gridmove.propagation.seeding import Score

_FIRST_TOLERANCE = 1e-15  # for each leg. A backward tree's values are chances, so it suffices there
_SHARE = 0.4  # of the free memory, for states and again for series


class Cuda:
    """Evaluates a schedule on the device. The host keeps only numbers for each leg and probe."""

    def __init__(self, lattice: Lattice, schedule: Schedule) -> None:
        self.device, self.lattice, self.schedule = Device(), lattice, schedule

    def memory(self, jumps: float) -> float:
        """Return the bytes needed on the host if a leg has up to this many jumps on average."""
        steps = jumps + 8 * math.sqrt(jumps) + 20
        return 24.0 * steps * len(self.schedule.probe_term)

    def evaluate(
        self,
        rates: Rates,
        ops: Operators,
        score: Score,
        gradient: Rates | None,
        ceiling: float = math.inf,
    ) -> Floats:
        """Return log S for each term, and add the score's gradient to `gradient` if given."""
        lattice, plan = self.lattice, self.schedule
        needed = (1 if gradient is None else 2) * (rates.moves.nbytes + rates.rows.nbytes)
        _require(needed, self.device.free_bytes(), "The rates")
        sweeps = Sweeps(self.device, lattice, plan, rates, ops, gradient is not None)
        run = _Batches(sweeps, _SHARE * self.device.free_bytes())
        held, free = run.batches(plan.tree_held), run.batches(~plan.tree_held)
        for trees in held:
            run.read(trees)
        # The last held batch's states can wait on the device, if they leave room for the others.
        waiting = sweeps.set_aside() if held and run.is_small(held[-1]) else None
        for trees in free:
            run.read(trees)
            if gradient is not None:
                run.adjoint(trees, score, gradient)
        found = run.log_sums.copy(), run.log_errors, run.unresolved
        log_sums = logspace.rescue(lattice, plan, rates, ops, *found, score, gradient, ceiling)
        if gradient is not None:
            for trees in reversed(held):
                if waiting is None:
                    run.read(trees)
                else:
                    sweeps.take_up(waiting)
                    waiting = None
                run.adjoint(trees, score, gradient)
            for total, part in ((gradient.moves, sweeps.d_moves), (gradient.rows, sweeps.d_rows)):
                total += self.device.get(part) * lattice.occupied
            if lattice.behaviours > 1:
                d_turns = self.device.get(sweeps.d_turns)[:, lattice.slots]
                np.add.at(gradient.switching, sweeps.pairs, d_turns)
        return log_sums


def _require(needed: float, free: float, what: str) -> None:
    if needed > free:
        raise MemoryError(
            f"{what} would need about {needed / 1e6:,.1f} MB of the GPU's memory, and "
            f"{free / 1e6:,.1f} MB is available for them. Use a coarser grid, or backend='cpu'."
        )


def _runs(costs: Floats, budget: float, what: str) -> Iterator[slice]:
    """Split items, in order, into runs that each cost no more than the budget."""
    _require(costs.max(initial=0), budget, what)
    totals, start = np.append(0, np.cumsum(costs)), 0
    while start < len(costs):
        stop = int(np.searchsorted(totals, totals[start] + budget, side="right")) - 1
        yield slice(start, stop)
        start = stop


class _Batches:
    """One evaluation: the error control of the CPU's forward pass, a whole tree at a time."""

    def __init__(self, sweeps: Sweeps, budget: float) -> None:
        self.sweeps, self.plan, self.ops, self.budget = sweeps, sweeps.plan, sweeps.ops, budget
        plan, self._vector = sweeps.plan, 8.0 * sweeps.lattice.size
        self.tree, self._reader_leg = owners(plan.tree_legs), owners(plan.leg_readers)
        self.tolerance = np.full(len(plan.tree_origin), _FIRST_TOLERANCE)
        # The last element stands for a root's parent.
        self.mass = np.ones(len(plan.leg_op) + 1)
        self.level, self.error = np.zeros((2, len(plan.leg_op) + 1))
        self.values, self.log_units = np.zeros((2, len(plan.probe_term)))
        # Until a term is read, the score is shown some chance for it, and its slope is not used.
        self.log_sums, self.log_errors = np.full((2, len(plan.terms)), -1.0)
        self.unresolved = np.zeros(len(plan.terms), dtype=bool)
        self._dense = np.bincount(
            self._reader_leg[plan.reader_slot == NONE], minlength=len(self.tree)
        )

    def _costs(self, trees: Ints) -> Floats:
        return 2 * self._vector * np.diff(self.plan.tree_legs)[trees]

    def batches(self, chosen: NDArray[np.bool_]) -> list[Ints]:
        trees = np.flatnonzero(chosen)
        runs = _runs(self._costs(trees), self.budget, "One release's states")
        return [trees[run] for run in runs]

    def is_small(self, trees: Ints) -> bool:
        return bool(self._costs(trees).sum() < self.budget / 4)

    def read(self, trees: Ints) -> None:
        """Find the terms of a batch, and leave its states on the device."""
        self.sweeps.hold(within(self.plan.tree_legs, trees)[0])
        while len(trees):
            trees = self.forward(trees)

    def _levels(self, trees: Ints) -> list[tuple[Ints, int]]:
        """Return groups of legs that can run together, parents first, with their steps."""
        plan, groups = self.plan, []
        for legs in levels(plan, within(plan.tree_legs, trees)[0]):
            jumps = float(np.max(self.ops.rate[plan.leg_op[legs]] * plan.leg_time[legs]))
            n = count_terms(jumps, float(self.tolerance[self.tree[legs]].min()))[0]
            costs = self._vector * (n + 7 + 2 * self.sweeps.sides + (3 + n / 8) * self._dense[legs])
            groups += [(legs[run], n) for run in _runs(costs, self.budget, "One month's series")]
        return groups

    def _probes(self, level: Level) -> tuple[Ints, Ints, Ints, Floats]:
        """Return a level's probes, their readers' places, their legs, and weights on the terms."""
        plan = self.plan
        probes, place = within(plan.reader_probes, level.readers)
        legs = level.legs[level.item[place]]
        times = plan.probe_start[probes], plan.probe_end[probes]
        return (
            probes,
            place,
            legs,
            many_weights(self.ops.rate[plan.leg_op[legs]], *times, level.terms - 1),
        )

    def forward(self, trees: Ints) -> Ints:
        """Run trees, and return those that must run again with more terms."""
        plan, sweeps, groups = self.plan, self.sweeps, self._levels(trees)
        for legs, n in groups:
            level = Level(sweeps, legs, n)
            probes, place, _, weights = self._probes(level)
            self.values[probes] = np.einsum("pk,pk->p", weights, level.forward()[place])
            del level  # frees its series before the next is made

        excess, masses = np.zeros(len(self.tolerance)), sweeps.device.get(sweeps.mass)
        for legs, _ in groups:
            parent, window = plan.leg_parent[legs], plan.leg_window[legs]
            self.mass[legs] = mass = masses[sweeps.place[legs]]
            self.level[legs] = self.level[parent] + sweeps.log_peaks[window] + np.log(mass)
            error = np.minimum(self._bounds(legs, plan.leg_time[legs]) / mass, 1e100)
            over = np.where(window == NONE, 0.0, error / WINDOW_ERROR)
            self.error[legs] = np.where((window != NONE) & (over <= 1), 0.0, error)
            np.maximum.at(excess, self.tree[legs], over)
        self._add_up(trees, excess)

        old = self.tolerance[trees]
        factor = np.maximum(0.2 / np.maximum(excess[trees], 0.2), np.minimum(old, 1e-10))
        self.tolerance[trees] = np.where(excess[trees] > 1, np.maximum(old * factor, SMALLEST), old)
        return trees[self.tolerance[trees] < old]

    def _bounds(self, legs: Ints, time: Floats) -> Floats:
        """Return a bound on the mass that the series has lost by these times in the legs."""
        survival = np.exp(-self.ops.least_loss[self.plan.leg_op[legs]] * time)
        lost = self.error[self.plan.leg_parent[legs]] + self.tolerance[self.tree[legs]]
        return (survival * lost + SMALLEST) * (self.sweeps.origin[legs] != NONE)

    def _add_up(self, trees: Ints, excess: Floats) -> None:
        plan, sweeps = self.plan, self.sweeps
        readers = within(plan.leg_readers, within(plan.tree_legs, trees)[0])[0]
        probes, place = within(plan.reader_probes, readers)
        readers, term = readers[place], plan.probe_term[probes]
        legs, start, end = (
            self._reader_leg[readers],
            plan.probe_start[probes],
            plan.probe_end[probes],
        )
        units = self.level[plan.leg_parent[legs]] + sweeps.log_peaks[plan.reader_window[readers]]
        self.log_units[probes] = units = units + sweeps.rates.log_scales[plan.probe_scale[probes]]
        peaks = np.append(sweeps.rates.rows.max(axis=1), 1.0)[plan.reader_row[readers]]
        bounds = self._bounds(legs, start) * peaks * np.where(end > start, end - start, 1.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            for out, values in ((self.log_sums, self.values[probes]), (self.log_errors, bounds)):
                out[term] = -np.inf
                np.logaddexp.at(out, term, units + np.log(values))
            # Errors in log(1 - S) are absolute, and far below the first tolerance's reach.
            size = np.where(plan.term_complement[term], 0.0, self.log_sums[term])
            over = (
                np.nan_to_num(np.exp(np.minimum(self.log_errors[term] - size, 650))) / FORWARD_ERROR
            )
        self.unresolved[term] = over > 1
        np.maximum.at(excess, self.tree[legs], over)

    def adjoint(self, trees: Ints, score: Score, gradient: Rates) -> None:
        plan, counted = self.plan, ~self.unresolved & (self.log_sums > -np.inf)
        slopes = np.where(counted, score.slopes(self.log_sums), 0.0)
        log_sums = np.where(counted, self.log_sums, np.inf)
        for legs, n in reversed(self._levels(trees)):
            level = Level(self.sweeps, legs, n)
            probes, place, _, weights = self._probes(level)
            term = plan.probe_term[probes]
            seeds = slopes[term] * np.exp(self.log_units[probes] - log_sums[term])
            gradient.log_scales[plan.probe_scale[probes]] = seeds * self.values[probes]
            by_reader = np.zeros((len(level.readers), n + 1))
            np.add.at(by_reader, place, seeds[:, None] * weights)
            level.adjoint(by_reader, self.mass, gradient)
            del level
