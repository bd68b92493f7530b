"""The score of fish whose fates are independent."""

import math

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Floats, Ints
from gridmove.propagation.compiled import kernel
from gridmove.propagation.seeding import Rule, compile_rule

WEIGHT, COMPLEMENT = range(2)  # columns of a term's row in the table


class Multinomial:
    """Minus the weighted sum of log S, or for a complement of log(1 - S), over all terms.

    A weight is a number of fish, and is negative where their chances are divided by S.
    """

    def __init__(self, weight: Floats, complement: NDArray[np.bool_]) -> None:
        self._weight, self._complement = weight, complement
        self.table: Floats = np.column_stack([weight, complement]).astype(float)

    @property
    def rule(self) -> Rule:
        """The compiled form of `slopes`."""
        return compile_rule(_rule)

    def values(self, log_sums: Floats) -> Floats:
        """Return each term's part of the negative log-likelihood."""
        logs = log_sums.copy()
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            logs[self._complement] = np.log(-np.expm1(logs[self._complement]))
            return np.where(self._weight == 0, 0.0, -self._weight * logs)

    def slopes(self, log_sums: Floats) -> Floats:
        """Return the slope by each log S."""
        slopes = np.empty(len(log_sums))
        set_slopes(np.arange(len(log_sums)), log_sums, self.table, slopes)
        return slopes


@kernel
def set_slopes(terms: Ints, log_sums: Floats, table: Floats, slopes: Floats) -> None:
    """Set the slopes of some terms."""
    for term in terms:
        slopes[term] = -table[term, WEIGHT]
        if table[term, COMPLEMENT] and table[term, WEIGHT]:
            slopes[term] /= -math.expm1(min(-log_sums[term], 700.0))


def _rule(terms: Ints, log_sums: Floats, table: Floats, slopes: Floats) -> None:
    set_slopes(terms, log_sums, table, slopes)
