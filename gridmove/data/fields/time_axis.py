"""When each layer of one variable in one file holds. Errors speak of the variable as "it"."""

import datetime
import re
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gridmove.data.dates.parser import parse_dates
from gridmove.errors import InputError
from gridmove.space.raster.axes import role_of
from gridmove.space.raster.variables import Map, UnreadableError, show_levels, unpacked

_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap", "": "standard"}
_MONTHS_SINCE = re.compile(r"months? since (-?\d+)(?:-(\d+))?(?:-(\d+))?\b.*")
_YEAR_ZERO = re.compile(r".* since 0+-.*")
_CLIMATOLOGY = "For a climatology, name the axis 'month' and number it from 1 to 12."
_LONGEST_DAYS = 35


class _TooLongError(InputError):
    """By its bounds, a layer lasts longer than a month."""


class Stamps(NamedTuple):
    """The layers of a variable: each one's month from 1970-01, and days into and in that month.

    `marked` says that they are a climatology, and `exact` that their months are beyond doubt.
    """

    dim: str | None
    month: NDArray[np.int64]
    day: NDArray[np.float64]
    length: NDArray[np.float64]
    marked: bool = False
    exact: bool = False


def find_stamps(source: Map, time: str | None, kind: str | None) -> Stamps | None:
    """Return a variable's stamps, or None if it has no time.

    `time` names the axis if the user did. If `kind` is "static", dates are not read.
    """
    axes = {dim: _axis_along(source, dim, time) for dim in source.other_dims}
    sizes = source.variable.sizes
    times = [dim for dim, axis in axes.items() if axis.name == time or _is_time(axis)]
    times.sort(key=lambda dim: (sizes[dim] == 1, axes[dim].name != time))
    if times and "year" in map(str.lower, axes):
        raise InputError("it has an axis of years besides that of time. Give one axis of dates.")
    for dim in axes:
        if dim in times[:1]:
            continue
        levels = source.levels(str(axes[dim].name))
        if sizes[dim] != 1:
            raise InputError(
                f"it has {sizes[dim]} steps along {dim!r} ({show_levels(levels)}). Choose one, as "
                f"with select={{{axes[dim].name!r}: {show_levels(levels[:1]) or 0}}}. If that axis "
                f"is time, pass axes={{'time': {dim!r}}}."
            )
        source.guesses.append(f"its one level of {dim!r}, {show_levels(levels)}, is used.")
    if not times:
        return None
    dim, axis = times[0], axes[times[0]]
    if kind == "static" and axis.size:
        return _in_months(dim, np.arange(axis.size))
    if axis.name not in source.axes.variables or axis.size == 0:
        raise InputError(f"its axis {dim!r} has no values. Give it dates. {_CLIMATOLOGY}")
    try:
        return _decode(source, axis, dim, named=axis.name == time)
    except _TooLongError:
        if kind != "climatology":
            raise
    # The bounds of a calendar month's mean span all its years.
    return _decode(source, axis.assign_attrs(bounds=""), dim, named=axis.name == time)


def _axis_along(source: Map, dim: str, time: str | None) -> xr.DataArray:
    """Return a dimension's own coordinate, or failing that the one time that runs along it."""
    axes = source.axes
    along = [axes[name] for name, each in axes.variables.items() if each.dims == (dim,)]
    if named := [axis for axis in along if axis.name == time]:
        return named[0]
    if dim in axes.variables:
        return axes[dim]
    times = [axis for axis in along if _is_time(axis)]
    bare = xr.DataArray(np.arange(source.variable.sizes[dim]), dims=dim, name=dim)
    return times[0] if len(times) == 1 else bare


def _is_time(axis: xr.DataArray) -> bool:
    return role_of(str(axis.name), axis.variable) == "time"


