"""Dates that are spread over columns, such as year and month, as one column."""

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gridmove._core.wording import as_text, cells_of
from gridmove.data.dates.forms import month_number

if TYPE_CHECKING:
    from gridmove.data.tables.table import Table

PARTS = ("year", "quarter", "month", "day")
_CLOCK = re.compile(r"\d\d?:\d\d")


def assemble(table: "Table", name: str) -> pd.Series | None:
    """Return the column `name`, filled from its parts where empty, or None if it is absent."""
    column = table.frame[name] if name in table else None
    if not name.endswith("date"):
        return column
    year, quarter, month, day, clock = (name[:-4] + part for part in (*PARTS, "clock"))
    if year in table.headers:
        empty = np.ones(len(table), dtype=bool) if column is None else table.text(name) == ""
        if empty.any():
            texts = _from_parts(table.take(empty), year, quarter, month, day)
            if column is None:
                column = pd.Series(texts, dtype="string[pyarrow]")
            elif (texts != "").any():
                table.notes.guess(f"Where {name} of {table.source} is empty, {year} gives it.")
                column = column.astype(object).copy()
                column[empty] = texts
    if column is not None and clock in table.headers:
        column = _with_clock(table, column, clock)
    return column


def _from_parts(table: "Table", *names: str) -> np.ndarray:
    parts = pd.DataFrame(
        {i: table.text(n if n in table.headers else "") for i, n in enumerate(names)}
    )
    codes = parts.groupby(list(parts), sort=False).ngroup().to_numpy()
    texts = [_join(*row) for row in parts.drop_duplicates().itertuples(index=False)]
    return np.array(texts, dtype=object)[codes]


def _join(*parts: str) -> str:
    year, quarter, month, day = (re.sub(r"[.,]0+$", "", part) for part in parts)
    if re.fullmatch(r"[12][\s.,]\d{3}", parts[0]):  # a spreadsheet's thousands mark
        year = parts[0][0] + parts[0][2:]
    if not (year or quarter or month or day):
        return ""
    if len(year) != 4:  # 78-6-14 could pass for another date
        return year if not (quarter or month or day) and len(year) > 4 else f"year {year or '?'}"
    if month:
        return f"{year}-{month_number(month) or month}" + (f"-{day}" if day else "")
    if day:
        return f"{year}-?-{day}"
    return f"{year}-Q{quarter.lstrip('Qq')}" if quarter else year


def _with_clock(table: "Table", column: pd.Series, name: str) -> pd.Series:
    """Add a column of clock times to dates that have none."""
    codes, texts = cells_of(table.frame[name])[:2]
    clocks = [_clock(text) for text in texts.to_pylist()]
    if not all(_CLOCK.match(clock) for clock in clocks if clock):
        table.notes.doubt(
            f"The column {table.headers[name]!r} of {table.source} is not read: it does not hold "
            "clock times such as 19:30."
        )
        return column
    days = [re.sub(r" 00:00:00$", "", as_text(None if pd.isna(day) else day)) for day in column]
    joined = [
        f"{day} {clocks[code]}".strip() if day and ":" not in day else day
        for day, code in zip(days, codes, strict=True)
    ]
    return pd.Series(joined, dtype="string[pyarrow]")


def _clock(text: str) -> str:
    if re.fullmatch(r"0([.,]\d+)?", text):  # a spreadsheet's fraction of a day
        seconds = round(float(text.replace(",", ".")) * 86_400)
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return text.removeprefix("0 days ")
