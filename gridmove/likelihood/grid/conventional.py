"""The likelihoods of conventional tags on the grid, written as trees, probes and terms."""

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Ints
from gridmove.likelihood.grid.paths import ForwardPaths, backward_paths
from gridmove.likelihood.grid.plan import Plan, Reports
from gridmove.likelihood.observations.cohorts import (
    Cohorts,
    Recaptures,
    find_cohorts,
    find_recaptures,
)
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.likelihood.scores.schooling import Lumps, Pools
from gridmove.likelihood.scores.urns import find_urns
from gridmove.propagation.schedule import NONE


def add_tags(plan: Plan, tags: SortedTags, chosen: NDArray[np.bool_] | None = None) -> Lumps | None:
    """Add the likelihood of the tags, or of the rows of some whole releases, to a plan.

    With schooling, return what its score reads.
    """
    cohorts, found = find_cohorts(tags), find_recaptures(tags)
    if chosen is not None:
        cohorts, found = _only(cohorts, found, chosen & tags.inside)
    rows, windows = found.rows, np.full(len(found.rows), NONE)
    if len(vague := rows[tags.vague[rows]]):
        table, names = tags.tags.table.iloc[vague], plan.model.names
        x, y = plan.model.grid.to_xy(table["recapture_lon"], table["recapture_lat"])
        place = names.index("log_recapture_sd") if "log_recapture_sd" in names else NONE
        added = plan.windows.add(x, y, tags.sd[:, vague], tags.caught_cell[vague], place)
        windows[tags.vague[rows]] = added
    cells = np.where(windows == NONE, tags.caught_cell[rows], NONE)
    add = _add_positions if plan.model.mortality is None else _add_catches
    return add(plan, tags, cohorts, found, cells, windows, chosen)


def _only(
    cohorts: Cohorts, found: Recaptures, chosen: NDArray[np.bool_]
) -> tuple[Cohorts, Recaptures]:
    """Empty the cohorts and drop the recaptures that are not of the chosen rows."""
    own = np.isin(np.arange(len(cohorts.cell)), cohorts.of_row[chosen])
    rows, terms = chosen[found.rows], chosen[found.lead]
    term = (np.cumsum(terms) - 1)[found.term[rows]]
    return (
        cohorts._replace(at_large=cohorts.at_large * own, unreported=cohorts.unreported * own),
        Recaptures(found.rows[rows], term, found.lead[terms], found.fish[terms]),
    )


def _term_of_row(tags: SortedTags, found: Recaptures) -> Ints:
    """Return the place among `found`'s terms of each row that one of them stands for."""
    used, story = tags.stories()
    number = np.full(len(tags.cell), NONE)
    number[used] = story
    return np.searchsorted(number[found.lead], number)


def _add_positions(
    plan: Plan,
    tags: SortedTags,
    cohorts: Cohorts,
    found: Recaptures,
    cells: Ints,
    windows: Ints,
    chosen: NDArray[np.bool_] | None,
) -> Lumps | None:
    """Add the chance of each recapture's position, given its date."""
    rows, cluster = found.rows, tags.release[found.lead]
    cohort, time = cohorts.of_row[rows], (tags.start[rows] + tags.end[rows]) / 2
    _, legs, _, at, _ = ForwardPaths(plan, cohorts, cohort, time).cut(cohort, time, time)
    terms = plan.terms(found.fish, cluster, found.lead)
    j, probes = plan.presences(legs, terms[found.term], at, cells, windows)
    plan.scale(probes, tags.chance[rows[j]])
    on_grid = np.full(len(terms), NONE)
    if plan.model.grid.boundary == "absorb":  # otherwise the chance of being on the grid is 1
        on_grid = plan.terms(-found.fish, cluster, found.lead)
        share = tags.chance[rows] / np.bincount(found.term, tags.chance[rows])[found.term]
        plan.scale(plan.builder.probes(legs, on_grid[found.term], at, at), share)
    if plan.model.schooling is None:
        return None

    # Each tie is a pool, and its bin's chance is that of any of its tags.
    urns, term = find_urns(tags, cohorts.of_row, chosen), _term_of_row(tags, found)
    j, n = term[urns.ties.row], len(urns.ties.row)
    pools = Pools(cluster[j], on_grid[j], np.full(n, NONE), np.zeros(n), np.zeros(n))
    return Lumps(pools, urns, np.arange(n), terms[j], terms[term[urns.rows]])


