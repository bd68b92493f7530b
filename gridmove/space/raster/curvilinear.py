"""Sources whose rows and columns are curved, as in NEMO, ROMS and MOM, or about a rotated pole."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError
from gridmove.space.cells import Cells
from gridmove.space.distance import KM_PER_DEGREE

_RADIUS_KM = np.degrees(KM_PER_DEGREE)
_SAME = 2e-3  # of a step, as for a rectangular source
_POINTS_AT_ONCE = 200_000
_NEWTON_STEPS = 4


def unit_vectors(lon: Floats, lat: Floats) -> Floats:
    """Return positions in degrees as points on the unit sphere, along a new last axis."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def east_and_north(vectors: Floats, lon: Floats, lat: Floats) -> Floats:
    """Return the eastward and northward parts of some directions, along a new first axis."""
    parts = [unit_vectors(lon + 90, 0 * lat), unit_vectors(lon, lat + 90)]
    east, north = (np.sum(vectors * part, axis=-1) for part in parts)
    with np.errstate(invalid="ignore"):
        return np.array([east, north]) / np.hypot(east, north)


def _duals(steps: Floats) -> Floats:
    """Return (cells, 3, 2): what turns a chord into rows and columns."""
    normal = np.cross(steps[:, 0], steps[:, 1])
    duals = np.stack([np.cross(steps[:, 1], normal), np.cross(normal, steps[:, 0])], axis=2)
    return duals / np.maximum(np.sum(normal**2, axis=1), 1e-300)[:, None, None]


