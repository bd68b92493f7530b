"""Finds the fields in their files, checks that they fit in memory, and reads them."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from gridmove._core.memory import require_memory
from gridmove._core.types import Floats
from gridmove.data.fields import currents, time_axis
from gridmove.data.fields.averaging import (
    FieldFiles,
    FilePart,
    GridLayers,
    as_field,
    carry,
    layer_size,
    turned,
)
from gridmove.data.fields.field import Field
from gridmove.data.fields.layers import Kind, LayerPlan, TimeStep, Timing, plan_layers
from gridmove.data.fields.periods import Stamp
from gridmove.errors import InputError
from gridmove.space.grid import Grid
from gridmove.space.raster import georeference
from gridmove.space.raster.choices import Choices, for_variable
from gridmove.space.raster.coordinates import UnreadableError
from gridmove.space.raster.regrid import Regridder
from gridmove.space.raster.sources import Source, name_of
from gridmove.space.raster.variables import (
    Doubt,
    SourceVariable,
    check_found,
    map_names,
    series_names,
)

_SMALLER = (
    "Use a coarser or smaller grid or a longer time_step, limit the period with dates=, or name "
    "the fields needed in variables=."
)
_TRIPOLAR_LATITUDE = 60


@dataclass
class FieldReader:
    """Reads fields. The attributes before `guesses` are the arguments of `read_fields`.

    Attributes
    ----------
    guesses : list of str
        What was assumed or changed. A `Doubt` among them calls for a warning.
    unread : dict
        The error for each variable that was passed over.
    """

    sources: Sequence[Source]
    grid: Grid
    choices: Choices
    units: str | Mapping[str, str] | None
    kind: Kind | Mapping[str, Kind] | None
    stamp: Stamp | Mapping[str, Stamp] | None
    time_step: TimeStep | Mapping[str, TimeStep]
    months: tuple[int, int] | None
    guesses: list[str] = field(default_factory=list)
    unread: dict[str, str] = field(default_factory=dict)
    _regridders: dict[tuple, Regridder] = field(default_factory=dict)
    _headings: dict[Regridder, dict[str, Floats]] = field(default_factory=dict)
    _files: dict[str, FieldFiles] = field(default_factory=dict)
    # Series beside maps in one file, which were not asked for and may only be its bookkeeping.
    _extras: set[str] = field(default_factory=set)

    @property
    def named(self) -> list[str]:
        """The variables read that a keyword with one value for all applies to."""
        return [name for name in self._files if name not in {*self._extras, *self.unread}]

    def read(self) -> list[Field]:
        """Return the fields wanted, or all, once they are known to fit in memory."""
        self._scan()
        plans = {}
        for name in self.choices.variables or self._files:
            if name not in self.unread:
                with self._naming(name):
                    plans[name] = self._plan(self._files[name])
        self._require_memory(plans)
        along = ([name for name in plans if self._files[name].axis == axis] for axis in "xy")
        pairs = {name: pair for pair in currents.pair_up(*along) for name in pair}
        done: dict[str, Field] = {}
        for name in plans:
            if name not in done and name not in self.unread:
                done |= self._fields({each: plans[each] for each in pairs.get(name, [name])})
        if not done:
            raise InputError(next(iter(self.unread.values())))
        self.guesses += [f"{name!r} is not read. {why}" for name, why in self.unread.items()]
        return [done[name] for name in plans if name in done]

    def _require_memory(self, plans: Mapping[str, LayerPlan]) -> None:
        maps = [
            (self._files[n], p.n_layers) for n, p in plans.items() if not self._files[n].uniform
        ]
        n_layers = sum(n for _, n in maps)
        spare = max((3 * n for files, n in maps if files.axis), default=0)
        largest = max(map(layer_size, self._regridders.values()), default=0)
        require_memory(
            8.0 * (n_layers + spare) * self.grid.n_cells + 64.0 * largest,
            f"{n_layers:,} layers of {name_of(self.sources)} on {self.grid.n_cells:,} cells",
            _SMALLER,
        )

    def _fields(self, plans: Mapping[str, LayerPlan]) -> dict[str, Field]:
        """Read one variable, or the two components of a current that must be turned."""
        carried: dict[str, GridLayers] = {}
        for name, plan in plans.items():
            with self._naming(name):
                files, units = self._files[name], for_variable(self.units, name)
                if name in self._extras and isinstance(self.units, str):
                    units = None
                if files.axis and len(carried) == 0:
                    _check_pair(files, list(plans.values()))
                carried[name] = carry(files, plan, self.grid.n_cells, self.choices, units)
            if name in self.unread:
                self.unread |= dict.fromkeys(plans, self.unread[name])
                return {}
        if len(carried) == 2:
            u, v = carried
            carried[u], carried[v] = turned(carried[u], carried[v])
            for name, way in ((u, "east"), (v, "north")):
                self._files[name].guesses.append(
                    f"{u!r} and {v!r} are along the source's x and y. They are turned, so that "
                    f"this is the {way}ward part."
                )
        fields = {}
        for name, plan in plans.items():
            with self._naming(name):
                files, merge = self._files[name], self._timing(name).time_step != "month"
                fields[name] = as_field(files, plan, carried[name], self.grid.n_cells, merge)
                lead = f"{name!r} in {self._origin(name)}: "
                self.guesses += [type(each)(lead + each) for each in dict.fromkeys(files.guesses)]
        return fields

    def _origin(self, name: str) -> str:
        return name_of([part.source for part in self._files[name].parts])

    @contextmanager
    def _naming(self, name: str, origin: str | None = None) -> Iterator[None]:
        """Name the variable in errors, and put off those that matter only if it is used."""
        try:
            yield
        except InputError as error:
            message = f"Cannot use {name!r} in {origin or self._origin(name)}: {error}"
            unasked = self.choices.variables is None
            if name in self._extras or (unasked and isinstance(error, UnreadableError)):
                self.unread.setdefault(name, message)
                return
            if unasked and len(self.named) > 1:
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
                    maps = map_names(dataset, self.choices)
                except InputError as error:
                    raise InputError(f"Cannot use {source.name}: {error}") from None
                series = series_names(dataset, self.choices)
                if maps and self.choices.variables is None:
                    self._extras.update(series)
                for name in maps + series:
                    self._files.setdefault(name, FieldFiles(name))
                for name in maps + series:
                    if self.choices.variables is None or name in self.choices.variables:
                        with self._naming(name, source.name):
                            found = SourceVariable(dataset, name, self.choices)
                            self._add(found, source, (maps or series) == [name])
        origin = name_of(self.sources)
        check_found(list(self._files), self.choices, origin)
        keywords = {key: getattr(self, key) for key in ("units", "kind", "stamp", "time_step")}
        self.choices.check_names(seen, origin, **keywords)

    def _add(self, found: SourceVariable, source: Source, alone: bool) -> None:
        files, time = self._files[found.name], self.choices.axes.get("time")
        if isinstance(self.units, Mapping):
            time_axis.with_time_units(found, self.units)
        static = for_variable(self.kind, found.name) == "static"
        # A mean over all times needs no dates, unless they choose its layers.
        kind = None if static and self.months else for_variable(self.kind, found.name)
        own = time_axis.find_time_axis(found, time, kind)
        lone: time_axis.TimeAxis | InputError | None = None
        if own is None and not static:
            try:
                lone = time_axis.lone_date(found, time)
            except InputError as error:
                lone = error
        regridder, heading = None, None
        if found.x.size * found.y.size > 1 or (found.dims and own is None):
            regridder = self._regridder(found)
            heading = self._heading(found, regridder, files)
        else:
            found.guesses.append("it varies only in time, so it is the same in every cell.")
        files.guesses += found.guesses
        files.parts.append(FilePart(source, regridder, own, lone, alone, heading))

    def _timing(self, name: str) -> Timing:
        kind, stamp, step = (for_variable(x, name) for x in (self.kind, self.stamp, self.time_step))
        return Timing(kind, stamp, step or "month", self.months)

    def _plan(self, files: FieldFiles) -> LayerPlan:
        found = []
        for part in files.parts:
            if part.lone is None:
                found.append(part.time)
            elif len(files.parts) == 1:
                files.guesses.append("it has no axis of time, so it holds at all times.")
                found.append(None)
            elif isinstance(part.lone, InputError):
                raise part.lone
            else:
                files.guesses.append("it has no axis of time, so each file's date is used.")
                found.append(part.lone)
        return plan_layers(found, self._timing(files.name), files.guesses)

    def _regridder(self, found: SourceVariable) -> Regridder:
        own = _in_grids_km(found, self.grid)
        axes = own or found.lonlat or (found.x.values, found.y.values)
        crs = None if own or found.lonlat else georeference.own_crs(found)
        digests = (hashlib.sha1(np.ascontiguousarray(a, np.float64).data).digest() for a in axes)
        key = (own is not None, found.projected and crs, axes[0].shape, *digests)
        curved = own is None and (found.projected or found.lonlat is not None)
        if curved:
            found.guesses.append("it is regridded from its cells' own longitudes and latitudes.")
        elif found.nominal and self.grid.lat.max() > _TRIPOLAR_LATITUDE:
            found.guesses.append(
                Doubt(
                    "its axes are only nominal, and are wrong in the Arctic if the model is "
                    "tripolar. Merge its two-dimensional geolon and geolat into the Dataset."
                )
            )
        if key in self._regridders:
            return self._regridders[key]
        x, y = (georeference.centres(found) or _unplaced(found)) if curved else axes
        reserve = partial(
            require_memory,
            what=f"Regridding {x.shape[-1]:,} by {len(y):,} cells",
            remedy="Average the source to larger cells first, or use a smaller grid.",
        )
        try:
            self._regridders[key] = Regridder(x, y, self.grid, own is not None, reserve)
        except InputError as error:
            if crs is None or self.grid.crs is None:
                raise
            raise InputError(f"it does not state the grid's projection, and {error}") from None
        return self._regridders[key]

    def _heading(
        self, found: SourceVariable, regridder: Regridder, files: FieldFiles
    ) -> Floats | None:
        """Return where a current's axis points, if that is not east or north."""
        axis, stated = currents.component(found, self.choices.directions.get(found.name))
        if axis is None or not (found.projected or found.lonlat):
            return None
        if regridder not in self._headings:
            crs = georeference.own_crs(found)
            if crs is None and found.lonlat is None:
                crs = self.grid.crs
            window = regridder.rows, regridder.columns
            self._headings[regridder] = georeference.headings(found, crs, *window)
        heading = self._headings[regridder][axis]
        if not currents.needs_turning(found, axis, heading, stated):
            return None
        files.axis = axis
        return heading


