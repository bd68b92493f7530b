"""Tags at large: releases moved by the fitted generator, less deaths, losses and recoveries."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit, gammainc, gammaln, xlogy

from gridmove._core import validation
from gridmove._core.calendar import DAYS_PER_YEAR, month_holding, month_start
from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError
from gridmove.inference.derived.predict import chosen_length
from gridmove.inference.result import Fit
from gridmove.likelihood.grid.plan import distinct_rows
from gridmove.model.rates.movement import MovementRates, lattice_of
from gridmove.population.abundance.recoveries import Recoveries
from gridmove.stats.priors import Estimated

_LEAST_LEFT = 0.1  # of the tags expected in a cell, after a month's recoveries are taken off


@dataclass(frozen=True)
class TagLosses:
    """M, tag loss, shedding and selectivity: the fit's own, or values that the user holds."""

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
        for name, value, high in (
            ("M", self.natural, 1000),
            ("tag_loss", self.tag_loss, 1),
            ("shedding", self.shedding, 1000),
        ):
            if value is not None:
                validation.number(value, name, high=high)

    @property
    def by_fleet(self) -> bool:
        """Whether the fleets differ in how they catch or report tags."""
        mortality = self.fit.model.mortality
        return mortality is not None and (
            (mortality.loss_by == "fleet" and self.tag_loss is None)
            or any(form is not None for form in mortality.selectivity.values())  # type: ignore[union-attr]
        )

    def log_curve(self, theta: Floats, number: int, lengths: Floats) -> Floats:
        """Return one of `Mortality.curves` at some lengths."""
        assert self.fit.model.mortality is not None
        form, names = self.fit.model.mortality.curves[number]
        return form.log_curve(theta[self.fit.model.places(names)], lengths)[0]

    def decay(self, theta: Floats, lengths: Floats) -> Floats:
        """Return M plus shedding, per year, with any fitted F of the fleets with no effort."""
        model, shedding = self.fit.model, self.shedding
        if shedding is None:
            own = model.mortality.shedding if model.mortality else 0.0
            free = isinstance(own, Estimated)
            shedding = math.exp(theta[model.names.index("log_shedding")]) if free else own  # type: ignore[assignment]
        if self.natural is None:
            assert model.mortality is not None
            other = model.mortality.other
            unseen = 0.0 if other is None else np.exp(self.log_curve(theta, 1 + other, lengths))
            return np.exp(self.log_curve(theta, 0, lengths)) + unseen + shedding
        return np.full(len(lengths), self.natural) + shedding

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


class AtLarge:
    """Follows the tags month by month. A *batch* is tags whose rates and dates are the same."""

    def __init__(self, losses: TagLosses, recoveries: Recoveries, length: float | None) -> None:
        self.losses, self.recoveries, self.model = losses, recoveries, losses.fit.model
        own = recoveries.sorted
        self._reference = np.array([self.model.checked_length(chosen_length(losses.fit, length))])
        self._rows = rows = np.flatnonzero(own.inside)
        keys = month_holding(own.time[rows]), recoveries.horizon[rows], recoveries.history[rows]
        first, self._batch = distinct_rows(own.time[rows], recoveries.window[rows], *keys)
        self._time, self._window = own.time[rows[first]], recoveries.window[rows[first]]
        self._length, self._horizon = recoveries.length[rows[first]], keys[1][first]
        self._released = keys[0][first]
        # Once mixed, batches of one family can be added up.
        self._family = distinct_rows(*(key[first] for key in keys))[1]
        self._lattice = lattice_of(self.model.grid)
        self._rates: dict[int, MovementRates] = {}

    def expected(self, theta: Floats) -> Floats:
        """Return the catch times the mixed tags that would be reported, by month and cell.

        Tags are averaged over the month, before that month's own recoveries are taken off.
        """
        found, own, n = self.recoveries, self.recoveries.sorted, self.model.grid.n_cells
        kept, reported = self.losses.kept(theta, found.programme, len(found.fleets))
        # A recovery stands for those that were not reported or cannot be placed, too.
        usual = np.average(reported, weights=found.catch.sum(axis=(1, 2)) + 1e-300)
        removed = own.count / np.r_[reported, usual][found.fleet]
        fish = (own.count * kept - removed * found.early)[self._rows]
        product = np.zeros((len(found.months), n))
        batches, state = np.empty(0, dtype=np.int64), np.empty((0, n))
        for t, month in enumerate(found.months):
            new = np.flatnonzero(self._released == month)
            rows, added = (
                np.flatnonzero(self._released[self._batch] == month),
                np.zeros((len(new), n)),
            )
            np.add.at(
                added,
                (np.searchsorted(new, self._batch[rows]), own.cell[self._rows[rows]]),
                fish[rows],
            )
            batches, state = np.r_[batches, new], np.vstack([state, np.maximum(added, 0)])
            alive = self._horizon[batches] > month
            batches, state = batches[alive], state[alive]
            if not len(batches):
                continue
            lengths = self.model.length_state(
                self._length[batches], self._time[batches], np.array([month])
            )
            move = _Month(self, theta, month, lengths)
            start, end = month_start([month, month + 1])
            begin = np.maximum(self._time[batches], start)
            span = (end - begin) / DAYS_PER_YEAR
            wait = np.clip((self._window[batches] - begin) / DAYS_PER_YEAR, 0, span)
            state, mixed = move(state, span, wait)
            mixed *= DAYS_PER_YEAR / (end - start)

            selected = np.ones((len(found.fleets), len(batches)))
            for j in range(len(found.fleets) if self.losses.by_fleet else 0):
                logs = self.losses.log_curve(theta, 1 + j, np.r_[lengths, self._reference])
                selected[j] = np.exp(logs[:-1] - logs[-1])
            open_to = selected @ mixed
            product[t] = found.usable * reported @ (found.catch[:, t] * open_to)

            rows = np.flatnonzero(found.taken & (found.month == t))
            if len(rows) and mixed.any():
                # Each is shared among the batches as they are expected in that fleet's catch.
                shares = np.vstack([selected, np.ones(len(batches))])[found.fleet[rows]].T
                here = shares * mixed[:, own.caught_cell[rows]]
                here = np.where(here.any(axis=0), here, mixed.sum(axis=1, keepdims=True))
                gone = np.zeros(state.shape)
                weights = here / here.sum(axis=0) * removed[rows] / found.usable
                np.add.at(gone.T, own.caught_cell[rows], weights.T)
                state = _take_off(state, move(gone, (span - wait) / 2)[0])
            waiting = np.where(self._window[batches] > end, batches, -1)
            first, number = distinct_rows(self._family[batches], waiting)
            batches, state = (
                batches[first],
                sparse.csr_array((np.ones(len(number)), (number, np.arange(len(number))))) @ state,
            )
        return product


