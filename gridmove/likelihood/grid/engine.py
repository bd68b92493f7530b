"""The likelihood on the grid: parameters to rates, through the propagator, and back."""

import math

import numpy as np

from gridmove._core.calendar import month_years
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError, ParameterError
from gridmove.likelihood.grid.conventional import add_tags
from gridmove.likelihood.grid.hidden_markov import add_tracks
from gridmove.likelihood.grid.horizons import joined, movable
from gridmove.likelihood.grid.plan import Plan, distinct_rows, totals
from gridmove.likelihood.grid.shares import share_of_tags, share_of_tracks
from gridmove.likelihood.observations.study import Observations
from gridmove.likelihood.scores.multinomial import Multinomial
from gridmove.likelihood.scores.schooling import Lumps, SchoolingScore
from gridmove.model.model import Model
from gridmove.model.rates.losses import Conditions, Losses, LossRates
from gridmove.model.rates.movement import MovementRates
from gridmove.model.rates.predictor import find_layers, layer_keys
from gridmove.model.schooling import CATCHES, RETURNS
from gridmove.propagation.cpu.forward import Operators
from gridmove.propagation.cpu.uniformization import Uniformization, measure_operators
from gridmove.propagation.cuda.propagator import Cuda
from gridmove.propagation.general import General
from gridmove.propagation.lattice import Lattice
from gridmove.propagation.multiply import SOLVERS
from gridmove.propagation.schedule import (
    NONE,
    Rates,
    Schedule,
    UnresolvedError,
    share_out,
    subset,
)
from gridmove.propagation.simd import aligned_zeros
from gridmove.stats.optimise import Evaluation

_SMALLER = "Use a coarser or smaller grid, a smaller max_years, or fewer threads."
_ROUGH_SLACK = 1e4  # on every bound on an error


def _propagator(
    lattice: Lattice, schedule: Schedule, layers: Ints, method: str, backend: str, threads: int
) -> Uniformization | General | Cuda:
    if backend == "cupy":
        return Cuda(lattice, schedule)
    if method in SOLVERS:
        return General(lattice, schedule, threads, SOLVERS[method])
    return Uniformization(lattice, schedule, threads, op_layer=layers)


def _fill(
    plan: Plan, data: Observations, share: tuple[int, int]
) -> tuple[Lumps | None, Ints | None]:
    """Add the data to a plan. Return what schooling reads, and the trees left to other shares.

    Those are None if the shares need not hold whole releases.
    """
    by_release = data.model.schooling is not None and data.tags is not None and share[1] > 1
    lumps, chosen = None, None
    if data.tags and by_release:
        chosen = share_of_tags(data.tags, *share)
    if data.tags and (chosen is None or chosen.any()):
        lumps = add_tags(plan, data.tags, chosen)
    tracks = np.empty(0, dtype=np.int64)
    if data.tracks:
        tracks = add_tracks(plan, data.tracks, data.track_cluster, len(data.model.names))
    return lumps, np.delete(tracks, share_of_tracks(len(tracks), *share)) if by_release else None


def _renumbered(lumps: Lumps, kept: Ints, n_terms: int) -> Lumps:
    """Return `lumps` for a schedule that has kept these terms, in this order."""
    number = np.full(n_terms + 1, NONE)
    number[kept] = np.arange(len(kept))
    pools = lumps.pools._replace(total=number[lumps.pools.total], early=number[lumps.pools.early])
    return lumps._replace(
        pools=pools, tie_term=number[lumps.tie_term], tag_term=number[lumps.tag_term]
    )


def _loss_vectors(model: Model, ops: Conditions) -> int:
    """Return the memory that `LossRates` takes besides its rows, in vectors of doubles."""
    assert model.mortality is not None
    uses = model.mortality.uses
    keys = layer_keys(model, uses, ops.month, ops.length)
    sets = len(distinct_rows(ops.month, NONE if ops.batch is None else ops.batch, *keys)[0])
    causes = len(model.mortality.fleets) + bool(model.mortality.natural_terms)
    bases = sum(len(use.term.labels()) if use.term.fields else 1 for use in uses)
    return sets * ((2 + 2 * bool(uses) + 5 * bool(model.mortality.reports)) * causes + bases)


