"""Tagged fish followed through a model's layers, outside the likelihood. Times are in days."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove._core.types import Floats, Ints
from gridmove.model.model import Model
from gridmove.model.rates.faces import LOG_LIMIT
from gridmove.model.rates.losses import fleet_rates
from gridmove.model.rates.movement import MovementRates, lattice_of
from gridmove.model.rates.predictor import Predictor
from gridmove.propagation.chain import Chain
from gridmove.propagation.lattice import Lattice

_VALUES_AT_ONCE = 500_000  # rows times states in one stage
_SLOTS_AT_ONCE = 60_000  # operators times slots in one chain


def state_lattice(model: Model) -> Lattice:
    """Return the layout of a model's states."""
    return lattice_of(model.grid, model.n_behaviours)


def in_cells(model: Model, theta: Floats, cells: Ints) -> Floats:
    """Return the distribution over states of fish just released in each of some cells."""
    shares = np.exp(model.log_shares(theta))
    p = np.zeros((len(cells), len(shares), model.grid.n_cells))
    p[np.arange(len(cells)), :, cells] = shares
    return p.reshape(len(cells), len(shares) * model.grid.n_cells)


def by_behaviour(model: Model, values: Floats) -> Floats:
    """Split a last axis of states into behaviours and cells."""
    n = model.grid.n_cells
    return values.reshape(*values.shape[:-1], values.shape[-1] // n, n)


def by_cell(model: Model, values: Floats) -> Floats:
    """Sum a last axis of states over the behaviours. With one, the result is `values` itself."""
    split = by_behaviour(model, values)
    return values if split.shape[-2] == 1 else split.sum(axis=-2)


class NaturalRates:
    """Natural mortality in some layers and lengths. Unlike `LossRates`, it needs no effort."""

    def __init__(self, model: Model, lattice: Lattice, layers: Ints, lengths: Floats) -> None:
        assert model.mortality is not None
        self._curve, names = model.mortality.curves[0]
        self._places, self._lengths, self._lattice = model.places(names), lengths, lattice
        uses = [use for use in model.mortality.uses if use.fleet is None]
        self._terms = Predictor(model, uses, lattice, layers, lengths)

    def forward(self, theta: Floats) -> Floats:
        """Return M per year, as (layers, slots)."""
        logs = self._curve.log_curve(theta[self._places], self._lengths)[0][:, None]
        if self._terms:
            logs = logs + np.zeros(self._lattice.size)
            self._terms.set(theta)
            self._terms.add(slice(0, len(logs)), logs)
        return np.exp(np.minimum(logs, LOG_LIMIT)) * self._lattice.occupied


class LayerChain(Chain):
    """A model's chain, with an operator for each pair of layer and length. Rates are per day.

    Attributes
    ----------
    catch : numpy.ndarray
        F per day, as (operators, fleets, states). Without `deaths` there are no fleets.
    """

    def __init__(
        self,
        model: Model,
        theta: Floats,
        layers: int | Ints,
        lengths: Floats,
        deaths: bool = True,
        sheds: bool = True,
        threads: int = 1,
    ) -> None:
        lattice, layers = state_lattice(model), np.full(len(lengths), layers)
        movement = MovementRates(model, lattice, layers, lengths)
        moves = movement.forward(theta)
        moves /= DAYS_PER_YEAR
        self.catch, losses, uniform = np.zeros((len(lengths), 0, len(lattice.slots))), None, 0.0
        if model.mortality is not None and deaths:
            rates = fleet_rates(model, lattice, layers, lengths)
            rows = rates.forward(theta).rows.reshape(-1, len(lengths), lattice.size) / DAYS_PER_YEAR
            self.catch, losses = rows[..., lattice.slots].swapaxes(0, 1), rows.sum(axis=0)
            losses += rates.natural_map / DAYS_PER_YEAR
            uniform = rates.shedding * sheds / DAYS_PER_YEAR
        switches = model.switching(theta) / DAYS_PER_YEAR
        super().__init__(lattice, moves, movement.layer, losses, uniform, switches, threads)


class Stage:
    """Some groups of fish in one layer. Times are in days since 1970.

    Attributes
    ----------
    layer : int
    groups, start, end : numpy.ndarray
        Their numbers, and the part of the layer through which each is followed.
    chain : LayerChain
    op : numpy.ndarray
        Each group's operator in it.
    """

    def __init__(
        self,
        chain: LayerChain,
        layer: int,
        groups: Ints,
        p: Floats,
        op: Ints,
        start: Floats,
        end: Floats,
    ) -> None:
        self.layer, self.groups, self.start, self.end = layer, groups, start, end
        self.chain, self._p, self.op = chain, p, op
        self._after: Floats | None = None

    @property
    def catch(self) -> Floats:
        """F per day, as (groups, fleets, states)."""
        return self.chain.catch[self.op]

    def read(self, place: ArrayLike, start: ArrayLike, end: ArrayLike) -> Floats:
        """Return the days that groups spend in each state, in the parts of intervals in this stage.

        `place` is among `groups`. Where `start` is NaN, the reading is of where they are at `end`.
        Each call runs the series again, so ask for everything in one.
        """
        place, start, end = (x.ravel() for x in np.broadcast_arrays(place, start, end))
        opens, n = self.start[place], len(self.groups) * (self._after is None)
        low, high = (np.clip(x, opens, self.end[place]) - opens for x in (start, end))
        out = self.chain.read(
            self._p,
            np.append(np.arange(n), place).astype(np.int64),
            np.append(np.full(n, np.nan), low),
            np.append((self.end - self.start)[:n], high),
            self.op,
        )
        if n:
            self._after = out[:n]
        return out[n:]

    def after(self) -> Floats:
        """Return where the groups are at the end."""
        if self._after is None:
            self._after = self.chain.advance(self._p, self.end - self.start, self.op)
        return self._after


def follow(
    model: Model,
    theta: Floats,
    p: Floats,
    released: Floats,
    length: Floats,
    until: Floats,
    deaths: bool = True,
    threads: int = 1,
) -> Iterator[Stage]:
    """Move each row of `p`, in place, from its release until a time, and yield every stage."""
    timeline, operators = model.timeline, 0
    room = _SLOTS_AT_ONCE // (model.grid.sea.size * model.n_behaviours)
    first = timeline.holding(released)
    last = np.maximum(timeline.ending(until), first)
    # Preparing rates costs far more than computing them, so one chain serves many layers.
    block: list[tuple[int, Ints, Ints, Floats]] = []
    for layer in range(first.min(), (final := last.max()) + 1):
        if len(live := np.flatnonzero((first <= layer) & (layer <= last))):
            lengths = model.length_state(length[live], released[live], np.full(len(live), layer))
            distinct, op = np.unique(lengths, return_inverse=True)
            block.append((layer, live, op + operators, distinct))
            operators += len(distinct)
        if not block or (operators < room and layer < final):
            continue
        layers = np.concatenate([np.full(len(own), number) for number, *_, own in block])
        lengths = np.concatenate([own for *_, own in block])
        chain = LayerChain(model, theta, layers, lengths, deaths, threads=threads)
        opens, closes = timeline.start(layers), timeline.end(layers)
        for number, live, op, _ in block:
            start = np.maximum(released[live], opens[op])
            end = np.clip(until[live], start, closes[op])
            parts = min(len(live) * p.shape[1] // _VALUES_AT_ONCE + 1, len(live))
            order = np.argsort(op, kind="stable")
            for j in np.array_split(order, parts) if parts > 1 else [order]:
                stage = Stage(chain, number, live[j], p[live[j]], op[j], start[j], end[j])
                yield stage
                p[live[j]] = stage.after()
        block, operators = [], 0
