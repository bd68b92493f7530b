"""A long table of fields, with a row for each place and time, as a Dataset."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gridmove._core import calendar
from gridmove._core.memory import require_memory
from gridmove._core.wording import plain, quote_all
from gridmove.data.dates.forms import month_number
from gridmove.data.dates.parser import Precision
from gridmove.data.fields.units import in_name, spelt_alike
from gridmove.data.tables import headers, positions
from gridmove.data.tables.reading import Options
from gridmove.data.tables.table import Table, open_table
from gridmove.data.tables.units import split_header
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
_PROJECTED = headers.Schema(_SCHEMA.usual, fallback={"lon": headers.X, "lat": headers.Y})
# The columns that may give the time together. Others would be misread as fields.
_TIME_COLUMNS = {"", "date", "time", "month", "quarter", "year"}
_TIME_COLUMNS |= {"year quarter", "year month", "year month day"}
_NO_PLACES = (
    "Give lon and lat, or say which they are with columns={'lon': ..., 'lat': ...}. A series with "
    "no position needs one row for each date."
)
_Axis = tuple[NDArray, NDArray]  # its values, and each row's place among them


def read_long_table(source: Any, choices: Choices) -> Source:
    """Read a table, and spread it over its times and over a lattice of its positions, if any."""
    roles = {"x": "lon", "y": "lat"}
    named = {roles.get(role, role): name for role, name in choices.axes.items()}
    settings: dict[str, Any] = dict(
        choices.table, columns=named | dict(choices.table.get("columns") or {})
    )
    schema = _SCHEMA if choices.crs is None else _PROJECTED
    table = open_table(_as_frame(source), "fields", schema, Options(**settings, crs=choices.crs))
    if choices.crs is not None and headers.key_of(table.headers.get("lon", "")) in headers.LON:
        table = replace(table, options=replace(table.options, crs=None))  # it is for other files
    table = table.select(table.options.where)
    times = [name for name in _TIMES if name in table]
    if " ".join(times) not in _TIME_COLUMNS:
        raise InputError(
            f"{table.source} gives time as {quote_all(table.headers[name] for name in times)}. "
            "Give date, or year and month, for a series, or month from 1 to 12 for a climatology. "
            f"To pass over a column, use columns={{{times[-1]!r}: None}}."
        )
    passed = set(map(table.find, table.options.where or ()))
    passed |= {f"input_{name}" for name, header in settings["columns"].items() if not header}
    names = [name for name in table.others if name not in passed and not _is_units(name)]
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
    columns = _field_names(names, variables or ())
    axes, extras = _time_axis(table, times)
    if "lon" in table and "lat" in table and table.options.projected:
        x, y = positions.read_pair(table, "lon", "lat", required=True)
        axes |= {"y": _lattice(y, "y", table), "x": _lattice(x, "x", table)}
    elif "lon" in table and "lat" in table:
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
        if variables is None and _is_text(table, column):
            table.notes.guess(
                f"The column {column!r} of {table.source} holds text, and is not read."
            )
        elif variables is None or name in variables:
            values = np.full(shape, np.nan)
            values.flat[place] = numbers = table.numbers(column)
            unit = _unit(table, column, ~np.isnan(numbers), alone=len(columns) == 1)
            dataset[name] = (tuple(axes), values, {"units": unit} if unit else {})
        else:  # not read, but there to be named in messages
            dataset[name] = (tuple(axes), np.broadcast_to(np.nan, shape))
    return dataset


def _field_names(columns: list[str], asked: Sequence[str]) -> dict[str, str]:
    """Return each field's column. A field's name is its header without any unit in brackets."""
    short = [split_header(c)[0] if c[-1] in ")]" and c not in asked else c for c in columns]
    return {s if short.count(s) == 1 else c: c for s, c in zip(short, columns, strict=True)}


def _is_units(column: str) -> bool:
    return bool(re.fullmatch(r"(.*[\W_])?units?|units?[\W_].*", column.lower()))


def _is_text(table: Table, column: str) -> bool:
    cells = table.frame[column]
    if cells.dtype.kind in "biuf" or re.search(r"\d", "".join(map(str, cells.head(100)))):
        return False
    texts = "".join(table.cells(column).texts.to_pylist())
    return bool(texts) and not re.search(r"\d", texts)


def _unit(table: Table, column: str, given: NDArray[np.bool_], alone: bool) -> str:
    """Return the unit that a header, a row of units or a column of units gives to a field."""
    codes, stated = table.units_of(column)
    bare = [other for other in table.others if plain(other) in ("unit", "units")]
    if bare and stated == [""]:
        if not alone:
            raise InputError(
                f"The column {bare[0]!r} of {table.source} does not say which field it is for. "
                f"Name it as in '{column}_unit'."
            )
        codes, texts = table.cells(bare[0])[:2]
        stated = texts.to_pylist()
    used = np.flatnonzero(np.bincount(codes[given]))
    units = [stated[code] for code in used if stated[code]] or [""]
    table.refuse(
        given & ~np.array([spelt_alike(units[0], unit) for unit in stated])[codes],
        f"{column} is in other units than the {units[0]!r} of other rows. Convert it to one.",
    )
    in_header = units[0] in ("", split_header(column)[1])
    return (in_header and in_name(column)) or units[0]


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