def lone_stamp(source: Map, time: str | None) -> Stamps | None:
    """Return the one date of a file that has no axis of time, if it gives one."""
    dataset = source.dataset
    if any(
        role_of(str(d), dataset[d].variable) == "time" for d, n in dataset.sizes.items() if n > 1
    ):
        return None
    lone = [
        xr.DataArray(unpacked(each).set_dims("layer"), name=name)
        for name, each in dataset.variables.items()
        if each.size == 1 and each.ndim <= 1
        if (name == time if time else role_of(str(name), each) == "time")
        if each.ndim == 0 or each.dims[0] not in source.dims
    ]
    if len(lone) == 1:
        return _decode(source, lone[0], None, named=time is not None)
    ends = [dataset.attrs.get(f"time_coverage_{side}") for side in ("start", "end")]
    if lone or not all(isinstance(end, str) for end in ends):
        return None
    start, end = pd.to_datetime(ends, errors="coerce", utc=True, format="ISO8601")
    if pd.isna(start) or pd.isna(end):
        return None
    return _middles(None, np.array([start]), np.array([end]), "time_coverage_end")


def _decode(source: Map, axis: xr.DataArray, dim: str | None, named: bool) -> Stamps:
    notes = {**axis.encoding, **axis.attrs}
    units = " ".join(str(axis.attrs.get("units", "")).lower().split())
    marked = "climatology" in notes or "modulo" in notes
    values, numeric = axis.to_numpy(), axis.dtype.kind in "iuf"
    if numeric and not np.isfinite(values).all():
        raise InputError(f"its axis {axis.name!r} has a missing date. Give every layer one.")
    if numeric and " since " not in units:
        return _plain_numbers(source, axis, dim, named)
    bounds = source.dataset.variables.get(str(notes.get("bounds")))
    sides = None
    if not marked and bounds is not None and bounds.size == 2 * axis.size:
        turned = bounds.ndim == 2 and bounds.dims[1] == dim
        sides = unpacked(bounds.T if turned else bounds).to_numpy().reshape(-1, 2).T
        if sides.dtype.kind in "iuf" and not (numeric and np.isfinite(sides).all()):
            sides = None
    if numeric and (epoch := _MONTHS_SINCE.fullmatch(units)):
        if sides is not None and np.ptp(sides, axis=0).max() > 1.1:
            raise _too_long(str(notes["bounds"]), 30.4 * np.ptp(sides, axis=0).max())
        year, month, day = (int(part or 1) for part in epoch.groups())
        months = (values if sides is None else sides.mean(axis=0)).astype(np.float64)
        months = months + 12 * (year - 1970) + month - 1 + (day - 1) / 31
        whole = np.floor(months + 1e-3)
        source.guesses.append(f"its time in {units!r} is counted in calendar months.")
        days = 30 * (months - whole).clip(0)
        return Stamps(dim, whole.astype(np.int64), days, np.full(len(days), 30.0), marked)
    if sides is not None:
        # Some models stamp a month's mean at the start of the next month. The bounds tell.
        start, end = (_dates(side, axis, source) for side in sides)
        if (start != end).all():
            return _middles(dim, start, end, str(notes["bounds"]))
    return _stamps(dim, _dates(values, axis, source))._replace(marked=marked)


def _plain_numbers(source: Map, axis: xr.DataArray, dim: str | None, named: bool) -> Stamps:
    """Read an axis with no epoch: months of the year, or dates written as 202003 or 20200315."""
    values, name = axis.to_numpy().astype(np.float64), str(axis.name)
    whole = values.astype(np.int64)
    twelve = np.array_equal(np.sort(values), np.arange(1, 13))
    if name.lower() in ("month", "months") or (twelve and named):
        if (whole != values).any() or values.min() < 1 or values.max() > 12:
            raise InputError(
                f"its axis {name!r} has {axis.size} steps from {values.min():g} to "
                f"{values.max():g}. A climatology needs each month from 1 to 12 once."
            )
        return _in_months(dim, whole - 1)._replace(marked=True)
    for digits, form in ((6, "%Y%m"), (8, "%Y%m%d")):
        if (np.char.str_len(whole.astype(str)) == digits).all():
            dates = pd.to_datetime(whole.astype(str), format=form, errors="coerce")
            if not dates.hasnans and dates.year.min() >= 1800 and dates.year.max() <= 2200:
                source.guesses.append(f"its axis {name!r} is read as dates in the form {form}.")
                dates = dates + pd.to_timedelta(values - whole, unit="D")
                return _stamps(dim, dates.to_numpy(object))
    raise _undecodable(axis, f" If it counts months, pass axes={{'time': {name!r}}}." * twelve)


