"""Which coordinates of a field are its horizontal and time axes, and where its cells lie."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridmove.errors import InputError

_EAST = {"degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"}
_NORTH = {"degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"}
_NAMES = {
    "lon": {"lon", "longitude", "long", "lons", "nav_lon", "xt_ocean", "geolon", "tlong", "ulong"},
    "lat": {"lat", "latitude", "lats", "nav_lat", "yt_ocean", "geolat", "tlat", "ulat"},
    "x": {"x", "easting", "xc"},
    "y": {"y", "northing", "yc"},
    "time": {"time", "t", "date", "month", "months", "time_counter", "valid_time", "ocean_time"},
}
_STANDARD_NAMES = {
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "time": "time",
}
# Ocean models name the points of a staggered grid, as in lon_rho, geolat_c and nav_lon_grid_U.
_STAGGERED = re.compile(r"(?:geo|nav_)?(lon|lat)_(?:rho|psi|(?:grid_)?[tuvcf])")
_ROTATED = {"grid_longitude": "x", "grid_latitude": "y", "rlon": "x", "rlat": "y"}
# How far a centre may lie from its even place, in steps: files often round their coordinates.
_EVEN = 0.01


class Axes(NamedTuple):
    """The names of a field's axes.

    Attributes
    ----------
    x, y : str
        Longitude and latitude, or projected x and y. They have one dimension each, unless the
        field is curvilinear and has no others.
    time : str or None
        The time or month dimension, or a coordinate along it. None for a static field.
    projected : bool
        True if `x` and `y` are not longitude and latitude.
    """

    x: str
    y: str
    time: str | None
    projected: bool


def find_axes(source: xr.Dataset | xr.DataArray, named: Mapping[str, str] | None = None) -> Axes:
    """Find the horizontal and time axes, by CF attributes and then by usual names.

    Parameters
    ----------
    source : xarray.Dataset or xarray.DataArray
        A field on rows and columns. Its times may be decoded or not.
    named : mapping, optional
        The user's own name for any of "lon", "lat", "x", "y" and "time".

    Returns
    -------
    Axes
        The names.

    Raises
    ------
    InputError
        If the horizontal axes are missing or ambiguous.
    """
    variables = source.variables if isinstance(source, xr.Dataset) else source.coords.variables
    found: dict[str, list[str]] = {role: [] for role in _NAMES}
    roles = {name: role for role, name in (named or {}).items()}
    for name, variable in variables.items():
        role = roles.get(str(name)) or role_of(str(name), variable)
        if role and variable.ndim == 1:
            found[role].append(str(name))
    for role, names in found.items():
        chosen = [name for name in names if name in roles]
        found[role] = chosen or [name for name in names if name in source.dims] or names
    times = found["time"] or [str(d) for d in source.dims if str(d).lower() in _NAMES["time"]]
    for x, y in (("lon", "lat"), ("x", "y")):
        if not (found[x] and found[y]):
            continue
        if len(found[x]) > 1 or len(found[y]) > 1:
            raise InputError(
                f"The field has several horizontal axes ({', '.join(found[x] + found[y])}). "
                f"Name the pair, as in axes={{{x!r}: {found[x][0]!r}, {y!r}: {found[y][0]!r}}}."
            )
        if variables[found[x][0]].dims == variables[found[y][0]].dims:
            raise InputError(
                f"{found[x][0]!r} and {found[y][0]!r} run along one dimension, so this is a list "
                "of points. Put the field on a rectangular grid first."
            )
        return Axes(found[x][0], found[y][0], times[0] if times else None, x == "x")
    if planes := find_planes(variables, named):
        return Axes(*planes, times[0] if times else None, False)
    if any(x.ndim > 1 and role_of(str(key), x) in ("lon", "lat") for key, x in variables.items()):
        raise InputError(
            "The field is curvilinear, and needs both a longitude and a latitude of two "
            "dimensions. Give both, and if need be name them, as in axes={'lon': 'X', 'lat': 'Y'}."
        )
    raise InputError(
        f"Cannot find longitude and latitude among the field's coordinates {list(source.coords)}. "
        "Say which they are, as in axes={'lon': 'X', 'lat': 'Y'}, with 'x' and 'y' in place of "
        "'lon' and 'lat' if they are projected."
    )


def find_planes(
    variables: Mapping[Any, xr.Variable], named: Mapping[str, str] | None = None
) -> tuple[str, str] | None:
    """Return the names of the two-dimensional longitude and latitude, if there are both."""
    named = named or {}
    lon, lat = (
        [
            str(name)
            for name, each in variables.items()
            if each.ndim == 2
            if (name == named[role] if role in named else role_of(str(name), each) == role)
        ]
        for role in ("lon", "lat")
    )
    if not (lon and lat):
        return None
    if len(lon) > 1 or len(lat) > 1:
        raise InputError(
            f"The field has several longitudes and latitudes ({', '.join(lon + lat)}). Name the "
            f"pair, as in axes={{'lon': {lon[0]!r}, 'lat': {lat[0]!r}}}."
        )
    return lon[0], lat[0]


def is_rotated(name: str, variable: xr.Variable) -> bool:
    """Tell whether an axis says that it is in degrees about a rotated pole."""
    return str(variable.attrs.get("standard_name", name.lower())) in _ROTATED


def role_of(name: str, variable: xr.Variable) -> str | None:
    """Return which of "lon", "lat", "x", "y" and "time" a variable holds, if any."""
    units = str(variable.attrs.get("units", "")).strip().lower()
    standard_name = str(variable.attrs.get("standard_name", ""))
    if is_rotated(name, variable):
        return _ROTATED[standard_name or name.lower()]
    if units in _EAST or units in _NORTH:
        return "lon" if units in _EAST else "lat"
    if standard_name in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard_name]
    role = next((role for role, names in _NAMES.items() if name.lower() in names), None)
    if staggered := _STAGGERED.fullmatch(name.lower()):
        return staggered[1]
    if role is None and str(variable.attrs.get("long_name")).lower() in ("longitude", "latitude"):
        return str(variable.attrs["long_name"])[:3].lower()
    role = role or {"X": "x", "Y": "y", "T": "time"}.get(str(variable.attrs.get("axis")).upper())
    if role in ("x", "y") and units.startswith("deg"):
        return "lon" if role == "x" else "lat"
    if role is None and (" since " in units or _holds_dates(variable)):
        return "time"
    return role


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.ndim == 1 and variable.size:
        return hasattr(variable.values[0], "calendar")
    return variable.dtype.kind == "M"


def even_edges(
    centres: np.ndarray, name: str, longitude: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending cell edges of an evenly spaced axis.

    Parameters
    ----------
    centres : numpy.ndarray
        Cell centres, in any order.
    name : str
        The axis, for error messages.
    longitude : bool
        Whether the centres are degrees of longitude, which may jump by 360.

    Returns
    -------
    edges : numpy.ndarray
        One more than the centres, in their units. Longitudes are continuous.
    order : numpy.ndarray
        The indices that put the centres in the order of the edges. Longitudes that repeat others
        a turn later, as at a doubled seam, are left out.
    """
    if centres.dtype.kind not in "iuf" or centres.size < 2 or not np.isfinite(centres).all():
        raise InputError(
            f"The axis {name!r} needs at least two numbers, none missing, to give a cell size. "
            "Pass a larger field, or use Grid.from_bounds."
        )
    # Through text, a single-precision 0.05 becomes the 0.05 that was meant.
    values = (centres.astype(str) if centres.dtype == np.float32 else centres).astype(float)
    once = np.arange(values.size)
    if longitude:
        once = once[~_repeats(values)]
        values = _continuous(values[once])
    order = np.argsort(values, kind="stable")
    values, order, n = values[order], once[order], values.size
    step = (values[-1] - values[0]) / (n - 1)
    if step == 0 or np.abs(values - values[0] - step * np.arange(n)).max() > _EVEN * step:
        gaps = np.diff(values)
        raise InputError(
            f"The axis {name!r} is not evenly spaced: its steps run from {gaps.min():g} to "
            f"{gaps.max():g}. Make the grid with Grid.from_bounds, and the fields will be "
            "regridded to it."
        )
    if longitude and abs(n * step - 360) <= 2 * _EVEN * step:
        step = 360 / n
    elif longitude and n * step > 360:
        raise InputError(
            f"The cells of {name!r} span {n * step:g} degrees, so some overlap. Drop the repeated "
            f"longitudes, for example with .isel({name}=slice(0, -1))."
        )
    return values[0] + step * (np.arange(n + 1) - 0.5), order


def _repeats(lon: np.ndarray) -> np.ndarray:
    """Return which longitudes lie a whole turn after another, unless too few would be left."""
    ordered = np.sort(lon)
    slack = _EVEN * np.median(np.diff(ordered))
    nearest = ordered[np.searchsorted(ordered, lon - 360 - slack)]
    repeats = np.abs(lon - 360 - nearest) <= slack
    return repeats & (repeats.sum() <= most_repeats(lon.size)) & ((~repeats).sum() > 2)


def most_repeats(size: int) -> int:
    """Return how many of a source's longitudes may repeat others, as a model's halo does."""
    return max(2, size // 10)


def _continuous(lon: np.ndarray) -> np.ndarray:
    """Shift longitudes by whole turns so that the widest gap lies outside them."""
    ordered = np.sort(lon)
    gaps = np.diff(ordered)
    widest = int(gaps.argmax())
    outer = 360 - (ordered[-1] - ordered[0])
    if outer <= 0 or gaps[widest] < 1.5 * outer:
        return lon
    return np.where(lon <= ordered[widest], lon + 360, lon)
