"""The chain of one month, for moving many distributions at once outside the likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridmove._core.calendar import DAYS_PER_YEAR, month_ending, month_holding, month_start
from gridmove._core.types import Floats, Ints
from gridmove.model.model import Model
from gridmove.model.rates.losses import fleet_rates
from gridmove.model.rates.movement import MovementRates, lattice_of
from gridmove.propagation.poisson import count_terms, many_weights

if TYPE_CHECKING:
    from gridmove.inference.result import Fit

TOLERANCE = 1e-20  # the mass that cutting a series may lose
_VALUES_AT_ONCE = 4e6


def grid_model(fit: "Fit") -> tuple[Model, Floats]:
    """Return the chain that stands for a fit, and its parameters. A Kalman fit has no scheme."""
    model = fit.model
    if fit.settings.get("engine") == "kalman" and model.scheme != "fitted":
        model = replace(model, scheme="fitted")
    return model, fit.estimate[model.names].to_numpy()


class MonthlyChain:
    """The uniformized chain in one month, for fish of several length states. Times are in days.

    Attributes
    ----------
    catch : numpy.ndarray
        F per day, as (states, fleets, cells). Without `deaths` there are no fleets.
    """

    def __init__(
        self, model: Model, theta: Floats, month: int, states: Floats, deaths: bool = True
    ) -> None:
        grid, lattice, months = model.grid, lattice_of(model.grid), np.full(len(states), month)
        movement, n = MovementRates(model, lattice, months, states), grid.n_cells
        moves = movement.forward(theta)[..., lattice.slots] / DAYS_PER_YEAR
        self.layer, leaving = movement.layer, moves.sum(axis=1)[movement.layer]
        self.catch = np.zeros((len(states), 0, n))
        if model.mortality is not None and deaths:
            losses = fleet_rates(model, lattice, months, states).forward(theta)
            rows = losses.rows[:, lattice.slots].reshape(-1, len(states), n)
            self.catch = rows.swapaxes(0, 1) / DAYS_PER_YEAR
            leaving += self.catch.sum(axis=1) + losses.deaths[:, None] / DAYS_PER_YEAR
        self.rate = max(float(leaving.max()), 1e-6)
        self._staying = 1 - leaving / self.rate
        side, cell = np.nonzero(grid.neighbours >= 0)
        places = grid.neighbours[side, cell], cell
        self._arriving = [
            sparse.csr_array((own[side, cell] / self.rate, places), shape=(n, n)) for own in moves
        ]

    def batches(self, state: Ints) -> Iterator[Ints]:
        """Split fish into sets that move alike, and whose `terms` fit in memory."""
        each = self.catch.shape[2] * (count_terms(self.rate * 31, TOLERANCE)[0] + 1)
        for layer in np.unique(self.layer[state]):
            j = np.flatnonzero(self.layer[state] == layer)
            yield from np.array_split(j, min(int(len(j) * each / _VALUES_AT_ONCE) + 1, len(j)))

    def terms(self, p: Floats, state: Ints, span: float, tolerance: float = TOLERANCE) -> Floats:
        """Return one batch's rows of `p` after each number of jumps: (rows, jumps, cells)."""
        n = count_terms(self.rate * span, tolerance)[0]
        jump, staying = self._arriving[self.layer[state[0]]], self._staying[state].T.copy()
        if alike := (state == state[0]).all():  # then one product does it all
            jump = jump + sparse.diags_array(staying[:, 0], format="csr")
        terms, now = np.empty((len(p), n + 1, p.shape[1])), p.T.copy()
        terms[:, 0] = p
        for k in range(1, n + 1):
            now = jump @ now if alike else jump @ now + staying * now
            terms[:, k] = now.T
        return terms

    def weights(self, terms: Floats, start: ArrayLike, end: ArrayLike) -> Floats:
        """Return the terms' weights in integrals over intervals, or at an `end` that is `start`."""
        start, end = (np.array(x, dtype=float, ndmin=1) for x in (start, end))
        return many_weights(np.full(len(end), self.rate), start, end, terms.shape[1] - 1)


class Step:
    """Some groups of fish in one month. Times are in days since 1970.

    Attributes
    ----------
    groups, start, end : numpy.ndarray
        Their numbers, and the part of the month through which each is followed.
    catch : numpy.ndarray
        F per day, as (groups, fleets, cells).
    terms : numpy.ndarray
        From `MonthlyChain.terms`.
    """

    def __init__(
        self, chain: MonthlyChain, groups: Ints, p: Floats, state: Ints, start: Floats, end: Floats
    ) -> None:
        self.groups, self.start, self.end, self._chain = groups, start, end, chain
        self.month, self.catch = int(month_holding(start[0])), chain.catch[state]
        self.terms = chain.terms(p, state, float((end - start).max()))

    def weights(self, j: Ints | slice, start: Floats, end: Floats, instant: bool = False) -> Floats:
        """Return the terms' weights for the parts of intervals, or instants, within this step."""
        low, high = (np.clip(x, self.start[j], self.end[j]) - self.start[j] for x in (start, end))
        weights = self._chain.weights(self.terms, low, high)
        return weights if instant else weights * (high > low)[:, None]

    def cells(self, weights: Floats) -> Floats:
        """Return each group's terms summed with its row of weights."""
        return (weights[:, None] @ self.terms)[:, 0]


def follow(
    model: Model,
    theta: Floats,
    p: Floats,
    released: Floats,
    length: Floats,
    until: Floats,
    deaths: bool = True,
) -> Iterator[Step]:
    """Move each row of `p`, in place, from its release until a time, and yield every step."""
    first = month_holding(released)
    last = np.maximum(month_ending(until), first)
    for month in range(first.min(), last.max() + 1):
        if not len(live := np.flatnonzero((first <= month) & (month <= last))):
            continue
        lengths = model.length_state(length[live], released[live], np.full(len(live), month))
        states, state = np.unique(lengths, return_inverse=True)
        chain = MonthlyChain(model, theta, month, states, deaths)
        start = np.maximum(released[live], month_start(month))
        end = np.minimum(until[live], month_start(month + 1))
        for j in chain.batches(state):
            step = Step(chain, live[j], p[live[j]], state[j], start[j], end[j])
            p[live[j]] = step.cells(step.weights(slice(None), step.end, step.end, instant=True))
            yield step


def in_cells(model: Model, cells: Ints) -> Floats:
    """Return distributions that each have all their mass in one cell."""
    p = np.zeros((len(cells), model.grid.n_cells))
    p[np.arange(len(cells)), cells] = 1.0
    return p
