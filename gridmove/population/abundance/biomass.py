"""Estimated biomass: maps and totals, summed up from draws of a log-normal field."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gridmove._core import validation
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.errors import GridmoveWarning, InputError
from gridmove.inference.derived.mortality import as_dates, tidy
from gridmove.space.grid import Grid
from gridmove.stats.hyperparameters import Hyperparameters
from gridmove.stats.uncertainty import Z95

# From hyperparameters and a number of draws: the mean of log density as (months, cells), and draws
# of its error as (months, cells, draws).
Sampler = Callable[[Floats, int, np.random.Generator], tuple[Floats, Floats]]

TIMINGS = {"mean": "the mean of each month", "start": "at the start of each month"}
PULSE = (
    "Biomass at the start of a month assumes that no fish recruit within it, and is too high if "
    "they recruit steadily. timing='mean' needs no such assumption."
)
_BATCH = 50  # draws for each value of the hyperparameters; each is also used mirrored
_LARGEST_LOG = 300.0


@dataclass(frozen=True, eq=False, repr=False)
class Biomass:
    """What `abundance`, `smooth_biomass` and `petersen` return.

    Attributes
    ----------
    method : str
        Which of them made it.
    grid : Grid
        The fit's.
    units : str
        Those of the catch.
    maps : xarray.Dataset
        By `time` and cell: the median `biomass` in the cell, `biomass_se`, the standard error of
        its logarithm `log_se`, a 95% interval from `lower` to `upper`, the `mean`, and whether the
        cell was `observed` in that month. Medians add up to less than the total.
    totals : pandas.DataFrame
        By `region` and `time`: the median `estimate` of the total, `log_se`, a 95% interval from
        `lower` to `upper`, and the shares of it in cells that were `never_observed` and that were
        `unobserved` in that month. `weight` is the month's share in `average`.
    draws : xarray.DataArray
        Draws of the totals, by `region`, `time` and `draw`. Means over years and ratios of regions
        get their intervals from these.
    parameters : pandas.DataFrame
        By name: `estimate`, `se`, `lower` and `upper`.
    nll : float
        The negative log of the marginal likelihood, with any priors.
    converged : bool
        Whether its minimum was reached.
    audit : pandas.DataFrame
        What became of each fleet's catch (smoother), or else of each row of tags.
    notes : tuple of str
        What a reader of the result should know. Each doubt was also a warning.
    timing : {"mean", "start"}
        Whether a month's biomass is its mean, or that at its start.
    effects : pandas.DataFrame or None
        For each effect that `petersen` tried: the `gain` in the deviance of held-out releases, its
        `se`, and whether the effect was `kept`.
    by_length, length_draws : pandas.DataFrame and xarray.DataArray, or None
        Like `totals` and `draws`, with a `length` class too, if `abundance` had classes.

    Notes
    -----
    A total is the median of draws of a sum of log-normal cells. In `smooth_biomass` and `petersen`
    the draws vary the fields, the hyperparameters and, to first order, the tag fit. A
    hyperparameter's standard error counts as at most 1. With 1,000 draws, standard errors carry
    about 3% of Monte Carlo noise. `log_density` is per square degree, or km² on a projected grid.
    """

    method: str
    grid: Grid
    units: str
    maps: xr.Dataset
    totals: pd.DataFrame
    draws: xr.DataArray
    parameters: pd.DataFrame
    nll: float
    converged: bool
    audit: pd.DataFrame
    notes: tuple[str, ...]
    timing: str = "mean"
    effects: pd.DataFrame | None = None
    by_length: pd.DataFrame | None = None
    length_draws: xr.DataArray | None = None

    def average(self, weights: str = "information") -> pd.DataFrame:
        """Return each region's total averaged over the months that have an estimate.

        Parameters
        ----------
        weights : {"information", "equal"}
            By default a month counts by the information on it, so that months with few data cannot
            rule the average. That is the recoveries expected at an even density, or in the
            smoother one over the square of `log_se`.

        Returns
        -------
        pandas.DataFrame
            By region: `estimate`, `lower`, `upper` and `never_observed`, as in `totals`.
        """
        draws, totals = self.draws.transpose("region", "time", "draw").to_numpy(), self.totals
        weight = (totals["weight"] if "weight" in totals else totals["log_se"] ** -2).to_numpy()
        if validation.choice(weights, "weights", ("information", "equal")) == "equal":
            weight = np.ones(len(totals))
        weight = _normalised(weight.reshape(draws.shape[:2]), ~np.isnan(draws[..., 0]))
        logs = np.log(np.einsum("rt,rtd->rd", weight, np.nan_to_num(draws)))
        middle, lower, upper = np.exp(np.quantile(logs, [0.5, 0.025, 0.975], axis=1))
        share = totals["never_observed"].fillna(0) * weight.ravel()
        share = share.groupby(totals["region"], sort=False).sum(min_count=1)
        columns = {"estimate": middle, "lower": lower, "upper": upper, "never_observed": share}
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        first, last = self.maps["time"].to_numpy()[[0, -1]].astype("M8[M]")
        lines = [
            f"Biomass ({self.method}), {TIMINGS[self.timing]}, averaged from {first} to {last}, "
            "with 95% intervals:"
        ]
        lines += [
            f"  {name}: {row.estimate:,.0f} {self.units} ({row.lower:,.0f} to {row.upper:,.0f}), "
            f"{row.never_observed:.0%} of it in cells never observed"
            for name, row in self.average().iterrows()
        ]
        if self.timing == "start":
            lines.append(PULSE)
        if mix := self.maps.attrs.get("start_mix"):
            lines.append(f"Tags start in shares of the behaviours {mix}.")
        lines.append(self.parameters.round(3).to_string())
        if self.effects is not None:
            lines += ["Effects tried on held-out releases:", self.effects.round(1).to_string()]
        return "\n".join([*lines, *self.notes])


def _normalised(weights: Floats, known: NDArray[np.bool_]) -> Floats:
    """Return weights, as (regions, months), that add up to 1 over the months that are known."""
    weights = np.where(known, np.minimum(weights, 1e300), 0.0)
    return weights / np.where(known.any(axis=1), weights.sum(axis=1), np.nan)[:, None]


class Summary:
    """The user's choices for a result, checked before any long work."""

    def __init__(self, grid: Grid, units: str, regions: Any, draws: int, seed: Any) -> None:
        self.grid, self.units = grid, units
        self.pairs = -(-validation.whole(draws, "draws", 100) // (4 * _BATCH))
        try:
            self.random = np.random.default_rng(seed)
        except (TypeError, ValueError) as error:
            raise InputError(f"seed is {seed!r}. Give a whole number from 0.") from error
        self.names, self.shares = ["all"], np.ones((1, grid.n_cells))
        if regions is not None:
            # Imported here because shapely is slow to load.
            from gridmove.space.regions import region_weights

            self.names, self.shares = region_weights(grid, regions)

    def require(self, months: int, more: float) -> None:
        """Refuse what cannot fit in memory, given the doubles that the estimator itself needs."""
        require_memory(
            8.0 * (more + 7 * _BATCH * months * self.grid.n_cells),
            f"Biomass in {self.grid.n_cells:,} cells and {months:,} months",
            "Use a coarser grid or fewer months.",
        )

    def result(
        self,
        method: str,
        months: Ints,
        known: NDArray[np.bool_],
        observed: NDArray[np.bool_],
        sampler: Sampler,
        found: Hyperparameters,
        others: dict[str, tuple[float, float]],
        audit: pd.DataFrame,
        notes: list[str],
        even: float = np.inf,
        *,
        timing: str = "mean",
        information: Floats | None = None,
        unresolved: Callable[[int, np.random.Generator], Floats] | None = None,
        effects: pd.DataFrame | None = None,
    ) -> Biomass:
        """Return the result. `sampler` and `observed` hold only the months that are `known`.

        `even` is the density that the data would give if it were the same everywhere.
        `information` weighs the months. `unresolved` draws errors of log density that widen the
        intervals, but act on a total only to first order, so that they do not raise it.
        """
        # In a pond that the data never reach, the field's prior is so wide as to swamp any total.
        linked = np.isin(self.grid.component, self.grid.component[observed.any(axis=0)])
        shares, log_area = self.shares * linked, np.log(self.grid.area)
        reached = np.asarray(shares.sum(axis=1) > 0)
        shares[~reached] = linked  # to be blanked below
        centre = sampler(found.estimate, 1, self.random)[0] + log_area
        squares, totals, never, unseen = np.zeros(centre.shape), [], [], []
        settings = found.draws(self.pairs, self.random)
        for values in settings:
            mean, errors = sampler(values, _BATCH, self.random)
            mean = mean + log_area
            squares += (mean - centre) ** 2 + np.einsum("tcd,tcd->tc", errors, errors) / _BATCH
            doubt = np.zeros(1)
            if unresolved is not None:
                more, fish = unresolved(_BATCH, self.random), shares * np.exp(centre)[:, None]
                squares += np.einsum("tcd,tcd->tc", more, more) / _BATCH
                doubt = fish @ more / fish.sum(axis=2, keepdims=True)
            for sign in (1, -1):
                cells = np.exp(
                    np.clip(mean[..., None] + sign * errors, -_LARGEST_LOG, _LARGEST_LOG)
                )
                totals.append((total := shares @ cells) * np.exp(sign * doubt))
                never.append((shares * ~observed.any(axis=0)) @ cells / total)
                unseen.append((shares * ~observed[:, None]) @ cells / total)

        def padded(values: Floats, kept: NDArray[np.bool_], fill: float = np.nan) -> Floats:
            whole = np.full((len(months), *values.shape[1:]), fill)
            whole[known] = values
            whole[:, ~kept] = fill
            return whole

        logs = np.log(np.concatenate(totals, axis=2))
        middle, lower, upper = np.exp(np.quantile(logs, [0.5, 0.025, 0.975], axis=2))
        columns = {
            "estimate": padded(middle, reached),
            "log_se": padded(logs.std(axis=2), reached, np.inf),
            "lower": padded(lower, reached, 0),
            "upper": padded(upper, reached, np.inf),
            "never_observed": padded(np.mean(never, axis=(0, 3)), reached),
            "unobserved": padded(np.mean(unseen, axis=(0, 3)), reached, 1),
        }
        with np.errstate(divide="ignore"):
            weights = columns["log_se"] ** -2 if information is None else information[:, None]
        columns["weight"] = _normalised(weights.T, ~np.isnan(columns["estimate"].T)).T
        axes = {"region": self.names, "time": as_dates(months)}
        draws = xr.DataArray(
            padded(np.exp(logs), reached).swapaxes(0, 1),
            axes,
            ("region", "time", "draw"),
            attrs={"units": self.units},
        )
        se = np.sqrt(squares / len(settings))
        with np.errstate(over="ignore"):
            layers = {
                "biomass": (np.exp(centre), np.nan, "median biomass in the cell"),
                "biomass_se": (np.exp(centre) * se, np.nan, "standard error of biomass"),
                "log_se": (se, np.inf, "standard error of log biomass"),
                "lower": (np.exp(centre - Z95 * se), 0, "lower end of the 95% interval"),
                "upper": (np.exp(centre + Z95 * se), np.inf, "upper end of the 95% interval"),
                "mean": (np.exp(centre + se**2 / 2), np.nan, "mean biomass in the cell"),
                "observed": (observed * 1.0, 0, "1 where the month has an observation"),
            }
        coords = {"time": axes["time"], **self.grid.coords()}
        maps = xr.Dataset(coords=coords, attrs={"timing": TIMINGS[timing]})
        for name, (values, fill, meaning) in layers.items():
            attrs = {"long_name": meaning}
            attrs["units"] = "1" if name in ("log_se", "observed") else self.units
            maps[name] = (
                ("time", *self.grid.dims),
                self.grid.to_map(padded(values, linked, fill)),
                attrs,
            )

        notes = notes + found.notes
        if (self.shares * ~linked).any():
            notes.append(
                f"{(~linked).sum():,} of the cells have no path by sea to any observation. They "
                "have no estimate, and are left out of the totals."
            )
        for name, share in zip(self.names, reached * np.mean(never, axis=(0, 1, 3)), strict=True):
            if share > 0.5:
                notes.append(
                    f"{share:.0%} of the total for {name!r} lies in cells that were never "
                    "observed, so it is mostly extrapolation. Choose the habitat with regions=."
                )
        if (factor := np.median(middle / (np.exp(centre) @ shares.T), axis=0).max()) > 2:
            notes.append(
                f"A total is {factor:.1f} times the sum of its cells' medians, so it rests on the "
                "log-normal tail of cells that the data do not pin down. Do not rely on it."
                + " Try family='negative_binomial'."
                * (method == "petersen" and "log_size" not in found.names)
            )
        if (factor := np.median(middle / (even * (shares @ self.grid.area)), axis=0).max()) > 3:
            notes.append(
                f"A total is {factor:.1f} times what an even density gives. Unless the fish are "
                "that unevenly spread, recoveries are more clumped than the fitted movement "
                "predicts, and the total is too high. Compare time=False, space=False and "
                "space_time=False, and look at gm.residuals(fit)."
            )
        for note in notes:
            warnings.warn(note, GridmoveWarning, stacklevel=3)
        return Biomass(
            method,
            self.grid,
            self.units,
            maps,
            tidy(axes, {name: values.T for name, values in columns.items()}),
            draws,
            found.table(others),
            found.nll,
            found.converged,
            audit,
            tuple(notes),
            timing,
            effects,
        )
