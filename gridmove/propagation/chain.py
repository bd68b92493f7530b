"""Rows of probabilities carried through time by uniformization, outside the likelihood.

There is one rule for cutting the series: it stops where more jumps have a chance of at most
`tolerance`. No term is negative, so with `FAR_TAIL` even the tiniest results keep their digits.
"""

from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridmove._core.types import Floats
from gridmove.errors import ParameterError
from gridmove.propagation.cpu.series import Generators, Intervals, Scratch, read_rows, sparse_series
from gridmove.propagation.cpu.stencil import Inputs
from gridmove.propagation.cpu.switching import stencil_length
from gridmove.propagation.lattice import Lattice, links, spread
from gridmove.propagation.poisson import SMALLEST, count_terms, many_weights
from gridmove.propagation.simd import WIDTH, aligned_zeros
from gridmove.propagation.threads import run_ranges

TOLERANCE = 1e-20
FAR_TAIL = SMALLEST
MOST_JUMPS = 1e7

_LEAST_RATE = 1e-3  # the clock ticks even where nothing happens
_STRIDE_BYTES = 128 << 10  # terms that are weighed while they are in the cache


def series_length(jumps: float, tolerance: float) -> int:
    """Return the last term that is needed, where there are this many jumps on average."""
    if not jumps <= MOST_JUMPS:
        raise ParameterError(
            f"Somewhere fish leave a cell {jumps:.3g} times in one step, which is too fast to "
            "follow. Check the fit's estimates, and the range of any new fields."
        )
    return count_terms(float(jumps), tolerance)[0]


