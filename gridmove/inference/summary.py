"""A fit as text."""

import numpy as np
import pandas as pd

from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove.inference.diagnostics.releases import Lumpiness
from gridmove.inference.fit_like import FitLike
from gridmove.inference.season_names import season_months, with_months
from gridmove.inference.verdicts import failed_lines
from gridmove.model.lengths import LengthClasses, Lorenzen
from gridmove.model.model import Model
from gridmove.model.schooling import CATCHES, RETURNS
from gridmove.model.terms.drift import Anisotropy
from gridmove.model.terms.groups import Behaviours
from gridmove.model.terms.splines import Spline
from gridmove.model.terms.uses import Use

_KM_PER_NAUTICAL_MILE = 1.852
_LONGEST_STAY = 100  # years in a behaviour, beyond which a number says nothing
_MOST_COEFFICIENTS = 12  # of a penalised term, to be listed one by one


def summarise(fit: FitLike) -> str:
    """Return the model, the audit, the estimates, and the main ones in familiar units."""
    model, grid = fit.model, fit.model.grid
    unit = "°" if grid.crs is None else " km"
    lines = [
        f"gridmove fit of {'movement and mortality' if model.mortality else 'movement only'}: "
        f"{grid.n_cells:,} cells of {grid.step_x:g}{unit}, {_engine(fit)}",
        str(fit.audit),
        *_mean_paths(fit.audit.counts),
        f"{fit.message} Negative log-likelihood {fit.nll:.3f}, AIC {fit.aic:.3f}.",
        "",
        *_table(fit),
        *(with_months(model, line) for line in fit.remarks()),
        "",
        *_diffusion(fit),
        *_rates(fit),
        *behaviour_lines(fit),
        *schooling_lines(fit),
    ]
    for prefix, term in model.all_splines:
        knots = ", ".join(f"{knot:.4g}" for knot in model.knots(term))
        lines.append(f"Knots of {prefix}.{term.field}: {knots}")
    scatter = fit.checks.loc["dispersion"]
    if scatter["passed"] and "times" in scatter["message"]:  # if it failed, it is shown below
        lines.append(scatter["message"])
    return "\n".join([*lines, "", *failed_lines(fit.checks)])


def _table(fit: FitLike) -> list[str]:
    robust = fit.robust_parameters["se"].rename("robust se")
    shown = fit.parameters.join(robust).map(lambda x: f"{x:.4g}" if np.isfinite(x) else "")
    shown.loc[list(fit.fixed), ["se", "lower", "upper", "robust se"]] = ["fixed", "", "", ""]
    shown.loc[fit.undetermined, "se"] = "undetermined"
    labels = {name: f"{name} ({months})" for name, months in season_months(fit.model).items()}
    hidden = []
    for use in fit.model.uses:
        if len(use.names) > _MOST_COEFFICIENTS and use.term.penalty() is not None:
            hidden += use.names
    shown = shown.drop(hidden).rename(labels).rename_axis(None)
    lines = [shown.rename(columns={"lower": "2.5%", "upper": "97.5%"}).to_string()]
    if hidden:
        lines.append(f"fit.parameters also has {len(hidden):,} coefficients of smooth terms.")
    if (robust > 0).any():
        return [*lines, "The robust se allows for fish of one release behaving alike."]
    return [*lines, "A robust se needs more releases than parameters."]


def _line(fit: FitLike, label: str, names: list[str], units: str, factor: float = 1.0) -> str:
    """Give the exponential of a sum of parameters, with its plain and robust 95% intervals."""
    places, texts = fit.estimate.index.get_indexer(pd.Index(names)), []
    value = fit.estimate.iloc[places].to_numpy().sum(keepdims=True)
    for words, covariance in (("", fit.covariance), ("robust ", fit.robust_covariance)):
        se = np.sqrt(np.maximum(covariance.iloc[places, places].to_numpy().sum(keepdims=True), 0))
        limits = fit.limits(lambda theta: theta[places].sum(keepdims=True), value, se[0])
        if len(names) == 1 and not words:  # one at a bound may still have an end
            limits = tuple(fit.parameters.loc[names, ["lower", "upper"]].to_numpy().T)
        with np.errstate(over="ignore"):
            middle, low, high = factor * np.exp([value, *limits]).ravel()
        texts += [f"{words}{_round(low)} to {_round(high)}"] * bool(high > low)
        if np.isnan(low) != np.isnan(high):
            texts.append(f"up to {_round(high)}" if np.isnan(low) else f"{_round(low)} or more")
    return f"{label} {_round(middle)} {units}" + f" ({'; '.join(texts)})" * bool(texts)


