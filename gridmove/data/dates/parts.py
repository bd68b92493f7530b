"""Dates that are spread over columns, such as year, month and hour, as one column."""

import datetime
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gridmove._core.wording import cells_of, matching
from gridmove.data.dates.forms import month_number
from gridmove.data.tables.columns import Columns

_PARTS = ("year", "half", "quarter", "month", "day", "day_of_year", "week")
_CLOCK = r"^\d\d?:\d\d|^$"
_UNKNOWN = ("0", "00", "99", "-1", "-9", "-99")  # as a month or a day


def assemble(table: Columns, name: str, fillers: bool = False) -> pd.Series | None:
    """Return the column `name`, filled from its parts where empty, or None if it is absent."""
    column = table.frame[name] if name in table else None
    table.used.add(name)
    if not name.endswith("date"):
        return column
    event = name.removesuffix("date")
    year, clock = f"{event}year", f"{event}clock"
    if year in table.headers:
        if column is not None and matching(cells_of(column[:1000]).texts, r"^\d\d?:\d\d\S*$").any():
            column, clock = None, name  # beside a year, a month and a day, "time" is the clock's
        empty = np.ones(len(table), dtype=bool) if column is None else table.text(name) == ""
        if empty.any():
            texts = _from_parts(table if empty.all() else table.take(empty), event, fillers)
            if column is None:
                column = texts
            elif (texts != "").any():
                table.notes.guess(f"Where {name} of {table.source} is empty, {year} gives it.")
                column = column.astype(object).copy()
                column[empty] = texts.to_numpy(dtype=object)
    if column is None:
        return None
    if clock in table.headers:
        return _with_clock(column, _clocks(table, clock))
    if f"{event}hour" in table.headers:
        return _with_clock(column, _from_hours(table, event))
    return column


def _from_parts(table: Columns, event: str, fillers: bool) -> pd.Series:
    parts = {p: table.cells(event + p) for p in _PARTS if event + p in table.headers}
    key = np.zeros(len(table), dtype=np.int64)
    for cells in parts.values():
        key = pd.factorize(key * len(cells.texts) + cells.codes)[0]
    some = np.zeros(key.max() + 1, dtype=np.intp)
    some[key] = np.arange(len(key))
    own = {part: cells.texts.take(cells.codes[some]).to_pylist() for part, cells in parts.items()}
    for part in ("month", "day") if fillers else ():
        if unknown := sorted(set(own.get(part, ())) & set(_UNKNOWN)):
            table.notes.guess(f"In {event}{part} of {table.source}, {unknown[0]!r} means missing.")
            own[part] = ["" if text in unknown else text for text in own[part]]
    texts = [_join(**dict(zip(own, row, strict=True))) for row in zip(*own.values(), strict=True)]
    return pa.array(texts, pa.large_string()).take(key).to_pandas()


def _join(**parts: str) -> str:
    year, half, quarter, month, day, day_of_year, week = (
        _whole(parts.get(part, "")) for part in _PARTS
    )
    if re.fullmatch(r"[12][\s.,]\d{3}", parts["year"]):  # a spreadsheet's thousands mark
        year = parts["year"][0] + parts["year"][2:]
    rest = half or quarter or month or day or day_of_year or week
    if not (year or rest):
        return ""
    if len(year) != 4:  # 78-6-14 could pass for another date
        return year if not rest and len(year) > 4 else f"year {year or '?'}"
    if (day_of_year or (week and not month)) and not (month and day):
        return _counted(year, day_of_year, week)
    if month:
        return f"{year}-{month_number(month) or month}" + (f"-{day}" if day else "")
    if day:
        return f"{year}-?-{day}"
    if quarter:
        return f"{year}-Q{quarter.lstrip('Qq')}"
    return f"{year}-H{half.lstrip('HhSs')}" if half else year


def _whole(text: str) -> str:
    """Return a whole number without the decimals or the exponent that a program gave it."""
    if re.fullmatch(r"\d(\.\d+)?[eE]\+0?\d", text):
        text = f"{float(text):f}"
    return re.sub(r"[.,]0+$", "", text)


def _counted(year: str, day_of_year: str, week: str) -> str:
    """Return a day of the year, or the Monday of an ISO week."""
    try:
        if day_of_year:
            day = datetime.datetime.strptime(f"{year} {day_of_year}", "%Y %j").date()
            return day.isoformat() if day.year == int(year) else f"{year} day {day_of_year}"
        return datetime.date.fromisocalendar(int(year), int(week.lstrip("Ww")), 1).isoformat()
    except ValueError:
        return f"{year} day {day_of_year}" if day_of_year else f"{year} week {week}"


def _clocks(table: Columns, name: str) -> pa.Array | None:
    """Return a column of clock times as text, or None if it holds something else."""
    codes, texts = cells_of(table.frame[name])[:2]
    if not matching(texts, _CLOCK).all():
        own = texts.to_pylist()
        packed = all(re.fullmatch(r"(([01]?\d|2[0-3])?[0-5])?\d|", text) for text in own)
        if packed and max(map(len, own)) > 2:
            table.notes.guess(f"In {name} of {table.source}, 1930 is 19:30.")
            own = [text and f"{text:0>4}"[:2] + ":" + f"{text:0>4}"[2:] for text in own]
        texts = pa.array([_clock(text) for text in own], pa.large_string())
    if matching(texts, _CLOCK).all():
        return texts.take(codes)
    table.notes.doubt(
        f"The column {table.headers[name]!r} of {table.source} is not read: it does not hold "
        "clock times such as 19:30."
    )
    return None


def _clock(text: str) -> str:
    if re.fullmatch(r"0([.,]\d+)?", text):  # a spreadsheet's fraction of a day
        return _written(round(float(text.replace(",", ".")) * 86_400))
    # Spreadsheets and databases put a clock time on their day 0.
    return re.sub(r"^(0 days|1899-12-3[01]|1900-01-01|1970-01-01)[ T]", "", text)


def _written(seconds: int) -> str:
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _from_hours(table: Columns, event: str) -> pa.Array | None:
    hour = f"{event}hour"
    if matching(cells_of(table.frame[hour][:1000]).texts, r":|^\d{3,4}$").any():
        return _clocks(table, hour)
    seconds = np.zeros(len(table))
    for part, size, limit in (("hour", 3600, 24), ("minute", 60, 60), ("second", 1, 60)):
        if (name := event + part) in table.headers:
            values = table.numbers(name)
            table.refuse(
                (values < 0) | (values > limit),
                f"{name} is {{}}. Give 0 to {limit}, or pass columns={{{name!r}: None}}.",
                show=name,
            )
            seconds += size * (values if part == "hour" else np.nan_to_num(values))
    codes, times = pd.factorize(np.round(seconds), use_na_sentinel=False)
    texts = ["" if np.isnan(time) else _written(int(time)) for time in times]
    return pa.array(texts, pa.large_string()).take(codes)


def _with_clock(column: pd.Series, clocks: pa.Array | None) -> pd.Series:
    """Add clock times to the dates that have none."""
    if clocks is None:
        return column
    codes, days = cells_of(column)[:2]
    days = pc.replace_substring_regex(days, r"[ T]00:00(:00)?$", "")
    bare = ~matching(days, r":|^$|^\d{4}(-\d\d?|-[QH]\d)?$")
    days, space = days.take(codes), pa.scalar(" ", pa.large_string())
    joined = pc.utf8_rtrim_whitespace(pc.binary_join_element_wise(days, clocks, space))
    return pc.if_else(bare[codes], joined, days).to_pandas()
