"""The same model on cells joined four by four, as a cheap guide to a fit on its own cells.

Its parameters mean what they did, and every position that was in the sea still is.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gridmove._core.types import Ints
from gridmove.data.fields.collection import Fields
from gridmove.data.fields.field import Field
from gridmove.errors import InputError
from gridmove.model.model import Model
from gridmove.model.terms.base import Term
from gridmove.model.terms.saved import SavedTerm
from gridmove.model.terms.surface import Surface
from gridmove.model.terms.uses import Use
from gridmove.space.grid import Grid


def coarsened(model: Model) -> Model:
    """Return the model on cells of twice the side, or raise an `InputError` if it has none."""
    grid, parent = _joined(model.grid)
    weights = 1 / np.bincount(parent)[parent]
    mean = sparse.csr_array((weights, (parent, np.arange(len(parent)))))

    def averaged(field: Field) -> Field:
        covered = np.bincount(parent, field.covered) > 0
        if field.uniform:
            values = np.broadcast_to(field.compact, (len(field.values), grid.n_cells))
        else:
            values = np.array([mean @ layer for layer in field.values])
        return replace(field, values=values, covered=covered)

    def carried(use: Use) -> Term:
        if isinstance(use.term, Surface | SavedTerm):
            return use.term.averaged(grid, mean)
        return use.term

    changes = model.swapped(carried)
    if mortality := changes.get("mortality", model.mortality):
        table = mortality.effort.table
        cell = np.where(table["cell"] >= 0, parent[table["cell"]], table["cell"])
        effort = replace(mortality.effort, grid=grid, table=table.assign(cell=cell))
        changes["mortality"] = replace(mortality, effort=effort)
    fields = None
    if model.fields is not None and model.field_names:
        own = [averaged(model.field(name)) for name in model.field_names]
        fields = Fields(grid, own, model.fields.source)
    # Only this scheme has no negative rates however large the cells are.
    return replace(model, grid=grid, fields=fields, scheme="fitted", **changes)


def _joined(grid: Grid) -> tuple[Grid, Ints]:
    """Return the grid of larger cells, and the one that holds each sea cell."""
    ny, nx = ((n + 1) // 2 for n in grid.shape)
    if grid.wraps and grid.shape[1] % 2:
        raise InputError("An odd number of cells round the globe cannot be joined in pairs.")
    x_edges = grid.x_edges[0] + 2 * grid.step_x * np.arange(nx + 1)
    y_edges = grid.y_edges[0] + 2 * grid.step_y * np.arange(ny + 1)
    rows, columns = grid.rows // 2, grid.columns // 2

    def any_of(chosen: NDArray[np.bool_], up: int, right: int) -> NDArray[np.bool_]:
        found = np.zeros((ny + (up >= 0), nx + (right >= 0)), dtype=bool)
        found[rows[chosen] + max(up, 0), columns[chosen] + max(right, 0)] = True
        return found

    # A face is open if a fish could cross any part of it.
    east, west, north, south = grid.neighbours != -1
    last_x = (grid.columns % 2 == 1) | (grid.columns == grid.shape[1] - 1)
    last_y = (grid.rows % 2 == 1) | (grid.rows == grid.shape[0] - 1)
    open_x = any_of(east & last_x, -1, 1) | any_of(west & (grid.columns % 2 == 0), -1, 0)
    open_y = any_of(north & last_y, 1, -1) | any_of(south & (grid.rows % 2 == 0), 0, -1)
    sea, snap = any_of(np.ones(grid.n_cells, dtype=bool), -1, -1), 2 * grid.snap_km
    joined = Grid(x_edges, y_edges, sea, open_x, open_y, grid.metric, grid.boundary, snap, grid.crs)
    return joined, joined.numbers[rows, columns]
