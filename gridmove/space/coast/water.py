"""The water in each cell as connected pieces, and which pieces meet across a face."""

from typing import NamedTuple

import numpy as np
import shapely

from gridmove.space.coast.shore import least, matches
from gridmove.space.land import polygons_of

# Less than this share of a cell's area, or of a face's length, is rounding.
_SLIVER = 1e-6
_ON_FACE = 1e-9


class Water(NamedTuple):
    """A graph of pieces of water. A cell's place is ``row * nx + column``.

    Attributes
    ----------
    place, share : numpy.ndarray
        Each piece's cell, and its share of the cell's area.
    outlines : numpy.ndarray
        Polygons of the first pieces: all but the whole cells that are away from land.
    links : numpy.ndarray
        (2, n_links) pieces that share a stretch of a face, the western or southern one first.
    northward : numpy.ndarray
        Whether each link crosses a north face, as against an east face.
    touches : numpy.ndarray
        (4, n_pieces) whether a piece reaches its cell's east, west, north and south side.
    """

    place: np.ndarray
    share: np.ndarray
    outlines: np.ndarray
    links: np.ndarray
    northward: np.ndarray
    touches: np.ndarray


def find_water(
    land: shapely.Geometry, x_edges: np.ndarray, y_edges: np.ndarray, wraps: bool
) -> Water:
    """Cut the water between some land into cells, and link the pieces."""
    whole, outlines, place = _cut(land, x_edges, y_edges)
    ny, nx = whole.shape
    places = np.arange(ny * nx).reshape(ny, nx)
    # The place beyond each east face and each north face, or -1.
    beyond = (np.roll(places, -1, axis=1), np.roll(places, -1, axis=0))
    beyond[1][-1] = -1
    if not wraps:
        beyond[0][:, -1] = -1

    whole = whole.ravel()
    pairs = [np.stack([places[other >= 0], other[other >= 0]]) for other in beyond]
    rim = np.unique(np.concatenate([p[:, whole[p[0]] != whole[p[1]]].ravel() for p in pairs]))
    rim = rim[whole[rim]]
    row, column = np.divmod(rim, nx)
    boxes = shapely.box(x_edges[column], y_edges[row], x_edges[column + 1], y_edges[row + 1])
    outlines, place = np.concatenate([outlines, boxes]), np.concatenate([place, rim])
    order = np.lexsort((-shapely.area(outlines), place))
    outlines = outlines[order]
    place = np.concatenate([place[order], np.setdiff1d(np.flatnonzero(whole), rim)])
    share = np.ones(place.size)
    share[: outlines.size] = shapely.area(outlines) / _cell_area(x_edges, y_edges)

    sides = _stretches(outlines, place, x_edges, y_edges)
    touches = np.tile(whole[place], (4, 1))
    for side, (piece, _, _) in enumerate(sides):
        touches[side, piece] = True
    piece_at = np.zeros(ny * nx, dtype=np.int64)
    piece_at[place] = np.arange(place.size)
    links = []
    for axis, pair in enumerate(pairs):
        (a, a_low, a_high), (b, b_low, b_high) = sides[2 * axis : 2 * axis + 2]
        i, j = matches(beyond[axis].ravel()[place[a]], place[b])
        shared = np.minimum(a_high[i], b_high[j]) - np.maximum(a_low[i], b_low[j]) > _SLIVER
        coastal = np.stack([a[i[shared]], b[j[shared]]])
        coastal = np.unique(coastal[:, ~whole[place[coastal]].all(axis=0)], axis=1)
        links.append(np.hstack([coastal, piece_at[pair[:, whole[pair].all(axis=0)]]]))
    northward = np.repeat([False, True], [each.shape[1] for each in links])
    return Water(place, share, outlines, np.hstack(links), northward, touches)


def largest_pieces(water: Water) -> np.ndarray:
    """Return the largest piece of each cell that holds water."""
    return least(water.place, -water.share)


def _cell_area(x_edges: np.ndarray, y_edges: np.ndarray) -> float:
    return float((x_edges[1] - x_edges[0]) * (y_edges[1] - y_edges[0]))


def _cut(
    land: shapely.Geometry, x_edges: np.ndarray, y_edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return which cells are all water, and the pieces in the others with their places.

    Blocks of cells are halved until they are all water, all land or one cell, so the work grows
    with the length of the coast and not with the number of cells.
    """
    ny, nx = y_edges.size - 1, x_edges.size - 1
    cell_area = _cell_area(x_edges, y_edges)
    whole = np.zeros((ny, nx), dtype=bool)
    frame = shapely.box(x_edges[0], y_edges[0], x_edges[-1], y_edges[-1])
    blocks = [(frame.difference(land), 0, nx, 0, ny)]
    pieces: list[shapely.Polygon] = []
    places: list[int] = []
    while blocks:
        water, i0, i1, j0, j1 = blocks.pop()
        box = shapely.box(x_edges[i0], y_edges[j0], x_edges[i1], y_edges[j1])
        water = water.intersection(box)
        if water.geom_type == "GeometryCollection":
            water = shapely.multipolygons(polygons_of(water)) or shapely.Polygon()
        if water.area < _SLIVER * cell_area:
            continue
        if box.area - water.area < _ON_FACE * cell_area:
            whole[j0:j1, i0:i1] = True
        elif i1 - i0 == j1 - j0 == 1:
            parts = [p for p in shapely.get_parts(water) if p.area >= _SLIVER * cell_area]
            pieces += parts
            places += [j0 * nx + i0] * len(parts)
        elif i1 - i0 >= j1 - j0:
            middle = (i0 + i1) // 2
            blocks += [(water, i0, middle, j0, j1), (water, middle, i1, j0, j1)]
        else:
            middle = (j0 + j1) // 2
            blocks += [(water, i0, i1, j0, middle), (water, i0, i1, middle, j1)]
    return whole, np.array(pieces, dtype=object), np.array(places, dtype=np.int64)


def _stretches(
    outlines: np.ndarray, place: np.ndarray, x_edges: np.ndarray, y_edges: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return, for each side, the pieces that run along it, and from where to where (0 to 1)."""
    points, piece = shapely.get_coordinates(shapely.get_exterior_ring(outlines), return_index=True)
    row, column = np.divmod(place[piece], x_edges.size - 1)
    x = (points[:, 0] - x_edges[column]) / np.diff(x_edges)[column]
    y = (points[:, 1] - y_edges[row]) / np.diff(y_edges)[row]
    sides = []
    for across, along in ((x - 1, y), (x, y), (y - 1, x), (y, x)):
        on = np.abs(across) < _ON_FACE
        long = np.abs(np.diff(along)) > _SLIVER
        k = np.flatnonzero(on[:-1] & on[1:] & (piece[:-1] == piece[1:]) & long)
        ends = np.sort([along[k], along[k + 1]], axis=0)
        sides.append((piece[k], ends[0], ends[1]))
    return sides
