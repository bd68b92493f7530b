"""What every engine provides."""

from typing import Protocol

from gridmove._core.types import Floats, Ints
from gridmove.stats.optimise import Evaluation


class Engine(Protocol):
    """Computes the likelihood of some `Observations`, term by term."""

    term_cluster: Ints  # each term's release
    term_row: Ints  # a row of the tags that it stands for, or -1
    term_track: Ints  # the track that it stands for, or -1
    memory: float  # the estimated need, in bytes

    def evaluate(self, theta: Floats, differentiate: bool, ceiling: float) -> Evaluation:
        """Evaluate, or raise a `ParameterError`. Above `ceiling`, a lower bound will do."""
