"""The frame of a map: its extent, coastline, ticks and colour bar."""

import textwrap
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from gridmove._core.types import Floats
from gridmove.errors import GridmoveWarning, InputError
from gridmove.plot.canvas import BLUE, axes, legend, plain_numbers
from gridmove.space.grid import Grid
from gridmove.space.land import Bounds, land_polygons

_ARROWS_ACROSS = 24
_LAND, _NO_CELL, _COAST = "#d9d4c7", "#eeeeee", "#555555"


@dataclass(frozen=True)
class Frame:
    """(west, south, east, north) in a grid's coordinates, or without one in degrees."""

    bounds: Bounds
    grid: Grid | None = None

    @classmethod
    def of(cls, grid: Grid) -> Self:
        """Return the frame of a grid."""
        if not isinstance(grid, Grid):
            raise InputError(f"grid is a {type(grid).__name__}. Give gm.Grid.from_bounds(...).")
        (west, east), (south, north) = grid.x_edges[[0, -1]], grid.y_edges[[0, -1]]
        return cls((float(west), float(south), float(east), float(north)), grid)

    @classmethod
    def around(cls, lon: ArrayLike, lat: ArrayLike) -> Self:
        """Return the narrowest frame that holds some positions, with a margin."""
        x, y = np.asarray(lon, dtype=float), np.asarray(lat, dtype=float)
        x, y = np.unique(x[np.isfinite(x)] % 360), y[np.isfinite(y)]
        gaps = np.diff(x, append=x[0] + 360)
        west = (x[(gaps.argmax() + 1) % len(x)] + 180) % 360 - 180
        width = 360 - gaps.max()
        margin = max(0.06 * max(width, np.ptp(y)), 0.05)
        side = min(margin, (360 - width) / 2)
        south, north = max(y.min() - margin, -90), min(y.max() + margin, 90)
        return cls((west - side, south, west + width + side, north))

    @property
    def crs(self) -> Any:
        """The projection, or None for degrees."""
        return None if self.grid is None else self.grid.crs

    @property
    def aspect(self) -> float:
        """The length on paper of a unit of y over that of a unit of x."""
        if self.grid is not None and self.grid.metric == "flat":
            return 1.0
        return 1 / max(np.cos(np.radians((self.bounds[1] + self.bounds[3]) / 2)), 0.2)

    @property
    def shape(self) -> float:
        """The map's height over its width."""
        west, south, east, north = self.bounds
        return self.aspect * (north - south) / (east - west)

    def xy(self, lon: ArrayLike, lat: ArrayLike) -> Floats:
        """Return positions on the map, as (n, 2). NaN where a projection does not reach."""
        if self.grid is not None:
            points = np.column_stack(self.grid.to_xy(lon, lat))
            return np.where(np.isfinite(points), points, np.nan)
        seam = (self.bounds[0] + self.bounds[2]) / 2 - 180
        return np.column_stack([seam + (np.asarray(lon) - seam) % 360, lat])

    def legs(self, start: Floats, end: Floats) -> Floats:
        """Return lines as (n, 2, 2), the short way round. One that crosses the seam comes twice."""
        turn = np.zeros(start.shape)
        if self.crs is None:
            turn[:, 0] = 360 * np.round((end[:, 0] - start[:, 0]) / 360)
        again = np.stack([start + turn, end], axis=1)[turn[:, 0] != 0]
        return np.concatenate([np.stack([start, end - turn], axis=1), again])

    def draw(self, ax: Axes | None) -> Axes:
        """Return axes with the land and the ticks. Axes that have them already keep them."""
        ax = axes(ax)
        if any(patch.get_gid() == "coast" for patch in ax.patches):
            return ax
        outline, land = _coast(self.bounds, self.crs)
        fill, grid = _LAND, self.grid
        if grid is not None:
            others = np.ma.masked_where(grid.sea, np.zeros(grid.shape))
            colours = ListedColormap([_NO_CELL])
            ax.pcolormesh(grid.x_edges, grid.y_edges, others, cmap=colours, zorder=0.5)
            # The grid may be of a lake, or have other land: its cells must not be painted over.
            if shapely.contains_xy(land, grid.x[grid.columns], grid.y[grid.rows]).mean() > 0.25:
                fill = "none"
        ax.add_artist(PathPatch(outline, fc=fill, ec=_COAST, lw=0.4, zorder=1.5, gid="coast"))
        ax.set(xlim=self.bounds[::2], ylim=self.bounds[1::2], aspect=self.aspect)
        for axis, label in ((ax.xaxis, _longitude), (ax.yaxis, _latitude)):
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 5, 6, 10]))
            if self.crs is None:
                axis.set_major_formatter(FuncFormatter(label))
        if self.crs is not None:
            ax.set(xlabel="x (km)", ylabel="y (km)")
        return ax


