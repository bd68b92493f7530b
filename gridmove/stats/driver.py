"""The one driver of every fit: starts, penalised terms, bounds, and the covariances."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Floats
from gridmove.errors import ParameterError
from gridmove.stats import bounds
from gridmove.stats.details import Bound, Details, Smooth
from gridmove.stats.optimise import Evaluation, Minimum, attempt, begin, descend
from gridmove.stats.penalties import Penalties, minimise_penalised
from gridmove.stats.problem import Problem
from gridmove.stats.starts import explore
from gridmove.stats.uncertainty import invert, sandwich

_MOST_RETURNS = 4  # from a bound to a better point further in


class Optimum(NamedTuple):
    """What the driver found, in the problem's own units.

    Covariances are 0 for fixed parameters and NaN for undetermined ones. `hessian` and `inverse`
    are over the free parameters, and `inverse` leaves out flat directions and has no widening.
    """

    estimate: Floats
    gradient: Floats
    covariance: Floats
    robust_covariance: Floats
    hessian: Floats
    inverse: Floats
    nll: float
    converged: bool
    message: str
    evaluations: int
    details: Details


def find_optimum(
    problem: Problem,
    theta: Floats,
    free: NDArray[np.bool_],
    *,
    others: Sequence[Floats] = (),
    search: bool = True,
    strengths: Mapping[str, float] | None = None,
    hold_strengths: bool = False,
    intervals: bool = True,
    watch: Callable[[float], None] | None = None,
) -> Optimum:
    """Minimise a problem over its `free` parameters, from `theta`.

    Parameters
    ----------
    others : list of numpy.ndarray
        More starts.
    search : bool
        Whether to try starts of the driver's own, if the problem may have several optima.
    strengths, hold_strengths
        Those of the penalised terms in an earlier fit, and whether to keep them.
    intervals : bool
        Whether to follow the profile from each bound, for the intervals that lean on it.
    watch : callable
        Is given each value.
    """
    run = _Search(problem, theta, free, watch)
    penalties, cold, estimate = run.penalties, not strengths, not hold_strengths
    penalties.strengths = np.array(
        list(map((strengths or {}).get, penalties.names, penalties.weak))
    )
    rugged = np.isin(np.flatnonzero(free), problem.rugged()) & search
    x, ends = np.zeros(free.sum()), []
    try:
        if free.any() and (rugged.any() or len(others)):
            starts = [x, *map(run.scaled, others)]
            x, ends = explore(run.function, starts, np.flatnonzero(rugged), run.usual)
            cold, ends = False, [end - min(ends) for end in ends]
        found = minimise_penalised(
            run.unpenalised, x, penalties, run.tidy, estimate=estimate, cold=cold
        )
    except ParameterError as error:
        raise ParameterError(f"The fit cannot begin at its start values. {error}") from None
    for left in range(_MOST_RETURNS, -1, -1):
        at_bounds, better = run.inspect(found, intervals and found.converged, improve=left > 0)
        if better is None:
            break
        try:
            found = minimise_penalised(
                run.unpenalised, better, penalties, run.tidy, estimate=estimate, cold=False
            )
        except ParameterError as error:  # a likelihood with an inner search may fail a second time
            message = f"Not converged: a better point could not be followed. {error}"
            found = replace(found, converged=False, message=message)
            break
    return run.optimum(found, at_bounds, tuple(ends))


AtBounds = list[tuple[bounds.Plateau, bounds.Profile | None]]


class _Search:
    """A problem in scaled parameters that are 0 at the start."""

    def __init__(
        self,
        problem: Problem,
        theta: Floats,
        free: NDArray[np.bool_],
        watch: Callable[[float], None] | None,
    ) -> None:
        self.problem, self.theta, self.free, self.watch = problem, theta, free, watch
        self.scale, self.calls = problem.scales[free], 0
        self.usual = self.scaled(problem.start)
        self.penalties = Penalties(problem.penalties, theta, free, self.scale)
        self.function = self.penalties.added_to(self.unpenalised)

    def scaled(self, theta: Floats) -> Floats:
        return (theta - self.theta)[self.free] / self.scale

    def parameters(self, x: Floats) -> Floats:
        return self.theta + self._whole(x)

    def _whole(self, shift: Floats) -> Floats:
        whole = np.zeros(len(self.theta))
        whole[self.free] = shift * self.scale
        return whole

    def unpenalised(self, x: Floats, differentiate: bool, ceiling: float) -> Evaluation:
        self.calls += 1
        point = self.problem.evaluate(self.parameters(x), differentiate, ceiling)
        if self.watch is not None:
            self.watch(point.value)
        if point.gradient is None:
            return point
        return Evaluation(point.terms, point.gradient[self.free] * self.scale)

    def tidy(self, x: Floats) -> Floats:
        """Put hidden states in order, unless that moves what is fixed or has a prior."""
        theta = self.parameters(x)
        ordered = self.problem.reordered(theta)
        anchored = ~self.free | np.isin(self.problem.names, list(self.problem.priors))
        kept = np.allclose(ordered[anchored], theta[anchored], rtol=0, atol=1e-9)
        return self.scaled(ordered) if kept else x

    def invert(self, found: Minimum, held: Sequence[int]) -> tuple[Floats, NDArray[np.bool_]]:
        """Return the covariance with some parameters held, and which are undetermined."""
        axes, moving = self.penalties.axes(), ~np.isin(np.arange(len(found.x)), held)
        inverse, flat = invert(axes.T @ (found.hessian * moving * moving[:, None]) @ axes)
        return axes @ inverse @ axes.T, (axes[:, flat] ** 2).sum(axis=1) > 1e-4

    def inspect(
        self, found: Minimum, intervals: bool, improve: bool
    ) -> tuple[AtBounds, Floats | None]:
        """Return the parameters at bounds with their profiles, or else a better point."""
        inverse, undetermined = self.invert(found, found.pinned)
        vague = (np.diag(inverse) > bounds.FAR**2) & ~self.penalties.penalised
        loose, plateaus, moves = undetermined | vague, [], []
        for j in np.flatnonzero(loose).tolist():
            plateau, better = bounds.probe(self.function, found, j, self.usual[j])
            plateaus += [plateau] if plateau else []
            moves += [] if better is None else [better - found.x]
        if improve and moves:
            return [], self._lowest([found.x + move for move in (*moves, sum(moves))])
        # A start that was given far out may lie on a plateau that no one parameter can leave.
        far = (np.abs(self.usual) > bounds.FAR) & (np.abs(found.x - self.usual) > bounds.FAR)
        if improve and (loose & far).any():
            try:
                start = begin(self.function, np.where(loose, self.usual, found.x))
                end = descend(self.function, start, 1e-3, most_steps=100)
                if end.here.value < found.value - bounds.BETTER:
                    return [], end.x
            except ParameterError:
                pass
        at_bounds: AtBounds = []
        for plateau in plateaus:
            profile = bounds.profile_inwards(self.function, found, plateau) if intervals else None
            if improve and profile and profile.rises.min() < -bounds.BETTER:
                return [], profile.points[profile.rises.argmin()]
            at_bounds.append((plateau, profile))
        return at_bounds, None

    def _lowest(self, points: list[Floats]) -> Floats:
        def value(x: Floats) -> float:
            there = attempt(self.function, x)
            return math.inf if there is None else there.value

        return min(points, key=value)

    def optimum(self, found: Minimum, at_bounds: AtBounds, starts: tuple[float, ...]) -> Optimum:
        """Return the result in the problem's units."""
        problem, penalties, free, scale = self.problem, self.penalties, self.free, self.scale
        names, estimate = np.array(problem.names)[free], self.parameters(found.x)
        held = [*found.pinned, *(plateau.place for plateau, _ in at_bounds)]
        inverse, undetermined = self.invert(found, held)
        shrinkage = penalties.shrinkage(found.hessian)
        places, (_, _, curvatures) = problem.prior_terms(estimate)
        known = np.diag(np.bincount(places, curvatures, len(free))[free] * scale**2)
        edf = len(scale) - shrinkage.sum()
        robust = sandwich(
            inverse, found.slopes, problem.term_cluster, known + penalties.precision, edf
        )

        se = np.where(undetermined, np.nan, np.sqrt(np.abs(np.diag(inverse))))
        records, widened = [], np.zeros(inverse.shape)
        for (j, side, _), profile in at_bounds:
            profile = profile or bounds.Profile(np.zeros(1), found.x[None], False)
            leans, unlimited, widening = bounds.leaning(profile, se)
            undetermined |= unlimited
            widened += np.outer(widening, widening)
            points = [self.parameters(x).tolist() for x in profile.points]
            end = points[-1][np.flatnonzero(free)[j]] if profile.whole else None
            along = end, profile.rises.tolist(), points, names[leans].tolist()
            records.append(Bound(str(names[j]), side, *along, self._whole(widening).tolist()))
        smooths = [
            Smooth(
                name, names[own].tolist(), float(strength), float(len(own) - shrinkage[own].sum())
            )
            for name, own, strength in zip(
                penalties.names, penalties.places, penalties.strengths, strict=True
            )
        ]
        penalty = float(penalties.strengths @ penalties.parts(found.x)[0])

        def unscaled(matrix: Floats) -> Floats:
            whole, sizes = np.zeros((len(free), len(free))), np.where(undetermined, np.nan, scale)
            whole[np.ix_(free, free)] = (matrix + widened) * sizes * sizes[:, None]
            return whole

        return Optimum(
            estimate,
            self._whole(found.gradient / scale**2),
            unscaled(inverse),
            unscaled(robust),
            found.hessian / scale / scale[:, None],
            inverse * scale * scale[:, None],
            found.value - penalty,
            found.converged,
            found.message,
            self.calls,
            Details(starts, tuple(records), tuple(smooths), penalty, float(shrinkage.sum())),
        )
