"""Where reported positions fall in predicted distributions, along each axis of the grid."""

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from gridmove._core.types import Floats, Ints
from gridmove.space.grid import Grid

_SMALLEST = 1e-15  # so residuals lie within ±7.94
_AT_ONCE = 256  # windows over all the cells


def normal_scores(quantiles: Floats) -> Floats:
    """Return uniform quantiles as standard normal ones."""
    return ndtri(np.clip(quantiles, _SMALLEST, 1 - _SMALLEST))


def share(part: Floats, whole: Floats) -> Floats:
    """Return a ratio that is NaN where there is no whole."""
    return part / np.where(whole > 0, whole, np.nan)


class Positions:
    """Reports of positions, with the predicted mass of each column and row of cells.

    As in the likelihood, an exact report stands for its cell, and one with an error is a point
    anywhere in the fish's cell plus that Gaussian error.

    Parameters
    ----------
    x, y, sd, cell : numpy.ndarray
        In the grid's coordinates, with `sd` as (2, reports). A missing position has NaN.
    origin : numpy.ndarray
        The x from which each fish came. A grid that circles the globe is cut opposite it.
    """

    def __init__(
        self, grid: Grid, x: Floats, y: Floats, sd: Floats, cell: Ints, origin: Floats
    ) -> None:
        self.grid, self.known, self._cell = grid, ~np.isnan(x), cell
        self._lines, self._steps = (grid.columns, grid.rows), (grid.step_x, grid.step_y)
        self._sd = np.where(self.known, sd, 0.0) / np.array(self._steps)[:, None]
        x = np.where((self._sd[0] == 0) & (cell >= 0), grid.x[grid.columns[cell]], x)
        y = np.where((self._sd[1] == 0) & (cell >= 0), grid.y[grid.rows[cell]], y)
        self._x, self._y = np.nan_to_num(x), np.nan_to_num(y)
        self._middle = origin if grid.wraps else np.full(len(x), grid.x.mean())
        self.mass = [np.zeros((len(x), len(centres))) for centres in (grid.x, grid.y)]
        ones, cells = np.ones(grid.n_cells), np.arange(grid.n_cells)
        self._sums = [
            sparse.csr_array((ones, (line, cells)), shape=(mass.shape[1], grid.n_cells))
            for line, mass in zip(self._lines, self.mass, strict=True)
        ]

    def _gaps(self, j: Ints) -> tuple[Floats, Floats]:
        """Return how many cells each report lies beyond each column's centre, and each row's."""
        grid, x, centres = self.grid, self._x[j, None], self.grid.x
        if grid.crs is None:
            x, centres = ((v - self._middle[j, None] + 180) % 360 for v in (x, centres))
        return (x - centres) / grid.step_x, (self._y[j, None] - grid.y) / grid.step_y

    def add(self, j: Ints, predicted: Floats, row: Ints | slice = slice(None)) -> None:
        """Add mass on the cells to the predictions of distinct reports, each from its `row`."""
        for mass, sums in zip(self.mass, self._sums, strict=True):
            mass[j] += (sums @ predicted.T).T[row]

    def chances(self, j: Ints, predicted: Floats, row: Ints) -> Floats:
        """Return the chance of each report under its `row` of masses on the cells."""
        exact = (self._sd[:, j] == 0).all(axis=0) & (self._cell[j] >= 0)
        found = np.where(exact, predicted[row, self._cell[j]], predicted.sum(axis=1)[row])
        vague = np.flatnonzero(self.known[j] & ~exact)
        for k in range(0, len(vague), _AT_ONCE):
            part = vague[k : k + _AT_ONCE]
            found[part] = np.einsum("rc,rc->r", predicted[row[part]], self.windows(j[part]))
        return found

    def windows(self, j: Ints) -> Floats:
        """Return the weight that these reports give each cell."""
        weight = np.ones((len(j), self.grid.n_cells))
        for gaps, sd, line in zip(self._gaps(j), self._sd[:, j, None], self._lines, strict=True):
            far, sd = np.abs(gaps), np.maximum(sd, 1e-9)
            weight *= (ndtr((0.5 - far) / sd) - ndtr((-0.5 - far) / sd))[:, line]
        return np.where(self.known[j, None], weight, 1.0)

    def residuals(self, j: Ints, uniform: Floats) -> Floats:
        """Return normal scores along x and y. `uniform` spreads exact reports over their cells."""
        distinct, back = np.unique(j, return_inverse=True)
        scores = []
        for gaps, sd, mass, u in zip(
            self._gaps(distinct), self._sd[:, distinct, None], self.mass, uniform, strict=True
        ):
            mass = share(mass[distinct], mass[distinct].sum(axis=1, keepdims=True))
            exact, far, sd = sd == 0, np.abs(gaps), np.maximum(sd, 1e-9)
            tail = sd * (_ramp((0.5 - far) / sd) - _ramp((-0.5 - far) / sd))
            below = np.where(exact, gaps > 0.5, np.where(gaps > 0, 1 - tail, tail))
            own = (mass * (exact & (far < 0.5))).sum(axis=1)
            scores.append(normal_scores((mass * below).sum(axis=1)[back] + u * own[back]))
        return np.where(self.known[j], scores, np.nan)


def _ramp(z: Floats) -> Floats:
    """Return the integral of the normal distribution function up to z."""
    return z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
