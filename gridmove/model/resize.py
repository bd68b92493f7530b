"""The same model on cells of another size, made from what it holds."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gridmove.data.fields.collection import Fields
from gridmove.data.logbooks.regridding import regridded
from gridmove.errors import InputError
from gridmove.model.model import Model
from gridmove.space.grid import Grid


def land_of(grid: Grid) -> Any:
    """Return the land that a grid was cut by, as `Grid.from_bounds` takes it."""
    if grid.shore is None and grid.open_x.all() and grid.open_y.all():
        mask = xr.DataArray(np.where(grid.sea, 1.0, np.nan), grid.coords(), grid.dims, "sea")
        return None if grid.sea.all() else mask
    if not _cut(grid, grid.step_x, "coastline").same_as(grid):
        raise InputError(
            "The grid was cut by polygons that a fit does not keep. Give them as land=."
        )
    return "coastline"


def resized(model: Model, step: float, land: Any) -> Model:
    """Return the model on cells of `step`, in degrees or km, within the same bounds."""
    grid, mortality = _cut(model.grid, step, land), model.mortality
    fields = None
    if model.fields is not None and model.field_names:
        carried = [model.field(name).regridded(model.grid, grid) for name in model.field_names]
        fields = Fields(grid, carried, model.fields.source)
    if mortality is not None:
        mortality = replace(mortality, effort=regridded(mortality.effort, grid))
    return replace(model, grid=grid, fields=fields, mortality=mortality)


def _cut(grid: Grid, step: float, land: Any) -> Grid:
    axes = zip(grid.dims, (grid.y_edges, grid.x_edges), strict=True)
    bounds: dict[str, Any] = {name: (edges[0], edges[-1]) for name, edges in axes}
    # Positions on land may move as far as they did, so that the same tags count.
    snap = max(grid.snap_km, step * grid.km_per_unit)
    settings: dict[str, Any] = dict(metric=grid.metric, boundary=grid.boundary, snap_km=snap)
    return Grid.from_bounds(**bounds, step=step, crs=grid.crs, land=land, **settings)
