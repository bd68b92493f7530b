"""The likelihood of tracks on the grid: a chain of legs, with a window at each fix."""

import numpy as np

from gridmove._core.calendar import DAYS_PER_YEAR, month_ending, month_holding, month_start
from gridmove._core.types import Ints
from gridmove.likelihood.grid.plan import Plan, ranges
from gridmove.likelihood.observations.sorted_tracks import SortedTracks
from gridmove.propagation.schedule import NONE


def add_tracks(plan: Plan, tracks: SortedTracks, cluster: Ints, sd_place: int) -> None:
    """Add each track's probability as one term. `sd_place` is that of `log_track_sd`."""
    # A step leads to each fix but the first. A recapture's runs to the end of its interval.
    fix = np.setdiff1d(np.arange(len(tracks.time)), tracks.first)
    track, before = tracks.track[fix], tracks.time[fix - 1]
    final = fix == tracks.last[track]
    caught = final & tracks.caught[track]
    after = np.where(caught, tracks.end[track], tracks.time[fix])
    first_month = month_holding(before)
    n_legs = np.maximum(month_ending(after) - first_month, 0) + 1
    step, place = ranges(n_legs)
    months = first_month[step] + place
    start = np.maximum(month_start(months), before[step])
    years = (np.minimum(month_start(months + 1), after[step]) - start) / DAYS_PER_YEAR
    own = track[step]
    lengths = plan.model.length_state(tracks.length[own], tracks.time[tracks.first[own]], months)
    ops = plan.operators(months, lengths, sheds=False)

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
    slots = np.where(tracks.exact[fixes], plan.lattice.slots[tracks.cell[fixes]], NONE)
    plan.builder.probes(
        legs[last], terms[j], years[last], years[last], slots, window=last_windows[j]
    )

    low = np.maximum(tracks.start[own] - start, 0) / DAYS_PER_YEAR
    if len(j := np.flatnonzero(caught[step] & (low < years))):
        cells, fleets = tracks.cell[tracks.last[own[j]]], tracks.fleet[own[j]]
        plan.catches(legs[j], ops[j], terms[own[j]], low[j], years[j], cells, fleets)
