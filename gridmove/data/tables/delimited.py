"""Delimited text as cells of text, with the line on which each row starts."""

import csv
import io
import itertools
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from gridmove._core.wording import count_lines, name_rows
from gridmove.data.tables import dittos
from gridmove.data.tables.headers import HEADER_ROWS
from gridmove.data.tables.reading import Guesses, check_size
from gridmove.errors import InputError

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_LONGEST_LINE = 1_000_000
_BATCH = 50_000
Scorer = Callable[[Iterable[object]], int]


class Sheet(NamedTuple):
    """A table as its source holds it.

    Attributes
    ----------
    frame : pandas.DataFrame
        The cells, under the header as it was written.
    rows : numpy.ndarray
        The number by which a person finds each row.
    unit : str
        What `rows` counts: "line" or "row".
    separator : str
        What stood between the cells of a text file.
    epoch : str
        Day 0 of spreadsheet serial numbers.
    units : mapping
        By header, the units that are stated apart from it.
    dittos : bool
        Some cells may be ditto marks.
    """

    frame: pd.DataFrame
    rows: NDArray[np.int64]
    unit: str
    separator: str = ""
    epoch: str = "1899-12-30"
    units: Mapping[Any, str] = MappingProxyType({})
    dittos: bool = False


def read_delimited(content: bytes, name: str, score: Scorer, notes: Guesses) -> Sheet:
    """Read UTF-8 text whose header is the line that `score` rates highest."""
    lines = list(itertools.islice(iter_lines(content, name), HEADER_ROWS))
    if not any(line.strip() for line in lines):
        raise InputError(f"{name} is empty. It needs a line of column names and then the rows.")
    first, separator = _find_header(lines, score)
    header, length = _record(lines[first:], separator)
    if separator != ",":
        notes.guess(f"{name} is separated by {_SEPARATORS[separator]}.")
    if any(line.strip(f" \n{separator}") for line in lines[:first]):
        notes.guess(f"The header of {name} is on line {first + 1}. What is above it is not read.")
    start, above = sum(len(line.encode()) for line in lines[: first + length]), first + length
    count = count_lines(content, start) + (not content.endswith(b"\n"))
    check_size(name, count, len(header))
    cells = _regular(content, start, separator, len(header))
    if (cells is None or len(cells) != count) and b'"' in content:
        content = dittos.quote_marks(content, start, separator, len(header))
        cells = _regular(content, start, separator, len(header))
    if cells is not None and len(cells) == count:
        rows = np.arange(above + 1, above + 1 + count, dtype=np.int64)
    else:
        cells, rows = _irregular(content, start, above, separator, len(header), name, notes)
    filled = np.zeros(len(rows), dtype=bool)
    for column in cells.columns:
        if not filled.all():
            filled |= pc.not_equal(pc.utf8_trim_whitespace(column), "").to_numpy()
    if not filled.all():
        cells, rows = cells.filter(filled), rows[filled]
    frame = cells.to_pandas()
    marked = dittos.may_hold(content)
    return Sheet(frame.set_axis(header, axis=1), rows, "line", separator, dittos=marked)


def iter_lines(content: bytes, name: str) -> Iterator[str]:
    """Yield lines with their ends."""
    file = io.BytesIO(content)
    while line := file.readline(_LONGEST_LINE + 1):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"{name} has a line of over {_LONGEST_LINE:,} bytes. Is it a table?")
        yield line.decode()


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _record(lines: Sequence[str], separator: str) -> tuple[list[str], int]:
    """Return the first record's cells, and the number of lines that it takes."""
    reader = _reader(lines[:20], separator)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return [], 1


def _find_header(lines: list[str], score: Scorer) -> tuple[int, str]:
    """Return the header's line, from 0, and the separator. Failing names, the widest line wins."""
    best, found = (-1, 0), (0, ",")
    for separator in _SEPARATORS:
        if separator == " " and best[1] > 1 and best[0] > 0:
            break
        for i, line in enumerate(lines):
            if line.strip() and (separator in line or separator == ","):
                cells = _record(lines[i:], separator)[0]
                points = score(cells)
                rank = (points, 2 if points and len(cells) > 1 else len(cells) * (separator != " "))
                if rank > best and (separator != " " or points > 1):
                    best, found = rank, (i, separator)
    return found


