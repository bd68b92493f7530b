"""A study with fewer cohorts, more simulated tags or more parameters, and all else the same."""

from dataclasses import replace

import numpy as np
import pandas as pd

import gridmove as gm
from benchmarks.common import Study, quietly
from gridmove._core.calendar import datetimes, month_holding, month_start
from gridmove.model.terms.splines import spline_basis


def _cohorts(study: Study):
    """Return the sorted tags, the rows on the grid, each cohort's first, and each row's cohort."""
    tags = study.objective().observations.tags
    rows = np.flatnonzero(tags.inside)
    keys = tags.time[rows] + 1j * tags.cell[rows]
    _, first, cohort = np.unique(keys, return_index=True, return_inverse=True)
    return tags, rows, rows[first], cohort


def earliest(study: Study, cohorts: int | None) -> Study:
    """Keep the first cohorts in time, or more if those have no usable recapture.

    Neighbours in time share a horizon, as in the whole study. A random few would not.
    """
    if cohorts is None:
        return study
    tags, rows, _, cohort = _cohorts(study)
    cohorts = max(cohorts, cohort[tags.rows("used")[rows]].min() + 1)
    return replace(study, tag_table=study.tag_table.iloc[rows[cohort < cohorts]])


def simulated(study: Study, tags: int = 1, cohorts: int = 1, seed: int = 1) -> Study:
    """Simulate `tags` times the fish in each cohort, in `cohorts` times the cohorts.

    Fates are simulated afresh, since copies of a row would be merged and cost nothing. Each added
    cohort is on another day of the month of a real one, up to two cells from it.
    """
    random, model = np.random.default_rng(seed), study.model()
    given, rows, first, cohort = _cohorts(study)
    grid = model.grid
    fish = np.tile(tags * np.bincount(cohort, given.count[rows]).astype(int), cohorts)
    cell, time = (np.tile(column[first], cohorts) for column in (given.cell, given.time))
    time = np.floor(time) + 0.5
    taken = set(zip(cell[: len(first)], time[: len(first)], strict=True))
    for j in range(len(first), len(cell)):
        near = np.flatnonzero(
            (abs(grid.rows - grid.rows[cell[j]]) <= 2)
            & (abs(grid.columns - grid.columns[cell[j]]) <= 2)
        )
        days = month_start(month_holding(time[j])) + np.arange(28) + 0.5
        free = [(c, day) for c in near for day in days if (c, day) not in taken]
        if free:
            cell[j], time[j] = free[random.integers(len(free))]
        taken.add((cell[j], time[j]))

    releases = {
        "release_date": datetimes(time).astype("M8[D]"),
        "release_lon": grid.lon[cell],
        "release_lat": grid.lat[cell],
        "count": fish,
    }
    tags = gm.simulate(model, study.params, pd.DataFrame(releases), seed=random).tags
    return replace(study, tag_table=tags)


def with_parameters(study: Study, count: int) -> tuple[gm.Objective, dict[str, float]]:
    """Return an objective with knots added to reach `count` parameters, and values for them.

    The splines keep their shapes, so that the rates and the number of terms stay the same.
    """
    model, params = study.model(), dict(study.params)
    spare, terms = count - len(model.names), {"taxis": [], "log_diffusion": []}
    for j, (prefix, term) in enumerate(model.splines):
        old = np.array(model.knots(term))
        knots = np.linspace(old[0], old[-1], len(old) + (spare + j) // len(model.splines))
        if len(knots) > len(old):
            values = [params.pop(name) for name in term.names(prefix)] @ spline_basis(old, knots)
            term = gm.Spline(term.field, knots)
            params.update(zip(term.names(prefix), values[1:], strict=True))
        terms[prefix].append(term)
    model = replace(model, taxis=terms["taxis"], diffusion=terms["log_diffusion"])
    return quietly(gm.Objective, model, study.tags()), params