class GridEngine:
    """Evaluates the exact model. One evaluation runs at a time, since it reuses its arrays."""

    def __init__(
        self,
        data: Observations,
        method: str,
        threads: int,
        start: Floats,
        backend: str = "cpu",
        share: tuple[int, int] = (0, 1),
    ) -> None:
        """Prepare the likelihood, or with `share` = (j, n), the j-th of n parts of like cost."""
        self.data, self.model, self.threads = data, data.model, threads
        model, plan = data.model, Plan(data.model)
        lumps, others = _fill(plan, data, share)
        self.lattice, self.windows, lattice = plan.lattice, plan.windows, plan.lattice
        ops = plan.conditions()
        layers, n_ops = ops.month, len(ops.month)
        op_loss = plan.losses(np.arange(n_ops))
        move_set, first = find_layers(model, layers, ops.length)
        whole = plan.builder.build(move_set, op_loss)
        every = np.arange(len(whole.tree_origin))
        trees = share_out(whole, *share) if others is None else np.delete(every, others)
        self.schedule, kept = subset(whole, trees)
        self.term_cluster, self.term_row, self.term_track = (
            plan.labels[name][kept] for name in ("cluster", "row", "track")
        )
        plain = Multinomial(plan.labels["weight"][kept], self.schedule.term_complement)
        self.score: Multinomial | SchoolingScore = plain
        if lumps is not None:
            self.score = SchoolingScore(plain, _renumbered(lumps, kept, len(whole.terms)))
            self._schooling = model.places([x for x in (CATCHES, RETURNS) if x in model.names])
            none = np.full(len(self.score.releases), NONE)
            self.term_cluster = np.append(self.term_cluster, self.score.releases)
            self.term_row = np.append(self.term_row, none)
            self.term_track = np.append(self.term_track, none)
        self.method, self._layers = method, layers
        self._propagator = _propagator(lattice, self.schedule, layers, method, backend, threads)
        self._exact = self._propagator
        self._rough: tuple[bytes, Uniformization] | None = None
        self._points, self._reported = plan.points["probe"], plan.reported["probe"]
        self._starts, self._behaviours = plan.starts["probe"], plan.starts["behaviour"]
        self._groups, self._log_factors = plan.reported["group"], np.zeros(len(whole.probe_term))
        with np.errstate(divide="ignore"):
            self._log_factors[plan.factors["probe"]] = np.log(plan.factors["factor"])
        wanted, n_layers = plan.wanted(), len(np.unique(layers))
        # A leg's jumps, times this, are those that it would have if its layer were a month.
        in_month = month_years(model.timeline.month(layers)) / model.timeline.years(layers)
        self._to_month = in_month[self.schedule.leg_op]

        vectors = len(first) * MovementRates.vectors_per_layer(model) + 2 * len(wanted.row_op)
        if model.mortality is not None:
            vectors += _loss_vectors(model, ops)
        diffusion = np.exp(start[model.names.index("log_diffusion")])
        rate = 2 * diffusion * (1 / model.grid.distance**2).sum(axis=0).max()  # twice the start's
        jumps = float(rate * self.schedule.leg_time.max())
        self._start_jumps = self._checked_jumps = jumps
        self._start_monthly = float(rate * np.max(self.schedule.leg_time * self._to_month))
        self.memory = 8.0 * lattice.size * vectors + self._propagator.memory(jumps)
        self.memory += 40.0 * len(self.windows) * sum(model.grid.shape)
        steps = "months" if model.timeline.monthly else "layers of time"
        what = f"A likelihood on {model.grid.n_cells:,} cells over {n_layers:,} {steps}"
        require_memory(self.memory, what, _SMALLER)

        self.movement = MovementRates(model, lattice, layers, ops.length, threads)
        self.losses = None
        self._no_losses = Losses(aligned_zeros(1, lattice.size), np.zeros(n_ops), *np.zeros((2, 0)))
        if model.mortality is not None:
            self.losses = LossRates(model, lattice, ops, wanted)
            self._check_effort(self.losses, start)
        self._gradient: Rates | None = None

    def rates(self, theta: Floats) -> Rates:
        """Return the rates at these parameters. The next call overwrites them."""
        windows, theta = self.windows.forward(theta, self.threads), theta[: len(self.model.names)]
        losses = self.losses.forward(theta) if self.losses else self._no_losses
        log_scales = self._log_factors.copy()
        log_scales[self._points] += losses.log_points
        log_scales[self._reported] += losses.log_reported[self._groups]
        self._theta, moves = theta.copy(), self.movement.forward(theta)
        switching, log_shares = self.model.switching(theta), self.model.log_shares(theta)
        log_scales[self._starts] += log_shares[self._behaviours]
        return Rates(moves, losses.rows, losses.deaths, log_scales, windows, switching, log_shares)

    def loosen(self, theta: Floats | None) -> None:
        """Make evaluations rough, for parameters near these, or with None exact again.

        Series are cut sooner, and horizons that hardly any fish live to see at `theta` are put
        off so that cohorts share their backward solves. Only the default method on the CPU gains.
        """
        if not isinstance(self._exact, Uniformization):
            return
        chosen = self._exact
        if theta is not None:
            lattice, plan = self.lattice, self.schedule
            ops = measure_operators(lattice, plan, self.rates(theta), self.threads)
            guests = movable(plan, ops.least_loss)
            if self._rough is None or self._rough[0] != guests.tobytes():
                plan = joined(plan, guests) if guests.any() else plan
                rough = Uniformization(
                    lattice, plan, self.threads, _ROUGH_SLACK, op_layer=self._layers
                )
                self._rough = guests.tobytes(), rough
            chosen = self._rough[1]
        if chosen is not self._propagator and isinstance(self._propagator, Uniformization):
            self._propagator.release()
        self._propagator = chosen

    def evaluate(self, theta: Floats, differentiate: bool, ceiling: float) -> Evaluation:
        """Return each term of the negative log-likelihood, and the gradient if asked."""
        rates = self.rates(theta)
        ops = measure_operators(self.lattice, self.schedule, rates, self.threads)
        self._check_speed(ops)
        d = self._zero_gradient(rates) if differentiate else None
        score, correction = self.score, None
        if isinstance(score, SchoolingScore):
            score.set_parameters(*theta[self._schooling])
        try:
            log_sums = self._propagator.evaluate(rates, ops, score, d, ceiling)
        except UnresolvedError as error:
            remedy = "Check those rows, or start from other values."
            if self.method in SOLVERS:
                remedy = "Its error is absolute. Use the default, method='uniformization'."
            raise ParameterError(
                f"{self._name(error.terms)}: at these parameters the probability is below what "
                f"method={self.method!r} can resolve. {remedy}"
            ) from None
        if isinstance(score, SchoolingScore):
            correction = score.correction(log_sums)
            terms = score.parts(log_sums, correction)
        else:
            terms = score.values(log_sums)
        if not np.isfinite(terms).all():
            raise ParameterError(
                f"{self._name(np.flatnonzero(~np.isfinite(terms)))}: at these parameters that "
                "outcome cannot happen. Try more diffusion, less drift or less fishing."
            )
        if d is None:
            return Evaluation(terms, None)
        gradient = self.adjoint(d)
        if correction is not None:
            gradient[self._schooling] += correction.gradient[: len(self._schooling)]
        return Evaluation(terms, gradient)

    def adjoint(self, d: Rates) -> Floats:
        """Return the gradient by the parameters, given that by the last rates."""
        gradient, own = np.zeros(len(self.data.names)), slice(len(self.model.names))
        gradient[own] = self.movement.adjoint(d.moves)
        if self.losses:
            n_groups = len(self.losses.mortality.losses)
            reported = totals(self._groups, d.log_scales[self._reported], n_groups)
            d_losses = Losses(d.rows, d.deaths, d.log_scales[self._points], reported)
            gradient[own] += self.losses.adjoint(d_losses)
        if (count := self.lattice.behaviours) > 1:
            d_shares = d.log_shares + totals(self._behaviours, d.log_scales[self._starts], count)
            gradient[own] += self.model.behaviour_adjoint(self._theta, d.switching, d_shares)
        self.windows.adjoint(d.log_windows, gradient)
        return gradient

    def _zero_gradient(self, rates: Rates) -> Rates:
        if self._gradient is None:
            self._gradient = Rates(*(aligned_zeros(*part.shape) for part in rates))
        for part in self._gradient:
            part.fill(0.0)
        return self._gradient

    def _name(self, terms: Ints) -> str:
        return self.data.name(self.term_row[terms], self.term_track[terms])

    def _check_effort(self, losses: LossRates, start: Floats) -> None:
        """Refuse recaptures that no parameters could explain."""
        plan, catches = self.schedule, losses.forward(start[: len(self.model.names)])
        possible = np.ones(len(self._log_factors), dtype=bool)
        possible[self._points] = catches.log_points > -np.inf
        rows = np.repeat(plan.reader_row, np.diff(plan.reader_probes))
        possible = possible[plan.probe_scale] & (
            (rows == NONE) | (catches.rows.max(axis=1) > 0)[rows]
        )
        explained = np.bincount(plan.probe_term, possible, len(plan.terms)) > 0
        if len(lost := np.flatnonzero(~explained & ~plan.term_complement)):
            raise InputError(
                f"{self._name(lost)}: recaptured "
                "where and when no effort was logged, which effort_floor=0 makes impossible. Use "
                "the default effort_floor of 0.001, or correct those rows."
            )

    def _check_speed(self, ops: Operators) -> None:
        """Turn back rates that would take minutes, before any time is spent on them."""
        plan, (ny, nx) = self.schedule, self.model.grid.shape
        each = ops.rate[plan.leg_op] * plan.leg_time
        jumps, monthly = float(np.max(each)), float(np.max(each * self._to_month))
        # At the limit, a fish crosses the whole grid within a month.
        if not monthly < max(2000.0, 20 * self._start_monthly, 2.0 * max(nx, ny) ** 2):
            causes = "diffusion, drift, " + "log_switch, " * (self.lattice.behaviours > 1)
            raise ParameterError(
                f"The rates are too high to propagate: a fish would move or be lost {monthly:.3g} "
                f"times in a month. Check for a huge {causes}log_M or log_q."
            )
        if jumps > max(2 * self._start_jumps, self._checked_jumps):
            try:
                what = f"Propagating {math.ceil(jumps):,} jumps at a time"
                require_memory(self._propagator.memory(jumps), what, _SMALLER)
            except MemoryError as error:
                raise ParameterError(str(error)) from None
            self._checked_jumps = jumps