class Chain:
    """Some generators on one lattice, called *operators*. Rows run over its states.

    Parameters
    ----------
    lattice : Lattice
    moves : numpy.ndarray
        (sets, 4, slots): rates across each face. They are not copied.
    op_move : array_like of int, optional
        Each operator's set of moves. By default, there is an operator for each set.
    losses : numpy.ndarray, optional
        (operators, slots): rates of loss.
    deaths : array_like
        Each operator's uniform rate of loss.
    switching : numpy.ndarray, optional
        The rates from each behaviour to each other one.
    threads : int
        The results do not depend on it.

    Attributes
    ----------
    rate : numpy.ndarray
        The rate of each operator's Poisson clock.
    """

    def __init__(
        self,
        lattice: Lattice,
        moves: Floats,
        op_move: ArrayLike | None = None,
        losses: Floats | None = None,
        deaths: ArrayLike = 0.0,
        switching: Floats | None = None,
        threads: int = 1,
    ) -> None:
        self.lattice, self.threads, n = lattice, threads, lattice.behaviours
        sets = np.array(np.arange(len(moves)) if op_move is None else op_move, dtype=np.int64)
        rows = np.arange(len(sets)) * (losses is not None)
        losses = aligned_zeros(1, lattice.size) if losses is None else np.ascontiguousarray(losses)
        switching = np.zeros((n, n)) if switching is None else np.array(switching, dtype=float)
        deaths = np.full(len(sets), deaths, dtype=float)
        leaving = (moves.sum(axis=1)[sets] + losses)[:, lattice.slots].reshape(len(sets), n, -1)
        most = (leaving.max(axis=2) + switching.sum(axis=1)).max(axis=1)
        self.rate: Floats = np.maximum(most + deaths, _LEAST_RATE)
        self._ops = Generators(moves, sets, losses, rows, deaths, switching, self.rate)

    def read(
        self,
        p: Floats,
        row: ArrayLike,
        start: ArrayLike,
        end: ArrayLike,
        op: ArrayLike = 0,
        *,
        backward: bool = False,
        tolerance: float = TOLERANCE,
    ) -> Floats:
        """Return many readings of the rows of `p`, from one series for each row.

        Reading j is the integral of ``p[row[j]] exp(tQ)`` from `start[j]` to `end[j]`, or where
        `start[j]` is NaN, its value at `end[j]`. `op` is each row's operator. If `backward`, the
        rows are values and not densities, and Q is transposed.
        """
        lattice, size = self.lattice, self.lattice.size
        row, start, end = (x.ravel() for x in np.broadcast_arrays(row, start, end))
        ops, out = np.full(len(p), op, np.int64), np.zeros((len(row), len(lattice.slots)))
        if p.shape[1:] != out.shape[1:]:
            raise ValueError(f"p has shape {p.shape}, and the chain has {out.shape[1]} states.")
        if not len(kept := np.flatnonzero(~(end <= start))):  # an empty interval reads nothing
            return out
        kept = kept[np.argsort(row[kept], kind="stable")]
        row, start, end = row[kept], start[kept], end[kept].astype(float)
        limits = np.searchsorted(row, np.arange(len(p) + 1))
        readings = Intervals(limits, kept, np.where(np.isnan(start), end, start), end)
        longest = series_length((self.rate[ops[row]] * end).max(), tolerance) + 2
        most, stride = int(np.diff(limits).max()), max(_STRIDE_BYTES // (8 * size), 8)
        rows = np.require(p, float, ["C", "W"])
        inputs = lattice, self._ops, rows, ops, readings, backward, tolerance

        def work(first: int, stop: int) -> None:
            scratch = Scratch(
                aligned_zeros(min(stride, longest) + 1, size),
                aligned_zeros(stencil_length(lattice)),
                aligned_zeros(most, size),
                np.zeros((most + 1, longest)),
                Inputs(np.zeros(1, np.int64), np.zeros((1, 1)), np.zeros((1, 1))),
            )
            read_rows(*inputs, scratch, out, first, stop)

        run_ranges(work, len(p), size * longest // 32, self.threads)
        return out

    def advance(self, p: Floats, time: ArrayLike, op: ArrayLike = 0, **options: Any) -> Floats:
        """Return ``p exp(time Q)``. Each row may have its own time and operator."""
        rows = p.reshape(-1, p.shape[-1])
        return self.read(rows, np.arange(len(rows)), np.nan, time, op, **options).reshape(p.shape)

    def integrate(
        self, p: Floats, start: ArrayLike, end: ArrayLike, op: ArrayLike = 0, **options: Any
    ) -> tuple[Floats, Floats]:
        """Return ``p exp(end Q)``, and the integral of ``p exp(tQ)`` from `start` to `end`."""
        rows = p.reshape(-1, p.shape[-1])
        starts = np.full((2, len(rows)), np.nan)
        starts[1] = start
        both = self.read(rows, np.arange(len(rows)), starts, end, op, **options)
        return both[: len(rows)].reshape(p.shape), both[len(rows) :].reshape(p.shape)

    def within(self, inside: Floats) -> Self:
        """Return the chain that loses densities as they step to a cell where `inside` is 0."""
        other = copy(self)
        linked = self.lattice.linked * spread(self.lattice, inside)
        other.lattice = self.lattice._replace(linked=linked)
        return other

    def generator(self, op: int = 0) -> sparse.csr_array:
        """Return an operator's rates from each row's state to each column's, less its losses."""
        lattice, ops, slots = self.lattice, self._ops, self.lattice.slots
        moves, (side, state, neighbour) = ops.moves[ops.op_move[op]][:, slots], links(lattice)
        leaving = moves.sum(axis=0) + ops.losses[ops.op_loss[op], slots] + ops.deaths[op]
        switches = ops.switching - np.diag(ops.switching.sum(axis=1))
        matrix = sparse.csr_array((moves[side, state], (state, neighbour)), (len(slots),) * 2)
        matrix += sparse.kron(switches, sparse.eye_array(len(slots) // lattice.behaviours))
        return sparse.csr_array(matrix - sparse.diags_array(leaving))


class SparseChain:
    """One generator that lies on no lattice, such as that of a mesh.

    Attributes
    ----------
    rate : float
        The rate of its Poisson clock.
    jump : scipy.sparse.csr_array
        The chance of each jump, from each row's state to each column's.
    """

    def __init__(self, generator: sparse.csr_array) -> None:
        self.rate = max(float(-generator.diagonal().min()), _LEAST_RATE)
        self.jump = sparse.csr_array(generator / self.rate + sparse.eye_array(generator.shape[0]))
        self.jump.data = np.maximum(self.jump.data, 0)
        self._gains: dict[bool, tuple] = {}

    def weights(self, time: float, tolerance: float = TOLERANCE) -> Floats:
        """Return the chance of each number of jumps that is needed."""
        n, end = series_length(self.rate * time, tolerance), np.array([time], dtype=float)
        return many_weights(np.array([self.rate]), end, end, n)[0]

    def advance(
        self, p: Floats, time: float = 1.0, *, backward: bool = False, tolerance: float = TOLERANCE
    ) -> Floats:
        """Return ``p exp(time Q)`` for one row or many, or if `backward`, with Q transposed."""
        if backward not in self._gains:
            gains = self.jump if backward else sparse.csr_array(self.jump.T)
            pattern = gains.indptr.astype(np.uint64), gains.indices.astype(np.uint32)
            self._gains[backward] = (*pattern, gains.data)
        rows, weights = p.reshape(-1, p.shape[-1]), self.weights(time, tolerance)
        lanes, out = 1 if len(rows) == 1 else WIDTH, np.empty(rows.shape)
        work = aligned_zeros(3, rows.shape[1], lanes)
        for first in range(0, len(rows), lanes):
            some = rows[first : first + lanes]
            work[0, :, : len(some)], work[0, :, len(some) :] = some.T, 0
            np.multiply(work[0], weights[0], out=work[2])
            sparse_series(*self._gains[backward], weights, work.reshape(-1), lanes)
            out[first : first + lanes] = work[2, :, : len(some)].T
        return out.reshape(p.shape)
