"""Where a model misfits."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gridmove._core import validation
from gridmove.errors import InputError
from gridmove.inference.diagnostics.residuals import Residuals
from gridmove.inference.result import Fit
from gridmove.plot.basemap import Frame, colour_bar
from gridmove.plot.diagnostics import residuals_of
from gridmove.space.grid import Grid

_FEWEST = 0.5  # returns, seen or expected, for a region to be drawn
_ENDS = 4.0  # of the colour scale, in standard deviations


def residual_map(
    source: Fit | Residuals, by: str = "region", grid: Grid | None = None, *, ax: Axes | None = None
) -> Axes:
    """Map where more tags came back than the model expects, in red, and fewer, in blue.

    Parameters
    ----------
    source : Fit or Residuals
        For other regions than square blocks, give ``gm.residuals(fit, regions=...)``.
    by : {"region", "release"}
        "region" has the Pearson residual of the returns caught in each region. "release" has the
        quantile residuals of the returns from each cell's releases, summed and divided by the root
        of their number. Both lie mostly within ±2 if the model is true. A circle's size goes with
        the returns, seen or expected.
    grid : Grid, optional
        The map's extent and projection. By default the fit's, or what holds the circles.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> gm.plot.residual_map(fit).get_title()
    'Residuals by place of recapture'
    """
    caught = validation.choice(by, "by", ("region", "release")) == "region"
    table = mapped_residuals(residuals_of(source), by)
    if table.empty:
        raise InputError(
            f"This fit has no residuals by {by}. They need conventional tags, and for releases a "
            "mortality model that is not conditional."
        )
    if grid is None and isinstance(source, Fit):
        grid = source.model.grid
    frame = Frame.around(table["lon"], table["lat"]) if grid is None else Frame.of(grid)
    ax, z = frame.draw(ax), table["z"].to_numpy()
    largest = 380 if caught else 380 / max(1, len(table) / 20) ** 0.6
    sizes = 14 + largest * np.sqrt(table["returns"] / table["returns"].max())
    looks: dict[str, Any] = dict(cmap="RdBu_r", vmin=-_ENDS, vmax=_ENDS, ec="#333333", lw=0.4)
    x, y = frame.xy(table["lon"], table["lat"]).T
    drawn = ax.scatter(x, y, sizes, z, zorder=3, clip_on=False, gid="residuals", **looks)
    ends = ("neither", "min", "max", "both")[int(z.min() < -_ENDS) + 2 * int(z.max() > _ENDS)]
    colour_bar(ax, drawn, "Observed less expected returns, in standard deviations", ends)
    ax.set_title(f"Residuals by place of {'recapture' if caught else 'release'}")
    return ax


def mapped_residuals(found: Residuals, by: str) -> pd.DataFrame:
    """Return each circle's `lon`, `lat`, residual `z` and `returns`, the largest first."""
    if by == "region":
        table = found.by_region.rename(columns={"pearson": "z"}).dropna(subset="z")
        table = table[table[["observed", "expected"]].max(axis=1) >= _FEWEST]
    else:
        known = found.by_release.dropna(subset="z_returns")
        cells = known.groupby(["release_lon", "release_lat"])
        table = cells[["observed", "expected"]].sum()
        table["z"] = cells["z_returns"].sum() / np.sqrt(cells.size())
        table = table.rename_axis(["lon", "lat"]).reset_index()
    table = table.assign(returns=table[["observed", "expected"]].max(axis=1))
    return table[["lon", "lat", "z", "returns"]].sort_values("returns", ascending=False)
