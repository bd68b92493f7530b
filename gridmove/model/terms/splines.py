"""Natural cubic splines of fields."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline

from gridmove._core.types import Floats, Ints
from gridmove.data.fields.field import Field
from gridmove.errors import InputError
from gridmove.model.terms.base import Sample, Term, joint_numbers
from gridmove.model.terms.covariates import Covariates
from gridmove.model.terms.groups import Grouping, checked_by, grouping_of

_MOST_KNOTS = 200
_PENALISED_KNOTS = 10


@dataclass(frozen=True)
class Spline(Term):
    """A natural cubic spline of a field, continued as a straight line beyond its end knots.

    Its value at the first knot is 0. Its values at the others are the parameters.

    Parameters
    ----------
    field : str
        The field's name. "lon" and "lat" are the cells' own, in degrees.
    knots : int or sequence of float
        Two or more rising values, in the field's units. A number places that many at even
        quantiles, from 5% to 95%, of the field where tags were released and recaptured.
    by : Seasons, LengthClasses, Regions, Behaviours or a list of them, optional
        Gives each group, or each combination of groups, a spline of its own.
    times : str, optional
        Another field, which multiplies the spline. Names then end as in ``sst:oni[k]``.
    penalised : bool
        Whether the data choose how much it bends, down to no effect at all. A number of knots
        under 10 is then raised to 10. The penalty is the integral of the squared second derivative
        plus the squared rise from end to end, with the knots' range scaled to 1.

    Examples
    --------
    >>> gm.Model(grid, fields, taxis=gm.Spline("sst", [24, 26, 28])).names
    ['taxis.sst[1]', 'taxis.sst[2]', 'log_diffusion']
    """

    field: str
    knots: int | Sequence[float] = 3
    by: Grouping | Sequence[Grouping] | None = None
    _: KW_ONLY
    times: str | None = None
    penalised: bool = False

    def __post_init__(self) -> None:
        for name in self.fields:
            if not isinstance(name, str):
                raise InputError(f"A Spline takes a field's name, such as 'sst', not {name!r}.")
        if not isinstance(self.penalised, bool | np.bool_):
            raise InputError(f"penalised is {self.penalised!r}. Give True or False.")
        knots = checked_knots(self.knots, repr(self.field))
        if self.penalised and isinstance(knots, int):
            knots = max(knots, _PENALISED_KNOTS)
        self.__dict__.update(knots=knots, by=checked_by(self.by), penalised=bool(self.penalised))

    @property
    def fields(self) -> Sequence[str]:
        """Its field, and any that multiplies it."""
        return (self.field,) if self.times is None else (self.field, self.times)

    @property
    def n_knots(self) -> int:
        """The number of knots."""
        return self.knots if isinstance(self.knots, int) else len(self.knots)

    @property
    def knot_values(self) -> tuple[float, ...]:
        """The knots, once they are placed."""
        if isinstance(self.knots, int):
            raise InputError(f"The knots of {self.field!r} are not placed yet. Use fit.model.")
        return tuple(self.knots)

    def names(self, prefix: str) -> list[str]:
        """Return the names of its parameters."""
        return [name + end for end in grouping_of(self).suffixes() for name in self.named(prefix)]

    def labels(self) -> list[str]:
        """Return a label for each knot from the second."""
        return [f"{':'.join(self.fields)}[{k}]" for k in range(1, self.n_knots)]

    def basis(self, at: Covariates) -> Floats:
        """Return the spline for a unit value at each knot."""
        values = spline_basis(self.knot_values, at.field(self.field))
        return values if self.times is None else values * at.field(self.times)

    def scales(self, at: Covariates) -> ArrayLike:
        """Return 1, over the size of any field that multiplies it."""
        return 1.0 if self.times is None else 1 / (np.sqrt(np.mean(at.field(self.times) ** 2)) or 1)

    def changes(self, at: Covariates) -> Ints:
        """Return a number for each distinct layer of its fields."""
        return joint_numbers(*(at.rows(name) for name in self.fields))[0]

    def placed(self, fields: Callable[[str], Field], sample: Sample) -> Self:
        """Return the spline with a number of knots made values, at quantiles of the sample."""
        if not isinstance(self.knots, int):
            return self
        values = sample(fields(self.field))
        return replace(self, knots=place_knots(self.knots, values, repr(self.field)))

    def penalty(self) -> Floats | None:
        """Return the integral of the squared second derivative, and a little of the slope's."""
        if not self.penalised:
            return None
        knots = np.array(self.knot_values)
        knots = (knots - knots[0]) / np.ptp(knots)
        bend = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")(knots, 2)
        middle, width = (bend[1:] + bend[:-1]) / 2, np.diff(knots)[:, None]
        # Simpson's rule, which is exact here. The straight part's share lets it shrink to nothing.
        points = (1, bend[1:]), (4, middle), (1, bend[:-1])
        matrix = np.sum([w * x.T @ (x * width) for w, x in points], axis=0)
        matrix[-1, -1] += 6
        return matrix / 60

    def describe(self, what: str) -> list[str]:
        """Return each parameter's meaning."""
        first, *others = self.knot_values
        each = f", for each unit of {self.times}" if self.times else ""
        return [f"Change in {what} from {self.field} {first:.4g} to {x:.4g}{each}" for x in others]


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
