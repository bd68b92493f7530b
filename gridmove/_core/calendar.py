"""The calendar. Time is in days since 1970, and a month is its whole number from 1970-01.

This is the one module that does arithmetic on months. A model steps through the *layers* of its
`Timeline`.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridmove._core.types import Floats, Ints

DAYS_PER_YEAR = 365.25
SECONDS_PER_YEAR = DAYS_PER_YEAR * 86400
MONTHS_PER_YEAR = 12
MONTH_DAYS = 30.4  # roughly, to tell how many months a time lasts
PERIOD_MONTHS = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}
MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def days(dates: ArrayLike) -> Floats:
    """Return datetimes as days since 1970, NaN where missing."""
    return (np.asarray(dates).astype("M8[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def datetimes(time: ArrayLike) -> NDArray[np.datetime64]:
    """Return days since 1970 as datetimes, to the second."""
    return np.rint(np.asarray(time) * 86400).astype("M8[s]")


def month_start(months: ArrayLike) -> Floats:
    """Return the day on which each month starts."""
    return np.asarray(months).astype("M8[M]").astype("M8[D]").astype(np.float64)


def month_end(months: ArrayLike) -> Floats:
    """Return the day after each month's last."""
    return month_start(np.asarray(months) + 1)


def month_middle(months: ArrayLike) -> Floats:
    """Return the time in the middle of each month."""
    return (month_start(months) + month_end(months)) / 2


def month_years(months: ArrayLike) -> Floats:
    """Return the length of each month in years."""
    return (month_end(months) - month_start(months)) / DAYS_PER_YEAR


def month_holding(time: ArrayLike) -> Ints:
    """Return the month that holds each time."""
    return np.floor(time).astype(np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64)


def month_ending(time: ArrayLike) -> Ints:
    """Return the month that holds the moment just before each time."""
    return month_holding(np.ceil(time) - 1)


def month_number(year: ArrayLike, month: ArrayLike = 1) -> Ints:
    """Return the number of a year's month, of which January is 1."""
    return np.asarray((np.asarray(year) - 1970) * MONTHS_PER_YEAR + month - 1).astype(np.int64)


def month_of_year(months: ArrayLike) -> Ints:
    """Return each month's place in its year, from 1 for January."""
    return np.asarray(months) % MONTHS_PER_YEAR + 1


def year_of(months: ArrayLike) -> Ints:
    """Return each month's year."""
    return np.asarray(months) // MONTHS_PER_YEAR + 1970


def period_first(months: ArrayLike, length: ArrayLike) -> Ints:
    """Return the first month of the calendar quarter or other period of `length` months."""
    return np.asarray(months) - np.asarray(months) % length


def months_at(years: ArrayLike) -> Floats:
    """Return decimal years as months with fractions, each month a twelfth of its year."""
    return (np.asarray(years, dtype=float) - 1970) * MONTHS_PER_YEAR


def month_dates(months: ArrayLike) -> NDArray[np.datetime64]:
    """Return each month's first day, as a datetime."""
    return np.asarray(months).astype("M8[M]").astype("M8[s]")


def months_of(dates: ArrayLike) -> Ints:
    """Return the month that holds each datetime."""
    return np.asarray(dates).astype("M8[M]").astype(np.int64)


def month_labels(months: ArrayLike) -> NDArray[np.str_]:
    """Return months as text, such as ``2020-03``."""
    return np.asarray(months).astype("M8[M]").astype(str)


def season_label(months: ArrayLike) -> str:
    """Return months of the year, from 1 to 12, as text such as ``Nov to Feb`` or ``Jan, Jul``."""
    own = np.asarray(months).tolist()
    if len(own) == MONTHS_PER_YEAR:
        return "all year"
    runs = []
    for first in (m for m in own if (m - 2) % MONTHS_PER_YEAR + 1 not in own):
        last = first
        while last % MONTHS_PER_YEAR + 1 in own:
            last = last % MONTHS_PER_YEAR + 1
        joint = ", " if last == first % MONTHS_PER_YEAR + 1 else " to "
        runs.append(joint.join(MONTH_NAMES[m - 1] for m in dict.fromkeys((first, last))))
    return ", ".join(runs)


def week_start(time: ArrayLike) -> Floats:
    """Return the Monday on which the week of each time starts."""
    return np.floor((np.asarray(time) + 3) / 7) * 7 - 3  # 1970 began on a Thursday


class Timeline:
    """Numbers the *layers* of time: the calendar months, cut at some further `breaks`.

    No input changes within a layer. Without breaks, a layer's number is its month's.
    """

    def __init__(self, breaks: ArrayLike = ()) -> None:
        times = np.unique(np.asarray(breaks, dtype=float))
        self.breaks: Floats = times[times != month_start(month_holding(times))]
        self._opened = month_holding(self.breaks) + 1 + np.arange(len(self.breaks))

    @property
    def monthly(self) -> bool:
        """Whether every layer is a whole month."""
        return not len(self.breaks)

    def holding(self, time: ArrayLike) -> Ints:
        """Return the layer that holds each time."""
        return month_holding(time) + np.searchsorted(self.breaks, time, side="right")

    def ending(self, time: ArrayLike) -> Ints:
        """Return the layer that holds the moment just before each time."""
        return month_ending(time) + np.searchsorted(self.breaks, time, side="left")

    def first_of(self, months: ArrayLike) -> Ints:
        """Return each month's first layer."""
        return self.holding(month_start(months))

    def month(self, layers: ArrayLike) -> Ints:
        """Return the month that holds each layer."""
        return np.asarray(layers) - np.searchsorted(self._opened, layers, side="right")

    def start(self, layers: ArrayLike) -> Floats:
        """Return the time at which each layer starts."""
        before = np.searchsorted(self._opened, layers, side="right")
        latest = np.append(-np.inf, self.breaks)[before]
        return np.maximum(month_start(np.asarray(layers) - before), latest)

    def end(self, layers: ArrayLike) -> Floats:
        """Return the time at which each layer ends."""
        return self.start(np.asarray(layers) + 1)

    def middle(self, layers: ArrayLike) -> Floats:
        """Return the time in the middle of each layer."""
        return (self.start(layers) + self.end(layers)) / 2

    def years(self, layers: ArrayLike) -> Floats:
        """Return the length of each layer in years."""
        return (self.end(layers) - self.start(layers)) / DAYS_PER_YEAR

    def between(self, start: float, end: float) -> Ints:
        """Return the layers that overlap the time from `start` to `end`."""
        return np.arange(int(self.holding(start)), int(self.ending(end)) + 1, dtype=np.int64)
