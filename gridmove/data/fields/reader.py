"""Reads fields from their files a few layers at a time, and carries them to a grid."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove._core.memory import require_memory
from gridmove.data.fields import time_axis as stamps
from gridmove.data.fields.field import Field
from gridmove.data.fields.layers import Kind, Layers, Stamp, plan_layers
from gridmove.data.fields.units import Converter, same_units
from gridmove.errors import InputError
from gridmove.space.grid import Grid
from gridmove.space.projection import projected_crs
from gridmove.space.raster import mask
from gridmove.space.raster.choices import Choices, for_variable
from gridmove.space.raster.regrid import Regridder
from gridmove.space.raster.sources import Source, name_of
from gridmove.space.raster.variables import Map, UnreadableError, check_found, map_names

_VALUES_AT_ONCE = 4_000_000
_SMALLER = "Use a coarser or smaller grid, fewer years, or name the fields needed in variables=."


class _Part(NamedTuple):
    """One variable in one file. `lone` is the file's one date, if the variable has no others."""

    source: Source
    regridder: Regridder
    stamps: stamps.Stamps | None
    lone: stamps.Stamps | InputError | None
    alone: bool


class _Step(NamedTuple):
    """One layer of a file, cut to the grid's region. `precision` is that of its packing."""

    layer: int
    instant: int
    values: NDArray[np.float64]
    part: _Part
    precision: float


@dataclass
class _Variable:
    """One variable over all its files."""

    name: str
    parts: list[_Part] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
    units: str = ""


