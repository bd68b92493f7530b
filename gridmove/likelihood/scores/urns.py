"""Used tags sorted into the urns and bins of the schooling score."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove._core.calendar import (
    days,
    month_end,
    month_holding,
    month_number,
    month_start,
    year_of,
)
from gridmove._core.types import Floats, Ints
from gridmove.likelihood.grid.plan import distinct_rows, totals
from gridmove.likelihood.observations.sorted_tags import SortedTags


class Ties(NamedTuple):
    """Tags of one cohort in a bin that holds another tag of theirs, or one of an earlier cohort.

    Only these need their bin's chance. Its cell, fleet and cohort are those of `row`.
    """

    row: Ints  # one of its rows of the tags
    start: Floats  # of the bin, in days since 1970
    end: Floats
    before: Floats  # the bin's tags of earlier cohorts
    size: Floats  # its tags


class Urns(NamedTuple):
    """The urns of a study, in order of release, and its ties, in order of cohort."""

    release: Ints  # of each urn
    size: Floats  # its tags
    ties: Ties
    rows: Ints  # all rows of the tags that are in a tie
    tie: Ints  # of each of `rows`
    share: Floats  # of that tie's tags


def find_urns(tags: SortedTags, cohort: Ints, chosen: NDArray[np.bool_] | None = None) -> Urns:
    """Sort the used tags, or the chosen rows among them, given each row's cohort.

    Cohorts must be numbered in order of release. Within a release, that order is the one in which
    the tags are drawn.
    """
    table, with_mortality = tags.tags.table, tags.model.mortality is not None
    start, end = days(table["recapture_start"]), days(table["recapture_end"])
    undated, single = np.isnan(start), table["candidate_weight"].isna().to_numpy()
    named = undated | _is_period(np.nan_to_num(start), np.nan_to_num(end), not with_mortality)
    counted = tags.rows("used") & single & named & ~tags.vague
    rows = np.flatnonzero(counted if chosen is None else counted & chosen)
    start, end, undated = tags.start[rows], tags.end[rows], undated[rows]
    if with_mortality:
        # A return by the other fleets shares the urn of complete records, whose bins' chances would
        # otherwise add up to less than 1.
        kind = [undated, table["recapture_lon"].isna().to_numpy()[rows], tags.fleet[rows] < 0]
        month = np.where(undated, 0, month_holding(start))
        start = np.where(undated, start, np.maximum(month_start(month), tags.window[rows]))
        end = np.where(undated, end, np.minimum(month_end(month), tags.horizon[rows]))
        place = [month, tags.fleet[rows], tags.caught_cell[rows]]
    else:
        kind, place = [start, end], [tags.caught_cell[rows]]
    heads, urn = distinct_rows(tags.release[rows], *kind)
    bins = distinct_rows(urn, *place)[1]

    first, draw = distinct_rows(bins, cohort[rows])
    count = totals(draw, tags.count[rows])
    earlier = np.cumsum(count) - count
    before = earlier - earlier[np.searchsorted(bins[first], bins[first])]
    tied = np.flatnonzero(before + count > 1)
    tied = tied[np.argsort(cohort[rows[first[tied]]], kind="stable")]
    number = np.full(len(first), -1)
    number[tied] = np.arange(len(tied))
    j, inside = first[tied], number[draw] >= 0
    return Urns(
        tags.release[rows[heads]],
        totals(urn, tags.count[rows]),
        Ties(rows[j], start[j], end[j], before[tied], count[tied]),
        rows[inside],
        number[draw[inside]],
        (tags.count[rows] / count[draw])[inside],
    )


def _is_period(start: Floats, end: Floats, years: bool) -> NDArray[np.bool_]:
    """Return which intervals are one date and no range: a day, a month, or if allowed a year."""
    month = month_holding(start)
    named = (end <= np.floor(start) + 1) | (start == month_start(month)) & (end == month_end(month))
    if years:
        first, following = (month_start(month_number(year_of(month) + n)) for n in (0, 1))
        named |= (start == first) & (end == following)
    return named
