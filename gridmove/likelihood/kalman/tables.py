"""The movement parameters that hold in each layer, as the filter takes them, and back."""

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.likelihood.kalman.filter import LayerValues
from gridmove.model.model import Model
from gridmove.model.rates.movement import (
    MovementPredictors,
    face_geometry,
    lattice_of,
    stretch_of,
    stretch_places,
)
from gridmove.model.rates.predictor import group_places, is_plain_spline
from gridmove.model.terms.drift import Anisotropy, Currents
from gridmove.model.terms.splines import Spline, spline_pieces
from gridmove.model.terms.uses import Use


class LayerTables:
    """Turns parameters into `LayerValues`, for layers at these times and lengths, and back.

    Splines of habitat and diffusion, and one current, are read through their fields. Every other
    term is summed on the grid into maps of drift and log D, which are read as fields are.

    Attributes
    ----------
    splines : list
        The splines that are read through their fields, each after whether it is of habitat.
    current : Use or None
        The current that is read through its fields.
    cubic : numpy.ndarray
        For each layer and each of `splines`, which set of cubics holds.
    """

    def __init__(self, model: Model, times: Ints, lengths: Floats) -> None:
        n, size, months = len(times), len(model.names) + 1, model.timeline.month(times)
        self.splines: list[tuple[bool, Spline]] = []
        self.current: Use | None = None
        # Log D and advection are linear in the parameters, the last of which is always 0.
        self._linear = np.zeros((2, size, n))
        self._linear[0, model.names.index("log_diffusion")] = 1
        sets: list[Floats] = []
        cubic, mapped = [], []
        for use in model.movement_uses:
            term, places = use.term, group_places(model, use)
            group, even = (
                use.groups.group(months, lengths),
                not use.groups.of_states(model.grid, 1).any(),
            )
            if even and is_plain_spline(use) and use.predictor in ("habitat", "diffusion"):
                assert isinstance(term, Spline)
                self.splines.append((use.predictor == "habitat", term))
                pieces = spline_pieces(term.knot_values)
                cubic.append(len(sets) + group)
                for own in places:
                    sets.append(np.zeros((size, model.most_knots + 1, 4)))
                    sets[-1][own, : pieces.shape[1]] = pieces
            elif even and use.pinned and use.predictor == "diffusion":
                self._linear[0, places[group, 0], np.arange(n)] = 1
            elif even and type(term) is Currents and (self.current or use).term is term:
                self.current = use
                self._linear[1, places[group, 0], np.arange(n)] = 1
            elif not isinstance(term, Anisotropy):
                mapped.append(use)
        self.cubic = np.array(cubic, dtype=np.int64).reshape(len(cubic), n).T.copy()
        self._cubics = np.array(sets).reshape(len(sets), size, model.most_knots + 1, 4)
        self._stretched = stretch_places(model)
        self.mapped = bool(mapped)
        self._maps = _Maps(model, mapped, times, lengths) if mapped else None
        self._maps_shape = (n * bool(mapped), 3, model.grid.n_cells)

    def forward(self, theta: Floats) -> LayerValues:
        """Return the layers' values."""
        padded = np.append(theta, 0.0)
        log_diffusion, advection = np.einsum("p,kpn->kn", padded, self._linear)
        return LayerValues(
            np.einsum("p,sp...->s...", padded, self._cubics),
            log_diffusion,
            stretch_of(theta[self._stretched], len(advection)),
            advection,
            self._maps.forward(theta) if self._maps else np.empty(self._maps_shape),
        )

    def zero_gradient(self) -> LayerValues:
        """Return zeros, with a set of cubics for each layer and spline in turn."""
        n = len(self.cubic)
        cubics = (self.cubic.size, *self._cubics.shape[2:])
        shapes = [cubics, (n,), (n, 2), (n,), self._maps_shape]
        return LayerValues(*(np.zeros(shape) for shape in shapes))

    def adjoint(self, d: LayerValues) -> Floats:
        """Return the gradient by the parameters. That of `stretch` is by its log."""
        d_sets = np.zeros((len(self._cubics), *d.cubics.shape[1:]))
        np.add.at(d_sets, self.cubic.ravel(), d.cubics)
        gradient = np.einsum("spkc,skc->p", self._cubics, d_sets)
        gradient += np.einsum("kpn,kn->p", self._linear, np.array([d.log_diffusion, d.advection]))
        gradient[self._stretched] += d.stretch[:, 1].sum()
        return gradient[:-1] + (self._maps.adjoint(d.maps) if self._maps else 0.0)


class _Maps:
    """What some terms add to log D and to the drift along x and y, as (layers, 3, cells)."""

    def __init__(self, model: Model, uses: list[Use], times: Ints, lengths: Floats) -> None:
        self._lattice = lattice = lattice_of(model.grid)
        self._predictors = MovementPredictors(model, uses, lattice, times, lengths)
        self._all, slope = slice(0, len(times)), face_geometry(model.grid, lattice).slope
        # For each side: its axis, the step to the neighbour, and the weight of that difference.
        steps = (1, -1, lattice.pitch, -lattice.pitch)
        self._sides = [(2 + j // 2, k, np.sign(k) * slope[j]) for j, k in enumerate(steps)]

    def forward(self, theta: Floats) -> Floats:
        self._predictors.set(theta)
        values = self._predictors.values(self._all)
        for axis, step, weight in self._sides:
            values[axis] += weight * (np.roll(values[0], -step, axis=1) - values[0])
        return values[1:, :, self._lattice.slots].swapaxes(0, 1)

    def adjoint(self, d_maps: Floats) -> Floats:
        d = np.zeros((4, len(d_maps), self._lattice.size))
        d[1:, :, self._lattice.slots] = d_maps.swapaxes(0, 1)
        for axis, step, weight in self._sides:
            d[0] += np.roll(weight * d[axis], step, axis=1) - weight * d[axis]
        return self._predictors.adjoint(self._all, d)
