"""A fit's parameters, settings and audit as tables, in words that need no knowledge of the code."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from gridmove.inference.result import Fit
from gridmove.inference.season_names import with_months
from gridmove.inference.summary import density_units
from gridmove.model.lengths import LengthClasses, Lorenzen
from gridmove.model.model import Model
from gridmove.model.terms.splines import spline_basis
from gridmove.plot.canvas import with_units
from gridmove.plot.curves import preference_terms, seen_values, typical_diffusion
from gridmove.plot.report.page import rounded
from gridmove.stats.priors import Estimated

_PLAIN = {
    "log_factor_M": "Log of natural mortality over that of Gislason's formula",
    "log_shedding": "Log of the rate at which tags fall off, per year",
    "logit_tag_loss": "Log odds that a caught tag is lost or not reported",
    "log_track_sd": "Log of the error of a track's fix, in {unit}",
    "log_recapture_sd": "Log of the error of a recapture's position, in {unit}",
    "log_F[other]": "Log of the yearly fishing mortality by the fleets that have no effort",
    "log_schooling.catches": "Log of about the chance that two of a release's tags return together",
    "log_schooling.returns": "Log of the squared relative spread of releases' rates of return",
}
_ENDINGS = {
    "length_50": "Length in cm at half of full selectivity",
    "log_width": "Log of the width of the rise in selectivity",
    "peak": "Length in cm that is caught best",
    "log_left": "Log of the width of selectivity below its peak",
    "log_right": "Log of the width of selectivity above its peak",
}
_FATES = {
    "used": "Used as recaptures",
    "not recovered": "Not seen again",
    "early": "Taken out of their release, as not yet mixed",
    "censored": "Counted as never reported",
    "excluded": "Recapture not used",
    "left out": "Left out",
}


def meanings(model: Model) -> dict[str, str]:
    """Return what each parameter is, by name."""
    unit = "degrees" if model.grid.crs is None else "km"
    words = {name: text.format(unit=unit) for name, text in _PLAIN.items()}
    words["log_diffusion"] = f"Log of diffusion, in {unit}² per year"
    words["log_diffusion"] += ", before the changes below" * bool(model.diffusion_terms)
    words |= model.descriptions
    if not (mortality := model.mortality):
        return words
    if mortality.catch_units:
        words["log_density"] = f"Log of the density of fish, in {density_units(model)}"
        words["log_density"] += ", before the changes below" * bool(mortality.density)
    whats = ["natural mortality per year", *(f"the catchability of {f}" for f in mortality.fleets)]
    for (form, names), owner in zip(mortality.curves, whats, strict=True):
        labels = [f"at {form.reference:g} cm" if isinstance(form, Lorenzen) else ""]
        labels = form.words() if isinstance(form, LengthClasses) else labels
        for name, label in zip(names, labels, strict=False):
            words.setdefault(name, _within(f"Log of {owner}", label))
    for name in mortality.reports.names if mortality.reports else ():
        dies = name.startswith("logit_tagging_deaths")
        words[name] = (
            f"Log odds that {'tagging kills a fish' if dies else 'a caught tag is reported'}"
        )
    for name in mortality.names:
        ending = re.sub(r"\[\d+\]$", "", name).rpartition(".")[2]
        lost = name.startswith("logit_tag_loss")
        words.setdefault(name, words["logit_tag_loss"] if lost else _ENDINGS.get(ending, ""))
    return words


def has_robust(fit: Fit) -> bool:
    """Return whether every parameter that has a standard error has a robust one too."""
    plain, robust = fit.parameters["se"], fit.robust_parameters["se"]
    return bool((plain > 0).any() and (robust[plain > 0] > 0).all())


def parameter_table(fit: Fit) -> pd.DataFrame:
    """Return each parameter's meaning, estimate and errors."""
    table, words = fit.parameters, meanings(fit.model)
    errors = table["se"].map(rounded).astype(object)
    errors[list(fit.fixed)], errors[fit.undetermined] = "held", "undetermined"
    columns = {
        "Parameter": [with_months(fit.model, name) for name in table.index],
        "Meaning": [words.get(name, "") for name in table.index],
        "Estimate": table["estimate"].map("{:.4g}".format),
        "Standard error": errors,
        "95% interval": [_span(*ends) for ends in table[["lower", "upper"]].to_numpy()],
    }
    if has_robust(fit):
        columns["Robust error"] = fit.robust_parameters["se"].replace(0, np.nan)
    return pd.DataFrame(columns)


