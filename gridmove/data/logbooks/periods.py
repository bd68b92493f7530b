"""The time that each row of effort or catch covers, and its sharing among layers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core import calendar
from gridmove._core.calendar import Timeline, month_end, month_holding, month_start
from gridmove._core.types import Floats, Ints
from gridmove._core.wording import count_of
from gridmove.data.dates.parser import Precision
from gridmove.data.logbooks import layouts
from gridmove.data.tables.headers import key_of
from gridmove.data.tables.table import Table

TIME_STEPS = ("month", "week", "day", "source")
PERIODS = ("day", "week", *calendar.PERIOD_MONTHS)
_WEEK = 7


class PeriodShares(NamedTuple):
    """Parts of periods, in order: each one's period, month, bounds in days, and fraction."""

    period: NDArray[np.intp]
    month: Ints
    start: Floats
    end: Floats
    fraction: Floats


def row_periods(
    table: Table, fleet: NDArray[np.intp] | None, period: str | None, time_step: str
) -> tuple[Floats, Floats]:
    """Return the day on which each row starts, and the day after its last."""
    if stated := _published(table):
        return stated
    name = "date"
    if "date" not in table and "year" not in table:
        name = next((part for part in ("month", "quarter", "week", "day") if part in table), "")
        if not name:  # a column called month may hold 1978-06
            raise layouts.absent(table, "date", " Columns of year and month will do too.")
    finer = {"date", "month", "day", "day_of_year"} & set(table.headers)
    period = period or ("week" if "week" in table.headers and not finer else None)
    monthly = time_step == "month" and period != "week" and "date_end" not in table
    dates = table.dates(name, required=True, long=True, monthly=monthly)
    start = np.floor(calendar.days(dates.start))
    end = np.maximum(np.floor(calendar.days(dates.end)), start + 1)
    if period is None and "date_end" in table:
        return start, _ends(table, start, end)
    daily = np.isin(dates.precision, (Precision.DAY, Precision.INSTANT))
    if period in ("day", "week"):
        table.refuse(
            ~daily & (not monthly), f"the date is longer than a {period}. Leave out period=."
        )
        monday = calendar.week_start(start)
        return (monday, monday + _WEEK) if period == "week" else (start, end)
    if period is None and daily.any() and not _stand_for_months(table, start[daily], time_step):
        end[daily] = _spaced(table, start[daily], time_step)
        return start, end
    month = month_holding(start)
    length = calendar.month_ending(end) + 1 - month
    if period is not None:
        size = np.full(len(table), calendar.PERIOD_MONTHS[period])
        table.refuse(length > size, f"the date is longer than a {period}. Leave out period=.")
    else:
        size = np.maximum(length, _evenly_apart(table, month, fleet) if length.max() == 1 else 1)
    return _months(table, calendar.period_first(month, size), size)


def _months(table: Table, first: Ints, length: Ints) -> tuple[Floats, Floats]:
    if longer := int((length > 1).sum()):
        table.notes.guess(
            f"{count_of(longer, 'row')} of {table.source} cover several months, and are spread "
            "over them by their days."
        )
    return month_start(first), month_start(first + length)


def _published(table: Table) -> tuple[Floats, Floats] | None:
    """Return the periods of ICCAT's codes, or of IOTC's first and last months."""
    last = table.find("MonthEnd")
    coded = key_of(table.headers.get("month", "")) == "timeperiodid"
    if not (coded or (last in table.others and "month" in table)):
        return None
    first = table.numbers("month", required=True)
    if coded:
        known = np.isin(first, list(layouts.ICCAT_PERIODS))
        table.refuse(~known, "TimePeriodID is {}. Give 1 to 19, or remove the row.", show="month")
        first, length = np.array(list(layouts.ICCAT_PERIODS.values()))[first.astype(int) - 1].T
    else:
        length = table.numbers(str(last), required=True) - first + 1
        bad = (length < 1) | (first + length > calendar.MONTHS_PER_YEAR + 1) | (length % 1 > 0)
        table.refuse(bad, f"{last} is {{}}. Give a month from the first to 12.", show=last)
    starts = replace(table, frame=table.frame.assign(month=first))
    month = calendar.months_of(starts.dates("date", required=True, monthly=True).start)
    return _months(table, month, length.astype(np.int64))


def _ends(table: Table, start: Floats, end: Floats) -> Floats:
    """Return the ends that a column gives. Its day is included, unless the next row starts then."""
    last = table.dates("date_end", long=True)
    opens, closes = (calendar.days(edge) for edge in last[:2])
    given = ~np.isnan(opens)
    table.refuse(opens < start, "date_end is {}, before date. Correct one.", show="date_end")
    distinct = np.unique(opens[given])
    if (
        len(distinct) > 1
        and (opens[given] > start[given]).all()
        and np.isin(distinct[:-1], start).all()
    ):
        table.notes.guess(f"In {table.source}, each period ends where date_end starts.")
        closes = opens
    return np.where(given, np.maximum(np.ceil(closes), start + 1), end)


