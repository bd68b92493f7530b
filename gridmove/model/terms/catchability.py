"""Terms that follow the effort table: its span in time, and its density."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gridmove._core.calendar import MONTHS_PER_YEAR, month_holding
from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.model.terms.base import Term
from gridmove.model.terms.covariates import Covariates
from gridmove.model.terms.splines import checked_knots, spline_basis


class _OfEffort(Term):
    stands_in: ClassVar[tuple[str, ...]] = ("catchability",)

    def scales(self, at: Covariates) -> ArrayLike:
        return 1.0


@dataclass(frozen=True)
class Trend(Term):
    """Catchability that changes steadily. ``log_q[fleet].trend`` is its log change per year.

    `log_q` then holds in the middle of the effort table's span. It can also stand in `natural`.
    """

    stands_in: ClassVar[tuple[str, ...]] = ("catchability", "natural")

    def labels(self) -> list[str]:
        """Return the label of its parameter."""
        return ["trend"]

    def basis(self, at: Covariates) -> list[ArrayLike]:
        """Return the years from the middle of the effort table to each month."""
        assert at.fishing_months is not None
        return [(month_holding(at.days)[:, None] - np.mean(at.fishing_months)) / MONTHS_PER_YEAR]

    def scales(self, at: Covariates) -> ArrayLike:
        """Return the trend that makes a difference of 1 at either end."""
        assert at.fishing_months is not None
        return 2 * MONTHS_PER_YEAR / (np.ptp(at.fishing_months) + 1)

    def describe(self, what: str) -> list[str]:
        """Return the meaning of its parameter."""
        return [f"Yearly change in {what}"]


@dataclass(frozen=True)
class Power(_OfEffort):
    """F in proportion to effort density to the power ``1 + log_q[fleet].power``.

    Below 0, each unit of effort catches less where there is much. `log_q` holds at the fleet's mean
    effort per fished cell-month.
    """

    def labels(self) -> list[str]:
        """Return the label of its parameter."""
        return ["power"]

    def basis(self, at: Covariates) -> list[ArrayLike]:
        """Return the log of relative effort."""
        return [at.log_effort]

    def describe(self, what: str) -> list[str]:
        """Return the meaning of its parameter."""
        return [f"Change in {what} with log effort"]


@dataclass(frozen=True)
class EffortSpline(_OfEffort):
    """Log catchability as a natural cubic spline of log effort density.

    Parameters
    ----------
    knots : sequence of float
        Rising multiples of the fleet's mean effort per fished cell-month. `log_q` holds at the
        first, and ``log_q[fleet].effort[k]`` is added at the others.
    """

    knots: Sequence[float] = (0.1, 1.0, 10.0)

    def __post_init__(self) -> None:
        knots = checked_knots(self.knots, "the effort spline")
        if isinstance(knots, int) or knots[0] <= 0:
            raise InputError(
                "Give the effort spline's knots as values above 0, such as [0.1, 1, 10]."
            )
        object.__setattr__(self, "knots", knots)

    def labels(self) -> list[str]:
        """Return a label for each knot from the second."""
        return [f"effort[{k}]" for k in range(1, len(self.knots))]

    def basis(self, at: Covariates) -> Floats:
        """Return the spline for a unit value at each knot."""
        return spline_basis(np.log(self.knots).tolist(), at.log_effort)

    def describe(self, what: str) -> list[str]:
        """Return each parameter's meaning."""
        first, *others = self.knots
        return [f"Change in {what} from {first:g} to {x:g} times the mean effort" for x in others]
