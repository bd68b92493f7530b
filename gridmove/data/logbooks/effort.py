"""Fishing effort, summed by fleet, month and grid cell."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridmove.data.logbooks import layouts
from gridmove.data.logbooks.amounts import effort_amounts
from gridmove.data.logbooks.logbook import Logbook
from gridmove.data.logbooks.rows import RowOptions, check_logbook, place_rows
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
        `effort` (NaN if missing), `cell` (-1 if left out), `status` ("kept", "moved", "outside",
        "inland", "missing", "repeated" or "unplaced"), `moved_km`, `square_width` and
        `square_height` (0 or NaN for a point), `start` and `end` if the time step is not the month,
        and the input's other columns.
    source : str
        The file's name, or "the effort table".
    row_unit : str
        What `row` counts: "line" or "row".
    guesses : tuple of str
        What was assumed in reading.
    time_step : str
        As it was given to `read_effort`.
    crs : str or None
        As WKT, the projection that the positions were given in, and that the squares' sizes are in.
    """

    amount = "effort"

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
    time_step: str = "month",
    columns: Mapping[str, str | None] | None = None,
    where: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    crs: Any = None,
) -> Effort:
    """Read fishing effort and sum it by fleet, month and cell.

    Parameters
    ----------
    source : path, pandas.DataFrame or xarray.Dataset
        A table with `date` (or `year` and `month` or `quarter`), `lon` and `lat` (degrees east and
        north), `fleet` and `effort` (in any one unit for each fleet), or one as IATTC, ICCAT,
        IOTC, WCPFC or Global Fishing Watch publishes it. Other columns are kept.
    grid : Grid
        A row just on land moves to the nearest sea cell. One that is outside the grid or far
        inland is left out. `Effort.audit` lists them all.
    fleet : str, optional
        One name for all the rows, which pools any fleets that the table has.
    square : float, optional
        The side in degrees of the square that a position stands for, or 0 for points. By default
        the layout or the positions tell. A square is shared by area among the sea cells that it
        overlaps. With `crs`, the side is in its units.
    corner : {"centre", "SW", "SE", "NW", "NE"}, optional
        Where in its square a position lies.
    period : {"day", "week", "month", "quarter", "half-year", "year"}, optional
        The calendar period around its date that a row is the total of. By default the dates tell.
        It is spread over the months by their days. A week starts on Monday.
    time_step : {"month", "week", "day", "source"}
        How finely the effort varies in time. With "week", each week's part of a month is one layer.
        With "source", each row covers the table's own step, such as 8 days. A row that is dated by
        month is even over its month in any case.
    columns, where, dayfirst, decimal, encoding, sheet, crs : optional
        As in `read_tags`.

    Returns
    -------
    Effort
        Within the table's span, a cell and month with no rows has no effort.

    Raises
    ------
    InputError
        If a column is absent, a cell cannot be read, effort is negative, or none is on the grid.

    Examples
    --------
    >>> grid = gm.Grid.from_bounds(lon=(170, 175), lat=(0, 2.5), land=None)
    >>> rows = {"date": "2020-01", "lon": [172.5], "lat": 0.5, "fleet": "PS", "effort": 8}
    >>> gm.read_effort(pd.DataFrame(rows), grid, square=1).values([0], [600]).ravel().tolist()
    [4.0, 4.0]
    """
    extent = RowOptions(fleet, square, corner, period, time_step)
    options = Options(columns, where, dayfirst, None, decimal, encoding, sheet, crs)
    extent.check(grid, "read_effort", options)
    table = open_table(source, "effort", layouts.EFFORT, options).select(where)
    amounts = effort_amounts(table, fleet)
    effort = Effort(grid, **place_rows(table, grid, "effort", amounts, extent))
    check_logbook(table, effort, "effort", amounts)
    return replace(effort, guesses=table.guesses)
