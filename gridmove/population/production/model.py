"""The spatial surplus production model, and what it does at given parameters."""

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
    month_ending,
    month_holding,
    month_labels,
    month_years,
)
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.arguments import read_month_range
from gridmove.data.dates.parser import month_label
from gridmove.data.logbooks.effort import Effort
from gridmove.errors import InputError
from gridmove.inference.derived.predict import chosen_length
from gridmove.inference.result import Fit
from gridmove.model.model import Model
from gridmove.model.rates.maps import Maps
from gridmove.population.production import equilibrium
from gridmove.population.production.dynamics import ProductionRates, ProductionSetting
from gridmove.population.production.growth import GROWTH
from gridmove.population.production.places import OnGrid, OnMesh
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
    capacity : array_like, optional
        The relative carrying capacity per unit of area in each sea cell. By default it is even.
    mesh : Mesh, optional
        In the grid's coordinates. Its nodes hold the biomass in place of the cells.
    anisotropy : array_like, optional
        On a mesh, a symmetric 2 by 2 matrix that multiplies the tag model's diffusion.
    length : float, optional
        The length in cm at which to read rates that depend on it. By default, a fit's mean at
        release.

    Attributes
    ----------
    names : list of str
        The parameters.
    fleets : tuple of str
        Those with effort in the model's months.
    times : numpy.ndarray
        The start of each step.
    """

    names: list[str]
    fleets: tuple[str, ...]
    times: np.ndarray
    grid: Grid
    mesh: Mesh | None
    step: int
    settings: dict[str, Any]  # the keywords that make it again
    tag_errors: TagErrors | None
    _model: Model
    _params: pd.Series
    _length: float | None
    _places: OnGrid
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
        capacity: ArrayLike | None = None,
        mesh: Mesh | None = None,
        anisotropy: ArrayLike | None = None,
        length: float | None = None,
    ) -> None:
        self.catchability = validation.choice(catchability, "catchability", ("tags", "estimate"))
        self.growth = validation.choice(growth, "growth", GROWTH)
        if not isinstance(step, Integral) or isinstance(step, bool) or step not in _STEPS:
            raise InputError(f"step is {step!r}. Give the months in a step, from {_STEPS}.")
        if not isinstance(bias_correction, bool | np.bool_):
            raise InputError(f"bias_correction is {bias_correction!r}. Give True or False.")
        self._model, self._params, fit = _source(movement)
        refuse_unsupported(self._model, "The surplus production model")
        self._length = chosen_length(fit, length) if fit else length
        self.tag_errors = fit and TagErrors(fit.covariance, "" if fit.converged else fit.message)
        self.grid, self.mesh, self.step = self._model.grid, mesh, int(step)
        if mesh is None and anisotropy is not None:
            raise InputError(
                "anisotropy= needs mesh=. On the grid, use gm.Anisotropy in the model."
            )
        self._places = OnGrid(self.grid) if mesh is None else OnMesh(self.grid, mesh, anisotropy)
        self._effort, self._pooled = self._chosen_effort(effort)
        self._months = _chosen_months(self._model, self._effort, months)
        self.times = month_dates(self._months[:: self.step])
        self.fleets, self._rows = self._place_effort()
        self._setting = ProductionSetting(
            growth,
            np.bincount(np.arange(len(self._months)) // step, month_years(self._months)),
            self._capacity(capacity),
            self.fleets,
            self._exposure(self._params),
            catchability == "estimate",
            bool(bias_correction),
        )
        self.names = list(self._setting.names)
        self.settings = {
            "effort": effort,
            "catchability": catchability,
            "growth": growth,
            "bias_correction": bool(bias_correction),
            "step": self.step,
            "months": month_labels(self._months[[0, -1]]).tolist(),
            "capacity": None if capacity is None else np.asarray(capacity).tolist(),
            "mesh": mesh,
            "anisotropy": None if anisotropy is None else np.asarray(anisotropy).tolist(),
            "length": self._length,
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
        matern, shape = self._places.matern, dynamics.fishing.shape
        half = matern.sample(dynamics.log_range, 0.0, np.eye(matern.size))
        errors = random.standard_normal(shape) @ half.T / np.linalg.norm(half, axis=1)
        biomass = self._run(
            dynamics, 1.0, dynamics.centre + np.sqrt(dynamics.variance)[:, None] * errors
        )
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

    def _chosen_effort(self, effort: Effort | None) -> tuple[Effort, dict[str, str]]:
        mortality = self._model.mortality
        if self.catchability == "tags" and (
            mortality is None or mortality.conditional or effort is not None
        ):
            raise InputError(
                "catchability='tags' needs a tag model with a Mortality that is not conditional, "
                "and uses that model's effort. Otherwise give effort= and catchability='estimate'."
            )
        if effort is None and mortality is not None:
            return mortality.fishing, mortality.pooled
        if not isinstance(effort, Effort):
            raise InputError("Give effort=gm.read_effort(source, grid).")
        if len(effort.breaks):
            raise InputError(
                f"The surplus production model steps by whole months. Read {effort.source} with "
                "time_step='month'."
            )
        if not effort.grid.same_as(self.grid):
            raise InputError(f"{effort.source} was read for another grid. Pass the model's grid.")
        return effort, {}

    def _place_effort(self) -> tuple[tuple[str, ...], pd.DataFrame]:
        table, (first, last) = self._effort.table, self._months[[0, -1]]
        rows = table.loc[
            table["month"].between(first, last) & (table["cell"] >= 0) & (table["effort"] > 0),
            ["month", "lon", "lat", "fleet", "effort", "cell", "status"],
        ]
        rows = rows.assign(
            place=self._places.of_rows(rows), step=(rows["month"] - first) // self.step
        )
        if (outside := rows["place"] < 0).any():
            lon, lat = rows.loc[outside, ["lon", "lat"]].iloc[0]
            raise InputError(
                f"{outside.sum():,} rows of {self._effort.source} are outside the mesh, the first "
                f"at ({lon:g}, {lat:g}). Extend the mesh, or pass effort= without those rows."
            )
        if rows.empty:
            raise InputError(
                f"{self._effort.source} has no effort in these months. Change months=."
            )
        fleets, number = np.unique(rows["fleet"].to_numpy(str), return_inverse=True)
        return tuple(fleets.tolist()), rows.assign(fleet=number).reset_index(drop=True)

    def _capacity(self, given: ArrayLike | None) -> Floats:
        n = self.grid.n_cells
        density = np.ones(n) if given is None else np.asarray(given)
        numbers = density.shape == (n,) and density.dtype.kind in "fiu"
        if not (numbers and np.isfinite(density).all() and density.min() > 0):
            raise InputError(f"Give capacity as a number above 0 for each of the {n} sea cells.")
        capacity = self._places.from_cells(density) * self._places.area
        return capacity / capacity.sum()


def _source(movement: Any) -> tuple[Model, pd.Series, Fit | None]:
    fit = movement if isinstance(movement, Fit) else None
    pair = (fit.model, fit.estimate) if fit else movement
    if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[0], Model)):
        raise InputError(
            f"movement is a {type(movement).__name__}. Give what gm.fit returns, or a pair "
            "(model, parameters)."
        )
    model = pair[0].placed(pair[1])
    return model, pd.Series(validation.as_vector(pair[1], model.names), model.names), fit


def _chosen_months(model: Model, effort: Effort, months: Any) -> Ints:
    spans = [x.span for x in (effort, *map(model.field, model.field_names)) if x.span is not None]
    starts, ends = zip(*spans, strict=True)
    first, last = int(month_holding(max(starts))), int(month_ending(min(ends)))
    if first > last:
        raise InputError(f"{effort.source} and the model's fields have no month in common.")
    if months is None:
        return np.arange(first, last + 1)
    start, end = read_month_range(months)[[0, -1]]
    if not first <= start <= end <= last:
        raise InputError(
            f"months is {months!r}. Give (first, last) from {month_label(first)} to "
            f"{month_label(last)}, which the effort and the fields cover."
        )
    return np.arange(start, end + 1)
