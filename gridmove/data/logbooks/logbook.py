"""What effort and catch share: amounts by fleet, month and grid cell."""

from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from gridmove._core import store
from gridmove._core.calendar import (
    DAYS_PER_YEAR,
    days,
    month_end,
    month_holding,
    month_start,
    month_years,
)
from gridmove._core.memory import require_memory
from gridmove._core.wording import quote_all
from gridmove.data import cells as stored_cells
from gridmove.data.dates.parser import month_label, month_numbers
from gridmove.data.logbooks.periods import runs
from gridmove.errors import InputError
from gridmove.space.grid import Grid

STATUSES = {
    "kept": "",
    "moved": "on land: moved to the nearest sea cell",
    "outside": "outside the grid: left out",
    "inland": "on land, too far from a sea cell: left out",
    "missing": "not reported: left out of the sums",
    "repeated": "repeats another row, for another unit of catch: left out",
    "unplaced": "its area is no square: left out",
}
_COUNTED = ("moved", "outside", "inland")  # in `counts` even where there are none


@dataclass(frozen=True, eq=False, repr=False)
class Logbook:
    """Rows of effort or catch on a grid. `Effort` describes the attributes."""

    amount: ClassVar[str]  # the column of `table` that is summed

    grid: Grid
    table: pd.DataFrame
    source: str
    row_unit: str = "row"
    guesses: tuple[str, ...] = ()
    _: KW_ONLY
    time_step: str = "month"
    crs: str | None = None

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
        """The first month in which the table reports an amount, counted from 1970-01."""
        return int(self._reported("month").min())

    @cached_property
    def last_month(self) -> int:
        """The last month in which the table reports an amount, counted from 1970-01."""
        return int(self._reported("month").max())

    @property
    def months(self) -> NDArray[np.int64]:
        """Every month from `first_month` to `last_month`, counted from 1970-01."""
        return np.arange(self.first_month, self.last_month + 1, dtype=np.int64)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The first day of `first_month` and the day after the last row's, counted from 1970."""
        monthly = self.time_step == "month"
        end = month_end(self.last_month) if monthly else days(self._reported("end").max())
        return float(month_start(self.first_month)), float(end)

    @cached_property
    def breaks(self) -> NDArray[np.float64]:
        """The days, other than the first of a month, on which the rates change."""
        if self.time_step == "month":
            return np.empty(0)
        found = [np.array([self.span[1]])]
        for start, end, rates in self._periods:
            edges, edge = np.unique(np.r_[start, end], return_inverse=True)
            period, shape = np.tile(np.arange(len(start)), 2), (len(edges), len(start))
            signs = sparse.csr_array((np.repeat([1.0, -1.0], len(start)), (edge, period)), shape)
            changed = abs(signs @ rates) > 1e-12 * (abs(signs) @ rates)
            found.append(edges[changed.sum(axis=1) > 0])
        edges = np.unique(np.concatenate(found))
        return edges[edges != month_start(month_holding(edges))]

    def rates(self, fleets: ArrayLike, days: ArrayLike) -> NDArray[np.float64]:
        """Return the amount per year at times in days since 1970, as (fleets, times, cells)."""
        times = np.atleast_1d(np.asarray(days, dtype=float))
        months = month_holding(times)
        if self.time_step == "month":
            block = self.values(fleets, months)
            block /= month_years(months)[:, None]
            return block
        fleets, _, _, block = self._block(fleets, months, None)
        order = np.argsort(times)
        for i, fleet in enumerate(fleets):
            start, end, rates = self._periods[fleet]
            first, after = np.searchsorted(times[order], [start, end])
            period, place = runs(after - first)
            holds = (np.ones(len(period)), (order[first[period] + place], period))
            block[i] = (sparse.csr_array(holds, (len(times), len(start))) @ rates).toarray()
        return block

    @property
    def audit(self) -> pd.DataFrame:
        """The input rows that were moved or left out, each with its `status` and `reason`."""
        rows = self.table.loc[self.table["status"] != "kept"]
        rows = rows[
            ["row", "month", "lon", "lat", "fleet", self.amount, "cell", "status", "moved_km"]
        ]
        return rows.assign(reason=rows["status"].map(STATUSES))

    @property
    def counts(self) -> dict[str, int]:
        """The number of input `rows`: `used` (some of them `moved`), `outside` and `inland`.

        Any that are `missing`, `repeated` or `unplaced` are counted too.
        """
        row, status = self.table["row"], self.table["status"]
        on_grid = self.table["cell"] >= 0
        # A square that lies partly outside the grid is used.
        status = status.where(on_grid | ~row.isin(row[on_grid]))
        found = {name: row[status == name].nunique() for name in list(STATUSES)[1:]}
        used = row[on_grid & (status != "missing")].nunique()
        found = {name: number for name, number in found.items() if number or name in _COUNTED}
        return {"rows": row.nunique(), "used": used, **found}

    def values(
        self, fleets: ArrayLike, months: ArrayLike, cells: ArrayLike | None = None
    ) -> NDArray[np.float64]:
        """Return a dense block of monthly sums, in the table's units and with no floor.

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
        fleets, months, cells, block = self._block(fleets, months, cells)
        for i, fleet in enumerate(fleets):
            part = self._sums[fleet][months - self.first_month]
            block[i] = (part if cells is None else part[:, cells]).toarray()
        return block

    def missing(self, fleets: ArrayLike, months: ArrayLike) -> NDArray[np.bool_]:
        """Return where the sums of `values` lack an amount that was not reported."""
        fleets, months, _, block = self._block(fleets, months, None)
        rows, found = self.table[self.table["status"] == "missing"], np.zeros(block.shape, bool)
        for i, fleet in enumerate(fleets):
            own = rows[rows["fleet"] == self.fleets[fleet]]
            for j in np.flatnonzero(np.isin(months, own["month"])):
                found[i, j, own["cell"][own["month"] == months[j]]] = True
        return found

    def to_dataset(self) -> xr.Dataset:
        """Return a Dataset that NetCDF can hold and `from_dataset` can restore."""
        settings = {field.name: getattr(self, field.name) for field in fields(self)[2:]}
        return xr.Dataset(
            store.pack_frame(self.table, self.amount)
            | store.pack_json(settings, f"{self.amount}_settings")
            | stored_cells.pack(self.grid, self.amount)
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, grid: Grid) -> Self:
        """Restore what `to_dataset` stored, on the grid that it was read for."""
        settings = store.unpack_json(dataset, f"{cls.amount}_settings")
        settings["guesses"] = tuple(settings.get("guesses", ()))
        stored_cells.check(dataset, grid, cls.amount)
        return cls(grid, store.unpack_frame(dataset, cls.amount), **settings)

    def _block(
        self, fleets: ArrayLike, months: ArrayLike, cells: ArrayLike | None
    ) -> tuple[NDArray, NDArray, NDArray | None, NDArray[np.float64]]:
        """Return the checked indices, and an empty block for them."""
        fleets = _positions(fleets, len(self.fleets), f"{self.amount}'s fleets")
        span = self.first_month, self.last_month
        months = np.atleast_1d(month_numbers(months, *span, f"The {self.amount} in {self.source}"))
        cells = (
            None
            if cells is None
            else _positions(cells, self.grid.n_cells, f"{self.amount}'s cells")
        )
        shape = (len(fleets), len(months), self.grid.n_cells if cells is None else len(cells))
        require_memory(
            8.0 * (shape[0] + 1) * shape[1] * shape[2],
            f"The {self.amount} of {shape[0]:,} fleets, {shape[1]:,} times, {shape[2]:,} cells",
            "Use a coarser grid, fewer fleets or fewer years.",
        )
        return fleets, months, cells, np.empty(shape)

    def _reported(self, column: str) -> NDArray:
        known = self.table[self.amount].notna() & (self.table["status"] != "repeated")
        return self.table[column].to_numpy()[known.to_numpy()]

    @cached_property
    def _fished(self) -> NDArray[np.bool_]:
        return ((self.table["cell"] >= 0) & (self.table[self.amount] > 0)).to_numpy()

    @cached_property
    def _sums(self) -> list[sparse.csr_array]:
        """One matrix of months by cells for each fleet."""
        n_months = self.last_month - self.first_month + 1
        return [
            self._summed(rows, rows["month"].to_numpy() - self.first_month, n_months)
            for rows in self._by_fleet("month")
        ]

    @cached_property
    def _periods(self) -> list[tuple[NDArray, NDArray, sparse.csr_array]]:
        """For each fleet, the starts and ends of its rows' periods, and their rates by cell."""
        found = []
        for rows in self._by_fleet("start", "end"):
            bounds = days(rows["start"]) + 1j * days(rows["end"])
            bounds, period = np.unique(bounds, return_inverse=True)
            per_year = sparse.diags_array(DAYS_PER_YEAR / (bounds.imag - bounds.real))
            found.append(
                (bounds.real, bounds.imag, per_year @ self._summed(rows, period, len(bounds)))
            )
        return found

    def _by_fleet(self, *columns: str) -> list[pd.DataFrame]:
        # Sorted, so that the sums do not depend on the order of the rows.
        rows = self.table.loc[self._fished, ["fleet", "cell", self.amount, *columns]]
        parts = dict(iter(rows.sort_values(self.amount).groupby("fleet")))
        return [parts[fleet] for fleet in self.fleets]

    def _summed(self, rows: pd.DataFrame, time: NDArray, n_times: int) -> sparse.csr_array:
        n_cells = self.grid.n_cells
        places, which = np.unique(time * n_cells + rows["cell"].to_numpy(), return_inverse=True)
        total = np.bincount(which, rows[self.amount])
        return sparse.csr_array((total, np.divmod(places, n_cells)), shape=(n_times, n_cells))


def _positions(given: ArrayLike, size: int, what: str) -> NDArray[np.intp]:
    index = np.atleast_1d(given)
    # NumPy would read -1, which means no cell, as the last one.
    if index.size and (index.dtype.kind not in "iu" or index.min() < 0 or index.max() >= size):
        raise InputError(f"Give the {what} as whole numbers from 0 to {size - 1}.")
    return index.astype(np.intp)
