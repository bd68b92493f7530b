"""The distribution that movement settles to, when the same months repeat for ever."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.inference.forecast.scenario import Rates
from gridmove.space.grid import Grid

_DENSE = 40  # cells, up to which a basin's whole matrix is made
_SHIFT = 1e-2  # per year: it makes the generator invertible, and changes no eigenvector
_LEAST_GAP = 1e-9  # between the two leading eigenvalues. Below it, rounding decides the answer


def settled(grid: Grid, rates: list[Rates], years: Floats) -> Floats:
    """Return the share of fish in each cell at the start of each month: (months, cells).

    Each basin holds fish in proportion to its area.
    """
    steady = all((month.generator != rates[0].generator).nnz == 0 for month in rates[1:])
    if steady:
        shifted = _SHIFT * sparse.eye_array(grid.n_cells) - rates[0].generator
        step = linalg.splu(sparse.csc_array(shifted)).solve
    else:

        def step(fish: Floats) -> Floats:
            for month, length in zip(rates, years, strict=True):
                fish = month.advance(fish, length)[0]
            return fish

    basin, fish = grid.component, np.zeros(grid.n_cells)
    sizes, wanted = np.bincount(basin), np.bincount(basin, grid.area) / grid.area.sum()
    members = np.split(np.argsort(basin, kind="stable"), np.cumsum(sizes)[:-1])
    # No fish pass between basins, so the small ones share the columns of one product.
    small = [cells for cells in members if len(cells) <= _DENSE]
    units = np.zeros((grid.n_cells, max(map(len, small), default=0)))
    for cells in small:
        units[cells, np.arange(len(cells))] = 1
    moved = step(units) if small else units
    for cells in members:
        if len(cells) <= _DENSE:
            fish[cells] = _leading(*np.linalg.eig(moved[cells, : len(cells)]))
        else:
            fish[cells] = _leading(*_two_eigenpairs(step, cells, grid.area))

    result = []
    for month, length in zip(rates, years, strict=True):
        fish = fish * (wanted / np.bincount(basin, fish))[basin]
        result.append(fish)
        fish = fish if steady else month.advance(fish, length)[0]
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
        "Fish pass between parts of a basin so seldom that where they end up depends on where "
        "they start. Follow a release with gm.forecast.release."
    )
