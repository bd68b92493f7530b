"""Maps of what a fit estimates."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from gridmove._core.calendar import DAYS_PER_YEAR, days, month_holding
from gridmove._core.memory import require_memory
from gridmove._core.types import Ints
from gridmove.data.dates.arguments import read_months
from gridmove.likelihood.observations.coverage import inputs_end
from gridmove.model.rates.maps import Maps
from gridmove.stats.uncertainty import delta_method

if TYPE_CHECKING:
    from gridmove.inference.result import Fit


def chosen_months(fit: "Fit", months: Any) -> Ints:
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
        return np.arange(int(month_holding(first)), int(month_holding(last)) + 1)
    return read_months(months)


def chosen_length(fit: "Fit", length: float | None) -> float | None:
    """Return the length asked for, or if rates depend on length, the mean at release."""
    if length is not None or not fit.model.uses_length:
        return length
    source = fit.tracks if fit.tags is None else fit.tags
    assert source is not None
    table = source.table.dropna(subset="release_length")
    return float(np.average(table["release_length"], weights=table.get("count")))


def predict(fit: "Fit", months: Any, length: float | None) -> xr.Dataset:
    """Return the maps with their standard errors."""
    model, grid, months = fit.model, fit.model.grid, chosen_months(fit, months)
    length = chosen_length(fit, length)
    fleets = model.mortality.fleets if model.mortality else ()
    require_memory(
        8.0 * grid.sea.size * len(months) * (8 * (4 + len(fleets)) + 14),
        f"Predicting {len(months):,} months",
        "Ask for fewer with months=.",
    )
    values, errors = delta_method(
        Maps(model, months, length), fit.estimate.to_numpy(), fit.covariance.to_numpy()
    )
    unit = "degree" if grid.crs is None else "km"
    described = {
        "habitat": ((), "habitat preference", f"{unit}2 year-1"),
        "diffusion": ((), "diffusion", f"{unit}2 year-1"),
        "drift": (("component",), "drift by taxis and currents", f"{unit} year-1"),
        "F": (("fleet",), "fishing mortality", "year-1"),
    }
    coords = {
        "time": months.astype("M8[M]").astype("M8[s]"),
        "component": ["east", "north"] if grid.crs is None else ["x", "y"],
        **({"fleet": list(fleets)} if fleets else {}),
        **({} if length is None else {"length": ((), length, {"units": "cm"})}),
        **grid.coords(),
    }
    variables = {}
    for name, value in values.items():
        leading, meaning, units = described[name]
        for suffix, array, words in (("", value, ""), ("_se", errors[name], "standard error of ")):
            attrs = {"long_name": words + meaning, "units": units}
            variables[name + suffix] = ((*leading, "time", *grid.dims), grid.to_map(array), attrs)
    return xr.Dataset(variables, coords)
