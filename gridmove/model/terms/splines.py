"""The terms that movement is built from."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from gridmove._core import validation
from gridmove.errors import InputError
from gridmove.model.lengths import LengthClasses

_MOST_KNOTS = 200


@dataclass(frozen=True)
class Seasons:
    """Parts of the year, for movement or catchability that varies through it.

    Parameters
    ----------
    months : int or sequence of sequences of int
        Each season's calendar months, from 1 to 12, such as ``[[11, 12, 1, 2], [3, ..., 10]]``.
        A number gives that many equal seasons from January.
    """

    months: Any = 4
    label: ClassVar[str] = "season"

    def __post_init__(self) -> None:
        seasons = self.months
        if isinstance(seasons, Integral) and seasons in (1, 2, 3, 4, 6, 12):
            seasons = np.arange(1, 13).reshape(int(seasons), -1)
        try:
            whole = sorted(m for season in seasons for m in season) == list(range(1, 13))
        except TypeError:
            whole = False
        if not whole or not all(len(season) for season in seasons):
            raise InputError(
                f"The seasons are {self.months!r}. Give lists that hold each month from 1 to 12 "
                "once, or a number of seasons that divides 12."
            )
        object.__setattr__(self, "months", tuple(tuple(map(int, season)) for season in seasons))

    @property
    def count(self) -> int:
        """The number of seasons."""
        return len(self.months)

    def group(self, months: NDArray, lengths: object) -> NDArray[np.int64]:
        """Return the season of each month, counted from 1970-01."""
        season = {month: k for k, own in enumerate(self.months) for month in own}
        return np.array([season[month] for month in range(1, 13)])[months % 12]


Groups = Seasons | LengthClasses


def groups_of(by: Groups | None, months: NDArray, lengths: NDArray) -> NDArray[np.int64]:
    """Return the group of each month and length, which is 0 if there are no groups."""
    return np.zeros(len(months), dtype=np.int64) if by is None else by.group(months, lengths)


def _suffixes(by: Groups | None) -> list[str]:
    return [""] if by is None else [f".{by.label}[{k}]" for k in range(by.count)]


@dataclass(frozen=True)
class Anisotropy:
    """A diffusion term: north-south D is ``exp(log_diffusion.north_south)`` times east-west D.

    On a projected grid the two directions are its y and x.
    """


@dataclass(frozen=True)
class Spline:
    """A natural cubic spline of a field, continued as a straight line beyond its end knots.

    Its value at the first knot is 0. Its values at the others are the parameters.

    Parameters
    ----------
    field : str
        The field's name.
    knots : int or sequence of float
        Two or more rising values, in the field's units. A number places that many at even
        quantiles, from 5% to 95%, of the field where tags were released and recaptured.
    by : Seasons or LengthClasses, optional
        Gives each season or class a spline of its own.
    """

    field: str
    knots: int | Sequence[float] = 3
    by: Groups | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.field, str):
            raise InputError(f"A Spline takes a field's name, such as 'sst', not {self.field!r}.")
        validation.one_of(self.by, "by", Seasons, LengthClasses)
        object.__setattr__(self, "knots", checked_knots(self.knots, repr(self.field)))

    @property
    def n_knots(self) -> int:
        """The number of knots."""
        return self.knots if isinstance(self.knots, int) else len(self.knots)

    def names(self, prefix: str) -> list[str]:
        """Return the names of its parameters."""
        knots = range(1, self.n_knots)
        return [f"{prefix}.{self.field}[{k}]{end}" for end in _suffixes(self.by) for k in knots]


@dataclass(frozen=True)
class Currents:
    """Drift with the current, times the parameter `advection`.

    Parameters
    ----------
    east, north : str
        The fields that hold the current towards true east and north, in m/s.
    by : Seasons or LengthClasses, optional
        Gives each season or class a parameter of its own.
    """

    east: str
    north: str
    by: Groups | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.east, str) and isinstance(self.north, str)):
            raise InputError("Currents takes the names of two fields, as in Currents('uo', 'vo').")
        validation.one_of(self.by, "by", Seasons, LengthClasses)

    @property
    def names(self) -> list[str]:
        """The names of its parameters."""
        return [f"advection{end}" for end in _suffixes(self.by)]


def checked_knots(knots: object, owner: str) -> int | tuple[float, ...]:
    """Return a count of knots, or their values."""
    if isinstance(knots, Integral):
        if 2 <= int(knots) <= _MOST_KNOTS:
            return int(knots)
    else:
        try:
            values = np.array(knots, dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        sized = values.ndim == 1 and 2 <= len(values) <= _MOST_KNOTS
        if sized and np.isfinite(values).all() and (np.diff(values) > 0).all():
            return tuple(values.tolist())
    raise InputError(
        f"The knots of {owner} are {knots!r}. Give 2 to {_MOST_KNOTS} strictly rising values, or "
        "how many knots to place."
    )


def place_knots(count: int, values: NDArray, owner: str) -> tuple[float, ...]:
    """Return knots at even quantiles of the values, or of the distinct ones if those would tie."""
    for sample in (values, np.unique(values)):
        knots = np.quantile(sample, np.linspace(0.05, 0.95, count))
        if (np.diff(knots) > 0).all():
            return tuple(knots.tolist())
    raise InputError(
        f"{owner} is {values[0]:g} wherever there were tags, so no knots can be placed. Give the "
        "knots' values, or leave the term out."
    )


def spline_pieces(knots: Sequence[float]) -> NDArray[np.float64]:
    """Return the cubic in each piece for a unit value of each parameter.

    The shape is (parameters, pieces, 4), in rising powers of the distance from the piece's left
    knot. The first and last pieces are the straight tails, measured from the end knots.
    """
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    pieces = np.zeros((len(knots) - 1, len(knots) + 1, 4))
    pieces[:, 1:-1] = spline.c[::-1].T
    for end in (0, -1):
        pieces[:, end, 0], pieces[:, end, 1] = spline(knots[end]), spline(knots[end], 1)
    return pieces


def find_pieces(knots: Sequence[float], x: NDArray) -> tuple[NDArray[np.uint8], NDArray]:
    """Return the piece that holds each x, and x's distance from where that piece is measured."""
    piece = np.searchsorted(knots, x, side="right").astype(np.uint8)
    return piece, x - np.array([knots[0], *knots])[piece]


def spline_basis(knots: Sequence[float], x: NDArray) -> NDArray[np.float64]:
    """Return the spline at x for a unit value of each parameter, along a new first axis."""
    piece, t = find_pieces(knots, x)
    c = np.moveaxis(spline_pieces(knots)[:, piece], -1, 0)
    return ((c[3] * t + c[2]) * t + c[1]) * t + c[0]
