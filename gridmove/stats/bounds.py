"""Parameters at a bound: whether they belong there, and which intervals lean on them.

Rates are fitted as logarithms and shares as logits, so their bounds lie at infinity. Out there the
gradient vanishes whether or not the likelihood is better further in, and the Hessian gives the
other parameters the errors that they would have if this one were known. Parameters here are scaled.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Floats
from gridmove.stats.optimise import Descent, Function, Minimum, attempt, descend, positive
from gridmove.stats.uncertainty import Z95

BETTER = 2e-3  # a gain in log-likelihood that the optimiser's tolerance cannot explain
FAR = 2.0  # a standard error, or a distance from the usual start, that may mean a bound
_FLAT = 0.05
_CLEAR = 0.3  # a rise that ends the plateau
_LIMIT = Z95**2 / 2
_CLOSE = 0.1  # to that limit
_ON_THE_WAY = (0.8, 1.5)  # rises to stop at, since the others may reach farthest there
_MOST_POINTS, _MOST_STEPS = 20, 15
_LEANS = 1.1  # times as wide
_LONGEST = 8.0  # of a profile, beyond the plateau
_UNLIMITED = 6.0  # an interval's reach that says nothing


class Plateau(NamedTuple):
    """Where a move along `way` has no effect: from a bound on `side` to about `edge`.

    The way is 1 at `place`, the parameter whose values those are.
    """

    place: int
    side: int
    edge: float
    way: Floats


class Profile(NamedTuple):
    """The likeliest points inwards from a bound. It is `whole` if it reached the interval's end."""

    rises: Floats
    points: Floats
    whole: bool


def least_gain(found: Minimum) -> float:
    """Return the gain in log-likelihood that shows a point to be better."""
    return _FLAT if found.resting else BETTER


def probe(
    function: Function, found: Minimum, way: Floats, usual: Floats
) -> tuple[Plateau | None, Floats | None]:
    """Move along one way. Return its plateau if it is at a bound, and any better point."""
    place, gains = int(way.argmax()), {}

    def rise(shift: float) -> float:
        there = attempt(function, found.x + shift * way, found.value + 1, differentiate=False)
        gains[shift] = -math.inf if there is None else found.value - there.value
        return -gains[shift]

    def flat(side: int) -> bool:
        if place in found.pinned:
            return bool(-_CLEAR < side * found.gradient @ way < 0)
        # One that has come far may have stopped where the rates can no longer be computed.
        rises = (rise(side * reach) for reach in (2.0, 16.0))
        walled = found.converged and side * away > FAR
        return all(r < _FLAT or (r == math.inf and walled) for r in rises)

    away, plateau = found.x[place] - usual[place], None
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
            plateau = Plateau(place, side, found.x[place] - side * outer, way)
            break
    best = max(gains, key=gains.__getitem__, default=0.0)
    return plateau, found.x + best * way if gains.get(best, 0.0) > least_gain(found) else None


def profile_inwards(function: Function, found: Minimum, plateau: Plateau) -> Profile:
    """Hold a parameter further and further from its bound, until the others cannot make up."""
    j, inwards = plateau.place, -plateau.side
    held, model = (j, *found.pinned, *found.resting), positive(found.hessian)
    rises, points, trend = [0.0], [found.x], plateau.way
    value, beyond = plateau.edge, None
    for _ in range(_MOST_POINTS):
        last, at = points[-1], None
        guess = last + trend * (value - last[j])
        guess[j] = value
        if (here := attempt(function, guess)) is not None:
            at = descend(function, Descent(guess, here, model), 0.02, held, most_steps=_MOST_STEPS)
        rise = math.inf if at is None else at.here.value - found.value
        if at is None or rise > _LIMIT + _CLOSE:
            beyond = value
        else:
            if len(points) > 1:
                trend = (at.x - last) / (value - last[j])
            rises, points, model = [*rises, rise], [*points, at.x], at.model
            if rise > _LIMIT - _CLOSE:
                return Profile(np.array(rises), np.array(points), True)
            if rise < -max(10 * BETTER, least_gain(found)):
                break
            if len(points) > 2 and np.abs(at.x - points[1]).max() > _LONGEST:
                break  # something is unlimited, and out there each evaluation grows dearer
        step = inwards * 1.0
        if at is not None and at.here.gradient is not None and rise > 1e-3:
            # Near a bound, the rise grows exponentially.
            slope = inwards * at.here.gradient[j] / rise
            aim = next((x for x in _ON_THE_WAY if rise < x - 0.3), _LIMIT)
            step = inwards * min(math.log(aim / rise) / slope, 1.0) if slope > 0 else step
        value += step
        if beyond is not None and not 0 < (value - points[-1][j]) * inwards < abs(
            beyond - points[-1][j]
        ):
            value = (max(inwards * points[-1][j], inwards * beyond - 2) * inwards + beyond) / 2
    return Profile(np.array(rises), np.array(points), False)


def leaning(profile: Profile, se: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_], Floats]:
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