def _add_catches(
    plan: Plan,
    tags: SortedTags,
    cohorts: Cohorts,
    found: Recaptures,
    cells: Ints,
    windows: Ints,
    chosen: NDArray[np.bool_] | None,
) -> Lumps | None:
    """Add the chance of each recapture, and of the tags that were never reported."""
    assert plan.model.mortality is not None
    rows, conditional = found.rows, plan.model.mortality.conditional
    returned = cohorts.at_large - cohorts.unreported
    # Each cohort's outcomes are divided by the chance of what is taken as given.
    if conditional:
        fish, begin, end = returned, cohorts.window, cohorts.horizon
    else:
        fish, begin, end = cohorts.at_large, cohorts.time, cohorts.window
    given, cohort = np.flatnonzero((end > begin) & (fish > 0)), cohorts.of_row[rows]
    read, ends = [cohort, given], [tags.end[rows], end[given]]
    urns = find_urns(tags, cohorts.of_row, chosen) if plan.model.schooling else None
    if urns is not None:
        read, ends = [*read, cohorts.of_row[urns.ties.row]], [*ends, urns.ties.end]
    paths = ForwardPaths(plan, cohorts, np.concatenate(read), np.concatenate(ends))

    terms = plan.terms(found.fish, tags.release[found.lead], found.lead)
    j, legs, ops, low, high = paths.cut(cohort, tags.start[rows], tags.end[rows])
    reports = Reports(tags.usable * tags.chance[rows[j]], tags.programme[rows[j]])
    own = terms[found.term[j]]
    plan.catches(legs, ops, own, low, high, cells[j], tags.fleet[rows[j]], windows[j], reports)

    taken, ever = np.full((2, len(fish)), NONE)
    taken[given] = plan.terms(-fish[given], cohorts.release[given], complement=not conditional)
    j, legs, ops, low, high = paths.cut(given, begin[given], end[given])
    reports = Reports(tags.usable, cohorts.programme[given[j]])
    plan.catches(legs, ops, taken[given[j]], low, high, reports=reports)
    if not conditional:
        asked = np.flatnonzero(cohorts.unreported if urns is None else cohorts.at_large)
        ever[asked] = _add_unreported(plan, cohorts, asked, tags.usable)
    if urns is None:
        return None

    rows, cohort = urns.ties.row, cohorts.of_row[urns.ties.row]
    bins = plan.terms(0.0, tags.release[rows], rows)
    j, legs, ops, low, high = paths.cut(cohort, urns.ties.start, urns.ties.end)
    where, reports = tags.caught_cell[rows[j]], Reports(tags.usable, tags.programme[rows[j]])
    plan.catches(legs, ops, bins[j], low, high, where, tags.fleet[rows[j]], reports=reports)
    own = np.flatnonzero(fish)
    if conditional:
        pools = Pools(cohorts.release[own], taken[own], ever[own], *np.zeros((2, len(own))))
    else:
        counts = returned[own], cohorts.unreported[own]
        pools = Pools(cohorts.release[own], ever[own], taken[own], *counts)
    tag_terms = terms[_term_of_row(tags, found)[urns.rows]]
    return Lumps(pools, urns, np.searchsorted(own, cohort), bins, tag_terms)


def _add_unreported(plan: Plan, cohorts: Cohorts, chosen: Ints, usable: float) -> Ints:
    """Add each cohort's chance of a report before its horizon, and return those terms."""
    # With schooling, the slopes of a release's recaptures depend on this chance.
    legs, years = backward_paths(plan, cohorts, chosen, held=plan.model.schooling is not None)
    terms = plan.terms(cohorts.unreported[chosen], cohorts.release[chosen], complement=True)
    j, probes = plan.values_at_release(legs, terms, years, cohorts.cell[chosen])
    plan.report(probes, plan.all_reported, Reports(usable, cohorts.programme[chosen[j]]))
    return terms
