"""Maps of what a fit estimates."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from gridmove._core import validation
from gridmove._core.calendar import DAYS_PER_YEAR, month_end, month_start, month_years
from gridmove._core.types import Floats
from gridmove._core.wording import quote_all
from gridmove.errors import InputError
from gridmove.inference.derived.mortality import with_errors
from gridmove.inference.derived.predict import chosen_length, chosen_months
from gridmove.inference.result import Fit
from gridmove.model.rates.maps import Maps
from gridmove.plot.basemap import arrows, shade
from gridmove.plot.canvas import listed_months, literal, period, require_fit
from gridmove.plot.curves import DIFFUSION_LABEL, preference_label

_Map = Callable[[Floats], Floats]  # of the parameters
_ERRORS = LinearSegmentedColormap.from_list("errors", ["#fffdf5", "#e8892f"])  # arrows show on it
_CELL_MONTHS = 500_000  # held in memory at once


def habitat(
    fit: Fit,
    months: Any = None,
    length: float | None = None,
    *,
    behaviour: int = 0,
    se: bool = False,
    robust: bool = False,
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
    se : bool
        Whether to map the standard error in place of the estimate. For preference it is that of
        the difference from the mean over the sea.
    robust : bool
        Whether that error allows for fish of one release behaving alike.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    **colours
        For `pcolormesh`, such as `vmin`, `vmax` and `cmap`.

    Returns
    -------
    matplotlib.axes.Axes
        Preference is in degrees² per year, or km² per year on a projected grid.

    Examples
    --------
    >>> gm.plot.habitat(fit, 2006).get_title()
    'Habitat preference, 2006'
    """
    if not require_fit(fit).model.taxis:
        raise InputError("This model has no habitat preference. Fit it with taxis=gm.Spline(...).")
    means, area = _Means(fit, months, length, behaviour), fit.model.grid.area

    def preference(theta: Floats) -> Floats:
        values = means(theta)["habitat"]
        return values - np.average(values, weights=area) if se else values

    words = "Habitat preference", preference_label(fit)
    return means.draw(preference, ("taxis",), *words, se, robust, ax, colours)


def diffusion_map(
    fit: Fit,
    months: Any = None,
    length: float | None = None,
    *,
    behaviour: int = 0,
    se: bool = False,
    robust: bool = False,
    ax: Axes | None = None,
    **colours: Any,
) -> Axes:
    """Map diffusion, in km² per day. With `Anisotropy`, it is that along the x axis.

    Parameters
    ----------
    fit, months, length, behaviour, se, robust, ax, **colours
        As in `habitat`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    means, words = (
        _Means(require_fit(fit), months, length, behaviour),
        ("Diffusion", DIFFUSION_LABEL),
    )
    return means.draw(
        lambda theta: means(theta)["diffusion"], ("log_diffusion",), *words, se, robust, ax, colours
    )


def mortality_map(
    fit: Fit,
    fleet: str | None = None,
    months: Any = None,
    length: float | None = None,
    *,
    behaviour: int = 0,
    se: bool = False,
    robust: bool = False,
    ax: Axes | None = None,
    **colours: Any,
) -> Axes:
    """Map a fleet's fishing mortality, or natural mortality that has terms, per year.

    Parameters
    ----------
    fleet : str, optional
        Without one, natural mortality is drawn.
    fit, months, length, behaviour, se, robust, ax, **colours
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
    means = _Means(fit, months, length, behaviour)
    options = "Per year", se, robust, ax, colours
    if fleet is None:
        return means.draw(
            lambda x: means(x)["M"], ("log_M", "log_factor_M"), "Natural mortality", *options
        )
    j = mortality.fleets.index(validation.choice(fleet, "fleet", mortality.fleets))
    used = f"log_q[{fleet}]", f"selectivity[{fleet}]", f"log_F[{fleet}]", "log_density"
    title = f"Fishing mortality by {literal(fleet)}"
    return means.draw(lambda theta: means(theta)["F"][j], used, title, *options)


