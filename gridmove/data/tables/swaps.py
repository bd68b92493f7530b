"""Noticing that longitude and latitude are swapped, where both lie within 90 degrees."""

import numpy as np
from numpy.typing import NDArray

from gridmove.space.grid import Grid


def swap_doubt(grid: Grid, lon: NDArray, lat: NDArray, source: str) -> tuple[str, bool]:
    """Return a sentence if positions fit the grid far better swapped, and whether any fits now."""
    some = slice(None, None, max(len(lon) // 2000, 1))
    x, y = lon[some], lat[some]
    if np.abs(x).max() > 90:
        return "", True
    given, swapped = (grid.locate(a, b).cell >= 0 for a, b in ((x, y), (y, x)))
    text = (
        f"{given.mean():.0%} of the positions in {source} are on the grid's sea cells, and "
        f"{swapped.mean():.0%} would be with longitude and latitude swapped."
    )
    return text if swapped.mean() >= 0.9 and given.mean() < 0.6 else "", bool(given.any())
