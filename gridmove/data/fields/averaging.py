"""One variable's layers: read a few steps at a time, averaged, and carried to the grid.

Errors speak of the variable as "it".
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove._core import calendar
from gridmove._core.types import Floats, Ints
from gridmove.data.fields import on_disk
from gridmove.data.fields.field import Field, from_compact
from gridmove.data.fields.layers import MOST_EMPTY, LayerPlan, period_label
from gridmove.data.fields.time_axis import TimeAxis
from gridmove.data.fields.units import Converter, same_units
from gridmove.errors import InputError
from gridmove.space.raster.choices import Choices
from gridmove.space.raster.coordinates import UnreadableError
from gridmove.space.raster.regrid import Regridder
from gridmove.space.raster.sources import Source
from gridmove.space.raster.variables import SourceVariable

_VALUES_AT_ONCE = 4_000_000


class FilePart(NamedTuple):
    """One variable in one file.

    Attributes
    ----------
    regridder : Regridder or None
        None for a series with no position.
    lone : TimeAxis, InputError or None
        The file's one date, if the variable has no others.
    alone : bool
        Whether it is the file's only variable.
    heading : numpy.ndarray or None
        For a current that must be turned, its axis's eastward and northward parts in each cell.
    """

    source: Source
    regridder: Regridder | None
    time: TimeAxis | None
    lone: TimeAxis | InputError | None
    alone: bool
    heading: Floats | None


@dataclass
class FieldFiles:
    """One variable over all its files. `axis` is "x" or "y" for a current that must be turned."""

    name: str
    parts: list[FilePart] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
    units: str = ""
    axis: str | None = None

    @property
    def uniform(self) -> bool:
        """Whether it has no position."""
        return all(part.regridder is None for part in self.parts)


class GridLayers(NamedTuple):
    """A variable on the grid.

    Attributes
    ----------
    values : numpy.ndarray
        (1, layers, cells), or for a current that must be turned its eastward and northward parts.
        A series with no position has one cell.
    reached, filled : numpy.ndarray
        Whether the source reaches each cell in each layer, and how many gaps each layer had.
    empty : numpy.ndarray
        The layers that have no value.
    """

    values: Floats
    reached: NDArray[np.bool_]
    filled: Ints
    empty: NDArray[np.bool_]


class _Slab(NamedTuple):
    """One step of a file, cut to the grid's region. `precision` is that of its packing."""

    layer: int
    instant: int
    weight: float
    values: Floats
    part: FilePart
    precision: float


def carry(
    files: FieldFiles, plan: LayerPlan, n_cells: int, choices: Choices, units: str | None
) -> GridLayers:
    """Read a variable's values, and average and regrid them."""
    shape = (plan.n_layers, 1 if files.uniform else n_cells)
    fine = plan.edges is not None and not calendar.Timeline(plan.edges).monthly
    zeros: Callable[..., NDArray] = on_disk.zeros if fine else np.zeros
    values, reached = zeros((2 if files.axis else 1, *shape)), zeros(shape, bool)
    filled, empty = np.zeros(plan.n_layers, dtype=np.int64), np.ones(plan.n_layers, dtype=bool)
    layers = groupby(_slabs(files, plan, choices, units), lambda slab: slab.layer)
    for layer, slabs in on_disk.releasing(layers, values, reached):
        mean, part = _mean(slabs, plan, files.guesses)
        if part.regridder is None:
            values[0, layer], reached[layer] = mean[0], True
            empty[layer] = np.isnan(mean[0, 0])
            continue
        straight = np.array([files.axis == "x", files.axis == "y"])[:, None, None]
        heading = straight if part.heading is None else part.heading
        result = part.regridder(mean * heading if files.axis else mean[None])
        values[:, layer], filled[layer] = result.values, result.filled[0].sum()
        reached[layer] = part.regridder.inside & ~result.far[0]
        empty[layer] = np.isnan(result.values[0, 0])
    return GridLayers(values, reached, filled, empty)


