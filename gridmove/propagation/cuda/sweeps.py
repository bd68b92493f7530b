"""The launches that take many legs forward at once, and back. States stay on the device."""

from typing import Any

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.propagation.cpu.forward import Operators
from gridmove.propagation.cuda.device import Device
from gridmove.propagation.lattice import Lattice, links, spread, switches
from gridmove.propagation.poisson import SMALLEST, many_weights
from gridmove.propagation.schedule import NONE, Rates, Schedule, owners, within


class Sweeps:
    """One evaluation's rates and gradient on the device, with the states of the trees at hand."""

    def __init__(
        self,
        device: Device,
        lattice: Lattice,
        plan: Schedule,
        rates: Rates,
        ops: Operators,
        wanted: bool,
    ) -> None:
        self.device, self.lattice, self.plan, self.rates, self.ops = (
            device,
            lattice,
            plan,
            rates,
            ops,
        )
        side, cell, other = links(lattice)
        turned, self.pairs = switches(lattice)
        self.sides = 4 + len(turned)
        neighbour = np.full((self.sides, lattice.size), NONE)
        neighbour[4:, lattice.slots] = lattice.slots[turned]
        self.turns = device.put(spread(lattice, rates.switching[self.pairs]))
        self.shares = device.put(np.exp(rates.log_shares))
        neighbour[side, lattice.slots[cell]] = lattice.slots[other]
        parts = np.split(rates.log_windows, [lattice.n_rows], axis=1)
        peaks = [part.max(axis=1, keepdims=True) for part in parts]
        # The last element serves a window of NONE.
        self.log_peaks = np.append(peaks[0] + peaks[1], 0.0)
        factors = np.exp(np.hstack([part - peak for part, peak in zip(parts, peaks, strict=True)]))
        self.neighbour, self.occupied, self.moves, self.rows, self.factors = map(
            device.put, (neighbour, lattice.occupied, rates.moves, rates.rows, factors)
        )
        self.shape = lattice.size, lattice.pitch, lattice.block, lattice.n_rows
        self.origin = plan.tree_origin[owners(plan.tree_legs)]
        self.place = np.full(len(plan.leg_op) + 1, NONE)  # of each leg's state; NONE maps to NONE
        if wanted:
            self.d_moves, self.d_rows, self.d_turns = (
                device.zeros(*part.shape) for part in (rates.moves, rates.rows, self.turns)
            )

    def hold(self, legs: Ints) -> None:
        """Make room for the states of these legs, in place of any others."""
        self.states = self.after = None  # frees the old ones first
        self.place[legs] = np.arange(len(legs))
        self.states, self.after = (
            self.device.zeros(len(legs), self.lattice.size) for _ in range(2)
        )
        self.mass = self.device.put(np.ones(len(legs)))

    def set_aside(self) -> tuple[Any, Any, Any]:
        """Return the states at hand, so that they outlast the next `hold`."""
        return self.states, self.after, self.mass

    def take_up(self, states: tuple[Any, Any, Any]) -> None:
        """Go on with states that were set aside."""
        self.states, self.after, self.mass = states

    def margins(self, which_a: Ints, a: Any, which_b: Ints | None = None, b: Any = None) -> Any:
        """Return sums of a * b, or of a alone, along each lattice row and then each column."""
        if which_b is None:
            which_b, b = np.zeros_like(which_a), self.occupied
        out = self.device.zeros(len(which_a), self.lattice.n_rows + self.lattice.block)
        self.device.launch("margins", out.size, *self.shape, which_a, a, which_b, b, out)
        return out

    def totals(self, margins: Any, which: Ints, out: Any, least: float = -np.inf) -> None:
        """Set `out[which]` to the totals of some `margins`."""
        sizes = margins.shape[1], self.lattice.n_rows
        self.device.launch("add_up", len(which), *sizes, least, which, margins, out)

    def gather(
        self, targets: Ints, sources: Ints, values: Any, out: Any, scales: Any = 1.0
    ) -> None:
        """Add vectors of `values` to vectors of `out`, leaving out targets below 0."""
        order = np.flatnonzero(targets >= 0)
        order = order[np.argsort(targets[order], kind="stable")]
        distinct, first = np.unique(targets[order], return_index=True)
        lists = (
            np.append(first, len(order)),
            sources[order],
            np.broadcast_to(scales, len(targets))[order],
        )
        size = self.lattice.size
        self.device.launch("gather", len(distinct) * size, size, distinct, *lists, values, out)


