"""A schedule cut up for the GPU, once for all evaluations.

A *strand* is a chain of legs, which one block of threads runs from end to end. At a fork it follows
the larger branch, and the other branches start strands of the next *wave*. So a tree of n legs has
at most log2(n) + 1 waves, unless its legs are so dear that strands must be cut short. A *launch*
takes strands of one wave, and a *batch* is the trees whose states are on the device together.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.propagation.lattice import Lattice, links, switches, window_places
from gridmove.propagation.schedule import NONE, Schedule, owners

# In states times terms. A GPU that also drives a screen may end a launch that takes seconds.
_STRAND_WORK = 2e8
_LAUNCH_WORK = 64 * _STRAND_WORK
_STATES_SHARE, _PARTS_SHARE = 0.35, 0.25  # of the free memory. The rest is for the series


class Launch(NamedTuple):
    """Strands that run together, their parts of the gradient, and the targets of those parts."""

    strands: range
    parts: range
    targets: range


class TreeBatch(NamedTuple):
    """Consecutive trees, with their launches in the order of the forward pass."""

    trees: slice
    legs: slice
    terms: slice
    strands: slice
    launches: list[Launch]


def require(needed: float, free: float, what: str) -> None:
    """Raise a MemoryError if the bytes needed on the device are more than those free."""
    if needed > free:
        raise MemoryError(
            f"{what} would need about {needed / 1e6:,.1f} MB of the GPU's memory, and "
            f"{free / 1e6:,.1f} MB is available for them. Use a coarser grid, or backend='cpu'."
        )


def _cuts(costs: Floats, budget: float) -> list[int]:
    """Return the limits of runs of items that cost no more than the budget, or are one item."""
    totals, cuts = np.append(0, np.cumsum(costs)), [0]
    while (start := cuts[-1]) < len(costs):
        stop = int(np.searchsorted(totals, totals[start] + budget, side="right")) - 1
        cuts.append(max(stop, start + 1))
    return cuts


def _limits(owner: Ints, count: int) -> Ints:
    """Return where each owner's items begin, once they are sorted by owner."""
    return np.append(0, np.cumsum(np.bincount(owner, minlength=count)))


def find_strands(leg_parent: Ints, longest: int) -> tuple[Ints, Ints]:
    """Return the first leg of each leg's strand, and its wave. Parents must come first."""
    parents, n = leg_parent.tolist(), len(leg_parent)
    size, heir = [1] * n + [0], [NONE] * (n + 1)  # the last elements serve NONE
    for leg in reversed(range(n)):
        if (parent := parents[leg]) != NONE:
            size[parent] += size[leg]
            if size[leg] >= size[heir[parent]]:
                heir[parent] = leg
    head, wave, length = list(range(n)), [0] * n, [1] * n
    for leg, parent in enumerate(parents):
        if heir[parent] == leg and length[parent] < longest:
            head[leg], wave[leg], length[leg] = head[parent], wave[parent], length[parent] + 1
        elif parent != NONE:
            wave[leg] = wave[parent] + 1
    return np.array(head), np.array(wave)


