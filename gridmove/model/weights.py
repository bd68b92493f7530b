"""Weights on the rows of effort."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove._core.wording import name_rows, quote_all
from gridmove.data.logbooks.effort import Effort
from gridmove.errors import InputError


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
