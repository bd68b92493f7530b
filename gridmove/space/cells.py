"""A grid's geometry: its cells, their sizes, and the faces that fish can cross."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridmove.errors import InputError
from gridmove.space.bounds import number, spans_globe
from gridmove.space.coast.shore import Shore
from gridmove.space.distance import KM_PER_DEGREE
from gridmove.space.projection import north_angle, project, unproject

if TYPE_CHECKING:
    from pyproj import CRS

CLOSED = -1
OUTSIDE = -2
_ARRAYS = {"x_edges": float, "y_edges": float, "sea": bool, "open_x": bool, "open_y": bool}


@dataclass(frozen=True, eq=False, repr=False)
class Cells:
    """The arrays that define a grid, and all that follows from them. `Grid` builds on this.

    Attributes
    ----------
    x_edges, y_edges : numpy.ndarray
        Ascending cell edges, in degrees or km. Longitudes are continuous, so they may pass 180.
    sea : numpy.ndarray
        (ny, nx): whether a cell is sea.
    open_x, open_y : numpy.ndarray
        (ny, nx + 1) and (ny + 1, nx): False where land blocks a face.
    metric, boundary, snap_km
        As in `Grid.from_bounds`. A projected grid's metric is always ``"flat"``.
    crs : pyproj.CRS or None
        The projection, or None on a lon/lat grid.
    shore : Shore or None
        The pieces of water along the coasts, if land came from polygons.
    """

    x_edges: np.ndarray
    y_edges: np.ndarray
    sea: np.ndarray
    open_x: np.ndarray
    open_y: np.ndarray
    metric: str
    boundary: str
    snap_km: float
    crs: "CRS | None" = None
    shore: Shore | None = None

    def __post_init__(self) -> None:
        check_choices(self.metric, self.boundary)
        put = self.__dict__.update
        put({name: _fixed(np.array(getattr(self, name), kind)) for name, kind in _ARRAYS.items()})
        ny, nx = self.y_edges.size - 1, self.x_edges.size - 1
        shapes = (self.sea.shape, self.open_x.shape, self.open_y.shape)
        if shapes != ((ny, nx), (ny, nx + 1), (ny + 1, nx)):
            raise InputError("The grid's arrays do not fit its edges. Use Grid.from_bounds.")
        if not self.sea.any():
            raise InputError(
                "The grid has no sea cell. Check the bounds, that polygons are of land and not of "
                "water, and that fields have values."
            )
        width = round(max(self.step_x, self.step_y) * self.km_per_unit, 6)
        put(snap_km=number(width if self.snap_km is None else self.snap_km, "snap_km", zero=True))
        put(metric=self.metric if self.crs is None else "flat")

    @property
    def shape(self) -> tuple[int, int]:
        """(ny, nx)."""
        return self.y_edges.size - 1, self.x_edges.size - 1

    @property
    def n_cells(self) -> int:
        """The number of sea cells."""
        return self.rows.size

    @property
    def step_x(self) -> float:
        """A cell's width, in degrees of longitude or km."""
        return _step(self.x_edges)

    @property
    def step_y(self) -> float:
        """A cell's height, in degrees or km."""
        return _step(self.y_edges)

    @property
    def wraps(self) -> bool:
        """Whether the grid goes round the globe, so that its east edge joins its west edge."""
        return self.crs is None and spans_globe(self.x_edges)

    @property
    def km_per_unit(self) -> float:
        """111.195 on a lon/lat grid, and 1 on a projected one."""
        return KM_PER_DEGREE if self.crs is None else 1.0

    @property
    def dims(self) -> tuple[str, str]:
        """The names of a map's dimensions."""
        return ("lat", "lon") if self.crs is None else ("y", "x")

    @cached_property
    def x(self) -> np.ndarray:
        """The centres of the columns, in degrees or km."""
        return _fixed((self.x_edges[:-1] + self.x_edges[1:]) / 2)

    @cached_property
    def y(self) -> np.ndarray:
        """The centres of the rows, in degrees or km."""
        return _fixed((self.y_edges[:-1] + self.y_edges[1:]) / 2)

    @cached_property
    def rows(self) -> np.ndarray:
        """Each sea cell's row."""
        return _fixed(np.nonzero(self.sea)[0].copy())

    @cached_property
    def columns(self) -> np.ndarray:
        """Each sea cell's column."""
        return _fixed(np.nonzero(self.sea)[1].copy())

    @cached_property
    def numbers(self) -> np.ndarray:
        """(ny, nx) cell numbers, with -1 on land."""
        return _fixed(np.where(self.sea, np.cumsum(self.sea).reshape(self.shape) - 1, CLOSED))

    @cached_property
    def lon(self) -> np.ndarray:
        """The longitude of each sea cell's centre, in degrees."""
        return _fixed(self.to_lonlat(self.x[self.columns], self.y[self.rows])[0])

    @cached_property
    def lat(self) -> np.ndarray:
        """The latitude of each sea cell's centre, in degrees."""
        return _fixed(self.to_lonlat(self.x[self.columns], self.y[self.rows])[1])

    @cached_property
    def neighbours(self) -> np.ndarray:
        """(4, n_cells): the cell beyond each side, or `CLOSED`, or `OUTSIDE` where fish leave."""
        edge = OUTSIDE if self.boundary == "absorb" else CLOSED
        padded = np.pad(self.numbers, 1, constant_values=edge)
        if self.wraps:
            padded[:, 0], padded[:, -1] = padded[:, -2], padded[:, 1]
        if self.crs is None:  # nothing lies beyond a pole
            padded[np.array([0, -1])[np.abs(self.y_edges[[0, -1]]) > 90 - 1e-9]] = CLOSED
        beyond = (padded[1:-1, 2:], padded[1:-1, :-2], padded[2:, 1:-1], padded[:-2, 1:-1])
        passable = (self.open_x[:, 1:], self.open_x[:, :-1], self.open_y[1:], self.open_y[:-1])
        sides = [np.where(p, b, CLOSED)[self.sea] for p, b in zip(passable, beyond, strict=True)]
        return _fixed(np.stack(sides))

    @cached_property
    def area(self) -> np.ndarray:
        """Each sea cell's whole area, in square degrees of latitude or square km."""
        return _fixed(self.step_x * self.step_y * self._shrink(self.y)[self.rows])

    @cached_property
    def distance(self) -> np.ndarray:
        """(4, n_cells): the distance to the centre beyond each side, open or not."""
        across = self.step_x * self._shrink(self.y)[self.rows]
        along = np.full(self.n_cells, self.step_y)
        return _fixed(np.stack([across, across, along, along]))

    @cached_property
    def face(self) -> np.ndarray:
        """(4, n_cells): the length of each side, open or not."""
        width = self.step_x * self._shrink(self.y_edges)
        height = np.full(self.n_cells, self.step_y)
        return _fixed(np.stack([height, height, width[self.rows + 1], width[self.rows]]))

    @cached_property
    def component(self) -> np.ndarray:
        """Each sea cell's connected water body, numbered from 0."""
        side, cell = np.nonzero(self.neighbours >= 0)
        links = (np.ones(cell.size, dtype=bool), (cell, self.neighbours[side, cell]))
        graph = coo_array(links, shape=(self.n_cells, self.n_cells))
        return _fixed(connected_components(graph, directed=False)[1].astype(np.int64))

    @cached_property
    def north(self) -> np.ndarray:
        """The angle in radians, anticlockwise, from the y axis to true north in each sea cell.

        An eastward u and a northward v are ``u cos - v sin`` along x and ``u sin + v cos`` along y.
        """
        if self.crs is None:
            return _fixed(np.zeros(self.n_cells))
        return _fixed(north_angle(self.crs, self.lon, self.lat))

    def _shrink(self, y: np.ndarray) -> np.ndarray:
        if self.metric == "flat":
            return np.ones(y.size)
        return np.cos(np.radians(np.clip(y, -90, 90)))

    def to_xy(self, lon: ArrayLike, lat: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return positions in degrees as km, or with longitudes in the turn nearest the grid."""
        x, y = (np.array(a, dtype=float) for a in np.broadcast_arrays(lon, lat))
        if self.crs is not None:
            return project(self.crs, x, y)
        seam = (self.x_edges[0] + self.x_edges[-1]) / 2 - 180
        with np.errstate(invalid="ignore"):
            return x - 360 * np.floor((x - seam) / 360 + 1e-15), y

    def to_lonlat(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the grid's coordinates as degrees. A lon/lat grid keeps its own longitudes."""
        a, b = (np.array(values, dtype=float) for values in np.broadcast_arrays(x, y))
        return (a, b) if self.crs is None else unproject(self.crs, a, b)


def check_choices(metric: str, boundary: str) -> None:
    """Refuse an unknown metric or boundary."""
    if metric not in ("sphere", "flat"):
        raise InputError(f"metric={metric!r} is unknown. Use 'sphere' or 'flat'.")
    if boundary not in ("reflect", "absorb"):
        raise InputError(f"boundary={boundary!r} is unknown. Use 'reflect' or 'absorb'.")


def _step(edges: np.ndarray) -> float:
    return float(edges[-1] - edges[0]) / (edges.size - 1)


def _fixed(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
