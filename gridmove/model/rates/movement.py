"""Movement rates in chosen months, prepared once and then computed for any parameters."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gridmove._core.calendar import SECONDS_PER_YEAR
from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError
from gridmove.model.rates import faces
from gridmove.model.rates.layers import LayerTables, find_layers
from gridmove.model.terms.splines import find_pieces
from gridmove.propagation.lattice import Lattice, make_lattice, spread
from gridmove.propagation.simd import aligned_zeros
from gridmove.propagation.threads import run_ranges
from gridmove.space.grid import CLOSED, Grid

if TYPE_CHECKING:
    from gridmove.model.model import Model


def lattice_of(grid: Grid) -> Lattice:
    """Return the grid's layout for the kernels."""
    return make_lattice(grid.shape, grid.rows, grid.columns, grid.neighbours, grid.wraps)


def current_velocities(model: "Model", months: Ints) -> Floats:
    """Return the current along the grid's x and y, in its units a year: (months, 2, cells)."""
    grid, currents = model.grid, model.advection
    if currents is None:
        return np.empty((0, 2, grid.n_cells))
    fields = (model.field(name) for name in (currents.east, currents.north))
    east, north = (field.values[field.index(months)] for field in fields)
    speed = SECONDS_PER_YEAR / 1000 / grid.km_per_unit
    cos, sin = np.cos(grid.north), np.sin(grid.north)
    return speed * np.stack([east * cos - north * sin, east * sin + north * cos], axis=1)


class MovementRates:
    """The rates across faces. Months and lengths with the same rates share a *layer*.

    Attributes
    ----------
    layer : numpy.ndarray
        The layer of each month and length given.
    state : faces.State
        Drift, diffusion and rates from the last call of `forward`.
    """

    def __init__(
        self, model: "Model", lattice: Lattice, months: Ints, lengths: Floats, threads: int = 1
    ) -> None:
        self.model, self.lattice, self.threads = model, lattice, threads
        self.layer, first = find_layers(model, months, lengths)
        months, n = months[first], len(first)
        self._tables = LayerTables(model, months, lengths[first])
        self._scheme = faces.SCHEMES.index(model.scheme)
        self._geometry = face_geometry(model.grid, lattice)
        self._currents = spread(lattice, current_velocities(model, months))

        terms = model.splines
        source = np.zeros((n, len(terms)), dtype=np.int64)
        pieces, offsets = [np.empty((0, lattice.size), np.uint8)], [np.empty((0, lattice.size))]
        for j, (_, term) in enumerate(terms):
            field, knots = model.field(term.field), model.knots(term)
            used, source[:, j] = np.unique(field.index(months), return_inverse=True)
            source[:, j] += sum(map(len, pieces))
            # Empty slots take a real value, so that nothing overflows there.
            values = spread(lattice, field.values[used] - knots[0], ghosts=True) + knots[0]
            piece, offset = find_pieces(knots, values)
            pieces.append(piece)
            offsets.append(offset)
        self._splines = faces.Splines(
            is_taxis=np.array([prefix == "taxis" for prefix, _ in terms], dtype=bool),
            source=source,
            cubic=self._tables.cubic,
            piece=np.concatenate(pieces),
            offset=np.concatenate(offsets),
        )
        size = lattice.size
        self.state = faces.State(
            aligned_zeros(n, 2, size), aligned_zeros(n, size), aligned_zeros(n, 4, size)
        )

    @staticmethod
    def vectors_per_layer(model: "Model") -> float:
        """Return the memory that a layer takes, with its gradient, in vectors of doubles."""
        return 11 + 2.2 * len(model.splines) + 2 * (model.advection is not None)

    def forward(self, theta: Floats, checked: bool = True) -> Floats:
        """Return the rates per year, as (layers, 4, slots). The next call overwrites them."""
        self._layers = self._tables.forward(theta)
        self._run(faces.move_rates)
        if checked:
            self._check()
        return self.state.moves

    @property
    def stretch(self) -> Floats:
        """What multiplied D along x and y in each layer, in the last call of `forward`."""
        return self._layers.stretch

    def adjoint(self, d_moves: Floats) -> Floats:
        """Return the gradient by the parameters, given that by the last rates."""
        d = self._tables.zero_gradient()
        self._run(faces.move_rates_adjoint, d_moves, d)
        return self._tables.adjoint(d)

    def _run(self, step: Callable[..., None], *more: object) -> None:
        inputs = self._scheme, self._geometry, self._splines, self._currents, self._layers
        size = self.lattice.size

        def work(start: int, stop: int) -> None:
            step(*inputs, self.state, *more, start, stop, aligned_zeros(4, size))

        run_ranges(work, len(self.state.moves), size, self.threads)

    def _check(self) -> None:
        state, grid = self.state, self.model.grid
        if not faces.within_range(state.diffusion):
            raise ParameterError(
                f"Somewhere log D is beyond ±{faces.LOG_LIMIT - 1:g}, so the rates cannot be "
                "computed. Check log_diffusion and the diffusion splines."
            )
        if self.model.scheme != "central" or state.moves.min() >= 0:
            return
        negative = (state.moves < 0).reshape(len(state.moves), 2, 2, -1).any(axis=2)
        spreading = state.diffusion[:, None] * self.stretch[..., None]
        peclet = (np.abs(state.drift) * self._geometry.distance / spreading)[negative].max()
        raise ParameterError(
            f"The central scheme gives negative rates: drift times cell size reaches {peclet:.3g} "
            f"D, and the limit is 2 D. Use a step of at most "
            f"{_round_down(max(grid.step_x, grid.step_y) * 2 / peclet):g}, or scheme='fitted', "
            "which is never negative."
        )


def _round_down(x: float) -> float:
    unit = 10.0 ** (np.floor(np.log10(x)) - 1)
    return float(np.floor(x / unit) * unit)


def face_geometry(grid: Grid, lattice: Lattice) -> faces.Geometry:
    """Return the distances and openings of a grid's faces, on the lattice's slots."""
    linked: NDArray = grid.neighbours >= 0
    reached = np.repeat(linked[0::2].astype(int) + linked[1::2], 2, axis=0)
    distance = spread(lattice, grid.distance[0::2]) + (1 - lattice.occupied)
    return faces.Geometry(
        lattice.pitch,
        distance,
        spread(lattice, linked / grid.distance / np.maximum(reached, 1)),
        spread(lattice, (grid.neighbours != CLOSED) * grid.face / grid.area),
    )
