"""How far apart the two engines put each cohort, and why."""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.special import ndtr

from gridmove._core.calendar import (
    DAYS_PER_YEAR,
    datetimes,
)
from gridmove._core.types import Floats
from gridmove.likelihood.kalman.paths import into_cells
from gridmove.likelihood.objective import Objective
from gridmove.likelihood.observations.cohorts import find_cohorts
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.likelihood.observations.sorted_tracks import SortedTracks
from gridmove.model.model import Model
from gridmove.model.rates.generator import build_generator
from gridmove.propagation.multiply import expm_multiply
from gridmove.space.grid import Grid

FAR = 0.1  # a distance at which a cohort gets a reason
CAUSES = ("coast", "edge", "split", "cells")


def cohort_distances(kalman: Objective, grid_theta: Floats, kalman_theta: Floats) -> pd.DataFrame:
    """Return the table that `CrossCheck.cohorts` describes."""
    model, data, grid = kalman.model, kalman.observations, kalman.model.grid
    parts = [_of_tags(data.tags)] if data.tags else []
    parts += [_of_tracks(data.tracks)] if data.tracks else []
    table = pd.concat(parts, ignore_index=True)
    # A position on a land cell starts in the sea cell that it was moved to, as in both likelihoods.
    table[["x", "y"]] = into_cells(grid, *(table[name].to_numpy() for name in ("x", "y", "cell")))
    side, cell = np.nonzero(grid.neighbours >= 0)
    links = (np.ones(len(cell)), (cell, grid.neighbours[side, cell]))
    graph = sparse.csr_matrix(links, shape=(grid.n_cells, grid.n_cells))
    engine: Any = kalman.engine
    columns = [table[name].to_numpy(float) for name in ("x", "y", "time", "length")]
    until = (table["time"] + table["days"]).to_numpy()
    own, same = (engine.moments(theta, *columns, until) for theta in (kalman_theta, grid_theta))

    @cache
    def generator(layer: int, length: float) -> sparse.csr_array:
        theta, n = grid_theta[: len(model.names)], grid.n_cells
        return build_generator(model, theta, layer, length)[:n, :n]

    rows = []
    for j, (x, y, time, length) in enumerate(zip(*columns, strict=True)):
        origin = int(table["cell"][j])
        p = 1.0 * (np.arange(grid.n_cells) == origin)
        layers = model.timeline.between(time, until[j])
        edges = [time, *model.timeline.start(layers[1:]), until[j]]
        lengths = model.length_state(np.array(length), np.array(time), layers)
        for layer, state, (a, b) in zip(layers, lengths, pairwise(edges), strict=False):
            p = expm_multiply(generator(layer, state), p, (b - a) / DAYS_PER_YEAR, "uniformization")
            p /= p.sum()
        mean, variance = same[0][j], same[1][j]
        q, theirs = _normal(grid, mean, variance), _normal(grid, own[0][j], own[1][j])
        rows.append(
            {
                "distance": _distance(p, theirs[grid.sea]),
                "engine_distance": _distance(p, q[grid.sea]),
                "coast": q.sum() - q[grid.sea][_in_sight(grid, graph, origin)].sum(),
                "edge": 1 - q.sum(),
                "split": _split(p, grid, graph),
                "cells": _from_cells(model, origin, np.array([x, y]), mean, variance),
            }
        )
    found = pd.DataFrame(rows).clip(0, 1)
    causes, distance = found[list(CAUSES)], found["engine_distance"]
    reason = causes.idxmax(axis=1).where(causes.max(axis=1) >= distance / 3, "habitat")
    lon, lat = grid.to_lonlat(table["x"], table["y"])
    start = table[["tag_id"]].assign(date=datetimes(table["time"]), lon=lon, lat=lat)
    if model.uses_length:
        start["length"] = table["length"]
    found = found.assign(stranded=np.asarray(own[2]) > 0, reason=reason.where(distance > FAR, ""))
    return pd.concat([table["kind"], start, table[["observations", "days"]], found], axis=1)


