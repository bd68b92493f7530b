"""Each tag's probability of origin, and the validation of the assignments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from gridmove._core import validation
from gridmove._core.types import Floats, Ints
from gridmove._core.wording import quote_all
from gridmove.data.tags.stays import Stays
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import InputError
from gridmove.population.origin.movement import Known, StockMovement, equilibrium
from gridmove.population.origin.visits import Spawning, Transitions, Visits
from gridmove.propagation.schedule import NONE

UNASSIGNED = "unassigned"
_RATIOS = ("release", "once", "each transition")
_EQUILIBRIUM_WEIGHT = 1.0  # in tags, beside the known tags that were released in an area


@dataclass(frozen=True, eq=False, repr=False)
class OriginValidation:
    """How well tags of known origin are assigned when left out. Made by `validate_origin`.

    Attributes
    ----------
    table : pandas.DataFrame
        As from `assign_origin`, with each tag's `known` stock and the `outcome`. `released` is its
        first known area, and `natal` whether that is a spawning area. `baseline` is the outcome of
        giving it the commonest stock among the other known tags that were released there.
    """

    table: pd.DataFrame

    @property
    def rates(self) -> pd.Series:
        """The shares of tags that are "right", "unassigned" and "wrong"."""
        return self.table["outcome"].value_counts(normalize=True, sort=False)

    @property
    def baseline(self) -> pd.Series:
        """The same shares if tags are assigned by their area of release alone."""
        return self.table["baseline"].value_counts(normalize=True, sort=False)

    @property
    def confusion(self) -> pd.DataFrame:
        """The number of tags by known and assigned stock."""
        return pd.crosstab(self.table["known"], self.table["assigned"], dropna=False)

    def __repr__(self) -> str:
        def words(rates: pd.Series) -> str:
            return ", ".join(f"{share:.0%} {name}" for name, share in rates.items())

        lines = [
            f"{len(self.table):,} tags, each left out in turn: {words(self.rates)}",
            f"Baseline, by the area of release alone: {words(self.baseline)}",
        ]
        if 0 < (natal := self.table["natal"].sum()) < len(self.table):
            rest = OriginValidation(self.table[~self.table["natal"]])
            lines.append(
                f"Without the {natal:,} released in a spawning area: {words(rest.rates)} "
                f"(baseline {rest.baseline['right']:.0%} right)"
            )
        lines.append(
            "The default method was chosen on ICCAT's Atlantic bluefin tags, so its rates on that "
            "table are optimistic."
        )
        return "\n".join([*lines, str(self.confusion)])


def assign_origin(
    movement: StockMovement,
    data: Stays | Tracks,
    sizes: Mapping[str, float],
    *,
    regions: Any = None,
    ratio: str | None = None,
    thresholds: tuple[float, float] = (2.0, 0.5),
) -> pd.DataFrame:
    """Return each tag's probability of being of each stock, from its release and transitions.

    Parameters
    ----------
    movement : StockMovement
        From `count_movement` or `fitted_movement`.
    data, regions
        The tags to assign, as in `count_movement`.
    sizes : mapping
        Each stock's relative size.
    ratio : {"release", "once", "each transition"}, optional
        Where the stocks' prior odds come from. With "release" they are those of the known tags
        released in the same area, and the sizes matter only where such tags are few. With "once"
        they are the sizes times the stocks' equilibrium shares, as if fish were tagged at random.
        "each transition" (Carruthers) uses those odds anew at every transition. The default is
        "release", or "once" after `fitted_movement`, which has no known tags.
    thresholds : pair of float
        Of two stocks, the first in `sizes` is assigned above the higher of these odds, and the
        second below the lower. Of more, a stock is assigned if its odds exceed the higher.

    Returns
    -------
    pandas.DataFrame
        By `tag_id`: its `transitions`, a column ``p[stock]`` for each stock, the first stock's
        `odds`, and the stock `assigned`. A tag with no transition has NaN, and is "unassigned".

    Notes
    -----
    With "release", a stock's probability is in proportion to ``n + e`` times the product of its
    fractions along the track. `n` counts its known tags released in the tag's first known area, and
    `e` is its share of the fish there at equilibrium. Except with "each transition", which is
    overconfident for long tracks, the chain runs on unseen through any gap.

    References
    ----------
    Carruthers, Imputing stock-of-origin for electronic tags using stock-specific movement.

    Examples
    --------
    >>> known = dict(zip(tracks.table["tag_id"].unique(), ["north", "north", "south"]))
    >>> moves = gm.population.count_movement(tracks, origins=known, regions=regions, seasons=12)
    >>> list(gm.population.assign_origin(moves, tracks, {"north": 2, "south": 1}, regions=regions))
    ['transitions', 'p[north]', 'p[south]', 'odds', 'assigned']
    """
    if not isinstance(movement, StockMovement):
        raise InputError("Give what count_movement or fitted_movement returns first.")
    matrices, known = movement.matrices, movement.releases
    if known is None and ratio == "release":
        raise InputError(
            "ratio='release' needs tags of known origin, and these matrices come from grid fits. "
            "Use count_movement, or ratio='once'."
        )
    if known is None and ratio is None:
        ratio = "once"
    rule = _Rule(matrices["stock"].values.tolist(), sizes, ratio, thresholds)
    visits = Visits(data, regions, matrices["origin"].values.tolist())
    steps = visits.steps(movement.seasons, movement.position)
    releases = np.zeros(matrices.shape[::2]) if known is None else known.to_numpy()
    scores = rule.scores(matrices.to_numpy(), releases, steps, visits.releases())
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
    ratio: str | None = None,
    thresholds: tuple[float, float] = (2.0, 0.5),
) -> OriginValidation:
    """Assign each tag of known origin by matrices and a prior that were learnt without it.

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
        For the tags that have a transition left. It prints beside a baseline that uses only the
        area of release.

    Examples
    --------
    >>> known = dict(zip(tracks.table["tag_id"].unique(), ["north", "north", "south"]))
    >>> options = {"origins": known, "regions": regions, "seasons": 12}
    >>> result = gm.population.validate_origin(tracks, None, {"north": 2, "south": 1}, **options)
    >>> list(result.baseline.index)
    ['right', 'unassigned', 'wrong']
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
    scores, commonest, released = [], [], known.released
    for tag in tags:
        matrices, releases = known.count(without=tag)[0], known.releases(without=tag)
        scores.append(rule.scores(matrices, releases, steps.where(steps.tag == tag), released)[tag])
        most = np.flatnonzero(releases[:, released[tag]] == releases[:, released[tag]].max())
        commonest.append(known.stocks[most[0]] if len(most) == 1 else UNASSIGNED)
    table = rule.table(np.array(scores), count, known.visits.tags[tags])
    table["known"] = pd.Categorical(np.take(known.stocks, known.stock[tags]), list(sizes))
    table["outcome"] = _outcomes(table["assigned"], table["known"])
    table["released"] = np.take(known.visits.areas, released[tags])
    table["natal"] = natal[released[tags]]
    table["baseline"] = _outcomes(commonest, table["known"])
    return OriginValidation(table)


