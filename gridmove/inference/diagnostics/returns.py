"""Observed against expected returns of conventional tags."""

from typing import Any

import numpy as np
import pandas as pd

from gridmove._core.calendar import datetimes
from gridmove._core.types import Floats, Ints
from gridmove.inference.diagnostics.quantiles import share
from gridmove.inference.diagnostics.releases import Lumpiness, ReleaseCounts
from gridmove.inference.diagnostics.tag_residuals import TagPredictions
from gridmove.likelihood.grid.plan import distinct_rows, totals
from gridmove.space.grid import Grid

_BLOCKS = 8  # along the grid's longer side


def find_regions(grid: Grid, regions: Any) -> tuple[pd.DataFrame, Floats]:
    """Return regions' names and centres, and each one's share of each cell."""
    if regions is None:
        side = -(-max(grid.shape) // _BLOCKS)
        corners = np.stack([grid.rows, grid.columns], axis=1) // side * side
        corners, block = np.unique(corners, axis=0, return_inverse=True)
        weights = 1.0 * (block.ravel() == np.arange(len(corners))[:, None])
        names = [_block_name(grid, row, column, side) for row, column in corners]
    else:
        # Imported here because shapely is slow to load.
        from gridmove.space.regions import region_weights

        names, weights = region_weights(grid, regions)
    area = weights * grid.area / (weights @ grid.area)[:, None]
    lon = np.degrees(np.angle(area @ np.exp(1j * np.radians(grid.lon))))
    return pd.DataFrame({"region": names, "lon": lon, "lat": area @ grid.lat}), weights


def _block_name(grid: Grid, row: int, column: int, side: int) -> str:
    x = grid.x_edges[[column, min(column + side, grid.shape[1])]]
    y = grid.y_edges[[row, min(row + side, grid.shape[0])]]
    if grid.crs is not None:
        return f"x {x[0]:g} to {x[1]:g}, y {y[0]:g} to {y[1]:g} km"
    west, east = (f"{abs(v):g}°{'EW'[int(v < 0)]}" for v in 180 - (180 - x) % 360)
    south, north = (f"{abs(v):g}°{'NS'[int(v < 0)] * bool(v)}" for v in y)
    return f"{west} to {east}, {south} to {north}"


def compare_returns(
    found: TagPredictions, regions: pd.DataFrame, weights: Floats, lumps: Lumpiness
) -> dict[str, pd.DataFrame]:
    """Return the tables by time, fleet, region and cohort that this kind of model predicts."""
    tags, cohorts, fish, chances = found.tags, found.cohorts, found.fish, found.chances
    grid, mortality, cell = tags.model.grid, tags.model.mortality, tags.caught_cell[found.rows]
    placed = fish * (cell >= 0)
    in_regions = weights @ totals(np.maximum(cell, 0), placed, grid.n_cells)
    if mortality is None:
        expected = placed @ found.report_regions
        variance = expected + _lumped_sightings(found, placed, lumps)
        return {"by_region": _table(regions, in_regions, expected, variance)}

    returned, chance = totals(found.cohort, fish, len(cohorts.cell)), chances.chance
    counts, exposed = ReleaseCounts(cohorts, chance, lumps), cohorts.at_large / (1 - chances.early)
    if mortality.conditional:
        exposed = np.nan_to_num(share(returned, chances.by_fleet.sum(axis=1)))

    def moments(each: Floats, known: Floats, among: Floats = fish) -> tuple[Floats, Floats]:
        """Return the mean and variance of counts, scaled to the returns that fit in a row."""
        scale = known.sum() / among.sum() if among.any() else 1.0
        extra = counts.extra_variance(exposed[:, None] * each, mortality.conditional)
        return scale * exposed @ each, scale * exposed @ each + scale**2 * extra

    dated, fleet = fish * found.dated, tags.fleet[found.rows]
    named = fish * (fleet >= 0)
    months = found.report_months / found.report_months.sum(axis=1, keepdims=True)
    by_time = _table(
        {"months_at_liberty": np.arange(months.shape[1])},
        dated @ months,
        *moments(chances.by_month, dated),
    )
    located = moments(chances.by_region, placed, fish * (fleet != mortality.other))
    tables = {
        "by_time": by_time[(by_time["expected"] > 0).cummax()].reset_index(drop=True),
        "by_fleet": _table(
            {"fleet": mortality.fleets},
            totals(np.maximum(fleet, 0), named, len(mortality.fleets)),
            *moments(chances.by_fleet, named),
        ),
        "by_region": _table(regions, in_regions, *located),
    }
    if not mortality.conditional:
        labels = {
            "cohort": np.arange(len(chance)),
            **_origins(grid, cohorts.time, cohorts.cell),
            "release_length": cohorts.length if tags.model.uses_length else np.nan,
            "at_large": cohorts.at_large,
        }
        alone = ReleaseCounts(cohorts._replace(release=np.arange(len(chance))), chance, lumps)
        tables["by_cohort"] = _table(labels, returned, alone.expected, alone.variance)
    return tables


def compare_releases(
    found: TagPredictions, recaptures: pd.DataFrame, lumps: Lumpiness, random: np.random.Generator
) -> pd.DataFrame:
    """Return a row for each release: its returns, and the residuals of one of them at random."""
    cohorts, model = found.cohorts, found.tags.model
    release, first = np.unique(cohorts.release, return_index=True)
    counts = ReleaseCounts(cohorts, found.chances.chance, lumps)
    origins = _origins(model.grid, cohorts.time[first], cohorts.cell[first])
    labels = {"release": release, **origins, "at_large": counts.at_large}
    table = _table(labels, counts.observed, counts.expected, counts.variance)
    table["z_returns"] = counts.scores(random.random(len(release)))
    if model.mortality is None or model.mortality.conditional:
        table[["expected", "pearson", "z_returns"]] = np.nan
    shuffled = recaptures.iloc[random.permutation(len(recaptures))]
    drawn = shuffled[["z_time", "z_lon", "z_lat"]].groupby(cohorts.release[shuffled["cohort"]])
    return table.join(drawn.first(), on="release")


def _origins(grid: Grid, time: Floats, cell: Ints) -> dict[str, Any]:
    return {
        "release_date": datetimes(time),
        "release_lon": (grid.lon[cell] + 180) % 360 - 180,
        "release_lat": grid.lat[cell],
    }


def _lumped_sightings(found: TagPredictions, fish: Floats, lumps: Lumpiness) -> Floats:
    """Return what schooling adds to each region's variance, with no mortality model."""
    tags, rows = found.tags, found.rows
    first, urn = distinct_rows(tags.release[rows], tags.start[rows], tags.end[rows])
    fish = fish * ~tags.vague[rows]
    size, sums = totals(urn, fish), np.zeros((len(first), found.report_regions.shape[1]))
    np.add.at(sums, urn, fish[:, None] * found.report_regions)
    part = np.clip(np.nan_to_num(share(sums, size[:, None])), 0, 1)
    return lumps.pairs_apart(size * np.maximum(size - 1, 0), part)


def _table(labels: Any, observed: Floats, expected: Floats, variance: Floats) -> pd.DataFrame:
    pearson = share(observed - expected, np.sqrt(variance))
    return pd.DataFrame(labels).assign(observed=observed, expected=expected, pearson=pearson)
