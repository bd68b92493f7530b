"""Tracks as batches: a path through each track's fixes."""

import numpy as np

from gridmove._core.types import Ints
from gridmove.likelihood.kalman.batch import (
    Fates,
    Layout,
    PathBatch,
    Spells,
    Terms,
    sight,
    split,
    stacked,
)
from gridmove.likelihood.kalman.paths import into_cells, lay_paths
from gridmove.likelihood.observations.sorted_tracks import SortedTracks
from gridmove.propagation.schedule import NONE


def track_batches(
    layout: Layout, tracks: SortedTracks, cluster: Ints, sd_place: int
) -> list[PathBatch]:
    """Return the batches. `sd_place` is that of `log_track_sd`, or NONE."""
    steps = tracks.time[tracks.last] - tracks.time[tracks.first] + tracks.last - tracks.first
    return [_batch(layout, tracks, np.arange(*part), cluster, sd_place) for part in split(steps)]


def _batch(
    layout: Layout, tracks: SortedTracks, own: Ints, cluster: Ints, sd_place: int
) -> PathBatch:
    model, fixes = layout.model, np.arange(tracks.first[own[0]], tracks.last[own[-1]] + 1)
    first, last = tracks.first[own] - fixes[0], tracks.last[own] - fixes[0]
    cell = np.where(tracks.exact[fixes], tracks.cell[fixes], NONE)
    seen, sd = into_cells(model.grid, tracks.x[fixes], tracks.y[fixes], cell), tracks.sd.T[fixes]
    # A recapture is not taken in as a fix, since it may be at any time in its interval.
    time, fix, caught = tracks.time[fixes], np.arange(len(fixes)), tracks.caught[own]
    time[last[caught]], fix[last[caught]] = tracks.end[own[caught]], NONE
    length, path = tracks.length[own], np.arange(len(own))
    marks = tracks.track[fixes] - own[0], time, fix
    paths = lay_paths(model, layout.movement, seen[first], length, *marks, seen)

    term, when, lives, fates = path, time[last], None, None
    if model.mortality is not None:
        spells = Spells(layout, paths, path, length, time[first], time[last], sheds=False)
        ended, lives = own[caught], spells.lives
        j, middle, spell, after, years = spells.cut(
            path[caught], tracks.start[ended], tracks.end[ended]
        )
        rows = layout.plan.rows(lives.op[spell], tracks.fleet[ended[j]])
        final, term = lives.first[1:][~caught] - 1, np.append(path[caught][j], path[~caught])
        order = np.argsort(term, kind="stable")
        term, when = term[order], stacked(middle, when[~caught], order=order)
        fates = Fates(
            stacked(spell, final, order=order),
            stacked(rows, np.full(len(final), NONE), order=order),
            stacked(after, lives.years[final], order=order),
            stacked(years, np.zeros(len(final)), order=order),
        )
    where = np.where(caught[term, None], seen[last[term]], np.nan)
    ones, none = np.ones(len(own)), np.full(len(own), NONE)
    return PathBatch(
        paths,
        np.ascontiguousarray(sd),
        sd_place,
        Terms(ones, cluster[own], none, own, term, np.zeros(len(term)), none[term]),
        sight(paths, np.arange(len(term)), term, when, where, sd[last[term]]),
        lives,
        fates,
    )
