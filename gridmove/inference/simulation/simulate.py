"""Simulated tags and tracks, in the tables that the readers take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove._core.calendar import datetimes, month_labels, months_of
from gridmove._core.types import Floats, Ints
from gridmove.data.tags.conventional import Tags, read_tags
from gridmove.errors import InputError
from gridmove.inference.diagnostics.releases import Lumpiness
from gridmove.inference.diagnostics.return_chances import tag_losses
from gridmove.inference.simulation.lumps import Returns, in_lumps
from gridmove.inference.simulation.walkers import Schools, Walk
from gridmove.likelihood.grid.plan import distinct_rows, ranges
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.model.model import Model
from gridmove.propagation.schedule import NONE, GrowingTable
from gridmove.space.grid import Grid
from gridmove.stats.priors import Estimated

_MOST_SCHOOLS = 20_000_000
_EXAMPLE = "release_date, release_lon and release_lat"


class Simulation(NamedTuple):
    """A simulated table for `read_tags` and one for `read_tracks`, or None if not asked for."""

    tags: pd.DataFrame | None
    tracks: pd.DataFrame | None


def simulate(
    model: Model,
    params: validation.Params,
    releases: Any = None,
    *,
    seed: int | np.random.SeedSequence | np.random.Generator | None = None,
    kind: str = "chain",
    tracks: Any = None,
    track_days: float = 120,
    fix_days: float = 1,
    school: int = 1,
    recaptured: float = 0.2,
) -> Simulation:
    """Simulate tagged fish under a model.

    Parameters
    ----------
    model : Model
        For a fit's parameters, `fit.model`.
    params : mapping or array_like
        As for `Objective`. `log_track_sd`, if given by name, is the error of the fixes.
    releases : Tags, or anything that `read_tags` takes, optional
        Releases of conventional tags, with any `count`, `release_length` and `programme`. Their
        recaptures are ignored, and those off the grid come back as never reported.
    seed : int, optional
        The same seed gives the same data.
    kind : {"chain", "particles"}
        Exact paths of the Markov chain, or particles that drift and diffuse in continuous space.
    tracks : as `releases`, optional
        Releases of archival tags. A track ends when the fish is caught, dies or leaves the grid.
    track_days, fix_days : float
        The longest track, and the time between fixes, in days.
    school : int
        How many fish of one row of `releases` stay together. They are caught and die one by one.
        A model with `Schooling` needs none: its returns are drawn as its likelihood has them.
    recaptured : float
        With no mortality model, the share of fish that are seen again, wherever they are, at a
        uniform time before the horizon.

    Returns
    -------
    Simulation
        `.tags` has a row for each reported recapture, and one for each release's other fish.
        `.tracks` has a row for each fix, and its first and last are exact. Fish are followed to
        their horizon.

    Examples
    --------
    >>> import pandas as pd, gridmove as gm
    >>> model = gm.Model(gm.Grid.from_bounds(lon=(160, 180), lat=(-10, 10), land=None))
    >>> fish = {"release_date": "2020-02-01", "release_lon": 170, "release_lat": 0, "count": 50}
    >>> tags = gm.simulate(model, {"log_diffusion": 3.0}, pd.DataFrame([fish]), seed=1).tags
    >>> int(tags["count"].sum())
    50
    """
    if not isinstance(model, Model):
        raise InputError(f"Give a gm.Model first, not a {type(model).__name__}.")
    if releases is None and tracks is None:
        raise InputError(f"Nothing is released. Give releases or tracks: a table with {_EXAMPLE}.")
    school = validation.whole(school, "school", 1)
    if school > 1 and model.schooling:
        raise InputError(
            "school= is not supported with a model that has Schooling, which makes its own lumps. "
            "Leave one of them out."
        )
    particles = validation.choice(kind, "kind", ("chain", "particles")) == "particles"
    fix_days = validation.number(fix_days, "fix_days", low=1e-3)
    track_days = validation.number(track_days, "track_days", above=True)
    recaptured = validation.number(recaptured, "recaptured", high=1 + 1e-9)
    model, random = model.placed(params), np.random.default_rng(seed)
    if isinstance(params, pd.DataFrame):
        params = params["estimate"]
    names = model.names + ["log_track_sd"] * _has_track_sd(params, model)
    values = dict(zip(names, validation.as_vector(params, names), strict=True))
    theta = validation.as_vector(values, model.names)

    def walk() -> Walk:
        return Walk(model, theta, particles, fix_days, random)

    return Simulation(
        None
        if releases is None
        else _tags(walk, _sorted(model, releases), values, school, recaptured),
        None
        if tracks is None
        else _tracks(walk(), _sorted(model, tracks, np.inf), values, track_days),
    )


def _has_track_sd(params: Any, model: Model) -> bool:
    return (
        "log_track_sd" in params if hasattr(params, "keys") else np.size(params) > len(model.names)
    )


def _sorted(model: Model, releases: Any, until: float | None = None) -> SortedTags:
    """Place the releases as a fit would, so that they get the same cells, lengths and horizons."""
    tags = releases if isinstance(releases, Tags) else read_tags(releases)
    table = tags.table.assign(recovered=False, candidate_weight=np.nan)
    extra = tags.table["candidate_weight"].notna()
    extra &= tags.table["tag_id"].where(extra).duplicated()  # further candidates of one fish
    table["count"] = table["count"].where(~extra, 0)
    return SortedTags(model, Tags(table, tags.source, tags.row_unit), until)


def _schools(
    walk: Walk, releases: SortedTags, count: Ints, size: int, archival: bool
) -> tuple[Ints, Schools]:
    table, grid = releases.tags.table, releases.model.grid
    if (n := (-(-count // size)).sum()) > _MOST_SCHOOLS:
        raise InputError(f"{n:,} fish are too many to simulate. The limit is {_MOST_SCHOOLS:,}.")
    row, place = ranges(-(-count // size))
    cell, time = releases.cell[row], releases.time[row]
    x, y = grid.to_xy(table["release_lon"].to_numpy()[row], table["release_lat"].to_numpy()[row])
    # A release that was moved off land starts at the nearest point of its cell.
    mid_x, mid_y = grid.x[grid.columns[cell]], grid.y[grid.rows[cell]]
    gap = x - mid_x if grid.crs is not None else (x - mid_x + 180) % 360 - 180
    return row, Schools(
        fish=np.minimum(count[row] - place * size, size),
        length=releases.length[row],
        released=time,
        until=releases.horizon[row],
        archival=np.full(len(row), archival),
        time=time.copy(),
        next_fix=np.full(len(row), np.inf),
        x=mid_x + np.clip(gap, -grid.step_x / 2, grid.step_x / 2),
        y=mid_y + np.clip(y - mid_y, -grid.step_y / 2, grid.step_y / 2),
        cell=cell,
        behaviour=walk.behaviours(len(row)),
    )


def _positions(
    walk: Walk, x: Floats, y: Floats, cell: Ints, sd: Floats | float
) -> tuple[Floats, Floats]:
    """Return positions as reported, with error. The chain's fish are anywhere in their cell."""
    grid: Grid = walk.grid
    centre = np.array([grid.x[grid.columns[cell]], grid.y[grid.rows[cell]]])
    steps = np.array([[grid.step_x], [grid.step_y]])
    place = (
        np.array([x, y])
        if walk.particles
        else centre + steps * walk.random.uniform(-0.5, 0.5, centre.shape)
    )
    # Part of a coastal cell may be land or another sea, and would be read as another cell.
    place = np.where(grid.locate(*grid.to_lonlat(*place)).cell == cell, place, centre)
    lon, lat = grid.to_lonlat(*(place + sd * walk.random.normal(size=place.shape)))
    return (lon + 180) % 360 - 180, np.clip(lat, -90, 90)


