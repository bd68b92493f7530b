"""A schedule in the making, with the operators, catch rates and scales that it refers to."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridmove._core.types import Floats, Ints
from gridmove.likelihood.grid.windows import Windows
from gridmove.model.model import Model
from gridmove.model.rates.losses import ALL_FLEETS, ALL_LOSSES, REPORTED, Catches, Conditions
from gridmove.model.rates.movement import lattice_of
from gridmove.propagation.schedule import NONE, GrowingTable, ScheduleBuilder


def ranges(counts: Ints) -> tuple[Ints, Ints]:
    """Return, for consecutive runs of these lengths, each item's run and its place in it."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def distinct_rows(*columns: ArrayLike) -> tuple[Ints, Ints]:
    """Return the first place of each distinct row of the columns, sorted, and each row's number."""
    keys = [np.asarray(column) for column in columns]
    order = np.lexsort(keys[::-1])
    new = np.arange(len(order)) == 0
    for key in keys:
        new[1:] |= key[order][1:] != key[order][:-1]
    number = np.empty(len(order), dtype=np.int64)
    number[order] = np.cumsum(new) - 1
    return order[new], number


def totals(group: Ints, values: ArrayLike, size: int = 0) -> Floats:
    """Return the sum of the values in each of at least `size` groups."""
    return np.bincount(group, values, size).astype(float)


class Numbering:
    """Numbers the distinct rows of some columns, in the order in which they are first met."""

    def __init__(self, n_columns: int) -> None:
        self._numbers: dict[tuple[float, ...], int] = {}
        self._n_columns = n_columns

    def __call__(self, *columns: ArrayLike) -> Ints:
        """Return each row's number."""
        arrays = np.broadcast_arrays(*columns)
        first, inverse = distinct_rows(*arrays)
        rows = zip(*(array[first].tolist() for array in arrays), strict=True)
        numbers = [self._numbers.setdefault(row, len(self._numbers)) for row in rows]
        return np.array(numbers, dtype=np.int64)[inverse]

    @property
    def columns(self) -> Floats:
        """The columns of the rows met, in order."""
        return np.array(list(self._numbers), dtype=float).reshape(-1, self._n_columns).T.copy()


class Reports(NamedTuple):
    """What a catch is multiplied by besides the reporting rate, and its tagging programme."""

    factor: Floats | float
    programme: Ints


