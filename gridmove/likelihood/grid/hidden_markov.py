"""The likelihood of tracks on the grid: a chain of legs, with a window at each fix."""

import numpy as np

from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove._core.types import Ints
from gridmove.likelihood.grid.plan import Plan, ranges
from gridmove.likelihood.observations.sorted_tracks import SortedTracks
from gridmove.propagation.schedule import NONE


def add_tracks(plan: Plan, tracks: SortedTracks, cluster: Ints, sd_place: int) -> Ints:
    """Add each track's probability as one term, and return the trees.

    `sd_place` is the place of `log_track_sd`.
    """
    # A step leads to each fix but the first. A recapture's runs to the end of its interval.
    fix = np.setdiff1d(np.arange(len(tracks.time)), tracks.first)
    track, before = tracks.track[fix], tracks.time[fix - 1]
    final = fix == tracks.last[track]
    caught = final & tracks.caught[track]
    after = np.where(caught, tracks.end[track], tracks.time[fix])
    timeline = plan.model.timeline
    first_layer = timeline.holding(before)
    n_legs = np.maximum(timeline.ending(after) - first_layer, 0) + 1
    step, place = ranges(n_legs)
    layers = first_layer[step] + place
    start = np.maximum(timeline.start(layers), before[step])
    years = (np.minimum(timeline.end(layers), after[step]) - start) / DAYS_PER_YEAR
    own = track[step]
    lengths = plan.model.length_state(tracks.length[own], tracks.time[tracks.first[own]], layers)
    ops = plan.operators(layers, lengths, sheds=False)

    ending, windows = np.cumsum(n_legs) - 1, np.full(len(step), NONE)
    j = np.flatnonzero(~(final & tracks.exact[fix]))
    at = fix[j]
    windows[ending[j]] = plan.windows.add(
        tracks.x[at], tracks.y[at], tracks.sd[:, at], tracks.cell[at], sd_place
    )
    # A track whose last fix was left out ends on a noisy one, which the probe weighs.
    last_windows, windows[ending[final]] = windows[ending[final]], NONE

    trees = plan.builder.trees(plan.lattice.slots[tracks.cell[tracks.first]])
    parents = np.where(
        np.diff(own, prepend=NONE) == 0, plan.builder.n_legs + np.arange(len(own)) - 1, NONE
    )
    legs = plan.builder.legs(trees[own], parents, ops, years, window=windows)
    terms = plan.terms(1.0, cluster, track=np.arange(len(trees)))

    j = np.flatnonzero(~tracks.caught)
    last, fixes = ending[final][j], tracks.last[j]
    cells = np.where(tracks.exact[fixes], tracks.cell[fixes], NONE)
    plan.presences(legs[last], terms[j], years[last], cells, last_windows[j])

    low = np.maximum(tracks.start[own] - start, 0) / DAYS_PER_YEAR
    if len(j := np.flatnonzero(caught[step] & (low < years))):
        cells, fleets = tracks.cell[tracks.last[own[j]]], tracks.fleet[own[j]]
        plan.catches(legs[j], ops[j], terms[own[j]], low[j], years[j], cells, fleets)
    return trees
