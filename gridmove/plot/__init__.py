"""Plots of data, fits and diagnostics. Each takes ``ax=``, and returns the axes it drew on."""

from gridmove.plot import assessment as _assessment  # noqa: F401, for its section of a report
from gridmove.plot.ages import age_catch, age_curves, age_depletion, age_lengths, age_map, age_yield
from gridmove.plot.biomass import biomass, biomass_map
from gridmove.plot.cells import grid, layer
from gridmove.plot.curves import diffusion, preference
from gridmove.plot.diagnostics import profile, residuals, returns
from gridmove.plot.engines import cross_check
from gridmove.plot.fishing import effort, effort_series
from gridmove.plot.maps import diffusion_map, drift, habitat, mortality_map
from gridmove.plot.mortality import fishing_mortality, natural_mortality
from gridmove.plot.ocean import currents, field, smooth_field
from gridmove.plot.origin import movement_matrix, origins, stock_shares
from gridmove.plot.production import production_biomass, production_catch, production_map
from gridmove.plot.residual_maps import residual_map
from gridmove.plot.tagging import candidates, tags, tracks
from gridmove.plot.whereabouts import fish, release

__all__ = [
    "age_catch",
    "age_curves",
    "age_depletion",
    "age_lengths",
    "age_map",
    "age_yield",
    "biomass",
    "biomass_map",
    "candidates",
    "cross_check",
    "currents",
    "diffusion",
    "diffusion_map",
    "drift",
    "effort",
    "effort_series",
    "field",
    "fish",
    "fishing_mortality",
    "grid",
    "habitat",
    "layer",
    "mortality_map",
    "movement_matrix",
    "natural_mortality",
    "origins",
    "preference",
    "production_biomass",
    "production_catch",
    "production_map",
    "profile",
    "release",
    "residual_map",
    "residuals",
    "returns",
    "smooth_field",
    "stock_shares",
    "tags",
    "tracks",
]
