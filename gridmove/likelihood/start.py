"""Start values and scales for the parameters, from plain summaries of the data."""

from typing import Any

import numpy as np
from scipy.special import logit

from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove._core.types import Floats, Ints
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.likelihood.observations.sorted_tracks import SortedTracks
from gridmove.likelihood.observations.study import Observations
from gridmove.model.model import Model
from gridmove.model.mortality import Mortality
from gridmove.model.schooling import CATCHES, RETURNS
from gridmove.model.terms.groups import Behaviours
from gridmove.space.distance import great_circle_km
from gridmove.stats.priors import Estimated

_LAG = 10  # fixes far enough apart for movement to outweigh their error


def start_values(data: Observations) -> tuple[Floats, Floats]:
    """Return each parameter's start, and a change that matters as much as 1 does to a logarithm.

    Drift starts at none, and every other effect at 0.
    """
    model, grid, diffusion = data.model, data.model.grid, _diffusion(data)
    start, scale = dict.fromkeys(data.names, 0.0), dict.fromkeys(data.names, 1.0)
    start["log_diffusion"] = np.log(diffusion)
    scale |= term_scales(model, np.unique(data.visits()[0]), diffusion)
    if (own := model.behaviours) is not None:
        start |= _separated(model, own, start, scale)
    start |= {name: x for name, x in ((CATCHES, -3.0), (RETURNS, -1.0)) if name in start}
    if isinstance(model.recapture_sd, Estimated):
        start["log_recapture_sd"] = np.log(model.recapture_sd.start)
    if data.tracks and data.tracks.needs_sd:
        # Too small an error makes every outlier a far jump, so begin on the wide side.
        squares = _steps(data.tracks, 1)[0]
        start["log_track_sd"] = np.log(max(np.sqrt(np.mean(squares) / 4), grid.step_y / 4))

    if (mortality := model.mortality) is not None:
        lengths = np.concatenate([x.length for x in (data.tags, data.tracks) if x])
        for (form, names), level in zip(
            mortality.curves, _log_levels(data, mortality), strict=True
        ):
            values, sizes = form.start(level, lengths)
            start |= zip(names, values, strict=True)
            scale |= zip(names, sizes, strict=True)
        shares = mortality.losses | (mortality.reports.shares if mortality.reports else {})
        start |= {n: logit(x.start) for n, x in shares.items() if isinstance(x, Estimated)}
        if isinstance(mortality.shedding, Estimated):
            start["log_shedding"] = np.log(mortality.shedding.start)
    return np.array(list(start.values()), float), np.array(list(scale.values()), float)


def term_scales(model: Model, layers: Ints, diffusion: float) -> dict[str, float]:
    """Return the scale of each term's parameters, for fish with this D in these layers of time."""
    # Fish settle in proportion to exp(h / D), and in a year diffuse as far as sqrt(4 D).
    sizes = {"habitat": diffusion, "east": np.sqrt(4 * diffusion), "north": np.sqrt(4 * diffusion)}
    scales: dict[str, float] = {}
    for use in model.uses:
        own = np.asarray(use.term.scales(model.covariates(use, layers)), dtype=float)
        own = np.resize(own, len(use.names)) * sizes.get(use.predictor, 1.0)
        scales |= zip(use.names, own.tolist(), strict=True)
    return scales


def _separated(
    model: Model, behaviours: Behaviours, start: dict[str, float], scale: dict[str, float]
) -> dict[str, float]:
    """Return starts at which the behaviours differ, since no gradient would part equal ones."""
    rank = np.arange(behaviours.n) / (behaviours.n - 1)
    if behaviours in model.diffusion_terms:
        logs = -(0.5 + behaviours.n) * rank
        values = dict(zip(model.diffusion_names(behaviours), logs[1:], strict=True))
        return values | {"log_diffusion": start["log_diffusion"] - np.log(np.exp(logs).mean())}
    values = {}
    for use in model.uses:
        for k, suffix in enumerate(behaviours.suffixes()):
            values |= {name: rank[k] * scale[name] / 2 for name in use.names if suffix in name}
    return values


