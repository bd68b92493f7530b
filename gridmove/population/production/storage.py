"""A surplus production fit's file: its model and catch, and what it knows of biomass."""

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridmove._core import store
from gridmove.data.logbooks.effort import Effort
from gridmove.inference import fit_file
from gridmove.inference.estimates import Estimates
from gridmove.inference.saved_estimates import model_inputs, pack_root, unpack_inputs, unpack_root
from gridmove.model.model import Model
from gridmove.model.settings import from_settings, to_settings
from gridmove.population.production.laplace import BiomassHistory
from gridmove.population.production.model import SurplusProduction, TagErrors
from gridmove.population.production.objective import FitOptions, prepare
from gridmove.population.production.observed import Observed
from gridmove.population.production.posterior import Posterior
from gridmove.space.mesh import Mesh

_KIND = fit_file.Kind("gridmove surplus production fit", 1, "ProductionFit.save")
_MAPS = ("mode", "mean", "errors")


def save(
    fit: Estimates,
    model: SurplusProduction,
    posterior: Posterior,
    options: FitOptions,
    units: str,
    audit: pd.DataFrame,
    path: str | os.PathLike[str],
) -> None:
    """Write a fit."""
    (tag_model, params), settings = model.movement, dict(model.settings)
    effort, mesh, errors = settings.pop("effort"), settings.pop("mesh"), model.tag_errors
    holder = settings.pop("capacity") if isinstance(settings["capacity"], Model) else None
    notes = {
        "capacity": to_settings(holder),
        "model": to_settings(tag_model),
        "movement": params.to_dict(),
        "tag_errors": errors
        and [list(errors.covariance), errors.covariance.to_numpy().tolist(), errors.doubt],
        "production": settings,
        "mesh": mesh and [mesh.nodes.tolist(), mesh.triangles.tolist(), mesh.metric],
        "options": to_settings(options._asdict()),
        "units": units,
    }
    seen, maps = posterior.observed._asdict(), ("step", "place")
    usual = seen.pop("usual")
    catch = store.pack_frame(pd.DataFrame(seen), "catch") | {"usual": xr.Variable("fleet", usual)}
    biomass: dict[str, Any] = {name: (maps, getattr(posterior, name)) for name in _MAPS}
    biomass |= {"unknown": (maps, posterior.unknown.astype(np.int8))}
    biomass |= {"effects": (("source", *maps), posterior.effects)}
    fit_file.write(
        path,
        pack_root(fit, _KIND, notes),
        model_inputs(tag_model) | {"own_effort": effort},
        catch=xr.Dataset(catch),
        log_biomass=xr.Dataset(biomass),
        audit=xr.Dataset(store.pack_frame(audit.reset_index(names="index"), "audit")),
    )


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a fit's attributes."""
    return fit_file.read(path, _KIND, _restore)


def _restore(groups: dict[str, xr.Dataset]) -> dict[str, Any]:
    (results, notes), data = unpack_root(groups[""]), unpack_inputs(groups)
    effort, mesh = groups.get("own_effort"), notes["mesh"]
    if holder := from_settings(notes.get("capacity"), data):
        notes["production"]["capacity"] = list(holder.diffusion_terms)
    model = SurplusProduction(
        (from_settings(notes["model"], data), notes["movement"]),
        None if effort is None else Effort.from_dataset(effort, data["Grid"]),
        mesh=mesh and Mesh(mesh[0], mesh[1], metric=mesh[2]),
        **notes["production"],
    )
    if notes["tag_errors"]:
        names, covariance, doubt = notes["tag_errors"]
        model.tag_errors = TagErrors(pd.DataFrame(covariance, names, names), doubt)
    options = FitOptions(**from_settings(notes["options"], data))
    seen = {k: x.to_numpy() for k, x in store.unpack_frame(groups["catch"], "catch").items()}
    observed = Observed(**seen, usual=groups["catch"]["usual"].to_numpy())
    maps = {str(name): values.to_numpy() for name, values in groups["log_biomass"].items()}
    likelihood = prepare(model, observed, options.tolerance)
    recursion = BiomassHistory(likelihood, results["estimate"].to_numpy(), maps["mode"]).factorise()
    unknown = maps.pop("unknown").astype(bool)
    return results | {
        "model": model,
        "units": notes["units"],
        "audit": store.unpack_frame(groups["audit"], "audit").set_index("index").rename_axis(None),
        "options": options,
        "_posterior": Posterior(observed, recursion=recursion, unknown=unknown, **maps),
    }
