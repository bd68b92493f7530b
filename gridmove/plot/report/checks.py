"""The sections of a report that say how far a fit can be trusted."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc, smirnov

from gridmove.inference.diagnostics.misfit import MOST_DISPERSION, MOST_P
from gridmove.inference.diagnostics.residuals import Residuals, normal_gaps, residuals
from gridmove.inference.result import Fit
from gridmove.plot import diagnostics
from gridmove.plot.report.page import REFUSALS
from gridmove.plot.report.sections import Block, Caution, Picture, ReportTable, Section
from gridmove.plot.residual_maps import mapped_residuals, residual_map

_CHECKS = {
    "convergence": "convergence",
    "starts": "agreement of starts",
    "gradient": "slope at the estimates",
    "hessian": "standard errors",
    "bounds": "parameters at bounds",
    "confounding": "confounded parameters",
    "cell_size": "size of the cells",
    "fix_spacing": "time between fixes",
    "edge": "fish at the grid's edge",
    "effort_floor": "recaptures with no effort",
    "influence": "weight of single fish",
    "excluded": "excluded recoveries",
    "end_of_returns": "end of the returns",
    "dispersion": "scatter between releases",
    "outdated": "rules corrected since the fit",
}
_RESIDUALS = {
    "recapture time": "Time of recapture",
    "recapture lon": "East-west position of recaptures",
    "recapture lat": "North-south position of recaptures",
    "release returns": "Number of returns, by release",
    "release time": "Time of recapture, by release",
    "release lon": "East-west position, by release",
    "release lat": "North-south position, by release",
    "fix lon": "East-west position of fixes",
    "fix lat": "North-south position of fixes",
}
_MOST_KS = 0.05  # many tags make any trifle significant, so a misfit must also be this large
_MAPS = {
    "region": "Red circles had more recaptures than expected, and blue ones fewer. Larger circles "
    "hold more returns. Patches of one colour mean that movement or catchability varies in space.",
    "release": "Red circles are places whose releases gave more returns than expected. Patches of "
    "one colour mean that mortality, reporting or mixing varies in space.",
}
_RETURNS = {
    "time": "The bars should follow the line. If the first stand above it, the fish may not yet "
    "have mixed.",
    "cohort": "Each dot is the fish released in one cell at one time, on square-root scales.",
    "region": "Returns where they were caught.",
    "fleet": "Returns whose fleet is known.",
}


def check_names(names: Iterable[str]) -> list[str]:
    """Return the names of checks in plain words."""
    return [_CHECKS.get(name, name.replace("_", " ")) for name in names]


def checks_section(checks: pd.DataFrame) -> Section:
    """Return the failed checks with their remedies, and then a table of the others."""
    table = checks.assign(name=[name.capitalize() for name in check_names(checks.index)])
    passed = table[table["passed"]]
    blocks: list[Block] = [
        f"{len(passed)} of {len(table)} checks passed. They test whether the estimates are sound, "
        "and not whether the model is right: for that, see the residuals."
    ]
    blocks += [
        Caution(f"Failed: {row.name.lower()}. {row.message} Remedy: {row.remedy}")
        for row in table[~table["passed"]].itertuples()
    ]
    if len(passed):
        blocks.append(
            ReportTable(passed[["name", "message"]].set_axis(["Passed", "Finding"], axis=1))
        )
    return Section("Checks", blocks)


def residuals_section(fit: Fit) -> tuple[Section, list[str]]:
    """Return the section, and a sentence for each clear misfit."""
    try:
        found = residuals(fit)
    except REFUSALS as error:
        return Section("Residuals", [Caution(f"Residuals could not be computed. {error}")]), []
    tables = {"recapture": found.recaptures, "fix": found.fixes, "release": found.by_release}
    if fit.model.schooling:  # its recaptures are not independent
        del tables["recapture"]
    tests = normal_gaps(tables).rename(index=_RESIDUALS)
    # Twice the one-sided p is the two-sided one where it is small, and needs no scipy.stats.
    p = 2 * smirnov(tests["n"].to_numpy(int), tests["ks"].to_numpy(float))
    poor = (p < MOST_P) & (tests["ks"] > _MOST_KS)
    misfits = _scatter(found, bool(fit.model.schooling))
    if poor.any():
        misfits.insert(0, f"Residuals show a misfit in: {'; '.join(tests.index[poor]).lower()}.")
    table = pd.DataFrame(
        {
            "Residual": tests.index,
            "Number": tests["n"],
            "Mean": tests["mean"].map("{:.2f}".format),
            "Standard deviation": tests["sd"].map("{:.2f}".format),
            "Gap": tests["ks"].map("{:.1%}".format),
            "Verdict": np.where(poor, "misfit", "no clear misfit"),
        }
    )
    blocks: list[Block] = [
        "A residual says how far an observation is from what the model expects. Above 0 means "
        "later, farther east or farther north. If the model is right, residuals follow a normal "
        "curve with mean 0 and standard deviation 1, and show no trend."
        + " They are those of the grid model at the Kalman filter's estimates."
        * (fit.settings.get("engine") == "kalman"),
        *map(Caution, misfits),
        ReportTable(
            table,
            "The gap is the Kolmogorov-Smirnov distance from the normal curve. A misfit is a gap "
            f"over {_MOST_KS:.0%} with p under {MOST_P:g}. The rows by release take one fish of "
            "each, so they hold even if fish of one release behave alike.",
        ),
    ]
    captions = {
        "normal": "Points should follow the line, mostly within the grey band. A steeper slope "
        "means more spread than the model expects, and bent ends mean too many extremes.",
        "days_at_liberty": "The lines are means, and should stay near 0. About 95% of points "
        "should lie between the dotted lines.",
    }
    blocks += [
        Picture(partial(diagnostics.residuals, found, against, of=of), caption)
        for of in ("recaptures", "fixes")
        for against, caption in captions.items()
        if len(getattr(found, of))
    ]
    blocks += [
        Picture(partial(residual_map, found, by, fit.model.grid), caption)
        for by, caption in _MAPS.items()
        if len(mapped_residuals(found, by))
    ]
    blocks += [
        Picture(partial(diagnostics.returns, found, by), caption)
        for by, caption in _RETURNS.items()
        if len(getattr(found, f"by_{by}")) > 1
    ]
    return Section("Residuals", blocks), misfits


def _scatter(found: Residuals, schooling: bool) -> list[str]:
    """Say whether counts of returns vary more than chance allows, where enough are expected."""
    ratios = {}
    for by, words in (("release", "release"), ("region", "region"), ("time", "time at liberty")):
        table = getattr(found, f"by_{by}")
        enough = table[table["expected"] >= 5].dropna(subset="pearson")
        n, ratio = len(enough), (enough["pearson"] ** 2).mean()
        # Under schooling, Pearson residuals are too skewed for their sum to be tested.
        squares = (enough["z_returns"] ** 2).sum() if by == "release" else n * ratio
        if (
            n
            and ratio > MOST_DISPERSION
            and chdtrc(n, squares) < MOST_P
            and (by == "release" or not schooling)
        ):
            ratios[words] = ratio
    listed = ", ".join(f"{ratio:,.1f} times by {words}" for words, ratio in ratios.items())
    text = "The numbers of returns have more variance than chance allows"
    return [f"{text}: {listed}."] * bool(ratios)
