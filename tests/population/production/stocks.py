"""Small simulated stocks."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

import gridmove as gm
from gridmove.data.logbooks.catch import read_catch
from gridmove.population.production import SurplusProduction, fit_production

MOVEMENT = {"taxis.sst[1]": 12.0, "log_diffusion": 1.5, "log_M": 0.0}
MOVEMENT |= {"log_q[A]": -3.0, "log_q[B]": -3.5}
TRUTH = {
    "log_r": 0.3,
    "log_K": 9.0,
    "log_initial": -0.2,
    "log_initial_sd": -1.2,
    "log_process_sd": -0.9,
    "log_range": 1.6,
    "log_q[A]": -3.0,
    "log_q[B]": -3.5,
    "log_catch_cv[A]": -1.2,
    "log_catch_cv[B]": -0.3,
    "logit_power": -0.2,
}


def tag_model(nx=3, ny=2, months=12, fleets="AB", seed=0, **settings):
    """Return a model on cells of 2 degrees, with patchy effort and none in the first cell."""
    random = np.random.default_rng(seed)
    grid = gm.Grid.from_bounds((0, 2 * nx), (20, 20 + 2 * ny), 2, land=None, **settings)
    dates = np.datetime64("2001-01") + np.arange(months)
    sst = 22 + 3 * np.sin(grid.x / 3 + grid.y[:, None] / 4 + np.arange(months)[:, None, None] / 2)
    coords = {"time": dates.astype("M8[s]"), "lat": grid.y, "lon": grid.x}
    ocean = xr.Dataset({"sst": (("time", "lat", "lon"), sst)}, coords)
    effort = random.poisson(random.gamma(1, 4, (len(fleets), months, grid.n_cells)))
    effort[:, :, 0], effort[:, :, 1] = 0, effort[:, :, 1] + 1
    fleet, month, cell = np.nonzero(effort)
    table = {"date": dates.astype(str)[month], "lon": grid.lon[cell], "lat": grid.lat[cell]}
    table |= {"fleet": np.array(list(fleets))[fleet], "effort": effort[effort > 0]}
    return gm.Model(
        grid,
        gm.read_fields(ocean, grid),
        taxis=gm.Spline("sst", knots=[18, 26]),
        mortality=gm.Mortality(gm.read_effort(pd.DataFrame(table), grid)),
    )


def simulated(model, seed=1, truth=TRUTH):
    table, biomass = model.simulate(truth, seed)
    return read_catch(table, model.grid, units="t"), biomass


@cache
def fitted():
    """Return a fit, with its catch and the true biomass."""
    model = SurplusProduction((tag_model(4, 3, 60), MOVEMENT))
    catch, truth = simulated(model)
    held = {
        name: TRUTH[name] for name in ("log_initial", "log_initial_sd", "log_range", "logit_power")
    }
    return fit_production(model, catch, fixed=held), catch, truth
