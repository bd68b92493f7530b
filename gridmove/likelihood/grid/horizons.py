"""Backward trees joined into a few, for rough evaluations.

A tree gathers catches from its horizon back to its releases. Grafted on the tree of a later
horizon, it also counts the catches after its own, which come from the fish that outlive it. Where
those are few the error is small, and the two trees share all the legs that they have in common.
"""

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Floats
from gridmove.propagation.schedule import NONE, Schedule, ScheduleBuilder, owners

SURVIVORS = 1e-5  # the greatest share of a cohort that may outlive a horizon that is moved
_GROWTH = 1.3  # a tree with this many times the legs of the largest takes no more guests


def movable(plan: Schedule, least_loss: Floats) -> NDArray[np.bool_]:
    """Return whether each tree is a backward one whose horizon hardly any fish live to see."""
    tree, free = owners(plan.tree_legs), plan.tree_origin == NONE
    legs = np.flatnonzero(free[tree] & (np.diff(plan.leg_readers) > 0))
    losses, above = np.zeros(len(legs)), plan.leg_parent[legs]
    while (going := above != NONE).any():
        j = above[going]
        losses[going] += least_loss[plan.leg_op[j]] * plan.leg_time[j]
        above[going] = plan.leg_parent[j]
    free[tree[legs[losses < -np.log(SURVIVORS)]]] = False
    return free


def joined(plan: Schedule, guests: NDArray[np.bool_]) -> Schedule:
    """Return a schedule of the same terms, with these trees grafted on those that follow them.

    Backward trees must be in the order of their horizons. None grows much beyond the largest
    tree, which bounds the memory and leaves work for several threads.
    """
    limits, old_parent = plan.tree_legs.tolist(), plan.leg_parent.tolist()
    kinds = list(zip(plan.leg_op.tolist(), plan.leg_source.tolist(), strict=True))
    most = _GROWTH * np.diff(plan.tree_legs).max()
    # Each leg is stood for by itself, or by a leg of the host that follows the same way down.
    same, parent, host = np.arange(len(kinds)), plan.leg_parent.copy(), np.arange(len(limits) - 1)
    ways: dict[tuple[int, tuple[int, int]], int] = {}
    entries: dict[tuple[int, int], int] = {}
    current = NONE
    for tree in np.flatnonzero(plan.tree_origin == NONE)[::-1].tolist():
        legs = range(limits[tree], limits[tree + 1])
        fits = guests[tree] and kinds[legs[0]] in entries and len(ways) < most
        if not (fits and plan.tree_held[tree] == plan.tree_held[current]):
            current, ways, entries = tree, {}, {}
        host[tree] = current
        for leg in legs:
            if old_parent[leg] != NONE:
                parent[leg] = same[old_parent[leg]]
            elif tree != current:
                parent[leg] = entries.get(kinds[leg], NONE)
            same[leg] = ways.setdefault((int(parent[leg]), kinds[leg]), leg)
            entries.setdefault(kinds[leg], int(parent[leg]))
    return _rebuilt(plan, same, parent, host)


def _rebuilt(plan: Schedule, same: NDArray, parent: NDArray, host: NDArray) -> Schedule:
    tree, time = owners(plan.tree_legs), plan.leg_time.copy()
    np.maximum.at(time, same, plan.leg_time)
    kept = np.flatnonzero(same == np.arange(len(same)))
    kept = kept[np.lexsort((kept, -tree[kept], host[tree[kept]]))]  # parents first
    number = np.full(len(same) + 1, NONE)
    number[kept] = np.arange(len(kept))
    hosts, new_tree = np.unique(host[tree[kept]], return_inverse=True)

    builder = ScheduleBuilder()
    builder.trees(plan.tree_origin[hosts])
    others = plan.leg_source[kept], plan.leg_window[kept]
    builder.legs(new_tree, number[parent[kept]], plan.leg_op[kept], time[kept], *others)
    builder.terms(len(plan.terms))
    reader = owners(plan.reader_probes)
    where = (x[reader] for x in (plan.reader_slot, plan.reader_row, plan.reader_window))
    legs = number[same[owners(plan.leg_readers)[reader]]]
    builder.probes(legs, plan.probe_term, plan.probe_start, plan.probe_end, *where)
    new = builder.build(plan.op_move, plan.op_loss)
    return new._replace(
        tree_held=plan.tree_held[hosts],
        probe_scale=plan.probe_scale[new.probe_scale],
        term_complement=plan.term_complement,
    )
