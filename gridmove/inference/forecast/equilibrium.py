"""The distribution that movement settles to, when the same months repeat for ever."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.inference.forecast.scenario import Spell
from gridmove.space.grid import Grid

_DENSE = 40  # states, up to which a basin's whole matrix is made
_SHIFT = 1e-2  # per year: it makes the generator invertible, and changes no eigenvector
_LEAST_GAP = 1e-9  # between the two leading eigenvalues. Below it, rounding decides the answer


def settled(grid: Grid, spells: list[Spell], closed_shares: Floats) -> Floats:
    """Return the share of fish in each state at the start of each spell: (spells, states).

    Each basin holds fish in proportion to its area. `closed_shares` has the share of each behaviour
    if there is no switching, and is otherwise a single 1.
    """
    generator = spells[0].chain.generator(spells[0].op)
    steady = all((x.chain.generator(x.op) != generator).nnz == 0 for x in spells[1:])
    size = generator.shape[0]
    if steady:
        step = linalg.splu(sparse.csc_array(_SHIFT * sparse.eye_array(size) - generator.T)).solve
    else:

        def step(fish: Floats) -> Floats:
            rows = fish.T
            for spell in spells:
                rows = spell.advance(rows)
            return rows.T

    behaviour, cell = np.divmod(np.arange(size), grid.n_cells)
    wanted = np.bincount(grid.component, grid.area) / grid.area.sum()
    basin = grid.component[cell] + len(wanted) * (behaviour % len(closed_shares))
    sizes, wanted, fish = np.bincount(basin), np.kron(closed_shares, wanted), np.zeros(size)
    members = np.split(np.argsort(basin, kind="stable"), np.cumsum(sizes)[:-1])
    # No fish pass between basins, so the small ones share the columns of one product.
    small = [cells for cells in members if len(cells) <= _DENSE]
    units = np.zeros((size, max(map(len, small), default=0)))
    for cells in small:
        units[cells, np.arange(len(cells))] = 1
    moved = step(units) if small else units
    for cells in members:
        if len(cells) <= _DENSE:
            fish[cells] = _leading(*np.linalg.eig(moved[cells, : len(cells)]))
        else:
            fish[cells] = _leading(*_two_eigenpairs(step, cells, grid.area[cell]))

    result = []
    for spell in spells:
        fish = fish * (wanted / np.bincount(basin, fish))[basin]
        result.append(fish)
        fish = fish if steady else spell.advance(fish)
    return np.array(result)


def _two_eigenpairs(
    step: Callable[[Floats], Floats], cells: np.ndarray, area: Floats
) -> tuple[np.ndarray, np.ndarray]:
    def within(values: Floats) -> Floats:
        fish = np.zeros(len(area))
        fish[cells] = values.ravel()
        return step(fish)[cells]

    operator = linalg.LinearOperator((len(cells),) * 2, within, dtype=float)
    # An uneven start, so that symmetry does not hide the second eigenvalue.
    start = area[cells] * np.random.default_rng(0).uniform(0.5, 1.5, len(cells))
    try:
        return linalg.eigs(operator, 2, v0=start, tol=1e-12, maxiter=500)
    except linalg.ArpackError:
        raise _unsettled() from None


def _leading(values: np.ndarray, vectors: np.ndarray) -> Floats:
    order = np.argsort(-np.abs(values))
    if len(order) > 1 and abs(values[order[1]]) >= (1 - _LEAST_GAP) * abs(values[order[0]]):
        raise _unsettled()
    vector = vectors[:, order[0]]
    return np.maximum((vector / vector.sum()).real, 0)


def _unsettled() -> InputError:
    return InputError(
        "Fish pass between parts of a basin, or between behaviours, so seldom that where they end "
        "up depends on where they start. Follow a release with gm.forecast.release."
    )
