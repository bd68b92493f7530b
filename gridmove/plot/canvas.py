"""What all plots share: their axes, colours, words and checks."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from gridmove._core.calendar import month_end, month_number, month_start, year_of
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.arguments import read_months
from gridmove.data.dates.parser import month_label
from gridmove.errors import InputError
from gridmove.inference.derived.predict import chosen_months
from gridmove.inference.result import Fit
from gridmove.stats.uncertainty import Z95

# Okabe and Ito's colours, which people with any common colour blindness can tell apart
BLUE, RED, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
COLOURS = (BLUE, RED, GREEN, "#CC79A7", ORANGE, "#56B4E9", "#000000")
GREY = "#8c8c8c"
_DASHES = ("-", "--", ":", "-.")
_UNITS = {"degC": "°C", "m s-1": "m/s", "year-1": "per year", "km-2": "per km²"}
_UNITS |= {"degree2 year-1": "degrees² per year", "km2 year-1": "km² per year"}
_UNITS |= {"degree year-1": "degrees per year", "km year-1": "km per year"}


def axes(ax: Axes | None) -> Axes:
    """Return the axes given, or those of a new figure."""
    if ax is None:
        # Only here, since pyplot chooses a backend and keeps its figures.
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Give one matplotlib Axes, or leave it out.")
    return ax


def require_fit(fit: object) -> Fit:
    """Return a fit, and refuse anything else."""
    if not isinstance(fit, Fit):
        raise InputError(f"Give what gm.fit or gm.load_fit returns, not a {type(fit).__name__}.")
    return fit


def style(k: int) -> dict[str, Any]:
    """Return the colour and dashes of the k-th line."""
    return {"color": COLOURS[k % len(COLOURS)], "ls": _DASHES[k // len(COLOURS) % len(_DASHES)]}


def literal(text: object) -> str:
    """Return a user's text so that matplotlib neither reads it as maths nor hides it."""
    return re.sub(r"^_", " _", str(text)).replace("$", r"\$")


def with_units(name: str, units: str, protect: Callable[[str], str] = literal) -> str:
    """Return a field's name with its units, if it has any."""
    return protect(f"{name} ({_UNITS.get(units, units)})" if units else name)


def interval(estimate: Any, se: Any) -> Floats:
    """Return estimates with the lower and upper ends of their 95% intervals, as (3, n)."""
    estimate, reach = np.asarray(estimate), Z95 * np.asarray(se)
    return np.array([estimate, estimate - reach, estimate + reach])


def band(ax: Axes, x: Any, curve: Floats, k: int = 0, label: str = "") -> None:
    """Draw an estimate with the lower and upper ends of its interval. NaN ends mean unknown."""
    middle, lower, upper = (np.where(np.isfinite(y), y, np.nan) for y in curve)
    if np.isnan(upper).any():
        label = f"{label} (undetermined)" if label else "undetermined"
    ax.plot(x, middle, label=literal(label), gid="estimate", **style(k))
    ax.fill_between(x, lower, upper, color=style(k)["color"], alpha=0.2, lw=0, gid="interval")


def points(ax: Axes, labels: Sequence[str], values: Floats) -> None:
    """Draw named estimates side by side, given as for `band`."""
    middle, lower, upper = (np.where(np.isfinite(y), y, np.nan) for y in values)
    x = np.arange(len(labels))
    ax.plot(x, middle, "o", color=BLUE, gid="estimate")
    ax.vlines(x, lower, upper, color=BLUE, gid="interval")
    doubts = np.where(np.isnan(upper), "\n(undetermined)", "")
    ax.set_xticks(x, [literal(name) + doubt for name, doubt in zip(labels, doubts, strict=True)])
    if sum(map(len, labels)) > 48:  # they would run into each other
        for label in ax.get_xticklabels():
            label.set(rotation=30, ha="right", size="small")
    ax.set_xlim(-0.5, len(x) - 0.5)


def from_zero(ax: Axes) -> None:
    """Start the y axis at 0, and cut off intervals that would flatten the estimates."""
    estimates = [line.get_ydata() for line in ax.lines if line.get_gid() == "estimate"]
    top = max(np.nan_to_num(np.asarray(y)).max() for y in estimates)
    ax.set_ylim(0, np.clip(1.05 * ax.dataLim.y1, 1.1 * top, 4 * top) or 1)


def legend(ax: Axes, **keywords: Any) -> None:
    """Add a legend if anything has a label."""
    if labels := ax.get_legend_handles_labels()[1]:
        ax.legend(**{"fontsize": "small", "ncols": 1 + len(labels) // 9, **keywords})


def date_ticks(ax: Axes) -> None:
    """Label the x axis with a few short dates."""
    ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def plain_numbers(axis: Any, low: float, high: float) -> None:
    """Label a logarithmic axis as 1, 2, 5, 10 and not in powers."""
    decades = np.log10(high / low)
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.6g}"))
    axis.set_minor_locator(NullLocator())


def listed_months(months: Any) -> Ints:
    """Return months counted from 1970-01. A year, as 2021 or "2021", stands for its twelve."""
    return np.unique(read_months(months))


def period(months: Ints) -> str:
    """Name rising months in a few words."""
    first, last = month_label(months[0]), month_label(months[-1])
    if len(months) == 1:
        return first
    if (month_start(months[1:]) > month_end(months[:-1])).any():
        return f"{len(months)} months from {first} to {last}"
    year = year_of(months[0])
    whole_year = months[[0, -1]].tolist() == month_number(year, np.array([1, 12])).tolist()
    return str(year) if whole_year else f"{first} to {last}"


def months_drawn(source: object, months: Any, otherwise: Ints) -> Ints:
    """Return the months asked for, or else a fit's period, or else those given."""
    if months is not None:
        return listed_months(months)
    return chosen_months(source, None) if isinstance(source, Fit) else otherwise
