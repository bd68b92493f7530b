"""The grid: how it is made, saved and used."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridmove.errors import InputError
from gridmove.space import saved
from gridmove.space.bounds import lonlat_edges, number, projected_edges
from gridmove.space.cells import CLOSED, OUTSIDE, Cells, check_choices
from gridmove.space.locate import Located, locate
from gridmove.space.projection import projected_crs
from gridmove.space.raster.choices import Choices, Missing
from gridmove.space.raster.mask import read_mask
from gridmove.space.raster.sources import TableReader

__all__ = ["CLOSED", "OUTSIDE", "Grid", "Located"]


@dataclass(frozen=True, eq=False, repr=False)
class Grid(Cells):
    """An immutable rectangular grid. Make one with `from_bounds` or `from_fields`.

    Sea cells are numbered west to east within a row, and rows south to north. The four sides of a
    cell are in the order east, west, north, south. Lengths are in degrees of latitude on a lon/lat
    grid and in km on a projected one. The attributes are those of `Cells`.
    """

    # Tables are read in a layer that this one cannot import. The package's __init__ sets this.
    _read_table: ClassVar[TableReader | None] = None

    @classmethod
    def from_bounds(
        cls,
        lon: tuple[float, float] | None = None,
        lat: tuple[float, float] | None = None,
        step: float = 2.5,
        buffer: float = 0,
        *,
        crs: Any = None,
        x: tuple[float, float] | None = None,
        y: tuple[float, float] | None = None,
        land: Any = "coastline",
        metric: str = "sphere",
        boundary: str = "reflect",
        snap_km: float | None = None,
    ) -> Self:
        """Make a grid of square cells that covers a region.

        Parameters
        ----------
        lon, lat : pair of float
            (west, east) and (south, north) in degrees. ``lon=(150, -150)`` crosses the date line.
            The east and north bounds move outwards to a whole number of cells.
        step : float
            A cell's side, in degrees, or in km with `crs`.
        buffer : float
            A margin on every side, in the units of `step`, rounded up to whole cells.
        crs : optional
            A projection, as anything that `pyproj.CRS` accepts.
        x, y : pair of float, optional
            Bounds in the projection, in km whatever its own unit, in place of `lon` and `lat`.
        land : optional
            ``"coastline"`` for Natural Earth's 1:50m land; None for all sea; polygons as a path,
            GeoDataFrame or shapely geometry; or an xarray field that is missing on land, or relief.
        metric : {"sphere", "flat"}
            Whether east-west lengths shrink by the cosine of latitude.
        boundary : {"reflect", "absorb"}
            What the outer edge does to fish. Coasts always reflect.
        snap_km : float, optional
            How far `locate` may move a position to reach a sea cell. By default, one step.

        Raises
        ------
        MemoryError
            If the grid could not fit in memory.

        Notes
        -----
        Cells start at the south-west corner. A grid that spans 360° wraps, and its step must divide
        360. Given `lon` and `lat`, a projected grid is the smallest rectangle that covers them with
        edges at multiples of the step.

        A cell is sea if half of it is water, and stands for its largest connected piece of water. A
        face is open only where two cells' pieces share a stretch of it. Cells with less water are
        sea if they carry a strait that joins two seas, or whose way round is over about three times
        as long. A pocket of up to four cells that cannot be joined to its own sea becomes land.

        Examples
        --------
        >>> gm.Grid.from_bounds(lon=(170, -170), lat=(-5, 5), step=5, land=None).shape
        (2, 4)
        """
        check_choices(metric, boundary)
        step, buffer = number(step, "step", zero=False), number(buffer, "buffer", zero=True)
        if crs is not None:
            crs = projected_crs(crs)
            edges = projected_edges(crs, lon, lat, x, y, step, buffer)
        elif x is None and y is None:
            edges = lonlat_edges(lon, lat, step, buffer)
        else:
            raise InputError("x and y bounds need a projection. Give crs=, or use lon and lat.")
        settings: dict[str, Any] = dict(metric=metric, boundary=boundary, snap_km=snap_km, crs=crs)
        if land is None:
            sea = np.ones((edges[1].size - 1, edges[0].size - 1), dtype=bool)
            return cls(*edges, sea, *_all_open(sea), **settings)
        # Imported here because shapely is slow to load.
        from gridmove.space.coast.passages import cut_coast

        sea, open_x, open_y, shore = cut_coast(land, *edges, crs)
        return cls(*edges, sea, open_x, open_y, shore=shore, **settings)

    @classmethod
    def from_fields(
        cls,
        source: Any,
        *,
        metric: str = "sphere",
        boundary: str = "reflect",
        snap_km: float | None = None,
        crs: Any = None,
        variables: str | Iterable[str] | None = None,
        axes: Mapping[str, str] | None = None,
        select: Mapping[str, float | str] | None = None,
        missing: Missing = None,
        directions: Mapping[str, str] | None = None,
        columns: Mapping[str, str | None] | None = None,
        where: Mapping[str, Any] | None = None,
        dayfirst: bool | None = None,
        timezone: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> Self:
        """Make a grid of a dataset's own cells. Sea cells that share an edge are neighbours.

        Parameters
        ----------
        source : path, pattern, xarray.Dataset, xarray.DataArray, pandas.DataFrame or list
            Fields on evenly spaced cells, in any form that `read_fields` takes. A cell is sea if
            every variable has a value there at some time, and any relief is below sea level. A
            curvilinear source gives lon/lat cells of about its own size.
        metric, boundary, snap_km
            As in `from_bounds`.
        crs : optional
            The projection of a dataset on x and y that does not state its own.
        variables, axes, select, missing, directions, columns, where, dayfirst, decimal : optional
            As in `read_fields`.
        timezone, encoding, sheet : optional
            As in `read_fields`.

        Notes
        -----
        Axes must be even to 1% of a step, and all variables must have the same cells. A doubled
        seam counts once, and a row that is centred on a pole is left out.
        """
        table = dict(columns=columns, where=where, dayfirst=dayfirst, timezone=timezone)
        table |= dict(decimal=decimal, encoding=encoding, sheet=sheet)
        choices = Choices.checked(variables, axes, select, missing, directions, crs, **table)
        x_edges, y_edges, sea, crs = read_mask(source, choices, Grid._read_table)
        settings: dict[str, Any] = dict(metric=metric, boundary=boundary, snap_km=snap_km, crs=crs)
        return cls(x_edges, y_edges, sea, *_all_open(sea), **settings)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """Rebuild the grid that `to_dataset` stored."""
        return cls(**saved.unpack(dataset))

    def to_dataset(self) -> xr.Dataset:
        """Return the grid as plain variables, which come back from NetCDF exactly.

        Notes
        -----
        The settings are attributes. `x_edges`, `y_edges` and `sea` are the cells, and `open_x` and
        `open_y` are 0 where land blocks a face. If a coast was cut, `shore_points`, `shore_sizes`
        and `shore_home` give its pieces of water: their corners, how many each has, and each one's
        cell as ``row * nx + column``. `shore_leads` pairs pieces with their nearest sea cells.
        """
        return saved.pack(self)

    def to_map(self, values: ArrayLike) -> np.ndarray:
        """Spread values of shape (..., n_cells) to (..., ny, nx), with NaN on land."""
        values = np.asarray(values, dtype=float)
        if values.shape[-1:] != (self.n_cells,):
            raise InputError(
                f"The values have shape {values.shape}. Give one for each of the "
                f"{self.n_cells} sea cells along the last axis."
            )
        result = np.full(values.shape[:-1] + self.shape, np.nan)
        result[..., self.rows, self.columns] = values
        return result

    def coords(self) -> dict[str, xr.Variable]:
        """Return xarray coordinates, with CF attributes, for maps on `dims`."""
        if self.crs is None:
            y = {"standard_name": "latitude", "units": "degrees_north"}
            x = {"standard_name": "longitude", "units": "degrees_east"}
        else:
            shared = {"units": "km", "crs_wkt": self.crs.to_wkt()}
            y, x = ({"standard_name": f"projection_{a}_coordinate", **shared} for a in "yx")
        axes = zip(self.dims, (self.y, self.x), (y, x), strict=True)
        return {dim: xr.Variable(dim, values.copy(), attrs) for dim, values, attrs in axes}

    def locate(
        self, lon: ArrayLike, lat: ArrayLike, *, component: ArrayLike | None = None
    ) -> Located:
        """Find the sea cell of each position. Cells are [west, east) by [south, north).

        A position in a land cell moves to the nearest sea cell within `snap_km`. If land came from
        polygons, that is the nearest by water, and a position in water that land divides from the
        rest of its cell moves too.

        Parameters
        ----------
        lon, lat : array_like
            Degrees, in any longitude convention. NaN gives cell -1 and sets no flag.
        component : int or array_like, optional
            Accept only cells with this label in `component`, moving positions as above. -1 is any.

        Returns
        -------
        Located
            The cell of each position, or -1, and what became of it.
        """
        return locate(self, lon, lat, component)

    def same_as(self, other: object) -> bool:
        """Tell whether another grid has the same cells, faces, metric, boundary and projection."""
        return other is self or (
            isinstance(other, Grid)
            and (self.metric, self.boundary, self.crs) == (other.metric, other.boundary, other.crs)
            and np.array_equal(self.sea, other.sea)
            and np.allclose(self.x_edges, other.x_edges, rtol=0, atol=1e-9 * self.step_x)
            and np.allclose(self.y_edges, other.y_edges, rtol=0, atol=1e-9 * self.step_y)
            and np.array_equal(self.neighbours, other.neighbours)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that a copy's arrays are read-only too.
        return type(self), tuple(getattr(self, each.name) for each in fields(self))

    def __repr__(self) -> str:
        (y, x), unit = self.dims, "degrees" if self.crs is None else "km"
        return (
            f"<Grid: {x} {self.x_edges[0]:g} to {self.x_edges[-1]:g}, {y} {self.y_edges[0]:g} to "
            f"{self.y_edges[-1]:g}, step {self.step_x:g} by {self.step_y:g} {unit}, "
            f"{self.n_cells:,} sea cells of {self.sea.size:,}, {self.metric}, {self.boundary}>"
        )


def _all_open(sea: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ny, nx = sea.shape
    return np.ones((ny, nx + 1), dtype=bool), np.ones((ny + 1, nx), dtype=bool)
