"""The forward and backward passes over one fish's record, in logs, with the far tail kept."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from gridmove._core.calendar import DAYS_PER_YEAR, datetimes, month_holding, month_start
from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.inference.geolocation.fish_record import Ending, Record
from gridmove.model.model import Model
from gridmove.propagation.poisson import SMALLEST, count_terms, many_weights

_MOST_LOST = 1e-10  # the share of the record's probability that underflow may hide in one step


class Month(NamedTuple):
    """The uniformized chain on the cells: it jumps `rate` times a day by the matrix `jump`."""

    rate: float
    jump: sparse.csr_array
    catch: Floats  # (cells, fleets), per day


class Motion:
    """The chain that one fish follows, month by month."""

    def __init__(self, model: Model, theta: Floats, record: Record) -> None:
        self.model, self._theta, self._record = model, theta, record
        self._months: dict[int, Month] = {}

    def at(self, time: float) -> Month:
        """Return the chain of the month that holds a time."""
        month = int(month_holding(time))
        if month not in self._months:
            model, record, n = self.model, self._record, self.model.grid.n_cells
            state = model.length_state(*map(np.array, (record.length, record.released, month)))
            length = float(state) if model.uses_length else None
            rates = model.generator(self._theta, month, length)[:n] / DAYS_PER_YEAR
            moves, lost = rates[:, :n], rates[:, n:].toarray()
            if model.mortality and record.kind == "track":  # archival tags are not shed
                moves = moves + sparse.diags_array(lost[:, model.absorbing_states.index("shed")])
            rate = max(-moves.diagonal().min(), 1e-6)
            jump = sparse.csr_array(moves / rate + sparse.eye_array(n))
            jump.data = np.maximum(jump.data, 0)
            fleets = len(model.mortality.fleets) if model.mortality else 0
            self._months[month] = Month(rate, jump, lost[:, :fleets])
        return self._months[month]

    def log_ending(self, ending: Ending, time: float) -> Floats:
        """Return an ending's log weight on each cell, which for a catch is per day."""
        if ending.fleets is None:
            return ending.log_weight
        return ending.log_weight + _log(self.at(time).catch @ ending.fleets)


class Passes:
    """Both passes, at `times` and at every moment between them when something changes.

    Attributes
    ----------
    times : numpy.ndarray
        All those moments, in days since 1970.
    seen : dict
        The log weight of the fixes at a moment, by its number.
    before, after : numpy.ndarray
        (times, cells): the log chance of the fixes so far and of being at large in a cell, and
        from there, that of the rest of the record.
    log_total : float
        The log chance of the whole record.
    """

    def __init__(self, motion: Motion, record: Record, times: Floats) -> None:
        self.motion, self.record = motion, record
        months = np.arange(int(month_holding(record.released)), int(month_holding(record.end))) + 1
        edges = [time for ending in record.endings for time in ending[:2]]
        moments: list = [[record.released], times, record.fix_times, month_start(months), edges]
        self.times = np.unique(np.concatenate(moments))
        self.seen: dict[int, Floats] = {}
        for k, logs in zip(self.index(record.fix_times), record.fix_logs, strict=True):
            self.seen[k] = self.seen.get(k, 0.0) + logs
        shape = (len(self.times), motion.model.grid.n_cells)
        self.before, self.after = np.full(shape, -np.inf), np.full(shape, -np.inf)
        self._backward()
        self.before[0, record.cell] = 0.0
        self.before[0] += self.seen.get(0, 0.0)
        self.log_total = float(logsumexp(self.before[0] + self.after[0]))
        if self.log_total == -np.inf:
            raise _too_unlikely(self.times[np.isfinite(self.after).any(axis=1).argmax()])
        self._forward()

    def index(self, times: Floats) -> list[int]:
        """Return the numbers of some of the moments."""
        return np.searchsorted(self.times, times).tolist()

    def _open(self, k: int) -> tuple[dict[int, Floats], dict[int, Floats]]:
        """Return the log weights of sightings at a moment, and of catches until the next."""
        time, sightings, catches = self.times[k], {}, {}
        for j, ending in enumerate(self.record.endings):
            if ending.fleets is None and ending.start == time:
                sightings[j] = ending.log_weight
            elif ending.start <= time < ending.end:
                catches[j] = self.motion.log_ending(ending, time)
        return sightings, catches

    def _backward(self) -> None:
        self._most = np.full(len(self.times), -np.inf)  # the greatest weight that a step leads to
        for k in reversed(range(len(self.times))):
            sightings, catches = self._open(k)
            parts = list(sightings.values())
            if k + 1 < len(self.times):
                month, span = self.motion.at(self.times[k]), self.times[k + 1] - self.times[k]
                ahead = self.after[k + 1] + self.seen.get(k + 1, 0.0)
                parts.append(_spread(month.jump, month.rate, span, ahead)[0])
                parts += [_spread(month.jump, month.rate, span, c)[1] for c in catches.values()]
                self._most[k] = max(x.max() for x in (ahead, *catches.values()))
            if parts:
                self.after[k] = np.logaddexp.reduce(parts)

    def _forward(self) -> None:
        """Fill `before`, where the record has `ended` by each moment, and each ending's `share`."""
        self.ended, self.shares = np.zeros(self.before.shape), np.zeros(len(self.record.endings))
        for k, (time, following) in enumerate(
            zip(self.times, [*self.times[1:], None], strict=True)
        ):
            here, (sightings, catches) = self.before[k], self._open(k)
            ends = {j: here + logs for j, logs in sightings.items()}
            if following is not None:
                if logsumexp(here) + self._most[k] - self.log_total > np.log(_MOST_LOST / SMALLEST):
                    raise _too_unlikely(time)
                month = self.motion.at(time)
                moved, spent = _spread(month.jump.T, month.rate, following - time, here)
                self.before[k + 1] = moved + self.seen.get(k + 1, 0.0)
                ends |= {j: spent + logs for j, logs in catches.items()}
            chances = {j: np.exp(logs - self.log_total) for j, logs in ends.items()}
            self.shares[list(chances)] += [chance.sum() for chance in chances.values()]
            if following is not None:
                self.ended[k + 1] = self.ended[k] + sum(chances.values())


def _too_unlikely(time: float) -> InputError:
    return InputError(
        f"Near {datetimes(time)} this fish's record has a probability below 1e-290 under the fit, "
        "too small to smooth. Check its positions and dates."
    )


def _log(x: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(x)


def _spread(jump: sparse.sparray, rate: float, span: float, logs: Floats) -> tuple[Floats, Floats]:
    """Return the logs of a vector after `span` days, and of its integral over them."""
    if (scale := logs.max()) == -np.inf:
        return logs, logs
    n = count_terms(rate * span, SMALLEST)[0]
    weights = many_weights(np.full(2, rate), np.array([span, 0.0]), np.full(2, span), n)
    terms = np.empty((n + 1, len(logs)))
    terms[0] = np.exp(logs - scale)
    for k in range(n):
        terms[k + 1] = jump @ terms[k]
    moved, spent = _log(np.einsum("wk,kc->wc", weights, terms)) + scale
    return moved, spent
