"""Each stock's seasonal movement matrices, counted from tags or taken from grid fits."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse.csgraph import connected_components

from gridmove._core import validation
from gridmove._core.types import Floats, Ints
from gridmove._core.wording import as_text, quote_all
from gridmove.data.tags.stays import Stays
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import GridmoveWarning, InputError
from gridmove.inference.result import Fit
from gridmove.model.terms.groups import Seasons
from gridmove.population.origin.counting import TransitionCounts
from gridmove.population.origin.visits import Spawning, Transitions, Visits, checked_seasons
from gridmove.propagation.schedule import NONE

_DIMS = ("stock", "season", "origin", "destination")
_LEAST = 1e-12  # a fitted fraction is known no better, and 0 for every stock would give 0/0


@dataclass(frozen=True, eq=False, repr=False)
class StockMovement:
    """How each stock moves between areas. Made by `count_movement` or `fitted_movement`.

    Attributes
    ----------
    matrices : xarray.DataArray
        By `stock` and `season` (from 1), the fraction of the fish in an `origin` that are in each
        `destination` in the next season.
    seasons : Seasons
        Their months.
    position : {"most days", "first day"}
        Which area counts as a fish's area in a season.
    counts : xarray.DataArray or None
        The transitions that were counted, like `matrices`.
    tags : pandas.DataFrame or None
        The audit of the counting: each tag's known `stock` or "", the `reason`, and `transitions`.
    shrinkage : pair of float, or None
        The weight, in transitions, of the pool of seasons and of the pool of origins.
    releases : xarray.DataArray or None
        The tags of known origin, by `stock` and the `area` in which they were released.
    """

    matrices: xr.DataArray
    seasons: Seasons
    position: str
    counts: xr.DataArray | None = None
    tags: pd.DataFrame | None = None
    shrinkage: tuple[float, float] | None = None
    releases: xr.DataArray | None = None

    def __repr__(self) -> str:
        stocks, areas = (quote_all(self.matrices[d].values.tolist()) for d in ("stock", "origin"))
        return f"<StockMovement of {stocks} in {self.seasons.count} seasons, between {areas}>"

    @cached_property
    def equilibrium(self) -> xr.DataArray:
        """The long-run share of each `stock` in each `area`, by `season`."""
        coords = {name: self.matrices[name].to_numpy() for name in ("stock", "season")}
        coords["area"] = self.matrices["origin"].to_numpy()
        return xr.DataArray(equilibrium(self.matrices.to_numpy()), coords, list(coords), "share")


def equilibrium(matrices: Floats) -> Floats:
    """Return the shares, as (stocks, seasons, areas), that a year of movement leaves unchanged."""
    shares = np.empty(matrices.shape[:3])
    for own, out in zip(matrices, shares, strict=True):
        out[0] = _stationary(reduce(np.matmul, own))
        for season in range(1, len(own)):
            out[season] = out[season - 1] @ own[season - 1]
    return shares


def _stationary(matrix: Floats) -> Floats:
    """Solve by Grassmann, Taksar and Heyman's elimination, which never subtracts."""
    matrix, shares = matrix.copy(), np.ones(len(matrix))
    for k in range(len(matrix) - 1, 0, -1):
        matrix[:k, k] /= matrix[k, :k].sum()
        matrix[:k, :k] += np.outer(matrix[:k, k], matrix[k, :k])
    for k in range(1, len(matrix)):
        shares[k] = shares[:k] @ matrix[:k, k]
    return shares / shares.sum()


class Known:
    """Tags with their transitions, and the stock of those whose origin is known."""

    def __init__(
        self,
        data: Stays | Tracks,
        spawning: Spawning | None,
        origins: Mapping[Any, str] | pd.Series | None,
        regions: Any,
        seasons: Any,
        pseudo_count: float | None,
    ) -> None:
        if not isinstance(spawning, Mapping | None):
            raise InputError("Give spawning areas by stock, as in {'west': 'GOM', 'east': 'MED'}.")
        self.seasons, self.visits = checked_seasons(seasons), Visits(data, regions, None)
        self.pseudo_count = pseudo_count
        if pseudo_count is not None:
            validation.number(pseudo_count, "pseudo_count", above=True)
        spawning, tags = spawning or {}, self.visits.tags
        given = pd.Series({} if origins is None else origins, dtype=object).dropna().rename(as_text)
        if len(absent := given.index.difference(tags)):
            raise InputError(
                f"origins names tags that {data.source} lacks: {quote_all(absent)}. Check them."
            )
        self.stocks = list(dict.fromkeys([*spawning, *given]))
        if len(self.stocks) < 2:
            raise InputError("Origins need two stocks or more. Give spawning=, origins=, or both.")
        entered, self.grounds = self.visits.entered(spawning), self.visits.grounds(spawning)
        stated, count = pd.Index(self.stocks).get_indexer(given.reindex(tags)), entered.sum(axis=1)
        natal = np.where(count == 1, entered @ np.arange(len(spawning)), NONE)
        self.stock: Ints = np.where(stated != NONE, stated, natal)
        self.steps: Transitions = self.visits.steps(self.seasons, "most days")
        reasons = {
            "given in origins": stated != NONE,
            "entered its spawning area": count == 1,
            "entered the spawning areas of several stocks": count > 1,
        }
        columns = {
            "stock": np.array([*self.stocks, ""], dtype=object)[self.stock],
            "reason": np.select(list(reasons.values()), list(reasons), "origin unknown"),
            "transitions": np.bincount(self.steps.tag, minlength=len(tags)),
        }
        self.audit, self.released = pd.DataFrame(columns, tags), self.visits.releases()
        for j, stock in enumerate(self.stocks):
            if not (self.stock[self.steps.tag] == j).any():
                raise InputError(
                    f"No tag of {stock!r} in {data.source} spans two seasons, so its movement "
                    "cannot be counted. Add tags, or use shorter seasons."
                )

    def releases(self, without: int = NONE) -> Floats:
        """Return the known tags but one, by stock and area of release."""
        kept = (self.stock != NONE) & (self.released != NONE)
        kept &= np.arange(len(kept)) != without
        table = np.zeros((len(self.stocks), len(self.visits.areas)))
        np.add.at(table, (self.stock[kept], self.released[kept]), 1)
        return table

    def count(self, without: int = NONE) -> tuple[Floats, Floats, tuple[float, float] | None]:
        """Return the matrices, the counts and the shrinkage, from all known tags but one."""
        tag, areas = self.steps.tag, len(self.visits.areas)
        steps = self.steps.where((self.stock[tag] != NONE) & (tag != without))
        counts = TransitionCounts(
            steps, self.stock, (len(self.stocks), self.seasons.count, areas, areas)
        )
        if self.pseudo_count is not None:
            return counts.plain(self.pseudo_count), counts.table, None
        strengths = counts.best_strengths()
        return counts.shrunk(strengths), counts.table, strengths


