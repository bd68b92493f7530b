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

from gridmove._core import calendar
from gridmove._core.calendar import MONTH_DAYS
from gridmove._core.signals import uninterrupted
from gridmove.data.dates.parser import parse_dates
from gridmove.errors import InputError
from gridmove.space.raster.axes import role_of
from gridmove.space.raster.coordinates import UnreadableError, unpacked
from gridmove.space.raster.variables import SourceVariable, show_levels

_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap", "": "standard"}
_MONTHS_SINCE = re.compile(r"months? since (-?\d+)(?:-(\d+))?(?:-(\d+))?\b.*")
_YEAR_ZERO = re.compile(r".* since 0+-.*")
_CLIMATOLOGY = "For a climatology, name the axis 'month' and number it from 1 to 12."
_LONGEST_DAYS = 35
_LONG_LAYERS = (3, 6, 12)  # months
_SEASONS = {"DJF": 0, "MAM": 3, "JJA": 6, "SON": 9}  # the middle month of each
# Units that cftime lacks, as a number of those that it has.
_OTHER_UNITS = {
    r"nanoseconds?|nanosecs?|nsecs?|ns": ("microseconds", 1e-3),
    r"weeks?": ("days", 7.0),
}
_EPOCH = re.compile(r".* since (-?\d+)-(\d+)\b.*")


class _TooLongError(InputError):
    """By its bounds, a layer is longer than a month, and is no quarter, half year or year."""


class TimeAxis(NamedTuple):
    """The layers of a variable: each one's month from 1970-01, and days into and in that month.

    `marked` says that they are a climatology, and `exact` that their months are beyond doubt.
    `lasts` is the days between their bounds, of which the dates are then the middles. `lost_bounds`
    names bounds that the file lacks, and `epoch` is the month that its time counts from.
    """

    dim: str | None
    month: NDArray[np.int64]
    day: NDArray[np.float64]
    length: NDArray[np.float64]
    marked: bool = False
    exact: bool = False
    lasts: NDArray[np.float64] | float = np.nan
    lost_bounds: str = ""
    epoch: int | None = None


@uninterrupted()
def find_time_axis(source: SourceVariable, time: str | None, kind: str | None) -> TimeAxis | None:
    """Return a variable's axis of time, or None if it has no time.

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


def _axis_along(source: SourceVariable, dim: str, time: str | None) -> xr.DataArray:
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
    name = str(axis.name)
    return role_of(name, axis.variable) == "time" or name.lower() in ("season", "quarter")


@uninterrupted()
def lone_date(source: SourceVariable, time: str | None) -> TimeAxis | None:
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


def _decode(source: SourceVariable, axis: xr.DataArray, dim: str | None, named: bool) -> TimeAxis:
    notes = {**axis.encoding, **axis.attrs}
    units = " ".join(str(axis.attrs.get("units", "")).lower().split())
    marked = "climatology" in notes or "modulo" in notes
    values, numeric = axis.to_numpy(), axis.dtype.kind in "iuf"
    if not numeric and set(map(str, values)) <= set(_SEASONS):
        return _seasons(dim, np.array([_SEASONS[str(each)] for each in values]))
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
        lasts = np.nan if sides is None else MONTH_DAYS * np.ptp(sides, axis=0)
        _check_lengths(lasts, str(notes.get("bounds")))
        year, month, day = (int(part or 1) for part in epoch.groups())
        count = (values if sides is None else sides.mean(axis=0)).astype(np.float64)
        count = count + calendar.month_number(year, month) + (day - 1) / 31
        whole = np.floor(count + 1e-3)
        source.guesses.append(f"its time in {units!r} is counted in calendar months.")
        days, length = 30 * (count - whole).clip(0), np.full(len(count), 30.0)
        return TimeAxis(dim, whole.astype(np.int64), days, length, marked, lasts=lasts)
    if sides is not None and bounds is not None:
        # Some models stamp a month's mean at the start of the next month. The bounds tell.
        own = bounds.attrs.get("units", "")
        counted = axis.assign_attrs(units=own) if " since " in str(own) else axis
        start, end = (_dates(side, counted, source) for side in sides)
        if (start != end).all():
            return _middles(dim, start, end, str(notes["bounds"]))
    found = _from_dates(dim, _dates(values, axis, source))._replace(marked=marked)
    if bounds is None and notes.get("bounds") and not marked:
        origin = _EPOCH.fullmatch(str(notes.get("units")))
        first = int(calendar.month_number(*map(int, origin.groups()))) if origin else None
        return found._replace(lost_bounds=str(notes["bounds"]), epoch=first)
    return found


def _plain_numbers(
    source: SourceVariable, axis: xr.DataArray, dim: str | None, named: bool
) -> TimeAxis:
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
    if name.lower() == "quarter" and set(values) <= {1, 2, 3, 4}:
        return _seasons(dim, 3 * whole - 2)
    for digits, form in ((6, "%Y%m"), (8, "%Y%m%d")):
        if (np.char.str_len(whole.astype(str)) == digits).all():
            dates = pd.to_datetime(whole.astype(str), format=form, errors="coerce")
            if not dates.hasnans and dates.year.min() >= 1800 and dates.year.max() <= 2200:
                source.guesses.append(f"its axis {name!r} is read as dates in the form {form}.")
                dates = dates + pd.to_timedelta(values - whole, unit="D")
                return _from_dates(dim, dates.to_numpy(object))
    raise _undecodable(axis, f" If it counts months, pass axes={{'time': {name!r}}}." * twelve)


def _undecodable(axis: xr.DataArray, hint: str = "") -> UnreadableError:
    return UnreadableError(
        f"its axis {axis.name!r} has units {axis.attrs.get('units', '')!r}, which cannot be read "
        f"as dates. Give them, as in units={{{axis.name!r}: 'days since 2000-01-01'}}, or pass "
        f"kind='static'. {_CLIMATOLOGY}{hint}"
    )


def with_time_units(source: SourceVariable, units: Mapping[str, str]) -> None:
    """Give a variable's axes of time the units that the user states for them."""
    for name, stated in units.items():
        if name in source.axes.variables and " since " in stated:
            source.axes = source.axes.assign_coords(
                {name: source.axes[name].assign_attrs(units=stated)}
            )


