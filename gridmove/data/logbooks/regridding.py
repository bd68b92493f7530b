"""Effort or catch that has been read, put on another grid."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from gridmove.data.logbooks import places, rows
from gridmove.data.logbooks.logbook import Logbook
from gridmove.data.logbooks.squares import Squares
from gridmove.data.tables.reading import Guesses
from gridmove.errors import InputError
from gridmove.space.grid import Grid

Book = TypeVar("Book", bound=Logbook)


class _Unsaid(Guesses):
    def doubt(self, text: str) -> None:
        """Say nothing: the user has no keyword to answer with here."""


def regridded(book: Book, grid: Grid) -> Book:
    """Return the same rows, with their squares shared among the cells of another grid."""
    whole, squares = _whole_rows(book, grid)
    square, cells = rows.cell_parts(grid, squares)
    some, part = rows.spread(square, cells["square"], book.source)
    table = whole.iloc[some].reset_index(drop=True)
    amount = table[book.amount].to_numpy() * cells["fraction"][part]
    placed = rows.placed_columns(cells, part, amount, (table["status"] == "repeated").to_numpy())
    sizes = {"square_width": squares.width[some], "square_height": squares.height[some]}
    return replace(book, grid=grid, table=table.assign(**{book.amount: amount}, **placed, **sizes))


def now_shared(book: Logbook) -> bool:
    """Tell whether squares that format version 1 gave whole to one cell would now be shared.

    That version did not record `square=0`, so this is true of points on a lattice too.
    """
    if "square_width" in book.table:
        return False
    whole, squares = _whole_rows(book, book.grid)
    square, cells = rows.cell_parts(book.grid, squares)
    split = np.bincount(cells["square"])[square] > 1
    single = book.table.groupby(["row", "month", "fleet"], sort=False).size().to_numpy() == 1
    return bool((split & single & (whole[book.amount] > 0)).any())


def _whole_rows(book: Logbook, grid: Grid) -> tuple[pd.DataFrame, Squares]:
    """Return the rows as they were before they were split by cell, and their squares."""
    table = book.table
    keys = ["row", "month", "fleet", *["start"] * (book.time_step != "month")]
    groups = table.groupby([*keys, table[book.amount].isna()], sort=False)[book.amount]
    first = (groups.cumcount() == 0).to_numpy()
    whole = table[first].assign(**{book.amount: groups.sum(min_count=1).to_numpy()})
    x, y, crs = whole["lon"].to_numpy(), whole["lat"].to_numpy(), None
    if book.crs is not None:
        import pyproj  # slow to load

        crs = pyproj.CRS.from_wkt(book.crs)
        back = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
        x, y = (np.round(axis, 6) for axis in back.transform(x.tolist(), y.tolist()))
    width, height = (
        whole.reindex(columns=["square_width", "square_height"]).to_numpy(float).T.copy()
    )
    if (untold := np.isnan(width) & ~np.isnan(x)).any():
        fleet = pd.Categorical(whole["fleet"][untold])
        where = grid, x[untold], y[untold], crs, fleet
        try:
            sides = places.guess_sides(*where, None, book.source, _Unsaid())
        except InputError:  # it cannot tell corners from centres, and these were made centres
            sides = places.guess_sides(*where, "centre", book.source, _Unsaid())
        width[untold] = height[untold] = sides
    return whole, Squares(x, y, width, height, crs)