class Level:
    """Legs of one depth and direction, with their series of `n` steps on the device.

    Attributes
    ----------
    readers, item : numpy.ndarray
        The legs' readers, those of single slots first, and the place of each one's leg.
    """

    def __init__(self, sweeps: Sweeps, legs: Ints, n: int) -> None:
        self.sweeps, self.legs, self.terms = sweeps, legs, n + 1
        plan, device, size = sweeps.plan, sweeps.device, sweeps.lattice.size
        readers, item = within(plan.leg_readers, legs)
        order = np.argsort(plan.reader_slot[readers] == NONE, kind="stable")
        self.readers, self.item = readers[order], item[order]
        self._n_points = int(np.sum(plan.reader_slot[readers] != NONE))
        columns = (plan.reader_slot, plan.reader_row, plan.reader_window)
        table = np.column_stack([self.item, *(column[self.readers] for column in columns)])
        self._wide = table[self._n_points :]
        self._point_table, self._wide_table = map(device.put, np.split(table, [self._n_points]))

        op, limits = plan.leg_op[legs], np.searchsorted(self._wide[:, 0], np.arange(len(legs) + 1))
        self.backward, self.width = bool(sweeps.origin[legs[0]] == NONE), len(legs) * size
        rows = [sweeps.place[legs], sweeps.place[plan.leg_parent[legs]], sweeps.origin[legs]]
        rows += [plan.op_move[op], plan.op_loss[op], plan.leg_source[legs], plan.leg_window[legs]]
        self._table = device.put(np.column_stack([*rows, limits[:-1], limits[1:]]))
        rate, time = sweeps.ops.rate[op], plan.leg_time[legs]
        self._rate, self._death = device.put(rate), device.put(sweeps.rates.deaths[op])
        self._weights = device.put(many_weights(rate, time, time, n))

        self._dense = device.zeros(len(self._wide), size)
        inputs = (self._wide_table, sweeps.occupied, sweeps.rows, sweeps.factors, self._dense)
        device.launch("fill_readers", self._dense.size, *sweeps.shape, *inputs)
        self._coefficients, self._series = (
            device.zeros(sweeps.sides + 1, self.width),
            device.zeros(n + 1, self.width),
        )
        self._fill_coefficients(self.backward)
        device.launch(
            "start_series", self.width, *sweeps.shape[:3], self._table, sweeps.shares,
            sweeps.states, sweeps.mass, self._series,
        )  # fmt: skip
        for k in range(n):
            device.launch(
                "step_series", self.width, size, sweeps.sides, k, self._table, self._rate,
                sweeps.neighbour, self._coefficients, sweeps.rows, self._series,
            )  # fmt: skip

    def _fill_coefficients(self, backward: bool) -> None:
        s = self.sweeps
        s.device.launch(
            "fill_coefficients", self.width, s.lattice.size, s.sides, backward, self._table,
            self._rate, self._death, s.neighbour, s.occupied, s.moves, s.turns, s.rows,
            self._coefficients,
        )  # fmt: skip

    def forward(self) -> Floats:
        """Set the legs' states and masses. Return what each reader sees of each term."""
        s, device, terms = self.sweeps, self.sweeps.device, self.terms
        inputs = (self._table, self._weights, s.factors, self._series, s.states)
        device.launch("finish_series", self.width, *s.shape, terms, *inputs)
        if not self.backward:
            s.totals(s.margins(s.place[self.legs], s.states), s.place[self.legs], s.mass, SMALLEST)
        points, wide = device.zeros(self._n_points, terms), device.zeros(len(self._wide), terms)
        sizes = s.lattice.size, self.width, terms
        device.launch("read_points", points.size, *sizes, self._point_table, self._series, points)
        reader, k = np.divmod(np.arange(wide.size), terms)
        vectors = k * len(self.legs) + self._wide[reader, 0]
        s.totals(s.margins(vectors, self._series, reader, self._dense), np.arange(wide.size), wide)
        return np.vstack([device.get(points), device.get(wide)])

    def _at_origins(self, values: Any) -> Floats:
        """Return, for each behaviour, the sum of the legs' values where their trees start."""
        s, lattice = self.sweeps, self.sweeps.lattice
        item, k = np.divmod(np.arange(len(self.legs) * lattice.behaviours), lattice.behaviours)
        table = np.full((len(item), 4), NONE)
        table[:, 0], table[:, 1] = item, s.origin[self.legs[item]] + k * lattice.block
        seen = s.device.zeros(len(self.legs), lattice.behaviours)
        s.device.launch("read_points", seen.size, lattice.size, self.width, 1, table, values, seen)
        return s.device.get(seen).sum(axis=0)

    def adjoint(self, seeds: Floats, mass: Floats, gradient: Rates) -> None:
        """Run the adjoint, given the slope by what each reader saw, and every leg's mass."""
        s, device, plan, legs = self.sweeps, self.sweeps.device, self.sweeps.plan, self.legs
        size, terms, items = s.lattice.size, self.terms, np.arange(len(legs))
        point_seeds, wide_seeds = map(device.put, np.split(seeds, [self._n_points]))
        self._fill_coefficients(not self.backward)
        later, now, sums = (device.zeros(n, self.width) for n in (1, 1, s.sides + 2))
        for k in reversed(range(terms)):
            later, now = now, later
            device.launch(
                "step_adjoint", self.width, *s.shape, s.sides, terms, k, self.backward, self._table,
                self._rate, self._weights, s.neighbour, self._coefficients, s.factors, s.after,
                self._dense, wide_seeds, self._series, later, now, sums,
            )  # fmt: skip
            device.launch(
                "seed_points", self._n_points, size, terms, k, self._point_table, point_seeds, now
            )
        parent, op = plan.leg_parent[legs], plan.leg_op[legs]
        s.gather(s.place[parent], items, now, s.after, 1 / mass[parent])
        first = (s.sides + 2) * items
        for side in range(4):
            s.gather(4 * plan.op_move[op] + side, first + side, sums, s.d_moves)
        for side in range(4, s.sides):
            s.gather(np.full(len(legs), side - 4), first + side, sums, s.d_turns)
        if s.lattice.behaviours > 1 and not self.backward and parent[0] == NONE:
            gradient.log_shares[:] += np.exp(s.rates.log_shares) * self._at_origins(now)
        s.gather(plan.op_loss[op], first + s.sides, sums, s.d_rows)
        s.gather(plan.leg_source[legs], first + s.sides + 1, sums, s.d_rows)
        by_row = device.get(s.margins(first + s.sides, sums))[:, : s.lattice.n_rows]
        np.add.at(gradient.deaths, op, by_row.sum(axis=1))

        j = legs[plan.leg_window[legs] != NONE]
        margins = s.margins(s.place[j], s.after, s.place[j], s.states)
        np.add.at(gradient.log_windows, plan.leg_window[j], device.get(margins))
        wide, (_, _, row, window) = np.arange(len(self._wide)), self._wide.T
        both = device.zeros(len(wide), 2, size)
        inputs = (self._wide_table, wide_seeds, s.factors, self._series, both)
        device.launch("reader_gradients", len(wide) * size, *s.shape, self.width, terms, *inputs)
        s.gather(row, 2 * wide + 1, both, s.d_rows)
        j = wide[window != NONE]
        np.add.at(
            gradient.log_windows, window[j], device.get(s.margins(2 * j, both, j, self._dense))
        )