def _check_pair(files: FieldFiles, plans: Sequence[LayerPlan]) -> None:
    if len(plans) == 1:
        raise UnreadableError(
            f"it is along the source's {files.axis}, and is turned to east and north together "
            "with the other component. Give both, name both in variables=, and if need be say "
            "which they are, as in directions={'u': 'x', 'v': 'y'}."
        )
    first, second = plans
    if first.kind != second.kind or not np.array_equal(first.edges, second.edges):  # type: ignore[arg-type]
        raise InputError(
            "it is turned together with the other component of the current, which is for other "
            "times. Give both for the same times, or limit them with dates=."
        )


def _in_grids_km(found: SourceVariable, grid: Grid) -> tuple[Floats, Floats] | None:
    """Return a source's centres in km, if it is in the grid's projection."""
    if grid.crs is None or not found.projected or found.rotated:
        return None
    try:
        x, y = (
            axis.values.astype(np.float64) * georeference.km_per_unit(axis, grid.crs)
            for axis in (found.x, found.y)
        )
    except InputError:
        if found.lonlat is None:
            raise
        return None
    same_cells = all(
        given.size == own.size and np.abs(np.sort(given) - own).max() < grid.step_x / 50
        for given, own in ((x, grid.x), (y, grid.y))
    )
    return (x, y) if same_cells or georeference.own_crs(found) == grid.crs else None


def _unplaced(found: SourceVariable) -> tuple[Floats, Floats]:
    raise InputError(
        f"it is on {found.x.name!r} and {found.y.name!r}, and does not state the grid's "
        f"projection or another. If those are degrees, pass axes={{'lon': {found.x.name!r}, 'lat': "
        f"{found.y.name!r}}}. If not, name the projection with crs=."
    )
