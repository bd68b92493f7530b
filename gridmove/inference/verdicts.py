"""The one form of every fit's checks, and the checks that need only its estimates."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridmove.errors import GridmoveWarning
from gridmove.inference.estimates import Estimates

_MOST_GRADIENT = 0.1  # the step still to go, in standard errors


class Verdict(NamedTuple):
    """One row of the checks. It has passed if it has no remedy."""

    message: str
    remedy: str = ""


def verdict_table(checks: Mapping[str, Callable[[], Verdict]]) -> pd.DataFrame:
    """Return, by check, whether it `passed`, a `message`, and if it did not, a `remedy`.

    A check that cannot be made has not passed, and its message says why.
    """
    rows = []
    for check in checks.values():
        try:
            # The fit has already warned of its data.
            with warnings.catch_warnings(action="ignore", category=GridmoveWarning):
                message, remedy = check()
        except Exception as error:  # the summary of a bad fit must still print
            message = f"This check could not be made. {type(error).__name__}: {error}"
            remedy = "Put that right, or the other checks first, and fit again."
        rows.append((not remedy, message, remedy))
    return pd.DataFrame(rows, pd.Index(checks, name="check"), ["passed", "message", "remedy"])


def failed_lines(checks: pd.DataFrame) -> list[str]:
    """Return the lines of a summary that show the checks that fail."""
    failed = checks[~checks["passed"]]
    if failed.empty:
        return [f"All {len(checks)} checks passed."]
    lines = [f"{len(failed)} of {len(checks)} checks failed:"]
    for name, row in failed.iterrows():
        lines += [f"- {name}: {row['message']}", f"  {row['remedy']}"]
    return lines


def optimum_checks(fit: Estimates) -> dict[str, Callable[[], Verdict]]:
    """Return the checks of the search. That of the starts is there only if there were several."""
    checks = [convergence, *[starts] * bool(fit.details.starts), gradient, hessian, bounds]
    return {check.__name__: partial(check, fit) for check in checks}


def convergence(fit: Estimates) -> Verdict:
    """Check that the optimiser reached a minimum."""
    if fit.converged:
        return Verdict(fit.message)
    return Verdict(
        "The optimiser stopped before it reached a minimum.",
        "Do not use these estimates. Fit again with start=fit.estimate or other start values, "
        "with fewer terms, or with fixed=.",
    )


def starts(fit: Estimates) -> Verdict:
    """Check that more than one start reached the best minimum."""
    details = fit.details
    message = details.starts_message() or f"All {len(details.starts)} starts reached one optimum."
    if details.agreeing > 1:
        return Verdict(message)
    return Verdict(message, "Try other start values, and compare the engines with gm.cross_check.")


def gradient(fit: Estimates) -> Verdict:
    """Check that Newton's step from the estimates is short."""
    se = fit.parameters["se"]
    if not (known := list(se.index[se > 0])):
        return Verdict("No parameter is both free and determined, so there is none to judge.")
    steps = (fit.covariance.loc[known, known] @ fit.gradient[known] / se[known]).abs()
    if steps.max(skipna=False) <= _MOST_GRADIENT:
        return Verdict(
            f"The gradient is near 0: no estimate is more than {_MOST_GRADIENT:g} standard "
            "errors from its best value."
        )
    return Verdict(
        f"The likelihood still has a slope: {steps.fillna(np.inf).idxmax()} is about "
        f"{steps.max():.2g} standard errors from its best value.",
        "Fit again with start=fit.estimate. If that stalls, use fewer terms or knots.",
    )


def hessian(fit: Estimates) -> Verdict:
    """Check that every parameter has a standard error."""
    if not (names := fit.undetermined):
        return Verdict("The Hessian is positive definite, so the standard errors exist.")
    return Verdict(
        f"The data cannot determine {', '.join(names)}: other values fit as well.",
        "Do not use those estimates. Hold them with fixed=, or use fewer terms or knots.",
    )


def bounds(fit: Estimates, names: list[str] | None = None) -> Verdict:
    """Check that no parameter is at a bound. By default, those are the ones that the fit found."""
    if names is None:
        names = [bound.name for bound in fit.details.bounds]
    if not names:
        return Verdict("No parameter has run to a bound, such as a rate of 0.")
    values = ", ".join(f"{name} = {fit.estimate[name]:.3g}" for name in names)
    return Verdict(
        f"At a bound: {values}. Going farther out fits as well, so the data favour a rate or "
        f"share of 0, or one with no limit. {fit.leaning_message()}".strip(),
        "Remove that term, pool a fleet or class that has no recaptures, or give a value with "
        "fixed= or a prior with priors=.",
    )
