"""Maps of what a fit estimates."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gridmove._core.calendar import (
    DAYS_PER_YEAR,
    Timeline,
    days,
    month_dates,
    month_end,
    month_holding,
)
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.arguments import read_months
from gridmove.data.fields.field import Field
from gridmove.inference.fit_like import FitLike
from gridmove.likelihood.grid.plan import ranges
from gridmove.likelihood.observations.coverage import inputs_end
from gridmove.model.model import Model
from gridmove.model.rates.maps import Maps
from gridmove.stats.uncertainty import delta_method


def chosen_months(fit: FitLike, months: Any) -> Ints:
    """Return the months asked for, or those from the fit's first release to its last horizon."""
    if months is None:
        first, last = np.inf, -np.inf
        if fit.tags is not None:
            released = fit.tags.table.loc[(fit.audit.table["status"] != "left out").to_numpy()]
            time = (days(released["release_start"]) + days(released["release_end"])) / 2
            first, last = time.min(), time.max() + fit.model.max_years * DAYS_PER_YEAR
        if fit.tracks is not None and fit.audit.tracks is not None:
            used = (fit.audit.tracks["status"] == "used").to_numpy()[: len(fit.tracks)]
            time = days(fit.tracks.table["start"])[used]
            first, last = min(first, time.min()), max(last, time.max())
        if fit.tracks is None and fit.model.mortality:
            last = min(last, fit.model.mortality.returns_end - 1)
        last = min(last, inputs_end(fit.model) - 1)
        return Timeline().between(first, float(month_end(month_holding(last))))
    return read_months(months)


def chosen_length(fit: FitLike, length: float | None) -> float | None:
    """Return the length asked for, or if rates depend on length, the mean at release."""
    if length is not None or not fit.model.uses_length:
        return length
    source = fit.tracks if fit.tags is None else fit.tags
    assert source is not None
    table = source.table.dropna(subset="release_length")
    return float(np.average(table["release_length"], weights=table.get("count")))


def covered(
    model: Model, times: Floats, fields: Iterable[Field] | None = None
) -> NDArray[np.bool_]:
    """Return whether some fields, or by default all of a model's inputs, hold at each time."""
    spans = [span for _, *span in model.time_spans] if fields is None else []
    inside = np.ones(len(times), dtype=bool)
    for field in map(model.field, model.field_names) if fields is None else fields:
        spans += [list(field.span)] if field.span else []
        for start, end in field.gaps:
            inside &= (times < start) | (end <= times)
    for start, end in spans:
        inside &= (start <= times) & (times < end)
    return inside


def known_months(fit: FitLike, months: Any) -> Ints:
    """Return `chosen_months`, by default without those that lie in a gap of a field."""
    chosen = chosen_months(fit, months)
    if months is not None:
        return chosen
    line = fit.model.timeline
    layers = MonthlyMeans(line, chosen).layers
    return np.unique(line.month(layers[covered(fit.model, line.middle(layers))]))


class MonthlyMeans:
    """The layers of some months, and the mean over each month of what they hold.

    Given the `model`, only the part of a month that its inputs cover counts, if there is any.

    Attributes
    ----------
    layers, month, weights : numpy.ndarray
        The layers, each one's place in the months, and its share of that month.
    """

    def __init__(self, timeline: Timeline, months: Ints, model: Model | None = None) -> None:
        first = timeline.first_of(months)
        month, step = ranges(timeline.holding(month_end(months)) - first)
        layers = first[month] + step
        if model is not None:
            inside = covered(model, timeline.middle(layers))
            kept = inside | (np.bincount(month, inside) == 0)[month]
            layers, month = layers[kept], month[kept]
        self.layers, self.month, years = layers, month, timeline.years(layers)
        self.weights = years / np.bincount(month, years)[month]
        self._starts = np.flatnonzero(np.diff(month, prepend=-1))

    def __call__(self, values: Floats) -> Floats:
        """Return the means of an array that ends in (layers, states)."""
        if len(self.layers) == len(self._starts):
            return values
        return np.add.reduceat(values * self.weights[:, None], self._starts, axis=-2)


def predict(fit: FitLike, months: Any, length: float | None) -> xr.Dataset:
    """Return the maps with their standard errors. Where inputs change in a month, its mean."""
    model, grid, months = fit.model, fit.model.grid, known_months(fit, months)
    length, n_behaviours = chosen_length(fit, length), model.n_behaviours
    fleets = model.mortality.fleets if model.mortality else ()
    require_memory(
        8.0 * grid.sea.size * n_behaviours * len(months) * (8 * (4 + len(fleets)) + 14),
        f"Predicting {len(months):,} months",
        "Ask for fewer with months=.",
    )
    # No more layers at once than there are months, or than one month has.
    at_once = len(months) ** 2 // len(MonthlyMeans(model.timeline, months).layers) or 1
    parts = [_maps(fit, months[j : j + at_once], length) for j in range(0, len(months), at_once)]
    unit = "degree" if grid.crs is None else "km"
    described = {
        "habitat": ((), "habitat preference", f"{unit}2 year-1"),
        "diffusion": ((), "diffusion", f"{unit}2 year-1"),
        "drift": (("component",), "drift by taxis and currents", f"{unit} year-1"),
        "F": (("fleet",), "fishing mortality", "year-1"),
        "M": ((), "natural mortality", "year-1"),
    }
    coords = {
        "time": month_dates(months),
        "component": ["east", "north"] if grid.crs is None else ["x", "y"],
        **({"fleet": list(fleets)} if fleets else {}),
        **({"behaviour": np.arange(n_behaviours)} if n_behaviours > 1 else {}),
        **({} if length is None else {"length": ((), length, {"units": "cm"})}),
        **grid.coords(),
    }
    variables = {}
    for name in parts[0][0]:
        leading, meaning, units = described[name]
        for k, (suffix, words) in enumerate((("", ""), ("_se", "standard error of "))):
            array = np.concatenate([part[k][name] for part in parts], axis=-2)
            dims = (*leading, "time", *grid.dims)
            if n_behaviours > 1:
                array = np.moveaxis(array.reshape(*array.shape[:-1], n_behaviours, -1), -2, 0)
                dims = ("behaviour", *dims)
            attrs = {"long_name": words + meaning, "units": units}
            variables[name + suffix] = (dims, grid.to_map(array), attrs)
    return xr.Dataset(variables, coords)


def _maps(fit: FitLike, months: Ints, length: float | None) -> tuple[dict[str, Floats], ...]:
    mean = MonthlyMeans(fit.model.timeline, months, fit.model)
    maps = Maps(fit.model, mean.layers, length)
    return delta_method(
        lambda theta: {name: mean(value) for name, value in maps(theta).items()},
        fit.estimate.to_numpy(),
        fit.covariance.to_numpy(),
    )
