"""Rates of catch and death for a set of operators, prepared once, with their adjoint."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError
from gridmove.model.density import EVERY_FLEET
from gridmove.model.rates.faces import LOG_LIMIT
from gridmove.model.rates.predictor import Predictor, layer_keys
from gridmove.model.structure import Structure
from gridmove.model.terms.base import joint_numbers
from gridmove.propagation.compiled import kernel
from gridmove.propagation.cpu import vectors
from gridmove.propagation.lattice import Lattice, spread
from gridmove.propagation.simd import aligned_zeros
from gridmove.stats.priors import Estimated

ALL_FLEETS = -1
REPORTED = -2  # all fleets, each times the share of its tags that it reports
ALL_LOSSES = -3  # all fleets whether they report or not, and natural mortality if it has terms


class Conditions(NamedTuple):
    """What each operator holds for."""

    month: Ints  # the layer of time
    length: Floats  # in cm, as `Model.length_state` gives it
    sheds: NDArray[np.bool_]  # archival tags do not
    batch: Ints | None = None  # of `Mortality.reports`, or -1 where every catch counts


class Catches(NamedTuple):
    """The fishing mortalities wanted: whole rows over the cells, and logs at single cells."""

    row_op: Ints
    row_fleet: Ints  # or ALL_FLEETS, REPORTED or ALL_LOSSES
    point_op: Ints
    point_fleet: Ints
    point_cell: Ints  # a state


class Losses(NamedTuple):
    """Rates per year, or the gradient by them."""

    rows: Floats  # (rows, slots)
    deaths: Floats  # for each operator: shedding, and natural mortality unless it has terms
    log_points: Floats
    log_reported: Floats  # the log of 1 - each of `Mortality.losses`


class LossRates:
    """Computes the `Losses` that `catches` asks for.

    F is a level, which depends on the fleet and length, times an intensity, which depends on the
    fleet, time and state. Natural mortality that has terms is computed as one more fleet's F.
    For an operator with a batch, all but `ALL_LOSSES` is times the chance of a report.

    Attributes
    ----------
    shedding : float
        The rate of shedding, from the last call of `forward`.
    """

    def __init__(
        self, model: Structure, lattice: Lattice, ops: Conditions, catches: Catches
    ) -> None:
        assert model.mortality is not None
        self.mortality = mortality = model.mortality
        self.model, self.lattice, self.ops, self.catches = model, lattice, ops, catches
        self._curves = [(form, model.places(names)) for form, names in mortality.curves]
        n, self._mapped = len(mortality.fleets), bool(mortality.natural_terms)
        batch = np.full(len(ops.month), -1) if ops.batch is None else ops.batch
        keys = layer_keys(model, mortality.uses, ops.month, ops.length)
        layer, first = joint_numbers(ops.month, batch, *keys)
        self._layer, times = layer, ops.month[first]
        effort = mortality.intensity(times, model.timeline, ops.length[first])
        if self._mapped:
            effort = np.concatenate([effort, np.ones_like(effort[:1])])
        self._intensity = self._effort = spread(lattice, effort)
        self._all = slice(0, len(first))
        self._effects = {
            n if j is None else j: Predictor(
                model,
                [x for x in mortality.uses if x.fleet == j],
                lattice,
                times,
                ops.length[first],
            )
            for j in dict.fromkeys(use.fleet for use in mortality.uses)
        }
        self._logged = slice(len(mortality.fishing.fleets))
        self._reports = None
        if mortality.reports and (batch >= 0).any():
            self._reports = _Reports(model, lattice, times, batch[first])
        # The curve of each intensity: the fleets', any of M, and then any reported ones.
        self._curve = np.r_[1 : n + 1, [0] * self._mapped, 1 : n * bool(self._reports) + 1].astype(
            int
        )
        self._counted = slice(len(effort), None) if self._reports else slice(0, n)
        self._points = (
            catches.point_fleet + self._counted.start,
            layer[catches.point_op],
            lattice.slots[catches.point_cell],
        )
        self._row_layer, wanted = layer[catches.row_op], catches.row_fleet[:, None]
        self._included = np.zeros((len(wanted), len(self._curve)), dtype=bool)
        self._included[:, self._counted] = (wanted == np.arange(n)) | (wanted < 0)
        self._included[catches.row_fleet == ALL_LOSSES] = np.arange(len(self._curve)) < len(effort)
        self._rows = aligned_zeros(len(catches.row_op), lattice.size)
        self._estimated = [
            j for j, x in enumerate(mortality.losses.values()) if isinstance(x, Estimated)
        ]
        self._loss_places = model.places([list(mortality.losses)[j] for j in self._estimated])

    @property
    def natural(self) -> Floats:
        """Each operator's M from the last call of `forward`, where that is one number."""
        if self._mapped:
            raise InputError(
                "Terms in natural mortality are not supported here. Give natural= only a curve of "
                "length."
            )
        return self._natural

    @property
    def natural_map(self) -> Floats:
        """Each operator's M in each slot, from the last call of `forward`."""
        shape = (
            self._intensity[len(self._effort) - 1, self._layer]
            if self._mapped
            else self.lattice.occupied
        )
        return self._natural[:, None] * shape

    def forward(self, theta: Floats) -> Losses:
        """Return the rates. The next call overwrites the rows."""
        mortality, catches = self.mortality, self.catches
        curves = [form.log_curve(theta[places], self.ops.length) for form, places in self._curves]
        self._slopes = [slopes for _, slopes in curves]
        logs = np.array([log for log, _ in curves])
        self._natural, log_levels = _exp(logs[0]), logs[self._curve]
        if isinstance(mortality.shedding, Estimated):
            self.shedding = float(_exp(theta[self.model.names.index("log_shedding")]))
        else:
            self.shedding = mortality.shedding

        logits = logit([getattr(x, "start", x) for x in mortality.losses.values()])
        logits[self._estimated] = theta[self._loss_places]
        self._lost, log_reported = expit(logits), -np.logaddexp(0, logits)

        self._intensity = self._effort
        if self._effects:
            self._intensity = self._effort.copy()
            for fleet, predictor in self._effects.items():
                predictor.set(theta)
                predictor.add(self._all, effect := np.zeros(self._effort.shape[1:]))
                if fleet == EVERY_FLEET:  # density divides the catch
                    self._intensity[self._logged] *= _exp(-effect)
                else:
                    self._intensity[fleet] *= _exp(effect)
        if self._reports:
            reported = self._intensity[: len(mortality.fleets)] * self._reports.forward(theta)
            self._intensity = np.concatenate([self._intensity, reported])
        self._mix = self._included * _exp(log_levels[:, catches.row_op].T)
        if mortality.loss_by == "fleet":
            self._mix[catches.row_fleet == REPORTED, self._counted] *= np.exp(log_reported)
        _mix_rows(self.lattice.occupied, self._intensity, self._row_layer, self._mix, self._rows)
        with np.errstate(divide="ignore"):
            log_points = np.log(self._intensity[self._points])
        return Losses(
            self._rows,
            self._natural * (not self._mapped) + self.shedding * self.ops.sheds,
            log_points + logs[1 + catches.point_fleet, catches.point_op],
            log_reported,
        )

    def adjoint(self, d: Losses) -> Floats:
        """Return the gradient by the model's parameters, given that by the last rates."""
        catches, gradient = self.catches, np.zeros(len(self.model.names))
        d_mix = np.zeros_like(self._mix)
        _mix_rows_adjoint(self._intensity, self._row_layer, self._mix, d.rows, d_mix)
        d_mix *= self._mix
        d_logs = np.zeros((len(self._curves), len(self._natural)))
        d_logs[0] = self._natural * d.deaths * (not self._mapped)
        np.add.at(d_logs, (self._curve, catches.row_op[:, None]), d_mix)
        np.add.at(d_logs[1:], (catches.point_fleet, catches.point_op), d.log_points)
        for (_, places), slopes, d_log in zip(self._curves, self._slopes, d_logs, strict=True):
            gradient[places] += np.einsum("po,o->p", slopes, d_log)

        if self._effects or self._reports:
            d_effects = np.zeros_like(self._intensity)
            _spread_rows(self._intensity, self._row_layer, self._mix, d.rows, d_effects)
            np.add.at(d_effects, self._points, d.log_points)
            if self._reports:
                gradient += self._reports.adjoint(d_effects[self._counted])
                d_effects[: len(self.mortality.fleets)] += d_effects[self._counted]
            for fleet, predictor in self._effects.items():
                shared = fleet == EVERY_FLEET
                d_effect = -d_effects[self._logged].sum(axis=0) if shared else d_effects[fleet]
                gradient += predictor.adjoint(self._all, d_effect)

        d_reported = d.log_reported
        if self.mortality.loss_by == "fleet":
            d_reported = d_reported + d_mix[catches.row_fleet == REPORTED, self._counted].sum(
                axis=0
            )
        gradient[self._loss_places] = -(self._lost * d_reported)[self._estimated]
        if isinstance(self.mortality.shedding, Estimated):
            d_shedding = d.deaths[self.ops.sheds].sum()
            gradient[self.model.names.index("log_shedding")] = self.shedding * d_shedding
        return gradient