def _release_columns(releases: SortedTags) -> pd.DataFrame:
    table, mortality = releases.tags.table, releases.model.mortality
    start, end = (
        table[name].to_numpy().astype("M8[s]") for name in ("release_start", "release_end")
    )
    date = np.where(start == end, start.astype(str), start.astype("M8[D]").astype(str))
    date = np.where(table["release_monthly"], month_labels(months_of(start)), date)
    if (long := end - start > np.timedelta64(31, "D")).any():
        date = np.where(long, pd.PeriodIndex(start, freq="Q").strftime("%Y-Q%q"), date)
    kept = ["release_lon", "release_lat"]
    kept += ["release_length"] * bool(table["release_length"].notna().any())
    kept += ["programme"] * bool((table["programme"] != "").any())
    if mortality and (by := mortality.tagging_deaths_by) in table and by != "programme":
        kept.append(by)
    return pd.concat([pd.Series(date, table.index, name="release_date"), table[kept]], axis=1)


def _independent(
    walk: Walk, releases: SortedTags, count: Ints, school: int, recaptured: float
) -> Returns:
    """Return the reported tags among a number of fish of each row."""
    model, random = walk.model, walk.random
    row, schools = _schools(walk, releases, count, school, archival=False)
    seen: GrowingTable = walk.catches
    if model.mortality is None:  # a school is seen once, and each of its fish then by chance
        seen, fish = walk.fixes, random.binomial(schools.fish, min(recaptured, 1))
        schools.until = random.uniform(schools.time, schools.until)
        schools.next_fix, schools.fish = schools.until.copy(), fish.copy()
    walk.run(schools)
    if model.mortality is None:
        events, fleet = ranges(fish[seen["school"]])[0], np.full(seen.size, NONE)
    else:
        fleet, by_fleet = seen["fleet"], model.mortality.loss_by == "fleet"
        group = fleet if by_fleet else releases.programme[row[seen["school"]]]
        lost = tag_losses(model, walk.theta)[group]
        if reports := model.mortality.reports:
            # A fish that died of tagging is as one whose tag is never reported.
            chance = np.exp(reports.logs(walk.theta[model.places(reports.names)])[0])
            batch, layer = releases.batch[row[seen["school"]]], model.timeline.holding(seen["time"])
            first, pair = distinct_rows(batch, layer)
            rate, survival = reports.places(batch[first], seen["time"][first])
            lost = 1 - (1 - lost) * chance[rate[fleet, pair, seen["cell"]]] * chance[survival[pair]]
        events = np.flatnonzero(random.random(seen.size) >= lost)
    found = Returns(row[seen["school"]], seen["time"], seen["x"], seen["y"], seen["cell"], fleet)
    return found.take(events)


