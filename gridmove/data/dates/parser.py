"""The one date parser. A date covers the period that it names."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike, NDArray

from gridmove._core import calendar
from gridmove._core.wording import cells_of, name_rows
from gridmove.data.dates import forms
from gridmove.data.dates.forms import FORMS, Form, Precision
from gridmove.errors import InputError

__all__ = [
    "DateStyle",
    "Dates",
    "Precision",
    "month_label",
    "month_numbers",
    "month_of",
    "parse_dates",
    "to_utc",
]

_CLOCK = r"^(?P<day>[^:]*[^:\s\pZ,])(?:T|,?[\s\pZ]+)(?P<clock>\d\d?:\d\d.*)$"
_CLOCK_FIRST = r"^(\d\d?:\d\d[\d:.]*) +(\d[^: ]+)$"  # as Wildlife Computers writes it
_MONTHS_LONG = {
    Precision.MONTH: 1,
    Precision.QUARTER: 3,
    Precision.HALF_YEAR: 6,
    Precision.YEAR: 12,
}


class Dates(NamedTuple):
    """Intervals [start, end) as datetime64[s], NaT where missing, and each one's `Precision`."""

    start: NDArray[np.datetime64]
    end: NDArray[np.datetime64]
    precision: NDArray[np.int8]


@dataclass
class DateStyle:
    """How to read a table's column of dates, and then what was assumed in doing so.

    Attributes
    ----------
    dayfirst : bool, optional
        The order of day and month in ``03/04/2020``.
    timezone : str, optional
        The zone of clock times that name none.
    epoch : str
        Day 0 of spreadsheet serial numbers.
    monthly : bool
        Each date stands for its month.
    long : bool
        Quarters, half-years and years are allowed.
    fillers : bool
        What stands for no date, such as ``0000-00-00``, is read as 1900-01-01 and not refused.
    usual : bool, optional
        The order that another column showed. It becomes this column's, if that shows one.
    guesses, doubts : list of str
        Clauses on what was assumed, safely and less so.
    """

    dayfirst: bool | None = None
    timezone: str | None = None
    epoch: str = "1899-12-30"
    monthly: bool = False
    long: bool = False
    fillers: bool = False
    usual: bool | None = None
    guesses: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


class _UnreadError(Exception):
    """Which of the distinct values cannot be read, and why, with {} for the first of them."""


def parse_dates(
    column: Any,
    where: Callable[[NDArray[np.intp]], str] | None = None,
    style: DateStyle | None = None,
) -> Dates:
    """Read a column of dates.

    ``1978-06`` is a month, ``1978-06-14`` a day, and a clock time an instant, whose end is its
    start. They may be mixed. A column of datetimes that all fall at midnight holds days. An instant
    with a time zone is converted to UTC, and fractions of a second are dropped.

    Parameters
    ----------
    column : array_like
        Text, dates, datetimes, or pandas Periods.
    where : callable, optional
        Turns positions in the column into the words that name them in an error.
    style : DateStyle, optional
        Only with one are numbers read, as decimal years or spreadsheet serial numbers.

    Returns
    -------
    Dates
        One start, end and precision for each value.
    """
    if isinstance(column, np.ndarray) and column.dtype in ("M8[Y]", "M8[M]", "M8[D]"):
        column = column.astype(str)  # pandas would forget the unit
    series = pd.Series(column, dtype=object if isinstance(column, list | tuple) else None)
    numbers, style = style is not None, style or DateStyle()
    try:
        if pd.api.types.is_datetime64_any_dtype(series):
            codes = np.arange(len(series))
            texts = None
            return _from_datetimes(series, style)
        codes, texts, typed, words = cells_of(series)
        style.guesses += [f"{word!r} means missing" for word in words]
        if typed.any() and (series.dtype == object or isinstance(series.dtype, pd.PeriodDtype)):
            _check_periods(series, codes, typed)
        start, end, precision = _from_texts(texts, typed, style, numbers)
        return Dates(start[codes], end[codes], precision[codes])
    except _UnreadError as error:
        bad, problem = error.args
        rows = np.flatnonzero(bad[codes])
        place = where(rows) if where else name_rows("The dates", "position", rows)
        value = str(series.iloc[rows[0]] if texts is None else texts[codes[rows[0]]])
        raise InputError(f"{place}: {problem.replace('{}', repr(value[:60]))}") from None


