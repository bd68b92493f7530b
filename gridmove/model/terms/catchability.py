"""Terms that follow the effort table: its span in time, and its density."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gridmove._core import validation
from gridmove._core.calendar import MONTHS_PER_YEAR, month_holding
from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.model.terms.base import Term
from gridmove.model.terms.covariates import Covariates
from gridmove.model.terms.groups import Grouping, checked_by
from gridmove.model.terms.splines import Spline, checked_knots, spline_basis


class _OfEffort(Term):
    stands_in: ClassVar[tuple[str, ...]] = ("catchability",)

    def scales(self, at: Covariates) -> ArrayLike:
        return 1.0


@dataclass(frozen=True)
class Trend(Term):
    """A change through time in catchability, density or natural mortality.

    By default it is steady. ``log_q[fleet].trend`` is then the log change per year, and `log_q`
    holds in the middle of the span of the effort or catch.

    Parameters
    ----------
    knots : int, optional
        Makes it a smooth curve with this many knots, 3 or more, spread evenly over that span. The
        data choose how much it bends, down to no change at all. Its mean over the span is 0.
    by : Seasons, LengthClasses, Regions, Behaviours or a list of them, optional
        Gives each group a trend of its own.
    """

    knots: int | None = None
    _: KW_ONLY
    by: Grouping | Sequence[Grouping] | None = None
    stands_in: ClassVar[tuple[str, ...]] = ("catchability", "natural")

    def __post_init__(self) -> None:
        if self.knots is not None:
            object.__setattr__(self, "knots", validation.whole(self.knots, "The trend's knots", 3))
            checked_knots(self.knots, "the trend")
        object.__setattr__(self, "by", checked_by(self.by))

    def labels(self) -> list[str]:
        """Return the label of its slope, or one for each knot from the second."""
        return [f"trend[{k}]" for k in range(1, self.knots)] if self.knots else ["trend"]

    def basis(self, at: Covariates) -> Floats:
        """Return the years from the middle of the span to each month, or the spline there."""
        assert at.fishing_months is not None
        (first, last), months = at.fishing_months, month_holding(at.days)[:, None]
        if self.knots is None:
            return (months[None] - (first + last) / 2) / MONTHS_PER_YEAR
        knots = np.linspace(first - 0.5, last + 0.5, self.knots).tolist()
        means = spline_basis(knots, np.arange(first, last + 1)).mean(axis=1)
        return spline_basis(knots, months) - means[:, None, None]

    def scales(self, at: Covariates) -> ArrayLike:
        """Return the trend that makes a difference of 1 at either end."""
        assert at.fishing_months is not None
        return 1.0 if self.knots else 2 * MONTHS_PER_YEAR / (np.ptp(at.fishing_months) + 1)

    def penalty(self) -> Floats | None:
        """Return that of a penalised spline, if it has knots."""
        return Spline("time", range(self.knots), penalised=True).penalty() if self.knots else None

    def describe(self, what: str) -> list[str]:
        """Return each parameter's meaning."""
        if self.knots is None:
            return [f"Yearly change in {what}"]
        shares = np.linspace(0, 1, self.knots)[1:]
        return [f"Change in {what} over the first {x:.0%} of the fishery's span" for x in shares]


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
