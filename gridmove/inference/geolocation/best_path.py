"""The most probable sequence of states of one fish, by Viterbi's method, and its route by sea."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.special import logsumexp

from gridmove._core.types import Floats, Ints
from gridmove.inference.geolocation.fish_record import Ending
from gridmove.inference.geolocation.forward_backward import Passes
from gridmove.propagation.chain import FAR_TAIL, series_length
from gridmove.propagation.compiled import kernel
from gridmove.propagation.poisson import instant_weights
from gridmove.space.grid import Grid

# The search costs the square of the number of states, so it keeps to the likely ones.
_MOST_STATES = 400
_NEGLIGIBLE = 1e-12


def best_path(passes: Passes, times: Floats) -> tuple[Floats, Ints]:
    """Return those of `times` up to the likeliest ending, and the most probable states at them."""
    passes = _with_one_ending(passes, times)
    times = times[times <= passes.record.end]
    moments = passes.index(times)
    states = [np.flatnonzero(passes.motion.log_start > -np.inf)]
    score = passes.motion.log_start[states[0]]
    origins = []
    for a, b in pairwise(moments):
        smoothed = passes.before[b] + passes.after[b]
        likely = np.argsort(-smoothed, kind="stable")[:_MOST_STATES]
        likely = likely[smoothed[likely] > smoothed.max() + np.log(_NEGLIGIBLE)]
        with np.errstate(divide="ignore"):
            options = score[:, None] + np.log(_transitions(passes, a, b, states[-1], likely))
        score = options.max(axis=0) + (passes.seen[b][likely] if b in passes.seen else 0.0)
        origins.append(options.argmax(axis=0))
        states.append(likely)
    places = [int(np.argmax(score + passes.after[moments[-1], states[-1]]))]
    for origin in reversed(origins):
        places.append(origin[places[-1]])
    return times, np.array([own[j] for own, j in zip(states, reversed(places), strict=True)])


def _with_one_ending(passes: Passes, times: Floats) -> Passes:
    """Settle the candidate and the time first: left free, the shortest path would always win."""
    record, motion = passes.record, passes.motion
    ending = record.endings[int(passes.shares.argmax())]
    if ending.fleets is not None:
        times = times[times < ending.end]
        within = times[times >= ending.start]
        density = [
            logsumexp(passes.before[k] + motion.log_ending(ending, time))
            for k, time in zip(passes.index(within), within, strict=True)
        ]
        time = within[np.argmax(density)]
        ending = Ending(time, time, motion.log_ending(ending, time))
    elif len(record.endings) == 1:
        return passes
    return Passes(motion, replace(record, endings=[ending]), times[times <= ending.end])


def _transitions(passes: Passes, a: int, b: int, sources: Ints, targets: Ints) -> Floats:
    """Return the chances of going from states at moment a to states at moment b."""
    # Cut the series where more jumps are negligible even given the record, however odd that is.
    ahead = (passes.after[b] + passes.seen.get(b, 0.0)).max()
    surprise = logsumexp(passes.before[a]) + ahead - passes.log_total
    tolerance = max(_NEGLIGIBLE * np.exp(-max(surprise, 0.0)), FAR_TAIL)
    chains = [passes.motion.jumps_at(time) for time in passes.times[a:b]]
    means = np.diff(passes.times[a : b + 1]) * [chain.rate for chain in chains]
    counts = np.array([series_length(mean, tolerance) for mean in means])
    weights = np.zeros((len(means), counts.max() + 1))
    for mean, count, row in zip(means, counts, weights, strict=True):
        instant_weights(mean, count, row)
    jumps = sparse.vstack([chain.jump for chain in chains], format="csr")
    out, n = np.empty((len(sources), len(targets))), jumps.shape[1]
    pattern = jumps.indptr.astype(np.int64), jumps.indices.astype(np.int64)
    work = np.zeros((3, n)), np.zeros((2, n), dtype=np.int64)
    _local_rows(*pattern, jumps.data, weights, counts, sources, targets, *work, out)
    return out


@kernel
def _local_rows(
    starts: NDArray,
    columns: NDArray,
    chances: NDArray,
    weights: NDArray,
    counts: NDArray,
    sources: NDArray,
    targets: NDArray,
    vectors: NDArray,
    lists: NDArray,
    out: NDArray,
) -> None:
    """Run the series from each source, over only the cells that it has reached."""
    term, following, total, reached, mark = vectors[0], vectors[1], vectors[2], lists[0], lists[1]
    for s in range(len(sources)):
        reached[0], mark[sources[s]], total[sources[s]], size = sources[s], s + 1, 1.0, 1
        for piece in range(len(counts)):
            for j in range(size):
                term[reached[j]] = total[reached[j]]
                total[reached[j]] *= weights[piece, 0]
            for k in range(1, counts[piece] + 1):
                for j in range(size):
                    row = piece * len(term) + reached[j]
                    for entry in range(starts[row], starts[row + 1]):
                        cell = columns[entry]
                        following[cell] += term[reached[j]] * chances[entry]
                        if mark[cell] != s + 1:
                            mark[cell], reached[size] = s + 1, cell
                            size += 1
                for j in range(size):
                    cell = reached[j]
                    term[cell], following[cell] = following[cell], 0.0
                    total[cell] += weights[piece, k] * term[cell]
        for j in range(len(targets)):
            out[s, j] = total[targets[j]]
        for j in range(size):
            term[reached[j]], total[reached[j]] = 0.0, 0.0


def route_by_sea(grid: Grid, times: Floats, cells: Ints) -> tuple[Floats, Ints]:
    """Fill in the cells of a shortest way by sea between those of a path, evenly in time."""
    side, cell = np.nonzero(grid.neighbours >= 0)
    links = (grid.distance[side, cell], (cell, grid.neighbours[side, cell]))
    graph = sparse.csr_matrix(links, shape=(grid.n_cells, grid.n_cells))
    when, where = [times[0]], [cells[0]]
    for (start, end), (here, there) in zip(pairwise(times), pairwise(cells), strict=True):
        way = [there]
        if here != there:
            back = dijkstra(graph, indices=here, return_predecessors=True)[1]
            while back[way[-1]] != here:
                way.append(back[way[-1]])
        where += way[::-1]
        when += list(np.linspace(start, end, len(way) + 1)[1:])
    return np.array(when), np.array(where)
