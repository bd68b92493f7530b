"""The variables of a Dataset that vary over a map, unpacked one by one.

Errors speak of a variable as "it", for the caller to name.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gridmove.errors import InputError
from gridmove.space.raster import fill_values as marks
from gridmove.space.raster.axes import find_axes, role_of
from gridmove.space.raster.choices import Choices, for_variable, unknown_name

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")


class UnreadableError(InputError):
    """A variable cannot be decoded or is empty, which matters only if it is needed."""


class Map:
    """One variable, not yet read, with its axes.

    Attributes
    ----------
    variable : xarray.Variable
        Unpacked as it is read, and without the axes that ``select=`` chose from.
    axes : xarray.Dataset
        The coordinates along its dimensions.
    x, y : xarray.DataArray
        The centres of its columns and rows.
    projected : bool
        Whether those are not longitude and latitude.
    scale : float
        The step between packed values, or 0.
    guesses : list of str
        What has been assumed so far.
    """

    def __init__(self, dataset: xr.Dataset, name: str, choices: Choices) -> None:
        self.name, self.dataset, self.guesses = name, dataset, list[str]()
        self.variable = unpacked(dataset.variables[name])
        self.axes = _axes_of(dataset, name, choices.axes)
        found = find_axes(self.axes, choices.axes)
        self.x, self.y, self.projected = self.axes[found.x], self.axes[found.y], found.projected
        if self.x.dtype.kind not in "iuf" or self.y.dtype.kind not in "iuf":
            raise InputError(f"its axes {found.x!r} and {found.y!r} are not numbers. Give centres.")
        self.dims = (self.y.dims[0], self.x.dims[0])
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

    def load(self, part: Mapping[Any, Any]) -> NDArray[np.float64]:
        """Read a part, by layer, row and column. Land and gaps are NaN."""
        try:
            block = self.variable.isel(part).compute().transpose(..., *self.dims).to_numpy()
        except (OSError, RuntimeError, ValueError, TypeError) as error:
            raise InputError(f"reading failed ({error}). Check that the file is whole.") from None
        block = block.astype(np.float64, order="C").reshape(-1, *block.shape[-2:])
        for mark in self._missing or ():
            block[np.abs(block - mark) <= 1e-6 * abs(mark)] = np.nan
        if (huge := np.abs(block) > marks.HUGE).any():
            self.guesses.append(f"its value {block[huge][0]:g} is taken to mean missing.")
            block[huge] = np.nan
        if self._missing != []:
            temperature = marks.is_temperature(self.name, self.variable.attrs)
            marks.refuse_marks(block, temperature, self.scale or 1, self._offset)
        return block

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
        if role_of(str(name), variable.variable) in ("lon", "lat") or _is_bounds(dataset, name):
            continue
        try:
            find_axes(_axes_of(dataset, str(name), choices.axes), choices.axes)
        except InputError as error:
            if name in (choices.variables or ()):
                raise
            problem = problem or error
        else:
            names.append(str(name))
    if not names:
        if problem:
            raise problem
        find_axes(dataset, choices.axes)
    return names


def check_found(found: list[str], choices: Choices, source: str) -> None:
    """Refuse a source that lacks a variable that was asked for, or has none."""
    for name in choices.variables or ():
        if name not in found:
            raise unknown_name(name, found, source)
    if not found or choices.variables == []:
        raise InputError(
            f"There is no field to read from {source}. Give or name a variable of numbers that "
            "varies in both longitude and latitude."
        )


def unpacked(variable: xr.Variable) -> xr.Variable:
    """Return a variable with its scale, offset and fill value applied, if they are not yet."""
    given = {key: variable.attrs[key] for key in _PACKING if key in variable.attrs}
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


def _is_bounds(dataset: xr.Dataset, name: object) -> bool:
    return any(str(each.attrs.get("bounds")) == name for each in dataset.variables.values())


def _axes_of(dataset: xr.Dataset, name: str, named: Mapping[str, str]) -> xr.Dataset:
    """Return the coordinates along a variable's own dimensions: a staggered grid has others."""
    dims, found = set(dataset.variables[name].dims), {}
    for key, variable in dataset.variables.items():
        if key == name or not variable.dims or not set(variable.dims) <= dims:
            continue
        if variable.ndim == 1:
            with suppress(UnreadableError):
                found[key] = unpacked(variable)
        elif variable.ndim == 2 and (
            key in named.values() or role_of(str(key), variable) in ("lon", "lat")
        ):
            found[key] = _flattened(unpacked(variable))
    return xr.Dataset(coords=found)


def _flattened(variable: xr.Variable) -> xr.Variable:
    """Return a two-dimensional coordinate as one row or column, if it only repeats that."""
    variable = variable.compute()
    for dim in variable.dims:
        first = variable.isel({dim: 0})
        if variable.sizes[dim] > 1 and (abs(variable - first) < 1e-5).all():
            return first
    return variable
