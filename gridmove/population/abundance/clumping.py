"""Recoveries by group of releases, and what their clumping adds to the error of a density."""

from typing import NamedTuple

import numpy as np
from scipy.cluster import hierarchy
from scipy.special import stdtrit

from gridmove._core.types import Floats, Ints
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.space.grid import Grid
from gridmove.stats.uncertainty import Z95

_BLOCKS = 10  # of releases, and of months
_FEWEST_DEGREES = 3.0  # of freedom: below this, Student's t would swamp any estimate


class Sites(NamedTuple):
    """The cell-months in which tags met the catch. Arrays end in an axis of these."""

    month: Ints
    cell: Ints
    counts: Floats  # recoveries, by group of releases
    exposure: Floats  # the catch times the density of tags at large, by group of releases


def release_groups(tags: SortedTags, grid: Grid) -> Ints:
    """Return each row's group of releases, which are neighbours, or -1 if it is not released.

    Releases in one cell share the movement model's faults, so they are parted by date only where
    there are too few cells.
    """
    cell, time = tags.cell[tags.inside], tags.time[tags.inside]
    if len(np.unique(cell)) >= _BLOCKS:
        time = np.zeros(len(cell))
    dates = np.round(50 * (time - time.min()) / max(np.ptp(time), 1.0)) / 100  # under half a cell
    points = np.column_stack([grid.columns[cell], grid.rows[cell], dates])
    groups = np.full(len(tags.cell), -1)
    groups[tags.inside] = _clusters(points, _BLOCKS)
    return groups


def _clusters(points: Floats, most: int) -> Ints:
    distinct, number = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) <= most:
        return number.ravel()
    return hierarchy.cut_tree(hierarchy.ward(distinct), most)[number.ravel(), 0]


def clumping_errors(
    sites: Sites, grid: Grid, scores: Floats, weights: Floats, mean: Floats
) -> tuple[Floats, float]:
    """Return further errors of the log of the expected recoveries, and the design effect.

    Recoveries are summed in blocks: by group of releases, by area, and by period. The blocks that
    scatter most give a sandwich variance, with each block's leverage and Student's t allowed for.
    The errors, as (sites, blocks), hold what that adds to the variance that the family gives. The
    design effect is the ratio of the two variances.

    `scores`, `weights` and `mean` are the slope and curvature of each site's log-likelihood by the
    log of its mean, and that mean.
    """
    weights = np.maximum(weights, 0)
    shares = sites.exposure / sites.exposure.sum(axis=0)
    # A site's score is shared out as the releases' own residuals, scaled as the family scales it.
    residuals = sites.counts - shares * mean
    apart = (residuals - shares * residuals.sum(axis=0)) * np.minimum(weights / mean, 1)
    layouts = [(shares * scores + apart, shares * weights)]
    side = max(np.sqrt(len(np.unique(sites.cell)) / (2 * _BLOCKS)), 1)
    area = grid.rows[sites.cell] // side * grid.sea.size + grid.columns[sites.cell] // side
    for block in (area, sites.month * 2 * _BLOCKS // (sites.month.max() + 1)):
        member = block == np.unique(block)[:, None]
        layouts.append((member * scores, member * weights))

    errors, design_effect = np.empty((len(mean), 0)), 1.0
    for own, information in layouts:
        leverage = information.sum(axis=1) / weights.sum()
        own = own / np.sqrt(np.maximum(1 - leverage, 0.1))[:, None]
        ratio = (own.sum(axis=1) ** 2).sum() / weights.sum()
        degrees = max(1 / (leverage**2).sum() - 1, _FEWEST_DEGREES)
        effect = 1 + (ratio - 1) * (stdtrit(degrees, 0.975) / Z95) ** 2
        if effect > design_effect:
            scale = np.sqrt((effect - 1) / ratio) / np.where(weights > 0, weights, np.inf)
            errors, design_effect = (own * scale).T, float(effect)
    return errors, design_effect
