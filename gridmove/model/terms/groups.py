"""Groupings: each is a term, and a value for another term's ``by=``."""

import itertools
import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gridmove._core import validation
from gridmove._core.calendar import month_of_year, season_label
from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError
from gridmove.model.terms.base import Term
from gridmove.model.terms.covariates import Covariates
from gridmove.space.grid import Grid


class Grouping(Term):
    """Sorts times, lengths, cells or behaviours into groups.

    As a term, it adds a parameter for each group from the second on.
    """

    label: ClassVar[str]
    stands_in: ClassVar[tuple[str, ...]] = ("diffusion", "catchability", "natural")

    @property
    def count(self) -> int:
        """The number of groups."""
        return len(self.words())

    def words(self) -> list[str]:
        """Return each group in words, such as its months."""
        raise InputError(f"The grouping {type(self).__name__} has no words method. Define one.")

    def suffixes(self) -> list[str]:
        """Return what each group adds to a parameter's name."""
        return [f".{self.label}[{k}]" for k in range(self.count)]

    def group(self, months: Any, lengths: Any) -> Ints:
        """Return the group of each month, counted from 1970-01, and length in cm."""
        return np.zeros(len(months), dtype=np.int64)

    def of_states(self, grid: Grid, behaviours: int) -> Ints:
        """Return what each state adds to the number that `group` gives."""
        return np.zeros(behaviours * grid.n_cells, dtype=np.int64)

    def labels(self) -> list[str]:
        """Return the label of each group's one parameter, which its suffix alone names."""
        return [""]

    def basis(self, at: Covariates) -> list[ArrayLike]:
        """Return 1."""
        return [1.0]


@dataclass(frozen=True)
class Crossed(Grouping):
    """Every combination of the groups of several groupings. The last varies fastest."""

    parts: tuple[Grouping, ...] = ()
    label: ClassVar[str] = "groups"

    def words(self) -> list[str]:
        """Return each combination in words."""
        return [", ".join(each) for each in itertools.product(*(x.words() for x in self.parts))]

    def suffixes(self) -> list[str]:
        """Return what each combination adds to a parameter's name."""
        return ["".join(each) for each in itertools.product(*(x.suffixes() for x in self.parts))]

    def group(self, months: Any, lengths: Any) -> Ints:
        """Return the part of each combination's number that depends on month and length."""
        found = (step * part.group(months, lengths) for step, part in self._steps())
        return sum(found, np.zeros(len(months), dtype=np.int64))

    def of_states(self, grid: Grid, behaviours: int) -> Ints:
        """Return the part that depends on the state."""
        found = (step * part.of_states(grid, behaviours) for step, part in self._steps())
        return sum(found, super().of_states(grid, behaviours))

    def _steps(self) -> list[tuple[int, Grouping]]:
        counts = [part.count for part in self.parts]
        return [(math.prod(counts[j + 1 :]), part) for j, part in enumerate(self.parts)]


def checked_by(by: Any) -> Any:
    """Return a value of ``by=`` as None, one grouping or a tuple of them."""
    parts = validation.listed(by)
    for part in parts:
        if not isinstance(part, Grouping) or isinstance(part, Crossed):
            raise InputError(
                f"by is {validation.kind_of(part)}, which is not supported there. Give "
                "gm.Seasons(...), gm.LengthClasses(...), gm.Regions(...), gm.Behaviours(...) or a "
                "list of them."
            )
    if len(kinds := [part.label for part in parts]) > len(set(kinds)):
        twice = max(kinds, key=kinds.count)
        raise InputError(f"by has two groupings by {twice}. Keep one of them.")
    return parts if len(parts) > 1 else next(iter(parts), None)


def grouping_of(term: Term) -> Crossed:
    """Return the groups that have their own copies of a term's parameters."""
    if isinstance(term, Crossed):
        return term
    by = term if isinstance(term, Grouping) else checked_by(getattr(term, "by", None))
    return Crossed(validation.listed(by))


@dataclass(frozen=True)
class Seasons(Grouping):
    """Parts of the year, for movement, catchability or natural mortality that varies through it.

    In a parameter's name they count from 0, so ``season[1]`` is the second.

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

    def words(self) -> list[str]:
        """Return each season's months."""
        return [season_label(own) for own in self.months]

    def group(self, months: Any, lengths: Any) -> Ints:
        """Return the season of each month, counted from 1970-01."""
        season = {month: k for k, own in enumerate(self.months) for month in own}
        return np.array([0, *(season[month] for month in range(1, 13))])[month_of_year(months)]


@dataclass(frozen=True)
class Behaviours(Grouping):
    """Hidden behaviours, such as roaming and resident, between which a fish may switch.

    In `diffusion` it gives each its own D, and as ``by=`` its own taxis, drift or catchability.
    A fish switches from i to j at ``exp(log_switch[i,j])`` a year. The shares at release are the
    softmax of 0 and ``logit_start.behaviour[k]``. A fit numbers them from fastest to slowest.

    Parameters
    ----------
    n : int
        How many, from 2 to 4.
    switching : bool
        Whether a fish can change its behaviour.

    References
    ----------
    Pedersen, Patterson, Thygesen and Madsen (2011), Estimating animal behavior and residency from
    movement data.

    Examples
    --------
    >>> gm.Model(grid, diffusion=gm.Behaviours(2, switching=False)).names
    ['log_diffusion', 'log_diffusion.behaviour[1]', 'logit_start.behaviour[1]']
    """

    n: int = 2
    switching: bool = True
    label: ClassVar[str] = "behaviour"

    def __post_init__(self) -> None:
        if isinstance(self.n, bool) or not isinstance(self.n, Integral) or self.n not in (2, 3, 4):
            raise InputError(f"The number of behaviours is {self.n!r}. Give 2, 3 or 4.")
        if not isinstance(self.switching, bool | np.bool_):
            raise InputError(f"switching is {self.switching!r}. Give True or False.")
        self.__dict__.update(n=int(self.n), switching=bool(self.switching))

    def words(self) -> list[str]:
        """Return each behaviour's number."""
        return [f"behaviour {k}" for k in range(self.n)]

    def of_states(self, grid: Grid, behaviours: int) -> Ints:
        """Return each state's behaviour."""
        return np.repeat(np.arange(behaviours), grid.n_cells)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The switches that can happen."""
        return list(itertools.permutations(range(self.n), 2)) if self.switching else []

    @property
    def start_names(self) -> list[str]:
        """The parameters of the shares at release."""
        return [f"logit_start{suffix}" for suffix in self.suffixes()[1:]]

    @property
    def switch_names(self) -> list[str]:
        """The parameters of switching, in the order of `pairs`."""
        return [f"log_switch[{i},{j}]" for i, j in self.pairs]

    def matrix(self, values: Floats) -> Floats:
        """Return a value for each of `pairs` as a matrix, with 0 elsewhere."""
        matrix = np.zeros((self.n, self.n))
        for pair, value in zip(self.pairs, values, strict=True):
            matrix[pair] = value
        return matrix
