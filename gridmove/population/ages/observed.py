"""The likelihoods of catch and of length composition, with their adjoints."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import digamma, expit, gammaln, log_expit

from gridmove._core import validation
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.parser import month_label
from gridmove.data.logbooks.catch import Catch
from gridmove.errors import GridmoveWarning, InputError, ParameterError
from gridmove.likelihood.grid.plan import distinct_rows, ranges, totals
from gridmove.likelihood.observations.audit import Verdicts
from gridmove.population.ages.compositions import Compositions
from gridmove.population.ages.habitat import Values, bounded_exp
from gridmove.population.ages.scenarios import fleet_names
from gridmove.population.ages.stock_like import StockLike
from gridmove.propagation.lattice import Lattice, spread

_LEAST = 1e-250  # a predicted catch whose inverse is still far from overflow


class Fished(NamedTuple):
    """What all catch is made of, or the gradient by it."""

    level: Floats  # (fleets, classes)
    intensity: Floats  # (fleets, months, slots)
    exposure: Floats  # (months, classes, slots)


def unit_weights(stock: StockLike, units: str) -> Floats:
    """Return what one fish of each class adds to a catch in these units."""
    weight = stock.classes.weight
    by_unit = {"t": weight, "kg": 1000 * weight, "fish": np.ones(len(weight))}
    return by_unit[validation.choice(units, "units", by_unit)]


def families(stock: StockLike, likelihood: Any) -> dict[str, str]:
    """Return the distribution of each fleet's catch. A fleet not named is Poisson."""
    if not isinstance(likelihood, Mapping):
        likelihood = dict.fromkeys(stock.fleets, likelihood)
    fleet_names(stock, likelihood, "likelihood")
    return {
        fleet: validation.choice(
            likelihood.get(fleet, "poisson"), "likelihood", ("poisson", "zinb")
        )
        for fleet in stock.fleets
    }


def zinb_names(fleet: str) -> list[str]:
    """Return the names of a fleet's two parameters."""
    return [f"catch[{fleet}].log_beta", f"catch[{fleet}].logit_zero"]


