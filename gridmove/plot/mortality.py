"""Natural and fishing mortality by length and time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gridmove._core import validation
from gridmove._core.calendar import month_labels, months_of
from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.inference.derived.predict import chosen_length, chosen_months
from gridmove.inference.result import Fit
from gridmove.model.lengths import LengthClasses
from gridmove.plot import canvas

_CURVE = ["estimate", "lower", "upper"]


def natural_mortality(
    fit: Fit, against: str = "length", *, robust: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw M per year, as a mean over the sea, with its 95% interval. A constant M is one point.

    Parameters
    ----------
    fit : Fit
        With a mortality model. If M differs by behaviour, each is drawn.
    against : {"length", "time"}
        Against length, M is the mean over the fit's period. Against time, it is that of fish of
        the mean length at release.
    robust : bool
        Whether the interval allows for fish of one release behaving alike.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    by_time = validation.choice(against, "against", ("length", "time")) == "time"
    lengths: Any = drawn_lengths(canvas.require_fit(fit), natural=True)
    months, title = None, "Natural mortality"
    if by_time:
        months = month_labels(chosen_months(fit, None))
        lengths = None if lengths is None else [chosen_length(fit, None)]
        title += "" if lengths is None else f" at {lengths[0]:.3g} cm"
    series = _series(fit.natural_mortality(lengths, months, robust=robust))
    ax = canvas.axes(ax)
    if lengths is None and not by_time:
        values = np.concatenate([rows[_CURVE] for rows in series.values()]).T
        canvas.points(ax, [name or "all lengths" for name in series], values)
    else:
        for k, (name, rows) in enumerate(series.items()):
            canvas.band(ax, rows[against].to_numpy(), rows[_CURVE].to_numpy().T, k, name)
        canvas.date_ticks(ax) if by_time else ax.set_xlabel("Length (cm)")
    return _finish(ax, "M (per year)", title)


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

    Examples
    --------
    >>> gm.plot.fishing_mortality(fit, "length", months=2006).get_title()
    'Fishing mortality, 2006'
    """
    by_time = validation.choice(against, "against", ("time", "length")) == "time"
    lengths: Any = drawn_lengths(canvas.require_fit(fit), natural=False)
    if length is not None and not by_time:
        raise InputError("length= goes with against='time'. Leave it out to see every length.")
    if by_time and lengths is not None:
        lengths = [chosen_length(fit, length)]
    chosen = None if months is None else month_labels(canvas.listed_months(months))
    table = fit.fishing_mortality(lengths=lengths, months=chosen, regions=region, robust=robust)
    if table["region"].nunique() > 1:
        raise InputError("region holds several polygons. Give one, and draw each on its own axes.")
    ax, fleets = canvas.axes(ax), _series(table)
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


def _series(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the rows of each fleet and behaviour, by its name."""
    parts = [table["fleet"]] if "fleet" in table else []
    parts += ["behaviour " + table["behaviour"].astype(str)] if "behaviour" in table else []
    if not parts:
        return {"": table}
    names = [", ".join(each) for each in zip(*parts, strict=True)]
    return {str(name): rows for name, rows in table.groupby(np.array(names), sort=False)}


def drawn_lengths(fit: Fit, natural: bool) -> Floats | None:
    """Return lengths that span the fish and show each step of M or F. None if it is flat."""
    if (mortality := fit.model.mortality) is None:
        raise InputError(
            "This fit is of movement only. Fit it with mortality=gm.Mortality(effort)."
        )
    curves = [form for form, _ in (mortality.curves[:1] if natural else mortality.curves[1:])]
    uses = [use for use in mortality.uses if (use.fleet is None) == natural]
    forms = [*curves, *(part for use in uses for part in use.groups.parts)]
    classes = [form for form in forms if isinstance(form, LengthClasses)]
    if not classes and not any(form.smooth for form in curves):
        return None
    tables = [data.table for data in (fit.tags, fit.tracks) if data is not None]
    sizes = pd.concat([table["release_length"] for table in tables]).dropna().to_numpy()
    if growth := mortality.growth:
        sizes = np.append(sizes, growth.grow(sizes, np.full(len(sizes), 1.0)))
    steps = np.array([x for form in classes for x in form.edges[1:-1]])
    steps = steps[steps > 0]
    low, high = np.append(sizes, 0.9 * steps).min(), np.append(sizes, 1.1 * steps).max()
    return np.unique([*np.linspace(low, max(high, low + 1), 60), *steps, *np.nextafter(steps, 0)])


def _finish(ax: Axes, label: str, title: str) -> Axes:
    canvas.from_zero(ax)
    canvas.legend(ax)
    ax.set(ylabel=label, title=title)
    return ax