class _Month:
    """Moves and thins rows of tags for times of their own, by uniformization."""

    def __init__(self, owner: AtLarge, theta: Floats, month: int, lengths: Floats) -> None:
        model, lattice = owner.model, owner._lattice
        distinct, number = np.unique(lengths, return_inverse=True)
        if month not in owner._rates:  # the lengths do not depend on the parameters
            owner._rates[month] = MovementRates(
                model, lattice, np.full(len(distinct), month), distinct
            )
        rates = owner._rates[month]
        self._layer, self._steps = rates.layer[number], []
        self._decay = owner.losses.decay(theta, lengths)
        side, cell = np.nonzero(model.grid.neighbours >= 0)
        every = np.arange(model.grid.n_cells)
        places = np.r_[model.grid.neighbours[side, cell], every], np.r_[cell, every]
        for moves in rates.forward(theta[: len(model.names)])[:, :, lattice.slots]:
            out = moves.sum(axis=0)
            pace = 1.0 + out.max()
            step = sparse.csr_array((np.r_[moves[side, cell], pace - out] / pace, places))
            self._steps.append((pace, step))

    def __call__(
        self, rows: Floats, span: Floats, wait: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the rows after `span` years, and their integrals from `wait` to `span`."""
        end, integral = np.zeros((2, *rows.shape))
        for layer, (pace, step) in enumerate(self._steps):
            own = np.flatnonzero((self._layer == layer) & rows.any(axis=1))
            time, total = span[own], pace + self._decay[own]
            jumps = pace * time.max(initial=0)
            k = np.arange(int(jumps + 8 * math.sqrt(jumps) + 12))[:, None]
            at_end = np.exp(xlogy(k, pace * time) - total * time - gammaln(k + 1))
            if wait is not None:
                between = gammainc(k + 1, total * time) - gammainc(k + 1, total * wait[own])
                between = np.maximum(between, 0) * (pace / total) ** k / total
            vectors = np.ascontiguousarray(rows[own].T)
            sums = np.zeros((2, *vectors.shape))
            for j in range(len(k)):
                sums[0] += vectors * at_end[j]
                if wait is not None:
                    sums[1] += vectors * between[j]
                vectors = step @ vectors
            end[own], integral[own] = sums[0].T, sums[1].T
        return end, integral


def _take_off(state: Floats, gone: Floats) -> Floats:
    """Subtract recoveries where they were, and what a cell cannot give from the whole batch."""
    left = np.maximum(state - gone, _LEAST_LEFT * state)
    target = np.maximum(state.sum(axis=1) - gone.sum(axis=1), 0)
    return left * (target / np.maximum(left.sum(axis=1), 1e-300))[:, None]