def count_movement(
    data: Stays | Tracks,
    spawning: Spawning | None = None,
    *,
    origins: Mapping[Any, str] | pd.Series | None = None,
    regions: Any = None,
    seasons: Any = 4,
    pseudo_count: float | None = None,
) -> StockMovement:
    """Count each stock's seasonal movement from the tags whose origin is known.

    A tag's area in a season is that in which it spent the most days.

    Parameters
    ----------
    data : Stays or Tracks
        From `read_stays`, or from `read_tracks` with `regions`.
    spawning : mapping, optional
        Each stock's spawning area, or a list of them. A tag that enters one is of that stock.
    origins : mapping or pandas.Series, optional
        The stock of tags by `tag_id`, as from genetics. It overrides `spawning`.
    regions : path, GeoDataFrame or mapping, optional
        The areas of tracks, as in `Fit.movement`.
    seasons : int, Seasons or list of lists of int
        A number of equal seasons from January, or each one's calendar months.
    pseudo_count : float, optional
        Adds this to every count. By default the counts are instead shrunk towards the stock's own,
        pooled over seasons and then over origins, as far as best predicts each tag from the rest.

    Returns
    -------
    StockMovement
        Every fraction is above 0.

    Notes
    -----
    A transition needs a known area in two seasons running. A track's fix stands for the time to
    the next, up to 31 days. A tag that entered two stocks' spawning areas is not counted.

    Each row is ``(counts + a * target) / (total + a)``. A season's target is the same row pooled
    over seasons, whose own target is where the stock's fish go from any area. The two weights `a`
    are powers of 2 from 1/8 to 128.

    Examples
    --------
    >>> known = dict(zip(tracks.table["tag_id"].unique(), ["north", "north", "south"]))
    >>> gm.population.count_movement(tracks, origins=known, regions=regions, seasons=12)
    <StockMovement of 'north'...'south' in 12 seasons, between 'west'...'east'>
    """
    known = Known(data, spawning, origins, regions, seasons, pseudo_count)
    matrices, counts, strengths = known.count()
    labelled = [_labelled(x, known.stocks, known.visits.areas) for x in (matrices, counts)]
    counted = labelled[1].rename("transitions")
    axes = {"stock": known.stocks, "area": known.visits.areas}
    releases = xr.DataArray(known.releases(), axes, list(axes), "tags")
    return StockMovement(
        labelled[0], known.seasons, "most days", counted, known.audit, strengths, releases
    )


def fitted_movement(
    fits: Mapping[str, Fit], regions: Any, seasons: Any = 4, *, length: float | None = None
) -> StockMovement:
    """Take each stock's seasonal movement from a grid fit to its own tags.

    A tag's area in a season is then that of the season's first day.

    Parameters
    ----------
    fits : mapping
        A fit for each stock, by name. Each one's grid must reach every region.
    regions, seasons, length
        As in `Fit.movement`.

    Returns
    -------
    StockMovement
        No fraction is below 1e-12.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2 or {*map(type, fits.values())} != {Fit}:
        raise InputError("Give a fit for each of two stocks or more, as in {'west': a, 'east': b}.")
    seasons = checked_seasons(seasons)
    tables = [fit.movement(regions, seasons, length=length) for fit in fits.values()]
    areas = list(tables[0]["origin"].unique())
    order = pd.MultiIndex.from_product([range(1, seasons.count + 1), areas, areas])
    values = [table.set_index(list(_DIMS[1:]))["estimate"].reindex(order) for table in tables]
    matrices = np.reshape(values, (len(fits), seasons.count, len(areas), len(areas)))
    for stock, own in zip(fits, matrices, strict=True):
        if connected_components(own.max(axis=0) > 100 * _LEAST, connection="strong")[0] > 1:
            warnings.warn(
                f"Fish of {stock!r} cannot pass between all the regions, so the data do not decide "
                "its equilibrium. Leave out regions that it cannot reach.",
                GridmoveWarning,
                stacklevel=2,
            )
    matrices = np.maximum(matrices, _LEAST)
    matrices /= matrices.sum(axis=-1, keepdims=True)
    return StockMovement(_labelled(matrices, list(fits), areas), seasons, "first day")


def _labelled(values: Floats, stocks: list[str], areas: list[str]) -> xr.DataArray:
    labels = (stocks, np.arange(1, values.shape[1] + 1), areas, areas)
    return xr.DataArray(values, dict(zip(_DIMS, labels, strict=True)), _DIMS, "fraction")
