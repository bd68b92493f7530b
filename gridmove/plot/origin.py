"""Plots of seasonal movement between areas, and of the stock of origin."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gridmove._core.wording import quote_all
from gridmove.errors import InputError
from gridmove.plot.canvas import COLOURS, GREY, axes, legend, literal, style
from gridmove.population.origin.assignment import UNASSIGNED, OriginValidation
from gridmove.population.origin.movement import StockMovement


def movement_matrix(
    movement: StockMovement, stock: str, season: int | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the fractions of a stock that move from each area to each, in one season.

    Parameters
    ----------
    movement : StockMovement
        From `count_movement` or `fitted_movement`.
    stock : str
        Its name.
    season : int, optional
        From 1. By default, the mean over seasons.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    matrix = _pick(_checked(movement).matrices, stock=stock)
    matrix = matrix.mean("season") if season is None else _pick(matrix, season=season)
    ax, areas = axes(ax), [literal(name) for name in matrix["origin"].values]
    image = ax.imshow(matrix, cmap="viridis", vmin=0, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="fraction of the area's fish")
    ax.set_xticks(range(len(areas)), areas, rotation=45, ha="right")
    ax.set_yticks(range(len(areas)), areas)
    when = "mean of the seasons" if season is None else f"season {season}"
    ax.set(xlabel="area in the next season", ylabel="area", title=literal(f"{stock}, {when}"))
    return ax


def stock_shares(
    movement: StockMovement, season: int | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw each stock's equilibrium share in each area.

    Parameters
    ----------
    movement, season, ax
        As in `movement_matrix`.
    """
    shares = _checked(movement).equilibrium
    shares = shares.mean("season") if season is None else _pick(shares, season=season)
    ax, width, x = axes(ax), 0.8 / len(shares), np.arange(shares.sizes["area"])
    for k, own in enumerate(shares):
        place = x + (k + 0.5) * width - 0.4
        ax.bar(place, own, width, color=style(k)["color"], label=literal(own["stock"].item()))
    ax.set_xticks(x, [literal(name) for name in shares["area"].values], rotation=45, ha="right")
    ax.set_ylabel("share of the stock at equilibrium")
    legend(ax)
    return ax


def origins(result: pd.DataFrame | OriginValidation, *, ax: Axes | None = None) -> Axes:
    """Draw how many tags have each probability of being of the first stock.

    Parameters
    ----------
    result : pandas.DataFrame or OriginValidation
        From `assign_origin`, coloured by the stock assigned, or from `validate_origin`, coloured
        by the stock known.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    known = isinstance(result, OriginValidation)
    table = result.table if isinstance(result, OriginValidation) else result
    if not isinstance(table, pd.DataFrame) or "assigned" not in table:
        raise InputError("Give what assign_origin or validate_origin returns.")
    by, first = "known" if known else "assigned", table["assigned"].cat.categories[0]
    names = list(table[by].cat.categories)
    ax = axes(ax)
    ax.hist(
        [table.loc[table[by] == name, f"p[{first}]"].dropna() for name in names],
        np.linspace(0, 1, 21).tolist(),
        stacked=True,
        color=[GREY if n == UNASSIGNED else COLOURS[k % len(COLOURS)] for k, n in enumerate(names)],
        label=[literal(name) for name in names],
    )
    ax.set(xlabel=literal(f"probability of {first}"), ylabel="tags", xlim=(0, 1))
    legend(ax, title=f"{by} stock")
    return ax


def _checked(movement: object) -> StockMovement:
    if not isinstance(movement, StockMovement):
        raise InputError("Give what count_movement or fitted_movement returns.")
    return movement


def _pick(values: Any, **chosen: Any) -> Any:
    for name, label in chosen.items():
        if label not in (labels := values[name].values.tolist()):
            raise InputError(f"{name} is {label!r}. Give one of {quote_all(labels)}.")
    return values.sel(chosen)
