"""What a propagator asks of a score: the slope by each term's log S, which seeds the adjoint.

A tree is run back as soon as it has been run forward, while its series are in the cache. So the
slopes of its terms may depend only on its own terms and on those of *held* trees. Held trees are
read before all others and seeded after them, so their slopes may depend on any term.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, Protocol

from gridmove._core.types import Floats, Ints
from gridmove.propagation.compiled import callback

# Given one tree's terms, every term's log S and the score's table, it sets those terms' slopes.
Rule = Callable[[Ints, Floats, Floats, Floats], None]


class Score(Protocol):
    """A function of every term's log S, to be minimised.

    A log S below the range of a double may be given as a bound, or as minus infinity.
    """

    table: Floats  # two-dimensional, with whatever the rule needs

    @property
    def rule(self) -> Rule:
        """What `slopes` does, for one tree that is not held, from `compile_rule`."""

    def values(self, log_sums: Floats) -> Floats:
        """Return parts that add up to the score."""

    def slopes(self, log_sums: Floats) -> Floats:
        """Return the score's slope by each log S."""


@cache
def compile_rule(rule: Rule) -> Any:
    """Compile a rule for the kernels to call by its address, so that they serve any score."""
    return callback(rule, "void(int64[::1], float64[::1], float64[:, ::1], float64[::1])")
