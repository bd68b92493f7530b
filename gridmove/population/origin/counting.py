"""Movement matrices from counted transitions, shrunk towards pooled ones."""

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.population.origin.visits import Transitions

_STRENGTHS = 2.0 ** np.arange(-3, 8)  # in transitions


class TransitionCounts:
    """The transitions of tags of known stock, as (stocks, seasons, origins, destinations)."""

    def __init__(self, steps: Transitions, stock: Ints, shape: tuple[int, int, int, int]) -> None:
        self._tag = np.unique(steps.tag, return_inverse=True)[1]
        self._places = stock[steps.tag], steps.period % shape[1], steps.origin, steps.destination
        self.table = np.zeros(shape)
        np.add.at(self.table, self._places, 1)

    def plain(self, pseudo_count: float) -> Floats:
        """Return the counts' shares, after adding the same amount to each."""
        return _towards(self.table, 1 / self.table.shape[-1], pseudo_count * self.table.shape[-1])

    def shrunk(self, strengths: tuple[float, float]) -> Floats:
        """Draw each season to its stock's whole year, and that to where the stock's fish go."""
        year = self.table.sum(axis=1, keepdims=True)
        shares = _towards(year.sum(axis=2, keepdims=True), 1 / self.table.shape[-1], 1.0)
        return _towards(self.table, _towards(year, shares, strengths[1]), strengths[0])

    def best_strengths(self) -> tuple[float, float]:
        """Return the strengths that best predict each tag's transitions from the other tags'."""
        stock, season, origin, destination = self._places
        shares = 1 / self.table.shape[-1]
        levels = (
            ((stock,), 1.0),
            ((stock, origin), _STRENGTHS[:, None]),
            ((stock, season, origin), _STRENGTHS[:, None, None]),
        )
        for row, strength in levels:
            alike, all_ways = self._of_others(*row, destination), self._of_others(*row)
            shares = (alike + strength * shares) / (all_ways + strength)
        score = np.log(shares).sum(axis=-1)
        seasons, origins = np.unravel_index(score.argmax(), score.shape)
        return float(_STRENGTHS[seasons]), float(_STRENGTHS[origins])

    def _of_others(self, *keys: Ints) -> Ints:
        """Return how many transitions of other tags share these keys with each transition."""
        code = np.ravel_multi_index(keys, [key.max() + 1 for key in keys])
        own = np.unique(code * len(code) + self._tag, return_inverse=True)[1]
        return np.bincount(code)[code] - np.bincount(own)[own]


def _towards(counts: Floats, shares: Floats | float, strength: float) -> Floats:
    return (counts + strength * shares) / (counts.sum(axis=-1, keepdims=True) + strength)
