"""Schooling on mean paths. The chance of a cell is the Gaussian's mass in it."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from gridmove._core.types import Floats, Ints
from gridmove.likelihood.kalman.batch import PathBatch
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.likelihood.scores.multinomial import Multinomial
from gridmove.likelihood.scores.schooling import Lumps, Pools, SchoolingScore
from gridmove.likelihood.scores.urns import find_urns
from gridmove.propagation.schedule import NONE


class CellMass(NamedTuple):
    """The log of a Gaussian's mass in an interval, with its slopes by the mean and variance."""

    log: Floats
    by_mean: Floats
    by_variance: Floats


def cell_mass(gap: Floats, variance: Floats, half: Floats) -> CellMass:
    """Return the mass within `half` of a point that lies `gap` beyond the mean."""
    sd = np.sqrt(variance)
    near, far = (np.abs(gap) - half) / sd, (np.abs(gap) + half) / sd
    beyond = log_ndtr(-near)
    log = beyond + np.log(-np.expm1(log_ndtr(-far) - beyond))
    inner, outer = (np.exp(-z * z / 2 - log) / np.sqrt(2 * np.pi) for z in (near, far))
    return CellMass(
        log, np.sign(gap) * (inner - outer) / sd, (near * inner - far * outer) / (2 * variance)
    )


class PathUrns:
    """The urns of tags whose cohorts are *lives* along mean paths.

    Parameters
    ----------
    life_of, life_row : numpy.ndarray
        Each row's life, and a row of each life.
    """

    def __init__(self, tags: SortedTags, life_of: Ints, life_row: Ints) -> None:
        self._lives = np.argsort(tags.release[life_row], kind="stable")  # in the order of drawing
        self._pool_of, self._release = np.argsort(self._lives)[life_of], tags.release[life_row]
        self.urns = find_urns(tags, self._pool_of)

    def score(
        self,
        batches: list[PathBatch],
        first_life: list[int],
        term_of_row: Ints,
        tie_term: Ints,
        returns: Floats,
    ) -> SchoolingScore:
        """Return the score of the batches' values, which are each one's terms and then its totals.

        Terms are numbered through the batches, without the totals. `returns` has each life's used
        fish and its others, as two rows.
        """
        total, early = np.full((2, len(self._lives)), NONE)
        weights, complements, places, size = [], [], [], 0
        for batch, first in zip(batches, first_life, strict=True):
            n = len(batch.terms.fish)
            weights.append(batch.terms.fish)
            complements.append(np.zeros(n, dtype=bool))
            places.append(size + np.arange(n))
            size += n
            if (whole := batch.totals) is not None:
                late, own = whole.parts[:, 1] > 0, size + np.arange(len(whole.life))
                total[first + whole.life[late]] = own[late]
                early[first + whole.life[~late]] = own[~late]
                weights.append(whole.fish)
                complements.append(np.full(len(own), whole.complement))
                size += len(own)
        place, urns = np.concatenate(places), self.urns
        pools = Pools._make(x[self._lives] for x in (self._release, total, early, *returns))
        terms = place[tie_term], place[term_of_row[urns.rows]]
        plain = Multinomial(np.concatenate(weights), np.concatenate(complements))
        return SchoolingScore(plain, Lumps(pools, urns, self._pool_of[urns.ties.row], *terms))
