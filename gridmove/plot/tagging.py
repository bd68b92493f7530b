"""Plots of where tagged fish were released and seen again."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from gridmove._core import validation
from gridmove._core.calendar import days
from gridmove._core.types import Floats
from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import InputError
from gridmove.inference.result import Fit
from gridmove.plot.basemap import Frame, map_legend
from gridmove.plot.canvas import BLUE, GREY, ORANGE, RED, axes
from gridmove.space.distance import great_circle_km
from gridmove.space.grid import Grid


def tags(source: Fit | Tags, grid: Grid | None = None, *, ax: Axes | None = None) -> Axes:
    """Map the releases as circles, with an arrow to each recapture that has a position.

    Parameters
    ----------
    source : Fit or Tags
        With a fit, recaptures that it did not use are grey, and releases it left out are not drawn.
    grid : Grid, optional
        The map's extent and projection. By default the fit's, or what holds the tags.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> gm.plot.tags(tags, grid).get_title()
    'Releases and recaptures'
    """
    table = _table(source, "tags", Tags)
    ends = [[f"{end}_lon", f"{end}_lat"] for end in ("release", "recapture")]
    frame = _frame(source, grid, *np.concatenate([table[end].to_numpy() for end in ends]).T)
    ax = frame.draw(ax)
    kinds = [(table["recovered"], RED, "recaptures")]
    table = table.assign(count=table["count"].where(~_further_candidates(table), 0))
    if isinstance(source, Fit):
        status = source.audit.table["status"].to_numpy()
        table = table.assign(count=source.audit.table["count"].to_numpy() * (status != "left out"))
        unused = np.isin(status, ["early", "censored", "excluded"])
        kinds = [(unused, GREY, "recaptures not used"), (status == "used", RED, "recaptures used")]
    for rows, colour, words in kinds:
        if not rows.any():
            continue
        moves = table.loc[rows, ends[0] + ends[1]].dropna().drop_duplicates().to_numpy()
        _arrows(ax, frame.legs(frame.xy(*moves.T[:2]), frame.xy(*moves.T[2:])), colour, words)
        ax.plot([], [], color=colour, label=f"{table['count'][rows].sum():,} {words}")
    fish = table[table["count"] > 0].groupby(ends[0])["count"].sum().reset_index()
    size = 9 + 60 * fish["count"] / fish["count"].max() / max(1, len(fish) / 40) ** 0.7
    x, y = frame.xy(fish["release_lon"], fish["release_lat"]).T
    label = f"{fish['count'].sum():,} released"
    ax.scatter(x, y, s=size, c=BLUE, ec="white", lw=0.3, zorder=4, label=label, gid="releases")
    ax.set_title("Releases and recaptures")
    map_legend(ax)
    return ax


def tracks(source: Fit | Tracks, grid: Grid | None = None, *, ax: Axes | None = None) -> Axes:
    """Map each track as a line, from a circle at its first fix to a square at its last.

    Parameters
    ----------
    source : Fit or Tracks
        With a fit, only the fixes that it used are drawn.
    grid : Grid, optional
        The map's extent and projection. By default the fit's, or what holds the tracks.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = _table(source, "tracks", Tracks)
    if isinstance(source, Fit) and source.audit.tracks is not None:
        table = table[(source.audit.tracks["status"] == "used").to_numpy()[: len(table)]]
    frame = _frame(source, grid, table["lon"], table["lat"])
    ax = frame.draw(ax)
    points = frame.xy(table["lon"], table["lat"])
    joined = np.diff(pd.factorize(table["tag_id"])[0]) == 0
    legs = frame.legs(points[:-1][joined], points[1:][joined])
    ax.add_collection(LineCollection(list(legs), color="#444444", lw=0.5, alpha=0.7, gid="tracks"))
    for rows, colour, marker, words in (
        (np.append(True, ~joined), BLUE, "o", "first fix"),
        (np.append(~joined, True), ORANGE, "s", "last fix"),
    ):
        looks: dict[str, Any] = dict(s=22, c=colour, marker=marker, ec="white", lw=0.4, zorder=4)
        ax.scatter(*points[rows].T, label=words, gid=words, **looks)
    count = (~joined).sum() + 1
    ax.set_title(f"{count:,} track{'s' * int(count != 1)}, {len(table):,} fixes")
    map_legend(ax)
    return ax