def drift(
    fit: Fit,
    months: Any = None,
    length: float | None = None,
    *,
    part: str = "total",
    circles: bool = False,
    behaviour: int = 0,
    se: bool = False,
    robust: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Map the mean drift as arrows, in km per day. They can go on top of another map.

    Parameters
    ----------
    fit, months, length, behaviour, se, robust, ax
        As in `habitat`. On a fine grid, only every few cells get an arrow. With `se`, they lie on
        a map of the root of the summed variances of the drift's two components.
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
    means, used = _Means(fit, months, length, behaviour), _prefixes(*wanted)
    left_out = fit.estimate.index.str.startswith(_prefixes(*set(causes.values()) - set(wanted)))
    found = means(np.where(left_out, 0.0, fit.estimate))
    if se:
        errors = means.errors(lambda x: means(np.where(left_out, 0.0, x))["drift"], used, robust)
        ax = shade(
            model.grid, np.hypot(*errors), ax, "Standard error (km per day)", cmap=_ERRORS, vmin=0
        )
    spread = found["diffusion"] if circles else None
    ax = arrows(model.grid, found["drift"], ax, "km per day", spread)
    if spread is not None:
        ax.set_xlabel(
            f"{ax.get_xlabel()}\nCircles: D up to {spread.max():,.0f} km² per day".strip()
        )
    ax.set_title(means.title("Drift" if part == "total" else f"Drift by {part}", used))
    return ax


class _Means:
    """A function from parameters to a fit's maps, as means over time in the units drawn.

    Its methods name parameters by what their names start with.
    """

    def __init__(self, fit: Fit, months: Any, length: float | None, behaviour: int) -> None:
        self.fit, model, line = fit, fit.model, fit.model.timeline
        if validation.whole(behaviour, "behaviour", 0) >= model.n_behaviours:
            raise InputError(f"behaviour is {behaviour}. Give one below {model.n_behaviours}.")
        chosen = chosen_months(fit, None) if months is None else listed_months(months)
        layers = np.concatenate([*map(line.between, month_start(chosen), month_end(chosen))])
        if not line.monthly:  # inputs may start or end within a month
            for _, start, end in model.time_spans:
                within = (line.start(layers) >= start) & (line.end(layers) <= end)
                layers = layers[within] if within.any() else layers
        weights = line.years(layers) / month_years(line.month(layers))
        self._layers, self._weights = layers, weights / weights.sum()
        self._length, n = chosen_length(fit, length), model.grid.n_cells
        self._states = slice(behaviour * n, (behaviour + 1) * n)
        self._maps = lru_cache(1)(lambda a, b: Maps(model, layers[a:b], self._length))
        self._period, self._behaviour = period(chosen), behaviour

    def __call__(self, theta: Floats) -> dict[str, Floats]:
        km = self.fit.model.grid.km_per_unit
        units = {"diffusion": km**2 / DAYS_PER_YEAR, "drift": km / DAYS_PER_YEAR}
        means: dict[str, Any] = {}
        step = max(_CELL_MONTHS // self.fit.model.grid.n_cells, 1)
        for first in range(0, len(self._layers), step):
            for name, values in self._maps(first, first + step)(theta).items():
                mean = self._weights[first : first + step] @ values[..., self._states]
                means[name] = means.get(name, 0.0) + mean * units.get(name, 1.0)
        return means

    def errors(self, values: _Map, used: tuple[str, ...], robust: bool) -> Floats:
        """Return the standard errors of a map."""
        names = [name for name in self.fit.estimate.index if name.startswith(used)]
        return with_errors(self.fit, values, robust, names)[1]

    def title(self, what: str, used: tuple[str, ...]) -> str:
        """Return a map's title."""
        names = " ".join(name for name in self.fit.estimate.index if name.startswith(used))
        words, of_deaths = [what, self._period], used[0].startswith(("log_M", "log_q"))
        if ".length[" in names or (of_deaths and self._length is not None):
            words.append(f"{self._length:.3g} cm")
        words += [f"behaviour {self._behaviour}"] * (".behaviour[" in names)
        doubtful = any(name.startswith(used) for name in self.fit.undetermined)
        return ", ".join(words) + "\n(rests on undetermined parameters)" * doubtful

    def draw(
        self,
        values: _Map,
        used: tuple[str, ...],
        what: str,
        label: str,
        se: bool,
        robust: bool,
        ax: Axes | None,
        colours: dict[str, Any],
    ) -> Axes:
        """Shade a map, or its standard errors."""
        if se:
            shown, colours = (
                self.errors(values, used, robust),
                {"cmap": _ERRORS, "vmin": 0} | colours,
            )
        else:
            shown = values(self.fit.estimate.to_numpy())
        ax = shade(self.fit.model.grid, shown, ax, label, **colours)
        ax.set_title(self.title(what, used) + f"\n({'robust ' * robust}standard error)" * se)
        return ax


def _prefixes(*keywords: str) -> tuple[str, ...]:
    """Return what the names of the parameters of some of a model's keywords start with."""
    return keywords + ("drift.",) * ("advection" in keywords)
