"""Checks of a fit, each in plain words with a remedy."""

from functools import cached_property, partial

import numpy as np
import pandas as pd

from gridmove.errors import ParameterError
from gridmove.inference import verdicts
from gridmove.inference.diagnostics.influence import cell_peclet, edge_share, on_the_floor, pulls
from gridmove.inference.diagnostics.misfit import ReturnChecks, excluded_share
from gridmove.inference.diagnostics.resolution import coarse_cells
from gridmove.inference.diagnostics.return_chances import grid_model
from gridmove.inference.fit_like import FitLike
from gridmove.inference.season_names import with_months
from gridmove.inference.verdicts import Verdict
from gridmove.likelihood.objective import Objective

_MOST_CORRELATION = 0.99
_MOST_FALSE_DIFFUSION = 0.1  # as a share of D
_MOST_AT_EDGE = 0.05
_MOST_ON_FLOOR = 0.02
_MOST_TRACK_PULL = 2.0  # in standard errors. A track holds many fixes.


def run_checks(fit: FitLike) -> pd.DataFrame:
    """Return, by check, whether it `passed`, a `message`, and if it did not, a `remedy`.

    A check that cannot be made has not passed, and its message says why. The distortion of
    `cell_size` is (P/2) coth(P/2) - 1, or P/2 for the upwind scheme, where P is drift times cell
    size over D. `influence` is the first Newton step of a fit without that fish.
    """
    checker, returns = _Checker(fit), ReturnChecks(fit)
    checks = verdicts.optimum_checks(fit)
    checks |= {
        "bounds": checker.bounds,
        "confounding": checker.confounding,
        "cell_size": checker.cell_size,
        "fix_spacing": checker.fix_spacing,
        "edge": checker.edge,
        "effort_floor": checker.effort_floor,
        "influence": checker.influence,
        "excluded": partial(excluded_share, fit),
        "end_of_returns": returns.end_of_returns,
        "dispersion": returns.dispersion,
    }
    if outdated := " ".join(fit.audit.outdated):
        checks["outdated"] = partial(Verdict, outdated, "Read the data afresh, and fit again.")
    table = verdicts.verdict_table(checks)
    return table.assign(message=table["message"].map(partial(with_months, fit.model)))