class Curvilinear:
    """A source's cells, from their centres in degrees by row and column.

    Cells are numbered along the rows. Those with no position take no part.
    """

    def __init__(self, lon: NDArray, lat: NDArray) -> None:
        lon, lat = np.array(lon, dtype=np.float64), np.array(lat, dtype=np.float64)
        # NEMO writes 0 or -1 for both where it gave no processor to a block of land.
        for filler in (0, -1):
            if (blank := (lon == filler) & (lat == filler)).sum() > 2:
                lat[blank] = np.nan
        self.placed = (np.abs(lon) < 1000) & (np.abs(lat) <= 90.001)
        if min(lon.shape) < 2 or self.placed.sum() < 4:
            raise InputError(
                "its two-dimensional longitudes and latitudes give no cells. Check that they are "
                "in degrees and not swapped, and give at least two rows and columns."
            )
        self.lon, self.lat = (np.where(self.placed, each, np.nan) for each in (lon, lat))
        self.shape, self._points = lon.shape, unit_vectors(self.lon, self.lat)

    def __str__(self) -> str:
        (west, east), lat = self.longitudes(), self.lat[self.placed]
        return f"longitude {west:g} to {east:g} and latitude {lat.min():g} to {lat.max():g}"

    def longitudes(self) -> tuple[float, float]:
        """Return the west and east ends of the shortest arc that holds all the centres."""
        lon = np.unique((self.lon[self.placed] + 180) % 360 - 180)
        start = int(np.diff(lon, prepend=lon[-1] - 360).argmax())
        return float(lon[start]), float(lon[start - 1] + 360 * (start > 0))

    def steps(self, cells: Ints) -> Floats:
        """Return (cells, 2, 3): the chords from one row, and from one column, to the next."""
        place, result = np.array(np.divmod(cells, self.shape[1])), []
        here, last = self._points[tuple(place)], np.array(self.shape)[:, None] - 1
        for move in np.eye(2, dtype=np.int64)[:, :, None]:
            total, count = np.zeros(here.shape), np.zeros((len(cells), 1))
            for sign in (1, -1):
                chord = sign * (self._points[tuple((place + sign * move).clip(0, last))] - here)
                real = (np.abs(chord) > 0).any(axis=1, keepdims=True)  # NaN is not
                total, count = total + np.where(real, chord, 0), count + real
            result.append(total / np.maximum(count, 1))
        return np.stack(result, axis=1)

    def sizes_km(self, cells: Ints) -> Floats:
        """Return the side of a square as large as each of some cells."""
        steps = self.steps(cells)
        return _RADIUS_KM * np.linalg.norm(np.cross(steps[:, 0], steps[:, 1]), axis=1) ** 0.5

    def locate(self, lon: Floats, lat: Floats, refine: bool = False) -> tuple[Floats, Ints]:
        """Return positions as fractional rows and columns, or NaN, and their nearest cells."""
        points = unit_vectors(lon, lat)
        cells = np.flatnonzero(self.placed)[self._tree.query(points)[1]]
        used, which = np.unique(cells, return_inverse=True)
        steps = self.steps(used)
        inverse = _duals(steps)[which]
        nearest = np.stack(np.divmod(cells, self.shape[1]), axis=1)
        offset = points - self._points[tuple(nearest.T)]
        place = nearest + np.einsum("nk,nka->na", offset, inverse)
        for _ in range(_NEWTON_STEPS * refine):
            corners, weights = self._bilinear(place, extend=True)
            there = np.einsum("nc,nck->nk", weights, self._points.reshape(-1, 3)[corners])
            there /= np.linalg.norm(there, axis=1, keepdims=True)
            place += np.nan_to_num(np.einsum("nk,nka->na", points - there, inverse))
        reach = np.linalg.norm(steps, axis=2).max(axis=1)[which]
        inside = np.linalg.norm(offset, axis=1) <= reach
        # On a model's seam, the cells on either side meet only roughly.
        inside &= (
            np.abs(place - (np.array(self.shape) - 1) / 2) < np.array(self.shape) / 2 + 0.05
        ).all(axis=1)
        return np.where(inside[:, None], place, np.nan), cells

    def cell_at(self, place: Floats) -> Ints:
        """Return the cell that holds each fractional row and column."""
        whole = np.round(place).astype(np.int64)
        return np.ravel_multi_index(tuple(whole.T), self.shape, mode="clip")

    def weights(self, grid: Cells) -> tuple[sparse.csr_array, NDArray[np.bool_], float]:
        """Return the weights, which sea cells are inside the source, and its step in km.

        Where the source is coarser they are bilinear. Where it is finer they count points spread
        evenly over the sea cell, which measures the areas of overlap.
        """
        place, nearest = self.locate(grid.lon, grid.lat, refine=True)
        inside, sizes = ~np.isnan(place[:, 0]), self.sizes_km(nearest)
        shrink = np.cos(np.radians(grid.lat)) if grid.crs is None else np.ones(grid.n_cells)
        own = grid.km_per_unit * np.sqrt(grid.step_x * grid.step_y * shrink)
        finer = sizes < own * (1 - 10 * _SAME)
        smooth = np.flatnonzero(inside & ~finer)
        whole = np.round(place[smooth])
        snapped = np.where(np.abs(place[smooth] - whole) < _SAME, whole, place[smooth])
        corners, shares = self._bilinear(snapped)
        shape = (grid.n_cells, self.placed.size)
        shares *= self.placed.ravel()[corners]
        weights = sparse.csr_array((shares.ravel(), (smooth.repeat(4), corners.ravel())), shape)
        if not inside.any():
            return weights, inside, 0.0
        step = float(np.median(sizes[inside]))
        # A cell whose centre is just off the source may still overlap it.
        gap = unit_vectors(grid.lon, grid.lat) - self._points.reshape(-1, 3)[nearest]
        rough = np.flatnonzero(finer & (np.linalg.norm(gap, axis=1) * _RADIUS_KM < own + sizes))
        side = int(np.clip(np.ceil(2 * np.median(own) / step), 16, 64))
        across, up = (np.indices((side, side)).reshape(2, -1) + 0.5) / side - 0.5
        batch = _POINTS_AT_ONCE // side**2
        for cells in np.split(rough, np.arange(batch, len(rough), batch)) if rough.size else ():
            x = grid.x[grid.columns[cells], None] + across * grid.step_x
            y = grid.y[grid.rows[cells], None] + up * grid.step_y
            lon, lat = grid.to_lonlat(x.ravel(), y.ravel())
            place = self.locate(lon, lat)[0]
            held = np.flatnonzero(~np.isnan(place[:, 0]))
            source = self.cell_at(place[held])
            area = np.cos(np.radians(lat[held])) if grid.crs is None else np.ones(len(held))
            entries = (area * self.placed.ravel()[source], (cells[held // side**2], source))
            weights = weights + sparse.csr_array(entries, shape)
        weights.eliminate_zeros()
        return weights, inside, step

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points[self.placed], balanced_tree=False, compact_nodes=False)

    def _bilinear(self, place: Floats, extend: bool = False) -> tuple[Ints, Floats]:
        """Return the four cells around fractional rows and columns, and their weights."""
        corner = np.floor(place).clip(0, np.array(self.shape) - 2).astype(np.int64)
        up, across = (place - corner if extend else (place - corner).clip(0, 1)).T
        cells = (corner @ [self.shape[1], 1])[:, None] + [0, 1, self.shape[1], self.shape[1] + 1]
        weights = [(1 - up) * (1 - across), (1 - up) * across, up * (1 - across), up * across]
        return cells.astype(np.int64), np.stack(weights, axis=1)
