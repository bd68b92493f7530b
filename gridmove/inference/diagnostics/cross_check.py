"""The Kalman filter version of a model, checked against the grid version."""

import os
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove._core.wording import quote_all
from gridmove.data.tables.table import read_table
from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import InputError, ParameterError
from gridmove.inference.diagnostics.cohort_distances import cohort_distances
from gridmove.inference.diagnostics.resolution import coarse_cells
from gridmove.inference.fitting import fit_objective
from gridmove.inference.result import Fit
from gridmove.likelihood.objective import Objective, Priors
from gridmove.model.model import Model
from gridmove.model.terms.splines import spline_basis

# Both fits see the same data, so chance alone moves them apart by much less than this.
_MOST_ERRORS = 1.0
_BETTER = 0.1  # in log-likelihood
_REASONS = {
    "coast": "a coast. The Kalman filter puts fish on land or straight across it, where the grid "
    "turns them back. Trust the grid",
    "edge": "the edge of the grid, which the Kalman filter does not see. Widen the grid, unless "
    "the fish cannot pass there",
    "split": "a split distribution. The fish part into separate groups, which one normal "
    "distribution cannot follow. Trust the grid",
    "cells": "cells too coarse for how far the fish move. This is the grid's error: use a "
    "smaller step",
    "habitat": "drift, diffusion or fishing that varies across the cohort's range, while the "
    "Kalman filter reads them only at its centre. Trust the grid",
}


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck:
    """The two engines side by side. Made by `cross_check`. Print it for the findings.

    Attributes
    ----------
    parameters : pandas.DataFrame
        By name: `grid`, `grid_se`, `kalman`, `kalman_se`, their `difference` (Kalman less grid),
        and `z`, the difference in the grid's standard errors.
    curves : pandas.DataFrame
        Each spline of movement between its end knots: its `term`, `field` and the field's `value`,
        with `grid`, `grid_se`, `kalman` and `kalman_se`.
    cohorts : pandas.DataFrame
        A row for each cohort of tags and each track, followed for `days` from `date`, `lon` and
        `lat`. `distance` is the share of fish, from 0 to 1, that the two fits put in different
        cells. `engine_distance` is the same with both at the grid's estimates. `coast`, `edge`,
        `split` and `cells` measure its possible causes, and `reason` names the likeliest.
    findings : list of str
        Where they disagree and why, in plain words.
    agree : bool
        Whether the fits converged, and every estimate compared is within one standard error.
    grid, kalman : Fit
        The fits. `kalman` is None if the estimates were made elsewhere.
    """

    parameters: pd.DataFrame
    curves: pd.DataFrame
    cohorts: pd.DataFrame
    findings: list[str]
    agree: bool
    grid: Fit
    kalman: Fit | None

    def summary(self) -> str:
        """Return the estimates and the findings as text."""
        table = self.parameters.to_string(float_format="{:.4g}".format)
        return "\n\n".join([table, *(textwrap.fill(text, 100) for text in self.findings)])

    __repr__ = summary


