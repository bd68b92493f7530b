"""The ways in which one date is written. What a whole column decides is in `parser`."""

import math
import re
from enum import IntEnum
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gridmove._core import calendar
from gridmove._core.wording import unaccented

FORMS = "Write a month as 1978-06, a day as 1978-06-14, or a clock time as 1978-06-14 19:30."

# English, Spanish, French, Portuguese and German. Three letters or more of a name will do.
_MONTH_NAMES = (
    "january enero janvier janeiro januar",
    "february febrero fevrier fevereiro februar",
    "march marzo mars marco marz mrz",
    "april abril avril",
    "may mayo mai maio",
    "june junio juin junho juni",
    "july julio juillet julho juli",
    "august agosto aout",
    "september septiembre septembre setembro",
    "october octubre octobre outubro oktober",
    "november noviembre novembre novembro",
    "december diciembre decembre dezembro dezember",
)
_MONTHS = {
    name[:size]: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for size in range(3, len(name) + 1)
    if name[:size] != "jui"
}
# Hours east of UTC. Names that several zones share, such as CST and IST, are left out.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "ut": 0, "cet": 1, "cest": 2, "jst": 9, "hst": -10}
_ZONES |= {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "pdt": -7}
_ZONES |= {"pst": -8}
_CLOCK = re.compile(
    r"(\d\d?):([0-5]\d)(?::([0-5]\d))?\s*(?:([ap])\.?m\.?)?\s*([a-z]+)?"
    r"\s*(?:([+-])([01]?\d)(?::?([0-5]\d))?)?",
    re.ASCII,
)
_LETTERS = {"q": "Q", "qtr": "Q", "h": "H", "s": "H", "m": "m"}
# What databases and spreadsheets put where there is no date.
NO_DATE = re.compile(
    r"(year )?(0+|-1|-9+|9{4,8})|0+([-/.:]0+){2}|99/99/9+"
    r"|(0001|1899|1900|9999)[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](0001|1899|1900|9999)"
)
_IDLE_WORDS = re.compile(
    r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b|(?<=\d)(?:st|nd|rd|th)\b"
    r"|\b(?:of|de|at)\b"
)


class Precision(IntEnum):
    """How closely a date was given."""

    MISSING = 0
    MONTH = 1
    DAY = 2
    INSTANT = 3
    QUARTER = 4
    YEAR = 5
    HALF_YEAR = 6


class Form(IntEnum):
    """What is left to settle about a date."""

    PLAIN = 0
    EITHER = 1  # day and month may be swapped
    ANY = 2  # and the year may come first
    SERIAL = 3
    DECIMAL = 4
    UNREAD = 5


class Day(NamedTuple):
    """The parts of a date. Where the order is open, the first number is given as the day."""

    form: Form
    precision: Precision = Precision.MISSING
    year: int = -1
    month: int = 1
    day: int = 1
    number: float = math.nan


_LONG_AGO = Day(Form.PLAIN, Precision.DAY, 1900)
# The usual forms, which `read_day` reads alike but slowly.
_YEAR = r"(?P<y>19[1-9]\d|20\d\d)"
_QUICK = {
    Form.PLAIN: rf"^{_YEAR}-(?P<m>\d\d)-(?P<d>\d\d)$",
    Form.EITHER: rf"^(?P<d>\d\d?)[/.](?P<m>\d\d?)[/.]{_YEAR}$",
}


def month_number(name: str) -> int | None:
    """Return the month, from 1 to 12, that a name such as ``Sept.`` stands for."""
    return _MONTHS.get(unaccented(name).rstrip("."))


def read_days(texts: pa.Array, fillers: bool) -> NDArray[np.float64]:
    """Return the parts of dates, a `Day` in each row. With `fillers`, a `NO_DATE` is in 1900."""
    found, left = np.empty((len(texts), 6)), np.ones(len(texts), dtype=bool)
    for form, pattern in _QUICK.items() if len(texts) > 100 else ():
        parts = pc.extract_regex(texts, pattern)
        own = parts.is_valid().to_numpy(zero_copy_only=False)
        found[own], left[own] = Day(form, Precision.DAY), False
        for i, name in enumerate("ymd", start=2):
            found[own, i] = parts.field(name).filter(own).cast(pa.float64()).to_numpy()
    rest = (
        _LONG_AGO if fillers and NO_DATE.fullmatch(text) else read_day(text)
        for text in texts.filter(left).to_pylist()
    )
    found[left] = np.fromiter(chain.from_iterable(rest), float).reshape(-1, 6)
    return found


