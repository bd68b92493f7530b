"""Movement rates in chosen layers of time, prepared once and computed for any parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError
from gridmove.model.rates import faces
from gridmove.model.rates.predictor import Predictor, find_layers, is_plain_spline
from gridmove.model.structure import Structure
from gridmove.model.terms.base import checked_basis
from gridmove.model.terms.drift import Anisotropy, Currents
from gridmove.model.terms.uses import Use
from gridmove.propagation.lattice import Lattice, make_lattice, spread
from gridmove.propagation.simd import aligned_zeros
from gridmove.propagation.threads import run_tasks
from gridmove.space.grid import CLOSED, Grid

PREDICTORS = ("habitat", "diffusion", "east", "north")
_SLOTS_AT_ONCE = 24_000  # so that the predictors reach the rate kernel in the cache


def lattice_of(grid: Grid, behaviours: int = 1) -> Lattice:
    """Return the layout of a grid's cells, in each behaviour, for the kernels."""
    where = grid.shape, grid.rows, grid.columns, grid.neighbours, grid.wraps
    return make_lattice(*where, behaviours=behaviours)


def current_velocities(model: Structure, times: Ints, use: Use | None = None) -> Floats:
    """Return a current along the grid's x and y, in its units a year: (times, 2, cells).

    By default it is the model's first, and without one there are no rows.
    """
    grid = model.grid
    use = use or next((x for x in model.movement_uses if isinstance(x.term, Currents)), None)
    if use is None:
        return np.empty((0, 2, grid.n_cells))
    at, shape = model.covariates(use, times), (len(times), grid.n_cells)
    east, north = (
        np.broadcast_to(checked_basis(use.term, replace(at, predictor=way))[0], shape)
        for way in PREDICTORS[2:]
    )
    return np.stack(_turned(east, north, grid.north), axis=1)


def _turned(east: Floats, north: Floats, angle: Floats) -> tuple[Floats, Floats]:
    cos, sin = np.cos(angle), np.sin(angle)
    return east * cos - north * sin, east * sin + north * cos


class MovementPredictors:
    """What some terms add to habitat, to log D, and to the drift along the grid's x and y."""

    def __init__(
        self, model: Structure, uses: Sequence[Use], lattice: Lattice, times: Ints, lengths: Floats
    ) -> None:
        uses = [use for use in uses if not isinstance(use.term, Anisotropy)]
        self._parts = [
            Predictor(model, [x for x in uses if x.predictor == name], lattice, times, lengths)
            for name in PREDICTORS
        ]
        self._size, turns = lattice.size, self._parts[2] and np.any(model.grid.north)
        self._angle = spread(lattice, model.grid.north) if turns else None

    def set(self, theta: Floats) -> None:
        """Take the parameters."""
        for part in self._parts:
            part.set(theta)

    def values(self, layers: slice) -> Floats:
        """Return the four predictors, as (4, layers, slots)."""
        out = aligned_zeros(4, layers.stop - layers.start, self._size)
        for part, own in zip(self._parts, out, strict=True):
            part.add(layers, own)
        if self._angle is not None:
            out[2:] = _turned(out[2], out[3], self._angle)
        return out

    def adjoint(self, layers: slice, d_values: Floats) -> Floats:
        """Return the gradient by the parameters, given that by `values`."""
        d_parts = list(d_values[:4])
        if self._angle is not None:
            d_parts[2:] = _turned(d_values[2], d_values[3], -self._angle)
        return np.sum([x.adjoint(layers, d) for x, d in zip(self._parts, d_parts, strict=True)], 0)


def stretch_places(model: Structure) -> Ints:
    """Return the parameter, if there is one, that adds to log D along y alone."""
    uses = [use for use in model.movement_uses if isinstance(use.term, Anisotropy)]
    return model.places(name for use in uses for name in use.names)


def stretch_of(log_ratio: Floats, layers: int) -> Floats:
    """Return what multiplies D along x and y in each layer."""
    return np.tile([1.0, np.exp(np.clip(log_ratio.sum(), -99, 99))], (layers, 1))


class MovementRates:
    """The rates across faces. Times and lengths with the same rates share a *layer*.

    Attributes
    ----------
    layer : numpy.ndarray
        The layer of each time and length given.
    state : faces.State
        Drift, diffusion and rates from the last call of `forward`.
    stretch : numpy.ndarray
        What then multiplied D along x and y, as (layers, 2).
    """

    def __init__(
        self, model: Structure, lattice: Lattice, times: Ints, lengths: Floats, threads: int = 1
    ) -> None:
        self.model, self.lattice, self.threads = model, lattice, threads
        self.layer, first = find_layers(model, times, lengths)
        where, n, size = (lattice, times[first], lengths[first]), len(first), lattice.size
        self.predictors = MovementPredictors(model, model.movement_uses, *where)
        self._level, self._stretched = model.names.index("log_diffusion"), stretch_places(model)
        self._scheme = faces.SCHEMES.index(model.scheme)
        self._geometry = face_geometry(model.grid, lattice)
        # The parts do not depend on the threads, and so neither do the sums.
        step = max(_SLOTS_AT_ONCE // size, 1)
        self._parts = [slice(a, min(a + step, n)) for a in range(0, n, step)]
        self.state = faces.State(
            aligned_zeros(n, 2, size), aligned_zeros(n, size), aligned_zeros(n, 4, size)
        )

    @staticmethod
    def vectors_per_layer(model: Structure) -> float:
        """Return the memory that a layer takes, with its gradient, in vectors of doubles."""
        varying = [use for use in model.movement_uses if use.term.fields]
        return 11 + sum(2.2 if is_plain_spline(x) else len(x.term.labels()) for x in varying)

    def forward(self, theta: Floats, checked: bool = True) -> Floats:
        """Return the rates per year, as (layers, 4, slots). The next call overwrites them."""
        self.predictors.set(theta)
        self.stretch = stretch_of(theta[self._stretched], len(self.state.moves))

        def work(_: int, task: int) -> None:
            part = self._parts[task]
            values = self.predictors.values(part)
            values[1] += theta[self._level]
            faces.move_rates(self._scheme, self._geometry, values, *self._kept(part))

        run_tasks(work, len(self._parts), self.threads)
        if checked:
            self._check()
        return self.state.moves

    def adjoint(self, d_moves: Floats) -> Floats:
        """Return the gradient by the parameters, given that by the last rates."""
        gradients = np.zeros((len(self._parts), len(self.model.names)))

        def work(_: int, task: int) -> None:
            part, gradient = self._parts[task], gradients[task]
            d = aligned_zeros(5, part.stop - part.start, self.lattice.size)
            faces.move_rates_adjoint(
                self._scheme, self._geometry, *self._kept(part), d_moves[part], d
            )
            gradient[:] = self.predictors.adjoint(part, d)
            gradient[self._level] += d[1].sum()
            if len(self._stretched):
                gradient[self._stretched] += d[4].sum()

        run_tasks(work, len(self._parts), self.threads)
        return gradients.sum(axis=0)

    def _kept(self, part: slice) -> tuple[Floats, faces.State]:
        return self.stretch[part], faces.State(*(array[part] for array in self.state))

    def _check(self) -> None:
        state, grid = self.state, self.model.grid
        faces.check_range(state.diffusion)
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
