"""Simulated catch and lengths, in the tables that the readers take."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from gridmove._core import validation
from gridmove._core.calendar import month_labels
from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError
from gridmove.population.ages import outputs
from gridmove.population.ages.observed import families, unit_weights, zinb_names
from gridmove.population.ages.stock_like import StockLike
from gridmove.space.grid import Grid


class AgeSimulation(NamedTuple):
    """A simulated table for `read_catch`, and one for `read_compositions`."""

    catch: pd.DataFrame
    lengths: pd.DataFrame


def simulate(
    stock: StockLike,
    params: validation.Params,
    seed: Any,
    likelihood: Any,
    units: str,
    edges: ArrayLike | None,
    measured: int,
) -> AgeSimulation:
    """Draw a catch wherever there was effort, and a multinomial sample of each month's lengths."""
    random, measured = np.random.default_rng(seed), validation.whole(measured, "measured", 1)
    weight, bins = unit_weights(stock, units), outputs.length_edges(stock, edges)
    dynamics = outputs.prepared(stock, validation.as_vector(params, stock.names))
    path = dynamics.run(dynamics.history(), outputs.spun_up(dynamics))
    expected, fish = outputs.catches(dynamics, path, weight)
    dates, names = month_labels(stock.months), np.array(stock.fleets)

    slots = dynamics.lattice.slots
    fleet, month, cell = np.nonzero(dynamics.fishing.intensity[..., slots])
    mean = expected[fleet, month, slots[cell]]
    for j, (name, family) in enumerate(families(stock, likelihood).items()):
        if family == "zinb":
            log_beta, logit = validation.as_vector(params, zinb_names(name))
            beta, own = np.exp(log_beta), fleet == j
            varied = random.gamma(beta * mean[own] / expit(-logit), 1 / beta)
            mean[own] = varied * (random.random(len(varied)) >= expit(logit))
    lon, lat = _positions(stock.model.grid, cell)
    catch = {"date": dates[month], "lon": lon, "lat": lat, "fleet": names[fleet]}
    catch["catch"] = random.poisson(mean)

    fleet, month = np.nonzero(fish.sum(axis=2))
    caught = fish[fleet, month] @ stock.classes.length_key(bins)
    counts = random.multinomial(measured, caught / caught.sum(axis=1, keepdims=True))
    sample, place = np.nonzero(counts)
    lengths = {"date": dates[month[sample]], "fleet": names[fleet[sample]]}
    lengths |= {"length": (bins[place] + bins[place + 1]) / 2, "count": counts[sample, place]}
    return AgeSimulation(pd.DataFrame(catch), pd.DataFrame(lengths))


def _positions(grid: Grid, cells: Ints) -> tuple[Floats, Floats]:
    """Return positions that are read back into these cells. A coastal centre may not be."""
    lon, lat = grid.lon.copy(), grid.lat.copy()
    astray = np.unique(cells)
    steps = sorted(np.linspace(-0.48, 0.48, 25), key=abs)
    for dx, dy in itertools.product(steps, steps):
        astray = astray[grid.locate(lon[astray], lat[astray]).cell != astray]
        if not len(astray):
            return lon[cells], lat[cells]
        x, y = grid.x[grid.columns[astray]], grid.y[grid.rows[astray]]
        lon[astray], lat[astray] = grid.to_lonlat(x + dx * grid.step_x, y + dy * grid.step_y)
    raise InputError(
        f"The cell at {grid.lon[astray[0]]:g}, {grid.lat[astray[0]]:g} has too little water to "
        "place a simulated catch in. Use other cells, or a grid from the fields."
    )
