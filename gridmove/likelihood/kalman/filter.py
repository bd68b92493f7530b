"""The compiled filter: a mean and two variances along each path, with the adjoint."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove.model.rates.faces import LOG_LIMIT
from gridmove.propagation.compiled import inline, kernel, least, most, pin, routine
from gridmove.space.interpolate import Centres, read_cells, read_network, weigh

_LAST_LATITUDE = 89.0  # nearer the pole, a degree of longitude is taken to shrink no more


class Scene(NamedTuple):
    """The fields that paths read, as *channels*. The currents, if any, are the last two."""

    centres: Centres
    sphere: bool
    currents: bool
    mapped: bool  # whether three more readings, of `LayerValues.maps`, follow the channels
    source: NDArray  # (layers, channels): the row of `maps` or of `networks`
    axis: NDArray  # (channels,): along which a network is differentiated, or -1
    maps: NDArray  # (rows, cells), or empty
    networks: NDArray  # (rows, nodes, 4), or empty
    channel: NDArray  # (splines,): its field. For taxis, the differences by x and y follow
    is_taxis: NDArray  # (splines,)
    knots: NDArray  # (splines, most knots), filled up with infinity
    cubic: NDArray  # (layers, splines): the set of cubics


class LayerValues(NamedTuple):
    """What varies between layers of movement, or its gradient."""

    cubics: NDArray  # (sets, pieces, 4). As a gradient, (layers * terms, pieces, 4)
    log_diffusion: NDArray  # (layers,)
    stretch: NDArray  # (layers, 2): multiplies D along x and y
    advection: NDArray  # (layers,)
    maps: NDArray  # (layers or 0, 3, cells): more log D, and more drift along x and y


class Paths(NamedTuple):
    """Paths as runs of *nodes*. From a node, time passes or a fix is taken in, or the path ends."""

    first: NDArray  # (paths + 1,): each path's first node
    origin: NDArray  # (paths, 2)
    time: NDArray  # (nodes,): in days
    layer: NDArray  # (nodes,): the layer of movement as time passes, or -1
    fix: NDArray  # (nodes,): the fix that is taken in, or -1
    seen: NDArray  # (fixes, 2): their positions


class Trail(NamedTuple):
    """What the filter leaves at each node. Last axes of 3 hold a value and its two slopes."""

    state: NDArray  # (nodes, 4): the mean along x and y, then the variances
    cells: NDArray  # (nodes, centres)
    weights: NDArray  # (nodes, centres, 3)
    afloat: NDArray  # (nodes, 3)
    readings: NDArray  # (nodes, channels, 3)
    misfit: NDArray  # (paths,): minus the log density of its fixes


def empty_trail(scene: Scene, paths: Paths) -> Trail:
    """Return room for what the filter leaves."""
    n, size = len(paths.time), scene.centres.side**2
    return Trail(
        np.empty((n, 4)),
        np.empty((n, size), dtype=np.int64),
        np.empty((n, size, 3)),
        np.empty((n, 3)),
        np.empty((n, len(scene.axis) + 3 * scene.mapped, 3)),
        np.zeros(len(paths.origin)),
    )


@inline
def _piece(knots: NDArray, value: float) -> tuple[int, float]:
    piece = 0
    while piece < len(knots) and knots[piece] <= value:
        piece += 1
    return piece, value - knots[most(piece - 1, 0)]


@routine
def _rates(
    scene: Scene, layers: LayerValues, m: int, readings: NDArray, y: float
) -> tuple[float, float, float, float, float, float]:
    """Return h's slopes by x and y, the other drift, D, and the x in a unit of distance."""
    h_x, h_y, log_d = 0.0, 0.0, layers.log_diffusion[m]
    for term in range(len(scene.channel)):
        c = scene.channel[term]
        piece, t = _piece(scene.knots[term], readings[c, 0])
        cubic = layers.cubics[scene.cubic[m, term], piece]
        if scene.is_taxis[term]:
            slope = (3.0 * cubic[3] * t + 2.0 * cubic[2]) * t + cubic[1]
            h_x += slope * readings[c + 1, 0]
            h_y += slope * readings[c + 2, 0]
        else:
            log_d += ((cubic[3] * t + cubic[2]) * t + cubic[1]) * t + cubic[0]
    u, v, wide, n = 0.0, 0.0, 1.0, len(scene.axis)
    if scene.currents:
        u, v = layers.advection[m] * readings[n - 2, 0], layers.advection[m] * readings[n - 1, 0]
    if scene.mapped:
        log_d, u, v = log_d + readings[n, 0], u + readings[n + 1, 0], v + readings[n + 2, 0]
    if scene.sphere:
        wide = 1.0 / math.cos(math.radians(least(abs(y), _LAST_LATITUDE)))
    return h_x, h_y, u, v, math.exp(log_d) if abs(log_d) < LOG_LIMIT else math.nan, wide


