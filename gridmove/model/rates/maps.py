"""Habitat, diffusion, drift and fishing mortality in each cell."""

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.model.model import Model
from gridmove.model.rates.losses import fleet_rates
from gridmove.model.rates.movement import MovementRates, lattice_of
from gridmove.model.terms.splines import groups_of, spline_basis


class Maps:
    """A function from parameters to arrays that end in (months, cells), for fish of one length."""

    def __init__(self, model: Model, months: Ints, length: float | None = None) -> None:
        self.model, self._lattice = model, lattice_of(model.grid)
        lengths = np.full(len(months), model.checked_length(length))
        self._movement = MovementRates(model, self._lattice, months, lengths)
        self._losses = (
            fleet_rates(model, self._lattice, months, lengths) if model.mortality else None
        )
        self._bases = []
        for prefix, term in model.splines:
            if prefix == "taxis":
                field = model.field(term.field)
                basis = spline_basis(model.knots(term), field.values[field.index(months)])
                places = model.places(term.names(prefix)).reshape(-1, len(basis))
                self._bases.append((places[groups_of(term.by, months, lengths)], basis))

    def __call__(self, theta: Floats) -> dict[str, Floats]:
        """Return the maps, in the grid's units and years. Diffusion is that along x."""
        movement, theta = self._movement, theta[: len(self.model.names)]
        movement.forward(theta, checked=False)
        layer, slots, state = movement.layer, self._lattice.slots, movement.state
        habitat = np.zeros((len(layer), len(slots)))
        for places, basis in self._bases:
            habitat += np.einsum("mp,pmc->mc", theta[places], basis)
        maps = {
            "habitat": habitat,
            "diffusion": state.diffusion[:, slots][layer],
            "drift": state.drift[..., slots][layer].swapaxes(0, 1),
        }
        if self._losses:
            maps["F"] = self._losses.forward(theta).rows[:, slots].reshape(-1, *habitat.shape)
        return maps
