"""A problem as the minimiser sees it: the free parameters, scaled, and 0 at the start."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Floats
from gridmove.stats.minimum import Target
from gridmove.stats.optimise import Evaluation, Function
from gridmove.stats.problem import Problem


class Scaled:
    """Converts between a problem's parameters and the minimiser's, and counts the `calls`."""

    def __init__(
        self,
        problem: Problem,
        theta: Floats,
        free: NDArray[np.bool_],
        watch: Callable[[float], None] | None,
    ) -> None:
        self.problem, self.theta, self.free, self.watch = problem, theta, free, watch
        self.scale, self.calls = problem.scales[free], 0

    def scaled(self, theta: Floats) -> Floats:
        """Return the minimiser's point for the problem's parameters."""
        return (theta - self.theta)[self.free] / self.scale

    def parameters(self, x: Floats) -> Floats:
        """Return the problem's parameters for the minimiser's point."""
        return self.theta + self.whole(x)

    def whole(self, shift: Floats) -> Floats:
        """Return a scaled shift as one of all the problem's parameters."""
        whole = np.zeros(len(self.theta))
        whole[self.free] = shift * self.scale
        return whole

    def inner(self, hessian: Floats) -> Floats:
        """Return the minimiser's Hessian for one over all the problem's parameters."""
        return hessian[np.ix_(self.free, self.free)] * self.scale * self.scale[:, None]

    def outer(self, hessian: Floats) -> Floats:
        """Undo `inner`, with 0 for the fixed parameters."""
        whole = np.zeros((len(self.free), len(self.free)))
        whole[np.ix_(self.free, self.free)] = hessian / self.scale / self.scale[:, None]
        return whole

    def target(self) -> Target:
        """Return the problem without its penalties."""
        problem = self.problem

        def rough(x: Floats) -> Function:
            return self._function(problem.rough(self.parameters(x)))

        exact = self._function(problem.evaluate)
        ways = problem.ways()
        ways = ways[~ways[:, ~self.free].any(axis=1)][:, self.free] / self.scale
        ways /= ways.max(axis=1, initial=0)[:, None]
        cheap = rough if problem.has_rough else None
        return Target(exact, cheap, problem.precise, self._tidy, ways)

    def _function(self, evaluate: Function) -> Function:
        def function(x: Floats, differentiate: bool, ceiling: float) -> Evaluation:
            self.calls += 1
            point = evaluate(self.parameters(x), differentiate, ceiling)
            if self.watch is not None:
                self.watch(point.value)
            if point.gradient is None:
                return point
            return Evaluation(point.terms, point.gradient[self.free] * self.scale)

        return function

    def _tidy(self, x: Floats) -> Floats:
        """Put hidden states in order, unless that moves what is fixed or has a prior."""
        theta = self.parameters(x)
        ordered = self.problem.reordered(theta)
        anchored = ~self.free | np.isin(self.problem.names, list(self.problem.priors))
        kept = np.allclose(ordered[anchored], theta[anchored], rtol=0, atol=1e-9)
        return self.scaled(ordered) if kept else x
