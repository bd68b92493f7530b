"""Independent returns made into those of `Schooling`: beta-binomial in number, and in lumps.

A release's returns are drawn from a Pólya urn. Each either founds a lump, and is then a fish that
was simulated on its own, or takes the cell, month and fleet of an earlier one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gridmove._core.calendar import month_end, month_holding, month_start
from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError
from gridmove.inference.diagnostics.releases import Lumpiness
from gridmove.inference.diagnostics.return_chances import ReturnChances
from gridmove.inference.forecast.layer_chain import by_cell
from gridmove.likelihood.grid.plan import distinct_rows, ranges, totals
from gridmove.likelihood.observations.sorted_tags import SortedTags

_FISH_AT_ONCE = 1_000_000
_MOST_ROUNDS = 100
_LONGEST_MONTH = 31


class Returns(NamedTuple):
    """Reported tags: each one's row of the releases, its time in days, its place and its fleet."""

    row: Ints
    time: Floats
    x: Floats
    y: Floats
    cell: Ints
    fleet: Ints

    def take(self, chosen: np.ndarray) -> "Returns":
        """Return some of them."""
        return Returns._make(column[chosen] for column in self)


def _joined(parts: list[Returns]) -> Returns:
    return Returns._make(map(np.concatenate, zip(*parts, strict=True)))


def in_lumps(
    releases: SortedTags,
    theta: Floats,
    lumps: Lumpiness,
    independent: Callable[[Ints], Returns],
    random: Generator,
) -> Returns:
    """Return the tags that come back. `independent` simulates a number of fish of each row."""
    model, count = releases.model, releases.count * releases.inside
    plain, chances = independent(count), ReturnChances(releases, theta, usable=1.0)
    cohort = chances.cohorts.of_row
    if model.recapture_sd != 0:  # a position with an error is in no urn
        lumps = lumps._replace(catches=0.0)
    if model.mortality is None:  # an urn is a release's returns of one day
        plain = plain.take(np.lexsort((random.random(len(plain.row)), cohort[plain.row])))
        urn = distinct_rows(releases.release[plain.row], np.floor(plain.time))[1]
        order = np.argsort(urn, kind="stable")
        plain, founder = plain.take(order), _founders(urn[order], lumps, random)
        return plain.take(founder)._replace(row=plain.row, time=plain.time)

    mixing = plain.time < releases.window[plain.row]
    early, late = plain.take(mixing), plain.take(~mixing)
    returned = np.bincount(late.row, minlength=len(count))
    if not model.mortality.conditional:
        at_large = count - np.bincount(early.row, minlength=len(count))
        returned = _numbers(chances.run(), at_large, lumps, random)
    row = np.repeat(np.arange(len(count)), returned)
    row = row[np.lexsort((random.random(len(row)), cohort[row]))]
    founder = _founders(releases.release[row], lumps, random)
    founds = founder == np.arange(len(row))
    found = _draw(row[founds], late, independent, chances, random)
    late = found.take(np.cumsum(founds)[founder] - 1)._replace(row=row)
    if not founds.all():
        late.time[~founds] = _days(chances, late.take(~founds), random)
    return _joined([early, late])


def _numbers(chances: ReturnChances, at_large: Ints, lumps: Lumpiness, random: Generator) -> Ints:
    """Return how many of each row come back. A release's cohorts are drawn one after another."""
    cohorts, chance = chances.cohorts, np.clip(chances.chance, 1e-100, 1 - 1e-15)
    rows = np.flatnonzero(cohorts.of_row >= 0)
    fish = totals(cohorts.of_row[rows], at_large[rows]).astype(np.int64)
    odds, turn = chance / (1 - chance), ranges(np.bincount(cohorts.release))[1]
    seen, missed = np.full((2, cohorts.release.max() + 1), 1 / max(lumps.returns, 1e-30))
    returned = np.zeros(len(fish), dtype=np.int64)
    for c in (np.flatnonzero(turn == k) for k in range(turn.max() + 1)):
        own = cohorts.release[c]
        returned[c] = random.binomial(fish[c], random.beta(seen[own], missed[own] / odds[c]))
        seen[own] += returned[c]
        missed[own] += (fish[c] - returned[c]) * odds[c]
    numbers, rows = np.zeros_like(at_large), rows[np.argsort(cohorts.of_row[rows], kind="stable")]
    of_cohort = np.split(rows, np.cumsum(np.bincount(cohorts.of_row[rows]))[:-1])
    for own, n in zip(of_cohort, returned.tolist(), strict=False):
        if n:
            numbers[own] = random.multivariate_hypergeometric(at_large[own], n)
    return numbers