def main_estimates(fit: Fit) -> pd.DataFrame:
    """Return D and M in familiar units, with both kinds of interval."""

    def rows(robust: bool) -> dict[str, Any]:
        found, typical = {}, {}
        for k in range(fit.model.n_behaviours):
            values, where = typical_diffusion(fit, robust, k)
            typical[where] = values
        for where, values in typical.items():
            found[f"Diffusion D{where}, km² per day"] = values
            which = where * (len(typical) > 1)
            found[f"Root mean square distance in 30 days from that alone{which}, km"] = np.sqrt(
                120 * values
            )
        return found | (_natural_rows(fit, robust) if fit.model.mortality else {})

    plain = rows(False)
    table = pd.DataFrame({"Quantity": list(plain), "Estimate": [x[0] for x in plain.values()]})
    table["95% interval"] = [
        _span(*x[1:]) or ("held" if x[1] == x[2] else "undetermined") for x in plain.values()
    ]
    if has_robust(fit):
        table["Robust 95% interval"] = [_span(*x[1:]) for x in rows(True).values()]
    return table


def _natural_rows(fit: Fit, robust: bool) -> dict[str, Any]:
    """Return M with its interval, in each length class or at three lengths."""
    assert fit.model.mortality is not None
    mortality, found = fit.model.mortality, {}
    form, table = mortality.natural_curve, fit.natural_mortality(robust=robust)
    lengths = table["length"].dropna().unique()
    if len(lengths) > 3 and not isinstance(form, LengthClasses):
        table = table[table["length"].isin(lengths[[0, len(lengths) // 2, -1]])]
    for row in table.to_dict("records"):
        words = ["Natural mortality M"]
        if isinstance(form, LengthClasses) and len(lengths) == form.count:
            words.append(form.words()[lengths.tolist().index(row["length"])])
        elif len(lengths):
            words.append(f"at {row['length']:g} cm")
        words += [f"behaviour {row['behaviour']:g}"] if "behaviour" in row else []
        words += ["mean over the sea and the period"] * bool(mortality.natural_terms)
        found[", ".join([*words, "per year"])] = np.array(
            [row[x] for x in ("estimate", "lower", "upper")]
        )
    return found


def preferences(fit: Fit, robust: bool) -> list[str]:
    """Say what the fish prefer, and whether the data show any preference at all."""
    sentences, covariance = [], fit.robust_covariance if robust else fit.covariance
    for term in preference_terms(fit).values():
        names, field = term.names("taxis"), fit.model.field(term.field)
        if term.by is not None or term.times or not (fit.parameters["se"][names] > 0).all():
            continue
        theta, seen = fit.estimate[names].to_numpy(), seen_values(fit, term.field)
        x = np.linspace(np.quantile(seen, 0.01), np.quantile(seen, 0.99), 201)
        k = (theta @ spline_basis(fit.model.knots(term), x)).argmax()
        best = {0: "the lowest", len(x) - 1: "the highest"}.get(int(k), f"about {x[k]:.3g}")
        wald = theta @ np.linalg.pinv(covariance.loc[names, names].to_numpy()) @ theta
        p = chdtrc(len(names), wald)
        verdict = "The data cannot tell this from" if p > 0.05 else "This differs from"
        name = with_units(field.name, field.units, str)
        sentences.append(
            f"Nearly all fish were seen where {name} was {x[0]:.3g} to "
            f"{x[-1]:.3g}, and within that range they prefer {best}. {verdict} no preference "
            f"({'robust ' * robust}Wald test, p {'< 0.001' if p < 0.001 else f'= {p:.2g}'})."
        )
    return sentences


def fates(audit: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Return how many fish or fixes met each fate, and why."""
    audit = audit if "count" in audit else audit.assign(count=1)
    table = audit.groupby(["status", "reason"], observed=True)["count"].sum().reset_index()
    table = table[table["count"] > 0].sort_values("count", ascending=False)
    known = _FATES if unit == "Fish" else {"censored": "Not used", "excluded": "Not used"}
    fate = [known.get(status, status.capitalize()) for status in table["status"]]
    return pd.DataFrame({unit: table["count"], "What became of them": fate, "Why": table["reason"]})


def changes(fit: Fit) -> list[str]:
    """Return a sentence for each thing that was changed or assumed in the input."""
    audit, lines = fit.audit, []
    for end in ("release", "recapture"):
        if len(moved := audit.table[audit.table[f"{end}_moved_km"] > 0]):
            lines.append(
                f"{moved['count'].sum():,} {end}s were moved to the nearest sea cell, by up to "
                f"{moved[f'{end}_moved_km'].max():,.0f} km."
            )
    for table, unit in ((audit.table, "fish"), (audit.tracks, "fixes")):
        if table is not None:
            noted = table.assign(count=table.get("count", 1))[table["note"] != ""]
            counts = noted.groupby("note", observed=True)["count"].sum()
            lines += [f"For {n:,} {unit}: {note}." for note, n in counts.items() if n]
    if mortality := fit.model.mortality:
        n = mortality.effort.counts
        off_land = f" Of those, {n['moved']:,} were moved off land." * bool(n["moved"])
        lines.append(
            f"{n['used']:,} of {n['rows']:,} rows of {mortality.amount} are on the grid.{off_land}"
        )
    return lines


def settings_table(fit: Fit) -> pd.DataFrame:
    """Return what the fit assumed."""
    model, grid, settings = fit.model, fit.model.grid, fit.settings
    engine = f"The grid model, with the {model.scheme} scheme"
    if settings.get("engine") == "kalman":
        engine = f"The Kalman filter, which reads fields by the {settings['interpolation']}"
    unit = "°" if grid.crs is None else " km"
    rows = {
        "Method": engine,
        "Grid": f"{grid.n_cells:,} sea cells of {grid.step_x:g}{unit}",
        "Edge of the grid": "Turns fish back" if grid.boundary == "reflect" else "Lets fish leave",
    }
    if fit.tags is not None:
        rows["Mixing window"] = f"Recaptures in the first {model.mixing_days:g} days are not used"
        rows["Horizon"] = f"Recaptures after {model.max_years:g} years count as never reported"
        if model.max_speed is not None:
            rows["Greatest speed"] = f"{model.max_speed:g} km per day"
    if mortality := model.mortality:
        for name, share in mortality.losses.items():
            rows[_within("Tag loss", name[len("logit_tag_loss[") : -1])] = _setting(
                share, "{:.1%} of caught tags are lost at once or not reported"
            )
        for name, share in mortality.reports.shares.items() if mortality.reports else ():
            label = name.removeprefix("logit_").replace("_", " ").replace(".", ", ")
            rows[label[0].upper() + label[1:]] = _setting(share, "{:.1%}")
        rows["Shedding"] = _setting(mortality.shedding, "{:g} per year")
        amount = mortality.amount
        rows["Effort floor"] = f"{mortality.effort_floor:g} of mean {amount} is added everywhere"
        if mortality.returns_until:
            rows["Returns"] = f"Taken as complete until {mortality.returns_until}"
        rows[f"Fleets with no {amount}"] = (
            "Their fishing is part of M" if mortality.other is None else "One more fleet, 'other'"
        )
        if model.uses_length:
            rows["Growth"] = str(mortality.growth or "None: fish keep their length at release")
        if mortality.conditional:
            rows["Likelihood"] = "Conditional on recapture: tags that never came back play no part"
    if model.schooling:
        rows["Schooling"] = "Fish of one release may come back in lumps"
    if own := model.behaviours:
        rows["Behaviours"] = f"{own.n}, {'with' if own.switching else 'without'} switching"
    if not model.timeline.monthly:
        rows["Time steps"] = "Wherever a field or the effort changes"
    for name, prior in (settings.get("priors") or {}).items():
        rows[f"Prior on {with_months(model, name)}"] = str(prior)
    sources: dict[str, Any] = {"Tags": fit.tags, "Tracks": fit.tracks, "Fields": model.fields}
    sources |= {mortality.amount: mortality.effort} if mortality else {}
    for name, part in sources.items():
        if part is not None:
            rows[f"Source of {name.lower()}"] = part.source
    return pd.DataFrame(rows.items(), columns=["Setting", "Value"])


def _setting(value: float | Estimated, form: str) -> str:
    return "Estimated" if isinstance(value, Estimated) else form.format(value)


def _within(text: str, group: str) -> str:
    return f"{text}, {group}" if group else text


def _span(low: float, high: float) -> str:
    return f"{rounded(low)} to {rounded(high)}" if high > low else ""
