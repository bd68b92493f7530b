"""Observed against expected returns of conventional tags."""

from typing import Any

import numpy as np
import pandas as pd

from gridmove._core.calendar import datetimes
from gridmove._core.types import Floats
from gridmove.inference.diagnostics.quantiles import share
from gridmove.inference.diagnostics.tag_residuals import TagPredictions
from gridmove.likelihood.grid.plan import totals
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
    found: TagPredictions, regions: pd.DataFrame, weights: Floats
) -> dict[str, pd.DataFrame]:
    """Return the tables of `Residuals` that this kind of model predicts."""
    tags, cohorts, fish = found.tags, found.cohorts, found.fish
    grid, mortality, cell = tags.model.grid, tags.model.mortality, tags.caught_cell[found.rows]
    placed = fish * (cell >= 0)
    in_regions = weights @ totals(np.maximum(cell, 0), placed, grid.n_cells)
    if mortality is None:
        return {"by_region": _table(regions, in_regions, placed @ found.report_regions)}

    returned, chance = totals(found.cohort, fish, len(cohorts.cell)), found.by_month.sum(axis=1)
    exposed = cohorts.at_large / (1 - found.early)
    if mortality.conditional:
        exposed = np.nan_to_num(share(returned, chance))

    def expected(chances: Floats, known: Floats) -> Floats:
        """Scale to the share of returns that can be put in a row."""
        return exposed @ chances * (known.sum() / fish.sum() if len(fish) else 1.0)

    dated, fleet = fish * found.dated, tags.fleet[found.rows]
    named = fish * (fleet >= 0)
    months = found.report_months / found.report_months.sum(axis=1, keepdims=True)
    by_time = _table(
        {"months_at_liberty": np.arange(months.shape[1])},
        dated @ months,
        expected(found.by_month, dated),
    )
    tables = {
        "by_time": by_time[(by_time["expected"] > 0).cummax()].reset_index(drop=True),
        "by_fleet": _table(
            {"fleet": mortality.fleets},
            totals(np.maximum(fleet, 0), named, len(mortality.fleets)),
            expected(found.by_fleet, named),
        ),
        "by_region": _table(regions, in_regions, expected(found.by_region, placed)),
    }
    if not mortality.conditional:
        labels = {
            "cohort": np.arange(len(chance)),
            "release_date": datetimes(cohorts.time),
            "release_lon": (grid.lon[cohorts.cell] + 180) % 360 - 180,
            "release_lat": grid.lat[cohorts.cell],
            "release_length": cohorts.length if tags.model.uses_length else np.nan,
            "at_large": cohorts.at_large,
        }
        unreturned = 1 - chance / (1 - found.early)
        tables["by_cohort"] = _table(labels, returned, exposed * chance, unreturned)
    return tables


def _table(labels: Any, observed: Floats, expected: Floats, spread: Any = 1.0) -> pd.DataFrame:
    pearson = share(observed - expected, np.sqrt(expected * spread))
    return pd.DataFrame(labels).assign(observed=observed, expected=expected, pearson=pearson)
