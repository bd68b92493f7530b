"""The parts that every kind of fit's file shares: its root group, and a model with its inputs."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridmove._core import store
from gridmove.data.fields.collection import Fields
from gridmove.data.logbooks.effort import Effort
from gridmove.inference.estimates import Estimates
from gridmove.inference.fit_file import Kind
from gridmove.model.model import Model
from gridmove.space.grid import Grid
from gridmove.stats.details import Details

_MATRICES = ("covariance", "robust_covariance")
_PLAIN = ("fixed", "nll", "converged", "message", "evaluations")


def pack_root(fit: Estimates, kind: Kind, notes: dict[str, Any]) -> xr.Dataset:
    """Return the root group: the estimates, and as JSON the rest of the result and the `notes`."""
    names, pair = list(fit.estimate.index), ("parameter", "other_parameter")
    shared = {name: getattr(fit, name) for name in _PLAIN}
    shared |= {"names": names, "details": fit.details.to_settings()}
    return xr.Dataset(
        {name: ("parameter", column.to_numpy()) for name, column in fit.parameters.items()}
        | {"gradient": ("parameter", fit.gradient.to_numpy())}
        | {name: (pair, getattr(fit, name).to_numpy()) for name in _MATRICES}
        | store.pack_json(shared | notes, "fit_settings"),
        coords={"parameter": np.array(names, dtype=object)},
        attrs=kind.attributes(),
    )


def unpack_root(root: xr.Dataset) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the attributes that every kind of fit has, and the notes."""
    notes = store.unpack_json(root, "fit_settings")
    names = notes.get("names") or root["parameter"].to_numpy().tolist()
    results = {
        **{name: notes[name] for name in _PLAIN},
        **{n: pd.Series(root[n].to_numpy(), names, name=n) for n in ("estimate", "gradient")},
        **{name: pd.DataFrame(root[name].to_numpy(), names, names) for name in _MATRICES},
        "fixed": tuple(notes["fixed"]),
        "details": Details.from_settings(notes.get("details")),
    }
    return results, notes


def model_inputs(model: Model) -> dict[str, Any]:
    """Return a model's data, by the name of each one's group."""
    effort = model.mortality and model.mortality.effort
    return {"grid": model.grid, "fields": model.fields, "effort": effort}


def unpack_inputs(groups: dict[str, xr.Dataset]) -> dict[str, Any]:
    """Return a model's data, by the name of each one's type, as `from_settings` takes them."""
    grid = Grid.from_dataset(groups["grid"])
    data: dict[str, Any] = {"Grid": grid}
    if "fields" in groups:
        data["Fields"] = Fields.from_dataset(groups["fields"], grid)
    if "effort" in groups:
        data["Effort"] = Effort.from_dataset(groups["effort"], grid)
    return data
