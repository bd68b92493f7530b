"""Months that repeat wherever a field or the effort does not reach."""

from typing import Any, Protocol

import numpy as np

from gridmove._core.calendar import (
    MONTHS_PER_YEAR,
    Timeline,
    datetimes,
    month_end,
    month_ending,
    month_holding,
    month_labels,
    month_number,
    month_of_year,
    month_start,
    year_of,
)
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.arguments import read_month_range
from gridmove.errors import InputError


class Series(Protocol):
    """A field or a logbook."""

    @property
    def span(self) -> tuple[float, float] | None:
        """Its first day and the day after its last, unless it holds at all times."""

    @property
    def breaks(self) -> Floats:
        """The days, other than the first of a month, on which it changes."""


def read_cycle(cycle: Any) -> Ints:
    """Return one month, or the whole years from a first month to a last."""
    remedy = (
        "Give a year, the first and last month of whole years, such as ('2015-01', '2019-12'), or "
        "one month."
    )
    try:
        months = read_month_range(cycle, "cycle")
    except InputError:
        raise InputError(f"cycle is {cycle!r}. {remedy}") from None
    if len(months) > 1 and len(months) % MONTHS_PER_YEAR:
        raise InputError(f"cycle is {cycle!r}, which is {len(months)} months. {remedy}")
    return months


def covers(series: Series, times: Floats) -> np.ndarray:
    """Return whether a series has a value of its own at each time."""
    first, end = series.span or (-np.inf, np.inf)
    return (first <= times) & (times < end)


def last_whole_month(series: Series) -> int:
    """Return the last month that a series of limited span covers to its end."""
    assert series.span is not None
    return int(month_ending(month_start(month_holding(series.span[1]))))


def year_until(month: int) -> Ints:
    """Return the twelve months that end with one."""
    year_before = month_number(year_of(month) - 1, month_of_year(month))
    return Timeline().between(float(month_end(year_before)), float(month_end(month)))


def changes(series: Series, cycle: Ints | None, months: Ints) -> Floats:
    """Return the times at which a series changes within some months, where it repeats too."""
    if series.span is None or cycle is None:
        return np.append(series.breaks, series.span or ())
    times, held = [series.breaks, np.array(series.span)], month_holding(series.breaks)
    for month in months if len(held) else ():
        source = _stand_in(cycle, month)
        again = series.breaks[held == source] - month_start(source) + month_start(month)
        times.append(again[(again < month_end(month)) & ~covers(series, again)])
    return np.concatenate(times)


def source_times(series: Series, cycle: Ints | None, times: Floats, what: str) -> Floats:
    """Return each time itself if a series covers it, or else the same day of the cycle's month."""
    if series.span is not None and cycle is not None:
        months = month_holding(times)
        source = _stand_in(cycle, months)
        same_day = times - month_start(months) + month_start(source)
        times = np.where(covers(series, times), times, np.minimum(same_day, month_end(source) - 1))
    if (inside := covers(series, times)).all():
        return times
    assert series.span is not None
    (first, end), needed, last = series.span, times[~inside][0], last_whole_month(series)
    labels: Any = month_labels([month_holding(first), month_ending(end), month_holding(needed)])
    if (month_start(month_holding(series.span)) != series.span).any():
        labels = datetimes([first, end - 1, needed]).astype("M8[D]")
    ends = year_until(last)[[0, -1]]
    year = tuple(month_labels(ends).tolist())
    example = year if month_start(ends[0]) >= first else year[1]
    raise InputError(
        f"{what} runs from {labels[0]} to {labels[1]}, and {labels[2]} is needed. Stay within it, "
        f"or in a forecast name months of it to repeat, as in cycle={example!r}."
    )


def _stand_in(cycle: Ints, months: Ints) -> Ints:
    return cycle[(months - cycle[0]) % len(cycle)]
