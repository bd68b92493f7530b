"""Fitting a model by maximum likelihood."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

from gridmove._core import validation
from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import GridmoveWarning
from gridmove.inference.diagnostics.resolution import coarse_cells
from gridmove.inference.result import Fit
from gridmove.inference.season_names import with_months
from gridmove.inference.solving import solve, warn_of_doubts
from gridmove.likelihood.objective import Objective, Priors
from gridmove.model.model import Model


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
        Start values for some or all parameters. The others come from the data. Unless all are
        given, the Kalman engine tries other starts too, and keeps the best.
    fixed : mapping, optional
        Parameters to hold at these values.
    progress : bool, optional
        Whether to show a progress bar. By default, a long fit shows one in a terminal or notebook.

    Returns
    -------
    Fit
        Even if it has not converged or a parameter is undetermined. Either gives a warning, as do
        starts that disagree and intervals that lean on a parameter at its bound.

    Raises
    ------
    InputError, MemoryError
        As in `Objective`.
    ParameterError
        If the rates at the start values are negative, or too high to propagate.

    Notes
    -----
    The search is quasi-Newton, and the covariance is the inverse of the Hessian, from differences
    of the gradient. A large model is first fitted on coarser cells, unless all start values are
    given. Its search and Hessian then use series that are cut sooner, and its last step does not.

    References
    ----------
    Wood and Fasiolo (2017), A generalized Fellner-Schall method for smoothing parameter
    optimization.

    Examples
    --------
    >>> import gridmove as gm
    >>> from gridmove.demo import simulate_study
    >>> study, model = simulate_study(step=5, cohorts=20, fish=2000)
    >>> fit = gm.fit(model, gm.read_tags(study.tags))
    >>> fit.converged, list(fit.parameters)
    (True, ['estimate', 'se', 'lower', 'upper'])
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
    warn_of_doubts(result, partial(with_months, result.model))
    if doubt := coarse_cells(result):
        warnings.warn(doubt, GridmoveWarning, stacklevel=2)
    return result


def fit_objective(
    objective: Objective,
    start: validation.Params | None = None,
    fixed: Mapping[str, float] | None = None,
    progress: bool | None = False,
    **options: Any,
) -> Fit:
    """Fit a prepared objective, with no warnings. The `options` are those of `find_optimum`."""
    found = solve(objective, start, fixed, progress, **options)
    return Fit(
        model=objective.model,
        tags=objective.tags,
        tracks=objective.tracks,
        audit=objective.audit_at(found.estimate),
        settings=objective.settings,
        **found.results(),
    )
