"""The spatial surplus production model, and what it does at given parameters."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from gridmove._core import validation
from gridmove._core.calendar import (
    month_dates,
    month_labels,
    month_years,
)
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.parser import month_label
from gridmove.data.logbooks.effort import Effort
from gridmove.errors import InputError
from gridmove.inference.derived.predict import chosen_length
from gridmove.inference.result import Fit
from gridmove.model.model import Model
from gridmove.model.rates.maps import Maps
from gridmove.model.terms.base import Term
from gridmove.population.production import equilibrium, fishery, process
from gridmove.population.production.capacity import Capacity, holder_of
from gridmove.population.production.dynamics import ProductionRates, ProductionSetting
from gridmove.population.production.growth import GROWTH
from gridmove.population.production.places import GridPlaces, MeshPlaces
from gridmove.population.production.transport import Step
from gridmove.population.support import refuse_unsupported
from gridmove.propagation.multiply import expm_multiply
from gridmove.space.grid import Grid
from gridmove.space.mesh import Mesh
from gridmove.stats import tweedie

_STEPS = (1, 2, 3, 4, 6, 12)


class TagErrors(NamedTuple):
    """The covariance of a tag fit, and its message if it did not converge."""

    covariance: pd.DataFrame
    doubt: str


class SurplusProduction:
    """Biomass that in each step is fished, moves, grows and takes a spatially correlated error.

    Parameters
    ----------
    movement : Fit, or (Model, parameters)
        A tag fit, whose uncertainty is carried into the results, or a model with values that are
        taken as known.
    effort : Effort, optional
        From `read_effort`. By default, that of the tag model.
    catchability : {"tags", "estimate"}
        Whether fishing mortality is the tag model's, or each fleet has a parameter
        ``log_q[fleet]``, in the same units as the tag model's.
    growth : {"logistic", "gompertz"}
        Schaefer's or Fox's production curve.
    bias_correction : bool
        Whether the process error is lowered by half its variance, so that on average it adds no
        biomass. Otherwise its logarithm has mean 0.
    step : {1, 2, 3, 4, 6, 12}
        The months in a time step. The last step is shorter if the months run out.
    months : (first, last), optional
        Such as ``("2000-01", "2021-12")``. By default, all that the effort and the fields share.
    capacity : Term, list of Term or array_like, optional
        Terms of the log of the carrying capacity per unit of area, such as ``gm.Surface()`` or a
        `Spline` of one of the tag model's fields. Their parameters' names start with ``log_K.``,
        and K is the whole area's mean over the steps. Or the relative capacity in each sea cell,
        taken as known. By default it is even.
    mesh : Mesh, optional
        In the grid's coordinates. Its nodes hold the biomass in place of the cells.
    anisotropy : array_like, optional
        On a mesh, a symmetric 2 by 2 matrix that multiplies the tag model's diffusion.
    length : float, optional
        The length in cm at which to read rates that depend on it. By default, a fit's mean at
        release.
    persistent : bool
        Whether the process error lasts from step to step, fading by a factor of e in
        ``exp(log_persistence)`` years. Its 64 smoothest patterns in space do, and finer detail
        does not. `log_process_sd` is then the size of what is new in it.

    Attributes
    ----------
    names : list of str
        The parameters.
    fleets : tuple of str
        Those with effort in the model's months.
    times : numpy.ndarray
        The start of each step.

    Notes
    -----
    The parameters are `log_r`, per year; `log_K`, in the catch's units; `log_initial` and
    `log_initial_sd`, the first biomass over K and the SD of its log among places;
    `log_process_sd`, over a year; `log_range`, the distance in the grid's units at which the
    errors' correlation is about 0.14; ``log_catch_cv[fleet]``, for a catch of the fleet's mean
    size; and `logit_power`, the logit of p - 1, where the variance of catch goes as its mean to
    the power p.

    References
    ----------
    Thorson, Jannot and Somers (2017), Using spatio-temporal models of population growth and
    movement to monitor overlap between human impacts and fish populations.

    Examples
    --------
    >>> stock = gm.population.SurplusProduction(fit, capacity=gm.Regions(regions), persistent=True)
    >>> stock.names[6:8]
    ['log_persistence', 'log_K.region[east]']
    """

    names: list[str]
    fleets: tuple[str, ...]
    times: np.ndarray
    grid: Grid
    mesh: Mesh | None
    step: int
    settings: dict[str, Any]  # the keywords that make it again, with a model for terms of capacity
    tag_errors: TagErrors | None
    _model: Model
    _params: pd.Series
    _length: float | None
    _places: GridPlaces
    _effort: Effort
    _pooled: dict[str, str]  # the fleet that takes over each pooled one
    _months: Ints
    _rows: pd.DataFrame  # of effort, each with its fleet's number, its step and its place
    _setting: ProductionSetting

    def __init__(
        self,
        movement: Fit | tuple[Model, validation.Params],
        effort: Effort | None = None,
        *,
        catchability: str = "tags",
        growth: str = "logistic",
        bias_correction: bool = False,
        step: int = 3,
        months: tuple[Any, Any] | None = None,
        capacity: Term | Sequence[Term] | ArrayLike | None = None,
        mesh: Mesh | None = None,
        anisotropy: ArrayLike | None = None,
        length: float | None = None,
        persistent: bool = False,
    ) -> None:
        self.catchability = validation.choice(catchability, "catchability", ("tags", "estimate"))
        self.growth = validation.choice(growth, "growth", GROWTH)
        if not isinstance(step, Integral) or isinstance(step, bool) or step not in _STEPS:
            raise InputError(f"step is {step!r}. Give the months in a step, from {_STEPS}.")
        for name, value in (("bias_correction", bias_correction), ("persistent", persistent)):
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} is {value!r}. Give True or False.")
        self._model, self._params, fit = fishery.tag_model(movement)
        refuse_unsupported(self._model, "The surplus production model")
        self._length = chosen_length(fit, length) if fit else length
        self.tag_errors = fit and TagErrors(fit.covariance, "" if fit.converged else fit.message)
        self.grid, self.mesh, self.step = self._model.grid, mesh, int(step)
        if mesh is None and anisotropy is not None:
            raise InputError(
                "anisotropy= needs mesh=. On the grid, use gm.Anisotropy in the model."
            )
        self._places = (
            GridPlaces(self.grid) if mesh is None else MeshPlaces(self.grid, mesh, anisotropy)
        )
        self._effort, self._pooled = fishery.chosen_effort(self._model, effort, catchability)
        holder = holder_of(capacity, self._model)
        models = [self._model, holder] if holder else [self._model]
        self._months = fishery.chosen_months(models, self._effort, months)
        self.times = month_dates(self._months[:: self.step])
        self.fleets, self._rows = fishery.placed_effort(
            self._effort, self._places, self._months, self.step
        )
        if holder:
            shares = Capacity.of_terms(holder, self._places, self._months, self.step)
        else:
            shares = Capacity.given(capacity, self._places, len(self.times))
        self._setting = ProductionSetting(
            growth,
            np.bincount(np.arange(len(self._months)) // step, month_years(self._months)),
            shares,
            self.fleets,
            self._exposure(self._params),
            catchability == "estimate",
            bool(bias_correction),
            process.smoothest_patterns(self._places.matern, persistent * process.LASTING_PATTERNS),
        )
        self.names = list(self._setting.names)
        self.settings = {
            "effort": effort,
            "catchability": catchability,
            "growth": growth,
            "bias_correction": bool(bias_correction),
            "step": self.step,
            "months": month_labels(self._months[[0, -1]]).tolist(),
            "capacity": holder or (None if capacity is None else np.asarray(capacity).tolist()),
            "mesh": mesh,
            "anisotropy": None if anisotropy is None else np.asarray(anisotropy).tolist(),
            "length": self._length,
            "persistent": bool(persistent),
        }

    @property
    def movement(self) -> tuple[Model, pd.Series]:
        """The tag model, and its parameters."""
        return self._model, self._params

    def __repr__(self) -> str:
        first, last = (month_label(month) for month in self._months[[0, -1]])
        return (
            f"<SurplusProduction: {self.growth}, {len(self._places.area):,} "
            f"{'nodes' if self.mesh else 'cells'}, {first} to {last} in steps of {self.step} "
            f"months, catchability={self.catchability!r}>"
        )

    def project(self, params: validation.Params, effort: float = 1.0) -> xr.Dataset:
        """Run the model with no error.

        Parameters
        ----------
        params : mapping or array_like
            By name, or in the order of `names`.
        effort : float
            A multiple of the fishing mortality. 0 gives the unfished stock.

        Returns
        -------
        xarray.Dataset
            `biomass` at the start of each step and `catch` by fleet, in the units of K.
        """
        dynamics, effort = self._dynamics(params), validation.number(effort, "effort")
        biomass = self._run(dynamics, effort, np.zeros(dynamics.fishing.shape))
        return self._dataset(biomass, biomass * dynamics.caught(effort))

    def simulate(
        self, params: validation.Params, seed: Any = None
    ) -> tuple[pd.DataFrame, xr.Dataset]:
        """Run the model with random errors in biomass and catch.

        Parameters
        ----------
        params : mapping or array_like
            As in `project`.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same result.

        Returns
        -------
        catch : pandas.DataFrame
            For `read_catch`, with a row for each row of effort.
        truth : xarray.Dataset
            As from `project`. Its `catch` is before the error of observation.
        """
        dynamics, random = self._dynamics(params), np.random.default_rng(seed)
        errors = self._errors(dynamics)
        biomass = self._run(dynamics, 1.0, dynamics.centre(errors) + errors.draw(random))
        caught, fished = biomass * dynamics.caught(), self._setting.exposure > 0
        usual = (caught.sum(axis=(1, 2)) / fished.sum(axis=(1, 2)))[:, None, None]
        dispersion = dynamics.dispersion[:, None, None]
        logged = usual * tweedie.draw(caught / usual, dispersion, dynamics.power, random)
        rows, effort = self._rows, np.zeros(caught.shape)
        where = tuple(rows[["fleet", "step", "place"]].to_numpy().T)
        np.add.at(effort, where, rows["effort"].to_numpy())
        table = {
            "date": month_labels(rows["month"]),
            **rows[["lon", "lat"]],
            "fleet": np.array(self.fleets)[rows["fleet"]],
            "catch": logged[where] * rows["effort"] / effort[where],
        }
        return pd.DataFrame(table), self._dataset(biomass, caught)

    def yield_curve(self, params: validation.Params, effort: ArrayLike) -> pd.DataFrame:
        """Return the equilibrium, with no error, if the last year's fishing and ocean repeat.

        Parameters
        ----------
        params : mapping or array_like
            As in `project`.
        effort : float or list of float
            Multiples of that year's fishing mortality.

        Returns
        -------
        pandas.DataFrame
            `effort`, `catch` a year, and `biomass`, the mean over the starts of the steps.
        """
        multiples = [validation.number(x, "effort") for x in np.ravel(effort).tolist()]
        year = equilibrium.Year(self._dynamics(params), self._steps, self.step)
        return pd.DataFrame([year.settle(multiple) for multiple in multiples])

    def maximum_yield(self, params: validation.Params) -> pd.Series:
        """Return the row of `yield_curve` with the greatest catch.

        Parameters
        ----------
        params : mapping or array_like
            As in `project`.

        Returns
        -------
        pandas.Series
            `effort`, `catch` and `biomass`. If unfished places keep the catch rising with any
            effort, they are NaN, with a warning.
        """
        return pd.Series(equilibrium.Year(self._dynamics(params), self._steps, self.step).best())

    def _dynamics(self, params: validation.Params) -> ProductionRates:
        return ProductionRates(self._setting, validation.as_vector(params, self.names))

    def _errors(self, dynamics: ProductionRates) -> process.ProcessErrors:
        matern, patterns = self._places.matern, self._setting.lasting
        return dynamics.errors(process.correlation(matern, dynamics.log_range, patterns))

    def _run(self, dynamics: ProductionRates, multiple: float, errors: Floats) -> Floats:
        biomass = [np.exp(dynamics.log_initial + errors[0])]
        for t, step in enumerate(self._steps[:-1]):
            fish = biomass[t] * np.exp(-multiple * dynamics.fishing[t])
            for rates in step:
                fish = expm_multiply(rates, fish)
            grown = dynamics.grow(np.log(np.maximum(fish, 1e-300)), t)
            biomass.append(np.exp(grown.log_biomass + errors[t + 1]))
        return np.array(biomass)

    def _dataset(self, biomass: Floats, catch: Floats) -> xr.Dataset:
        variable = self._places.variable
        variables = {
            "biomass": variable(("time",), biomass, long_name="biomass at the start of the step"),
            "catch": variable(("fleet", "time"), catch, long_name="catch in the step"),
        }
        coords = {"time": self.times, "fleet": list(self.fleets), **self._places.coords()}
        return xr.Dataset(variables, coords)

    @cached_property
    def _steps(self) -> list[Step]:
        return self._movement(self._params)

    def _movement(self, params: pd.Series) -> list[Step]:
        generators = self._places.generators(self._model, params, self._months, self._length)
        rates = [g * years for g, years in zip(generators, month_years(self._months), strict=True)]
        return [rates[k : k + self.step] for k in range(0, len(rates), self.step)]

    def _exposure(self, params: pd.Series) -> Floats:
        """Return effort per unit of area, times the tag model's catchability if that is used."""
        rows, area, mortality = self._rows, self._places.area, self._model.mortality
        shape = (len(self.fleets), len(self.times), len(area))
        require_memory(
            8.0 * (6 * len(self.fleets) + 20) * len(self._months) * len(area),
            "The surplus production model",
            "Use fewer cells, fleets or months.",
        )
        amount = rows["effort"].to_numpy() / area[rows["place"]]
        if self.catchability == "tags":
            assert mortality is not None
            fleet = pd.Index(mortality.fleets).get_indexer(self.fleets)[rows["fleet"]]
            at = fleet, rows["month"] - self._months[0], rows["cell"]
            rates = Maps(self._model, self._months, self._length)(params.to_numpy())["F"]
            amount = amount * rates[at] / mortality.intensity(self._months)[at]
        exposure = np.zeros(shape)
        np.add.at(exposure, (rows["fleet"], rows["step"], rows["place"]), amount)
        return exposure
