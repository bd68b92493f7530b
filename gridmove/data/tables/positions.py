"""A table's positions: as they are written, and as signed degrees."""

import re
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Floats
from gridmove._core.wording import plain
from gridmove.data.tables import numerals, units
from gridmove.data.tables.columns import Columns
from gridmove.errors import InputError

_BACKWARDS = re.compile(r"(deg(rees?|s)?)?(w|west|s|south)")


def read_pair(table: Columns, x_name: str, y_name: str, required: bool) -> tuple[Floats, Floats]:
    """Return positions in degrees or in the units of crs=, both NaN where one is missing."""
    if table.options.projected:
        x, y = (_read_metres(table, name) for name in (x_name, y_name))
    else:
        swapped = _swapped(table, x_name, y_name)
        x, y = _read_axis(table, x_name, "EW", swapped), _read_axis(table, y_name, "NS", swapped)
    if required:
        table.refuse_missing(x_name, np.isnan(x))
        table.refuse_missing(y_name, np.isnan(y))
    table.refuse(
        np.isnan(x) != np.isnan(y),
        f"only one of {x_name} and {y_name} is given. Give both, or leave both empty.",
    )
    return x, y


def to_degrees(
    table: Columns, x: Floats, y: Floats, x_name: str, y_name: str
) -> tuple[Floats, Floats]:
    """Return what `read_pair` gave as checked longitudes and latitudes."""
    crs = table.options.crs
    if not table.options.projected:
        table.refuse(
            (np.abs(x) > 1000) & (np.abs(y) > 1000) & (x != y),
            f"{x_name} is {{}}, which is not in degrees. If it is in a projection, name that with "
            "crs=.",
            show=x_name,
        )
        table.refuse(
            np.abs(y) > 90,
            f"{y_name} is {{}}, outside -90 to 90. Check that longitude and latitude are in "
            "degrees and not swapped, and leave an unknown position empty. "
            + _swapped(table, x_name, y_name),
            show=y_name,
        )
        table.refuse(
            np.abs(x) > 360,
            f"{x_name} is {{}}, outside -360 to 360. Give degrees east, and leave an unknown "
            "position empty.",
            show=x_name,
        )
    elif (np.abs(x) > 0).any() and not ((np.abs(x) > 360) | (np.abs(y) > 360)).any():
        table.notes.doubt(
            f"Every {x_name} and {y_name} of {table.source} is within 360 of 0, and is taken to be "
            f"in the {crs.axis_info[0].unit_name}s of crs=. If they are degrees, leave out crs=. "
            "If they are km, say so in the headers, as in x_km."
        )
    if crs is None:
        return x, y
    lon, lat = from_crs(crs, x, y)
    table.refuse(
        ~np.isnan(x) & ~(np.isfinite(lon) & np.isfinite(lat)),
        f"{x_name} is {{}}, beyond what the projection covers. Check crs= and the units.",
        show=x_name,
    )
    return np.where(np.isnan(x), x, lon), np.where(np.isnan(x), y, lat)


def from_crs(crs: Any, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return longitudes and latitudes, given coordinates in a CRS's own units or in degrees."""
    if crs is None:
        return x, y
    # As lists, single values are not taken for scalars.
    lon, lat = _to_wgs84(crs).transform(*(a if a.size > 1 else a.ravel().tolist() for a in (x, y)))
    return np.reshape(lon, x.shape), np.reshape(lat, y.shape)


@lru_cache(maxsize=8)
def _to_wgs84(crs: Any) -> Any:
    import pyproj  # slow to load

    return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)


def _swapped(table: Columns, x_name: str, y_name: str) -> str:
    swap = {x_name: table.headers.get(y_name), y_name: table.headers.get(x_name)}
    return f"If the columns are swapped, pass columns={swap}."


def _read_metres(table: Columns, name: str) -> Floats:
    values, unit = table.numbers(name), table.units.get(name, "")
    if plain(unit) in units.DEGREES:
        raise InputError(f"{name} of {table.source} is in {unit!r}. Leave out crs=.")
    own = table.options.crs.axis_info[0]
    size = units.METRES.get(plain(unit), own.unit_conversion_factor) / own.unit_conversion_factor
    if abs(size - 1) < 1e-5:  # the survey foot is a foot
        return values
    table.notes.guess(f"In {table.source}, {name} is converted from {unit!r} to {own.unit_name}s.")
    return values * size


def _in_degrees(table: Columns, name: str, values: Floats) -> Floats:
    """Apply a stated unit, such as radians or degrees west."""
    unit = table.units.get(name, "")
    if plain(unit) in units.METRES:
        raise InputError(
            f"{name} of {table.source} is in {unit!r}, not degrees. Name its projection with crs=."
        )
    size = units.DEGREES.get(plain(unit), 1.0)
    if _BACKWARDS.fullmatch(plain(unit)) and (values > 0).any():
        size = -1.0
    if size != 1:
        table.notes.guess(f"In {table.source}, {name} is converted from {unit!r}.")
    return values if size == 1 else values * size


def _read_axis(table: Columns, name: str, letters: str, swapped: str) -> Floats:
    """Read degrees whose hemispheres are `letters`. `swapped` is the advice if they are not."""
    values = table.numeric(name)
    if name in table and (quick := numerals.quick_degrees(table.frame[name])):
        values, commas = quick
        if commas:
            table.notes.guess(f"Numbers in {table.source} have decimal commas.")
    if values is None:
        codes, texts = table.cells(name)[:2]
        values = table.plain_numbers(texts)
        if (odd := np.isinf(values)).any():
            tidy = numerals.tidy(texts.filter(odd).to_pylist())
            values[odd], found = zip(*map(numerals.read_degrees, tidy), strict=True)
            odd[odd] = [letter not in letters for letter in found]
            table.refuse(odd[codes], f"{name} is {{}}, of the other axis. {swapped}", show=name)
            if (ledger := numerals.matching(texts, r"^\(|-$")).any():
                first = texts.filter(ledger)[0].as_py()
                table.notes.guess(f"In {name} of {table.source}, {first!r} is negative.")
            if packed := [t for t in tidy if re.fullmatch(r"\D*\d{4,5}([.,]\d+)?\D*", t)]:
                table.notes.guess(f"In {name} of {table.source}, {packed[0]!r} ends in minutes.")
        values = values[codes]
    advice = "not a finite number of degrees. Write it as -12.5, 12.5S or 12°30'S."
    table.refuse(np.isinf(values), f"{name} is {{}}, which is {advice}", show=name)
    return _with_parts(table, name, letters, _in_degrees(table, name, values))


def _with_parts(table: Columns, name: str, letters: str, values: NDArray) -> NDArray[np.float64]:
    """Add the minutes, seconds and hemisphere that have columns of their own."""
    for part, size in ((f"{name}_minutes", 60), (f"{name}_seconds", 3600)):
        if part in table:
            extra = np.nan_to_num(table.numbers(part))
            bad = (extra < 0) | (extra >= 60) | ((extra > 0) & (size == 60) & (values % 1 > 0))
            table.refuse(bad, f"{part} is {{}}. Give 0 to 59.9, beside whole degrees.", show=part)
            values = values + np.copysign(extra / size, values)
    if (part := f"{name}_hemisphere") in table:
        side = np.array([text[:1].upper() for text in table.text(part)])
        bad = ~np.isnan(values) & ~np.isin(side, list(letters))
        bad |= (values < 0) & (side == letters[0])
        table.refuse(bad, f"{part} is {{}}. Give {' or '.join(letters)}, and no sign.", show=part)
        values = np.where(side == letters[1], -np.abs(values), values)
    return values