def _diffusion(fit: FitLike) -> list[str]:
    model, km2 = fit.model, fit.model.grid.km_per_unit**2
    units = {"km² per day": km2 / DAYS_PER_YEAR}
    units["nmi² per month"] = km2 / _KM_PER_NAUTICAL_MILE**2 / 12
    if model.grid.crs is None:
        units["degrees² per year"] = 1.0
    uses = [use for use in model.uses if use.predictor == "diffusion"]
    steps = [name for use in uses if isinstance(use.term, Behaviours) for name in use.names]
    where = _baseline(model, [use for use in uses if not isinstance(use.term, Behaviours)])
    lines = []
    for k, names in enumerate([[], *([name] for name in steps)]):
        label = f"D{f' of behaviour {k}' * bool(steps)}{where}:"
        for unit, factor in units.items():
            lines.append(_line(fit, label, ["log_diffusion", *names], unit, factor))
            label = " " * (len(label) - 1) + "="
    return lines


def _rates(fit: FitLike) -> list[str]:
    model, labels = fit.model, {}
    if mortality := model.mortality:
        where = _baseline(model, [use for use in model.uses if use.predictor == "mortality"])
        curve, names = mortality.curves[0]
        for k, name in enumerate(n for n in names if n.startswith("log_M")):
            length = f" at {curve.reference:g} cm" if isinstance(curve, Lorenzen) else ""
            if isinstance(curve, LengthClasses):
                length = f" from {curve.edges[k]:g} to {curve.edges[k + 1]:g} cm"
            labels[name] = f"M{length}{where}:", "per year"
        labels["log_factor_M"] = f"M{where}:", "times Gislason's"
        where = _baseline(model, [use for use in model.uses if use.predictor == "density"])
        labels["log_density"] = f"Density{where}:", density_units(model)
    distance = "degrees" if model.grid.crs is None else "km"
    labels |= {
        "log_F[other]": ("F of the fleets with no effort:", "per year"),
        "log_shedding": ("Shedding:", "per year"),
        "log_track_sd": ("Error of a fix:", distance),
        "log_recapture_sd": ("Error of a recapture:", distance),
    }
    lines = []
    for name, (label, units) in labels.items():
        lines += [_line(fit, label, [name], units)] if name in fit.estimate else []
        if name == "log_density" and name in fit.estimate:
            lines.append("  gm.population.abundance(fit) adds it up.")
    return lines


def density_units(model: Model) -> str:
    """Return the units of the density in a model made from catch."""
    area = "square degree" if model.grid.crs is None else "km²"
    return f"{model.mortality and model.mortality.catch_units} per {area}"


