"""Spatial surplus production: biomass that is fished, moves and grows."""

from gridmove.population.production.fitting import fit_production
from gridmove.population.production.model import SurplusProduction
from gridmove.population.production.result import ProductionFit, load_production_fit

__all__ = ["ProductionFit", "SurplusProduction", "fit_production", "load_production_fit"]
