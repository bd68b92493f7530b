"""Laying paths out in steps, finding times on them, and telling where they leave the sea."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Floats, Ints
from gridmove.likelihood.grid.plan import ranges
from gridmove.likelihood.kalman.filter import Paths
from gridmove.model.model import Model
from gridmove.propagation.schedule import NONE
from gridmove.space.grid import Grid

_ROUNDING = 1e-9  # in days or in cells


def lay_paths(
    model: Model,
    number: Callable[[Ints, Floats], Ints],
    origin: Floats,
    length: Floats,
    path: Ints,
    time: Floats,
    fix: Ints,
    seen: Floats,
) -> Paths:
    """Return paths through *marks*, in whole days from each mark and then the rest of the way.

    The marks have a `path`, a `time` and a `fix` or NONE, and are sorted by the first two. Each
    path starts at its first mark. `number` gives the set of rates of each layer of time and length.
    """
    starts = np.diff(path, prepend=NONE) != 0
    gap = np.where(starts, 0.0, np.diff(time, prepend=0.0))
    steps = np.maximum(np.ceil(gap - _ROUNDING), gap > 0).astype(np.int64)
    mark, place = ranges(steps + (starts | (fix != NONE)))
    times = np.where(place + 1 < steps[mark], time[mark - 1] + (place + 1), time[mark])
    passes = place < steps[mark]
    fixes = np.roll(np.where(passes | starts[mark], NONE, fix[mark]), -1)

    moving = np.flatnonzero(np.roll(passes, -1))
    own, layers = path[mark[moving]], model.timeline.holding(times[moving])
    new = (np.diff(own, prepend=NONE) != 0) | (np.diff(layers, prepend=0) != 0)
    lengths = model.length_state(length[own[new]], time[starts][own[new]], layers[new])
    layer = np.full(len(mark), NONE, dtype=np.int32)
    layer[moving] = number(layers[new], lengths)[np.cumsum(new) - 1]
    first = np.append(np.flatnonzero(starts[mark]), len(mark))
    origin, seen = (np.array(x, dtype=float, order="C") for x in (origin, seen))
    return Paths(first, origin, times, layer, fixes.astype(np.int32), seen)


def lay_releases(
    model: Model,
    number: Callable[[Ints, Floats], Ints],
    origin: Floats,
    length: Floats,
    released: Floats,
    stop: Floats,
) -> Paths:
    """Return paths with no fixes, from each release to its stop, which must be later."""
    path, time = np.repeat(np.arange(len(stop)), 2), np.column_stack([released, stop]).ravel()
    none = np.full(len(path), NONE)
    return lay_paths(model, number, origin, length, path, time, none, np.empty((0, 2)))


def step_holding(paths: Paths, path: Ints, time: Floats, ending: bool) -> Ints:
    """Return the node that begins the step just after each time, or with `ending` just before."""
    keys = ranges(np.diff(paths.first))[0] + 1j * paths.time  # sorted by path, then by time
    node = np.searchsorted(keys, path + 1j * time, side="left" if ending else "right") - 1
    return np.clip(node, paths.first[path], paths.first[path + 1] - 2)


def find_times(paths: Paths, path: Ints, time: Floats) -> tuple[Ints, Floats]:
    """Return the node before each time, and how far through its step the time is."""
    node = step_holding(paths, path, time, ending=True)
    return node, (time - paths.time[node]) / (paths.time[node + 1] - paths.time[node])


def between(state: Floats, node: Ints, share: Floats) -> Floats:
    """Return the states part of the way through steps, which is what shorter steps would give."""
    return state[node] + share[:, None] * (state[node + 1] - state[node])


def into_cells(grid: Grid, x: Floats, y: Floats, cell: Ints) -> Floats:
    """Return (n, 2) positions, each moved to the nearest point of its cell if it has one."""
    at = np.column_stack([x, y])
    centre = np.column_stack([grid.x[grid.columns[cell]], grid.y[grid.rows[cell]]])
    if grid.wraps:
        centre[:, 0] += 360 * np.rint((x - centre[:, 0]) / 360)
    half = np.array([grid.step_x, grid.step_y]) / 2
    away = (np.abs(at - centre) > half * (1 + _ROUNDING)) & (cell != NONE)[:, None]
    inner = half * (1 - 1e-6)  # an edge may belong to the next cell
    return np.where(away, np.clip(at, centre - inner, centre + inner), at)


def _cells_under(grid: Grid, state: Floats) -> Ints:
    ny, nx = grid.shape
    column = np.floor((state[:, 0] - grid.x_edges[0]) / grid.step_x + _ROUNDING)
    row = np.floor((state[:, 1] - grid.y_edges[0]) / grid.step_y + _ROUNDING)
    column = column % nx if grid.wraps else column
    inside = (column >= 0) & (column < nx) & (row >= 0) & (row < ny)
    place = np.where(inside, row * nx + column, 0).astype(np.int64)
    return np.where(inside, grid.numbers.ravel()[place], NONE)


def aground(grid: Grid, before: Floats, after: Floats) -> NDArray[np.bool_]:
    """Return which moves of a mean end on land or off the grid, or cross land between two cells."""
    old, new = _cells_under(grid, before), _cells_under(grid, after)
    across = np.abs(grid.columns[new] - grid.columns[old])
    across = np.minimum(across, grid.shape[1] - across) if grid.wraps else across
    adjacent = across + np.abs(grid.rows[new] - grid.rows[old]) == 1
    blocked = adjacent & (grid.neighbours[:, old] != new).all(axis=0)
    return (new == NONE) | (old == NONE) | blocked | (grid.component[old] != grid.component[new])


def stranded_by(grid: Grid, paths: Paths, state: Floats) -> NDArray[np.bool_]:
    """Return, for each node, whether its path has run aground by then."""
    hits = np.append(False, aground(grid, state[:-1], state[1:]))
    hits[paths.first[:-1]] = False
    so_far = np.cumsum(hits)
    return so_far > np.repeat(so_far[paths.first[:-1]], np.diff(paths.first))


def stranded_at(
    grid: Grid, paths: Paths, state: Floats, node: Ints, share: Floats
) -> NDArray[np.bool_]:
    """Return whether paths have run aground by part of the way through steps."""
    now = between(state, node, share)
    return stranded_by(grid, paths, state)[node] | aground(grid, state[node], now)
