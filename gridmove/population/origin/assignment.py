"""Each tag's probability of origin, and the validation of the assignments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from gridmove._core import validation
from gridmove._core.types import Floats
from gridmove._core.wording import quote_all
from gridmove.data.tags.stays import Stays
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import InputError
from gridmove.population.origin.movement import Known, StockMovement, equilibrium
from gridmove.population.origin.visits import Spawning, Steps, Visits
from gridmove.propagation.schedule import NONE

UNASSIGNED = "unassigned"


@dataclass(frozen=True, eq=False, repr=False)
class OriginValidation:
    """How well tags of known origin are assigned when left out. Made by `validate_origin`.

    Attributes
    ----------
    table : pandas.DataFrame
        As from `assign_origin`, with each tag's `known` stock and the `outcome`.
    """

    table: pd.DataFrame

    @property
    def rates(self) -> pd.Series:
        """The shares of tags that are "right", "unassigned" and "wrong"."""
        return self.table["outcome"].value_counts(normalize=True, sort=False)

    @property
    def confusion(self) -> pd.DataFrame:
        """The number of tags by known and assigned stock."""
        return pd.crosstab(self.table["known"], self.table["assigned"], dropna=False)

    def __repr__(self) -> str:
        rates = ", ".join(f"{share:.0%} {name}" for name, share in self.rates.items())
        return f"{len(self.table):,} tags, each left out in turn: {rates}\n{self.confusion}"


def assign_origin(
    movement: StockMovement,
    data: Stays | Tracks,
    sizes: Mapping[str, float],
    *,
    regions: Any = None,
    ratio: str = "once",
    thresholds: tuple[float, float] = (2.0, 0.5),
) -> pd.DataFrame:
    """Return each tag's probability of being of each stock, from its seasonal transitions.

    Parameters
    ----------
    movement : StockMovement
        From `count_movement` or `fitted_movement`.
    data, regions
        The tags to assign, as in `count_movement`.
    sizes : mapping
        Each stock's relative size.
    ratio : {"once", "each transition"}
        Whether the sizes enter once, before the likelihood of the Markov chain, or at each
        transition, which is then taken as independent of the others.
    thresholds : pair of float
        Of two stocks, the first in `sizes` is assigned above the higher of these odds, and the
        second below the lower. Of more, a stock is assigned if its odds exceed the higher.

    Returns
    -------
    pandas.DataFrame
        By `tag_id`: its `transitions`, a column ``p[stock]`` for each stock, the first stock's
        `odds`, and the stock `assigned`. A tag with no transition has NaN, and is "unassigned".
    """
    if not isinstance(movement, StockMovement):
        raise InputError("Give what count_movement or fitted_movement returns first.")
    matrices = movement.matrices
    rule = _Rule(matrices["stock"].values.tolist(), sizes, ratio, thresholds)
    visits = Visits(data, regions, matrices["origin"].values.tolist())
    steps = visits.steps(movement.seasons, movement.position)
    scores = rule.scores(matrices.to_numpy(), steps, len(visits.tags))
    return rule.table(scores, np.bincount(steps.tag, minlength=len(visits.tags)), visits.tags)


def validate_origin(
    data: Stays | Tracks,
    spawning: Spawning | None,
    sizes: Mapping[str, float],
    *,
    origins: Mapping[Any, str] | pd.Series | None = None,
    regions: Any = None,
    seasons: Any = 4,
    pseudo_count: float | None = None,
    ratio: str = "once",
    thresholds: tuple[float, float] = (2.0, 0.5),
) -> OriginValidation:
    """Assign each tag of known origin by matrices that were counted and tuned without it.

    Its transitions to or from a spawning area are left out, since they told its origin.

    Parameters
    ----------
    data, spawning, origins, regions, seasons, pseudo_count
        As in `count_movement`.
    sizes, ratio, thresholds
        As in `assign_origin`.

    Returns
    -------
    OriginValidation
        For the tags that have a transition left.
    """
    known = Known(data, spawning, origins, regions, seasons, pseudo_count)
    rule, steps = _Rule(known.stocks, sizes, ratio, thresholds), known.steps
    natal = known.grounds.sum(axis=0) > 0
    steps = steps.where(
        (known.stock[steps.tag] != NONE) & ~natal[steps.origin] & ~natal[steps.destination]
    )
    tags, count = np.unique(steps.tag, return_counts=True)
    if not len(tags):
        raise InputError(
            f"Every transition of a known tag in {data.source} touches a spawning area, so none "
            "can be tested. Add longer tracks, or use shorter seasons."
        )
    scores = [
        rule.scores(known.count(without=tag)[0], steps.where(steps.tag == tag), tag + 1)[tag]
        for tag in tags
    ]
    table = rule.table(np.array(scores), count, known.visits.tags[tags])
    table["known"] = pd.Categorical(np.take(known.stocks, known.stock[tags]), list(sizes))
    assigned = table["assigned"].astype(object)
    outcome = np.where(assigned == table["known"].astype(object), "right", "wrong")
    outcome = np.where(assigned == UNASSIGNED, UNASSIGNED, outcome)
    table["outcome"] = pd.Categorical(outcome, ["right", UNASSIGNED, "wrong"])
    return OriginValidation(table)


class _Rule:
    """From transitions to probabilities and classes. Its stocks are in the order of `sizes`."""

    def __init__(
        self, stocks: list[str], sizes: Mapping[str, float], ratio: str, thresholds: Any
    ) -> None:
        if not isinstance(sizes, Mapping) or set(sizes) != set(stocks) or UNASSIGNED in sizes:
            raise InputError(
                f"sizes is {sizes!r}. Give the relative size of each of {quote_all(stocks)}, by "
                f"name. No stock may be called {UNASSIGNED!r}."
            )
        self._stocks, self._order = list(sizes), [stocks.index(name) for name in sizes]
        self._log_sizes = np.log(
            [validation.number(x, f"sizes[{name!r}]", above=True) for name, x in sizes.items()]
        )
        self._once = validation.choice(ratio, "ratio", ("once", "each transition")) == "once"
        odds = sorted(validation.number(x, "A threshold", above=True) for x in np.ravel(thresholds))
        if len(odds) != 2 or (len(stocks) > 2 and odds[1] < 1):
            raise InputError(f"thresholds is {thresholds!r}. Give two odds, as in (2, 0.5).")
        self._limits = np.log([odds[1], 1 / odds[0]] if len(stocks) == 2 else odds[1])

    def scores(self, matrices: Floats, steps: Steps, tags: int) -> Floats:
        """Return each tag's log probabilities of origin, but for a constant: (tags, stocks)."""
        matrices = matrices[self._order]
        season = steps.period % matrices.shape[1]
        arrival = equilibrium(matrices)[:, season, steps.origin]
        for j in np.flatnonzero((np.diff(steps.tag) == 0) & self._once) + 1:
            # The chain runs on, unseen, over any seasons since the tag's last known area.
            shares = np.eye(matrices.shape[-1])[steps.destination[j - 1]][None, None]
            for period in range(steps.period[j - 1] + 1, steps.period[j]):
                shares = shares @ matrices[:, period % matrices.shape[1]]
            arrival[:, j] = shares[:, 0, steps.origin[j]]
        logs = np.log(arrival) + np.log(matrices[:, season, steps.origin, steps.destination])
        scores = np.tile(self._log_sizes * self._once, (tags, 1))
        np.add.at(scores, steps.tag, logs.T + self._log_sizes * (not self._once))
        return scores

    def table(self, scores: Floats, transitions: np.ndarray, tags: pd.Index) -> pd.DataFrame:
        others = np.where(np.eye(len(self._stocks), dtype=bool), -np.inf, scores[:, None, :])
        seen = transitions[:, None] > 0
        log_odds = np.where(seen, scores - np.logaddexp.reduce(others, axis=2), np.nan)
        chances = np.where(seen, softmax(scores, axis=1), np.nan)
        clear = log_odds > self._limits
        number = np.where(clear.any(axis=1), clear.argmax(axis=1), len(self._stocks))
        columns = {f"p[{name}]": p for name, p in zip(self._stocks, chances.T, strict=True)}
        with np.errstate(over="ignore"):
            columns["odds"] = np.exp(log_odds[:, 0])
        assigned = pd.Categorical.from_codes(number, [*self._stocks, UNASSIGNED])
        return pd.DataFrame({"transitions": transitions, **columns, "assigned": assigned}, tags)