def _tags(
    new_walk: Callable[[], Walk],
    releases: SortedTags,
    values: dict[str, float],
    school: int,
    recaptured: float,
) -> pd.DataFrame:
    def independent(count: Ints) -> Returns:
        return _independent(new_walk(), releases, count, school, recaptured)

    model, walk = releases.model, new_walk()
    if model.schooling is None:
        seen = independent(releases.count * releases.inside)
    else:
        lumps = Lumpiness.of(pd.Series(values))
        seen = in_lumps(releases, walk.theta, lumps, independent, walk.random)
    fleets = {"fleet": np.array(model.mortality.fleets)[seen.fleet]} if model.mortality else {}
    sd = model.recapture_sd
    sd = np.exp(values["log_recapture_sd"]) if isinstance(sd, Estimated) else sd
    lon, lat = _positions(walk, seen.x, seen.y, seen.cell, sd)
    found, start = seen.row, _release_columns(releases)
    date = np.floor(seen.time).astype(np.int64).astype("M8[D]").astype(str)
    recaptures = start.iloc[found].assign(
        count=1, recapture_date=date, recapture_lon=lon, recapture_lat=lat, **fleets
    )
    rest = start.assign(count=releases.count - np.bincount(found, minlength=len(start)))
    table = pd.concat([rest[rest["count"] > 0], recaptures]).sort_index(kind="stable")
    table.insert(0, "tag_id", [f"S{n}" for n in range(1, len(table) + 1)])
    return table.reset_index(drop=True)


def _tracks(
    walk: Walk, releases: SortedTags, values: dict[str, float], longest: float
) -> pd.DataFrame:
    row, schools = _schools(walk, releases, releases.count * releases.inside, 1, archival=True)
    # A second short of the horizon, so that the last fix is within the fields.
    schools.until = np.minimum(schools.until - 1 / 86400, schools.time + longest)
    schools.next_fix = schools.time + walk.fix_days
    walk.fixes.add(np.arange(len(row)), schools.time, schools.x, schools.y, schools.cell)
    walk.run(schools)
    fixes, catches, model = walk.fixes, walk.catches, walk.model
    names = ("school", "time", "x", "y", "cell")
    both = {name: np.append(fixes[name], catches[name]) for name in names}
    order = np.argsort(both["school"], kind="stable")
    track, time, x, y, cell = (both[name][order] for name in names)
    first, last = np.diff(track, prepend=-1) > 0, np.diff(track, append=len(row)) > 0
    sd = np.exp(values.get("log_track_sd", -np.inf)) * ~(first | last)
    lon, lat = _positions(walk, x, y, cell, sd)
    start = releases.tags.table.iloc[row]
    lon[first], lat[first] = start["release_lon"], start["release_lat"]
    table = pd.DataFrame(
        {
            "tag_id": [f"A{n + 1:04}" for n in track],
            "date": datetimes(time).astype(str),
            "lon": lon,
            "lat": lat,
        }
    )
    if "log_track_sd" not in values:
        table["sd"] = 0.0
    if start["release_length"].notna().any():
        table["release_length"] = start["release_length"].to_numpy()[track]
    if model.mortality is not None:
        fleet = np.full(len(row), -1)
        fleet[catches["school"]] = catches["fleet"]
        table["recaptured"] = (fleet >= 0).astype(int)[track]
        table["fleet"] = np.array([*model.mortality.fleets, ""])[fleet[track]]
    return table[~(first & last)].reset_index(drop=True)
