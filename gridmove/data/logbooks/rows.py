"""From a table of effort or catch to rows of one fleet, month and cell."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core.wording import as_text, count_of, plain, quote_all
from gridmove.data.dates.parser import month_label
from gridmove.data.logbooks import layouts, squares
from gridmove.data.logbooks.logbook import Logbook
from gridmove.data.tables.reading import check_choice, check_size
from gridmove.data.tables.swaps import swap_doubt
from gridmove.data.tables.table import Table
from gridmove.errors import InputError
from gridmove.space.grid import Grid

_PERIODS = {"month": 1, "quarter": 3, "year": 12}
_ENOUGH = 12  # distinct positions, for a lattice to be no coincidence
_STATUS = np.array(["kept", "moved", "inland", "outside"], dtype=object)


class Extent(NamedTuple):
    """What a row covers. `read_effort` describes these keywords."""

    fleet: str | None
    square: float | None
    corner: str | None
    period: str | None

    def check(self, grid: object, reader: str) -> None:
        """Raise `InputError` for a keyword that cannot be used."""
        if not isinstance(grid, Grid):
            raise InputError(f"{reader} needs a Grid after the table, not {type(grid).__name__}.")
        squares.check_squares(self.square, self.corner)
        check_choice("period", self.period, tuple(_PERIODS))
        if self.fleet is not None and not (isinstance(self.fleet, str) and as_text(self.fleet)):
            raise InputError(f"fleet is {self.fleet!r}. Give one name for all the rows.")


def place_rows(
    table: Table, grid: Grid, what: str, amounts: layouts.Amounts, extent: Extent
) -> pd.DataFrame:
    """Return the `table` of a `Logbook`, with each input row split by fleet, month and cell."""
    month, length = _months(table, extent.period)
    lon, lat = table.positions("lon", "lat", required=True)
    values = [sum(_amount(table, name) for name in names) for names in amounts.columns.values()]
    layouts.doubt_zeros(table, np.array(values).sum(axis=0), what)
    wide = None not in amounts.columns
    if extent.fleet is not None:
        values, fleet = [sum(values)], np.full(len(table), as_text(extent.fleet), dtype=object)
    elif wide:
        fleet = np.tile(np.array(list(amounts.columns), dtype=object), len(table))
    else:
        fleet = layouts.fleet_names(table)
    lon, lat, side = _squares(table, grid, lon, lat, None if wide else fleet, extent)
    _doubt_swap(table, grid, lon, lat)

    # `entry` is a row and one of its fleets, and `part` a row and one of its cells.
    part_row, part = _cells(table, grid, lon, lat, side)
    n_parts = np.bincount(part_row, minlength=len(table))
    n_fleets = len(values)
    copies = n_parts * length * n_fleets
    check_size(f"{table.source}, once spread over cells and months,", int(copies.sum()), 10)
    row = np.repeat(np.arange(len(table)), copies)
    within = np.arange(len(row)) - np.repeat(np.cumsum(copies) - copies, copies)
    within, which = np.divmod(within, n_fleets)
    later, piece = np.divmod(within, n_parts[row])
    piece += (np.cumsum(n_parts) - n_parts)[row]
    months = month[row] + later
    by_days = _days(months, 1) / _days(month, length)[row]
    columns = {
        "row": table.rows[row],
        "month": months,
        "lon": lon[row],
        "lat": lat[row],
        "fleet": fleet[row * n_fleets + which],
        what: np.array(values)[which, row] * part["fraction"][piece] * by_days,
        "cell": part["cell"][piece],
        "status": _STATUS[part["status"][piece]],
        "moved_km": part["moved_km"][piece],
    }
    read = [name for name in table.headers if name not in ("species", "units")]
    return table.with_others(columns, read, row if len(row) > len(table) else None)


def check_logbook(table: Table, book: Logbook, what: str, amounts: layouts.Amounts) -> None:
    """Refuse a logbook with nothing on the grid, and warn of odd fleets and gaps."""
    if not book.fleets:
        raise InputError(_nothing(book, what))
    idle = sorted(set(book.table["fleet"].unique()) - set(book.fleets))
    if idle:
        tell = table.notes.doubt if None in amounts.columns else table.notes.guess
        tell(
            f"{book.source} has no {what} on the grid for {quote_all(idle)}, so no such fleet "
            "is modelled. Check its positions if it does fish there."
        )
    folded = pd.Series([plain(name) for name in book.fleets]).duplicated(keep=False)
    if alike := [name for name, twin in zip(book.fleets, folded, strict=True) if twin]:
        table.notes.doubt(
            f"The fleets {quote_all(alike)} of {book.source} differ only in case or "
            "punctuation, and are kept apart. If they are the same fleet, spell them alike."
        )
    months = np.unique(book.table["month"])
    if ((gaps := np.diff(months)) > 12).any():
        i = gaps.argmax()
        table.notes.doubt(
            f"{book.source} has no rows from {month_label(months[i] + 1)} to "
            f"{month_label(months[i + 1] - 1)}, so there is no fishing in that time. If there "
            "was, add those years; if a date is mistyped, correct it."
        )


def _amount(table: Table, name: str) -> NDArray[np.float64]:
    amount = table.numbers(name, required=True)
    table.refuse(
        amount < 0,
        f"{name} is {{}}, which is negative. Correct it, or remove the row if it means unknown.",
        show=name,
    )
    return amount


def _days(month: NDArray, length: NDArray | int) -> NDArray:
    start, end = (m.astype("M8[M]").astype("M8[D]") for m in (month, month + length))
    return (end - start).astype(np.float64)


def _months(table: Table, period: str | None) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return each row's first month, and how many it covers."""
    name = "date"
    if "date" not in table and "year" not in table:
        name = next((part for part in ("month", "quarter") if part in table), "")
        if not name:  # a column called month may hold 1978-06
            raise layouts.absent(table, "date", " Columns of year and month will do too.")
    dates = table.dates(name, required=True, long=True, monthly=True)
    month, end = (edge.astype("M8[M]").astype(np.int64) for edge in (dates.start, dates.end))
    length, present = end - month, np.unique(month)
    if period is None and (length == 1).all() and len(present) >= 4:
        spacing = np.gcd.reduce(np.diff(present))
        if spacing == 3 and not (ends := (present % 3 == 2).all()):
            period = "quarter"
            table.notes.doubt(
                f"The dates in {table.source} are 3 months apart, so each row is taken as its "
                "calendar quarter. If the months between had no fishing, pass period='month'."
            )
        elif spacing == 3 and ends:
            raise InputError(
                f"The dates in {table.source} are 3 months apart, in March, June, September and "
                "December. Pass period='quarter' if each ends its quarter, or period='month'."
            )
        elif spacing > 1:
            table.notes.doubt(
                f"The dates in {table.source} are {spacing} months apart, and the months between "
                "get nothing. If a row is a total, pass period='quarter' or period='year'."
            )
    if period is not None:
        size = _PERIODS[period]
        table.refuse(length > size, f"the date is longer than a {period}. Leave out period=.")
        month, length = month - month % size, np.full(len(month), size)
    if longer := int((length > 1).sum()):
        table.notes.guess(
            f"{count_of(longer, 'row')} of {table.source} cover a quarter or a year, and are "
            "spread over its months by their days."
        )
    return month, length


