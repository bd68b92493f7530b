"""Rates across faces for each class in one month: the model's terms, and the movement index."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gridmove._core.calendar import SECONDS_PER_YEAR
from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError
from gridmove.model.rates import faces
from gridmove.model.rates.faces import add_drift, add_drift_adjoint, axis_rates, axis_rates_adjoint
from gridmove.model.rates.layers import LayerTables
from gridmove.model.rates.movement import current_velocities, face_geometry
from gridmove.model.terms.splines import groups_of, spline_basis
from gridmove.population.ages.habitat import Values, exponentiate, field_slots
from gridmove.propagation.compiled import kernel
from gridmove.propagation.lattice import Lattice, spread
from gridmove.propagation.simd import aligned_zeros

if TYPE_CHECKING:
    from gridmove.population.ages.model import AgeModel


@kernel
def _face_rates(
    scheme: int, geometry: faces.Geometry, h: NDArray, stretch: NDArray, state: faces.State
) -> None:
    """Add the gradient of h to the drift, and fill the rates."""
    for c in range(len(h)):
        for axis in range(2):
            a, step = state.drift[c, axis], geometry.pitch if axis else 1
            add_drift(h[c], step, geometry.slope[2 * axis], geometry.slope[2 * axis + 1], a)
            axis_rates(
                scheme, geometry, axis, a, state.diffusion[c], stretch[c, axis], state.moves[c]
            )


@kernel
def _face_rates_adjoint(
    scheme: int,
    geometry: faces.Geometry,
    stretch: NDArray,
    state: faces.State,
    d_moves: NDArray,
    d_drift: NDArray,
    d_log: NDArray,
    d_h: NDArray,
) -> None:
    """Set the gradients of the drift and of log D along each axis, and add to that of h."""
    for c in range(len(d_h)):
        for axis in range(2):
            a, d, d_a = state.drift[c, axis], state.diffusion[c], d_drift[c, axis]
            axis_rates_adjoint(
                scheme, geometry, axis, a, d, stretch[c, axis], d_moves[c], d_a, d_log[c, axis]
            )
            step = geometry.pitch if axis else 1
            ahead, behind = geometry.slope[2 * axis], geometry.slope[2 * axis + 1]
            add_drift_adjoint(d_h[c], step, ahead, behind, d_a)


class Motion:
    """Computes the rates. Passive classes have the whole current, no taxis and their own D."""

    def __init__(self, stock: "AgeModel", lattice: Lattice, months: Ints) -> None:
        model, classes = stock.model, stock.classes
        self._model, self._passive, self._swims = model, classes.passive, classes.swims
        self._shape = shape = (len(months), classes.count)
        each_month, each_length = np.repeat(months, shape[1]), np.tile(classes.length, shape[0])
        self._tables = LayerTables(model, each_month, each_length)
        self._scheme = faces.SCHEMES.index(model.scheme)
        self._geometry = face_geometry(model.grid, lattice)
        self._currents = spread(lattice, current_velocities(model, months))
        self._seeks = bool(stock.habitat and stock.habitat.taxis)
        unit = 1e6 * model.grid.km_per_unit**2
        self._larval = np.log(stock.life.larval_diffusion * SECONDS_PER_YEAR / unit)
        # For each spline: is it taxis, (months, classes, knots) of places, (knots, months, slots)
        self._splines = []
        for prefix, term in model.splines:
            basis = spline_basis(model.knots(term), field_slots(model, lattice, term.field, months))
            places = model.places(term.names(prefix)).reshape(-1, len(basis))
            own = places[groups_of(term.by, each_month, each_length)].reshape(*shape, -1)
            self._splines.append((prefix == "taxis", own, basis))
        n, size = classes.count, lattice.size
        self._state = faces.State(
            aligned_zeros(n, 2, size), aligned_zeros(n, size), aligned_zeros(n, 4, size)
        )
        self._d_drift, self._d_log = aligned_zeros(2, n, 2, size)

    def set(self, p: Values) -> None:
        """Take the parameters, and clear the gradient."""
        theta = np.array([p.get(name, 0.0) for name in self._model.names])
        layers, young = self._tables.forward(theta), slice(self._passive)
        self._log_diffusion = layers.log_diffusion.reshape(self._shape).copy()
        self._advection = layers.advection.reshape(self._shape).copy()
        self._stretch = layers.stretch.reshape(*self._shape, 2)
        self._log_diffusion[:, young] = self._larval
        self._advection[:, young] = self._stretch[:, young] = 1.0
        self._values = [theta[places] * self._swims[:, None] for _, places, _ in self._splines]
        self._taxis = (p["taxis.habitat"] if self._seeks else 0.0) * self._swims[:, None]
        self._d_values = [np.zeros(values.shape) for values in self._values]
        self._d_stretch, self._d_advection = np.zeros(self._stretch.shape), np.zeros(self._shape)

    def forward(self, t: int, index: Floats | None) -> Floats:
        """Return the rates per year, as (classes, 4, slots). The next call overwrites them."""
        state, self._index = self._state, index
        h = np.zeros(state.diffusion.shape) if index is None else self._taxis * index
        log_d = state.diffusion
        log_d[:] = self._log_diffusion[t, :, None]
        for (is_taxis, _, basis), values in zip(self._splines, self._values, strict=True):
            total = h if is_taxis else log_d
            total += np.dot(values[t], basis[:, t])
        exponentiate(log_d.reshape(-1))
        if not faces.within_range(state.diffusion):
            raise ParameterError(
                f"Somewhere log D is beyond ±{faces.LOG_LIMIT - 1:g}, so the rates cannot be "
                "computed. Check log_diffusion and the diffusion splines."
            )
        if len(self._currents):
            np.multiply(self._advection[t, :, None, None], self._currents[t], out=state.drift)
        else:
            state.drift.fill(0.0)
        _face_rates(self._scheme, self._geometry, h, self._stretch[t], state)
        if self._model.scheme == "central" and state.moves.min() < 0:
            raise ParameterError(
                "The central scheme gives negative rates for age class "
                f"{state.moves.min(axis=(1, 2)).argmin()}: drift times cell size is above 2 D. Use "
                "smaller cells, or scheme='fitted', which is never negative."
            )
        return state.moves

    def adjoint(self, t: int, d_moves: Floats, g: Values) -> Floats:
        """Gather the gradient of the last `forward`, and return that by the movement index."""
        d_h, d_drift, d_log = np.zeros(self._state.diffusion.shape), self._d_drift, self._d_log
        _face_rates_adjoint(
            self._scheme, self._geometry, self._stretch[t], self._state,
            d_moves, d_drift, d_log, d_h,
        )  # fmt: skip
        self._d_stretch[t] += d_log.sum(axis=2)
        if len(self._currents):
            self._d_advection[t] += d_drift.reshape(len(d_h), -1) @ self._currents[t].ravel()
        for (is_taxis, _, basis), d_values in zip(self._splines, self._d_values, strict=True):
            d_values[t] += (d_h if is_taxis else d_log[:, 0] + d_log[:, 1]) @ basis[:, t].T
        if self._seeks and self._index is not None:
            g["taxis.habitat"] += np.vecdot(d_h, self._index) @ self._swims
        return d_h * self._taxis

    def finish(self, g: Values) -> None:
        """Add what `adjoint` has gathered to `g`."""
        d, swims = self._tables.zero_gradient(), self._swims[:, None]
        d.stretch[:] = (self._d_stretch * swims).reshape(-1, 2)
        d.log_diffusion[:] = d.stretch.sum(axis=1)
        d.advection[:] = (self._d_advection * self._swims).ravel()
        gradient = self._tables.adjoint(d)
        for (_, places, _), d_values in zip(self._splines, self._d_values, strict=True):
            np.add.at(gradient, places, d_values * swims)
        for name, slope in zip(self._model.names, gradient, strict=True):
            if name in g:
                g[name] += slope
