"""A variable's own coordinates among those of its file, with their packing undone."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gridmove._core.signals import uninterrupted
from gridmove.errors import InputError
from gridmove.space.raster.axes import role_of

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")


class UnreadableError(InputError):
    """A variable cannot be decoded or is empty, which matters only if it is needed."""


def unpacked(variable: xr.Variable) -> xr.Variable:
    """Return a variable with its scale, offset and fill value applied, if they are not yet."""
    given = {key: variable.attrs[key] for key in _PACKING if key in variable.attrs}
    if isinstance(fill := given.get("_FillValue"), float | np.floating) and np.isnan(fill):
        del given["_FillValue"]  # as xarray writes it, with nothing to undo
    if variable.dtype.kind not in "iuf" or not (given or "_Unsigned" in variable.attrs):
        return variable
    variable = variable.to_base_variable().copy(deep=False)
    for key, value in given.items():
        try:
            if isinstance(value, str | bytes):
                variable.attrs[key] = value = float(value)
            if key in _PACKING[:2] and not np.isfinite(np.asarray(value, dtype=float).item()):
                raise ValueError
        except (ValueError, TypeError):
            raise UnreadableError(f"its {key} is {value!r}. Correct it to one number.") from None
    variable.attrs.pop("coordinates", None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # of two fill values: both count
        dataset = xr.Dataset({"v": variable})
        return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)["v"].variable


def is_bounds(dataset: xr.Dataset, name: object) -> bool:
    """Tell whether a variable holds the bounds of another."""
    return any(str(each.attrs.get("bounds")) == name for each in dataset.variables.values())


def attribute(dataset: xr.Dataset, name: str, key: str) -> Any:
    """Return an attribute, which decoding may have moved to the encoding."""
    variable = dataset.variables[name]
    return variable.attrs.get(key, variable.encoding.get(key, ""))


@uninterrupted()
def coordinates_of(dataset: xr.Dataset, name: str, named: Mapping[str, str]) -> xr.Dataset:
    """Return the coordinates along a variable's own dimensions: a staggered grid has others."""
    dims, found, planes = set(dataset.variables[name].dims), {}, {}
    for key, variable in dataset.variables.items():
        if key == name or not variable.dims or not set(variable.dims) <= dims:
            continue
        if variable.ndim == 1:
            with suppress(UnreadableError):
                found[key] = unpacked(variable).compute()
        elif variable.ndim == 2 and (
            key in named.values() or role_of(str(key), variable) in ("lon", "lat")
        ):
            planes[key] = variable
    if len(planes) > 2:  # POP has those of its tracers and its currents on the same dimensions
        own = (
            [*named.values()][:2]
            if "lon" in named
            else str(attribute(dataset, name, "coordinates")).split()
        )
        planes = {key: planes[key] for key in planes if key in own} or planes
    planes = {key: unpacked(each).compute() for key, each in planes.items()}
    planes = planes or _between_rho_points(dataset, dims)
    flat = {key: _flattened(each) for key, each in planes.items()}
    nominal = any(role_of(str(key), each) in ("lon", "lat") for key, each in found.items())
    if all(each.ndim == 1 for each in flat.values()) and (
        not nominal or flat.keys() & named.values()
    ):
        planes = flat
    return xr.Dataset(coords=found | planes)


def _between_rho_points(dataset: xr.Dataset, dims: set) -> dict[Any, xr.Variable]:
    """Return the places of ROMS's currents, if a file has only those of its tracers."""
    if not {"xi_u", "eta_v"} & dims or not {"lon_rho", "lat_rho"} <= dataset.variables.keys():
        return {}
    own = [dim for axis in ("eta_", "xi_") for dim in dims if str(dim).startswith(axis)]
    planes: dict[Any, xr.Variable] = {}
    for name in ("lon", "lat"):
        values = unpacked(dataset.variables[f"{name}_rho"]).to_numpy()
        for axis, dim in enumerate(own):
            if dim in ("xi_u", "eta_v"):
                half = ((np.diff(values, axis=axis) + 180) % 360 - 180) / 2
                values = np.delete(values, -1, axis) + half
        if values.shape != tuple(dataset.sizes[dim] for dim in own):
            return {}
        planes[name] = xr.Variable(own, values)
    return planes


def repeat_axes(lon: NDArray, lat: NDArray, x: xr.DataArray, y: xr.DataArray) -> bool:
    """Tell whether two-dimensional centres only repeat the axes."""
    offsets = (lon - x.to_numpy() + 180) % 360 - 180, lat - y.to_numpy()[:, None]
    steps = (np.median(np.abs(np.diff(axis))) if axis.size > 1 else 1 for axis in (x, y))
    real = np.abs(lat) <= 90
    return not any((np.abs(o[real]) > 0.02 * s).any() for o, s in zip(offsets, steps, strict=True))


def _flattened(variable: xr.Variable) -> xr.Variable:
    """Return a two-dimensional coordinate as one row or column, if it only repeats that."""
    for dim in variable.dims:
        first = variable.isel({dim: 0})
        if variable.sizes[dim] > 1 and (abs(variable - first) < 1e-5).all():
            return first
    return variable
