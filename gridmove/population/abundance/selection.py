"""The Petersen estimator's model of density, and which of its effects the recoveries support."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from gridmove._core.types import Floats
from gridmove.errors import ParameterError
from gridmove.population.abundance.clumping import Sites
from gridmove.population.abundance.effects import Effect, Prior
from gridmove.population.abundance.laplace import Laplace
from gridmove.stats.counts import Counts
from gridmove.stats.hyperparameters import Hyperparameters

# The means of exponential priors. On the log scale their mode is not 0, so a field that the data
# cannot see keeps some variance, and the intervals show it.
_USUAL_SD = {"log_sd.time": 0.1, "log_sd.space": 0.5, "log_sd.space_time": 0.25}
_TRIED_IN_TURN = ("space", "time", "space_time")


class Density(NamedTuple):
    """A model of log density, and its estimated hyperparameters."""

    model: Laplace
    found: Hyperparameters


class Selection:
    """Fits the effects that are `wanted`, and keeps a doubtful one (None) if it predicts well.

    Fish that stay together or near their release look like few untagged fish, but only to their
    own release. A true swing in density shows in the tags of every release. So each group of
    releases is predicted from the others, and an effect is kept if it lowers their Poisson
    deviance by more than one standard error.

    Attributes
    ----------
    best : Density
        The model that was chosen.
    table : pandas.DataFrame
        By effect that was tried: the `gain` in held-out deviance, its `se`, and whether `kept`.
    """

    def __init__(
        self,
        sites: Sites,
        linear: Effect,
        effects: Mapping[str, Effect],
        wanted: Mapping[str, bool | None],
        family: str | None,
        fixed: Mapping[str, float] | None,
        width: float,
        solver: str | None,
    ) -> None:
        self._sites, self._linear, self._effects = sites, linear, effects
        self._family, self._fixed, self._width, self._solver = family, fixed, width, solver
        kept = {name for name in effects if wanted[name]}
        self.best, rows = self._fit(kept), {}
        self._left_out: list[Prior] = []
        doubtful = [name for name in _TRIED_IN_TURN if name in effects and name not in kept]
        scores = self._held_out(self.best) if doubtful else np.empty(0)
        for name in doubtful:
            values = np.array([self._start(own) for own in effects[name].names])
            try:
                trial = self._fit(kept | {name})
                own = self._held_out(trial)
                found = dict(zip(trial.found.names, trial.found.estimate, strict=True))
                # An estimate that is larger than usual, and does not predict, measures misfit.
                if found[f"log_sd.{name}"] < values[-1]:
                    values = np.array([found[key] for key in effects[name].names])
            except ParameterError:
                own = np.full(len(scores), np.nan)
            gain = scores - own
            se = gain.std(ddof=1) * math.sqrt(len(gain)) if len(gain) > 1 else math.nan
            rows[name] = gain.sum(), se, bool(gain.sum() > se)
            if rows[name][2]:
                self.best, scores, kept = trial, own, kept | {name}
            else:
                self._left_out.append(effects[name].prior(values))
        self.table = pd.DataFrame.from_dict(rows, orient="index", columns=["gain", "se", "kept"])
        self.table = self.table.rename_axis("effect")

    def unresolved(self, months: int, cells: int) -> Callable[..., Floats] | None:
        """Return a function that draws the effects left out, as (months, cells, draws).

        They are not known to be 0, and the recoveries tell only their mean where tags were caught.
        """
        sites, weights = self._sites, self._sites.exposure.sum(axis=0)

        def draw(n: int, random: np.random.Generator) -> Floats:
            maps = sum((p.draw(n, random)[1] for p in self._left_out), np.zeros((months, cells, n)))
            return maps - weights @ maps[sites.month, sites.cell] / weights.sum()

        return draw if self._left_out else None

    def _start(self, name: str) -> float:
        return math.log(self._width / 3 if "range" in name else _USUAL_SD[name])

    def _fit(self, kept: set[str]) -> Density:
        """Maximise the marginal likelihood times weak priors."""
        # With no random effect, the Poisson estimate is right however recoveries clump.
        family = self._family or ("negative_binomial" if kept else "poisson")
        counts, exposure = self._sites.counts.sum(axis=0), self._sites.exposure.sum(axis=0)
        effects = [self._linear, *(x for name, x in self._effects.items() if name in kept)]
        errors = np.empty((len(counts), 0))
        model = Laplace(Counts(family, counts), np.log(exposure), errors, effects, self._solver)
        normal = {name: (self._start(name), 0.7) for name in model.names if "range" in name}
        normal |= model.counts.priors
        start = {k: normal[k][0] if k in normal else self._start(k) for k in model.names}

        def penalised(values: Floats) -> tuple[float, Floats]:
            value, gradient = model.value_and_gradient(values)
            for j, name in enumerate(model.names):
                away = values[j] - start[name]
                if name in normal:
                    sd = normal[name][1]
                    value += (away / sd) ** 2 / 2 + math.log(2 * math.pi * sd**2) / 2
                    gradient[j] += away / sd**2
                else:
                    value += math.exp(away) - away
                    gradient[j] += math.expm1(away)
            return value, gradient

        return Density(model, Hyperparameters(penalised, start, self._fixed))

    def _held_out(self, density: Density) -> Floats:
        """Return the deviance of each group's recoveries, as the other groups predict them."""
        counts, exposure, scores = self._sites.counts, self._sites.exposure, []
        for j, (own, exposed) in enumerate(zip(counts, exposure, strict=True)):
            rest = np.arange(len(counts)) != j
            if not counts[rest].any() or not exposed.any():
                continue
            offset = np.log(np.maximum(exposure[rest].sum(axis=0), 1e-100))
            rate = density.model.rates_given(
                density.found.estimate, counts[rest].sum(axis=0), offset
            )
            mean = np.maximum(exposed * rate, 1e-100)
            scores.append(2 * (mean - own + xlogy(own, own / mean)).sum())
        return np.array(scores)
