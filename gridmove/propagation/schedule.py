"""What is to be propagated and read, fixed before any parameter is known.

An *operator* is one generator: rates of moving, a row of loss rates, and a uniform loss. A *leg*
applies one operator for some time to the state that its parent leg left, and may then multiply it
by a window. The legs that descend from one start form a *tree*. A forward tree carries a density
from one cell, shared among the behaviours. A backward tree carries, from zero, the value of a
source row gathered over time.

A *probe* reads a leg's state, at an instant or integrated over an interval, in one slot or weighted
by a row and a window. A *term* adds up scaled probes of one tree to S. A propagator returns each
log S, and takes from a score the slopes by them: see seeding.py.
"""

import heapq
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridmove._core.types import Floats, Ints

NONE = -1


class Rates(NamedTuple):
    """All that depends on parameters, on the slots of a lattice. Gradients have the same form."""

    moves: Floats  # (sets, 4, slots): rates to the east, west, north and south, or out of the grid
    rows: Floats  # (rows, slots): losses, sources and probes' weights, none negative
    deaths: Floats  # (operators,): the uniform loss
    log_scales: Floats  # (probes,)
    log_windows: Floats  # (windows, lattice rows + block): a factor for each row and column
    # With one behaviour, nothing is added to the gradient by these two.
    switching: Floats = np.zeros((1, 1))  # from each behaviour to each other, in every operator
    log_shares: Floats = np.zeros(1)  # of the behaviours, where a forward tree starts


class Schedule(NamedTuple):
    """Trees, legs, readers, probes and terms. A plural such as `tree_legs` holds range limits.

    A *reader* is a slot, or a row and a window, that one or more probes of a leg share.
    """

    op_move: Ints
    op_loss: Ints
    tree_origin: Ints  # a slot of the first behaviour, or NONE for a backward tree
    tree_held: NDArray[np.bool_]  # read before the other trees, and seeded after them
    tree_legs: Ints
    tree_terms: Ints  # into `terms`
    leg_parent: Ints
    leg_op: Ints
    leg_time: Floats
    leg_source: Ints
    leg_window: Ints
    leg_readers: Ints
    reader_slot: Ints
    reader_row: Ints
    reader_window: Ints
    reader_probes: Ints
    probe_scale: Ints  # into `Rates.log_scales`, which is in the order that probes were added
    probe_term: Ints
    probe_start: Floats  # from the start of the leg
    probe_end: Floats
    terms: Ints
    term_complement: NDArray[np.bool_]  # whether it is 1 - S that must be accurate, and not S


class UnresolvedError(ArithmeticError):
    """Some terms are too small for a method to give their logarithms."""

    def __init__(self, terms: Ints) -> None:
        super().__init__(terms)
        self.terms = terms


class GrowingTable:
    """Columns that grow by blocks of rows."""

    def __init__(self, **dtypes: type) -> None:
        self._blocks: dict[str, list[NDArray]] = {n: [np.empty(0, t)] for n, t in dtypes.items()}
        self.size = 0

    def add(self, *columns: ArrayLike) -> Ints:
        """Add rows, given column by column, and return their numbers."""
        arrays = np.broadcast_arrays(*map(np.atleast_1d, columns))
        for blocks, values in zip(self._blocks.values(), arrays, strict=True):
            blocks.append(values.astype(blocks[0].dtype))
        self.size += len(arrays[0])
        return np.arange(self.size - len(arrays[0]), self.size)

    def __getitem__(self, name: str) -> NDArray:
        return np.concatenate(self._blocks[name])


