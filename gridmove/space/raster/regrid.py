"""Values on a source's own rows and columns, carried to a grid's sea cells from sea values only."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from gridmove.errors import InputError
from gridmove.space.cells import Cells
from gridmove.space.distance import KM_PER_DEGREE
from gridmove.space.raster.axes import even_edges, most_repeats
from gridmove.space.raster.curvilinear import Curvilinear, unit_vectors

# Positions closer than this share of a step are the same: files hold coordinates as float32.
_SAME = 2e-3
# A value from farther than both of these says little about a cell.
_REACH_STEPS, _REACH_KM = 3, 100.0
_HOLE = 4
_POINTS_AT_ONCE = 500_000
_BYTES_PER_WEIGHT = 64
_BYTES_PER_CURVED_CELL = 160


class Regridded(NamedTuple):
    """Layers by sea cells: the values, which were filled, and which of those from far away."""

    values: NDArray[np.float64]
    filled: NDArray[np.bool_]
    far: NDArray[np.bool_]


class Regridder:
    """The weights from a source's cells to a grid's sea cells.

    Along an axis where the source is finer, weights are areas of overlap. Where it is coarser they
    are linear. Where the cells are the same, values are copied.

    Parameters
    ----------
    x, y : array_like
        The centres of the source's columns and rows, ascending or descending: degrees east, in any
        convention, and degrees north. For a curvilinear source, those of every cell, by row and
        column.
    grid : Grid
        The grid to fill.
    projected : bool
        Whether `x` and `y` are instead km in the grid's own projection.
    reserve : callable, optional
        Is told how many bytes the weights will take before they are made, and may refuse.

    Attributes
    ----------
    inside : numpy.ndarray
        Whether each sea cell's centre lies within the source's outer edges.
    rows, columns : slice
        The part of the source that is needed.
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        grid: Cells,
        projected: bool = False,
        reserve: Callable[[float], None] | None = None,
    ) -> None:
        self.grid = grid
        if np.ndim(x) == 2:
            if reserve is not None:
                reserve(_BYTES_PER_CURVED_CELL * np.size(x))
            source = Curvilinear(np.asarray(x), np.asarray(y))
            weights, self.inside, step_km = source.weights(grid)
            _check_inside(self.inside, str(source), grid.lon, grid.lat)
        else:
            weights, self.inside, step_km = _rectangular(x, y, grid, projected, reserve)
        row, column = np.divmod(weights.indices, np.shape(x)[-1])
        self.rows = slice(int(row.min()), int(row.max()) + 1)
        self.columns = slice(int(column.min()), int(column.max()) + 1)
        height, width = row.max() - row.min() + 1, column.max() - column.min() + 1
        place = (row - row.min()) * width + column - column.min()
        self._weights = sparse.csr_array(
            (weights.data, place, weights.indptr), shape=(grid.n_cells, height * width)
        )
        self._copies = np.flatnonzero(np.diff(weights.indptr) == 1)
        step_km = max(step_km, max(grid.step_x, grid.step_y) * grid.km_per_unit)
        self._reach_km = max(_REACH_STEPS * step_km, _REACH_KM)
        self._donors = _Donors(grid)
        self._known, self._total = np.empty(0, dtype=bool), np.empty(0)

    def __call__(self, layers: ArrayLike) -> Regridded:
        """Regrid layers of shape (n, rows, columns), already cut to `rows` and `columns`.

        NaN marks land or a gap. A cell with no sea value takes that of the nearest cell that has
        one. A layer with no value on the grid stays NaN.
        """
        source = np.asarray(layers, dtype=np.float64)
        source = source.reshape(len(source), -1)
        values = np.full((len(source), self.grid.n_cells), np.nan)
        filled, far = np.zeros(values.shape, dtype=bool), np.zeros(values.shape, dtype=bool)
        originals = self._weights.indices[self._weights.indptr[self._copies]]
        for i, layer in enumerate(source):
            known = ~np.isnan(layer)
            if not np.array_equal(known, self._known):  # most layers have the land of the last
                self._known, self._total = known, self._weights @ known.astype(np.float64)
            total = self._total
            np.divide(self._weights @ np.where(known, layer, 0), total, values[i], where=total > 0)
            values[i, self._copies] = layer[originals]  # w * v / w may not be v
            gaps = total == 0
            if gaps.any() and not gaps.all():
                donor, km = self._donors.find(gaps)
                values[i] = values[i, donor]
                filled[i], far[i] = gaps, km > self._reach_km
        return Regridded(values, filled, far)


