"""Residuals of a fit, and observed against expected returns."""

import warnings
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from gridmove.errors import GridmoveWarning, InputError
from gridmove.inference.diagnostics.releases import Lumpiness
from gridmove.inference.diagnostics.return_chances import grid_model
from gridmove.inference.diagnostics.returns import compare_releases, compare_returns, find_regions
from gridmove.inference.diagnostics.shared_pass import predictions
from gridmove.inference.diagnostics.track_residuals import track_residuals
from gridmove.inference.result import Fit
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.likelihood.observations.sorted_tracks import SortedTracks

_COUNTS = "observed expected pearson"
_COLUMNS = {
    "recaptures": "row tag_id cohort date days_at_liberty lon lat fleet z_time z_lon z_lat",
    "fixes": "row tag_id date days_at_liberty lon lat z_lon z_lat",
    "by_time": f"months_at_liberty {_COUNTS}",
    "by_fleet": f"fleet {_COUNTS}",
    "by_region": f"region lon lat {_COUNTS}",
    "by_cohort": f"cohort release_date release_lon release_lat release_length at_large {_COUNTS}",
    "by_release": f"release release_date release_lon release_lat at_large {_COUNTS} z_returns "
    "z_time z_lon z_lat",
}


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """What `residuals` returns. A table that the model or the data do not give has no rows.

    Columns named `z_` are standard normal if the model is true. Above 0 means later, farther east
    or farther north than predicted. They are NaN where the date or position is missing.

    Attributes
    ----------
    recaptures : pandas.DataFrame
        One row for each used fish: its `row` in the file, `tag_id`, `cohort`, and the recapture's
        `date`, `days_at_liberty`, `lon`, `lat` and `fleet`. `z_time` is given that the tag came
        back between the mixing window and the horizon, and needs a mortality model. `z_lon` and
        `z_lat` are each given the date and the fleet.
    fixes : pandas.DataFrame
        One row for each fix after a track's first: `row`, `tag_id`, `date`, `days_at_liberty`,
        `lon`, `lat`, and `z_lon` and `z_lat` given the fixes before it.
    by_time, by_fleet, by_region, by_cohort : pandas.DataFrame
        `observed` and `expected` returns of conventional tags, and the `pearson` residual, by
        `months_at_liberty` (calendar months), `fleet`, `region` and `cohort`. Returns that lack
        the date, fleet or position are left out of that table, and `expected` shrinks in step.
        With schooling, `pearson` allows for it.
    by_release : pandas.DataFrame
        The same for all fish of one cell and time, with the quantile residual `z_returns` of their
        number, and the `z_time`, `z_lon` and `z_lat` of one of them, drawn at random.
    """

    recaptures: pd.DataFrame
    fixes: pd.DataFrame
    by_time: pd.DataFrame
    by_fleet: pd.DataFrame
    by_region: pd.DataFrame
    by_cohort: pd.DataFrame
    by_release: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def tests(self) -> pd.DataFrame:
        """For each kind of residual: `n`, `mean`, `sd`, and the Kolmogorov-Smirnov `ks` and `p`.

        The p-value takes fish as independent and the parameters as known.
        """
        return _normal_tests({"recapture": self.recaptures, "fix": self.fixes})

    @property
    def release_tests(self) -> pd.DataFrame:
        """Like `tests`, for `by_release`. They hold whether or not fish of one release are alike.

        `p_spread` is the chance of so large a sum of squares, which finds overdispersion sooner.
        """
        table = _normal_tests({"release": self.by_release})
        squares = (table["n"] - 1) * table["sd"].fillna(0) ** 2 + table["n"] * table["mean"] ** 2
        return table.assign(p_spread=chdtrc(table["n"].astype(float), squares.astype(float)))

    def __repr__(self) -> str:
        tests = pd.concat([x for x in (self.tests, self.release_tests) if len(x)] or [self.tests])
        text = tests.rename_axis(None).to_string(float_format="{:.3g}".format, na_rep="")
        filled = ", ".join(name for name in _COLUMNS if len(getattr(self, name)))
        return f"Residuals, with mean 0 and sd 1 if the model is true\n{text}\nTables: {filled}"


