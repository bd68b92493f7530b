"""What a term's basis may depend on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmove._core import calendar
from gridmove._core.types import Floats, Ints
from gridmove.data.fields.field import Field
from gridmove.errors import InputError
from gridmove.space.grid import Grid


@dataclass(frozen=True, eq=False)
class Covariates:
    """The places and times at which a term is wanted. Each broadcasts to (times, cells).

    Attributes
    ----------
    grid : Grid
        The sea cells.
    days : numpy.ndarray
        The middle of each layer of time, in days since 1970, of shape (times,).
    predictor : str
        What the term stands in: "habitat", "diffusion", "east" or "north" for drift,
        "catchability" or "mortality".
    """

    grid: Grid
    days: Floats
    predictor: str
    fields: Callable[[str], Field]
    effort: Callable[[Floats], Floats] | None = None  # from days to `log_effort`
    fishing_months: tuple[int, int] | None = None  # the effort table's first and last

    @property
    def lon(self) -> Floats:
        """Each cell's longitude, in degrees."""
        return self.grid.lon

    @property
    def lat(self) -> Floats:
        """Each cell's latitude, in degrees."""
        return self.grid.lat

    @property
    def month(self) -> Ints:
        """The month of the year, from 1 to 12, of shape (times, 1)."""
        return calendar.month_of_year(calendar.month_holding(self.days))[:, None]

    @property
    def year(self) -> Floats:
        """The time as a decimal year, of shape (times, 1)."""
        return 1970 + self.days[:, None] / calendar.DAYS_PER_YEAR

    @property
    def log_effort(self) -> Floats:
        """In catchability, the log of effort density over the fleet's mean where it fishes."""
        if self.effort is None:
            raise InputError("Only a term of catchability can depend on effort. Move it there.")
        return self.effort(self.days)

    def field(self, name: str) -> Floats:
        """Return the values of a field that the term lists in its `fields`."""
        field = self.fields(name)
        return field.compact if field.kind == "static" else field.compact[self.rows(name)]

    def rows(self, name: str) -> Ints:
        """Return which of a field's own layers holds at each time."""
        return self.fields(name).index_at(self.days)

    def select(self, times: Ints | slice) -> Self:
        """Return the same at some of the times."""
        return replace(self, days=np.asarray(self.days[times]))
