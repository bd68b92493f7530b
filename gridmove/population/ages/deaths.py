"""Natural and fishing mortality of each class, with their adjoints."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from gridmove._core.calendar import month_years
from gridmove._core.types import Floats
from gridmove.model.rates.losses import Losses, fleet_rates
from gridmove.population.ages.habitat import Found, Values, bounded_exp
from gridmove.population.ages.life import MONTH
from gridmove.population.ages.stock_like import StockLike
from gridmove.propagation.lattice import Lattice

BY_AGE = [
    "M.log_predation",
    "M.log_predation_decay",
    "M.log_senescence",
    "M.log_senescence_slope",
    "M.senescence_age",
]


def base_mortality(stock: StockLike, p: Values) -> tuple[Floats, dict[str, Floats]]:
    """Return each class's M per year before habitat acts, and its slope by each parameter."""
    if stock.mortality_by == "length":
        form, names = stock.fishery.curves[0]
        log, slopes = form.log_curve(np.array([p[name] for name in names]), stock.classes.length)
        m = np.exp(np.minimum(log, 100))
        return m, dict(zip(names, m * slopes, strict=True))
    level, decay, most, slope = (bounded_exp(p[name]) for name in BY_AGE[:4])
    age = stock.classes.age
    z = slope * (age - p["M.senescence_age"])
    young, old = level * np.exp(-decay * age), most * expit(z)
    rising = old * expit(-z)
    parts = (young, -young * decay * age, old, rising * z, -rising * slope)
    return young + old, dict(zip(BY_AGE, parts, strict=True))


class Natural:
    """M = m (1 - I + epsilon), where the index I depends on the stage of life."""

    def __init__(self, stock: StockLike, per_area: Floats, forage: list[Floats]) -> None:
        self._stock, self._per_area, classes = stock, per_area, stock.classes
        habitat = stock.habitat
        self._scaled = bool(habitat and habitat.mortality)
        self._cannibal = bool(habitat and habitat.cannibalism)
        self._log_food = None
        if habitat and habitat.food_limit:
            self._log_food = np.log(np.maximum(np.sum(forage, axis=0), 1e-100))
        self._larvae = slice(0, min(classes.passive, 1))
        self._juveniles, self._adults = slice(1, classes.passive), slice(classes.passive, None)
        self._adult_count, self._adult_weight = classes.swims, classes.swims * classes.weight

    def set(self, p: Values) -> None:
        """Take the parameters."""
        self._p = p
        self._base, self._slopes = base_mortality(self._stock, p)

    def forward(self, t: int, numbers: Floats, found: Found | None) -> Floats:
        """Return M per year as (classes, slots), given the numbers at the month's start."""
        if not self._scaled or found is None:
            return np.broadcast_to(self._base[:, None], numbers.shape)
        p, index = self._p, found.feeding.copy()
        index[self._larvae] = found.spawning
        index[self._juveniles] = found.thermal[self._juveniles]
        if self._cannibal:
            self._half = bounded_exp(p["M.log_cannibalism_half"])
            self._spared = 1 / (1 + self._adult_count @ numbers * self._per_area / self._half)
            index[self._juveniles] *= self._spared
        if self._log_food is not None:
            self._biomass = self._adult_weight @ numbers * self._per_area + 1e-100
            self._power = bounded_exp(p["M.log_food_exponent"])
            ratio = self._log_food[t] - np.log(self._biomass) - p["M.log_food_need"]
            self._logit = self._power * ratio
            index[self._adults] = expit(self._logit)
        self._epsilon = bounded_exp(p["M.log_epsilon"])
        self._index, self._factor = index, (1 + self._epsilon) - index
        return self._base[:, None] * self._factor

    def adjoint(self, d_rate: Floats, d: Found, d_numbers: Floats, g: Values) -> None:
        """Add to the gradients by the indices, the numbers and the parameters."""
        totals = d_rate.sum(axis=1)
        d_base = np.vecdot(d_rate, self._factor) if self._scaled else totals
        for name, slope in self._slopes.items():
            g[name] += d_base @ slope
        if not self._scaled:
            return
        g["M.log_epsilon"] += self._epsilon * (totals @ self._base)
        d_index, young = d_rate * -self._base[:, None], self._juveniles
        d.spawning[:] += d_index[self._larvae].sum(axis=0)
        d.thermal[young] += d_index[young] * (self._spared if self._cannibal else 1.0)
        if self._cannibal:
            d_log = (d_index[young] * self._index[young]).sum(axis=0)
            g["M.log_cannibalism_half"] += d_log @ (1 - self._spared)
            d_count = d_log * self._spared * self._per_area / self._half
            d_numbers -= self._adult_count[:, None] * d_count
        if self._log_food is None:
            d.feeding[self._adults] += d_index[self._adults]
            return
        d_logit = d_index[self._adults].sum(axis=0) * self._index[-1] * expit(-self._logit)
        g["M.log_food_exponent"] += d_logit @ self._logit
        g["M.log_food_need"] -= self._power * d_logit.sum()
        d_biomass = self._power * d_logit * self._per_area / self._biomass
        d_numbers -= self._adult_weight[:, None] * d_biomass


class Fishing:
    """F per year is `level`, as (fleets, classes), times `intensity`, as (fleets, months, slots).

    They come from the tags' own curves and catchability terms, but effort has no floor.
    """

    def __init__(self, stock: StockLike, lattice: Lattice) -> None:
        self._stock, months = stock, stock.months
        plain = replace(stock.fishery, effort_floor=0.0, natural=None, selectivity=None)
        self._model = replace(stock.model, mortality=plain)
        self._rates = fleet_rates(self._model, lattice, months, np.zeros(len(months)))
        self._terms = [name for _, _, names in plain.terms for name in names]
        self._places = self._model.places(self._terms)
        self._stretch = month_years(months)[:, None] / MONTH  # keeps each month's total effort
        self._shape = (len(plain.fleets), len(months), lattice.size)

    def set(self, p: Values) -> None:
        """Take the parameters."""
        classes, theta = self._stock.classes, np.zeros(len(self._model.names))
        theta[self._places] = [p[name] for name in self._terms]
        self._last = self._rates.forward(theta)
        self.intensity = self._last.rows.reshape(self._shape) * self._stretch
        self._curves = [
            (names, *form.log_curve(np.array([p[name] for name in names]), classes.length))
            for form, names in self._stock.fishery.curves[1:]
        ]
        self.level = np.exp(np.minimum([log for _, log, _ in self._curves], 100)) * classes.swims

    def adjoint(self, d_level: Floats, d_intensity: Floats, g: Values) -> None:
        """Add the gradient by the parameters to `g`."""
        for (names, _, slopes), d_log in zip(self._curves, d_level * self.level, strict=True):
            for name, slope in zip(names, slopes @ d_log, strict=True):
                g[name] += slope
        if self._terms:
            rows = (d_intensity * self._stretch).reshape(self._last.rows.shape)
            d = self._rates.adjoint(Losses(rows, *(np.zeros(x.shape) for x in self._last[1:])))
            for name, slope in zip(self._terms, d[self._places], strict=True):
                g[name] += slope
