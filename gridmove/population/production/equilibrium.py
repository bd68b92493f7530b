"""The yield that one year's fishing would give if it were repeated for ever."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from gridmove._core.types import Floats
from gridmove.errors import GridmoveWarning, InputError
from gridmove.population.production.dynamics import ProductionRates
from gridmove.population.production.transport import Step, matrix

_MOST_YEARS = 20_000
_MOST_DOUBLINGS = 10


class Year:
    """The last twelve months that fill whole steps."""

    def __init__(self, dynamics: ProductionRates, steps: Sequence[Step], months: int) -> None:
        end = len(steps) - (len(steps[-1]) < months)
        if end * months < 12:
            raise InputError("An equilibrium needs a model that spans at least 12 months.")
        self._dynamics = dynamics
        self._moves = {t: matrix(steps[t]) for t in range(end - 12 // months, end)}

    def settle(self, multiple: float) -> dict[str, float]:
        """Return the yearly catch and mean biomass once they have stopped changing."""
        fish = np.exp(self._dynamics.log_capacity[min(self._moves)])
        negligible = 1e-12 * fish.sum()
        for _ in range(_MOST_YEARS):
            before, (fish, catch, biomass) = fish, self._year(fish, multiple)
            if np.abs(fish - before).sum() <= 1e-10 * fish.sum() + negligible:
                return {"effort": multiple, "catch": catch, "biomass": biomass}
        warnings.warn(
            f"With {multiple:g} times the effort, the stock has not settled in {_MOST_YEARS:,} "
            "years. Its equilibrium is given as NaN.",
            GridmoveWarning,
            stacklevel=3,
        )
        return {"effort": multiple, "catch": np.nan, "biomass": np.nan}

    def best(self) -> dict[str, float]:
        """Return the equilibrium at the first peak of the catch."""
        dynamics, steps = self._dynamics, list(self._moves)
        fishing = np.vdot(dynamics.fishing[steps], np.exp(dynamics.log_shares[steps]))
        if not fishing:
            raise InputError("The model's last year has no effort. End it sooner, with months=.")
        # From a tenth of the growth rate, so that no doubling lands just where the stock fails.
        low, multiple = 0.0, 0.1 * min(dynamics.rt[steps].sum(), 10) / fishing
        catch = self.settle(multiple)["catch"]
        for _ in range(_MOST_DOUBLINGS):
            if not (beyond := self.settle(2 * multiple)["catch"]) >= catch * (1 - 1e-6):
                found = minimize_scalar(
                    lambda x: -self.settle(x)["catch"],
                    bounds=(low, 2 * multiple),
                    options={"xatol": 1e-5 * multiple},
                )
                return self.settle(float(found.x))
            low, multiple, catch = multiple, 2 * multiple, beyond
        warnings.warn(
            f"The yield has no maximum: it has not fallen at {multiple:.3g} times the effort, "
            "since fish grow in places or steps with little fishing. See yield_curve.",
            GridmoveWarning,
            stacklevel=3,
        )
        return dict.fromkeys(("effort", "catch", "biomass"), np.nan)

    def _year(self, fish: Floats, multiple: float) -> tuple[Floats, float, float]:
        catch = biomass = 0.0
        for t, move in self._moves.items():
            fishing = multiple * self._dynamics.fishing[t]
            catch, biomass = catch - fish @ np.expm1(-fishing), biomass + fish.sum()
            moved = np.maximum(fish * np.exp(-fishing) @ move, 1e-300)
            fish = np.exp(self._dynamics.grow(np.log(moved), t).log_biomass)
        years = self._dynamics.setting.years[list(self._moves)].sum()
        return fish, float(catch / years), float(biomass / len(self._moves))
