"""Parameters at a bound: whether they belong there, and which intervals lean on them.

Rates are fitted as logarithms and shares as logits, so their bounds lie at infinity. Out there the
gradient vanishes whether or not the likelihood is better further in, and the Hessian gives the
other parameters the errors that they would have if this one were known. Parameters here are scaled.
"""

import math
from typing import NamedTuple

import numpy as np

from gridmove._core.types import Floats
from gridmove.stats.optimise import Descent, Function, Minimum, attempt, descend, positive
from gridmove.stats.uncertainty import Z95

BETTER = 2e-3  # a gain in log-likelihood that the optimiser's tolerance cannot explain
FAR = 2.0  # a standard error, or a distance from the usual start, that may mean a bound
_FLAT = 0.05
_CLEAR = 0.3  # a rise that ends the plateau
_LIMIT = Z95**2 / 2
_CLOSE = 0.1  # to that limit
_MOST_POINTS = 20
_LEANS = 1.1  # times as wide
_UNLIMITED = 6.0  # an interval's reach that says nothing


class Plateau(NamedTuple):
    """Where parameter `place` has no effect: from its bound on `side` to about `edge`."""

    place: int
    side: int
    edge: float


class Profile(NamedTuple):
    """The likeliest points inwards from a bound. It is `whole` if it reached the interval's end."""

    rises: Floats
    points: Floats
    whole: bool


def probe(
    function: Function, found: Minimum, place: int, usual: float
) -> tuple[Plateau | None, Floats | None]:
    """Move one parameter alone. Return its plateau if it is at a bound, and any better point."""
    unit, gains = np.arange(len(found.x)) == place, {}

    def rise(shift: float) -> float:
        there = attempt(function, found.x + shift * unit, found.value + 1, differentiate=False)
        gains[shift] = -math.inf if there is None else found.value - there.value
        return -gains[shift]

    def flat(side: int) -> bool:
        if place in found.pinned:
            return bool(-_CLEAR < side * found.gradient[place] < 0)
        # One that has come far may have stopped where the rates can no longer be computed.
        rises = (rise(side * reach) for reach in (2.0, 16.0))
        walled = found.converged and side * away > FAR
        return all(r < _FLAT or (r == math.inf and walled) for r in rises)

    away, plateau = found.x[place] - usual, None
    outwards = 1 if away > 0 else -1
    for side in (outwards,) if abs(away) > FAR else (outwards, -outwards):
        if not flat(side):
            continue
        inner, outer = 1.0, 0.0
        while (seen := rise(-side * inner)) < _CLEAR and inner < abs(away) + 32:
            inner, outer = 2 * inner, inner
        while seen >= _CLEAR and inner - outer > 0.5:
            middle = (inner + outer) / 2
            if (there := rise(-side * middle)) < _CLEAR:
                outer = middle
            else:
                inner, seen = middle, there
        if _CLEAR <= seen < math.inf:
            plateau = Plateau(place, side, found.x[place] - side * outer)
            break
    best = max(gains, key=gains.__getitem__, default=0.0)
    return plateau, found.x + best * unit if gains.get(best, 0.0) > BETTER else None


def profile_inwards(function: Function, found: Minimum, plateau: Plateau) -> Profile:
    """Hold a parameter further and further from its bound, until the others cannot make up."""
    j, inwards = plateau.place, -plateau.side
    held, model = (j, *found.pinned), positive(found.hessian)
    rises, points, trend = [0.0], [found.x], np.zeros(len(found.x))
    value, beyond = plateau.edge, None
    for _ in range(_MOST_POINTS):
        last, at = points[-1], None
        guess = last + trend * (value - last[j])
        guess[j] = value
        if (here := attempt(function, guess)) is not None:
            at = descend(function, Descent(guess, here, model), 0.01, held, most_steps=30)
        rise = math.inf if at is None else at.here.value - found.value
        if at is None or rise > _LIMIT + _CLOSE:
            beyond = value
        else:
            if len(points) > 1:
                trend = (at.x - last) / (value - last[j])
            rises, points, model = [*rises, rise], [*points, at.x], at.model
            if rise > _LIMIT - _CLOSE:
                return Profile(np.array(rises), np.array(points), True)
            if rise < -10 * BETTER:
                break
        step = inwards * 1.0
        if at is not None and at.here.gradient is not None and rise > 1e-3:
            # Near a bound, the rise grows exponentially.
            slope = inwards * at.here.gradient[j] / rise
            step = inwards * min(math.log(_LIMIT / rise) / slope, 1.0) if slope > 0 else step
        value += step
        if beyond is not None and not 0 < (value - points[-1][j]) * inwards < abs(
            beyond - points[-1][j]
        ):
            value = (max(inwards * points[-1][j], inwards * beyond - 2) * inwards + beyond) / 2
    return Profile(np.array(rises), np.array(points), False)


def leaning(profile: Profile, se: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the parameters that lean on a bound, those that it leaves unlimited, and a widening.

    At each point of the profile, the others can still go as far as the rise that is left allows.
    The widening, added to `se` in quadrature, gives intervals that reach that far. Where `se` is
    NaN, a parameter is none of these.
    """
    shifts = profile.points - profile.points[0]
    room = np.sqrt(np.clip(Z95**2 - 2 * profile.rises, 0, Z95**2))[:, None]
    reaches = np.abs(shifts) + room * np.nan_to_num(se)
    reach, farthest = reaches.max(axis=0), reaches.argmax(axis=0)
    leans = reach > _LEANS * Z95 * se
    unlimited = leans & (np.abs(shifts).max(axis=0) > _UNLIMITED)
    if not profile.whole and len(shifts) > 1:
        unlimited |= leans & (np.abs(shifts[-1] - shifts[-2]) > 0.01 * se)
    widening = np.sqrt(np.maximum((reach / Z95) ** 2 - se**2, 0))
    widening *= np.sign(shifts[farthest, np.arange(len(se))]) * leans.any()
    return leans, unlimited, np.where(unlimited, 0.0, np.nan_to_num(widening))
