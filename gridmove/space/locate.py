"""Which sea cell a position belongs to."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from gridmove.errors import InputError
from gridmove.space.cells import Cells
from gridmove.space.coast.shore import Shore, least, matches
from gridmove.space.distance import KM_PER_DEGREE, great_circle_km

# A position this close below an edge, in cells, is on the edge: 0.3 / 0.1 is 2.9999999999999996.
_ROUNDING = 1e-9
_POINTS_AT_ONCE = 50_000
_COAST_TREES: WeakKeyDictionary[Shore, tuple[KDTree, np.ndarray]] = WeakKeyDictionary()


class Located(NamedTuple):
    """Where positions fall on a grid. Each array has the shape of the positions.

    Attributes
    ----------
    cell : numpy.ndarray
        The sea cell's number, or -1 if there is none.
    moved_km : numpy.ndarray
        The distance from a moved position to the nearest point of its cell. 0 for all others.
    moved : numpy.ndarray
        The position was given to a cell other than the one that it lies in.
    outside : numpy.ndarray
        The position is outside the grid.
    on_land : numpy.ndarray
        The position is inside the grid, with no acceptable sea cell within reach.
    """

    cell: np.ndarray
    moved_km: np.ndarray
    moved: np.ndarray
    outside: np.ndarray
    on_land: np.ndarray


def locate(grid: Cells, lon: ArrayLike, lat: ArrayLike, component: ArrayLike | None) -> Located:
    """Do the work of `Grid.locate`."""
    lon, lat, body = _checked(grid, lon, lat, component)
    shape, (ny, nx) = lon.shape, grid.shape
    lon, lat, body = lon.ravel(), lat.ravel(), body.ravel()
    x, y = grid.to_xy(lon, lat)
    column = np.floor((x - grid.x_edges[0]) / grid.step_x + _ROUNDING)
    row = np.floor((y - grid.y_edges[0]) / grid.step_y + _ROUNDING)
    if grid.wraps:
        column %= nx
    if grid.crs is None and grid.y_edges[-1] >= 90:
        row[lat == 90] = ny - 1
    inside = (column >= 0) & (column < nx) & (row >= 0) & (row < ny)
    place = (np.where(inside, row, 0) * nx + np.where(inside, column, 0)).astype(np.int64)
    own = np.where(inside, grid.numbers.ravel()[place], -1)
    doubtful = (own < 0) | ((body >= 0) & (grid.component[own] != body))
    if grid.shore is not None:
        doubtful |= np.isin(place, grid.shore.home)

    cell, km = own.copy(), np.zeros(own.size)
    todo = np.flatnonzero(inside & doubtful)
    # Effort tables repeat a few positions many times.
    spot = np.unique(x[todo] + 1j * y[todo], return_inverse=True)[1]
    key = spot * (grid.n_cells + 1) + body[todo] + 1
    _, first, back = np.unique(key, return_index=True, return_inverse=True)
    settled, settled_km = np.empty(first.size, dtype=np.int64), np.empty(first.size)
    for start in range(0, first.size, _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        i = todo[first[part]]
        settled[part], settled_km[part] = _settle(grid, x[i], y[i], place[i], body[i])
    cell[todo], km[todo] = settled[back], settled_km[back]

    moved = (cell >= 0) & (cell != own)
    outside = ~inside & ~np.isnan(lon) & ~np.isnan(lat)
    arrays = (cell, np.where(moved, km, 0.0), moved, outside, inside & (cell < 0))
    return Located(*(array.reshape(shape) for array in arrays))


def _checked(
    grid: Cells, lon: ArrayLike, lat: ArrayLike, component: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    body = np.asarray(-1 if component is None else component)
    last = int(grid.component.max())
    if body.size and (body.dtype.kind not in "iu" or body.min() < -1 or body.max() > last):
        raise InputError(
            f"component must hold labels from grid.component (0 to {last}), or -1 for any water."
        )
    try:
        x, y, body = np.broadcast_arrays(
            np.asarray(lon, dtype=float), np.asarray(lat, dtype=float), body.astype(np.int64)
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Cannot locate these positions ({error}). Give lon and lat as numbers in degrees, "
            "in arrays of one shape."
        ) from None
    return x, y, body


def _settle(
    grid: Cells, x: np.ndarray, y: np.ndarray, place: np.ndarray, body: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell, or -1, and its distance for positions that may have to move."""
    cell, km = np.full(x.size, -1), np.full(x.size, np.inf)
    straight = np.ones(x.size, dtype=bool)
    if grid.shore is not None:
        point, option = _by_water(grid, grid.shore, x, y, place)
        allowed = (body[point] < 0) | (grid.component[option] == body[point])
        point, option = point[allowed], option[allowed]
        gap = _gap_km(grid, x[point], y[point], option)
        best = least(point, gap, option)
        cell[point[best]], km[point[best]] = option[best], gap[best]
        # Only a caller who names the water body may have a position carried over land.
        straight = (body >= 0) & (km > grid.snap_km)
    for label in np.unique(body[straight]):
        i = np.flatnonzero(straight & (body == label))
        cell[i], km[i] = _nearest(grid, x[i], y[i], label)
    return np.where(km <= grid.snap_km, cell, -1), km


