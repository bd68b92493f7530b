"""A fit as text."""

from typing import TYPE_CHECKING

import numpy as np

from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove.model.lengths import LengthClasses, Lorenzen
from gridmove.model.model import DiffusionTerm, Model
from gridmove.model.terms.splines import Anisotropy, Spline

if TYPE_CHECKING:
    from gridmove.inference.result import Fit

_KM_PER_NAUTICAL_MILE = 1.852


def summarise(fit: "Fit") -> str:
    """Return the model, the audit, the estimates, and the main ones in familiar units."""
    model, table = fit.model, fit.parameters
    grid = model.grid
    unit = "°" if grid.crs is None else " km"
    lines = [
        f"gridmove fit of {'movement and mortality' if model.mortality else 'movement only'}: "
        f"{grid.n_cells:,} cells of {grid.step_x:g}{unit}, {_engine(fit)}",
        str(fit.audit),
        *_mean_paths(fit.audit.counts),
        f"{fit.message} Negative log-likelihood {fit.nll:.3f}, AIC {fit.aic:.3f}.",
        "",
    ]
    robust = fit.robust_parameters["se"].rename("robust se")
    shown = table.join(robust).map(lambda x: f"{x:.4g}" if np.isfinite(x) else "").rename_axis(None)
    shown.loc[list(fit.fixed), ["se", "lower", "upper", "robust se"]] = ["fixed", "", "", ""]
    shown.loc[fit.undetermined, "se"] = "undetermined"
    lines.append(shown.rename(columns={"lower": "2.5%", "upper": "97.5%"}).to_string())
    if (robust > 0).any():
        lines.append("The robust se allows for fish of one release behaving alike.")
    else:
        lines.append("A robust se needs more releases than parameters.")
    lines.append("")

    def line(label: str, name: str, factor: float, units: str) -> str:
        with np.errstate(over="ignore"):
            value, low, high = factor * np.exp(table.loc[name, ["estimate", "lower", "upper"]])
        interval = f" ({_round(low)} to {_round(high)})" if high > low else ""
        return f"{label} {_round(value)} {units}{interval}"

    km2 = grid.km_per_unit**2
    where = " and ".join(_baseline(model, term) for term in model.diffusion_terms)
    label = f"D {where}:" if where else "D:"
    lines.append(line(label, "log_diffusion", km2 / DAYS_PER_YEAR, "km² per day"))
    indent = " " * (len(label) - 2) + " ="
    lines.append(
        line(indent, "log_diffusion", km2 / _KM_PER_NAUTICAL_MILE**2 / 12, "nmi² per month")
    )
    if grid.crs is None:
        lines.append(line(indent, "log_diffusion", 1, "degrees² per year"))
    natural = model.mortality.natural if model.mortality else None
    for k, name in enumerate(n for n in table.index if n.startswith("log_M")):
        label = "M:"
        if isinstance(natural, LengthClasses):
            label = f"M from {natural.edges[k]:g} to {natural.edges[k + 1]:g} cm:"
        elif isinstance(natural, Lorenzen):
            label = f"M at {natural.reference:g} cm:"
        lines.append(line(label, name, 1, "per year"))
    others = {
        "log_factor_M": ("M:", "times Gislason's"),
        "log_shedding": ("Shedding:", "per year"),
        "log_track_sd": ("Error of a fix:", "degrees" if grid.crs is None else "km"),
        "log_recapture_sd": ("Error of a recapture:", "degrees" if grid.crs is None else "km"),
    }
    lines += [line(a, name, 1, b) for name, (a, b) in others.items() if name in table.index]
    for prefix, term in model.all_splines:
        knots = ", ".join(f"{knot:.4g}" for knot in model.knots(term))
        lines.append(f"Knots of {prefix}.{term.field}: {knots}")
    return "\n".join([*lines, "", *_checks(fit)])


def _checks(fit: "Fit") -> list[str]:
    """Show the checks that fail."""
    table = fit.checks
    failed = table[~table["passed"]]
    if failed.empty:
        return [f"All {len(table)} checks passed."]
    lines = [f"{len(failed)} of {len(table)} checks failed:"]
    for name, row in failed.iterrows():
        lines += [f"- {name}: {row['message']}", f"  {row['remedy']}"]
    return lines


def _engine(fit: "Fit") -> str:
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


def _baseline(model: Model, term: DiffusionTerm) -> str:
    """Say where a term adds nothing to log D."""
    if isinstance(term, Spline):
        return f"at {term.field} = {model.knots(term)[0]:.4g}"
    return "east-west" if isinstance(term, Anisotropy) else f"in {term.label}[0]"


def _round(x: float) -> str:
    return f"{x:,.0f}" if 100 <= x < 1e9 else f"{x:.3g}"