def _dates(values: NDArray, axis: xr.DataArray, source: SourceVariable) -> NDArray[np.object_]:
    """Return values of an axis, or of its bounds, as datetimes of any calendar."""
    if values.dtype.kind in "iuf":
        units = str(axis.attrs["units"]).strip()
        system = str(axis.attrs.get("calendar", axis.attrs.get("calendar_type", ""))).lower()
        system = _CALENDARS.get(system.strip(), system.strip())
        unit, _, origin = units.partition(" since ")
        for names, (known, factor) in _OTHER_UNITS.items():
            if re.fullmatch(names, unit.strip().lower()):
                units, values = f"{known} since {origin}", np.round(values * factor, 6)
        if _YEAR_ZERO.fullmatch(units) and system in ("standard", "gregorian"):
            system = "proleptic_gregorian"
            source.guesses.append("its time counts from year 0, so Gregorian years are assumed.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", cftime.CFWarning)
                zero = True if _YEAR_ZERO.fullmatch(units) else None
                return np.asarray(cftime.num2date(values, units, system, has_year_zero=zero))
        except (ValueError, OverflowError, TypeError):
            raise _undecodable(axis, f" Its calendar is {system!r}.") from None
    if isinstance(values[0], cftime.datetime):
        return values
    start = parse_dates(values, lambda _: f"its axis {axis.name!r}").start
    if np.isnat(start).any():
        raise InputError(f"its axis {axis.name!r} has a missing date. Give every layer one.")
    return start.astype("M8[s]").astype(object)


def _middles(dim: str | None, start: NDArray, end: NDArray, name: str) -> TimeAxis:
    lasts = np.array([abs(span / datetime.timedelta(days=1)) for span in end - start])
    _check_lengths(lasts, name)
    return _from_dates(dim, start + (end - start) / 2)._replace(exact=True, lasts=lasts)


def _check_lengths(days: NDArray | float, name: str) -> None:
    usual = any((np.abs(days - MONTH_DAYS * n) < 5.5).all() for n in _LONG_LAYERS)
    if np.max(days) > _LONGEST_DAYS and not usual:
        raise _TooLongError(
            f"by {name!r} a layer lasts {np.max(days):.0f} days. Give means of months, quarters or "
            "years, or pass kind='climatology' if each is a calendar month's mean, or "
            "kind='static' for one mean."
        )


def _from_dates(dim: str | None, dates: NDArray[np.object_]) -> TimeAxis:
    month = calendar.month_number(*np.array([(each.year, each.month) for each in dates]).T)
    day = [d.day - 1 + (3600 * d.hour + 60 * d.minute + d.second) / 86400 for d in dates]
    length = calendar.month_end(month) - calendar.month_start(month)
    if isinstance(dates[0], cftime.datetime):
        length = np.array([each.daysinmonth for each in dates], dtype=np.float64)
    return TimeAxis(dim, month, np.array(day), length)


def _in_months(dim: str | None, month: NDArray[np.int64]) -> TimeAxis:
    middle, length = np.full(len(month), 15.0), np.full(len(month), 30.0)
    return TimeAxis(dim, month, middle, length, exact=True, lasts=30.0)


def _seasons(dim: str | None, middle: NDArray[np.int64]) -> TimeAxis:
    return _in_months(dim, middle)._replace(marked=True, lasts=3 * MONTH_DAYS)
