"""Whether the cells are small enough for how often the tracks have fixes."""

import math
import warnings

import numpy as np

from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove._core.types import Floats
from gridmove.errors import GridmoveWarning
from gridmove.inference.fit_like import FitLike
from gridmove.likelihood.grid.plan import distinct_rows
from gridmove.likelihood.observations.sorted_tracks import SortedTracks
from gridmove.model.rates.movement import MovementRates, lattice_of

# For each error of a fix, the cell at which D comes out 10% too high, both in units of the SD of a
# move between fixes. Measured by benchmarks/resolution.py.
_ERRORS = (0.0, 0.15, 0.25, 0.5, 1.0, 2.0)
_WIDEST = (0.65, 1.15, 1.5, 2.0, 2.3, 3.0)
_WORST = 3.0  # so that a few fixes close in time do not speak for all


def coarse_cells(fit: FitLike) -> str | None:
    """Return a warning with its remedy if frequent fixes on coarse cells bias D, or else None."""
    free = [name for name in fit.estimate.index if name not in fit.fixed]
    if fit.tracks is None or fit.settings["engine"] != "grid":
        return None
    if not any(name.startswith("log_diffusion") for name in free):
        return None
    with warnings.catch_warnings(action="ignore", category=GridmoveWarning):  # the fit gave them
        tracks = SortedTracks(fit.model, fit.tracks)
    moves, errors, days = _moves(fit, tracks)
    if not len(moves):
        return None
    ratio = errors / moves
    widest = np.interp(ratio, _ERRORS, _WIDEST) * np.sqrt(np.maximum(ratio / _ERRORS[-1], 1))
    excess = 1 / (widest * moves)
    # The bias grows as the square of the cell. Conventional tags, long at liberty, dilute it.
    allowed = len(moves) + 2 * fit.audit.counts["used"]

    def too_coarse(share: float) -> bool:
        return bool(np.sum(np.minimum(share * excess, _WORST) ** 2) > allowed)

    if not too_coarse(1.0):
        return None
    share = next((x for x in 0.95 ** np.arange(1, 200) if not too_coarse(x)), 0.95**200)
    grid = fit.model.grid
    unit = "°" if grid.crs is None else " km"
    # The fitted D is too high, so the true moves are shorter than they seem.
    step = grid.step_y * share**1.5
    digit = 10.0 ** (math.floor(math.log10(step)) - 1)
    gap = np.median(days)
    apart = f"{24 * gap:.2g} hours" if gap < 2 else f"{gap:.0f} days"
    also = " log_track_sd and taxis are affected too." if "log_track_sd" in free else ""
    return (
        f"The cells are too coarse for the tracks, so D is likely to be over 10% too high.{also} "
        f"Between fixes, typically {apart} apart, a fish moves about "
        f"{np.median(moves):.2g} of a cell, and each crossing of a cell's edge counts as a move of "
        f"a whole cell. Fit again with a step of {step // digit * digit:.2g}{unit} or less and see "
        "whether this warning goes, or keep fewer fixes, or compare with engine='kalman'."
    )


def _moves(fit: FitLike, tracks: SortedTracks) -> tuple[Floats, Floats, Floats]:
    """Return the SD of a move and the error, in cells, and the days, by pair of fixes and axis."""
    model, grid = fit.model, fit.model.grid
    a = np.setdiff1d(np.arange(len(tracks.time)), tracks.last)
    days = tracks.time[a + 1] - tracks.time[a]
    a, days = a[days > 0], days[days > 0]
    # A noisy fix may have no cell. A track's first always has one.
    cell = tracks.cell[np.maximum.accumulate(np.arange(len(tracks.cell)) * (tracks.cell >= 0))[a]]
    own, times = tracks.track[a], model.timeline.holding(tracks.time[a])
    lengths = model.length_state(tracks.length[own], tracks.time[tracks.first[own]], times)
    first, which = distinct_rows(times, lengths)
    lattice = lattice_of(grid, model.n_behaviours)
    rates = MovementRates(model, lattice, times[first], lengths[first])
    rates.forward(fit.estimate[model.names].to_numpy(), checked=False)
    layer = rates.layer[which]
    slots = lattice.slots.reshape(model.n_behaviours, -1)[:, cell]
    # The cells bias the slowest behaviour most.
    diffusion = rates.state.diffusion[layer, slots].min(axis=0) * rates.stretch[layer].T
    moves = np.sqrt(2 * diffusion * days / DAYS_PER_YEAR) / grid.distance[::2, cell]

    sd = np.where(np.isnan(tracks.sd), np.exp(fit.estimate.get("log_track_sd", 0.0)), tracks.sd)
    errors = np.hypot(sd[:, a], sd[:, a + 1]) / np.sqrt(2) / [[grid.step_x], [grid.step_y]]
    free = (grid.neighbours[:, cell] >= 0).reshape(2, 2, -1).any(axis=1) & (moves > 0)
    return moves[free], errors[free], np.broadcast_to(days, free.shape)[free]
