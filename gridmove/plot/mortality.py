"""Natural and fishing mortality by length and time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gridmove._core import validation
from gridmove._core.calendar import month_labels, months_of
from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.inference.derived.predict import chosen_length
from gridmove.inference.result import Fit
from gridmove.model.lengths import Constant, LengthClasses
from gridmove.plot import canvas

_CURVE = ["estimate", "lower", "upper"]


def natural_mortality(fit: Fit, *, robust: bool = False, ax: Axes | None = None) -> Axes:
    """Draw M per year against length, with its 95% interval. A constant M is one point.

    Parameters
    ----------
    fit : Fit
        With a mortality model.
    robust : bool
        Whether the interval allows for fish of one release behaving alike.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    lengths = _lengths(canvas.require_fit(fit), _forms(fit)[:1])
    table = fit.natural_mortality(lengths=lengths, robust=robust)
    ax = canvas.axes(ax)
    if lengths is None:
        canvas.points(ax, ["all lengths"], table[_CURVE].to_numpy().T)
    else:
        canvas.band(ax, lengths, table[_CURVE].to_numpy().T)
        ax.set_xlabel("Length (cm)")
    return _finish(ax, "M (per year)", "Natural mortality")


def fishing_mortality(
    fit: Fit,
    against: str = "time",
    *,
    months: Any = None,
    length: float | None = None,
    region: Any = None,
    robust: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw each fleet's F per year, as a mean over the sea's area, with 95% intervals.

    Parameters
    ----------
    fit : Fit
        With a mortality model.
    against : {"time", "length"}
        Against length, F and the ends of its interval are means over `months`.
    months : str, date, year or list of them, optional
        Such as ``2021``. By default, the fit's period.
    length : float, optional
        Against time, the fish's length in cm. By default, the mean at release.
    region : optional
        One polygon to average over, in any form that `Fit.fishing_mortality` takes.
    robust : bool
        Whether the intervals allow for fish of one release behaving alike.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    by_time = validation.choice(against, "against", ("time", "length")) == "time"
    lengths: Any = _lengths(canvas.require_fit(fit), _forms(fit)[1:])
    if length is not None and not by_time:
        raise InputError("length= goes with against='time'. Leave it out to see every length.")
    if by_time and lengths is not None:
        lengths = [chosen_length(fit, length)]
    chosen = None if months is None else month_labels(canvas.listed_months(months))
    table = fit.fishing_mortality(lengths=lengths, months=chosen, regions=region, robust=robust)
    if table["region"].nunique() > 1:
        raise InputError("region holds several polygons. Give one, and draw each on its own axes.")
    ax, fleets = canvas.axes(ax), dict(list(table.groupby("fleet", sort=False)))
    title = "Fishing mortality" + ("" if region is None else " in the region")
    if by_time:
        for k, (fleet, rows) in enumerate(fleets.items()):
            canvas.band(ax, rows["time"].to_numpy(), rows[_CURVE].to_numpy().T, k, fleet)
        canvas.date_ticks(ax)
        title += "" if lengths is None else f" at {lengths[0]:.3g} cm"
    else:
        n_months = table["time"].nunique()
        means = [
            r[_CURVE].to_numpy().reshape(n_months, -1, 3).mean(axis=0) for r in fleets.values()
        ]
        if lengths is None:
            canvas.points(ax, list(fleets), np.concatenate(means).T)
        else:
            for k, (fleet, mean) in enumerate(zip(fleets, means, strict=True)):
                canvas.band(ax, lengths, mean.T, k, fleet)
            ax.set_xlabel("Length (cm)")
        title += f", {canvas.period(np.unique(months_of(table['time'])))}"
    return _finish(ax, "Mean F (per year)", title)


def _forms(fit: Fit) -> list[Constant]:
    if fit.model.mortality is None:
        raise InputError(
            "This fit is of movement only. Fit it with mortality=gm.Mortality(effort)."
        )
    return [form for form, _ in fit.model.mortality.curves]


def _lengths(fit: Fit, forms: Sequence[Constant]) -> Floats | None:
    """Return lengths that span the fish and show each step between classes. None if all is flat."""
    if all(type(form) is Constant for form in forms):
        return None
    tables = [data.table for data in (fit.tags, fit.tracks) if data is not None]
    sizes = pd.concat([table["release_length"] for table in tables]).dropna().to_numpy()
    if fit.model.mortality and (growth := fit.model.mortality.growth):
        sizes = np.append(sizes, growth.grow(sizes, np.full(len(sizes), 1.0)))
    steps = np.array([x for f in forms if isinstance(f, LengthClasses) for x in f.edges[1:-1]])
    steps = steps[steps > 0]
    low, high = np.append(sizes, 0.9 * steps).min(), np.append(sizes, 1.1 * steps).max()
    return np.unique([*np.linspace(low, max(high, low + 1), 60), *steps, *np.nextafter(steps, 0)])


def _finish(ax: Axes, label: str, title: str) -> Axes:
    canvas.from_zero(ax)
    canvas.legend(ax)
    ax.set(ylabel=label, title=title)
    return ax
