"""The layout of cells in memory: padded rows, so that a neighbour is always a fixed step away."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove.propagation.simd import WIDTH, aligned_zeros

EAST, WEST, NORTH, SOUTH = range(4)
MOST_BEHAVIOURS = 4  # the stencil is written out for these


class Lattice(NamedTuple):
    """States in a flat vector of `size` slots, with an empty row below and above.

    A state is `behaviour * n_cells + cell`. Each row holds its cells once for each behaviour, side
    by side, so a switch of behaviour is a fixed step too. Where the rows are rings, a ghost slot at
    each end of a behaviour's block repeats the cell at the other end.
    """

    pitch: int  # slots from one row to the next
    n_rows: int
    size: int
    ring: int  # columns in a ring, or 0 if the rows have ends
    slots: NDArray[np.int64]  # of each state
    occupied: NDArray[np.float64]  # 1 in a state's slot, else 0
    linked: NDArray[np.float64]  # (4, size): 1 where that side leads to another cell
    behaviours: int
    block: int  # slots from one behaviour to the next
    runs: NDArray[np.int64]  # slots [from, to) that hold the states, and then an empty run
    row_runs: NDArray[np.int64]  # for each row, the first run that does not end before it


def make_lattice(
    shape: tuple[int, int],
    rows: NDArray,
    columns: NDArray,
    neighbours: NDArray,
    wraps: bool,
    behaviours: int = 1,
) -> Lattice:
    """Lay out the cells at `rows` and `columns`. A negative neighbour is no neighbour."""
    if not 1 <= behaviours <= MOST_BEHAVIOURS:
        raise ValueError(f"A lattice holds 1 to {MOST_BEHAVIOURS} behaviours, not {behaviours}.")
    n_rows, n_columns = shape
    block = -(-(n_columns + 2 * wraps) // WIDTH) * WIDTH
    pitch = behaviours * block
    # An odd number of cache lines keeps successive vectors out of each other's cache sets.
    size = ((n_rows + 2) * pitch // WIDTH | 1) * WIDTH
    first = ((rows + 1) * pitch + columns + wraps).astype(np.int64)
    slots = (block * np.arange(behaviours)[:, None] + first).ravel()
    occupied, linked = aligned_zeros(size), aligned_zeros(4, size)
    occupied[slots] = 1
    linked[:, slots] = np.tile(neighbours >= 0, behaviours)
    sizes = int(pitch), int(n_rows), int(size), int(n_columns if wraps else 0)
    runs = _runs(slots, size)
    row_runs = np.searchsorted(runs[:, 1], pitch * np.arange(n_rows + 2), side="right")
    blocks = int(behaviours), int(block), runs, row_runs
    return Lattice(*sizes, slots, occupied, linked, *blocks)


def _runs(slots: NDArray, size: int) -> NDArray[np.int64]:
    """Return the stretches of whole vectors that a sweep must visit. It skips only wide land."""
    starts = np.unique(slots // WIDTH) * WIDTH
    apart = np.diff(starts) > 4 * WIDTH
    runs = np.column_stack([starts[np.append(True, apart)], starts[np.append(apart, True)] + WIDTH])
    return np.vstack([runs, [size, size]]).astype(np.int64)


def spread(lattice: Lattice, values: NDArray, ghosts: bool = False) -> NDArray[np.float64]:
    """Move the last axis from states to slots. Other slots get 0, or with `ghosts` their state's.

    A last axis of cells gives every behaviour the same values.
    """
    out, slots = aligned_zeros(*values.shape[:-1], lattice.size), lattice.slots
    if values.shape[-1] == len(slots):
        out[..., slots] = values
    else:
        out[..., slots.reshape(lattice.behaviours, -1)] = values[..., None, :]
    if ghosts and lattice.ring:
        starts = np.arange(lattice.pitch, (lattice.n_rows + 1) * lattice.pitch, lattice.block)
        out[..., starts] = out[..., starts + lattice.ring]
        out[..., starts + lattice.ring + 1] = out[..., starts + 1]
    return out


def links(lattice: Lattice) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
    """Return the side, the state and the neighbouring state of every link."""
    side, cell = np.nonzero(lattice.linked[:, lattice.slots])
    numbers = spread(lattice, np.arange(len(lattice.slots)), ghosts=True).astype(np.int64)
    steps = np.array([1, -1, lattice.pitch, -lattice.pitch])
    return side, cell, numbers[lattice.slots[cell] + steps[side]]


def switches(lattice: Lattice) -> tuple[NDArray[np.int64], tuple[NDArray[np.int64], ...]]:
    """Return the state that each *turn* leads to from each state, and its place in `switching`.

    Turn t, from 1, is the switch from behaviour k to behaviour k + t, counted round. The arrays are
    (turns, states).
    """
    count, n = lattice.behaviours, len(lattice.slots)
    other = (np.arange(n) + np.arange(1, count)[:, None] * (n // count)) % n
    return other, (np.broadcast_to(np.arange(n) * count // n, other.shape), other * count // n)


def window_places(lattice: Lattice) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return where a window keeps the factor of each state's row, and that of its column.

    A window has `n_rows + block` factors, since it is the same for every behaviour.
    """
    row, column = np.divmod(lattice.slots, lattice.pitch)
    return row - 1, column % lattice.block + lattice.n_rows
