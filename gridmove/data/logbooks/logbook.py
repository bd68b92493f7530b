"""What effort and catch share: amounts by fleet, month and grid cell."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from gridmove._core import store
from gridmove._core.calendar import month_end, month_holding, month_start, month_years
from gridmove._core.memory import require_memory
from gridmove._core.wording import quote_all
from gridmove.data import cells as stored_cells
from gridmove.data.dates.parser import month_label, month_numbers
from gridmove.errors import InputError
from gridmove.space.grid import Grid

_REASONS = {
    "moved": "on land: moved to the nearest sea cell",
    "outside": "outside the grid: left out",
    "inland": "on land, too far from a sea cell: left out",
}


@dataclass(frozen=True, eq=False, repr=False)
class Logbook:
    """Rows of effort or catch on a grid. `Effort` describes the attributes."""

    _amount: ClassVar[str]  # the column of `table` that is summed

    grid: Grid
    table: pd.DataFrame
    source: str
    row_unit: str = "row"
    guesses: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} from {self.source}: {quote_all(self.fleets)}, "
            f"{month_label(self.first_month)} to {month_label(self.last_month)}>"
        )

    @cached_property
    def fleets(self) -> tuple[str, ...]:
        """The sorted names of the fleets that have more than 0 on the grid."""
        return tuple(sorted(self.table["fleet"][self._fished].unique()))

    @cached_property
    def first_month(self) -> int:
        """The whole table's first month, counted from 1970-01."""
        return int(self.table["month"].min())

    @cached_property
    def last_month(self) -> int:
        """The whole table's last month, counted from 1970-01."""
        return int(self.table["month"].max())

    @property
    def months(self) -> NDArray[np.int64]:
        """Every month from `first_month` to `last_month`, counted from 1970-01."""
        return np.arange(self.first_month, self.last_month + 1, dtype=np.int64)

    @property
    def span(self) -> tuple[float, float]:
        """The whole table's first day and the day after its last, counted from 1970."""
        return float(month_start(self.first_month)), float(month_end(self.last_month))

    @property
    def breaks(self) -> NDArray[np.float64]:
        """The days, other than the first of a month, on which the rates change."""
        return np.empty(0)

    def rates(self, fleets: ArrayLike, days: ArrayLike) -> NDArray[np.float64]:
        """Return the amount per year at times in days since 1970, as (fleets, times, cells)."""
        months = month_holding(days)
        block = self.values(fleets, months)
        block /= month_years(months)[:, None]
        return block

    @property
    def audit(self) -> pd.DataFrame:
        """The input rows that were moved or left out, each with its `status` and `reason`."""
        rows = self.table.loc[self.table["status"] != "kept"]
        rows = rows[
            ["row", "month", "lon", "lat", "fleet", self._amount, "cell", "status", "moved_km"]
        ]
        return rows.assign(reason=rows["status"].map(_REASONS))

    @property
    def counts(self) -> dict[str, int]:
        """The number of input `rows`: `used` (some of them `moved`), `outside` and `inland`."""
        row = self.table["row"]
        used = row.isin(row[self.table["cell"] >= 0])
        # A square that lies partly outside the grid is used.
        status = self.table["status"].where(~used | (self.table["cell"] >= 0))
        found = {name: row[status == name].nunique() for name in _REASONS}
        return {"rows": row.nunique(), "used": row[used].nunique(), **found}

    def values(
        self, fleets: ArrayLike, months: ArrayLike, cells: ArrayLike | None = None
    ) -> NDArray[np.float64]:
        """Return a dense block of sums, in the table's units and with no floor.

        Parameters
        ----------
        fleets : array_like of int
            Positions in `fleets`.
        months : array_like of int
            Months counted from 1970-01, from `first_month` to `last_month`.
        cells : array_like of int, optional
            Sea cells. All of them by default.

        Returns
        -------
        numpy.ndarray
            Of shape (len(fleets), len(months), len(cells)).
        """
        fleets = _positions(fleets, len(self.fleets), f"{self._amount}'s fleets")
        span = self.first_month, self.last_month
        months = np.atleast_1d(month_numbers(months, *span, f"The {self._amount} in {self.source}"))
        cells = (
            None
            if cells is None
            else _positions(cells, self.grid.n_cells, f"{self._amount}'s cells")
        )
        shape = (len(fleets), len(months), self.grid.n_cells if cells is None else len(cells))
        require_memory(
            8.0 * (shape[0] + 1) * shape[1] * shape[2],
            f"The {self._amount} of {shape[0]:,} fleets, {shape[1]:,} months, {shape[2]:,} cells",
            "Use a coarser grid, fewer fleets or fewer years.",
        )
        block = np.empty(shape)
        for i, fleet in enumerate(fleets):
            part = self._sums[fleet][months - self.first_month]
            block[i] = (part if cells is None else part[:, cells]).toarray()
        return block

    def to_dataset(self) -> xr.Dataset:
        """Return a Dataset that NetCDF can hold and `from_dataset` can restore."""
        settings = {field.name: getattr(self, field.name) for field in fields(self)[2:]}
        return xr.Dataset(
            store.pack_frame(self.table, self._amount)
            | store.pack_json(settings, f"{self._amount}_settings")
            | stored_cells.pack(self.grid, self._amount)
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, grid: Grid) -> Self:
        """Restore what `to_dataset` stored, on the grid that it was read for."""
        settings = store.unpack_json(dataset, f"{cls._amount}_settings")
        settings["guesses"] = tuple(settings.get("guesses", ()))
        stored_cells.check(dataset, grid, cls._amount)
        return cls(grid, store.unpack_frame(dataset, cls._amount), **settings)

    @cached_property
    def _fished(self) -> NDArray[np.bool_]:
        return ((self.table["cell"] >= 0) & (self.table[self._amount] > 0)).to_numpy()

    @cached_property
    def _sums(self) -> list[sparse.csr_array]:
        """One matrix of months by cells for each fleet."""
        shape = (self.last_month - self.first_month + 1, self.grid.n_cells)
        # Sorted, so that the sums do not depend on the order of the rows.
        rows = self.table.loc[self._fished, ["fleet", "month", "cell", self._amount]]
        rows = rows.sort_values(self._amount)
        sums = {}
        for fleet, part in rows.groupby("fleet"):
            place = (part["month"] - self.first_month) * shape[1] + part["cell"]
            places, which = np.unique(place, return_inverse=True)
            total = np.bincount(which, part[self._amount])
            sums[fleet] = sparse.csr_array((total, np.divmod(places, shape[1])), shape=shape)
        return [sums[fleet] for fleet in self.fleets]


def _positions(given: ArrayLike, size: int, what: str) -> NDArray[np.intp]:
    index = np.atleast_1d(given)
    # NumPy would read -1, which means no cell, as the last one.
    if index.size and (index.dtype.kind not in "iu" or index.min() < 0 or index.max() >= size):
        raise InputError(f"Give the {what} as whole numbers from 0 to {size - 1}.")
    return index.astype(np.intp)