class Plan:
    """Collects what the likelihoods want from the grid. Cells here are cells, not slots.

    Attributes
    ----------
    points, factors, reported, starts, labels : GrowingTable
        Probes that are scaled by F in a state, by a constant, by one of `Mortality.losses`, and by
        a behaviour's share at release; and what each term stands for.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.lattice = model, lattice_of(model.grid, model.n_behaviours)
        self.builder, self.windows = ScheduleBuilder(), Windows(model.grid, self.lattice)
        self._ops, self._rows, whole = Numbering(4), Numbering(2), np.int64
        self.points = GrowingTable(probe=whole, op=whole, fleet=whole, state=whole)
        self.factors = GrowingTable(probe=whole, factor=float)
        self.reported = GrowingTable(probe=whole, group=whole)
        self.starts = GrowingTable(probe=whole, behaviour=whole)
        self.labels = GrowingTable(cluster=whole, row=whole, track=whole, weight=float)
        self._n_fleets = len(model.mortality.fleets) if model.mortality else 0
        self._loss_by = model.mortality.loss_by if model.mortality else None
        # The fleet whose row sums reported catches, up to a factor that `report` adds.
        self.all_reported = REPORTED if self._loss_by == "fleet" else ALL_FLEETS

    def operators(
        self, layers: Ints, lengths: Floats, sheds: bool = True, batch: ArrayLike = NONE
    ) -> Ints:
        """Return the operator of each layer of time and length.

        With a batch of `Mortality.reports`, its catches count only as far as they are reported.
        """
        mortality = self.model.mortality
        batch = batch if mortality and mortality.reports else NONE
        return self._ops(layers, lengths, sheds or mortality is None, batch)

    def rows(self, ops: Ints, fleets: ArrayLike = ALL_FLEETS) -> Ints:
        """Return the rows that hold the fishing mortality of a fleet, or of all."""
        return self._rows(ops, np.minimum(fleets, ALL_FLEETS) if self._n_fleets == 1 else fleets)

    def losses(self, ops: Ints) -> Ints:
        """Return the rows of the losses that vary by state: fishing, and M if it has terms."""
        if self.model.mortality is None:
            return np.zeros_like(ops)
        return self.rows(ops, ALL_LOSSES if self.model.mortality.has_loss_row else ALL_FLEETS)

    def terms(
        self,
        weight: ArrayLike,
        cluster: Ints,
        row: ArrayLike = NONE,
        track: ArrayLike = NONE,
        complement: bool = False,
    ) -> Ints:
        """Add terms, each with the release that it belongs to, and its row of tags or its track."""
        self.labels.add(cluster, row, track, weight)
        return self.builder.terms(len(cluster), complement)

    def _states(self, cells: Ints) -> tuple[Ints, Ints]:
        """Return the states of these cells, each after its cell's place. NONE stays one NONE."""
        j, behaviour = ranges(np.where(cells == NONE, 1, self.lattice.behaviours))
        return j, cells[j] + behaviour * self.model.grid.n_cells

    def presences(
        self, legs: Ints, terms: Ints, at: Floats, cells: Ints, windows: ArrayLike = NONE
    ) -> tuple[Ints, Ints]:
        """Add probes of the chance of being in a cell or under a window, in any behaviour.

        Return the place of each probe's leg among `legs`, and the probes.
        """
        j, states = self._states(cells)
        slots = np.where(states == NONE, NONE, self.lattice.slots[states])
        windows = np.broadcast_to(windows, len(legs))[j]
        return j, self.builder.probes(legs[j], terms[j], at[j], at[j], slots, window=windows)

    def values_at_release(
        self, legs: Ints, terms: Ints, at: Floats, cells: Ints
    ) -> tuple[Ints, Ints]:
        """Add `presences` to backward legs, with the behaviours mixed as at release."""
        j, probes = self.presences(legs, terms, at, cells)
        if self.lattice.behaviours > 1:
            self.starts.add(probes, np.arange(len(j)) % self.lattice.behaviours)
        return j, probes

    def catches(
        self,
        legs: Ints,
        ops: Ints,
        terms: Ints,
        start: Floats,
        end: Floats,
        cells: ArrayLike = NONE,
        fleets: ArrayLike = ALL_FLEETS,
        windows: ArrayLike = NONE,
        reports: Reports | None = None,
    ) -> None:
        """Add probes of the chance of being caught, and with `reports` of being reported.

        A catch is in a cell, under a window, or anywhere, and by one fleet or by any.
        """
        cells, fleets, windows = np.broadcast_arrays(cells, fleets, windows, legs)[:3]
        wide = np.flatnonzero(cells == NONE)
        anyone = self.all_reported if reports else ALL_FLEETS
        by = np.where(fleets[wide] == ALL_FLEETS, anyone, fleets[wide])
        where = {"row": self.rows(ops[wide], by), "window": windows[wide]}
        probes = self.builder.probes(legs[wide], terms[wide], start[wide], end[wide], **where)

        j = np.flatnonzero(cells != NONE)
        run, place = ranges(np.where(fleets[j] == ALL_FLEETS, self._n_fleets, 1))
        j, fleet = j[run], np.maximum(fleets[j[run]], place)
        run, states = self._states(cells[j])
        j, fleet, slots = j[run], fleet[run], self.lattice.slots[states]
        points = self.builder.probes(legs[j], terms[j], start[j], end[j], slot=slots)
        self.points.add(points, ops[j], fleet, states)
        if reports:
            j, factor = np.append(wide, j), np.broadcast_to(reports.factor, len(legs))
            own = Reports(factor[j], reports.programme[j])
            self.report(np.append(probes, points), np.append(by, fleet), own)

    def report(self, probes: Ints, fleets: ArrayLike, reports: Reports) -> None:
        """Scale probes of catches by these fleets by the chance of a usable report."""
        self.scale(probes, reports.factor)
        group = (
            np.broadcast_to(fleets, len(probes)) if self._loss_by == "fleet" else reports.programme
        )
        self.reported.add(probes[group >= 0], group[group >= 0])

    def scale(self, probes: Ints, factor: ArrayLike) -> None:
        """Multiply probes by constants."""
        self.factors.add(probes, factor)

    def conditions(self) -> Conditions:
        """Return what each operator holds for."""
        layers, lengths, sheds, batch = self._ops.columns
        return Conditions(layers.astype(np.int64), lengths, sheds > 0, batch.astype(np.int64))

    def wanted(self) -> Catches:
        """Return the fishing mortalities that the probes and operators need."""
        ops, fleets = self._rows.columns.astype(np.int64)
        return Catches(ops, fleets, self.points["op"], self.points["fleet"], self.points["state"])