def _steps(tracks: SortedTracks, lag: int) -> tuple[Floats, Floats]:
    """Return squared distances, in the grid's units, and years between fixes `lag` apart."""
    a = np.setdiff1d(np.arange(len(tracks.time)), tracks.last)
    b = np.minimum(a + lag, tracks.last[tracks.track[a]])
    lon, lat = (tracks.tracks.table[name].to_numpy()[tracks.rows] for name in ("lon", "lat"))
    distance = great_circle_km(lon[a], lat[a], lon[b], lat[b]) / tracks.model.grid.km_per_unit
    return distance**2, (tracks.time[b] - tracks.time[a]) / DAYS_PER_YEAR


def _dated(tags: SortedTags) -> Floats:
    """Return the number of fish in each used row that has a date."""
    return tags.count * (tags.rows("used") & tags.tags.table["recapture_start"].notna().to_numpy())


def _diffusion(data: Observations) -> float:
    """Return D from squared distances and times at liberty."""
    grid, area = data.model.grid, data.model.grid.step_x * data.model.grid.step_y
    # A cell's own size keeps D above 0 when no fish was seen to move.
    squares, years = area / 6, 1 / DAYS_PER_YEAR
    if tags := data.tags:
        fish = _dated(tags) * (tags.caught_cell >= 0)
        rows = tags.tags.table[fish > 0]
        places = ("release_lon", "release_lat", "recapture_lon", "recapture_lat")
        distance = great_circle_km(*(rows[name] for name in places)) / grid.km_per_unit
        squares += np.sum(fish[fish > 0] * (distance**2 + area / 6))
        years += (
            np.sum((fish * ((tags.start + tags.end) / 2 - tags.time))[fish > 0]) / DAYS_PER_YEAR
        )
    if data.tracks:
        moved, spent = _steps(data.tracks, _LAG)
        squares, years = squares + moved.sum(), years + spent.sum()
    return float(squares / (4 * years))


def _log_levels(data: Observations, mortality: Mortality) -> list[float]:
    """Return log M, then each fleet's log q."""
    total, caught, share = 1.0, 0.1, np.full(len(mortality.fleets), 0.5)
    if (tags := data.tags) and tags.counts["used"]:
        if (fish := _dated(tags)).any():
            days = np.average(((tags.start + tags.end) / 2 - tags.window), weights=fish)
            total = DAYS_PER_YEAR / max(float(days), 7.0)
        known = tags.rows("used") & (tags.fleet >= 0)
        share += np.bincount(tags.fleet[known], tags.count[known], len(share))
        if not mortality.conditional:
            shares: list[Any] = [getattr(x, "start", x) for x in mortality.losses.values()]
            lost = float(np.mean(shares))
            returned = tags.counts["used"] / (tags.counts["released"] - tags.counts["early"])
            caught = min(returned / (1 - lost), 0.7)
    months, cells, count = data.visits()
    distinct, layer = np.unique(months, return_inverse=True)
    intensity = mortality.intensity(distinct, data.model.timeline)
    # Recaptures lean towards fished cells and the whole grid away from them: go between.
    visited = np.average(intensity[:, layer, cells], axis=1, weights=count)
    typical = np.sqrt(visited * intensity.mean(axis=(1, 2)))
    typical = np.where(typical > 0, typical, np.resize(mortality.fishing.mean_fished, len(typical)))
    fishing = total * caught * share / share.sum()
    levels, logged = fishing / typical, slice(len(mortality.fishing.fleets))
    if mortality.amount == "catch":  # one density serves them all
        levels[logged] = fishing[logged].sum() / typical[logged].sum()
    return np.log([total * (1 - caught), *levels]).tolist()
