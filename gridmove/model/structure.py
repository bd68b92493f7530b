"""A model's parts, and the parameters, inputs and layers of time that follow from them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_softmax

from gridmove._core import validation
from gridmove._core.calendar import DAYS_PER_YEAR, Timeline, month_middle
from gridmove._core.types import Floats, Ints
from gridmove.data.fields.collection import Fields
from gridmove.data.fields.field import Field
from gridmove.errors import InputError
from gridmove.model.lengths import LengthClasses
from gridmove.model.mortality import Mortality
from gridmove.model.rates.faces import LOG_LIMIT, SCHEMES
from gridmove.model.schooling import Schooling
from gridmove.model.terms.base import Term
from gridmove.model.terms.covariates import Covariates
from gridmove.model.terms.groups import Behaviours, Grouping
from gridmove.model.terms.splines import Spline
from gridmove.model.terms.uses import Swap, Use, checked_terms
from gridmove.space.grid import Grid
from gridmove.stats.priors import Estimated
from gridmove.stats.problem import Penalty

# For each keyword that takes terms: its predictors, with their prefixes and words.
_PREDICTORS = {
    "taxis": [("habitat", "taxis", "preference")],
    "diffusion": [("diffusion", "log_diffusion", "log diffusion")],
    "advection": [(way, f"drift.{way}", f"{way}ward drift") for way in ("east", "north")],
}
_COORDINATES = {"lon": "degrees east", "lat": "degrees north"}


def static_field(name: str, values: Floats | Ints, units: str = "") -> Field:
    """Return a value for each cell as a field."""
    covered = np.ones(len(values), dtype=bool)
    return Field(name, np.array(values, dtype=float)[None], "static", None, units, covered, 0)


@dataclass(frozen=True, eq=False)
class Structure:
    """All of a `Model` that its rates are computed from. `Model` describes the attributes."""

    grid: Grid
    fields: Fields | None = None
    _: KW_ONLY
    taxis: Term | Sequence[Term] | None = None
    diffusion: Term | Sequence[Term] | None = None
    advection: Term | Sequence[Term] | None = None
    mortality: Mortality | None = None
    scheme: str = "fitted"
    mixing_days: float = 14
    max_years: float = 5
    max_speed: float | None = None
    recapture_sd: float | Estimated = 0.0
    schooling: Schooling | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.grid, Grid):
            raise InputError(
                f"grid is a {type(self.grid).__name__}. Give gm.Grid.from_bounds(...)."
            )
        if not isinstance(self.fields, Fields | None):
            raise InputError(f"fields is a {type(self.fields).__name__}. Give gm.read_fields(...).")
        validation.one_of(self.mortality, "mortality", Mortality)
        validation.one_of(self.schooling, "schooling", Schooling)
        validation.choice(self.scheme, "scheme", SCHEMES)
        validation.settle(self, "mixing_days", high=1e5)
        validation.settle(self, "max_years", high=1000, above=True)
        if self.max_speed is not None:
            validation.settle(self, "max_speed", above=True)
        if not isinstance(self.recapture_sd, Estimated):
            validation.settle(self, "recapture_sd")
        one_current = isinstance(self.advection, Term | None)
        self.__dict__.update({key: checked_terms(getattr(self, key), key) for key in _PREDICTORS})
        if one_current:
            self.__dict__["advection"] = next(iter(self.terms("advection")), None)
        inputs: list[tuple[Any, str]] = [(self.fields, "read_fields")]
        if self.mortality:
            inputs.append((self.mortality.effort, f"read_{self.mortality.amount}"))
        for part, reader in inputs:
            if part is not None and not part.grid.same_as(self.grid):
                raise InputError(
                    f"{part.source} was read for another grid. Pass the model's grid to {reader}."
                )
        self.__dict__.update(self.swapped(lambda use: use.term.on_grid(self.grid)))
        for name in self.field_names:
            self.field(name)
        for groups in self.groupings:
            groups.of_states(self.grid, self.n_behaviours)
        if twice := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"Two terms share the parameter {twice[0]}. Keep one of them.")
        for term in (x for x in self.terms("taxis") if isinstance(x, Spline) and not x.by):
            if all(self.field(name).uniform for name in term.fields):
                raise InputError(
                    f"{term.field!r} is the same in every cell, so fish cannot swim up it. Let it "
                    f"scale a map, as in gm.Spline('sst', times={term.field!r})."
                )
        if self.grid.wraps and any("lon" in term.fields for term in self.terms("taxis")):
            raise InputError(
                "On a grid that circles the globe, habitat by 'lon' would have a cliff where the "
                "ends meet. Use gm.Surface() in its place."
            )

    def terms(self, keyword: str) -> tuple[Term, ...]:
        """Return the terms of "taxis", "diffusion" or "advection"."""
        return validation.listed(getattr(self, keyword))

    def swapped(self, swap: Swap) -> dict[str, Any]:
        """Return the settings that change when `swap` replaces each term."""
        changes: dict[str, Any] = {}
        for key, predictors in _PREDICTORS.items():
            terms = tuple(swap(Use(term, *predictors[0])) for term in self.terms(key))
            if any(new is not old for new, old in zip(terms, self.terms(key), strict=True)):
                changes[key] = terms[0] if isinstance(getattr(self, key), Term) else terms
        if self.mortality and (mortality := self.mortality.with_terms(swap)) is not self.mortality:
            changes["mortality"] = mortality
        return changes

    @cached_property
    def movement_uses(self) -> list[Use]:
        """Each term of movement in each of its predictors."""
        keys = _PREDICTORS.items()
        return [Use(term, *one) for key, each in keys for term in self.terms(key) for one in each]

    @cached_property
    def uses(self) -> list[Use]:
        """Each term in each of its predictors."""
        return self.movement_uses + (self.mortality.uses if self.mortality else [])

    @property
    def diffusion_terms(self) -> tuple[Term, ...]:
        """The terms of log D."""
        return self.terms("diffusion")

    @cached_property
    def splines(self) -> list[tuple[str, Spline]]:
        """Each spline of movement, after the prefix of its parameters' names."""
        return [(x.prefix, x.term) for x in self.movement_uses if isinstance(x.term, Spline)]

    @cached_property
    def all_splines(self) -> list[tuple[str, Spline]]:
        """`splines`, and then those of catchability and natural mortality."""
        return [(x.prefix, x.term) for x in self.uses if isinstance(x.term, Spline)]

    @staticmethod
    def diffusion_names(term: Term) -> list[str]:
        """Return the names of a diffusion term's parameters."""
        return Use(term, *_PREDICTORS["diffusion"][0]).names

    @cached_property
    def names(self) -> list[str]:
        """The names of the model's parameters, in order."""
        names: list[str] = []
        for key, predictors in _PREDICTORS.items():
            names += ["log_diffusion"] * (key == "diffusion")
            for term in self.terms(key):  # a current has one name for both directions
                names += dict.fromkeys(x for one in predictors for x in Use(term, *one).names)
        names += self.mortality.names if self.mortality else []
        if self.behaviours:
            names += self.behaviours.start_names + self.behaviours.switch_names
        if self.schooling:
            names += self.schooling.names(bool(self.mortality and not self.mortality.conditional))
        return names + ["log_recapture_sd"] * isinstance(self.recapture_sd, Estimated)

    @cached_property
    def descriptions(self) -> dict[str, str]:
        """The meaning of each parameter of a term or of the behaviours, by name."""
        words = {
            n: x for use in self.uses for n, x in zip(use.names, use.descriptions(), strict=True)
        }
        if own := self.behaviours:
            for k, name in enumerate(own.start_names, 1):
                words[name] = f"Log odds of behaviour {k} against behaviour 0 at release"
            for (i, j), name in zip(own.pairs, own.switch_names, strict=True):
                words[name] = f"Log of the yearly rate of switching from behaviour {i} to {j}"
        return words

    @cached_property
    def penalties(self) -> list[Penalty]:
        """The penalty of each smooth term. Groups, and the two directions of drift, share one."""
        found: dict[tuple[int, str], tuple[str, list[str], Floats]] = {}
        for use in self.uses:
            if (matrix := use.term.penalty()) is not None:
                key = id(use.term), use.prefix.removesuffix(".east").removesuffix(".north")
                name = use.term.named(key[1])[0].removesuffix("[0]").removesuffix("[1]")
                found.setdefault(key, (name, [], np.asarray(matrix, float)))[1].extend(use.names)
        return [
            Penalty(name, self.places(names), block_diag(*[matrix] * (len(names) // len(matrix))))
            for name, names, matrix in found.values()
        ]

    @cached_property
    def field_names(self) -> list[str]:
        """The fields that the model uses, other than the cells' own coordinates."""
        names = dict.fromkeys(name for use in self.uses for name in use.term.fields)
        return [name for name in names if name not in self._coordinates]

    @cached_property
    def _coordinates(self) -> dict[str, Field]:
        given = () if self.fields is None else self.fields
        return {
            name: static_field(name, getattr(self.grid, name), units)
            for name, units in _COORDINATES.items()
            if name not in given
        }

    @cached_property
    def groupings(self) -> list[Grouping]:
        """Every grouping that a term is or has."""
        return list(dict.fromkeys(part for use in self.uses for part in use.groups.parts))

    @cached_property
    def movement_groups(self) -> list[Grouping]:
        """The groupings that movement varies by."""
        return list(dict.fromkeys(x for use in self.movement_uses for x in use.groups.parts))

    @cached_property
    def behaviours(self) -> Behaviours | None:
        """The hidden behaviours, if any term has them."""
        found = [x for x in self.groupings if isinstance(x, Behaviours)]
        if len(found) > 1:
            raise InputError(f"The model has both {found[0]} and {found[1]}. Use one throughout.")
        return next(iter(found), None)

    @property
    def n_behaviours(self) -> int:
        """The number of hidden behaviours, which is 1 without any."""
        return self.behaviours.n if self.behaviours else 1

    def switching(self, theta: Floats) -> Floats:
        """Return the rate a year of switching from each row's behaviour to each column's."""
        if self.behaviours is None:
            return np.zeros((1, 1))
        logs = theta[self.places(self.behaviours.switch_names)]
        return self.behaviours.matrix(np.exp(np.minimum(logs, LOG_LIMIT)))

    def log_shares(self, theta: Floats) -> Floats:
        """Return the log of each behaviour's share at release."""
        names = self.behaviours.start_names if self.behaviours else []
        return log_softmax(np.append(0.0, theta[self.places(names)]))

    def behaviour_adjoint(self, theta: Floats, d_switching: Floats, d_log_shares: Floats) -> Floats:
        """Return the gradient by the parameters, given that by `switching` and `log_shares`."""
        gradient = np.zeros(len(self.names))
        if own := self.behaviours:
            d_logs = d_switching * self.switching(theta)
            gradient[self.places(own.switch_names)] = [d_logs[pair] for pair in own.pairs]
            d_logits = d_log_shares - np.exp(self.log_shares(theta)) * d_log_shares.sum()
            gradient[self.places(own.start_names)] = d_logits[1:]
        return gradient

    def covariates(self, use: Use, layers: Ints) -> Covariates:
        """Return what a term may depend on, in some layers of time."""
        at = Covariates(self.grid, self.timeline.middle(layers), use.predictor, self.field)
        if (mortality := self.mortality) is None:
            return at
        effort = None if use.fleet is None else partial(mortality.log_effort, use.fleet)
        months = mortality.effort.first_month, mortality.effort.last_month
        return replace(at, effort=effort, fishing_months=months)

    @cached_property
    def length_classes(self) -> list[LengthClasses]:
        """Every set of length classes in the model."""
        curves = [form for form, _ in self.mortality.curves] if self.mortality else []
        return [x for x in (*curves, *self.groupings) if isinstance(x, LengthClasses)]

    @property
    def uses_length(self) -> bool:
        """Whether any rate depends on length."""
        return bool(self.length_classes) or self._length_step is not None

    @property
    def _length_step(self) -> float | None:
        if self.mortality and any(form.smooth for form, _ in self.mortality.curves):
            return self.mortality.length_step
        return None

    @property
    def spans(self) -> list[tuple[str, int, int]]:
        """Each input that is limited in time, with its first and last month from 1970-01."""
        parts = self._timed_inputs()
        return [
            (what, x.first_month, x.last_month) for what, x in parts if x.first_month is not None
        ]

    @cached_property
    def timeline(self) -> Timeline:
        """The layers of time: calendar months, cut wherever an input changes."""
        parts: list[Any] = [self.field(name) for name in self.field_names]
        if self.mortality:
            parts += validation.listed([self.mortality.effort, self.mortality.reports])
        return Timeline(np.concatenate([np.empty(0), *(part.breaks for part in parts)]))

    @property
    def time_spans(self) -> list[tuple[str, float, float]]:
        """Each input that is limited in time, with its start and end in days since 1970."""
        parts = self._timed_inputs()
        return [(what, x.span[0], x.span[1]) for what, x in parts if x.span is not None]

    def _timed_inputs(self) -> list[tuple[str, Any]]:
        parts: list[tuple[str, Any]] = [
            (f"the field {n!r}", self.field(n)) for n in self.field_names
        ]
        if (own := self.mortality) is not None:
            parts.append((f"the {own.amount} in {own.effort.source}", own.effort))
        return parts

    @property
    def most_knots(self) -> int:
        """The greatest number of knots in any spline of movement."""
        return max((term.n_knots for _, term in self.splines), default=0)

    @property
    def absorbing_states(self) -> list[str]:
        """The names of the generator's states after the cells."""
        states = []
        if self.mortality is not None:
            states = [*(f"caught[{fleet}]" for fleet in self.mortality.fleets), "dead", "shed"]
        return states + ["left"] * (self.grid.boundary == "absorb")

    def field(self, name: str) -> Field:
        """Return a field by name."""
        if name in self._coordinates:
            return self._coordinates[name]
        if self.fields is None:
            raise InputError(
                f"The model uses the field {name!r}, but has no fields. Pass "
                "gm.read_fields(source, grid) after the grid."
            )
        return self.fields[name]

    def places(self, names: Iterable[str]) -> Ints:
        """Return the positions of parameters in `names`."""
        return np.array([self._places[name] for name in names], dtype=np.int64)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    def length_state(self, length: Floats, released: Floats, months: Ints) -> Floats:
        """Return a length in cm that has the rates of these fish in the middle of the month.

        Fish with the same rates get the same length, so that they can share a propagation. It is 0
        if no rate depends on length. `released` is in days since 1970, and `months` are layers of
        `timeline`.
        """
        if not self.uses_length:
            return np.zeros(np.broadcast(length, released, months).shape)
        days = np.maximum(month_middle(self.timeline.month(months)) - released, 0)
        growth = self.mortality.growth if self.mortality else None
        length = growth.grow(length, days / DAYS_PER_YEAR) if growth else length + 0 * days
        inner = [edge for classes in self.length_classes for edge in classes.edges[1:-1]]
        edges = np.unique([0.0, np.inf, *(edge for edge in inner if edge > 0)])
        band = np.searchsorted(edges, length, side="right") - 1
        if (step := self._length_step) is None:
            return edges[band]
        rounded = np.maximum(np.floor(length / step + 0.5), 0.5) * step
        return np.clip(rounded, edges[band], np.nextafter(edges[band + 1], 0))

    def checked_length(self, length: float | None) -> float:
        """Return the length that a user gave, which is needed only if rates depend on it."""
        if length is None and self.uses_length:
            raise InputError("This model's rates depend on length. Give length=, in cm.")
        return (
            0.0
            if length is None
            else validation.number(length, "length", above=self._length_step is not None)
        )

    def knots(self, term: Spline) -> tuple[float, ...]:
        """Return the values of a spline's knots, once they are placed."""
        return term.knot_values
