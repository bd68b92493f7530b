"""Whole-vector steps between the sweeps of the stencil. Lengths are multiples of WIDTH."""

import math

from numpy.typing import NDArray

from gridmove.propagation.compiled import most, routine
from gridmove.propagation.lattice import Lattice
from gridmove.propagation.simd import (
    WIDTH,
    add,
    fma,
    lane_max,
    lane_sum,
    larger,
    load,
    mul,
    splat,
    store,
    sub,
)


@routine
def dot(a: NDArray, b: NDArray) -> float:
    """Return the sum of a * b."""
    total = splat(0.0)
    for i in range(0, len(a), WIDTH):
        total = fma(load(a, i), load(b, i), total)
    return lane_sum(total)


@routine
def largest_gap(a: NDArray, b: NDArray) -> float:
    """Return the greatest of abs(a - b)."""
    gap = splat(0.0)
    for i in range(0, len(a), WIDTH):
        x, y = load(a, i), load(b, i)
        gap = larger(gap, larger(sub(x, y), sub(y, x)))
    return lane_max(gap)


@routine
def norms(a: NDArray) -> tuple[float, float]:
    """Return the sum of abs(a), and its greatest."""
    total = peak = zero = splat(0.0)
    for i in range(0, len(a), WIDTH):
        size = larger(sub(zero, load(a, i)), load(a, i))
        total, peak = add(total, size), larger(peak, size)
    return lane_sum(total), lane_max(peak)


@routine
def clear(out: NDArray) -> None:
    """Set `out` to 0."""
    for i in range(0, len(out), WIDTH):
        store(out, i, splat(0.0))


@routine
def copy(out: NDArray, a: NDArray) -> None:
    """Set `out` to a."""
    for i in range(0, len(out), WIDTH):
        store(out, i, load(a, i))


@routine
def set_scaled(out: NDArray, scale: float, a: NDArray) -> None:
    """Set `out` to scale * a."""
    for i in range(0, len(out), WIDTH):
        store(out, i, mul(load(a, i), splat(scale)))


@routine
def set_product(out: NDArray, scale: float, a: NDArray, b: NDArray) -> None:
    """Set `out` to scale * a * b."""
    for i in range(0, len(out), WIDTH):
        store(out, i, mul(mul(load(a, i), load(b, i)), splat(scale)))


@routine
def add_product(out: NDArray, scale: float, a: NDArray, b: NDArray) -> None:
    """Add scale * a * b to `out`."""
    for i in range(0, len(out), WIDTH):
        store(out, i, fma(mul(load(a, i), load(b, i)), splat(scale), load(out, i)))


@routine
def fill_window(lattice: Lattice, logs: NDArray, out: NDArray) -> float:
    """Set `out` to a window scaled to a peak of 1, and return the log of the scale.

    `logs` has the log of a factor for each row of the lattice, then for each column.
    """
    n_rows, pitch, block = lattice.n_rows, lattice.pitch, lattice.block
    row_peak = column_peak = -math.inf
    for row in range(n_rows):
        row_peak = most(row_peak, logs[row])
    for column in range(block):
        column_peak = most(column_peak, logs[n_rows + column])
    for column in range(block):  # the empty bottom row holds the columns' factors for now
        out[column] = math.exp(logs[n_rows + column] - column_peak)
    for column in range(block, pitch, WIDTH):
        store(out, column, load(out, column - block))
    for row in range(n_rows):
        factor = splat(math.exp(logs[row] - row_peak))
        for column in range(0, pitch, WIDTH):
            i = (row + 1) * pitch + column
            store(out, i, mul(mul(factor, load(out, column)), load(lattice.occupied, i)))
    clear(out[:pitch])
    return row_peak + column_peak


@routine
def add_margins(lattice: Lattice, a: NDArray, b: NDArray, out: NDArray) -> None:
    """Add the sums of a * b along each row and each column to `out`: `fill_window`'s adjoint."""
    n_rows, pitch, block = lattice.n_rows, lattice.pitch, lattice.block
    for row in range(n_rows):
        total = splat(0.0)
        for k in range(lattice.behaviours):
            for column in range(0, block, WIDTH):
                i, j = (row + 1) * pitch + k * block + column, n_rows + column
                total = fma(load(a, i), load(b, i), total)
                store(out, j, fma(load(a, i), load(b, i), load(out, j)))
        out[row] += lane_sum(total)