def _founders(urn: Ints, lumps: Lumpiness, random: Generator) -> Ints:
    """Return the place of the first tag of each one's lump. They are in order of urn."""
    before = ranges(np.bincount(urn))[1]
    follows = random.random(len(urn)) * (1 + before * lumps.catches) > 1
    founder = np.arange(len(urn)) - follows * random.integers(1, np.maximum(before, 1) + 1)
    while (founder[founder] != founder).any():
        founder = founder[founder]
    return founder


def _draw(
    row: Ints,
    pool: Returns,
    independent: Callable[[Ints], Returns],
    chances: ReturnChances,
    random: Generator,
) -> Returns:
    """Return an independent late return for each of some rows, simulating more until it can."""
    releases = chances.tags
    wanted = np.bincount(row, minlength=len(releases.count))
    chance = np.maximum(chances.chance[chances.cohorts.of_row], 1e-12)
    for _ in range(_MOST_ROUNDS):
        short = np.maximum(wanted - np.bincount(pool.row, minlength=len(wanted)), 0)
        if not short.any():
            pool = pool.take(np.lexsort((random.random(len(pool.row)), pool.row)))
            order, place = np.argsort(row, kind="stable"), np.empty(len(row), dtype=np.int64)
            place[order] = np.searchsorted(pool.row, row[order]) + ranges(wanted)[1]
            return pool.take(place)
        fish = (short + 2 * np.sqrt(short)) / chance
        more = independent(np.ceil(fish * min(1, _FISH_AT_ONCE / fish.sum())).astype(np.int64))
        pool = _joined([pool, more.take(more.time >= releases.window[more.row])])
    raise ParameterError(
        "Schooling asks for returns from a release whose fish are almost never caught. Raise their "
        "fishing mortality, or lower log_schooling.returns."
    )


def _days(chances: ReturnChances, tags: Returns, random: Generator) -> Floats:
    """Return a time for each tag, on a day drawn given its cohort, month, cell and fleet."""
    model, cohorts = chances.tags.model, chances.cohorts
    assert model.mortality is not None
    other = tags.fleet == model.mortality.other  # its bins have no cell
    keys = cohorts.of_row[tags.row], month_holding(tags.time), tags.cell * ~other, tags.fleet
    first, which = distinct_rows(*keys)
    cohort, month, cell, fleet = (key[first] for key in keys)
    other, opens, day = other[first], month_start(month), np.arange(_LONGEST_MONTH)
    until, weights = cohorts.time.copy(), np.zeros((len(first), len(day)))
    np.maximum.at(until, cohort, np.minimum(month_end(month), cohorts.horizon[cohort]))
    for stage in chances.stages(until):
        place = np.full(len(until), -1)
        place[stage.groups] = np.arange(len(stage.groups))
        j = np.flatnonzero((month == model.timeline.month(stage.layer)) & (place[cohort] >= 0))
        if not len(j):
            continue
        groups, own = np.unique(place[cohort[j]], return_inverse=True)
        start = np.maximum(opens[j[0]] + day, cohorts.window[stage.groups[groups], None])
        spent = stage.read(groups[:, None], start, opens[j[0]] + day + 1)
        spent, catch = spent.reshape(*start.shape, -1), chances.reported_catch(stage)[groups]
        for f in np.unique(fleet[j]):
            caught, k = by_cell(model, spent * catch[:, None, f]), fleet[j] == f
            weights[j[k]] += (
                caught.sum(axis=2)[own[k]] if other[j[k][0]] else caught[own[k], :, cell[j[k]]]
            )
    limits = np.cumsum(weights, axis=1)[which]
    drawn = (limits <= random.random((len(which), 1)) * limits[:, -1:]).sum(axis=1)
    # A fish of another cohort may have no chance there. It then keeps its founder's day.
    return np.where(limits[:, -1] > 0, opens[which] + drawn + 0.5, tags.time)
