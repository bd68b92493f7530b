"""The area that each tag was in, season by season."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridmove._core.calendar import (
    MONTHS_PER_YEAR,
    days,
    month_end,
    month_holding,
    month_of_year,
    month_start,
)
from gridmove._core.types import Ints
from gridmove._core.wording import quote_all
from gridmove.data.tags.stays import Stays
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import InputError
from gridmove.likelihood.grid.plan import ranges
from gridmove.model.terms.groups import Seasons
from gridmove.propagation.schedule import NONE
from gridmove.space.regions import region_of

_LONGEST_STAY = 31.0  # days for which a fix can speak
Spawning = Mapping[str, str | Sequence[str]]


class Transitions(NamedTuple):
    """Transitions from one season to the next, by tag and then by time."""

    tag: Ints
    period: Ints  # seasons since 1970, of the one that it starts in
    origin: Ints
    destination: Ints

    def where(self, kept: np.ndarray) -> "Transitions":
        """Return some of them."""
        return Transitions._make(column[kept] for column in self)


def checked_seasons(seasons: Any) -> Seasons:
    """Return seasons that follow one another round the year."""
    seasons = seasons if isinstance(seasons, Seasons) else Seasons(seasons)
    months = np.concatenate(seasons.months)  # counted from 1, so each numbers the month after it
    if (month_of_year(months[:-1]) != months[1:]).any():
        raise InputError(
            f"The seasons are {seasons.months!r}. List them, and their months, in the order of the "
            "year, as in [[12, 1, 2], [3, 4, 5], [6, 7, 8], [9, 10, 11]]."
        )
    return seasons


class Visits:
    """Stays or tracks as numbered tags and areas. Times are in days since 1970."""

    def __init__(self, data: Stays | Tracks, regions: Any, areas: Sequence[str] | None) -> None:
        if isinstance(data, Tracks) and regions is not None:
            table = data.table.sort_values("start", kind="stable")
            names, number = region_of(regions, table["lon"].to_numpy(), table["lat"].to_numpy())
            area = np.array([*names, ""], dtype=object)[number]
            start, end = days(table["start"]), days(table["end"])
            following = pd.Series(start).groupby(table["tag_id"].to_numpy()).shift(-1).to_numpy()
            until = np.minimum(following, start + _LONGEST_STAY)
            end = np.where(np.isnan(until), np.maximum(end, start + 1e-3), until)
        elif isinstance(data, Stays) and regions is None:
            table = data.table
            area, start, end = table["area"].to_numpy(), days(table["start"]), days(table["end"])
            names = list(data.areas)
        else:
            raise InputError("Give gm.read_stays(...) alone, or gm.read_tracks(...) with regions=.")
        self.areas = list(names if areas is None else areas)
        if strange := sorted(set(area) - {"", *self.areas}):
            raise InputError(
                f"{data.source} has the areas {quote_all(strange)}, and the matrices only "
                f"{quote_all(self.areas)}. Use the same names, as with read_stays(areas=...)."
            )
        self.tags = pd.Index(data.table["tag_id"].unique(), name="tag_id")
        self._tag = self.tags.get_indexer(table["tag_id"])
        self._area = pd.Index(self.areas).get_indexer(area)
        self._start, self._end = start, end

    def releases(self) -> Ints:
        """Return each tag's first known area, or NONE."""
        order = np.argsort(self._start, kind="stable")
        order = order[self._area[order] != NONE]
        tags, first = np.unique(self._tag[order], return_index=True)
        areas = np.full(len(self.tags), NONE)
        areas[tags] = self._area[order[first]]
        return areas

    def entered(self, spawning: Spawning) -> np.ndarray:
        """Return, as (tags, stocks), whether each was ever in that stock's spawning areas."""
        seen = np.zeros((len(self.tags), len(self.areas) + 1), dtype=bool)
        seen[self._tag, self._area] = True
        return seen[:, :-1] @ self.grounds(spawning).T

    def grounds(self, spawning: Spawning) -> np.ndarray:
        """Return, as (stocks, areas), where each stock spawns."""
        owned = np.zeros((len(spawning), len(self.areas)), dtype=bool)
        for j, (stock, given) in enumerate(spawning.items()):
            for name in [given] if isinstance(given, str) else given:
                if name not in self.areas:
                    raise InputError(
                        f"The spawning area {name!r} of {stock!r} is none of "
                        f"{quote_all(self.areas, 20)}. Check its spelling."
                    )
                owned[j, self.areas.index(name)] = True
        if (shared := owned.sum(axis=0) > 1).any():
            raise InputError(
                f"{self.areas[shared.argmax()]!r} is the spawning area of two stocks, so it tells "
                "no origin. Leave it out."
            )
        return owned

    def steps(self, seasons: Seasons, position: str) -> Transitions:
        """Return the transitions between a tag's areas of most days, or on seasons' first days."""
        first = month_holding(self._start)
        stay, later = ranges(month_holding(self._end) - first + 1)
        month, start, end = first[stay] + later, self._start[stay], self._end[stay]
        opening = month_start(month)
        time = np.minimum(end, month_end(month)) - np.maximum(start, opening)
        if position == "first day":
            opens = np.isin(month_of_year(month), [own[0] for own in seasons.months])
            time = (np.minimum(end, opening + 1) - np.maximum(start, opening)) * opens
        year = (month - seasons.months[0][0] + 1) // MONTHS_PER_YEAR
        keys = {"tag": self._tag[stay], "period": year * seasons.count + seasons.group(month, None)}
        parts = pd.DataFrame(keys | {"area": self._area[stay], "time": time, "start": start})
        spent = parts[time > 0].groupby([*keys, "area"]).agg({"time": "sum", "start": "min"})
        # A tie goes to the area that was entered first.
        spent = spent.reset_index().sort_values(
            [*keys, "time", "start"], ascending=[True, True, False, True]
        )
        tag, period, area = spent.drop_duplicates(list(keys))[[*keys, "area"]].to_numpy().T
        steps = Transitions(tag[:-1], period[:-1], area[:-1], area[1:])
        known = (steps.origin != NONE) & (steps.destination != NONE)
        return steps.where((np.diff(tag) == 0) & (np.diff(period) == 1) & known)
