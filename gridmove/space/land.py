"""Land from the shipped coastline, from polygons or from a field, in a grid's coordinates."""

import os
import warnings
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
import xarray as xr

from gridmove.errors import GridmoveWarning, InputError
from gridmove.space.date_line import continuous
from gridmove.space.projection import (
    km_per_crs_unit,
    lonlat_window,
    project,
    projected_crs,
    unproject,
)
from gridmove.space.raster.mask import read_mask
from gridmove.space.raster.sources import is_gridded

if TYPE_CHECKING:
    from pyproj import CRS

Bounds = tuple[float, float, float, float]


def land_polygons(bounds: Bounds, crs: Any = None, land: Any = "coastline") -> shapely.MultiPolygon:
    """Return the land within a rectangle, in a grid's coordinates.

    Parameters
    ----------
    bounds : tuple of float
        (west, south, east, north) in degrees, where east may pass 180, or in km with `crs`.
    crs : optional
        The grid's projection.
    land : optional
        As in `Grid.from_bounds`.

    Returns
    -------
    shapely.MultiPolygon
        The land, cut to the rectangle. It may be empty.
    """
    if not (bounds[0] < bounds[2] and bounds[1] < bounds[3]):
        raise InputError(
            f"bounds={bounds!r} hold nothing. Give (west, south, east, north), with east above "
            "west: past 180 to cross the date line."
        )
    crs = None if crs is None else projected_crs(crs)
    shipped = isinstance(land, str) and land == "coastline"
    if land is None:
        return shapely.MultiPolygon()
    if shipped:
        parts, own_crs = _coastline(), None
    elif _is_field(land):
        parts, own_crs = _field_land(land, bounds, crs)
    else:
        parts, own_crs = _read_polygons(land)

    if own_crs is not None and own_crs == crs:
        parts = shapely.transform(parts, lambda xy: xy * km_per_crs_unit(own_crs))
    else:
        parts = parts if own_crs is None else _to_degrees(parts, own_crs)
        parts = _clip_degrees(parts, bounds) if crs is None else _to_km(parts, bounds, crs)
    result = shapely.MultiPolygon(list(polygons_of(shapely.union_all(_clip(parts, bounds)))))
    if result.is_empty and not shipped and not _is_field(land):
        warnings.warn(
            "None of the land polygons reaches the grid, so all of it is sea. Check their "
            "projection: polygons that state none are read as longitude and latitude.",
            GridmoveWarning,
            stacklevel=4,
        )
    return result


def polygons_of(geometries: Any) -> np.ndarray:
    """Return the single polygons in some geometries, without any lines and points."""
    parts = shapely.get_parts(geometries)
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts = shapely.get_parts(parts)
    return parts[shapely.area(parts) > 0]


def _repaired(parts: np.ndarray) -> np.ndarray:
    valid = shapely.is_valid(parts)
    return np.concatenate([parts[valid], polygons_of(shapely.make_valid(parts[~valid]))])


@cache
def _coastline() -> np.ndarray:
    with (files(__package__) / "coastline" / "land.npz").open("rb") as file, np.load(file) as data:
        points, offsets = data["steps"].cumsum(axis=1).T / 1e4, (data["rings"], data["polygons"])
    kind = shapely.GeometryType.POLYGON
    return _repaired(shapely.from_ragged_array(kind, np.ascontiguousarray(points), offsets))


def _is_field(land: Any) -> bool:
    if isinstance(land, str | os.PathLike):
        return is_gridded(Path(land).expanduser())
    return isinstance(land, xr.Dataset | xr.DataArray)


def _read_polygons(land: Any) -> tuple[np.ndarray, "CRS | None"]:
    """Return valid polygons and their projection, which is None for plain degrees."""
    import geopandas

    if isinstance(land, str | os.PathLike):
        path = Path(land).expanduser()
        if not path.exists():
            raise InputError(
                f"Cannot read land from {path}: there is no such file. Check the path, or use "
                "land='coastline' or land=None."
            )
        try:
            land = geopandas.read_file(path)
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(
                f"Cannot read land from {path.name} ({error}). Give a file of polygons that "
                "geopandas reads, such as a shapefile, GeoPackage or GeoJSON."
            ) from None
    crs = None
    if isinstance(land, geopandas.GeoDataFrame | geopandas.GeoSeries):
        land, crs = list(land.geometry.dropna()), land.crs
    shapes = list(land) if isinstance(land, list | tuple | np.ndarray) else [land]
    if not all(isinstance(shape, shapely.Geometry) for shape in shapes):
        raise InputError(
            f"Cannot take land from this {type(land).__name__}. Give 'coastline', None, polygons "
            "(a path, GeoDataFrame or shapely geometry) or an xarray field."
        )
    geometries = np.array([shape for shape in shapes if not shape.is_empty], dtype=object)
    if geometries.size == 0 or (shapely.get_dimensions(geometries) < 2).any():
        raise InputError(
            "The land is empty, or holds lines or points, which enclose nothing. Give polygons "
            "only, or land=None for no land."
        )
    if crs is not None and crs.equals("EPSG:4326", ignore_axis_order=True):
        crs = None
    if crs is None and (np.abs(shapely.bounds(geometries)) > [541, 90.01, 541, 90.01]).any():
        raise InputError(
            "The land's coordinates are not longitudes and latitudes. State their projection, "
            "as in geopandas.GeoSeries(polygons, crs='EPSG:3035')."
        )
    if crs is None or crs.is_geographic:
        geometries = np.array(continuous(geometries, "the land", crs, strict=False), dtype=object)
    return polygons_of(shapely.make_valid(shapely.force_2d(geometries))), crs


