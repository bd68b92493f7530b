"""How tagged fish leave the sea: caught, dead, or with the tag shed."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gridmove._core import validation
from gridmove._core.calendar import MONTHS_PER_YEAR, Timeline, month_holding, month_years
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.arguments import read_periods
from gridmove.data.logbooks.catch import Catch
from gridmove.data.logbooks.effort import Effort
from gridmove.errors import InputError
from gridmove.model.density import (
    EVERY_FLEET,
    LEVEL,
    PerDensity,
    as_catch,
    as_effort,
    checked_density,
    rates_at_length,
    relative_fishing,
    split_by_length,
)
from gridmove.model.fleets import by_fleet, checked_loss, checked_pool, last_period
from gridmove.model.growth import GrowthCessation, VonBertalanffy
from gridmove.model.lengths import Constant, Dome, Gislason, LengthClasses, Logistic, Lorenzen
from gridmove.model.reporting import Reporting, Share, checked_share, plain_mapping
from gridmove.model.terms.base import Term
from gridmove.model.terms.regions import Regions
from gridmove.model.terms.uses import Swap, Use, checked_terms
from gridmove.model.weights import EffortWeights
from gridmove.stats.priors import Estimated

Selectivity = LengthClasses | Logistic | Dome
Natural = LengthClasses | Lorenzen | Gislason
OTHER = "other"


@dataclass(frozen=True, eq=False)
class Mortality:
    """Natural mortality, fishing mortality from effort, and the loss of tags.

    Parameters
    ----------
    effort : Effort
        From `read_effort`, on the model's grid. Each fleet gets a parameter ``log_q[fleet]``.
    tag_loss : float, Estimated, or a mapping of them
        The share of caught tags that are lost at once or not reported.
    shedding : float or Estimated
        The rate at which tags fall off, per year.
    effort_floor : float
        Every cell and month gets this share of the fleet's mean effort per fished cell-month
        added, since tags are also caught where no effort was logged.
    growth : GrowthCessation or VonBertalanffy, optional
        Without it, fish keep their release length.
    natural : LengthClasses, Lorenzen, Gislason, Term or a list of them, optional
        At most one curve of length, and any terms that add to log M, such as `Seasons`, `Regions`
        or a `Spline`. Without any, M is constant.
    selectivity : LengthClasses, Logistic, Dome, or a mapping of them by fleet, optional
        A fleet with none catches all lengths alike.
    catchability : term, list of terms, or a mapping of them by fleet, optional
        They add to log q: a grouping such as `Seasons` or `Regions`, a `Trend`, a `Spline` of a
        field, a `Surface`, and `Power` or `EffortSpline` of the effort.
    weights : EffortWeights or list of them, optional
        Weights on the rows of effort, such as by vessel class.
    pool : mapping, optional
        New fleets, each with the list of fleets whose effort and recaptures it takes over.
    tag_loss_by : {"fleet", "programme"}
        What the keys of a `tag_loss` mapping are. Programmes are in the tags' `programme` column.
    length_step : float
        Smooth curves of length are read at multiples of this, in cm. A larger step is faster.
    conditional : bool
        Whether to use only where and when recaptured tags were caught, given that they were.
    returns_until : str or date, optional
        The last day, month or year whose returns are all in the tags, such as ``"2017-06"``. Later
        fishing is not counted, and later returns are censored.
    other_fleets : {"exclude", "estimate"}
        What becomes of tags returned by fleets that have no effort. By default they count as never
        reported, and M includes those fleets' fishing. With "estimate" those fleets are one more,
        ``other``, whose F is ``exp(log_F[other])`` a year everywhere and always.
    reporting : float, Estimated, or nested mappings of them, optional
        The share of caught tags that are reported. The keys of each level are the next of
        `reporting_by`, and a rate holds for all below it, as in ``{"PS": {"A": 0.9, "B":
        gm.Estimated(0.5)}, "LL": 0.3}``. A period's key is the date on which it starts.
    reporting_by : str, Regions or a list of them
        From "fleet", "programme", "period" and one `Regions`.
    tagging_deaths : float, Estimated, or a mapping of them
        The share of fish that die of being tagged, or lose the tag at once.
    tagging_deaths_by : str
        The tags' column that the keys of `tagging_deaths` are in, such as "tagger".
    density, catch_lengths, catch_units : optional
        Set by `from_catch`, which needs no effort. `effort` then holds the catch.

    References
    ----------
    Mildenberger, Nielsen and Maunder (2023), Length-structured spatiotemporal tagging model for
    skipjack in the EPO.

    Examples
    --------
    >>> gm.Mortality(effort, tag_loss=0.2).names
    ['log_M', 'log_q[DEL]', 'log_q[OBJ]']
    """

    effort: Effort
    _: KW_ONLY
    tag_loss: Share | Mapping[str, Share] = 0.0
    shedding: Share = 0.0
    effort_floor: float = 0.001
    growth: GrowthCessation | VonBertalanffy | None = None
    natural: Natural | Term | Sequence[Natural | Term] | None = None
    selectivity: Selectivity | Mapping[str, Selectivity | None] | None = None
    catchability: Term | Sequence[Term] | Mapping[str, Term | Sequence[Term]] | None = None
    weights: EffortWeights | Sequence[EffortWeights] | None = None
    pool: Mapping[str, Sequence[str]] | None = None
    tag_loss_by: str = "fleet"
    length_step: float = 1.0
    conditional: bool = False
    returns_until: Any = None
    other_fleets: str = "exclude"
    reporting: Share | Mapping[str, Any] | None = None
    reporting_by: str | Regions | Sequence[str | Regions] = "fleet"
    tagging_deaths: Share | Mapping[str, Share] = 0.0
    tagging_deaths_by: str = "programme"
    density: Term | Sequence[Term] | None = None
    catch_lengths: str | None = None
    catch_units: str | None = None

    @classmethod
    def from_catch(
        cls, catch: Catch, density: Term | Sequence[Term] | None = None, **options: Any
    ) -> Self:
        """Return mortality in which F is the catch over the density of fish, which is estimated.

        ``F = catch / (length of the layer * cell area * density)``, with one density for all
        fleets. `log_density` is in the catch's units per square degree of latitude, or per km² on a
        projected grid. `gridmove.population.abundance` adds it up.

        Parameters
        ----------
        catch : Catch
            From `read_catch`, on the model's grid.
        density : Term or list of Term, optional
            They add to `log_density`: a `Surface`, `Trend`, `Spline`, `Regions`, `Seasons`,
            `LengthClasses`, `CatchPerEffort` or your own. Without any, density is even.
        **options
            Any keyword of `Mortality`. `catch_lengths` names a column of the catch that holds
            lengths in cm, so that each length class in `density` is fished by its own catch.

        References
        ----------
        Mildenberger, Nielsen and Maunder (2023), Length-structured spatiotemporal tagging model for
        skipjack in the EPO.

        Examples
        --------
        >>> gm.Mortality.from_catch(catch, density=gm.Trend()).names
        ['log_M', 'log_density', 'log_density.trend']
        """
        effort = as_effort(catch)
        return cls(effort, density=density, catch_units=catch.units, **options)

    def __post_init__(self) -> None:
        if not isinstance(self.effort, Effort):
            raise InputError(
                "Mortality needs what gm.read_effort(source, grid) returns, not a "
                f"{type(self.effort).__name__}."
                + " Use gm.Mortality.from_catch(catch)."
                * isinstance(self.effort, Catch)
            )
        validation.settle(self, "effort_floor")
        validation.settle(self, "length_step", above=True)
        validation.choice(self.tag_loss_by, "tag_loss_by", ("fleet", "programme"))
        validation.one_of(self.growth, "growth", GrowthCessation, VonBertalanffy)
        if (
            len(curves := [x for x in validation.listed(self.natural) if isinstance(x, Natural)])
            > 1
        ):
            raise InputError(f"natural has both {curves[0]} and {curves[1]}. Keep one of them.")
        _ = self.natural_terms  # refuses what cannot stand there
        if not isinstance(self.conditional, bool | np.bool_):
            raise InputError(f"conditional is {self.conditional!r}. Give True or False.")
        settle = self.__dict__.update
        settle(weights=validation.several(self.weights, "weights", EffortWeights))
        settle(pool=checked_pool(self.pool, set(self.effort.table["fleet"].unique())))
        settle(shedding=checked_share(self.shedding, "shedding", np.inf))
        if not self.fishing.fleets:
            raise InputError("With these weights no effort is left. Give some a weight above 0.")
        validation.choice(self.other_fleets, "other_fleets", ("exclude", "estimate"))
        if self.other is not None and OTHER in self.fishing.fleets:
            raise InputError(
                f"The effort has a fleet named {OTHER!r}, which other_fleets='estimate' needs for "
                "the fleets with no effort. Rename it, as with pool={'minor': ['other']}."
            )
        if self.returns_until is not None:
            settle(returns_until=last_period(self.returns_until))

        settle(tag_loss=checked_loss(self.tag_loss, self.tag_loss_by, self.fleets))

        forms = by_fleet(self.selectivity, "selectivity", self.fishing.fleets)
        for form in forms.values():
            validation.one_of(form, "selectivity", LengthClasses, Logistic, Dome)
        given = by_fleet(self.catchability, "catchability", self.fishing.fleets)
        terms = {fleet: checked_terms(x, "catchability") for fleet, x in given.items()}
        if isinstance(self.natural, list):
            settle(natural=tuple(self.natural))
        if self.catch_units is not None:
            forms, terms = relative_fishing(forms, terms, self.catch_lengths is not None)
            settle(density=checked_density(self.density))
        elif self.density is not None or self.catch_lengths is not None:
            raise InputError(
                "density and catch_lengths need catch in place of effort. Use "
                "gm.Mortality.from_catch(gm.read_catch(source, grid), density=...)."
            )
        settle(selectivity=forms, catchability=terms)
        settle({key: plain_mapping(getattr(self, key)) for key in ("reporting", "tagging_deaths")})
        _ = self.reports, self._by_length  # refuses bad rates and lengths now

    @property
    def amount(self) -> str:
        """What F is in proportion to: "effort", or "catch" if `from_catch` made it."""
        return "effort" if self.catch_units is None else "catch"

    @cached_property
    def catch(self) -> Catch | None:
        """The catch, weighted and pooled, if `from_catch` made it."""
        return as_catch(self.fishing, self.catch_units) if self.catch_units else None

    @cached_property
    def reports(self) -> Reporting | None:
        """The reporting rates and the deaths from tagging, if either is given."""
        if self.reporting is None and self.tagging_deaths == 0:
            return None
        given = self.reporting, self.reporting_by, self.tagging_deaths, self.tagging_deaths_by
        return Reporting(*given, self.fleets, self.effort.grid)

    @property
    def has_loss_row(self) -> bool:
        """Whether fish are lost at other rates than the catches' and a uniform one."""
        return bool(self.natural_terms) or self.reports is not None

    @cached_property
    def fishing(self) -> Effort:
        """The effort, weighted and pooled."""
        effort = self.effort
        for weights in validation.several(self.weights, "weights", EffortWeights):
            effort = weights.apply(effort)
        if self.pool:
            fleet = effort.table["fleet"].astype(object)
            effort = replace(effort, table=effort.table.assign(fleet=fleet.replace(self.pooled)))
        return effort

    @property
    def fleets(self) -> tuple[str, ...]:
        """The fleets' names, after pooling. Those with no effort come last, as "other"."""
        return self.fishing.fleets + (OTHER,) * (self.other is not None)

    @property
    def other(self) -> int | None:
        """The number of the fleet that stands for those with no effort, if it is estimated."""
        return len(self.fishing.fleets) if self.other_fleets == "estimate" else None

    @property
    def returns_end(self) -> float:
        """The day after `returns_until`, counted from 1970, or infinity."""
        if self.returns_until is None:
            return np.inf
        return float(read_periods(self.returns_until, "returns_until")[1][0])

    @property
    def pooled(self) -> dict[str, str]:
        """The new fleet that takes over each pooled one."""
        return {old: new for new, olds in (self.pool or {}).items() for old in olds}

    @cached_property
    def curves(self) -> list[tuple[Constant, list[str]]]:
        """The curve of M, then each fleet's of catchability, with their parameters' names."""
        forms: Any = self.selectivity
        named: list[Any] = [(self.natural_curve, "log_M", "M")]
        for fleet in self.fishing.fleets:
            form, level = forms[fleet], f"log_q[{fleet}]"
            if self.catch_units:
                form, level = PerDensity(form or Constant()), LEVEL
            named.append((form, level, f"selectivity[{fleet}]"))
        named += [(None, f"log_F[{OTHER}]", "")] * (self.other is not None)
        return [(form or Constant(), (form or Constant()).names(a, b)) for form, a, b in named]

    @property
    def natural_curve(self) -> Natural | None:
        """The curve of M at length, if it has one."""
        return next((x for x in validation.listed(self.natural) if isinstance(x, Natural)), None)

    @cached_property
    def natural_terms(self) -> tuple[Term, ...]:
        """The terms that add to log M."""
        others = [x for x in validation.listed(self.natural) if not isinstance(x, Natural)]
        return checked_terms(others, "natural")

    @cached_property
    def uses(self) -> list[Use]:
        """Each term of each fleet's catchability, then those of density and natural mortality."""
        terms: Any = self.catchability
        uses = [
            Use(term, "catchability", f"log_q[{fleet}]", "log catchability", j)
            for j, fleet in enumerate(self.fishing.fleets)
            for term in terms[fleet]
        ]
        for term in validation.listed(self.density):
            uses.append(Use(term, "density", LEVEL, "log density", EVERY_FLEET))
        return uses + [
            Use(x, "mortality", "log_M", "log natural mortality") for x in self.natural_terms
        ]

    @property
    def terms(self) -> list[tuple[int, Term, list[str]]]:
        """Each term of F, between its fleet's number and its parameters' names."""
        return [(use.fleet, use.term, use.names) for use in self.uses if use.fleet is not None]

    def with_terms(self, swap: Swap) -> Self:
        """Return it with each term replaced by what `swap` gives for it."""
        new = [(use, swap(use)) for use in self.uses]
        if all(term is use.term for use, term in new):
            return self
        fleets = enumerate(self.fishing.fleets)
        terms = {fleet: [term for use, term in new if use.fleet == j] for j, fleet in fleets}
        natural: Any = [term for use, term in new if use.fleet is None]
        natural = validation.listed([self.natural_curve, *natural]) if natural else self.natural
        shared = [term for use, term in new if use.fleet == EVERY_FLEET] or None
        return replace(self, catchability=terms, natural=natural, density=shared)

    @property
    def losses(self) -> dict[str, Share]:
        """Each share of tag loss, by the name that it has or would have as a parameter."""
        if isinstance(self.tag_loss, Mapping):
            return {f"logit_tag_loss[{key}]": share for key, share in self.tag_loss.items()}
        return {"logit_tag_loss": self.tag_loss}

    @property
    def loss_by(self) -> str | None:
        """What tag loss depends on: "fleet", "programme" or None."""
        return self.tag_loss_by if isinstance(self.tag_loss, Mapping) else None

    @cached_property
    def names(self) -> list[str]:
        """The names of its parameters."""
        names = list(dict.fromkeys(name for _, own in self.curves for name in own))
        names += [name for use in self.uses for name in use.names]
        settings = {**self.losses, "log_shedding": self.shedding}
        names += [name for name, value in settings.items() if isinstance(value, Estimated)]
        return names + (self.reports.names if self.reports else [])

    def intensity(
        self, months: Ints, timeline: Timeline | None = None, lengths: Floats | None = None
    ) -> Floats:
        """Return effort, with its floor, per year and unit of area: (fleets, layers, cells).

        With the model's `timeline`, `months` are its layers. It is 1 for the other fleets. A catch
        that is given by length is that of the class of each layer's entry in `lengths`.
        """
        times = (timeline or Timeline()).middle(months)
        effort = self._per_area(np.arange(len(self.fishing.fleets)), times, lengths)
        return effort if self.other is None else np.concatenate([effort, np.ones_like(effort[:1])])

    def log_effort(self, fleet: int, times: Floats) -> Floats:
        """Return the log of a fleet's intensity over its mean where it fishes, or 0 if none."""
        fleets = np.arange(len(self.fishing.fleets)) if fleet == EVERY_FLEET else np.array([fleet])
        effort = self._per_area(fleets, times).sum(axis=0)
        usual = self.fishing.mean_fished[fleets].sum() * MONTHS_PER_YEAR
        return np.log(np.where(effort > 0, effort / (usual / self.effort.grid.area.mean()), 1.0))

    def _per_area(self, fleets: Ints, times: Floats, lengths: Floats | None = None) -> Floats:
        effort, usual = self.fishing.rates(fleets, times), self.fishing.mean_fished[fleets, None]
        if lengths is not None and self._by_length:
            usual = usual / len(self._by_length)
            effort = rates_at_length(self._by_length, self.fishing, times, lengths)
        effort += (self.effort_floor * usual / month_years(month_holding(times)))[..., None]
        effort /= self.effort.grid.area
        return effort

    @cached_property
    def _by_length(self) -> dict[float, Effort]:
        if self.catch_lengths is None:
            return {}
        return split_by_length(self.fishing, self.catch_lengths, self.density)
