"""Effort and catch, in space and in time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gridmove._core import validation
from gridmove._core.calendar import month_dates, month_number, year_of
from gridmove._core.types import Floats
from gridmove._core.wording import quote_all
from gridmove.data.dates.parser import month_numbers
from gridmove.data.logbooks.effort import Effort
from gridmove.errors import InputError
from gridmove.inference.result import Fit
from gridmove.model.model import Model
from gridmove.plot import canvas
from gridmove.plot.basemap import shade

_MOST_LINES = 28  # as many as `canvas.style` can tell apart


def effort(
    source: Fit | Model | Effort,
    fleet: str | None = None,
    months: Any = None,
    *,
    column: str = "effort",
    ax: Axes | None = None,
    **colours: Any,
) -> Axes:
    """Map a fleet's total effort in each cell, on a logarithmic scale. Unfished cells are white.

    Parameters
    ----------
    source : Fit, Model or Effort
        A model's effort is drawn as it uses it: weighted and pooled, but with no floor.
        That of `Mortality.from_catch` is its catch.
    fleet : str, optional
        Needed if there are several, since their efforts may be in different units.
    months : str, date, year or list of them, optional
        Such as ``"2020-03"`` or ``2021``. By default the fit's period, or all of the effort's.
    column : str
        Another column of the effort table to sum, such as ``"catch"``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    **colours
        For `pcolormesh`, such as `vmin`, `vmax` and `cmap`.

    Returns
    -------
    matplotlib.axes.Axes
        The units are the table's.

    Examples
    --------
    >>> gm.plot.effort(effort, "OBJ", 2006).get_title()
    'OBJ, 2006'
    """
    data, fleet, rows = _fleet(source, fleet)
    span = data.first_month, data.last_month
    chosen = canvas.months_drawn(source, months, data.months)
    rows = rows[rows["month"].isin(month_numbers(chosen, *span, f"The effort in {data.source}"))]
    total = np.bincount(rows["cell"], np.nan_to_num(_numbers(rows, column)), data.grid.n_cells)
    label = f"Total {canvas.literal(_named(source, column))} per cell"
    ax = shade(
        data.grid, total.astype(float), ax, label, log=True, **{"cmap": "cividis_r", **colours}
    )
    ax.set_title(f"{canvas.literal(fleet)}, {canvas.period(chosen)}")
    return ax


def effort_series(
    source: Fit | Model | Effort,
    fleet: str | None = None,
    *,
    column: str = "effort",
    per_effort: bool = False,
    by: str | None = None,
    yearly: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fleet's effort, catch or catch rate on the grid through time.

    Parameters
    ----------
    source, fleet, column, ax
        As in `effort`.
    per_effort : bool
        Whether to divide the column's total by the effort of the rows that give it.
    by : str, optional
        A column, such as the vessel class, whose values get a line each.
    yearly : bool
        Whether to sum by calendar year and not by month.

    Returns
    -------
    matplotlib.axes.Axes
        The units are the table's.
    """
    data, fleet, rows = _fleet(source, fleet)
    if per_effort and _named(source, "effort") != "effort":
        raise InputError("This model has catch and no effort. Leave out per_effort=.")
    amounts, unit = _numbers(rows, column), "year" if yearly else "month"
    opening = np.unique(month_number(year_of(data.months))) if yearly else data.months
    names = np.full(len(rows), "")
    if by is not None:
        classes = rows[validation.choice(by, "by", list(rows))].astype(object)
        names = classes.map(str).where(classes.notna(), "").array
    if len(groups := sorted(set(names), key=lambda name: (len(name), name))) > _MOST_LINES:
        raise InputError(f"{by!r} has {len(groups):,} values. Give a column of a few classes.")
    ax, time = canvas.axes(ax), month_dates(opening)
    for k, group in enumerate(groups):
        own = (
            np.asarray(names == group)
            & np.isfinite(amounts)
            & rows["month"].isin(data.months).to_numpy()
        )
        step = np.searchsorted(opening, rows["month"].to_numpy()[own], side="right") - 1
        total: Any = np.bincount(step, amounts[own], len(time))
        if per_effort:
            fished = np.bincount(step, rows["effort"].to_numpy()[own], len(time))
            total = total / np.where(fished > 0, fished, np.nan)
        label = canvas.literal(group or "not given" * (by is not None))
        ax.plot(time, total, marker=".", ms=3, lw=1, label=label, gid="estimate", **canvas.style(k))
    canvas.date_ticks(ax)
    canvas.from_zero(ax)
    canvas.legend(ax, title=by and canvas.literal(by))
    label = canvas.literal(
        f"{_named(source, column)} per {'unit of effort' if per_effort else unit}"
    )
    ax.set(ylabel=label, title=canvas.literal(fleet))
    return ax


def _fleet(source: Any, fleet: str | None) -> tuple[Effort, str, pd.DataFrame]:
    """Return the effort, the fleet's name, and its rows on the grid."""
    data = source.model if isinstance(source, Fit) else source
    if isinstance(data, Model):
        if data.mortality is None:
            raise InputError("This model is of movement only. Give gm.read_effort(source, grid).")
        data = data.mortality.fishing
    if not isinstance(data, Effort):
        raise InputError(
            f"Give a fit, a model or gm.read_effort(...), not a {type(data).__name__}."
        )
    if fleet is None and len(data.fleets) > 1:
        raise InputError(f"There are several fleets. Give fleet=, one of {quote_all(data.fleets)}.")
    fleet = validation.choice(data.fleets[0] if fleet is None else fleet, "fleet", data.fleets)
    return data, fleet, data.table[(data.table["fleet"] == fleet) & (data.table["cell"] >= 0)]


def _named(source: Any, column: str) -> str:
    """Return a column's name. In a model made from catch, the catch stands as effort."""
    mortality = getattr(source.model if isinstance(source, Fit) else source, "mortality", None)
    if column == "effort" and mortality and mortality.catch_units:
        return f"catch ({mortality.catch_units})"
    return column


def _numbers(rows: pd.DataFrame, column: str) -> Floats:
    amounts = rows[validation.choice(column, "column", list(rows))]
    try:
        return pd.to_numeric(amounts.replace("", np.nan)).to_numpy(float)
    except (TypeError, ValueError):
        raise InputError(f"The column {column!r} holds text. Give one of numbers.") from None
