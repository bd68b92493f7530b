"""Untagged fish carried through time, month by month, on the fitted inputs or on others."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse, special

from gridmove._core import validation
from gridmove._core.calendar import DAYS_PER_YEAR, days, month_ending, month_holding, month_start
from gridmove._core.types import Floats
from gridmove.data.dates.parser import Precision, month_label, parse_dates
from gridmove.data.fields.collection import Fields
from gridmove.errors import InputError, ParameterError
from gridmove.inference.derived.predict import chosen_length
from gridmove.model.lengths import LengthClasses
from gridmove.model.model import Model
from gridmove.model.rates.losses import LossRates, fleet_rates
from gridmove.model.rates.movement import MovementRates, lattice_of
from gridmove.space.grid import OUTSIDE, Grid

if TYPE_CHECKING:
    from gridmove.inference.result import Fit

_MOST_JUMPS = 1e7
_CELL_MONTHS_KEPT = 1_000_000


class Rates:
    """One month's rates per year. Fish are columns over the cells.

    Attributes
    ----------
    losses : numpy.ndarray
        (fates, cells): the rate of each of `Scenario.fates`.
    generator : scipy.sparse.csr_array
        Transposed, and without the absorbing states.
    """

    def __init__(self, grid: Grid, moves: Floats, deaths: list[Floats]) -> None:
        self.losses = np.array([(moves * (grid.neighbours == OUTSIDE)).sum(axis=0), *deaths])
        side, cell = np.nonzero(grid.neighbours >= 0)
        own, leaving = np.arange(grid.n_cells), moves.sum(axis=0) + self.losses[1:].sum(axis=0)
        places = np.append(grid.neighbours[side, cell], own), np.append(cell, own)
        self.generator = sparse.csr_array((np.append(moves[side, cell], -leaving), places))
        self._rate = max(leaving.max(), 1e-3)
        if not self._rate < 12 * _MOST_JUMPS:
            raise ParameterError(
                f"Somewhere fish leave a cell at a rate of {self._rate:.3g} a year, which is too "
                "fast to follow. Check the fit's estimates, and the range of any new fields."
            )
        self._jump = self.generator / self._rate + sparse.eye_array(grid.n_cells, format="csr")

    def advance(self, fish: Floats, years: float, within: Any = None) -> tuple[Floats, Floats]:
        """Return the fish after some years, and the years that they spent in each cell.

        Fish that step onto a cell where `within` is 0 are removed.
        """
        mean = self._rate * years
        k = np.arange(int(mean + 9 * np.sqrt(mean)) + 14)
        chances = np.exp(special.xlogy(k, mean) - mean - special.gammaln(k + 1))
        chances /= chances.sum()
        waits = np.append(np.cumsum(chances[:0:-1])[::-1], 0) / self._rate
        end, spent = np.zeros(fish.shape), np.zeros(fish.shape)
        for chance, wait in zip(chances, waits, strict=True):
            end += chance * fish
            spent += wait * fish
            fish = self._jump @ fish if within is None else within * (self._jump @ fish)
        return end, spent


class Scenario:
    """What fish meet in each month. The arguments are those of `forecast.release`.

    Attributes
    ----------
    model : Model
        With any new fields.
    fates : list of str
        The ways to leave the sea: "left", then any of "dead" and ``caught[fleet]``.
    used : list of str
        The parameters that bear on the rates.
    length : float or None
        At the start, in cm, if it matters.
    """

    def __init__(
        self,
        fit: "Fit",
        fields: Fields | None = None,
        cycle: Any = None,
        mortality: str | float = "none",
        length: float | None = None,
    ) -> None:
        if not isinstance(getattr(fit, "model", None), Model):
            raise InputError(f"Give the result of gm.fit first, not a {type(fit).__name__}.")
        self.model = model = fit.model if fields is None else _with_fields(fit.model, fields)
        self.grid, self.cycle = model.grid, None if cycle is None else read_cycle(cycle)
        self.mortality, own = _checked_mortality(model, mortality), model.mortality
        self._lattice = lattice_of(self.grid)

        others = [*(own.names if own else []), "log_recapture_sd"]
        self.used = [name for name in model.names if name not in others]
        self.fates = ["left"] + ["dead"] * (self.mortality != "none")
        names = [term.field for _, term in model.splines]
        names += [model.advection.east, model.advection.north] if model.advection else []
        curves = []
        if own and self.mortality == "natural":
            curves = own.curves[:1]
        elif own and self.mortality == "all":
            curves, names = own.curves, model.field_names
            self.used += [name for _, _, term in own.terms for name in term]
            self.fates += [f"caught[{fleet}]" for fleet in own.fleets]
        self.used += [name for _, curve in curves for name in curve]
        self.fields = [model.field(name) for name in dict.fromkeys(names)]

        forms: list[Any] = [*model.movement_groups, *(form for form, _ in curves)]
        sized = any(isinstance(x, LengthClasses) or getattr(x, "smooth", False) for x in forms)
        length = None if length is None else validation.number(length, "length", above=True)
        self.length = chosen_length(fit, length) if sized else None
        self._prepared = lru_cache(_CELL_MONTHS_KEPT // self.grid.n_cells + 1)(self._prepare)

    def rates(self, theta: Floats, month: int, length: float | None) -> Rates:
        """Return the rates in a month, for fish of a length."""
        model, slots, theta = self.model, self._lattice.slots, theta[: len(self.model.names)]
        movement, fishing = self._prepared(month, 50.0 if self.length is None else length)
        deaths, ones = [], np.ones(len(slots))
        if isinstance(self.mortality, float):
            deaths = [self.mortality * ones]
        elif model.mortality and self.mortality != "none":
            form, names = model.mortality.curves[0]
            log = form.log_curve(theta[model.places(names)], np.array([length or 0.0]))[0]
            deaths = [
                np.exp(log) * ones,
                *(fishing.forward(theta).rows[:, slots] if fishing else []),
            ]
        return Rates(self.grid, movement.forward(theta)[0][:, slots], deaths)

    def steps(
        self, theta: Floats, start: float, stop: float
    ) -> Iterator[tuple[float, float, Rates]]:
        """Yield each month's first and last time, in days, and its rates, as the fish grow."""
        first = int(month_holding(start))
        months = np.arange(first, max(int(month_ending(stop)), first) + 1)
        ends = np.clip(month_start(np.append(months, months[-1] + 1)), start, stop)
        lengths = self.model.length_state(np.array(self.length or 50.0), np.array(start), months)
        for j, month in enumerate(months.tolist()):
            yield ends[j], ends[j + 1], self.rates(theta, month, lengths[j])

    def carry(self, theta: Floats, fish: Floats, start: float, stop: float) -> Floats:
        """Return the fish at a later time."""
        for begin, end, rates in self.steps(theta, start, stop):
            fish = rates.advance(fish, (end - begin) / DAYS_PER_YEAR)[0]
        return fish

    def _prepare(self, month: int, length: float) -> tuple[MovementRates, LossRates | None]:
        # Each input has its own span, so each finds its own layer, and is passed on as static.
        model, lengths = self.model, np.array([length])
        if model.fields is not None:
            layers = []
            for field in map(model.field, model.field_names):
                j = 0
                if field in self.fields:
                    j = int(field.index(self._source(month, field, f"The field {field.name!r}")))
                values = field.values[j : j + 1]
                layers.append(replace(field, values=values, kind="static", first_month=None))
            model = replace(model, fields=Fields(self.grid, layers, model.fields.source))
        fishing = None
        if model.mortality and self.mortality == "all":
            fished = self._source(month, model.mortality.effort, "The effort")
            fishing = fleet_rates(model, self._lattice, np.array([fished]), lengths)
        return MovementRates(model, self._lattice, np.array([month]), lengths), fishing

    def _source(self, month: int, series: Any, what: str) -> int:
        """Return the month itself if a series covers it, or else its stand-in from the cycle."""
        first, last = series.first_month, series.last_month
        if first is None or first <= month <= last:
            return month
        if self.cycle is not None:
            month = self.cycle[(month - self.cycle[0]) % len(self.cycle)]
            if first <= month <= last:
                return month
        example = (month_label(last - 11), month_label(last))
        raise InputError(
            f"{what} runs from {month_label(first)} to {month_label(last)}, and "
            f"{month_label(month)} is needed. Stay within it, or in a forecast name months of it "
            f"to repeat, as in cycle={example if last - first >= 11 else example[1]!r}."
        )


def read_cycle(cycle: Any) -> range:
    """Return one month, or the whole years from a first month to a last."""
    ends = list(cycle) if isinstance(cycle, list | tuple) else [cycle]
    if 1 <= len(ends) <= 2 and not any(isinstance(x, int | float | np.number) for x in ends):
        months = month_holding(instants(ends, "cycle"))
        count = months[-1] - months[0] + 1
        if count == 1 or (count > 0 and count % 12 == 0):
            return range(months[0], months[-1] + 1)
    raise InputError(
        f"cycle is {cycle!r}. Give the first and last month of whole years, such as "
        "('2015-01', '2019-12'), or one month."
    )


def instants(dates: list[Any], name: str) -> Floats:
    """Return the middle of each date, in days since 1970, as for the release of a tag."""
    start, end, precision = parse_dates(dates, lambda _: name)
    if (precision == Precision.MISSING).any():
        raise InputError(f"{name} is missing. Give a date such as '2020-03-15'.")
    return (days(start) + days(end)) / 2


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
