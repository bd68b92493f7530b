"""What every kind of fit says of its parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gridmove._core.types import Floats
from gridmove.stats.details import Details
from gridmove.stats.uncertainty import Z95


class Estimates:
    """The table of parameters and what follows from it, for a result that has these attributes."""

    estimate: pd.Series
    gradient: pd.Series
    covariance: pd.DataFrame
    robust_covariance: pd.DataFrame
    fixed: tuple[str, ...]
    nll: float
    converged: bool
    message: str
    evaluations: int
    details: Details

    @property
    def parameters(self) -> pd.DataFrame:
        """By name: `estimate`, `se`, and the `lower` and `upper` ends of a 95% interval.

        An interval that leans on a parameter at its bound is from that parameter's profile.
        """
        return self._table(self.covariance)

    @property
    def robust_parameters(self) -> pd.DataFrame:
        """Like `parameters`, from `robust_covariance`."""
        return self._table(self.robust_covariance)

    @property
    def edf(self) -> float:
        """The number of estimated parameters, with a penalised term's effective number."""
        return len(self.estimate) - len(self.fixed) - self.details.shrinkage

    @property
    def aic(self) -> float:
        """Akaike's criterion. It compares only fits of the same kind to the same observations."""
        return 2 * self.nll + 2 * self.edf

    @property
    def smooths(self) -> pd.DataFrame:
        """By penalised term: its number of `coefficients`, its `strength` and its `edf`."""
        columns = ["term", "coefficients", "strength", "edf"]
        rows = [(x.name, len(x.coefficients), x.strength, x.edf) for x in self.details.smooths]
        return pd.DataFrame(rows, columns=columns).set_index("term")

    @property
    def penalised(self) -> list[str]:
        """The estimated coefficients of the penalised terms."""
        return list(dict.fromkeys(name for x in self.details.smooths for name in x.coefficients))

    @property
    def undetermined(self) -> list[str]:
        """The parameters that the data cannot determine. Their standard errors are NaN."""
        return list(self.estimate.index[np.isnan(np.diag(self.covariance))])

    def results(self) -> dict[str, Any]:
        """Return the attributes that every kind of fit has, by name."""
        return {name: getattr(self, name) for name in Estimates.__annotations__}

    def undetermined_message(self) -> str:
        """Return a sentence that names the undetermined parameters, and the remedy."""
        return (
            f"The data cannot determine {', '.join(self.undetermined)}: other values fit as well. "
            "Do not use those estimates. Hold them with fixed=, or use fewer terms or knots."
        )

    def leaning_message(self) -> str:
        """Return sentences on the intervals that lean on a parameter at its bound, or nothing."""
        sentences, undetermined = [], self.undetermined
        for bound in self.details.bounds:
            profiled = [name for name in bound.leaning if name not in undetermined]
            withheld = [name for name in bound.leaning if name in undetermined]
            fates = []
            if profiled:
                fates.append(f"those of {', '.join(profiled)} are widened to span its profile")
            if withheld:
                fates.append(f"those of {', '.join(withheld)} are withheld, being unlimited")
            if fates:
                sentences.append(
                    f"{bound.name} is at its {'lower' if bound.side < 0 else 'upper'} bound, and "
                    f"other intervals lean on it: {', and '.join(fates)}. So are those of results "
                    "that depend on them."
                )
            if sum(name.startswith(f"{bound.name}.") for name in withheld) > 1:
                sentences.append(
                    "Other groups are measured from the first, so put first a group with many fish."
                )
        return " ".join(sentences)

    def remarks(self) -> list[str]:
        """Return what a summary should say of penalised terms, bounds and starts."""
        lines = [
            f"{x.name}: {x.edf:.1f} effective degrees of freedom of {len(x.coefficients)}, at a "
            f"strength of {x.strength:.3g}."
            for x in self.details.smooths
        ]
        return lines + [x for x in (self.leaning_message(), self.details.starts_message()) if x]

    def limits(
        self, function: Callable[[Floats], Floats], value: Floats, se: Floats
    ) -> tuple[Floats, Floats]:
        """Return the ends of the 95% intervals of a function with these values and errors.

        Where it leans on a parameter at its bound, its error was widened on both sides. The ends
        are then the farthest that the function goes within the intervals along that profile.
        """
        theta, variance = self.estimate.to_numpy(), se**2
        leant_on = [bound for bound in self.details.bounds if any(bound.widening)]
        for bound in leant_on:
            step = 1e-4 * np.array(bound.widening)
            above = np.array(function(theta + step))
            variance = variance - ((above - function(theta - step)) / 2e-4) ** 2
        held = np.sqrt(np.maximum(variance, 0))
        lower, upper = value - Z95 * held, value + Z95 * held
        for bound in leant_on:
            for rise, point in zip(bound.rises, bound.points, strict=True):
                there = function(np.array(point))
                reach = np.sqrt(np.clip(Z95**2 - 2 * rise, 0, Z95**2)) * held
                lower, upper = np.minimum(lower, there - reach), np.maximum(upper, there + reach)
        return lower, upper

    def _table(self, covariance: pd.DataFrame) -> pd.DataFrame:
        estimate, se = self.estimate, np.sqrt(np.diag(covariance))
        lower, upper = self.limits(lambda theta: theta, estimate.to_numpy(), se)
        for bound in self.details.bounds:
            if bound.end is not None:
                (upper if bound.side < 0 else lower)[estimate.index.get_loc(bound.name)] = bound.end
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        table = pd.DataFrame(columns).rename_axis("parameter")
        table.attrs = estimate.attrs
        return table
