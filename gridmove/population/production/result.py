"""The result of fitting the surplus production model."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridmove.inference.any_fit import AnyFit
from gridmove.inference.verdicts import optimum_checks, verdict_table
from gridmove.population.production import diagnostics, storage
from gridmove.population.production.model import SurplusProduction
from gridmove.population.production.objective import FitOptions, ProductionObjective
from gridmove.population.production.posterior import Posterior
from gridmove.stats.details import Details
from gridmove.stats.uncertainty import Z95


@dataclass(frozen=True, eq=False, repr=False)
class ProductionFit(AnyFit, diagnostics.ProductionFitLike):
    """Estimates of a surplus production model's parameters and biomass.

    Made by `fit_production` or `load_production_fit`.

    Attributes
    ----------
    model : SurplusProduction
        The model that was fitted.
    units : str
        Those of the catch, and so of biomass.
    audit : pandas.DataFrame
        The rows of catch that were not fitted, each with its `reason`.
    estimate : pandas.Series
        By parameter name.
    covariance : pandas.DataFrame
        With the uncertainty of the tag fit. 0 for fixed parameters, and NaN for undetermined ones.
    fixed : tuple of str
        The parameters that were held.
    nll : float
        Minus the log marginal likelihood, with any priors.
    converged : bool
        Whether the minimum was reached. `message` says more.
    gradient, evaluations, details
        As in `Fit`.
    robust_covariance : pandas.DataFrame
        NaN, since the catches form no independent groups.
    """

    model: SurplusProduction
    units: str
    audit: pd.DataFrame
    estimate: pd.Series
    covariance: pd.DataFrame
    fixed: tuple[str, ...]
    nll: float
    converged: bool
    message: str
    _posterior: Posterior
    details: Details = field(default_factory=Details)
    options: FitOptions = field(default_factory=lambda: FitOptions({}, 0.003))
    gradient: pd.Series = field(default_factory=pd.Series)
    robust_covariance: pd.DataFrame = field(default_factory=pd.DataFrame)
    evaluations: int = 0

    @cached_property
    def checks(self) -> pd.DataFrame:
        """By check: whether it `passed`, a `message`, and if it did not, a `remedy`."""
        return verdict_table(optimum_checks(self) | diagnostics.verdicts(self))

    def problem(self, threads: int | None = None) -> ProductionObjective:
        """Return the likelihood that was minimised, with the tag fit taken as known."""
        held = self.estimate[list(self.fixed)].to_dict()
        seen = self._posterior.observed
        objective = ProductionObjective(self.model, seen, self.options, held, self.fixed)
        objective.likelihood.first_guess = self._posterior.mode
        return objective

    def outcomes(self) -> dict[str, Any]:
        """Return what the likelihood gives the chances of. AIC compares fits that agree in all."""
        seen = self._posterior.observed
        # Sorted, so that a mesh and a grid may number the same places differently.
        catches = np.column_stack([seen.fleet, seen.step, seen.catch])
        return {
            "their time steps": self.model.times.tobytes(),
            "the catches that they use": catches[np.lexsort(catches.T)].tobytes(),
            "their priors": self.options.priors,
        }

    def summary(self) -> str:
        """Return the estimates and the checks that failed, as text."""
        return self._summary(f"{self.model!r}, biomass in {self.units}")

    __repr__ = summary

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, its model and its data to one NetCDF file, all at once or not at all."""
        storage.save(self, self.model, self._posterior, self.options, self.units, self.audit, path)

    def maps(self) -> xr.Dataset:
        """Return biomass at the start of each step, in each cell or node.

        Returns
        -------
        xarray.Dataset
            `biomass` (the mean, so that cells add up) and `biomass_se` in the catch's units;
            `log_biomass` and `log_biomass_se`, from which to make intervals; `process_error`, on
            the log scale; and `observed`, 1 where catch was fitted and otherwise 0. Standard errors
            include those of the parameters and the tag fit. Land is NaN.
        """
        posterior, places = self._posterior, self.model._places
        biomass, log_se = posterior.biomass, posterior.log_se
        observed = np.zeros(biomass.shape)
        observed[posterior.observed.step, posterior.observed.place] = 1
        with np.errstate(over="ignore"):
            se = biomass * np.sqrt(np.expm1(log_se**2))
        described = {
            "biomass": (biomass, "biomass at the start of the step", self.units),
            "biomass_se": (se, "standard error of biomass", self.units),
            "log_biomass": (posterior.mean, f"logarithm of biomass in {self.units}", "1"),
            "log_biomass_se": (log_se, "standard error of log biomass", "1"),
            "process_error": (posterior.errors, "log biomass less its prediction", "1"),
            "observed": (observed, "whether catch was fitted", "1"),
        }
        variables = {
            name: places.variable(("time",), values.copy(), long_name=meaning, units=units)
            for name, (values, meaning, units) in described.items()
        }
        return xr.Dataset(variables, {"time": self.model.times, **places.coords()})

    def totals(self, regions: Any = None) -> pd.DataFrame:
        """Return total biomass at the start of each step, with 95% intervals.

        Parameters
        ----------
        regions : path, GeoDataFrame or mapping, optional
            As in `Fit.fishing_mortality`. By default one region, "all".

        Returns
        -------
        pandas.DataFrame
            `region`, `time`, `estimate` (the mean), `se`, `lower` and `upper` in the catch's units,
            and `unobserved`: the share of the estimate in places where no catch was ever fitted.
        """
        posterior, times = self._posterior, self.model.times
        names, shares = self.model._places.shares(regions)
        mean, centre, sd = posterior.totals(shares)
        never = ~np.isin(np.arange(shares.shape[1]), posterior.observed.place)
        with np.errstate(over="ignore"):
            columns = {
                "estimate": mean,
                "se": mean * np.sqrt(np.expm1(sd**2)),
                "lower": np.exp(centre - Z95 * sd),
                "upper": np.exp(centre + Z95 * sd),
                "unobserved": (shares * never) @ posterior.biomass.T / mean,
            }
        labels = {"region": np.repeat(names, len(times)), "time": np.tile(times, len(names))}
        return pd.DataFrame(labels | {name: x.ravel() for name, x in columns.items()})

    def residuals(self, seed: Any = 0) -> pd.DataFrame:
        """Return each catch beside its prediction from the other places and steps.

        Parameters
        ----------
        seed : int or numpy.random.Generator
            For the simulated catches among which each one is ranked.

        Returns
        -------
        pandas.DataFrame
            `fleet`, `time`, `place` (the cell or node), `catch`, `fitted` (from all the data),
            `predicted` and `zero` (the mean and the chance of 0, with this place and step left
            out), and `residual`, which is standard normal if the model is right.
        """
        return diagnostics.residuals(self, seed)

    def check(self) -> pd.DataFrame:
        """Return checks by name: `value`, what is `wanted`, whether it is `ok`, and `advice`."""
        return diagnostics.check(self)


def load_production_fit(path: str | os.PathLike[str]) -> ProductionFit:
    """Read a fit that `ProductionFit.save` wrote. It can do all that the original could.

    Parameters
    ----------
    path : path
        The NetCDF file.
    """
    return ProductionFit(**storage.load(path))
