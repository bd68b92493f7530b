"""The age-structured model: its settings, its parameters' names, and what it can be asked."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridmove._core import validation
from gridmove._core.calendar import month_ending, month_holding, month_labels
from gridmove._core.types import Ints
from gridmove.data.dates.parser import month_label
from gridmove.errors import InputError
from gridmove.model.lengths import LengthClasses
from gridmove.model.model import Model
from gridmove.model.mortality import Mortality
from gridmove.population.ages import outputs, scenarios, simulate
from gridmove.population.ages.deaths import BY_AGE
from gridmove.population.ages.habitat import Habitat
from gridmove.population.ages.life import Classes, LifeHistory, monthly
from gridmove.population.support import refuse_unsupported


@dataclass(frozen=True, eq=False, repr=False)
class AgeModel:
    """A population in age classes that moves, breeds, dies and is fished on a grid.

    It runs over the months that the effort and all its fields share.

    Each month, every class moves and dies by one matrix exponential. Then a class of n months
    passes on the share ``exp(-n z) / (exp(-z) + ... + exp(-n z))`` of its fish, where z is the
    month's total mortality. Recruits per area and year are ``a S / (1 + b S)`` times the spawning
    index, where S is the density of mature fish, `recruitment.log_slope` is log a, and
    `recruitment.log_max` is log(a / b). Mortality at the age of t months is ``predation *
    exp(-decay * t) + senescence * logistic(slope * (t - senescence_age))`` a year, before `Habitat`
    scales it. Memory is about 32 bytes for each class, cell and month, the spin-up included.

    Parameters
    ----------
    model : Model
        The grid, fields and movement terms, and a `Mortality` with effort, growth and any
        selectivity. Splines need their knots' values, as `fit.model` has them.
    life : LifeHistory
        The age classes.
    habitat : Habitat, optional
        Without it, every habitat index is 1 and mortality is the same everywhere.
    mortality_by : {"age", "length"}
        Whether M is predation plus senescence, or the curve of the model's `Mortality`.
    spin_up_years : int, optional
        How often the first year is repeated to fill the sea. By default, three times the months of
        all classes together, rounded up to years, and at least 6.
    spin_up_effort : float
        Multiplies the first year's fishing in that time. With 0, the stock starts unfished.

    References
    ----------
    Lehodey, Senina and Murtugudde (2008), A spatial ecosystem and populations dynamics model
    (SEAPODYM): modeling of tuna and tuna-like populations.

    Examples
    --------
    >>> fishery = gm.Mortality(effort, growth=gm.VonBertalanffy(linf=80, k=0.9))
    >>> life = gm.population.LifeHistory([1] * 24, weight=(5.5e-6, 3.34), maturity=9)
    >>> gm.population.AgeModel(gm.Model(grid, mortality=fishery), life)
    <AgeModel: 24 age classes on 96 cells, 2005-01 to 2007-12>
    """

    model: Model
    life: LifeHistory
    habitat: Habitat | None = None
    _: KW_ONLY
    mortality_by: str = "age"
    spin_up_years: int | None = None
    spin_up_effort: float = 1.0

    def __post_init__(self) -> None:
        for name, kinds, wanted in (
            ("model", Model, "gm.Model"),
            ("life", LifeHistory, "gm.population.LifeHistory"),
            ("habitat", Habitat | None, "gm.population.Habitat"),
        ):
            if not isinstance(given := getattr(self, name), kinds):
                raise InputError(f"{name} is a {type(given).__name__}. Give {wanted}(...).")
        if self.model.mortality is None or self.model.mortality.growth is None:
            raise InputError(
                "An age-structured model needs effort and growth. Give the model "
                "mortality=gm.Mortality(effort, growth=gm.VonBertalanffy(...))."
            )
        self._refuse_unsupported()
        if loose := [t.field for _, t in self.model.all_splines if isinstance(t.knots, int)]:
            raise InputError(
                f"The spline of {loose[0]!r} has a count of knots. Give their values, or use the "
                "fit.model of a fit to tags."
            )
        validation.choice(self.mortality_by, "mortality_by", ("age", "length"))
        if self.mortality_by == "age" and self.fishery.natural is not None:
            raise InputError(
                "The model's Mortality has natural=, which mortality_by='age' would ignore. Set "
                "mortality_by='length', or leave natural= out."
            )
        if self.spin_up_years is not None:
            self.__dict__["spin_up_years"] = validation.whole(
                self.spin_up_years, "spin_up_years", 1
            )
        validation.settle(self, "spin_up_effort")
        self._check_habitat(self.classes)
        if len(self.months) < 12:
            spans = [
                f"{what} runs {month_labels(month_holding(a))} to {month_labels(month_ending(b))}"
                for what, a, b in self.time_spans
            ]
            raise InputError(
                f"The inputs share {len(self.months)} months, and at least 12 are needed: "
                f"{'; '.join(spans)}. Give data that overlap for longer."
            )

    def _refuse_unsupported(self) -> None:
        model, fishery = self.model, self.fishery
        refuse_unsupported(model, "An age-structured model", map(model.field, self.field_names))
        groups = [part for use in fishery.uses for part in use.groups.parts]
        options = {
            "Schooling": model.schooling,
            "Mortality.from_catch": fishery.catch_units is not None,
            "reporting rates or deaths from tagging": fishery.reports,
            "terms in natural=": fishery.natural_terms,
            "other_fleets='estimate'": fishery.other is not None,
            "penalised terms, such as Surface": model.penalties,
            "catchability by LengthClasses": any(isinstance(x, LengthClasses) for x in groups),
        }
        if given := [name for name, value in options.items() if value]:
            raise InputError(
                f"An age-structured model does not support {given[0]}. Use a model without that."
            )

    def _check_habitat(self, classes: Classes) -> None:
        if (habitat := self.habitat) is None:
            return
        for name in (*validation.listed(habitat.forage), *validation.listed(habitat.plankton)):
            if (least := self.model.field(name).values.min()) < 0:
                raise InputError(
                    f"The field {name!r} falls to {least:g}, and food cannot be negative. Give "
                    "its density, not a logarithm or an anomaly."
                )
        if habitat.cannibalism and classes.passive < 2:
            raise InputError(
                "cannibalism=True acts on juveniles, and there are none. Give a second class "
                "below passive_months, or leave it out."
            )

    def __repr__(self) -> str:
        return (
            f"<AgeModel: {self.classes.count} age classes on {self.model.grid.n_cells:,} cells, "
            f"{month_label(self.months[0])} to {month_label(self.months[-1])}>"
        )

    @property
    def fishery(self) -> Mortality:
        """The model's `Mortality`."""
        assert self.model.mortality is not None
        return self.model.mortality

    @property
    def fleets(self) -> tuple[str, ...]:
        """The fleets' names."""
        return self.fishery.fleets

    @cached_property
    def classes(self) -> Classes:
        """Each class's `age` in months, `length` in cm, `weight` in tonnes and `maturity`."""
        assert self.fishery.growth is not None
        return Classes(self.life, self.fishery.growth)

    @property
    def field_names(self) -> list[str]:
        """The fields that it uses."""
        own = self.habitat.field_names if self.habitat else []
        return list(dict.fromkeys(self.model.field_names + own))

    @property
    def time_spans(self) -> list[tuple[str, float, float]]:
        """Each input that is limited in time, with its start and end in days since 1970."""
        fields = [self.model.field(name) for name in self.field_names]
        own = [(f"the field {x.name!r}", *x.span) for x in fields if x.span is not None]
        return list(dict.fromkeys(self.model.time_spans + own))

    @cached_property
    def months(self) -> Ints:
        """The months that it runs over, counted from 1970-01."""
        _, starts, ends = zip(*self.time_spans, strict=True)
        return np.arange(int(month_holding(max(starts))), int(month_ending(min(ends))) + 1)

    @property
    def spin_up_length(self) -> int:
        """The years of the spin-up."""
        return self.spin_up_years or max(math.ceil(sum(self.life.months) / 4), 6)

    @cached_property
    def names(self) -> list[str]:
        """The names of its parameters, in order."""
        habitat, (natural, *fleets) = self.habitat, self.fishery.curves
        others = {*self.fishery.names, "log_recapture_sd"}
        names = ["taxis.habitat"] * bool(habitat and habitat.taxis)
        names += [name for name in self.model.names if name not in others]
        names += habitat.names if habitat else []
        names += ["recruitment.log_max", "recruitment.log_slope"]
        names += BY_AGE if self.mortality_by == "age" else natural[1]
        if habitat is not None:
            names += ["M.log_epsilon"] * habitat.mortality
            names += ["M.log_cannibalism_half"] * habitat.cannibalism
            names += ["M.log_food_need", "M.log_food_exponent"] * habitat.food_limit
        names += [name for _, own in fleets for name in own]
        return names + [name for _, _, own in self.fishery.terms for name in own]

    def run(
        self,
        params: validation.Params,
        *,
        edges: ArrayLike | None = None,
        initial: ArrayLike | None = None,
    ) -> xr.Dataset:
        """Return the population and its catch in each of the model's months.

        Parameters
        ----------
        params : mapping or array_like
            By name, or in the order of `names`.
        edges : sequence of float, optional
            The bins of the length composition, in cm. By default, 2 cm wide.
        initial : array_like, optional
            The first month's numbers of fish, as (classes, sea cells), in place of the spin-up.

        Returns
        -------
        xarray.Dataset
            Maps of `numbers` and `natural_mortality` by age, `biomass` and `spawning_biomass` at
            each month's start, and of the month's `recruits` and `catch`. Over all cells:
            `catch_at_age`, `length_composition`, `total_catch`, `total_biomass`,
            `total_spawning_biomass`, `unfished_spawning_biomass`, and `depletion`, the ratio of
            the last two. Each has its units.
        """
        return outputs.run(self, validation.as_vector(params, self.names), edges, initial)

    def habitats(self, params: validation.Params, months: Any = None) -> xr.Dataset:
        """Return maps of the `thermal`, `spawning`, `feeding` and `movement` indices, from 0 to 1.

        Parameters
        ----------
        params : mapping or array_like
            As in `run`.
        months : str, date or list of them, optional
            Such as ``"2020-03"``. By default, all the model's.
        """
        return outputs.habitats(self, validation.as_vector(params, self.names), months)

    def project(
        self,
        params: validation.Params,
        years: int,
        *,
        effort: Any = 1.0,
        closed: Any = None,
        closed_fleets: Any = None,
        closed_months: Any = None,
        redistribute: bool = False,
        base_years: int = 1,
        future_fields: bool = False,
        edges: ArrayLike | None = None,
    ) -> xr.Dataset:
        """Carry the population on from the model's last month, under a scenario.

        Parameters
        ----------
        params, edges
            As in `run`.
        years : int
            How far to go.
        effort : float, sequence of float, or a mapping of them by fleet
            Multiplies the base years' fishing, in all years or in each. A fleet not named has 1.
        closed : path, GeoDataFrame or mapping, optional
            Polygons, or names with shapely polygons or (west, south, east, north) boxes, that do
            not overlap. A cell loses the share of its effort that its area has in them.
        closed_fleets : str or list of str, optional
            The fleets that they are closed to. By default, all.
        closed_months : list of int, optional
            The calendar months, from 1 to 12, in which they are closed. By default, all.
        redistribute : bool
            Whether the displaced effort goes to the fleet's open cells, in proportion to theirs.
        base_years : int
            How many of the model's last years are repeated.
        future_fields : bool
            Whether to read the fields in the projected months, and not in the base years.

        Returns
        -------
        xarray.Dataset
            As from `run`, for the projected months.
        """
        plan = scenarios.FishingScenario(effort, closed, closed_fleets, closed_months, redistribute)
        theta = validation.as_vector(params, self.names)
        future = scenarios.future(self, theta, years, plan, base_years, future_fields)
        return scenarios.project(*future, edges)

    def maximum_yield(
        self,
        params: validation.Params,
        *,
        effort: Any = 1.0,
        closed: Any = None,
        closed_fleets: Any = None,
        closed_months: Any = None,
        redistribute: bool = False,
        base_years: int = 1,
    ) -> scenarios.Yield:
        """Return the maximum sustainable yield, over all multiples of one pattern of fishing.

        Parameters
        ----------
        params, effort, closed, closed_fleets, closed_months, redistribute, base_years
            The pattern, as in `project`, but the same in every year.

        Returns
        -------
        Yield
            `msy` in tonnes a year, with its `multiplier`, `spawning_biomass` and `depletion`, and
            the equilibrium `curve`. There is a warning if age classes of one month would change
            the yield by over 5%.
        """
        plan = scenarios.FishingScenario(effort, closed, closed_fleets, closed_months, redistribute)
        theta = validation.as_vector(params, self.names)
        dynamics, steps = scenarios.pattern(self, theta, plan, base_years)
        best, life = (
            scenarios.maximum_yield(dynamics, steps),
            monthly(self.life, self.classes.passive),
        )
        if life.months != self.life.months and best.msy > 0:
            scenarios.warn_of_wide_classes(best, lambda: replace(self, life=life), theta, steps)
        return best

    def simulate(
        self,
        params: validation.Params,
        *,
        seed: int | np.random.SeedSequence | np.random.Generator | None = None,
        likelihood: Any = "poisson",
        units: str = "t",
        edges: ArrayLike | None = None,
        measured: int = 200,
    ) -> simulate.AgeSimulation:
        """Simulate the catch of the model's effort, and samples of its lengths.

        Parameters
        ----------
        params, edges
            As in `run`. A "zinb" fleet also needs its two `catch` parameters, by name.
        seed : int, optional
            The same seed gives the same data.
        likelihood : {"poisson", "zinb"} or a mapping of them by fleet
            The distribution of the catch in a cell and month.
        units : {"t", "kg", "fish"}
            What the catch counts.
        measured : int
            The fish measured from each fleet's catch in each month.

        Returns
        -------
        AgeSimulation
            `.catch` for `read_catch`, and `.lengths` for `read_compositions`.
        """
        return simulate.simulate(self, params, seed, likelihood, units, edges, measured)
