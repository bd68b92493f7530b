"""Positions that stand for squares, and the sharing of a square among the cells under it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove.data.tables.reading import check_choice, check_size
from gridmove.errors import InputError
from gridmove.space.distance import KM_PER_DEGREE
from gridmove.space.grid import Grid

# From a corner to the centre, in sides to the east and to the north.
_CORNERS = {"SW": (0.5, 0.5), "SE": (-0.5, 0.5), "NW": (0.5, -0.5), "NE": (-0.5, -0.5)}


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


def lattice_side(lon: NDArray, lat: NDArray) -> float:
    """Return the side of the largest squares on whose lattice all positions lie, or 0."""
    turned = np.unique(np.round(pd.unique(lon) % 360, 6))
    around = np.diff(turned, append=turned[0] + 360)
    rising = np.diff(np.unique(pd.unique(lat).round(6)))
    across = np.delete(around, around.argmax())  # the way round that holds no position
    if max(len(across), len(rising)) < 2:
        return 0.0
    gaps = np.r_[across, rising]
    for parts in (1, 2, 3):  # a few squares may have no neighbour
        steps = gaps / gaps.min() * parts
        if np.abs(steps - steps.round()).max() < 0.01:
            return round(float(gaps.sum() / steps.round().sum()), 6)
    return 0.0


def on_multiples(lon: NDArray, lat: NDArray, side: float, shift: float = 0) -> bool:
    """Tell whether all positions are a whole number of sides, plus `shift`, from 0."""
    steps = np.r_[pd.unique(lon), pd.unique(lat)] / side - shift
    return bool(np.abs(steps - steps.round()).max() < 0.01)


def cell_side(grid: Grid) -> float:
    """Return the shorter side of a cell, in degrees."""
    return min(grid.step_x, grid.step_y) / (1.0 if grid.crs is None else KM_PER_DEGREE)


def share_out(grid: Grid, lon: NDArray, lat: NDArray, side: float) -> Shares:
    """Divide squares, given by their centres, among sea cells and the outside, by area.

    Land gets nothing. A square that covers no sea cell has no parts.
    """
    if grid.crs is None:
        x = _cuts(grid.to_xy(lon, lat)[0], side, grid.x_edges[0], grid.step_x)
        y = _cuts(lat, side, grid.y_edges[0], grid.step_y)
    else:  # cells cross a square at any angle, so it is cut finely
        fine = np.linspace(-side / 2, side / 2, int(np.ceil(8 * side / cell_side(grid))) + 1)
        x, y = lon[:, None] + fine, lat[:, None] + fine
    y = y.clip(-90, 90)
    height = np.diff(y if grid.metric == "flat" and grid.crs is None else np.sin(np.radians(y)))
    parts, (ny, nx), size = [], grid.shape, 0
    at_once = max(1_000_000 // (x.shape[1] * y.shape[1]), 1)
    for first in range(0, len(lon), at_once):
        some = slice(first, first + at_once)
        area = np.diff(x[some])[:, None, :] * height[some, :, None]
        u, v = grid.to_xy(_middles(x[some])[:, None, :], _middles(y[some])[:, :, None])
        column = np.floor((u - grid.x_edges[0]) / grid.step_x)
        row = np.floor((v - grid.y_edges[0]) / grid.step_y)
        inside = (column >= 0) & (column < nx) & (row >= 0) & (row < ny)
        place = (np.where(inside, row, 0) * nx + np.where(inside, column, 0)).astype(np.intp)
        cell = np.where(inside, grid.numbers.ravel()[place], -1)
        real = area > 1e-9 * area.sum(axis=(1, 2), keepdims=True)
        wet = real & (cell >= 0)
        keep = (wet | (real & ~inside)) & wet.any(axis=(1, 2), keepdims=True)
        pieces = pd.Series(area[keep]).groupby([first + np.nonzero(keep)[0], cell[keep]]).sum()
        check_size("The table, once spread over the cells,", size := size + len(pieces))
        parts.append(pieces / pieces.groupby(level=0).transform("sum"))
    shares = pd.concat(parts)
    square, cells = (shares.index.get_level_values(i).to_numpy(np.int64) for i in (0, 1))
    return Shares(square, cells, shares.to_numpy(np.float64))


def _cuts(centre: NDArray, side: float, origin: float, step: float) -> NDArray:
    """Return each square's two ends along an axis, with the cells' edges between them."""
    low = centre[:, None] - side / 2
    edges = origin + step * (np.floor((low - origin) / step) + np.arange(np.ceil(side / step) + 2))
    return edges.clip(low, low + side)


def _middles(cuts: NDArray) -> NDArray:
    return (cuts[:, 1:] + cuts[:, :-1]) / 2
