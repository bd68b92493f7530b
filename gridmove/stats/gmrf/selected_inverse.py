"""The elements of a sparse matrix's inverse on the pattern of its factor: Takahashi's recursion."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gridmove._core.types import Floats, Ints
from gridmove.propagation.compiled import kernel


class Pattern:
    """The lower triangle that Cholesky's method fills, for a matrix with these entries.

    It is worked out here because solvers drop the entries that happen to be 0, and the recursion
    needs them all.
    """

    def __init__(self, size: int, rows: Ints, columns: Ints) -> None:
        pairs = np.maximum(rows, columns), np.minimum(rows, columns)
        below = sparse.csr_array((np.ones(len(rows), dtype=bool), pairs), shape=(size, size))
        given = below.indptr.astype(np.int64), below.indices.astype(np.int64)
        counts, work = np.zeros(size, dtype=np.int64), np.full((2, size), -1)
        _fill(*given, work[0], work[1], counts, np.empty(0, dtype=np.int64))
        self.starts = np.r_[0, np.cumsum(counts)]
        self.rows = np.empty(self.starts[-1], dtype=np.int64)
        work[:] = -1
        _fill(*given, work[0], work[1], self.starts[:-1].copy(), self.rows)
        self._keys = np.repeat(np.arange(size), counts) * size + self.rows
        # Runs of columns with the same rows below them share one dense block.
        joined = (work[0, :-1] == np.arange(1, size)) & (counts[:-1] == counts[1:] + 1)
        self._runs = np.r_[0, np.flatnonzero(~joined) + 1, size]
        self._size, self._widest = size, int(counts.max())

    def find(self, rows: Ints, columns: Ints) -> Ints:
        """Return the place of each element or of its mirror image, or -1."""
        keys = np.minimum(rows, columns).astype(np.int64) * self._size + np.maximum(rows, columns)
        places = np.searchsorted(self._keys, keys)
        return np.where(self._keys[places] == keys, places, -1)

    def invert(self, lower: sparse.csc_array) -> Floats:
        """Return the inverse of `lower` times its transpose, at every place."""
        values, column = np.empty(len(self.rows)), np.zeros(self._size)
        given = lower.indptr.astype(np.int64), lower.indices.astype(np.int64), lower.data
        block = np.empty(self._widest**2)
        _recur(*given, self.starts, self.rows, self._runs, column, block, values)
        return values


@kernel
def _fill(
    starts: NDArray, columns: NDArray, parent: NDArray, seen: NDArray, ends: NDArray, out: NDArray
) -> None:
    """Climb the elimination tree from each entry, counting the fill or, given room, listing it."""
    for i in range(len(parent)):
        seen[i] = i
        if len(out):
            out[ends[i]] = i
        ends[i] += 1
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            while seen[j] != i:
                seen[j] = i
                if len(out):
                    out[ends[j]] = i
                ends[j] += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]


@kernel
def _recur(
    l_starts: NDArray,
    l_rows: NDArray,
    l_values: NDArray,
    starts: NDArray,
    rows: NDArray,
    runs: NDArray,
    column: NDArray,
    block: NDArray,
    out: NDArray,
) -> None:
    for run in range(len(runs) - 2, -1, -1):
        first, width = runs[run], runs[run + 1] - runs[run]
        own = rows[starts[first] : starts[first + 1]]
        m = len(own)
        for a in range(width, m):
            place = starts[own[a]]
            for b in range(a, m):
                while rows[place] != own[b]:
                    place += 1
                block[a * m + b] = block[b * m + a] = out[place]
        for a in range(width - 1, -1, -1):
            j = first + a
            for b in range(a, m):
                column[own[b]] = block[a * m + b] = 0.0
            for entry in range(l_starts[j], l_starts[j + 1]):
                column[l_rows[entry]] = l_values[entry]
            new = block[a * m + a + 1 : a * m + m]
            for b in range(a + 1, m):
                weight, known = column[own[b]] / column[j], block[b * m + a + 1 : b * m + m]
                for c in range(len(new)):
                    new[c] -= weight * known[c]
            diagonal = 1.0 / column[j]
            for b in range(a + 1, m):
                diagonal -= column[own[b]] * block[a * m + b]
                out[starts[j] + b - a] = block[b * m + a] = block[a * m + b]
            out[starts[j]] = block[a * m + a] = diagonal / column[j]
