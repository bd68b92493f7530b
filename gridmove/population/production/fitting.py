"""Fitting the surplus production model to catch."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove._core.types import Floats
from gridmove.data.logbooks.catch import Catch
from gridmove.errors import GridmoveWarning, InputError, ParameterError
from gridmove.inference.solving import Solution, by_name, solve, warn_of_doubts
from gridmove.population.production.laplace import Marginal, MarginalLikelihood
from gridmove.population.production.model import SurplusProduction
from gridmove.population.production.objective import FitOptions, ProductionObjective
from gridmove.population.production.observed import observe
from gridmove.population.production.posterior import Posterior
from gridmove.population.production.result import ProductionFit
from gridmove.population.production.transport import Transport
from gridmove.stats.priors import Normal

_NUDGE = 0.05  # standard errors of the tag fit
_USELESS = 30.0  # a standard error that says nothing
_NO_EFFECT = 0.01  # on log biomass, of a unit step along a ridge


def fit_production(
    model: SurplusProduction,
    catch: Catch,
    *,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    priors: Mapping[str, Normal] | None = None,
    tolerance: float = 0.003,
    progress: bool | None = None,
) -> ProductionFit:
    """Estimate a surplus production model's parameters and biomass from catch.

    Parameters
    ----------
    model : SurplusProduction
        It holds the movement and the effort.
    catch : Catch
        From `read_catch`. Biomass and K come out in its units.
    start, fixed : mapping, optional
        Start values for some parameters, and values at which to hold others.
    priors : mapping of Normal, optional
        By parameter name, such as ``{"log_r": gm.Normal(0, 0.3)}``.
    tolerance : float
        Covariances leave out patterns of biomass of which less than this share survives a step's
        movement. 0 keeps them all, and is slower. Biomass itself always moves exactly.
    progress : bool, optional
        As in `gm.fit`.

    Returns
    -------
    ProductionFit
        Even if it has not converged, a parameter is undetermined, or the standard errors of biomass
        cannot be computed. Each gives a warning.
    """
    if not isinstance(model, SurplusProduction):
        raise InputError(f"model is a {type(model).__name__}. Give a SurplusProduction.")
    names = model.names
    options = FitOptions(
        _checked_priors(priors, names), validation.number(tolerance, "tolerance", high=0.1)
    )
    fixed, start = by_name(fixed, names, "fixed"), by_name(start, names, "start")
    nudges = _tag_nudges(model)
    observed, audit = observe(model, catch)
    objective = ProductionObjective(model, observed, options, start | fixed, tuple(fixed))
    found = solve(objective, start, fixed, progress)
    at = objective.marginal_at(found.estimate.to_numpy())
    posterior, added, doubt = _uncertainty(model, objective, found, at, nudges)
    results = found.results() | {"covariance": found.covariance + added}
    if doubt:
        results["message"] += f" {doubt}"
        warnings.warn(doubt, GridmoveWarning, stacklevel=2)
    warn_of_doubts(found)
    return ProductionFit(
        model=model,
        units=catch.units,
        audit=audit,
        options=options,
        _posterior=posterior,
        **results,
    )


def _uncertainty(
    model: SurplusProduction,
    objective: ProductionObjective,
    found: Solution,
    at: Marginal,
    nudges: list[pd.Series],
) -> tuple[Posterior, Floats, str]:
    """Return the posterior of biomass, what the tag fit adds to the covariance, and any doubt."""
    likelihood, free, optimum = objective.likelihood, objective.free, found.optimum
    inverse, shape, added = optimum.inverse, at.shift.shape, np.zeros(found.covariance.shape)
    try:
        responses = np.array([likelihood.response(at, j) for j in np.flatnonzero(free).tolist()])
        from_tags = list(_tag_effects(model, likelihood, at, free, nudges))
    except ParameterError as error:
        doubt = (
            f"The standard errors of biomass{' and of the parameters' * bool(nudges)} are "
            f"withheld, because it cannot be followed to values next to the estimates. {error} "
            "Hold some parameters with fixed=, or give priors=."
        )
        added[np.ix_(free, free)] = np.nan if nudges else 0.0
        return Posterior.of(at, np.zeros((0, *shape)), np.ones(shape, bool)), added, doubt
    responses = responses.reshape(-1, *shape)

    # Each source is one standard error of something independent, in the free parameters.
    sizes, directions = np.linalg.eigh(inverse)
    sources = list((directions * np.sqrt(np.maximum(sizes, 0))).T)
    sources += [np.array(bound.widening)[free] for bound in found.details.bounds]
    effects = [np.tensordot(source, responses, 1) for source in sources]
    for pull, direct in from_tags:
        source = -inverse @ pull[free]
        effects.append(direct + np.tensordot(source, responses, 1))
        added[np.ix_(free, free)] += np.outer(source, source)
    # `inverse` leaves out ridges of the likelihood. Biomass is unknown if it changes along one.
    undetermined = np.isnan(np.diag(found.covariance))[free]
    ridges = [(np.eye(len(inverse)) - inverse @ optimum.hessian).T[undetermined]]
    ridges.append(directions.T[sizes > _USELESS**2])
    for bound in found.details.bounds:
        if set(bound.leaning) & set(found.undetermined):
            way = np.subtract(bound.points[-1], bound.points[0])[free]
            ridges.append(way[None] / np.abs(way).max())
    unknown = (np.abs(np.tensordot(np.vstack(ridges), responses, 1)) > _NO_EFFECT).any(axis=0)
    return Posterior.of(at, np.reshape(effects, (-1, *shape)), unknown), added, ""


def _checked_priors(priors: Mapping[str, Normal] | None, names: list[str]) -> dict[str, Normal]:
    priors = {} if priors is None else priors
    if not isinstance(priors, Mapping) or not all(isinstance(x, Normal) for x in priors.values()):
        raise InputError("Give priors by name, such as {'log_r': gm.Normal(0, 0.3)}.")
    validation.known_names(priors, names, "priors")
    return dict(priors)


def _tag_nudges(model: SurplusProduction) -> list[pd.Series]:
    """Return the tag fit's parameters, moved a little along each independent way of being wrong."""
    if model.tag_errors is None:
        return []
    (tag_model, params), (covariance, doubt) = model.movement, model.tag_errors
    names = replace(tag_model, mortality=None, schooling=None, recapture_sd=0.0).names
    fishing = ("log_q", "selectivity") if model.catchability == "tags" else ()
    used = [name for name in tag_model.names if name in names or name.startswith(fishing)]
    if unknown := [name for name in used if np.isnan(covariance.at[name, name])]:
        raise InputError(
            f"The tag fit does not determine {', '.join(unknown)}. Fit the tags again with fewer "
            "terms or with fixed=, or pass (fit.model, fit.estimate) to take its values as known."
        )
    if doubt:
        warnings.warn(f"The tag fit is in doubt. {doubt}", GridmoveWarning, stacklevel=3)
    used = [name for name in used if covariance.at[name, name] > 0]
    root = np.linalg.cholesky(covariance.loc[used, used].to_numpy())
    return [
        params + pd.Series(_NUDGE * x, used).reindex(params.index, fill_value=0) for x in root.T
    ]


def _tag_effects(
    model: SurplusProduction,
    problem: MarginalLikelihood,
    at: Marginal,
    free: Floats,
    nudges: list[pd.Series],
) -> Iterator[tuple[Floats, Floats]]:
    """Yield what a standard error of the tag fit does to the gradient, and to the mode."""
    for params in nudges:
        setting = replace(model._setting, exposure=model._exposure(params))
        transport = Transport(model._movement(params)[:-1])
        other = MarginalLikelihood(
            setting, problem.observed, problem.matern, transport, problem.sketch
        )
        other.best, other.correlation = at, problem.correlation
        there = other.evaluate(at.path.theta, free)
        yield (there.gradient - at.gradient) / _NUDGE, (there.path.x - at.path.x) / _NUDGE
