"""Age classes, and the length, weight and maturity of each."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr

from gridmove._core import validation
from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError
from gridmove.model.growth import GrowthCessation, VonBertalanffy

MONTH = 1 / 12  # the population's step, in years


@dataclass(frozen=True)
class LifeHistory:
    """A stock's age classes and fixed biology. Growth is that of the model's `Mortality`.

    Parameters
    ----------
    months : sequence of int
        How many months a fish spends in each class. Fish stay in the last for ever, and its
        number only sets their size and age. A class of several months mixes ages and has one
        size, which biases yields, so use classes of one month where time allows.
    weight : pair of float
        ``(a, b)``, where a fish of L cm weighs ``a * L**b`` kg.
    maturity : float or sequence of float
        The age at maturity in months, or the mature share of each class.
    passive_months : float
        Classes whose middle age is below this drift with the whole current, and are not fished.
        The first of them are the larvae and the others the juveniles.
    larval_diffusion : float
        The diffusion of those classes, in m² a second.
    length_at_zero : float, optional
        The length at age 0, in cm. By default the growth curve's `l0`, or 0 if it has none.
    length_cv : float
        The standard deviation of length within a class, as a share of its mean.
    """

    months: Sequence[int]
    _: KW_ONLY
    weight: tuple[float, float]
    maturity: float | Sequence[float]
    passive_months: float = 4
    larval_diffusion: float = 1000.0
    length_at_zero: float | None = None
    length_cv: float = 0.1

    def __post_init__(self) -> None:
        months, weight = _numbers(self.months), _numbers(self.weight)
        if not len(months) or not ((months >= 1) & (months == np.floor(months))).all():
            raise InputError(
                f"months is {self.months!r}. Give the whole months that each age class lasts, "
                "such as [1] * 36 for three years of monthly classes."
            )
        if len(weight) != 2 or weight[0] <= 0 or weight[1] < 0:
            raise InputError(
                f"weight is {self.weight!r}. Give (a, b), where L cm weigh a * L**b kg."
            )
        self.__dict__.update(months=tuple(map(int, months)), weight=tuple(weight.tolist()))
        if isinstance(self.maturity, Real):
            validation.settle(self, "maturity")
        else:
            shares = _numbers(self.maturity)
            if len(shares) != len(months) or not ((shares >= 0) & (shares <= 1)).all():
                raise InputError(
                    f"maturity is {self.maturity!r}. Give an age in months, or a share from 0 to 1 "
                    f"for each of the {len(months)} classes."
                )
            self.__dict__.update(maturity=tuple(shares.tolist()))
        for name in ("passive_months", "length_cv"):
            validation.settle(self, name)
        validation.settle(self, "larval_diffusion", above=True)
        if self.length_at_zero is not None:
            validation.settle(self, "length_at_zero", low=-np.inf)


def monthly(life: LifeHistory, passive: int) -> LifeHistory:
    """Return the same biology, with each class after the `passive` ones cut into months."""
    young, parts = life.months[:passive], [1] * passive + list(life.months[passive:])
    maturity = life.maturity
    if not isinstance(maturity, Real):
        maturity = np.repeat(maturity, parts).tolist()
    months = [*young, *[1] * sum(life.months[passive:])]
    return replace(life, months=months, maturity=maturity, passive_months=sum(young))


def _numbers(given: Any) -> Floats:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        return np.empty(0)
    return values if values.ndim == 1 and np.isfinite(values).all() else np.empty(0)


class Classes:
    """A life history worked out for each class. Ages are in months, lengths cm, weights tonnes."""

    def __init__(self, life: LifeHistory, growth: GrowthCessation | VonBertalanffy) -> None:
        self.months = np.array(life.months, dtype=float)
        ends = np.cumsum(self.months)
        self.count, self.age, self._cv = len(ends), ends - self.months / 2, life.length_cv
        zero = getattr(growth, "l0", 0.0) if life.length_at_zero is None else life.length_at_zero
        born = np.full(self.count, zero)
        self.length = growth.grow(born, self.age * MONTH)
        self.upper_length = growth.grow(born, ends * MONTH)
        if self.length[0] <= 0 or not (np.diff(self.length) > 0).all():
            raise InputError(
                f"The classes' lengths are {np.round(self.length, 2).tolist()} cm, and must be "
                "above 0 and rise. Check length_at_zero and the growth curve, or join old classes."
            )
        self.weight = life.weight[0] * self.length ** life.weight[1] / 1000
        self.maturity = np.array(life.maturity)
        if not self.maturity.ndim:
            self.maturity = np.clip((ends - self.maturity) / self.months, 0, 1)
        self.passive = int((self.age < life.passive_months).sum())
        if self.passive == self.count:
            raise InputError("Every class is passive. Add older ones, or lower passive_months.")
        if not self.maturity.any():
            raise InputError("No class is mature. Add older ones, or correct maturity.")
        self.swims = (np.arange(self.count) >= self.passive).astype(float)

    def holding(self, lengths: Floats) -> Ints:
        """Return the swimming class that fish of these lengths belong to."""
        found = np.searchsorted(self.upper_length[:-1], lengths, side="right")
        return np.maximum(found, self.passive)

    def length_key(self, edges: Floats) -> Floats:
        """Return each class's share in each bin of length. The end bins take the tails."""
        spread = np.maximum(self._cv * self.length, 1e-12)[:, None]
        below = ndtr((edges[1:-1] - self.length[:, None]) / spread)
        return np.diff(below, prepend=0.0, append=1.0)
