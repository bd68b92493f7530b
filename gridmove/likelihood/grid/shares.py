"""Shares of a study that hold whole releases, as the schooling score needs on a cluster."""

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Ints
from gridmove.likelihood.grid.plan import totals
from gridmove.likelihood.observations.cohorts import find_cohorts
from gridmove.likelihood.observations.sorted_tags import SortedTags

_LEAST_DAYS = 15.0  # what a release costs however soon its tags came back


def share_of_tags(tags: SortedTags, part: int, parts: int) -> NDArray[np.bool_]:
    """Return the rows of one of some parts of like cost. Parts beyond the recaptures are empty.

    Each part is a run of releases in order of time, since those share their backward solves.
    """
    cohorts, used = find_cohorts(tags), tags.rows("used")
    days = np.zeros(len(cohorts.time))
    np.maximum.at(days, cohorts.of_row[used], tags.end[used] - tags.time[used] + _LEAST_DAYS)
    costs = totals(cohorts.release, days)
    returned = np.flatnonzero(costs)
    parts = max(min(parts, len(returned)), 1)
    if part >= parts or parts == 1:
        return np.full(len(used), part == 0)
    middles, order = np.cumsum(costs[returned]) - costs[returned] / 2, np.arange(parts)
    first = np.searchsorted(middles, order * costs.sum() / parts)
    # Every part gets at least one release with a recapture.
    first = np.minimum(np.maximum.accumulate(first - order), len(returned) - parts) + order
    limits = [0, *returned[first[1:]], len(costs)]
    return (tags.release >= limits[part]) & (tags.release < limits[part + 1])


def share_of_tracks(count: int, part: int, parts: int) -> Ints:
    """Return the tracks of one part. The last parts, which may have no tags, are served first."""
    return np.arange(parts - 1 - part, count, parts)
