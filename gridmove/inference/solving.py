"""The driver by parameter name, with the progress bar and the warnings of every kind of fit."""

import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from gridmove._core import validation
from gridmove.errors import GridmoveWarning, InputError
from gridmove.inference.estimates import Estimates
from gridmove.stats.driver import Optimum, find_optimum
from gridmove.stats.problem import Problem

_QUIET_SECONDS = 3.0


class Solution(Estimates):
    """The driver's `optimum`, labelled."""

    def __init__(self, optimum: Optimum, names: list[str], fixed: tuple[str, ...]) -> None:
        self.optimum, self.fixed, self.details = optimum, fixed, optimum.details
        self.estimate = pd.Series(optimum.estimate, names, name="estimate")
        self.gradient = pd.Series(optimum.gradient, names, name="gradient")
        self.covariance = pd.DataFrame(optimum.covariance, names, names)
        self.robust_covariance = pd.DataFrame(optimum.robust_covariance, names, names)
        self.nll, self.converged, self.message = optimum.nll, optimum.converged, optimum.message
        self.evaluations = optimum.evaluations


def solve(
    problem: Problem,
    start: validation.Params | None = None,
    fixed: Mapping[str, float] | None = None,
    progress: bool | None = False,
    **options: Any,
) -> Solution:
    """Fit a problem, with no warnings. The `options` are those of `find_optimum`."""
    names = problem.names
    fixed, start = by_name(fixed, names, "fixed"), start_by_name(start, names)
    values = dict(zip(names, problem.start, strict=True)) | start | fixed
    free = np.array([name not in fixed for name in names])
    options.setdefault("search", len(start | fixed) < len(names))
    with progress_bar(progress, "Fitting", " evaluations") as bar:

        def watch(value: float) -> None:
            bar.set_postfix_str(f"nll {value:.3f}", refresh=False)
            bar.update()

        theta = validation.as_vector(values, names)
        optimum = find_optimum(problem, theta, free, watch=watch, **options)
    return Solution(optimum, names, tuple(name for name in names if name in fixed))


def warn_of_doubts(fit: Estimates, worded: Callable[[str], str] = str) -> None:
    """Warn the caller's caller of all that should change how a fit is read."""
    doubts = [
        "" if fit.converged else fit.message,
        fit.undetermined_message() if fit.undetermined else "",
        fit.leaning_message(),
        fit.details.starts_message(),
    ]
    for doubt in filter(None, doubts):
        warnings.warn(worded(doubt), GridmoveWarning, stacklevel=3)


def start_by_name(start: validation.Params | None, names: list[str]) -> dict[str, float]:
    """Return checked start values, given by name or for all the parameters in order."""
    if start is not None and not isinstance(start, Mapping | pd.Series | pd.DataFrame):
        start = dict(zip(names, validation.as_vector(start, names), strict=True))
    return by_name(start, names, "start")


def by_name(given: Any, names: list[str], what: str) -> dict[str, float]:
    """Return the checked values of some parameters, given as the keyword `what`."""
    if isinstance(given, pd.DataFrame) and "estimate" in given:
        given = given["estimate"]
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise InputError(f"Give {what} as values by name, such as {{'log_diffusion': 4.0}}.")
    values = {} if given is None else dict(given)
    validation.known_names(values, names, what)
    return {name: validation.number(x, f"{what}[{name!r}]", -np.inf) for name, x in values.items()}


def progress_bar(progress: bool | None, doing: str, unit: str, total: int | None = None) -> tqdm:
    """Return a bar, which by default shows only for long work in a terminal or notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=doing,
        unit=unit,
        total=total,
        disable=not (watched if progress is None else progress),
        delay=0 if progress else _QUIET_SECONDS,
        leave=bool(progress),
    )
