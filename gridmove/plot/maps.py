"""Maps of what a fit estimates."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gridmove._core import validation
from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.inference.derived.predict import chosen_length, chosen_months
from gridmove.inference.result import Fit
from gridmove.model.rates.maps import Maps
from gridmove.plot.basemap import arrows, shade
from gridmove.plot.canvas import listed_months, period, require_fit
from gridmove.plot.curves import DIFFUSION_LABEL, preference_label

_CELL_MONTHS = 500_000  # held in memory at once


def habitat(
    fit: Fit,
    months: Any = None,
    length: float | None = None,
    *,
    ax: Axes | None = None,
    **colours: Any,
) -> Axes:
    """Map habitat preference. Fish drift towards higher values, and only differences matter.

    Parameters
    ----------
    fit : Fit
        With a `taxis` term.
    months : str, date, year or list of them, optional
        Such as ``"2020-03"`` or ``2021``. Their mean is drawn. By default, the fit's period.
    length : float, optional
        The fish's length in cm, if movement depends on it. By default, the mean at release.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    **colours
        For `pcolormesh`, such as `vmin`, `vmax` and `cmap`.

    Returns
    -------
    matplotlib.axes.Axes
        Preference is in degrees² per year, or km² per year on a projected grid.
    """
    if not require_fit(fit).model.taxis:
        raise InputError("This model has no habitat preference. Fit it with taxis=gm.Spline(...).")
    means, when = _means(fit, months, length)
    ax = shade(fit.model.grid, means["habitat"], ax, preference_label(fit), **colours)
    ax.set_title(f"Habitat preference, {when}{_doubt(fit, 'taxis')}")
    return ax


def diffusion_map(
    fit: Fit,
    months: Any = None,
    length: float | None = None,
    *,
    ax: Axes | None = None,
    **colours: Any,
) -> Axes:
    """Map diffusion, in km² per day. With `Anisotropy`, it is that along the x axis.

    Parameters
    ----------
    fit, months, length, ax, **colours
        As in `habitat`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    means, when = _means(require_fit(fit), months, length)
    ax = shade(fit.model.grid, means["diffusion"], ax, DIFFUSION_LABEL, **colours)
    ax.set_title(f"Diffusion, {when}{_doubt(fit, 'log_diffusion')}")
    return ax


def drift(
    fit: Fit,
    months: Any = None,
    length: float | None = None,
    *,
    part: str = "total",
    circles: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Map the mean drift as arrows, in km per day. They can go on top of another map.

    Parameters
    ----------
    fit, months, length, ax
        As in `habitat`. On a fine grid, only every few cells get an arrow.
    part : {"total", "taxis", "currents"}
        All of the drift, or that from one cause.
    circles : bool
        Whether to add circles whose radius goes with the square root of diffusion.

    Returns
    -------
    matplotlib.axes.Axes
    """
    model, causes = require_fit(fit).model, {"taxis": "taxis", "currents": "advection"}
    validation.choice(part, "part", ("total", *causes))
    wanted = tuple(prefix for name, prefix in causes.items() if part in (name, "total"))
    if not any(getattr(model, prefix) for prefix in wanted):
        raise InputError(f"This model has no such drift. Fit it with {'= or '.join(wanted)}=.")
    means, when = _means(fit, months, length, tuple(set(causes.values()) - set(wanted)))
    spread = means["diffusion"] if circles else None
    ax = arrows(model.grid, means["drift"], ax, "km per day", spread)
    if spread is not None:
        ax.set_xlabel(
            f"{ax.get_xlabel()}\nCircles: D up to {spread.max():,.0f} km² per day".strip()
        )
    name = "Drift" if part == "total" else f"Drift by {part}"
    ax.set_title(f"{name}, {when}{_doubt(fit, *wanted)}")
    return ax


def _means(
    fit: Fit, months: Any, length: float | None, without: tuple[str, ...] = ()
) -> tuple[dict[str, Floats], str]:
    """Return mean maps in the units that are drawn, and words for their months and length."""
    model, grid = fit.model, fit.model.grid
    chosen = chosen_months(fit, None) if months is None else listed_months(months)
    length = chosen_length(fit, length)
    theta = np.array([0.0 if n.startswith(without) else x for n, x in fit.estimate.items()])
    factors = {
        "habitat": 1.0,
        "diffusion": grid.km_per_unit**2 / DAYS_PER_YEAR,
        "drift": grid.km_per_unit / DAYS_PER_YEAR,
    }
    means: dict[str, Any] = dict.fromkeys(factors, 0.0)
    step = max(_CELL_MONTHS // grid.n_cells, 1)
    for first in range(0, len(chosen), step):
        maps = Maps(model, chosen[first : first + step], length)(theta)
        for name, factor in factors.items():
            means[name] += maps[name].sum(axis=-2) * factor / len(chosen)
    by_length = any(groups.label == "length" for groups in model.movement_groups)
    return means, period(chosen) + (f", {length:.3g} cm" if by_length else "")


def _doubt(fit: Fit, *prefixes: str) -> str:
    doubtful = any(name.startswith(prefixes) for name in fit.undetermined)
    return "\n(rests on undetermined parameters)" * doubtful
