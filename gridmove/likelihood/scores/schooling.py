"""The score of fish that share their fate: what it adds to the multinomial, release by release.

Both parts are Pólya urns, from which a release's cohorts are drawn one after another. So they stay
probabilities where lengths or programmes give the cohorts different chances. See docs/schooling.md.
"""

import math
from typing import NamedTuple

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.likelihood.scores.multinomial import Multinomial, set_slopes
from gridmove.likelihood.scores.rising import log_rise
from gridmove.likelihood.scores.urns import Urns
from gridmove.propagation.compiled import inline, kernel, routine
from gridmove.propagation.schedule import NONE
from gridmove.propagation.seeding import Rule, compile_rule

# The kernel hands a rule one table. It has a row for each term, release, pool, tie and urn, and a
# last one for the parameters. These are their columns, and rows point to rows by number.
_RELEASE = 2  # of a term, after the multinomial's
_POOLS, _POOLS_END, _URNS, _URNS_END, _VALUE, _BY_CATCHES, _BY_RETURNS = range(7)
_TOTAL, _EARLY, _RETURNED, _MISSING, _TIES, _TIES_END, _EXPECTED = range(7)
_TERM, _BEFORE, _COUNT, _PART = range(4)  # of a tie. An urn has only _COUNT
_CATCHES, _RETURNS = range(2)
_COLUMNS = 7
_ROUNDING = 1e-15
_LEAST_LOG = -1e6  # stands for the log of 0


class Pools(NamedTuple):
    """Fish with the same chances, in order of release: a cohort, or its returns in one interval.

    A bin's chance is its term's S over the pool's `total` less its `early`. Either may be NONE, for
    1 and for 0. Where the number that return is not modelled, `returned` and `missing` are 0.
    """

    release: Ints
    total: Ints  # the term of the chance of a usable return
    early: Ints  # that of one inside the mixing window
    returned: Floats
    missing: Floats  # fish at large that gave no usable return


class Lumps(NamedTuple):
    """What schooling reads of the terms. The ties are those of `urns`, in order of their pools."""

    pools: Pools
    urns: Urns
    tie_pool: Ints
    tie_term: Ints  # of the chance of each tie's bin
    tag_term: Ints  # of each of `urns.rows`


class Correction(NamedTuple):
    """What schooling adds to the negative log-likelihood."""

    releases: Floats  # for each of `SchoolingScore.releases`, without its ties
    ties: Floats
    slopes: Floats  # by each term's log S
    gradient: Floats  # by log_schooling.catches and log_schooling.returns


class SchoolingScore:
    """The multinomial, with a beta-binomial for returns and a Dirichlet-multinomial for catches.

    Attributes
    ----------
    releases : numpy.ndarray
        The releases that have a pool or an urn.
    """

    def __init__(self, plain: Multinomial, lumps: Lumps) -> None:
        self.plain, pools, urns, n_terms = plain, lumps.pools, lumps.urns, len(plain.table)
        self.releases: Ints = np.union1d(pools.release, urns.release)
        self._lumps = lumps
        sizes = [n_terms, len(self.releases), len(pools.release), len(lumps.tie_term)]
        self._release, pool, tie, urn, last = np.cumsum([*sizes, len(urns.size)]).tolist()
        self._rows, self._ties = slice(self._release, pool), slice(tie, urn)
        self.table: Floats = np.zeros((last + 1, _COLUMNS))

        def limits(owner: Ints, items: Ints, first: int) -> list[Ints]:
            return [first + np.searchsorted(owner, items, side) for side in ("left", "right")]  # type: ignore[call-overload]

        def fill(first: int, *columns: Ints | Floats) -> None:
            self.table[first : first + len(columns[0]), : len(columns)] = np.column_stack(columns)

        # Only the slopes of these terms differ from the multinomial's.
        owner, own = np.full(n_terms + 1, NONE), np.searchsorted(self.releases, pools.release)
        owner[pools.total] = owner[pools.early] = self._release + own
        owner[lumps.tie_term] = self._release + own[lumps.tie_pool]
        fill(0, *plain.table.T, owner[:-1])
        ranges = limits(pools.release, self.releases, pool)
        fill(self._release, *ranges, *limits(urns.release, self.releases, urn))
        fill(pool, *pools[1:], *limits(lumps.tie_pool, np.arange(len(own)), tie))
        fill(tie, lumps.tie_term, urns.ties.before, urns.ties.size)
        self.table[urn:last, _COUNT] = urns.size

    def set_parameters(self, log_catches: float, log_returns: float = -math.inf) -> None:
        """Set the two parameters. Minus infinity switches a part off."""
        self.table[-1, :2] = np.maximum([log_catches, log_returns], 1e3 * _LEAST_LOG)

    @property
    def rule(self) -> Rule:
        """The compiled form of `slopes`, for a tree whose terms are of one release."""
        return compile_rule(_rule)

    def correction(self, log_sums: Floats) -> Correction:
        """Return what schooling adds to the multinomial, with all its slopes."""
        slopes = np.zeros(len(log_sums))
        _score_releases(self._rows.start, self._rows.stop, log_sums, self.table, slopes)
        found = self.table[self._rows]
        gradient = found[:, [_BY_CATCHES, _BY_RETURNS]].sum(axis=0)
        return Correction(
            found[:, _VALUE].copy(), self.table[self._ties, _PART].copy(), slopes, gradient
        )

    def values(self, log_sums: Floats) -> Floats:
        """Return each term's part of the negative log-likelihood, then each release's."""
        return self.parts(log_sums, self.correction(log_sums))

    def parts(self, log_sums: Floats, correction: Correction) -> Floats:
        """Return `values`. A tie's correction goes to its tags, which then count for less."""
        terms, urns = self.plain.values(log_sums), self._lumps.urns
        np.add.at(terms, self._lumps.tag_term, correction.ties[urns.tie] * urns.share)
        return np.append(terms, correction.releases)

    def slopes(self, log_sums: Floats) -> Floats:
        """Return the slope by each log S."""
        return self.plain.slopes(log_sums) + self.correction(log_sums).slopes


