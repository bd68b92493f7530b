"""Where a population lives: a grid's cells, or the nodes of a mesh laid over them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from gridmove._core import validation
from gridmove._core.calendar import month_labels
from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError
from gridmove.model.model import Model
from gridmove.model.rates.maps import Maps
from gridmove.space.grid import Grid
from gridmove.space.mesh import Mesh
from gridmove.space.regions import region_weights
from gridmove.stats.gmrf.matern import Matern

_NORTH_SOUTH = "log_diffusion.north_south"


class GridPlaces:
    """The sea cells of a grid."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.area = grid, grid.area

    @cached_property
    def matern(self) -> Matern:
        """The random fields on these places."""
        return Matern.on_grid(self.grid)

    def of_rows(self, table: pd.DataFrame) -> Ints:
        """Return the place of each row of effort or catch, or -1."""
        return table["cell"].to_numpy()

    def from_cells(self, values: Floats) -> Floats:
        """Return values of shape (..., cells) at the places."""
        return values

    def generators(
        self, model: Model, params: pd.Series, months: Ints, length: float | None
    ) -> list[sparse.csr_array]:
        """Return each month's rates of movement. Fish that leave the grid are lost."""
        model, n = replace(model, mortality=None), self.grid.n_cells
        return [model.generator(params, str(m), length)[:n, :n] for m in month_labels(months)]

    def shares(self, regions: Any) -> tuple[list[str], Floats]:
        """Return the regions' names, and the share of each place that lies in each."""
        if regions is None:
            return ["all"], np.ones((1, len(self.area)))
        names, weights = region_weights(self.grid, regions)
        weights = self.from_cells(weights)
        if empty := [name for name, row in zip(names, weights, strict=True) if not row.any()]:
            raise InputError(f"No node of the mesh lies in {empty[0]!r}. Leave that region out.")
        return names, weights

    def variable(self, dims: tuple[str, ...], values: Floats, **attrs: str) -> xr.Variable:
        """Return values of shape (..., places) as a labelled map."""
        return xr.Variable((*dims, *self.grid.dims), self.grid.to_map(values), attrs)

    def coords(self) -> dict[str, xr.Variable]:
        """Return the coordinates of `variable`."""
        return self.grid.coords()


class MeshPlaces(GridPlaces):
    """The nodes of a mesh in a grid's coordinates."""

    def __init__(self, grid: Grid, mesh: Mesh, anisotropy: Any) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(f"mesh is a {type(mesh).__name__}. Give gm.Mesh(nodes, triangles).")
        if mesh.metric != grid.metric:
            raise InputError(f"Give the mesh the grid's metric: Mesh(..., metric={grid.metric!r}).")
        if grid.boundary == "absorb":
            raise InputError("boundary='absorb' is not supported on a mesh, whose edge reflects.")
        if anisotropy is not None:
            if np.shape(anisotropy) != (2, 2):
                raise InputError("Give anisotropy as a 2 by 2 matrix, [[xx, xy], [xy, yy]].")
            mesh.generator(anisotropy)  # refuses a mesh that does not suit it
            anisotropy = np.array(anisotropy, dtype=float)
        self.grid, self.area, self.mesh, self.anisotropy = grid, mesh.area, mesh, anisotropy
        self._tents = _tents(grid, mesh)

    @cached_property
    def matern(self) -> Matern:
        """The random fields on these places."""
        return Matern(self.area, self.mesh.stiffness)

    def of_rows(self, table: pd.DataFrame) -> Ints:
        """Return the node of each row of effort or catch, or -1."""
        grid, cell = self.grid, table["cell"].to_numpy()
        moved = (table["status"] == "moved").to_numpy()
        lon = np.where(moved, grid.lon[cell], table["lon"])
        lat = np.where(moved, grid.lat[cell], table["lat"])
        return np.where(cell >= 0, self.mesh.locate(*grid.to_xy(lon, lat)), -1)

    def from_cells(self, values: Floats) -> Floats:
        """Return values of shape (..., cells), interpolated to the nodes."""
        flat = values.reshape(-1, self.grid.n_cells)
        return (self._tents @ flat.T).T.reshape(*values.shape[:-1], -1)

    def generators(
        self, model: Model, params: pd.Series, months: Ints, length: float | None
    ) -> list[sparse.csr_array]:
        """Return each month's rates of movement, from the model's drift and diffusion."""
        model, shape = replace(model, mortality=None), self.anisotropy
        if shape is None:
            shape = np.diag([1, np.exp(params.get(_NORTH_SOUTH, 0.0))])
        elif _NORTH_SOUTH in model.names:
            raise InputError("The tag model has its own Anisotropy term. Leave anisotropy= out.")
        maps = Maps(model, months, length)(validation.as_vector(params, model.names))
        diffusion, drift = self.from_cells(maps["diffusion"]), self.from_cells(maps["drift"])
        return [
            self.mesh.generator(diffusion[k, :, None, None] * shape, drift=drift[:, k].T)
            for k in range(len(months))
        ]

    def variable(self, dims: tuple[str, ...], values: Floats, **attrs: str) -> xr.Variable:
        """Return values of shape (..., nodes) with their labels."""
        return xr.Variable((*dims, "node"), values, attrs)

    def coords(self) -> dict[str, xr.Variable]:
        """Return the coordinates of `variable`."""
        own, names = self.grid.coords(), self.grid.dims[::-1]
        return {
            name: xr.Variable("node", values.copy(), own[name].attrs)
            for name, values in zip(names, self.mesh.nodes.T, strict=True)
        }


def _tents(grid: Grid, mesh: Mesh) -> sparse.csr_array:
    """Return the bilinear weights of the sea cells around each node: (nodes, cells)."""
    x, y = ((mesh.nodes - [grid.x[0], grid.y[0]]) / [grid.step_x, grid.step_y]).T[..., None]
    column, row = np.floor(x) + np.array([0, 1, 0, 1]), np.floor(y) + np.array([0, 0, 1, 1])
    ny, nx = grid.shape
    cell = np.pad(grid.numbers, 1, constant_values=-1)[
        np.clip(row, -1, ny).astype(int) + 1, np.clip(column, -1, nx).astype(int) + 1
    ]
    weights = (1 - np.abs(x - column)) * (1 - np.abs(y - row)) * (cell >= 0)
    if len(lost := np.flatnonzero(weights.sum(axis=1) == 0)):
        x, y = mesh.nodes[lost[0]]
        raise InputError(
            f"Node {lost[0]} of the mesh, at ({x:g}, {y:g}), is not beside a sea cell, so movement "
            f"there is unknown. Keep the mesh within {grid!r}, and in its coordinates."
        )
    node, corner = np.nonzero(weights)
    weights /= weights.sum(axis=1, keepdims=True)
    return sparse.csr_array(
        (weights[node, corner], (node, cell[node, corner])), shape=(len(weights), grid.n_cells)
    )