def _rectangular(
    x: ArrayLike,
    y: ArrayLike,
    grid: Cells,
    projected: bool,
    reserve: Callable[[float], None] | None,
) -> tuple[sparse.csr_array, NDArray[np.bool_], float]:
    """Return the weights, which sea cells are inside the source, and its step in km."""
    source_km = 1.0 if projected else KM_PER_DEGREE
    scale = grid.km_per_unit / source_km
    across = _Axis(x, "x" if projected else "longitude", grid.step_x * scale)
    up = _Axis(y, "y" if projected else "latitude", grid.step_y * scale)
    if reserve is not None:
        per_cell = (grid.step_x * scale / across.step + 2) * (grid.step_y * scale / up.step + 2)
        n_weights = min(per_cell * grid.n_cells, 4 * (across.size * up.size + grid.n_cells))
        reserve(_BYTES_PER_WEIGHT * n_weights)
    if projected or grid.crs is None:
        at_x, at_y = grid.x[grid.columns], grid.y[grid.rows]
        along_x = across.weights(grid.x, grid.x_edges)[grid.columns]
        along_y = up.weights(grid.y, grid.y_edges)[grid.rows]
        weights = _row_products(along_y, along_x)
    else:
        at_x, at_y = grid.lon, grid.lat
        weights = _projected_weights(across, up, grid)
    inside = across.holds(at_x) & up.holds(at_y)
    _check_inside(inside, f"{across} and {up}", at_x, at_y)
    return weights, inside, max(across.step, up.step) * source_km


def _check_inside(inside: NDArray[np.bool_], extent: str, x: NDArray, y: NDArray) -> None:
    if not inside.any():
        raise InputError(
            f"it spans {extent}, which misses the grid's cells at {x.min():g} to {x.max():g} and "
            f"{y.min():g} to {y.max():g}. Give a field of that region."
        )


