"""Fitting a model by maximum likelihood."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from gridmove._core import validation
from gridmove._core.types import Floats
from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import GridmoveWarning, InputError, ParameterError
from gridmove.inference.diagnostics.resolution import coarse_cells
from gridmove.inference.result import Fit
from gridmove.likelihood.objective import Objective, Priors
from gridmove.model.model import Model
from gridmove.stats.optimise import Evaluation, minimise
from gridmove.stats.uncertainty import invert, sandwich

_QUIET_SECONDS = 3.0


def fit(
    model: Model,
    tags: Tags | None = None,
    tracks: Tracks | None = None,
    *,
    start: validation.Params | None = None,
    fixed: Mapping[str, float] | None = None,
    priors: Priors | None = None,
    progress: bool | None = None,
    engine: str = "grid",
    interpolation: str = "cosine",
    radius: float = 1.0,
    method: str = "uniformization",
    backend: str = "cpu",
    threads: int | None = None,
    client: Any = None,
) -> Fit:
    """Estimate a model's parameters, with standard errors.

    Parameters
    ----------
    model, tags, tracks, priors, engine, interpolation, radius, method, backend, threads, client
        As in `Objective`.
    start : mapping or array_like, optional
        Start values for some or all parameters. The others come from the data.
    fixed : mapping, optional
        Parameters to hold at these values.
    progress : bool, optional
        Whether to show a progress bar. By default, a long fit shows one in a terminal or notebook.

    Returns
    -------
    Fit
        Even if it has not converged or a parameter is undetermined. Either gives a warning.
    """
    objective = Objective(
        model,
        tags,
        tracks,
        priors=priors,
        engine=engine,
        interpolation=interpolation,
        radius=radius,
        method=method,
        backend=backend,
        threads=threads,
        client=client,
    )
    result = fit_objective(objective, start, fixed, progress)
    if not result.converged:
        warnings.warn(result.message, GridmoveWarning, stacklevel=2)
    if result.undetermined:
        warnings.warn(result.undetermined_message(), GridmoveWarning, stacklevel=2)
    if doubt := coarse_cells(result):
        warnings.warn(doubt, GridmoveWarning, stacklevel=2)
    return result


def fit_objective(
    objective: Objective,
    start: validation.Params | None = None,
    fixed: Mapping[str, float] | None = None,
    progress: bool | None = False,
) -> Fit:
    """Fit a prepared objective, with no warnings."""
    names = objective.names
    if start is not None and not isinstance(start, Mapping | pd.Series | pd.DataFrame):
        start = dict(zip(names, validation.as_vector(start, names), strict=True))
    fixed = by_name(fixed, names, "fixed")
    values = dict(zip(names, objective.start, strict=True)) | by_name(start, names, "start")
    theta = validation.as_vector(values | fixed, names)
    free = np.array([name not in fixed for name in names])
    scale = objective.scales[free]

    def parameters(x: Floats) -> Floats:
        moved = theta.copy()
        moved[free] += x * scale
        return moved

    with progress_bar(progress, "Fitting", " evaluations") as bar:
        calls = 0

        def function(x: Floats, differentiate: bool, ceiling: float) -> Evaluation:
            nonlocal calls
            calls += 1
            point = objective.evaluate(parameters(x), differentiate, ceiling)
            bar.set_postfix_str(f"nll {point.value:.3f}", refresh=False)
            bar.update()
            if point.gradient is None:
                return point
            return Evaluation(point.terms, point.gradient[free] * scale)

        try:
            found = minimise(function, np.zeros(free.sum()))
        except ParameterError as error:
            raise ParameterError(f"The fit cannot begin at its start values. {error}") from None

    estimate, gradient = parameters(found.x), np.zeros(len(names))
    gradient[free] = found.gradient / scale
    places, penalties = objective.prior_terms(estimate)
    from_priors = (
        np.bincount(np.array(places, dtype=int), penalties[2], len(names))[free] * scale**2
    )
    inverse, undetermined = invert(found.hessian)
    robust = sandwich(inverse, found.slopes, objective.term_cluster, from_priors)

    def unscaled(matrix: Floats) -> pd.DataFrame:
        whole, sizes = np.zeros((len(names), len(names))), np.where(undetermined, np.nan, scale)
        whole[np.ix_(free, free)] = matrix * sizes * sizes[:, None]
        return pd.DataFrame(whole, index=names, columns=names)

    return Fit(
        model=objective.model,
        tags=objective.tags,
        tracks=objective.tracks,
        audit=objective.audit_at(estimate),
        settings=objective.settings,
        covariance=unscaled(inverse),
        robust_covariance=unscaled(robust),
        estimate=pd.Series(estimate, index=names, name="estimate"),
        gradient=pd.Series(gradient, index=names, name="gradient"),
        fixed=tuple(name for name in names if name in fixed),
        nll=found.value,
        converged=bool(found.converged),
        message=found.message,
        evaluations=calls,
    )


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
