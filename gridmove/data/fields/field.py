"""One environmental variable on a grid's sea cells."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridmove._core.calendar import month_end, month_holding, month_start
from gridmove.data.dates.parser import month_label, month_numbers
from gridmove.data.fields.layers import Kind


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """One variable on a grid's sea cells.

    Attributes
    ----------
    name : str
        Its name in the source.
    values : numpy.ndarray
        Finite float64, of shape (layers, cells). Read-only.
    kind : {"monthly", "climatology", "static"}
        A layer for each month of a series, 12 layers from January, or one layer.
    first_month : int or None
        The first month of a series, counted from 1970-01.
    units : str
        "degC" or "m s-1" if the values were converted, and otherwise the source's, or "".
    covered : numpy.ndarray
        Whether the source reaches each cell. The others hold values from far away.
    filled : int
        How many of `values` were gaps, and were taken from the nearest cell.
    """

    name: str
    values: NDArray[np.float64]
    kind: Kind
    first_month: int | None
    units: str
    covered: NDArray[np.bool_]
    filled: int

    def __post_init__(self) -> None:
        self.values.flags.writeable = self.covered.flags.writeable = False

    def __repr__(self) -> str:
        span = ""
        if self.first_month is not None and self.last_month is not None:
            span = f" from {month_label(self.first_month)} to {month_label(self.last_month)}"
        return f"<Field {self.name!r}: {self.kind}{span}, {self.filled:,} values filled>"

    @property
    def last_month(self) -> int | None:
        """The last month of a series, counted from 1970-01."""
        return None if self.first_month is None else self.first_month + len(self.values) - 1

    @property
    def span(self) -> tuple[float, float] | None:
        """The first day of a series and the day after its last, counted from 1970."""
        if self.first_month is None or self.last_month is None:
            return None
        return float(month_start(self.first_month)), float(month_end(self.last_month))

    @property
    def breaks(self) -> NDArray[np.float64]:
        """The days, other than the first of a month, on which it changes."""
        return np.empty(0)

    def index_at(self, days: ArrayLike) -> NDArray[np.int64]:
        """Return the layer of `values` that holds at each time, in days since 1970."""
        return self.index(month_holding(days))

    def index(self, months: ArrayLike) -> NDArray[np.int64]:
        """Return the layer of `values` that holds in each month.

        Parameters
        ----------
        months : array_like of int
            Counted from 1970-01. One outside a series is an `InputError`.
        """
        what = f"The field {self.name!r}"
        numbers = month_numbers(months, self.first_month, self.last_month, what)
        return (numbers - (self.first_month or 0)) % len(self.values)