def _field_land(field: Any, bounds: Bounds, crs: "CRS | None") -> tuple[np.ndarray, "CRS | None"]:
    """Return a field's land cells as rectangles, and their projection."""
    x_edges, y_edges, sea, own_crs = read_mask(field)
    # Coordinates are often rounded, so the outermost cells are given a little more reach.
    for edges in (x_edges, y_edges):
        edges[[0, -1]] += np.array([-0.01, 0.01]) * (edges[1] - edges[0])
    x, y = np.meshgrid(np.linspace(*bounds[::2], 201), np.linspace(*bounds[1::2], 201))
    if own_crs != crs:
        x, y = (x, y) if crs is None else unproject(crs, x, y)
        x, y = (x, y) if own_crs is None else project(own_crs, x, y)
    if own_crs is None:
        x = x_edges[0] + (x - x_edges[0]) % 360
    if not ((x >= x_edges[0]) & (x <= x_edges[-1]) & (y >= y_edges[0]) & (y <= y_edges[-1])).all():
        raise InputError(
            "The field given as land does not cover the whole grid with its buffer. Give a larger "
            "field or smaller bounds, or use Grid.from_fields for the field's own cells."
        )
    change = np.diff(np.pad(~sea, ((0, 0), (1, 1))).astype(np.int8), axis=1)
    (row, start), stop = np.nonzero(change == 1), np.nonzero(change == -1)[1]
    unit = 1.0 if own_crs is None else km_per_crs_unit(own_crs)
    corners = (x_edges[start], y_edges[row], x_edges[stop], y_edges[row + 1])
    runs = shapely.box(*(corner / unit for corner in corners))
    # Joined first: rows that were projected one by one would part, and leave channels.
    return polygons_of(shapely.union_all(runs)), own_crs


def _to_degrees(parts: np.ndarray, crs: "CRS") -> np.ndarray:
    """Return polygons in continuous longitudes, so that none is torn at the date line."""
    import pyproj

    transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    longest = 10 / km_per_crs_unit(crs) if crs.is_projected else 0.1

    def filled(ring: shapely.LinearRing) -> shapely.Geometry:
        lon, lat = transformer.transform(*shapely.get_coordinates(ring).T)
        if not (np.isfinite(lon).all() and np.isfinite(lat).all()):
            raise InputError(
                f"Some land lies outside its stated projection, {crs.name}. Check the projection."
            )
        points = np.column_stack([np.unwrap(lon, period=360), lat])
        if abs(points[-1, 0] - points[0, 0]) > 180:  # the ring goes round a pole
            pole = np.copysign(90, lat.mean())
            points = np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole]])
        return shapely.union_all(polygons_of(shapely.make_valid(shapely.Polygon(points))))

    # Polygons that touch are joined first, or they would part as their edges bend.
    joined = polygons_of(shapely.union_all(parts))
    result = []
    for polygon in shapely.segmentize(joined, longest):
        shape = filled(polygon.exterior)
        if polygon.interiors:
            holes = np.array([filled(ring) for ring in polygon.interiors])
            shape = shape.difference(shapely.union_all(_clip_degrees(holes, shape.bounds)))
        result.append(shape)
    return polygons_of(np.array(result, dtype=object))


def _clip(parts: np.ndarray, bounds: Bounds) -> np.ndarray:
    west, south, east, north = shapely.bounds(parts).reshape(-1, 4).T
    near = (west < bounds[2]) & (east > bounds[0]) & (south < bounds[3]) & (north > bounds[1])
    return polygons_of(shapely.intersection(_repaired(parts[near]), shapely.box(*bounds)))


def _clip_degrees(parts: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Return the polygons within bounds, from whichever turn of longitude they are in."""
    if parts.size == 0:
        return parts
    west, _, east, _ = shapely.total_bounds(parts)
    turns = np.arange(np.ceil((bounds[0] - east) / 360), np.floor((bounds[2] - west) / 360) + 1)
    shifted = [shapely.transform(parts, np.array([360 * turn, 0]).__add__) for turn in turns]
    return _clip(np.concatenate([parts[:0], *shifted]), bounds)


def _to_km(parts: np.ndarray, bounds: Bounds, crs: "CRS") -> np.ndarray:
    west, south, east, north = lonlat_window(crs, bounds)
    # Round a pole, two halves that overlap leave no slit at the seam.
    spans = [(west, east)] if east - west < 360 else [(-181, 1), (-1, 181)]
    joined = [shapely.union_all(_clip_degrees(parts, (w, south, e, north))) for w, e in spans]
    dense = shapely.segmentize(polygons_of(joined), 0.1)
    return shapely.transform(dense, lambda points: np.column_stack(project(crs, *points.T)))