@inline
def _surprise(scene: Scene, axis: int, seen: float, mean: float) -> float:
    gap = seen - mean
    return gap - 360.0 * np.rint(gap / 360.0) if axis == 0 and scene.centres.wraps else gap


@kernel
def advance(view: Scene, tables: LayerValues, paths: Paths, noise: NDArray, trail: Trail) -> None:
    """Fill the trail. `noise` has the variance of each fix on each axis."""
    scene, layers, state = pin(view), pin(tables), trail.state
    for path in range(len(paths.origin)):
        start = paths.first[path]
        for axis in range(2):
            state[start, axis], state[start, 2 + axis] = paths.origin[path, axis], 0.0
        for k in range(start, paths.first[path + 1] - 1):
            fix = paths.fix[k]
            if fix >= 0:
                for axis in range(2):
                    mean, spread = state[k, axis], state[k, 2 + axis]
                    gap = _surprise(scene, axis, paths.seen[fix, axis], mean)
                    total, gain = spread + noise[fix, axis], 1.0
                    if total != 0.0:  # otherwise an exact fix is repeated, which says nothing
                        gain = spread / total
                        trail.misfit[path] += (math.log(math.tau * total) + gap * gap / total) / 2
                    state[k + 1, axis] = mean + gain * gap
                    state[k + 1, 2 + axis] = gain * noise[fix, axis]
                continue
            x, y, m, readings = state[k, 0], state[k, 1], paths.layer[k], trail.readings[k]
            weigh(scene.centres, x, y, trail.cells[k], trail.weights[k], trail.afloat[k])
            for c in range(len(scene.axis)):
                row = scene.source[m, c]
                if len(scene.networks):
                    read_network(scene.networks[row], scene.axis[c], x, y, readings[c])
                else:
                    read_cells(scene.maps[row], trail.cells[k], trail.weights[k], readings[c])
            for c in range(3 * scene.mapped):
                own = readings[len(scene.axis) + c]
                read_cells(layers.maps[m, c], trail.cells[k], trail.weights[k], own)
            h_x, h_y, u, v, d, wide = _rates(scene, layers, m, readings, y)
            years = (paths.time[k + 1] - paths.time[k]) / DAYS_PER_YEAR
            moving = years * trail.afloat[k, 0]
            state[k + 1, 0] = x + moving * (h_x * wide + u) * wide
            state[k + 1, 1] = y + moving * (h_y + v)
            state[k + 1, 2] = state[k, 2] + 2.0 * years * d * layers.stretch[m, 0] * wide * wide
            state[k + 1, 3] = state[k, 3] + 2.0 * years * d * layers.stretch[m, 1]


@inline
def _add_slopes(d_node: NDArray, d_value: float, reading: NDArray) -> None:
    d_node[0] += d_value * reading[1]
    d_node[1] += d_value * reading[2]


