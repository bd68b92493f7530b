"""What people and databases write where a position, a date or a length is not known."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gridmove._core import calendar
from gridmove._core.types import Floats
from gridmove._core.wording import count_of
from gridmove.data.dates.parser import Dates, Precision
from gridmove.data.tables.table import Table

Mask = NDArray[np.bool_]
NEAR = 10.0  # degrees: with no other position this near, 0,0 is no place that the fish reached
NUMBERS = (0, -1, -9, -99, -999, -9999, 999, 9999)  # as a length or a fleet
_NINES = (99, 99.9, 99.99, 99.999, 99.9999, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 99999)
_FIRST, _LAST = np.datetime64("1905-01-01"), np.datetime64("2200-01-01")
_EPOCHS = np.array(["1960-01-01", "1970-01-01"], dtype="M8[s]")  # of SAS, and of Unix and R
_LONGEST_CM = 350  # a median beyond any tuna's or billfish's


def record(table: Table, rows: Mask, what: str, *names: str) -> None:
    """Record that cells are taken as missing. Their columns stay in the table as they were."""
    if rows.any():
        table.kept.update(names)
        table.notes.guess(
            f"{table.name_rows(rows)}: {what} is a filler, and is read as missing in "
            f"{count_of(int(rows.sum()), 'row')}."
        )


def dates(table: Table, name: str, long: bool = False, monthly: bool = False) -> Dates:
    """Return a column of dates, in which a program's day 0 and the like are missing."""
    found = table.dates(name, long=long, monthly=monthly, fillers=True)
    start = found.start
    filler = (start < _FIRST) | (start >= _LAST)
    for epoch in _EPOCHS:
        if (own := start == epoch).any():
            gaps = np.abs(calendar.days(start[~own & ~filler]) - calendar.days(epoch))
            if (gaps > 0).any() and np.nanmin(gaps) > 5 * calendar.DAYS_PER_YEAR:
                filler |= own
    if not filler.any():
        return found
    shown = table.frame[name].iloc[filler.argmax()] if name in table else start[filler][0]
    record(table, filler, f"{name} {str(shown)!r}", name)
    never = np.datetime64("NaT", "s")
    precision = np.where(filler, Precision.MISSING, found.precision).astype(np.int8)
    return Dates(np.where(filler, never, start), np.where(filler, never, found.end), precision)


def lengths(table: Table, name: str = "release_length") -> Floats:
    """Return lengths in cm, NaN where the fish was not measured."""
    values = table.numbers(name)
    if name not in table:
        return values
    filler = np.isin(values, NUMBERS)
    if (long := values == 999).any() and np.nanmax(np.r_[0, values[~filler]]) > _LONGEST_CM:
        filler &= ~long  # in mm it is a length like the others
    if filler.any():
        record(table, filler, f"a {name} of {values[filler][0]:g}", name)
        values[filler] = np.nan
    table.refuse(values < 0, f"{name} is {{}}. Give cm above 0.", show=name)
    values = table.measures(name, values)
    given = values[~np.isnan(values)]
    if given.size and not any(table.units_of(name)[1]) and np.median(given) > _LONGEST_CM:
        table.notes.doubt(
            f"Half of {name} in {table.source} is over {np.median(given):g}, and is read as cm. "
            f"If it is in mm, say so in the header, as in {name}_mm."
        )
    return values


def without_nines(table: Table, x: Floats, y: Floats, *names: str) -> tuple[Floats, Floats]:
    """Return positions in which pairs such as -999,-999 are missing."""
    if not (filler := np.abs(y) > 90).any():
        return x, y
    filler &= np.isin(np.abs(x), _NINES) & np.isin(np.abs(y), _NINES)
    if filler.any():
        record(table, filler, f"the position {x[filler][0]:g},{y[filler][0]:g}", *names)
    return np.where(filler, np.nan, x), np.where(filler, np.nan, y)


def stranded(
    zero: Mask, lon: Floats, lat: Floats, others: Callable[[], tuple[Floats, Floats]] | None = None
) -> bool:
    """Tell whether there are positions besides those that are `zero`, and all are far from them."""
    first = zero.argmax()
    x, y = others() if others else (np.empty(0), np.empty(0))
    far = distance(np.r_[lon[~zero], x], np.r_[lat[~zero], y], lon[first], lat[first])
    far = far[far > 0]
    return bool(far.size and far.min() > NEAR)


def distance(lon: Floats, lat: Floats, x: float, y: float) -> Floats:
    """Return how many degrees of longitude or of latitude, whichever is more, lie between."""
    return np.maximum(np.abs((lon - x + 180) % 360 - 180), np.abs(lat - y))


def doubt_zeros(
    table: Table, zero: Mask, x: Floats, y: Floats, what: str, remedy: str = "empty those cells"
) -> None:
    """Warn of 0,0 where it may be real, unless all positions are as round."""
    if zero.any() and (np.r_[x, y] * 2 % 1 > 0).any() and not zero.all():
        table.notes.doubt(
            f"{table.name_rows(zero)}: {what} is at exactly 0,0, and is read as a real "
            f"position. If 0,0 means unknown, {remedy}."
        )
