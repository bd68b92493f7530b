"""Positions that stand for squares, and the sharing of a square among the cells under it."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core.types import Floats
from gridmove.data.tables.positions import from_crs
from gridmove.data.tables.reading import check_choice, check_size
from gridmove.errors import InputError
from gridmove.space.distance import KM_PER_DEGREE
from gridmove.space.grid import Grid

# From a corner to the centre, in sides to the east and to the north.
_CORNERS = {"SW": (0.5, 0.5), "SE": (-0.5, 0.5), "NW": (0.5, -0.5), "NE": (-0.5, -0.5)}
_SLIVER = 1e-6  # of a square: less than this is the rounding of a cell's edge
_PIECES = 12  # the fewest along a side, where cells cross a square at an angle


class Squares(NamedTuple):
    """Centres and sizes, in degrees or in the units of `crs`. A point's size is 0 or NaN."""

    x: Floats
    y: Floats
    width: Floats
    height: Floats
    crs: Any = None

    @property
    def projected(self) -> bool:
        """Whether they are in a projection, and not in degrees."""
        return self.crs is not None and self.crs.is_projected

    @property
    def unit_name(self) -> str:
        """What the sizes are in."""
        return f"{self.crs.axis_info[0].unit_name}s" if self.projected else "degrees"

    @property
    def units_per_degree(self) -> float:
        """How many of those make a degree of latitude."""
        metres = self.crs.axis_info[0].unit_conversion_factor if self.projected else None
        return 1000 * KM_PER_DEGREE / metres if metres else 1.0

    def take(self, which: NDArray) -> Self:
        """Return some of them."""
        return type(self)(*(values[which] for values in self[:4]), self.crs)  # type: ignore[call-arg]

    def lattice_side(self) -> float:
        """Return the side of the largest squares on whose lattice all centres lie, or 0."""
        across, rising = (np.diff(np.unique(pd.unique(a).round(6))) for a in (self.x, self.y))
        if not self.projected:
            turned = np.unique(np.round(pd.unique(self.x) % 360, 6))
            around = np.diff(turned, append=turned[0] + 360)
            across = np.delete(around, around.argmax())  # the way round that holds no position
        if max(len(across), len(rising)) < 2:
            return 0.0
        gaps = np.r_[across, rising]
        for parts in (1, 2, 3):  # a few squares may have no neighbour
            steps = gaps / gaps.min() * parts
            if np.abs(steps - steps.round()).max() < 0.01:
                return round(float(gaps.sum() / steps.round().sum()), 6)
        return 0.0

    def straddle(self, grid: Grid) -> NDArray[np.bool_]:
        """Return which are not within one cell."""
        found = self.width > 0
        own, half = self.take(found), 0.5 - _SLIVER
        x = own.x + own.width * np.array([-half, half, half, -half])[:, None]
        y = own.y + own.height * np.array([-half, -half, half, half])[:, None]
        column, row = _columns_and_rows(grid, x, y if own.projected else y.clip(-90, 90), own.crs)
        found[found] = ((column != column[0]) | (row != row[0])).any(axis=0)
        return found


class Shares(NamedTuple):
    """Parts of squares: each one's square, its cell or -1 if outside the grid, and its fraction."""

    square: NDArray[np.intp]
    cell: NDArray[np.int64]
    fraction: NDArray[np.float64]


def check_squares(square: float | None, corner: str | None, projected: bool = False) -> None:
    """Raise `InputError` unless the keywords `square` and `corner` are valid."""
    check_choice("corner", corner, ("centre", *_CORNERS))
    if square is not None and not (
        isinstance(square, int | float | np.number) and 0 <= square <= (1e7 if projected else 90)
    ):
        raise InputError(f"square is {square!r}. Give its side in degrees, or 0 for points.")


def to_centres(
    lon: NDArray, lat: NDArray, side: NDArray | float, corner: str | None, projected: bool = False
) -> tuple[NDArray, NDArray]:
    """Return the centres of squares, given a corner of each and their sides in degrees."""
    if corner not in _CORNERS:
        return lon, lat
    east, north = _CORNERS[corner]
    lat = lat + north * side
    if not projected and (np.abs(lat) > 90).any():
        raise InputError(f"With corner={corner!r}, a square lies beyond a pole. Check corner=.")
    return lon + east * side, lat