@dataclass
class Reader:
    """Reads fields. The attributes before `guesses` are the arguments of `read_fields`.

    Attributes
    ----------
    guesses : list of str
        What was assumed or changed.
    unread : dict
        The error for each variable that was passed over.
    """

    sources: Sequence[Source]
    grid: Grid
    choices: Choices
    units: str | Mapping[str, str] | None
    kind: Kind | Mapping[str, Kind] | None
    stamp: Stamp | Mapping[str, Stamp] | None
    guesses: list[str] = field(default_factory=list)
    unread: dict[str, str] = field(default_factory=dict)
    _regridders: dict[tuple, Regridder] = field(default_factory=dict)
    _variables: dict[str, _Variable] = field(default_factory=dict)

    def read(self) -> list[Field]:
        """Return the fields wanted, or all, once they are known to fit in memory."""
        self._scan()
        plans = {}
        for name in self.choices.variables or self._variables:
            if name not in self.unread:
                with self._naming(name, self._origin(name)):
                    plans[name] = self._plan(self._variables[name])
        n_layers = sum(plan.n_layers for plan in plans.values())
        largest = max(map(self._layer_size, self._regridders.values()), default=0)
        require_memory(
            8.0 * n_layers * self.grid.n_cells + 64.0 * largest,
            f"{n_layers:,} layers of {name_of(self.sources)} on {self.grid.n_cells:,} cells",
            _SMALLER,
        )
        fields = []
        for name, plan in plans.items():
            variable = self._variables[name]
            with self._naming(name, self._origin(name)):
                fields.append(self._field(variable, plan))
                lead = f"{name!r} in {self._origin(name)}: "
                self.guesses += [lead + guess for guess in dict.fromkeys(variable.guesses)]
        if not fields:
            raise InputError(next(iter(self.unread.values())))
        self.guesses += [f"{name!r} is not read. {why}" for name, why in self.unread.items()]
        return fields

    def _origin(self, name: str) -> str:
        return name_of([part.source for part in self._variables[name].parts])

    @contextmanager
    def _naming(self, name: str, origin: str) -> Iterator[None]:
        """Name the variable in errors, and put off those that matter only if it is used."""
        try:
            yield
        except InputError as error:
            message = f"Cannot use {name!r} in {origin}: {error}"
            unasked = self.choices.variables is None
            if unasked and isinstance(error, UnreadableError):
                self.unread.setdefault(name, message)
                return
            if unasked and len(self._variables) > 1:
                message += " If it is not needed, name the others in variables=."
            raise InputError(message) from None

    def _scan(self) -> None:
        """Find each variable's cells and dates in each file, and read no values."""
        seen: set[str] = set()
        for source in self.sources:
            self.guesses += source.guesses
            with source.open() as dataset:
                seen |= set(map(str, (*dataset.variables, *dataset.dims)))
                try:
                    names = map_names(dataset, self.choices)
                except InputError as error:
                    raise InputError(f"Cannot use {source.name}: {error}") from None
                for name in names:
                    self._variables.setdefault(name, _Variable(name))
                for name in names:
                    if self.choices.variables is None or name in self.choices.variables:
                        with self._naming(name, source.name):
                            self._add(Map(dataset, name, self.choices), source, len(names) == 1)
        origin = name_of(self.sources)
        check_found(list(self._variables), self.choices, origin)
        self.choices.check_names(seen, origin, units=self.units, kind=self.kind, stamp=self.stamp)

    def _add(self, found: Map, source: Source, alone: bool) -> None:
        variable, time = self._variables[found.name], self.choices.axes.get("time")
        if isinstance(self.units, Mapping):
            stamps.with_time_units(found, self.units)
        kind = for_variable(self.kind, found.name)
        own = stamps.find_stamps(found, time, kind)
        variable.guesses += found.guesses
        lone: stamps.Stamps | InputError | None = None
        if own is None and kind != "static":
            try:
                lone = stamps.lone_stamp(found, time)
            except InputError as error:
                lone = error
        variable.parts.append(_Part(source, self._regridder(found), own, lone, alone))

    def _plan(self, variable: _Variable) -> Layers:
        kind, stamp = (for_variable(each, variable.name) for each in (self.kind, self.stamp))
        found = []
        for part in variable.parts:
            if part.lone is None:
                found.append(part.stamps)
            elif len(variable.parts) == 1:
                variable.guesses.append("it has no axis of time, so it holds at all times.")
                found.append(None)
            elif isinstance(part.lone, InputError):
                raise part.lone
            else:
                variable.guesses.append("it has no axis of time, so each file's date is used.")
                found.append(part.lone)
        plan = plan_layers(found, kind, stamp)
        variable.guesses += plan.guesses
        return plan

    def _regridder(self, found: Map) -> Regridder:
        x, y = _km(found, self.grid) if found.projected else (found.x.values, found.y.values)
        key = (found.projected, *(axis.astype(np.float64).tobytes() for axis in (x, y)))
        if key not in self._regridders:
            reserve = partial(
                require_memory,
                what=f"Regridding {x.size:,} by {y.size:,} cells",
                remedy="Average the source to larger cells first, or use a smaller grid.",
            )
            self._regridders[key] = Regridder(x, y, self.grid, found.projected, reserve)
        return self._regridders[key]

    def _layer_size(self, regridder: Regridder) -> int:
        rows, columns = regridder.rows, regridder.columns
        return max((rows.stop - rows.start) * (columns.stop - columns.start), self.grid.n_cells)

    def _field(self, variable: _Variable, plan: Layers) -> Field:
        values = np.empty((plan.n_layers, self.grid.n_cells))
        covered, filled, empty = np.ones(self.grid.n_cells, dtype=bool), 0, []
        for layer, steps in groupby(self._steps(variable, plan), lambda step: step.layer):
            mean, regridder = _mean(steps, plan.label(layer), variable.guesses)
            result = regridder(mean[None])
            if np.isnan(result.values).any():
                empty.append(layer)
            values[layer] = result.values[0]
            covered &= regridder.inside & ~result.far[0]
            filled += int(result.filled.sum())
        if empty:
            raise (UnreadableError if len(empty) == len(values) else InputError)(
                f"it has no value on the grid's sea cells{plan.label(empty[0])}. Give data that "
                "cover them."
            )
        if filled:
            variable.guesses.append(
                f"{filled:,} of its {values.size:,} values on the grid were gaps, and are filled "
                "from the nearest cell."
            )
        units = variable.units
        return Field(variable.name, values, plan.kind, plan.first_month, units, covered, filled)

    def _steps(self, variable: _Variable, plan: Layers) -> Iterator[_Step]:
        """Yield the steps that are used, by layer and then time, with one file open at a time."""
        sizes = [1 if part.stamps is None else len(part.stamps.month) for part in variable.parts]
        which = np.repeat(np.arange(len(sizes)), sizes)
        index = np.concatenate([np.arange(size) for size in sizes])
        order = np.lexsort((plan.instant, plan.position))
        order = order[plan.position[order] >= 0]
        for run in np.split(order, np.flatnonzero(np.diff(which[order])) + 1):
            part = variable.parts[which[run[0]]]
            batch = max(1, _VALUES_AT_ONCE // self._layer_size(part.regridder))
            with part.source.open() as dataset:
                found = Map(dataset, variable.name, self.choices)
                convert = Converter(found, for_variable(self.units, variable.name), part.alone)
                for steps in np.split(run, np.arange(batch, len(run), batch)):
                    try:
                        block = convert(_load(found, part, index[steps]))
                    except InputError as error:
                        where = f"in {part.source.name}, " * (len(sizes) > 1)
                        raise InputError(f"{where}{error}") from None
                    for step, values in zip(steps, block, strict=True):
                        layer, instant = int(plan.position[step]), int(plan.instant[step])
                        yield _Step(layer, instant, values, part, found.scale * convert.factor)
            variable.guesses += dict.fromkeys(found.guesses)
            if not same_units(variable.units, convert.units):
                raise InputError(
                    f"it is in {convert.units!r} in {part.source.name}, but in {variable.units!r} "
                    f"before. If both are the same, pass units={{{variable.name!r}: "
                    f"{variable.units!r}}}."
                )
            variable.units = variable.units or convert.units


def _load(found: Map, part: _Part, index: NDArray[np.intp]) -> NDArray[np.float64]:
    window: dict = dict(zip(found.dims, (part.regridder.rows, part.regridder.columns), strict=True))
    window |= dict.fromkeys(found.other_dims, 0)
    if part.stamps is not None:
        in_turn = (np.diff(index) == 1).all()
        window[part.stamps.dim] = slice(index[0], index[-1] + 1) if in_turn else index
    return found.load(window)


def _mean(steps: Iterator[_Step], when: str, guesses: list[str]) -> tuple[NDArray, Regridder]:
    """Return the mean of each source cell's values over the steps of one layer."""
    last = next(steps)
    known = ~np.isnan(last.values)
    total, count = np.where(known, last.values, 0), known.astype(np.int32)
    blank = not known.any()
    for step in steps:
        files = " and ".join(dict.fromkeys((last.part.source.name, step.part.source.name)))
        if step.part.regridder is not last.part.regridder:
            raise InputError(
                f"its layers{when} are on different cells, in {files}. Give files of one region, "
                "or join them first."
            )
        if step.instant == last.instant:
            slack = max(step.precision, last.precision)
            if not np.allclose(step.values, last.values, rtol=1e-6, atol=slack, equal_nan=True):
                raise InputError(
                    f"it has two different layers for one time{when}, in {files}. Leave one out."
                )
            guesses.append("some layers are given twice with the same values, and count once.")
            continue
        known, last = ~np.isnan(step.values), step
        np.add(total, step.values, out=total, where=known)
        count += known
        blank |= not known.any()
    if blank:
        guesses.append(f"some of its layers{when} are empty, so the rest are averaged.")
    mean = np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)
    return mean, last.part.regridder


def _km(found: Map, grid: Grid) -> tuple[NDArray, NDArray]:
    """Return a projected source's centres in km, once its projection is known to be the grid's."""
    if grid.crs is not None:
        x, y = (
            axis.values.astype(np.float64) * mask.km_per_unit(axis, grid.crs)
            for axis in (found.x, found.y)
        )
        if all(
            given.size == own.size and np.abs(np.sort(given) - own).max() < grid.step_x / 50
            for given, own in ((x, grid.x), (y, grid.y))
        ):
            return x, y
        with suppress(InputError):
            if projected_crs(mask.stated_crs(found.dataset)) == grid.crs:
                return x, y
    raise InputError(
        f"it is on {found.x.name!r} and {found.y.name!r}, and does not state the grid's "
        f"projection. If those are degrees, pass axes={{'lon': {found.x.name!r}, 'lat': "
        f"{found.y.name!r}}}. If not, state the projection as crs_wkt, or use Grid.from_fields."
    )
