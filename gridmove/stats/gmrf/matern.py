"""Matérn fields of smoothness 1 as sparse precision matrices, on a grid or a triangular mesh.

The field solves (kappa^2 - Laplacian) x = noise. Coasts and edges reflect, so the variance is up to
twice the stated one within a range of a straight edge, and more in a corner or a small basin.
"""

import math
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError
from gridmove.stats.gmrf.cholesky import Cholesky


class CellGraph(Protocol):
    """Cells and the open faces between them, as a `Grid` has them. Faces are (4, cells)."""

    # ruff: noqa: D102
    @property
    def n_cells(self) -> int: ...
    @property
    def neighbours(self) -> Ints: ...
    @property
    def area(self) -> Floats: ...
    @property
    def face(self) -> Floats: ...
    @property
    def distance(self) -> Floats: ...


def laplacian(grid: CellGraph, weights: ArrayLike = 1.0) -> sparse.csc_array:
    """Return the Laplacian of the graph of open faces, with weights of shape (4, cells)."""
    side, cell = np.nonzero(grid.neighbours >= 0)
    values = np.broadcast_to(weights, grid.neighbours.shape)[side, cell]
    links = sparse.csc_array((values, (cell, grid.neighbours[side, cell])), (grid.n_cells,) * 2)
    return sparse.csc_array(sparse.diags_array(links.sum(axis=1)) - links)


class Matern:
    """Matérn precisions for one set of cells or nodes.

    `log_range` is the log of the distance at which the correlation is about 0.14, in the units of
    the geometry, and `log_sd` the log of the standard deviation far from any edge.

    Parameters
    ----------
    mass : array_like
        The lumped mass: the area that belongs to each cell or node.
    stiffness : scipy.sparse array
        Symmetric, with rows that sum to 0.
    solver : {"cholmod", "scipy"}, optional
        As in `Cholesky`.
    """

    def __init__(self, mass: ArrayLike, stiffness: Any, solver: str | None = None) -> None:
        self.mass, self.solver = np.asarray(mass, dtype=float), solver
        self.size = len(self.mass)
        self._c, self._g = sparse.diags_array(self.mass).tocsc(), sparse.csc_array(stiffness)
        self.stiffness = self._g
        self._gg = self._g @ sparse.diags_array(1 / self.mass) @ self._g

    @classmethod
    def on_grid(cls, grid: CellGraph, solver: str | None = None) -> "Matern":
        """Return the fields on a grid's sea cells, by finite volumes. They do not cross land."""
        return cls(grid.area, laplacian(grid, grid.face / grid.distance), solver)

    def precision(self, log_range: float, log_sd: float) -> sparse.csc_array:
        """Return the precision matrix. Its derivative by `log_sd` is -2 times itself."""
        k2, scale = _scales(log_range, log_sd)
        return sparse.csc_array(scale * (k2 * self._c + 2 * self._g + self._gg / k2))

    def range_slope(self, log_range: float, log_sd: float) -> sparse.csc_array:
        """Return the derivative of the precision by `log_range`."""
        k2, scale = _scales(log_range, log_sd)
        return sparse.csc_array(2 * scale * (self._gg / k2 - k2 * self._c))

    def logdet(self, log_range: float, log_sd: float) -> tuple[float, Floats]:
        """Return the precision's log-determinant, and its gradient by `log_range` and `log_sd`."""
        k2, scale = _scales(log_range, log_sd)
        root = Cholesky(k2 * self._c + self._g, self.solver)
        value = self.size * math.log(scale / k2) + 2 * root.logdet - np.log(self.mass).sum()
        by_range = 2 * self.size - 4 * k2 * (self.mass @ root.variances())
        return float(value), np.array([by_range, -2.0 * self.size])

    def root(self, log_range: float, log_sd: float) -> sparse.csc_array:
        """Return the sparse R for which the precision is R R'."""
        k2, scale = _scales(log_range, log_sd)
        weights = sparse.diags_array(np.sqrt(scale / k2 / self.mass))
        return sparse.csc_array((k2 * self._c + self._g) @ weights)

    def sample(self, log_range: float, log_sd: float, normals: Floats) -> Floats:
        """Turn standard normal numbers, (size,) or (size, draws), into fields.

        The result does not depend on the solver.
        """
        k2, scale = _scales(log_range, log_sd)
        noise = (normals.T * np.sqrt(self.mass * k2 / scale)).T
        return Cholesky(k2 * self._c + self._g, self.solver).solve(noise)


def _scales(log_range: float, log_sd: float) -> tuple[float, float]:
    """Return kappa squared, and tau squared times kappa squared."""
    if not max(abs(log_range), abs(log_sd)) < 50:
        raise ParameterError("A Matérn field's range or standard deviation is out of all bounds.")
    return 8 * math.exp(-2 * log_range), math.exp(-2 * log_sd) / (4 * math.pi)
