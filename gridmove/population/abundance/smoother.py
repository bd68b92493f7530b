"""The state-space model that fills the gaps in Baranov's biomass."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit

from gridmove._core.types import Floats, Ints
from gridmove.data.logbooks.catch import Catch
from gridmove.errors import InputError, ParameterError
from gridmove.inference.result import Fit
from gridmove.population.abundance.biomass import Biomass, Summary
from gridmove.population.abundance.catch_equation import CatchEquation, catch_months
from gridmove.population.abundance.tag_fit import check_inputs, chosen_robust, fit_errors
from gridmove.space.grid import Grid
from gridmove.stats.gmrf.ar1_covariance import Recursion
from gridmove.stats.gmrf.cholesky import Cholesky, choose_solver
from gridmove.stats.gmrf.matern import laplacian
from gridmove.stats.hyperparameters import Hyperparameters

_FEWEST = 10  # observations for each estimated hyperparameter


class StateSpace:
    """Log density as a mean plus an AR(1) field, seen with an error whose mean factor is 1.

    The hyperparameters are the log of the field's scale, log delta, logit rho, and the log of each
    fleet's error. The mean has a flat prior. `errors` is as `fit_errors` returns it for `y`.
    `learnt` holds patterns of such error, which are estimated with the field and taken out of it.
    """

    def __init__(
        self,
        grid: Grid,
        n_months: int,
        places: tuple[Ints, Ints, Ints],
        y: Floats,
        errors: Floats,
        solver: str | None = None,
        learnt: Floats | None = None,
    ) -> None:
        self._design = np.column_stack([np.ones(len(y)), *([] if learnt is None else [learnt])])
        self.fleet, month, cell = places
        self.y, self.errors, self.shape = y, errors, (n_months, grid.n_cells)
        # Fleets in one cell and month act through their weighted mean.
        sites, self._site = np.unique(month * grid.n_cells + cell, return_inverse=True)
        self.month, self.cell = np.divmod(sites, grid.n_cells)
        # Cells that were never observed drop out of the likelihood.
        self._seen, self._among = np.unique(self.cell, return_inverse=True)
        self._starts = np.searchsorted(self.month, np.arange(n_months + 1))
        self._q0, self._unit = laplacian(grid), sparse.eye_array(grid.n_cells, format="csc")
        self._factor = Cholesky(self._q0 + self._unit, solver)
        links = sparse.triu(self._q0, 1).tocoo()
        differences = self._unit[:, links.row] - self._unit[:, links.col]
        self._root = differences @ sparse.diags_array(np.sqrt(-links.data))  # of Q0
        self._lags = linalg.toeplitz(np.arange(n_months))
        self._settled = np.empty(0)

    def _settle(self, values: Floats) -> None:
        """Condition on the observations."""
        if np.array_equal(values, self._settled):
            return
        self._settled = np.empty(0)
        self.scale, self.delta, self.rho = *np.exp(values[:2]), float(expit(values[2]))
        self._factor.refactor(self._q0 + self.delta * self._unit)
        self._columns = self._factor.solve(self._unit[:, self._seen].toarray())
        stationary = self.scale**2 * self._columns[self._seen]
        self._stationary = (stationary + stationary.T) / 2
        self._variance = variance = np.exp(2 * values[3:])[self.fleet]
        self._noise = 1 / np.bincount(self._site, 1 / variance)
        weights = self._noise[self._site] / variance
        self._pool = sparse.csr_array((weights, (self._site, np.arange(len(weights)))))
        self._shifted = self.y + variance / 2
        self._recursion = Recursion(
            self._stationary, self.rho, self._starts, self._among, self._noise
        )
        self._weighed, self._weighed_sites = self._solve(self._design)
        prior = np.diag(np.arange(self._design.shape[1]) > 0)
        try:
            self._root_precision = linalg.cholesky(self._design.T @ self._weighed + prior)
        except linalg.LinAlgError:  # rounding, where a search tries almost no error
            raise ParameterError("An error of observation is too near 0.") from None
        self._spread = linalg.inv(self._root_precision)  # a root of the coefficients' covariance
        self._settled = values.copy()

    def _solve(self, data: Floats) -> tuple[Floats, Floats]:
        """Return the inverse covariance times columns of observations, and its sums by site."""
        pooled = self._pool @ data
        solved = self._recursion.solve(pooled)
        return (data - pooled[self._site]) / self._variance[:, None] + self._pool.T @ solved, solved

    def _coefficients(self, data: Floats) -> Floats:
        """Return the estimated mean and learnt errors, for each column of observations."""
        return self._spread @ (self._spread.T @ (self._weighed.T @ data))

    def level(self, values: Floats) -> tuple[float, float]:
        """Return the mean of log density and its standard error, with that of the tag fit."""
        self._settle(values)
        weights = self._weighed @ self._spread @ self._spread[0]
        variance = (self._spread[0] ** 2).sum() - ((weights @ self._design[:, 1:]) ** 2).sum()
        variance += ((weights @ self.errors) ** 2).sum()
        return float(weights @ self._shifted), math.sqrt(variance)

    def value_and_gradient(self, values: Floats) -> tuple[float, Floats]:
        """Return the negative log of the marginal likelihood, and its gradient."""
        self._settle(values)
        noise, variance = self._noise, self._variance
        coefficients = self._coefficients(self._shifted)
        residuals = self._shifted - self._design @ coefficients
        weighed, alpha = (x[:, 0] for x in self._solve(residuals[:, None]))
        value = self._recursion.logdet + np.log(variance).sum() - np.log(noise).sum()
        value += residuals @ weighed + coefficients[1:] @ coefficients[1:]
        value += 2 * np.log(self._root_precision.diagonal()).sum()
        value += (len(self.y) - 1) * math.log(2 * math.pi)

        d_stationary, d_log_rho, d_noise = self._recursion.logdet_gradient()
        correlation = self.rho**self._lags
        for vector in (alpha, *(self._weighed_sites @ self._spread).T):
            table = np.zeros((self.shape[0], len(self._seen)))
            table[self.month, self._among] = vector
            d_stationary -= table.T @ correlation @ table
            d_log_rho -= np.vdot(table @ self._stationary @ table.T, self._lags * correlation)
        squared = self._columns.T @ self._columns
        gradient = [
            np.vdot(d_stationary, self._stationary),
            -self.delta * self.scale**2 * np.vdot(d_stationary, squared) / 2,
            d_log_rho * (1 - self.rho) / 2,
        ]
        miss, doubt = variance * weighed, (noise - noise**2 * d_noise)[self._site]
        doubt += variance**2 * ((self._weighed @ self._spread) ** 2).sum(axis=1)
        by_fleet = np.bincount(self.fleet, 1 - (miss**2 + doubt) / variance + miss)
        self._last = alpha, squared, miss
        return float(value) / 2, np.r_[gradient, by_fleet]

    def information(self) -> Floats:
        """Return the average of the observed and expected information, at the last values."""
        (alpha, squared, miss), correlation = self._last, self.rho**self._lags
        table = np.zeros((self.shape[0], len(self._seen)))
        table[self.month, self._among] = alpha
        changes = (
            2 * correlation @ table @ self._stationary,
            -self.delta * self.scale**2 * correlation @ table @ squared,
            (1 - self.rho) * (self._lags * correlation) @ table @ self._stationary,
        )
        own = self.fleet[:, None] == np.arange(self.fleet.max() + 1)
        of_field = np.column_stack([x[self.month, self._among][self._site] for x in changes])
        spreads = np.hstack([of_field, 2 * miss[:, None] * own]) / math.sqrt(2)
        # A fleet's error also shifts its mean.
        means = np.hstack([0 * of_field, self._variance[:, None] * own])
        both = np.hstack([spreads, means])
        inner = both.T @ (self._solve(both)[0] - self._weighed @ self._coefficients(both))
        size = spreads.shape[1]
        return inner[:size, :size] + inner[size:, size:]

    def sample(self, values: Floats, n: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the mean of log density, and draws of its error: what it misses of mock fields."""
        self._settle(values)
        months, cells = self.shape
        mixed = self._root @ random.standard_normal((self._root.shape[1], months * n))
        mixed += math.sqrt(self.delta) * random.standard_normal(mixed.shape)
        mock = self.scale * self._factor.solve(mixed).reshape(cells, months, n).swapaxes(0, 1)
        for month in range(1, months):
            mock[month] = self.rho * mock[month - 1] + math.sqrt(1 - self.rho**2) * mock[month]
        data = np.sqrt(self._variance)[:, None] * random.standard_normal((len(self.y), n))
        data += self.errors @ random.standard_normal((self.errors.shape[1], n))
        data = np.column_stack([self._shifted, data + mock[self.month, self.cell][self._site]])
        coefficients = self._coefficients(data)
        weights = self._recursion.solve(self._pool @ (data - self._design @ coefficients))
        table = np.zeros((months, len(self._seen), n + 1))
        table[self.month, self._among] = self.scale**2 * weights
        fields = coefficients[0] + self._columns @ np.tensordot(self.rho**self._lags, table, 1)
        return fields[..., 0], fields[..., 1:] - mock


