"""How effort becomes fishing mortality.

Each term adds to log F a sum of parameters times fixed arrays. `basis` returns those arrays, in a
shape that broadcasts to (parameters, months, cells).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove._core.types import Floats, Ints
from gridmove._core.wording import name_rows, quote_all
from gridmove.data.logbooks.effort import Effort
from gridmove.errors import InputError
from gridmove.model.terms.splines import Seasons, Spline, checked_knots, spline_basis

if TYPE_CHECKING:
    from gridmove.model.model import Model


class Setting(NamedTuple):
    """What a term may depend on."""

    model: "Model"
    months: Ints
    log_effort: Floats  # (months, cells): of effort density over the fleet's mean where it fishes


@dataclass(frozen=True)
class Trend:
    """Catchability that changes steadily. ``log_q[fleet].trend`` is its log change per year.

    `log_q` then holds in the middle of the effort table's span.
    """


@dataclass(frozen=True)
class Power:
    """F in proportion to effort density to the power ``1 + log_q[fleet].power``.

    Below 0, each unit of effort catches less where there is much. `log_q` holds at the fleet's mean
    effort per fished cell-month.
    """


@dataclass(frozen=True)
class EffortSpline:
    """Log catchability as a natural cubic spline of log effort density.

    Parameters
    ----------
    knots : sequence of float
        Rising multiples of the fleet's mean effort per fished cell-month. `log_q` holds at the
        first, and ``log_q[fleet].effort[k]`` is added at the others.
    """

    knots: Sequence[float] = (0.1, 1.0, 10.0)

    def __post_init__(self) -> None:
        knots = checked_knots(self.knots, "the effort spline")
        if isinstance(knots, int) or knots[0] <= 0:
            raise InputError(
                "Give the effort spline's knots as values above 0, such as [0.1, 1, 10]."
            )
        object.__setattr__(self, "knots", knots)


Term = Seasons | Trend | Power | EffortSpline | Spline


def term_names(term: Term, prefix: str) -> list[str]:
    """Return the names of a term's parameters."""
    if isinstance(term, Spline):
        return term.names(prefix)
    if isinstance(term, Seasons):
        return [f"{prefix}.season[{k}]" for k in range(1, term.count)]
    if isinstance(term, EffortSpline):
        return [f"{prefix}.effort[{k}]" for k in range(1, len(term.knots))]
    return [f"{prefix}.{'trend' if isinstance(term, Trend) else 'power'}"]


def basis(term: Term, setting: Setting) -> Floats:
    """Return what a unit of each of the term's parameters adds to log F."""
    model, months, log_effort = setting
    if isinstance(term, Spline):
        field = model.field(term.field)
        return spline_basis(model.knots(term), field.values[field.index(months)])
    if isinstance(term, Seasons):
        return np.eye(term.count)[1:, term.group(months, None), None]
    if isinstance(term, EffortSpline):
        return spline_basis(np.log(term.knots).tolist(), log_effort)
    if isinstance(term, Power):
        return log_effort[None]
    assert model.mortality is not None
    effort = model.mortality.effort
    return (months - (effort.first_month + effort.last_month) / 2)[None, :, None] / 12


@dataclass(frozen=True)
class EffortWeights:
    """Weights on the rows of effort, such as by vessel class.

    Parameters
    ----------
    column : str
        A column of the effort table.
    values : mapping, optional
        The weight of each value in that column. Without it, the column holds the weights.
    """

    column: str
    values: Mapping[object, float] | None = None

    def __post_init__(self) -> None:
        if self.values is not None:
            if not isinstance(self.values, Mapping):
                raise InputError("Give the effort's weights by class, such as {1: 0.3, 2: 1.0}.")
            weights = {
                _key(k): validation.number(w, f"The weight of {k!r}")
                for k, w in self.values.items()
            }
            object.__setattr__(self, "values", weights)

    def apply(self, effort: Effort) -> Effort:
        """Return the effort with each row weighted."""
        table = effort.table
        if self.column not in table:
            raise InputError(
                f"{effort.source} has no column {self.column!r} to weight by. It has "
                f"{quote_all(map(str, table.columns))}."
            )
        column = table[self.column]
        if self.values is None:
            weight = pd.to_numeric(column, errors="coerce").to_numpy(float)
        else:
            codes, classes = pd.factorize(column, use_na_sentinel=False)
            weight = np.array([self.values.get(_key(name), np.nan) for name in classes])[codes]
        counted = table["cell"].to_numpy() >= 0
        if (bad := counted & ~(np.isfinite(weight) & (weight >= 0))).any():
            raise InputError(
                f"{name_rows(effort.source, effort.row_unit, np.unique(table['row'][bad]))}: "
                f"{self.column} is {column[bad].iloc[0]!r}, which gives no weight. Give every row "
                "on the grid a weight of at least 0."
            )
        return replace(
            effort, table=table.assign(effort=table["effort"] * np.where(counted, weight, 1))
        )


def _key(value: object) -> str:
    """Spell a class alike whether it was read as text or as a number."""
    try:
        return f"{float(str(value)):.15g}"
    except ValueError:
        return str(value).strip()
