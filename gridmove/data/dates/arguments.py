"""The one rule by which a call reads a time: a date covers the period that it names.

``2006`` and ``"2006"`` are that year, ``"2006-Q1"`` a quarter, ``"2006-03"`` a month and
``"2006-03-14"`` a day. A smaller whole number is a month as the readers return it, counted from
1970-01, and gives a warning.
"""

import warnings
from numbers import Integral, Real
from typing import Any

import numpy as np

from gridmove._core.calendar import days, month_ending, month_holding, month_labels
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.parser import DateStyle, Precision, parse_dates
from gridmove.errors import GridmoveWarning, InputError

_FORMS = "Give a year such as 2020, a month such as '2020-03', or a day such as '2020-03-14'."
_LONGEST_MONTH = 31
_YEARS, _MONTHS = range(1000, 10_000), range(-1000, 1000)
_OF_A_YEAR = range(1, 13)  # more likely to mean March than April 1970


def read_periods(given: Any, name: str) -> tuple[Floats, Floats]:
    """Return the start and end, in days since 1970, of a date or of each in a list."""
    values = _listed(given, name)
    if not len(values):
        raise InputError(f"{name} is empty. {_FORMS}")
    dates = parse_dates(values, lambda _: name, DateStyle(long=True))
    if (dates.precision == Precision.MISSING).any():
        raise InputError(f"{name} is missing or has a gap. {_FORMS}")
    # Tables may hold serial numbers and decimal years. Without a style they are refused.
    parse_dates(
        [values[j] for j in np.flatnonzero(dates.precision < Precision.QUARTER)], lambda _: name
    )
    return days(dates.start), days(dates.end)


def read_months(given: Any, name: str = "months") -> Ints:
    """Return the months that some dates cover, in the order given. A year gives its twelve."""
    start, end = read_periods(given, name)
    first = month_holding(start)
    last = np.maximum(month_ending(end), first)
    return np.concatenate([np.arange(a, b + 1) for a, b in zip(first, last, strict=True)])


def read_month_range(given: Any, name: str = "months") -> Ints:
    """Return every month of one date, or from the start of a first date to the end of a last."""
    values = _listed(given, name)
    if len(values) <= 2:
        months = read_months(values, name)
        if months[0] <= months[-1]:
            return np.arange(months[0], months[-1] + 1)
    raise InputError(f"{name} is {given!r}. Give (first, last), such as ('2000-01', '2021-12').")


def read_moments(given: Any, name: str) -> Floats:
    """Return the middle of each date, in days since 1970. A year or a quarter is too long."""
    start, end = read_periods(given, name)
    if (long := np.flatnonzero(end - start > _LONGEST_MONTH)).size:
        raise InputError(
            f"{name} has {_listed(given, name)[long[0]]}, which is a whole year or quarter, and "
            "one moment is needed. Give a month such as '2020-03', or a day."
        )
    return (start + end) / 2


def read_moment(given: Any, name: str) -> float:
    """Return the middle of one date, as `read_moments` does."""
    moments = read_moments(given, name)
    if len(moments) > 1:
        raise InputError(f"{name} has {len(moments)} dates. Give one.")
    return float(moments[0])


def _listed(given: Any, name: str) -> list[Any]:
    if hasattr(given, "dims"):  # a DataArray
        given = given.to_numpy()
    if isinstance(given, np.ndarray):
        given = given.ravel()
    several = np.iterable(given) and not isinstance(given, str)
    return [_as_date(value, name) for value in (given if several else [given])]


def _as_date(value: Any, name: str) -> Any:
    if isinstance(value, np.datetime64) and value.dtype in ("M8[Y]", "M8[M]", "M8[D]"):
        return str(value)  # pandas would forget the unit
    if not isinstance(value, Real):
        return value
    if value in _YEARS:
        return str(round(value))
    if not (isinstance(value, Integral) and value in _MONTHS) or value in _OF_A_YEAR:
        raise InputError(f"{name} has {value}, which is neither a year nor a date. {_FORMS}")
    warnings.warn(
        f"{name} has a number that is no year, so it is read as months since 1970-01. {_FORMS}",
        GridmoveWarning,
        stacklevel=2,
    )
    return str(month_labels(int(value)))