def cross_check(
    model: Model | Fit,
    tags: Tags | None = None,
    tracks: Tracks | None = None,
    *,
    estimates: Any = None,
    start: validation.Params | None = None,
    fixed: Mapping[str, float] | None = None,
    priors: Priors | None = None,
    interpolation: str = "cosine",
    radius: float = 1.0,
    progress: bool | None = None,
    threads: int | None = None,
) -> CrossCheck:
    """Fit both engines, and say where they disagree and why.

    Each engine also starts from the other's estimates, so that a local optimum of one is not taken
    for a difference between them.

    Parameters
    ----------
    model : Model or Fit
        A grid fit stands for its model, data, priors and fixed values. It is kept unless the other
        start finds a better optimum.
    tags, tracks, start, fixed, priors, progress, threads
        As in `fit`, for both engines.
    estimates : path, pandas.DataFrame or mapping, optional
        Estimates made elsewhere, in place of the Kalman fit: a table with `parameter`, `estimate`
        and perhaps `se`, or values by name. Names, units and knots must be those of the model.
    interpolation, radius
        As in `Objective`, for the Kalman engine.

    Returns
    -------
    CrossCheck
        The estimates, the preference curves, each cohort's distance, and the findings.

    Examples
    --------
    >>> gm.cross_check(fit, estimates=fit.estimate).agree
    True
    """
    grid = None
    if isinstance(model, Fit):
        if any(x is not None for x in (tags, tracks, fixed, priors)):
            raise InputError("A fit brings its own tags, tracks, fixed and priors. Leave them out.")
        if model.settings["engine"] != "grid":
            raise InputError("This fit is not of the grid engine. Give its model and data instead.")
        grid = model
        model, tags, tracks = grid.model, grid.tags, grid.tracks
        fixed, priors = dict(grid.estimate[list(grid.fixed)]), grid.settings.get("priors")
    reading: dict[str, Any] = {"engine": "kalman", "interpolation": interpolation, "radius": radius}
    objective = Objective(model, tags, tracks, priors=priors, threads=threads, **reading)
    other = None if estimates is None else _read_estimates(estimates, model, objective.names)
    exact, notes = Objective(model, tags, tracks, priors=priors, threads=threads), []
    given = grid is not None
    grid = grid or fit_objective(exact, start, fixed, progress)
    own = None
    if other is None:
        at_grid = [grid.estimate.to_numpy()]
        own = fit_objective(objective, start, fixed, progress, others=at_grid, search=True)
        other = own.parameters
    if (better := _restarted(exact, grid, other["estimate"], progress)) is not None:
        notes.append(
            f"From the Kalman estimates, the grid engine found an optimum that is better by "
            f"{grid.nll - better.nll:.3g} than {'the fit given' if given else 'its first'}, and "
            "that one is compared."
        )
        grid = better
    if own is not None and (doubt := own.details.starts_message()):
        notes.append(f"In the Kalman engine: {doubt}")

    table = grid.parameters[["estimate", "se"]].set_axis(["grid", "grid_se"], axis=1)
    table = table.assign(kalman=other["estimate"], kalman_se=other["se"])
    table["difference"] = table["kalman"] - table["grid"]
    table["z"] = table["difference"] / table["grid_se"].where(table["grid_se"] > 0)
    theirs = table["kalman"].fillna(table["grid"]).to_numpy()
    cohorts = cohort_distances(objective, grid.estimate.to_numpy(), theirs)
    agree, findings = _findings(table, cohorts, grid, own)
    return CrossCheck(table, _curves(table, grid, own), cohorts, findings + notes, agree, grid, own)


def _restarted(exact: Objective, grid: Fit, start: pd.Series, progress: bool | None) -> Fit | None:
    """Return the grid fit from other estimates, if it is clearly better."""
    fixed = dict(grid.estimate[list(grid.fixed)])
    try:
        again = fit_objective(exact, dict(grid.estimate) | dict(start), fixed, progress)
    except ParameterError:
        return None
    return again if again.aic < grid.aic - 2 * _BETTER else None


def _read_estimates(source: Any, model: Model, names: list[str]) -> pd.DataFrame:
    if any(isinstance(term.knots, int) for _, term in model.all_splines):
        raise InputError(
            "Estimates from elsewhere belong to their own knots. Give those values to each "
            "Spline, such as knots=[18, 25.5, 30], in place of a number of knots."
        )
    if isinstance(source, Mapping | pd.Series):
        source = pd.DataFrame({"estimate": pd.Series(source)})
    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        raise InputError(
            f"estimates is a {type(source).__name__}. Give a table with the columns parameter "
            "and estimate, or values by name."
        )
    if isinstance(source, pd.DataFrame) and not pd.api.types.is_integer_dtype(source.index):
        source = source.reset_index(drop="parameter" in source, names="parameter")
    table = read_table(source, "estimates", ("parameter", "estimate"), {"se": ("std_error", "sd")})
    given, values = table.text("parameter", required=True), table.numbers("estimate", required=True)
    validation.known_names(given, names, "estimates")
    table.refuse(pd.Index(given).duplicated(), "{} is given twice. Keep one.", show="parameter")
    return pd.DataFrame({"estimate": values, "se": table.numbers("se")}, index=given)


