"""The one table reader under every `read_*` function, and its checked columns."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gridmove._core.types import Floats
from gridmove._core.wording import plain, quote_all
from gridmove.data.dates import parts as date_parts
from gridmove.data.dates.parser import Dates, DateStyle, Precision, parse_dates
from gridmove.data.tables import positions, units
from gridmove.data.tables.columns import Columns
from gridmove.data.tables.frames import TableSource, geometry_degrees, open_sheet
from gridmove.data.tables.headers import Schema, key_of, name_columns
from gridmove.data.tables.reading import Guesses, Options
from gridmove.errors import InputError

__all__ = ["Table", "TableSource", "open_table", "read_table"]


@dataclass(frozen=True, eq=False)
class Table(Columns):
    """`Columns` that can also be read as dates, positions and measures with units."""

    style: DateStyle = field(default_factory=DateStyle)

    def dates(
        self,
        name: str,
        required: bool = False,
        *,
        long: bool = False,
        monthly: bool = False,
        fillers: bool = False,
    ) -> Dates:
        """Return a column as intervals of time, with the help of columns such as year and month.

        `DateStyle` describes the keywords.
        """
        if " since " in self.units.get(name, ""):
            column = self._since(name)
        else:
            column = date_parts.assemble(self, name, fillers)
        if column is None:
            never = np.full(len(self), "NaT", dtype="M8[s]")
            dates = Dates(never, never, np.zeros(len(self), dtype=np.int8))
        else:
            style = replace(self.style, long=long, monthly=monthly, fillers=fillers)
            style.guesses, style.doubts = [], []
            dates = parse_dates(
                column, lambda rows: f"{self.name_rows(rows)}, column {name}", style
            )
            self.style.usual = style.usual
            for tell, clauses in (
                (self.notes.guess, style.guesses),
                (self.notes.doubt, style.doubts),
            ):
                for clause in clauses:
                    tell(f"In {name} of {self.source}, {clause}.")
        if required:
            self.refuse_missing(name, dates.precision == Precision.MISSING)
        return dates

    def positions(self, lon: str, lat: str, required: bool = False) -> tuple[Floats, Floats]:
        """Return longitudes and latitudes in degrees, both NaN where a position is missing."""
        x, y = positions.read_pair(self, lon, lat, required)
        return positions.to_degrees(self, x, y, lon, lat)

    def measures(self, name: str, values: Floats | None = None) -> Floats:
        """Return a column, or `values` in its place, in the unit that `units.measure_of` gives."""
        values = self.numbers(name) if values is None else values
        wanted, sizes = units.measure_of(name) or ("", {})
        codes, stated = self.units_of(name)
        size = np.array([sizes.get(plain(unit), np.nan) if unit else 1.0 for unit in stated])
        given = ~np.isnan(values)
        if (bad := np.isnan(size)[codes] & given).any():
            raise InputError(
                f"{self.name_rows(bad)}: {name} is in {stated[codes[bad.argmax()]]!r}, which is "
                f"not a unit for it. Convert it to {wanted}, and state that."
            )
        if others := [unit for unit, own in zip(stated, size, strict=True) if abs(own - 1) > 1e-9]:
            self.notes.guess(
                f"In {self.source}, {name} is converted from {quote_all(others)} to {wanted}."
            )
            self.refuse(
                (np.array(stated) == "")[codes] & given & (values > 0),
                f"{name} has no unit, and other rows are in {others[0]!r}. Fill it in.",
            )
            values = np.round(values * size[codes], 12)
        return values

    def units_of(self, name: str) -> tuple[NDArray[np.intp], list[str]]:
        """Return each row's place in a list of the units that the table states for a column."""
        if name in self and not self.units.get(name):
            own = [key_of(self.headers.get(name, name)), plain(name)]
            own += ["length", "len", "fl"] * name.endswith("length")
            pattern = f"({'|'.join(own)})units?(code)?|units?(of)?({'|'.join(own)})"
            for other in self.others:
                bare = key_of(other) in ("unit", "units") and name.endswith("length")
                if bare or re.fullmatch(pattern, key_of(other)):
                    codes, texts = self.cells(other)[:2]
                    if not bare or set(map(plain, texts.to_pylist())) & set(units.METRES):
                        return codes, texts.to_pylist()
        return np.zeros(len(self), dtype=np.intp), [self.units.get(name, "")]

    def _since(self, name: str) -> pd.Series:
        unit = self.units[name]
        numbers = xr.Dataset({"time": ("row", self.numbers(name), {"units": unit})})
        try:
            return pd.Series(xr.decode_cf(numbers)["time"].to_numpy())
        except (ValueError, OverflowError):
            raise InputError(
                f"Cannot read {name} of {self.source} in {unit!r}. Write dates such as 1978-06-14."
            ) from None


