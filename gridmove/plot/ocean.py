"""Maps of the fields that a model is given."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from gridmove._core import validation
from gridmove._core.calendar import Timeline, month_end, month_start
from gridmove._core.types import Floats
from gridmove._core.wording import quote_all
from gridmove.data.fields.collection import Fields
from gridmove.data.fields.field import Field
from gridmove.errors import InputError
from gridmove.inference.result import Fit
from gridmove.model.model import Model
from gridmove.model.terms.drift import Currents
from gridmove.plot.basemap import Frame, arrows, map_legend, shade
from gridmove.plot.canvas import BLUE, RED, listed_months, literal, months_drawn, period, with_units
from gridmove.space.interpolate import interpolate, network_values, train_network

_POINTS_ACROSS = 240
_PALE = LinearSegmentedColormap.from_list("pale", ["#f7fbff", "#4a9ad0"])  # black arrows show on it


def field(
    source: Fit | Model | Fields,
    name: str | None = None,
    months: Any = None,
    *,
    ax: Axes | None = None,
    **colours: Any,
) -> Axes:
    """Map a field as the model sees it, on the grid's cells.

    Parameters
    ----------
    source : Fit, Model or Fields
        Whose field to draw.
    name : str, optional
        Needed if there are several.
    months : str, date, year or list of them, optional
        The mean over these is drawn. By default the fit's period, or all of the field's.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    **colours
        For `pcolormesh`, such as `vmin`, `vmax` and `cmap`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> gm.plot.field(fields, "sst", 2006).get_title()
    'Mean sst, 2006'
    """
    one, values, title = _mean(source, name, months)
    ax = shade(_fields(source).grid, values, ax, with_units(one.name, one.units), **colours)
    ax.set_title(title.format(literal(one.name)))
    return ax


def currents(
    source: Fit | Model | Fields,
    east: str | None = None,
    north: str | None = None,
    months: Any = None,
    *,
    ax: Axes | None = None,
    **colours: Any,
) -> Axes:
    """Map the mean current as arrows over its speed, in m/s.

    Parameters
    ----------
    source, months, ax, **colours
        As in `field`.
    east, north : str, optional
        The fields of the current. By default, those of the model's `Currents`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    grid = _fields(source).grid
    terms = getattr(source.model if isinstance(source, Fit) else source, "advection", None)
    term = next((x for x in validation.listed(terms) if isinstance(x, Currents)), None)
    if term is not None and east is None and north is None:
        east, north = term.east, term.north
    if east is None or north is None:
        raise InputError("Name the current's two fields, as in east='uo', north='vo'.")
    (_, u, title), (_, v, _) = (_mean(source, name, months) for name in (east, north))
    ax = shade(grid, np.hypot(u, v), ax, "Speed (m/s)", **{"cmap": _PALE, "vmin": 0, **colours})
    cos, sin = np.cos(grid.north), np.sin(grid.north)
    arrows(grid, np.array([u * cos - v * sin, u * sin + v * cos]), ax, "m/s")
    ax.set_title(title.format("current"))
    return ax


def smooth_field(
    source: Fit | Model | Fields,
    name: str | None = None,
    months: Any = None,
    *,
    interpolation: str | None = None,
    radius: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Compare the contours of a field with those of the Kalman engine's smooth reading of it.

    Parameters
    ----------
    source, name, months, ax
        As in `field`. Give one month to see just what the engine reads.
    interpolation, radius : optional
        As in `gm.fit`. By default, those of a Kalman fit, or else that function's.

    Returns
    -------
    matplotlib.axes.Axes
    """
    settings = source.settings if isinstance(source, Fit) else {}
    how = settings.get("interpolation", "cosine") if interpolation is None else interpolation
    radius = settings.get("radius", 1.0) if radius is None else radius
    grid, (one, values, title) = _fields(source).grid, _mean(source, name, months)
    if min(grid.shape) < 2 or not np.ptp(values):
        raise InputError(f"{one.name!r} has no contours on this grid. Use gm.plot.field.")
    parts = max(_POINTS_ACROSS // max(grid.shape), 1)
    x, y = (
        np.linspace(edges[0], edges[-1], 2 * parts * (len(edges) - 1) + 1)[1::2]
        for edges in (grid.x_edges, grid.y_edges)
    )
    if validation.choice(how, "interpolation", ("cosine", "network")) == "cosine":
        smooth = interpolate(grid, values, *np.meshgrid(x, y), radius)[..., 0]
    else:
        smooth = network_values(train_network(grid, values).nodes, *np.meshgrid(x, y))
    smooth[~grid.sea.repeat(parts, axis=0).repeat(parts, axis=1)] = np.nan
    ax = Frame.of(grid).draw(ax)
    raw = ax.contour(grid.x, grid.y, grid.to_map(values), colors=BLUE, linestyles="-")
    raw.set_gid("raw")
    ax.contour(x, y, smooth, raw.levels, colors=RED, linestyles="--", linewidths=1).set_gid(
        "smooth"
    )
    ax.clabel(raw, fontsize="small")
    ax.plot([], [], color=BLUE, label="the cells' values")
    ax.plot([], [], "--", color=RED, label=f"read by the {how}")
    map_legend(ax)
    ax.set_title(title.format(with_units(one.name, one.units)))
    return ax


def _fields(source: Any) -> Fields:
    fields = getattr(source.model if isinstance(source, Fit) else source, "fields", source)
    if not isinstance(fields, Fields) or not fields.names:
        raise InputError("There are no fields. Give gm.read_fields(...), or a model that has them.")
    return fields


def _mean(source: Any, name: str | None, months: Any) -> tuple[Field, Floats, str]:
    """Return a field, its mean in each cell, and a title with a place for its name."""
    fields = _fields(source)
    if name is None and len(fields.names) > 1:
        raise InputError(f"There are several fields. Give name=, one of {quote_all(fields.names)}.")
    one = fields[fields.names[0] if name is None else name]
    own = listed_months(1970)  # any year serves for a field that repeats
    if one.first_month is not None and one.last_month is not None:
        own = Timeline().between(
            float(month_start(one.first_month)), float(month_end(one.last_month))
        )
    chosen = months_drawn(source, months, own)
    weights = one.shares(chosen)
    dated = one.kind == "monthly" or months is not None or isinstance(source, Fit)
    when = f", {period(chosen)}" if dated and one.kind != "static" else ""
    return one, weights @ one.values, "Mean " * int(np.count_nonzero(weights) > 1) + "{}" + when
