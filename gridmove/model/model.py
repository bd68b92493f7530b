"""The model: a grid, its fields, and how fish move and die on it."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from gridmove._core import validation
from gridmove._core.calendar import DAYS_PER_YEAR, Timeline, month_middle
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.parser import month_of
from gridmove.data.fields.collection import Field, Fields
from gridmove.errors import GridmoveWarning, InputError
from gridmove.model.lengths import LengthClasses
from gridmove.model.mortality import Mortality
from gridmove.model.rates.faces import SCHEMES
from gridmove.model.rates.generator import absorbing_states, build_generator
from gridmove.model.schooling import Schooling
from gridmove.model.terms.splines import Anisotropy, Currents, Groups, Seasons, Spline, place_knots
from gridmove.space.grid import Grid
from gridmove.stats.priors import Estimated

DiffusionTerm = Spline | Seasons | LengthClasses | Anisotropy
Placing = tuple[tuple[Spline, Spline], ...]


@dataclass(frozen=True, eq=False)
class Model:
    """How fish move and die on a grid. It holds no tags and no parameter values.

    Parameters
    ----------
    grid : Grid
        The sea cells.
    fields : Fields, optional
        From `read_fields`, on the same grid.
    taxis : Spline or list of Spline, optional
        Their sum is the habitat preference h. Fish drift up its gradient.
    diffusion : Spline, Seasons, LengthClasses, Anisotropy, or a list of them, optional
        Their sum is added to `log_diffusion`. Without any, diffusion is constant.
    advection : Currents, optional
        Drift with the current.
    mortality : Mortality, optional
        Without it, the model is of movement only.
    scheme : {"fitted", "central", "upwind"}
        How drift and diffusion become rates between cells. "fitted" is never negative.
    mixing_days : float
        Tags recaptured within this many days of release leave their cohort.
    max_years : float
        Recaptures later than this count as never reported.
    max_speed : float, optional
        Recaptures that need more than this speed, in km a day, are excluded.
    recapture_sd : float or Estimated
        The error of a recapture's position on each axis, in degrees or on a projected grid in km,
        where the tags give none.
    schooling : Schooling, optional
        Lets fish of one release come back in lumps.
    """

    grid: Grid
    fields: Fields | None = None
    _: KW_ONLY
    taxis: Spline | Sequence[Spline] | None = None
    diffusion: DiffusionTerm | Sequence[DiffusionTerm] | None = None
    advection: Currents | None = None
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
        validation.one_of(self.advection, "advection", Currents)
        validation.one_of(self.mortality, "mortality", Mortality)
        validation.one_of(self.schooling, "schooling", Schooling)
        validation.choice(self.scheme, "scheme", SCHEMES)
        validation.settle(self, "mixing_days", high=1e5)
        validation.settle(self, "max_years", high=1000, above=True)
        if self.max_speed is not None:
            validation.settle(self, "max_speed", above=True)
        if not isinstance(self.recapture_sd, Estimated):
            validation.settle(self, "recapture_sd")
        kinds = (Spline, Seasons, LengthClasses, Anisotropy)
        self.__dict__.update(
            taxis=validation.several(self.taxis, "taxis", Spline),
            diffusion=validation.several(self.diffusion, "diffusion", *kinds),
            _placings=set(),
        )
        for part, reader in (
            (self.fields, "read_fields"),
            (self.mortality.effort if self.mortality else None, "read_effort"),
        ):
            if part is not None and not part.grid.same_as(self.grid):
                raise InputError(
                    f"{part.source} was read for another grid. Pass the model's grid to {reader}."
                )
        for name in self.field_names:
            self.field(name)
        if twice := [name for name in self.names if self.names.count(name) > 1]:
            raise InputError(f"Two terms share the parameter {twice[0]}. Keep one of them.")

    @property
    def diffusion_terms(self) -> tuple[DiffusionTerm, ...]:
        """The terms of log D."""
        return validation.listed(self.diffusion)

    @cached_property
    def splines(self) -> list[tuple[str, Spline]]:
        """Each spline of movement, after the prefix of its parameters' names."""
        of_diffusion = [("log_diffusion", t) for t in self.diffusion_terms if isinstance(t, Spline)]
        return [("taxis", term) for term in validation.listed(self.taxis)] + of_diffusion

    @cached_property
    def all_splines(self) -> list[tuple[str, Spline]]:
        """`splines`, and then those of catchability."""
        terms = self.mortality.terms if self.mortality else []
        fleets = self.mortality.fleets if self.mortality else ()
        return self.splines + [
            (f"log_q[{fleets[j]}]", t) for j, t, _ in terms if isinstance(t, Spline)
        ]

    @staticmethod
    def diffusion_names(term: DiffusionTerm) -> list[str]:
        """Return the names of a diffusion term's parameters."""
        if isinstance(term, Spline):
            return term.names("log_diffusion")
        if isinstance(term, Anisotropy):
            return ["log_diffusion.north_south"]
        return [f"log_diffusion.{term.label}[{k}]" for k in range(1, term.count)]

    @cached_property
    def names(self) -> list[str]:
        """The names of the model's parameters, in order."""
        names = [name for term in validation.listed(self.taxis) for name in term.names("taxis")]
        names += ["log_diffusion"]
        names += [name for term in self.diffusion_terms for name in self.diffusion_names(term)]
        names += self.advection.names if self.advection else []
        names += self.mortality.names if self.mortality else []
        if self.schooling:
            names += self.schooling.names(bool(self.mortality and not self.mortality.conditional))
        return names + ["log_recapture_sd"] * isinstance(self.recapture_sd, Estimated)

    @cached_property
    def field_names(self) -> list[str]:
        """The fields that the model uses."""
        names = [term.field for _, term in self.all_splines]
        if self.advection is not None:
            names += [self.advection.east, self.advection.north]
        return list(dict.fromkeys(names))

    @cached_property
    def movement_groups(self) -> list[Groups]:
        """The seasons and length classes that movement varies by."""
        terms = [*validation.listed(self.taxis), *self.diffusion_terms, self.advection]
        return [x for term in terms if isinstance(x := getattr(term, "by", term), Groups)]

    @cached_property
    def length_classes(self) -> list[LengthClasses]:
        """Every set of length classes in the model."""
        curves = [form for form, _ in self.mortality.curves] if self.mortality else []
        return [x for x in (*curves, *self.movement_groups) if isinstance(x, LengthClasses)]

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
        parts: list[tuple[str, Any]] = [
            (f"the field {n!r}", self.field(n)) for n in self.field_names
        ]
        if self.mortality is not None:
            parts.append((f"the effort in {self.mortality.effort.source}", self.mortality.effort))
        return [
            (what, x.first_month, x.last_month) for what, x in parts if x.first_month is not None
        ]

    @cached_property
    def timeline(self) -> Timeline:
        """The layers of time: calendar months, cut wherever an input changes."""
        parts: list[Any] = [self.field(name) for name in self.field_names]
        parts += [self.mortality.effort] if self.mortality else []
        return Timeline(np.concatenate([np.empty(0), *(part.breaks for part in parts)]))

    @property
    def time_spans(self) -> list[tuple[str, float, float]]:
        """Each input that is limited in time, with its start and end in days since 1970."""
        parts: list[tuple[str, Any]] = [
            (f"the field {n!r}", self.field(n)) for n in self.field_names
        ]
        if self.mortality is not None:
            parts.append((f"the effort in {self.mortality.effort.source}", self.mortality.effort))
        return [(what, *part.span) for what, part in parts if part.span is not None]

    @property
    def n_behaviours(self) -> int:
        """The number of hidden behaviours, which is 1 without any."""
        return 1

    @property
    def most_knots(self) -> int:
        """The greatest number of knots in any spline of movement."""
        return max((term.n_knots for _, term in self.splines), default=0)

    @property
    def absorbing_states(self) -> list[str]:
        """The names of the generator's states after the cells."""
        return absorbing_states(self)

    def field(self, name: str) -> Field:
        """Return a field by name."""
        if self.fields is None:
            raise InputError(
                f"The model uses the field {name!r}, but has no fields. Pass "
                "gm.read_fields(source, grid) after the grid."
            )
        return self.fields[name]

    def places(self, names: Iterable[str]) -> Ints:
        """Return the positions of parameters in `names`."""
        return np.array([self.names.index(name) for name in names], dtype=np.int64)

    def length_state(self, length: Floats, released: Floats, layers: Ints) -> Floats:
        """Return a length in cm that has the rates of these fish in the middle of the month.

        Fish with the same rates get the same length, so that they can share a propagation. It is 0
        if no rate depends on length. `released` is in days since 1970.
        """
        if not self.uses_length:
            return np.zeros(np.broadcast(length, released, layers).shape)
        days = np.maximum(month_middle(self.timeline.month(layers)) - released, 0)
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

    def generator(
        self, params: validation.Params, month: object, length: float | None = None
    ) -> sparse.csr_array:
        """Return the generator of the Markov chain in one month.

        Parameters
        ----------
        params : mapping or array_like
            By name, or in the order of `names`.
        month : str or date
            Such as ``"2020-03"``.
        length : float, optional
            The fish's length in cm, if any rate depends on it.

        Returns
        -------
        scipy.sparse.csr_array
            Rates per year from each row's state to each column's. Rows sum to 0. The states are
            the grid's cells, then `absorbing_states`.

        Raises
        ------
        ParameterError
            If a rate would be negative.
        """
        theta = validation.as_vector(params, self.names)
        return build_generator(self.placed(), theta, month_of(month), self.checked_length(length))

    def knots(self, term: Spline) -> tuple[float, ...]:
        """Return the values of a spline's knots, once they are placed."""
        if isinstance(term.knots, int):
            raise InputError(f"The knots of {term.field!r} are not placed yet. Use fit.model.")
        return tuple(term.knots)

    def place_knots(self, sample: Callable[[Field], Floats]) -> Self:
        """Return the model with each count of knots made values, at quantiles of a sample."""
        if placing := self._find_knots(sample):
            self.__dict__["_placings"].add(placing)
        return self._with_knots(placing)

    def placed(self) -> Self:
        """Return the model with its knots where tags have placed them."""
        placings = self.__dict__["_placings"]
        if len(placings) > 1:
            raise InputError(
                "Different sets of tags have placed this model's knots differently. Use fit.model, "
                "which has the knots that go with that fit's parameters."
            )
        if placings:
            return self._with_knots(next(iter(placings)))
        if placing := self._find_knots(lambda field: field.values.ravel()):
            warnings.warn(
                "No tags have placed this model's knots, so they are put at quantiles of the whole "
                "field. For a fit's parameters use fit.model, or give the knots' values.",
                GridmoveWarning,
                stacklevel=3,
            )
        return self._with_knots(placing)

    def _find_knots(self, sample: Callable[[Field], Floats]) -> Placing:
        def place(term: Spline, count: int) -> Spline:
            values = sample(self.field(term.field))
            return replace(term, knots=place_knots(count, values, repr(term.field)))

        return tuple(
            (t, place(t, t.knots)) for _, t in self.all_splines if isinstance(t.knots, int)
        )

    def _with_knots(self, placing: Placing) -> Self:
        if not placing:
            return self
        placed: dict[Any, Any] = dict(placing)

        def swap(terms: Any) -> list[Any]:
            return [placed.get(term, term) for term in terms]

        mortality: Any = self.mortality
        if len(self.all_splines) > len(self.splines):
            terms = {fleet: swap(own) for fleet, own in mortality.catchability.items()}
            mortality = replace(mortality, catchability=terms)
        return replace(
            self, taxis=swap(self.taxis), diffusion=swap(self.diffusion), mortality=mortality
        )
