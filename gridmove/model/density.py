"""Catch in place of effort, and one over density in place of catchability."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from gridmove._core.types import Floats
from gridmove._core.wording import name_rows, quote_all
from gridmove.data.logbooks.catch import Catch
from gridmove.data.logbooks.effort import Effort
from gridmove.errors import InputError
from gridmove.model.lengths import Constant, LengthClasses
from gridmove.model.terms.base import Term
from gridmove.model.terms.groups import Behaviours, grouping_of
from gridmove.model.terms.uses import checked_terms

LEVEL = "log_density"
EVERY_FLEET = -1  # the fleet of a term of density


@dataclass(frozen=True)
class PerDensity(Constant):
    """A fleet's selectivity over density. Its first parameter is the level of log density."""

    shape: Constant

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        """Whether it changes with every centimetre."""
        return self.shape.smooth

    def names(self, level: str, shape: str) -> list[str]:
        """Return the names of the parameters."""
        return self.shape.names(level, shape)

    def start(self, level: float, lengths: Floats) -> tuple[list[float], list[float]]:
        """Return start values and scales."""
        (first, *others), scales = self.shape.start(level, lengths)
        return [-first, *others], scales

    def log_curve(self, values: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """Return the log of the curve, and its slopes."""
        signs = np.r_[-1.0, np.ones(len(values) - 1)]
        logs, slopes = self.shape.log_curve(signs * values, lengths)
        return logs, signs[:, None] * slopes


def as_effort(catch: Catch) -> Effort:
    """Return the catch as a table of effort, so that all that reads effort reads it."""
    if not isinstance(catch, Catch):
        raise InputError(
            "Mortality.from_catch needs what gm.read_catch(source, grid) returns, not a "
            f"{type(catch).__name__}."
        )
    parts = {field.name: getattr(catch, field.name) for field in fields(Effort) if field.init}
    table = catch.table.drop(columns="effort", errors="ignore").rename(columns={"catch": "effort"})
    return Effort(**parts | {"table": table})


def as_catch(effort: Effort, units: str) -> Catch:
    """Return the catch that `as_effort` was given."""
    parts = {field.name: getattr(effort, field.name) for field in fields(Effort) if field.init}
    return Catch(**parts | {"table": effort.table.rename(columns={"effort": "catch"})}, units=units)


def checked_density(given: Any) -> tuple[Term, ...]:
    """Return the terms of density. Whatever can stand in catchability can stand there."""
    try:
        terms = checked_terms(given, "catchability")
    except InputError as error:
        raise InputError(str(error).replace("catchability is", "density is", 1)) from None
    _refuse_behaviours(terms, "density")
    return terms


def relative_fishing(
    forms: dict[str, Any], terms: dict[str, tuple[Term, ...]], by_length: bool
) -> tuple[dict[str, Any], dict[str, tuple[Term, ...]]]:
    """Return each fleet's selectivity and terms, with no level left to rival that of density."""
    forms, terms = dict(forms), dict(terms)
    for fleet, form in forms.items():
        _refuse_behaviours(terms[fleet], "catchability")
        if by_length and (form is not None or joint_classes(terms[fleet])):
            raise InputError(
                "selectivity, or catchability by length, is not supported with catch_lengths, "
                "since the catch by length already shows what each fleet selects. Leave it out."
            )
        if isinstance(form, LengthClasses):  # as a term, its first class is the base
            forms[fleet], terms[fleet] = None, (*terms[fleet], form)
    return forms, terms


def _refuse_behaviours(terms: tuple[Term, ...], keyword: str) -> None:
    """Refuse an F that differs by behaviour, from which no total would follow."""
    if any(isinstance(part, Behaviours) for term in terms for part in grouping_of(term).parts):
        raise InputError(
            f"Behaviours in {keyword} are not supported by Mortality.from_catch, since the catch "
            "is not known by behaviour. Use them in movement or natural mortality."
        )


def joint_classes(terms: Any) -> LengthClasses | None:
    """Return the length classes within which none of these terms changes, if any has classes."""
    found = [x for term in terms for x in grouping_of(term).parts if isinstance(x, LengthClasses)]
    if not found:
        return None
    ends = min(x.edges[0] for x in found), max(x.edges[-1] for x in found)
    return LengthClasses(sorted({*ends, *(edge for x in found for edge in x.edges[1:-1])}))


def split_by_length(catch: Effort, column: str, terms: Any) -> dict[float, Effort]:
    """Return the catch of each length class that the terms have, by its least length."""
    table, classes = catch.table, joint_classes(terms)
    if classes is None:
        raise InputError(
            "catch_lengths gives the catch by length, so density must be by length too. Add "
            "gm.LengthClasses(...) to density."
        )
    if not isinstance(column, str) or column not in table:
        raise InputError(
            f"catch_lengths is {column!r}, which is no column of {catch.source}. It has "
            f"{quote_all(str(name) for name in table.columns if name != 'effort')}."
        )
    lengths = pd.to_numeric(table[column], errors="coerce").to_numpy(float)
    caught = ((table["cell"] >= 0) & (table["effort"] > 0)).to_numpy()
    if (bad := caught & ~(np.isfinite(lengths) & (lengths > 0))).any():
        raise InputError(
            f"{name_rows(catch.source, catch.row_unit, np.unique(table['row'][bad]))}: {column} is "
            f"{table[column][bad].iloc[0]!r}. Give every row with catch a length in cm, above 0."
        )
    group = classes.group(None, lengths)
    if empty := [words for k, words in enumerate(classes.words()) if k not in group[caught]]:
        raise InputError(
            f"{catch.source} has no catch of {empty[0]}, so its density cannot be estimated. Join "
            "that class to a neighbour."
        )
    return {
        edge: replace(catch, table=table.assign(effort=table["effort"] * (group == k)))
        for k, edge in enumerate([-np.inf, *classes.edges[1:-1]])
    }


def rates_at_length(
    parts: dict[float, Effort], whole: Effort, times: Floats, lengths: Floats
) -> Floats:
    """Return the catch a year of each length's class at its time, as (fleets, times, cells)."""
    rates = np.zeros((len(whole.fleets), len(times), whole.grid.n_cells))
    group = np.searchsorted(list(parts), lengths, side="right") - 1
    for k, part in enumerate(parts.values()):
        if len(own := np.flatnonzero(group == k)):
            fleets = np.array([whole.fleets.index(name) for name in part.fleets])
            rates[np.ix_(fleets, own)] = part.rates(np.arange(len(fleets)), times[own])
    return rates
