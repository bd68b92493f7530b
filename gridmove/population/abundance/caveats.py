"""What the reader of an abundance from catch should know."""

import numpy as np

from gridmove._core.calendar import month_holding
from gridmove._core.types import Floats, Ints
from gridmove.inference.diagnostics.return_chances import ReturnChances
from gridmove.inference.result import Fit
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.model.mortality import Mortality
from gridmove.stats.priors import Estimated
from gridmove.stats.uncertainty import Z95

_VAGUE = 5.0  # an interval's end over the estimate
_LATE = 1.1  # the returns' expected time at liberty over the observed


def extrapolation(names: list[str], means: dict[str, Floats]) -> list[str]:
    """Return doubts about the regions whose totals rest on water that was not measured."""
    doubts = []
    for name, total, unmeasured, fitted in zip(names, *means.values(), strict=True):
        if np.isnan(total):
            doubts.append(f"{name!r} has no catch, release or recapture, and so no estimate.")
        if unmeasured > total / 2:
            doubts.append(
                f"{unmeasured / total:.0%} of the total for {name!r} lies where tagged fish met no "
                "fishing, so it is mostly extrapolation. Choose the habitat with regions=."
            )
        if fitted > 1.1 * total:
            doubts.append(
                f"The fitted density alone would make the total for {name!r} {fitted / total:.3g} "
                "times as large, in water that the data do not measure. The intervals do not allow "
                "for that. See uninformed=."
            )
    return doubts


def vague(names: list[str], log_se: Floats) -> list[str]:
    """Return doubts about the regions whose intervals are too wide to be of use."""
    return [
        f"The total for {name!r} is not known to within a factor of {_VAGUE:g}. Do not rely on it. "
        "Fit again with fewer terms in density, or use larger regions."
        for name, se in zip(names, log_se, strict=True)
        if Z95 * se > np.log(_VAGUE)
    ]


def missing_catch(mortality: Mortality, months: Ints) -> list[str]:
    """Return a doubt if some of these months' catch was not reported."""
    table = mortality.fishing.table
    rows = table["row"][(table["status"] == "missing") & table["month"].isin(months)].nunique()
    doubt = (
        f"{rows:,} rows of {mortality.effort.source} have no amount, and count as no catch. Tags "
        "returned from that catch make the abundance too low."
    )
    return [doubt] if rows else []


def premises(fit: Fit, mortality: Mortality) -> list[str]:
    """Return what the result takes for granted."""
    premises, shares = (
        [],
        mortality.losses | (mortality.reports.shares if mortality.reports else {}),
    )
    if not any(isinstance(x, Estimated) and name not in fit.fixed for name, x in shares.items()):
        whole = mortality.reports is None and not any(mortality.losses.values())
        premises.append(
            "Abundance is in proportion to the share of caught tags that are reported, which is "
            f"taken {'to be 1' if whole else 'as known'}. Give reporting=gm.Estimated(...) with a "
            "prior to carry its uncertainty."
        )
    if not mortality.density:
        premises.append(
            "Density is taken to be even, and the intervals do not allow for its being otherwise. "
            "Unless the tags spread over the whole stock, give density=gm.Surface()."
        )
    if fit.model.schooling:
        premises.append(
            "Schooling takes returns to be as lumpy late as early. If tagged schools break up, it "
            "makes M too low and abundance too high. Compare a fit without it."
        )
    if any(form.smooth for form, _ in mortality.curves[1:]):
        premises.append(
            "With a curve of selectivity, this is the exploitable stock: each length counts by "
            "its selectivity."
        )
    return premises


def late_returns(tags: SortedTags, theta: Floats) -> list[str]:
    """Return a doubt if the fit expects returns later than they came."""
    chances = ReturnChances(tags, theta).run()
    expected = chances.cohorts.at_large @ chances.by_month
    dated = tags.rows("used") & tags.tags.table["recapture_start"].notna().to_numpy()
    if not dated.any():
        return []
    months = month_holding((tags.start + tags.end)[dated] / 2) - month_holding(tags.time[dated])
    seen = np.average(months, weights=tags.count[dated])
    fitted = np.average(np.arange(len(expected)), weights=expected)
    doubt = (
        f"The fit expects returns after {fitted:.1f} months on average, and they came after "
        f"{seen:.1f}. Schooling has probably discounted early lumps, which makes M too low and "
        "abundance too high. Fit again without it."
    )
    return [doubt] if fitted > _LATE * seen else []
