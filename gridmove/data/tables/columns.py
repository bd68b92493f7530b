"""The rows of a table, and its columns as checked text, numbers and flags."""

import unicodedata
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike, NDArray

from gridmove._core.wording import (
    MISSING,
    DistinctCells,
    as_text,
    cells_of,
    name_rows,
    quote_all,
    spelling_of,
)
from gridmove.data.tables import numerals
from gridmove.data.tables.headers import find_column
from gridmove.data.tables.reading import Guesses, Options
from gridmove.errors import InputError

_YES = ("vrai", "oui", "verdadero", "si", "sí", "wahr", "ja")
_TRUE = ("1", "1.0", "1,0", "true", "t", "yes", "y", "recovered", "recaptured", "x", *_YES)
_FALSE = ("0", "0.0", "0,0", "false", "f", "no", "n", "faux", "non", "falso", "falsch", "nein")
_ROUNDED = r"^\d([.,]\d+)?[eE]\+\d+$|^[1-9]\d{5,}0{6}$"
_NAMES = ("tag_id", "fleet", "programme", "species")


@dataclass(frozen=True, eq=False)
class Columns:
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
    notes : Guesses
        What has been assumed so far.
    units : mapping
        The unit that a column's header, a row of units or a NetCDF attribute states, as written.
    layout : str
        The name of the publisher's layout, or "".
    used : set of str
        The columns that have been looked at.
    kept : set of str
        The reader's own columns that `with_others` also keeps as they were given.
    """

    frame: pd.DataFrame
    rows: NDArray[np.int64]
    source: str
    unit: str
    headers: Mapping[str, str] = field(default_factory=dict)
    notes: Guesses = field(default_factory=Guesses)
    options: Options = field(default_factory=Options)
    separator: str = ""
    units: Mapping[str, str] = field(default_factory=dict)
    layout: str = ""
    used: set[str] = field(default_factory=set)
    kept: set[str] = field(default_factory=set)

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

    def first_of(self, *headers: str) -> str | None:
        """Return the name in `frame` of the first of these columns that is there."""
        return next(filter(None, map(self.find, headers)), None)

    @property
    def others(self) -> list[str]:
        """The columns that are none of the reader's own."""
        return [name for name in self.frame.columns if name not in self.headers]

    def adopt(self, column: str, name: str) -> Self:
        """Return the table with one of its `others` as the reader's column `name`."""
        return replace(
            self,
            frame=self.frame.rename(columns={column: name}),
            headers={**self.headers, name: column},
        )

    def note_unread(self) -> list[str]:
        """Record and return the columns that nothing has looked at."""
        if unread := [name for name in self.others if name not in self.used]:
            self.notes.guess(
                f"Columns of {self.source} that are not read: {quote_all(unread, 200)}."
            )
        return unread

    def matches(self, where: Mapping[str, Any]) -> NDArray[np.bool_]:
        """Return the rows that have, in each column named, the value or one of the values given."""
        keep = np.ones(len(self), dtype=bool)
        for header, wanted in where.items():
            if (name := self.find(header)) is None:
                raise InputError(
                    f"where= names {header!r}, and {self.source} has no such column. It has "
                    f"{quote_all(self.frame.columns)}."
                )
            self.used.add(name)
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
        self.used.add(name)
        texts = sorted(set(cells_of(self.frame[name]).texts.to_pylist()) - {""}, reverse=True)
        return sorted({text.casefold(): text for text in texts}.values())

    def with_others(
        self, columns: Mapping[str, ArrayLike], read: Iterable[str], rows: NDArray | None = None
    ) -> pd.DataFrame:
        """Return `columns`, then the input's columns that were not `read`.

        One of those whose name is taken gets ``input_`` before it. If `columns` do not match the
        input row for row, `rows` gives the input's position for each.
        """
        read = [name for name in read if name not in self.kept]
        others = self.frame.drop(columns=read, errors="ignore").copy(deep=not self.separator)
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
            self.refuse_missing(name, (texts == "")[cells.codes])
        return texts[cells.codes]

    def names(self, name: str, required: bool = False, missing: Set[str] = MISSING) -> pd.Series:
        """Return a column of names, such as fleets, each in its commonest spelling."""
        codes, texts = self.cells(name, missing)[:2]
        own = texts.to_pylist()
        if required and "" in own:
            self.refuse_missing(name, (np.array(own) == "")[codes])
        keys = [spelling_of(text) or text for text in own]
        if len(set(keys)) < len(set(own)):
            rows = pd.Series(np.bincount(codes, minlength=len(own))).groupby([keys, own]).sum()
            usual = dict(rows.groupby(level=0).idxmax().tolist())
            for text, key in zip(own, keys, strict=True):
                if text != usual[key]:
                    self.notes.guess(f"In {name} of {self.source}, {text!r} is {usual[key]!r}.")
            texts = pa.array([usual[key] for key in keys], texts.type)
        return texts.take(codes).to_pandas()

    def identifiers(self, name: str, required: bool = False) -> pd.Series:
        """Return a column of tag numbers as text, and notice those that have lost digits."""
        codes, texts = self.cells(name)[:2]
        if required:
            self.refuse_missing(name, pc.equal(texts, "").to_numpy(zero_copy_only=False)[codes])
        suspect = pc.or_(pc.match_substring(texts, "+"), pc.ends_with(texts, "000000"))
        if suspect.true_count and (rounded := numerals.matching(texts, _ROUNDED)).any():
            self.notes.doubt(
                f"{self.name_rows(rounded[codes])}: {self.headers.get(name, name)} is "
                f"{texts.filter(rounded)[0].as_py()!r}, which looks rounded by a spreadsheet's "
                "E notation. Different fish may now share a number. Export the column as text."
            )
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
            self.refuse_missing(name, np.isnan(values))
        return values

    def flags(self, name: str) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Return where a column says yes and where it says no. A missing cell says neither."""
        codes, texts = self.cells(name)[:2]
        words = np.array([text.lower() for text in texts.to_pylist()], dtype=object)
        yes, no = np.isin(words, _TRUE), np.isin(words, _FALSE)
        unknown = ~(yes | no | (words == ""))
        self.refuse(unknown[codes], f"{name} is {{}}. Write 1 for yes or 0 for no.", show=name)
        return yes[codes], no[codes]

    def is_flag(self, name: str) -> bool:
        """Tell whether a column holds only yes, no and missing."""
        words = cells_of(self.frame[name]).texts.to_pylist()
        return {word.lower() for word in words} <= {"", *_TRUE, *_FALSE}

    def cells(self, name: str, missing: Set[str] = MISSING) -> DistinctCells:
        """Return a column's distinct cells."""
        if name not in self:
            return DistinctCells(
                np.zeros(len(self), dtype=np.intp), pa.array([""]), np.zeros(1, bool), []
            )
        self.used.add(name)
        cells = cells_of(self.frame[name], missing)
        for word in cells.words:
            self.notes.guess(f"In {name} of {self.source}, {word!r} means missing.")
        return cells

    def numeric(self, name: str) -> NDArray[np.float64] | None:
        """Return a column that already holds numbers, or else None."""
        if name in self and self.frame[name].dtype.kind in "iuf":
            self.used.add(name)
            return self.frame[name].to_numpy(np.float64, na_value=np.nan, copy=True)
        return None

    def _read_numbers(self, name: str, cells: DistinctCells) -> NDArray[np.float64]:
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

    def _decimal_mark(self, name: str, cells: DistinctCells, either: NDArray[np.bool_]) -> str:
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

    def refuse_missing(self, name: str, missing: NDArray[np.bool_]) -> None:
        """Raise `InputError` if any row lacks a value that it needs."""
        self.refuse(missing, f"{name} is missing. Fill it in, or remove the row.")


def _alike(value: object) -> str:
    text = as_text(value, frozenset())
    return unicodedata.normalize("NFKC", text).rstrip(".").casefold()