@inline
def _log_of(log_sums: Floats, term: float, otherwise: float) -> float:
    return otherwise if term == NONE else max(log_sums[int(term)], _LEAST_LOG)


@routine
def _chances(pool: Floats, log_sums: Floats) -> tuple[float, float, float, float]:
    """Return the log chance of a usable return after the window, and the shares that move it.

    Those are the share of returns that are late, the chance of no return, and that of none early.
    """
    total, early = _log_of(log_sums, pool[_TOTAL], 0.0), _log_of(log_sums, pool[_EARLY], -math.inf)
    late = max(-math.expm1(min(early - total, 0.0)), _ROUNDING)
    none = max(-math.expm1(min(total, 0.0)), _ROUNDING)
    return total + math.log(late), late, none, max(-math.expm1(min(early, 0.0)), _ROUNDING)


@inline
def _odds(log_later: float, none: float) -> float:
    return math.exp(max(log_later - math.log(none), -300.0))


@routine
def _score_release(release: Floats, log_sums: Floats, table: Floats, slopes: Floats) -> None:
    """Set a release's value and gradient, and add to the slopes of its terms."""
    log_a, log_k = -table[-1, _CATCHES], -table[-1, _RETURNS]
    value = by_log_a = by_log_k = 0.0
    for urn in range(int(release[_URNS]), int(release[_URNS_END])):
        rise, by_base, _ = log_rise(log_a, 0.0, table[urn, _COUNT])
        value, by_log_a = value + rise, by_log_a + by_base

    # A pool's beta-binomial starts from the returns of the pools before it, and from those that
    # their missing fish would have led one to expect.
    first, stop = int(release[_POOLS]), int(release[_POOLS_END])
    seen = expected = by_expected = 0.0
    for row in range(first, stop):
        pool = table[row]
        log_later, _, none, _ = _chances(pool, log_sums)
        pool[_EXPECTED] = expected
        expected += pool[_MISSING] * _odds(log_later, none)
        seen += pool[_RETURNED]

    for row in range(stop - 1, first - 1, -1):
        pool = table[row]
        log_later, late, none, none_early = _chances(pool, log_sums)
        by_later = by_odds = by_chance = 0.0  # each by a log
        for j in range(int(pool[_TIES]), int(pool[_TIES_END])):
            tie = table[j]
            log_share = _log_of(log_sums, tie[_TERM], 0.0) - log_later
            rise, by_base, _ = log_rise(log_a + log_share, tie[_BEFORE], tie[_COUNT])
            tie[_PART] = -rise
            slopes[int(tie[_TERM])] -= by_base
            by_log_a, by_later = by_log_a - by_base, by_later + by_base

        returned, missing, expected = pool[_RETURNED], pool[_MISSING], pool[_EXPECTED]
        if returned + missing > 0.0:
            seen -= returned
            odds = _odds(log_later, none)
            log_odds, missed = math.log(odds), expected / odds
            log_chance = log_odds + math.log(none / none_early)
            yes = log_rise(log_k, seen, returned)
            no = log_rise(log_k - log_odds, missed, missing)
            both = log_rise(log_k - log_chance, seen + missed, returned + missing)
            value += both[0] - yes[0] - no[0]
            by_log_k += both[1] - yes[1] - no[1]
            by_missed = both[2] * missed / (seen + missed) - no[2] if missed > 0.0 else 0.0
            by_chance = -both[1]
            by_odds = no[1] - by_missed + by_expected * missing * odds
            if missed > 0.0:
                by_expected += by_missed / expected

        by_later += by_chance + by_odds
        if late <= _ROUNDING:  # no time is left after the window, so nothing depends on this
            continue
        if pool[_TOTAL] != NONE:
            slopes[int(pool[_TOTAL])] += by_later / late + by_odds * (1.0 - none) / none
        if pool[_EARLY] != NONE:
            by_early = by_chance * (1.0 - none_early) / none_early
            slopes[int(pool[_EARLY])] += by_early - by_later * (1.0 - late) / late
    release[_VALUE], release[_BY_CATCHES], release[_BY_RETURNS] = value, -by_log_a, -by_log_k


@kernel
def _score_releases(first: int, stop: int, log_sums: Floats, table: Floats, slopes: Floats) -> None:
    for row in range(first, stop):
        _score_release(table[row], log_sums, table, slopes)


@kernel
def _seed_tree(terms: Ints, log_sums: Floats, table: Floats, slopes: Floats) -> None:
    set_slopes(terms, log_sums, table, slopes)
    for term in terms:
        if table[term, _RELEASE] != NONE:
            _score_release(table[int(table[term, _RELEASE])], log_sums, table, slopes)
            return


def _rule(terms: Ints, log_sums: Floats, table: Floats, slopes: Floats) -> None:
    _seed_tree(terms, log_sums, table, slopes)