def _undecodable(axis: xr.DataArray, hint: str = "") -> UnreadableError:
    return UnreadableError(
        f"its axis {axis.name!r} has units {axis.attrs.get('units', '')!r}, which cannot be read "
        f"as dates. Give them, as in units={{{axis.name!r}: 'days since 2000-01-01'}}, or pass "
        f"kind='static'. {_CLIMATOLOGY}{hint}"
    )


def with_time_units(source: Map, units: Mapping[str, str]) -> None:
    """Give a variable's axes of time the units that the user states for them."""
    for name, stated in units.items():
        if name in source.axes.variables and " since " in stated:
            source.axes = source.axes.assign_coords(
                {name: source.axes[name].assign_attrs(units=stated)}
            )


def _dates(values: NDArray, axis: xr.DataArray, source: Map) -> NDArray[np.object_]:
    """Return values of an axis, or of its bounds, as datetimes of any calendar."""
    if values.dtype.kind in "iuf":
        units = str(axis.attrs["units"]).strip()
        calendar = str(axis.attrs.get("calendar", axis.attrs.get("calendar_type", ""))).lower()
        calendar = _CALENDARS.get(calendar.strip(), calendar.strip())
        if _YEAR_ZERO.fullmatch(units) and calendar in ("standard", "gregorian"):
            calendar = "proleptic_gregorian"
            source.guesses.append("its time counts from year 0, so Gregorian years are assumed.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", cftime.CFWarning)
                zero = True if _YEAR_ZERO.fullmatch(units) else None
                return np.asarray(cftime.num2date(values, units, calendar, has_year_zero=zero))
        except (ValueError, OverflowError, TypeError):
            raise _undecodable(axis, f" Its calendar is {calendar!r}.") from None
    if isinstance(values[0], cftime.datetime):
        return values
    start = parse_dates(values, lambda _: f"its axis {axis.name!r}").start
    if np.isnat(start).any():
        raise InputError(f"its axis {axis.name!r} has a missing date. Give every layer one.")
    return start.astype("M8[s]").astype(object)


def _middles(dim: str | None, start: NDArray, end: NDArray, name: str) -> Stamps:
    days = max(abs(span / datetime.timedelta(days=1)) for span in end - start)
    if days > _LONGEST_DAYS:
        raise _too_long(name, days)
    return _stamps(dim, start + (end - start) / 2)._replace(exact=True)


def _too_long(name: str, days: float) -> InputError:
    return _TooLongError(
        f"by {name!r} a layer lasts {days:.0f} days. Give monthly means, or pass "
        "kind='climatology' if each is a calendar month's mean, or kind='static' for one mean."
    )


def _stamps(dim: str | None, dates: NDArray[np.object_]) -> Stamps:
    month = np.array([12 * (each.year - 1970) + each.month - 1 for each in dates], dtype=np.int64)
    day = [d.day - 1 + (3600 * d.hour + 60 * d.minute + d.second) / 86400 for d in dates]
    length = np.diff((month[:, None] + [0, 1]).astype("M8[M]").astype("M8[D]")).astype(float)[:, 0]
    if isinstance(dates[0], cftime.datetime):
        length = np.array([each.daysinmonth for each in dates], dtype=np.float64)
    return Stamps(dim, month, np.array(day), length)


def _in_months(dim: str | None, month: NDArray[np.int64]) -> Stamps:
    return Stamps(dim, month, np.full(len(month), 15.0), np.full(len(month), 30.0), exact=True)
