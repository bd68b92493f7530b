"""One environmental variable on a grid's sea cells."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridmove._core import calendar
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.parser import month_label, month_numbers
from gridmove.data.fields.layers import Kind, day_label, period_label
from gridmove.errors import InputError
from gridmove.space.grid import Grid
from gridmove.space.raster.regrid import Regridder


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """One variable on a grid's sea cells.

    Attributes
    ----------
    name : str
        Its name in the source.
    values : numpy.ndarray
        Finite float64, of shape (layers, cells). Read-only. `index` and `index_at` find a layer.
    kind : {"monthly", "climatology", "static"}
        A series with dates, 12 layers from January, or one layer. A series has a layer for each
        month unless it has `edges`.
    first_month : int or None
        The first whole month of a series, counted from 1970-01.
    units : str
        "degC" or "m s-1" if the values were converted, and otherwise the source's, or "".
    covered : numpy.ndarray
        Whether the source reaches each cell. The others hold values from far away.
    filled : int
        How many of `values` were gaps, and were taken from the nearest cell.
    edges : numpy.ndarray or None
        If a series has other periods than months, or lacks some: the day on which each period
        starts, and then the day after the last, counted from 1970.
    empty : numpy.ndarray or None
        With `edges`, whether each period lacks values. Those periods have no layer.
    """

    name: str
    values: NDArray[np.float64]
    kind: Kind
    first_month: int | None
    units: str
    covered: NDArray[np.bool_]
    filled: int
    edges: Floats | None = None
    empty: NDArray[np.bool_] | None = None

    def __post_init__(self) -> None:
        self.values.flags.writeable = self.covered.flags.writeable = False

    def __repr__(self) -> str:
        what: str = self.kind
        if self.span is not None and self.edges is not None:
            first, last = day_label(self.span[0]), day_label(self.span[1] - 1)
            what = f"{len(self.values):,} layers from {first} to {last}"
        elif self.first_month is not None and self.last_month is not None:
            what += f" from {month_label(self.first_month)} to {month_label(self.last_month)}"
        filled = "the same in every cell" if self.uniform else f"{self.filled:,} values filled"
        return f"<Field {self.name!r}: {what}, {filled}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle would write out a uniform field for every cell.
        given = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return from_compact, (given | {"values": self.compact},)

    @property
    def uniform(self) -> bool:
        """Whether it has no position, as a climate index. It then holds one number a layer."""
        return self.values.shape[1] > 1 and self.values.strides[1] == 0

    @property
    def compact(self) -> Floats:
        """`values`, with only one column if the field is `uniform`."""
        return self.values[:, :1] if self.uniform else self.values

    @property
    def last_month(self) -> int | None:
        """The last whole month of a series, counted from 1970-01."""
        if self.first_month is None:
            return None
        if self.edges is None:
            return self.first_month + len(self.values) - 1
        return max(int(calendar.month_holding(self.edges[-1])) - 1, self.first_month)

    @property
    def span(self) -> tuple[float, float] | None:
        """The first day of a series and the day after its last, counted from 1970."""
        return None if self.first_month is None else (float(self._edges[0]), float(self._edges[-1]))

    @property
    def breaks(self) -> Floats:
        """The days, other than the first of a month, on which it starts, changes or ends."""
        if self.first_month is None or self.edges is None:
            return np.empty(0)
        return calendar.Timeline(self.edges).breaks

    @property
    def gaps(self) -> Floats:
        """(gaps, 2): the first day of each period without values, and the day after its last."""
        if self.first_month is None or self.empty is None:
            return np.empty((0, 2))
        return np.c_[self._edges[:-1], self._edges[1:]][self.empty]

    def index_at(self, days: ArrayLike) -> Ints:
        """Return the layer of `values` that holds at each time.

        Parameters
        ----------
        days : array_like
            Counted from 1970. A time outside a series, or in one of its `gaps`, is an `InputError`.
        """
        if self.first_month is None or self.edges is None:
            return self.index(calendar.month_holding(days))
        days, edges = np.asarray(days, dtype=float), self.edges
        if (outside := days[~((days >= edges[0]) & (days < edges[-1]))]).size:
            raise InputError(
                f"The field {self.name!r} runs from {day_label(edges[0])} to "
                f"{day_label(edges[-1] - 1)}, and {day_label(outside[0])} is needed. Give a field "
                "that covers it."
            )
        period = np.searchsorted(edges, days, side="right") - 1
        if (lacking := np.asarray(period)[self._layers[period] < 0]).size:
            raise InputError(
                f"The field {self.name!r} has no values in "
                f"{period_label(*edges[lacking.min() :][:2])}, which is needed. Give data for that "
                "time, or leave out the fish that may be at liberty then."
            )
        return self._layers[period]

    def index(self, months: ArrayLike) -> Ints:
        """Return the layer of `values` that holds in the middle of each month.

        Parameters
        ----------
        months : array_like of int
            Counted from 1970-01. One outside a series is an `InputError`.
        """
        if self.first_month is not None and self.edges is not None:
            return self.index_at(calendar.month_middle(month_numbers(months)))
        what = f"The field {self.name!r}"
        numbers = month_numbers(months, self.first_month, self.last_month, what)
        return (numbers - (self.first_month or 0)) % len(self.values)

    def shares(self, months: ArrayLike) -> Floats:
        """Return each layer's weight in the mean over some months, without any `gaps`."""
        months = month_numbers(
            months, self.first_month, self.last_month, f"The field {self.name!r}"
        )
        if self.first_month is None or self.edges is None:
            return np.bincount(self.index(months), minlength=len(self.values)) / len(months)
        days = np.arange(self.edges[0], self.edges[-1])
        layers = self._layers[np.searchsorted(self.edges, days, side="right") - 1]
        layers = layers[np.isin(calendar.month_holding(days), months) & (layers >= 0)]
        if not layers.size:
            self.index(months)  # names the gap
        return np.bincount(layers, minlength=len(self.values)) / len(layers)

    def regridded(self, old: Grid, new: Grid) -> Self:
        """Return the field, which is on the `old` grid, on a `new` one of the same projection."""
        if self.uniform:
            values = np.broadcast_to(self.compact, (len(self.values), new.n_cells))
            return replace(self, values=values, covered=np.ones(new.n_cells, dtype=bool))
        regridder = Regridder(old.x, old.y, new, projected=old.crs is not None)
        values, covered, filled = np.empty((len(self.values), new.n_cells)), regridder.inside, 0
        for i, layer in enumerate(self.values):
            whole = old.to_map(np.where(self.covered, layer, np.nan))
            result = regridder(whole[None, regridder.rows, regridder.columns])
            values[i], covered = result.values[0], covered & ~result.far[0]
            filled += int(result.filled.sum())
        if np.isnan(values).any():
            raise InputError(f"The field {self.name!r} has no value on the new grid's sea cells.")
        return replace(self, values=values, covered=covered, filled=filled)

    @cached_property
    def _edges(self) -> Floats:
        if self.edges is not None:
            return self.edges
        return calendar.month_start((self.first_month or 0) + np.arange(len(self.values) + 1))

    @cached_property
    def _layers(self) -> Ints:
        """Each period's layer, or -1."""
        if self.empty is None:
            return np.arange(len(self.values))
        return np.where(self.empty, -1, np.cumsum(~self.empty) - 1)


def from_compact(attributes: dict[str, Any]) -> Field:
    """Return the field of these attributes, whose `values` may have one column for all cells."""
    values, n_cells = attributes["values"], len(attributes["covered"])
    if values.shape[1] != n_cells:
        values = np.broadcast_to(values, (len(values), n_cells))
    return Field(**attributes | {"values": values})
