"""One term of a forward tree, and its gradient, wholly in logarithms.

This is hundreds of times slower than the stencil. It serves the rare term whose probability is
below the range of a double, such as a fish that crossed an ocean in a day.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, logsumexp, xlogy

from gridmove._core.types import Floats
from gridmove.propagation.cpu.forward import Operators
from gridmove.propagation.lattice import Lattice, links, switches, window_places
from gridmove.propagation.schedule import NONE, Rates, Schedule, UnresolvedError, owners
from gridmove.propagation.seeding import Score

_ACCURACY = 30.0  # the series goes on until more terms change log S by less than exp(-30)
_MOST_VALUES = 2e8  # in all the series of a term, which are kept for the adjoint


def _log(x: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(x)


def _poisson(mean: float, n: int) -> Floats:
    k = np.arange(n + 1)
    return xlogy(k, mean) - mean - gammaln(k + 1)


def _probe_weights(rate: float, start: float, end: float, n: int) -> Floats:
    before = _poisson(rate * start, n)
    if end <= start:
        return before
    # Jumps before the interval and within it add up, so the weights are a convolution.
    mean = rate * (end - start)
    within = _poisson(mean, n + 60 + int(mean + 10 * math.sqrt(mean)))
    above = np.logaddexp.accumulate(within[::-1])[::-1][1 : n + 2]
    parts = [np.logaddexp.reduce(before[: k + 1] + above[k::-1]) for k in range(n + 1)]
    return np.array(parts) - math.log(rate)


class _Lineage:
    """The legs from a tree's start to one term's probes, with `extra` steps beyond the usual."""

    def __init__(
        self, lattice: Lattice, plan: Schedule, rates: Rates, ops: Operators, term: int, extra: int
    ) -> None:
        self.lattice, self.plan, self.rates, self.ops = lattice, plan, rates, ops
        self.side, self.cell, self.other = links(lattice)
        # Four sides, the state itself, and then each turn to another behaviour.
        turned, self.pairs = switches(lattice)
        self.neighbour = np.vstack([np.tile(np.arange(len(lattice.slots)), (5, 1)), turned])
        self.neighbour[self.side, self.cell] = self.other
        self.probes = np.flatnonzero(plan.probe_term == term)
        self.readers = owners(plan.reader_probes)[self.probes]
        self.probe_legs = owners(plan.leg_readers)[self.readers]
        legs = set()
        for leg in self.probe_legs:
            while leg != NONE and leg not in legs:
                legs.add(leg)
                leg = plan.leg_parent[leg]
        self.legs = sorted(legs)
        means = ops.rate[plan.leg_op[self.legs]] * plan.leg_time[self.legs]
        steps = (means + 8 * np.sqrt(means)).astype(int) + extra
        origin = plan.tree_origin[owners(plan.tree_legs)[self.legs[0]]]
        if origin == NONE or steps.sum() * len(lattice.slots) > _MOST_VALUES:
            raise UnresolvedError(np.array([term]))

        self.series: dict[int, Floats] = {}
        self.starts = np.isin(lattice.slots, origin + lattice.block * np.arange(lattice.behaviours))
        self.states = {NONE: np.full(len(lattice.slots), -np.inf)}
        self.states[NONE][self.starts] = rates.log_shares
        for leg, mean, n in zip(self.legs, means, steps, strict=True):
            inflow = self._coefficients(leg, backward=False)
            series = [self.states[plan.leg_parent[leg]]]
            for _ in range(n):
                series.append(np.logaddexp.reduce(inflow + series[-1][self.neighbour]))
            self.series[leg] = np.array(series)
            state = np.logaddexp.reduce(_poisson(mean, n)[:, None] + self.series[leg])
            self.states[leg] = state + self._window(plan.leg_window[leg])
        self.log_sum = float(logsumexp([self._read(j)[2] for j in range(len(self.probes))]))

    def _coefficients(self, leg: int, backward: bool) -> Floats:
        op, slots = self.plan.leg_op[leg], self.lattice.slots
        moves, rate = self.rates.moves[self.plan.op_move[op]][:, slots], self.ops.rate[op]
        out, switching = np.zeros(self.neighbour.shape), self.rates.switching
        side, cell, other = self.side, self.cell, self.other
        out[side, cell] = moves[side, cell] if backward else moves[side ^ 1, other]
        loss = self.rates.rows[self.plan.op_loss[op], slots] + self.rates.deaths[op]
        out[4] = np.maximum(rate - moves.sum(axis=0) - switching[self.pairs].sum(axis=0) - loss, 0)
        out[5:] = (switching if backward else switching.T)[self.pairs]
        return _log(out / rate)

    def _window(self, window: int) -> Floats:
        if window == NONE:
            return np.zeros(len(self.lattice.slots))
        row, column = window_places(self.lattice)
        return self.rates.log_windows[window, row] + self.rates.log_windows[window, column]

    def _read(self, j: int) -> tuple[Floats, Floats, Floats]:
        """Return a probe's weights on terms and on cells, and its value in each cell."""
        plan, probe, reader, leg = self.plan, self.probes[j], self.readers[j], self.probe_legs[j]
        series, slots = self.series[leg], self.lattice.slots
        start, end = plan.probe_start[probe], plan.probe_end[probe]
        weights = _probe_weights(self.ops.rate[plan.leg_op[leg]], start, end, len(series) - 1)
        cells = self._window(plan.reader_window[reader])
        cells += self.rates.log_scales[plan.probe_scale[probe]]
        if plan.reader_slot[reader] != NONE:
            cells[slots != plan.reader_slot[reader]] = -np.inf
        if plan.reader_row[reader] != NONE:
            cells += _log(self.rates.rows[plan.reader_row[reader], slots])
        return weights, cells, np.logaddexp.reduce(weights[:, None] + series) + cells

    def add_gradient(self, slope: float, gradient: Rates) -> None:
        """Add `slope` times the gradient of log S."""
        plan, slots = self.plan, self.lattice.slots

        def add_window(window: int, shares: Floats) -> None:
            if window != NONE:
                for places in window_places(self.lattice):
                    np.add.at(gradient.log_windows[window], places, shares)

        after = {leg: np.full(len(slots), -np.inf) for leg in [NONE, *self.legs]}
        for leg in reversed(self.legs):
            series, op, window = self.series[leg], plan.leg_op[leg], plan.leg_window[leg]
            rate, n = self.ops.rate[op], len(series) - 1
            add_window(window, slope * np.exp(self.states[leg] + after[leg]))
            weights = _poisson(rate * plan.leg_time[leg], n)
            adjoint = weights[:, None] + after[leg] + self._window(window)
            for j in np.flatnonzero(self.probe_legs == leg).tolist():
                weights, cells, values = self._read(j)
                adjoint = np.logaddexp(adjoint, weights[:, None] + cells - self.log_sum)
                shares, row = (
                    slope * np.exp(values - self.log_sum),
                    plan.reader_row[self.readers[j]],
                )
                gradient.log_scales[plan.probe_scale[self.probes[j]]] += shares.sum()
                add_window(plan.reader_window[self.readers[j]], shares)
                if row != NONE:
                    gradient.rows[row, slots] += shares / self.rates.rows[row, slots].clip(1e-300)
            outflow, sums = self._coefficients(leg, backward=True), np.zeros(self.neighbour.shape)
            for k in range(n - 1, -1, -1):
                around = adjoint[k + 1][self.neighbour]
                sums += np.exp(np.minimum(series[k] + around, 690.0))
                adjoint[k] = np.logaddexp(adjoint[k], np.logaddexp.reduce(outflow + around))
            sums *= slope / rate
            d_moves = sums[:4] * self.lattice.linked[:, slots] - sums[4]
            gradient.moves[plan.op_move[op]][:, slots] += d_moves
            gradient.rows[plan.op_loss[op], slots] -= sums[4]
            gradient.deaths[op] -= sums[4].sum()
            np.add.at(gradient.switching, self.pairs, sums[5:] - sums[4])
            after[plan.leg_parent[leg]] = np.logaddexp(after[plan.leg_parent[leg]], adjoint[0])
        if self.lattice.behaviours > 1:
            gradient.log_shares[:] += slope * np.exp((self.states[NONE] + after[NONE])[self.starts])


