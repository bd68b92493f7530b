"""The rates at which tags at large move, are lost, and would be caught and reported."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gridmove._core import validation
from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError
from gridmove.inference.forecast.layer_chain import NaturalRates, state_lattice
from gridmove.inference.forecast.mix import StartMix
from gridmove.inference.result import Fit
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.model.density import EVERY_FLEET
from gridmove.model.lengths import LengthClasses
from gridmove.model.rates.movement import MovementRates
from gridmove.model.rates.predictor import Predictor
from gridmove.model.reporting import Reporting
from gridmove.model.terms.groups import Behaviours
from gridmove.model.terms.uses import Use
from gridmove.propagation.chain import Chain
from gridmove.propagation.lattice import Lattice
from gridmove.stats.priors import Estimated

_SLOTS_KEPT = 2_000_000  # slots times layers whose inputs stay prepared


class _Prepared(NamedTuple):
    """What one layer reads, for any parameters."""

    movement: MovementRates
    natural: NaturalRates | None
    catchability: dict[int, Predictor]  # by fleet, at the lengths and then the reference


@dataclass(frozen=True)
class TagLosses:
    """M, tag loss, shedding and selectivity: the fit's own, or values that the user holds.

    A given `tag_loss` also stands for the fit's reporting rates and deaths from tagging.
    """

    fit: Fit
    natural: float | None
    tag_loss: float | None
    shedding: float | None

    def __post_init__(self) -> None:
        if self.natural is None and self.fit.model.mortality is None:
            raise InputError(
                "This fit is of movement only, so it has no natural mortality. Give M=, per year, "
                "and tag_loss= and shedding= unless they are 0."
            )
        if self.fit.model.mortality and self.fit.model.mortality.catch_lengths:
            raise InputError(
                "A fit with catch_lengths has a density for each length, and petersen has one for "
                "all. Use gm.population.abundance(fit), or fit without catch_lengths."
            )
        for name, value, high in (
            ("M", self.natural, 1000),
            ("tag_loss", self.tag_loss, 1),
            ("shedding", self.shedding, 1000),
        ):
            if value is not None:
                validation.number(value, name, high=high)

    @property
    def reports(self) -> Reporting | None:
        """The fit's reporting rates and deaths from tagging, if they apply."""
        mortality = self.fit.model.mortality
        return mortality.reports if mortality and self.tag_loss is None else None

    @cached_property
    def by_fleet(self) -> bool:
        """Whether the fleets differ in how they catch or report tags."""
        mortality, rates = self.fit.model.mortality, self.reports.shares if self.reports else ()
        return mortality is not None and (
            (mortality.loss_by == "fleet" and self.tag_loss is None)
            or any(".fleet[" in name for name in rates)
            or any(form is not None for form in mortality.selectivity.values())  # type: ignore[union-attr]
            or bool(self._selective)
        )

    def log_curve(self, theta: Floats, number: int, lengths: Floats) -> Floats:
        """Return one of `Mortality.curves` at some lengths."""
        assert self.fit.model.mortality is not None
        form, names = self.fit.model.mortality.curves[number]
        return form.log_curve(theta[self.fit.model.places(names)], lengths)[0]

    def kept(self, theta: Floats, programme: Ints, fleets: int) -> tuple[Floats, Floats]:
        """Return 1 - tag loss as two factors: one for each release, and one for each fleet."""
        model = self.fit.model
        if self.tag_loss is not None or model.mortality is None:
            return np.full(len(programme), 1 - (self.tag_loss or 0.0)), np.ones(fleets)
        shares = 1 - np.array(
            [
                expit(theta[model.names.index(name)]) if isinstance(loss, Estimated) else loss
                for name, loss in model.mortality.losses.items()
            ]
        )
        if model.mortality.loss_by == "fleet":
            return np.ones(len(programme)), shares
        return shares[programme], np.ones(fleets)

    def batches(self, tags: SortedTags) -> tuple[Ints, Ints]:
        """Return each row's batch in `reports`, and the first batch that is reported as it is."""
        if (reports := self.reports) is None:
            return np.zeros(len(tags.count), np.int64), np.zeros(len(tags.count), np.int64)
        batch = reports.batches(tags.tags.table, tags.inside, tags.tags.name_rows)
        (distinct, number), days = np.unique(batch, return_inverse=True), np.r_[0, reports.breaks]
        rates = [reports.places(np.full(len(days), x), days)[0].tobytes() for x in distinct]
        return batch, distinct[[rates.index(x) for x in rates]][number]

    def survival(self, theta: Floats, batch: Ints) -> Floats:
        """Return the share of each batch that survives tagging."""
        distinct, number = np.unique(batch, return_inverse=True)
        return self._chances(theta, distinct, np.zeros(len(distinct)))[1][number]

    def reporting(self, theta: Floats, batch: Ints, days: Floats) -> Floats:
        """Return reporting rates as (fleets, pairs, cells), with one fleet if all are alike."""
        return self._chances(theta, batch, days)[0][: None if self.by_fleet else 1]

    def in_layer(
        self, theta: Floats, layer: int, lengths: Floats, reference: float
    ) -> tuple[Chain, Floats]:
        """Return a chain with an operator for each length, and what the fleets see of the fish.

        That is (fleets, lengths, states), with one fleet if all are alike. Fish of the `reference`
        length, in the steady mix of behaviours, count as 1.
        """
        model, lattice = self.fit.model, self._lattice
        theta, both = theta[: len(model.names)], np.append(lengths, reference)
        movement, natural, catchability = self._prepared(layer, both)
        moves, deaths = movement.forward(theta), natural.forward(theta) if natural else None
        even = self._even_loss(theta, lengths)
        chain = Chain(lattice, moves, movement.layer, deaths, even, model.switching(theta))
        if not (self.by_fleet and model.mortality):
            return chain, np.ones((1, len(lengths), len(lattice.slots)))
        logs = np.zeros((len(model.mortality.fleets), len(both), lattice.size))
        for j, own in enumerate(logs):
            own += self.log_curve(theta, 1 + j, both)[:, None]
        for fleet, terms in catchability.items():
            terms.set(theta)
            terms.add(slice(0, len(both)), effect := np.zeros(logs.shape[1:]))
            if fleet == EVERY_FLEET:  # density divides the catch
                logs[: len(model.mortality.fishing.fleets)] -= effect
            else:
                logs[fleet] += effect
        logs = logs[..., lattice.slots.reshape(model.n_behaviours, -1)]
        seen = np.exp(logs - logs[:, -1:].max(axis=2, keepdims=True))
        seen = seen[:, :-1] / (StartMix(model, "steady").shares(theta) @ seen[:, -1:])[:, :, None]
        return chain, seen.reshape(len(seen), len(lengths), -1)

    def _even_loss(self, theta: Floats, lengths: Floats) -> Floats:
        """Return shedding, plus a given M or else any fitted F of the fleets with no effort."""
        model, shedding = self.fit.model, self.shedding
        if shedding is None:
            own = model.mortality.shedding if model.mortality else 0.0
            free = isinstance(own, Estimated)
            shedding = math.exp(theta[model.names.index("log_shedding")]) if free else own  # type: ignore[assignment]
        if self.natural is None and model.mortality and model.mortality.other is not None:
            return np.exp(self.log_curve(theta, 1 + model.mortality.other, lengths)) + shedding
        return np.full(len(lengths), self.natural or 0.0) + shedding

    def _chances(self, theta: Floats, batch: Ints, days: Floats) -> tuple[Floats, Floats]:
        if self.reports is None:
            return np.ones((1, len(batch), 1)), np.ones(len(batch))
        params = dict(zip(self.fit.model.names, theta, strict=False))
        return self.reports.chances(params, batch, days)

    def _prepared(self, layer: int, both: Floats) -> _Prepared:
        if (key := (layer, both.tobytes())) in self._kept:
            return self._kept[key]
        model, lattice, layers = self.fit.model, self._lattice, np.full(len(both), layer)
        where, terms = (model, lattice, layers[:-1], both[:-1]), {}
        for fleet in {use.fleet for use in self._selective if use.fleet is not None}:
            uses = [use for use in self._selective if use.fleet == fleet]
            terms[fleet] = Predictor(model, uses, lattice, layers, both)
        natural = NaturalRates(*where) if self.natural is None else None
        prepared = _Prepared(MovementRates(*where), natural, terms)
        if len(self._kept) * len(both) * lattice.size < _SLOTS_KEPT:
            self._kept[key] = prepared
        return prepared

    @cached_property
    def _selective(self) -> list[Use]:
        """The terms of catchability that tell one fish from another in the same cell."""
        return [
            use
            for use in self.fit.model.uses
            if use.fleet is not None
            and any(isinstance(x, Behaviours | LengthClasses) for x in use.groups.parts)
        ]

    @cached_property
    def _lattice(self) -> Lattice:
        return state_lattice(self.fit.model)

    @cached_property
    def _kept(self) -> dict[tuple[int, bytes], _Prepared]:
        return {}