def month_of(value: object) -> int:
    """Return the month that holds a date, as months since 1970-01.

    Parameters
    ----------
    value : str, date, datetime, numpy.datetime64, pandas.Period or int
        Such as ``"2020-03"``. An int is already a month, and is returned as it is.
    """
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return int(value)
    dates = parse_dates([value], lambda _: "The month")
    if dates.precision[0] == Precision.MISSING:
        raise InputError(f"The month is missing: got {value!r}. {FORMS}")
    return int(calendar.months_of(dates.start)[0])


def month_label(month: int) -> str:
    """Return a month, counted from 1970-01, as text such as ``2020-03``."""
    return str(calendar.month_labels(int(month)))


def month_numbers(
    months: ArrayLike, first: int | None = None, last: int | None = None, what: str = ""
) -> NDArray[np.int64]:
    """Return months counted from 1970-01 as an array, once they are known to be in a span.

    Parameters
    ----------
    months : array_like of int
        The months wanted.
    first, last : int, optional
        The span, with both ends. Without it any month will do.
    what : str
        What has that span, as the subject of a sentence.
    """
    given = np.asarray(months)
    if given.size and given.dtype.kind not in "iu":
        raise InputError(f"Give months as whole numbers counted from 1970-01, not {given.dtype}.")
    numbers = given.astype(np.int64)
    if first is not None and last is not None:
        absent = numbers[(numbers < first) | (numbers > last)]
        if absent.size:
            raise InputError(
                f"{what} runs from {month_label(first)} to {month_label(last)}, and "
                f"{month_label(absent.min())} is needed. Give data that cover it."
            )
    return numbers


def to_utc(local: NDArray[np.datetime64], timezone: str) -> NDArray[np.datetime64]:
    """Return a zone's clock times in UTC, NaT where its clocks change."""
    return pd.DatetimeIndex(local).tz_localize(timezone, "NaT", "NaT").tz_convert(None).to_numpy()


def _month_starts(times: NDArray[np.datetime64]) -> NDArray[np.datetime64]:
    return calendar.month_dates(calendar.months_of(times))


def _refuse(
    bad: NDArray[np.bool_], problem: str = f"cannot read {{}} as a date. {FORMS}"
) -> NoReturn:
    raise _UnreadError(bad, problem)


def _check_periods(series: pd.Series, codes: NDArray, typed: NDArray) -> None:
    """Refuse Periods that print like something else: hours, and fiscal quarters and years."""
    bad = np.zeros(len(typed), dtype=bool)
    present, first = np.unique(codes, return_index=True)
    for code, value in zip(present, series.iloc[first], strict=True):
        if isinstance(value, pd.Period):
            bad[code] = value.freqstr not in ("D", "M", "Q-DEC", "Y-DEC")
    if bad.any():
        _refuse(bad)


def _from_datetimes(series: pd.Series, style: DateStyle) -> Dates:
    local = series.dt.tz_localize(None).to_numpy().astype("M8[s]")
    offset = np.full(len(local), np.nan)
    if series.dt.tz is not None:
        offset = (local - series.dt.tz_convert(None).to_numpy().astype("M8[s]")).astype(float)
    precision = np.where(np.isnat(local), Precision.MISSING, Precision.INSTANT).astype(np.int8)
    return _intervals(local, offset, precision, precision == Precision.INSTANT, style)


