"""Environmental fields on a grid's sea cells."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Self, get_args

import numpy as np
import xarray as xr

from gridmove._core import store
from gridmove._core.wording import quote_all
from gridmove.data import cells
from gridmove.data.fields import long_table as _  # noqa: F401  (registers the reader of long tables)
from gridmove.data.fields.field import Field
from gridmove.data.fields.layers import Kind, Stamp
from gridmove.data.fields.reader import Reader
from gridmove.errors import GridmoveWarning, InputError
from gridmove.space.grid import Grid
from gridmove.space.raster.choices import Choices, Missing, listed, unknown_name
from gridmove.space.raster.sources import FieldSource, list_sources, name_of

__all__ = ["Field", "Fields", "read_fields"]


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
            variables[key] = xr.Variable((f"{key}_layer", "fields_cell"), field.values)
            variables[f"{key}_covered"] = xr.Variable("fields_cell", field.covered.astype(np.int8))
            notes.append(
                {a: getattr(field, a) for a in ("name", "kind", "first_month", "units", "filled")}
            )
        settings = {"source": self.source, "fields": notes, "guesses": self.guesses}
        return xr.Dataset(variables | store.pack_json(settings, "fields_settings"))

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, grid: Grid) -> Self:
        """Restore the fields that `to_dataset` stored, on the grid that they were read for."""
        settings = store.unpack_json(dataset, "fields_settings")
        cells.check(dataset, grid, "fields")
        fields = [
            Field(
                values=np.array(dataset[f"fields_{i}"].to_numpy(), dtype=np.float64, order="C"),
                covered=dataset[f"fields_{i}_covered"].to_numpy().astype(bool),
                **notes,
            )
            for i, notes in enumerate(settings["fields"])
        ]
        return cls(grid, fields, settings["source"], settings.get("guesses", ()))


def read_fields(
    source: FieldSource,
    grid: Grid,
    variables: str | Iterable[str] | None = None,
    *,
    axes: Mapping[str, str] | None = None,
    select: Mapping[str, float | str] | None = None,
    units: str | Mapping[str, str] | None = None,
    missing: Missing = None,
    kind: Kind | Mapping[str, Kind] | None = None,
    stamp: Stamp | Mapping[str, Stamp] | None = None,
) -> Fields:
    """Read environmental fields and carry them to a grid's sea cells.

    The source's own cells are copied, finer ones are averaged by area, and coarser ones are
    interpolated, always from sea values only. A cell with none takes the nearest cell's value.
    Daily layers are averaged by month, temperatures become °C, and speeds become m/s.

    The keywords are needed only where an error asks for them. Each of the last four takes one
    value for every variable, or a mapping by variable.

    Parameters
    ----------
    source : path, pattern, xarray.Dataset, xarray.DataArray, pandas.DataFrame or list
        NetCDF files, Zarr stores, a folder of them, or long tables. Files may hold different
        times, different variables, or both. A table has `lon` and `lat` in degrees, `date` or
        `month` unless it is static, and a column for each field.
    grid : Grid
        The grid to fill.
    variables : str or list of str, optional
        The fields to read. By default, all numbers that vary in both longitude and latitude.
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

    Returns
    -------
    Fields
        With a finite value in every sea cell and layer. Its `guesses` say what was assumed.

    Raises
    ------
    InputError
        If a field misses the grid, lacks a month, or is in a form that could be misread.
    MemoryError
        If the fields cannot fit in memory.

    Warns
    -----
    GridmoveWarning
        If a field does not reach some sea cells. `Field.covered` marks them.
    """
    if not isinstance(grid, Grid):
        raise InputError(f"read_fields needs a Grid after the source, not {type(grid).__name__}.")
    _check_words(units, "units", ())
    _check_words(kind, "kind", get_args(Kind))
    _check_words(stamp, "stamp", get_args(Stamp))
    choices = Choices.checked(variables, axes, select, missing)
    sources = list_sources(source, choices)
    reader = Reader(sources, grid, choices, units, kind, stamp)
    read = reader.read()
    if isinstance(units, str) and len(read) > 1 and choices.variables is None:
        raise InputError(
            f"units={units!r} would apply to all of {quote_all(each.name for each in read)}. Give "
            f"them by name, as in units={{{read[0].name!r}: {units!r}}}, or pass variables=."
        )
    fields = Fields(grid, read, name_of(sources), dict.fromkeys(reader.guesses), reader.unread)
    _warn_of_unreached(fields)
    return fields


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
