"""The multinomial likelihood as chains of monthly legs, packed into lanes of one length.

This is the bookkeeping for the JAX version. A forward chain carries a cohort to its last recapture.
A backward chain gathers the chance of being caught, and is read at the releases.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc
from scipy.stats import poisson

from gridmove._core.calendar import DAYS_PER_YEAR, month_ending, month_holding, month_start

_TAIL = 1e-14  # the Poisson mass left out of a series
_LENGTHS = 4  # each length of series is compiled apart


class Probe(NamedTuple):
    """A read of one cell. Forward it is a catch from `start` to `end`, in days into the leg."""

    term: int
    cell: int
    start: float
    end: float
    fleets: np.ndarray


@dataclass
class Leg:
    month: int
    days: float
    fresh: bool  # whether a chain starts here
    origin: int = -1  # the release's cell, or -1 in a backward chain
    source: np.ndarray | float = 0.0  # the fleets whose catch a backward leg gathers
    probes: list[Probe] = field(default_factory=list)


def _months(start: float, end: float) -> list[tuple[int, float, float]]:
    months = range(month_holding(start), month_ending(end) + 1) if end > start else ()
    return [(m, max(start, month_start(m)), min(end, month_start(m + 1))) for m in months]


class Chains:
    """The chains, and the terms that their probes add up to.

    A term S adds `-weight * log(rho S)` to the result, or `-weight * log(1 - rho S)`.
    """

    def __init__(self, objective):
        tags, mortality = objective.observations.tags, objective.model.mortality
        usable = 1 - tags.counts["excluded"] / max(tags.counts["recovered"], 1)
        self.rho = (1 - mortality.tag_loss) * usable
        self.chains, self.weights, self.complements = [], [], []
        self._every = np.ones(len(mortality.fleets))
        cohorts, horizons = defaultdict(list), defaultdict(list)
        for row in np.flatnonzero(tags.inside & ~tags.rows("early")):
            cohorts[tags.time[row], tags.cell[row], tags.window[row], tags.horizon[row]].append(row)
        used = tags.rows("used")
        for (time, cell, window, horizon), rows in cohorts.items():
            rows = np.array(rows)
            silent = self._term(tags.count[rows[~used[rows]]].sum(), True)
            horizons[float(horizon)].append((silent, time, cell))
            if window > time:
                mixing = self._term(-tags.count[rows].sum(), True)
                self._backward(time, window, self._every, [(mixing, time, cell)])
            self._recaptures(tags, rows[used[rows]], time, cell)
        for end, releases in horizons.items():
            self._backward(min(time for _, time, _ in releases), end, self._every, releases)

    def _term(self, weight, complement):
        self.weights.append(weight)
        self.complements.append(complement)
        return len(self.weights) - 1

    def _recaptures(self, tags, rows, time, cell):
        counts = defaultdict(int)
        for row in rows:
            history = tags.caught_cell[row], tags.fleet[row], tags.start[row], tags.end[row]
            counts[history] += tags.count[row]
        spans = _months(time, max((end for place, _, _, end in counts if place >= 0), default=time))
        legs = {m: Leg(m, high - low, low == time, cell) for m, low, high in spans}
        for (place, fleet, start, end), count in counts.items():
            term = self._term(count, False)
            fleets = self._every if fleet < 0 else np.eye(len(self._every))[fleet]
            if place < 0:
                self._backward(start, end, fleets, [(term, time, cell)])
                continue
            for month, low, high in _months(start, end):
                begins = max(time, month_start(month))
                legs[month].probes.append(Probe(term, place, low - begins, high - begins, fleets))
        if legs:
            self.chains.append(list(legs.values()))

    def _backward(self, start, end, fleets, releases):
        """Add the chance, for each release, of being caught by the fleets from start to end."""
        before = _months(min(time for _, time, _ in releases), start)
        spans = [(*span, 0.0) for span in before] + [(*s, fleets) for s in _months(start, end)]
        legs = []
        for month, low, high, source in reversed(spans):
            probes = [
                Probe(term, cell, high - time, high - time, fleets)
                for term, time, cell in releases
                if low <= time < high
            ]
            legs.append(Leg(month, high - low, not legs, source=source, probes=probes))
        self.chains.append(legs)

    def pack(
        self, n_lanes: int, slots: np.ndarray, rate_of: Callable[[int], float]
    ) -> tuple[dict[str, np.ndarray], list[int]]:
        """Return arrays by lane and leg, and the lengths of series that `length` chooses from."""
        legs = [leg for chain in self.chains for leg in chain]
        jumps = np.array([rate_of(leg.month) * leg.days / DAYS_PER_YEAR for leg in legs])
        needed = poisson.isf(_TAIL, jumps).astype(int) + 2
        lengths = _best_lengths(needed)
        choice = dict(zip(map(id, legs), np.searchsorted(lengths, needed), strict=True))

        def work(chain):
            return sum(lengths[choice[id(leg)]] for leg in chain)

        lanes, loads = [[] for _ in range(n_lanes)], np.zeros(n_lanes)
        for chain in sorted(self.chains, key=work, reverse=True):
            lanes[loads.argmin()].extend(chain)
            loads[loads.argmin()] += work(chain)

        shape, k = (n_lanes, max(map(len, lanes))), np.arange(lengths[-1])
        width, n_fleets = max(len(leg.probes) for leg in legs), len(self._every)
        out = {
            "length": np.full(shape, len(lengths)),  # past the last: a leg that only pads its lane
            "month": np.full(shape, legs[0].month),
            "rate": np.ones(shape),
            "fresh": np.zeros(shape, bool),
            "origin": np.zeros(shape, np.int32),
            "source": np.zeros((*shape, n_fleets)),
            "end_weights": np.zeros((*shape, len(k))),
            "term": np.zeros((*shape, width), np.int32),
            "slot": np.full((*shape, width), slots[0], np.int32),
            "fleets": np.zeros((*shape, width, n_fleets)),
            "probe_weights": np.zeros((*shape, len(k), width)),
        }
        for i, lane in enumerate(lanes):
            for j, leg in enumerate(lane):
                rate, forward = rate_of(leg.month), leg.origin >= 0
                daily, at = rate / DAYS_PER_YEAR, {name: a[i, j, ...] for name, a in out.items()}
                at["length"][()], at["month"][()] = choice[id(leg)], leg.month
                at["rate"][()], at["fresh"][()] = rate, leg.fresh
                at["origin"][()] = slots[leg.origin] if forward else -1
                at["source"][:] = leg.source
                at["end_weights"][:] = poisson.pmf(k, daily * leg.days)
                for n, probe in enumerate(leg.probes):
                    at["term"][n], at["slot"][n] = probe.term, slots[probe.cell]
                    at["fleets"][n] = probe.fleets
                    at["probe_weights"][:, n] = (
                        (pdtrc(k, daily * probe.end) - pdtrc(k, daily * probe.start)) / rate
                        if forward
                        else poisson.pmf(k, daily * probe.end)
                    )
        return out, lengths


def _best_lengths(needed: np.ndarray) -> list[int]:
    """Choose, greedily, the few lengths that waste the fewest terms."""
    lengths, options = {int(needed.max())}, np.unique(needed).tolist()

    def total(extra):
        chosen = np.array(sorted({*lengths, extra}))
        return chosen[np.searchsorted(chosen, needed)].sum()

    for _ in range(_LENGTHS - 1):
        lengths.add(min(options, key=total))
    return sorted(lengths)
