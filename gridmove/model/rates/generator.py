"""The generator as a sparse matrix, with its absorbing states."""

import numpy as np
from scipy import sparse

from gridmove._core.types import Floats
from gridmove.errors import ParameterError
from gridmove.model.rates.faces import LOG_LIMIT
from gridmove.model.rates.losses import fleet_rates
from gridmove.model.rates.movement import MovementRates, lattice_of
from gridmove.model.structure import Structure
from gridmove.space.grid import OUTSIDE


def build_generator(model: Structure, theta: Floats, layer: int, length: float) -> sparse.csr_array:
    """Return the generator in one layer of time, in rates per year."""
    grid, lattice = model.grid, lattice_of(model.grid, model.n_behaviours)
    where = model, lattice, np.array([layer]), np.array([length])
    n = len(lattice.slots)
    size, (behaviour, cell) = n + len(model.absorbing_states), np.divmod(np.arange(n), grid.n_cells)
    beside = grid.neighbours[:, cell]
    rates = [MovementRates(*where).forward(theta)[0][:, lattice.slots]]
    targets = [np.where(beside == OUTSIDE, size - 1, beside + behaviour * grid.n_cells)]
    rates.append(model.switching(theta)[behaviour].T)
    targets.append(cell + grid.n_cells * np.arange(model.n_behaviours)[:, None])
    if model.mortality is not None:
        source = fleet_rates(*where)
        losses = np.vstack([source.forward(theta).rows, source.natural_map])[:, lattice.slots]
        if max(losses.max(), source.shedding) > np.exp(LOG_LIMIT / 2):
            raise ParameterError("log_M or a log_q is too large for its rate to be computed.")
        rates.append(np.vstack([losses, np.full(n, source.shedding)]))
        targets.append(np.repeat(n + np.arange(len(losses) + 1)[:, None], n, axis=1))
    values, ends = np.vstack(rates), np.vstack(targets)
    kind, state = np.nonzero(values)
    matrix = sparse.csr_array((values[kind, state], (state, ends[kind, state])), shape=(size, size))
    return sparse.csr_array(matrix - sparse.diags_array(matrix.sum(axis=1)))
