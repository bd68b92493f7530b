"""Rows of tags gathered into cohorts, and recaptures into terms of the likelihood."""

from typing import NamedTuple

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.likelihood.grid.plan import distinct_rows, totals
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.propagation.schedule import NONE


class Cohorts(NamedTuple):
    """Fish that share a release, a length history and their reporting. Times are in days."""

    of_row: Ints  # NONE for rows that are left out
    release: Ints  # the number of its cell and time
    cell: Ints
    time: Floats
    window: Floats
    horizon: Floats
    length: Floats  # at release, of one of its fish
    programme: Ints
    batch: Ints  # of `Mortality.reports`
    at_large: Floats  # fish that outlasted the mixing window or were never reported
    unreported: Floats


class Recaptures(NamedTuple):
    """A term has one row, or a fish's candidates, and stands for a number of `fish`."""

    rows: Ints
    term: Ints  # of each of `rows`
    lead: Ints  # a row of each term
    fish: Floats


def find_cohorts(tags: SortedTags) -> Cohorts:
    """Group the rows into cohorts, in order of time."""
    rows = np.flatnonzero(tags.inside)
    keys = (tags.release, tags.window, tags.history, tags.programme, tags.batch)
    first, number = distinct_rows(*(key[rows] for key in keys))
    of_row = np.full(len(tags.cell), NONE)
    of_row[rows] = number
    staying = tags.count * ~tags.rows("early")
    return Cohorts._make(
        [of_row]
        + [getattr(tags, name)[rows[first]] for name in Cohorts._fields[1:-2]]
        + [totals(number, fish[rows]) for fish in (staying, staying * ~tags.rows("used"))]
    )


def find_recaptures(tags: SortedTags) -> Recaptures:
    """Group the used rows into terms."""
    used, number = tags.stories()
    lead = tags.lead[used[np.unique(number, return_index=True)[1]]]
    kept = tags.lead[used] == lead[number]
    return Recaptures(used[kept], number[kept], lead, totals(number, tags.count[used]))
