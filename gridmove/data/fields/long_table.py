"""A long table of fields, with a row for each place and time, as a Dataset."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gridmove._core import calendar
from gridmove._core.memory import require_memory
from gridmove._core.wording import quote_all
from gridmove.data.dates.forms import month_number
from gridmove.data.dates.parser import Precision
from gridmove.data.tables import headers
from gridmove.data.tables.reading import Options
from gridmove.data.tables.table import Table, open_table
from gridmove.errors import InputError
from gridmove.space.raster.choices import Choices
from gridmove.space.raster.sources import Source

_PLACES = {"lon": headers.LON, "lat": headers.LAT}
_TIMES = {
    "date": (),
    "time": ("datetime", "timestamp"),
    "year": headers.YEAR,
    "quarter": headers.QUARTER,
    "month": ("mon",),
    "day": (),
    "week": (),
}
_SCHEMA = headers.Schema(_PLACES | _TIMES)
# The columns that may give the time together. Others would be misread as fields.
_TIME_COLUMNS = (
    "",
    "date",
    "time",
    "month",
    "quarter",
    "year",
    "year quarter",
    "year month",
    "year month day",
)
_NO_PLACES = (
    "Give lon and lat, or say which they are with columns={'lon': ..., 'lat': ...}. A series with "
    "no position needs one row for each date."
)
_Axis = tuple[NDArray, NDArray]  # its values, and each row's place among them


def read_long_table(source: Any, choices: Choices) -> Source:
    """Read a table, and spread it over its times and over a lattice of its positions, if any."""
    named = {role: name for role, name in choices.axes.items() if role in _SCHEMA.usual}
    settings = dict(choices.table, columns=named | dict(choices.table.get("columns") or {}))
    table = open_table(_as_frame(source), "fields", _SCHEMA, Options(**settings))
    table = table.select(table.options.where)
    times = [name for name in _TIMES if name in table]
    if " ".join(times) not in _TIME_COLUMNS:
        raise InputError(
            f"{table.source} gives time as {quote_all(table.headers[name] for name in times)}. "
            "Give date, or year and month, for a series, or month from 1 to 12 for a climatology. "
            f"To pass over a column, use columns={{{times[-1]!r}: None}}."
        )
    passed = {*_PLACES, *times, *map(table.find, table.options.where or ())}
    passed |= {f"input_{name}" for name, header in settings["columns"].items() if not header}
    names = [name for name in table.frame if name not in passed]
    if times == ["year"] and "lon" not in table and sum(bool(month_number(n)) for n in names) == 12:
        label = (choices.variables or [Path(table.source).stem if table.separator else "index"])[0]
        dataset = _from_calendar(table, names, label)
    else:
        dataset = _from_table(table, times, names, choices.variables)
    # So that a keyword may name these columns.
    dataset = dataset.assign(
        {header: 0 for header in named.values() if header not in dataset.variables}
    )
    return Source.in_memory(table.source, dataset, table.guesses)


def _as_frame(source: Any) -> Any:
    """Return a Series as a table, and make a column of an index of dates."""
    if isinstance(source, pd.Series):
        if source.name is None:
            raise InputError("The Series has no name. Give it one, as with .rename('oni').")
        source = source.to_frame()
        if source.index.names == [None]:
            return source.rename_axis("date").reset_index()
    dated = isinstance(getattr(source, "index", None), pd.DatetimeIndex | pd.PeriodIndex)
    if dated and "date" not in source and "time" not in source:
        return source.rename_axis("date").reset_index()
    return source


def _from_table(
    table: Table, times: list[str], names: list[str], variables: Sequence[str] | None
) -> xr.Dataset:
    columns = {name: name for name in names}
    axes, extras = _time_axis(table, times)
    if "lon" in table and "lat" in table:
        lon, lat = table.positions("lon", "lat", required=True)
        axes |= {"lat": _lattice(lat, "lat", table), "lon": _lattice(_unwrapped(lon), "lon", table)}
    elif "lon" in table or "lat" in table or not axes:
        absent, has = "lat" if "lon" in table else "lon", quote_all(table.frame.columns)
        raise InputError(
            f"There is no column {absent!r} in {table.source}, which has {has}. {_NO_PLACES}"
        )
    shape = tuple(len(centres) for centres, _ in axes.values())
    require_memory(
        8.0 * len(columns) * np.prod(shape, dtype=np.float64),
        f"The lattice of {table.source}",
        "Check that its positions are the centres of regular cells.",
    )
    place = np.ravel_multi_index([index for _, index in axes.values()], shape)
    table.refuse(
        pd.Series(place).duplicated(keep=False).to_numpy(),
        "the same place and time is given more than once. Keep one row for each, or choose rows "
        "as with where={'depth': 0}."
        if "lon" in table
        else f"the same time is given more than once. {_NO_PLACES}",
    )
    dataset = xr.Dataset(extras, {dim: centres for dim, (centres, _) in axes.items()})
    if extras:
        dataset["time"].attrs["bounds"] = "time_bounds"
    for name, column in columns.items():
        if variables is None or name in variables:
            values = np.full(shape, np.nan)
            values.flat[place] = table.numbers(column)
            dataset[name] = (tuple(axes), values)
        else:  # not read, but there to be named in messages
            dataset[name] = (tuple(axes), np.broadcast_to(np.nan, shape))
    return dataset


def _time_axis(table: Table, times: list[str]) -> tuple[dict[str, _Axis], dict[str, Any]]:
    """Return the axis of time, if there is one, and the bounds of any quarters or years."""
    if not times:
        return {}, {}
    if times in (["month"], ["quarter"]):
        codes, texts = table.cells(times[0])[:2]
        words = texts.to_pylist()
        if all(len(word) < 4 or not any(map(str.isdigit, word)) for word in words):
            named = np.array([month_number(word) or 0 for word in words])[codes]
            numbers = named if named.all() else table.numbers(times[0], required=True)
            return {times[0]: np.unique(numbers, return_inverse=True)}, {}
    dates = table.dates("date" if "year" in times else times[0], required=True, long=True)
    starts, first, places = np.unique(dates.start, return_index=True, return_inverse=True)
    if not np.isin(dates.precision, (Precision.QUARTER, Precision.YEAR)).any():
        return {"time": (starts, places)}, {}
    bounds = (("time", "side"), np.stack([starts, dates.end[first]], axis=1))
    return {"time": (starts, places)}, {"time_bounds": bounds}


def _from_calendar(table: Table, names: list[str], label: str) -> xr.Dataset:
    """Return an index that has a row for each year and a column for each month."""
    months = {month_number(name): name for name in names if month_number(name)}
    years = calendar.month_number(table.numbers("year", required=True))
    dates = calendar.month_dates(years[:, None] + np.array(list(months)) - 1)
    values = np.stack([table.numbers(name) for name in months.values()], axis=1)
    table.notes.guess(f"{table.source} has a column for each month, and is one series, {label!r}.")
    return xr.Dataset({label: ("time", values.ravel())}, {"time": dates.ravel()})


def _unwrapped(lon: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return longitudes that run on without a break from the end of their widest gap."""
    turned = lon % 360
    present = np.unique(turned)
    start = present[np.diff(present, prepend=present[-1] - 360).argmax()]
    return np.where(turned < start, turned + 360, turned) - (360 if start > 180 else 0)


def _lattice(values: NDArray[np.float64], name: str, table: Table) -> tuple[NDArray, NDArray]:
    """Return evenly spaced centres, with those that no row has, and each row's place among them."""
    present, which = np.unique(values.round(9), return_inverse=True)
    if len(present) == 1:
        return present, which
    gaps = np.diff(present)
    steps = np.r_[0, np.round(gaps / gaps.min()).cumsum()]
    step = (present[-1] - present[0]) / steps[-1]
    # Scattered points lie on some lattice too, but leave nearly all of it empty.
    if np.abs(present[0] + steps * step - present).max() > step / 20 or steps[-1] > 4 * len(steps):
        raise InputError(
            f"The values of {name} in {table.source} are not evenly spaced. Give the centres of "
            "regular cells, or pass a Dataset."
        )
    return present[0] + step * np.arange(steps[-1] + 1), steps.astype(np.intp)[which]