class _Reports:
    """The chance that a fish survives tagging and would be reported: (fleets, layers, slots)."""

    def __init__(self, model: Structure, lattice: Lattice, times: Ints, batch: Ints) -> None:
        assert model.mortality is not None and model.mortality.reports is not None
        self._reports, self._size = model.mortality.reports, len(model.names)
        self._places, n = model.places(self._reports.names), len(self._reports.shares)
        rate, survival = self._reports.places(np.maximum(batch, 0), model.timeline.middle(times))
        # Place n stands for a chance of 1.
        self._rate = spread(lattice, np.where(batch[:, None] < 0, n, rate)).astype(np.int32)
        self._survival = np.where(batch < 0, n, survival)

    def forward(self, theta: Floats) -> Floats:
        logs, self._slopes = self._reports.logs(theta[self._places])
        chances = np.exp(np.append(logs, 0.0))
        return chances[self._rate] * chances[self._survival, None]

    def adjoint(self, d_logs: Floats) -> Floats:
        n, gradient = len(self._slopes) + 1, np.zeros(self._size)
        d = np.bincount(self._rate.ravel(), d_logs.ravel(), n)
        d += np.bincount(self._survival, d_logs.sum(axis=(0, 2)), n)
        estimated = [isinstance(share, Estimated) for share in self._reports.shares.values()]
        gradient[self._places] = (d[:-1] * self._slopes)[estimated]
        return gradient