class _Axis:
    """A source's axis in ascending order, with edges halfway between its centres."""

    def __init__(self, given: ArrayLike, name: str, lone_step: float) -> None:
        centres = np.asarray(given, dtype=np.float64)
        self.name, self.size, self.circular = name, len(centres), name == "longitude"
        if not (self.size and np.isfinite(centres).all()):
            raise InputError(f"its {name} is empty or has missing values. Give every centre.")
        if name == "latitude" and np.abs(centres).max() > 90.001:
            raise InputError("its latitude goes beyond 90. Check that the axes are not swapped.")
        self.index = np.argsort(centres, kind="stable")
        self.centres = centres[self.index]
        self.closed = False
        if self.circular and self.size > 1:
            self._cut_circle()
        # Rounded centres are evened out just as a grid made from them is.
        with suppress(InputError):
            edges = even_edges(self.centres, name, self.circular)[0]
            self.centres = (edges[1:] + edges[:-1]) / 2
        gaps = np.diff(self.centres) if len(self.centres) > 1 else np.array([lone_step])
        if gaps.min() <= 0:
            raise InputError(f"its {name} has {self.centres[gaps.argmin()]:g} twice. Remove one.")
        # Spacing may change at a stroke, but one gap far wider than those beside it is a hole.
        beside = np.maximum(np.r_[0, gaps[:-1]], np.r_[gaps[1:], 0])
        jumps = (gaps > _HOLE * beside) & (gaps > _HOLE * np.median(gaps))
        if jumps.any():
            raise InputError(
                f"the spacing of its {name} jumps at {self.centres[jumps.argmax()]:g}, as if "
                "part were left out. Give the whole axis, with missing values where there are none."
            )
        self.step = float(np.median(gaps))
        ends = [self.centres[0] + 360 - self.centres[-1]] * 2 if self.closed else gaps[[0, -1]]
        padded = np.r_[self.centres[0] - ends[0], self.centres, self.centres[-1] + ends[1]]
        self.edges = (padded[1:] + padded[:-1]) / 2

    def __str__(self) -> str:
        return f"{self.name} {self.edges[0]:g} to {self.edges[-1]:g}"

    def _cut_circle(self) -> None:
        """Start the longitudes after their widest gap, and note if they go all the way round."""
        once = self.centres < self.centres[0] + 360 - _SAME * np.diff(self.centres).min()
        if (~once).sum() > most_repeats(self.size):
            raise InputError("its longitude spans more than 360. Give each one once, in degrees.")
        centres, index = self.centres[once], self.index[once]
        gaps = np.diff(centres, prepend=centres[-1] - 360)
        self.closed = bool(len(gaps) > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2])
        start = 0 if self.closed else int(gaps.argmax())
        self.centres = np.r_[centres[start:], centres[:start] + 360]
        self.index = np.roll(index, -start)

    def _near(self, points: NDArray) -> NDArray:
        """Return points in this axis's own turn of the circle."""
        if not self.circular:
            return points
        middle = (self.edges[0] + self.edges[-1]) / 2
        return points - 360 * np.round((points - middle) / 360)

    def holds(self, points: NDArray) -> NDArray[np.bool_]:
        """Return whether each point is within the outer edges."""
        near, slack = self._near(points), _SAME * self.step
        return (near >= self.edges[0] - slack) & (near <= self.edges[-1] + slack)

    def cell_of(self, points: NDArray) -> NDArray[np.intp]:
        """Return the source's own number for the cell nearest to each point."""
        return self.index[np.searchsorted(self.edges[1:-1], self._near(points), side="right")]

    def weights(self, centres: NDArray, edges: NDArray) -> sparse.csr_array:
        """Return weights, by target cell and source cell, of the kind that the steps call for."""
        # On an uneven axis the source may be finer in one place and coarser in another.
        here = np.diff(self.edges)[np.searchsorted(self.edges[1:-1], self._near(centres))]
        finer = here < (edges[1] - edges[0]) * (1 - _SAME)
        if finer.all() or not finer.any():
            return self.overlaps(edges) if finer[0] else self.linear(centres)
        both = sparse.vstack([self.linear(centres), self.overlaps(edges)], format="csr")
        return both[np.arange(len(centres)) + len(centres) * finer]

    def linear(self, points: NDArray) -> sparse.csr_array:
        """Return weights that interpolate, and that hold the end values out to the outer edges."""
        centres, index = self.centres, self.index
        if self.closed:
            centres = np.r_[centres[-1] - 360, centres, centres[0] + 360]
            index = np.r_[index[-1], index, index[0]]
        held = np.flatnonzero(self.holds(points))
        place = np.interp(self._near(points[held]), centres, np.arange(len(centres)))
        place = np.where(np.abs(place - place.round()) < _SAME, place.round(), place)
        below, above = np.floor(place).astype(np.intp), np.ceil(place).astype(np.intp)
        share = place - below
        entries = (np.r_[1 - share, share], (np.r_[held, held], index[np.r_[below, above]]))
        return sparse.csr_array(entries, shape=(len(points), self.size))

    def overlaps(self, edges: NDArray) -> sparse.csr_array:
        """Return each overlap's length, or for latitude its share of the sphere's area."""
        own, index = self.edges, self.index
        if self.circular:
            middle = np.mean(edges[[0, -1]])
            edges = edges + (self._near(middle) - middle)
            # Three turns, with -1 for the stretch between one turn and the next.
            own = np.maximum.accumulate(np.r_[own - 360, own, own + 360])
            index = np.r_[index, -1, index, -1, index]
        cuts = np.union1d(own, edges)
        middles = (cuts[1:] + cuts[:-1]) / 2
        target = np.searchsorted(edges, middles) - 1
        source = np.r_[-1, index, -1][np.searchsorted(own, middles)]
        keep = (target >= 0) & (target < len(edges) - 1) & (source >= 0)
        keep &= np.diff(cuts) > _SAME * self.step
        size = np.diff(np.sin(np.radians(cuts.clip(-90, 90))) if self.name == "latitude" else cuts)
        entries = (size[keep], (target[keep], source[keep]))
        return sparse.csr_array(entries, shape=(len(edges) - 1, self.size))


