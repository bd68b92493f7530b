"""The legs that carry cohorts forward from their release, and values back from their horizon."""

import numpy as np

from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove._core.types import Floats, Ints
from gridmove.likelihood.grid.plan import Plan, distinct_rows, ranges
from gridmove.likelihood.observations.cohorts import Cohorts
from gridmove.propagation.schedule import NONE


class ForwardPaths:
    """The legs that take each cohort from its release to the last time that it is read.

    The cohorts of one release share a tree.
    """

    def __init__(self, plan: Plan, cohorts: Cohorts, cohort: Ints, ends: Floats) -> None:
        self._timeline = timeline = plan.model.timeline
        stop = np.full(len(cohorts.cell), -np.inf)
        np.maximum.at(stop, cohort, ends)
        moving = np.flatnonzero(stop > -np.inf)
        self._layer = timeline.holding(cohorts.time)
        depth = np.zeros(len(stop), dtype=np.int64)
        depth[moving] = timeline.ending(stop[moving]) - self._layer[moving] + 1
        self._first = np.cumsum(depth) - depth

        j, step = ranges(depth)
        layers = self._layer[j] + step
        self._start = np.maximum(timeline.start(layers), cohorts.time[j])
        self._end = np.minimum(timeline.end(layers), stop[j])
        lengths = plan.model.length_state(cohorts.length[j], cohorts.time[j], layers)
        # Reporting changes what is read and not how fish move or die, so batches share their legs.
        ops = self._ops = plan.operators(layers, lengths)
        if plan.model.mortality and plan.model.mortality.reports:
            self._ops = plan.operators(layers, lengths, batch=cohorts.batch[j])
        first, tree = distinct_rows(cohorts.release[j])
        trees = plan.builder.trees(plan.lattice.slots[cohorts.cell[j[first]]])[tree]
        years = (self._end - self._start) / DAYS_PER_YEAR
        self._legs = _grow(plan, trees, step, ops, years, np.full(len(j), NONE))

    def cut(
        self, cohort: Ints, start: Floats, end: Floats
    ) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """Cut intervals at layers' ends. Return each part's interval, leg, operator and times."""
        last = self._timeline.ending(end)
        first = np.minimum(self._timeline.holding(start), last)
        j, step = ranges(last - first + 1)
        at = (self._first - self._layer)[cohort[j]] + first[j] + step
        origin = self._start[at]
        low = (np.maximum(start[j], origin) - origin) / DAYS_PER_YEAR
        high = (np.minimum(end[j], self._end[at]) - origin) / DAYS_PER_YEAR
        return j, self._legs[at], self._ops[at], low, high


def backward_paths(plan: Plan, cohorts: Cohorts, chosen: Ints, held: bool) -> tuple[Ints, Floats]:
    """Add the legs that gather reported catches from each horizon back to the chosen releases.

    Return each cohort's last leg, and the years into it at which the cohort was released.
    """
    timeline, horizon, time = plan.model.timeline, cohorts.horizon[chosen], cohorts.time[chosen]
    top = timeline.ending(horizon)
    depth = top - timeline.holding(time) + 1
    j, step = ranges(depth)
    layers = top[j] - step
    end = np.minimum(timeline.end(layers), horizon[j])
    years = (end - np.maximum(timeline.start(layers), time[j])) / DAYS_PER_YEAR
    horizons, tree = np.unique(horizon, return_inverse=True)
    trees = plan.builder.trees(np.full(len(horizons), NONE), held)[tree]
    lengths = plan.model.length_state(cohorts.length[chosen[j]], time[j], layers)
    ops = plan.operators(layers, lengths, batch=cohorts.batch[chosen[j]])
    legs = _grow(plan, trees[j], step, ops, years, plan.rows(ops, plan.all_reported))
    last = np.cumsum(depth) - 1
    return legs[last], years[last]


def _grow(plan: Plan, tree: Ints, step: Ints, ops: Ints, years: Floats, sources: Ints) -> Ints:
    """Add paths, given step by step, as legs. Paths share legs for as long as they agree."""
    node, n_nodes = np.empty(len(step), dtype=np.int64), 0
    by_step = np.argsort(step, kind="stable")
    for here in np.split(by_step, np.cumsum(np.bincount(step))[:-1]) if len(step) else []:
        first, number = distinct_rows(node[here - 1] if n_nodes else tree[here], ops[here])
        node[here] = n_nodes + number
        n_nodes += len(first)
    first, number = distinct_rows(tree, node)
    legs, time = plan.builder.n_legs + number, np.zeros(len(first))
    np.maximum.at(time, number, years)
    parent = np.where(step[first] > 0, legs[first - 1], NONE)
    plan.builder.legs(tree[first], parent, ops[first], time, sources[first])
    return legs
