"""The result of a fit."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.inference import storage
from gridmove.inference.derived import exchange
from gridmove.inference.derived import mortality as derived
from gridmove.inference.derived.predict import predict
from gridmove.inference.diagnostics.checks import run_checks
from gridmove.inference.fit_like import FitLike
from gridmove.inference.summary import summarise
from gridmove.likelihood.observations.audit import Audit
from gridmove.model.model import Model
from gridmove.stats.details import Details


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitLike):
    """Estimates, with the model and data that gave them. Made by `fit` or `load_fit`.

    Attributes
    ----------
    model : Model
        With every knot placed.
    tags, tracks : Tags, Tracks or None
        The input.
    audit : Audit
        What became of each input row.
    settings : dict
        The keywords of `Objective` that gave it: the engine, the method, the priors and so on.
    estimate, gradient : pandas.Series
        By parameter name.
    covariance : pandas.DataFrame
        0 for fixed parameters, and NaN for undetermined ones.
    robust_covariance : pandas.DataFrame
        The same, allowing for fish of one release behaving alike. NaN with too few releases.
    fixed : tuple of str
        The parameters that were held.
    nll : float
        The negative log-likelihood at the estimate, with any priors.
    converged : bool
        Whether the minimum was reached. `message` says more.
    evaluations : int
        How often the likelihood was evaluated on the model's own cells.
    details : Details
        The record of the search: its starts, parameters at bounds, and penalised terms.
    """

    model: Model
    tags: Tags | None
    tracks: Tracks | None
    audit: Audit
    settings: dict[str, Any]
    estimate: pd.Series
    gradient: pd.Series
    covariance: pd.DataFrame
    robust_covariance: pd.DataFrame
    fixed: tuple[str, ...]
    nll: float
    converged: bool
    message: str
    evaluations: int
    details: Details = field(default_factory=Details)

    def __post_init__(self) -> None:
        # So that a model that has only a count of knots can take these estimates.
        if not any(isinstance(term.knots, int) for _, term in self.model.all_splines):
            self.estimate.attrs["knots"] = self.model.placed_knots

    @cached_property
    def checks(self) -> pd.DataFrame:
        """By check: whether it `passed`, a `message`, and if it did not, a `remedy`."""
        return run_checks(self)

    def summary(self) -> str:
        """Return the estimates and the audit as text, with M and D in familiar units."""
        return summarise(self)

    __repr__ = summary

    def predict(self, months: Any = None, length: float | None = None) -> xr.Dataset:
        """Return maps of habitat, diffusion, drift and fishing mortality, with standard errors.

        Parameters
        ----------
        months : str, date or list of them, optional
            Such as ``"2020-03"``. By default, from the first release to the last horizon.
        length : float, optional
            The fish's length in cm, if any rate depends on it. By default, the mean at release.

        Returns
        -------
        xarray.Dataset
            `habitat`, `diffusion`, `drift` (by `component`) and, with a mortality model, `F` (by
            `fleet`), each with its units and a twin named like `habitat_se`. Land is NaN. `M` is
            among them if it has terms. With `Behaviours`, every map is by `behaviour`. Where inputs
            change within a month, a map is the mean over as much of it as they cover.

        Examples
        --------
        >>> fit.predict("2005-06")["diffusion"].dims
        ('time', 'lat', 'lon')
        """
        return predict(self, months, length)

    def natural_mortality(
        self, lengths: Any = None, months: Any = None, regions: Any = None, *, robust: bool = False
    ) -> pd.DataFrame:
        """Return natural mortality at length, per year, with 95% intervals.

        Parameters
        ----------
        lengths : float or list of float, optional
            In cm. By default, the middle of each length class, or for a smooth curve every 5 cm
            over the lengths released. A constant M has one row, whose length is NaN.
        months, regions : optional
            As in `fishing_mortality`, for an M that has terms. They add the columns `time` and
            `region`. Without them, M is the mean over the fit's months and over the sea.
        robust : bool
            Whether to allow for fish of one release behaving alike.

        Returns
        -------
        pandas.DataFrame
            `length`, `estimate`, `se`, `lower` and `upper`. Intervals are made on the log scale,
            and are NaN where M depends on an undetermined parameter. If M differs by behaviour,
            each has its own rows.

        Examples
        --------
        >>> list(fit.natural_mortality())
        ['length', 'estimate', 'se', 'lower', 'upper']
        """
        return derived.natural_mortality(self, lengths, months, regions, robust)

    def fishing_mortality(
        self, lengths: Any = None, months: Any = None, regions: Any = None, *, robust: bool = False
    ) -> pd.DataFrame:
        """Return fishing mortality by fleet, region, month and length, per year, with intervals.

        Cells are averaged by area, so this is the F of fish spread evenly over the region. A stock
        that gathers where the fleet fishes suffers more.

        Parameters
        ----------
        lengths, robust
            As in `natural_mortality`, with the classes and curves of selectivity.
        months : str, date or list of them, optional
            As in `predict`.
        regions : Regions, path, GeoDataFrame or mapping, optional
            Polygons, or names with shapely polygons or (west, south, east, north) boxes in
            degrees. By default one region, "all": every sea cell, the grid's buffer included.
            ``(170, 0, -170, 10)`` crosses the date line. A table's names are its index if that is
            text or has a name, else its column `name` or `region`, else its only column of text.
            Rows with the same name are one region. A cell counts by the share of it that is inside.

        Returns
        -------
        pandas.DataFrame
            `fleet`, `region`, `time` (the month's first day), `length`, `estimate`, `se`, and the
            `lower` and `upper` ends of a 95% interval made on the log scale. If catchability
            differs by behaviour, there is also a column `behaviour`. F includes the effort floor.

        Examples
        --------
        >>> table = fit.fishing_mortality(months="2005-06", regions=regions)
        >>> table["fleet"].tolist(), table["region"].tolist()
        (['DEL', 'DEL', 'OBJ', 'OBJ'], ['west', 'east', 'west', 'east'])
        """
        return derived.fishing_mortality(self, lengths, months, regions, robust)

    def movement(
        self,
        regions: Any,
        seasons: Any = 4,
        months: Any = None,
        *,
        length: float | None = None,
        start: xr.DataArray | None = None,
        outside: str = "rescale",
        by_year: bool = False,
        robust: bool = False,
        mix: Any = "release",
    ) -> pd.DataFrame:
        """Return the fraction of each region's fish that ends a season in each, with intervals.

        This is movement alone: no fish dies. The fractions from one origin add up to 1.

        Parameters
        ----------
        regions : Regions, path, GeoDataFrame or mapping
            As in `fishing_mortality`, but with no overlap. Each cell goes whole to the region with
            most of it, or to none if the regions cover less than half of it. A region whose area
            that changes by over 20% gives a warning.
        seasons : int, Seasons or list of lists of int
            A number of equal seasons from January, or each one's consecutive calendar months.
        months : list of str or dates, optional
            The seasons that lie wholly in these months are used. The default is that of `predict`.
        length : float, optional
            In cm as a season opens, if movement depends on it. By default, the mean at release.
        start : xarray.DataArray, optional
            The density of fish as a season opens, on the grid, and taken as known. If it has a
            `time`, the mean of that calendar month is used. By default, even within each region.
        outside : {"rescale", "keep"}
            Fish that end in no region, or leave the grid, are either left out, with their share in
            a column `outside`, or have a destination "outside" of their own.
        by_year : bool
            Whether to give each year's seasons, with their first day as `time`, or their mean.
        robust : bool
            Whether to allow for fish of one release behaving alike.
        mix : {"release", "steady"} or list of float
            With `Behaviours`, their shares as a season opens: those fitted for tagged fish at
            release, those that switching settles to, or a share for each.

        Returns
        -------
        pandas.DataFrame
            `season` (from 1), its `months`, `origin`, `destination`, `estimate`, `se`, and the
            `lower` and `upper` ends of a 95% interval made on the logit scale. Also any `length`,
            and with `Behaviours` the `start_mix`.

        Examples
        --------
        >>> table = fit.movement(regions, seasons=2)
        >>> table["months"].unique().tolist()
        ['Jan to Jun', 'Jul to Dec']
        """
        return exchange.movement(
            self, regions, seasons, months, length, start, outside, by_year, robust, mix
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, its model and its data to one NetCDF file, all at once or not at all."""
        storage.save(self, path)


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, with this or any earlier release.

    Parameters
    ----------
    path : path
        The NetCDF file.

    Returns
    -------
    Fit
        It can do all that the original could.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> gm.load_fit("fit.nc").estimate.equals(fit.estimate)
    True
    """
    return Fit(**storage.load(path))
