"""Movement over each time step, in the forms that a fit needs many times over."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridmove._core.types import Floats
from gridmove.propagation.chain import SparseChain

_FEW_PLACES = 100  # up to here, whole matrices are quicker than the series
_SPARE = 12  # random directions beyond the rank that is expected

Step = Sequence[sparse.csr_array]  # each month's generator times its length in years


def _through(months: Sequence[SparseChain], columns: Floats, forward: bool) -> Floats:
    rows = columns.T
    for month in months if forward else months[::-1]:
        rows = month.advance(rows, backward=not forward)
    return rows.T


def matrix(step: Step) -> Floats:
    """Return one step's M: the share of each row's fish that ends in each column."""
    return _through([SparseChain(rates) for rates in step], np.eye(step[0].shape[0]), False)


class Transport:
    """The exact movement matrices M of all steps. Arrays are (steps, places), a row a step."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self._groups, n = [], steps[0][0].shape[0] if steps else 1
        # Several steps at once spare Python's overhead, while they still fit in the cache.
        size = max(1, 8000 // n)
        for first in range(0, len(steps), size):
            some = steps[first : first + size]
            still = sparse.csr_array(some[0][0].shape)
            blocks = [
                sparse.block_diag([step[k] if k < len(step) else still for step in some], "csr")
                for k in range(max(map(len, some)))
            ]
            self._groups.append((slice(first, first + size), [SparseChain(b) for b in blocks]))
        self._matrices = None
        if steps and n <= _FEW_PLACES:
            self._matrices = np.empty((len(steps), n, n))
            for part, months in self._groups:
                units = np.tile(np.eye(n), (len(steps[part]), 1))
                self._matrices[part] = _through(months, units, False).reshape(-1, n, n)

    def move(self, rows: Floats, forward: bool = True) -> Floats:
        """Return each row times its M, or if not `forward`, times the transpose."""
        if self._matrices is not None:
            return (rows[:, None] @ (self._matrices if forward else self._matrices.mT))[:, 0]
        moved = np.empty(rows.shape)
        for part, months in self._groups:
            moved[part] = _through(months, rows[part].ravel(), forward).reshape(-1, rows.shape[1])
        return moved


class Factors(NamedTuple):
    """A step's M is nearly ``origin @ destination.T``."""

    origin: Floats
    destination: Floats


class Sketch:
    """Each step's M without the fine patterns that diffusion wipes out within the step.

    A pattern of relative change in biomass is kept if more than `tolerance` of it survives.
    """

    def __init__(self, steps: Sequence[Step], area: Floats, tolerance: float) -> None:
        self.factors: list[Factors] = []
        random, rank = np.random.default_rng(0), 32
        for step in steps:
            months = [SparseChain(rates) for rates in step]
            self.factors.append(_factors(months, area, tolerance, rank + _SPARE, random))
            rank = self.factors[-1].origin.shape[1]

    def move(self, rows: Floats, forward: bool = True) -> Floats:
        """Return nearly what `Transport.move` does, and sooner."""
        moved = np.empty(rows.shape)
        for t, factors in enumerate(self.factors):
            first, second = factors if forward else factors[::-1]
            moved[t] = second @ (rows[t] @ first)
        return moved


def _factors(
    months: list[SparseChain],
    area: Floats,
    tolerance: float,
    width: int,
    random: np.random.Generator,
) -> Factors:
    """Return a randomised singular value decomposition, widened until it reaches `tolerance`."""
    n = len(area)
    before = np.maximum(_through(months, area, True), 1e-100)[:, None]  # a typical population
    after = np.maximum(_through(months, before, True), 1e-100)
    while True:
        basis = np.eye(n)
        if 2 * width < n:
            probes = before * random.standard_normal((n, width))
            basis = np.linalg.qr(_through(months, probes, True) / after)[0]
        back = before * _through(months, basis / after, False)
        squares, directions = np.linalg.eigh(back.T @ back)
        kept = squares >= min(tolerance**2, squares[-1]) if tolerance else slice(None)
        directions = directions[:, kept]
        if len(squares) == n or len(squares) - directions.shape[1] >= _SPARE // 2:
            return Factors(back @ directions / before, after * (basis @ directions))
        width += max(_SPARE, width // 2)
