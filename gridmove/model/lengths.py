"""Natural mortality and selectivity as curves of length.

Each form names its parameters, given the name of its level (`log_M` or ``log_q[fleet]``) and a
prefix for its shape. `log_curve` returns the log of the curve, and its slope by each parameter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np
from scipy.special import expit

from gridmove._core import validation
from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError
from gridmove.model.terms.groups import Grouping


@dataclass(frozen=True)
class Constant:
    """The same at every length."""

    smooth: ClassVar[bool] = False  # whether it changes with every centimetre

    def names(self, level: str, shape: str) -> list[str]:
        """Return the names of the parameters."""
        return [level]

    def start(self, level: float, lengths: Floats) -> tuple[list[float], list[float]]:
        """Return start values that give about this log level at these lengths, and their scales."""
        return [level], [1.0]

    def log_curve(self, values: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """Return the log of the curve at lengths in cm, and its slopes."""
        return np.full(len(lengths), values[0]), np.ones((1, len(lengths)))


@dataclass(frozen=True)
class LengthClasses(Constant, Grouping):
    """A value of its own in each class of length: for M, selectivity or movement.

    Parameters
    ----------
    edges : sequence of float
        Rising lengths in cm, one more than the classes. Class k runs from edge k up to, but not
        including, edge k + 1. Shorter and longer fish belong to the end classes.
    """

    edges: Sequence[float]
    label: ClassVar[str] = "length"

    def __post_init__(self) -> None:
        try:
            edges = np.array(self.edges, dtype=float)
        except (TypeError, ValueError):
            edges = np.empty(0)
        if edges.ndim != 1 or not 2 <= len(edges) <= 500 or not (edges[1:] > edges[:-1]).all():
            raise InputError(
                f"The edges of the length classes are {self.edges!r}. Give two or more rising "
                "lengths in cm, such as [30, 45, 60, 80]."
            )
        object.__setattr__(self, "edges", tuple(edges.tolist()))

    def words(self) -> list[str]:
        """Return each class's lengths."""
        if not (inner := self.edges[1:-1]):
            return ["all lengths"]
        middle = [f"{low:g} to {high:g} cm" for low, high in pairwise(inner)]
        return [f"under {inner[0]:g} cm", *middle, f"{inner[-1]:g} cm and over"]

    def group(self, months: object, lengths: Floats) -> Ints:
        """Return the class of each length."""
        return np.searchsorted(self.edges[1:-1], lengths, side="right")

    def names(self, level: str, shape: str) -> list[str]:
        """Return the names of the parameters."""
        return [f"{level}[{k}]" for k in range(self.count)]

    def start(self, level: float, lengths: Floats) -> tuple[list[float], list[float]]:
        """Return start values and scales."""
        return [level] * self.count, [1.0] * self.count

    def log_curve(self, values: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """Return the log of the curve, and its slopes."""
        group = self.group(None, lengths)
        return values[group], np.eye(self.count)[:, group]


@dataclass(frozen=True)
class Lorenzen(Constant):
    """Natural mortality ``exp(log_M) * (L / reference)^exponent``.

    Parameters
    ----------
    reference : float
        The length at which M is ``exp(log_M)``, in cm.
    exponent : float
        -1 makes M inversely proportional to length.
    """

    reference: float = 50.0
    exponent: float = -1.0
    smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        validation.settle(self, "reference", above=True)
        validation.settle(self, "exponent", low=-np.inf)

    def _shape(self, lengths: Floats) -> Floats:
        return self.exponent * np.log(lengths / self.reference)

    def start(self, level: float, lengths: Floats) -> tuple[list[float], list[float]]:
        """Return start values and scales."""
        return [level - float(self._shape(lengths).mean())], [1.0]

    def log_curve(self, values: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """Return the log of the curve, and its slopes."""
        return values[0] + self._shape(lengths), np.ones((1, len(lengths)))


@dataclass(frozen=True)
class Gislason(Constant):
    """Natural mortality with ``log M = log_factor_M + 0.55 - 1.61 log L + 1.44 log linf + log k``.

    Fix `log_factor_M` at 0 for the formula as published in *Size, growth, temperature and the
    natural mortality of marine fish*.

    Parameters
    ----------
    linf, k : float
        The von Bertalanffy curve's greatest length in cm, and its rate per year.
    """

    linf: float
    k: float
    smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in ("linf", "k"):
            validation.settle(self, name, above=True)

    def names(self, level: str, shape: str) -> list[str]:
        """Return the names of the parameters."""
        return ["log_factor_M"]

    def start(self, level: float, lengths: Floats) -> tuple[list[float], list[float]]:
        """Return start values and scales."""
        return [level - float(self.log_curve(np.zeros(1), lengths)[0].mean())], [1.0]

    def log_curve(self, values: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """Return the log of the curve, and its slopes."""
        published = 0.55 - 1.61 * np.log(lengths) + 1.44 * np.log(self.linf) + np.log(self.k)
        return values[0] + published, np.ones((1, len(lengths)))


@dataclass(frozen=True)
class Logistic(Constant):
    """Selectivity ``1 / (1 + exp(-(L - length_50) / exp(log_width)))``, with lengths in cm."""

    smooth: ClassVar[bool] = True

    def names(self, level: str, shape: str) -> list[str]:
        """Return the names of the parameters."""
        return [level, f"{shape}.length_50", f"{shape}.log_width"]

    def start(self, level: float, lengths: Floats) -> tuple[list[float], list[float]]:
        """Return start values and scales."""
        spread = max(float(lengths.std()), 2.0)
        return [level + 0.4, float(lengths.mean()) - spread / 2, np.log(spread)], [1.0, spread, 1.0]

    def log_curve(self, values: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """Return the log of the curve, and its slopes."""
        width = np.exp(np.clip(values[2], -50, 50))
        z = (lengths - values[1]) / width
        slopes = np.array([np.ones(len(z)), -expit(-z) / width, -expit(-z) * z])
        return values[0] - np.logaddexp(0, -z), slopes


@dataclass(frozen=True)
class Dome(Constant):
    """Selectivity ``exp(-((L - peak) / width)^2 / 2)``, with lengths in cm.

    The width is ``exp(log_left)`` below the peak and ``exp(log_right)`` above it.
    """

    smooth: ClassVar[bool] = True

    def names(self, level: str, shape: str) -> list[str]:
        """Return the names of the parameters."""
        return [level, f"{shape}.peak", f"{shape}.log_left", f"{shape}.log_right"]

    def start(self, level: float, lengths: Floats) -> tuple[list[float], list[float]]:
        """Return start values and scales."""
        spread = max(float(lengths.std()), 2.0)
        return [level, float(lengths.mean()), *[np.log(2 * spread)] * 2], [1.0, spread, 1.0, 1.0]

    def log_curve(self, values: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """Return the log of the curve, and its slopes."""
        left = lengths < values[1]
        width = np.exp(np.clip(np.where(left, values[2], values[3]), -50, 50))
        z = (lengths - values[1]) / width
        return values[0] - z * z / 2, np.array([z * 0 + 1, z / width, z * z * left, z * z * ~left])
