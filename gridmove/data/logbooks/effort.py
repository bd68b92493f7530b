"""Fishing effort, summed by fleet, month and grid cell."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridmove.data.logbooks import layouts
from gridmove.data.logbooks.logbook import Logbook
from gridmove.data.logbooks.rows import Extent, check_logbook, place_rows
from gridmove.data.tables.reading import Options
from gridmove.data.tables.table import TableSource, open_table
from gridmove.space.grid import Grid


@dataclass(frozen=True, eq=False, repr=False)
class Effort(Logbook):
    """Checked fishing effort on a grid, as `read_effort` returns it.

    Attributes
    ----------
    grid : Grid
        The grid whose sea cells hold the effort.
    table : pandas.DataFrame
        The input rows in order, each split if it covers several fleets, months or cells. `row`
        is the line in the file, or the 0-based position in a DataFrame.
        Then come `month` (counted from 1970-01), `lon`, `lat`, `fleet`,
        `effort`, `cell` (-1 if left out), `status` ("kept", "moved", "outside" or "inland"),
        `moved_km`, and the input's other columns.
    source : str
        The file's name, or "the effort table".
    row_unit : str
        What `row` counts: "line" or "row".
    guesses : tuple of str
        What was assumed in reading.
    """

    _amount = "effort"

    @cached_property
    def mean_fished(self) -> NDArray[np.float64]:
        """Each fleet's mean effort over the grid's cell-months with effort above 0."""
        return np.array([matrix.data.mean() for matrix in self._sums])


def read_effort(
    source: TableSource,
    grid: Grid,
    *,
    fleet: str | None = None,
    square: float | None = None,
    corner: str | None = None,
    period: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    where: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Effort:
    """Read fishing effort and sum it by fleet, month and cell.

    Parameters
    ----------
    source : path, pandas.DataFrame or xarray.Dataset
        A table with `date` (or `year` and `month` or `quarter`), `lon` and `lat` (degrees east and
        north), `fleet` and `effort` (in any one unit for each fleet), or one as IATTC or WCPFC
        publishes it. Other columns are kept.
    grid : Grid
        A row just on land moves to the nearest sea cell. One that is outside the grid or far
        inland is left out. `Effort.audit` lists them all.
    fleet : str, optional
        One name for all the rows, which pools any fleets that the table has.
    square : float, optional
        The side in degrees of the square that a position stands for, or 0 for points. By default
        the layout or the positions tell. A square larger than a cell is spread over its sea cells
        by area, and any other goes to the cell that holds its centre.
    corner : {"centre", "SW", "SE", "NW", "NE"}, optional
        Where in its square a position lies.
    period : {"month", "quarter", "year"}, optional
        The calendar period around its date that a row is the total of. By default the dates tell.
        It is spread over the months by their days.
    columns, where, dayfirst, decimal, encoding, sheet : optional
        As in `read_tags`.

    Returns
    -------
    Effort
        Within the table's span, a cell and month with no rows has no effort.

    Raises
    ------
    InputError
        If a column is absent, a cell cannot be read, effort is negative, or none is on the grid.
    """
    extent = Extent(fleet, square, corner, period)
    extent.check(grid, "read_effort")
    options = Options(columns, where, dayfirst, None, decimal, encoding, sheet)
    table = open_table(source, "effort", layouts.EFFORT, options).select(where)
    amounts = layouts.effort_columns(table)
    effort = Effort(
        grid, place_rows(table, grid, "effort", amounts, extent), table.source, table.unit
    )
    check_logbook(table, effort, "effort", amounts)
    return replace(effort, guesses=table.guesses)
