"""Environmental fields on a grid's sea cells."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, get_args

import numpy as np
import xarray as xr

from gridmove._core import calendar, store
from gridmove._core.wording import quote_all
from gridmove.data import cells
from gridmove.data.dates.parser import DateStyle, parse_dates
from gridmove.data.fields.field import Field, from_compact
from gridmove.data.fields.layers import Kind, TimeStep
from gridmove.data.fields.long_table import read_long_table
from gridmove.data.fields.periods import Stamp
from gridmove.data.fields.reader import FieldReader
from gridmove.errors import GridmoveWarning, InputError
from gridmove.space.grid import Grid
from gridmove.space.raster.choices import Choices, Missing, listed, unknown_name
from gridmove.space.raster.sources import FieldSource, list_sources, name_of
from gridmove.space.raster.variables import Doubt

__all__ = ["Field", "Fields", "read_fields"]

_NOTES = ("name", "kind", "first_month", "units", "filled")


class Fields:
    """Named fields on one grid, as `read_fields` returns them. ``fields[name]`` is a `Field`.

    Attributes
    ----------
    grid : Grid
        The grid whose sea cells hold the values.
    source : str
        The file's name, or words such as "the fields dataset".
    names : tuple of str
        The fields, in the order read.
    guesses : tuple of str
        A sentence for each thing that the reader assumed, converted, filled or left out.
    """

    def __init__(
        self,
        grid: Grid,
        fields: Iterable[Field],
        source: str,
        guesses: Iterable[str] = (),
        unread: Mapping[str, str] | None = None,
    ) -> None:
        self.grid, self.source, self.guesses = grid, source, tuple(guesses)
        self._unread = dict(unread or {})
        self._fields = {field.name: field for field in fields}
        self.names = tuple(self._fields)

    def __repr__(self) -> str:
        return f"<Fields from {self.source}: {quote_all(self.names)}>"

    def __contains__(self, name: object) -> bool:
        return name in self._fields

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __getitem__(self, name: str) -> Field:
        if name in self._unread:
            raise InputError(self._unread[name])
        if name not in self:
            raise unknown_name(name, list(self.names), self.source)
        return self._fields[name]

    def select(self, names: str | Iterable[str]) -> Self:
        """Return only the fields of these names, in that order."""
        fields = [self[name] for name in listed(names)]
        return type(self)(self.grid, fields, self.source, self.guesses, self._unread)

    def to_dataset(self) -> xr.Dataset:
        """Return a Dataset that NetCDF can hold and `from_dataset` can restore."""
        variables, notes = cells.pack(self.grid, "fields"), []
        for i, field in enumerate(self._fields.values()):
            key = f"fields_{i}"
            across = f"{key}_everywhere" if field.uniform else "fields_cell"
            variables[key] = xr.Variable((f"{key}_layer", across), field.compact)
            variables[f"{key}_covered"] = xr.Variable("fields_cell", field.covered.astype(np.int8))
            notes.append({name: getattr(field, name) for name in _NOTES})
            if field.first_month is not None and field.edges is not None:
                # Among the notes, so that a reader that knows only months fails on them.
                empty = [] if field.empty is None else np.flatnonzero(field.empty).tolist()
                notes[-1] |= {"edges": field.edges.tolist(), "empty": empty}
        settings = {"source": self.source, "fields": notes, "guesses": self.guesses}
        return xr.Dataset(variables | store.pack_json(settings, "fields_settings"))

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, grid: Grid) -> Self:
        """Restore the fields that `to_dataset` stored, on the grid that they were read for."""
        settings = store.unpack_json(dataset, "fields_settings")
        cells.check(dataset, grid, "fields")
        fields = []
        for i, notes in enumerate(settings["fields"]):
            notes["values"] = np.array(dataset[f"fields_{i}"].to_numpy(), np.float64, order="C")
            notes["covered"] = dataset[f"fields_{i}_covered"].to_numpy().astype(bool)
            if "edges" in notes:
                notes["edges"] = np.array(notes["edges"], dtype=np.float64)
                notes["empty"] = np.isin(np.arange(len(notes["edges"]) - 1), notes["empty"])
            fields.append(from_compact(notes))
        return cls(grid, fields, settings["source"], settings.get("guesses", ()))


def read_fields(
    source: FieldSource,
    grid: Grid,
    variables: str | Iterable[str] | None = None,
    *,
    time_step: TimeStep | Mapping[str, TimeStep] = "month",
    dates: Sequence[Any] | None = None,
    axes: Mapping[str, str] | None = None,
    select: Mapping[str, float | str] | None = None,
    units: str | Mapping[str, str] | None = None,
    missing: Missing = None,
    kind: Kind | Mapping[str, Kind] | None = None,
    stamp: Stamp | Mapping[str, Stamp] | None = None,
    directions: Mapping[str, str] | None = None,
    crs: Any = None,
    columns: Mapping[str, str | None] | None = None,
    where: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Fields:
    """Read environmental fields and carry them to a grid's sea cells.

    The source's own cells are copied, finer ones are averaged by area, and coarser ones are
    interpolated, always from sea values only. A cell with none takes the nearest cell's value.
    Temperatures become °C, and currents become eastward and northward in m/s.

    The keywords after `dates` are needed only where an error or a warning asks for them.
    `time_step`, `units`, `missing`, `kind` and `stamp` take one value for every variable, or a
    mapping by variable.

    Parameters
    ----------
    source : path, pattern, xarray.Dataset or DataArray, pandas.DataFrame or Series, or list
        NetCDF files, Zarr stores, DYM files, a folder of them, or long tables. Files may hold
        different times, different variables, or both. A table has `lon` and `lat` in degrees,
        `date` or `month` unless it is static, and a column for each field. A series with no
        position, such as an El Niño index, is the same in every cell.
    grid : Grid
        The grid to fill.
    variables : str or list of str, optional
        The fields to read. By default, all numbers that vary over the map, or in time alone.
    time_step : {"month", "week", "day", "source"} or mapping
        The periods that finer layers are averaged over. Weeks start on Mondays. "source" keeps the
        file's own layers, such as 8 days, but none under a day. Layers of a month or more are kept.
        On Linux a long series of finer layers is held in a temporary file, so that only the layers
        that are used take memory.
    dates : pair of dates, optional
        The first and last month to read, as in ``("2019-01", "2021-12")``. Other layers take no
        memory.
    axes : mapping, optional
        The source's name for any of "lon", "lat", "x", "y" and "time".
    select : mapping, optional
        The one value to take along any other axis, as in ``{"depth": 0.494}``.
    units : str or mapping, optional
        What the source is in, in place of what it says, as in ``{"uo": "cm/s"}``. An axis of time
        may be named too.
    missing : float, list of float or mapping, optional
        Values that mark land or a gap, besides those that the source declares. ``[]`` is none.
    kind : {"monthly", "climatology", "static"} or mapping, optional
        Keep the dates as they are, average each calendar month over the years, or average all.
    stamp : {"start", "within", "end"} or mapping, optional
        Where a layer's date lies in the time that it is the mean of, if it has no bounds.
    directions : mapping, optional
        Which way a variable is positive: "east", "north", or the source's "x" or "y" for a current,
        and "up" or "down" for relief.
    crs : optional
        The projection of a source on x and y, in place of any that it states.
    columns, where, dayfirst, timezone, decimal, encoding, sheet : optional
        For tables, as in `read_tags`.

    Returns
    -------
    Fields
        With a finite value in every sea cell and layer. Its `guesses` say what was assumed.

    Raises
    ------
    InputError
        If a field misses the grid, lacks over a fifth of its time, or could be misread.
    MemoryError
        If the fields cannot fit in memory.

    Warns
    -----
    GridmoveWarning
        If a field does not reach some sea cells. `Field.covered` marks them. Also if a guess may
        well be wrong.

    Notes
    -----
    Dates may be in any CF calendar, text, or numbers such as 202003. A layer belongs to the month
    of the middle of its bounds, or else of its date. Layers under 25 days apart are averaged before
    they are regridded, and a month or week needs half of them. A climatology has `month` from 1 to
    12, dates marked ``climatology`` or ``modulo``, or 12 months before 1700. A time that is given
    twice counts once if the values agree.

    A temperature with no units is Kelvin between 260 and 320, and a current with none is in m/s
    unless it exceeds 10. Values beyond 1e19 are missing. ``valid_min`` and ``valid_max`` are not
    applied. A cell is not `Field.covered` if it lies beyond the source, or if a value came from
    over both 100 km and three cells away.

    Only the rows and columns under the grid are read, from one file at a time. A classic NetCDF
    file that lacks only its last few dozen bytes reads them as zeros. A larger loss is refused.

    Examples
    --------
    >>> import pandas as pd
    >>> import gridmove as gm
    >>> grid = gm.Grid.from_bounds(lon=(-140, -130), lat=(0, 10), step=5, land=None)
    >>> days = pd.date_range("2024-01-01", "2024-03-31")
    >>> gm.read_fields(pd.Series(range(91), days, name="index"), grid, time_step="week")["index"]
    <Field 'index': 13 layers from 2024-01-01 to 2024-03-31, the same in every cell>
    """
    if not isinstance(grid, Grid):
        raise InputError(f"read_fields needs a Grid after the source, not {type(grid).__name__}.")
    _check_words(units, "units", ())
    _check_words(kind, "kind", get_args(Kind))
    _check_words(stamp, "stamp", get_args(Stamp))
    _check_words(time_step, "time_step", get_args(TimeStep))
    table = dict(columns=columns, where=where, dayfirst=dayfirst, timezone=timezone)
    table |= dict(decimal=decimal, encoding=encoding, sheet=sheet)
    choices = Choices.checked(variables, axes, select, missing, directions, crs, **table)
    sources = list_sources(source, choices, read_long_table)
    reader = FieldReader(sources, grid, choices, units, kind, stamp, time_step, _months(dates))
    read = reader.read()
    if isinstance(units, str) and len(reader.named) > 1 and choices.variables is None:
        raise InputError(
            f"units={units!r} would apply to all of {quote_all(reader.named)}. Give "
            f"them by name, as in units={{{read[0].name!r}: {units!r}}}, or pass variables=."
        )
    guesses = dict.fromkeys(reader.guesses)
    for doubt in (guess for guess in guesses if isinstance(guess, Doubt)):
        warnings.warn(doubt, GridmoveWarning, stacklevel=2)
    fields = Fields(grid, read, name_of(sources), map(str, guesses), reader.unread)
    _warn_of_unreached(fields)
    return fields


def _months(dates: Any) -> tuple[int, int] | None:
    """Return the first and last month that two dates touch."""
    if dates is None:
        return None
    if isinstance(dates, list | tuple) and len(dates) == 2:
        read = parse_dates([str(date) for date in dates], lambda _: "dates=", DateStyle(long=True))
        start, end = calendar.days(read.start[0]), calendar.days(read.end[1])
        if start < end:
            return int(calendar.month_holding(start)), int(calendar.month_ending(end))
    raise InputError(
        f"dates is {dates!r}. Give the first and the last, as in dates=('2019-01', '2021-12')."
    )


def _check_words(given: object, keyword: str, allowed: tuple[str, ...]) -> None:
    words = given.values() if isinstance(given, Mapping) else [] if given is None else [given]
    if not all(isinstance(word, str) and (not allowed or word in allowed) for word in words):
        what = f"one of {quote_all(allowed)}" if allowed else "text"
        raise InputError(f"{keyword} is {given!r}. Give {what}, or a mapping of that by variable.")


def _warn_of_unreached(fields: Fields) -> None:
    names = [name for name in fields if not fields[name].covered.all()]
    if names:
        grid = fields.grid
        missed = np.flatnonzero(~np.logical_and.reduce([fields[name].covered for name in names]))
        warnings.warn(
            f"{fields.source} has no {quote_all(names)} near {len(missed):,} of the grid's "
            f"{grid.n_cells:,} sea cells, such as that at longitude {grid.lon[missed[0]]:g}, "
            f"latitude {grid.lat[missed[0]]:g}. They take the nearest values. Give wider fields "
            "or a smaller grid if fish go there.",
            GridmoveWarning,
            stacklevel=3,
        )