class _Checker:
    def __init__(self, fit: FitLike) -> None:
        self.fit, self.se = fit, fit.parameters["se"]

    @cached_property
    def loose(self) -> list[str]:
        """The undetermined parameters, and those that take a huge standard error from them."""
        if not self.fit.undetermined:
            return []
        return list(self.se.index[~(self.se < 2 * self.objective.scales)])

    @cached_property
    def known(self) -> list[str]:
        """The free parameters that are not `loose`, nor the coefficients of a smooth term."""
        smooth = [use.names for use in self.fit.model.uses if use.term.penalty() is not None]
        unjudged = set(self.loose).union(*smooth)
        return [name for name in self.se.index[self.se > 0] if name not in unjudged]

    @cached_property
    def objective(self) -> Objective:
        fit = self.fit
        settings = {**fit.settings, "method": "uniformization"}
        return Objective(fit.model, fit.tags, fit.tracks, **settings)

    @cached_property
    def runaways(self) -> list[str]:
        """The parameters that went far from their start, and could go on at no cost.

        Rates are fitted as logarithms and shares as logits, so their bounds lie at infinity. A fit
        finds them as it ends, but one from a file of format version 1 has no record of that.
        """
        if self.fit.details.bounds or not self.fit.undetermined:
            return [bound.name for bound in self.fit.details.bounds]
        objective, theta = self.objective, self.fit.estimate.to_numpy()
        scales, found = objective.scales, []
        moved = (theta - objective.start) / scales
        for j in np.flatnonzero((np.abs(moved) > 2) & ~(self.se.to_numpy() < 2 * scales)):
            farther = theta + 2 * np.sign(moved) * scales * (np.arange(len(theta)) == j)
            try:
                if objective.value(farther) < self.fit.nll + 0.05:
                    found.append(objective.names[j])
            except ParameterError:  # it stopped where the rates can no longer be computed
                found.append(objective.names[j])
        return found

    def bounds(self) -> Verdict:
        return verdicts.bounds(self.fit, self.runaways)

    def confounding(self) -> Verdict:
        fit, known = self.fit, self.known
        remedy = "Hold one with fixed=, give it a prior with priors=, or remove its term."
        if len(tied := [name for name in self.loose if name not in self.runaways]) > 1:
            return Verdict(f"The data cannot tell {', '.join(tied)} apart.", remedy)
        # A spline's values and level are all measured from its first knot, which ties them.
        curves = [{prefix, *term.names(prefix)} for prefix, term in fit.model.all_splines]
        se = self.se[known].to_numpy()
        correlation = fit.covariance.loc[known, known].to_numpy() / se / se[:, None]
        pairs = [
            (correlation[j, k], known[j], known[k])
            for j, k in zip(*np.triu_indices(len(known), 1), strict=True)
            if not any({known[j], known[k]} <= curve for curve in curves)
        ]
        if not pairs:
            return Verdict("There are no two estimates that could be confounded.")
        pairs.sort(key=lambda pair: -abs(pair[0]))
        texts = [f"{a} and {b} ({r:.3f})" for r, a, b in pairs]
        if not (n := sum(abs(r) > _MOST_CORRELATION for r, _, _ in pairs)):
            return Verdict(f"The strongest correlation is between {texts[0]}.")
        more = f", and {n - 3} more pairs" if n > 3 else ""
        return Verdict(
            f"These estimates are so correlated that the data hardly tell them apart: "
            f"{'; '.join(texts[: min(n, 3)])}{more}.",
            remedy,
        )

    def cell_size(self) -> Verdict:
        if self.fit.settings.get("engine") == "kalman":
            return Verdict("The Kalman engine does not move fish from cell to cell.")
        peclet = cell_peclet(self.fit, self.objective.observations)
        if not peclet.any():
            return Verdict("There is no drift, so the cells cannot be too coarse for it.")
        half, scheme = np.maximum(peclet / 2, 1e-6), self.fit.model.scheme
        # The central scheme takes away about what the fitted one adds.
        error = np.mean(half if scheme == "upwind" else half / np.tanh(half) - 1)
        message = (
            f"Where fish were seen, drift times cell size averages {peclet.mean():.2g} D, at which "
            f"the {scheme} scheme distorts the spread along the drift by about {error:.0%}."
        )
        if error <= _MOST_FALSE_DIFFUSION:
            return Verdict(message)
        return Verdict(
            f"The cells are too coarse for the drift. {message}",
            ("Use scheme='fitted', or fit" if scheme == "upwind" else "Fit")
            + " again on cells of half the size, and see whether D and the drift change.",
        )

    def fix_spacing(self) -> Verdict:
        if self.fit.tracks is None:
            return Verdict("There are no tracks.")
        if (message := coarse_cells(self.fit)) is None:
            return Verdict("The size of the cells, for the time between fixes, does not bias D.")
        finding, _, remedy = message.rpartition(". ")
        return Verdict(f"{finding}.", remedy) if finding else Verdict(message, "Use smaller cells.")

    def edge(self) -> Verdict:
        share = edge_share(self.objective.observations, *grid_model(self.fit))
        absorbing = self.fit.model.grid.boundary == "absorb"
        message = (
            f"By the time they were last seen, the model has {share:.1%} of the fish in the grid's "
            f"outermost cells{' or beyond them' if absorbing else ''}."
        )
        if share <= _MOST_AT_EDGE:
            return Verdict(message)
        return Verdict(
            f"{message} So the estimates depend on where the grid ends.",
            "Widen the grid, as with buffer=, unless its edge is a real barrier to the fish.",
        )

    def effort_floor(self) -> Verdict:
        if self.fit.model.mortality is None:
            return Verdict("The model is of movement only, so it uses no effort.")
        resting, placed, where = on_the_floor(self.objective.observations)
        if not resting:
            return Verdict("No recapture rests on the effort floor.")
        message = (
            f"{resting:,.0f} of {placed:,.0f} recaptures with an exact position "
            f"({resting / placed:.1%}) were made where and when no effort was logged, so they rest "
            f"on the effort floor: {where}."
        )
        if resting <= _MOST_ON_FLOOR * placed:
            return Verdict(message)
        return Verdict(
            message,
            "Check their positions, dates and fleets, and look for missing effort. Fit again with "
            "effort_floor ten times larger, and see whether the estimates change.",
        )

    def influence(self) -> Verdict:
        if not self.known:
            return Verdict("No parameter is both free and determined, so there is none to move.")
        table = pulls(self.fit, self.objective, self.known)
        # Among n ordinary recaptures, each pulls by about 1 / sqrt(n) standard errors.
        most = np.clip(12 / np.sqrt(max(self.fit.audit.counts["used"], 1)), 0.5, 1.0)
        table["excess"] = table["pull"] / np.where(table["kind"] == "track", _MOST_TRACK_PULL, most)
        data, top = self.objective.observations, table.nlargest(3, "excess")
        texts = []
        for kind, number, pull, parameter in top.iloc[:, :4].to_numpy():
            if kind == "track" and (tracks := data.tracks):
                ids = tracks.tracks.table["tag_id"]
                name = f"track {ids.iloc[tracks.rows[tracks.first[number]]]}"
            else:
                name = data.name(np.array([number]), np.empty(0, dtype=np.int64))
            texts.append(f"{name} ({pull:.2f} on {parameter})")
        message = (
            "The fish that weigh most, with the standard errors by which each one moves an "
            f"estimate: {'; '.join(texts)}."
        )
        if top["excess"].max() <= 1:
            return Verdict(message)
        return Verdict(
            message,
            "Check their dates and positions, and fit again without them. max_speed excludes "
            "impossible journeys, and recapture_sd allows for errors of position.",
        )
