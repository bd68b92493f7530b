"""Checks of the tags themselves: those excluded, the end of their returns, and their scatter."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from gridmove._core.calendar import days
from gridmove._core.types import Floats
from gridmove.inference.diagnostics.quantiles import share
from gridmove.inference.diagnostics.releases import Lumpiness, ReleaseCounts, log_chance_of_none
from gridmove.inference.diagnostics.return_chances import ReturnChances, grid_model
from gridmove.inference.diagnostics.shared_pass import chances_for_checks
from gridmove.inference.fit_like import FitLike
from gridmove.inference.verdicts import Verdict
from gridmove.likelihood.grid.plan import totals
from gridmove.likelihood.observations.audit import BEFORE_RELEASE, NO_EFFORT
from gridmove.likelihood.observations.coverage import day_label
from gridmove.likelihood.observations.sorted_tags import SortedTags

# Many tags make any trifle significant, so a misfit must also be large enough to matter.
MOST_P, MOST_DISPERSION = 0.001, 2.0
_MOST_EXCLUDED = 0.1
_MOST_EXCLUDED_WITHOUT_MORTALITY = 0.25  # there they do not scale any rate
_MOST_UNSEEN = 0.005  # of the used tags
_MOST_ROBUST = 2.0  # a robust standard error over the plain one
_FEWEST_RELEASES = 20  # for that ratio to be more than noise


def remedies(fit: FitLike) -> str:
    """Say what to do about fish that are more alike, or less, than the model has them."""
    options = []
    if fit.model.schooling is None and fit.tags is not None:
        options.append("schooling=gm.Schooling() for fish of one release that come back in lumps")
    if fit.model.behaviours is None:
        engine = ", with engine='grid'" * (fit.settings.get("engine") == "kalman")
        options.append(f"diffusion=gm.Behaviours(2) for residents beside roamers{engine}")
    if not options:
        return "Use the robust intervals, and look for a pattern in gm.residuals(fit).by_release."
    return f"Use the robust intervals, and do not trust AIC. Add {', and '.join(options)}."


def excluded_share(fit: FitLike) -> Verdict:
    """Check that few recoveries are excluded, and name the commonest reason and value."""
    counts, audit = fit.audit.counts, fit.audit.table
    if fit.tags is None or not (n := counts["excluded"]):
        return Verdict("No recovery is excluded.")
    rows = np.flatnonzero(audit["status"] == "excluded")
    reasons, fish = audit["reason"].to_numpy()[rows], audit["count"].to_numpy()
    reason, most = _commonest(reasons, fish[rows])
    rows, part = rows[reasons == reason], n / (n + counts["used"])
    message = (
        f"{n:,} recoveries are excluded, against {counts['used']:,} used ({part:.0%}). The "
        f"commonest reason is '{reason}' ({most:,})"
    )
    what, values = _values_behind(reason, fit.tags.table.iloc[rows])
    value, alike = _commonest(values, fish[rows])
    message += f", and its commonest {what} is {value} ({alike:,})." if value else "."
    mortal = fit.model.mortality is not None
    if part <= (_MOST_EXCLUDED if mortal else _MOST_EXCLUDED_WITHOUT_MORTALITY):
        return Verdict(message)
    if reason == NO_EFFORT:
        return Verdict(
            f"{message} M includes the fishing of those fleets.",
            "Correct the fleet's spelling, add its effort, or give "
            "Mortality(other_fleets='estimate').",
        )
    return Verdict(
        message + " Each stands for a catch, so they raise F." * mortal,
        "If that value is a filler for fish never seen again, leave those cells empty. Otherwise "
        "correct the rows in fit.audit.table, or widen the grid.",
    )


def _commonest(values: np.ndarray, fish: np.ndarray) -> tuple[str, int]:
    sums = pd.Series(fish).groupby(values).sum()
    return str(sums.idxmax()), int(sums.max())


def _values_behind(reason: str, rows: pd.DataFrame) -> tuple[str, np.ndarray]:
    """Return the column that a reason for exclusion is about, and its values as text."""
    if reason == NO_EFFORT:
        return "fleet", np.array([repr(name) for name in rows["fleet"]])
    if reason == BEFORE_RELEASE:
        return "date", rows["recapture_start"].to_numpy().astype("M8[D]").astype(str)
    places = zip(rows["recapture_lon"], rows["recapture_lat"], strict=True)
    return "position", np.array([f"lon {x:g}, lat {y:g}" * bool(np.isfinite(x)) for x, y in places])


def dispersion_of(counts: ReleaseCounts) -> tuple[float, int, float]:
    """Return the mean squared Pearson residual of releases, their number, and a p-value.

    Releases that expect under one return are left out, unless all do. The p-value is from quantile
    residuals, since Pearson's are far from normal in small or schooling releases.
    """
    chosen = counts.variance > 0
    if (counts.expected[chosen] >= 1).any():
        chosen &= counts.expected >= 1
    if not (n := int(chosen.sum())):
        return 1.0, 0, 1.0
    scores = counts.scores(np.random.default_rng(0).random(len(chosen)))[chosen]
    return float(np.mean(counts.pearson[chosen] ** 2)), n, float(chdtrc(n, (scores**2).sum()))


class ReturnChecks:
    """The checks that share one pass over the cohorts."""

    def __init__(self, fit: FitLike) -> None:
        self.fit, self.lumps = fit, Lumpiness.of(fit.estimate)
        self.mortality = None if fit.tags is None else fit.model.mortality

    @cached_property
    def tags(self) -> SortedTags:
        """The tags, sorted for the chain that stands for the fit."""
        assert self.fit.tags is not None
        return SortedTags(grid_model(self.fit)[0], self.fit.tags)

    @cached_property
    def dated(self) -> Floats:
        """The used fish of each row that have a date."""
        known = np.isfinite(days(self.tags.tags.table["recapture_start"]))
        return self.tags.count * 1.0 * (self.tags.rows("used") & known)

    @cached_property
    def last_seen(self) -> float:
        """The end of the last used return's date, or infinity if none has a date."""
        return float(self.tags.end[self.dated > 0].max()) if self.dated.any() else np.inf

    @cached_property
    def chances(self) -> ReturnChances:
        """The cohorts' chances of a return."""
        return chances_for_checks(self.fit, self.tags, self.last_seen)

    def end_of_returns(self) -> Verdict:
        """Check that the fit does not expect many returns after the last one."""
        if self.mortality is None or np.isinf(self.last_seen):
            return Verdict("No dated returns of conventional tags are set against effort.")
        tags, found, cohorts = self.tags, self.chances, self.chances.cohorts
        late = np.nan_to_num(share(found.after, found.by_fleet.sum(axis=1)))
        expected = cohorts.at_large * found.chance
        if self.mortality.conditional:
            expected = cohorts.at_large - cohorts.unreported
        unseen = totals(cohorts.release, expected * late)
        part = np.nan_to_num(share(unseen, totals(cohorts.release, expected)))
        fish = totals(tags.release[tags.inside], self.dated[tags.inside])
        p = np.exp(log_chance_of_none(fish, part, self.lumps).sum())
        date = day_label(np.ceil(self.last_seen) - 1)
        message = (
            f"The last used return is by {date}, and the fit expects {unseen.sum():,.1f} more."
        )
        if p >= MOST_P or unseen.sum() <= _MOST_UNSEEN * self.fit.audit.counts["used"]:
            return Verdict(message)
        return Verdict(
            f"{message} Fishing after the tags were compiled counts as fishing that returned "
            "nothing, which raises M.",
            f"Give Mortality(returns_until='{date}'), or an earlier date if the last reports were "
            "still coming in.",
        )

    def dispersion(self) -> Verdict:
        """Check that releases vary as much as the model allows, and no more."""
        findings, failed = [], False
        if self.mortality is not None and not self.mortality.conditional:
            found = self.chances
            ratio, n, p = dispersion_of(ReleaseCounts(found.cohorts, found.chance, self.lumps))
            if n > 1:
                failed = ratio > MOST_DISPERSION and p < MOST_P
                findings.append(
                    f"Returns by release vary {ratio:,.1f} times as much as the model allows (the "
                    f"mean squared Pearson residual of {n:,} releases)."
                )
        ratios = self.fit.robust_parameters["se"] / self.fit.parameters["se"]
        if np.isfinite(ratio := ratios["log_diffusion"]) and self._releases >= _FEWEST_RELEASES:
            failed |= ratio > _MOST_ROBUST
            findings.append(f"The robust standard error of D is {ratio:.1f} times the plain one.")
        message = " ".join(findings) or "There are too few releases to judge their scatter."
        return Verdict(message, remedies(self.fit) * bool(failed))

    @property
    def _releases(self) -> int:
        used = (
            self.tags.release[self.tags.rows("used")] if self.fit.tags is not None else np.empty(0)
        )
        return len(np.unique(used)) + self.fit.audit.counts.get("tracks", 0)