def turned(x: GridLayers, y: GridLayers) -> tuple[GridLayers, GridLayers]:
    """Return a current's eastward and northward parts, in the memory of its two components."""
    for i in on_disk.releasing(range(len(x.empty)), x.values, y.values, x.reached, y.reached):
        x.values[0, i], y.values[0, i] = x.values[:, i] + y.values[:, i]
        x.reached[i] = y.reached[i] = x.reached[i] & y.reached[i]
    east, north = (each._replace(empty=x.empty | y.empty) for each in (x, y))
    return east, north


def as_field(
    files: FieldFiles, plan: LayerPlan, carried: GridLayers, n_cells: int, merge: bool
) -> Field:
    """Return the field, without its empty layers. With `merge`, equal neighbours become one."""
    values, edges = carried.values[0], plan.edges
    empty = _empty_layers(plan, carried)
    kept, first_month, gaps = ~empty, None, None
    covered = carried.reached.all(axis=0, where=kept[:, None]) & np.ones(n_cells, dtype=bool)
    if filled := int(carried.filled[kept].sum()):
        files.guesses.append(
            f"{filled:,} of its {kept.sum() * n_cells:,} values on the grid were gaps, and are "
            "filled from the nearest cell."
        )
    if edges is not None:
        starts = np.r_[True, ~(empty[1:] & empty[:-1])]
        if merge:
            for i in on_disk.releasing(np.flatnonzero(kept[1:] & kept[:-1]), values):
                starts[i + 1] = not np.array_equal(values[i], values[i + 1])
        kept = kept & starts
        edges, gaps = edges[np.r_[starts, True]], empty[starts]
        if gaps.any():
            spans = [period_label(*edges[i : i + 2]) for i in np.flatnonzero(gaps)]
            more = f" and {len(spans) - 5:,} more periods" * (len(spans) > 5)
            files.guesses.append(
                f"it has no values, or few, in {', '.join(spans[:5])}{more}. Whatever needs that "
                "time is refused."
            )
        low, high = int(gaps[0]), len(gaps) - int(gaps[-1])
        edges, gaps = edges[low : high + 1], gaps[low:high]
        first_month = int(
            min(calendar.month_ending(edges[0]) + 1, calendar.month_ending(edges[-1]))
        )
        months = calendar.month_start(first_month + np.arange(len(edges)))
        if not gaps.any() and np.array_equal(edges, months):
            edges = gaps = None
    if not kept.all():
        for place, i in on_disk.releasing(enumerate(np.flatnonzero(kept)), values):
            values[place] = values[i]
    values = values[: kept.sum()]
    if values.nbytes <= on_disk.MOST_HELD or (files.axis and not merge):
        values = values.copy()  # to free what is left over
    given = {"name": files.name, "values": values}
    given |= {"kind": plan.kind, "first_month": first_month, "units": files.units}
    return from_compact(
        given | {"covered": covered, "filled": filled, "edges": edges, "empty": gaps}
    )


def _empty_layers(plan: LayerPlan, carried: GridLayers) -> NDArray[np.bool_]:
    """Return which layers have no values, if they are few enough to be gaps in a series."""
    empty = carried.empty
    days = np.ones(len(empty)) if plan.edges is None else np.diff(plan.edges)
    most = 0 if plan.edges is None else MOST_EMPTY * days.sum()
    # A series may be padded at its ends, as an index is to the end of the year.
    inner = empty & (np.cumsum(~empty) > 0) & (np.cumsum(~empty[::-1])[::-1] > 0)
    if empty.all() or days[empty if plan.edges is None else inner].sum() > most:
        first = int((inner if inner.any() else empty).argmax())
        raise (UnreadableError if empty.all() else InputError)(
            f"it has no value on the grid's sea cells{plan.label(first)}. Give data that cover "
            "them."
        )
    # One layer that is nearly blank must not mark most cells as out of reach at all times.
    share = carried.reached.mean(axis=1)
    thin = ~empty & (share < np.median(share[~empty]) / 2)
    return empty | thin if days[inner | thin].sum() <= most else empty


def layer_size(regridder: Regridder | None) -> int:
    """Return how many values one layer takes, before or after it is regridded."""
    if regridder is None:
        return 1
    rows, columns = regridder.rows, regridder.columns
    return max((rows.stop - rows.start) * (columns.stop - columns.start), regridder.grid.n_cells)


