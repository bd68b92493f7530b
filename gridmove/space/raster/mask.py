"""A field's own cells, and which of them hold values."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from gridmove.errors import GridmoveWarning, InputError
from gridmove.space.bounds import require_room
from gridmove.space.distance import KM_PER_DEGREE
from gridmove.space.projection import projected_crs
from gridmove.space.raster import georeference
from gridmove.space.raster.axes import even_edges
from gridmove.space.raster.choices import Choices
from gridmove.space.raster.coordinates import UnreadableError
from gridmove.space.raster.curvilinear import Curvilinear
from gridmove.space.raster.sources import TableReader, list_sources, name_of
from gridmove.space.raster.variables import Doubt, SourceVariable, check_found, map_names

if TYPE_CHECKING:
    from pyproj import CRS

_VALUES_AT_ONCE = 4_000_000
_STEPS = np.r_[1 / np.array([1000, 500, 200, 100, 50, 30, 20, 12, 8, 6, 4, 3, 2, 1]), 1.5, 2, 3, 5]


class Mask(NamedTuple):
    """Ascending edges, in degrees or km, and where the sea is."""

    x_edges: np.ndarray
    y_edges: np.ndarray
    sea: np.ndarray
    crs: "CRS | None"


def read_mask(
    source: Any,
    choices: Choices | None = None,
    read_table: TableReader | None = None,
) -> Mask:
    """Return the cells of a source of fields. Sea is where every variable has a value."""
    choices = choices or Choices()
    if isinstance(source, xr.DataArray) and source.name is None:
        source = source.rename("field")
    sources = list_sources(source, choices, read_table)
    masks: dict[str, Mask] = {}
    found: list[str] = []
    unread: dict[str, str] = {}
    seen: set[str] = set()
    curved: Mask | None = None
    for each in sources:
        with each.open() as dataset:
            seen |= set(map(str, (*dataset.variables, *dataset.dims)))
            what = each.name
            try:
                names = map_names(dataset, choices)
                found += [name for name in names if name not in found]
                for name in names:
                    what = f"{name!r} in {each.name}"
                    if choices.variables is not None and name not in choices.variables:
                        continue
                    try:
                        one = SourceVariable(dataset, name, choices)
                        mask, regridded = _mask(one, choices.crs, curved)
                        curved = curved or (mask if regridded else None)
                        _add(masks, name, mask)
                        for doubt in {x for x in one.guesses if isinstance(x, Doubt)}:
                            warnings.warn(f"{what}: {doubt}", GridmoveWarning, stacklevel=3)
                    except UnreadableError as error:
                        unread[name] = f"Cannot use {what}: {error}"
            except InputError as error:
                raise InputError(f"Cannot use {what}: {error}") from None
    check_found(found, choices, name_of(sources))
    choices.check_names(seen, name_of(sources))
    if unread and (choices.variables or not masks.keys() - unread.keys()):
        raise InputError(next(iter(unread.values())))
    return _common({name: mask for name, mask in masks.items() if name not in unread})


def _add(masks: dict[str, Mask], name: str, new: Mask) -> None:
    """Join a variable's sea in one more file to that in the others."""
    first = next(iter(masks.values()), new)
    slack = 0.01 * np.diff(first.x_edges[:2])[0], 0.01 * np.diff(first.y_edges[:2])[0]
    shift = new.x_edges[0] - first.x_edges[0]
    if new.crs is None and new.sea.shape == first.sea.shape:
        shift = (shift + 180) % 360 - 180
        if abs(np.ptp(first.x_edges) - 360) < slack[0]:  # the same circle, cut at another place
            columns = round(shift / np.diff(first.x_edges[:2])[0])
            new = new._replace(sea=np.roll(new.sea, columns, axis=1))
            shift -= columns * np.diff(first.x_edges[:2])[0]
    if not (
        (new.sea.shape, new.crs) == (first.sea.shape, first.crs)
        and max(abs(shift), abs(np.ptp(new.x_edges) - np.ptp(first.x_edges))) < slack[0]
        and np.abs(new.y_edges - first.y_edges).max() < slack[1]
    ):
        raise InputError(
            f"its cells differ from those of {next(iter(masks))!r} before it. Name the variables "
            "to go by in variables=, give files of one region, or use Grid.from_bounds."
        )
    masks[name] = first._replace(sea=new.sea | masks[name].sea if name in masks else new.sea)


