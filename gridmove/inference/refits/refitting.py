"""Fitting again from a fit's estimates, and what the tables keep of the result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridmove._core.types import Floats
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
    options.setdefault("hessian", data_hessian(fit, problem))
    return solve(problem, start, fixed | dict(hold), strengths=strengths_of(fit), **options)


def strengths_of(fit: Estimates) -> dict[str, float]:
    """Return the strength of each penalised term."""
    return {smooth.name: smooth.strength for smooth in fit.details.smooths}


def data_hessian(fit: Estimates, problem: Problem) -> Floats | None:
    """Return a fit's Hessian without its penalties, if it can steer a fit of this problem."""
    if list(fit.estimate.index) != problem.names or fit.undetermined or fit.details.bounds:
        return None
    covariance, strengths = fit.covariance.to_numpy(), strengths_of(fit)
    se = np.sqrt(np.diag(covariance))
    free, hessian = np.ix_(se > 0, se > 0), np.zeros(covariance.shape)
    sizes = np.outer(se, se)[free]
    hessian[free] = np.linalg.pinv(covariance[free] / sizes, hermitian=True) / sizes
    for name, places, matrix in problem.penalties:
        hessian[np.ix_(places, places)] -= strengths.get(name, 0.0) * matrix
    return hessian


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