def _by_water(
    grid: Cells, shore: Shore, x: np.ndarray, y: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of a position and a sea cell that its water, or the nearest water, leads to."""
    own = grid.numbers.ravel()[place]
    piece = shore.piece_at(x, y, place)
    wet = np.flatnonzero(piece >= 0)
    dry = np.flatnonzero((piece < 0) & ((own < 0) | np.isin(place, shore.home)))
    tree, marked = _coast_tree(grid, shore)
    reach = grid.snap_km + np.hypot(grid.step_x, grid.step_y) * grid.km_per_unit
    # Up to four pieces meet at a mark, and all are equally near.
    km, mark = tree.query(_in_space(grid, x[dry], y[dry]), k=4, distance_upper_bound=reach)
    i, k = np.nonzero(np.isfinite(km) & (km <= km[:, :1] + 1e-6))
    point, lead = matches(np.concatenate([piece[wet], marked[mark[i, k]]]), shore.leads[:, 0])
    point = np.concatenate([wet, dry[i]])[point]
    option = grid.numbers.ravel()[shore.leads[lead, 1]]

    # On land within a sea cell, a position stays unless its nearest water is on another coast.
    ashore = np.flatnonzero((piece[point] < 0) & (own[point] >= 0))
    here, there = (grid.neighbours[:, cells] for cells in (own[point[ashore]], option[ashore]))
    two_steps = ((here[:, None] == there) & (there >= 0)).any(axis=(0, 1))
    stays = ashore[two_steps | (here == option[ashore]).any(axis=0)]
    option[stays] = own[point[stays]]
    return point, option


def _coast_tree(grid: Cells, shore: Shore) -> tuple[KDTree, np.ndarray]:
    """Return a search tree of marks along the coast, and the piece of each mark."""
    if shore not in _COAST_TREES:
        points, piece = shore.marks(min(grid.step_x, grid.step_y) / 16)
        _COAST_TREES[shore] = KDTree(_in_space(grid, *points.T)), piece
    return _COAST_TREES[shore]


def _nearest(
    grid: Cells, x: np.ndarray, y: np.ndarray, label: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest cell of a water body as the crow flies, if one is within reach."""
    cells = np.flatnonzero((label < 0) | (grid.component == label))
    tree = KDTree(_in_space(grid, grid.x[grid.columns[cells]], grid.y[grid.rows[cells]]))
    points = _in_space(grid, x, y)
    # The cell with the nearest edge has its centre within half a diagonal of the nearest centre.
    slack = 0.51 * np.hypot(grid.step_x, grid.step_y) * grid.km_per_unit
    closest = tree.query(points, distance_upper_bound=grid.snap_km + slack)[0]
    near = np.flatnonzero(np.isfinite(closest))
    cell, km = np.full(x.size, -1), np.full(x.size, np.inf)
    if near.size:
        found = tree.query_ball_point(points[near], closest[near] + slack)
        point = np.repeat(near, [len(each) for each in found])
        option = cells[np.concatenate(list(found))]
        gap = _gap_km(grid, x[point], y[point], option)
        best = least(point, gap, option)
        cell[point[best]], km[point[best]] = option[best], gap[best]
    return cell, km


def _in_space(grid: Cells, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return Cartesian coordinates in km."""
    if grid.crs is not None:
        return np.column_stack([x, y])
    lon, lat = np.radians(x), np.radians(y)
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return unit * np.degrees(KM_PER_DEGREE)


def _gap_km(grid: Cells, x: np.ndarray, y: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Return the distance to a cell's edge, to the millimetre so that rounding breaks no tie."""
    dx, row = grid.x[grid.columns[cell]] - x, grid.rows[cell]
    if grid.crs is None:
        dx = (dx + 180) % 360 - 180
    dx = np.maximum(np.abs(dx) - grid.step_x / 2, 0)
    near_y = np.clip(y, grid.y_edges[row], grid.y_edges[row + 1])
    km = great_circle_km(0, y, dx, near_y) if grid.crs is None else np.hypot(dx, near_y - y)
    return np.round(km, 6)
