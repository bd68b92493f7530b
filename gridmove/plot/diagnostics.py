"""Residuals, observed against expected returns, and likelihood profiles."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv, ndtri

from gridmove._core import validation
from gridmove._core.wording import quote_all
from gridmove.errors import InputError
from gridmove.inference.diagnostics.residuals import Residuals
from gridmove.inference.diagnostics.residuals import residuals as find_residuals
from gridmove.inference.result import Fit
from gridmove.plot import canvas
from gridmove.stats.uncertainty import Z95

_AGAINST = {
    "normal": "Standard normal quantile",
    "days_at_liberty": "Days at liberty",
    "date": "",
}
_KINDS = {"z_lon": "east-west", "z_lat": "north-south", "z_time": "time"}
_MOST_REGIONS = 20


def residuals(
    source: Fit | Residuals,
    against: str = "normal",
    *,
    of: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw quantile residuals, which are standard normal if the model is true.

    Parameters
    ----------
    source : Fit or Residuals
        For several plots, call `gm.residuals` once and give its result.
    against : {"normal", "days_at_liberty", "date"}
        "normal" gives a Q-Q plot, with the pointwise 95% band of independent residuals. The others
        give each residual of position, and means over up to ten groups of equal size.
    of : {"recaptures", "fixes"}, optional
        By default the recaptures, or if there are none, the tracks' fixes.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> gm.plot.residuals(fit, "days_at_liberty").get_title()
    'Residuals of recaptures'
    """
    validation.choice(against, "against", _AGAINST)
    found = residuals_of(source)
    of = ("recaptures" if len(found.recaptures) else "fixes") if of is None else of
    table = getattr(found, validation.choice(of, "of", ("recaptures", "fixes")))
    x = "z_lon" if against == "normal" else against
    kinds = {
        name: table.dropna(subset=name if against == "normal" else [name, x])
        for name in _KINDS
        # The residual of time rises with time whatever the model.
        if name in table and (against == "normal" or name != "z_time")
    }
    if not (kinds := {name: rows for name, rows in kinds.items() if len(rows)}):
        raise InputError(f"This fit has no residuals of {of} that can be drawn against {against}.")
    ax = canvas.axes(ax)
    for k, (name, rows) in enumerate(kinds.items()):
        looks: dict[str, Any] = {"color": canvas.COLOURS[k], "marker": "os^"[k], "mew": 0}
        if against == "normal":
            normal = ndtri((np.arange(len(rows)) + 0.5) / len(rows))
            ax.plot(normal, np.sort(rows[name]), ls="", ms=3, label=_KINDS[name], gid=name, **looks)
            continue
        alpha = float(np.clip(8 / np.sqrt(len(rows)), 0.05, 0.5))
        ax.plot(rows[x], rows[name], ls="", ms=3, alpha=alpha, gid=name, **looks)
        groups = np.arange(len(rows)) * np.clip(len(rows) // 20, 1, 10) // len(rows)
        means = rows.sort_values(x)[[x, name]].groupby(groups).mean()
        ax.plot(means[x], means[name], label=_KINDS[name], zorder=3, gid=f"mean {name}", **looks)
    if against == "normal":
        n = min(map(len, kinds.values()))
        rank = np.arange(1, n + 1)
        ends = ndtri(betaincinv(rank, n + 1 - rank, [[0.025], [0.975]]))
        ax.fill_between(ndtri((rank - 0.5) / n), *ends, color="#dddddd", lw=0, gid="interval")
        ax.axline((0, 0), slope=1, color="black", lw=0.7)
    else:
        for level in (-Z95, 0, Z95):
            ax.axhline(level, color="black", lw=0.7, ls=":" if level else "-")
    if against == "date":
        canvas.date_ticks(ax)
    ax.set(xlabel=_AGAINST[against], ylabel="Residual", title=f"Residuals of {of}")
    canvas.legend(ax, loc="upper left" if against == "normal" else "upper right")
    return ax


def returns(source: Fit | Residuals, by: str = "time", *, ax: Axes | None = None) -> Axes:
    """Draw observed against expected returns of conventional tags.

    Parameters
    ----------
    source, ax
        As in `residuals`.
    by : {"time", "fleet", "region", "cohort"}
        Time is that at liberty. Of more than 20 regions, those with fewest returns are pooled.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> gm.plot.returns(fit, "fleet").get_title()
    'Returns by fleet'
    """
    validation.choice(by, "by", ("time", "fleet", "region", "cohort"))
    if not len(table := getattr(residuals_of(source), f"by_{by}")):
        raise InputError(
            f"This fit predicts no returns by {by}. They need conventional tags, and but for "
            "regions a mortality model, which for cohorts must not be conditional."
        )
    ax, observed, expected = canvas.axes(ax), table["observed"], table["expected"]
    seen: dict[str, Any] = {"color": "#9ecae9", "label": "observed"}
    model: dict[str, Any] = {"color": canvas.RED, "label": "expected", "gid": "expected"}
    if by == "time":
        months = table["months_at_liberty"]
        ax.bar(months, observed, **seen)
        ax.plot(months, expected, marker=".", **model)
        last = months[(observed > 0) | (expected > 0.5)].max()
        ax.set(xlabel="Calendar months since release", ylabel="Tags returned")
        ax.set_xlim(months.min() - 0.7, np.nan_to_num(last, nan=months.max()) + 0.7)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif by == "cohort":
        _cohorts(ax, observed, expected)
    else:
        table = table.iloc[np.argsort(-(observed + expected).to_numpy(), kind="stable")]
        if len(table) > _MOST_REGIONS:
            rest = table.iloc[_MOST_REGIONS - 1 :][["observed", "expected"]].sum().to_dict()
            rest[by] = f"the other {len(table) - _MOST_REGIONS + 1}"
            table = pd.concat([table.iloc[: _MOST_REGIONS - 1], pd.DataFrame([rest])])
        y = np.arange(len(table))
        ax.barh(y, table["observed"], **seen)
        ax.plot(table["expected"], y, "D", ms=5, **model)
        ax.set_yticks(y, map(canvas.literal, table[by]), size="small" if len(y) > 8 else None)
        ax.set(xlabel="Tags returned", ylim=(len(y) - 0.4, -0.6))
    ax.set_title(f"Returns by {'time at liberty' if by == 'time' else by}")
    canvas.legend(ax)
    return ax


def profile(table: pd.DataFrame, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a likelihood profile, with its 95% interval. Fits that did not converge are crosses.

    Parameters
    ----------
    table : pandas.DataFrame
        From `gm.profile`.
    parameter : str, optional
        Needed if the table has several.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    needed = {"parameter", "value", "rise", "converged", "lower", "upper"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table) or table.empty:
        raise InputError("Give the table that gm.profile returns.")
    names = list(table["parameter"].unique())
    if parameter is None and len(names) > 1:
        raise InputError(f"There are several profiles. Give parameter=, one of {quote_all(names)}.")
    parameter = validation.choice(names[0] if parameter is None else parameter, "parameter", names)
    ax, rows = canvas.axes(ax), table[table["parameter"] == parameter].sort_values("value")
    good, bad = rows[rows["converged"]], rows[~rows["converged"]]
    ax.plot(good["value"], good["rise"], "o-", color=canvas.BLUE, ms=4, gid="profile")
    if len(bad):  # one that failed outright has no rise
        looks: dict[str, Any] = {"color": canvas.RED, "label": "did not converge", "gid": "failed"}
        ax.plot(bad["value"], bad["rise"].fillna(0), "x", **looks)
    ax.axhline(Z95**2 / 2, color=canvas.GREY, ls="--", lw=1, label="95% limit")
    ends = rows[["lower", "upper"]].iloc[0].dropna()
    ax.vlines(ends, 0, Z95**2 / 2, color=canvas.GREY, ls=":", gid="interval")
    ax.set(xlabel=canvas.literal(parameter), ylabel="Rise in negative log-likelihood")
    ax.set_title("Likelihood profile")
    canvas.legend(ax, loc="upper center")
    return ax


def residuals_of(source: object) -> Residuals:
    """Return the residuals given, or those of a fit."""
    if not isinstance(source, Fit | Residuals):
        raise InputError(f"Give a fit or gm.residuals(fit), not a {type(source).__name__}.")
    return source if isinstance(source, Residuals) else find_residuals(source)


def _cohorts(ax: Axes, observed: pd.Series, expected: pd.Series) -> None:
    """Draw on square-root scales, where the scatter of counts is the same at every size."""
    top = 1.08 * max(observed.max(), expected.max(), 1)
    root = np.linspace(0, np.sqrt(top), 50)
    low, high = np.maximum(root - Z95 / 2, 0) ** 2, (root + Z95 / 2) ** 2
    label = "about 95% if fish are independent"
    ax.fill_between(root**2, low, high, color="#dddddd", lw=0, label=label)
    ax.plot([0, top], [0, top], color="black", lw=0.7)
    looks: dict[str, Any] = {"color": canvas.BLUE, "ms": 4, "mew": 0, "alpha": 0.7}
    ax.plot(expected, observed, "o", clip_on=False, gid="cohorts", **looks)
    ticks = np.unique([float(f"{x:.1g}") for x in top * np.linspace(0, 0.95, 6) ** 2])
    for scale, axis in ((ax.set_xscale, ax.xaxis), (ax.set_yscale, ax.yaxis)):
        scale("function", functions=(_signed_root, _signed_square))
        axis.set_ticks(ticks, [f"{x:,g}" for x in ticks])
    ax.set(xlim=(0, top), ylim=(0, top), xlabel="Expected returns", ylabel="Observed returns")


def _signed_root(x: Any) -> Any:
    return np.sign(x) * np.sqrt(np.abs(x))


def _signed_square(x: Any) -> Any:
    return x * np.abs(x)
