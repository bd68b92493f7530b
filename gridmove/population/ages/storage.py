"""An age-structured fit's file: one NetCDF file with a group for each kind of input."""

import os
from dataclasses import asdict
from typing import Any

import xarray as xr

from gridmove.data.logbooks.catch import Catch
from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.inference import fit_file
from gridmove.inference.estimates import Estimates
from gridmove.inference.saved_estimates import model_inputs, pack_root, unpack_inputs, unpack_root
from gridmove.model.settings import from_settings, to_settings
from gridmove.population.ages.compositions import Compositions
from gridmove.population.ages.habitat import Habitat
from gridmove.population.ages.life import LifeHistory
from gridmove.population.ages.model import AgeModel
from gridmove.population.ages.objective import AgeObjective

_KIND = fit_file.Kind("gridmove age-structured fit", 2, "AgeFit.save")
_OPTIONS = ("mortality_by", "spin_up_years", "spin_up_effort")


def save(fit: Estimates, objective: AgeObjective, path: str | os.PathLike[str]) -> None:
    """Write a fit."""
    stock = objective.stock
    notes = {
        "model": to_settings(stock.model),
        "life": asdict(stock.life),
        "habitat": stock.habitat and asdict(stock.habitat),
        "options": {name: getattr(stock, name) for name in _OPTIONS},
        "settings": to_settings(objective.settings),
    }
    data = {name: getattr(objective, name) for name in ("catch", "lengths", "tags", "tracks")}
    fit_file.write(path, pack_root(fit, _KIND, notes), model_inputs(stock.model) | data)


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a fit's attributes, and its `format_version`."""
    return fit_file.read(path, _KIND, _restore)


def _restore(groups: dict[str, xr.Dataset]) -> dict[str, Any]:
    (results, notes), data = unpack_root(groups[""]), unpack_inputs(groups)
    stock = AgeModel(
        from_settings(notes["model"], data),
        LifeHistory(**notes["life"]),
        notes["habitat"] and Habitat(**notes["habitat"]),
        **notes["options"],
    )
    objective = AgeObjective(
        stock,
        Catch.from_dataset(groups["catch"], data["Grid"]),
        Compositions.from_dataset(groups["lengths"], data["Grid"]) if "lengths" in groups else None,
        Tags.from_dataset(groups["tags"]) if "tags" in groups else None,
        Tracks.from_dataset(groups["tracks"]) if "tracks" in groups else None,
        **from_settings(notes["settings"], data),
    )
    return {"objective": objective, "format_version": groups[""].attrs["format_version"], **results}