class Strands:
    """The batches and launches of a schedule, for some bytes of memory.

    The gradient's vectors are numbered: those of `n_moves` sets of moves, `n_rows` rows, and turns.

    Attributes
    ----------
    fields : dict
        The fields of `Plan` in common.cu.
    margin_window : numpy.ndarray
        The window of each row of margins in the gradient.
    memory : float
        The most bytes that states and parts take at one time.
    """

    def __init__(
        self, lattice: Lattice, plan: Schedule, n_moves: int, n_rows: int, free: float
    ) -> None:
        self.fields = _lattice_fields(lattice)
        self.fields |= _schedule_fields(plan, self.fields["state_at"])
        states, leg_tree = len(lattice.slots), owners(plan.tree_legs)
        windows = np.append(plan.leg_window, plan.reader_window)
        windows[len(leg_tree) :][plan.reader_slot != NONE] = NONE
        self.margin_window = windows[windows != NONE]
        places = np.split(np.cumsum(windows != NONE) - 1, [len(leg_tree)])
        self.fields |= dict(zip(("leg_margins", "reader_margins"), places, strict=True))

        # Over a given sea, the terms of a month grow with the number of cells.
        vector, leg_work = 8.0 * states, states * (30 + self.fields["cells"] / 80)
        head, wave = find_strands(plan.leg_parent, int(_STRAND_WORK / leg_work))
        heads, strand, lengths = np.unique(head, return_inverse=True, return_counts=True)
        held = np.diff(plan.tree_legs) + np.bincount(leg_tree[heads])
        costs = np.asarray(vector * held, dtype=np.float64)
        require(costs.max(), _STATES_SHARE * free, "One release's states")
        cuts: Ints = np.array(_cuts(costs, _STATES_SHARE * free), dtype=np.int64)
        batch = owners(cuts)[leg_tree[heads]]
        order = np.lexsort([-lengths, wave[heads], batch])  # the longest start first
        heads, lengths, batch = heads[order], lengths[order], batch[order]
        strand = np.argsort(order)[strand]
        forks = np.flatnonzero((parent := plan.leg_parent[heads]) != NONE)
        self.fields |= {
            "strand_legs": _limits(strand, len(heads)),
            "path": np.argsort(strand, kind="stable"),
            "strand_tree": leg_tree[heads],
            "leg_branches": _limits(parent[forks], len(leg_tree)),
            "branches": forks[np.argsort(parent[forks], kind="stable")],
        }

        strand_parts, part_target = self._number_parts(plan, strand, n_moves, n_rows)
        sizes = vector * np.diff(strand_parts)
        require(sizes.max(), _PARTS_SHARE * free, "One release's gradient")
        loads = np.maximum(sizes / (_PARTS_SHARE * free), lengths * leg_work / _LAUNCH_WORK)
        waves = np.flatnonzero(np.diff(batch) | np.diff(wave[heads])) + 1
        limits = [0]
        for first, stop in pairwise([0, *waves.tolist(), len(heads)]):
            limits += [first + cut for cut in _cuts(loads[first:stop], 1.0)[1:]]
        launches = self._launches(np.array(limits), strand_parts[limits], part_target)

        ranges = cuts, plan.tree_legs[cuts], plan.tree_terms[cuts], _limits(batch, len(cuts) - 1)
        self.batches = [
            TreeBatch(*(slice(*part[j : j + 2].tolist()) for part in ranges), [])  # type: ignore[call-arg, arg-type]
            for j in range(len(cuts) - 1)
        ]
        for launch in launches:
            self.batches[batch[launch.strands.start]].launches.append(launch)
        self.memory = float(np.add.reduceat(costs, cuts[:-1]).max())
        self.memory += vector * max(len(launch.parts) for launch in launches)

    def _number_parts(
        self, plan: Schedule, strand: Ints, n_moves: int, n_rows: int
    ) -> tuple[Ints, Ints]:
        """Give each strand a part for each vector that it adds to. Return limits and targets."""
        first_row, turns, count = 4 * n_moves, self.fields["sides"] - 4, int(strand.max()) + 1
        span = first_row + n_rows + turns

        def rows(owner: Ints, row: Ints) -> Ints:
            return np.where(row == NONE, NONE, owner * span + first_row + row)

        dense_rows = np.where(plan.reader_slot == NONE, plan.reader_row, NONE)
        keys = {
            "move_part": strand * span + 4 * plan.op_move[plan.leg_op],
            "turn_part": np.arange(count) * span + first_row + n_rows,
            "loss_part": rows(strand, plan.op_loss[plan.leg_op]),
            "source_part": rows(strand, plan.leg_source),
            "reader_part": rows(strand[owners(plan.leg_readers)], dense_rows),
        }
        widths = 4, turns, 1, 1, 1
        used = [key[:, None] + np.arange(n) for key, n in zip(keys.values(), widths, strict=True)]
        parts = np.setdiff1d(np.concatenate(used, axis=None), [NONE])
        self.fields |= {name: np.searchsorted(parts, key) for name, key in keys.items()}
        return _limits(parts // span, count), parts % span

    def _launches(self, strands: Ints, parts: Ints, part_target: Ints) -> list[Launch]:
        """List the parts of each target of each launch, given the launches' limits."""
        span = int(part_target.max()) + 1
        keys, number = np.unique(owners(parts) * span + part_target, return_inverse=True)
        self.fields |= {
            "target_parts": _limits(number, len(keys)),
            "parts": np.argsort(number, kind="stable"),
            "target": keys % span,
        }
        limits = strands, parts, _limits(keys // span, len(parts) - 1)
        return [
            Launch(*(range(part[j], part[j + 1]) for part in limits)) for j in range(len(parts) - 1)
        ]


def _lattice_fields(lattice: Lattice) -> dict[str, Any]:
    states, (side, state, other) = len(lattice.slots), links(lattice)
    neighbour = np.vstack([np.full((4, states), NONE), switches(lattice)[0]])
    neighbour[side, state] = other
    state_at = np.full(lattice.size + 1, NONE)  # the last element serves NONE
    state_at[lattice.slots] = np.arange(states)
    row_place, column_place = window_places(lattice)
    return {name: getattr(lattice, name) for name in ("size", "pitch", "block", "n_rows")} | {
        "states": states,
        "cells": states // lattice.behaviours,
        "sides": len(neighbour),
        "neighbour": neighbour,
        "slot": lattice.slots,
        "state_at": state_at,
        "row_place": row_place,
        "column_place": column_place,
    }


def _schedule_fields(plan: Schedule, state_at: Ints) -> dict[str, Any]:
    same = (
        "op_move", "op_loss", "leg_parent", "leg_op", "leg_time", "leg_source", "leg_window",
        "leg_readers", "reader_row", "reader_window", "reader_probes", "probe_scale", "probe_term",
        "probe_start", "probe_end",
    )  # fmt: skip
    dense = owners(plan.leg_readers)[plan.reader_slot == NONE]
    return {name: getattr(plan, name) for name in same} | {
        "tree_cell": state_at[plan.tree_origin],
        "leg_dense": np.bincount(dense, minlength=len(plan.leg_op)),
        "reader_state": state_at[plan.reader_slot],
        "probe_reader": owners(plan.reader_probes),
        "term_probes": _limits(plan.probe_term, len(plan.terms)),
        "probes": np.argsort(plan.probe_term, kind="stable"),
    }
