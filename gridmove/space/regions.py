"""The user's polygons, as the share of each cell that lies in each."""

import os
import warnings
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from gridmove.errors import GridmoveWarning, InputError
from gridmove.space.cells import Cells
from gridmove.space.date_line import continuous
from gridmove.space.land import land_polygons, polygons_of

_FORMS = (
    "Give a file of polygons, a GeoDataFrame, or a mapping of names to shapely polygons or "
    "(west, south, east, north) boxes."
)
_SLIVER = 1e-9  # a share of a cell that is only rounding
_DISTORTED = 0.2  # the change in a region's area, in whole cells, from which there is a warning
_OVERLAP = 1e-3  # boundaries that were drawn or projected apart may share this much of a cell


def region_weights(
    grid: Cells, regions: Any, *, disjoint: bool = False
) -> tuple[list[str], np.ndarray]:
    """Return the share of each sea cell's area that lies in each region.

    Parameters
    ----------
    grid : Grid
        The cells. A coastal cell counts with its whole area, as it does in the model.
    regions : Regions, path, GeoDataFrame, GeoSeries or mapping
        A mapping takes names to shapely polygons or to (west, south, east, north) boxes, in
        degrees. ``(170, 0, -170, 10)`` crosses the date line. A table's names are its index if
        that is text or has a name, else its column `name` or `region`, else its only column of
        text, else the index. Rows with the same name are one region.
    disjoint : bool
        Whether to refuse regions that overlap. If so, a cell's shares add up to at most 1.

    Returns
    -------
    names : list of str
        In the order given, and then any `Regions.rest`.
    weights : numpy.ndarray
        (regions, cells), from 0 to 1.
    """
    names, weights = _weights(grid, regions, disjoint)
    left = 1 - weights.sum(axis=0)
    return _with_rest(regions, names, weights, np.where(left < _SLIVER, 0.0, left))


def _rest(regions: Any) -> str | None:
    """Return the name that a `Regions` gives to all that lies outside its polygons."""
    return None if isinstance(regions, pd.DataFrame | pd.Series) else getattr(regions, "rest", None)


def _with_rest(
    regions: Any, names: list[str], rows: np.ndarray, left: np.ndarray
) -> tuple[list[str], np.ndarray]:
    if not (rest := _rest(regions)):
        return names, rows
    if not left.any():
        raise InputError(f"No cell is left for the region {rest!r}. Leave rest out.")
    return [*names, rest], np.vstack([rows, left])


def _weights(grid: Cells, regions: Any, disjoint: bool) -> tuple[list[str], np.ndarray]:
    named, crs = read_regions(regions)
    names = list(named)
    shapes = [_on_grid(grid, name, parts, crs) for name, parts in named.items()]
    x, y = grid.x_edges, grid.y_edges
    cells = shapely.box(x[grid.columns], y[grid.rows], x[grid.columns + 1], y[grid.rows + 1])
    weights = np.array([_shares(grid, cells, shape) for shape in shapes])
    if empty := [name for name, row in zip(names, weights, strict=True) if not row.any()]:
        raise InputError(
            f"No sea cell of the grid lies in {', '.join(map(repr, empty))}. Leave such regions "
            "out, or check them: a box is (west, south, east, north), and polygons that state no "
            "projection are read as longitude and latitude."
        )
    if disjoint:
        for a, b in shapely.STRtree(shapes).query(shapes, "intersects").T:
            if a < b and _shares(grid, cells, shapes[a] & shapes[b]).max() > _OVERLAP:
                raise InputError(
                    f"The regions {names[a]!r} and {names[b]!r} overlap, so a fish could be in "
                    "both. Cut one of them back."
                )
        weights /= np.maximum(weights.sum(axis=0), 1)
    return names, weights