def poisson(y: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """Return minus the log probability of each catch, and its slope by the mean."""
    return mean - y * np.log(mean) + gammaln(y + 1), 1 - y / mean


def zinb(y: Floats, mean: Floats, log_beta: float, logit: float) -> tuple[Floats, Floats, Floats]:
    """As `poisson`, for the zero-inflated negative binomial, then the two parameters' gradient."""
    logit = min(max(logit, -100.0), 100.0)
    beta, p, log_kept = bounded_exp(log_beta), expit(logit), log_expit(-logit)
    size, log_odds = np.maximum(beta * mean / expit(-logit), _LEAST), -np.log1p(1 / beta)
    log_counted, d_size = log_kept + size * log_odds, np.full(len(y), log_odds)
    some = y > 0
    n, r = y[some], size[some]
    log_counted[some] += gammaln(n + r) - gammaln(r) - gammaln(n + 1) - n * np.log1p(beta)
    d_size[some] += digamma(n + r) - digamma(r)
    log_all = np.where(some, log_counted, np.logaddexp(log_expit(logit), log_counted))
    counted = np.exp(log_counted - log_all)  # the chance that it is no extra zero
    d_log_size = counted * d_size * size
    d_beta = d_log_size + counted * (size - y * beta) / (1 + beta)
    d_logit = p * (d_log_size - counted) + (1 - counted) * (1 - p)
    return -log_all, -d_log_size / mean, -np.array([d_beta.sum(), d_logit.sum()])


def _fleet_numbers(stock: StockLike, table: pd.DataFrame) -> Ints:
    """Return each row's fleet after pooling, or -1."""
    pooled = stock.fishery.pooled
    numbers = {fleet: j for j, fleet in enumerate(stock.fleets)}
    numbers |= {old: numbers.get(new, -1) for old, new in pooled.items()}
    return table["fleet"].astype(object).map(numbers).fillna(-1).to_numpy(np.int64)


def _check_grid(stock: StockLike, data: Catch | Compositions, reader: str) -> None:
    if not data.grid.same_as(stock.model.grid):
        raise InputError(
            f"{data.source} was read for another grid. Pass the model's grid to {reader}."
        )


def _audit(rows: pd.DataFrame, amount: str, verdicts: Verdicts, source: str) -> pd.DataFrame:
    """Return the rows with their verdicts. Warn of what is left out, and refuse if all is."""
    table = rows[["row", "fleet", amount]].assign(**verdicts.columns())
    lost = table[~verdicts.rows("used")].groupby("reason", observed=True)[amount].sum()
    whole, lost = table[amount].sum(), lost[lost > 0]
    reasons = "; ".join(f"{100 * x / whole:.2g}% {reason}" for reason, x in lost.items())
    if not table.loc[verdicts.rows("used"), amount].any():
        raise InputError(
            f"Nothing in {source} can be used: {reasons or f'every {amount} is 0'}. Check that its "
            "fleets, dates and places are those of the effort."
        )
    if reasons:
        message = f"Some of the {amount} in {source} is left out: {reasons}. See the audit."
        warnings.warn(message, GridmoveWarning, stacklevel=5)
    return table


class CatchLikelihood:
    """Every cell and month with effort, from a fleet's first month of catch to its last.

    Attributes
    ----------
    fleet, month, cell, observed : numpy.ndarray
        Of each observation. `month` counts from the model's first.
    """

    def __init__(self, stock: StockLike, lattice: Lattice, catch: Catch, likelihood: Any) -> None:
        _check_grid(stock, catch, "read_catch")
        self._stock, self._weight = stock, unit_weights(stock, catch.units)
        rows, n = catch.table, len(stock.months)
        effort = stock.fishery.fishing.values(np.arange(len(stock.fleets)), stock.months)
        fleet, month = _fleet_numbers(stock, rows), rows["month"].to_numpy() - stock.months[0]
        cell, amount = rows["cell"].to_numpy(), rows["catch"].to_numpy()
        verdicts = Verdicts(
            ("left out", "off the grid's sea cells", cell < 0),
            ("left out", "by a fleet with no effort", fleet < 0),
            ("left out", "outside the model's months", (month < 0) | (month >= n)),
            ("left out", "where no effort was logged", effort[fleet, month % n, cell] == 0),
            ("used", "", np.ones(len(rows), dtype=bool)),
        )
        self.audit, used = _audit(rows, "catch", verdicts, catch.source), verdicts.rows("used")
        reporting = np.zeros(effort.shape[:2], dtype=bool)
        for j in np.unique(fleet[used]):
            own = month[fleet == j]
            reporting[j, max(own.min(), 0) : own.max() + 1] = True
        self.fleet, self.month, self.cell = np.nonzero((effort > 0) & reporting[..., None])
        place = np.ravel_multi_index((fleet[used], month[used], cell[used]), effort.shape)
        sums = totals(place, amount[used], effort.size).reshape(effort.shape)
        self.observed, self._slot = (
            sums[self.fleet, self.month, self.cell],
            lattice.slots[self.cell],
        )
        limits = np.searchsorted(self.fleet, np.arange(len(stock.fleets) + 1))
        self._parts = [
            (slice(*limits[j : j + 2]), zinb_names(name) * (family == "zinb"))
            for j, (name, family) in enumerate(families(stock, likelihood).items())
            if reporting[j].any()
        ]
        self.names = [name for _, names in self._parts for name in names]

    def predict(self, fished: Fished) -> Floats:
        """Return the expected catch of each observation."""
        by_cell = (fished.level * self._weight) @ fished.exposure
        self._available = by_cell[self.month, self.fleet, self._slot]
        return self._available * fished.intensity[self.fleet, self.month, self._slot]

    def evaluate(self, p: Values, fished: Fished, d: Fished | None, g: Values) -> Floats:
        """Return each month's negative log-likelihood, and add to the gradients if `d` is given."""
        mean = self.predict(fished)
        if len(lost := np.flatnonzero((self.observed > 0) & ~(mean > _LEAST))):
            stock, j = self._stock, lost[0]
            grid, cell = stock.model.grid, self.cell[j]
            raise ParameterError(
                f"{stock.fleets[self.fleet[j]]!r} has a catch at {grid.lon[cell]:g}, "
                f"{grid.lat[cell]:g} in {month_label(stock.months[self.month[j]])}, where these "
                "parameters leave no fish. Try wider habitat, more recruitment or less mortality."
            )
        mean, (terms, d_mean) = np.maximum(mean, _LEAST), np.zeros((2, len(mean)))
        for part, names in self._parts:
            if not names:
                terms[part], d_mean[part] = poisson(self.observed[part], mean[part])
                continue
            values = (p[name] for name in names)
            terms[part], d_mean[part], slopes = zinb(self.observed[part], mean[part], *values)
            g.update(zip(names, slopes, strict=True))
        if d is not None:
            where = self.fleet, self.month, self._slot
            d.intensity[where] += d_mean * self._available
            d_available = np.zeros(fished.intensity.shape)
            d_available[where] = d_mean * fished.intensity[where]
            by_month = d_available.swapaxes(0, 1)
            d.level[:] += (by_month @ fished.exposure.swapaxes(1, 2)).sum(axis=0) * self._weight
            d.exposure[:] += (fished.level * self._weight).T @ by_month
        return totals(self.month, terms, len(self._stock.months))


class LengthLikelihood:
    """Each sample's proportions are normal about the predicted ones, with one SD.

    Attributes
    ----------
    samples : pandas.DataFrame
        The `fleet`, `region`, `month` and `last_month` of each, and the fish `measured`.
    observed : numpy.ndarray
        The proportions, as (samples, bins).
    """

    names = ("log_composition_sd",)

    def __init__(self, stock: StockLike, lattice: Lattice, lengths: Compositions) -> None:
        _check_grid(stock, lengths, "read_compositions")
        rows, self._n, self.edges = lengths.table, len(stock.months), lengths.edges
        fleet, region = (
            _fleet_numbers(stock, rows),
            pd.Index(lengths.regions).get_indexer(rows["region"]),
        )
        month, last = (rows[name].to_numpy() - stock.months[0] for name in ("month", "last_month"))
        first, sample = distinct_rows(fleet, region, month, last)
        effort = stock.fishery.fishing.values(np.arange(len(stock.fleets)), stock.months)
        fished = (effort @ lengths.weights.T) > 0
        so_far = np.cumsum(np.pad(fished, ((0, 0), (1, 0), (0, 0))), axis=1)
        before, after = (so_far[fleet, np.clip(t, 0, self._n), region] for t in (month, last + 1))
        count, length = rows["count"].to_numpy(), rows["length"].to_numpy()
        verdicts = Verdicts(
            ("left out", "by a fleet with no effort", fleet < 0),
            ("left out", "outside the model's months", (month < 0) | (last >= self._n)),
            ("left out", "where no effort was logged", before == after),
            ("left out", "in a sample of no fish", totals(sample, count)[sample] == 0),
            ("used", "put in the end bin", (length < self.edges[0]) | (length >= self.edges[-1])),
            ("used", "", np.ones(len(rows), dtype=bool)),
        )
        self.audit = _audit(rows, "count", verdicts, lengths.source)
        counts = np.zeros((len(first), len(self.edges) - 1))
        np.add.at(counts, (sample, rows["bin"].to_numpy()), count)
        kept = verdicts.rows("used")[first]
        first, counts = first[kept], counts[kept]
        self.observed = counts / counts.sum(axis=1, keepdims=True)
        self._fleet, self._month = fleet[first], month[first]
        self.samples = rows.iloc[first][["fleet", "region", "month", "last_month"]].assign(
            fleet=np.array(stock.fleets)[self._fleet], measured=counts.sum(axis=1)
        )
        own, step = ranges((last - month + 1)[first])
        j = first[own]
        place = np.ravel_multi_index((fleet[j], month[j] + step, region[j]), fished.shape)
        self._pool = sparse.csr_array((np.ones(len(j)), (own, place)), (len(first), fished.size))
        self._weights = spread(lattice, lengths.weights)
        self._key = stock.classes.length_key(self.edges)

    def predict(self, fished: Fished) -> Floats:
        """Return the expected proportions."""
        by_age = fished.exposure.swapaxes(1, 2)
        parts = np.array([(x[:, None] * self._weights) @ by_age for x in fished.intensity])
        self._met = self._pool @ parts.reshape(-1, parts.shape[-1])
        caught = self._met * fished.level[self._fleet]
        self._total = caught.sum(axis=1, keepdims=True)
        if not (self._total > _LEAST).all():
            raise ParameterError(
                "Lengths were sampled where these parameters leave no fish to catch. Try wider "
                "habitat or selectivity, more recruitment or less mortality."
            )
        return (caught / self._total) @ self._key

    def evaluate(self, p: Values, fished: Fished, d: Fished | None, g: Values) -> Floats:
        """Return each month's negative log-likelihood, and add to the gradients if `d` is given."""
        expected, sd = self.predict(fished), bounded_exp(p[self.names[0]])
        z = (expected - self.observed) / sd
        # Proportions add up to 1, so one of the bins is not free.
        squares, free = np.vecdot(z, z), z.shape[1] - 1
        if d is not None:
            g[self.names[0]] = (free - squares).sum()
            d_caught = (z @ self._key.T - np.vecdot(z, expected)[:, None]) / (sd * self._total)
            np.add.at(d.level, self._fleet, d_caught * self._met)
            d_parts = self._pool.T @ (d_caught * fished.level[self._fleet])
            d_parts = d_parts.reshape(*fished.intensity.shape[:2], len(self._weights), -1)
            for j in np.unique(self._fleet):
                d_product = d_parts[j].swapaxes(1, 2) @ self._weights
                d.intensity[j] += np.einsum("tas,tas->ts", d_product, fished.exposure)
                d_product *= fished.intensity[j, :, None]
                d.exposure[:] += d_product
        return totals(self._month, squares / 2 + free * np.log(sd * np.sqrt(2 * np.pi)), self._n)
