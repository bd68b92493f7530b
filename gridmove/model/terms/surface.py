"""A smooth map, as a Matérn field of reduced rank on the sea cells."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from gridmove._core import validation
from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError
from gridmove.model.terms.base import Term
from gridmove.model.terms.covariates import Covariates
from gridmove.model.terms.groups import Grouping, checked_by
from gridmove.space.grid import Grid

_SMALLEST_SEA = 0.02  # of the whole area: a lagoon cut off from the rest gets no map of its own
_MOST_DENSE = 1200


@dataclass(frozen=True)
class Surface(Term):
    """A smooth map, whose strength is estimated and can shrink to nothing.

    It is a Matérn field of smoothness 1, kept to its `rank` smoothest patterns. Those are the
    eigenvectors of the Laplacian on the sea cells, so nothing is smoothed across land. Its mean
    over the sea is 0. A pattern with the eigenvalue λ has a prior variance in proportion to
    ``(8 / range² + λ)^-2``. A lagoon with under 2% of the sea's area gets no map.

    Parameters
    ----------
    rank : int
        The number of patterns, and of parameters. The finest detail is about
        ``sqrt(area / rank)`` wide.
    range_km : float, optional
        The distance at which the correlation is about 0.14. By default, half the root of the
        sea's area.
    by : Seasons, LengthClasses, Regions, Behaviours or a list of them, optional
        Gives each group a map of its own. They share one strength.

    References
    ----------
    Lindgren, Rue and Lindström (2011), An explicit link between Gaussian fields and Gaussian
    Markov random fields. Solin and Särkkä (2020), Hilbert space methods for reduced-rank Gaussian
    process regression.

    Examples
    --------
    >>> smooth = gm.fit(gm.Model(grid, diffusion=gm.Surface(6), max_years=0.5), tags)
    >>> bool(smooth.smooths["edf"].iloc[0] < 6)
    True
    """

    rank: int = 40
    _: KW_ONLY
    range_km: float | None = None
    by: Grouping | Sequence[Grouping] | None = None
    # The cells' lon and lat, then the patterns. Saved, as eigenvectors differ between machines.
    _maps: Any = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "rank", validation.whole(self.rank, "rank", 1))
        object.__setattr__(self, "by", checked_by(self.by))
        if self.range_km is not None:
            validation.settle(self, "range_km", above=True)

    def on_grid(self, grid: Grid) -> Self:
        """Return the surface with its patterns on this grid."""
        centres, maps = np.array([grid.lon, grid.lat]), self._maps
        if np.shape(maps) == (self.rank + 2, grid.n_cells) and np.allclose(maps[:2], centres):
            return self
        patterns = _patterns(grid, self.rank, self.range_km)
        return replace(self, rank=len(patterns), _maps=np.vstack([centres, patterns]))

    def averaged(self, grid: Grid, mean: sparse.csr_array) -> Self:
        """Return the surface with the same patterns, as their `mean` over a grid's larger cells."""
        return replace(self, _maps=np.vstack([grid.lon, grid.lat, self._maps[2:] @ mean.T]))

    def labels(self) -> list[str]:
        """Return a label for each pattern, from the smoothest."""
        return [f"surface[{k}]" for k in range(self.rank)]

    def basis(self, at: Covariates) -> Floats:
        """Return the patterns, each times its standard deviation in a field of variance 1."""
        return self._maps[2:, None]

    def scales(self, at: Covariates) -> ArrayLike:
        """Return 1: with parameters of that size, the map varies by about 1."""
        return 1.0

    def changes(self, at: Covariates) -> Ints:
        """Return 0, since it holds at all times."""
        return np.zeros(len(at.days), dtype=np.int64)

    def penalty(self) -> Floats:
        """Return the identity, since the patterns carry their own variances."""
        return np.eye(self.rank)

    def describe(self, what: str) -> list[str]:
        """Return each parameter's meaning."""
        return [f"Weight of pattern {k} in the smooth map of {what}" for k in range(self.rank)]


def _patterns(grid: Grid, rank: int, range_km: float | None) -> Floats:
    from scipy.sparse.linalg import eigsh

    share = np.bincount(grid.component, grid.area) / grid.area.sum()
    kept = np.flatnonzero(share[grid.component] >= min(_SMALLEST_SEA, share.max()))
    if len(kept) < 2:
        raise InputError("A Surface needs a sea of two or more cells. Use smaller cells.")
    area, rank = grid.area[kept], min(rank, len(kept) - 1)
    # A hair's more weight along x fixes the order of the patterns that a square sea ties.
    weights = grid.face / grid.distance * np.array([1.0001, 1.0001, 1, 1])[:, None]
    side, cell = np.nonzero(grid.neighbours >= 0)
    links = sparse.csr_array(
        (weights[side, cell], (cell, grid.neighbours[side, cell])), (grid.n_cells,) * 2
    )[kept][:, kept]
    root = sparse.diags_array(area**-0.5)
    laplacian = root @ (sparse.diags_array(links.sum(axis=1)) - links) @ root
    reach = np.sqrt(area.sum()) / 2 if range_km is None else range_km / grid.km_per_unit
    ramp = np.cos(np.arange(len(kept)) ** 1.5)
    if len(kept) <= max(_MOST_DENSE, 3 * rank):
        values, vectors = linalg.eigh(laplacian.toarray(), subset_by_index=(0, rank))
    else:
        values, vectors = eigsh(laplacian.tocsc(), rank + 1, sigma=-1 / area.sum(), v0=ramp)
    # The constant is left out. Among several seas it is no eigenvector of its own, so turn to it.
    others = linalg.null_space((np.sqrt(area) @ vectors)[None])
    values, turn = np.linalg.eigh(others.T * values @ others)
    vectors = vectors @ others @ turn
    vectors *= np.where(ramp @ vectors < 0, -1, 1) / (8 / reach**2 + values)
    patterns = np.zeros((rank, grid.n_cells))
    patterns[:, kept] = vectors.T * np.sqrt(area.sum() / area / (vectors**2).sum())
    return patterns