def on_multiples(lon: NDArray, lat: NDArray, side: float, shift: float = 0) -> bool:
    """Tell whether all positions are a whole number of sides, plus `shift`, from 0."""
    steps = np.r_[pd.unique(lon), pd.unique(lat)] / side - shift
    return bool(np.abs(steps - steps.round()).max() < 0.01)


def cell_side(grid: Grid) -> float:
    """Return the shorter side of a cell, in degrees."""
    return min(grid.step_x, grid.step_y) / (1.0 if grid.crs is None else KM_PER_DEGREE)


def share_out(grid: Grid, squares: Squares) -> Shares:
    """Divide squares of one size among sea cells and the outside, by area.

    Land gets nothing. A square that covers no sea cell has no parts.
    """
    x, y = _pieces(grid, squares)
    flat = squares.projected or (grid.metric == "flat" and grid.crs is None)
    height = np.diff(y if flat else np.sin(np.radians(y)))
    parts, (ny, nx), size = [], grid.shape, 0
    at_once = max(1_000_000 // (x.shape[1] * y.shape[1]), 1)
    for first in range(0, len(x), at_once):
        some = slice(first, first + at_once)
        area = np.diff(x[some])[:, None, :] * height[some, :, None]
        u, v = np.broadcast_arrays(_middles(x[some])[:, None, :], _middles(y[some])[:, :, None])
        column, row = _columns_and_rows(grid, u, v, squares.crs)
        inside = (column >= 0) & (column < nx) & (row >= 0) & (row < ny)
        place = (np.where(inside, row, 0) * nx + np.where(inside, column, 0)).astype(np.intp)
        cell = np.where(inside, grid.numbers.ravel()[place], -1)
        real = area > _SLIVER * area.max(axis=(1, 2), keepdims=True)
        wet = real & (cell >= 0)
        keep = (wet | (real & ~inside)) & wet.any(axis=(1, 2), keepdims=True)
        pairs = (first + np.nonzero(keep)[0]) * (grid.n_cells + 1) + cell[keep] + 1
        pairs, which = np.unique(pairs, return_inverse=True)
        check_size("The table, once spread over the cells,", size := size + len(pairs))
        parts.append((*np.divmod(pairs, grid.n_cells + 1), np.bincount(which, area[keep])))
    square, cell, area = map(np.concatenate, zip(*parts, strict=True))
    return Shares(square, cell - 1, area / np.bincount(square, area)[square])


def _pieces(grid: Grid, squares: Squares) -> tuple[Floats, Floats]:
    """Return where to cut each square along x and y, so that a piece lies in one cell."""
    width, height = squares.width[0], squares.height[0]
    if squares.crs is None and grid.crs is None:
        x = _cuts(grid.to_xy(squares.x, squares.y)[0], width, grid.x_edges[0], grid.step_x)
        y = _cuts(squares.y, height, grid.y_edges[0], grid.step_y)
    elif squares.crs is not None and squares.crs == grid.crs:
        km = squares.units_per_degree / KM_PER_DEGREE
        x = _cuts(squares.x, width, grid.x_edges[0] * km, grid.step_x * km)
        y = _cuts(squares.y, height, grid.y_edges[0] * km, grid.step_y * km)
    else:  # cells cross a square at any angle, so it is cut finely
        cells = max(width, height) / squares.units_per_degree / cell_side(grid)
        fine = np.linspace(-0.5, 0.5, max(int(np.ceil(8 * cells)), _PIECES) + 1)
        x, y = squares.x[:, None] + width * fine, squares.y[:, None] + height * fine
    return x, y if squares.projected else y.clip(-90, 90)


def _columns_and_rows(grid: Grid, x: Floats, y: Floats, crs: Any) -> tuple[Floats, Floats]:
    u, v = grid.to_xy(*from_crs(crs, x, y))
    column = np.floor((u - grid.x_edges[0]) / grid.step_x)
    return column, np.floor((v - grid.y_edges[0]) / grid.step_y)


def _cuts(centre: NDArray, side: float, origin: float, step: float) -> NDArray:
    """Return each square's two ends along an axis, with the cells' edges between them."""
    low = centre[:, None] - side / 2
    edges = origin + step * (np.floor((low - origin) / step) + np.arange(np.ceil(side / step) + 2))
    return edges.clip(low, low + side)


def _middles(cuts: NDArray) -> NDArray:
    return (cuts[:, 1:] + cuts[:, :-1]) / 2
