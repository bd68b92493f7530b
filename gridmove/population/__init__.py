"""What is built on a fit: biomass, stock of origin, and population dynamics."""

from gridmove.population.abundance.biomass import Biomass
from gridmove.population.abundance.catch_equation import baranov
from gridmove.population.abundance.density import abundance
from gridmove.population.abundance.smoother import smooth_biomass
from gridmove.population.abundance.spatial_petersen import petersen
from gridmove.population.ages import (
    AgeFit,
    AgeModel,
    AgeObjective,
    Habitat,
    LifeHistory,
    fit_ages,
    load_age_fit,
    read_compositions,
)
from gridmove.population.assessment.tables import RegionalTables, regional_tables
from gridmove.population.origin.assignment import assign_origin, validate_origin
from gridmove.population.origin.movement import count_movement, fitted_movement
from gridmove.population.production import (
    ProductionFit,
    SurplusProduction,
    fit_production,
    load_production_fit,
)

__all__ = [
    "AgeFit",
    "AgeModel",
    "AgeObjective",
    "Biomass",
    "Habitat",
    "LifeHistory",
    "ProductionFit",
    "RegionalTables",
    "SurplusProduction",
    "abundance",
    "assign_origin",
    "baranov",
    "count_movement",
    "fit_ages",
    "fit_production",
    "fitted_movement",
    "load_age_fit",
    "load_production_fit",
    "petersen",
    "read_compositions",
    "regional_tables",
    "smooth_biomass",
    "validate_origin",
]