def _stand_for_months(table: Table, days: Floats, time_step: str) -> bool:
    """Tell whether there is one date a month, at about the same place in each."""
    days = np.unique(days)
    months = month_holding(days)
    if time_step == "month" or len(days) < 2 or len(np.unique(months)) < len(days):
        return time_step == "month"
    after, before = days - month_start(months), month_end(months) - days
    if after.any() and (len(days) < 3 or min(np.ptp(after), np.ptp(before)) > 2):
        return False
    tell = table.notes.guess if time_step == "source" else table.notes.doubt
    tell(
        f"{table.source} has one date a month, so each row is taken as its month's total. If it "
        "is that day's, pass period='day'."
    )
    return True


def _spaced(table: Table, start: Floats, time_step: str) -> Floats:
    """Return the ends of rows that are dated by day: a day later, or at the table's next layer."""
    days = np.unique(start)
    gaps = np.diff(days)
    if len(gaps) < (2 if time_step == "source" else 3):
        return start + 1
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    # Layers of 8 days start afresh each year, and thirds of a month vary by a day or two.
    regular = (gaps % usual == 0) | ((usual > _WEEK) & (np.abs(gaps - usual) <= 1))
    if usual == 1 or regular.mean() < 0.75 or not (time_step == "source" or usual == _WEEK):
        return start + 1
    tell = table.notes.doubt if time_step == "day" else table.notes.guess
    tell(
        f"The dates in {table.source} are {usual:g} days apart, so each row is taken as the total "
        "from its date to the next. If it is one day's, pass period='day'."
    )
    length = np.append(np.where(gaps <= 1.2 * usual, gaps, usual), usual)
    return start + length[np.searchsorted(days, start)]


def _evenly_apart(table: Table, month: Ints, fleet: NDArray[np.intp] | None) -> Ints:
    """Return how many months each row covers, where dates are a quarter or half a year apart."""
    size = np.full(len(month), _spacing(table, np.unique(pd.unique(month)), 4, table.source))
    if size[0] == 1 and fleet is not None and fleet.any():
        pairs = pd.unique(fleet * 10**6 + month - month.min())
        for code in np.unique(pairs // 10**6):
            own = np.sort(pairs[pairs // 10**6 == code])
            if len(own) >= 8 and np.gcd.reduce(np.diff(own)) in (3, 6):
                size[fleet == code] = _spacing(table, own, 8, table.name_rows(fleet == code))
    return size


def _spacing(table: Table, months: Ints, enough: int, where: str) -> int:
    spacing = int(np.gcd.reduce(np.diff(months))) if len(months) >= enough else 1
    apart = f"The dates in {where} are {spacing} months apart"
    if period := {3: "quarter", 6: "half-year"}.get(spacing):
        table.notes.doubt(
            f"{apart}, so each row is taken as its calendar {period}. If the months between had "
            "no fishing, pass period='month'."
        )
        return spacing
    if spacing > 1:
        table.notes.doubt(
            f"{apart}, and the months between get nothing. If a row is a total, pass "
            "period='quarter', period='half-year' or period='year'."
        )
    return 1


def share_periods(start: Floats, end: Floats, time_step: str) -> PeriodShares:
    """Cut periods at the starts of months, by their days.

    Each part is then widened to its month, or by the week to what its weeks hold of that month.
    """
    period, month, low, high = _cut(start, end, Timeline())
    fraction = (high - low) / (end - start)[period]
    if time_step == "month":
        return PeriodShares(period, month, month_start(month), month_end(month), fraction)
    whole = high - low == month_end(month) - month_start(month)
    if time_step != "week" or whole.all():
        return PeriodShares(period, month, low, high, fraction)
    weeks = Timeline(np.arange(float(calendar.week_start(low.min())), high.max() + _WEEK, _WEEK))
    part, layer, a, b = _cut(low[~whole], high[~whole], weeks)
    part = np.flatnonzero(~whole)[part]
    share = fraction[part] * (b - a) / (high - low)[part]
    cut = (period[part], month[part], weeks.start(layer), weeks.end(layer), share)
    uncut = (each[whole] for each in (period, month, low, high, fraction))
    joined: list[NDArray] = [np.concatenate(pair) for pair in zip(uncut, cut, strict=True)]
    order = np.lexsort((joined[2], joined[0]))
    return PeriodShares(*(each[order] for each in joined))


def _cut(start: Floats, end: Floats, timeline: Timeline) -> tuple[NDArray, Ints, Floats, Floats]:
    first = timeline.holding(start)
    which, later = runs(timeline.ending(end) + 1 - first)
    layer = first[which] + later
    low = np.maximum(start[which], timeline.start(layer))
    return which, layer, low, np.minimum(end[which], timeline.end(layer))


def runs(counts: NDArray) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return, for runs of these lengths laid end to end, each item's run and its place in it."""
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
