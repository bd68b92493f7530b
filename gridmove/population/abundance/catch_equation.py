"""Biomass from catch and the fitted mortality, by Baranov's catch equation."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import exprel

from gridmove._core import validation
from gridmove._core.calendar import month_ending, month_holding, month_years
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.parser import month_label
from gridmove.data.logbooks.catch import Catch
from gridmove.errors import GridmoveWarning, InputError
from gridmove.inference.derived.mortality import as_dates, with_errors
from gridmove.inference.derived.predict import MonthlyMeans, chosen_length, chosen_months
from gridmove.inference.result import Fit
from gridmove.model.rates.losses import fleet_rates
from gridmove.model.rates.movement import lattice_of
from gridmove.population.abundance.biomass import TIMINGS
from gridmove.population.abundance.tag_fit import catch_by_fleet, check_inputs, chosen_robust

_LONG_NAMES = {"start": "biomass at the start of the month", "mean": "mean biomass of the month"}


class CatchEquation:
    """The equation wherever a fleet logged both effort and catch.

    Attributes
    ----------
    fleet, month, cell : numpy.ndarray
        Those places, with months as positions in `months`.
    audit : pandas.DataFrame
        Each fleet's catch that is used, and that is not.
    """

    def __init__(
        self, fit: Fit, catch: Catch, months: Ints, length: float | None, timing: str = "start"
    ) -> None:
        model, self.months = fit.model, months
        self.timing = validation.choice(timing, "timing", tuple(TIMINGS))
        assert model.mortality is not None
        if any(model.behaviours in use.groups.parts for use in model.mortality.uses):
            raise InputError(
                "Catchability or M by behaviour is not supported in the catch equation, which has "
                "one F and M in a cell. Fit again without them, or use gm.population.petersen."
            )
        self._mean = MonthlyMeans(model.timeline, months)
        require_memory(
            8.0
            * model.grid.sea.size
            * len(self._mean.layers)
            * (8 + 8 * len(model.mortality.fleets)),
            f"Biomass in {len(months):,} months",
            "Ask for fewer with months=.",
        )
        self.fleets, caught = catch_by_fleet(fit, catch, months, known=True)
        logged, effort = len(model.mortality.fishing.fleets), np.zeros(caught.shape)
        effort[:logged] = model.mortality.fishing.values(np.arange(logged), months)
        self.fleet, self.month, self.cell = places = np.nonzero((caught > 0) & (effort > 0))
        if not len(self.cell):
            raise InputError(
                f"From {month_label(months.min())} to {month_label(months.max())}, {catch.source} "
                "has no catch in a cell and month where the same fleet logged effort. Check its "
                "dates, positions and fleets."
            )
        self.length = chosen_length(fit, length)
        lengths = np.full(len(self._mean.layers), model.checked_length(self.length))
        lattice, self._size = lattice_of(model.grid, model.n_behaviours), len(model.names)
        self._rates = fleet_rates(model, lattice, self._mean.layers, lengths)
        self._slots = lattice.slots[: model.grid.n_cells]
        self._log_catch = np.log(caught[places])

        kinds = {
            "used": (caught > 0) & (effort > 0),
            "left out: catch with no logged effort": (caught > 0) & (effort == 0),
            "left out: effort with no catch": (caught == 0) & (effort > 0),
        }
        self.audit = pd.DataFrame(
            [
                (fleet, status, int(mask[j].sum()), caught[j][mask[j]].sum())
                for j, fleet in enumerate(self.fleets)
                for status, mask in kinds.items()
            ],
            columns=["fleet", "status", "cell_months", "catch"],
        )
        if (share := np.average(effort[:logged] == 0, weights=caught[:logged])) > 0.01:
            warnings.warn(
                f"{share:.0%} of the catch in {catch.source} is where its fleet logged no effort, "
                "and gives no biomass. Check that both tables mark their squares alike.",
                GridmoveWarning,
                stacklevel=3,
            )

    def log_biomass(self, theta: Floats) -> Floats:
        """Return the log of the biomass at each place: the month's mean, or at its start."""
        rows = self._rates.forward(theta[: self._size]).rows[:, self._slots]
        f = self._mean(rows.reshape(len(self.fleets), -1, len(self._slots)))[
            :, self.month, self.cell
        ]
        years = month_years(self.months)[self.month]
        log_mean = self._log_catch - np.log(f[self.fleet, np.arange(len(years))] * years)
        if self.timing == "mean":
            return log_mean
        natural = self._mean(self._rates.natural_map[:, self._slots])
        z = natural[self.month, self.cell] + f.sum(axis=0)
        return log_mean - np.log(exprel(-z * years))


