"""The one table reader under every `read_*` function, and its checked columns."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from gridmove._core.wording import MISSING, Cells, as_text, cells_of, name_rows, quote_all
from gridmove.data.dates import parts as date_parts
from gridmove.data.dates.parser import Dates, DateStyle, Precision, parse_dates
from gridmove.data.tables import numerals
from gridmove.data.tables.degrees import read_axis
from gridmove.data.tables.frames import TableSource, geometry_degrees, open_sheet
from gridmove.data.tables.headers import Schema, find_column, name_columns
from gridmove.data.tables.reading import Notes, Options
from gridmove.errors import InputError

__all__ = ["Table", "TableSource", "open_table", "read_table"]

_YES = ("vrai", "oui", "verdadero", "si", "sí", "wahr", "ja")
_TRUE = ("1", "1.0", "1,0", "true", "t", "yes", "y", "recovered", "recaptured", "x", *_YES)
_FALSE = ("0", "0.0", "0,0", "false", "f", "no", "n", "faux", "non", "falso", "falsch", "nein")
_NAMES = ("tag_id", "fleet", "programme", "species")


@dataclass(frozen=True, eq=False)
class Table:
    """Input rows, and the means to read a column or to say where it is wrong.

    Attributes
    ----------
    frame : pandas.DataFrame
        The cells as given, with the reader's own columns under their plain names.
    rows : numpy.ndarray
        Each row's line in the file, its row in a workbook, or its 0-based position in a DataFrame.
    source : str
        The file's name, or words such as "the tags table".
    unit : str
        What `rows` counts: "line" or "row".
    headers : mapping
        What the source calls each of the reader's own columns.
    notes : Notes
        What has been assumed so far.
    """

    frame: pd.DataFrame
    rows: NDArray[np.int64]
    source: str
    unit: str
    headers: Mapping[str, str] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)
    options: Options = field(default_factory=Options)
    separator: str = ""
    style: DateStyle = field(default_factory=DateStyle)

    def __contains__(self, name: str) -> bool:
        return name in self.frame.columns

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def guesses(self) -> tuple[str, ...]:
        """What has been assumed so far, as sentences."""
        return self.notes.guesses

    def name_rows(self, positions: ArrayLike) -> str:
        """Name rows, given by position or by mask, for a message."""
        return name_rows(self.source, self.unit, self.rows[np.asarray(positions)])

    def refuse(self, bad: NDArray[np.bool_], problem: str, show: str | None = None) -> None:
        """Raise `InputError` if any row is `bad`. ``{}`` becomes the first such cell of `show`."""
        if bad.any():
            if show is not None:
                cell = self.frame[show].iloc[int(bad.argmax())]
                problem = problem.replace("{}", quote_all([cell]), 1)
            raise InputError(f"{self.name_rows(bad)}: {problem}")

    def take(self, keep: NDArray[np.bool_]) -> Self:
        """Return some of the rows. The notes are shared."""
        return replace(self, frame=self.frame[keep].reset_index(drop=True), rows=self.rows[keep])

    def find(self, header: object) -> str | None:
        """Return the name in `frame` of a column, given that name or the source's."""
        names = list(self.frame.columns)
        for headers in ([self.headers.get(name, name) for name in names], names):
            if (place := find_column(header, headers)) is not None:
                return names[place]
        return None

    def matches(self, where: Mapping[str, Any]) -> NDArray[np.bool_]:
        """Return the rows that have, in each column named, the value or one of the values given."""
        keep = np.ones(len(self), dtype=bool)
        for header, wanted in where.items():
            if (name := self.find(header)) is None:
                raise InputError(
                    f"where= names {header!r}, and {self.source} has no such column. It has "
                    f"{quote_all(self.frame.columns)}."
                )
            many = isinstance(wanted, Iterable) and not isinstance(wanted, str)
            values = {_alike(value) for value in (wanted if many else [wanted])}
            codes, texts = cells_of(self.frame[name], frozenset())[:2]
            keep &= np.array([_alike(text) in values for text in texts.to_pylist()])[codes]
        return keep

    def select(self, where: Mapping[str, Any] | None, record: bool = True) -> Self:
        """Return the rows that `matches` finds. Without `where`, notice a mix of species."""
        if not where:
            if "species" in self and len(kinds := self.kinds("species")) > 1:
                self.notes.doubt(
                    f"{self.source} holds the species {quote_all(kinds)}, and all are read. Pick "
                    f"one with where={{{self.headers['species']!r}: {kinds[0]!r}}}."
                )
            return self
        keep = self.matches(where)
        if not keep.any():
            held = (f"{key} holds {quote_all(self.kinds(str(self.find(key))))}" for key in where)
            raise InputError(f"No row of {self.source} has {dict(where)}: {'; '.join(held)}.")
        if record and not keep.all():
            self.notes.guess(
                f"{keep.sum():,} of {len(self):,} rows of {self.source} have {dict(where)}."
            )
        return self.take(keep)

    def kinds(self, name: str) -> list[str]:
        """Return a column's sorted distinct texts, without case, and with none for missing."""
        texts = sorted(set(cells_of(self.frame[name]).texts.to_pylist()) - {""}, reverse=True)
        return sorted({text.casefold(): text for text in texts}.values())

    def with_others(
        self, columns: Mapping[str, ArrayLike], read: Iterable[str], rows: NDArray | None = None
    ) -> pd.DataFrame:
        """Return `columns`, then the input's columns that were not `read`.

        One of those whose name is taken gets ``input_`` before it. If `columns` do not match the
        input row for row, `rows` gives the input's position for each.
        """
        others = self.frame.drop(columns=list(read), errors="ignore").copy(deep=not self.separator)
        for name in others.columns.intersection(list(columns)):
            new_name = f"input_{name}"
            while new_name in others:
                new_name = f"input_{new_name}"
            others = others.rename(columns={name: new_name})
        if rows is not None:
            others = others.take(rows).reset_index(drop=True)
        return pd.concat([pd.DataFrame(columns, copy=False), others], axis=1)

    def text(
        self, name: str, required: bool = False, missing: Set[str] = MISSING
    ) -> NDArray[np.object_]:
        """Return a column as trimmed text, "" where it is missing."""
        cells = self.cells(name, missing)
        texts = cells.texts.to_numpy(zero_copy_only=False)
        if required:
            self._refuse_missing(name, (texts == "")[cells.codes])
        return texts[cells.codes]

    def strings(self, name: str) -> pd.Series:
        """Return what `text` does as a Series, which is faster for a column that is only kept."""
        codes, texts = self.cells(name)[:2]
        in_order = len(texts) == len(codes) and np.array_equal(codes, np.arange(len(codes)))
        return (texts if in_order else texts.take(codes)).to_pandas()

    def numbers(self, name: str, required: bool = False) -> NDArray[np.float64]:
        """Return a column as finite numbers, NaN where it is missing."""
        if name not in self and not required:
            return np.full(len(self), np.nan)
        values = self.numeric(name)
        if values is None:
            cells = self.cells(name)
            values = self._read_numbers(name, cells)[cells.codes]
        advice = "not a finite number. Write a plain number, such as -12.5, with no unit."
        self.refuse(np.isinf(values), f"{name} is {{}}, which is {advice}", show=name)
        if required:
            self._refuse_missing(name, np.isnan(values))
        return values

    def flags(self, name: str) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Return where a column says yes and where it says no. A missing cell says neither."""
        codes, texts = self.cells(name)[:2]
        words = np.array([text.lower() for text in texts.to_pylist()], dtype=object)
        yes, no = np.isin(words, _TRUE), np.isin(words, _FALSE)
        unknown = ~(yes | no | (words == ""))
        self.refuse(unknown[codes], f"{name} is {{}}. Write 1 for yes or 0 for no.", show=name)
        return yes[codes], no[codes]

    def dates(
        self, name: str, required: bool = False, *, long: bool = False, monthly: bool = False
    ) -> Dates:
        """Return a column as intervals of time, with the help of columns such as year and month.

        `long` allows quarters and years. With `monthly`, each date stands for its month.
        """
        column = date_parts.assemble(self, name)
        if column is None:
            never = np.full(len(self), "NaT", dtype="M8[s]")
            dates = Dates(never, never, np.zeros(len(self), dtype=np.int8))
        else:
            style = replace(self.style, long=long, monthly=monthly, guesses=[], doubts=[])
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
            self._refuse_missing(name, dates.precision == Precision.MISSING)
        return dates

    def positions(
        self, lon_name: str, lat_name: str, required: bool = False
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return longitudes and latitudes in degrees, both NaN where a position is missing."""
        swap = {lon_name: self.headers.get(lat_name), lat_name: self.headers.get(lon_name)}
        swapped = f"If the columns are swapped, pass columns={swap}."
        lon = read_axis(self, lon_name, "EW", swapped)
        lat = read_axis(self, lat_name, "NS", swapped)
        if required:
            self._refuse_missing(lon_name, np.isnan(lon))
            self._refuse_missing(lat_name, np.isnan(lat))
        self.refuse(
            np.isnan(lon) != np.isnan(lat),
            f"only one of {lon_name} and {lat_name} is given. Give both, or leave both empty.",
        )
        self.refuse(
            np.abs(lat) > 90,
            f"{lat_name} is {{}}, outside -90 to 90. Check that longitude and latitude are in "
            f"degrees and not swapped, and leave an unknown position empty. {swapped}",
            show=lat_name,
        )
        self.refuse(
            np.abs(lon) > 360,
            f"{lon_name} is {{}}, outside -360 to 360. Give degrees east, and leave an unknown "
            "position empty.",
            show=lon_name,
        )
        return lon, lat

    def cells(self, name: str, missing: Set[str] = MISSING) -> Cells:
        """Return a column's distinct cells."""
        if name not in self:
            return Cells(np.zeros(len(self), dtype=np.intp), pa.array([""]), np.zeros(1, bool), [])
        cells = cells_of(self.frame[name], missing)
        for word in cells.words:
            self.notes.guess(f"In {name} of {self.source}, {word!r} means missing.")
        return cells

    def numeric(self, name: str) -> NDArray[np.float64] | None:
        """Return a column that already holds numbers, or else None."""
        if name in self and self.frame[name].dtype.kind in "iuf":
            return self.frame[name].to_numpy(np.float64, na_value=np.nan, copy=True)
        return None

    def _read_numbers(self, name: str, cells: Cells) -> NDArray[np.float64]:
        texts = cells.texts
        values = self.plain_numbers(texts)
        if (odd := np.isinf(values)).any():
            tidy = numerals.tidy(texts.filter(odd).to_pylist())
            values[odd] = [numerals.grouped_number(text) for text in tidy]
        if (either := numerals.either_way(texts) & ~cells.typed).any():
            mark = self._decimal_mark(name, cells, either)
            thousands = either & ~numerals.matching(texts, f"[{mark}]")
            values[thousands] = np.round(values[thousands] * 1000)
            if thousands.any():
                example = texts.filter(thousands)[0].as_py()
                self.notes.guess(f"In {name} of {self.source}, {example!r} has a thousands mark.")
        return values

    def plain_numbers(self, texts: pa.Array) -> NDArray[np.float64]:
        """Read texts whose one mark is the decimal mark, and record decimal commas."""
        if not self.options.decimal and "," in numerals.marks_shown(texts[:1000]):
            self.notes.guess(f"Numbers in {self.source} have decimal commas.")
        return numerals.plain_numbers(texts)

    def _decimal_mark(self, name: str, cells: Cells, either: NDArray[np.bool_]) -> str:
        """Return the mark that the column shows, or failing that the reader's other columns."""
        if self.options.decimal:
            return self.options.decimal
        marks = numerals.marks_shown(cells.texts.filter(~cells.typed))
        if not marks:
            for other in self.headers.keys() - _NAMES:
                head = cells_of(self.frame[other].head(10_000))
                small = other.endswith(("lon", "lat"))
                marks |= numerals.marks_shown(head.texts.filter(~head.typed), small)
        points = not numerals.matching(cells.texts.filter(either), ",").any()
        if len(marks) != 1 and points and self.separator != ";" and "," not in marks:
            return "."
        self.refuse(
            (either & (len(marks) != 1))[cells.codes],
            f"{name} is {{}}, whose mark may be for decimals or for thousands. Say which is the "
            "decimal mark, with decimal=',' or decimal='.'.",
            show=name,
        )
        return marks.pop()

    def _refuse_missing(self, name: str, missing: NDArray[np.bool_]) -> None:
        self.refuse(missing, f"{name} is missing. Fill it in, or remove the row.")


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
    source: TableSource, what: str, schema: Schema, options: Options, notes: Notes | None = None
) -> Table:
    """Open a table as `read_table` does, with the user's options. `Table.select` applies where."""
    notes = notes or Notes()
    sheet, name = open_sheet(
        source, what, options, lambda cells: schema.score(cells, options.columns), notes
    )
    frame = _with_geometry(sheet.frame, schema, options, name, notes)
    names, headers = name_columns(list(frame.columns), schema, options.columns, name, notes)
    if len(frame) == 0 and what != "recoveries":
        raise InputError(f"There are no rows in {name}. It needs at least one.")
    style = DateStyle(options.dayfirst, options.timezone, sheet.epoch)
    frame = frame.set_axis(names, axis=1)
    return Table(
        frame, sheet.rows, name, sheet.unit, headers, notes, options, sheet.separator, style
    )


def _with_geometry(
    frame: pd.DataFrame, schema: Schema, options: Options, name: str, notes: Notes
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
    x, y = geometry_degrees(frame[shapes[0]], name, notes)
    return frame.drop(columns=shapes).assign(**{lon: x, f"{lon[:-3]}lat": y})


def _alike(value: object) -> str:
    return as_text(value, frozenset()).casefold()
