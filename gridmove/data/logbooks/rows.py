"""From a table of effort or catch to rows of one fleet, month and cell."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from gridmove._core import calendar
from gridmove._core.types import Floats
from gridmove._core.validation import choice
from gridmove._core.wording import as_text, quote_all
from gridmove.data.dates.parser import month_label
from gridmove.data.logbooks import periods, places, squares
from gridmove.data.logbooks.amounts import WITHHELD, Amounts
from gridmove.data.logbooks.logbook import STATUSES, Logbook
from gridmove.data.logbooks.squares import Squares
from gridmove.data.tables.headers import key_of
from gridmove.data.tables.positions import from_crs
from gridmove.data.tables.reading import Options, check_choice, check_size
from gridmove.data.tables.swaps import swap_doubt
from gridmove.data.tables.table import Table
from gridmove.errors import InputError
from gridmove.space.grid import Grid

_KEPT, _MOVED, _OUTSIDE, _INLAND, _MISSING, _REPEATED, _UNPLACED = range(len(STATUSES))
_STAY = ("species", "units")  # the reader's columns that are kept as they were given


class RowOptions(NamedTuple):
    """What a row covers. `read_effort` describes these keywords."""

    fleet: str | None
    square: float | None
    corner: str | None
    period: str | None
    time_step: str

    def check(self, grid: object, reader: str, options: Options) -> None:
        """Raise `InputError` for a keyword that cannot be used."""
        if not isinstance(grid, Grid):
            raise InputError(f"{reader} needs a Grid after the table, not {type(grid).__name__}.")
        squares.check_squares(self.square, self.corner, options.projected)
        check_choice("period", self.period, periods.PERIODS)
        choice(self.time_step, "time_step", periods.TIME_STEPS)
        if self.fleet is not None and not (isinstance(self.fleet, str) and as_text(self.fleet)):
            raise InputError(f"fleet is {self.fleet!r}. Give one name for all the rows.")


def place_rows(
    table: Table, grid: Grid, what: str, amounts: Amounts, extent: RowOptions
) -> dict[str, Any]:
    """Return the attributes of a `Logbook`, with each input row split by fleet, month and cell."""
    n_fleets = len(amounts.values)
    by_row = amounts.fleet[0] if n_fleets == 1 else None
    start, end = periods.row_periods(table, by_row, extent.period, extent.time_step)
    fleet = None if by_row is None else pd.Categorical.from_codes(by_row, amounts.fleets)
    found = places.row_squares(table, grid, fleet, extent.square, extent.corner)
    lon, lat = from_crs(found.crs, found.x, found.y)
    if "lon" in table and not found.projected:
        _doubt_swap(table, grid, lon, lat)

    period, bounds = pd.factorize(start + 1j * end)
    times = periods.share_periods(bounds.real, bounds.imag, extent.time_step)
    square, cells = cell_parts(grid, found)
    if (np.bincount(cells["square"]) > 1).any():
        table.notes.guess(f"Each square of {table.source} is shared among its sea cells by area.")
    entry = np.arange(len(table) * n_fleets)  # a row and one of its fleets
    some, time = spread(period[entry // n_fleets], times.period, table.source)
    entry = entry[some]
    some, part = spread(square[entry // n_fleets], cells["square"], table.source)
    entry, time = entry[some], time[some]
    row = entry // n_fleets

    amount = amounts.values.T.ravel()[entry] * cells["fraction"][part] * times.fraction[time]
    columns = {
        "row": table.rows[row],
        "month": times.month[time],
        "lon": lon[row],
        "lat": lat[row],
        "fleet": _texts(amounts.fleets, amounts.fleet.T.ravel()[entry]),
        what: amount,
        **placed_columns(cells, part, amount, amounts.repeated[row]),
        "square_width": found.width[row],
        "square_height": found.height[row],
    }
    if extent.time_step != "month":
        columns["start"] = calendar.datetimes(times.start)[time]
        columns["end"] = calendar.datetimes(times.end)[time]
    for name in table.note_unread():
        if key_of(name) in ("quad", "quadrant", "hemisphere"):
            table.notes.doubt(
                f"The column {name!r} of {table.source} is not read, so west and south must be "
                "negative. If it holds ICCAT's codes, call it QuadID."
            )
    read = [name for name in table.headers if name not in _STAY]
    return {
        "table": table.with_others(columns, read, row if len(row) > len(table) else None),
        "source": table.source,
        "row_unit": table.unit,
        "time_step": extent.time_step,
        "crs": found.crs and found.crs.to_wkt(),
    }


def spread(
    group: NDArray, of_parts: NDArray, source: str
) -> tuple[NDArray[np.intp] | slice, NDArray]:
    """Pair each item with every part of its group. `of_parts` is the parts' groups, in order."""
    count = np.bincount(of_parts)
    if len(count) == len(of_parts):
        return slice(None), group
    check_size(f"{source}, once spread over cells and months,", int(count[group].sum()), 10)
    item, place = periods.runs(count[group])
    return item, (np.cumsum(count) - count)[group][item] + place


