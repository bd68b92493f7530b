"""SEAPODYM's DYM2 files, as the annex on file formats in its reference manual describes them."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from gridmove._core import calendar
from gridmove._core.types import Floats

START = b"DYM2"
_HEADER = np.dtype(
    [("type", "S4"), ("grid", "<i4"), ("range", "<f4", 2), ("size", "<i4", 3), ("dates", "<f4", 2)]
)
_FIRST_YEAR = 1000  # lower levels are age classes
_DAYS = {"units": "days since 1970-01-01"}


class _Masked(xr.backends.BackendArray):
    """The values of a file, read as they are asked for, with NaN on land."""

    def __init__(self, values: np.ndarray, land: np.ndarray) -> None:
        self.values, self.land = values, np.broadcast_to(land, values.shape)
        self.shape, self.dtype = values.shape, values.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        return np.where(self.land[key] | (self.values[key] == -999), np.nan, self.values[key])


def open_dym(path: Path) -> xr.Dataset:
    """Return a file's one variable, which takes the file's name. The format holds no units."""
    content = np.memmap(path, np.uint8, mode="r")
    if content.size < _HEADER.itemsize or content[:4].tobytes() != START:
        raise ValueError("it does not start as DYM2 does")
    nx, ny, n = map(int, content[: _HEADER.itemsize].view(_HEADER)["size"][0])
    ends = _HEADER.itemsize + 4 * np.cumsum([0, nx * ny, nx * ny, n, nx * ny])
    # The manual gives 8 bytes to a value, and the published files 4.
    widths = [w for w in (4, 8) if content.size == ends[-1] + w * n * nx * ny]
    if min(nx, ny, n) < 1 or not widths:
        raise ValueError(f"its size does not fit {n:,} layers of {nx:,} by {ny:,} cells")
    _, lon, lat, levels, mask, data = np.split(content, ends)
    values = data.view(f"<f{widths[0]}").reshape(n, ny, nx)
    lazy = indexing.LazilyIndexedArray(_Masked(values, mask.view("<i4").reshape(ny, nx) == 0))
    axis = _levels(levels.view("<f4").astype(np.float64))
    variables = {path.stem: xr.Variable((next(iter(axis)), "row", "column"), lazy)}
    for name, centres in (("lon", lon), ("lat", lat)):
        variables[name] = xr.Variable(
            ("row", "column"), np.array(centres.view("<f4")).reshape(ny, nx)
        )
    return xr.Dataset(variables | axis)


def _levels(levels: Floats) -> dict[str, xr.Variable]:
    """Return decimal dates as an axis of time. Each is the middle of its step."""
    if not (levels > _FIRST_YEAR).all():
        return {"level": xr.Variable("level", levels)}
    year, share = np.divmod(levels, 1)
    january = calendar.month_number(year)
    step = np.median(np.diff(levels)) * calendar.DAYS_PER_YEAR if len(levels) > 1 else 30
    if step > 29:  # months of 30 days, from day 1
        month = january + (np.round(share * 360) - (share > 1e-3)) // 30
        return {"time": xr.Variable("time", calendar.month_middle(month.astype(np.int64)), _DAYS)}
    first, last = (
        calendar.month_start(january),
        calendar.month_start(calendar.month_number(year + 1)),
    )
    noon = first + np.round(share * (last - first)) - 0.5
    bounds = np.ceil(noon[:, None] + np.array([-0.5, 0.5]) * max(round(step), 1) - 0.5)
    return {
        "time": xr.Variable("time", noon, _DAYS | {"bounds": "time_bounds"}),
        "time_bounds": xr.Variable(("time", "side"), bounds),
    }