def _common(masks: dict[str, Mask]) -> Mask:
    """Return the cells where all have values. One with none, such as ice, says nothing of land."""
    filled = {name: mask.sea for name, mask in masks.items() if mask.sea.any()}
    first = next(iter(masks.values()))
    sea = np.logical_and.reduce(list(filled.values())) if filled else first.sea
    if any((each != sea).any() for each in filled.values()):
        counts = ", ".join(f"{name} {each.sum():,}" for name, each in filled.items())
        warnings.warn(
            f"The variables have values in different cells ({counts}). Only the {sea.sum():,} "
            "cells where all have values are sea. To go by some, name them in variables=.",
            GridmoveWarning,
            stacklevel=4,
        )
    return first._replace(sea=sea)


def _mask(found: SourceVariable, crs: Any, like: Mask | None) -> tuple[Mask, bool]:
    """Return a variable's cells, and whether they stand in for curved ones, as `like` does."""
    x, y = found.x, found.y
    known = found.projected and not found.rotated and georeference.own_crs(found)
    if not known and crs is None and (centres := georeference.centres(found)) is not None:
        return _straightened(Curvilinear(*centres), _ever_filled(found), like), True
    if crs is not None and not known:
        raise InputError(
            "crs= was given, but the field is on longitude and latitude. Leave crs out, or use "
            "Grid.from_bounds(crs=...) for a projected grid."
        )
    x_edges, columns = even_edges(x.to_numpy(), str(x.name), longitude=not found.projected)
    y_edges, rows = even_edges(y.to_numpy(), str(y.name))
    require_room(x.size, y.size)
    if found.projected:
        crs = projected_crs(georeference.stated_crs(found))
        x_edges = x_edges * georeference.km_per_unit(x, crs)
        y_edges = y_edges * georeference.km_per_unit(y, crs)
    else:
        y_edges, rows = _short_of_the_poles(y_edges, rows, str(y.name))
    return Mask(x_edges, y_edges, _ever_filled(found)[np.ix_(rows, columns)], crs), False


def _straightened(source: Curvilinear, filled: np.ndarray, like: Mask | None) -> Mask:
    """Return lon/lat cells about as large as a curved source's, with its sea at their centres."""
    x_edges, y_edges = like[:2] if like else _edges_around(source)
    require_room(len(x_edges), len(y_edges))
    lon, lat = np.meshgrid(*((edges[1:] + edges[:-1]) / 2 for edges in (x_edges, y_edges)))
    place = source.locate(lon.ravel(), lat.ravel())[0]
    sea = ~np.isnan(place[:, 0])
    sea[sea] = filled.ravel()[source.cell_at(place[sea])]
    return Mask(x_edges, y_edges, sea.reshape(lon.shape), None)


def _edges_around(source: Curvilinear) -> tuple[np.ndarray, np.ndarray]:
    cells = np.flatnonzero(source.placed)
    size = np.median(source.sizes_km(cells[:: len(cells) // 10_000 + 1])) / KM_PER_DEGREE
    step = _STEPS[np.abs(np.log(_STEPS / size)).argmin()]
    (west, east), lat = source.longitudes(), source.lat[source.placed]
    if east - west > 360 - 3 * step:
        west, east = -180, 180
    x, y = (
        step * np.arange(np.floor(low / step + 1e-6), np.ceil(high / step - 1e-6) + 1)
        for low, high in ((west, east), (lat.min(), lat.max()))
    )
    return x, y


def _short_of_the_poles(
    edges: np.ndarray, rows: np.ndarray, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Leave out rows that are centred on a pole, since half of each does not exist."""
    real = np.flatnonzero(np.abs(edges) <= 90 + 0.01 * (edges[1] - edges[0]))
    if len(real) == len(edges):
        return edges, rows
    if len(real) < 3 or real[0] > 1 or real[-1] < len(edges) - 2:
        raise InputError(
            f"The cells of {name!r} run from {edges[0]:g} to {edges[-1]:g} degrees, past a pole. "
            "Select the latitudes that you need, or use Grid.from_bounds."
        )
    warnings.warn(
        f"The outermost cells of {name!r} reach past a pole, and are left out of the grid.",
        GridmoveWarning,
        stacklevel=5,
    )
    return edges[real], rows[real[:-1]]


def _ever_filled(found: SourceVariable) -> np.ndarray:
    """Return where a field has a value at any time or depth, reading a little at a time."""
    filled = np.zeros([found.variable.sizes[dim] for dim in found.dims], dtype=bool)
    dims = sorted(found.other_dims, key=lambda dim: found.variable.sizes[dim])
    sizes = [found.variable.sizes[dim] for dim in dims]
    batch = max(1, _VALUES_AT_ONCE // filled.size)
    for outer in np.ndindex(*sizes[:-1]):
        for start in range(0, sizes[-1] if dims else 1, batch):
            part = dict(zip(dims, (*outer, slice(start, start + batch)), strict=False))
            filled |= ~np.isnan(found.load(part)).all(axis=0)
    return filled
