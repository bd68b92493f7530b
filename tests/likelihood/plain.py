"""Probabilities of single fish by dense matrix exponentials, written without the schedule."""

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.stats import norm

YEAR = pd.Timedelta(days=365.25)


def follow(model, params, p, start, end, length=lambda month: None):
    """Return the density at `end`, and the chance of being caught meanwhile by cell and fleet."""
    n, fleets = model.grid.n_cells, len(model.mortality.fleets) if model.mortality else 0
    caught, start, end = np.zeros((n, fleets)), pd.Timestamp(start), pd.Timestamp(end)
    while start < end:
        month = start.to_period("M")
        stop = min((month + 1).start_time, end)
        day = str(start.date())  # reporting may change within a month, and no rate does
        q = model.generator(params, day, length(month)).toarray()[:n]
        wide = np.block([[q[:, :n], np.eye(n)], [np.zeros((n, 2 * n))]])
        p, time_in = np.split(np.append(p, np.zeros(n)) @ expm(wide * ((stop - start) / YEAR)), 2)
        caught += time_in[:, None] * q[:, n : n + fleets]
        start = stop
    return p, caught


def at(grid, lon, lat):
    return np.eye(grid.n_cells)[grid.locate([lon], [lat]).cell[0]]


def mass(grid, lon, lat, sd_lon, sd_lat):
    """Return the Gaussian mass in each cell."""
    gaps = np.abs((grid.lon - lon + 180) % 360 - 180), np.abs(grid.lat - lat)
    half = grid.step_x / 2
    sides = zip(gaps, (sd_lon, sd_lat), strict=True)
    return np.prod([norm.sf(x - half, 0, sd) - norm.sf(x + half, 0, sd) for x, sd in sides], axis=0)
