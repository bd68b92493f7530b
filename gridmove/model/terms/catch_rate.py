"""Catch per effort as a term of density."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from gridmove._core import validation
from gridmove._core.calendar import month_holding
from gridmove._core.types import Floats
from gridmove._core.wording import quote_all
from gridmove.data.logbooks.catch import Catch
from gridmove.data.logbooks.effort import Effort
from gridmove.errors import InputError
from gridmove.model.terms.base import Term
from gridmove.model.terms.covariates import Covariates
from gridmove.space.grid import Grid


@dataclass(frozen=True, eq=False, init=False, repr=False)
class CatchPerEffort(Term):
    """Density in proportion to catch per effort, to the power ``log_density.catch_per_effort``.

    The index of a cell and month is its catch over the catch that its effort would give at each
    fleet's mean rate. It is 1 where and when there is no effort.

    The catch is then on both sides of ``F = catch / density``. Errors in the catch draw the power
    towards 1, at which F follows effort, and become errors in the map. The abundance is also not
    independent of an index of catch per effort, so do not give an assessment both.

    Parameters
    ----------
    catch : Catch
        From `read_catch`, on the model's grid.
    effort : Effort
        From `read_effort`. The fleets and months that both tables have are used.
    shrink : float
        Every cell and month gets this share of a fished one's mean catch, at the mean rate. So
        little effort gives an index near 1, and no catch gives an index above 0.
    """

    first_month: int
    logs: Floats  # of the index, as (months, cells)
    centres: Floats  # the cells' lon and lat
    stands_in: ClassVar[tuple[str, ...]] = ("catchability",)

    def __init__(self, catch: Catch, effort: Effort, *, shrink: float = 0.1) -> None:
        if not (isinstance(catch, Catch) and isinstance(effort, Effort)):
            raise InputError(
                "CatchPerEffort takes gm.read_catch(...) and then gm.read_effort(...), not a "
                f"{type(catch).__name__} and a {type(effort).__name__}."
            )
        if not catch.grid.same_as(grid := effort.grid):
            raise InputError("The catch and the effort were read for different grids. Use one.")
        shrink = validation.number(shrink, "shrink", above=True)
        months = np.intersect1d(catch.months, effort.months)
        caught, expected = np.zeros((2, len(months), grid.n_cells))
        for name in sorted(set(catch.fleets) & set(effort.fleets)) if len(months) else ():
            i, j = [catch.fleets.index(name)], [effort.fleets.index(name)]
            fished = effort.values(j, months)[0]
            known = (fished > 0) & ~catch.missing(i, months)[0] & ~effort.missing(j, months)[0]
            if (own := catch.values(i, months)[0] * known).any():
                caught += own
                expected += known * fished * own.sum() / fished[known].sum()
        if not caught.any():
            raise InputError(
                f"No fleet has both catch and effort in any cell and month. The catch is {catch!r} "
                f"and the effort's fleets are {quote_all(effort.fleets)}. Name the fleets alike."
            )
        added = shrink * expected[expected > 0].mean()
        logs, centres = np.log((caught + added) / (expected + added)), [grid.lon, grid.lat]
        self.__dict__.update(first_month=int(months[0]), logs=logs, centres=np.array(centres))

    @classmethod
    def restore(cls, **saved: Any) -> Self:
        """Return the term that was saved."""
        term = cls.__new__(cls)
        term.__dict__.update(saved)
        return term

    def __repr__(self) -> str:
        return f"<CatchPerEffort in {len(self.logs):,} months>"

    def on_grid(self, grid: Grid) -> Self:
        """Return the term, if it was made for this grid."""
        centres = np.array([grid.lon, grid.lat])
        if centres.shape != self.centres.shape or not np.allclose(centres, self.centres):
            raise InputError(
                "CatchPerEffort was made for another grid. Make it again from the catch and the "
                "effort as read for this one."
            )
        return self

    def labels(self) -> list[str]:
        """Return the label of its parameter."""
        return ["catch_per_effort"]

    def basis(self, at: Covariates) -> list[ArrayLike]:
        """Return the log of the index."""
        row = month_holding(at.days) - self.first_month
        inside = (row >= 0) & (row < len(self.logs))
        return [self.logs[row * inside] * inside[:, None]]

    def scales(self, at: Covariates) -> ArrayLike:
        """Return 1."""
        return 1.0

    def describe(self, what: str) -> list[str]:
        """Return the meaning of its parameter."""
        return [f"Change in {what} with log catch per effort"]