def candidates(source: Fit | Tags, what: str = "number", *, ax: Axes | None = None) -> Axes:
    """Show how uncertain the recaptures are, where tags have several candidates.

    Parameters
    ----------
    source : Fit or Tags
        The tags, with a `candidate_weight` column.
    what : {"number", "days", "km"}
        Each recovered tag's number of candidates, or the most days or km between them.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    validation.choice(what, "what", ("number", "days", "km"))
    table = _table(source, "tags", Tags)
    listed = table["candidate_weight"].notna()
    groups = [rows for _, rows in table[listed].groupby("tag_id") if len(rows) > 1]
    if not groups:
        raise InputError(
            "No tag has several candidate recaptures. Give each candidate a row with the same "
            "tag_id and a candidate_weight."
        )
    ax, fish = axes(ax), [rows["count"].iloc[0] for rows in groups]
    if what == "number":
        counts = np.bincount([len(rows) for rows in groups], fish)
        recovered = table["count"][table["recovered"] & ~_further_candidates(table)].sum()
        counts[1] = recovered - sum(fish)
        ax.bar(np.arange(1, len(counts)), counts[1:], color=BLUE)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(xlabel="Candidate recaptures", ylabel="Tags")
    else:
        ax.hist([_span(rows, what) for rows in groups], 15, weights=fish, color=BLUE)
        ax.set(xlabel=f"Greatest gap between a tag's candidates ({what})", ylabel="Tags")
    return ax


def _span(rows: pd.DataFrame, what: str) -> float:
    if what == "days":
        time = pd.Series(days(rows["recapture_start"]))
        return float(time.max() - time.min())
    lon, lat = rows["recapture_lon"].to_numpy(), rows["recapture_lat"].to_numpy()
    return float(pd.Series(great_circle_km(lon, lat, lon[:, None], lat[:, None]).ravel()).max())


def _further_candidates(table: pd.DataFrame) -> pd.Series:
    """Return the rows that repeat a fish which an earlier row has counted."""
    listed = table["candidate_weight"].notna()
    return listed & table["tag_id"].where(listed).duplicated()


def _table(source: Any, name: str, kind: type) -> pd.DataFrame:
    data = getattr(source, name) if isinstance(source, Fit) else source
    if data is None and isinstance(source, Fit):
        other = "tags" if name == "tracks" else "tracks"
        raise InputError(f"This fit has no {name}. Use gm.plot.{other}.")
    if not isinstance(data, kind):
        raise InputError(f"Give a fit or gm.read_{name}(source), not a {type(source).__name__}.")
    return data.table  # type: ignore[attr-defined]


def _frame(source: Any, grid: Grid | None, lon: Any, lat: Any) -> Frame:
    if grid is None and isinstance(source, Fit):
        grid = source.model.grid
    return Frame.around(lon, lat) if grid is None else Frame.of(grid)


def _arrows(ax: Axes, legs: Floats, colour: str, name: str) -> None:
    if len(legs):
        start, move = legs[:, 0].T, (legs[:, 1] - legs[:, 0]).T
        looks: dict[str, Any] = {
            "width": 0.0016,
            "headwidth": 6,
            "headlength": 8,
            "headaxislength": 7,
        }
        alpha = float(np.clip(12 / np.sqrt(len(legs)), 0.2, 0.9))
        true_length: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
        ax.quiver(
            *start, *move, color=colour, alpha=alpha, zorder=3, gid=name, **looks | true_length
        )
