"""Hyperparameters that minimise a marginal likelihood, and draws that show their uncertainty."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove._core.types import Floats
from gridmove.errors import InputError, ParameterError
from gridmove.stats.minimum import minimise
from gridmove.stats.optimise import Evaluation, Function, Minimum
from gridmove.stats.uncertainty import Z95, invert

_BOUND = 25.0  # all are logs or logits
_SCORING_STEPS = 20
_CLOSE = 1e-3  # the squared distance from the minimum, in standard errors
_WIDEST_DRAW = 1.0  # further out, the curvature at the estimate says little about the likelihood


class Hyperparameters:
    """The minimum of `function`, which returns a value and its gradient.

    `information` is a cheap approximation to the Hessian at the point last evaluated.
    """

    def __init__(
        self,
        function: Callable[[Floats], tuple[float, Floats]],
        start: Mapping[str, float],
        fixed: Mapping[str, float] | None,
        information: Callable[[], Floats] | None = None,
    ) -> None:
        if not isinstance(fixed, Mapping | None):
            raise InputError(f"fixed is {fixed!r}. Give a mapping from names to values.")
        self.names, fixed = list(start), fixed or {}
        validation.known_names(fixed, self.names, "fixed")
        held = {k: validation.number(x, f"fixed[{k!r}]", -_BOUND, _BOUND) for k, x in fixed.items()}
        self.estimate = np.array([held.get(name, x) for name, x in start.items()], dtype=float)
        self._free = free = np.array([name not in held for name in start], dtype=bool)

        def evaluate(x: Floats, differentiate: bool, ceiling: float) -> Evaluation:
            if np.abs(x).max(initial=0) > _BOUND:
                raise ParameterError("A hyperparameter has run off towards 0 or infinity.")
            values = self.estimate.copy()
            values[free] = x
            value, gradient = function(values)
            return Evaluation(np.array([value]), gradient[free])

        x, found = self.estimate[free], None
        if information is not None and free.any():
            x, found = _score(evaluate, lambda: information()[np.ix_(free, free)], x)
        found = found or minimise(evaluate, x)
        self.estimate[free], self.nll, self.converged = found.x, found.value, found.converged
        self.se, self._root = np.zeros(len(free)), np.zeros((free.sum(), 0))
        self.notes = [] if found.converged else [found.message]
        if not free.any():
            return
        covariance, undetermined = invert(found.hessian)
        self.se[free] = np.where(undetermined, math.nan, np.sqrt(np.abs(np.diag(covariance))))
        curvatures, ways = np.linalg.eigh(found.hessian)
        curvatures = np.maximum(curvatures, _WIDEST_DRAW**-2)
        self._root = (ways / np.sqrt(curvatures)) @ ways.T
        if vague := [name for name, se in zip(self.names, self.se, strict=True) if not se < 3]:
            self.notes.append(
                f"The data say little about {', '.join(vague)}, so the intervals may be too "
                "narrow where nothing was observed. Compare with other values in fixed=."
            )

    def draws(self, pairs: int, random: np.random.Generator) -> Floats:
        """Return rows of values, in pairs that mirror each other about the estimate."""
        # Orthogonal, so that a few draws have the right covariance.
        size = max(pairs, len(self._root))
        normals = math.sqrt(size) * np.linalg.qr(random.standard_normal((size, size)))[0]
        shifts = np.zeros((pairs, len(self.names)))
        shifts[:, self._free] = normals[:pairs, : len(self._root)] @ self._root
        return self.estimate + np.vstack([shifts, -shifts])

    def table(self, others: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
        """Return a table like a fit's, after other parameters given as (estimate, se)."""
        rows = {**others, **{k: (self.estimate[j], self.se[j]) for j, k in enumerate(self.names)}}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "se"])
        reach = Z95 * table["se"]
        table = table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach)
        return table.rename_axis("parameter")


def _score(
    function: Function, information: Callable[[], Floats], x: Floats
) -> tuple[Floats, Minimum | None]:
    """Take Newton's steps while they gain. With much data, a handful reach the minimum."""
    best, lowest, slope = x, math.inf, None
    for _ in range(_SCORING_STEPS):
        try:
            here = function(x, True, math.inf)
        except ParameterError:
            break
        if not here.value < lowest:
            x = (x + best) / 2
            continue
        assert here.gradient is not None
        hessian, moved = information() + 1e-3 * np.eye(len(x)), x - best
        # Where the model fits badly the information is off, and the last step shows by how much.
        if slope is not None and np.abs(moved).max() < 0.5:
            change, expected = here.gradient - slope, hessian @ moved
            if change @ moved > 0:
                hessian += np.outer(change, change) / (change @ moved)
                hessian -= np.outer(expected, expected) / (expected @ moved)
        best, lowest, slope = x, here.value, here.gradient
        step = np.linalg.solve(hessian, slope)
        if step @ slope < _CLOSE:
            return x, Minimum(x, lowest, slope, hessian, np.empty(0), True, "Converged.")
        x = x - step / max(1.0, np.abs(step).max())
    return best, None
