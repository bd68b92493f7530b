"""The marginal likelihood of the catch, by the Laplace approximation, and its gradient.

x is log biomass, of shape (steps, places). The approximation is made at the exact mode of x, with
the curvature of the dynamics linearised there, as in the iterated extended Kalman smoother.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gridmove._core.types import Floats
from gridmove.errors import ParameterError
from gridmove.population.production.dynamics import ProductionRates, ProductionSetting
from gridmove.population.production.observed import Observed
from gridmove.population.production.process import correlation
from gridmove.population.production.recursion import KalmanRecursion, Slopes
from gridmove.population.production.transport import Sketch, Transport
from gridmove.stats import tweedie
from gridmove.stats.gmrf.matern import Matern

_SETTLED = 1e-6  # the gain from a last correction, which leaves far less
_LONGEST_STEP = 4.0
_MOST_ROUNDS = 80
_PATIENCE = 12  # conjugate gradient steps, after which a new factorisation is cheaper
_SHIFT = 1e-4
_TINY = 1e-250


class BiomassHistory:
    """One history of biomass at one set of parameters, and the joint density's derivatives by x.

    `like` is a path with the same x, whose movement is reused if its fishing is the same too.
    """

    def __init__(
        self,
        problem: "MarginalLikelihood",
        theta: Floats,
        x: Floats,
        like: "BiomassHistory | None" = None,
    ):
        self.problem, self.theta, self.x = problem, theta, x
        self.dynamics = dynamics = ProductionRates(problem.setting, theta)
        self.field = problem.correlation(dynamics.log_range)
        self.process = dynamics.errors(self.field)
        self.log_left = x[:-1] - dynamics.fishing[:-1]
        self.left = np.exp(self.log_left)
        if like is not None and np.array_equal(like.dynamics.q, dynamics.q):
            self.moved: Floats = like.moved
        else:
            self.moved = np.maximum(problem.transport.move(self.left), _TINY)
        self.log_moved = np.log(self.moved)
        self.grown = dynamics.grow(self.log_moved, slice(-1))
        self.slope = np.exp(self.grown.log_slope)
        expected = np.vstack([dynamics.log_initial, self.grown.log_biomass])
        self.errors = x - expected - dynamics.centre(self.process)
        self.strain = self.process.precision(self.errors)

        seen = problem.observed
        share = dynamics.caught()[seen.fleet, seen.step, seen.place] / seen.usual[seen.fleet]
        self.log_mean = x[seen.step, seen.place] + np.log(share)  # in usual catches
        self.misfit = tweedie.misfit(
            problem.scaled, self.log_mean, dynamics.dispersion[seen.fleet], dynamics.power
        )
        self.weight = problem.gather(self.misfit.second)
        self.value = float(self.misfit.value.sum() + np.vdot(self.errors, self.strain) / 2)

    @cached_property
    def gradient(self) -> Floats:
        """The gradient of `value`."""
        gradient = self.problem.gather(self.misfit.first) + self.strain
        gradient[:-1] -= self._pull
        return gradient

    def carry(self, v: Floats, mover: Transport | Sketch) -> Floats:
        """Return the change in the log of the moved biomass along v."""
        return mover.move(self.left * v[:-1]) / self.moved

    def curvature(self, v: Floats, mover: Transport | Sketch) -> Floats:
        """Return the Hessian of `value` times v."""
        carried, change = self.carry(v, mover), v.copy()
        change[1:] -= self.slope * carried
        strain = self.process.precision(change)
        pull = self.slope * (strain[1:] + self.strain[1:] * (self.grown.bend - 1) * carried)
        result = self.weight * v + strain
        result[:-1] -= v[:-1] * self._pull + self._back(pull, mover)
        return result

    def factorise(self) -> KalmanRecursion:
        """Return the Kalman recursion of the dynamics linearised here."""
        parts = self.left, self.slope / self.moved, self.weight
        return KalmanRecursion(self.problem.sketch.factors, *parts, self.process)

    def logdet_gradient(self, slopes: Slopes) -> Floats:
        """Return the gradient of half the log-determinant."""
        third = self.problem.gather(self.misfit.third)
        gradient = slopes.log_weight * third / np.maximum(self.weight, _TINY)
        pull = slopes.log_destination * (self.grown.bend - 1)
        gradient[:-1] += slopes.log_origin + self._back(pull, self.problem.transport)
        return gradient / 2

    def tangent(self, slopes: Slopes, shift: Floats, carried: Floats) -> float:
        """Return a function with the same gradient by the parameters as the marginal likelihood.

        The log-determinant is made linear in its inputs. The term in `shift` allows for the mode's
        moving with the parameters.
        """
        dynamics, seen = self.dynamics, self.weight > 0
        logdet = (
            np.vdot(slopes.log_weight[seen], np.log(self.weight[seen]))
            + np.vdot(slopes.log_origin, self.log_left)
            + np.vdot(slopes.log_destination, self.grown.log_slope - self.log_moved)
            + dynamics.initial_variance * np.vdot(slopes.initial, self.field.matrix)
            + dynamics.process_variance * np.vdot(slopes.process, self.field.matrix)
            + slopes.log_carry * dynamics.log_carry
        )
        along = np.vdot(self.problem.gather(self.misfit.first) + self.strain, shift)
        along -= np.vdot(self.strain[1:], self.slope * carried)
        return float(self.value + self.normaliser + logdet / 2 + along)

    def capacity_gradient(self, slopes: Slopes, shift: Floats, carried: Floats) -> Floats:
        """Return the gradient of `tangent` by the log of each place's capacity in each step."""
        change, gradient = shift.copy(), np.zeros(shift.shape)
        change[1:] -= self.slope * carried
        by_error = self.strain + self.process.precision(change)
        # Growth depends on biomass over capacity, so its slopes by the two are tied.
        by_log_slope = slopes.log_destination / 2 - self.strain[1:] * self.slope * carried
        gradient[:-1] = by_error[1:] * (self.slope - 1) - by_log_slope * self.grown.bend
        gradient[0] -= by_error[0]
        return gradient

    @property
    def normaliser(self) -> float:
        """The part of the catch's likelihood that does not depend on biomass."""
        return self.problem.normaliser(tuple(self.dynamics.dispersion), self.dynamics.power)

    @cached_property
    def _pull(self) -> Floats:
        return self._back(self.strain[1:] * self.slope, self.problem.transport)

    def _back(self, by_log_moved: Floats, mover: Transport | Sketch) -> Floats:
        return self.left * mover.move(by_log_moved / self.moved, forward=False)