def _of_tags(tags: SortedTags) -> pd.DataFrame:
    """Follow each cohort for the median time at liberty of its recaptures, or else of all."""
    cohorts, table = find_cohorts(tags), tags.tags.table
    used = tags.rows("used")
    dated = used & table["recapture_start"].notna().to_numpy()
    liberty = pd.Series((tags.start + tags.end) / 2 - tags.time)[dated if dated.any() else used]
    medians = liberty.groupby(cohorts.of_row[liberty.index]).median()
    span = medians.reindex(range(len(cohorts.cell))).fillna(liberty.median()).fillna(30.0)
    rows = np.flatnonzero(tags.inside)
    first = table.iloc[rows[np.unique(cohorts.of_row[rows], return_index=True)[1]]]
    x, y = tags.model.grid.to_xy(first["release_lon"], first["release_lat"])
    columns = {"kind": "tags", "tag_id": "", "cell": cohorts.cell, "x": x, "y": y}
    columns |= {"time": cohorts.time, "length": cohorts.length}
    columns["days"] = np.minimum(span.to_numpy(), cohorts.horizon - cohorts.time)
    columns["observations"] = (cohorts.at_large - cohorts.unreported).astype(int)
    return pd.DataFrame(columns)


def _of_tracks(tracks: SortedTracks) -> pd.DataFrame:
    """Follow each track over its longest gap, since the filter starts afresh at every fix."""
    gaps = np.where(tracks.cell[:-1] >= 0, np.diff(tracks.time), -1.0)
    j = np.array([a + gaps[a:b].argmax() for a, b in zip(tracks.first, tracks.last, strict=True)])
    growth = tracks.model.mortality.growth if tracks.model.mortality else None
    years = (tracks.time[j] - tracks.time[tracks.first]) / DAYS_PER_YEAR
    columns = {"kind": "track", "tag_id": tracks.tracks.table["tag_id"].to_numpy()[tracks.rows[j]]}
    columns |= {name: getattr(tracks, name)[j] for name in ("cell", "x", "y", "time")}
    columns["length"] = growth.grow(tracks.length, years) if growth else tracks.length
    return pd.DataFrame(columns | {"days": gaps[j], "observations": tracks.last - tracks.first})


def _distance(p: Floats, q: Floats) -> float:
    """Return the total variation between distributions, where q may have lost some of its mass."""
    return float(1 - np.minimum(p, q).sum())


def _normal(grid: Grid, mean: Floats, variance: Floats) -> Floats:
    """Return a normal distribution's mass in every cell, land included."""
    sd = np.sqrt(np.maximum(variance, 1e-300))
    turns = (0,) if grid.crs is not None else (-360, 0, 360)
    across = sum(np.diff(ndtr((grid.x_edges + turn - mean[0]) / sd[0])) for turn in turns)
    return np.outer(np.diff(ndtr((grid.y_edges - mean[1]) / sd[1])), across)


def _in_sight(grid: Grid, graph: sparse.csr_matrix, origin: int) -> np.ndarray:
    """Return which cells can be reached with no detour. Thin land fills no cell, but hides some."""
    across = np.abs(grid.columns - grid.columns[origin])
    if grid.wraps:
        across = np.minimum(across, grid.shape[1] - across)
    return dijkstra(graph, indices=origin) <= across + np.abs(grid.rows - grid.rows[origin])


def _split(p: Floats, grid: Grid, graph: sparse.csr_matrix) -> float:
    """Return the greatest share of fish that any contour sets apart from the main group."""
    density, most = p / grid.area, 0.0
    for level in density.max() * 0.7 ** np.arange(1, 12):
        above = np.flatnonzero(density > level)
        group = connected_components(graph[above][:, above], directed=False)[1]
        masses = np.bincount(group, p[above])
        most = max(most, masses.sum() - masses.max())
    return most


def _from_cells(model: Model, origin: int, start: Floats, mean: Floats, variance: Floats) -> float:
    """Return the distance that cells alone would cause, in open water with even drift and D."""
    from scipy.stats import skellam  # slow to load

    grid, masses = model.grid, []
    steps = np.array([grid.step_x, grid.step_y])
    offsets = start - [grid.x[grid.columns[origin]], grid.y[grid.rows[origin]]]
    axes = offsets / steps, (mean - start) / steps, np.maximum(variance / steps**2, 1e-12)
    for offset, shift, spread in zip(*axes, strict=True):
        # The chain's net jumps along an axis are a difference of two Poisson counts.
        size = max(abs(shift), 1e-9 * spread)
        by_scheme = {"fitted": size / np.tanh(size / spread), "upwind": spread + size}
        jumps = max(by_scheme.get(model.scheme, spread), size) + 1e-9
        k = np.round(shift) + np.arange(-(reach := int(6 * np.sqrt(jumps)) + 2), reach + 1)
        edges = (np.append(k, k[-1] + 1) - 0.5 - offset - shift) / np.sqrt(spread)
        chain = skellam.pmf(k, (jumps + shift) / 2, (jumps - shift) / 2)
        masses.append((chain, np.diff(ndtr(edges))))
    return _distance(*(np.outer(a, b) for a, b in zip(*masses, strict=True)))
