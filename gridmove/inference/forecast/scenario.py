"""Untagged fish carried through time, layer by layer, on the fitted inputs or on others."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from gridmove._core import validation
from gridmove._core.calendar import DAYS_PER_YEAR, Timeline, month_start
from gridmove._core.types import Floats, Ints
from gridmove.data.fields.collection import Field, Fields
from gridmove.errors import InputError
from gridmove.inference.derived.predict import chosen_length
from gridmove.inference.fit_like import FitLike
from gridmove.inference.forecast.cycle import Series, changes, covers, read_cycle, source_times
from gridmove.inference.forecast.layer_chain import NaturalRates, state_lattice
from gridmove.inference.forecast.mix import StartMix
from gridmove.likelihood.grid.plan import ranges
from gridmove.model.lengths import LengthClasses
from gridmove.model.model import Model
from gridmove.model.rates.losses import LossRates, fleet_rates
from gridmove.model.rates.movement import MovementRates
from gridmove.propagation.chain import Chain
from gridmove.space.grid import OUTSIDE

_SPELLS_AT_ONCE = 12
_SLOTS_AT_ONCE = 60_000  # slots times spells in one chain of `carry`
_SLOTS_KEPT = 2_000_000  # slots times spells whose inputs stay prepared


class Spell(NamedTuple):
    """A time, in days since 1970, through which nothing changes. Fish are rows over the states."""

    start: float
    end: float
    chain: Chain  # in rates per year
    op: int
    losses: Floats  # (fates, states): the rate of each of `Scenario.fates`

    @property
    def years(self) -> float:
        """Its length."""
        return (self.end - self.start) / DAYS_PER_YEAR

    def advance(self, fish: Floats, years: float | None = None) -> Floats:
        """Return the fish at its end, or after some years."""
        return self.chain.advance(fish, self.years if years is None else years, self.op)

    def integrate(self, fish: Floats, years: float | None = None) -> tuple[Floats, Floats]:
        """Return what `advance` does, and the years that the fish spent in each state."""
        return self.chain.integrate(fish, 0.0, self.years if years is None else years, self.op)


class _Inputs(NamedTuple):
    """What some spells read, prepared for any parameters."""

    spells: Ints
    movement: MovementRates
    natural: NaturalRates | None
    fishing: LossRates | None


class Scenario:
    """What fish meet as time passes. The arguments are those of `forecast.release`.

    Attributes
    ----------
    model : Model
        With any new fields.
    fields : list of Field
        Those that bear on the rates.
    fates : list of str
        The ways to leave the sea: "left", then any of "dead" and ``caught[fleet]``.
    used : list of str
        The parameters that bear on the rates.
    length : float or None
        At the start, in cm, if it matters.
    mix : StartMix
    """

    def __init__(
        self,
        fit: FitLike,
        fields: Fields | None = None,
        cycle: Any = None,
        mortality: str | float = "none",
        length: float | None = None,
        mix: Any = "release",
    ) -> None:
        if not isinstance(getattr(fit, "model", None), Model):
            raise InputError(f"Give the result of gm.fit first, not a {type(fit).__name__}.")
        self.model = model = fit.model if fields is None else _with_fields(fit.model, fields)
        self.grid, self.cycle = model.grid, None if cycle is None else read_cycle(cycle)
        self.mortality, own = _checked_mortality(model, mortality), model.mortality
        self._lattice, self.mix = state_lattice(model), StartMix(model, mix)
        self._effort = own.effort if own and self.mortality == "all" else None
        self._exits = np.tile(self.grid.neighbours == OUTSIDE, self._lattice.behaviours)

        self.fates = ["left"] + ["dead"] * (self.mortality != "none")
        uses, curves = list(model.movement_uses), []
        if own and self.mortality == "natural":
            uses, curves = uses + [x for x in own.uses if x.fleet is None], own.curves[:1]
        elif own and self.mortality == "all":
            uses, curves = model.uses, own.curves
            self.fates += [f"caught[{fleet}]" for fleet in own.fleets]
        read = {name for use in uses for name in use.term.fields}
        self.fields = [model.field(name) for name in model.field_names if name in read]
        self.used = ["log_diffusion", *(name for use in uses for name in use.names)]
        self.used += [name for _, names in curves for name in names]
        if model.behaviours:
            self.used += model.behaviours.start_names + model.behaviours.switch_names

        forms: list[Any] = [x for use in uses for x in use.groups.parts] + [x for x, _ in curves]
        sized = any(isinstance(x, LengthClasses) or getattr(x, "smooth", False) for x in forms)
        length = None if length is None else validation.number(length, "length", above=True)
        self.length = chosen_length(fit, length) if sized else None
        self._kept: dict[tuple[bytes, bytes], list[_Inputs]] = {}
        self._room, self._edges = _SLOTS_KEPT, cache(self._find_edges)

    def spells(
        self, theta: Floats, start: float, stop: float, grows: bool = True
    ) -> Iterator[Spell]:
        """Yield the spells from one time to another. The next such call may overwrite them."""
        theta = theta[: len(self.model.names)]
        edges = self._edges(start, stop)
        # A few at a time, since the fish may all be gone before the inputs run out.
        for first in range(0, len(edges) - 1, _SPELLS_AT_ONCE):
            for part in self._covered(edges[first : first + _SPELLS_AT_ONCE + 1]):
                spells = []
                for inputs in self._inputs(part[:-1], np.array(start if grows else np.inf)):
                    chain, lost = self._chain(theta, inputs)
                    for op, j in enumerate(inputs.spells):
                        spells.append(Spell(part[j], part[j + 1], chain, op, lost(op)))
                yield from sorted(spells, key=lambda spell: spell.start)

    def carry(self, theta: Floats, fish: Floats, starts: Floats, stops: Floats) -> Floats:
        """Return fish, as (periods, rows, states), at the end of each one's period."""
        theta, fish = theta[: len(self.model.names)], np.array(fish)
        edges = [self._edges(*span) for span in zip(starts, stops, strict=True)]
        period, step = ranges(np.array([len(own) - 1 for own in edges]))
        opens = np.concatenate([own[:-1] for own in edges])
        years = (np.concatenate([own[1:] for own in edges]) - opens) / DAYS_PER_YEAR
        room, rows = max(_SLOTS_AT_ONCE // self._lattice.size, 1), fish.shape[1]
        for part in np.split(np.arange(len(opens)), range(room, len(opens), room)):
            prepared = self._inputs(opens[part], starts[period[part]])
            chains = [(part[x.spells], self._chain(theta, x)[0]) for x in prepared]
            # The periods take their first spells together, then their second, and so on.
            for k, (spells, chain) in product(np.unique(step[part]), chains):
                if len(op := np.flatnonzero(step[spells] == k)):
                    own, times = period[spells[op]], years[spells[op]].repeat(rows)
                    fish[own] = chain.advance(fish[own], times, op.repeat(rows))
        return fish

    def _inputs(self, times: Floats, released: Floats) -> list[_Inputs]:
        if (inputs := self._kept.get(key := (times.tobytes(), released.tobytes()))) is None:
            inputs = self._prepare(times, released)
            self._room -= len(times) * self._lattice.size
            if self._room > 0:
                self._kept[key] = inputs
        return inputs

    def _series(self) -> list[Series]:
        return [*self.fields, *([] if self._effort is None else [self._effort])]

    def _find_edges(self, start: float, stop: float) -> Floats:
        months = Timeline().between(start, stop)
        cuts = [changes(series, self.cycle, months) for series in self._series()]
        times = np.unique(np.concatenate([month_start(months), self.model.timeline.breaks, *cuts]))
        return np.concatenate([[start], times[(start < times) & (times < stop)], [stop]])

    def _covered(self, edges: Floats) -> list[Floats]:
        """Split spells where an input ends, so that those before it are not refused with it."""
        ends = [series.span[1] for series in self._series() if series.span]
        cuts = [0, *(j for j in range(1, len(edges) - 1) if edges[j] in ends), len(edges) - 1]
        return [edges[a : b + 1] for a, b in pairwise(cuts)]

    def _chain(self, theta: Floats, inputs: _Inputs) -> tuple[Chain, Callable[[int], Floats]]:
        """Return a chain with an operator for each spell, and a function for their `losses`."""
        lattice, n = self._lattice, len(inputs.spells)
        moves, sets = inputs.movement.forward(theta), inputs.movement.layer
        deaths = []
        if isinstance(self.mortality, float):
            deaths.append(np.tile(self.mortality * lattice.occupied, (n, 1)))
        elif inputs.natural:
            deaths.append(inputs.natural.forward(theta))
        if inputs.fishing:
            deaths.extend(inputs.fishing.forward(theta).rows.reshape(-1, n, lattice.size))

        def losses(op: int) -> Floats:
            left = (moves[sets[op]][:, lattice.slots] * self._exits).sum(axis=0)
            return np.array([left, *(own[op, lattice.slots] for own in deaths)])

        lost = np.sum(deaths, axis=0) if deaths else None
        return Chain(lattice, moves, sets, lost, switching=self.model.switching(theta)), losses

    def _prepare(self, times: Floats, released: Floats) -> list[_Inputs]:
        """Prepare the spells that open at these times, for fish that grow since any release."""
        model, lengths = self.model, np.full(len(times), self.length or 50.0)
        if self.length is not None and np.isfinite(released).all():
            lengths = model.length_state(lengths, released, model.timeline.holding(times))
        fields = [model.field(name) for name in model.field_names]
        rows = np.zeros((len(times), len(fields)), dtype=np.int64)
        for field in self.fields:
            when = source_times(field, self.cycle, times, f"The field {field.name!r}")
            rows[:, model.field_names.index(field.name)] = field.index_at(when)
        fished = times
        if self._effort is not None:
            assert model.mortality is not None
            fished = source_times(self._effort, self.cycle, times, f"The {model.mortality.amount}")
        plain = np.all([fished == times, *(covers(field, times) for field in self.fields)], axis=0)
        rows[plain] = -1
        inputs, (distinct, group) = [], np.unique(rows, axis=0, return_inverse=True)
        for number, chosen in enumerate(distinct):
            j, own = np.flatnonzero(group.ravel() == number), model
            if (chosen >= 0).any():  # each input has found its own time, and is passed on as static
                held = [_static(field, row) for field, row in zip(fields, chosen, strict=True)]
                own = replace(model, fields=Fields(self.grid, held, "the forecast's fields"))
            where = own, self._lattice, own.timeline.holding(times[j]), lengths[j]
            natural = NaturalRates(*where) if self.mortality in ("natural", "all") else None
            fishing = None
            if self._effort is not None:
                fishing = fleet_rates(
                    own, self._lattice, own.timeline.holding(fished[j]), lengths[j]
                )
            inputs.append(_Inputs(j, MovementRates(*where), natural, fishing))
        return inputs


def _static(field: Field, row: int) -> Field:
    values = field.values[row : row + 1]
    return replace(field, values=values, kind="static", first_month=None, edges=None, empty=None)


def _checked_mortality(model: Model, given: Any) -> str | float:
    if not isinstance(given, str):
        return validation.number(given, "mortality, if not 'none', 'natural' or 'all',")
    validation.choice(given, "mortality", ("none", "natural", "all"))
    if given != "none" and model.mortality is None:
        raise InputError(
            f"This fit is of movement only, so mortality={given!r} is unknown. Give a rate per "
            "year, as in mortality=1.5."
        )
    return given


def _with_fields(model: Model, fields: Fields) -> Model:
    """Return the model with new fields in place of those of the same names."""
    if not isinstance(fields, Fields) or not fields.grid.same_as(model.grid):
        raise InputError("Give fields as gm.read_fields(source, fit.model.grid).")
    if not any(name in fields for name in model.field_names):
        raise InputError(
            f"{fields.source} holds {list(fields)}, and the model uses {model.field_names}. Give "
            "the new fields the names of those that they replace."
        )
    chosen = [fields[name] if name in fields else model.field(name) for name in model.field_names]
    for new in chosen:
        if new.units and (old := model.field(new.name).units) and new.units != old:
            raise InputError(
                f"The new {new.name!r} is in {new.units}, and the fitted one in {old}. Convert "
                "it, or if they are the same, say so with units= in gm.read_fields."
            )
    return replace(model, fields=Fields(model.grid, chosen, fields.source))
