"""Rates across faces for each class in one month: the model's terms, and the movement index."""

import numpy as np

from gridmove._core.calendar import SECONDS_PER_YEAR
from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError
from gridmove.model.model import Model
from gridmove.model.rates import faces
from gridmove.model.rates.movement import (
    MovementPredictors,
    current_velocities,
    face_geometry,
    stretch_of,
    stretch_places,
)
from gridmove.population.ages.habitat import Values
from gridmove.population.ages.stock_like import StockLike
from gridmove.propagation.lattice import Lattice, spread
from gridmove.propagation.simd import aligned_zeros


class AgeMotion:
    """Computes the rates. Passive classes have the whole current, no taxis and their own D."""

    def __init__(self, stock: StockLike, lattice: Lattice, months: Ints) -> None:
        model, classes = stock.model, stock.classes
        self._model: Model = model
        self._young, self._swims, n = slice(classes.passive), classes.swims, classes.count
        where = lattice, np.repeat(months, n), np.tile(classes.length, len(months))
        self._predictors = MovementPredictors(model, model.movement_uses, *where)
        self._level, self._stretched = model.names.index("log_diffusion"), stretch_places(model)
        self._scheme = faces.SCHEMES.index(model.scheme)
        self._geometry = face_geometry(model.grid, lattice)
        self._currents = spread(lattice, current_velocities(model, months))
        self._seeks = bool(stock.habitat and stock.habitat.taxis)
        unit = 1e6 * model.grid.km_per_unit**2
        self._larval = np.log(stock.life.larval_diffusion * SECONDS_PER_YEAR / unit)
        size = lattice.size
        self._state = faces.State(
            aligned_zeros(n, 2, size), aligned_zeros(n, size), aligned_zeros(n, 4, size)
        )

    def set(self, p: Values) -> None:
        """Take the parameters, and clear the gradient."""
        self._theta = theta = np.array([p.get(name, 0.0) for name in self._model.names])
        self._predictors.set(theta)
        self._stretch = stretch_of(theta[self._stretched], len(self._swims))
        self._stretch[self._young] = 1.0
        self._taxis = (p["taxis.habitat"] if self._seeks else 0.0) * self._swims[:, None]
        self._gradient = np.zeros(len(theta))

    def _layers(self, t: int) -> slice:
        return slice(t * len(self._swims), (t + 1) * len(self._swims))

    def forward(self, t: int, index: Floats | None) -> Floats:
        """Return the rates per year, as (classes, 4, slots). The next call overwrites them."""
        state, self._index, young = self._state, index, self._young
        values = self._predictors.values(self._layers(t))
        values[1] += self._theta[self._level]
        values[0, young], values[1, young] = 0.0, self._larval
        values[2:, young] = self._currents[t, :, None] if len(self._currents) else 0.0
        if index is not None:
            values[0] += self._taxis * index
        faces.move_rates(self._scheme, self._geometry, values, self._stretch, state)
        faces.check_range(state.diffusion)
        if self._model.scheme == "central" and state.moves.min() < 0:
            raise ParameterError(
                "The central scheme gives negative rates for age class "
                f"{state.moves.min(axis=(1, 2)).argmin()}: drift times cell size is above 2 D. Use "
                "smaller cells, or scheme='fitted', which is never negative."
            )
        return state.moves

    def adjoint(self, t: int, d_moves: Floats, g: Values) -> Floats:
        """Gather the gradient of the last `forward`, and return that by the movement index."""
        d = aligned_zeros(5, *self._state.diffusion.shape)
        kept = self._stretch, self._state
        faces.move_rates_adjoint(self._scheme, self._geometry, *kept, d_moves, d)
        d[:, self._young] = 0.0
        self._gradient += self._predictors.adjoint(self._layers(t), d)
        self._gradient[self._level] += d[1].sum()
        if len(self._stretched):
            self._gradient[self._stretched] += d[4].sum()
        if self._seeks and self._index is not None:
            g["taxis.habitat"] += np.vecdot(d[0], self._index).sum()
        return d[0] * self._taxis

    def finish(self, g: Values) -> None:
        """Add what `adjoint` has gathered to `g`."""
        for name, slope in zip(self._model.names, self._gradient, strict=True):
            if name in g:
                g[name] += slope