def fleet_rates(model: Structure, lattice: Lattice, months: Ints, lengths: Floats) -> LossRates:
    """Return `LossRates` whose rows hold F for each fleet in turn, in each month and length."""
    assert model.mortality is not None
    fleets, ops = np.divmod(np.arange(len(model.mortality.fleets) * len(months)), len(months))
    none = np.empty(0, dtype=np.int64)
    conditions = Conditions(months, lengths, np.ones(len(months), dtype=bool))
    return LossRates(model, lattice, conditions, Catches(ops, fleets, none, none, none))


def _exp(logs: Floats) -> Floats:
    return np.exp(np.minimum(logs, LOG_LIMIT))  # a rate that high is refused, but must not overflow


@kernel
def _mix_rows(
    ones: NDArray, intensity: NDArray, layer: NDArray, mix: NDArray, out: NDArray
) -> None:
    for row in range(len(out)):
        vectors.clear(out[row])
        for fleet in range(len(intensity)):
            if mix[row, fleet] > 0.0:
                vectors.add_product(out[row], mix[row, fleet], intensity[fleet, layer[row]], ones)


@kernel
def _mix_rows_adjoint(
    intensity: NDArray, layer: NDArray, mix: NDArray, d_out: NDArray, d_mix: NDArray
) -> None:
    for row in range(len(d_out)):
        for fleet in range(len(intensity)):
            if mix[row, fleet] > 0.0:
                d_mix[row, fleet] = vectors.dot(d_out[row], intensity[fleet, layer[row]])


@kernel
def _spread_rows(
    intensity: NDArray, layer: NDArray, mix: NDArray, d_out: NDArray, d_log: NDArray
) -> None:
    """Add the gradient of `_mix_rows` by the log of the intensity."""
    for row in range(len(d_out)):
        for fleet in range(len(intensity)):
            if mix[row, fleet] > 0.0:
                own = intensity[fleet, layer[row]]
                vectors.add_product(d_log[fleet, layer[row]], mix[row, fleet], own, d_out[row])
