"""Where on the globe a source's x and y lie. Errors speak of a variable as "it"."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.space.projection import km_per_crs_unit
from gridmove.space.raster.curvilinear import Curvilinear, east_and_north, unit_vectors
from gridmove.space.raster.variables import SourceVariable

if TYPE_CHECKING:
    from pyproj import CRS

_KM = {"m": 1e-3, "meter": 1e-3, "metre": 1e-3, "km": 1.0, "kilometer": 1.0, "kilometre": 1.0}
_CRS_KEYS = ("crs_wkt", "spatial_ref", "crs")


def stated_crs(found: SourceVariable) -> Any:
    """Return the projection or rotated pole that a variable or its file states, for pyproj."""
    import pyproj

    others = (variable.attrs for variable in found.dataset.variables.values())
    for attrs in (found.grid_mapping, *others, found.dataset.attrs):
        for key in _CRS_KEYS:
            if key in attrs:
                return attrs[key]
        if "grid_mapping_name" in attrs:
            try:
                return pyproj.CRS.from_cf(dict(attrs))
            except (pyproj.exceptions.CRSError, KeyError) as error:
                raise InputError(f"its grid mapping cannot be read ({error}). Pass crs=.") from None
    raise InputError(
        f"it is on {found.x.name!r} and {found.y.name!r}, and does not state its projection. Pass "
        f"crs=, or axes={{'lon': {found.x.name!r}, 'lat': {found.y.name!r}}} "
        "if they are degrees."
    )


def own_crs(found: SourceVariable) -> "CRS | None":
    """Return the projection or rotated pole of a variable's x and y, if it is known."""
    if found.projected:
        import pyproj

        with suppress(InputError, pyproj.exceptions.CRSError):
            crs = pyproj.CRS.from_user_input(stated_crs(found))
            if crs.is_derived and crs.is_geographic if found.rotated else crs.is_projected:
                return crs
    return None


def km_per_unit(axis: xr.DataArray, crs: "CRS") -> float:
    """Return the km in one unit of a projected axis."""
    units = str(axis.attrs.get("units", "")).strip().lower()
    if not units:
        return km_per_crs_unit(crs)
    if units.removesuffix("s") not in _KM:
        raise InputError(f"The axis {axis.name!r} is in {units!r}. Give it in 'm' or 'km'.")
    return _KM[units.removesuffix("s")]


def centres(found: SourceVariable) -> tuple[Floats, Floats] | None:
    """Return the longitude and latitude of every cell, by row and column, if they can be known."""
    if found.lonlat is not None:
        return found.lonlat
    if (crs := own_crs(found)) is not None:
        return _degrees(crs, *_in_own_units(found, crs))
    if found.rotated:
        raise InputError(
            f"its axes {found.x.name!r} and {found.y.name!r} are about a rotated pole, and it does "
            "not say where that is. Keep the file's grid mapping or its two-dimensional longitudes "
            "and latitudes with it."
        )
    return None


def headings(
    found: SourceVariable, crs: "CRS | None", rows: slice, columns: slice
) -> dict[str, Floats]:
    """Return the eastward and northward parts of the source's "x" and "y", by row and column."""
    if crs is not None:
        x, y = (each[rows, columns] for each in _in_own_units(found, crs))
        lon, lat = _degrees(crs, x, y)
        small = 1e-4 if found.rotated else 0.01 / km_per_crs_unit(crs)
        ahead = {"x": _degrees(crs, x + small, y), "y": _degrees(crs, x, y + small)}
        return {
            axis: east_and_north(unit_vectors(*there) - unit_vectors(lon, lat), lon, lat)
            for axis, there in ahead.items()
        }
    assert found.lonlat is not None
    source = Curvilinear(*found.lonlat)
    cells = np.arange(source.placed.size).reshape(source.shape)[rows, columns]
    steps = source.steps(cells.ravel()).reshape(*cells.shape, 2, 3)
    lon, lat = source.lon[rows, columns], source.lat[rows, columns]
    y, x = (east_and_north(steps[:, :, axis], lon, lat) for axis in (0, 1))
    if found.x.ndim == 1 and found.x[-1] < found.x[0]:
        x = -x
    # A model's y is to the left of its x, even in a file that lists its rows from the north.
    return {"x": x, "y": -y if np.nansum(x[0] * y[1] - x[1] * y[0]) < 0 else y}


def _in_own_units(found: SourceVariable, crs: "CRS") -> tuple[Floats, Floats]:
    x, y = (
        axis.to_numpy().astype(np.float64)
        * (1 if found.rotated else km_per_unit(axis, crs) / km_per_crs_unit(crs))
        for axis in (found.x, found.y)
    )
    across, up = np.meshgrid(x, y, copy=False)
    return across, up


def _degrees(crs: "CRS", x: Floats, y: Floats) -> tuple[Floats, Floats]:
    import pyproj

    lon, lat = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(x, y)
    return np.where(np.isfinite(lon), lon, np.nan), np.where(np.isfinite(lat), lat, np.nan)
