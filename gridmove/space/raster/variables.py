"""The variables of a Dataset that vary over a map, unpacked one by one.

Errors speak of a variable as "it", for the caller to name.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gridmove._core.signals import uninterrupted
from gridmove.errors import InputError
from gridmove.space.raster import fill_values
from gridmove.space.raster.axes import find_axes, find_planes, is_rotated, role_of
from gridmove.space.raster.choices import Choices, for_variable, unknown_name
from gridmove.space.raster.coordinates import (
    attribute,
    coordinates_of,
    is_bounds,
    repeat_axes,
    unpacked,
)
from gridmove.space.raster.relief import sea_sign

_ACROSS = re.compile(r"(n?[xi]|xi|n?lon|col).*")  # the dimension of a model's first direction
_CLOCK = re.compile(r".*(time|date|bnds|bounds).*|year|month|day|average_.*")


class Doubt(str):
    """A guess that may well be wrong, of which the user is warned."""


class SourceVariable:
    """One variable, not yet read, with its axes.

    Attributes
    ----------
    variable : xarray.Variable
        Unpacked as it is read, and without the axes that ``select=`` chose from.
    axes : xarray.Dataset
        The coordinates along its dimensions.
    x, y : xarray.DataArray
        The centres of its columns and rows, or of all its cells if it has only those.
    dims : tuple of str
        The dimensions of its rows and columns. A series with no position has none.
    projected, rotated : bool
        Whether `x` and `y` are not longitude and latitude, and whether they are about another pole.
    lonlat : pair of numpy.ndarray, or None
        The true centres by row and column, if the file has them and they are not `x` and `y`.
    grid_mapping : dict
        The attributes of the grid mapping that it names, or the user's ``crs=``.
    scale : float
        The step between packed values, or 0.
    guesses : list of str
        What has been assumed so far.
    """

    def __init__(self, dataset: xr.Dataset, name: str, choices: Choices) -> None:
        self.name, self.dataset, self.guesses = name, dataset, list[str]()
        self.variable = unpacked(dataset.variables[name])
        self.axes = coordinates_of(dataset, name, choices.axes)
        self.x = self.y = xr.DataArray(pd.Index([], float))  # an array would make xarray load Dask
        self.dims: tuple[Any, ...] = ()
        self.projected = self.rotated = False
        self.lonlat: tuple[NDArray, NDArray] | None = None
        mapping = dataset.variables.get(str(attribute(dataset, name, "grid_mapping")))
        self.grid_mapping = {} if mapping is None else dict(mapping.attrs)
        if choices.crs is not None:
            self.grid_mapping = {"crs": choices.crs}
        if self.variable.ndim > 1:
            self._place(choices.axes)
        self._direction = choices.directions.get(name)
        self._chunks = dataset.variables[name].encoding.get("zarr_chunks")
        self._chosen: dict[Any, int] = {}
        self._has_zeros = False
        self._missing = for_variable(choices.missing, name)
        encoding = self.variable.encoding
        self.scale = abs(float(np.squeeze(encoding.get("scale_factor", 0))))
        self._offset = float(np.squeeze(encoding.get("add_offset", 0)))
        for axis, value in choices.select.items():
            if axis in self.axes.variables or axis in self.variable.dims:
                self._select(axis, value)

    @property
    def other_dims(self) -> list[str]:
        """Its dimensions besides the two of space."""
        return [str(dim) for dim in self.variable.dims if dim not in self.dims]

    @property
    def nominal(self) -> bool:
        """Whether it says that its axes are not its true centres, and lacks those."""
        said = (
            f"{attribute(self.dataset, self.name, 'coordinates')} {self.y.attrs.get('long_name')}"
        )
        absent = [word for word in said.lower().split() if word not in self.dataset.variables]
        return any(word.startswith(("geolat", "nominal")) for word in absent)

    def load(self, part: Mapping[Any, Any]) -> NDArray[np.float64]:
        """Read a part, by layer, row and column. Land and gaps are NaN."""
        try:
            with uninterrupted():
                block = self.variable.isel(part).compute().transpose(..., *self.dims).to_numpy()
        except (OSError, RuntimeError, ValueError, TypeError) as error:
            raise InputError(f"reading failed ({error}). Check that the file is whole.") from None
        shape = (-1, *(block.shape[-2:] if self.dims else (1, 1)))
        block = block.astype(np.float64, order="C").reshape(shape)
        for fill in self._missing or ():
            block[np.abs(block - fill) <= 1e-6 * abs(fill)] = np.nan
        if (huge := np.abs(block) > fill_values.HUGE).any():
            self.guesses.append(f"its value {block[huge][0]:g} is taken to mean missing.")
            block[huge] = np.nan
        if self._missing != []:
            self._drop_unwritten(block, part)
            temperature = fill_values.is_temperature(self.name, self.variable.attrs)
            fill_values.refuse_undeclared(block, temperature, self.scale or 1, self._offset)
        if self._missing != [] or self._direction:
            self._drop_land(block)
        return block

    def _drop_unwritten(self, block: NDArray[np.float64], part: Mapping[Any, Any]) -> None:
        """Judge the fill values of a Zarr store, which leaves out chunks that hold nothing else."""
        encoding, chunks = self.variable.encoding, self._chunks
        if chunks is None:
            zarr = "compressors" in encoding and encoding.get("fill_value") is None
            if zarr and encoding.get("_FillValue") == 0 and np.isnan(block).any():
                self.guesses.append(
                    Doubt(
                        "xarray took its Zarr fill value, 0, to mean missing. If zeros are real "
                        "values, give the store's path in place of the Dataset."
                    )
                )
            return
        fill = chunks.fill_value * float(np.squeeze(encoding.get("scale_factor", 1))) + self._offset
        if not (filled := np.isclose(block, fill, rtol=1e-6, atol=0)).any():
            return
        found = chunks.unwritten({**self._chosen, **part})
        unwritten = np.zeros(block.shape, dtype=bool)
        if found is not None:
            unwritten = found.transpose(..., *self.dims).to_numpy().reshape(block.shape)
        self._has_zeros |= chunks.fill_value == 0 and bool((filled & ~unwritten).any())
        real = f"If {fill:g} is a real value, pass missing={{{self.name!r}: []}}."
        if self._has_zeros and (chunks.unmasked or unwritten.any()):
            self.guesses.append(
                Doubt(
                    f"its Zarr fill value, {fill:g}, is taken to be a real value. If it stands for "
                    "land, gaps or chunks that were never written, pass "
                    f"missing={{{self.name!r}: {fill:g}}}. {real}"
                )
            )
        elif unwritten.any():
            block[unwritten] = np.nan
            text = "some of its chunks were never written, and are missing, not Zarr's fill value."
            self.guesses.append(text if chunks.fill_value else Doubt(f"{text} {real}"))

    def _drop_land(self, block: NDArray[np.float64]) -> None:
        static = self.dims and all(self.variable.sizes[dim] == 1 for dim in self.other_dims)
        if not (static or self._direction):
            return
        if sign := sea_sign(self.name, self.variable.attrs, block, self._direction):
            block[sign * block <= 0] = np.nan
            self.guesses.append(
                f"it is relief, so only its {'positive' if sign > 0 else 'negative'} values, which "
                "are sea, are used."
            )

    def _place(self, named: Mapping[str, str]) -> None:
        """Find its horizontal axes, and its true centres if those axes are only nominal."""
        found = find_axes(self.axes, named)
        self.x, self.y, self.projected = self.axes[found.x], self.axes[found.y], found.projected
        if self.x.dtype.kind not in "iuf" or self.y.dtype.kind not in "iuf":
            raise InputError(f"its axes {found.x!r} and {found.y!r} are not numbers. Give centres.")
        if self.x.ndim == 2:
            first, last = (bool(_ACROSS.fullmatch(str(dim).lower())) for dim in self.x.dims)
            self.dims = self.x.dims[:: -1 if first and not last else 1]
        else:
            self.dims = (self.y.dims[0], self.x.dims[0])
            true = (
                self.x.attrs.get("standard_name") == "longitude" or found.x.lower() == "longitude"
            )
            pole = self.grid_mapping.get("grid_mapping_name") == "rotated_latitude_longitude"
            self.rotated = is_rotated(found.x, self.x.variable) or (pole and not true)
            self.projected |= self.rotated
        planes = find_planes(self.axes.variables, None if self.rotated else named)
        if planes and all(set(self.axes[name].dims) == set(self.dims) for name in planes):
            lon, lat = (self.axes.variables[name].transpose(*self.dims).values for name in planes)
            if self.projected or self.x.ndim == 2 or not repeat_axes(lon, lat, self.x, self.y):
                self.lonlat = lon, lat

    def levels(self, axis: str) -> NDArray:
        """Return the values along an axis, which are positions from 0 if it has none."""
        if axis in self.axes.variables:
            return self.axes[axis].to_numpy()
        return np.arange(self.variable.sizes[axis])

    def _select(self, axis: str, value: Any) -> None:
        dims = self.axes[axis].dims if axis in self.axes.variables else (axis,)
        if len(dims) != 1 or dims[0] not in self.other_dims:
            raise InputError(f"select= cannot choose from {axis!r}. Name an axis such as depth.")
        levels = self.levels(axis)
        if levels.dtype.kind in "iuf" and not isinstance(value, str):
            # Depths such as 0.494025 may be typed to three figures, but other numbers are labels.
            off = np.abs(levels.astype(np.float64) - value)
            slack = np.where(levels == np.round(levels), 0, 0.01 * np.abs(levels))
            matches = np.flatnonzero((off <= slack) & (off == off.min()))
        else:
            matches = np.flatnonzero(levels.astype(str) == str(value))
        if len(matches) != 1:
            raise InputError(
                f"its axis {axis!r} has {show_levels(levels)}, and not {value!r} once. Give one of "
                "those in select=."
            )
        self._chosen[dims[0]] = int(matches[0])
        self.variable = self.variable.isel({dims[0]: matches[0]})
        self.axes = self.axes.drop_dims(dims[0], errors="ignore")


def show_levels(levels: NDArray) -> str:
    """List the values of an axis for a message."""
    words = [f"{each:.4g}" if levels.dtype.kind == "f" else str(each) for each in levels[:50]]
    return ", ".join(words) + (" and more" if len(levels) > 50 else "")


def map_names(dataset: xr.Dataset, choices: Choices) -> list[str]:
    """Return the variables of numbers that have both horizontal axes.

    It is an error if there is none because the axes cannot be found.
    """
    names, problem = [], None
    for name, variable in dataset.data_vars.items():
        if variable.ndim < 2 or variable.dtype.kind not in "biuf":
            continue
        if role_of(str(name), variable.variable) in ("lon", "lat") or is_bounds(dataset, name):
            continue
        try:
            find_axes(coordinates_of(dataset, str(name), choices.axes), choices.axes)
        except InputError as error:
            if name in (choices.variables or ()):
                raise
            problem = problem or error
        else:
            names.append(str(name))
    if not names and (problem or not series_names(dataset, choices)):
        if problem:
            raise problem
        find_axes(dataset, choices.axes)
    return names


def series_names(dataset: xr.Dataset, choices: Choices) -> list[str]:
    """Return the variables of numbers that vary in time alone, such as a climate index."""
    names = []
    for name, each in dataset.data_vars.variables.items():
        if each.ndim != 1 or each.dtype.kind not in "iuf" or role_of(str(name), each):
            continue
        along = {key: x for key, x in dataset.variables.items() if x.dims == each.dims}
        roles = {role_of(str(key), x) for key, x in along.items()}
        timed = "time" in roles or choices.axes.get("time") in along
        keeps_time = _CLOCK.fullmatch(str(name).lower()) or name == choices.axes.get("time")
        asked = name in (choices.variables or ())
        if timed and (asked or not (keeps_time or roles & {"lon", "lat"})):
            names.append(str(name))
    return names


def check_found(found: list[str], choices: Choices, source: str) -> None:
    """Refuse a source that lacks a variable that was asked for, or has none."""
    for name in choices.variables or ():
        if name not in found:
            raise unknown_name(name, found, source)
    if not found or choices.variables == []:
        raise InputError(
            f"There is no field to read from {source}. Give or name a variable of numbers that "
            "varies in both longitude and latitude, or in time alone."
        )