def behaviour_lines(fit: FitLike) -> list[str]:
    """Say how common each behaviour is, and how long it lasts."""
    model, lines = fit.model, []
    if (own := model.behaviours) is None:
        return []
    theta, sides, unknown = fit.estimate[model.names].to_numpy(), _sides(fit), fit.undetermined
    shares, leaving = np.exp(model.log_shares(theta)), model.switching(theta).sum(axis=1)
    for k, (part, rate) in enumerate(zip(shares, leaving, strict=True)):
        names = [x for x, pair in zip(own.switch_names, own.pairs, strict=True) if pair[0] == k]
        ends = [sides.get(name, 0) for name in names]
        if not names:
            stay = "keep it for life"
        elif max(ends) > 0:
            stay = "leave it faster than the data can measure"
        elif max(ends) < 0 or rate * _LONGEST_STAY < 1:
            stay = "the fit has none leave it"
        elif any(name in unknown and name not in sides for name in names):
            stay = "the data cannot tell how long they keep it"
        else:
            stay = f"keep it for {_round(DAYS_PER_YEAR / rate)} days on average"
            if len(names) == 1:
                with np.errstate(over="ignore"):
                    logs = fit.parameters.loc[names[0], ["upper", "lower"]].to_numpy(float)
                    low, high = DAYS_PER_YEAR * np.exp(-logs)
                long = _round(high) if high < _LONGEST_STAY * DAYS_PER_YEAR else "life"
                stay += f" ({_round(low)} to {long})" * bool(high > low)
        lines.append(f"Behaviour {k}: {part:.0%} of fish start in it, and {stay}.")
    if set(unknown) & set(own.start_names):
        lines.append("  The shares at release are undetermined.")
    return lines


def schooling_lines(fit: FitLike) -> list[str]:
    """Say how lumpy the returns are."""
    table, sides, lines = fit.parameters, _sides(fit), []
    ends = [Lumpiness.of(table[column]) for column in ("estimate", "lower", "upper")]

    def percent(name: str, value: float, low: float, high: float) -> str:
        if sides.get(name, 0) < 0:
            return "0%" + f" (up to {_round(100 * high)}%)" * bool(high > value)
        interval = f" ({_round(100 * low)}% to {_round(100 * high)}%)" * bool(high > low)
        return f"{_round(100 * value)}%" + (interval or " (undetermined)" * (name not in fit.fixed))

    if CATCHES in table.index:
        chance = percent(CATCHES, *(x.together for x in ends))
        lines.append(
            f"Schooling: two returns of one release are in one lump with a chance of {chance}."
        )
    if RETURNS in table.index:
        spread = percent(RETURNS, *(x.returns**0.5 for x in ends))
        lines.append(f"  A release's rate of return has a coefficient of variation of {spread}.")
    return lines


def _sides(fit: FitLike) -> dict[str, int]:
    """Return -1 for each parameter at its lower bound, and 1 for each at its upper."""
    return {bound.name: bound.side for bound in fit.details.bounds}


def _engine(fit: FitLike) -> str:
    settings = fit.settings
    if settings.get("engine") != "kalman":
        return f"{fit.model.scheme} scheme"
    return (
        f"Kalman filter, {settings['interpolation']} interpolation, radius {settings['radius']:g}"
    )


def _mean_paths(counts: dict[str, int]) -> list[str]:
    """Say where the Kalman engine's mean paths left the sea, and how well its networks fit."""
    lines = []
    if "mean_paths" in counts:
        lines.append(
            f"{counts['stranded_paths']:,} of {counts['mean_paths']:,} mean paths ran onto land or "
            "off the grid"
        )
    if counts.get("stranded_paths"):
        lines.append(
            f"  {counts['stranded_tracks']:,} are tracks, and {counts['stranded_recaptures']:,} "
            "used tags were recaptured after theirs did. Compare with engine='grid'."
        )
    if "network_error_percent" in counts:
        lines.append(
            f"The networks' error is up to {counts['network_error_percent']}% of a field's "
            "standard deviation"
        )
    return lines


def _baseline(model: Model, uses: list[Use]) -> str:
    """Say where some terms add nothing to their predictor."""

    def words(use: Use) -> str:
        if isinstance(use.term, Spline):
            return f"at {use.term.field} = {model.knots(use.term)[0]:.4g}"
        if use.pinned:
            return f"in {use.groups.words()[0]}"
        if isinstance(use.term, Anisotropy):
            return "east-west"
        return f"where {type(use.term).__name__} adds 0"

    return " " * bool(uses) + " and ".join(dict.fromkeys(map(words, uses)))


def _round(x: float) -> str:
    return f"{x:,.0f}" if 100 <= x < 1e9 else f"{x:.3g}"
