"""Positions with Gaussian error, as the mass that falls in each row and column of cells."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError
from gridmove.propagation.lattice import Lattice
from gridmove.propagation.schedule import NONE, GrowingTable
from gridmove.propagation.threads import run_ranges
from gridmove.space.distance import KM_PER_DEGREE
from gridmove.space.grid import Grid


def grid_sd(grid: Grid, sd_lon: Floats, sd_lat: Floats, lat: Floats, cell: Ints) -> Floats:
    """Return errors in degrees as errors along the grid's x and y, in its coordinates."""
    if grid.crs is None:
        return np.array([sd_lon, sd_lat], dtype=float)
    east, north = KM_PER_DEGREE * sd_lon * np.cos(np.radians(lat)), KM_PER_DEGREE * sd_lat
    turn = np.where(cell >= 0, grid.north[cell], grid.north.mean())
    cos, sin = np.cos(turn), np.sin(turn)
    return np.array([np.hypot(east * cos, north * sin), np.hypot(east * sin, north * cos)])


def offsets(grid: Grid, x: Floats, centres: Floats) -> Floats:
    """Return each x's distance from each centre along x, the short way round the globe."""
    gaps = x[:, None] - centres
    return np.abs(gaps if grid.crs is not None else (gaps + 180) % 360 - 180)


def near_grid(
    grid: Grid, lon: Floats, lat: Floats, reach: Floats, origin: Ints
) -> NDArray[np.bool_]:
    """Return whether a cell of the origin's water lies within reach of each position."""
    x, y = grid.to_xy(lon, lat)
    near = np.zeros(len(x), dtype=bool)
    for j in np.array_split(np.arange(len(x)), len(x) * grid.n_cells // 2_000_000 + 1):
        across = offsets(grid, x[j], grid.x[grid.columns]) - grid.step_x / 2
        along = np.abs(y[j, None] - grid.y[grid.rows]) - grid.step_y / 2
        same = grid.component == grid.component[origin[j], None]
        near[j] = (same & (np.maximum(across, along) <= reach[j, None])).any(axis=1)
    return near


class Windows:
    """Collects positions, and gives their log windows for any parameters, with the adjoint."""

    def __init__(self, grid: Grid, lattice: Lattice) -> None:
        self.grid, self.lattice = grid, lattice
        self._table = GrowingTable(
            x=float, y=float, sd_x=float, sd_y=float, cell=np.int64, place=np.int64
        )
        self._logs: Floats | None = None

    def __len__(self) -> int:
        return self._table.size

    def add(self, x: Floats, y: Floats, sd: Floats, cell: Ints, place: int) -> Ints:
        """Add positions. An sd of NaN is the exponential of the parameter at `place`."""
        return self._table.add(x, y, sd[0], sd[1], cell, place)

    def forward(self, theta: Floats, threads: int) -> Floats:
        """Return the log windows. They are computed again only if their parameters have changed."""
        grid, table, n_rows = self.grid, self._table, self.lattice.n_rows
        if self._logs is None:
            self._logs = np.full((len(self), n_rows + self.lattice.block), -np.inf)
            self._slopes = np.zeros(self._logs.shape)
            self._sd, self._place = np.array([table["sd_y"], table["sd_x"]]), table["place"]
            self._estimated = np.flatnonzero(np.isnan(self._sd).any(axis=0))
            self._used = np.full(len(self._estimated), np.nan)
            x, y, cell = table["x"], table["y"], table["cell"]
            # An exact position may have been moved off land.
            y = np.where((self._sd[0] == 0) & (cell != NONE), grid.y[grid.rows[cell]], y)
            x = np.where((self._sd[1] == 0) & (cell != NONE), grid.x[grid.columns[cell]], x)
            self._gaps = np.abs(y[:, None] - grid.y), offsets(grid, x, grid.x)
            known = np.flatnonzero(~np.isnan(self._sd).any(axis=0))
            self._fill(known, np.zeros(len(known)))
        log_sd = theta[self._place[self._estimated]]
        if not np.array_equal(log_sd, self._used):
            if np.abs(log_sd).max() > 15:
                raise ParameterError(
                    "The log of a position's error is beyond ±15. Check its units."
                )
            self._used = np.full(len(log_sd), np.nan)  # until all is filled

            def work(a: int, b: int) -> None:
                self._fill(self._estimated[a:b], log_sd[a:b])

            run_ranges(work, len(log_sd), 10 * sum(grid.shape), threads)
            self._used = log_sd
        return self._logs

    def adjoint(self, d_logs: Floats, gradient: Floats) -> None:
        """Add the gradient by the parameters."""
        j = self._estimated
        np.add.at(gradient, self._place[j], np.einsum("wk,wk->w", d_logs, self._slopes)[j])

    def _fill(self, j: Ints, log_sd: Floats) -> None:
        assert self._logs is not None
        grid, first_column = self.grid, self.lattice.n_rows + bool(self.lattice.ring)
        axes = ((0, grid.step_y), (first_column, grid.step_x))
        for gaps, given, (first, step) in zip(self._gaps, self._sd[:, j], axes, strict=True):
            sd = np.maximum(np.where(np.isnan(given), np.exp(log_sd), given), 1e-9 * step)[:, None]
            near, far = (gaps[j] - step / 2) / sd, (gaps[j] + step / 2) / sd
            beyond = log_ndtr(-near)
            log_mass = beyond + np.log(-np.expm1(log_ndtr(-far) - beyond))
            columns = slice(first, first + gaps.shape[1])
            self._logs[j, columns] = log_mass
            slopes = [z * np.exp(np.minimum(-z * z / 2 - log_mass, 50)) for z in (near, far)]
            estimated = np.isnan(given)[:, None] / np.sqrt(2 * np.pi)
            self._slopes[j, columns] = (slopes[0] - slopes[1]) * estimated
