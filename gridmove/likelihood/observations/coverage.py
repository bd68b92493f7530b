"""Whether a model's fields and effort reach the places and times of the observations."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core.calendar import datetimes, month_holding, month_labels
from gridmove._core.types import Floats, Ints
from gridmove._core.wording import respelt
from gridmove.errors import InputError
from gridmove.likelihood.observations.audit import Notes
from gridmove.model.model import Model
from gridmove.model.rates.losses import ALL_FLEETS


def inputs_end(model: Model) -> float:
    """Return the time until which the model can be evaluated, which may be infinity."""
    return min((end for _, _, end in model.time_spans), default=np.inf)


def fleet_numbers(
    model: Model, names: pd.Series, notes: Notes | None = None
) -> tuple[Ints, NDArray[np.bool_]]:
    """Return each fleet's number, or ALL_FLEETS, and whether it is named but not in the model.

    With `other_fleets="estimate"`, a fleet with no effort has the number of "other".
    """
    if (mortality := model.mortality) is None:
        return np.full(len(names), ALL_FLEETS), np.zeros(len(names), dtype=bool)
    codes, distinct = pd.factorize(names)
    known = {fleet: j for j, fleet in enumerate(mortality.fleets)} | {"": ALL_FLEETS}
    rest = ALL_FLEETS if mortality.other is None else mortality.other
    typed = respelt(distinct, [*mortality.fleets, *mortality.pooled])
    if notes is not None and typed:
        pairs = ", ".join(f"{a!r} as {b!r}" for a, b in typed.items())
        notes.add(names.isin(list(typed)).to_numpy(), f"fleets taken to be the effort's: {pairs}")
    spelt = [typed.get(name, name) for name in distinct]
    numbers = np.array([known.get(mortality.pooled.get(n, n), rest) for n in spelt])[codes]
    return numbers, (numbers < 0) & np.asarray(distinct != "")[codes]


def check_covered(
    model: Model,
    time: Floats,
    cells: Ints,
    counted: NDArray[np.bool_],
    what: str,
    name_rows: Callable[[NDArray[np.bool_]], str],
) -> None:
    """Refuse counted observations that the fields or the effort do not cover."""
    label = _month_label if model.timeline.monthly else day_label
    for source, start, end in model.time_spans:
        if (beyond := counted & ((time < start) | (time >= end))).any():
            raise InputError(
                f"{name_rows(beyond)}: {source} does not cover these {what}. It runs from "
                f"{label(start)} to {label(end - 1)}, and they from {label(time[beyond].min())} "
                f"to {label(time[beyond].max())}. Extend it, or remove those {what}."
            )
    for name in model.field_names:
        if (beyond := counted & (cells >= 0) & ~model.field(name).covered[cells]).any():
            raise InputError(
                f"{name_rows(beyond)}: the field {name!r} does not cover the places of these "
                f"{what}. Use a wider field, or a smaller grid."
            )


def land_advice(on_land: NDArray[np.bool_]) -> str:
    """Return a sentence to add to a message, if most of some positions are on the grid's land."""
    advice = " Most are on land: for an animal that crosses land, make the grid with land=None."
    return advice * bool(on_land.mean() > 0.5)


def day_label(time: float) -> str:
    """Return the day that holds a time, such as ``2020-03-14``."""
    return str(datetimes(np.floor(time)).astype("M8[D]"))


def _month_label(time: float) -> str:
    return str(month_labels(month_holding(time)))
