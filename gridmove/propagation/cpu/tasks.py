"""How a schedule's trees are shared among tasks, and the order in which their legs are run.

Trees of a *convoy* take each layer of time together. An operator's coefficients are then made once
for all of them, and its gradient sums stay in the cache.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Ints
from gridmove.propagation.schedule import NONE, Schedule, owners

_TASK_WORK = 150_000  # legs times the slots of one behaviour
_FEW_TASKS = 8  # as many as a small grid is given
_CONVOY_SLOTS = 1_350_000  # in the states of all its legs


class Tasks(NamedTuple):
    """Runs of convoys. Each sums its gradient in a buffer of its own, with these places in it."""

    trees: NDArray  # (tasks, 2): from, to
    convoy_end: NDArray  # for each tree, the tree after its convoy
    order: NDArray  # of the legs, within each convoy
    leg_tree: NDArray
    op_limits: NDArray
    ops: NDArray
    row_limits: NDArray
    rows: NDArray
    leg_place: NDArray
    source_place: NDArray
    reader_place: NDArray


def split(plan: Schedule, slots: int, behaviours: int, op_layer: Ints | None) -> Tasks:
    """Group neighbouring trees, which tend to share operators, and put the dearest group first.

    Without each operator's layer of time, every tree goes alone.
    """
    n_legs, size = plan.tree_legs[-1], slots // behaviours
    n_tasks = int(np.clip(n_legs * size // _TASK_WORK, 1, 256))
    # On a small grid legs are short beside the draining of each task's sums, so tasks are fewer.
    monthly = int(np.sqrt(np.minimum(12 * plan.leg_time, 1)).sum())  # legs, by their steps
    n_tasks = min(n_tasks, max(_FEW_TASKS, size // 128, monthly * size // (5 * _TASK_WORK)))
    cuts = np.searchsorted(plan.tree_legs, np.linspace(0, n_legs, n_tasks + 1))
    cuts = np.union1d(cuts, np.flatnonzero(np.diff(plan.tree_held)) + 1)
    order = np.argsort(-np.diff(plan.tree_legs[cuts]), kind="stable")
    leg_task = np.argsort(order)[owners(plan.tree_legs[cuts])]

    def places(task: NDArray, item: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        used, span = item != NONE, item.max(initial=0) + 1
        keys, inverse = np.unique(task[used] * span + item[used], return_inverse=True)
        limits = np.searchsorted(keys, np.arange(len(order) + 1) * span)
        place = np.zeros(len(item), dtype=np.int64)
        place[used] = inverse - limits[task[used]]
        return limits, keys % span, place

    op_limits, ops, leg_place = places(leg_task, plan.leg_op)
    row_limits, rows, row_place = places(
        np.concatenate([leg_task, leg_task[owners(plan.leg_readers)]]),
        np.concatenate([plan.leg_source, plan.reader_row]),
    )
    return Tasks(
        np.stack([cuts[:-1], cuts[1:]], axis=1)[order],
        *_convoys(plan, cuts, _CONVOY_SLOTS // slots, op_layer),
        op_limits, ops, row_limits, rows, leg_place, row_place[:n_legs], row_place[n_legs:],
    )  # fmt: skip


def _convoys(
    plan: Schedule, cuts: Ints, most_legs: int, op_layer: Ints | None
) -> tuple[Ints, Ints, Ints]:
    """Return where each tree's convoy ends, the order of the legs, and each leg's tree."""
    tree, backward = owners(plan.tree_legs), plan.tree_origin == NONE
    layer = np.zeros(len(tree), dtype=np.int64) if op_layer is None else op_layer[plan.leg_op]
    turn = np.where(backward[tree], -layer, layer)
    # A track's legs are checked window by window, and so must follow one another.
    alone = (plan.leg_window != NONE) | (plan.leg_parent != NONE) & (turn <= turn[plan.leg_parent])
    alone = np.bincount(tree, alone, len(backward)) > 0
    opens = np.append(True, alone[1:] | alone[:-1] | (backward[1:] != backward[:-1]))
    opens[cuts[:-1]] = True
    start, limits = 0, plan.tree_legs.tolist()
    for j in range(len(opens)):
        if opens[j] or limits[j + 1] - start > most_legs:
            opens[j], start = True, limits[j]
    convoy = np.cumsum(opens) - 1
    keys = (np.where(alone[tree], 0, key) for key in (plan.leg_op, turn))
    ends = np.append(np.flatnonzero(opens)[1:], len(opens))
    return ends[convoy], np.lexsort((*keys, convoy[tree])), tree
