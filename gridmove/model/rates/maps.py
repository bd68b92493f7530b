"""Habitat, diffusion, drift and mortality in each cell."""

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.model.rates.losses import fleet_rates
from gridmove.model.rates.movement import MovementRates, lattice_of
from gridmove.model.structure import Structure


class Maps:
    """A function from parameters to arrays that end in (times, states), for fish of one length."""

    def __init__(self, model: Structure, times: Ints, length: float | None = None) -> None:
        self.model, self._lattice = model, lattice_of(model.grid, model.n_behaviours)
        where = model, self._lattice, times, np.full(len(times), model.checked_length(length))
        self._movement = MovementRates(*where)
        self._losses = fleet_rates(*where) if model.mortality else None

    def __call__(self, theta: Floats) -> dict[str, Floats]:
        """Return the maps, in the grid's units and years.

        Diffusion is that along x. `M` is among them only if it has terms.
        """
        movement, theta = self._movement, theta[: len(self.model.names)]
        movement.forward(theta, checked=False)
        layer, slots, state = movement.layer, self._lattice.slots, movement.state
        habitat = movement.predictors.values(slice(0, len(state.moves)))[0]
        maps = {
            "habitat": habitat[:, slots][layer],
            "diffusion": state.diffusion[:, slots][layer],
            "drift": state.drift[..., slots][layer].swapaxes(0, 1),
        }
        if losses := self._losses:
            maps["F"] = losses.forward(theta).rows[:, slots].reshape(-1, len(layer), len(slots))
            if losses.mortality.natural_terms:
                maps["M"] = losses.natural_map[:, slots]
        return maps
