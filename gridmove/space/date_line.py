"""Polygons whose longitudes jump at the date line, or at any other seam."""

import warnings
from typing import Any

import numpy as np
import shapely

from gridmove.errors import GridmoveWarning, InputError


def continuous(geometries: Any, what: str, crs: Any = None, strict: bool = True) -> list[Any]:
    """Return the single polygons of some geometries, with longitudes that run on past the seam.

    Parameters
    ----------
    geometries : array_like of shapely geometries
        In longitude and latitude.
    what : str
        Their name in messages.
    crs : pyproj.CRS, optional
        Their geographic system, whose unit may not be the degree.
    strict : bool
        Whether to refuse an outline that goes round the globe even if it is valid as drawn.
    """
    degree = 1.0 if crs is None else np.degrees(crs.axis_info[0].unit_conversion_factor)
    parts = shapely.get_parts(shapely.get_parts(geometries))
    parts = parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)]
    west, _, east, _ = shapely.bounds(parts).reshape(-1, 4).T
    for i in np.flatnonzero((east - west) * degree > 180):
        if isinstance(parts[i], shapely.Polygon):
            parts[i] = _joined(parts[i], what, degree, strict)
    return list(parts)


def _joined(polygon: shapely.Polygon, what: str, degree: float, strict: bool) -> shapely.Polygon:
    rings = [shapely.get_coordinates(ring) * degree for ring in shapely.get_rings(polygon)]
    lon, lat = rings[0].T
    jumps = np.abs(np.diff(lon))
    # An edge of exactly 360 degrees closes a band round the globe, unless it doubles back.
    torn = (jumps > 180) & ((jumps < 360 - 1e-9) | (not polygon.is_valid))
    if np.abs(lon).max() > 180 + 1e-6:
        torn &= jumps > 270  # from 0 to 360, the Pacific alone is wider than 180 degrees
    if not torn.any():
        return polygon
    lon = np.unwrap(lon, period=360)
    if abs(lon[-1] - lon[0]) > 180:
        # One long edge may be meant, as along a pole or round the back of a continent.
        if polygon.is_valid and (not strict or (np.abs(lat[1:][torn]) > 89.9).all()):
            return polygon
        raise InputError(
            f"The outline of {what} goes round the globe, so its inside is unclear. Close it "
            "along the date line, or give it in a polar projection."
        )
    warnings.warn(
        f"An edge of {what} spans {jumps[torn].max():g} degrees of longitude. It is read the "
        f"short way round, so the polygon runs from {lon.min():g} to {lon.max():g}. To be "
        "explicit, let longitudes run on past 180, or put a point in the middle of a long edge.",
        GridmoveWarning,
        stacklevel=3,
    )
    rings[0][:, 0] = lon
    for hole in rings[1:]:
        hole[:, 0] = lon.min() + (hole[:, 0] - lon.min()) % 360
    return shapely.Polygon(rings[0] / degree, [hole / degree for hole in rings[1:]])
