"""Time as days since 1970, and calendar months as whole numbers from 1970-01."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

DAYS_PER_YEAR = 365.25
SECONDS_PER_YEAR = DAYS_PER_YEAR * 86400


def days(dates: ArrayLike) -> NDArray[np.float64]:
    """Return datetimes as days since 1970, NaN where missing."""
    return (np.asarray(dates).astype("M8[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def datetimes(time: ArrayLike) -> NDArray[np.datetime64]:
    """Return days since 1970 as datetimes, to the second."""
    return np.rint(np.asarray(time) * 86400).astype("M8[s]")


def month_start(months: ArrayLike) -> NDArray[np.float64]:
    """Return the day on which each month starts."""
    return np.asarray(months).astype("M8[M]").astype("M8[D]").astype(np.float64)


def month_years(months: ArrayLike) -> NDArray[np.float64]:
    """Return the length of each month in years."""
    return (month_start(np.asarray(months) + 1) - month_start(months)) / DAYS_PER_YEAR


def month_holding(time: ArrayLike) -> NDArray[np.int64]:
    """Return the month that holds each time."""
    return np.floor(time).astype(np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64)


def month_ending(time: ArrayLike) -> NDArray[np.int64]:
    """Return the month that holds the moment just before each time."""
    return month_holding(np.ceil(time) - 1)
