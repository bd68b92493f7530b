"""The forward and backward passes over one fish's record, in logs, with the far tail kept."""

from collections.abc import Mapping
from functools import cache

import numpy as np
from scipy.special import logsumexp

from gridmove._core.calendar import datetimes
from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.inference.forecast.layer_chain import LayerChain, in_cells
from gridmove.inference.geolocation.fish_record import Ending, Record
from gridmove.model.model import Model
from gridmove.propagation.chain import FAR_TAIL, SparseChain

_MOST_LOST = 1e-10  # the share of the record's probability that underflow may hide in one step


class FishMotion:
    """The chain that one fish follows, layer by layer. Its rates are per day.

    Attributes
    ----------
    log_start : numpy.ndarray
        The log chance of each state at release.
    """

    def __init__(self, model: Model, params: Mapping[str, float], record: Record) -> None:
        self.model, self._params, self._record = model, params, record
        self._theta = np.array([params[name] for name in model.names])
        self.log_start = _log(in_cells(model, self._theta, np.array([record.cell]))[0])
        self._chain = cache(self._new_chain)
        self._jumps = cache(lambda layer: SparseChain(self._chain(layer).generator()))

    def at(self, time: float) -> LayerChain:
        """Return the chain of the layer that holds a time."""
        return self._chain(int(self.model.timeline.holding(time)))

    def jumps_at(self, time: float) -> SparseChain:
        """Return that chain as a sparse matrix."""
        return self._jumps(int(self.model.timeline.holding(time)))

    def on_states(self, values: Floats) -> Floats:
        """Repeat a last axis of cells for each behaviour, since none is ever observed."""
        return np.tile(values, len(self.log_start) // values.shape[-1])

    def log_ending(self, ending: Ending, time: float) -> Floats:
        """Return an ending's log weight on each state, which for a catch is per day."""
        logs, mortality = self.on_states(ending.log_weight), self.model.mortality
        if ending.fleets is None or mortality is None:
            return logs
        catch = self.at(time).catch[0]
        if mortality.reports and self._record.batch is not None:
            pair = np.array([self._record.batch]), np.array([time])
            reported, survival = mortality.reports.chances(self._params, *pair)
            catch = catch * self.on_states(reported[:, 0] * survival)
        return logs + _log(ending.fleets @ catch)

    def _new_chain(self, layer: int) -> LayerChain:
        fish = (np.array([x]) for x in (self._record.length, self._record.released, layer))
        sheds = self._record.kind == "tag"  # archival tags are not shed
        return LayerChain(
            self.model, self._theta, layer, self.model.length_state(*fish), sheds=sheds
        )


class Passes:
    """Both passes, at `times` and at every moment between them when something changes.

    Attributes
    ----------
    times : numpy.ndarray
        All those moments, in days since 1970.
    seen : dict
        The log weight of the fixes at a moment, by its number.
    before, after : numpy.ndarray
        (times, states): the log chance of the fixes so far and of being at large in a state, and
        from there, that of the rest of the record.
    log_total : float
        The log chance of the whole record.
    """

    def __init__(self, motion: FishMotion, record: Record, times: Floats) -> None:
        self.motion, self.record = motion, record
        timeline = motion.model.timeline
        layers = timeline.between(record.released, record.end)[1:]
        edges = [time for ending in record.endings for time in ending[:2]]
        moments: list = [[record.released], times, record.fix_times, timeline.start(layers), edges]
        self.times = np.unique(np.concatenate(moments))
        self.seen: dict[int, Floats] = {}
        for k, logs in zip(self.index(record.fix_times), record.fix_logs, strict=True):
            self.seen[k] = self.seen.get(k, 0.0) + motion.on_states(logs)
        shape = (len(self.times), len(motion.log_start))
        self.before, self.after = np.full(shape, -np.inf), np.full(shape, -np.inf)
        self._backward()
        self.before[0] = motion.log_start + self.seen.get(0, 0.0)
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
                sightings[j] = self.motion.log_ending(ending, time)
            elif ending.start <= time < ending.end:
                catches[j] = self.motion.log_ending(ending, time)
        return sightings, catches

    def _backward(self) -> None:
        self._most = np.full(len(self.times), -np.inf)  # the greatest weight that a step leads to
        for k in reversed(range(len(self.times))):
            sightings, catches = self._open(k)
            parts = list(sightings.values())
            if k + 1 < len(self.times):
                chain, span = self.motion.at(self.times[k]), self.times[k + 1] - self.times[k]
                ahead = self.after[k + 1] + self.seen.get(k + 1, 0.0)
                parts.append(_spread(chain, span, ahead, backward=True)[0])
                parts += [_spread(chain, span, c, backward=True)[1] for c in catches.values()]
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
                if logsumexp(here) + self._most[k] - self.log_total > np.log(_MOST_LOST / FAR_TAIL):
                    raise _too_unlikely(time)
                moved, spent = _spread(self.motion.at(time), following - time, here)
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


def _spread(
    chain: LayerChain, span: float, logs: Floats, backward: bool = False
) -> tuple[Floats, Floats]:
    """Return the logs of a vector after `span` days, and of its integral over them."""
    if (scale := logs.max()) == -np.inf:
        return logs, logs
    scaled = np.exp(logs - scale)
    moved, spent = chain.integrate(scaled, 0.0, span, backward=backward, tolerance=FAR_TAIL)
    return _log(moved) + scale, _log(spent) + scale
