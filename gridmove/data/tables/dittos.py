"""Ditto marks, which mean "as above" and which CSV would take for quotation marks."""

import csv
import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core.wording import name_rows
from gridmove.data.tables.reading import Guesses

_MARKS = ('"', "''", "〃", "”", "“", "„")


def quote_marks(content: bytes, start: int, separator: str, width: int) -> bytes:
    """Quote each ``"`` that stands alone in a cell, where its line is a whole row without it."""
    between = re.escape(separator.encode())
    lone = re.compile(rb'(?<![^\n%s]) *" *(?![^\n%s])' % (between, between))
    if separator == " " or not re.search(rb'[\n%s] *" *(?:[\n%s]|$)' % (between, between), content):
        return content

    def cells(line: bytes) -> int:
        try:
            text = [line.decode()]
            return len(
                next(csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True))
            )
        except (csv.Error, StopIteration):
            return 0

    lines = content[start:].split(b"\n")
    for i, line in enumerate(lines):
        if lone.search(line) and cells(line) != width == cells(mended := lone.sub(b'""""', line)):
            # A cell of several lines may start or end with a line end. Then a neighbour is no row.
            near = [lone.sub(b"", other) for other in lines[max(i - 1, 0) : i + 2] if other.strip()]
            if all(cells(other) == width for other in near):
                lines[i] = mended
    return content[:start] + b"\n".join(lines)


def may_hold(content: bytes) -> bool:
    """Tell quickly whether a text file may have cells that are ditto marks."""
    signs = [(b'"', b'""""'), (b"'", b"''")] + [(m.encode()[:1], m.encode()) for m in _MARKS[2:]]
    # One byte is much quicker to look for than several.
    return any(first in content and whole in content for first, whole in signs)


def fill_dittos(
    frame: pd.DataFrame, rows: NDArray[np.int64], unit: str, source: str, notes: Guesses
) -> pd.DataFrame:
    """Return the cells with each ditto mark replaced by the cell above it."""
    marked = frame.isin(_MARKS).to_numpy()
    if not marked.any():
        return frame
    frame = frame.copy()
    for i in np.flatnonzero(marked.any(axis=0)):
        above = np.maximum.accumulate(np.where(marked[:, i], 0, np.arange(len(frame))))
        frame.isetitem(i, frame.iloc[above, i].array)
    notes.doubt(
        f"{name_rows(source, unit, rows[marked.any(axis=1)])}: a ditto mark is read as the cell "
        "above it. Check that the rows have not been sorted since it was typed."
    )
    return frame