class Marginal(NamedTuple):
    """The approximation at one set of parameters. The mean of x is its mode plus `shift`."""

    value: float
    gradient: Floats
    path: BiomassHistory
    shift: Floats
    recursion: KalmanRecursion


class MarginalLikelihood:
    """The marginal likelihood. Each evaluation starts from the best one so far, which is `best`."""

    def __init__(
        self,
        setting: ProductionSetting,
        observed: Observed,
        matern: Matern,
        transport: Transport,
        sketch: Sketch,
    ) -> None:
        self.setting, self.observed, self.matern = setting, observed, matern
        self.transport, self.sketch = transport, sketch
        self.scaled = scaled = observed.catch / observed.usual[observed.fleet]
        self.best: Marginal | None = None
        self.first_guess: Floats | None = None  # of the mode
        self._trend = np.zeros((len(setting.names), 2, *setting.exposure.shape[1:]))
        units = np.log(observed.usual[observed.fleet[scaled > 0]]).sum()

        def normaliser(dispersion: tuple[float, ...], power: float) -> float:
            return units + tweedie.normaliser(scaled, np.array(dispersion)[observed.fleet], power)

        self.normaliser = lru_cache(4)(normaliser)
        self.correlation = lru_cache(4)(
            lambda log_range: correlation(matern, log_range, setting.lasting)
        )

    def gather(self, values: Floats) -> Floats:
        """Sum values of the catches over the fleets: (steps, places)."""
        _, steps, n = self.setting.exposure.shape
        where = self.observed.step * n + self.observed.place
        return np.bincount(where, values, steps * n).astype(float).reshape(steps, n)

    def evaluate(self, theta: Floats, free: Floats | None = None) -> Marginal:
        """Return minus the log marginal likelihood, and its gradient by the `free` parameters."""
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                found = self._evaluate(theta, np.ones(len(theta)) if free is None else free)
        except FloatingPointError:
            raise ParameterError("Biomass is out of all bounds at these values.") from None
        if self.best is None or found.value < self.best.value:
            self.best = found
        return found

    def response(self, at: Marginal, j: int) -> Floats:
        """Return how the mode moves with parameter j."""
        path, step = at.path, _SHIFT * np.eye(len(at.gradient))[j]
        above, below = (
            BiomassHistory(self, path.theta + h, path.x, path).gradient for h in (step, -step)
        )
        return self._solve(path, at.recursion, (below - above) / (2 * _SHIFT), 0 * above, 1e-2)

    def _evaluate(self, theta: Floats, free: Floats) -> Marginal:
        guess = self._guess(theta)
        path = self._mode(theta, guess[0])
        recursion = path.factorise()
        slopes = recursion.slopes(self.setting.years)
        shift = self._solve(path, recursion, -path.logdet_gradient(slopes), guess[1], _SETTLED)
        if self.best is not None and (change := theta - self.best.path.theta).any():
            missed = np.array([path.x, shift]) - guess
            self._trend += np.multiply.outer(change / (change @ change), missed)
        carried, gradient = path.carry(shift, self.transport), np.zeros(len(theta))

        def tangent(moved: Floats) -> float:
            near = BiomassHistory(self, moved, path.x, path)
            own = carried if near.moved is path.moved else near.carry(shift, self.transport)
            return near.tangent(slopes, shift, own)

        terms, by_capacity = (
            self.setting.capacity_places,
            path.capacity_gradient(slopes, shift, carried),
        )
        gradient[terms] = free[terms] * self.setting.capacity.adjoint(theta[terms], by_capacity)
        for j in np.setdiff1d(np.flatnonzero(free), np.r_[terms]):
            step = _SHIFT * np.eye(len(theta))[j]
            gradient[j] = (tangent(theta + step) - tangent(theta - step)) / (2 * _SHIFT)
        value = path.value + path.normaliser + recursion.logdet / 2
        return Marginal(value, gradient, path, shift, recursion)

    def _guess(self, theta: Floats) -> Floats:
        """Predict the mode and its shift, by Broyden's estimate of their trend."""
        if self.best is None:
            guess = np.zeros(self._trend.shape[1:])
            first = self.first_guess
            guess[0] = ProductionRates(self.setting, theta).log_initial if first is None else first
            return guess
        path = self.best.path
        return np.array([path.x, self.best.shift]) + np.tensordot(
            theta - path.theta, self._trend, 1
        )

    def _mode(self, theta: Floats, guess: Floats) -> BiomassHistory:
        """Find the likeliest history by Newton's method, within a region of trust."""
        path, recursion, rounds = BiomassHistory(self, theta, guess), None, _MOST_ROUNDS
        if self.best is not None:
            # The optimiser does better to shorten a step than to wait for a hard one.
            recursion, rounds = self.best.recursion, _MOST_ROUNDS // 4
            if np.abs(guess - self.best.path.x).max() > 0.5:
                path = min(
                    path, BiomassHistory(self, theta, self.best.path.x), key=lambda p: p.value
                )
        gain, radius = math.inf, math.inf
        for _ in range(rounds):
            recursion = recursion or path.factorise()
            found = _conjugate_gradients(
                path, recursion, -path.gradient, 1e-2 if gain > 5 else 1e-4, radius
            )
            gain, slope = found.gain, float(np.vdot(found.step, path.gradient))
            size = min(1.0, _LONGEST_STEP / max(np.abs(found.step).max(), _TINY))
            while True:
                trial = BiomassHistory(self, theta, path.x + size * found.step)
                if trial.value <= path.value + 1e-4 * size * slope + 1e-12 * abs(path.value):
                    break
                size /= 3
            if gain < _SETTLED and not found.cut:
                return trial
            if size < 1 or path.value - trial.value < gain / 4:
                radius = found.length * min(size, 0.5)
            elif found.cut:
                radius = 2 * found.length
            if found.iterations >= _PATIENCE or size < 1:
                recursion = None
            path = trial
        raise ParameterError("The likeliest biomass cannot be found at these values.")

    def _solve(
        self,
        path: BiomassHistory,
        recursion: KalmanRecursion,
        right: Floats,
        v: Floats,
        settled: float,
    ) -> Floats:
        """Solve with the exact Hessian, by correcting v with the sketch's."""
        for _ in range(_MOST_ROUNDS // 8):
            rest = right - path.curvature(v, self.transport) if v.any() else right
            found = _conjugate_gradients(path, recursion, rest, 1e-5, math.inf)
            if found.cut:
                break
            v = v + found.step
            if found.gain < settled:
                return v
        raise ParameterError("The likeliest biomass is not unique at these values.")


class _Found(NamedTuple):
    step: Floats
    gain: float  # the fall in the quadratic
    length: float  # in the recursion's standard errors
    iterations: int
    cut: bool  # at the edge of the region of trust


def _conjugate_gradients(
    path: BiomassHistory, recursion: KalmanRecursion, rest: Floats, reduction: float, radius: float
) -> _Found:
    """Solve with the sketch's Hessian by Steihaug's method. SciPy's takes no preconditioner."""
    v, direction = np.zeros(rest.shape), recursion.solve(rest)
    size = first = dd = float(np.vdot(rest, direction))
    gain = vv = vd = 0.0  # vv, vd and dd are products in the preconditioner's metric
    count, cut = 0, False
    while size > reduction * first and count < 2 * _PATIENCE and not cut:
        image, count = path.curvature(direction, path.problem.sketch), count + 1
        curvature = float(np.vdot(direction, image))
        if curvature <= 0 and radius == math.inf:
            radius = 1.5 * math.sqrt(max(vv, first))
        edge = (math.sqrt(max(vd * vd + dd * (radius**2 - vv), 0)) - vd) / dd
        cut = curvature <= 0 or size / curvature >= edge
        stride = edge if cut else size / curvature
        v, rest = v + stride * direction, rest - stride * image
        gain += stride * (size - stride * curvature / 2)
        vv += stride * (2 * vd + stride * dd)
        eased = recursion.solve(rest)
        size, before = float(np.vdot(rest, eased)), size
        turn = size / before
        direction, vd, dd = eased + turn * direction, turn * (vd + stride * dd), size + turn**2 * dd
    return _Found(v, gain, math.sqrt(vv), count, cut)
