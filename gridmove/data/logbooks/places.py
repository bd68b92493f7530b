"""The square that each row of effort or catch stands for, from its layout or from the positions."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gridmove._core.types import Floats
from gridmove._core.wording import count_of, plain
from gridmove.data.logbooks import layouts, squares
from gridmove.data.logbooks.squares import Squares
from gridmove.data.tables import positions
from gridmove.data.tables.reading import Guesses
from gridmove.data.tables.table import Table
from gridmove.data.tags import fillers
from gridmove.errors import InputError
from gridmove.space.grid import Grid

_ENOUGH = 12  # distinct positions, for a lattice to be no coincidence
_USUAL_SIDES = (5.0, 1.0)
_FINEST = 0.25  # degrees: positions on a finer lattice through 0 are points that were rounded
_SIZES = ("SquareTypeCode", "square type", "square size", "grid size", "cell size", "resolution")


def row_squares(
    table: Table, grid: Grid, fleet: pd.Categorical | None, side: float | None, corner: str | None
) -> Squares:
    """Return each row's square. `side` and `corner` are the user's, and come before all else."""
    crs = table.options.crs
    if table.layout == "IOTC":
        found = _iotc(table)
    else:
        x, y = positions.read_pair(table, "lon", "lat", required=table.layout != "ICCAT")
        positions.to_degrees(table, x, y, "lon", "lat")  # to check them
        if not table.layout.startswith("ICCAT"):
            if not table.layout and (zero := (x == 0) & (y == 0)).any():
                fillers.doubt_zeros(table, zero, x, y, "the row", "remove those rows")
            return _plain(table, grid, x, y, fleet, side, corner)
        found = _iccat(table, x, y, side, corner)
    table.notes.guess(f"{table.source} has the layout of {table.layout}, with its squares.")
    if (unplaced := np.isnan(found.x)).any():
        table.notes.doubt(
            f"{table.name_rows(unplaced)}: the area is no square. "
            f"{count_of(int(unplaced.sum()), 'row')} left out: see the audit."
        )
    if side is not None:
        found = found._replace(width=np.full(len(table), side), height=np.full(len(table), side))
    return found._replace(crs=crs)


def _plain(
    table: Table,
    grid: Grid,
    x: Floats,
    y: Floats,
    fleet: pd.Categorical | None,
    side: float | None,
    corner: str | None,
) -> Squares:
    if table.layout:
        side, corner = _published(table, x, y, side, corner)
    crs = table.options.crs
    if side is not None:
        width = height = np.full(len(x), float(side))
    elif (stated := _stated_sizes(table)) and not np.isnan(stated[0]).any():
        width, height = stated
        if corner is None and not squares.on_multiples(x / width, y / height, 1, 0.5):
            raise InputError(
                f"The positions in {table.source} may be corners or centres of its squares. Pass "
                "corner='SW' or corner='centre'."
            )
    else:
        width = height = guess_sides(grid, x, y, crs, fleet, corner, table.source, table.notes)
        if corner not in (None, "centre") and np.isnan(width).any():
            raise InputError(
                f"Cannot tell the size of the squares in {table.source}. Pass square=."
            )
    projected = table.options.projected
    x = squares.to_centres(x, y, width, corner, True)[0]
    return Squares(x, squares.to_centres(x, y, height, corner, projected)[1], width, height, crs)


def _published(
    table: Table, x: Floats, y: Floats, side: float | None, corner: str | None
) -> tuple[float | None, str | None]:
    """Return the side and the corner of IATTC's, WCPFC's and Global Fishing Watch's squares."""
    if side is None and (digit := re.search(r"[15]$", plain(table.headers["lat"]))):
        side = float(digit[0])
    if side is None:
        large, small = (5.0, 1.0) if table.layout == "WCPFC" else (0.1, 0.01)
        side = large if squares.on_multiples(x, y, large) else small
    if corner is None and side and table.layout != "IATTC":
        centred = table.layout == "WCPFC" and squares.on_multiples(x, y, side, 0.5)
        corner = "centre" if centred else "SW"
    where = "centres" if corner in (None, "centre") else f"{corner} corners"
    table.notes.guess(f"{table.source} has {table.layout}'s layout: {where} of {side:g}° squares.")
    return side, corner


