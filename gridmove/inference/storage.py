"""The fit's file: one NetCDF file with a group for each kind of input. See docs/saving.md."""

import os
import warnings
from typing import Any

import numpy as np
import xarray as xr

from gridmove._core import store
from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import GridmoveWarning
from gridmove.inference import fit_file
from gridmove.inference.fit_like import FitLike
from gridmove.inference.outdated import version_1_audit
from gridmove.inference.saved_estimates import model_inputs, pack_root, unpack_inputs, unpack_root
from gridmove.likelihood.observations.audit import Audit
from gridmove.model.settings import from_settings, to_settings

_KIND = fit_file.Kind("gridmove fit", 2, "Fit.save")


def save(fit: FitLike, path: str | os.PathLike[str]) -> None:
    """Write a fit."""
    notes = {"model": to_settings(fit.model), "settings": to_settings(fit.settings)}
    notes |= {"usable": fit.audit.usable, "outdated": fit.audit.outdated}
    audit = store.pack_frame(fit.audit.table, "audit") | store.pack_json(fit.audit.counts, "counts")
    if fit.audit.tracks is not None:
        audit |= store.pack_frame(fit.audit.tracks, "fixes")
    inputs = model_inputs(fit.model) | {"tags": fit.tags, "tracks": fit.tracks}
    fit_file.write(path, pack_root(fit, _KIND, notes), inputs, audit=xr.Dataset(audit))


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a fit's attributes, and warn if corrected rules would now give other estimates."""
    parts = fit_file.read(path, _KIND, _restore)
    if outdated := parts["audit"].outdated:
        message = f"{path}: {' '.join(outdated)} Read the data afresh, and fit again."
        warnings.warn(message, GridmoveWarning, stacklevel=3)
    return parts


def _restore(groups: dict[str, xr.Dataset]) -> dict[str, Any]:
    (parts, notes), data = unpack_root(groups[""]), unpack_inputs(groups)
    parts |= {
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
    if groups[""].attrs["format_version"] == 1:
        undetermined = parts["estimate"].index[np.isnan(np.diag(parts["covariance"]))]
        inputs = parts["model"], parts["tags"], parts["settings"]
        parts["audit"] = version_1_audit(parts["audit"], *inputs, list(undetermined))
    return parts
