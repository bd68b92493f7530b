"""An age-structured fit's file: one NetCDF file with a group for each kind of input."""

import os
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from gridmove._core import store
from gridmove.data.fields.collection import Fields
from gridmove.data.logbooks.catch import Catch
from gridmove.data.logbooks.effort import Effort
from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.inference import fit_file
from gridmove.model.settings import from_settings, to_settings
from gridmove.population.ages.compositions import Compositions
from gridmove.population.ages.habitat import Habitat
from gridmove.population.ages.life import LifeHistory
from gridmove.population.ages.model import AgeModel
from gridmove.population.ages.objective import AgeObjective
from gridmove.space.grid import Grid

if TYPE_CHECKING:
    from gridmove.population.ages.fitting import AgeFit

_KIND = fit_file.Kind("gridmove age-structured fit", 1, "AgeFit.save")
_SERIES, _MATRICES = ("estimate", "gradient"), ("covariance", "robust_covariance")
_PLAIN = ("fixed", "nll", "converged", "message", "evaluations")
_OPTIONS = ("mortality_by", "spin_up_years", "spin_up_effort")
RESULTS = (*_SERIES, *_MATRICES, *_PLAIN)


def save(fit: "AgeFit", path: str | os.PathLike[str]) -> None:
    """Write a fit."""
    stock, objective = fit.stock, fit.objective
    notes = {name: getattr(fit, name) for name in _PLAIN} | {
        "model": to_settings(stock.model),
        "life": asdict(stock.life),
        "habitat": stock.habitat and asdict(stock.habitat),
        "options": {name: getattr(stock, name) for name in _OPTIONS},
        "settings": to_settings(objective.settings),
    }
    root = xr.Dataset(
        {name: ("parameter", getattr(fit, name).to_numpy()) for name in _SERIES}
        | {name: (("parameter", "other"), getattr(fit, name).to_numpy()) for name in _MATRICES}
        | store.pack_json(notes, "fit_settings"),
        coords={"parameter": np.array(objective.names, dtype=object)},
        attrs=_KIND.attributes(),
    )
    inputs: dict[str, Any] = {
        "grid": stock.model.grid,
        "fields": stock.model.fields,
        "effort": stock.fishery.effort,
        **{name: getattr(objective, name) for name in ("catch", "lengths", "tags", "tracks")},
    }
    fit_file.write(path, root, inputs)


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a fit's attributes."""
    return fit_file.read(path, _KIND, _restore)


def _restore(groups: dict[str, xr.Dataset]) -> dict[str, Any]:
    root, grid = groups[""], Grid.from_dataset(groups["grid"])
    notes, names = store.unpack_json(root, "fit_settings"), root["parameter"].to_numpy().tolist()
    data: dict[str, Any] = {"Grid": grid, "Effort": Effort.from_dataset(groups["effort"], grid)}
    if "fields" in groups:
        data["Fields"] = Fields.from_dataset(groups["fields"], grid)
    stock = AgeModel(
        from_settings(notes["model"], data),
        LifeHistory(**notes["life"]),
        notes["habitat"] and Habitat(**notes["habitat"]),
        **notes["options"],
    )
    objective = AgeObjective(
        stock,
        Catch.from_dataset(groups["catch"], grid),
        Compositions.from_dataset(groups["lengths"], grid) if "lengths" in groups else None,
        Tags.from_dataset(groups["tags"]) if "tags" in groups else None,
        Tracks.from_dataset(groups["tracks"]) if "tracks" in groups else None,
        **from_settings(notes["settings"], data),
    )
    return {
        "objective": objective,
        **{name: notes[name] for name in _PLAIN},
        "fixed": tuple(notes["fixed"]),
        **{name: pd.Series(root[name].to_numpy(), names, name=name) for name in _SERIES},
        **{name: pd.DataFrame(root[name].to_numpy(), names, names) for name in _MATRICES},
    }