def _curves(table: pd.DataFrame, grid: Fit, kalman: Fit | None) -> pd.DataFrame:
    parts = []
    for prefix, term in grid.model.splines:
        knots = grid.model.knots(term)
        value = np.linspace(knots[0], knots[-1], 101)
        basis = spline_basis(knots, value)
        for names in np.reshape(term.names(prefix), (-1, len(basis))).tolist():
            curve: dict[str, Any] = {
                "term": "".join(names[0].rsplit("[1]", 1)),
                "field": term.field,
                "value": value,
            }
            for engine, fit in (("grid", grid), ("kalman", kalman)):
                curve[engine] = table.loc[names, engine].to_numpy() @ basis
                curve[f"{engine}_se"] = np.nan  # a table from elsewhere has no covariances
                if fit is not None:
                    spread = fit.covariance.loc[names, names].to_numpy() @ basis
                    curve[f"{engine}_se"] = np.sqrt(np.maximum((basis * spread).sum(axis=0), 0))
            parts.append(pd.DataFrame(curve))
    columns = ["term", "field", "value", "grid", "grid_se", "kalman", "kalman_se"]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=columns)


def _findings(
    table: pd.DataFrame, cohorts: pd.DataFrame, grid: Fit, kalman: Fit | None
) -> tuple[bool, list[str]]:
    fits = {name: fit for name, fit in (("grid", grid), ("Kalman", kalman)) if fit is not None}
    findings = [
        f"The {name} fit is not to be relied on, nor is this comparison. {fit.message}"
        for name, fit in fits.items()
        if not fit.converged
    ]
    z = table["z"].dropna()
    apart = z[z.abs() > _MOST_ERRORS].sort_values(key=np.abs, ascending=False)
    agree = not findings and apart.empty and not z.empty
    if len(apart):
        sides = [
            f"{name} is {abs(x):.1f} standard errors {'higher' if x > 0 else 'lower'}"
            for name, x in apart.items()
        ]
        findings.append(f"The engines disagree. In the Kalman estimates, {'; '.join(sides)}.")
    elif len(z):
        findings.append(f"The estimates agree, to within {z.abs().max():.2f} standard errors.")
    gaps = {
        "the grid fit cannot determine them": table["grid_se"].isna(),
        "the grid fit holds them at other values": (table["grid_se"] == 0)
        & (table["difference"].abs() > 0),
        "they were not given. The grid's values stand in for them": table["kalman"].isna(),
    }
    findings += [
        f"Not compared: {quote_all(table.index[mask])}, since {why}."
        for why, mask in gaps.items()
        if mask.any()
    ]

    coarse = coarse_cells(grid)
    reasons = _reasons(cohorts) + ([coarse] if coarse else [])
    if stranded := int(cohorts["stranded"].sum()):
        reasons.append(
            f"The Kalman mean path runs onto land or off the grid in {stranded:,} cohorts."
        )
    if len(apart) and not reasons:
        hint = (
            "Check that the other estimates have the same units, knots, data and mixing window."
            if kalman is None
            else "Small differences add up over many fish: try a smaller step, and see which fit "
            "moves."
        )
        reasons.append(f"No coast, split or coarse cell stands out as the reason. {hint}")
    return agree, findings + reasons


def _reasons(cohorts: pd.DataFrame) -> list[str]:
    """Return a sentence for each reason, beginning with the one that bears on the most data."""
    # Cells always blur one short gap of a track. Whether that matters is for `coarse_cells` to say.
    blurred = (cohorts["kind"] == "track") & (cohorts["reason"] == "cells")
    far = cohorts[(cohorts["reason"] != "") & ~blurred]
    weights = (far["observations"] * far["engine_distance"]).groupby(far["reason"]).sum()
    sentences = []
    for reason in weights.sort_values(ascending=False).index:
        own = far[far["reason"] == reason]
        worst = own.loc[own["engine_distance"].idxmax()]
        share = own["observations"].sum() / max(cohorts["observations"].sum(), 1)
        sentences.append(
            f"In {len(own):,} of {len(cohorts):,} cohorts, with {share:.0%} of the observations, "
            f"the engines put up to {worst['engine_distance']:.0%} of the fish in different cells "
            f"at the same parameters. The worst starts on {worst['date']:%Y-%m-%d} at longitude "
            f"{worst['lon']:.1f}, latitude {worst['lat']:.1f}. The likely reason is "
            f"{_REASONS[reason]}."
        )
    return sentences
