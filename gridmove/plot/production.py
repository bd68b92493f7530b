"""Plots of a surplus production fit."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.tri import Triangulation
from scipy.special import ndtri

from gridmove._core import validation
from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.plot.basemap import Frame, shade
from gridmove.plot.canvas import BLUE, GREY, axes, band, from_zero, legend, listed_months, period
from gridmove.plot.report.sections import Picture, Section, estimates_blocks, section
from gridmove.population.production import ProductionFit

_MAPS = ("biomass", "error", "process_error", "residual")
_FITS = ("series", "quantiles")


def production_biomass(
    result: ProductionFit, regions: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Plot total biomass through time, with its 95% interval.

    Parameters
    ----------
    result : ProductionFit
        From `fit_production`.
    regions : path, GeoDataFrame or mapping, optional
        As in `ProductionFit.totals`. Each gets a line.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    """
    totals, ax = _required(result).totals(regions), axes(ax)
    for k, (name, rows) in enumerate(totals.groupby("region", sort=False)):
        curve = rows[["estimate", "lower", "upper"]].to_numpy().T
        band(ax, rows["time"], curve, k, "" if regions is None else str(name))
    ax.set_ylabel(f"biomass ({result.units})")
    from_zero(ax)
    legend(ax)
    return ax


def production_map(
    result: ProductionFit, what: str = "biomass", months: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Map a mean over time steps, on the grid or the mesh.

    Parameters
    ----------
    result, ax
        As in `production_biomass`.
    what : {"biomass", "error", "process_error", "residual"}
        Biomass per square km, the standard error of its log, the process error, or the residual of
        the catch. Patterns in the last two show what the model lacks.
    months : str, year or list of them, optional
        The steps that hold these months are used. By default, all.
    """
    model, what = _required(result).model, validation.choice(what, "what", _MAPS)
    own, posterior, area = model._months, result._posterior, model._places.area
    chosen = own if months is None else listed_months(months)
    if not np.isin(chosen, own).all():
        raise InputError(f"The model covers {period(own)}. Give months within that.")
    steps = np.unique((chosen - own[0]) // model.step)
    centred = {"cmap": "RdBu_r", "norm": CenteredNorm()}
    style: dict[str, Any]
    if what == "biomass":
        values = posterior.biomass[steps].mean(axis=0) / (area * model.grid.km_per_unit**2)
        label, style = f"biomass ({result.units} per km²)", {"norm": LogNorm()}
    elif what == "error":
        values, label, style = posterior.log_se[steps].mean(axis=0), "SE of log biomass", {}
    elif what == "process_error":
        values, label, style = posterior.errors[steps].mean(axis=0), "mean process error", centred
    else:
        rows = result.residuals()
        means = rows[rows["time"].isin(model.times[steps])].groupby("place")["residual"].mean()
        values, label, style = means.reindex(range(len(area))).to_numpy(), "mean residual", centred
    if model.mesh is None:
        ax = shade(model.grid, values, ax, label, **style)
    else:
        ax = _shade_mesh(result, values, ax, label, style)
    ax.set_title(period(own[np.isin((own - own[0]) // model.step, steps)]))
    return ax


def production_catch(
    result: ProductionFit, what: str = "series", *, ax: Axes | None = None
) -> Axes:
    """Compare the logged catch with the model's.

    Parameters
    ----------
    result, ax
        As in `production_biomass`.
    what : {"series", "quantiles"}
        Total catch in each step, logged and fitted, or the residuals against normal quantiles.
    """
    what, rows = validation.choice(what, "what", _FITS), _required(result).residuals()
    ax = axes(ax)
    if what == "series":
        total = rows.groupby("time")[["catch", "fitted"]].sum()
        total = total.reindex(pd.Index(result.model.times))
        ax.plot(total.index, total["catch"], "o", color=GREY, ms=4, label="logged", gid="logged")
        ax.plot(total.index, total["fitted"], color=BLUE, label="fitted", gid="estimate")
        ax.set_ylabel(f"catch in a step ({result.units})")
        from_zero(ax)
        legend(ax)
    else:
        normal = ndtri((np.arange(len(rows)) + 0.5) / len(rows))
        ax.plot(normal, np.sort(rows["residual"]), ".", color=BLUE, ms=3, gid="residuals")
        ax.axline((0, 0), slope=1, color=GREY, lw=1)
        ax.set(xlabel="normal quantile", ylabel="residual")
    return ax


def _required(result: object) -> ProductionFit:
    if not isinstance(result, ProductionFit):
        raise InputError(f"Give what fit_production returns, not a {type(result).__name__}.")
    return result


def _shade_mesh(
    result: ProductionFit, values: Floats, ax: Axes | None, label: str, style: dict[str, Any]
) -> Axes:
    """Colour each triangle by the mean of its nodes that have a value."""
    mesh, ax = result.model.mesh, Frame.of(result.model.grid).draw(ax)
    assert mesh is not None
    colours = np.ma.masked_invalid(values[mesh.triangles]).mean(axis=1)
    triangles = Triangulation(mesh.nodes[:, 0], mesh.nodes[:, 1], mesh.triangles)
    drawn = ax.tripcolor(triangles, facecolors=colours, gid="cells", **style)
    ax.figure.colorbar(drawn, ax.inset_axes((1.02, 0, 0.03, 1)), label=label)
    return ax


@section.register
def _(fit: ProductionFit) -> Section:
    pictures = [
        Picture(partial(production_biomass, fit), "Total biomass, with its 95% interval."),
        Picture(partial(production_catch, fit), "Logged catch as points, and fitted as a line."),
        Picture(partial(production_map, fit), "Mean biomass."),
        Picture(partial(production_map, fit, "residual"), "Mean residual of the catch."),
    ]
    return Section("Surplus production", [*estimates_blocks(fit), *pictures])
