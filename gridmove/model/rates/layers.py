"""The movement parameters that hold in each layer: in each distinct month and length."""

from typing import TYPE_CHECKING

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.model.rates.faces import Layers
from gridmove.model.terms.splines import Anisotropy, Spline, groups_of, spline_pieces

if TYPE_CHECKING:
    from gridmove.model.model import Model


def find_layers(model: "Model", months: Ints, lengths: Floats) -> tuple[Ints, Ints]:
    """Return the layer of each month and length, and the position of each layer's first."""
    keys = [model.field(name).index(months) for name in model.field_names]
    keys += [groups_of(by, months, lengths) for by in model.movement_groups]
    _, first, layer = np.unique(
        np.stack([0 * months, *keys]), axis=1, return_index=True, return_inverse=True
    )
    return layer.reshape(-1), first


class LayerTables:
    """Turns parameters into `Layers`, for layers at these months and lengths, and back.

    Attributes
    ----------
    cubic : numpy.ndarray
        For each layer and each of `Model.splines`, which set of cubics holds.
    """

    def __init__(self, model: "Model", months: Ints, lengths: Floats) -> None:
        n, size = len(months), len(model.names)
        self.cubic = np.zeros((n, len(model.splines)), dtype=np.int64)
        sets: list[Floats] = []
        for j, (prefix, term) in enumerate(model.splines):
            pieces = spline_pieces(model.knots(term))
            self.cubic[:, j] = len(sets) + groups_of(term.by, months, lengths)
            for places in model.places(term.names(prefix)).reshape(-1, len(pieces)):
                sets.append(np.zeros((size, model.most_knots + 1, 4)))
                sets[-1][places, : pieces.shape[1]] = pieces
        self._cubics = np.array(sets).reshape(len(sets), size, model.most_knots + 1, 4)

        # Log D, the log of its stretch along y, and advection are linear in the parameters.
        self._linear = np.zeros((3, size, n))
        self._linear[0, model.names.index("log_diffusion")] = 1
        for other in model.diffusion_terms:
            if isinstance(other, Spline):
                continue
            places = model.places(model.diffusion_names(other))
            if isinstance(other, Anisotropy):
                self._linear[1, places] = 1
            else:
                self._linear[0, places] = np.eye(other.count)[1:, other.group(months, lengths)]
        if model.advection is not None:
            places = model.places(model.advection.names)
            self._linear[
                2, places[groups_of(model.advection.by, months, lengths)], np.arange(n)
            ] = 1

    def forward(self, theta: Floats) -> Layers:
        """Return the layers' values."""
        log_diffusion, log_stretch, advection = np.einsum("p,kpn->kn", theta, self._linear)
        stretch = np.stack([np.ones(len(advection)), np.exp(np.clip(log_stretch, -99, 99))], axis=1)
        return Layers(
            np.einsum("p,sp...->s...", theta, self._cubics), log_diffusion, stretch, advection
        )

    def zero_gradient(self) -> Layers:
        """Return zeros, with a set of cubics for each layer and spline in turn."""
        n = len(self.cubic)
        cubics = np.zeros((self.cubic.size, *self._cubics.shape[2:]))
        return Layers(cubics, np.zeros(n), np.zeros((n, 2)), np.zeros(n))

    def adjoint(self, d: Layers) -> Floats:
        """Return the gradient by the parameters. That of `stretch` is by its log."""
        d_sets = np.zeros((len(self._cubics), *d.cubics.shape[1:]))
        np.add.at(d_sets, self.cubic.ravel(), d.cubics)
        d_linear = np.array([d.log_diffusion, d.stretch[:, 1], d.advection])
        return np.einsum("spkc,skc->p", self._cubics, d_sets) + np.einsum(
            "kpn,kn->p", self._linear, d_linear
        )