def normal_gaps(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the `n`, `mean`, `sd` and Kolmogorov-Smirnov distance `ks` of each residual."""
    rows = {}
    for name, table in tables.items():
        for column in table.filter(regex="^z_"):
            if n := len(z := table[column].dropna()):
                ks = np.abs(ndtr(np.sort(z)) - (np.arange(n) + 0.5) / n).max() + 0.5 / n
                rows[f"{name} {column[2:]}"] = n, z.mean(), z.std(), ks
    columns = ["n", "mean", "sd", "ks"]
    return pd.DataFrame(list(rows.values()), list(rows), columns).rename_axis("residual")


def _normal_tests(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    from scipy.stats import kstwo  # slow to load

    table = normal_gaps(tables)
    return table.assign(p=kstwo.sf(*table[["ks", "n"]].to_numpy(float).T))


def residuals(fit: Fit, *, seed: int | None = 0, regions: Any = None) -> Residuals:
    """Return randomised quantile residuals, and observed against expected returns.

    Predictions are those of the grid model at the fit's estimates. For a Kalman fit too, with the
    "fitted" scheme, so its residuals also show where the two engines differ. On a projected grid,
    `z_lon` and `z_lat` are along its x and y. Of a fish's candidate recaptures one is drawn, with a
    chance in proportion to its weight times its probability under the fit.

    Parameters
    ----------
    fit : Fit
        From `fit` or `load_fit`.
    seed : int or None
        For spreading a report over its cell and its interval. The same seed gives the same
        residuals, and None new ones. The tables of returns do not depend on it.
    regions : Regions, path, GeoDataFrame or mapping, optional
        As in `Fit.fishing_mortality`. By default square blocks, up to 8 along the grid.

    Returns
    -------
    Residuals
        Tidy tables.

    Notes
    -----
    Quantile residuals are cut at ±7.94. Each axis is judged alone, so a fish's `z_lon` and `z_lat`
    can be correlated. On a grid round the globe, longitude is cut opposite the release or last fix.
    A date range over several months, or a fish with candidates, is shared out in `observed` as the
    fit predicts, which favours the model. With an error of position, `by_region` counts the
    reported cell against the true one expected. With ``conditional=True``, `expected` is given each
    cohort's number of returns, so `by_cohort` is empty.

    Examples
    --------
    >>> gm.residuals(fit).by_fleet["fleet"].tolist()
    ['DEL', 'OBJ']

    References
    ----------
    Dunn and Smyth (1996), Randomized quantile residuals.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"fit is a {type(fit).__name__}. Give the result of gm.fit.")
    if seed is not None and not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"seed is {seed!r}. Give a whole number from 0, or None.")
    for_tags, for_tracks, for_releases = np.random.default_rng(seed).spawn(3)
    model, lumps = grid_model(fit)[0], Lumpiness.of(fit.estimate)
    labels, weights = find_regions(model.grid, regions)
    with warnings.catch_warnings(action="ignore", category=GridmoveWarning):  # the fit gave them
        tags = None if fit.tags is None else SortedTags(model, fit.tags)
        tracks = None if fit.tracks is None else SortedTracks(model, fit.tracks)
    tables = {
        name: pd.DataFrame(columns=text.split(), dtype=float) for name, text in _COLUMNS.items()
    }
    if tags is not None:
        found = predictions(fit, tags, weights, default=regions is None)
        tables["recaptures"] = found.residuals(for_tags)
        tables["by_release"] = compare_releases(found, tables["recaptures"], lumps, for_releases)
        tables |= compare_returns(found, labels, weights, lumps)
    if tracks is not None:
        tables["fixes"] = track_residuals(tracks, fit.estimate, for_tracks)
    return Residuals(**tables)
