"""Whether a model's fields and effort reach the places and times of the observations."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core.types import Ints
from gridmove.data.dates.parser import month_label
from gridmove.errors import InputError
from gridmove.model.model import Model
from gridmove.model.rates.losses import ALL_FLEETS


def last_month(model: Model) -> int:
    """Return the last month in which the model can be evaluated."""
    return min((last for _, _, last in model.spans), default=np.iinfo(np.int32).max)


def fleet_numbers(model: Model, names: pd.Series) -> tuple[Ints, NDArray[np.bool_]]:
    """Return each fleet's number, or ALL_FLEETS, and whether it is named but has no effort."""
    if (mortality := model.mortality) is None:
        return np.full(len(names), ALL_FLEETS), np.zeros(len(names), dtype=bool)
    codes, distinct = pd.factorize(names)
    known = {fleet: j for j, fleet in enumerate(mortality.fleets)}
    numbers = np.array([known.get(mortality.pooled.get(n, n), ALL_FLEETS) for n in distinct])[codes]
    return numbers, (numbers < 0) & np.asarray(distinct != "")[codes]


def check_covered(
    model: Model,
    months: Ints,
    cells: Ints,
    counted: NDArray[np.bool_],
    what: str,
    name_rows: Callable[[NDArray[np.bool_]], str],
) -> None:
    """Refuse counted observations that the fields or the effort do not cover."""
    for source, first, last in model.spans:
        if (beyond := counted & ((months < first) | (months > last))).any():
            raise InputError(
                f"{name_rows(beyond)}: {source} does not cover these {what}. It runs from "
                f"{month_label(first)} to {month_label(last)}, and they from "
                f"{month_label(months[beyond].min())} to {month_label(months[beyond].max())}. "
                f"Extend it, or remove those {what}."
            )
    for name in model.field_names:
        if (beyond := counted & (cells >= 0) & ~model.field(name).covered[cells]).any():
            raise InputError(
                f"{name_rows(beyond)}: the field {name!r} does not cover the places of these "
                f"{what}. Use a wider field, or a smaller grid."
            )
