"""Samples of the lengths of caught fish."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from gridmove._core import store
from gridmove._core.calendar import days, month_ending, month_holding
from gridmove._core.types import Floats
from gridmove._core.wording import quote_all
from gridmove.data.tables.table import TableSource, read_table
from gridmove.errors import InputError
from gridmove.population.ages.outputs import checked_edges
from gridmove.space.grid import Grid
from gridmove.space.regions import region_weights

_REQUIRED = ("date", "fleet", "length", "count")
_OPTIONAL = {"date_end": ("end_date", "end"), "region": ("area", "zone", "stratum")}


@dataclass(frozen=True, eq=False, repr=False)
class Compositions:
    """Checked samples of length, as `read_compositions` returns them.

    Attributes
    ----------
    grid : Grid
        The grid that the regions were laid on.
    table : pandas.DataFrame
        One row for each input row: `row`, `month` and `last_month` (counted from 1970-01),
        `fleet`, `region`, `length`, `count`, its `bin`, and the input's other columns.
    edges : numpy.ndarray
        Of the bins, in cm.
    regions : tuple of str
        Their names. The first, "", is the whole grid.
    weights : numpy.ndarray
        Each cell's share in each region, as (regions, cells).
    source : str
        The file's name, or "the lengths table".
    """

    grid: Grid
    table: pd.DataFrame
    edges: Floats
    regions: tuple[str, ...]
    weights: Floats
    source: str

    def __repr__(self) -> str:
        fish, bins = self.table["count"].sum(), len(self.edges) - 1
        return f"<Compositions from {self.source}: {fish:,.0f} fish in {bins} bins>"

    def to_dataset(self) -> xr.Dataset:
        """Return a Dataset that NetCDF can hold and `from_dataset` can restore."""
        notes = {"source": self.source, "regions": self.regions, "edges": self.edges.tolist()}
        weights = {"weights": xr.Variable(("region", "cell"), self.weights)}
        rows = store.pack_frame(self.table, "lengths")
        return xr.Dataset(rows | store.pack_json(notes, "lengths_settings") | weights)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, grid: Grid) -> Self:
        """Restore the samples that `to_dataset` stored, on the grid that they were read for."""
        notes = store.unpack_json(dataset, "lengths_settings")
        return cls(
            grid,
            store.unpack_frame(dataset, "lengths"),
            np.array(notes["edges"]),
            tuple(notes["regions"]),
            dataset["weights"].to_numpy(),
            notes["source"],
        )


def read_compositions(
    source: TableSource, grid: Grid, edges: ArrayLike, regions: Any = None
) -> Compositions:
    """Read the lengths of caught fish. Rows of one fleet, period and region are one sample.

    Parameters
    ----------
    source : path, pandas.DataFrame or xarray.Dataset
        A table with `date` (a month, or a day in it), `fleet`, `length` in cm and `count`. It may
        have `date_end`, for a sample of several months, and `region`. A row with no region is of
        the whole grid.
    grid : Grid
        The model's grid.
    edges : sequence of float
        Rising lengths in cm. A bin runs from one up to, but not including, the next. Shorter and
        longer fish go to the end bins.
    regions : path, GeoDataFrame or mapping, optional
        The polygons that `region` names, or (west, south, east, north) boxes by name.

    Returns
    -------
    Compositions
        Every row, in order. Which of them count is shown in the fit's audit.
    """
    if not isinstance(grid, Grid):
        raise InputError(f"Give a Grid after the table, not a {type(grid).__name__}.")
    bins, table = checked_edges(edges), read_table(source, "lengths", _REQUIRED, _OPTIONAL)
    dates, ends = table.dates("date", required=True), table.dates("date_end")
    first = month_holding(days(dates.start))
    start, end = (
        np.where(np.isnat(ends.start), a, b)
        for a, b in ((dates.start, ends.start), (dates.end, ends.end))
    )
    last = np.maximum(month_holding(days(start)), month_ending(days(end)))
    table.refuse(last < first, "date_end is {}, before date. Correct one of them.", show="date_end")
    length, count = table.numbers("length", required=True), table.numbers("count", required=True)
    table.refuse(length <= 0, "length is {}. Give cm above 0.", show="length")
    table.refuse(count < 0, "count is {}. Give 0 or more.", show="count")

    names, weights, region = [""], np.ones((1, grid.n_cells)), table.text("region")
    remedy = "Give its polygon in regions=, or leave the cell empty for the whole grid."
    if regions is not None:
        if not (region != "").any():
            raise InputError(f"regions is given, but {table.source} names none. Fill in region.")
        own, shares = region_weights(grid, regions)
        names, weights = names + own, np.vstack([weights, shares])
        remedy = f"It is none of {quote_all(own)}.".replace("{", "{{").replace("}", "}}")
    table.refuse(~np.isin(region, names), f"region is {{}}. {remedy}", show="region")
    columns = {
        "row": table.rows,
        "month": first,
        "last_month": last,
        "fleet": table.text("fleet", required=True),
        "region": region,
        "length": length,
        "count": count,
        "bin": np.searchsorted(bins[1:-1], length, side="right"),
    }
    rows = table.with_others(columns, [*_REQUIRED, *_OPTIONAL])
    return Compositions(grid, rows, bins, tuple(names), weights, table.source)
