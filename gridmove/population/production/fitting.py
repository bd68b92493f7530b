"""Fitting the surplus production model to catch."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats
from gridmove.data.logbooks.catch import Catch
from gridmove.errors import GridmoveWarning, InputError, ParameterError
from gridmove.inference.fitting import by_name, progress_bar
from gridmove.population.production.dynamics import Dynamics
from gridmove.population.production.laplace import Laplace, Marginal
from gridmove.population.production.model import SurplusProduction
from gridmove.population.production.observed import Observed, observe
from gridmove.population.production.posterior import Posterior
from gridmove.population.production.result import ProductionFit
from gridmove.population.production.transport import Sketch, Transport
from gridmove.stats.optimise import Evaluation, minimise
from gridmove.stats.priors import Normal
from gridmove.stats.uncertainty import invert

_SCALE = 0.5  # the optimiser's unit: a change in a parameter that counts as large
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
        Even if it has not converged or a parameter is undetermined. Either gives a warning.
    """
    if not isinstance(model, SurplusProduction):
        raise InputError(f"model is a {type(model).__name__}. Give a SurplusProduction.")
    names, priors = model.names, _checked_priors(priors, model.names)
    fixed, start = by_name(fixed, names, "fixed"), by_name(start, names, "start")
    nudges = _tag_nudges(model)
    observed, audit = observe(model, catch)
    problem = prepare(model, observed, validation.number(tolerance, "tolerance", high=0.1))
    centres = {name: prior.mean for name, prior in priors.items()}
    theta = _start(model, observed, centres | start | fixed)
    free = np.array([name not in fixed for name in names])

    def parameters(x: Floats) -> Floats:
        moved = theta.copy()
        moved[free] += _SCALE * x
        return moved

    with progress_bar(progress, "Fitting", " evaluations") as bar:

        def function(x: Floats, differentiate: bool, ceiling: float) -> Evaluation:
            point = problem.evaluate(parameters(x), free)
            value, gradient = point.value, point.gradient.copy()
            for name, prior in priors.items():
                penalty, slope, _ = prior.penalty(point.path.theta[names.index(name)])
                value += penalty
                gradient[names.index(name)] += slope
            bar.set_postfix_str(f"nll {value:.3f}", refresh=False)
            bar.update()
            return Evaluation(np.array([value]), _SCALE * gradient[free])

        try:
            found = minimise(function, np.zeros(free.sum()))
        except ParameterError as error:
            raise ParameterError(f"The fit cannot begin at its start values. {error}") from None
    at = problem.evaluate(parameters(found.x), free)

    # Each row is one standard error of an independent source, in the free parameters and in x.
    hessian = found.hessian / _SCALE**2
    inverse, undetermined = invert(hessian)
    responses = np.array([problem.response(at, j) for j in np.flatnonzero(free).tolist()])
    responses = responses.reshape(-1, *at.shift.shape)
    sizes, directions = np.linalg.eigh(inverse)
    sources = list((directions * np.sqrt(np.maximum(sizes, 0))).T)
    effects = [np.tensordot(source, responses, 1) for source in sources]
    for pull, direct in _tag_effects(model, problem, at, free, nudges):
        sources.append(-inverse @ pull[free])
        effects.append(direct + np.tensordot(sources[-1], responses, 1))
    # `invert` leaves out ridges of the likelihood. Biomass is unknown if it changes along one.
    ridges = (np.eye(len(inverse)) - inverse @ hessian).T[undetermined]
    ridges = np.vstack([ridges, directions.T[sizes > _USELESS**2]])
    unknown = (np.abs(np.tensordot(ridges, responses, 1)) > _NO_EFFECT).any(axis=0)
    spread = np.zeros((len(sources), len(names)))
    spread[:, free] = np.where(
        undetermined, np.nan, np.reshape(sources, (len(sources), free.sum()))
    )
    covariance = np.where(free & free[:, None], spread.T @ spread, 0.0)

    result = ProductionFit(
        model=model,
        units=catch.units,
        audit=audit,
        estimate=pd.Series(at.path.theta, index=names, name="estimate"),
        covariance=pd.DataFrame(covariance, index=names, columns=names),
        fixed=tuple(name for name in names if name in fixed),
        nll=found.value,
        converged=bool(found.converged),
        message=found.message,
        _posterior=Posterior.of(at, np.reshape(effects, (-1, *unknown.shape)), unknown),
    )
    if not result.converged:
        warnings.warn(result.message, GridmoveWarning, stacklevel=2)
    if result.undetermined:
        warnings.warn(
            f"The data cannot determine {', '.join(result.undetermined)}: other values fit as "
            "well. Do not use those estimates. Hold them with fixed=, or give priors=.",
            GridmoveWarning,
            stacklevel=2,
        )
    return result


