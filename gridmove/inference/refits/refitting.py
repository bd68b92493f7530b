"""Fitting again from a fit's estimates, and what the tables keep of the result."""

from collections.abc import Mapping
from typing import Any

from gridmove.errors import InputError
from gridmove.inference.any_fit import AnyFit
from gridmove.inference.estimates import Estimates
from gridmove.inference.result import Fit
from gridmove.inference.solving import Solution, solve
from gridmove.likelihood.objective import Objective
from gridmove.stats.problem import Problem


def checked_fit(fit: object) -> Fit:
    """Return a fit of tags, and refuse anything else."""
    if not isinstance(fit, Fit):
        raise InputError(f"Give what gm.fit or gm.load_fit returns, not a {type(fit).__name__}.")
    return fit


def changed_objective(fit: Fit, threads: int | None, **changes: Any) -> Objective:
    """Return a fit's likelihood with another `model`, `tags` or `tracks`."""
    given: dict[str, Any] = {"model": fit.model, "tags": fit.tags, "tracks": fit.tracks} | changes
    return Objective(**given, **fit.settings, threads=threads)


def refit(
    fit: AnyFit, problem: Problem, start: Any = None, hold: Mapping[str, float] = {}, **options: Any
) -> Solution:
    """Fit a problem from a fit's estimates and strengths. `options` are for `find_optimum`."""
    start = fit.estimate if start is None else start
    fixed = {name: fit.estimate[name] for name in fit.fixed if name in problem.names}
    start = {name: value for name, value in start.items() if name in problem.names}
    strengths = {smooth.name: smooth.strength for smooth in fit.details.smooths}
    return solve(problem, start, fixed | dict(hold), strengths=strengths, **options)


def outcome(fit: Estimates) -> dict[str, Any]:
    """Return what the tables keep of a fit."""
    trouble = [fit.message] * (not fit.converged)
    trouble += [fit.undetermined_message()] if fit.undetermined else []
    trouble += filter(None, (fit.leaning_message(), fit.details.starts_message()))
    return {
        "nll": fit.nll,
        "penalty": fit.details.penalty,
        "converged": fit.converged,
        "message": " ".join(trouble),
        **{name: fit.parameters[name].to_dict() for name in ("estimate", "se")},
    }