def catch_months(fit: Fit, catch: Catch, months: Any) -> Ints:
    """Return the months asked for, or all in which there are catch, effort and fields."""
    if fit.model.mortality is None:
        raise InputError(
            "This fit is of movement only, so it has no F for the catch equation. Fit a model "
            "with mortality=gm.Mortality(effort), or use gm.population.petersen with M=."
        )
    if fit.model.mortality.amount == "catch":
        raise InputError(
            "A fit made with Mortality.from_catch is not supported in the catch equation, which "
            "needs an F from effort. It holds its own abundance: use gm.population.abundance(fit)."
        )
    if months is not None:
        return chosen_months(fit, months)
    spans = [(f"the catch in {catch.source}", catch.first_month, catch.last_month)]
    for what, start, end in fit.model.time_spans:  # their whole months
        spans.append((what, int(month_ending(start)) + 1, int(month_holding(end)) - 1))
    shared = np.arange(max(span[1] for span in spans), min(span[2] for span in spans) + 1)
    if not len(shared):
        listed = [f"{what} runs from {month_label(a)} to {month_label(b)}" for what, a, b in spans]
        raise InputError(f"The inputs share no month: {'; '.join(listed)}. Check their dates.")
    return shared


def baranov(
    fit: Fit,
    catch: Catch,
    *,
    months: Any = None,
    length: float | None = None,
    units: str | None = None,
    robust: bool | None = None,
    timing: str = "start",
) -> xr.Dataset:
    """Return the biomass in each cell and month, as each fleet's catch gives it.

    The month's mean is ``catch / (F dt)``. At its start it is ``catch / (F / Z * (1 - exp(-Z
    dt)))``, where Z is M plus the F of all fleets. Each fleet measures the same fish, so do not
    add the fleets.

    Parameters
    ----------
    fit : Fit
        With a mortality model.
    catch : Catch
        From `read_catch`. Its fleets are pooled as the fit's are.
    months : str, date or list of them, optional
        By default, all months that the catch, the effort and the fields share.
    length : float, optional
        If F or M depends on length, all fish are taken to have this one, in cm. By default, the
        mean at release.
    units : str, optional
        The units that you expect. It is an error if the catch has others.
    robust : bool, optional
        Whether the standard errors allow for fish of one release behaving alike. By default they
        do, if the fit has more releases than parameters.
    timing : {"start", "mean"}
        The biomass at the start of each month, or its mean. The first assumes that no fish recruit
        or move within the month, and is about ``Z dt / 2`` too high if they recruit steadily.

    Returns
    -------
    xarray.Dataset
        `biomass` and `biomass_se` by `fleet`, `time` and cell, in the units of the catch. They are
        NaN where the fleet logged no effort or no catch. The standard error is that of the tag fit
        alone, and leaves out the much larger scatter of catches.

    Examples
    --------
    >>> gm.population.baranov(fit, catch, timing="mean").attrs["timing"]
    'the mean of each month'
    """
    check_inputs(fit, catch, units)
    equation = CatchEquation(fit, catch, catch_months(fit, catch, months), length, timing)
    log, se = with_errors(fit, equation.log_biomass, chosen_robust(fit, robust))
    if np.isnan(se).any():
        warnings.warn(fit.undetermined_message(), GridmoveWarning, stacklevel=2)
    grid, variables = fit.model.grid, {}
    for name, values, meaning in (
        ("biomass", np.exp(log), _LONG_NAMES[timing]),
        ("biomass_se", np.exp(log) * se, "standard error of biomass from the tag fit"),
    ):
        block = np.full((len(equation.fleets), len(equation.months), grid.n_cells), np.nan)
        block[equation.fleet, equation.month, equation.cell] = values
        attrs = {"long_name": meaning, "units": catch.units}
        variables[name] = (("fleet", "time", *grid.dims), grid.to_map(block), attrs)
    coords = {"fleet": equation.fleets, "time": as_dates(equation.months), **grid.coords()}
    if equation.length is not None:
        coords["length"] = ((), equation.length, {"units": "cm"})
    return xr.Dataset(variables, coords, {"timing": TIMINGS[timing]})