def _from_texts(texts: pa.Array, typed: NDArray, style: DateStyle, numbers: bool) -> Dates:
    # Days repeat and so do clock times, even where no two instants are alike.
    days, seconds, offset = texts, np.zeros(len(texts)), np.full(len(texts), np.nan)
    timed = np.zeros(len(texts), dtype=bool)
    if pc.match_substring(texts, ":").true_count:
        parts = pc.extract_regex(texts, _CLOCK)
        if parts.null_count > pc.equal(texts, "").true_count:
            turned = pc.replace_substring_regex(texts, _CLOCK_FIRST, r"\2 \1")
            parts = pc.extract_regex(turned, _CLOCK)
        timed = parts.is_valid().to_numpy(zero_copy_only=False)
        days = pc.if_else(timed, parts.field("day"), texts)
        clocks = parts.field("clock").filter(timed)
        clocks = pc.replace_substring_regex(
            clocks, r"(:\d\d:\d\d)[.,]\d+", r"\1"
        ).dictionary_encode()
        read = np.array([forms.read_clock(text) for text in clocks.dictionary.to_pylist()])
        seconds[timed], offset[timed] = read.reshape(-1, 2)[clocks.indices.to_numpy()].T
    encoded = days.dictionary_encode()
    which = encoded.indices.to_numpy()
    found = forms.read_days(encoded.dictionary, style.fillers)
    try:
        local, precision, form = _settle(found, style, numbers)
    except _UnreadError as error:
        _refuse(error.args[0][which], error.args[1])
    local, precision, form = local[which], precision[which], form[which]
    if (bad := timed & (np.isnan(seconds) | (precision != Precision.DAY))).any():
        _refuse(bad, "cannot read {} as a date and time. Write it as 1978-06-14 19:30+12:00.")
    if not style.long and (bad := precision >= Precision.QUARTER).any():
        _refuse(bad, f"cannot read {{}} as a date: it needs at least its month. {FORMS}")
    _doubt_conversion(local, form, typed, style)
    local = local + seconds.astype("m8[s]")
    precision[timed] = Precision.INSTANT
    # Text counts as a column of datetimes only if all of it has a clock time.
    datetimes = precision == Precision.INSTANT
    if (~datetimes & (precision != Precision.MISSING)).any():
        datetimes &= typed
    datetimes &= form != Form.DECIMAL
    return _intervals(local, offset, precision, datetimes, style)


def _settle(found: NDArray, style: DateStyle, numbers: bool) -> tuple[NDArray, ...]:
    """Return each value's start, precision and form, with what the column as a whole decides."""
    form, precision, year, month, day, number = found.T
    precision = precision.astype(np.int8)
    bad = form == Form.UNREAD
    if not numbers:
        bad |= np.isin(form, (Form.SERIAL, Form.DECIMAL))
    if bad.any():
        _refuse(bad)
    either = np.isin(form, (Form.EITHER, Form.ANY))
    if either.any() and not _dayfirst(form, either, year, month, day, style):
        month, day = np.where(either, day, month), np.where(either, month, day)
    if (short := (year < 100) & (year >= 0)).any():
        now = pd.Timestamp.now().year
        year = np.where(short, now - (now - year) % 100, year)
        style.guesses.append(f"years of two digits lie from {now - 99} to {now}")
    local = forms.calendar_days(year, month, day)
    if (bad := np.isnat(local) & (year >= 0)).any():
        _refuse(bad)
    if (serial := form == Form.SERIAL).any():
        local[serial], precision[serial] = forms.from_serials(number[serial], style.epoch)
        span = " to ".join(str(f(local[serial]).astype("M8[D]")) for f in (np.min, np.max))
        # R counts days from 1970, which gives numbers that look like serials of the 1950s.
        notes = style.doubts if number[serial].max() < 22_000 else style.guesses
        notes.append(f"numbers are spreadsheet serial numbers, and give {span}")
    if (form == Form.DECIMAL).any():
        years = (form == Form.DECIMAL) | (precision == Precision.YEAR)
        if forms.like_months(number[years]):
            _refuse(
                form == Form.DECIMAL, f"{{}} may be a decimal year or a year and month. {FORMS}"
            )
        local[years], precision[years], how = forms.from_years(number[years], style.monthly)
        form[years] = Form.DECIMAL
        style.guesses.append(f"numbers are decimal years, which stand for {how}")
    return local, precision, form


