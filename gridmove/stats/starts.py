"""The search among several starts, for a likelihood with more than one optimum.

The Kalman engine's optima mostly lie along a valley, in which the habitat keeps its shape and
changes its strength or its sign. So starts are spread along the line from no drift through the best
point so far, around that point, and over the best of a wide sample. The search is the same every
time. Parameters here are scaled.
"""

import math

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.stats.optimise import Descent, Function, attempt, begin, descend

_ROUGHLY = 1e-2  # the squared distance, in standard errors, at which a start has ended
_ALONG = (-3.0, -1.0, 0.5, 1.2, 2.2, 3.5, 5.0, 7.0, 10.0)  # the largest parameter of each start
_SAMPLED, _KEPT, _AROUND = 48, 4, 6
_MOST_ROUNDS = 4
_STAGE = 6  # steps, after which a start is given up if it gains too slowly to catch up
_MOST_STAGES = 12
_HOPELESS = 20.0


def explore(
    function: Function, starts: list[Floats], rugged: Ints, centre: Floats
) -> tuple[Floats, list[float]]:
    """Return the best point, and the value at which each start ended.

    Starts of its own differ in the `rugged` parameters, which have no effect at `centre`. Those
    that stay far behind are given up, and are not counted.
    """
    ends = [descend(function, begin(function, starts[0]), _ROUGHLY)]

    def best() -> Descent:
        return min(ends, key=lambda end: end.here.value)

    def placed(values: Floats) -> Floats:
        x = best().x.copy()
        x[rugged] = centre[rugged] + values
        return x

    def follow(x: Floats, give_up: bool = True) -> None:
        if (here := attempt(function, x)) is None:
            return
        at, lowest = Descent(x, here, best().model), best().here.value
        for stage in range(1, _MOST_STAGES + 1):
            before = at.here.value
            at = descend(function, at, _ROUGHLY, most_steps=stage * _STAGE)
            behind = at.here.value - lowest
            if give_up and behind > max(_HOPELESS, 2 * (before - at.here.value)):
                return
            if at.steps < stage * _STAGE:
                break
        if not give_up or behind < _HOPELESS:
            ends.append(at)

    def value(x: Floats) -> float:
        there = attempt(function, x, differentiate=False)
        return math.inf if there is None else there.value

    for x in starts[1:]:
        follow(x, give_up=False)
    if len(rugged):
        random = np.random.default_rng(0)
        sizes = np.geomspace(0.7, 6, _SAMPLED)[:, None]
        sample = map(placed, sizes * random.standard_normal((_SAMPLED, len(rugged))))
        for x in sorted(sample, key=value)[:_KEPT]:
            follow(x)
        for _ in range(_MOST_ROUNDS):
            top = best()
            drift = (top.x - centre)[rugged]
            reach = max(np.abs(drift).max(), 1e-9)
            for size in _ALONG:
                follow(placed(size * drift / reach))
            if max(end.here.value for end in ends) - best().here.value < 0.1:
                break  # no sign of a second optimum
            for shift in random.standard_normal((_AROUND // 2, len(rugged))):
                drift = (best().x - centre)[rugged]
                for sign in (1, -1):
                    follow(placed(drift + sign * (0.4 + 0.08 * np.abs(drift).max()) * shift))
            if top.here.value - best().here.value < 0.1:
                break
    return best().x, [end.here.value for end in ends]
