"""Maps of where fish probably are: a whole release, or one fish."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.inference import forecast
from gridmove.inference.geolocation.smoothing import locate_fish
from gridmove.inference.result import Fit
from gridmove.plot.basemap import Frame, map_legend, shade
from gridmove.plot.canvas import RED, literal, require_fit
from gridmove.space.grid import Grid


def release(
    fit: Fit,
    lon: float,
    lat: float,
    date: Any,
    time: Any = 90,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Map the spread of a release, with lines round the densest 50% and 95% of its live fish.

    Parameters
    ----------
    fit, lon, lat, date
        As in `gm.forecast.release`.
    time : float or date
        Days after the release, or a date.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    **options
        For `gm.forecast.release`: `fields`, `cycle`, `mortality` and `length`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    found = forecast.release(require_fit(fit), lon, lat, date, [_one(time)], **options).isel(time=0)
    grid = fit.model.grid
    ax = _chances(grid, found["probability"].to_numpy(), ax, "% of the release per cell")
    x, y = Frame.of(grid).xy(np.ravel(lon), np.ravel(lat)).T
    ax.scatter(x, y, s=110, c=RED, marker="*", ec="white", lw=0.5, zorder=4, label="release")
    ax.set_title(f"{float(found['days']):,.4g} days after {found.attrs['release_time'][:10]}")
    map_legend(ax)
    return ax


def fish(
    fit: Fit,
    tag_id: str | int,
    time: Any = None,
    *,
    kind: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map where one tracked or recaptured fish was, with its most probable route.

    Parameters
    ----------
    fit, tag_id, kind
        As in `gm.locate_fish`.
    time : date, optional
        By default, the map is of the share of its days at large that it spent in each cell.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    found = locate_fish(require_fit(fit), tag_id, time if time is None else [_one(time)], kind=kind)
    times, grid = found["time"].to_numpy(), fit.model.grid
    title = f"{found.attrs['kind'].capitalize()} {literal(found.attrs['tag_id'])}"
    dates = " to ".join(np.unique(times[[0, -1]].astype("M8[D]")).astype(str))
    if time is None:
        spent = np.trapezoid(found["at_large"].to_numpy(), (times - times[0]).astype(float), axis=0)
        ax = _chances(grid, spent / np.nansum(spent), ax, "% of its time per cell")
    else:
        ax = _chances(grid, found["probability"].to_numpy()[0], ax, "% chance per cell")
    frame = Frame.of(grid)
    route = frame.xy(found["route_lon"].to_numpy(), found["route_lat"].to_numpy())
    looks: dict[str, Any] = {"color": RED, "zorder": 4}
    legs = list(frame.legs(route[:-1], route[1:]))
    ax.add_collection(LineCollection(legs, label="likeliest route", gid="route", **looks))
    ax.plot(*route[0], "o", mec="white", label="start", **looks)
    ax.set_title(f"{title}, {dates}")
    map_legend(ax)
    return ax


def _one(time: Any) -> Any:
    if np.ndim(time):
        raise InputError("Give one time. For several, draw each on its own axes.")
    return time


def _chances(grid: Grid, shares: Floats, ax: Axes | None, label: str) -> Axes:
    """Shade a map of shares, and outline the cells that hold half and 95% of them most densely."""
    p = shares[grid.rows, grid.columns]
    ax = shade(grid, 100 * p, ax, label, cmap="Blues", vmin=0)
    order = np.argsort(-p / grid.area, kind="stable")
    before = np.empty(len(p))
    before[order] = np.cumsum(p[order]) - p[order]
    x, y = grid.x_edges, grid.y_edges
    for share, dashes in ((0.5, "-"), (0.95, ":")):
        inside = np.pad(grid.to_map(before < share * p.sum()) == 1, 1)
        upright = np.argwhere(np.diff(inside[1:-1], axis=1))
        level = np.argwhere(np.diff(inside[:, 1:-1], axis=0))
        sides = [[(x[c], y[r]), (x[c], y[r + 1])] for r, c in upright]
        sides += [[(x[c], y[r]), (x[c + 1], y[r])] for r, c in level]
        looks: dict[str, Any] = {"color": "black", "lw": 0.9, "ls": dashes, "zorder": 3}
        ax.add_collection(LineCollection(sides, label=f"{share:.0%}", gid=f"{share:.0%}", **looks))
    return ax