def read_table(
    source: TableSource,
    what: str,
    required: Iterable[str],
    optional: Mapping[str, Sequence[str]],
) -> Table:
    """Open a table and find its columns, whatever their case and spacing.

    Parameters
    ----------
    source : path, pandas.DataFrame or xarray.Dataset
        It is not altered.
    what : str
        What the table holds, such as "tags", for messages.
    required : sequence of str, or mapping
        The columns that it must have.
    optional : mapping
        The columns that it may have, each with other names that people use for it.
    """
    return open_table(source, what, Schema.of(required, optional), Options())


def open_table(
    source: TableSource, what: str, schema: Schema, options: Options, notes: Guesses | None = None
) -> Table:
    """Open a table as `read_table` does, with the user's options. `Table.select` applies where."""
    notes = notes or Guesses()
    sheet, name = open_sheet(
        source, what, options, lambda cells: schema.score(cells, options.columns), notes
    )
    frame = _with_geometry(sheet.frame, schema, options, name, notes)
    if frame is not sheet.frame:
        options = replace(options, crs=None)
    names, headers, layout = name_columns(list(frame.columns), schema, options, name, notes)
    if len(frame) == 0 and what != "recoveries":
        raise InputError(f"There are no rows in {name}. It needs at least one.")
    stated = {
        own: unit
        for own, header in zip(names, frame.columns, strict=True)
        if (unit := _unit(own, str(header), sheet.units.get(header, ""), name))
    }
    return Table(
        frame.set_axis(names, axis=1),
        *(sheet.rows, name, sheet.unit, headers, notes, options, sheet.separator, stated, layout),
        style=DateStyle(options.dayfirst, options.timezone, sheet.epoch),
    )


def _unit(name: str, header: str, below: str, source: str) -> str:
    """Return the unit of a column, from the cell `below` its header or from the header."""
    own, sizes = (
        units.stated(units.split_header(header)[1]),
        (units.measure_of(name) or ("", {}))[1],
    )
    if sizes and plain(own) not in sizes:  # such as "length (fork)"
        own = ""
    if sizes and own and below and sizes.get(plain(own)) != sizes.get(plain(below)):
        raise InputError(f"The column {header!r} of {source} is said to be in {below!r}. Mend one.")
    return below or own


def _with_geometry(
    frame: pd.DataFrame, schema: Schema, options: Options, name: str, notes: Guesses
) -> pd.DataFrame:
    """Give a GeoDataFrame columns of degrees, unless it has some."""
    shapes = [column for column, kind in frame.dtypes.items() if str(kind) == "geometry"]
    lon = next((column for column in schema.usual if column.endswith("lon")), None)
    if not shapes or lon is None:
        return frame
    own = Schema({lon: schema.usual[lon]}, fallback={lon: schema.fallback.get(lon, ())})
    chosen = {text for pair in (options.columns or {}).items() for text in pair}
    if lon in chosen or own.score(frame.columns, None):
        return frame
    if len(shapes) > 1:
        raise InputError(f"{name} has the geometries {quote_all(shapes)}. Give columns of degrees.")
    x, y = geometry_degrees(frame[shapes[0]], options.crs, name, notes)
    return frame.drop(columns=shapes).assign(**{lon: x, f"{lon[:-3]}lat": y})
