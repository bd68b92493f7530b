"""The grid and Kalman engines side by side."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gridmove._core import validation
from gridmove.errors import InputError
from gridmove.inference.diagnostics.cross_check import CrossCheck
from gridmove.plot import canvas
from gridmove.plot.basemap import Frame, colour_bar
from gridmove.plot.curves import preference_label
from gridmove.plot.report.sections import Block, Caution, Picture, ReportTable, Section, section
from gridmove.stats.uncertainty import Z95

_ENGINES = {"grid": "grid", "kalman": "Kalman filter"}


def cross_check(
    check: CrossCheck, what: str = "parameters", *, term: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw where the Kalman filter and the grid disagree.

    Parameters
    ----------
    check : CrossCheck
        From `gm.cross_check`.
    what : {"parameters", "curves", "cohorts"}
        The estimates with 95% intervals, in the grid's standard errors from the grid's estimate;
        both fits of one spline; or a map of the share of each cohort that they put in different
        cells.
    term : str, optional
        For "curves", one of ``check.curves["term"]``. By default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(check, CrossCheck):
        raise InputError(f"Give what gm.cross_check returns, not a {type(check).__name__}.")
    if validation.choice(what, "what", ("parameters", "curves", "cohorts")) == "curves":
        return _curves(check, term, ax)
    if term is not None:
        raise InputError("term= goes with what='curves'. Leave it out.")
    return _parameters(check.parameters, ax) if what == "parameters" else _cohorts(check, ax)


def _parameters(table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax, y = canvas.axes(ax), np.arange(len(table))
    unit = table["grid_se"].where(table["grid_se"] > 0)
    for k, (engine, label) in enumerate(_ENGINES.items()):
        x, reach = (table[engine] - table["grid"]) / unit, Z95 * table[f"{engine}_se"] / unit
        at, colour = y + 0.3 * k - 0.15, canvas.COLOURS[k]
        ax.hlines(at, x - reach, x + reach, color=colour, lw=1)
        ax.plot(x, at, "os"[k], color=colour, ms=4, label=label, gid=engine)
    notes = np.where(table["z"].isna(), " (not compared)", "")
    ax.set_yticks(y, [canvas.literal(a) + b for a, b in zip(table.index, notes, strict=True)])
    ax.set(ylim=(len(y) - 0.4, -1.4), title="Estimates")
    ax.set_xlabel("Standard errors from the grid's estimate")
    canvas.legend(ax, ncols=2, loc="upper center")
    return ax


def _curves(check: CrossCheck, term: str | None, ax: Axes | None) -> Axes:
    if not (terms := list(check.curves["term"].unique())):
        raise InputError("This model has no spline of movement. Use what='parameters'.")
    term = validation.choice(terms[0] if term is None else term, "term", terms)
    ax, rows = canvas.axes(ax), check.curves[check.curves["term"] == term]
    for k, (engine, label) in enumerate(_ENGINES.items()):
        if engine == "kalman" and check.kalman is None:  # estimates from elsewhere have no band
            ax.plot(rows["value"], rows[engine], label=label, gid="estimate", **canvas.style(k))
        else:
            curve = canvas.interval(rows[engine], rows[f"{engine}_se"])
            canvas.band(ax, rows["value"], curve, k, label)
    field = check.grid.model.field(rows["field"].iloc[0])
    label = preference_label(check.grid) if term.startswith("taxis") else "Change in log D"
    ax.set(xlabel=canvas.with_units(field.name, field.units), ylabel=label)
    ax.set_title(canvas.literal(term))
    canvas.legend(ax)
    return ax


def _cohorts(check: CrossCheck, ax: Axes | None) -> Axes:
    frame, rows = Frame.of(check.grid.model.grid), check.cohorts.sort_values("distance")
    ax, (x, y) = frame.draw(ax), frame.xy(rows["lon"], rows["lat"]).T
    size = 12 + 60 * rows["observations"] / max(rows["observations"].max(), 1)
    top = max(100 * rows["distance"].max(), 25)  # so that small distances look small
    looks: dict[str, Any] = {
        "cmap": "viridis",
        "vmin": 0,
        "vmax": top,
        "ec": "white",
        "lw": 0.3,
        "zorder": 4,
        "gid": "cohorts",
    }
    colour_bar(ax, ax.scatter(x, y, size, c=100 * rows["distance"], **looks), "Fish apart (%)")
    ax.set_title("Distance between the engines, by release")
    return ax


@section.register
def _(check: CrossCheck) -> Section:
    headings = ["Grid", "Its error", "Kalman filter", "Its error", "Errors apart"]
    table = check.parameters[["grid", "grid_se", "kalman", "kalman_se", "z"]]
    blocks: list[Block] = [
        "The model was estimated in two ways. The grid follows the whole distribution of each "
        "release. The Kalman filter follows only its centre and spread, and sees no coast.",
        *(check.findings if check.agree else [Caution(check.findings[0]), *check.findings[1:]]),
        ReportTable(
            table.reset_index().set_axis(["Parameter", *headings], axis=1),
            "Estimates with their standard errors. The last column counts the grid's errors.",
        ),
        Picture(partial(cross_check, check), "Both sets of estimates, with 95% intervals."),
        Picture(
            partial(cross_check, check, "cohorts"),
            "The share of each release that the two fits put in different cells. Larger circles "
            "have more observations.",
        ),
    ]
    blocks += [
        Picture(partial(cross_check, check, "curves", term=term), f"Both estimates of {term}.")
        for term in check.curves["term"].unique()
    ]
    return Section("Cross-check of the Kalman filter", blocks)