def _stated_sizes(table: Table) -> tuple[Floats, Floats] | None:
    """Return the widths and heights in a column such as 5x10, which gives latitude first."""
    if (name := table.first_of(*_SIZES)) is None:
        return None
    codes, texts = table.cells(name)[:2]
    sizes = np.full((len(texts), 2), np.nan)
    for i, text in enumerate(texts.to_pylist()):
        if match := re.fullmatch(r"(\d+(?:\.\d+)?)°? ?[x×] ?(\d+(?:\.\d+)?)°?", text.lower()):
            sizes[i] = float(match[2]), float(match[1])
        elif plain(text) == "latlon":
            sizes[i] = 0
    if np.isnan(sizes[codes]).any() and not table.layout:
        table.notes.doubt(
            f"The column {name!r} of {table.source} is not read, since it does not hold sizes "
            "such as 5x5. Give the squares' side with square=."
        )
    return sizes[codes, 0], sizes[codes, 1]


def _iccat(table: Table, x: Floats, y: Floats, side: float | None, corner: str | None) -> Squares:
    """ICCAT gives the corner nearest to 0,0 without its signs. Some copies give the centre."""
    if table.layout != "ICCAT":  # its centroids may be those of the sea in a square
        five = np.full(len(x), 5.0)
        return Squares((x // 5 + 0.5) * 5, (y // 5 + 0.5) * 5, five, five)
    if not (sizes := _stated_sizes(table)):
        side = side or (5.0 if plain(table.headers["lat"]) == "lat5" else None)
        if side is None:
            raise InputError(f"{table.source} has QuadID and no SquareTypeCode. Pass square=.")
        sizes = np.full(len(x), side), np.full(len(x), side)
    width, height = sizes
    name = str(table.find("QuadID"))
    quadrant = table.numbers(name)
    placed = ~np.isnan(width) & ~np.isnan(x)
    known = np.isin(quadrant, list(layouts.QUADRANTS))
    table.refuse(placed & ~known, f"{name} is {{}}. Give 1 NE, 2 SE, 3 SW or 4 NW.", show=name)
    east, north = _signs(np.where(known, quadrant, 1))
    x, y = np.abs(x), np.abs(y)
    if corner is not None:
        x = squares.to_centres(x * east, y, width, corner, True)[0]
        return Squares(x, squares.to_centres(x, y * north, height, corner)[1], width, height)
    with np.errstate(invalid="ignore"):
        centred = (x % width == width / 2) & (y % height == height / 2)
    x, y = x + ~centred * width / 2, y + ~centred * height / 2
    return Squares(x * east, y * north, width, height)


def _iotc(table: Table) -> Squares:
    """A grid code is the size, the quadrant, and the corner nearest to 0,0: 5 2 05 060."""
    name = str(table.first_of("Grid", "FISHING_GROUND_CODE", "iGrid", "CWPCode"))
    codes, texts = table.cells(name)[:2]
    found = np.full((len(texts), 4), np.nan)
    for i, text in enumerate(texts.to_pylist()):
        digits = re.sub(r"[.,]0{1,2}$|[\s.,']", "", text)
        if match := re.fullmatch(r"([1-9])([1-4])([0-8]\d)([01]\d\d)", digits):
            size, quadrant, lat, lon = map(int, match.groups())
            (width, height), (east, north) = layouts.IOTC_SQUARES[size], layouts.QUADRANTS[quadrant]
            found[i] = east * (lon + width / 2), north * (lat + height / 2), width, height
    if np.isnan(found).all():
        raise layouts.absent(table, "lon", f" Its {name!r} holds no grid codes such as 6205060.")
    return Squares(*found[codes].T)


def _signs(quadrant: Floats) -> tuple[Floats, Floats]:
    east, north = np.array(list(layouts.QUADRANTS.values()))[quadrant.astype(int) - 1].T
    return east, north


def guess_sides(
    grid: Grid,
    x: Floats,
    y: Floats,
    crs: Any,
    fleet: pd.Categorical | None,
    corner: str | None,
    source: str,
    notes: Guesses,
) -> Floats:
    """Return the side of each row's square, as the positions show it, or NaN for a point."""
    place, distinct = pd.factorize(x + 1j * y)
    points = Squares(
        distinct.real, distinct.imag, np.zeros(len(distinct)), np.zeros(len(distinct)), crs
    )
    sides, left = np.full(len(x), np.nan), np.ones(len(x), dtype=bool)
    if fleet is not None and len(fleet.categories) > 1:
        whole = points.lattice_side()
        pairs = np.sort(pd.unique(fleet.codes.astype(np.intp) * len(distinct) + place))
        owner, owned = np.divmod(pairs, len(distinct))
        for code in np.flatnonzero(np.bincount(owner) >= _ENOUGH):
            own, rows = owned[owner == code], fleet.codes == code
            if points.take(own).lattice_side() > 1.5 * whole:
                what = f"{source} for {fleet.categories[code]!r}"
                found = _guess(grid, points.take(own), corner, what, notes)
                sides[rows], left[rows] = found[np.searchsorted(own, place[rows])], False
    if left.all():
        return _guess(grid, points, corner, source, notes)[place]
    if left.any():
        own, place = np.unique(place[left], return_inverse=True)
        sides[left] = _guess(grid, points.take(own), corner, source, notes)[place]
    return sides


def _guess(grid: Grid, points: Squares, corner: str | None, what: str, notes: Guesses) -> Floats:
    """Return the sides of the squares that distinct positions stand for, NaN for points."""
    x, y, side = points.x, points.y, points.lattice_side()
    none = np.full(len(x), np.nan)
    sides = np.full(len(x), side)
    centred = corner is not None or (side > 0 and squares.on_multiples(x, y, side, 0.5))
    if not centred and not points.projected:
        for usual in _USUAL_SIDES:  # a few squares far apart, or a few points among many squares
            own = (x % usual == usual / 2) & (y % usual == usual / 2)
            if own.sum() >= 4 and own.mean() >= 0.9 and side < usual:
                side, sides, centred = usual, np.where(own, usual, np.nan), True
                break
    if not side:
        return none
    degrees = side / points.units_per_degree
    large = degrees > 1.01 * squares.cell_side(grid)
    apart = f"The positions in {what} are {side:g} {points.unit_name} apart"
    choices = f"Pass square={side:g} with corner='SW' or corner='centre', or square=0 for points."
    as_centres = points._replace(width=sides, height=sides)
    shared = as_centres.straddle(grid).any()
    if centred:
        if not (large or corner or side in _USUAL_SIDES or len(x) >= _ENOUGH / 2):
            return none
    elif len(x) < _ENOUGH or degrees > 20:
        if large:
            notes.guess(f"{apart}, but are too few to show squares. {choices}")
        return none
    elif not large and degrees < min(_FINEST, squares.cell_side(grid) / 2):
        return none
    elif shared and squares.on_multiples(x, y, side):
        if large:
            raise InputError(f"{apart}, and may be corners or centres of squares. {choices}")
        as_corners = as_centres._replace(x=x + side / 2, y=y + side / 2)
        if degrees < _FINEST or not as_corners.straddle(grid).any():
            return none  # each cell gets whole squares
        notes.doubt(f"{apart}, and are taken as centres of squares. They may be corners. {choices}")
        return sides
    if shared or corner not in (None, "centre"):
        notes.guess(f"{apart}, and stand for squares of that size. Pass square=0 for points.")
    return sides
