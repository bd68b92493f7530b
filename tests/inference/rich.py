"""A small model with every option at once, and dense exponentials of it, day by day."""

from dataclasses import replace
from functools import cache, reduce
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import expm

import gridmove as gm
from tests.inference.known_fits import known
from tests.studies import quietly

N = 12  # cells, each in two behaviours
BOXES = {"west": (0, 0, 2, 3), "east": (2, 0, 4, 3)}
DAYS = pd.date_range("2019-12-30", "2020-05-03")
RELEASE = {"release_date": "2020-01-04", "release_lon": 0.5, "release_lat": 1.5}
DEATHS = {"p": 0.1, "q": 0.3}
SHEDDING = 0.4


def day(date):
    return (pd.Timestamp(date) - DAYS[0]) / pd.Timedelta(days=1)


def reporting(fleet, programme, time):
    """Return the rate in each state."""
    east = np.tile(rich().model.grid.lon > 2, 2)
    late = 0.9 if time >= day("2020-02-12") else 0.5
    own = np.where(east, 0.3, late) if programme == "p" else 0.7
    return np.ones(2 * N) * {"A": own, "B": 0.8, "other": 0.6}[fleet]


def logbook(column):
    grid = gm.Grid.from_bounds((0, 4), (0, 3), 1, land=None)
    keys = [DAYS[::7], grid.x, grid.y, ["A", "B"]]
    index = pd.MultiIndex.from_product(keys, names=["date", "lon", "lat", "fleet"])
    values = np.random.default_rng(1).uniform(0.5, 3, len(index))
    return index.to_frame(index=False).assign(**{column: values})


@cache
def rich(switching=True, boundary="absorb"):
    grid, random = gm.Grid.from_bounds((0, 4), (0, 3), 1, land=None), np.random.default_rng(0)
    grid = replace(grid, boundary=boundary)
    sst = np.repeat(random.uniform(20, 28, (len(DAYS) // 7, 3, 4)), 7, axis=0)
    ocean = xr.Dataset({"sst": (("time", *grid.dims), sst)}, {"time": DAYS, **grid.coords()})
    moods, areas = gm.Behaviours(2, switching=switching), gm.Regions(BOXES)
    west = {"2020-01": 0.5, "2020-02-12": gm.Estimated(0.9)}
    mortality = gm.Mortality(
        quietly(gm.read_effort, logbook("effort"), grid, time_step="week", square=0),
        natural=[areas, moods, gm.Spline("sst", [20, 28])],
        catchability={"A": [moods, areas]},
        shedding=SHEDDING,
        other_fleets="estimate",
        returns_until="2020-04-10",
        reporting={"A": {"p": {"west": west, "east": 0.3}, "q": 0.7}, "B": 0.8, "other": 0.6},
        reporting_by=["fleet", "programme", areas, "period"],
        tagging_deaths=DEATHS,
    )
    model = gm.Model(
        grid,
        gm.read_fields(ocean, grid, time_step="week"),
        taxis=gm.Spline("sst", [20, 28], by=moods),
        diffusion=[moods, gm.Surface(2)],
        advection=gm.Drift(by=[areas, gm.Seasons(4)]),
        mortality=mortality,
        mixing_days=10,
    )
    params = pd.Series(random.uniform(-0.8, 0.8, len(model.names)), model.names)
    params[params.index.str.match("taxis|drift")] *= 5
    params[params.index.str.match("log_diffusion$|log_switch")] += 1.3
    params[["log_q[A]", "log_q[B]"]] -= 4
    params[params.index.str.match("logit_reporting")] = np.log(9)
    audit = quietly(gm.Objective, model, returned_tags()).audit
    fit = known(model, params, dict.fromkeys(model.names, 0.1))
    return replace(fit, tags=returned_tags(), audit=audit, gradient=0 * params)


@cache
def returned_tags():
    rows = [
        ("a", "p", 1, "2020-02-20", 2.5, 1.5, "A"),
        ("b", "q", 1, "2020-03-05", 1.5, 0.5, "B"),
        ("", "p", 9999, None, None, None, None),
        ("", "q", 19999, None, None, None, None),
    ]
    names = [
        "tag_id",
        "programme",
        "count",
        "recapture_date",
        "recapture_lon",
        "recapture_lat",
        "fleet",
    ]
    return gm.read_tags(pd.DataFrame(rows, columns=names).assign(**RELEASE))


def shares(fit):
    odds = np.array([1, np.exp(fit.estimate["logit_start.behaviour[1]"])])
    return odds / odds.sum()


def released(fit, mix=None):
    cell = int(fit.model.grid.locate(0.5, 1.5).cell)
    return np.kron(shares(fit) if mix is None else mix, np.arange(N) == cell)


class Dense:
    """The generator of each day, with only some of its ways to leave the sea."""

    def __init__(self, fit, fates=None):
        self.fit, self.names = fit, fit.model.absorbing_states
        self.kept = np.isin(self.names, self.names if fates is None else fates)
        self._layers = {}

    def generator(self, time):
        date = DAYS[int(time)]
        if (key := (int(time) // 7, date.month)) not in self._layers:
            q = self.fit.model.generator(self.fit.estimate, f"{date:%Y-%m-%d}").toarray()
            q[:, 2 * N :] *= self.kept
            self._layers[key] = q - np.diag(q.sum(axis=1))
        return self._layers[key]

    def rate(self, time, fate):
        return self.generator(time)[: 2 * N, 2 * N + self.names.index(fate)]

    def days(self, p, start, stop):
        """Yield each day's start, the row at its end, and the years spent in each state."""
        p, size = np.append(p, np.zeros(2 * N + len(self.names) - len(p))), 2 * N + len(self.names)
        edges = np.unique([start, *np.arange(np.ceil(start), stop), stop])
        for time, years in zip(edges, np.diff(edges) / 365.25, strict=False):
            block = np.zeros((size + 1, size + 1))
            block[:size, :size], block[:size, size] = self.generator(time).T, p
            both = expm(block * years)
            p, spent = both[:size, :size] @ p, both[: 2 * N, size]
            yield time, p, spent

    def matrix(self, start, stop):
        edges = np.unique([start, *np.arange(np.ceil(start), stop), stop])
        steps = (expm(self.generator(a) * (b - a) / 365.25) for a, b in pairwise(edges))
        return reduce(np.matmul, steps)

    def carry(self, p, start, stop):
        return p @ self.matrix(start, stop)[: len(p)]