def _slabs(
    files: FieldFiles, plan: LayerPlan, choices: Choices, units: str | None
) -> Iterator[_Slab]:
    """Yield the steps that are used, by layer and then time, with one file open at a time."""
    sizes = [1 if part.time is None else len(part.time.month) for part in files.parts]
    which = np.repeat(np.arange(len(sizes)), sizes)[plan.step]
    index = np.concatenate([np.arange(size) for size in sizes])[plan.step]
    instant = plan.instant[plan.step]
    order = np.lexsort((instant, plan.layer))
    for run in np.split(order, np.flatnonzero(np.diff(which[order])) + 1):
        part = files.parts[which[run[0]]]
        batch = max(1, _VALUES_AT_ONCE // layer_size(part.regridder))
        with part.source.open() as dataset:
            found = SourceVariable(dataset, files.name, choices)
            convert = Converter(found, units, part.alone)
            for uses in np.split(run, np.arange(batch, len(run), batch)):
                steps, places = np.unique(index[uses], return_inverse=True)
                try:
                    block = convert(_load(found, part, steps))
                except InputError as error:
                    where = f"in {part.source.name}, " * (len(sizes) > 1)
                    raise InputError(f"{where}{error}") from None
                for i, place in zip(uses, places, strict=True):
                    about = int(plan.layer[i]), int(instant[i]), float(plan.weight[i])
                    yield _Slab(*about, block[place], part, found.scale * convert.factor)
        files.guesses += dict.fromkeys(found.guesses)
        if not same_units(files.units, convert.units):
            raise InputError(
                f"it is in {convert.units!r} in {part.source.name}, but in {files.units!r} before. "
                f"If both are the same, pass units={{{files.name!r}: {files.units!r}}}."
            )
        files.units = files.units or convert.units


def _load(found: SourceVariable, part: FilePart, index: Ints) -> Floats:
    window: dict = dict.fromkeys(found.other_dims, 0)
    if part.regridder is not None:
        window |= zip(found.dims, (part.regridder.rows, part.regridder.columns), strict=True)
    if part.time is not None:
        in_turn = (np.diff(index) == 1).all()
        window[part.time.dim] = slice(index[0], index[-1] + 1) if in_turn else index
    return found.load(window)


def _mean(slabs: Iterator[_Slab], plan: LayerPlan, guesses: list[str]) -> tuple[Floats, FilePart]:
    """Return the mean of each source cell's values over the steps of one layer."""
    distinct = _distinct(slabs, plan, guesses)
    first = next(distinct)
    if (second := next(distinct, None)) is None:
        return first.values, first.part
    total, weight, blank = np.zeros(first.values.shape), np.zeros(first.values.shape), False
    for slab in chain((first, second), distinct):
        known = ~np.isnan(slab.values)
        np.add(
            total,
            slab.values if slab.weight == 1 else slab.weight * slab.values,
            total,
            where=known,
        )
        np.add(weight, slab.weight, weight, where=known)
        blank |= not known.any()
    if blank and weight.any():
        guesses.append(
            f"some of its layers{plan.label(first.layer)} are empty, so the rest are averaged."
        )
    return np.divide(total, weight, out=np.full(total.shape, np.nan), where=weight > 0), first.part


def _distinct(slabs: Iterator[_Slab], plan: LayerPlan, guesses: list[str]) -> Iterator[_Slab]:
    """Yield one layer's steps, without those that repeat the one before."""
    yield (last := next(slabs))
    for slab in slabs:
        files = " and ".join(dict.fromkeys((last.part.source.name, slab.part.source.name)))
        if slab.part.regridder is not last.part.regridder:
            raise InputError(
                f"its layers{plan.label(slab.layer)} are on different cells, in {files}. Give "
                "files of one region, or join them first."
            )
        slack = max(slab.precision, last.precision)
        if slab.instant != last.instant:
            yield (last := slab)
        elif np.allclose(slab.values, last.values, rtol=1e-6, atol=slack, equal_nan=True):
            guesses.append("some layers are given twice with the same values, and count once.")
        else:
            raise InputError(
                f"it has two different layers for one time{plan.label(slab.layer)}, in {files}. "
                "Leave one out."
            )
