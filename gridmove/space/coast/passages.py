"""Which cells are sea and which faces are open, so that no path crosses land.

Each sea cell stands for one connected piece of water, and a face is open only where the two
cells' pieces meet. Any path through the grid is therefore a path through real water.
"""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from gridmove.errors import GridmoveWarning
from gridmove.space.bounds import spans_globe
from gridmove.space.coast.shore import Shore, least
from gridmove.space.coast.water import Water, find_water, largest_pieces
from gridmove.space.land import land_polygons

if TYPE_CHECKING:
    from pyproj import CRS

# A strait is opened if the way round is more than this many times as long, and a few cells more.
_DETOUR, _DETOUR_CELLS = 3, 4
# Up to this many cells that the grid cannot join to their own sea become land.
_POCKET = 4


def cut_coast(
    land: Any, x_edges: np.ndarray, y_edges: np.ndarray, crs: "CRS | None"
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Shore | None]:
    """Return a grid's `sea`, `open_x`, `open_y` and `shore`, for any kind of land."""
    shape = (y_edges.size - 1, x_edges.size - 1)
    wraps = crs is None and spans_globe(x_edges)
    polygons = land_polygons((x_edges[0], y_edges[0], x_edges[-1], y_edges[-1]), crs, land)
    water = find_water(polygons, x_edges, y_edges, wraps)
    graph = _graph(water.links, np.ones(water.links.shape[1]), water.place.size)

    chosen = np.zeros(water.place.size, dtype=bool)
    largest = largest_pieces(water)
    chosen[largest] = np.bincount(water.place, water.share)[water.place[largest]] >= 0.5 - 1e-9
    if chosen.any():
        _open_straits(water, graph, chosen)
        for piece in _drop_pockets(graph, chosen):
            row, column = divmod(water.place[piece], shape[1])
            warnings.warn(
                f"The cells are too coarse for the strait near ({x_edges[column]:g}, "
                f"{y_edges[row]:g}): the waters on its two sides are not joined in this grid. "
                "If fish pass there, use a smaller step or shift the bounds.",
                GridmoveWarning,
                stacklevel=3,
            )
    sea = np.zeros(shape, dtype=bool)
    sea.flat[water.place[chosen]] = True
    return sea, *_open_faces(water, chosen, shape, wraps), _shore(water, graph, chosen)


def _graph(links: np.ndarray, weights: np.ndarray, size: int) -> csr_array:
    ends = tuple(np.hstack([links, links[::-1]]).astype(np.int32))
    return coo_array((np.tile(weights, 2), ends), shape=(size, size)).tocsr()


def _around(graph: csr_array, piece: int) -> list[int]:
    return graph.indices[graph.indptr[piece] : graph.indptr[piece + 1]].tolist()


def _open_straits(water: Water, graph: csr_array, chosen: np.ndarray) -> None:
    """Add to `chosen` the shortest chains of pieces that join seas or save a long way round."""
    taken = np.zeros(water.place.max() + 1, dtype=bool)
    taken[water.place[chosen]] = True
    usable = chosen | ~taken[water.place]
    links = water.links[:, usable[water.links].all(axis=0) & ~chosen[water.links].all(axis=0)]
    if not chosen[links].any():
        return
    weights = np.where(chosen, 0, 1.5 - water.share)[links].mean(axis=0)
    length, before, source = dijkstra(
        _graph(links, weights, chosen.size),
        indices=np.unique(links[chosen[links]]),
        min_only=True,
        return_predecessors=True,
    )
    # Where the reaches of two sea cells meet, a chain of pieces runs from one to the other.
    meet = np.flatnonzero(source[links[0]] != source[links[1]])
    cost = length[links[:, meet]].sum(axis=0) + weights[meet]
    for a, b in links[:, meet[np.argsort(cost.round(9), kind="stable")]].T:
        chain = []
        for piece in (a, b):
            while before[piece] >= 0:
                chain.append(piece)
                piece = before[piece]
        new = [piece for piece in chain if not chosen[piece]]
        places = water.place[new]
        if taken[places].any() or len(set(places)) < len(new):
            continue  # a cell can stand for only one of its pieces
        limit = _DETOUR * (len(chain) + 1) + _DETOUR_CELLS
        if not _within(graph, chosen, source[a], source[b], limit):
            chosen[new], taken[places] = True, True


def _within(graph: csr_array, chosen: np.ndarray, start: int, goal: int, steps: int) -> bool:
    """Tell whether some steps through chosen pieces lead from start to goal."""
    seen, front = {start}, {start}
    for _ in range(steps):
        front = {p for piece in front for p in _around(graph, piece) if chosen[p]} - seen
        if goal in front:
            return True
        seen |= front
    return False


def _drop_pockets(graph: csr_array, chosen: np.ndarray) -> list[int]:
    """Remove a few cells that are cut off from their own sea, where fish would be trapped.

    Returns, for each larger part that stays cut off, its piece nearest to the main part.
    """
    pieces = np.flatnonzero(chosen)
    body = connected_components(graph, directed=False)[1][pieces]
    part = connected_components(graph[pieces][:, pieces], directed=False)[1]
    size = np.bincount(part)[part]
    main = np.isin(part, part[least(body, -size)])
    chosen[pieces[~main & (size <= _POCKET)]] = False
    apart = ~main & (size > _POCKET)
    if not apart.any():
        return []
    steps = dijkstra(graph, indices=pieces[main], min_only=True)[pieces[apart]]
    return pieces[apart][least(part[apart], steps)].tolist()


def _open_faces(
    water: Water, chosen: np.ndarray, shape: tuple[int, int], wraps: bool
) -> tuple[np.ndarray, np.ndarray]:
    ny, nx = shape
    open_x, open_y = np.zeros((ny, nx + 1), dtype=bool), np.zeros((ny + 1, nx), dtype=bool)
    reaches = np.zeros((4, ny * nx), dtype=bool)
    reaches[:, water.place[chosen]] = water.touches[:, chosen]
    east, west, north, south = reaches.reshape(4, ny, nx)
    open_y[0], open_y[-1] = south[0], north[-1]
    if not wraps:
        open_x[:, 0], open_x[:, -1] = west[:, 0], east[:, -1]
    live = chosen[water.links].all(axis=0)
    open_x[:, 1:].flat[water.place[water.links[0, live & ~water.northward]]] = True
    open_y[1:].flat[water.place[water.links[0, live & water.northward]]] = True
    if wraps:
        open_x[:, 0] = open_x[:, -1]
    return open_x, open_y


def _shore(water: Water, graph: csr_array, chosen: np.ndarray) -> Shore | None:
    """Return the coastal pieces, each with the sea cells that are fewest faces away by water."""
    n = water.outlines.size
    if n == 0:
        return None
    leads = {piece: {int(water.place[piece])} for piece in np.flatnonzero(chosen[:n]).tolist()}
    front = leads
    while front:
        reached: dict[int, set[int]] = {}
        for piece, cells in front.items():
            for other in _around(graph, piece):
                if other < n and other not in leads:
                    reached.setdefault(other, set()).update(cells)
        leads, front = leads | reached, reached
    pairs = sorted((piece, cell) for piece, cells in leads.items() for cell in cells)
    rings = shapely.get_exterior_ring(water.outlines)
    return Shore(
        shapely.get_coordinates(rings),
        shapely.get_num_coordinates(rings).astype(np.int64),
        water.place[:n].copy(),
        np.array(pairs, dtype=np.int64).reshape(-1, 2),
    )
