"""What the fitting driver finds besides the estimates and their covariance."""

from dataclasses import asdict, dataclass
from typing import Any, Self

_APART = 0.5  # in log-likelihood, between the ends of two starts that disagree


@dataclass(frozen=True)
class Smooth:
    """A penalised term, with its free coefficients and their effective degrees of freedom."""

    name: str
    coefficients: list[str]
    strength: float
    edf: float


@dataclass(frozen=True)
class Bound:
    """A parameter that has run to a bound, and the profile of the likelihood inwards from there.

    Attributes
    ----------
    side : int
        -1 at its lower bound and 1 at its upper.
    end : float or None
        The other end of its 95% interval, if the profile reached it.
    rises, points : list
        The rise in negative log-likelihood, and all the parameters, at each step of the profile.
    leaning : list of str
        The parameters that move along the profile by enough to change their intervals.
    widening : list of float
        Its outer product was added to the covariance, so that plain intervals span the profile.
    """

    name: str
    side: int
    end: float | None
    rises: list[float]
    points: list[list[float]]
    leaning: list[str]
    widening: list[float]


@dataclass(frozen=True)
class Details:
    """The record of a search.

    Attributes
    ----------
    starts : tuple of float
        If there were several starts, how far short of the best log-likelihood each one ended.
    penalty : float
        What the penalised terms add to the negative log-likelihood that was minimised.
    shrinkage : float
        The degrees of freedom that the penalties take away.
    """

    starts: tuple[float, ...] = ()
    bounds: tuple[Bound, ...] = ()
    smooths: tuple[Smooth, ...] = ()
    penalty: float = 0.0
    shrinkage: float = 0.0

    def to_settings(self) -> dict[str, Any]:
        """Return values that JSON can hold."""
        return asdict(self)

    @classmethod
    def from_settings(cls, saved: dict[str, Any] | None) -> Self:
        """Rebuild what `to_settings` gave. Files of format version 1 have None."""
        if saved is None:
            return cls()
        bounds = tuple(Bound(**each) for each in saved["bounds"])
        smooths = tuple(Smooth(**each) for each in saved["smooths"])
        return cls(tuple(saved["starts"]), bounds, smooths, saved["penalty"], saved["shrinkage"])

    @property
    def agreeing(self) -> int:
        """The number of starts that reached the best minimum."""
        return sum(short <= _APART for short in self.starts)

    def starts_message(self) -> str:
        """Return a sentence if the starts disagree, or else nothing."""
        if self.agreeing == len(self.starts):
            return ""
        return (
            f"The likelihood has several optima: {self.agreeing} of {len(self.starts)} starts "
            f"reached the best, which is kept, and the others ended up to {max(self.starts):.3g} "
            "log-likelihood units short. A better one may exist, and standard errors describe only "
            "this one."
        )
