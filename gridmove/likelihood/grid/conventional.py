"""The likelihoods of conventional tags on the grid, written as trees, probes and terms."""

import numpy as np

from gridmove._core.calendar import DAYS_PER_YEAR, month_ending, month_holding, month_start
from gridmove._core.types import Floats, Ints
from gridmove.likelihood.grid.plan import Plan, Reports, distinct_rows, ranges
from gridmove.likelihood.observations.cohorts import (
    Cohorts,
    Recaptures,
    find_cohorts,
    find_recaptures,
)
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.propagation.schedule import NONE


def add_tags(plan: Plan, tags: SortedTags) -> None:
    """Add the likelihood of the tags to a plan."""
    cohorts, found = find_cohorts(tags), find_recaptures(tags)
    rows, windows = found.rows, np.full(len(found.rows), NONE)
    if len(vague := rows[tags.vague[rows]]):
        table, names = tags.tags.table.iloc[vague], plan.model.names
        x, y = plan.model.grid.to_xy(table["recapture_lon"], table["recapture_lat"])
        place = names.index("log_recapture_sd") if "log_recapture_sd" in names else NONE
        added = plan.windows.add(x, y, tags.sd[:, vague], tags.caught_cell[vague], place)
        windows[tags.vague[rows]] = added
    cells = np.where(windows == NONE, tags.caught_cell[rows], NONE)
    add = _add_positions if plan.model.mortality is None else _add_catches
    add(plan, tags, cohorts, found, cells, windows)


def _add_positions(
    plan: Plan, tags: SortedTags, cohorts: Cohorts, found: Recaptures, cells: Ints, windows: Ints
) -> None:
    rows, cluster = found.rows, tags.release[found.lead]
    cohort, time = cohorts.of_row[rows], (tags.start[rows] + tags.end[rows]) / 2
    _, legs, _, at, _ = _ForwardPaths(plan, cohorts, cohort, time).cut(cohort, time, time)
    terms = plan.terms(found.fish, cluster, found.lead)[found.term]
    slots = np.where(cells == NONE, NONE, plan.lattice.slots[cells])
    plan.scale(plan.builder.probes(legs, terms, at, at, slots, window=windows), tags.chance[rows])
    if plan.model.grid.boundary == "absorb":  # otherwise the chance of being on the grid is 1
        terms = plan.terms(-found.fish, cluster, found.lead)[found.term]
        share = tags.chance[rows] / np.bincount(found.term, tags.chance[rows])[found.term]
        plan.scale(plan.builder.probes(legs, terms, at, at), share)


def _add_catches(
    plan: Plan, tags: SortedTags, cohorts: Cohorts, found: Recaptures, cells: Ints, windows: Ints
) -> None:
    assert plan.model.mortality is not None
    rows, conditional = found.rows, plan.model.mortality.conditional
    # Each cohort's outcomes are divided by the chance of what is taken as given.
    if conditional:
        fish, begin, end = (
            cohorts.at_large - cohorts.unreported,
            cohorts.window,
            cohorts.horizon,
        )
    else:
        fish, begin, end = cohorts.at_large, cohorts.time, cohorts.window
    given, cohort = np.flatnonzero((end > begin) & (fish > 0)), cohorts.of_row[rows]
    paths = _ForwardPaths(
        plan, cohorts, np.append(cohort, given), np.append(tags.end[rows], end[given])
    )

    terms = plan.terms(found.fish, tags.release[found.lead], found.lead)[found.term]
    j, legs, ops, low, high = paths.cut(cohort, tags.start[rows], tags.end[rows])
    reports = Reports(tags.usable * tags.chance[rows[j]], tags.programme[rows[j]])
    plan.catches(legs, ops, terms[j], low, high, cells[j], tags.fleet[rows[j]], windows[j], reports)

    terms = plan.terms(-fish[given], cohorts.release[given], complement=not conditional)
    j, legs, ops, low, high = paths.cut(given, begin[given], end[given])
    reports = Reports(tags.usable, cohorts.programme[given[j]])
    plan.catches(legs, ops, terms[j], low, high, reports=reports)
    if not conditional:
        _add_unreported(plan, cohorts, tags.usable)


def _add_unreported(plan: Plan, cohorts: Cohorts, usable: float) -> None:
    """Probe each cohort's chance of a report before its horizon, by solving back from there."""
    chosen = np.flatnonzero(cohorts.unreported > 0)
    horizon, time = cohorts.horizon[chosen], cohorts.time[chosen]
    depth = month_ending(horizon) + 1 - month_holding(time)
    j, step = ranges(depth)
    months = month_ending(horizon)[j] - step
    end = np.minimum(month_start(months + 1), horizon[j])
    years = (end - np.maximum(month_start(months), time[j])) / DAYS_PER_YEAR
    horizons, tree = np.unique(horizon, return_inverse=True)
    trees = plan.builder.trees(np.full(len(horizons), NONE))[tree]
    ops = plan.operators(
        months, plan.model.length_state(cohorts.length[chosen[j]], time[j], months)
    )
    legs = _grow(plan, trees[j], step, ops, years, plan.rows(ops, plan.all_reported))

    last, slots = np.cumsum(depth) - 1, plan.lattice.slots[cohorts.cell[chosen]]
    terms = plan.terms(cohorts.unreported[chosen], cohorts.release[chosen], complement=True)
    probes = plan.builder.probes(legs[last], terms, years[last], years[last], slot=slots)
    plan.report(probes, plan.all_reported, Reports(usable, cohorts.programme[chosen]))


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


class _ForwardPaths:
    """The legs that take each cohort from its release to the last time that it is read."""

    def __init__(self, plan: Plan, cohorts: Cohorts, cohort: Ints, ends: Floats) -> None:
        stop = np.full(len(cohorts.cell), -np.inf)
        np.maximum.at(stop, cohort, ends)
        moving = np.flatnonzero(stop > -np.inf)
        self._month = month_holding(cohorts.time)
        depth = np.zeros(len(stop), dtype=np.int64)
        depth[moving] = month_ending(stop[moving]) - self._month[moving] + 1
        self._first = np.cumsum(depth) - depth

        j, step = ranges(depth)
        months = self._month[j] + step
        self._start = np.maximum(month_start(months), cohorts.time[j])
        self._end = np.minimum(month_start(months + 1), stop[j])
        lengths = plan.model.length_state(cohorts.length[j], cohorts.time[j], months)
        self._ops = plan.operators(months, lengths)
        first, tree = distinct_rows(cohorts.release[j])
        trees = plan.builder.trees(plan.lattice.slots[cohorts.cell[j[first]]])[tree]
        years = (self._end - self._start) / DAYS_PER_YEAR
        self._legs = _grow(plan, trees, step, self._ops, years, np.full(len(j), NONE))

    def cut(
        self, cohort: Ints, start: Floats, end: Floats
    ) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """Cut intervals at month ends. Return each part's interval, leg, operator and times."""
        last = month_ending(end)
        first = np.minimum(month_holding(start), last)
        j, step = ranges(last - first + 1)
        at = (self._first - self._month)[cohort[j]] + first[j] + step
        origin = self._start[at]
        low = (np.maximum(start[j], origin) - origin) / DAYS_PER_YEAR
        high = (np.minimum(end[j], self._end[at]) - origin) / DAYS_PER_YEAR
        return j, self._legs[at], self._ops[at], low, high
