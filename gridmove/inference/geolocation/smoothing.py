"""Where one fish was, given all of its record."""

from typing import Any

import numpy as np
import xarray as xr

from gridmove._core.calendar import datetimes
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats
from gridmove._core.wording import as_text
from gridmove.data.dates.arguments import read_moments, read_periods
from gridmove.errors import InputError
from gridmove.inference.fit_like import FitLike
from gridmove.inference.forecast.layer_chain import by_behaviour, by_cell
from gridmove.inference.geolocation.best_path import best_path, route_by_sea
from gridmove.inference.geolocation.fish_record import Record, find_record
from gridmove.inference.geolocation.forward_backward import FishMotion, Passes


def locate_fish(
    fit: FitLike, tag_id: str | int, times: Any = None, *, kind: str | None = None
) -> xr.Dataset:
    """Return where a tracked or recaptured fish was through time, and its most probable path.

    The probabilities are those of the grid model at the fit's estimates, given the fish's whole
    record as the likelihood reads it. They leave out the uncertainty of the estimates.

    Parameters
    ----------
    fit : Fit
        From `fit` or `load_fit`.
    tag_id : str or int
        Of one of the fit's tracks, or of one of its recaptured conventional tags.
    times : date or list of dates, optional
        Between the release and the end of the record. A day or a month stands for its middle. By
        default, the release, every fix, noon of every day, and the end.
    kind : {"track", "tag"}, optional
        Which is meant, if a track and a tag have the same `tag_id`.

    Returns
    -------
    xarray.Dataset
        `probability` is the chance of each cell at each time. It adds up to 1, since a fish stays
        where it was recaptured, and land is NaN. `at_large` is the part of it in which the fish is
        not yet recaptured. `path_lon` and `path_lat` are the most probable sequence of cells, in
        degrees. `route_lon`, `route_lat` and `route_time` add the cells between those, so that a
        line through them never crosses land. With `Behaviours`, `behaviour_probability` is the
        chance of each at each time, and the path is the most probable sequence of cells and
        behaviours together, with `path_behaviour`.

    Raises
    ------
    InputError
        If there is no such fish, the fit could not place it, or a time is outside its record.

    Notes
    -----
    The path is found by Viterbi's method among the 400 likeliest states at each time. Uncertain
    dates, positions and candidate recaptures count as they do in the likelihood.

    Examples
    --------
    >>> fish = gm.locate_fish(fit, tags.table.query("recovered")["tag_id"].iloc[0])
    >>> round(float(fish["probability"][0].sum()), 6)
    1.0

    References
    ----------
    Pedersen, Righton, Thygesen, Andersen and Madsen (2008), Geolocation of North Sea cod (Gadus
    morhua) using hidden Markov models and behavioural switching.
    """
    if not isinstance(fit, FitLike):
        raise InputError(f"fit is a {type(fit).__name__}. Give the result of gm.fit.")
    model, grid, record = fit.model, fit.model.grid, find_record(fit, tag_id, kind)
    steps = _daily(record)
    asked = steps if times is None else _chosen(times, record)
    require_memory(
        8.0
        * (
            8 * grid.n_cells * model.n_behaviours * (len(steps) + len(asked))
            + 2 * grid.sea.size * len(asked)
        ),
        f"Following a fish through {len(steps):,} times on {grid.n_cells:,} cells",
        "Use a coarser or smaller grid.",
    )
    motion = FishMotion(model, fit.estimate.to_dict(), record)
    passes = Passes(motion, record, np.union1d(steps, asked))
    k = passes.index(asked)
    at_large = np.exp(passes.before[k] + passes.after[k] - passes.log_total)
    # The path is found on the daily steps alone, so that it does not depend on what is asked.
    moments, states = best_path(passes, steps)
    behaviours, cells = np.divmod(states, grid.n_cells)
    when, route = route_by_sea(grid, moments, cells)
    path = route[np.searchsorted((when[1:] + when[:-1]) / 2, asked)]
    anywhere = at_large + passes.ended[k]

    maps = {
        "probability": (anywhere, "chance of being, or having been caught, here"),
        "at_large": (at_large, "chance of being here and not yet recaptured"),
    }
    variables: dict[str, Any] = {
        name: (
            ("time", *grid.dims),
            grid.to_map(by_cell(model, values)),
            {"long_name": words, "units": "1"},
        )
        for name, (values, words) in maps.items()
    }
    for name, dim, cells in (("path", "time", path), ("route", "waypoint", route)):
        variables[f"{name}_lon"] = (dim, grid.lon[cells], {"units": "degrees_east"})
        variables[f"{name}_lat"] = (dim, grid.lat[cells], {"units": "degrees_north"})
    variables["route_time"] = ("waypoint", datetimes(when))
    coords = {"time": datetimes(asked), **grid.coords()}
    if model.behaviours:
        words = {
            "long_name": "chance of being, or having been caught, in the behaviour",
            "units": "1",
        }
        chances = by_behaviour(model, anywhere).sum(axis=2)
        variables["behaviour_probability"] = (("time", "behaviour"), chances, words)
        nearest = np.searchsorted((moments[1:] + moments[:-1]) / 2, asked)
        variables["path_behaviour"] = ("time", behaviours[nearest])
        coords["behaviour"] = np.arange(model.n_behaviours)
    attrs = {"tag_id": as_text(tag_id), "kind": record.kind, "log_probability": passes.log_total}
    return xr.Dataset(variables, coords, attrs)


def _daily(record: Record) -> Floats:
    noons = np.arange(np.ceil(record.released - 0.5) + 0.5, record.end)
    # An ending that holds no noon still needs a time of its own, for the path to end at.
    middles = [
        (start + end) / 2
        for start, end, *_ in record.endings
        if not ((start < noons) & (noons < end)).any()
    ]
    moments: list = [[record.released, record.end], record.fix_times, noons, middles]
    return np.unique(np.concatenate(moments))


def _chosen(times: Any, record: Record) -> Floats:
    middles, (start, end) = read_moments(times, "times"), read_periods(times, "times")
    second = 1 / 86400  # times are shown to the second
    if (beyond := (end < record.released - second) | (start > record.end + second)).any():
        raise InputError(
            f"times holds {datetimes(start[beyond][0])}, and this fish's record runs from "
            f"{datetimes(record.released)} to {datetimes(record.end)}. Give times within it."
        )
    return np.clip(middles, record.released, record.end)
