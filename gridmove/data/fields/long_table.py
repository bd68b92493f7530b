"""A long table of fields, with a row for each place and time, as a Dataset."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gridmove._core.memory import require_memory
from gridmove._core.wording import quote_all
from gridmove.data.tables.table import Table, TableSource, read_table
from gridmove.errors import InputError
from gridmove.space.raster.choices import Choices, unknown_name
from gridmove.space.raster.sources import Source, reads_tables

_TIMES = ("date", "time", "month")
# Read as fields, these would make a series look like a climatology or a static field.
_OTHER_TIMES = ("year", "yr", "yy", "quarter", "week", "day")


@reads_tables
def read_long_table(source: TableSource, choices: Choices) -> Source:
    """Read a table and spread it over a lattice."""
    table = read_table(source, "fields", ("lon", "lat"), dict.fromkeys(_TIMES, ()))
    dataset = _from_table(table, choices.variables)
    return Source.in_memory(table.source, dataset, table.guesses)


def _from_table(table: Table, variables: Sequence[str] | None) -> xr.Dataset:
    """Spread a long table, with a row for each place and month, over a lattice."""
    times = [name for name in table.frame if name in _TIMES or name.lower() in _OTHER_TIMES]
    if len(times) > 1 or not set(times) <= set(_TIMES):
        raise InputError(
            f"{table.source} gives time as {quote_all(times)}. Give one column: date for a "
            "series, or month from 1 to 12 for a climatology."
        )
    names = [name for name in table.frame if name not in ("lon", "lat", *times)]
    for name in variables or ():
        if name not in names:
            raise unknown_name(name, names, table.source)
    names = list(variables or names)
    lon, lat = table.positions("lon", "lat", required=True)
    axes: dict[str, tuple[NDArray, NDArray]] = {}
    if times == ["month"]:
        axes["month"] = np.unique(table.numbers("month", required=True), return_inverse=True)
    elif times:
        axes["time"] = np.unique(table.dates(times[0], required=True).start, return_inverse=True)
    axes["lat"] = _lattice(lat, "lat", table)
    axes["lon"] = _lattice(_unwrapped(lon), "lon", table)
    shape = tuple(len(centres) for centres, _ in axes.values())
    require_memory(
        8.0 * len(names) * np.prod(shape, dtype=np.float64),
        f"The lattice of {table.source}",
        "Check that its positions are the centres of regular cells.",
    )
    place = np.ravel_multi_index([index for _, index in axes.values()], shape)
    table.refuse(
        pd.Series(place).duplicated(keep=False).to_numpy(),
        "the same place and time is given more than once. Keep one row for each.",
    )
    dataset = xr.Dataset(coords={dim: centres for dim, (centres, _) in axes.items()})
    for name in names:
        values = np.full(shape, np.nan)
        values.flat[place] = table.numbers(name)
        dataset[name] = (tuple(axes), values)
    return dataset


def _unwrapped(lon: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return longitudes that run on without a break from the end of their widest gap."""
    turned = lon % 360
    present = np.unique(turned)
    start = present[np.diff(present, prepend=present[-1] - 360).argmax()]
    return np.where(turned < start, turned + 360, turned) - (360 if start > 180 else 0)


def _lattice(values: NDArray[np.float64], name: str, table: Table) -> tuple[NDArray, NDArray]:
    """Return evenly spaced centres, with those that no row has, and each row's place among them."""
    present, which = np.unique(values.round(9), return_inverse=True)
    if len(present) == 1:
        return present, which
    gaps = np.diff(present)
    steps = np.r_[0, np.round(gaps / gaps.min()).cumsum()]
    step = (present[-1] - present[0]) / steps[-1]
    # Scattered points lie on some lattice too, but leave nearly all of it empty.
    if np.abs(present[0] + steps * step - present).max() > step / 20 or steps[-1] > 4 * len(steps):
        raise InputError(
            f"The values of {name} in {table.source} are not evenly spaced. Give the centres of "
            "regular cells, or pass a Dataset."
        )
    return present[0] + step * np.arange(steps[-1] + 1), steps.astype(np.intp)[which]