def _dayfirst(
    form: NDArray, either: NDArray, year: NDArray, second: NDArray, first: NDArray, style: DateStyle
) -> bool:
    """Return the one order of day and month in a column."""
    if style.dayfirst is not None:
        if (bad := either & ((second if style.dayfirst else first) > 12)).any():
            _refuse(bad, f"cannot read {{}} with dayfirst={style.dayfirst}. Correct one of them.")
        return style.dayfirst
    ask = "Pass dayfirst=True for day first or dayfirst=False for month first, or write 1978-06-14."
    if (
        (form[either] == Form.ANY).all()
        and (second[either] <= 12).all()
        and year[either].max() <= 31
    ):
        _refuse(either, f"cannot read {{}}: its year may come first or last. {ask}")
    days, months = either & (first > 12), either & (second > 12)
    if days.any() and months.any():
        fewer, most = (days, "month") if days.sum() < months.sum() else (months, "day")
        _refuse(fewer, f"cannot read {{}}, since others have the {most} first. Use one order.")
    if days.any() or months.any():
        style.usual = bool(days.any())
        style.guesses.append(f"the {'day' if style.usual else 'month'} comes first")
    elif (first == second)[either].all():
        return True
    elif style.usual is None:
        _refuse(
            either & (first != second), f"cannot read {{}}: day and month may be swapped. {ask}"
        )
    else:
        style.doubts.append(
            f"the {'day' if style.usual else 'month'} is taken to come first, as in the table's "
            "other dates. Pass dayfirst= to settle it"
        )
    return style.usual


def _doubt_conversion(local: NDArray, form: NDArray, typed: NDArray, style: DateStyle) -> None:
    """Notice a spreadsheet that converted the dates that it could, in the wrong order."""
    text, converted = form == Form.EITHER, ((form == Form.SERIAL) | typed) & ~np.isnat(local)
    if min(text.sum(), converted.sum()) >= 3:
        late = local - _month_starts(local) >= np.timedelta64(12, "D")
        if late[text].all() and not late[converted].any():
            style.doubts.append(
                "dates after the 12th are text and all others are spreadsheet dates. The "
                "spreadsheet may have swapped their days and months: check them with the original"
            )


def _intervals(
    local: NDArray, offset: NDArray, precision: NDArray, datetimes: NDArray, style: DateStyle
) -> Dates:
    """Give each date its end, once the `datetimes` have become days if all are at midnight."""
    if (local[datetimes] == local[datetimes].astype("M8[D]")).all():
        precision[datetimes] = Precision.DAY
    if style.monthly:
        precision[np.isin(precision, (Precision.DAY, Precision.INSTANT))] = Precision.MONTH
        local = _month_starts(local)
    instant, start = precision == Precision.INSTANT, local.copy()
    zoned = instant & ~np.isnan(offset)
    start[zoned] -= offset[zoned].astype("m8[s]")
    if style.timezone and (naive := instant & ~zoned).any():
        start[naive] = to_utc(local[naive], style.timezone)
        if (bad := naive & np.isnat(start)).any():
            _refuse(bad, f"the clocks of {style.timezone} change at {{}}. Add its offset from UTC.")
    elif zoned.any() and (instant & ~zoned).any():
        style.doubts.append("times with no zone are taken as UTC. Pass timezone= if they are not")
    end = start.copy()
    end[precision == Precision.DAY] += np.timedelta64(1, "D")
    for kind, months in _MONTHS_LONG.items():
        rows = precision == kind
        end[rows] = calendar.month_dates(calendar.months_of(start[rows]) + months)
    return Dates(start, end, precision)
