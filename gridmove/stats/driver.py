"""The one driver of every fit: starts, penalised terms, bounds, and the covariances."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove._core.memory import return_freed_memory
from gridmove._core.types import Floats
from gridmove.errors import ParameterError
from gridmove.stats import bounds
from gridmove.stats.details import Bound, Details, Smooth
from gridmove.stats.guide import Guide, coarse_guide
from gridmove.stats.minimum import finish
from gridmove.stats.optimise import CONVERGED, Function, Minimum, attempt, begin, descend, distance
from gridmove.stats.penalties import Penalties, minimise_penalised
from gridmove.stats.problem import Problem
from gridmove.stats.scaled import Scaled
from gridmove.stats.starts import explore
from gridmove.stats.uncertainty import invert, sandwich

_FEW_STEPS = 12
_FEW = 12  # parameters, for which a new first Hessian is cheap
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
    hessian: Floats | None = None,
    intervals: bool = True,
    watch: Callable[[float], None] | None = None,
) -> Optimum:
    """Minimise a problem over its `free` parameters, from `theta`.

    Parameters
    ----------
    others : list of numpy.ndarray
        More starts.
    search : bool
        Whether to try starts of the driver's own, if the problem may have several optima or
        a coarser form.
    strengths, hold_strengths
        Those of the penalised terms in an earlier fit, and whether to keep them.
    hessian : numpy.ndarray
        That of an earlier fit, over all the parameters and without penalties, to steer by.
    intervals : bool
        Whether to follow the profile from each bound, for the intervals that lean on it.
    watch : callable
        Is given each value.
    """
    strengths, estimate = strengths or {}, not hold_strengths
    run, guide = _Search(problem, theta, free, watch), None
    if hessian is not None:
        guide = Guide(theta, hessian, strengths)
    elif not len(others):
        guide = coarse_guide(problem, theta, free, strengths, search and estimate, watch)
        if guide is not None:
            return_freed_memory()
    rugged = np.isin(np.flatnonzero(free), problem.rugged()) & search
    penalties, x, found = run.penalties, np.zeros(free.sum()), None
    ends: list[float] = []
    if guide is not None and not rugged.any():
        penalties.take(guide.strengths)
        begun = run.scaled(guide.theta), penalties, run.inner(guide.hessian)
        with suppress(ParameterError):  # the start itself may yet do
            found = minimise_penalised(run.target(), *begun, estimate=estimate, cold=False)
    try:
        if found is None:
            penalties.take(strengths)
            cold = not strengths
            if free.any() and (rugged.any() or len(others)):
                starts = [x, *map(run.scaled, others)]
                x, ends = explore(run.function, starts, np.flatnonzero(rugged), run.usual)
                cold, ends = False, [end - min(ends) for end in ends]
            found = minimise_penalised(run.target(), x, penalties, estimate=estimate, cold=cold)
    except ParameterError as error:
        raise ParameterError(f"The fit cannot begin at its start values. {error}") from None
    for left in range(_MOST_RETURNS, -1, -1):
        at_bounds, better = run.inspect(found, intervals and found.converged, improve=left > 0)
        if better is None:
            break
        try:
            near = problem.precise and len(better) > _FEW
            again = better, penalties, found.hessian - penalties.precision if near else None
            found = minimise_penalised(run.target(), *again, estimate=estimate, cold=False)
        except ParameterError as error:  # a likelihood with an inner search may fail a second time
            message = f"Not converged: a better point could not be followed. {error}"
            found = replace(found, converged=False, message=message)
            break
    return run.optimum(found, at_bounds, tuple(ends))


def nearby_minimum(
    problem: Problem,
    theta: Floats,
    free: NDArray[np.bool_],
    hessian: Floats,
    strengths: Mapping[str, float],
) -> tuple[float, float] | None:
    """Return the least negative log-likelihood and its penalty, with no new Hessian.

    That needs an earlier fit's `hessian`, as in `find_optimum`, and a minimum that is close to
    `theta` and well determined. Otherwise the result is None.
    """
    run = _Search(problem, theta, free, None)
    penalties, x = run.penalties, np.zeros(free.sum())
    penalties.take(strengths)
    target, model = (
        run.target().wrapped(penalties.added_to),
        run.inner(hessian) + penalties.precision,
    )
    if not free.any():
        return None
    function = target.near(x)
    at = descend(function, begin(function, x, model), 1e-3, most_steps=_FEW_STEPS)
    if at.steps == _FEW_STEPS:
        return None
    at = finish(target, function, at)
    vague = (np.diag(np.linalg.inv(at.model)) > bounds.FAR**2) & ~penalties.penalised
    if distance(at, ()) > CONVERGED or vague.any() or np.abs(at.x).max() > 1:
        return None
    penalty = float(penalties.strengths @ penalties.parts(at.x)[0])
    return at.here.value - penalty, penalty


AtBounds = list[tuple[bounds.Plateau, bounds.Profile | None]]


def _curved(found: Minimum, way: Floats) -> bool:
    return bool(way @ found.hessian @ way > bounds.FAR**-2)


class _Search(Scaled):
    """A problem with its penalties, and what is made of its minimum."""

    def __init__(
        self,
        problem: Problem,
        theta: Floats,
        free: NDArray[np.bool_],
        watch: Callable[[float], None] | None,
    ) -> None:
        super().__init__(problem, theta, free, watch)
        self.usual, self.penalties = self.scaled(problem.start), Penalties(problem, theta, free)

    @property
    def function(self) -> Function:
        """The exact, penalised function. Kept, it would hold the problem's memory in a cycle."""
        return self.penalties.added_to(self.target().exact)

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
        plateaus: list[bounds.Plateau] = []
        loose, moves = undetermined | vague, []
        loose[list(found.resting)] = True
        ways = self.target().ways
        assert ways is not None
        joint = [way for way in ways if loose[way > 0].all()]
        for way in (*joint, *np.eye(len(loose))[loose]):
            if any(way.argmax() == plateau.place for plateau in plateaus):
                continue
            if any((x.way * way < 0).any() for x in plateaus) and _curved(found, way):
                continue  # it is loose only because the first group is at a bound
            plateau, better = bounds.probe(self.function, found, way, self.usual)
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
                if end.here.value < found.value - bounds.least_gain(found):
                    return [], end.x
            except ParameterError:
                pass
        at_bounds: AtBounds = []
        for plateau in plateaus:
            profile = bounds.profile_inwards(self.function, found, plateau) if intervals else None
            if improve and profile and profile.rises.min() < -bounds.least_gain(found):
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
        known += penalties.dispersion * penalties.precision
        robust = sandwich(inverse, found.slopes, problem.term_cluster, known, edf)

        se = np.where(undetermined, np.nan, np.sqrt(np.abs(np.diag(inverse))))
        records, widened = [], np.zeros(inverse.shape)
        for (j, side, _, way), profile in at_bounds:
            profile = profile or bounds.Profile(np.zeros(1), found.x[None], False)
            leans, unlimited, widening = bounds.leaning(profile, se)
            undetermined |= unlimited | (way != 0)
            widened += np.outer(widening, widening)
            points = [self.parameters(x).tolist() for x in profile.points]
            end = points[-1][np.flatnonzero(free)[j]] if profile.whole else None
            along = end, profile.rises.tolist(), points, names[leans].tolist()
            records.append(Bound(str(names[j]), side, *along, self.whole(widening).tolist()))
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
            self.whole(found.gradient / scale**2),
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
