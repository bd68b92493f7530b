"""One-step-ahead residuals of tracks, from the forward filter."""

from functools import lru_cache

import numpy as np
import pandas as pd

from gridmove._core.calendar import datetimes, month_ending, month_holding, month_start
from gridmove._core.types import Floats
from gridmove.inference.diagnostics.quantiles import Positions
from gridmove.inference.forecast.monthly_chain import TOLERANCE, MonthlyChain, in_cells
from gridmove.likelihood.observations.sorted_tracks import SortedTracks
from gridmove.propagation.poisson import SMALLEST

_SURPRISING = 1e-12  # a fix this unlikely may owe its chance to the series' far terms


def track_residuals(
    tracks: SortedTracks, estimate: pd.Series, random: np.random.Generator
) -> pd.DataFrame:
    """Return a row for each fix but the first of its track."""
    model, grid = tracks.model, tracks.model.grid
    theta, state = estimate[model.names].to_numpy(), np.zeros(1, dtype=np.int64)
    sd = np.nan_to_num(tracks.sd, nan=np.exp(estimate.get("log_track_sd", 0.0)))
    positions = Positions(grid, tracks.x, tracks.y, sd, tracks.cell, np.roll(tracks.x, 1))

    @lru_cache(maxsize=64)
    def chain_of(month: int, length: float) -> MonthlyChain:
        # Shedding is the same in every cell, so it drops out of a prediction.
        return MonthlyChain(model, theta, month, np.array([length]))

    def predict(p: Floats, fix: int, tolerance: float) -> Floats:
        """Return where the fish is at a fix, or where it is caught, given that it is."""
        track, time = tracks.track[fix], tracks.time[fix - 1]
        caught = tracks.caught[track] and fix == tracks.last[track]
        end, catches = tracks.end[track] if caught else tracks.time[fix], np.zeros_like(p)
        for month in range(month_holding(time), month_ending(end) + 1):
            fish = tracks.length[track], tracks.time[tracks.first[track]], np.array(month)
            chain = chain_of(month, float(model.length_state(*fish)))
            span = min(end, float(month_start(month + 1))) - time
            terms = chain.terms(p, state, span, tolerance)
            if caught and (low := max(tracks.start[track] - time, 0)) < span:
                fleet, catch = tracks.fleet[track], chain.catch[0]
                rate = catch.sum(axis=0) if fleet < 0 else catch[fleet]
                catches += chain.weights(terms, low, span) @ terms[0] * rate
            p, time = chain.weights(terms, span, span) @ terms[0], time + span
        p = catches if caught else p
        return p / max(p.sum(), SMALLEST)

    for first, last in zip(tracks.first, tracks.last, strict=True):
        p = in_cells(model, tracks.cell[[first]])
        for fix in range(first + 1, last + 1):
            window = positions.windows(np.array([fix]))
            predicted = predict(p, fix, TOLERANCE)
            if (predicted * window).sum() < _SURPRISING:
                predicted = predict(p, fix, SMALLEST)
            positions.add(np.array([fix]), predicted)
            # Where the two underflow, the fish is put at an exact fix and a noisy one is passed by.
            choices = (predicted * window, window if tracks.exact[fix] else predicted)
            p = choices[0] if choices[0].sum() > SMALLEST else choices[1]
            p = p / p.sum()

    j = np.setdiff1d(np.arange(len(tracks.time)), tracks.first)
    z_lon, z_lat = positions.residuals(j, random.random((2, len(j))))
    table = tracks.tracks.table.iloc[tracks.rows[j]]
    return pd.DataFrame(
        {
            "row": table["row"].to_numpy(),
            "tag_id": table["tag_id"].to_numpy(),
            "date": datetimes(tracks.time[j]),
            "days_at_liberty": tracks.time[j] - tracks.time[tracks.first[tracks.track[j]]],
            "lon": table["lon"].to_numpy(),
            "lat": table["lat"].to_numpy(),
            "z_lon": z_lon,
            "z_lat": z_lat,
        }
    )