def _regular(content: bytes, start: int, separator: str, width: int) -> pa.Table | None:
    """Read at Arrow's speed a file whose every line has all the cells, or return None."""
    quoted = b'"' in content
    if separator == " " or (quoted and f'{separator} "'.encode() in content):
        return None
    names = [str(i) for i in range(width)]
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)[start:]),
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 22),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.large_string())
            ),
        )
    except pa.ArrowInvalid:
        return None


def _irregular(
    content: bytes, start: int, above: int, separator: str, width: int, name: str, notes: Guesses
) -> tuple[pa.Table, NDArray[np.int64]]:
    """Read line by line a file with comments, short lines, or line ends within cells."""
    file = io.BytesIO(content)
    file.seek(start)
    reader = _reader(io.TextIOWrapper(file, "utf-8", newline=""), separator, strict=True)
    schema = pa.schema([(str(i), pa.large_string()) for i in range(width)])
    batches, batch, rows, line = [], [], array("q"), above + 1
    short: dict[int, int] = {}
    comments, swallowed, keeps_empty = [], list[int](), False
    try:
        for cells in reader:
            here, line = line, above + reader.line_num + 1
            if not "".join(cells).strip():
                continue
            if line > here + 1 and _holds_rows(cells, separator, width):
                swallowed += range(here + 1, line)
            if len(cells) == width:
                keeps_empty = keeps_empty or not cells[-1]
            elif cells[0].startswith(("# ", "##", "//")) or (
                len(cells) == 1 and cells[0][0] == "#"
            ):
                comments.append(here)
                continue
            elif "".join(cells[width:]).strip():
                raise _ragged(name, width, {here: len(cells)})
            elif len(cells) < width and not is_footnote(cells):
                short[here] = len(cells)
            rows.append(here)
            batch.append(cells[:width] + [""] * (width - len(cells)))
            if len(batch) == _BATCH:
                batches.append(pa.record_batch(list(zip(*batch, strict=True)), schema))
                batch = []
    except csv.Error as error:
        raise InputError(
            f"{name}, line {line}: not valid CSV ({error}). Check its quotation marks."
        ) from None
    if batch:
        batches.append(pa.record_batch(list(zip(*batch, strict=True)), schema))
    if short:
        # Some programs leave off all empty cells at the end. Otherwise a cell has been lost.
        cut_off = (
            not content.endswith(b"\n") and list(short.values()).count(short.get(rows[-1], 0)) == 1
        )
        if keeps_empty or cut_off:
            raise _ragged(name, width, short)
        tell = notes.doubt if len(short) == 1 else notes.guess
        tell(f"{name_rows(name, 'line', list(short))}: cells absent at the end are taken as empty.")
    if swallowed:
        notes.doubt(
            f"{name_rows(name, 'line', swallowed)}: what looks like rows lies within quotation "
            "marks, and is read as the text of one cell. If they are rows, remove the stray marks."
        )
    if comments:
        notes.guess(f"{name_rows(name, 'line', comments)}: comments are not read.")
    return pa.Table.from_batches(batches, schema), np.array(rows, dtype=np.int64)


def _holds_rows(cells: Sequence[str], separator: str, width: int) -> bool:
    return any("\n" in cell and cell.count(separator) >= max(width - 1, 1) for cell in cells)


def is_footnote(cells: Sequence[str]) -> bool:
    """Tell whether a row is a remark such as ``Source: SPC``, and no data."""
    filled = [cell for cell in cells if cell.strip()]
    if not filled:
        return False
    words = filled[0].split()
    if words[0].lower() in ("note:", "notes:", "source:", "sources:"):
        return True
    wordy = sum(word.strip("().,:").isalpha() for word in words) >= 2 or words[0] in (
        "#",
        "*",
        "```",
    )
    return len(filled) == 1 and wordy


def _ragged(name: str, width: int, widths: dict[int, int]) -> InputError:
    line = next(iter(widths))
    return InputError(
        f"{name_rows(name, 'line', list(widths))}: the header has {width} cells and line {line} "
        f"has {widths[line]}. Give every line the same cells, quote text and numbers that hold "
        "the separator, and check that the file was not cut off."
    )