@kernel
def advance_adjoint(
    view: Scene,
    tables: LayerValues,
    paths: Paths,
    noise: NDArray,
    trail: Trail,
    d_state: NDArray,
    d_layers: LayerValues,
    d_noise: NDArray,
) -> None:
    """Add the gradient of the misfits and of what `d_state` stands for, which is used up."""
    scene, layers, state, n_terms = pin(view), pin(tables), trail.state, len(view.channel)
    for path in range(len(paths.origin)):
        for k in range(paths.first[path + 1] - 2, paths.first[path] - 1, -1):
            here, after = d_state[k], d_state[k + 1]
            fix = paths.fix[k]
            if fix >= 0:
                for axis in range(2):
                    spread, own = state[k, 2 + axis], noise[fix, axis]
                    total = spread + own
                    if total != 0.0:
                        z = _surprise(scene, axis, paths.seen[fix, axis], state[k, axis]) / total
                        gain, rest, d_total = spread / total, own / total, (1 / total - z * z) / 2
                        d_mean, d_spread = after[axis], after[2 + axis]
                        here[axis] += d_mean * rest - z
                        here[2 + axis] += d_total + (d_mean * z + d_spread * rest) * rest
                        d_noise[fix, axis] = d_total + (d_spread * gain - d_mean * z) * gain
                continue
            for i in range(4):
                here[i] += after[i]
            y, m, readings = state[k, 1], paths.layer[k], trail.readings[k]
            h_x, h_y, u, v, d, wide = _rates(scene, layers, m, readings, y)
            years, n = (paths.time[k + 1] - paths.time[k]) / DAYS_PER_YEAR, len(scene.axis)
            d_afloat = after[0] * (h_x * wide + u) * wide + after[1] * (h_y + v)
            _add_slopes(here, years * d_afloat, trail.afloat[k])
            moving = years * trail.afloat[k, 0]
            d_east, d_north = after[0] * moving * wide, after[1] * moving
            d_log_x = after[2] * 2.0 * years * d * layers.stretch[m, 0] * wide * wide
            d_log_y = after[3] * 2.0 * years * d * layers.stretch[m, 1]
            d_log = d_log_x + d_log_y
            d_layers.log_diffusion[m] += d_log
            d_layers.stretch[m, 1] += d_log_y
            if scene.sphere and abs(y) < _LAST_LATITUDE:
                d_log_wide = d_east * (2.0 * h_x * wide + u) + 2.0 * d_log_x
                here[1] += d_log_wide * math.radians(wide * math.sin(math.radians(y)))
            if scene.currents:
                d_layers.advection[m] += d_east * readings[n - 2, 0] + d_north * readings[n - 1, 0]
                _add_slopes(here, d_east * layers.advection[m], readings[n - 2])
                _add_slopes(here, d_north * layers.advection[m], readings[n - 1])
            for c in range(3 * scene.mapped):
                d_own = d_log if c == 0 else d_east if c == 1 else d_north
                _add_slopes(here, d_own, readings[n + c])
                for j in range(trail.cells.shape[1]):
                    d_layers.maps[m, c, trail.cells[k, j]] += d_own * trail.weights[k, j, 0]
            for term in range(n_terms):
                c = scene.channel[term]
                piece, t = _piece(scene.knots[term], readings[c, 0])
                cubic = layers.cubics[scene.cubic[m, term], piece]
                d_cubic = d_layers.cubics[m * n_terms + term, piece]
                slope = (3.0 * cubic[3] * t + 2.0 * cubic[2]) * t + cubic[1]
                d_level, d_slope = d_log, 0.0
                if scene.is_taxis[term]:
                    d_level = 0.0
                    d_slope = d_east * wide * readings[c + 1, 0] + d_north * readings[c + 2, 0]
                    _add_slopes(here, d_east * wide * slope, readings[c + 1])
                    _add_slopes(here, d_north * slope, readings[c + 2])
                bend = 6.0 * cubic[3] * t + 2.0 * cubic[2]
                _add_slopes(here, d_level * slope + d_slope * bend, readings[c])
                d_cubic[0] += d_level
                d_cubic[1] += d_level * t + d_slope
                d_cubic[2] += (d_level * t + 2.0 * d_slope) * t
                d_cubic[3] += (d_level * t + 3.0 * d_slope) * t * t
