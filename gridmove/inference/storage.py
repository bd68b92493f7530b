"""The fit's file: one NetCDF file with a group for each kind of input. See docs/saving.md."""

import os
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridmove._core import store
from gridmove.data.fields.collection import Fields
from gridmove.data.logbooks.effort import Effort
from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import GridmoveWarning
from gridmove.inference import fit_file
from gridmove.inference.fit_like import FitLike
from gridmove.inference.outdated import version_1_audit
from gridmove.likelihood.observations.audit import Audit
from gridmove.model.settings import from_settings, to_settings
from gridmove.space.grid import Grid
from gridmove.stats.details import Details

_KIND = fit_file.Kind("gridmove fit", 2, "Fit.save")
_MATRICES = ("covariance", "robust_covariance")
_PLAIN = ("fixed", "nll", "converged", "message", "evaluations")


def save(fit: FitLike, path: str | os.PathLike[str]) -> None:
    """Write a fit."""
    model, pair = fit.model, ("parameter", "other_parameter")
    notes = {name: getattr(fit, name) for name in _PLAIN}
    notes |= {"names": list(fit.estimate.index), "model": to_settings(model)}
    notes |= {"settings": to_settings(fit.settings), "details": fit.details.to_settings()}
    notes |= {"usable": fit.audit.usable, "outdated": fit.audit.outdated}
    root = xr.Dataset(
        {name: ("parameter", column.to_numpy()) for name, column in fit.parameters.items()}
        | {"gradient": ("parameter", fit.gradient.to_numpy())}
        | {name: (pair, getattr(fit, name).to_numpy()) for name in _MATRICES}
        | store.pack_json(notes, "fit_settings"),
        coords={"parameter": np.array(fit.estimate.index, dtype=object)},
        attrs=_KIND.attributes(),
    )
    audit = store.pack_frame(fit.audit.table, "audit") | store.pack_json(fit.audit.counts, "counts")
    if fit.audit.tracks is not None:
        audit |= store.pack_frame(fit.audit.tracks, "fixes")
    inputs: dict[str, Any] = {
        "grid": model.grid,
        "fields": model.fields,
        "effort": model.mortality and model.mortality.effort,
        "tags": fit.tags,
        "tracks": fit.tracks,
    }
    fit_file.write(path, root, inputs, audit=xr.Dataset(audit))


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a fit's attributes, and warn if corrected rules would now give other estimates."""
    parts = fit_file.read(path, _KIND, _restore)
    if outdated := parts["audit"].outdated:
        message = f"{path}: {' '.join(outdated)} Read the data afresh, and fit again."
        warnings.warn(message, GridmoveWarning, stacklevel=3)
    return parts


def _restore(groups: dict[str, xr.Dataset]) -> dict[str, Any]:
    root, grid = groups[""], Grid.from_dataset(groups["grid"])
    notes = store.unpack_json(root, "fit_settings")
    data: dict[str, Any] = {"Grid": grid}
    if "fields" in groups:
        data["Fields"] = Fields.from_dataset(groups["fields"], grid)
    if "effort" in groups:
        data["Effort"] = Effort.from_dataset(groups["effort"], grid)
    names = notes["names"]
    parts: dict[str, Any] = {
        **{name: notes[name] for name in _PLAIN},
        **{n: pd.Series(root[n].to_numpy(), names, name=n) for n in ("estimate", "gradient")},
        "fixed": tuple(notes["fixed"]),
        "details": Details.from_settings(notes.get("details")),
        **{name: pd.DataFrame(root[name].to_numpy(), names, names) for name in _MATRICES},
        "settings": from_settings(notes["settings"], data),
        "model": from_settings(notes["model"], data),
        "tags": Tags.from_dataset(groups["tags"]) if "tags" in groups else None,
        "tracks": Tracks.from_dataset(groups["tracks"]) if "tracks" in groups else None,
        "audit": Audit(
            store.unpack_json(groups["audit"], "counts"),
            store.unpack_frame(groups["audit"], "audit"),
            data["Effort"].audit if "Effort" in data else None,
            store.unpack_frame(groups["audit"], "fixes") if "tracks" in groups else None,
            notes.get("usable"),
            tuple(notes.get("outdated", ())),
        ),
    }
    if root.attrs["format_version"] == 1:
        parts["audit"] = version_1_audit(
            *(parts[x] for x in ("audit", "model", "tags", "settings"))
        )
    return parts
