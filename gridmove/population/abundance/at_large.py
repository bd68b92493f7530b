"""Tags at large: releases moved by the fitted generator, less deaths, losses and recoveries."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridmove._core.calendar import DAYS_PER_YEAR, month_end, month_holding, month_start
from gridmove._core.types import Floats, Ints
from gridmove.inference.derived.predict import chosen_length
from gridmove.inference.forecast.layer_chain import by_cell
from gridmove.inference.forecast.mix import StartMix
from gridmove.likelihood.grid.plan import distinct_rows
from gridmove.population.abundance.recoveries import Recoveries
from gridmove.population.abundance.tag_losses import TagLosses
from gridmove.propagation.chain import Chain

__all__ = ["AtLarge", "TagLosses"]

_LEAST_LEFT = 0.1  # of the tags expected in a cell, after a month's recoveries are taken off


class _Leg(NamedTuple):
    """One layer of a month, with each batch's operator. Times are in days since 1970."""

    start: float
    end: float
    chain: Chain  # in rates per year
    op: Ints

    def years(self, since: Floats) -> Floats:
        """Return how much of it is left after some times."""
        return (self.end - np.clip(since, self.start, self.end)) / DAYS_PER_YEAR


class AtLarge:
    """Follows the tags month by month. A *batch* is tags whose rates and dates are the same."""

    def __init__(self, losses: TagLosses, recoveries: Recoveries, length: float | None) -> None:
        self.losses, self.recoveries, self.model = losses, recoveries, losses.fit.model
        own = recoveries.sorted
        self._reference = self.model.checked_length(chosen_length(losses.fit, length))
        self._mix = StartMix(self.model, "release")
        self._rows = rows = np.flatnonzero(own.inside)
        self._tagged, self._reported = losses.batches(own)
        keys = [month_holding(own.time), recoveries.horizon, recoveries.history, self._reported]
        keys = [key[rows] for key in keys]
        first, self._batch = distinct_rows(own.time[rows], recoveries.window[rows], *keys)
        self._time, self._window = own.time[rows[first]], recoveries.window[rows[first]]
        self._length = recoveries.length[rows[first]]
        self._released, self._horizon, _, self._rates = (key[first] for key in keys)
        # Once mixed, batches of one family can be added up.
        self._family = distinct_rows(*(key[first] for key in keys))[1]

    def describe(self, theta: Floats) -> dict[str, str]:
        """Return the behaviours that the tags start in, as `start_mix`, if there are several."""
        return self._mix.describe(theta)

    def expected(self, theta: Floats) -> Floats:
        """Return the catch times the mixed tags that would be reported, by month and cell.

        Tags are averaged over the month, before that month's own recoveries are taken off.
        """
        found, own, n = self.recoveries, self.recoveries.sorted, self.model.grid.n_cells
        kept, reported = self.losses.kept(theta, found.programme, len(found.fleets))
        removed = self._removed(theta, reported)
        fish = own.count * kept * self.losses.survival(theta, self._tagged) - removed * found.early
        product = np.zeros((len(found.months), n))
        batches, state = np.empty(0, dtype=np.int64), np.empty((0, n * self._mix.count))
        for t, month in enumerate(found.months):
            new = np.flatnonzero(self._released == month)
            fresh = self._released[self._batch] == month
            rows, added = self._rows[fresh], np.zeros((len(new), n))
            np.add.at(added, (np.searchsorted(new, self._batch[fresh]), own.cell[rows]), fish[rows])
            batches = np.append(batches, new)
            state = np.vstack([state, self._mix.spread(theta, np.maximum(added, 0))])
            alive = self._horizon[batches] > month
            batches, state = batches[alive], state[alive]
            if not len(batches):
                continue
            state, open_to = self._through(theta, t, batches, state, removed)
            product[t] = found.usable * reported @ (found.catch[:, t] * open_to)
            waiting = np.where(self._window[batches] > month_end(month), batches, -1)
            first, number = distinct_rows(self._family[batches], waiting)
            join = sparse.csr_array((np.ones(len(number)), (number, np.arange(len(number)))))
            batches, state = batches[first], join @ state
        return product

    def _removed(self, theta: Floats, reported: Floats) -> Floats:
        """Return the tags that each row's recoveries stand for, with those not reported."""
        found, own = self.recoveries, self.recoveries.sorted
        rates = np.repeat(reported[:, None], len(own.count), axis=1)
        if self.losses.reports:
            # An early recovery with no position is taken to be where it was released.
            rows = np.flatnonzero((found.early | found.taken) & own.inside)
            cell = np.where(own.caught_cell >= 0, own.caught_cell, own.cell)[rows]
            when = self.model.timeline.holding(np.fmax(own.start, own.time)[rows])
            first, pair = distinct_rows(self._reported[rows], when)
            middle = self.model.timeline.middle(when[first])
            maps = self.losses.reporting(theta, self._reported[rows[first]], middle)
            rates[:, rows] *= maps[:, pair, cell]
        usual = np.average(rates, axis=0, weights=found.catch.sum(axis=(1, 2)) + 1e-300)
        return own.count / np.vstack([rates, usual])[found.fleet, np.arange(len(usual))]

    def _through(
        self, theta: Floats, t: int, batches: Ints, state: Floats, removed: Floats
    ) -> tuple[Floats, Floats]:
        """Return the tags at a month's end, and their mean as each fleet would report them."""
        found, model, timeline = self.recoveries, self.model, self.model.timeline
        start, end = float(month_start(found.months[t])), float(month_end(found.months[t]))
        begin = np.maximum(self._time[batches], start)
        mixes = np.clip(self._window[batches], begin, end)
        layers = timeline.between(begin.min(), end)
        lengths = model.length_state(self._length[batches], self._time[batches], layers[:1])
        lengths, op = np.unique(lengths, return_inverse=True)
        rates, kind = np.unique(self._rates[batches], return_inverse=True)
        # Batches that the fleets see alike are added up before they are weighed.
        first, alike = distinct_rows(op, kind)
        join = 1.0 * (np.arange(len(first))[:, None] == alike)

        rows, n = np.flatnonzero(found.taken & (found.month == t)), model.grid.n_cells
        fleet = found.fleet[rows, None] * self.losses.by_fleet
        states = found.sorted.caught_cell[rows, None] + n * np.arange(self._mix.count)
        here, anywhere = np.zeros((len(batches), *states.shape)), np.zeros(state.shape)
        legs, open_to = [], np.zeros((len(found.fleets), n))
        for layer in layers.tolist():
            chain, selected = self.losses.in_layer(theta, layer, lengths, self._reference)
            leg = _Leg(float(timeline.start(layer)), float(timeline.end(layer)), chain, op)
            legs.append(leg)
            span = leg.years(begin)
            state, mixed = chain.integrate(state, span - leg.years(mixes), span, op)
            mixed *= DAYS_PER_YEAR / (end - start)
            seen = selected[:, op[first]] * (join @ mixed)
            reports = self.losses.reporting(theta, rates, timeline.middle([layer] * len(rates)))
            open_to += (by_cell(model, seen) * reports[:, kind[first]]).sum(axis=1)
            by_any = np.concatenate([selected, np.ones_like(selected[:1])])
            here += by_any[fleet, op[:, None, None], states] * mixed[:, states]
            anywhere += mixed
        if not (len(rows) and anywhere.any()):
            return state, open_to

        # Each is shared among batches and behaviours as they are expected in that fleet's catch.
        whole = anywhere.reshape(len(batches), 1, -1, n).sum(axis=3)
        own = (self._rates[batches, None] == self._reported[rows])[..., None]
        weights = np.broadcast_to(whole, here.shape)
        for better in (whole * own, here * own):
            weights = np.where(better.any(axis=(0, 2), keepdims=True), better, weights)
        weights *= removed[rows, None] / found.usable / weights.sum(axis=(0, 2), keepdims=True)
        gone = np.zeros(state.shape)
        np.add.at(gone.T, states.ravel(), weights.reshape(len(batches), -1).T)
        for leg in legs:
            if (years := leg.years((mixes + end) / 2)).any():
                gone = leg.chain.advance(gone, years, leg.op)
        return _take_off(state, gone), open_to


def _take_off(state: Floats, gone: Floats) -> Floats:
    """Subtract recoveries where they were, and what a cell cannot give from the whole batch."""
    left = np.maximum(state - gone, _LEAST_LEFT * state)
    target = np.maximum(state.sum(axis=1) - gone.sum(axis=1), 0)
    return left * (target / np.maximum(left.sum(axis=1), 1e-300))[:, None]