def _squares(
    table: Table, grid: Grid, lon: NDArray, lat: NDArray, fleet: NDArray | None, extent: Extent
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the centre and side of each row's square. A point has side 0."""
    layout, stated = layouts.publisher(table)
    side, corner = stated if extent.square is None else extent.square, extent.corner
    if layout == "WCPFC":
        if side is None:
            side = 5.0 if squares.on_multiples(lon, lat, 5) else 1.0
        if corner is None and side:
            corner = "centre" if squares.on_multiples(lon, lat, side, 0.5) else "SW"
    if layout:
        where = "centres" if corner in (None, "centre") else f"{corner} corners"
        table.notes.guess(f"{table.source} has {layout}'s layout: {where} of {side:g}° squares.")
    sides = np.full(len(lon), side or 0.0)
    if side is None:
        sides[:] = whole = _guess_side(table, grid, lon, lat, corner, table.source)
        codes, names = pd.factorize(fleet) if fleet is not None else (sides, [])
        for code, name in enumerate(names if len(names) > 1 else []):
            x, y = lon[codes == code], lat[codes == code]
            if squares.lattice_side(x, y) > 1.5 * whole and len(pd.unique(x + 1j * y)) >= _ENOUGH:
                own = _guess_side(table, grid, x, y, corner, f"{table.source} for {name!r}")
                sides[codes == code] = own or whole
        if corner not in (None, "centre") and not sides.all():
            raise InputError(
                f"Cannot tell the size of the squares in {table.source}. Pass square=."
            )
    return *squares.to_centres(lon, lat, sides, corner), sides


def _guess_side(
    table: Table, grid: Grid, lon: NDArray, lat: NDArray, corner: str | None, what: str
) -> float:
    """Return the side of the squares that positions show, where that changes anything."""
    side = squares.lattice_side(lon, lat)
    large = side > 1.01 * squares.cell_side(grid)
    if not side or not (large or corner not in (None, "centre")):
        return 0.0
    apart = f"The positions in {what} are {side:g} degrees apart"
    if corner is None and not squares.on_multiples(lon, lat, side, 0.5):
        choices = (
            f"Pass square={side:g} with corner='SW' or corner='centre', or square=0 for points."
        )
        if len(pd.unique(lon + 1j * lat)) < _ENOUGH or side > 20:
            table.notes.guess(f"{apart}, but are too few to show squares. {choices}")
            return 0.0
        if squares.on_multiples(lon, lat, side):
            raise InputError(f"{apart}, and may be corners or centres of squares. {choices}")
    table.notes.guess(f"{apart}, and stand for squares of that size. Pass square=0 for points.")
    return side


def _cells(
    table: Table, grid: Grid, lon: NDArray, lat: NDArray, side: NDArray
) -> tuple[NDArray, dict[str, NDArray]]:
    """Return the parts of the rows, in order: each one's row, and its cell, fraction and status."""
    whole, parts = np.ones(len(lon), dtype=bool), []
    for size in np.unique(side[side > 1.01 * squares.cell_side(grid)]):
        rows = np.flatnonzero(side == size)
        square, centres = pd.factorize(lon[rows] + 1j * lat[rows])
        shares = squares.share_out(grid, centres.real, centres.imag, size)
        count = np.bincount(shares.square, minlength=len(centres))
        copies = count[square]
        check_size(f"{table.source}, once spread over the cells,", int(copies.sum()), 10)
        offset = (np.cumsum(count) - count)[square] - (np.cumsum(copies) - copies)
        i = np.repeat(offset, copies) + np.arange(copies.sum())
        cell, still = shares.cell[i], np.zeros(len(i))
        parts.append((np.repeat(rows, copies), cell, shares.fraction[i], 3 * (cell < 0), still))
        whole[rows[copies > 0]] = False
        table.notes.guess(
            f"The {size:g}° squares of {table.source} are larger than a cell, so each is spread "
            "over its sea cells by area."
        )
    at = grid.locate(lon[whole], lat[whole])
    status = np.select([at.outside, at.cell < 0, at.moved], [3, 2, 1], 0)
    km = np.where(status == 1, at.moved_km, 0.0)
    parts.append((np.flatnonzero(whole), at.cell.astype(np.int64), np.ones(len(km)), status, km))
    row, *rest = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(row, kind="stable")
    names = ("cell", "fraction", "status", "moved_km")
    return row[order], {name: values[order] for name, values in zip(names, rest, strict=True)}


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
    if book.counts["used"]:
        return f"Every row of {book.source} on the grid has {what} 0. Check the {what} column."
    return (
        f"No {what} in {book.source} is on the grid's sea cells. The rows span longitude "
        f"{rows['lon'].min():g} to {rows['lon'].max():g} and latitude {rows['lat'].min():g} to "
        f"{rows['lat'].max():g}, and the cells {grid.lon.min():g} to {grid.lon.max():g} and "
        f"{grid.lat.min():g} to {grid.lat.max():g}. Check that west and south are negative, and "
        "that lon and lat are not swapped."
    )
