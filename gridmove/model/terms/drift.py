"""Terms that have a direction: currents, free drift, and diffusion that differs by axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gridmove._core.calendar import SECONDS_PER_YEAR
from gridmove._core.types import Ints
from gridmove.errors import InputError
from gridmove.model.terms.base import Term
from gridmove.model.terms.covariates import Covariates
from gridmove.model.terms.groups import Grouping, checked_by, grouping_of


@dataclass(frozen=True)
class Currents(Term):
    """Drift with the current, times the parameter `advection`.

    Parameters
    ----------
    east, north : str
        The fields that hold the current towards true east and north, in m/s.
    by : Seasons, LengthClasses, Regions, Behaviours or a list of them, optional
        Gives each group, or each combination of groups, a parameter of its own.
    name : str, optional
        Tells a second current apart, whose parameter is then ``advection.NAME``.
    """

    east: str
    north: str
    by: Grouping | Sequence[Grouping] | None = None
    name: str = ""
    stands_in: ClassVar[tuple[str, ...]] = ("advection",)

    def __post_init__(self) -> None:
        if not all(isinstance(text, str) for text in (self.east, self.north, self.name)):
            raise InputError("Currents takes the names of two fields, as in Currents('uo', 'vo').")
        object.__setattr__(self, "by", checked_by(self.by))

    @property
    def fields(self) -> Sequence[str]:
        """The two fields."""
        return self.east, self.north

    @property
    def names(self) -> list[str]:
        """The names of its parameters."""
        return [self.named("")[0] + suffix for suffix in grouping_of(self).suffixes()]

    def labels(self) -> list[str]:
        """Return the label of its one parameter."""
        return [self.name]

    def named(self, prefix: str) -> list[str]:
        """Return the one name that serves both directions."""
        return super().named("advection")

    def basis(self, at: Covariates) -> list[ArrayLike]:
        """Return the current towards east or north, in the grid's units a year."""
        speed = SECONDS_PER_YEAR / 1000 / at.grid.km_per_unit
        return [speed * at.field(getattr(self, at.predictor))]

    def scales(self, at: Covariates) -> ArrayLike:
        """Return the share of the current that drifts a fish by one unit a year."""
        speed = np.sqrt(np.mean([np.mean(at.field(name) ** 2) for name in self.fields]))
        return at.grid.km_per_unit * 1000 / SECONDS_PER_YEAR / speed if speed else 1.0

    def changes(self, at: Covariates) -> Ints:
        """Return the layers of the field."""
        return at.rows(getattr(self, at.predictor))

    def describe(self, what: str) -> list[str]:
        """Return the meaning of its parameter."""
        return [f"Drift as a share of the {self.name} current".replace("  ", " ")]


@dataclass(frozen=True)
class Drift(Term):
    """A free velocity, ``drift.east`` and ``drift.north``, as a term of `advection`.

    Both are in degrees of latitude a year, or on a projected grid in km a year.

    Parameters
    ----------
    by : Seasons, LengthClasses, Regions, Behaviours or a list of them, optional
        Gives each group, or each combination of groups, a velocity of its own.

    Examples
    --------
    >>> gm.Model(grid, advection=gm.Drift()).names
    ['log_diffusion', 'drift.east', 'drift.north']
    """

    by: Grouping | Sequence[Grouping] | None = None
    stands_in: ClassVar[tuple[str, ...]] = ("advection",)

    def __post_init__(self) -> None:
        object.__setattr__(self, "by", checked_by(self.by))

    def labels(self) -> list[str]:
        """Return the label of its one parameter in each direction."""
        return [""]

    def basis(self, at: Covariates) -> list[ArrayLike]:
        """Return 1."""
        return [1.0]

    def describe(self, what: str) -> list[str]:
        """Return the meaning of its parameter."""
        return [what.capitalize()]


@dataclass(frozen=True)
class Anisotropy(Term):
    """A diffusion term: north-south D is ``exp(log_diffusion.north_south)`` times east-west D.

    On a projected grid the two directions are its y and x.
    """

    stands_in: ClassVar[tuple[str, ...]] = ("diffusion",)

    def labels(self) -> list[str]:
        """Return the label of its parameter."""
        return ["north_south"]

    def basis(self, at: Covariates) -> list[ArrayLike]:
        """Return 1, which is added to log D along y alone."""
        return [1.0]

    def describe(self, what: str) -> list[str]:
        """Return the meaning of its parameter."""
        return ["Log of north-south over east-west diffusion"]