def solve(
    lattice: Lattice,
    plan: Schedule,
    rates: Rates,
    ops: Operators,
    term: int,
) -> _Lineage:
    """Return the way to a term, with its `log_sum` accurate."""
    extra, last = 32, -math.inf
    while True:
        path = _Lineage(lattice, plan, rates, ops, term, extra)
        if path.log_sum == -math.inf:
            if extra > len(lattice.slots):  # enough steps to visit every cell
                return path
        elif path.log_sum - last < math.exp(-_ACCURACY) * max(-path.log_sum, 1.0):
            return path
        extra, last = 2 * extra, path.log_sum


def rescue(
    lattice: Lattice,
    plan: Schedule,
    rates: Rates,
    ops: Operators,
    log_sums: Floats,
    log_errors: Floats,
    unresolved: NDArray[np.bool_],
    score: Score,
    gradient: Rates | None,
    ceiling: float,
) -> Floats:
    """Return `log_sums` with the unresolved terms solved.

    If the score is sure to exceed `ceiling`, they are left as upper bounds, which is much quicker.
    """
    lost = np.flatnonzero(unresolved)
    log_sums[lost] = np.logaddexp(log_sums[lost], log_errors[lost])
    if len(lost) and not score.values(log_sums).sum() > ceiling:
        for term in lost.tolist():
            path = solve(lattice, plan, rates, ops, term)
            log_sums[term] = path.log_sum
            if gradient is not None and path.log_sum > -math.inf:
                path.add_gradient(score.slopes(log_sums)[term], gradient)
            del path  # frees its series before the next are made
    return log_sums
