"""The pieces of water along a grid's coasts, which keep a position on its own side of the land."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Shore:
    """Outlines of pieces of water, and the sea cells that each leads to.

    Cells are given by their place on the map, ``row * nx + column``.

    Attributes
    ----------
    points : numpy.ndarray
        (n_points, 2) corners of all outlines, in the grid's coordinates.
    sizes, home : numpy.ndarray
        For each piece, its number of corners and the cell that it lies in.
    leads : numpy.ndarray
        (n_leads, 2) pairs of a piece and a sea cell nearest to it by water, sorted. A piece that
        represents a sea cell leads to that cell alone, and a piece cut off from the sea to none.
    """

    points: np.ndarray
    sizes: np.ndarray
    home: np.ndarray
    leads: np.ndarray

    def __post_init__(self) -> None:
        for array in (self.points, self.sizes, self.home, self.leads):
            array.flags.writeable = False

    @cached_property
    def _outlines(self) -> np.ndarray:
        import shapely

        piece = np.repeat(np.arange(self.sizes.size), self.sizes)
        return shapely.polygons(shapely.linearrings(self.points, indices=piece))

    def piece_at(self, x: np.ndarray, y: np.ndarray, home: np.ndarray) -> np.ndarray:
        """Return the piece of the cell `home` that each position lies in, or -1 on land."""
        import shapely

        point, piece = matches(home, self.home)
        inside = shapely.intersects_xy(self._outlines[piece], x[point], y[point])
        point, piece = point[inside], piece[inside]
        # Outlines have no holes, so an island or its lagoon counts with the sea around it.
        first = least(point, piece)
        result = np.full(x.size, -1)
        result[point[first]] = piece[first]
        return result

    def marks(self, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """Return points at most `spacing` apart along all outlines, and the piece of each."""
        import shapely

        dense = shapely.segmentize(self._outlines, spacing)
        points, piece = shapely.get_coordinates(dense, return_index=True)
        closing = np.append(piece[1:] != piece[:-1], True)
        return points[~closing], piece[~closing]


def matches(keys: np.ndarray, ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every pair (i, j) with ``keys[i] == ordered[j]``, where `ordered` is sorted."""
    start = np.searchsorted(ordered, keys, "left")
    count = np.searchsorted(ordered, keys, "right") - start
    i = np.repeat(np.arange(keys.size), count)
    return i, start[i] + np.arange(i.size) - (np.cumsum(count) - count)[i]


def least(group: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Return the index of each group's least member, by the first key and then by the next."""
    order = np.lexsort((*keys[::-1], group))
    return order[np.unique(group[order], return_index=True)[1]]
