"""One-step-ahead residuals of tracks, from the forward filter."""

from functools import lru_cache

import numpy as np
import pandas as pd

from gridmove._core.calendar import datetimes
from gridmove._core.types import Floats
from gridmove.inference.diagnostics.quantiles import Positions
from gridmove.inference.forecast.layer_chain import LayerChain, by_cell, in_cells
from gridmove.likelihood.observations.sorted_tracks import SortedTracks
from gridmove.propagation.chain import FAR_TAIL, TOLERANCE
from gridmove.propagation.poisson import SMALLEST

_SURPRISING = 1e-12  # a fix this unlikely may owe its chance to the series' far terms


def track_residuals(
    tracks: SortedTracks, estimate: pd.Series, random: np.random.Generator
) -> pd.DataFrame:
    """Return a row for each fix but the first of its track."""
    model, grid = tracks.model, tracks.model.grid
    theta, timeline = estimate[model.names].to_numpy(), model.timeline
    sd = np.nan_to_num(tracks.sd, nan=np.exp(estimate.get("log_track_sd", 0.0)))
    positions = Positions(grid, tracks.x, tracks.y, sd, tracks.cell, np.roll(tracks.x, 1))

    @lru_cache(maxsize=64)
    def chain_of(layer: int, length: float) -> LayerChain:
        return LayerChain(model, theta, layer, np.array([length]), sheds=False)

    def predict(p: Floats, fix: int, tolerance: float) -> Floats:
        """Return the fish's state at a fix, or where it is caught, given that it is."""
        track, time = tracks.track[fix], tracks.time[fix - 1]
        caught = tracks.caught[track] and fix == tracks.last[track]
        end, catches = tracks.end[track] if caught else tracks.time[fix], np.zeros_like(p)
        for layer in timeline.between(time, end).tolist():
            fish = tracks.length[track], tracks.time[tracks.first[track]], np.array(layer)
            chain = chain_of(layer, float(model.length_state(*fish)))
            stop = min(end, float(timeline.end(layer)))
            if caught and (low := max(tracks.start[track], time)) < stop:
                fleet, catch = tracks.fleet[track], chain.catch[0]
                p, spent = chain.integrate(p, low - time, stop - time, tolerance=tolerance)
                catches += spent * (catch.sum(axis=0) if fleet < 0 else catch[fleet])
            else:
                p = chain.advance(p, stop - time, tolerance=tolerance)
            time = stop
        p = catches if caught else p
        return p / max(p.sum(), SMALLEST)

    for first, last in zip(tracks.first, tracks.last, strict=True):
        p = in_cells(model, theta, tracks.cell[[first]])
        for fix in range(first + 1, last + 1):
            window = np.tile(positions.windows(np.array([fix])), model.n_behaviours)
            predicted = predict(p, fix, TOLERANCE)
            if (predicted * window).sum() < _SURPRISING:
                predicted = predict(p, fix, FAR_TAIL)
            positions.add(np.array([fix]), by_cell(model, predicted))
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