def _outcomes(assigned: Any, known: Any) -> pd.Categorical:
    assigned, known = np.asarray(assigned, dtype=object), np.asarray(known, dtype=object)
    outcome = np.select([assigned == known, assigned == UNASSIGNED], ["right", UNASSIGNED], "wrong")
    return pd.Categorical(outcome, ["right", UNASSIGNED, "wrong"])


class _Rule:
    """From transitions to probabilities and classes. Its stocks are in the order of `sizes`."""

    def __init__(
        self, stocks: list[str], sizes: Mapping[str, float], ratio: str | None, thresholds: Any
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
        self._ratio = validation.choice("release" if ratio is None else ratio, "ratio", _RATIOS)
        self._once = self._ratio != "each transition"
        odds = sorted(validation.number(x, "A threshold", above=True) for x in np.ravel(thresholds))
        if len(odds) != 2 or (len(stocks) > 2 and odds[1] < 1):
            raise InputError(f"thresholds is {thresholds!r}. Give two odds, as in (2, 0.5).")
        self._limits = np.log([odds[1], 1 / odds[0]] if len(stocks) == 2 else odds[1])

    def scores(
        self, matrices: Floats, releases: Floats, steps: Transitions, released: Ints
    ) -> Floats:
        """Return each tag's log probabilities of origin, but for a constant: (tags, stocks).

        `releases` counts known tags by stock and area, and `released` is each tag's area.
        """
        matrices = matrices[self._order]
        season = steps.period % matrices.shape[1]
        arrival = equilibrium(matrices)[:, season, steps.origin]
        for j in np.flatnonzero((np.diff(steps.tag) == 0) & self._once) + 1:
            # The chain runs on, unseen, over any seasons since the tag's last known area.
            shares = np.eye(matrices.shape[-1])[steps.destination[j - 1]][None, None]
            for period in range(steps.period[j - 1] + 1, steps.period[j]):
                shares = shares @ matrices[:, period % matrices.shape[1]]
            arrival[:, j] = shares[:, 0, steps.origin[j]]
        logs = np.log(arrival).T
        opening = (np.diff(steps.tag, prepend=NONE) != 0) | (not self._once)
        logs[opening] += self._log_sizes
        if self._ratio == "release":
            # Fish are not tagged at random, so the equilibrium says little about who was tagged.
            alike = releases[self._order][:, released[steps.tag[opening]]].T
            logs[opening] = np.log(alike + _EQUILIBRIUM_WEIGHT * softmax(logs[opening], axis=1))
        logs += np.log(matrices[:, season, steps.origin, steps.destination]).T
        scores = np.zeros((len(released), len(self._stocks)))
        np.add.at(scores, steps.tag, logs)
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
