"""Habitat preference and diffusion as curves, with their intervals."""

import warnings
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes

from gridmove._core import validation
from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove._core.types import Floats
from gridmove._core.wording import quote_all
from gridmove.errors import GridmoveWarning, InputError
from gridmove.inference.derived.mortality import with_errors
from gridmove.inference.result import Fit
from gridmove.likelihood.observations.study import Observations
from gridmove.model.terms.base import checked_basis
from gridmove.model.terms.drift import Anisotropy
from gridmove.model.terms.groups import Grouping, grouping_of
from gridmove.model.terms.splines import Spline, spline_basis
from gridmove.plot import canvas

DIFFUSION_LABEL = "Diffusion D (km² per day)"
_VISITS: WeakKeyDictionary[Fit, tuple[Any, Any]] = WeakKeyDictionary()


def preference(
    fit: Fit, field: str | None = None, *, robust: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw habitat preference against a field, with its 95% band, knots and a rug.

    Preference is 0 at the first knot by definition, so the band is that of the difference from
    there. The rug marks the field's values where fish were seen.

    Parameters
    ----------
    fit : Fit
        With a `taxis` term. Each group of its ``by=`` gets a curve.
    field : str, optional
        Needed if taxis depends on several.
    robust : bool
        Whether the intervals allow for fish of one release behaving alike.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Preference is in degrees² per year, or km² per year on a projected grid.

    Examples
    --------
    >>> gm.plot.preference(fit).get_xlabel()
    'sst (°C)'
    """
    terms = preference_terms(canvas.require_fit(fit))
    if fit.model.taxis and not terms:
        raise InputError("This model's habitat has no spline. Map it with gm.plot.habitat(fit).")
    if not terms:
        raise InputError("This model has no habitat preference. Fit it with taxis=gm.Spline(...).")
    ax = _spline(fit, "taxis", _choose(terms, field, "field"), robust, ax)
    ax.set(ylabel=preference_label(fit), title="Habitat preference")
    return ax


def diffusion(
    fit: Fit, term: str | None = None, *, robust: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw diffusion against one of its terms, with 95% intervals and the others at their base.

    Parameters
    ----------
    fit : Fit
        Constant diffusion is drawn as one point.
    term : str, optional
        A field's name, or "season", "length", "region", "behaviour" or "direction". Needed if
        there are several. Other terms are drawn by `diffusion_map`.
    robust : bool
        Whether the intervals allow for fish of one release behaving alike.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Diffusion is in km² per day.
    """
    terms = diffusion_terms(canvas.require_fit(fit))
    if fit.model.diffusion_terms and not terms:
        raise InputError("This model's diffusion is a map. Draw it with gm.plot.diffusion_map.")
    chosen = _choose(terms or {"constant": None}, term, "term")
    if isinstance(chosen, Spline):
        ax = _spline(fit, "log_diffusion", chosen, robust, ax)
    else:
        ax = _levels(fit, chosen, robust, ax)
    several = len(fit.model.diffusion_terms) > 1
    ax.set(ylabel=DIFFUSION_LABEL, title="Diffusion" + ", other terms at base" * several)
    canvas.from_zero(ax)
    return ax


def preference_terms(fit: Fit) -> dict[str, Spline]:
    """Return the splines of habitat, by the names that `preference` takes."""
    return {":".join(term.fields): term for prefix, term in fit.model.splines if prefix == "taxis"}


def diffusion_terms(fit: Fit) -> dict[str, Any]:
    """Return the terms of diffusion that have a curve, by the names that `diffusion` takes."""
    return {
        ":".join(term.fields) or getattr(term, "label", "direction"): term
        for term in fit.model.diffusion_terms
        if isinstance(term, Spline | Grouping | Anisotropy)
    }


def preference_label(fit: Fit) -> str:
    """Return the label of an axis of preference."""
    return f"Preference ({'degrees' if fit.model.grid.crs is None else 'km'}² per year)"


def typical_diffusion(fit: Fit, robust: bool, behaviour: int = 0) -> tuple[Floats, str]:
    """Return D in km² per day with its interval, in water that the fish were in, and say where."""
    model, names, weights, words = fit.model, [], [np.empty(0)], []
    for use in (use for use in model.movement_uses if use.predictor == "diffusion"):
        term, parts = use.term, use.groups.parts
        chosen = [behaviour * (part == model.behaviours) for part in parts]
        group = int(np.ravel_multi_index(chosen, [part.count for part in parts])) if parts else 0
        size = len(term.labels())
        own = use.names[(group - use.pinned) * size :][:size]
        if isinstance(term, Anisotropy):
            words.append("east-west" if model.grid.crs is None else "along x")
        elif isinstance(term, Spline) and term.times is None:
            value = float(f"{np.median(seen_values(fit, term.field)):.3g}")
            names += own
            weights.append(spline_basis(term.knot_values, np.array(value)))
            words.append(f"at {term.field} {value:g}")
        elif not use.pinned:
            layers, cells = _visits(fit)
            distinct, row = np.unique(layers, return_inverse=True)
            basis = checked_basis(term, model.covariates(use, distinct))
            names += own
            weights.append(basis[:, row % basis.shape[1], cells % basis.shape[2]].mean(axis=1))
            words.append("averaged where fish were seen")
        elif group:
            names += own
            weights.append(np.ones(1))
        words += [part.words()[k] for part, k in zip(parts, chosen, strict=True)]
    values = _diffusion(fit, names, np.concatenate(weights)[:, None], robust)[:, 0]
    return values, f" ({', '.join(dict.fromkeys(words))})" * bool(words)


def seen_values(fit: Fit, name: str) -> Floats:
    """Return a field's values where fish were seen."""
    field, (layers, cells) = fit.model.field(name), _visits(fit)
    return field.values[field.index_at(fit.model.timeline.middle(layers)), cells]


def _visits(fit: Fit) -> tuple[Any, Any]:
    if fit not in _VISITS:
        with warnings.catch_warnings():  # the fit has given them already
            warnings.simplefilter("ignore", GridmoveWarning)
            _VISITS[fit] = Observations(fit.model, fit.tags, fit.tracks).visits()[:2]
    return _VISITS[fit]


def _choose(terms: dict[str, Any], name: str | None, keyword: str) -> Any:
    if name is None and len(terms) > 1:
        raise InputError(f"There are several terms. Give {keyword}=, one of {quote_all(terms)}.")
    return terms[validation.choice(next(iter(terms)) if name is None else name, keyword, terms)]


def _combine(fit: Fit, names: list[str], weights: Floats, robust: bool) -> Floats:
    """Return weighted sums of parameters with their intervals, as (3, n)."""
    places = fit.model.places(names)
    return canvas.interval(*with_errors(fit, lambda theta: theta[places] @ weights, robust))


def _diffusion(fit: Fit, names: list[str], weights: Floats, robust: bool) -> Floats:
    weights = np.vstack([np.ones(weights.shape[1]), weights])
    logs = _combine(fit, ["log_diffusion", *names], weights, robust)
    return np.exp(np.minimum(logs, 200)) * fit.model.grid.km_per_unit**2 / DAYS_PER_YEAR


def _spline(fit: Fit, prefix: str, term: Spline, robust: bool, ax: Axes | None) -> Axes:
    field, knots = fit.model.field(term.field), fit.model.knots(term)
    seen = np.unique(seen_values(fit, term.field))
    x = np.union1d(np.linspace(min(seen[0], knots[0]), max(seen[-1], knots[-1]), 200), knots)
    basis, at_knots = spline_basis(knots, x), np.searchsorted(x, knots)
    names, size = term.names(prefix), len(knots) - 1
    for k, label in enumerate(grouping_of(term).words()):
        own = names[k * size : (k + 1) * size]
        curve = (_combine if prefix == "taxis" else _diffusion)(fit, own, basis, robust)
        ax = canvas.axes(ax)
        canvas.band(ax, x, curve, k, label)
        ax.plot(knots, curve[0, at_knots], "o", color="black", ms=4, gid="knots")
    assert ax is not None
    alpha = float(np.clip(8 / np.sqrt(len(seen)), 0.05, 0.8))
    rug: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "lw": 0.6, "alpha": alpha}
    ax.vlines(seen, 0, 0.035, color="black", gid="rug", **rug)
    ax.margins(y=0.09)
    ax.set_xlabel(canvas.with_units(term.field, field.units))
    if term.times:
        ax.set_xlabel(f"{ax.get_xlabel()}, where {term.times} is 1")
    canvas.legend(ax)
    return ax


def _levels(fit: Fit, term: Any, robust: bool, ax: Axes | None) -> Axes:
    names = [] if term is None else fit.model.diffusion_names(term)
    if isinstance(term, Anisotropy):
        labels = ["east-west", "north-south"] if fit.model.grid.crs is None else ["x", "y"]
    else:
        labels = ["everywhere"] if term is None else term.words()
    values = _diffusion(fit, names, np.eye(len(labels))[1:], robust)
    canvas.points(ax := canvas.axes(ax), labels, values)
    return ax
