"""A small simulated study whose model has nearly every option at once."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

import gridmove as gm
from tests.studies import quietly

SIDES = {"west": (170, -6, 178, 6), "east": (178, -6, -174, 6)}
TRUTH = {
    "log_diffusion": 4.0,
    "log_diffusion.behaviour[1]": -2.0,
    "drift.east.region[west].season[0]": 10.0,
    "log_M": 0.3,
    "log_M.season[1]": 0.5,
    "log_q[seine]": -1.0,
    "log_q[seine].region[east]": 0.4,
    "log_F[other]": -1.0,
    "log_schooling.catches": -2.0,
    "log_schooling.returns": -2.0,
}


@cache
def rich_model():
    grid = gm.Grid.from_bounds(lon=(170, -174), lat=(-6, 6), step=2, land=None)
    time = pd.date_range("2020-04-06", "2020-09-28", freq="7D")
    week, lat, lon = np.ix_(np.arange(len(time)), grid.y, grid.x)
    sst = 26 + 0.3 * lat + np.sin(lon / 3 + week / 4)
    axes = {"time": time, "lat": grid.y, "lon": grid.x}
    fields = gm.read_fields(xr.Dataset({"sst": (tuple(axes), sst)}, axes), grid, time_step="week")
    sets = 2 + np.sin(grid.lon / 2) + grid.lat / 10
    effort = pd.concat(
        pd.DataFrame({"date": f"2020-0{m}", "lon": grid.lon, "lat": grid.lat, "effort": sets})
        for m in range(4, 10)
    )
    areas, halves, moods = gm.Regions(SIDES), gm.Seasons(2), gm.Behaviours(2)
    return gm.Model(
        grid,
        fields,
        taxis=[gm.Spline("sst", [24, 26, 28], penalised=True), gm.Surface(4)],
        diffusion=moods,
        advection=gm.Drift(by=[areas, halves]),
        mortality=gm.Mortality(
            gm.read_effort(effort, grid, fleet="seine"),
            catchability=areas,
            natural=halves,
            reporting={"west": 0.9, "east": 0.6},
            reporting_by=areas,
            tagging_deaths=0.1,
            other_fleets="estimate",
            returns_until="2020-09-20",
        ),
        schooling=gm.Schooling(),
    )


def releases(n, count):
    random = np.random.default_rng(0)
    dates = np.datetime64("2020-05-01") + np.arange(n) * 60 // n
    places = {"release_lon": random.uniform(173, 183, n), "release_lat": random.uniform(-4, 4, n)}
    return pd.DataFrame({"release_date": dates.astype(str), **places, "count": count})


def truth(model, **changes):
    return {name: (TRUTH | changes).get(name, 0.0) for name in model.names}


def held(model, params, table, se=0.1, **keywords):
    """Return a fit at these values, with independent errors `se` and robust ones of the same."""
    fit = quietly(gm.fit, model, gm.read_tags(table), fixed=params, threads=1, **keywords)
    covariance = fit.covariance + np.diag(np.broadcast_to(se, len(fit.estimate)) ** 2)
    return replace(fit, covariance=covariance, robust_covariance=covariance, fixed=())


@cache
def rich_fit():
    model = rich_model()
    return held(
        model, truth(model), gm.simulate(model, truth(model), releases(12, 100), seed=1).tags
    )