def read_day(text: str) -> Day:
    """Read a date with no clock time."""
    if not text:
        return Day(Form.PLAIN)
    text = unaccented(text)
    if re.fullmatch(r"\d{4,8}([.,]\d+)?", text, re.ASCII):
        return _from_number(float(text.replace(",", ".")))
    text = _IDLE_WORDS.sub("", text)
    tokens = re.findall(r"[0-9]+|[a-z]+", text)
    if re.search(r"[^0-9a-z\s,./'-]", text) or text.startswith("-") or len(text) > 40:
        return Day(Form.UNREAD)
    # A letter for each token: Year, number, Month's name, Quarter, Half-year.
    shape = "".join(map(_kind, tokens))
    v = [int(token) if token.isdigit() else _MONTHS.get(token, 0) for token in tokens]
    if shape in ("Ynn", "YMn"):
        return Day(Form.PLAIN, Precision.DAY, *v)
    if shape in ("nMY", "nMn"):
        return Day(Form.PLAIN, Precision.DAY, v[2], v[1], v[0])
    if shape in ("MnY", "Mnn"):
        return Day(Form.PLAIN, Precision.DAY, v[2], v[0], v[1])
    if shape == "nnn" and v[0] > 31:
        return Day(Form.PLAIN, Precision.DAY, *v)
    if shape == "nnY" or (shape == "nnn" and len(tokens[2]) == 2):
        form = Form.ANY if shape == "nnn" and "-" in text else Form.EITHER
        return Day(form, Precision.DAY, v[2], v[1], v[0])
    if shape in ("Yn", "YM", "Ymn"):
        return Day(Form.PLAIN, Precision.MONTH, v[0], v[-1])
    if shape in ("nY", "MY") or (shape == "Mn" and len(tokens[1]) == 2 and " " not in text):
        return Day(Form.PLAIN, Precision.MONTH, v[1], v[0])
    if shape in ("YQn", "QnY"):
        year, quarter = v[shape.index("Y")], v[shape.index("n")]
        return Day(Form.PLAIN, Precision.QUARTER, year, 3 * quarter - 2)
    if shape in ("YHn", "HnY"):
        return Day(
            Form.PLAIN, Precision.HALF_YEAR, v[shape.index("Y")], 6 * v[shape.index("n")] - 5
        )
    return Day(Form.UNREAD)


def read_clock(text: str) -> tuple[float, float]:
    """Return seconds from midnight, NaN if it is no time, and the zone's, NaN if it has none."""
    match = _CLOCK.fullmatch(" ".join(text.lower().split()))
    if match is None:
        return math.nan, math.nan
    hour, minute, second, half, zone, sign, hours, minutes = match.groups()
    seconds = 3600 * (int(hour) % 12 + 12 * (half == "p") if half else int(hour))
    seconds += 60 * int(minute) + int(second or 0)
    if seconds > 86_400 or (half and int(hour) > 12) or (zone and zone not in _ZONES):
        return math.nan, math.nan
    if sign:
        return seconds, int(sign + "1") * (3600 * int(hours) + 60 * int(minutes or 0))
    return seconds, 3600 * _ZONES[zone] if zone else math.nan


def calendar_days(year: NDArray, month: NDArray, day: NDArray) -> NDArray[np.datetime64]:
    """Return midnights, NaT where the calendar has no such day."""
    months = calendar.month_number(year, month)
    days = calendar.month_start(months) + day - 1
    real = (year >= 0) & (month >= 1) & (month <= 12) & (calendar.month_holding(days) == months)
    return np.where(real, calendar.datetimes(days), np.datetime64("NaT", "s"))


def from_serials(numbers: NDArray, epoch: str) -> tuple[NDArray, Precision]:
    """Return the times of spreadsheet serial numbers, which are days if all are whole."""
    times = np.datetime64(epoch, "s") + np.round(numbers * 86_400).astype("m8[s]")
    return times, Precision.INSTANT if (numbers % 1).any() else Precision.DAY


def like_months(years: NDArray) -> bool:
    """Tell whether all decimals run from .01 to .12, as when 1978.06 means June."""
    hundredths = (years % 1 * 100).round(6)
    return bool(np.isin(hundredths, np.arange(1, 13)).all())


def from_years(years: NDArray, monthly: bool) -> tuple[NDArray, Precision, str]:
    """Return the times of decimal years, their precision, and words for it.

    1977.083 is 31 January by the calendar, and is meant for February. So a column that lies
    within its rounding of twelfths holds months, and one that lies on midnights holds days.
    """
    digits = next((d for d in range(2, 9) if np.abs(years.round(d) - years).max() < 1e-11), 9)
    rounding = 0.501 * 10.0**-digits
    if monthly or (len(years) >= (3 if digits > 2 else 5) and (years * 4 % 1).any()):
        for shift in (0.0, 0.5):
            months = calendar.months_at(years) - shift
            if np.abs(months - months.round()).max() <= calendar.MONTHS_PER_YEAR * rounding:
                start = calendar.month_dates(months.round().astype(np.int64))
                return start, Precision.MONTH, "months"
    whole = np.floor(years).astype(np.int64)
    first, after = (calendar.month_start(calendar.month_number(y)) for y in (whole, whole + 1))
    days, start = (years - whole) * (after - first), calendar.datetimes(first)
    if digits > 2 and np.abs(days - days.round()).max() <= 366 * rounding:
        return start + days.round().astype("m8[D]"), Precision.DAY, "days"
    return start + np.round(days * 86_400).astype("m8[s]"), Precision.INSTANT, "instants"


def _kind(token: str) -> str:
    if token.isdigit():
        return "n" if len(token) <= 2 else "Y" if len(token) == 4 and token >= "0100" else "?"
    return "M" if token in _MONTHS else _LETTERS.get(token, "?")


def _from_number(number: float) -> Day:
    whole = int(number)
    if 1800 <= number < 2200:
        if number == whole:
            return Day(Form.PLAIN, Precision.YEAR, whole, number=number)
        return Day(Form.DECIMAL, number=number)
    if 10_000 <= number < 80_000:  # 1927 to 2119
        return Day(Form.SERIAL, number=number)
    if number == whole and 1900_00 <= whole < 2100_00:
        return Day(Form.PLAIN, Precision.MONTH, *divmod(whole, 100))
    if number == whole and 1800_00_00 <= whole < 2200_00_00:
        return Day(Form.PLAIN, Precision.DAY, whole // 10_000, whole // 100 % 100, whole % 100)
    return Day(Form.UNREAD)
