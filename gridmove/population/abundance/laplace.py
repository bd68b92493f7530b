"""The Laplace approximation for counts whose log mean is an offset less some Gaussian effects."""

import copy
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from gridmove._core.types import Floats
from gridmove.errors import ParameterError
from gridmove.population.abundance.effects import Effect, SpaceTime
from gridmove.stats.counts import Counts
from gridmove.stats.gmrf.curvature import Curvature

_MOST_STEPS = 100


class Laplace:
    """The marginal likelihood of the hyperparameters: the effects' in turn, then the family's.

    The first effect is the `Linear` one, and any `SpaceTime` is the last. `errors` is as
    `fit_errors` returns it for the offset.
    """

    def __init__(
        self,
        counts: Counts,
        offset: Floats,
        errors: Floats,
        effects: Sequence[Effect],
        solver: str | None = None,
    ) -> None:
        self.counts, self.offset, self.errors, self.effects = counts, offset, errors, effects
        self.names = [name for effect in effects for name in effect.names] + list(counts.priors)
        self._design = sparse.hstack([effect.design for effect in effects], format="csr")
        self._parts = _slices([effect.design.shape[1] for effect in effects])
        self._values = _slices([len(effect.names) for effect in effects] + [len(counts.priors)])
        self.mode = np.zeros(self._design.shape[1])
        self.mode[0] = logsumexp(offset) - math.log(counts.observed.sum())
        self._starts = effects[-1].starts if isinstance(effects[-1], SpaceTime) else None
        self._shared = len(effects) - (self._starts is not None)
        shared = self._design[:, : self._parts[self._shared - 1].stop]
        self._factor = Curvature(shared, self._starts, solver)

    def _settle(self, values: Floats) -> float:
        """Find the mode by Newton's method, factor the Hessian there, and return the minimum."""
        design, self._family = self._design, values[self._values[-1]]
        self._priors = [
            e.prior(values[k]) for e, k in zip(self.effects, self._values, strict=False)
        ]
        precisions = [prior.precision for prior in self._priors]
        shared = sparse.block_diag(precisions[: self._shared], format="csr")

        def joint(x: Floats) -> tuple[float, Floats]:
            terms = self.counts.terms(self.offset - design @ x, self._family)
            return terms[0].sum() + x @ self._restoring(x) / 2, terms

        def factor(weights: Floats) -> None:
            self._factor.factor(shared, precisions[-1], weights)

        x, gain = self.mode, math.inf
        value, terms = joint(x)
        for _ in range(_MOST_STEPS):
            try:
                factor(terms[2])
                if gain < 1e-9:  # so the last step has squared an error that was already small
                    self.mode, self._terms = x, terms
                    return value
            except ParameterError:  # extra zeros can curve the wrong way
                factor(np.abs(terms[2]))
            gradient = self._restoring(x) - design.T @ terms[1]
            step = self._factor.solve(gradient)
            gain, size = gradient @ step, min(1.0, 5 / max(np.abs(design @ step).max(), 1e-300))
            while (there := joint(x - size * step))[0] > value and size * gain > 1e-6:
                size /= 2
            x, (value, terms) = x - size * step, there
        raise ParameterError("The population's likeliest map could not be found at these values.")

    def _restoring(self, x: Floats) -> Floats:
        """Return the prior's precision times x."""
        pairs = zip(self._priors, self._parts, strict=True)
        return np.concatenate([prior.precision @ x[part] for prior, part in pairs])

    def _linear_columns(self) -> Floats:
        return self._factor.solve(np.eye(len(self.mode), self._parts[0].stop))

    def value_and_gradient(self, values: Floats) -> tuple[float, Floats]:
        """Return the negative log of the marginal likelihood, and its gradient."""
        value = self._settle(values) - len(self.mode) * math.log(2 * math.pi) / 2
        value += (self._factor.logdet - sum(prior.logdet for prior in self._priors)) / 2
        # The determinant also changes because the mode moves. One solve gives that for all.
        (variances, shared, blocks), gradient = self._factor.covariances(), []
        pull = self._factor.solve(self._design.T @ (self._terms[3] * variances)) / 2
        for prior, part in zip(self._priors, self._parts, strict=True):
            x = self.mode[part]
            for slope, d_logdet in zip(prior.slopes, prior.d_logdet, strict=True):
                own = part.start >= len(shared)
                trace = slope.data @ blocks if own else slope.multiply(shared[part, part]).sum()
                gradient.append((trace - d_logdet) / 2 + (x / 2 + pull[part]) @ (slope @ x))
        log_mean = self.offset - self._design @ self.mode
        for shift in 1e-4 * np.eye(len(self._family)):
            above, below = (self.counts.terms(log_mean, self._family + s) for s in (shift, -shift))
            d = (above - below) / 2e-4
            gradient.append(d[0].sum() + d[2] @ variances / 2 - d[1] @ (self._design @ pull))
        return float(value), np.array(gradient)

    def residuals(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each site's score and information for its log mean, and that mean, at the mode."""
        self._settle(values)
        return -self._terms[1], self._terms[2], np.exp(self.offset - self._design @ self.mode)

    def rates_given(self, values: Floats, observed: Floats, offset: Floats) -> Floats:
        """Return each site's expected count at an offset of 0, had the data been these."""
        other = copy.copy(self)  # it shares the factor, which every use works out anew
        other.counts, other.offset = Counts(self.counts.family, observed), offset
        other._settle(values)
        variances = other._factor.covariances()[0]
        skew = other._factor.solve(self._design.T @ (other._terms[3] * variances)) / 2
        return np.exp(variances / 2 - self._design @ (other.mode + skew))

    def _centre(self) -> Floats:
        """Return the mode, moved to where the random effects have their mean.

        Small counts skew the posterior, and the joint mode alone gives too few fish. This is the
        first-order correction, which leaves the linear effects at their marginal maximum.
        """
        columns = self._linear_columns()
        through = self._design @ columns
        explained = (through * np.linalg.solve(columns[self._parts[0]], through.T).T).sum(axis=1)
        skew = self._terms[3] * (self._factor.covariances()[0] - explained)
        return self.mode + self._factor.solve(self._design.T @ skew) / 2

    def coefficients(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the linear effects, and standard errors that include the tag fit's."""
        self._settle(values)
        columns, own = self._linear_columns(), self._parts[0]
        moved = (self._design @ columns).T @ (self._terms[2][:, None] * self.errors)
        return self._centre()[own], np.sqrt(np.diag(columns[own]) + (moved**2).sum(axis=1))

    def sample(self, values: Floats, n: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the map of the effects' sum, and draws of its error, from perturbed equations."""
        self._settle(values)
        mocks, weights = [prior.draw(n, random) for prior in self._priors], self._terms[2][:, None]
        mock = np.vstack([unknowns for unknowns, _ in mocks])
        noise = np.sqrt(np.maximum(weights, 0)) * random.standard_normal((len(weights), n))
        noise += weights * (self.errors @ random.standard_normal((self.errors.shape[1], n)))
        errors = self._factor.solve(self._restoring(mock) + self._design.T @ noise)
        unknowns = np.column_stack([self._centre(), errors - mock])
        maps = sum(p.spread(unknowns[k]) for p, k in zip(self._priors, self._parts, strict=True))
        maps = np.asarray(maps)
        return maps[..., 0], maps[..., 1:] + sum(fields for _, fields in mocks)


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