class ScheduleBuilder:
    """Collects a schedule in blocks. Each method returns the numbers of what it added."""

    def __init__(self) -> None:
        whole = np.int64
        self._trees = GrowingTable(origin=whole, held=bool)
        self._legs = GrowingTable(
            tree=whole, parent=whole, op=whole, time=float, source=whole, window=whole
        )
        self._terms = GrowingTable(complement=bool)
        self._probes = GrowingTable(
            leg=whole, term=whole, start=float, end=float, slot=whole, row=whole, window=whole
        )

    @property
    def n_legs(self) -> int:
        """The number that the next leg will get."""
        return self._legs.size

    def trees(self, origin: ArrayLike, held: bool = False) -> Ints:
        """Add trees that start from a slot, or backward trees where `origin` is NONE."""
        return self._trees.add(origin, held)

    def legs(
        self,
        tree: ArrayLike,
        parent: ArrayLike,
        op: ArrayLike,
        time: ArrayLike,
        source: ArrayLike = NONE,
        window: ArrayLike = NONE,
    ) -> Ints:
        """Add legs in the order of their trees, parents first. A tree with windows is a chain."""
        return self._legs.add(tree, parent, op, time, source, window)

    def terms(self, count: int, complement: bool = False) -> Ints:
        """Add terms, each of which needs at least one probe."""
        return self._terms.add(np.full(count, complement))

    def probes(
        self,
        leg: ArrayLike,
        term: ArrayLike,
        start: ArrayLike,
        end: ArrayLike,
        slot: ArrayLike = NONE,
        row: ArrayLike = NONE,
        window: ArrayLike = NONE,
    ) -> Ints:
        """Add probes. One with no slot, row or window sums the state over all cells."""
        return self._probes.add(leg, term, start, end, slot, row, window)

    def build(self, op_move: ArrayLike, op_loss: ArrayLike) -> Schedule:
        """Return the schedule, given each operator's set of moves and row of losses."""
        legs, probes, n_trees = self._legs, self._probes, self._trees.size
        keys = np.stack([probes[name] for name in ("window", "row", "slot", "leg")])
        order = np.lexsort(keys)
        keys = keys[:, order]
        new = np.ones(len(order), dtype=bool)
        new[1:] = (keys[:, 1:] != keys[:, :-1]).any(axis=0)
        window, row, slot, leg = (np.ascontiguousarray(key[new]) for key in keys)
        term_tree = np.zeros(self._terms.size, dtype=np.int64)
        term_tree[probes["term"]] = legs["tree"][probes["leg"]]
        terms = np.argsort(term_tree, kind="stable")
        return Schedule(
            op_move=np.array(op_move, dtype=np.int64),
            op_loss=np.array(op_loss, dtype=np.int64),
            tree_origin=self._trees["origin"],
            tree_held=self._trees["held"],
            tree_legs=np.searchsorted(legs["tree"], np.arange(n_trees + 1)),
            tree_terms=np.searchsorted(term_tree[terms], np.arange(n_trees + 1)),
            leg_parent=legs["parent"],
            leg_op=legs["op"],
            leg_time=legs["time"],
            leg_source=legs["source"],
            leg_window=legs["window"],
            leg_readers=np.searchsorted(leg, np.arange(legs.size + 1)),
            reader_slot=slot,
            reader_row=row,
            reader_window=window,
            reader_probes=np.append(np.flatnonzero(new), len(order)),
            probe_scale=order,
            probe_term=probes["term"][order],
            probe_start=probes["start"][order],
            probe_end=probes["end"][order],
            terms=terms,
            term_complement=self._terms["complement"],
        )


def owners(limits: Ints) -> Ints:
    """Return, for each item in consecutive ranges with these limits, the number of its range."""
    return np.repeat(np.arange(len(limits) - 1), np.diff(limits))


def within(limits: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """Return the items in the chosen ranges, and for each the place of its range among them."""
    counts = limits[chosen + 1] - limits[chosen]
    place = np.repeat(np.arange(len(chosen)), counts)
    return np.arange(len(place)) + (limits[chosen] - np.cumsum(counts) + counts)[place], place


def levels(schedule: Schedule, legs: Ints) -> list[Ints]:
    """Split the legs of whole trees by depth and by direction. Parents come first."""
    depth = {NONE: -1}
    for leg, parent in zip(legs.tolist(), schedule.leg_parent[legs].tolist(), strict=True):
        depth[leg] = depth[parent] + 1
    backward = schedule.tree_origin[owners(schedule.tree_legs)[legs]] == NONE
    kind = 2 * np.array(list(depth.values())[1:]) + backward
    order = np.argsort(kind, kind="stable")
    return np.split(legs[order], np.flatnonzero(np.diff(kind[order])) + 1)


def share_out(schedule: Schedule, part: int, parts: int) -> Ints:
    """Return the trees of one of some parts of like cost."""
    legs, time = schedule.tree_legs, schedule.leg_time
    # A series has a few terms however short its leg, and then more with time.
    costs = np.add.reduceat(0.3 + time / max(time.max(), 1e-300), legs[:-1])
    loads, owner = [(0.0, j) for j in range(parts)], np.zeros(len(costs), dtype=np.int64)
    for tree in np.argsort(
        -costs, kind="stable"
    ).tolist():  # the dearest first, to the least loaded
        load, owner[tree] = loads[0]
        heapq.heapreplace(loads, (load + costs[tree], loads[0][1]))
    return np.flatnonzero(owner == part)


def subset(schedule: Schedule, trees: Ints) -> tuple[Schedule, Ints]:
    """Return the schedule of some trees, for the same rates, and the terms that it keeps."""
    legs = within(schedule.tree_legs, trees)[0]
    readers = within(schedule.leg_readers, legs)[0]
    probes = within(schedule.reader_probes, readers)[0]
    terms = schedule.terms[within(schedule.tree_terms, trees)[0]]
    kept = {"tree": trees, "leg": legs, "reader": readers, "probe": probes, "term": terms}
    new = schedule._asdict()
    for name, values in schedule._asdict().items():
        if (chosen := kept.get(name.split("_")[0])) is not None:
            ranged = name in ("tree_legs", "tree_terms", "leg_readers", "reader_probes")
            new[name] = (
                np.append(0, np.cumsum(np.diff(values)[chosen])) if ranged else values[chosen]
            )
    for name, old, size in (
        ("leg_parent", legs, schedule.leg_op),
        ("probe_term", terms, schedule.terms),
    ):
        number = np.full(len(size) + 1, NONE)
        number[old] = np.arange(len(old))
        new[name] = number[new[name]]
    new["terms"] = np.arange(len(terms))
    return Schedule(**new), terms