def prepare(model: SurplusProduction, observed: Observed, tolerance: float) -> Laplace:
    """Return the marginal likelihood of some catches."""
    places, steps, n = model._places, model._steps[:-1], len(model._places.area)
    what, remedy = "Fitting the surplus production model", "Use fewer cells or a longer step."
    require_memory(8.0 * 24 * n**2, what, remedy)
    # The first step's sketch gives the size of them all.
    rank = sum(x.origin.shape[1] for x in Sketch(steps[:1], places.area, tolerance).factors)
    seen = np.minimum(np.bincount(observed.step), n).astype(float)
    require_memory(8.0 * (24 * n**2 + 24 * len(steps) * n * rank + 4 * seen @ seen), what, remedy)
    sketch = Sketch(steps, places.area, tolerance)
    return Laplace(model._setting, observed, places.matern, Transport(steps), sketch)


def _checked_priors(priors: Mapping[str, Normal] | None, names: list[str]) -> dict[str, Normal]:
    priors = {} if priors is None else priors
    if not isinstance(priors, Mapping) or not all(isinstance(x, Normal) for x in priors.values()):
        raise InputError("Give priors by name, such as {'log_r': gm.Normal(0, 0.3)}.")
    validation.known_names(priors, names, "priors")
    return dict(priors)


def _start(model: SurplusProduction, observed: Observed, given: dict[str, float]) -> Floats:
    """Return start values at which biomass is at the level of the catch rates."""
    setting, where = model._setting, observed[:3]
    values = dict.fromkeys(model.names, 0.0) | {
        **{f"log_catch_cv[{fleet}]": -0.5 for fleet in model.fleets},
        "log_range": np.log(np.sqrt(model._places.area.sum()) / 4),
    }
    caught, capacity = np.bincount(observed.fleet, observed.catch), setting.capacity[observed.place]
    if setting.estimates_q:
        names = [f"log_q[{fleet}]" for fleet in model.fleets]
        log_qk = np.log(caught / np.bincount(observed.fleet, setting.exposure[where] * capacity))
        # Unless a value is given, the catch starts at a tenth of K a year.
        levels = [x - given[name] for name, x in zip(names, log_qk, strict=True) if name in given]
        yearly = caught.sum() / setting.years[np.unique(observed.step)].sum()
        log_k = given.get("log_K", np.mean(levels) if levels else np.log(10 * yearly))
        values |= dict(zip(names, log_qk - log_k, strict=True))
    shares = Dynamics(setting, validation.as_vector(values | given, model.names)).caught()[where]
    values["log_K"] = np.log(caught.sum() / (shares @ capacity))
    some = observed.catch > 0
    spread = max(0.7 * np.log((observed.catch / (shares * capacity))[some]).std(), 0.1)
    values["log_initial_sd"] = np.log(spread)
    values["log_process_sd"] = np.log(spread / np.sqrt(setting.years[0]))
    if setting.bias_correction:
        values["log_r"] = np.log1p(spread**2 / setting.years[0] / 2)
    return validation.as_vector(values | given, model.names)


def _tag_nudges(model: SurplusProduction) -> list[pd.Series]:
    """Return the tag fit's parameters, moved a little along each independent way of being wrong."""
    if (fit := model._fit) is None:
        return []
    moving = set(replace(fit.model, mortality=None).names) - {"log_recapture_sd"}
    fishing = ("log_q", "selectivity") if model.catchability == "tags" else ()
    used = [name for name in fit.model.names if name in moving or name.startswith(fishing)]
    if unknown := [name for name in used if name in fit.undetermined]:
        raise InputError(
            f"The tag fit does not determine {', '.join(unknown)}. Fit the tags again with fewer "
            "terms or with fixed=, or pass (fit.model, fit.estimate) to take its values as known."
        )
    if not fit.converged:
        warnings.warn(f"The tag fit is in doubt. {fit.message}", GridmoveWarning, stacklevel=3)
    used = [name for name in used if name not in fit.fixed]
    root = np.linalg.cholesky(fit.covariance.loc[used, used].to_numpy())
    params = model._params
    return [
        params + pd.Series(_NUDGE * x, used).reindex(params.index, fill_value=0) for x in root.T
    ]


def _tag_effects(
    model: SurplusProduction, problem: Laplace, at: Marginal, free: Floats, nudges: list[pd.Series]
) -> Iterator[tuple[Floats, Floats]]:
    """Yield what a standard error of the tag fit does to the gradient, and to the mode."""
    for params in nudges:
        setting = replace(model._setting, exposure=model._exposure(params))
        transport = Transport(model._movement(params)[:-1])
        other = Laplace(setting, problem.observed, problem.matern, transport, problem.sketch)
        other.best, other.correlation = at, problem.correlation
        there = other.evaluate(at.path.theta, free)
        yield (there.gradient - at.gradient) / _NUDGE, (there.path.x - at.path.x) / _NUDGE