def smooth_biomass(
    fit: Fit,
    catch: Catch,
    *,
    regions: Any = None,
    months: Any = None,
    length: float | None = None,
    units: str | None = None,
    robust: bool | None = None,
    timing: str = "start",
    fixed: Mapping[str, float] | None = None,
    draws: int = 1000,
    seed: int | None = 0,
    solver: str | None = None,
) -> Biomass:
    """Estimate biomass in every cell and month, by smoothing what `baranov` gives.

    Log biomass per unit of area is a mean plus an AR(1) process, whose innovations have precision
    ``(Q0 + delta I) / (scale**2 * (1 - rho**2))``. Q0 is the Laplacian of neighbouring sea cells.
    Each fleet observes it with a log-normal error of its own size.

    Where few tags went, a penalised term of catchability, such as a `Surface`, is little more than
    its prior, and catch over F can be wrong by orders of magnitude. So the errors of such terms are
    estimated with the field, with the tag fit's covariance as their prior.

    Parameters
    ----------
    fit, catch, length, units, robust, timing
        As in `baranov`.
    regions : path, GeoDataFrame or mapping, optional
        Polygons to total over, as in `Fit.fishing_mortality`. By default one region, "all": every
        sea cell, the grid's buffer included.
    months : str, date or list of them, optional
        Every month from the first of these to the last is used. By default, as in `baranov`.
    fixed : mapping, optional
        Values to hold, of `log_scale`, `log_delta`, `logit_rho` and ``log_error[fleet]``. The
        others maximise the marginal likelihood.
    draws : int
        How many draws give the standard errors and totals, rounded up to a multiple of 200.
    seed : int or None
        The same seed gives the same draws.
    solver : {"cholmod", "scipy"}, optional
        By default CHOLMOD, if scikit-sparse is installed. The results are the same.

    Returns
    -------
    Biomass
        In the units of the catch, and labelled with its `timing`. Its intervals include the
        uncertainty of the field, of the hyperparameters and of the tag fit.

    References
    ----------
    Mildenberger and Nielsen, Spatiotemporal tagging model for skipjack in the EPO (SAC-13).

    Examples
    --------
    >>> result = gm.population.smooth_biomass(fit, catch, timing="mean", draws=200)
    >>> result.timing, result.average().index.tolist()
    ('mean', ['all'])
    """
    check_inputs(fit, catch, units)
    grid, solver, chosen = fit.model.grid, choose_solver(solver), catch_months(fit, catch, months)
    summary = Summary(grid, catch.units, regions, draws, seed)
    equation = CatchEquation(fit, catch, np.arange(chosen.min(), chosen.max() + 1), length, timing)
    n_months, seen = len(equation.months), len(np.unique(equation.cell))
    summary.require(n_months, seen * (4.0 * len(equation.cell) + 8 * grid.n_cells))

    y = equation.log_biomass(fit.estimate.to_numpy()) - np.log(grid.area[equation.cell])
    fleets, fleet = np.unique(equation.fleet, return_inverse=True)
    spread = math.log(max(y.std(), 0.1))
    start = {"log_scale": spread, "log_delta": -2.0, "logit_rho": 1.0}
    start |= {f"log_error[{equation.fleets[j]}]": spread - 0.4 for j in fleets}
    free = [name for name in start if not (isinstance(fixed, Mapping) and name in fixed)]
    if len(y) < _FEWEST * len(free):
        raise InputError(
            f"Only {len(y)} cell-months have both catch and effort, too few to estimate "
            f"{', '.join(free)}. Give at least {_FEWEST * len(free)}, or hold some with fixed=."
        )
    assert fit.model.mortality is not None
    terms = fit.model.mortality.terms
    smooth = [name for _, term, names in terms if term.penalty() is not None for name in names]
    errors = fit_errors(fit, equation.log_biomass, chosen_robust(fit, robust))
    # A robust covariance from few releases has chance correlations, which would pin the level down.
    learnt = fit_errors(fit, equation.log_biomass, False, smooth) if smooth else None
    places = fleet, equation.month, equation.cell
    model = StateSpace(grid, n_months, places, y, errors, solver, learnt)
    found = Hyperparameters(model.value_and_gradient, start, fixed, model.information)

    observed, notes = np.zeros(model.shape, dtype=bool), []
    observed[model.month, model.cell] = True
    empty = equation.audit.loc[equation.audit["status"].str.endswith("no catch"), "cell_months"]
    if (share := empty.sum() / (empty.sum() + len(y))) > 0.2:
        notes.append(
            f"{share:.0%} of the fished cell-months have no catch and count as unobserved. If "
            "fish were scarce there, the biomass is too high."
        )
    known, level = np.ones(n_months, dtype=bool), {"log_density": model.level(found.estimate)}
    return summary.result(
        "smoother",
        equation.months,
        known,
        observed,
        model.sample,
        found,
        level,
        equation.audit,
        notes,
        timing=timing,
    )
