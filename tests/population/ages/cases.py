"""Small simulated stocks."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

import gridmove as gm
from gridmove.data.logbooks.catch import read_catch
from gridmove.population import ages
from tests.studies import quietly

GROWTH = gm.VonBertalanffy(80, 1.1)
LIFE = ages.LifeHistory([1, 2, 3, 3, 6], weight=(1e-5, 3.1), maturity=7, passive_months=3)
EDGES = np.arange(15.0, 70, 10)
N_MONTHS = 14
DATES = pd.date_range("2001-01-01", periods=N_MONTHS, freq="MS")
FULL = ages.Habitat(
    ["sst", "deep"],
    oxygen=["o2", "o2_deep"],
    forage=["prey", "prey_deep"],
    plankton="pp",
    spawning_peak=5,
    cannibalism=True,
    food_limit=True,
    spawning_oxygen="o2_deep",
)
VALUES = {
    "taxis.habitat": 150.0,
    "taxis.sst[1]": 30.0,
    "taxis.sst[2]": -20.0,
    "log_diffusion": 3.6,
    "log_diffusion.sst[1]": 0.4,
    "log_diffusion.north_south": -0.3,
    "log_diffusion.length[1]": 0.3,
    "advection": 0.4,
    "advection.season[0]": 0.3,
    "advection.season[1]": 0.6,
    "thermal.optimum_young": 27.0,
    "thermal.optimum_old": 24.0,
    "thermal.log_width_young": 1.0,
    "thermal.log_width_old": 1.3,
    "oxygen.threshold": 3.5,
    "oxygen.log_width": -0.5,
    "feeding.log_weight[0]": -0.3,
    "feeding.log_weight[1]": 0.2,
    "spawning.log_plankton_half": 0.1,
    "spawning.log_forage_best": 0.2,
    "spawning.log_forage_width": 0.1,
    "spawning.oxygen_threshold": 2.2,
    "spawning.log_oxygen_width": -0.6,
    "spawning.day_length": 12.4,
    "recruitment.log_max": 10.5,
    "recruitment.log_slope": 5.0,
    "M.log_predation": 1.0,
    "M.log_predation_decay": -1.2,
    "M.log_senescence": 0.6,
    "M.log_senescence_slope": -1.0,
    "M.senescence_age": 8.0,
    "M.log_epsilon": -0.7,
    "M.log_cannibalism_half": 8.5,
    "M.log_food_need": -1.5,
    "M.log_food_exponent": 0.2,
    "log_M": 0.4,
    "log_q[line]": -1.2,
    "selectivity[line].length_50": 42.0,
    "selectivity[line].log_width": 1.6,
    "log_q[net]": -1.0,
    "selectivity[net].peak": 36.0,
    "selectivity[net].log_left": 2.0,
    "selectivity[net].log_right": 2.6,
    "log_q[net].season[1]": 0.3,
    "catch[net].log_beta": -0.8,
    "catch[net].logit_zero": -1.5,
    "log_composition_sd": -3.0,
    "logit_tag_loss": -1.0,
    "log_shedding": -2.0,
    "log_track_sd": 0.3,
}


def ocean(lon=(0, 20), lat=(10, 25), step=5.0, dates=DATES):
    """Return smooth, seasonal fields, with land in one cell of a sea of several."""
    x, y = (np.arange(a + step / 2, b, step) for a, b in (lon, lat))
    t, v, u = np.meshgrid(
        np.arange(len(dates)), np.arange(len(y)), np.arange(len(x)), indexing="ij"
    )

    def wave(k):
        return np.sin(np.pi * t / 6 + k * u + 0.7 * k * k * v + k)

    parts = {"sst": 27.5 - v + 2 * wave(1), "deep": 22 + 2 * wave(2)}
    parts |= {"o2": 4.5 + wave(3), "o2_deep": 3.5 + wave(4), "pp": 2 + wave(5)}
    parts |= {"prey": 1.5 + wave(6), "prey_deep": 1.2 + wave(7)}
    parts |= {"uo": 0.1 * wave(8), "vo": 0.05 * wave(9)}
    units = {"sst": "degC", "deep": "degC", "uo": "m s-1", "vo": "m s-1"}
    land = (u == 1) & (v == 1)
    variables = {
        name: (("time", "lat", "lon"), np.where(land, np.nan, z), {"units": units.get(name, "1")})
        for name, z in parts.items()
    }
    return xr.Dataset(variables, {"time": dates + pd.Timedelta(days=14), "lat": y, "lon": x})


def effort_table(grid, fleets=("line", "net"), even=False):
    random = np.random.default_rng(1)
    index = pd.MultiIndex.from_product([DATES.strftime("%Y-%m"), fleets, range(grid.n_cells)])
    table = index.to_frame(index=False, name=["date", "fleet", "cell"])
    amount = 4.0 if even else random.gamma(2, 3, len(table)) * (random.random(len(table)) < 0.8)
    cell = table.pop("cell")
    return table.assign(lon=grid.lon[cell], lat=grid.lat[cell], effort=amount)


def build(habitat=FULL, sea=None, boundary="reflect", fishery=(), options=(), **terms):
    sea = ocean() if sea is None else sea
    grid = gm.Grid.from_fields(sea, boundary=boundary)
    settings = {"growth": GROWTH, "selectivity": {"line": gm.Logistic(), "net": gm.Dome()}}
    effort = gm.read_effort(effort_table(grid), grid)
    mortality = gm.Mortality(effort, **settings | dict(fishery))
    model = gm.Model(grid, quietly(gm.read_fields, sea, grid), mortality=mortality, **terms)
    return ages.AgeModel(model, LIFE, habitat, **{"spin_up_years": 2} | dict(options))


@cache
def full():
    """Return a stock with every option."""
    return build(
        taxis=gm.Spline("sst", [22, 25, 29]),
        diffusion=[gm.Spline("sst", [22, 29]), gm.Anisotropy(), gm.LengthClasses([0, 40, 90])],
        advection=gm.Currents("uo", "vo", by=gm.Seasons(2)),
        fishery={
            "catchability": {"net": gm.Seasons(2)},
            "tag_loss": gm.Estimated(0.2),
            "shedding": gm.Estimated(0.1),
        },
    )


def one_cell(life, **options):
    """Return a stock in one cell, with constant M, effort 4 a month and no selectivity."""
    grid = gm.Grid.from_bounds((0, 5), (0, 5), 5, land=None, metric="flat")
    effort = gm.read_effort(effort_table(grid, ["net"], even=True), grid)
    model = gm.Model(grid, mortality=gm.Mortality(effort, growth=GROWTH))
    return ages.AgeModel(model, life, mortality_by="length", **options)


def observe(stock, seed=0, **keywords):
    """Return simulated catch and lengths, as read."""
    grid = stock.model.grid
    tables = quietly(stock.simulate, VALUES, seed=seed, edges=EDGES, **keywords)
    catch = read_catch(tables.catch, grid, units=keywords.get("units", "t"))
    return catch, ages.read_compositions(tables.lengths, grid, EDGES)


def tag_table():
    """Return made-up releases of small and large fish, with recaptures of every kind."""
    rows = [
        ("2001-02-10", 2.5, 12.5, 30, 40, None, None, None, None),
        ("2001-02-10", 2.5, 12.5, 30, 2, "2001-04-03", 7.5, 12.5, "net"),
        ("2001-02-10", 2.5, 12.5, 30, 1, "2001-09", 12.5, 17.5, "line"),
        ("2001-02-10", 2.5, 12.5, 30, 1, "2001-06-20", None, None, None),
        ("2001-07-01", 17.5, 22.5, 50, 25, None, None, None, None),
        ("2001-07-01", 17.5, 22.5, 50, 3, "2002-01-15", 12.5, 22.5, "line"),
    ]
    names = ["release_date", "release_lon", "release_lat", "release_length", "count"]
    names += ["recapture_date", "recapture_lon", "recapture_lat", "fleet"]
    return pd.DataFrame(rows, columns=names)
