"""Regions of the sea as a grouping."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from gridmove._core.types import Ints
from gridmove.errors import GridmoveWarning, InputError
from gridmove.model.terms.groups import Grouping
from gridmove.space.distance import great_circle_km
from gridmove.space.grid import Grid


@dataclass(frozen=True, eq=False, repr=False)
class Regions(Grouping):
    """Regions of the sea, each with its own movement, catchability or natural mortality.

    A cell belongs whole to the region that has most of it. Regions that overlap are refused.

    Parameters
    ----------
    polygons : path, GeoDataFrame or mapping
        Polygons, or names with shapely polygons or (west, south, east, north) boxes in degrees.
        As a term, each region from the second on gets a parameter.
    rest : str, optional
        The name of one more region, of the cells that lie in none. Without it, those cells join
        the nearest region by sea, with a warning.

    Examples
    --------
    >>> import gridmove as gm
    >>> areas = gm.Regions({"west": (160, -10, 170, 10), "east": (170, -10, 180, 10)})
    >>> grid = gm.Grid.from_bounds(lon=(160, 180), lat=(-10, 10), land=None)
    >>> gm.Model(grid, diffusion=areas).names
    ['log_diffusion', 'log_diffusion.region[east]']
    """

    polygons: Any
    rest: str | None = None
    label: ClassVar[str] = "region"
    stands_in: ClassVar[tuple[str, ...]] = ("taxis", *Grouping.stands_in)

    def __post_init__(self) -> None:
        import geopandas  # slow to load

        from gridmove.space.regions import read_regions

        # Read now, so that the model does not change if the file or the mapping does.
        named, crs = read_regions(self.polygons)
        names, shapes = zip(*((name, x) for name, own in named.items() for x in own), strict=True)
        table = geopandas.GeoDataFrame({"name": names}, geometry=list(shapes), crs=crs)
        object.__setattr__(self, "polygons", table)
        if not isinstance(self.rest, str | None) or self.rest in set(self.polygons["name"]):
            raise InputError(f"rest is {self.rest!r}. Give a name that no other region has.")

    def __repr__(self) -> str:
        return f"Regions({', '.join(self.words())})"

    def __getstate__(self) -> dict[str, Any]:
        return {"polygons": self.polygons, "rest": self.rest}

    def words(self) -> list[str]:
        """Return the regions' names."""
        return [*dict.fromkeys(self.polygons["name"]), *([self.rest] if self.rest else [])]

    def suffixes(self) -> list[str]:
        """Return what each region adds to a parameter's name."""
        return [f".{self.label}[{name}]" for name in self.words()]

    def settings(self) -> dict[str, Any]:
        """Return the polygons as text that keeps every digit."""
        table = self.polygons
        shapes = {"name": list(table["name"]), "wkb": list(table.geometry.to_wkb(hex=True))}
        return {"polygons": shapes | {"crs": table.crs and table.crs.to_wkt()}, "rest": self.rest}

    @classmethod
    def restore(cls, polygons: dict[str, Any], rest: str | None) -> "Regions":
        """Rebuild what `settings` gave."""
        import geopandas

        shapes = geopandas.GeoSeries.from_wkb(polygons["wkb"], crs=polygons["crs"])
        return cls(geopandas.GeoDataFrame({"name": polygons["name"]}, geometry=shapes), rest)

    def of_states(self, grid: Grid, behaviours: int) -> Ints:
        """Return each state's region."""
        if grid not in self._found:
            self._found[grid] = self._sort_cells(grid)
        return np.tile(self._found[grid], behaviours)

    @cached_property
    def _found(self) -> WeakKeyDictionary[Grid, Ints]:
        return WeakKeyDictionary()

    def _sort_cells(self, grid: Grid) -> Ints:
        from gridmove.space.regions import region_cells

        names, members = region_cells(grid, self.polygons, disjoint=True)
        region, outside = members.argmax(axis=0), ~members.any(axis=0)
        if self.rest:
            if not outside.any():
                raise InputError(f"No cell is left for the region {self.rest!r}. Leave rest out.")
            region[outside] = len(names)
        elif outside.any():
            first = np.flatnonzero(outside)[0]
            warnings.warn(
                f"{outside.sum():,} of {grid.n_cells:,} sea cells lie in no region, such as that "
                f"at lon {grid.lon[first]:g}, lat {grid.lat[first]:g}. Each joins the nearest "
                "region by sea. Widen the regions, or make those cells one more with rest='name'.",
                GridmoveWarning,
                stacklevel=2,
            )
            region = region[_nearest(grid, np.flatnonzero(~outside))]
        return region


def _nearest(grid: Grid, sources: Ints) -> Ints:
    """Return the source nearest to each cell: by sea, or as the crow flies if no sea leads."""
    from scipy.sparse.csgraph import dijkstra

    side, cell = np.nonzero(grid.neighbours >= 0)
    ends = cell.astype(np.int32), grid.neighbours[side, cell].astype(np.int32)
    links = sparse.csr_array((grid.distance[side, cell], ends), (grid.n_cells,) * 2)
    nearest = dijkstra(links, indices=sources, min_only=True, return_predecessors=True)[2]
    for j in np.flatnonzero(nearest < 0):
        km = great_circle_km(grid.lon[j], grid.lat[j], grid.lon[sources], grid.lat[sources])
        nearest[j] = sources[km.argmin()]
    return nearest.astype(np.int64)
