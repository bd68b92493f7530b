"""The tag model, the effort and the months that a surplus production model is built on."""

from typing import Any

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove._core.calendar import (
    month_ending,
    month_holding,
)
from gridmove._core.types import Ints
from gridmove.data.dates.arguments import read_month_range
from gridmove.data.dates.parser import month_label
from gridmove.data.logbooks.effort import Effort
from gridmove.errors import InputError
from gridmove.inference.result import Fit
from gridmove.model.model import Model
from gridmove.population.production.places import GridPlaces


def tag_model(movement: Any) -> tuple[Model, pd.Series, Fit | None]:
    """Return the tag model, its parameters, and the fit that they come from, if any."""
    fit = movement if isinstance(movement, Fit) else None
    pair = (fit.model, fit.estimate) if fit else movement
    if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[0], Model)):
        raise InputError(
            f"movement is a {type(movement).__name__}. Give what gm.fit returns, or a pair "
            "(model, parameters)."
        )
    model = pair[0].placed(pair[1])
    return model, pd.Series(validation.as_vector(pair[1], model.names), model.names), fit


def chosen_months(models: list[Model], effort: Effort, months: Any) -> Ints:
    """Return the months asked for, or all that the effort and the models' fields share."""
    fields = [model.field(name) for model in models for name in model.field_names]
    spans = [span for span in (effort.span, *(x.span for x in fields)) if span is not None]
    starts, ends = zip(*spans, strict=True)
    first, last = int(month_holding(max(starts))), int(month_ending(min(ends)))
    if first > last:
        raise InputError(f"{effort.source} and the model's fields have no month in common.")
    if months is None:
        return np.arange(first, last + 1)
    start, end = read_month_range(months)[[0, -1]]
    if not first <= start <= end <= last:
        raise InputError(
            f"months is {months!r}. Give (first, last) from {month_label(first)} to "
            f"{month_label(last)}, which the effort and the fields cover."
        )
    return np.arange(start, end + 1)


def chosen_effort(
    model: Model, effort: Effort | None, catchability: str
) -> tuple[Effort, dict[str, str]]:
    """Return the effort, and the fleet that takes over each pooled one."""
    mortality = model.mortality
    if mortality is not None and mortality.catch_units is not None:
        if catchability == "tags" or effort is None:
            raise InputError(
                "A tag model from Mortality.from_catch has no effort or catchability. Give effort= "
                "and catchability='estimate'."
            )
    elif catchability == "tags" and (
        mortality is None or mortality.conditional or effort is not None
    ):
        raise InputError(
            "catchability='tags' needs a tag model with a Mortality that is not conditional, "
            "and uses that model's effort. Otherwise give effort= and catchability='estimate'."
        )
    if effort is None and mortality is not None:
        return mortality.fishing, mortality.pooled
    if not isinstance(effort, Effort):
        raise InputError("Give effort=gm.read_effort(source, grid).")
    if len(effort.breaks):
        raise InputError(
            f"The surplus production model steps by whole months. Read {effort.source} with "
            "time_step='month'."
        )
    if not effort.grid.same_as(model.grid):
        raise InputError(f"{effort.source} was read for another grid. Pass the model's grid.")
    return effort, {}


def placed_effort(
    effort: Effort, places: GridPlaces, months: Ints, step: int
) -> tuple[tuple[str, ...], pd.DataFrame]:
    """Return the fleets, and the rows of effort with each one's fleet number, step and place."""
    table, (first, last) = effort.table, months[[0, -1]]
    rows = table.loc[
        table["month"].between(first, last) & (table["cell"] >= 0) & (table["effort"] > 0),
        ["month", "lon", "lat", "fleet", "effort", "cell", "status"],
    ]
    rows = rows.assign(place=places.of_rows(rows), step=(rows["month"] - first) // step)
    if (outside := rows["place"] < 0).any():
        lon, lat = rows.loc[outside, ["lon", "lat"]].iloc[0]
        raise InputError(
            f"{outside.sum():,} rows of {effort.source} are outside the mesh, the first "
            f"at ({lon:g}, {lat:g}). Extend the mesh, or pass effort= without those rows."
        )
    if rows.empty:
        raise InputError(f"{effort.source} has no effort in these months. Change months=.")
    fleets, number = np.unique(rows["fleet"].to_numpy(str), return_inverse=True)
    return tuple(fleets.tolist()), rows.assign(fleet=number).reset_index(drop=True)
