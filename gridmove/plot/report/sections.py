"""The parts that a report is made of, and the section that each type of result gets.

To give a type a section, register a function in a module that `gridmove.plot` imports::

    @section.register
    def _(result: Biomass) -> Section:
        return Section("Biomass", ["A sentence.", Picture(partial(biomass, result), "Caption.")])

All text is plain. The page escapes it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, singledispatch
from typing import TypeAlias

import pandas as pd

from gridmove.errors import InputError
from gridmove.inference.any_fit import AnyFit
from gridmove.inference.season_names import with_months
from gridmove.model.structure import Structure


@dataclass(frozen=True)
class Picture:
    """A plot, drawn by ``draw(ax=ax)``. Neighbours stand two to a row unless they are `wide`."""

    draw: Callable[..., object]
    caption: str
    wide: bool = False


@dataclass(frozen=True, eq=False)
class ReportTable:
    """Rows under the frame's column names, without its index. Numbers are rounded for reading."""

    frame: pd.DataFrame
    caption: str = ""


@dataclass(frozen=True)
class Caution:
    """A paragraph that the reader must not miss."""

    text: str


@dataclass(frozen=True)
class Folded:
    """Detail that stays closed until its title is clicked."""

    title: str
    blocks: Sequence["Block"]


Block: TypeAlias = str | Picture | ReportTable | Caution | Folded


@dataclass(frozen=True)
class Section:
    """A heading, with what stands under it. A string is a paragraph."""

    title: str
    blocks: Sequence[Block]


def estimates_blocks(fit: AnyFit, model: Structure | None = None) -> list[Block]:
    """Return what opens the section of any kind of fit: its checks, and then its estimates.

    A `model` gives the months of its seasons.
    """
    checks, table = fit.checks, fit.parameters
    if model is not None:
        table = table.rename(partial(with_months, model))
        checks = checks.assign(message=checks["message"].map(partial(with_months, model)))
    failed = checks[~checks["passed"]]
    return [
        f"{fit.message} {len(checks) - len(failed)} of {len(checks)} checks passed.",
        *(Caution(f"Failed: {row.message} Remedy: {row.remedy}") for row in failed.itertuples()),
        ReportTable(table.reset_index(), "Estimates, with 95% intervals."),
    ]


@singledispatch
def section(result: object) -> Section:
    """Return the section of a report that shows a result."""
    known = sorted(kind.__name__ for kind in section.registry if kind is not object)
    raise InputError(
        f"A report has no section for a {type(result).__name__}. After the path, give only "
        f"results of these types: {', '.join(known)}."
    )
