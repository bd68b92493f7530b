"""A fished population of schools, as particles in continuous space, with tags among them.

Nothing here uses the grid model. Schools recruit steadily on an uneven map, roam or stay resident,
and die whole. A set takes a part of a school, tags and all. Tags go into a few schools at a few
sites on the fishing grounds of the west, mostly resident ones, and leave them only slowly.
Dates are months.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

WIDTH, HEIGHT = 25, 15  # degrees, from 150°E and 7.5°S, taken as flat
WEST, SOUTH = 150.0, -7.5
MONTHS = np.arange("2010-01", "2012-07", dtype="M8[M]")
M, RECRUITS, SCHOOL_TONNES = 1.2, 8_000, 100.0  # per year, and schools a year
DIFFUSION = np.array([25.0, 1.5])  # degrees² a year, roaming and resident
SWITCH = np.array([0.6, 1.2])  # per year, out of each
MEAN_F, TAKEN, REPORTED = 0.25, 0.3, 0.8  # per year; the share of a school in one set
SITES, RELEASES, SCHOOLS_TAGGED, FISH = 6, 60, 4, 40  # fish in each school
LEAVING, RESIDENT_ODDS = 3.0, 3.0  # tags leave their school per year; the taggers' preference
_STEPS, _EARLIER = 4, 36  # in a month; months of fishing before the study


class Study(NamedTuple):
    tags: pd.DataFrame
    logbook: pd.DataFrame  # catch in tonnes and exact effort, by month and 1° square
    biomass: pd.Series  # each month's mean, in tonnes


def _bumps(random: np.random.Generator, spread: float) -> np.ndarray:
    """Return a random smooth map on the 1° squares, with mean 1 and this SD of its logarithm."""
    x, y = np.meshgrid(np.arange(WIDTH) + 0.5, np.arange(HEIGHT) + 0.5, indexing="ij")
    centres = random.uniform(0, [WIDTH, HEIGHT], (12, 2))
    logs = sum(random.normal() * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 32) for a, b in centres)
    values = np.exp(spread * logs / logs.std()).ravel()
    return values / values.mean()


def _within(random: np.random.Generator, weights: np.ndarray, n: int) -> np.ndarray:
    squares = random.choice(len(weights), n, p=weights / weights.sum())
    return np.column_stack(np.divmod(squares, HEIGHT)) + random.random((n, 2))


def simulate(seed: int) -> Study:
    random, size = np.random.default_rng(seed), np.array([WIDTH, HEIGHT])
    nursery, grounds = _bumps(random, 0.6), _bumps(random, 0.8)
    sites = _within(random, grounds * (np.arange(len(grounds)) // HEIGHT < 0.7 * WIDTH), SITES)
    due = np.bincount(random.integers(0, 18, RELEASES), minlength=len(MONTHS))
    # Particles are schools, and tagged fish that have left theirs, which weigh nothing.
    place, kind, tonnes = np.empty((0, 2)), np.empty(0, int), np.empty(0)
    host, number, released, returned = np.empty(0, int), np.empty(0, int), [], {}
    effort, catch = np.zeros((2, len(MONTHS), len(grounds)))
    biomass = np.zeros(len(MONTHS))
    for month in range(-_EARLIER, len(MONTHS)):
        first, after = (MONTHS[0] + month + np.arange(2)).astype("M8[s]")
        steps = _STEPS if month >= 0 else 1
        years = (after - first) / np.timedelta64(1, "D") / 365.25 / steps
        sets = MEAN_F / TAKEN * grounds * _bumps(random, 0.5)  # on a school, a year
        for step in range(steps):
            for _ in range(due[month] if step == _STEPS // 2 else 0):  # in the month's middle
                site = sites[random.integers(SITES)] + random.normal(0, 0.5, 2)
                near = np.argsort(((place - site) ** 2).sum(axis=1) + 1e9 * (tonnes == 0))[:16]
                odds = tonnes[near] * RESIDENT_ODDS ** kind[near]
                chosen = random.choice(near, SCHOOLS_TAGGED, replace=False, p=odds / odds.sum())
                own = np.repeat(chosen, FISH)
                host, number = np.r_[host, own], np.r_[number, len(released) + np.arange(len(own))]
                released += [(first, *place[chosen].mean(axis=0))] * len(own)

            leave = np.flatnonzero(random.random(len(host)) < -np.expm1(-LEAVING * years))
            leave = leave[tonnes[host[leave]] > 0]
            n, old = random.poisson(RECRUITS * years), host[leave]
            host[leave] = len(kind) + np.arange(len(leave))
            place = np.vstack([place, place[old], _within(random, nursery, n)])
            kind = np.r_[kind, kind[old], random.random(n) < SWITCH[0] / SWITCH.sum()]
            tonnes = np.r_[tonnes, np.zeros(len(old)), np.full(n, SCHOOL_TONNES)]

            place += np.sqrt(2 * DIFFUSION * years)[kind, None] * random.normal(size=place.shape)
            place = size - np.abs(place % (2 * size) - size)  # the edges reflect
            kind ^= random.random(len(kind)) < SWITCH[kind] * years
            square = place[:, 0].astype(int) * HEIGHT + place[:, 1].astype(int)
            alive = random.random(len(kind)) < np.exp(-M * years)
            exposed = alive | (random.random(len(kind)) < 0.5)  # half die after the fishing
            taken = exposed * (1 - (1 - TAKEN) ** random.poisson(sets[square] * years))
            caught = random.random(len(host)) < taken[host]
            for j in np.flatnonzero(caught & (random.random(len(host)) < REPORTED)):
                returned[number[j]] = (first, *place[host[j]])
            if month >= 0:
                effort[month] += sets * years
                catch[month] += np.bincount(square, tonnes * taken, len(grounds))
                biomass[month] += tonnes @ (exposed * (1 - taken / 2)) / steps
            kept = ~caught & alive[host]
            host, number = (np.cumsum(alive) - 1)[host[kept]], number[kept]
            place, kind, tonnes = place[alive], kind[alive], (tonnes * (1 - taken))[alive]

    month, square = np.divmod(np.arange(effort.size), len(grounds))
    x, y = np.divmod(square, HEIGHT)
    logbook = {"date": MONTHS.astype(str)[month], "lon": WEST + x + 0.5, "lat": SOUTH + y + 0.5}
    logbook |= {"fleet": "PS", "effort": effort.ravel(), "catch": catch.ravel()}
    time = MONTHS.astype("M8[s]")
    return Study(_table(released, returned), pd.DataFrame(logbook), pd.Series(biomass, time))


def _table(released: list, returned: dict) -> pd.DataFrame:
    def events(rows: dict, what: str) -> pd.DataFrame:
        time, x, y = map(np.array, zip(*rows.values(), strict=True))
        columns = {"date": time.astype("M8[M]").astype(str), "lon": WEST + x, "lat": SOUTH + y}
        return pd.DataFrame(columns, list(rows)).add_prefix(f"{what}_")

    tags = events(dict(enumerate(released)), "release")
    tags = tags.join(events(returned, "recapture").assign(fleet="PS"))
    return tags.groupby(list(tags), dropna=False).size().rename("count").reset_index()
