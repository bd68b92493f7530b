"""How long a fit will take, from the time of one evaluation."""

from collections.abc import Collection

from gridmove.likelihood.objective import Objective

_COARSE = 0.2  # the cost of an evaluation on cells of twice the side
_ROUGH = 0.6
_SET_UP = 4  # preparing the likelihood on each size of cell, in evaluations
_LIFELONG = 1.5  # times as long with behaviours that do not switch
_MANY = 12  # parameters of movement
_RICH = 4.0  # times as long with switching or smooth terms, for more steps at higher rates
_LOOSE = 7.0  # and with many free rates of movement, some of which run to bounds
_STARTS = 25  # evaluations for each parameter that steers the Kalman engine's paths


def expected_evaluations(objective: Objective, fixed: Collection[str] = ()) -> int:
    """Return a fit's cost, counted in values and gradients at its start values."""
    model, free = objective.model, {name for name in objective.names if name not in fixed}
    n = len(free)
    count = n + 6 + (_COARSE * (2 * n + 8) if objective.has_coarser else n + 8)
    if objective.has_rough:
        count = _ROUGH * count + 2
    moving = free.intersection(name for use in model.movement_uses for name in use.names)
    smooth = {objective.names[j] for penalty in objective.penalties for j in penalty.places}
    if len(moving - smooth) > _MANY:
        count *= _LOOSE
    elif smooth or any(name.startswith("log_switch") for name in free):
        count *= _RICH
    elif model.n_behaviours > 1:
        count *= _LIFELONG
    if rugged := free.intersection(objective.names[j] for j in objective.rugged()):
        count += _STARTS * (len(rugged) + 3)
    return round(count + _SET_UP) if n else 1
