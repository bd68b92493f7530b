"""The marginal likelihood of a surplus production model, as the fitting driver takes it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridmove._core import validation
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats
from gridmove.population.production.dynamics import ProductionRates, ProductionSetting
from gridmove.population.production.laplace import BiomassHistory, Marginal, MarginalLikelihood
from gridmove.population.production.model import SurplusProduction
from gridmove.population.production.observed import Observed
from gridmove.population.production.transport import Sketch, Transport
from gridmove.stats.optimise import Evaluation
from gridmove.stats.priors import Normal
from gridmove.stats.problem import Problem

_SCALE = 0.5  # the optimiser's unit: a change in a parameter that counts as large
_RIDGE = 0.01  # for each catch, since catches are far from independent
_BEHIND = 10.0  # so far above the best value, a point cannot be the estimate


class FitOptions(NamedTuple):
    """The keywords of `fit_production` that shape the likelihood."""

    priors: dict[str, Normal]
    tolerance: float


class ProductionObjective(Problem):
    """Minus the log marginal likelihood. It is one term, so it has no robust errors.

    Start values suit those `given`. The gradient by the `fixed` parameters is left at 0.
    """

    def __init__(
        self,
        model: SurplusProduction,
        observed: Observed,
        settings: FitOptions,
        given: Mapping[str, float],
        fixed: tuple[str, ...],
    ) -> None:
        self.names, self.priors = model.names, settings.priors
        self.likelihood = prepare(model, observed, settings.tolerance)
        centres = {name: prior.mean for name, prior in settings.priors.items()}
        self.start = _start(model, observed, centres | dict(given))
        self.scales, self.term_cluster = np.full(len(self.names), _SCALE), np.zeros(1, np.int64)
        capacity, terms = model._setting.capacity, model._setting.capacity_places
        self.scales[terms] *= capacity.scales
        self.penalties = [x._replace(places=x.places + terms.start) for x in capacity.penalties]
        self._modes: dict[bytes, tuple[float, Floats, Floats, Floats]] = {}
        self.free = np.array([name not in fixed for name in self.names])

    def data_terms(self, theta: Floats, differentiate: bool, ceiling: float) -> Evaluation:
        """Return the value, and always the gradient, which adds little to its cost."""
        point = self.likelihood.evaluate(theta, self.free)
        if point is self.likelihood.best:
            self._modes = {k: x for k, x in self._modes.items() if x[0] < point.value + _BEHIND}
        self._modes[theta.tobytes()] = point.value, point.gradient, point.path.x, point.shift
        return Evaluation(np.array([point.value]), point.gradient.copy())

    def marginal_at(self, theta: Floats) -> Marginal:
        """Return the approximation at parameters that were evaluated, without a new search.

        The search for the likeliest biomass depends on where it begins, so it can fail at the very
        estimates at which it once succeeded.
        """
        if theta.tobytes() not in self._modes:
            return self.likelihood.evaluate(theta, self.free)
        value, gradient, mode, shift = self._modes[theta.tobytes()]
        path = BiomassHistory(self.likelihood, theta, mode)
        self.likelihood.best = Marginal(value, gradient, path, shift, path.factorise())
        return self.likelihood.best


def prepare(model: SurplusProduction, observed: Observed, tolerance: float) -> MarginalLikelihood:
    """Return the marginal likelihood of some catches."""
    places, steps, n = model._places, model._steps[:-1], len(model._places.area)
    what, remedy = "Fitting the surplus production model", "Use fewer cells or a longer step."
    require_memory(8.0 * 24 * n**2, what, remedy)
    # The first step's sketch gives the size of them all.
    rank = sum(x.origin.shape[1] for x in Sketch(steps[:1], places.area, tolerance).factors)
    seen = np.minimum(np.bincount(observed.step), n).astype(float)
    require_memory(8.0 * (24 * n**2 + 24 * len(steps) * n * rank + 4 * seen @ seen), what, remedy)
    sketch = Sketch(steps, places.area, tolerance)
    return MarginalLikelihood(model._setting, observed, places.matern, Transport(steps), sketch)


def _capacity_start(setting: ProductionSetting, observed: Observed) -> Floats:
    """Return the terms of capacity from a ridge regression of the log catch rates."""
    some, capacity = observed.catch > 0, setting.capacity
    fleet, step, place = (x[some] for x in observed[:3])
    rates = (
        np.log(observed.catch[some] / setting.exposure[fleet, step, place]) - capacity.base[place]
    )
    design = np.vstack(
        [
            capacity.scales[:, None] * capacity.basis[:, step, place],
            np.eye(fleet.max() + 1)[:, fleet],
        ]
    )
    terms = len(capacity.names)
    ridge = np.diag(np.where(np.arange(len(design)) < terms, _RIDGE * len(rates), 1e-9))
    return capacity.scales * np.linalg.solve(design @ design.T + ridge, design @ rates)[:terms]


def _start(model: SurplusProduction, observed: Observed, given: dict[str, float]) -> Floats:
    """Return start values at which biomass is at the level of the catch rates."""
    setting, where = model._setting, observed[:3]
    values = dict.fromkeys(model.names, 0.0) | {
        **{f"log_catch_cv[{fleet}]": -0.5 for fleet in model.fleets},
        "log_range": np.log(np.sqrt(model._places.area.sum()) / 4),
    }
    if setting.persistent:
        values["log_persistence"] = np.log(setting.years[0])
    values |= dict(zip(setting.capacity.names, _capacity_start(setting, observed), strict=True))
    terms = validation.as_vector(values | given, model.names)[setting.capacity_places]
    capacity = np.exp(setting.capacity.log_shares(terms))[observed.step, observed.place]
    caught = np.bincount(observed.fleet, observed.catch)
    if setting.estimates_q:
        names = [f"log_q[{fleet}]" for fleet in model.fleets]
        log_qk = np.log(caught / np.bincount(observed.fleet, setting.exposure[where] * capacity))
        # Unless a value is given, the catch starts at a tenth of K a year.
        levels = [x - given[name] for name, x in zip(names, log_qk, strict=True) if name in given]
        yearly = caught.sum() / setting.years[np.unique(observed.step)].sum()
        log_k = given.get("log_K", np.mean(levels) if levels else np.log(10 * yearly))
        values |= dict(zip(names, log_qk - log_k, strict=True))
    shares = ProductionRates(setting, validation.as_vector(values | given, model.names)).caught()[
        where
    ]
    values["log_K"] = np.log(caught.sum() / (shares @ capacity))
    some = observed.catch > 0
    spread = max(0.7 * np.log((observed.catch / (shares * capacity))[some]).std(), 0.1)
    values["log_initial_sd"] = np.log(spread)
    values["log_process_sd"] = np.log(spread / np.sqrt(setting.years[0]))
    if setting.bias_correction:
        values["log_r"] = np.log1p(spread**2 / setting.years[0] / 2)
    return validation.as_vector(values | given, model.names)