def region_cells(
    grid: Cells, regions: Any, *, disjoint: bool = False
) -> tuple[list[str], np.ndarray]:
    """Return the regions' names and their whole cells, as (regions, cells) of True or False.

    A region has the cells that it covers at least half of. With `disjoint`, a cell that the regions
    together cover half of goes to the one with most of it, or in a tie to the first. Sharing a cell
    would make fish that stay in it seem to cross the border.
    """
    names, weights = _weights(grid, regions, disjoint)
    members = weights >= 0.5 - _SLIVER
    if disjoint:
        largest = np.arange(len(names))[:, None] == weights.round(9).argmax(axis=0)
        members = largest & (weights.sum(axis=0) >= 0.5 - _SLIVER)
    for name, ratio in zip(names, members @ grid.area / (weights @ grid.area), strict=True):
        if ratio == 0:
            raise InputError(
                f"The region {name!r} covers too little of any cell to have one of its own. Join "
                "it to another, or fit on smaller cells."
            )
        if abs(ratio - 1) > _DISTORTED:
            warnings.warn(
                f"In whole cells, the region {name!r} has {ratio:.0%} of its area. Draw it along "
                "the cells' edges, or fit on smaller cells.",
                GridmoveWarning,
                stacklevel=4,
            )
    return _with_rest(regions, names, members, members.sum(axis=0) == 0)


def region_of(regions: Any, lon: np.ndarray, lat: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the regions' names, and the number of the one that holds each position, or -1.

    A position on a shared border goes to the first. One inside two regions is refused.
    """
    named, crs = read_regions(regions)
    names, x, y = list(named), (np.asarray(lon, dtype=float) + 180) % 360 - 180, np.asarray(lat)
    if crs is not None:
        import pyproj

        x, y = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform(x, y)
    turn = 360 if crs is None else 2 * np.pi / crs.axis_info[0].unit_conversion_factor
    turns = round(turn, 6) * np.array([-1, 0, 1] if crs is None or crs.is_geographic else [0])
    touched, inside = np.zeros((2, len(names), len(x)), dtype=bool)
    for j, (name, parts) in enumerate(named.items()):
        for part in shapely.make_valid(_in_degrees(name, parts) if crs is None else parts):
            shapely.prepare(part)
            for turn in turns:
                touched[j] |= shapely.intersects_xy(part, x + turn, y)
                inside[j] |= shapely.contains_xy(part, x + turn, y)
    for k in np.flatnonzero(inside.sum(axis=0) > 1):
        a, b = np.flatnonzero(inside[:, k])[:2]
        raise InputError(
            f"The regions {names[a]!r} and {names[b]!r} overlap at lon {lon[k]:g}, lat "
            f"{lat[k]:g}, so a fish there is in both. Cut one of them back."
        )
    if rest := _rest(regions):
        names, touched = [*names, rest], np.vstack([touched, ~np.isnan(np.add(lon, lat))])
    return names, np.where(touched.any(axis=0), touched.argmax(axis=0), -1)


def read_regions(regions: Any) -> tuple[dict[str, list[shapely.Geometry]], Any]:
    """Return each region's geometries, and their projection, which is None for degrees."""
    crs = None
    if not isinstance(regions, pd.DataFrame | pd.Series):  # which may have such a column
        regions = getattr(regions, "polygons", regions)
    if isinstance(regions, Mapping) and regions.get("type") != "FeatureCollection":
        pairs = [(name, _geometry(str(name), given)) for name, given in regions.items()]
    else:
        table = _table(regions)
        pairs = list(zip(_names(table), table.geometry, strict=True))
        if table.crs is not None and not table.crs.equals("EPSG:4326", ignore_axis_order=True):
            crs = table.crs
    named: dict[str, list[shapely.Geometry]] = {}
    for name, shape in pairs:
        if shape is None or shape.is_empty or shapely.get_dimensions(shape) < 2:
            raise InputError(f"The region {str(name)!r} encloses nothing. Give it a polygon.")
        if not np.isfinite(shapely.get_coordinates(shape)).all():
            raise InputError(f"The region {str(name)!r} has a missing coordinate. Fill it in.")
        geographic = crs is not None and crs.is_geographic
        parts = continuous([shape], repr(str(name)), crs) if geographic else [shape]
        named.setdefault(str(name), []).extend(parts)
    if not named:
        raise InputError(f"There are no regions. {_FORMS}")
    return named, crs


def _table(regions: Any) -> Any:
    import geopandas

    if isinstance(regions, str | os.PathLike):
        path = Path(regions).expanduser()
        if not path.exists():
            raise InputError(f"Cannot read regions from {path}: there is no such file. {_FORMS}")
        read = geopandas.read_parquet if "parquet" in path.suffix else geopandas.read_file
        try:
            regions = read(path)
        except (ImportError, OSError, RuntimeError, ValueError) as error:
            raise InputError(f"Cannot read regions from {path.name} ({error}). {_FORMS}") from None
    elif isinstance(regions, Mapping):
        regions = geopandas.GeoDataFrame.from_features(regions)
    if isinstance(regions, geopandas.GeoSeries):
        return geopandas.GeoDataFrame(geometry=regions)
    if not isinstance(regions, geopandas.GeoDataFrame) or regions.active_geometry_name is None:
        raise InputError(f"This {type(regions).__name__} holds no named polygons. {_FORMS}")
    return regions


def _names(table: Any) -> Any:
    names = table.index
    if names.name is None and pd.api.types.is_integer_dtype(names):
        columns = [c for key in ("name", "region") for c in table if str(c).lower() == key]
        text = [c for c in table if pd.api.types.infer_dtype(table[c]) == "string"]
        if columns or len(text) == 1:
            names = table[(columns or text)[0]]
    if any(name is None or name is pd.NA or name != name for name in names):
        raise InputError(f"A polygon has no name in {names.name!r}. Name it, or leave it out.")
    return names


def _geometry(name: str, given: Any) -> shapely.Geometry:
    if isinstance(given, shapely.Geometry):
        return given
    listed = isinstance(given, list | tuple) or np.ndim(given) == 1
    if listed and len(given) == 4 and all(isinstance(x, Real) for x in given):
        west, south, east, north = map(float, given)
        east += 360 * (east < west)
        if -90 <= south < north <= 90 and west < east <= west + 360:
            # Short edges, so that a wide box is not taken to go the other way round.
            return shapely.segmentize(shapely.box(west, south, east, north), 90)
    raise InputError(
        f"The region {name!r} is {given!r}. Give a shapely polygon, or (west, south, east, north) "
        "in degrees with south below north."
    )


def _on_grid(grid: Cells, name: str, parts: list[shapely.Geometry], crs: Any) -> shapely.Geometry:
    """Return a region in the grid's coordinates, cut to the grid."""
    source: Any
    if crs is not None:
        import geopandas

        source = geopandas.GeoSeries(parts, crs=crs)
    else:
        source = _in_degrees(name, parts)
    bounds = (grid.x_edges[0], grid.y_edges[0], grid.x_edges[-1], grid.y_edges[-1])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GridmoveWarning)  # a region off the grid is refused
            return land_polygons(bounds, grid.crs, source)
    except InputError as error:
        raise InputError(
            f"The region {name!r} cannot be put on the grid. Check that it is a polygon, and that "
            "its stated projection is right."
        ) from error


