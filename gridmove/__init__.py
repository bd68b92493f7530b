"""Fish movement, habitat preference and mortality from tags, by the exact grid model."""

import importlib
import typing

from gridmove._core import collector as _collector

with _collector.few_collections():  # they would take an eighth of the time
    from gridmove.data.fields.collection import Fields, read_fields
    from gridmove.data.fields.long_table import read_long_table
    from gridmove.data.logbooks.catch import Catch, read_catch
    from gridmove.data.logbooks.effort import Effort, read_effort
    from gridmove.data.tags.conventional import Tags, read_tags
    from gridmove.data.tags.stays import read_stays
    from gridmove.data.tags.tracks import Tracks, read_tracks
    from gridmove.errors import GridmoveWarning, InputError, ParameterError
    from gridmove.inference import forecast
    from gridmove.inference.diagnostics.cross_check import cross_check
    from gridmove.inference.diagnostics.residuals import residuals
    from gridmove.inference.fitting import fit
    from gridmove.inference.geolocation.smoothing import locate_fish
    from gridmove.inference.refits.comparison import compare
    from gridmove.inference.refits.profiles import profile
    from gridmove.inference.refits.resampling import bootstrap, cross_validate
    from gridmove.inference.refits.sensitivity import sensitivity
    from gridmove.inference.result import Fit, load_fit
    from gridmove.inference.simulation.simulate import simulate
    from gridmove.likelihood.objective import Objective
    from gridmove.model.growth import GrowthCessation, VonBertalanffy
    from gridmove.model.lengths import Dome, Gislason, LengthClasses, Logistic, Lorenzen
    from gridmove.model.model import Model
    from gridmove.model.mortality import Mortality
    from gridmove.model.schooling import Schooling
    from gridmove.model.terms.base import Term
    from gridmove.model.terms.catch_rate import CatchPerEffort
    from gridmove.model.terms.catchability import EffortSpline, Power, Trend
    from gridmove.model.terms.drift import Anisotropy, Currents, Drift
    from gridmove.model.terms.groups import Behaviours, Seasons
    from gridmove.model.terms.regions import Regions
    from gridmove.model.terms.splines import Spline
    from gridmove.model.terms.surface import Surface
    from gridmove.model.weights import EffortWeights
    from gridmove.propagation.multiply import expm_multiply
    from gridmove.space.grid import Grid
    from gridmove.space.mesh import Mesh
    from gridmove.stats.priors import Beta, Estimated, Normal

Grid._read_table = read_long_table  # tables are read in a layer that space/ cannot import

if typing.TYPE_CHECKING:
    from gridmove import plot, population
    from gridmove.plot.report.document import report

__all__ = [
    "Anisotropy",
    "Behaviours",
    "Beta",
    "Catch",
    "CatchPerEffort",
    "Currents",
    "Dome",
    "Drift",
    "Effort",
    "EffortSpline",
    "EffortWeights",
    "Estimated",
    "Fields",
    "Fit",
    "Gislason",
    "Grid",
    "GridmoveWarning",
    "GrowthCessation",
    "InputError",
    "LengthClasses",
    "Logistic",
    "Lorenzen",
    "Mesh",
    "Model",
    "Mortality",
    "Normal",
    "Objective",
    "ParameterError",
    "Power",
    "Regions",
    "Schooling",
    "Seasons",
    "Spline",
    "Surface",
    "Tags",
    "Term",
    "Tracks",
    "Trend",
    "VonBertalanffy",
    "bootstrap",
    "compare",
    "cross_check",
    "cross_validate",
    "expm_multiply",
    "fit",
    "forecast",
    "load_fit",
    "locate_fish",
    "plot",
    "population",
    "profile",
    "read_catch",
    "read_effort",
    "read_fields",
    "read_stays",
    "read_tags",
    "read_tracks",
    "report",
    "residuals",
    "sensitivity",
    "simulate",
]


def __getattr__(name: str) -> typing.Any:
    # Loaded on first use, since matplotlib is slow to import.
    if name in ("plot", "population"):
        return importlib.import_module(f"gridmove.{name}")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("gridmove")
    if name == "report":
        return importlib.import_module("gridmove.plot.report.document").report
    raise AttributeError(f"module 'gridmove' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
