"""Simulated fish, moved as exact paths of the Markov chain or as particles in continuous space."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError
from gridmove.likelihood.grid.plan import distinct_rows, ranges
from gridmove.model.model import Model
from gridmove.model.rates.losses import fleet_rates
from gridmove.model.rates.movement import MovementRates, lattice_of
from gridmove.propagation.schedule import GrowingTable
from gridmove.space.grid import CLOSED, OUTSIDE

_VALUES_AT_ONCE = 2e7
_MOST_JUMPS_A_DAY = 500


@dataclass
class Schools:
    """Groups of fish that share a path but are caught and die one by one. Times are in days."""

    fish: Ints
    length: Floats  # at release
    released: Floats
    until: Floats
    archival: NDArray[np.bool_]
    time: Floats
    next_fix: Floats
    x: Floats
    y: Floats
    cell: Ints
    behaviour: Ints


class Walk:
    """Moves schools until their fish or their time are gone.

    Attributes
    ----------
    catches, fixes : GrowingTable
        The school, time and place of each catch with its fleet, and of each fix.
    """

    def __init__(
        self,
        model: Model,
        theta: Floats,
        particles: bool,
        fix_days: float,
        random: np.random.Generator,
    ) -> None:
        self.model, self.theta, self.particles = model, theta, particles
        self.grid, self.lattice = model.grid, lattice_of(model.grid, model.n_behaviours)
        self.fix_days, self.random = fix_days, random
        place = {"school": np.int64, "time": float, "x": float, "y": float, "cell": np.int64}
        self.catches, self.fixes = GrowingTable(**place, fleet=np.int64), GrowingTable(**place)
        self._n_fleets = len(model.mortality.fleets) if model.mortality else 0
        self._switching = model.switching(theta) / DAYS_PER_YEAR

    def behaviours(self, n: int) -> Ints:
        """Draw the behaviours of some schools at release."""
        shares = np.exp(self.model.log_shares(self.theta))
        return self.random.choice(len(shares), n, p=shares) if len(shares) > 1 else np.zeros(n, int)

    def run(self, s: Schools) -> None:
        """Move the schools, as many layers at a time as their rates fit in memory."""
        sets = (12 + self._n_fleets) * self.lattice.size * (60 if self.model.uses_length else 1)
        block = max(int(_VALUES_AT_ONCE / sets), 1)
        timeline = self.model.timeline
        while len(j := np.flatnonzero((s.fish > 0) & (s.time < s.until))):
            now = timeline.holding(s.time[j])
            depth = np.minimum(timeline.ending(s.until[j]) + 1, now.min() + block) - now
            j, now, depth = j[depth > 0], now[depth > 0], depth[depth > 0]
            run, step = ranges(depth)
            layers = now[run] + step
            lengths = self.model.length_state(s.length[j[run]], s.released[j[run]], layers)
            first, ops = distinct_rows(layers, lengths)
            self._load(layers[first], lengths[first])
            ends = np.minimum(timeline.end(layers), s.until[j[run]])
            at, last = np.cumsum(depth) - depth, np.cumsum(depth) - 1
            while len(j):
                self._step(s, j, ops[at], np.minimum(ends[at], s.next_fix[j]))
                due = j[(s.time[j] >= s.next_fix[j]) & (s.fish[j] > 0)]
                self.fixes.add(due, s.time[due], s.x[due], s.y[due], s.cell[due])
                s.next_fix[due] += self.fix_days
                at = at + (s.time[j] >= ends[at])
                going = (s.fish[j] > 0) & (at <= last)
                j, at, last = j[going], at[going], last[going]

    def _load(self, layers: Ints, lengths: Floats) -> None:
        """Compute rates per day for these operators."""
        model, slots = self.model, self.lattice.slots
        movement = MovementRates(model, self.lattice, layers, lengths)
        moves = movement.forward(self.theta, checked=not self.particles)
        self._layer, self._moves = movement.layer, moves[..., slots] / DAYS_PER_YEAR
        spreading = movement.state.diffusion[:, None] * movement.stretch[..., None]
        self._motion = np.hstack([movement.state.drift, spreading])[..., slots] / DAYS_PER_YEAR
        self._catch = np.zeros((0, len(layers), len(slots)))
        self._natural, self._shedding = np.zeros((len(layers), len(slots))), 0.0
        if model.mortality is not None:
            losses = fleet_rates(model, self.lattice, layers, lengths)
            rows = losses.forward(self.theta).rows[:, slots] / DAYS_PER_YEAR
            self._catch = rows.reshape(self._n_fleets, len(layers), -1)
            self._natural = losses.natural_map[:, slots] / DAYS_PER_YEAR
            self._shedding = losses.shedding / DAYS_PER_YEAR
        if not self._moves.sum(axis=1).max() + self._switching.max() < _MOST_JUMPS_A_DAY:
            raise ParameterError(
                "The rates are too high to simulate. Check D, the drift and any switching."
            )

    def _step(self, s: Schools, j: Ints, op: Ints, stop: Floats) -> None:
        """Take each school to its next event, or to `stop`."""
        cell, layer = s.cell[j], self._layer[op]
        state, n = s.behaviour[j] * self.grid.n_cells + cell, len(self._switching)
        gone = self._natural[op, state] + self._shedding * ~s.archival[j]
        rates = s.fish[j] * np.vstack([self._catch[:, op, state], gone])
        rates = np.vstack([rates, self._switching[s.behaviour[j]].T])
        moves = self._moves[layer, :, state].T
        if self.particles:  # steps short enough to stay within a third of a cell
            stop = np.minimum(stop, s.time[j] + 1 / np.maximum(10 * np.abs(moves).sum(axis=0), 1))
        else:
            rates = np.vstack([rates, moves])
        limits = np.cumsum(rates, axis=0)
        with np.errstate(divide="ignore"):
            when = s.time[j] + self.random.standard_exponential(len(j)) / limits[-1]
        event = (self.random.random(len(j)) * limits[-1] >= limits).sum(axis=0)
        event[when >= stop] = -1
        days, s.time[j] = np.minimum(when, stop) - s.time[j], np.minimum(when, stop)

        caught = (event >= 0) & (event < self._n_fleets)
        k = j[caught]
        self.catches.add(k, s.time[k], s.x[k], s.y[k], s.cell[k], event[caught])
        s.fish[j] -= (event >= 0) & (event <= self._n_fleets)
        if self.particles:
            self._drift(s, j, layer, days)
        else:
            side = event - self._n_fleets - 1 - n
            self._enter(s, j[side >= 0], self.grid.neighbours[side[side >= 0], cell[side >= 0]])
        to = event - self._n_fleets - 1
        switched = (to >= 0) & (to < n)
        s.behaviour[j[switched]] = to[switched]

    def _enter(self, s: Schools, j: Ints, cell: Ints) -> None:
        s.fish[j[cell == OUTSIDE]] = 0
        s.cell[j[cell >= 0]] = cell[cell >= 0]

    def _drift(self, s: Schools, j: Ints, layer: Ints, days: Floats) -> None:
        """Take an Euler step, with drift and D interpolated between cells, mirrored at coasts."""
        grid, cell = self.grid, s.cell[j]
        steps = np.array([[grid.step_x], [grid.step_y]])
        inside = (np.array([s.x[j], s.y[j]]) - self._centres(cell)) / steps
        across = self._towards(cell, 0, inside[0])
        corners = [
            cell,
            across,
            self._towards(cell, 1, inside[1]),
            self._towards(across, 1, inside[1]),
        ]
        u, v = np.abs(inside)
        weights = [(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v]
        states = s.behaviour[j] * grid.n_cells + np.array(corners)
        motion = sum(w * self._motion[layer, :, c].T for w, c in zip(weights, states, strict=True))
        drift, spreading = np.split(np.asarray(motion), 2)
        shift = drift * days + np.sqrt(2 * spreading * days) * self.random.normal(size=drift.shape)
        if grid.crs is None and grid.metric == "sphere":
            lat = np.radians(s.y[j])
            shift[0] /= np.cos(lat)
            shift[1] -= spreading[1] * days * np.radians(np.tan(lat))  # there is less sea polewards
        inside += shift / steps
        for axis in range(2):
            while len(k := np.flatnonzero(np.abs(inside[axis]) > 0.5)):
                sign = np.sign(inside[axis, k])
                target = grid.neighbours[2 * axis + (sign < 0), s.cell[j[k]]]
                inside[axis, k] = (inside[axis, k] - sign) * np.where(target == CLOSED, -1, 1)
                self._enter(s, j[k], target)
        s.x[j], s.y[j] = self._centres(s.cell[j]) + inside * steps

    def _centres(self, cell: Ints) -> Floats:
        return np.array([self.grid.x[self.grid.columns[cell]], self.grid.y[self.grid.rows[cell]]])

    def _towards(self, cell: Ints, axis: int, offset: Floats) -> Ints:
        neighbour = self.grid.neighbours[2 * axis + (offset < 0), cell]
        return np.where(neighbour >= 0, neighbour, cell)
