"""A grid as plain NetCDF variables. Saved fits hold this format, so it may only be added to."""

from typing import Any

import numpy as np
import xarray as xr

from gridmove.errors import InputError
from gridmove.space.cells import Cells
from gridmove.space.coast.shore import Shore
from gridmove.space.projection import projected_crs

FORMAT = 1
_FLAGS = {
    "sea": ("row", "column"),
    "open_x": ("row", "x_edge"),
    "open_y": ("y_edge", "column"),
}
_SHORE = {
    "points": ("shore_point", "pair"),
    "sizes": ("shore_piece",),
    "home": ("shore_piece",),
    "leads": ("shore_lead", "pair"),
}


def pack(grid: Cells) -> xr.Dataset:
    """Return all that defines a grid."""
    projected = grid.crs is not None
    variables: dict[str, Any] = {
        "x_edges": ("x_edge", grid.x_edges, {"units": "km" if projected else "degrees_east"}),
        "y_edges": ("y_edge", grid.y_edges, {"units": "km" if projected else "degrees_north"}),
    }
    for name, dims in _FLAGS.items():
        variables[name] = (dims, getattr(grid, name).astype(np.int8))
    if grid.shore is not None:
        for name, shore_dims in _SHORE.items():
            variables[f"shore_{name}"] = (shore_dims, getattr(grid.shore, name))
    attrs = {
        "grid_format": FORMAT,
        "metric": grid.metric,
        "boundary": grid.boundary,
        "snap_km": grid.snap_km,
    }
    if grid.crs is not None:
        attrs["crs_wkt"] = grid.crs.to_wkt()
    return xr.Dataset(variables, attrs=attrs).copy(deep=True)


def unpack(dataset: xr.Dataset) -> dict[str, Any]:
    """Return the arguments that rebuild the grid that `pack` stored."""
    try:
        if dataset.attrs["grid_format"] > FORMAT:
            raise InputError(
                "This grid was saved by a newer gridmove. Upgrade gridmove to read it."
            )
        arguments = {name: dataset[name].to_numpy() for name in ("x_edges", "y_edges", *_FLAGS)}
        settings = {name: dataset.attrs[name] for name in ("metric", "boundary", "snap_km")}
        if any(f"shore_{name}" in dataset for name in _SHORE):
            settings["shore"] = Shore(*(np.array(dataset[f"shore_{name}"]) for name in _SHORE))
    except KeyError as error:
        raise InputError(
            f"The dataset is not a saved grid: {error.args[0]!r} is missing. Pass one that "
            "Grid.to_dataset() made, or use Grid.from_fields for a dataset of fields."
        ) from None
    if "crs_wkt" in dataset.attrs:
        settings["crs"] = projected_crs(dataset.attrs["crs_wkt"])
    return arguments | settings
