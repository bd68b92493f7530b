"""The fractions that move between regions, and how far a program's parameters miss them."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

from gridmove._core.types import Floats
from gridmove.errors import GridmoveWarning

_NOTICED = 0.01  # an error in a fraction from which a warning is given


class Transfers(NamedTuple):
    """Movement for each *class* of fish, which has a length and may have an age."""

    fractions: Floats  # (classes, seasons, origins, destinations)
    regions: list[str]
    seasons: list[str]  # each one's months
    years: Floats  # each season's duration
    classes: list[str]  # in words
    ages: Floats | None

    def legend(self) -> list[str]:
        """Return comments that give the numbers of the regions and seasons."""
        return [
            comment(f"{kind} {number}: {name}")
            for kind, names in (("Region", self.regions), ("Season", self.seasons))
            for number, name in enumerate(names, 1)
        ]


def comment(text: str) -> str:
    """Return text as a comment of one line."""
    return "# " + " ".join(text.split())


def row(values: Iterable[float]) -> str:
    """Return numbers as a line."""
    return " ".join(f"{x + 0:.10g}" for x in values)


def misfit(error: float, what: str, remedy: str) -> str:
    """Return a comment on the largest error of a fraction, and warn if it matters."""
    text = f"{what} give the fractions back to within {error:.1g}."
    if error > _NOTICED:
        text = f"{what} miss a fraction of movement by as much as {error:.3f}. {remedy}"
        warnings.warn(text, GridmoveWarning, stacklevel=4)
    return comment(text)