def shade(
    grid: Grid, values: Floats, ax: Axes | None, label: str, log: bool = False, **keywords: Any
) -> Axes:
    """Colour each sea cell, with a colour bar. A logarithmic scale leaves zeros white."""
    ax = Frame.of(grid).draw(ax)
    shown = np.ma.masked_invalid(
        grid.to_map(np.where(values > 0, values, np.nan) if log else values)
    )
    keywords = {"cmap": "viridis", **keywords}
    if log and "norm" not in keywords:
        high = keywords.pop("vmax", shown.max() if shown.count() else 1.0)
        least = shown.min() if shown.count() else high
        low = keywords.pop("vmin", np.clip(least, high / 1e3, high / 10))
        keywords["norm"] = LogNorm(low, high)
    mesh: QuadMesh = ax.pcolormesh(grid.x_edges, grid.y_edges, shown, gid="cells", **keywords)
    # A pointed end says that some cells lie beyond the scale.
    low, high = mesh.get_clim()
    below, above = (np.ma.filled(beyond, False).any() for beyond in (shown < low, shown > high))
    colour_bar(ax, mesh, label, ("neither", "min", "max", "both")[bool(below) + 2 * bool(above)])
    return ax


def colour_bar(ax: Axes, drawn: Any, label: str, extend: str = "neither") -> None:
    """Add a colour bar for something drawn on a map."""
    # An inset keeps the bar as tall as the map, whatever the map's shape.
    label = textwrap.fill(label, 36)
    bar = ax.figure.colorbar(drawn, ax.inset_axes((1.02, 0, 0.03, 1)), label=label, extend=extend)
    if isinstance(drawn.norm, LogNorm):
        plain_numbers(bar.ax.yaxis, *drawn.get_clim())


def arrows(
    grid: Grid, velocity: Floats, ax: Axes | None, units: str, circles: Floats | None = None
) -> Axes:
    """Draw (2, cells) velocities with a key, and perhaps circles whose areas go with a value."""
    ax = Frame.of(grid).draw(ax)
    every = -(-grid.shape[1] // _ARROWS_ACROSS)
    shown = (grid.rows % every == every // 2) & (grid.columns % every == every // 2)
    shown |= not shown.any()
    x, y, velocity = grid.x[grid.columns[shown]], grid.y[grid.rows[shown]], velocity[:, shown]
    # Scaled to a high quantile, so that a few steep cells do not shrink all other arrows.
    usual = float(np.quantile(np.hypot(*velocity), 0.95)) or 1.0
    reach, keyed = min(every / grid.shape[1], 0.08), float(f"{usual:.1g}")
    if circles is not None:
        size = (reach * 170) ** 2 * circles[shown] / circles.max()
        ax.scatter(x, y, size, fc="none", ec=BLUE, lw=0.5, zorder=2, gid="circles")
    looks: dict[str, Any] = dict(ec="white", lw=0.3, width=0.004, zorder=3, gid="arrows")
    drawn = ax.quiver(x, y, *velocity, scale=usual / reach, scale_units="width", **looks)
    key = ax.quiverkey(drawn, 0.02 + 1.4 * reach, 0.05, keyed, f"{keyed:g} {units}", labelpos="E")
    key.set_zorder(5)
    key.text.set(bbox={"fc": "white", "ec": "none", "pad": 1.5}, size="small")
    return ax


def map_legend(ax: Axes) -> None:
    """Put the legend under a map, where it hides nothing."""
    drop = ScaledTranslation(0, -0.45 if ax.get_xlabel() else -0.25, ax.figure.dpi_scale_trans)
    place = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": ax.transAxes + drop,
    }
    legend(ax, ncols=4, frameon=False, borderaxespad=0, columnspacing=1, handlelength=1.2, **place)


@lru_cache(maxsize=8)
def _coast(bounds: Bounds, crs: Any) -> tuple[Path, shapely.MultiPolygon]:
    try:
        land = land_polygons(bounds, crs)
    except InputError as error:
        warnings.warn(f"The map has no coastline. {error}", GridmoveWarning, stacklevel=5)
        land = shapely.MultiPolygon()
    shapely.prepare(land)
    # Holes stay empty only if they run the other way round from their shells.
    rings = shapely.get_rings(shapely.get_parts(shapely.normalize(land)))
    paths = [Path(shapely.get_coordinates(ring), closed=True) for ring in rings]
    return Path.make_compound_path(*paths), land


def _longitude(x: float, _: object = None) -> str:
    x = round((x + 180) % 360 - 180, 6)
    return f"{abs(x):g}°{'' if x in (0, -180) else 'E' if x > 0 else 'W'}"


def _latitude(y: float, _: object = None) -> str:
    y = round(y, 6)
    return f"{abs(y):g}°{'' if y == 0 else 'N' if y > 0 else 'S'}"
