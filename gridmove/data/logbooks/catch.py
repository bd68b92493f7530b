"""Catch, summed by fleet, month and grid cell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gridmove._core.wording import quote_all
from gridmove.data.logbooks import layouts
from gridmove.data.logbooks.amounts import catch_amounts
from gridmove.data.logbooks.catch_units import with_units
from gridmove.data.logbooks.logbook import Logbook
from gridmove.data.logbooks.rows import RowOptions, check_logbook, place_rows
from gridmove.data.tables.reading import Options, check_choice
from gridmove.data.tables.table import Table, TableSource, open_table
from gridmove.errors import InputError
from gridmove.space.grid import Grid


@dataclass(frozen=True, eq=False, repr=False)
class Catch(Logbook):
    """Checked catch on a grid, as `read_catch` returns it.

    It has the attributes and methods of `Effort`, with the column `catch` in place of `effort`.

    Attributes
    ----------
    units : {"t", "kg", "fish"}
        The units of `values` and of the column `catch`.
    """

    amount = "catch"

    units: str = "t"


def read_catch(
    source: TableSource,
    grid: Grid,
    *,
    units: str | None = None,
    species: str | Sequence[str] | None = None,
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
) -> Catch:
    """Read catch and sum it by fleet, month and cell.

    Parameters
    ----------
    source : path, pandas.DataFrame or xarray.Dataset
        A table as for `read_effort`, with a column such as `catch`, `catch_kg` or `catch_n`, or
        with a column for each species.
    grid : Grid
        As in `read_effort`.
    units : {"t", "kg", "fish"}, optional
        What the catch is in. It picks among columns or rows in several units, and rows in t and kg
        are converted. A table that is all in other units is refused. If neither says, tonnes are
        assumed, and `Catch.guesses` records it.
    species : str or list of str, optional
        The species to add up, such as ``"SKJ"``: columns of that name, or rows of a column
        `species`. It is needed wherever the table holds several.
    fleet, square, corner, period, time_step : optional
        As in `read_effort`.
    columns, where, dayfirst, decimal, encoding, sheet, crs : optional
        As in `read_tags`.

    Returns
    -------
    Catch
        Within the table's span, a cell and month with no rows has no catch. A weight that is
        reported only in numbers is missing, not 0: see `Catch.missing` and the audit.

    Raises
    ------
    InputError
        If the units conflict, the species is not told, or for any cause in `read_effort`.

    Examples
    --------
    >>> grid = gm.Grid.from_bounds(lon=(170, 175), lat=(0, 2.5), land=None)
    >>> rows = {"date": "2020-01", "lon": 171.2, "lat": 0.7, "fleet": "PS", "catch_kg": [900, 300]}
    >>> catch = gm.read_catch(pd.DataFrame(rows), grid)
    >>> catch.units, catch.values([0], catch.months).ravel().tolist()
    ('kg', [1200.0, 0.0])
    """
    extent = RowOptions(fleet, square, corner, period, time_step)
    options = Options(columns, where, dayfirst, None, decimal, encoding, sheet, crs)
    extent.check(grid, "read_catch", options)
    check_choice("units", units, tuple(layouts.UNIT_WORDS))
    listed = species if isinstance(species, list | tuple) else [] if species is None else [species]
    wanted = list(
        {layouts.species_names(str(name))[-1].lower(): str(name) for name in listed}.values()
    )
    table = _of_species(open_table(source, "catch", layouts.CATCH, options), wanted)
    table = with_units(table)
    amounts, stated = catch_amounts(table, wanted, units, fleet)
    if not (units or stated):
        table.notes.guess(
            f"{table.source} names no units, so its catch is taken to be in tonnes. Pass units= "
            "as 't', 'kg' or 'fish'."
        )
    rows = place_rows(table, grid, "catch", amounts, extent)
    catch = Catch(grid, **rows, units=units or stated or "t")
    check_logbook(table, catch, "catch", amounts)
    return replace(catch, guesses=table.guesses)


def _of_species(table: Table, species: list[str]) -> Table:
    """Apply where=, and pick species from a table that has a row for each."""
    where = dict(table.options.where or {})
    table = table.select(where) if where else table
    if "species" not in table:
        return table
    for name in species:  # each must be there
        table.select({"species": layouts.species_names(name)}, record=False)
    if species:
        return table.select(
            {"species": [n for name in species for n in layouts.species_names(name)]}
        )
    if len(kinds := table.kinds("species")) > 1 and "species" not in map(table.find, where):
        raise InputError(f"{table.source} holds the species {quote_all(kinds)}. Pass species=.")
    return table
