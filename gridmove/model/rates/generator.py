"""The generator as a sparse matrix, with its absorbing states."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from gridmove._core.types import Floats
from gridmove.errors import ParameterError
from gridmove.model.rates.faces import LOG_LIMIT
from gridmove.model.rates.losses import fleet_rates
from gridmove.model.rates.movement import MovementRates, lattice_of
from gridmove.space.grid import OUTSIDE

if TYPE_CHECKING:
    from gridmove.model.model import Model


def absorbing_states(model: "Model") -> list[str]:
    """Return the names of the absorbing states, in the generator's order."""
    states = []
    if model.mortality is not None:
        states = [*(f"caught[{fleet}]" for fleet in model.mortality.fleets), "dead", "shed"]
    return states + ["left"] * (model.grid.boundary == "absorb")


def build_generator(model: "Model", theta: Floats, month: int, length: float) -> sparse.csr_array:
    """Return one month's generator, in rates per year."""
    grid, lattice, months = model.grid, lattice_of(model.grid), np.array([month])
    n, size = grid.n_cells, grid.n_cells + len(absorbing_states(model))
    rates = MovementRates(model, lattice, months, np.array([length])).forward(theta)[0][
        :, lattice.slots
    ]
    targets = np.where(grid.neighbours == OUTSIDE, size - 1, grid.neighbours)
    if model.mortality is not None:
        source = fleet_rates(model, lattice, months, np.array([length]))
        catch = source.forward(theta).rows[:, lattice.slots]
        losses = np.vstack([catch, np.full(n, source.natural[0]), np.full(n, source.shedding)])
        if losses.max() > np.exp(LOG_LIMIT / 2):
            raise ParameterError("log_M or a log_q is too large for its rate to be computed.")
        rates = np.vstack([rates, losses])
        targets = np.vstack([targets, np.repeat(n + np.arange(len(losses))[:, None], n, axis=1)])
    kind, cell = np.nonzero(rates)
    matrix = sparse.csr_array((rates[kind, cell], (cell, targets[kind, cell])), shape=(size, size))
    return sparse.csr_array(matrix - sparse.diags_array(matrix.sum(axis=1)))