def _row_products(along_y: sparse.csr_array, along_x: sparse.csr_array) -> sparse.csr_array:
    """Return the outer product of each pair of rows, flattened."""
    n_x, n_y = np.diff(along_x.indptr), np.diff(along_y.indptr)
    counts = n_x.astype(np.int64) * n_y
    starts = np.r_[0, counts.cumsum()]
    cell = np.repeat(np.arange(len(counts)), counts)
    j, i = np.divmod(np.arange(starts[-1]) - starts[cell], n_x[cell])
    j += along_y.indptr[cell]
    i += along_x.indptr[cell]
    place = along_y.indices[j].astype(np.int64) * along_x.shape[1] + along_x.indices[i]
    shape = (len(counts), along_y.shape[1] * along_x.shape[1])
    return sparse.csr_array((along_y.data[j] * along_x.data[i], place, starts), shape=shape)


def _projected_weights(across: _Axis, up: _Axis, grid: Cells) -> sparse.csr_array:
    """Return weights from a lon/lat source to projected cells, whose sides it does not follow."""
    cosine = np.cos(np.radians(np.median(np.abs(grid.lat))))
    source_area = across.step * up.step * cosine * KM_PER_DEGREE**2
    ratio = np.sqrt(grid.step_x * grid.step_y / source_area)
    if ratio <= 1:
        return _row_products(up.linear(grid.lat), across.linear(grid.lon))
    # Overlaps are measured by counting points spread evenly over each cell.
    side = int(np.clip(np.ceil(4 * ratio), 16, 256))
    offset_x, offset_y = (np.indices((side, side)).reshape(2, -1) + 0.5) / side - 0.5
    parts, batch = [], _POINTS_AT_ONCE // side**2
    for start in range(0, grid.n_cells, batch):
        x = grid.x[grid.columns[start : start + batch], None] + offset_x * grid.step_x
        y = grid.y[grid.rows[start : start + batch], None] + offset_y * grid.step_y
        lon, lat = grid.to_lonlat(x.ravel(), y.ravel())
        held = np.flatnonzero(np.isfinite(lon) & np.isfinite(lat))
        held = held[across.holds(lon[held]) & up.holds(lat[held])]
        place = up.cell_of(lat[held]) * across.size + across.cell_of(lon[held])
        entries = (np.ones(len(held)), (held // side**2, place))
        parts.append(sparse.csr_array(entries, shape=(len(x), up.size * across.size)))
    return sparse.vstack(parts, format="csr")


class _Donors:
    """Finds the nearest cell that has a value: by water, or in a straight line if none leads."""

    def __init__(self, grid: Cells) -> None:
        self._points = unit_vectors(grid.lon, grid.lat) * np.degrees(KM_PER_DEGREE)
        side, cell = np.nonzero(grid.neighbours >= 0)
        other = grid.neighbours[side, cell]
        km = np.linalg.norm(self._points[cell] - self._points[other], axis=1)
        ends = (cell.astype(np.int32), other.astype(np.int32))
        self._water = sparse.csr_array((km, ends), shape=(grid.n_cells,) * 2)
        self._last: tuple[NDArray, NDArray, NDArray] | None = None

    def find(self, gaps: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """Return each cell's donor, which is itself if it is no gap, and how far that is in km."""
        # Most layers have the same gaps as the one before.
        if self._last is None or not np.array_equal(gaps, self._last[0]):
            known = np.flatnonzero(~gaps)
            km, _, donor = dijkstra(
                self._water, indices=known, min_only=True, return_predecessors=True
            )
            if (cut_off := np.isinf(km)).any():
                km[cut_off], nearest = KDTree(self._points[known]).query(self._points[cut_off])
                donor[cut_off] = known[nearest]
            self._last = (gaps, donor, km)
        return self._last[1:]
