"""Maps of what a fit estimates."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gridmove._core import validation
from gridmove._core.calendar import DAYS_PER_YEAR, month_end, month_start, month_years
from gridmove._core.types import Floats
from gridmove._core.wording import quote_all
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
    behaviour: int = 0,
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
    behaviour : int
        Which of the model's `Behaviours` to draw. The first is the fastest.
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
    means, when = _means(fit, months, length, behaviour)
    ax = shade(fit.model.grid, means["habitat"], ax, preference_label(fit), **colours)
    ax.set_title(f"Habitat preference, {when}{_doubt(fit, 'taxis')}")
    return ax


def diffusion_map(
    fit: Fit,
    months: Any = None,
    length: float | None = None,
    *,
    behaviour: int = 0,
    ax: Axes | None = None,
    **colours: Any,
) -> Axes:
    """Map diffusion, in km² per day. With `Anisotropy`, it is that along the x axis.

    Parameters
    ----------
    fit, months, length, behaviour, ax, **colours
        As in `habitat`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    means, when = _means(require_fit(fit), months, length, behaviour)
    ax = shade(fit.model.grid, means["diffusion"], ax, DIFFUSION_LABEL, **colours)
    ax.set_title(f"Diffusion, {when}{_doubt(fit, 'log_diffusion')}")
    return ax


def mortality_map(
    fit: Fit,
    fleet: str | None = None,
    months: Any = None,
    length: float | None = None,
    *,
    behaviour: int = 0,
    ax: Axes | None = None,
    **colours: Any,
) -> Axes:
    """Map a fleet's fishing mortality, or natural mortality that has terms, per year.

    Parameters
    ----------
    fleet : str, optional
        Without one, natural mortality is drawn.
    fit, months, length, behaviour, ax, **colours
        As in `habitat`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    mortality = require_fit(fit).model.mortality
    if mortality is None:
        raise InputError("This model has no mortality. Fit it with mortality=gm.Mortality(...).")
    if fleet is None and not mortality.natural_terms:
        raise InputError(
            f"M is the same everywhere. Give fleet=, one of {quote_all(mortality.fleets)}."
        )
    means, when = _means(fit, months, length, behaviour)
    if fleet is None:
        values, title, prefix = means["M"], "Natural mortality", "log_M"
    else:
        values = means["F"][
            mortality.fleets.index(validation.choice(fleet, "fleet", mortality.fleets))
        ]
        title, prefix = f"Fishing mortality by {fleet}", f"log_q[{fleet}]"
    ax = shade(fit.model.grid, values, ax, "Per year", **colours)
    ax.set_title(f"{title}, {when}{_doubt(fit, prefix)}")
    return ax


def drift(
    fit: Fit,
    months: Any = None,
    length: float | None = None,
    *,
    part: str = "total",
    circles: bool = False,
    behaviour: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Map the mean drift as arrows, in km per day. They can go on top of another map.

    Parameters
    ----------
    fit, months, length, behaviour, ax
        As in `habitat`. On a fine grid, only every few cells get an arrow.
    part : {"total", "taxis", "currents"}
        All of the drift, that from `taxis`, or that from all terms of `advection`.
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
    means, when = _means(fit, months, length, behaviour, tuple(set(causes.values()) - set(wanted)))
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
    fit: Fit, months: Any, length: float | None, behaviour: int, without: tuple[str, ...] = ()
) -> tuple[dict[str, Floats], str]:
    """Return mean maps in the units that are drawn, and words for what they hold for."""
    model, grid, line = fit.model, fit.model.grid, fit.model.timeline
    if validation.whole(behaviour, "behaviour", 0) >= model.n_behaviours:
        raise InputError(f"behaviour is {behaviour}. Give one below {model.n_behaviours}.")
    chosen = chosen_months(fit, None) if months is None else listed_months(months)
    layers = np.concatenate([line.between(month_start(m), month_end(m)) for m in chosen])
    if not line.monthly:  # inputs may start or end within a month
        for _, start, end in model.time_spans:
            within = (line.start(layers) >= start) & (line.end(layers) <= end)
            layers = layers[within] if within.any() else layers
    weights = line.years(layers) / month_years(line.month(layers))
    length, left_out = chosen_length(fit, length), _prefixes(*without)
    theta = np.array([0.0 if n.startswith(left_out) else x for n, x in fit.estimate.items()])
    units = {
        "diffusion": grid.km_per_unit**2 / DAYS_PER_YEAR,
        "drift": grid.km_per_unit / DAYS_PER_YEAR,
    }
    means: dict[str, Any] = {}
    step = max(_CELL_MONTHS // grid.n_cells, 1)
    states = slice(behaviour * grid.n_cells, (behaviour + 1) * grid.n_cells)
    for part in (slice(first, first + step) for first in range(0, len(layers), step)):
        for name, values in Maps(model, layers[part], length)(theta).items():
            mean = weights[part] @ values[..., states] * units.get(name, 1.0) / weights.sum()
            means[name] = means.get(name, 0.0) + mean
    words = [period(chosen)]
    words += [f"{length:.3g} cm"] if any(x.label == "length" for x in model.movement_groups) else []
    return means, ", ".join(words + [f"behaviour {behaviour}"] * bool(model.behaviours))


def _prefixes(*keywords: str) -> tuple[str, ...]:
    """Return what the names of the parameters of some of a model's keywords start with."""
    return keywords + ("drift.",) * ("advection" in keywords)


def _doubt(fit: Fit, *keywords: str) -> str:
    doubtful = any(name.startswith(_prefixes(*keywords)) for name in fit.undetermined)
    return "\n(rests on undetermined parameters)" * doubtful
