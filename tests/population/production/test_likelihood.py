"""The marginal likelihood, against a dense calculation that shares no code with it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag, expm
from scipy.special import expit, logsumexp

import gridmove as gm
from gridmove._core.validation import as_vector
from gridmove.population.production import SurplusProduction, fit_production, process
from gridmove.population.production.objective import prepare
from gridmove.population.production.observed import observe
from gridmove.space.mesh import Mesh
from tests.population.production.stocks import MOVEMENT, TRUTH, simulated, tag_model
from tests.studies import differences

TERMS = [gm.Spline("sst", [18, 26]), gm.Regions({"west": (0, 20, 2, 24), "east": (2, 20, 6, 24)})]
RICH = {"log_persistence": -0.5, "log_K.sst[1]": 0.8, "log_K.region[east]": -0.7}


class Dense:
    """Equation 8 written out over all 6 cells and 4 steps. The last step has two months.

    Gompertz growth comes with the bias correction, and logistic without. A `rich` model has an
    AR(1) process error, and capacity that follows the temperature and differs by region.
    """

    def __init__(self, tags, catch, growth, rich=False):
        grid, p, self.growth = tags.grid, TRUTH, growth
        months = pd.period_range("2001-01", periods=11, freq="M")
        years, edges = months.days_in_month.to_numpy() / 365.25, [0, 3, 6, 9, 11]
        rates = [tags.generator(MOVEMENT, str(m)).toarray()[:6, :6] for m in months]
        rates = [q - np.diag(q.sum(axis=1)) for q in rates]
        moves = [expm(q * dt) for q, dt in zip(rates, years, strict=True)]
        self.moves = [np.linalg.multi_dot(moves[a:b]) for a, b in pairwise(edges)]
        self.years = np.add.reduceat(years, edges[:-1])
        effort, catch = (
            np.add.reduceat(x.values([0, 1], months.asi8), edges[:-1], axis=1)
            for x in (tags.mortality.effort, catch)
        )
        each = np.exp([p["log_q[A]"], p["log_q[B]"]])[:, None, None] * effort / grid.area
        self.fishing, self.seen = each.sum(axis=0), effort > 0
        self.share = each * (1 - np.exp(-self.fishing)) / np.maximum(self.fishing, 1e-99)
        sst = np.add.reduceat(tags.field("sst").compact, edges[:-1]) / np.diff(edges)[:, None]
        logs = RICH["log_K.sst[1]"] * (sst - 18) / 8 + RICH["log_K.region[east]"] * (grid.lon > 2)
        capacity = grid.area * np.exp(rich * logs)
        self.capacity = np.exp(p["log_K"]) * capacity / capacity.sum(axis=1).mean()

        self.y, self.power = catch[self.seen], 1 + expit(p["logit_power"])
        usual = catch.sum(axis=(1, 2)) / self.seen.sum(axis=(1, 2))
        cv = np.exp([p["log_catch_cv[A]"], p["log_catch_cv[B]"]])
        self.dispersion = (cv**2 * usual ** (2 - self.power))[np.nonzero(self.seen)[0]]

        operator = np.diag(8 / np.exp(2 * p["log_range"]) * grid.area)
        for side, cell in zip(*np.nonzero(grid.neighbours >= 0), strict=True):
            weight = grid.face[side, cell] / grid.distance[side, cell]
            operator[cell, [cell, grid.neighbours[side, cell]]] += [weight, -weight]
        field = np.linalg.inv(operator @ np.diag(1 / grid.area) @ operator)
        field /= np.sqrt(np.outer(np.diag(field), np.diag(field)))
        sizes = [
            np.exp(2 * p["log_initial_sd"]),
            *np.exp(2 * p["log_process_sd"]) * self.years[:-1],
        ]
        carry = rich * np.exp(-self.years.mean() / np.exp(RICH["log_persistence"]))
        kept = block_diag(1, [[1, 0, 0], [carry, 1, 0], [carry**2, carry, 1]])
        in_time = kept @ np.diag(sizes) @ kept.T
        self.sizes = np.diag(in_time)
        self.prior = stats.multivariate_normal(cov=np.kron(in_time, field))

    def errors(self, x):
        b = np.exp(x).reshape(-1, 4, 6)
        expected = [self.capacity[0] * np.exp(TRUTH["log_initial"]) + 0 * b[:, 0]]
        for t, k in enumerate(self.capacity[:3]):
            moved = b[:, t] * np.exp(-self.fishing[t]) @ self.moves[t]
            decay = np.exp(-np.exp(TRUTH["log_r"]) * self.years[t])
            logistic = k / (1 + (k / moved - 1) * decay)
            corrected = k * (moved / k) ** decay * np.exp(-self.sizes[t + 1] / 2)
            expected.append(logistic if self.growth == "logistic" else corrected)
        return x - np.log(np.hstack(expected))

    def hauls(self, x):
        mean, p = (np.exp(x).reshape(-1, 1, 4, 6) * self.share)[:, self.seen], self.power
        return mean ** (2 - p) / (self.dispersion * (2 - p)), self.dispersion * (p - 1) * mean ** (
            p - 1
        )

    def data(self, x):
        """Return the log density of the catch, as far as it depends on x."""
        rate, scale = self.hauls(x)
        return -(rate + self.y / scale).sum(axis=1)

    def full_data(self, x):
        (rate,), (scale,) = self.hauls(x)
        n, some = np.arange(1, 400)[:, None], self.y > 0
        shape = n * (2 - self.power) / (self.power - 1)
        terms = stats.gamma.logpdf(self.y[some], shape, scale=scale[some])
        return (
            logsumexp(terms + stats.poisson.logpmf(n, rate[some]), axis=0).sum() - rate[~some].sum()
        )

    def laplace(self):
        """Return minus the log likelihood, the mode and the covariance, by Gauss-Newton."""
        x, h, inverse = np.log(self.capacity).ravel(), 1e-4 * np.eye(24), np.linalg.inv
        for _ in range(40):
            slopes = (self.errors(x + h) - self.errors(x - h)) / 2e-4
            above, below = self.data(x + h), self.data(x - h)
            gradient = slopes @ inverse(self.prior.cov) @ self.errors(x)[0] - (above - below) / 2e-4
            weight = (2 * self.data(x) - self.data(x + 10 * h) - self.data(x - 10 * h)) / 1e-6
            covariance = inverse(slopes @ inverse(self.prior.cov) @ slopes.T + np.diag(weight))
            x = x - covariance @ gradient
        peak = stats.multivariate_normal(x, covariance).logpdf(x)
        return peak - self.full_data(x) - self.prior.logpdf(self.errors(x)), x, covariance


@pytest.fixture(scope="module", params=["logistic", "gompertz", "gompertz rich", "logistic rich"])
def case(request):
    tags = tag_model(months=11)
    growth, *rich = request.param.split()
    form = {"growth": growth, "bias_correction": growth == "gompertz"}
    form |= {"capacity": TERMS, "persistent": True} if rich else {}
    truth = TRUTH | (RICH if rich else {})
    model = SurplusProduction((tags, MOVEMENT), catchability="estimate", **form)
    catch, _ = simulated(model, 4, truth)
    table = catch.table
    catch = replace(
        catch,
        table=table.assign(catch=table["catch"] * ((table["cell"] != 3) | (table["fleet"] == "A"))),
    )
    result = fit_production(model, catch, fixed=truth, tolerance=0)
    dense = Dense(tags, catch, growth, bool(rich))
    return result, dense, dense.laplace()


def test_the_likelihood_mode_and_errors_match_dense_matrices(case):
    result, dense, (nll, mode, covariance) = case
    assert (dense.y == 0).any()
    assert result.nll == pytest.approx(nll, abs=1e-5)
    assert result._posterior.mode.ravel() == pytest.approx(mode, abs=1e-6)
    se = result.maps()["log_biomass_se"].to_numpy().ravel()
    assert se == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-5)


def test_the_approximation_is_close_to_the_integral_by_importance_sampling(case):
    result, dense, (_, mode, covariance) = case
    proposal = stats.multivariate_normal(mode, 1.1 * covariance)
    x = proposal.rvs(20_000, random_state=0)
    logs = dense.data(x) + dense.prior.logpdf(dense.errors(x)) - proposal.logpdf(x)
    logs += dense.full_data(mode) - dense.data(mode)
    assert result.nll == pytest.approx(np.log(len(x)) - logsumexp(logs), abs=0.05)
    weights, sums = np.exp(logs - logsumexp(logs)), np.exp(x).reshape(-1, 4, 6).sum(axis=2)
    totals = result.totals()
    assert totals["estimate"].to_numpy() == pytest.approx(weights @ sums, rel=0.003)
    assert weights @ (sums < totals["lower"].to_numpy()) == pytest.approx(0.025, abs=0.008)
    assert weights @ (sums > totals["upper"].to_numpy()) == pytest.approx(0.025, abs=0.008)


@pytest.mark.parametrize("on_mesh", [False, True])
def test_the_gradient_matches_differences(on_mesh):
    tags = tag_model()
    mesh = {"mesh": Mesh.from_grid(tags.grid), "growth": "gompertz"} if on_mesh else {}
    model = SurplusProduction(
        (tags, MOVEMENT), catchability="estimate", bias_correction=not on_mesh, **mesh
    )
    problem = prepare(model, observe(model, simulated(model)[0])[0], 0.05)
    theta = as_vector(TRUTH, model.names) + 0.2
    expected = differences(lambda x: problem.evaluate(x, 0 * x).value, theta, 1e-4)
    assert problem.evaluate(theta).gradient == pytest.approx(expected, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("growth", ["logistic", "gompertz"])
def test_the_gradient_matches_differences_where_some_patterns_persist(growth, monkeypatch):
    monkeypatch.setattr(process, "LASTING_PATTERNS", 3)
    form = {"growth": growth, "capacity": TERMS, "persistent": True, "bias_correction": True}
    model = SurplusProduction((tag_model(months=15), MOVEMENT), catchability="estimate", **form)
    problem = prepare(model, observe(model, simulated(model, 1, TRUTH | RICH)[0])[0], 0.05)
    theta = as_vector(TRUTH | RICH, model.names) + 0.2
    expected = differences(lambda x: problem.evaluate(x, 0 * x).value, theta, 1e-4)
    assert problem.evaluate(theta).gradient == pytest.approx(expected, rel=1e-3, abs=1e-3)