def cell_parts(grid: Grid, found: Squares) -> tuple[NDArray[np.intp], dict[str, NDArray]]:
    """Return each row's number among the distinct squares, and the parts of those in order."""
    square = pd.factorize(found.x + 1j * found.y, use_na_sentinel=False)[0]
    size = np.nan_to_num(found.width) + 1j * np.nan_to_num(found.height)
    if (size != size[0]).any():
        square = pd.factorize(pd.factorize(size)[0] * len(square) + square)[0]
    first = np.zeros(square.max() + 1, dtype=np.intp)
    first[square] = np.arange(len(square))
    found, size = found.take(first), size[first]

    whole, parts = np.ones(len(size), dtype=bool), []
    across = found._replace(width=np.where(np.isnan(found.x), 0, found.width)).straddle(grid)
    for each in np.unique(size[across]):
        own = np.flatnonzero(across & (size == each))
        shares = squares.share_out(grid, found.take(own))
        status = np.where(shares.cell < 0, _OUTSIDE, _KEPT)
        parts.append(
            (own[shares.square], shares.cell, shares.fraction, status, np.zeros(len(status)))
        )
        whole[own[shares.square]] = False
    at = grid.locate(*from_crs(found.crs, found.x[whole], found.y[whole]))
    causes = [np.isnan(found.x[whole]), at.outside, at.cell < 0, at.moved]
    status = np.select(causes, [_UNPLACED, _OUTSIDE, _INLAND, _MOVED], _KEPT)
    km = np.where(status == _MOVED, at.moved_km, 0.0)
    parts.append((np.flatnonzero(whole), at.cell.astype(np.int64), np.ones(len(km)), status, km))
    joined = [np.concatenate(each) for each in zip(*parts, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    names = ("square", "cell", "fraction", "status", "moved_km")
    return square, {name: values[order] for name, values in zip(names, joined, strict=True)}


def placed_columns(
    cells: dict[str, NDArray], part: NDArray, amount: Floats, repeated: NDArray[np.bool_]
) -> dict[str, Any]:
    """Return the columns that say where these parts of squares went."""
    cell, status = cells["cell"][part], cells["status"][part]
    status[np.isnan(amount) & (cell >= 0)] = _MISSING
    cell[repeated], status[repeated] = -1, _REPEATED
    return {
        "cell": cell,
        "status": _texts(list(STATUSES), status),
        "moved_km": cells["moved_km"][part],
    }


def _texts(names: list[str], codes: NDArray) -> pd.Series:
    return pa.array(names, pa.large_string()).take(codes).to_pandas()


def check_logbook(table: Table, book: Logbook, what: str, amounts: Amounts) -> None:
    """Refuse a logbook with nothing on the grid, and warn of idle fleets and gaps."""
    if not book.fleets:
        raise InputError(_nothing(book, what))
    if idle := sorted(set(amounts.fleets) - {*book.fleets, WITHHELD}):
        tell = table.notes.doubt if len(amounts.values) == 1 else table.notes.guess
        tell(
            f"{book.source} has no {what} on the grid for {quote_all(idle)}, so no such fleet "
            "is modelled. Check its positions if it does fish there."
        )
    months = np.sort(book.table["month"].unique())
    if ((gaps := np.diff(months)) > calendar.MONTHS_PER_YEAR).any():
        i = gaps.argmax()
        table.notes.doubt(
            f"{book.source} has no rows from {month_label(months[i] + 1)} to "
            f"{month_label(months[i + 1] - 1)}, so there is no fishing in that time. If there "
            "was, add those years; if a date is mistyped, correct it."
        )


def _doubt_swap(table: Table, grid: Grid, lon: NDArray, lat: NDArray) -> None:
    text, some_fit = swap_doubt(grid, lon, lat, table.source)
    if text:
        names = {"lon": table.headers["lat"], "lat": table.headers["lon"]}
        text += f" If they are swapped, pass columns={names}."
        if not some_fit:
            raise InputError(text)
        table.notes.doubt(text)


def _nothing(book: Logbook, what: str) -> str:
    rows, grid = book.table, book.grid
    if (rows["cell"] >= 0).any():
        return f"Every row of {book.source} on the grid has {what} 0 or none. Check its column."
    return (
        f"No {what} in {book.source} is on the grid's sea cells. The rows span longitude "
        f"{rows['lon'].min():g} to {rows['lon'].max():g} and latitude {rows['lat'].min():g} to "
        f"{rows['lat'].max():g}, and the cells {grid.lon.min():g} to {grid.lon.max():g} and "
        f"{grid.lat.min():g} to {grid.lat.max():g}. Check that west and south are negative, and "
        "that lon and lat are not swapped."
    )
