"""One sheet of an xlsx workbook, with each cell as the sheet shows it."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from gridmove._core.wording import quote_all
from gridmove.data.tables.delimited import Scorer, Sheet
from gridmove.data.tables.headers import HEADER_ROWS, find_column
from gridmove.data.tables.reading import Guesses, check_size
from gridmove.data.tables.unpacking import SAVE
from gridmove.errors import InputError

_TITLES = {"releases": "releas", "recoveries": "recover|recap|return"}


def read_workbook(
    content: bytes, name: str, what: str, sheet: str | None, score: Scorer, notes: Guesses
) -> Sheet:
    """Read the sheet that is named, or else the one whose header `score` rates highest."""
    import openpyxl  # slow to load

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            tops = {
                page.title: list(itertools.islice(_rows(page), HEADER_ROWS))
                for page in book.worksheets
            }
            points = {title: [score(row) for row in top] or [0] for title, top in tops.items()}
            title = _choose({t: max(p) for t, p in points.items()}, name, what, sheet, notes)
            rows = _all_rows(book[title], name)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(f"Cannot read {name} as a workbook ({error}). {SAVE}") from None
    filled = [i for i, row in enumerate(rows) if row]
    if not filled:
        raise InputError(f"The sheet {title!r} of {name} is empty.")
    first = max(int(np.argmax(points[title])), filled[0])
    if first > filled[0]:
        notes.guess(f"The header of {name} is on row {first + 1}. What is above it is not read.")
    if _has_blank_formulas(content):
        notes.doubt(
            f"{name} has formulas with no saved value, which are read as empty. Open it in a "
            "spreadsheet program and save it."
        )
    kept = [i for i in filled if i > first]
    width = max(map(len, rows[first:]))
    check_size(name, len(kept), width)
    header, *body = (rows[i] + [None] * (width - len(rows[i])) for i in (first, *kept))
    frame = pd.DataFrame(body, columns=["" if c is None else str(c) for c in header], dtype=object)
    numbers = np.array(kept, dtype=np.int64) + 1
    return Sheet(frame, numbers, "row", epoch=str(book.epoch.date()), dittos=True)


def _choose(points: dict[str, int], name: str, what: str, sheet: str | None, notes: Guesses) -> str:
    titles = list(points)
    if sheet is not None:
        if (place := find_column(sheet, titles)) is None:
            raise InputError(
                f"{name} has no sheet {sheet!r}. Give sheet= one of {quote_all(titles)}."
            )
        return titles[place]
    likely = [title for title in titles if points[title] >= min(3, max(points.values()))]
    titled = [t for t in likely if re.search(_TITLES.get(what, what[:5].rstrip("s")), t.lower())]
    best = [
        t for t in titled or likely if points[t] == max(map(points.__getitem__, titled or likely))
    ]
    if len(best) > 1:
        raise InputError(
            f"The sheets {quote_all(best)} of {name} may each hold {what}. Pass sheet=."
        )
    if len(titles) > 1:
        tell = notes.doubt if len(likely) > 1 and len(titled) != 1 else notes.guess
        tell(f"Of the sheets in {name}, only {best[0]!r} is read. Pass sheet= for another.")
    return best[0]


def _all_rows(page: Any, name: str) -> list[list[object]]:
    rows, width = [], 0
    for row in _rows(page):
        rows.append(row)
        if len(row) > width or len(rows) % 20_000 == 0:
            width = max(width, len(row))
            check_size(name, max(len(rows) - HEADER_ROWS, 0), width)
    return rows


def _rows(page: Any) -> Iterator[list[object]]:
    page.reset_dimensions()  # some programs state a wrong size
    for cells in page.iter_rows():
        row = [_shown(cell) for cell in cells]
        while row and (row[-1] is None or not str(row[-1]).strip()):
            row.pop()
        yield row


def _shown(cell: Any) -> object:
    value = cell.value
    if isinstance(value, datetime.datetime):
        if value.day == 1 and _shows_month(cell.number_format):
            return f"{value:%Y-%m}"  # a spreadsheet turns a typed month into its first day
        return (value + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
    if type(value) is int and value >= 0 and cell.number_format.startswith("00"):
        return f"{value:0{len(cell.number_format)}d}" if set(cell.number_format) == {"0"} else value
    return value


@lru_cache(maxsize=256)
def _shows_month(number_format: str) -> bool:
    codes = re.sub(r'\[.*?\]|".*?"|\\.', "", number_format).lower()
    return "y" in codes and "m" in codes and "d" not in codes


def _has_blank_formulas(content: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        pages = (archive.read(n) for n in archive.namelist() if n.startswith("xl/worksheets/"))
        blank = rb'(?<!t="str")><f>[^<]*</f>(<v ?/>|<v></v>)?</c>'
        return any(b"<f>" in page and re.search(blank, page) for page in pages)