def _in_degrees(name: str, parts: list[shapely.Geometry]) -> list[shapely.Geometry]:
    """Return the polygons of a region that states no projection."""
    if (np.abs(shapely.bounds(parts)) > [541, 90.01, 541, 90.01]).any():
        raise InputError(
            f"The coordinates of {name!r} are not longitudes and latitudes, in that order. State "
            "their projection, as in geopandas.GeoSeries(polygons, index=names, crs='EPSG:3035')."
        )
    return continuous(parts, repr(name))


def _shares(grid: Cells, cells: np.ndarray, shape: shapely.Geometry) -> np.ndarray:
    shape = shapely.MultiPolygon(list(polygons_of(shape)))
    shapely.prepare(shape)
    shares = shapely.covers(shape, cells).astype(float)
    cut = shapely.intersects(shape, cells) & (shares == 0)
    shares[cut] = _area(grid, shapely.intersection(cells[cut], shape)) / _area(grid, cells[cut])
    return np.where(shares < _SLIVER, 0.0, np.where(shares > 1 - _SLIVER, 1.0, shares))


def _area(grid: Cells, shapes: np.ndarray) -> np.ndarray:
    if grid.metric == "sphere":  # area is even in longitude and the sine of latitude
        shapes = shapely.transform(
            shapely.segmentize(shapes, grid.step_y / 16),
            lambda xy: np.column_stack([xy[:, 0], np.sin(np.radians(xy[:, 1]))]),
        )
    return shapely.area(shapes)
