"""How near both routes to biomass come to a simulated population whose tags are poorly mixed."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import linalg

import gridmove as gm
from benchmarks.common import quietly, table
from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove.propagation.threads import usable_cores
from gridmove.stats.gmrf.matern import Matern

TRUTH = {"log_diffusion": np.log(25), "log_M": 0.0, "log_q[seine]": np.log(0.1)}
TAG_LOSS, CATCH_SD = 0.2, 0.3
MONTHS = pd.period_range("2020-01", "2021-06", freq="M")
YEARS = MONTHS.days_in_month.to_numpy() / DAYS_PER_YEAR
ESTIMATORS = ("smoother at the start", "smoother's mean", "spatial Petersen", "pooled Petersen")
METHOD = """\
{n} simulated populations on 10 by 6 cells over 18 months. Fish move and die as the tags do, and
recruit in patches that last, with noise: in a pulse as each month starts, or steadily. 9,000 tags
are released in the western third, where effort is highest. Half the cell-months are fished, the
eastern column never is, and catches have a log-normal error of 0.3. Each replicate fits the tags
anew. The error is that of the total over all cells, averaged over months with the estimator's
weights. Coverage is of the 95% intervals. Each estimate is held to what it claims to be: the
biomass at the start of a month, or its mean.
"""


def simulate(seed, steady=False):
    """Return a model, tags, catch, and each month's true total: at its start, and its mean."""
    random = np.random.default_rng(seed)
    grid = gm.Grid.from_bounds((-140, -115), (-7.5, 7.5), 2.5, land=None)
    n, shape = grid.n_cells, (len(MONTHS), grid.n_cells)
    fished = (random.random(shape) < 0.55) & (grid.columns < 9)
    month, cell = np.nonzero(fished)
    log = pd.DataFrame({"date": MONTHS[month].astype(str), "lon": grid.lon[cell]})
    effort = 8 * np.exp(-grid.columns[cell] / 4) * random.gamma(4, 1 / 4, len(cell))
    log = log.assign(lat=grid.lat[cell], fleet="seine", effort=effort)
    mortality = gm.Mortality(quietly(gm.read_effort, log, grid), tag_loss=TAG_LOSS)
    model = gm.Model(grid, mortality=mortality)

    fields = Matern.on_grid(grid).sample(np.log(8), 0, random.standard_normal((n, len(MONTHS) + 1)))
    recruits = 100 * np.exp(0.6 * fields[:, :1] + 0.5 * fields[:, 1:]).T
    rates = [model.generator(TRUTH, str(m)).toarray() * YEARS[t] for t, m in enumerate(MONTHS)]
    steps = [linalg.expm(q[:n, :n]) for q in rates]
    over = [linalg.solve(q[:n, :n], step - np.eye(n)) for q, step in zip(rates, steps, strict=True)]
    fish, start, mean = np.zeros(n), np.empty(shape), np.empty(shape)
    for t in list(range(len(MONTHS))) * 4:  # three rounds to settle
        start[t], flow = fish + recruits[t] * (not steady), recruits[t] * steady
        fish = start[t] @ steps[t] + flow @ over[t]
        mean[t] = np.linalg.solve(rates[t][:n, :n].T, fish - start[t] - flow)
    # Each cell's catch is its F times the integral of its biomass over the month.
    caught = mean * [q[:n, n] for q in rates]
    truth = {"start": start.sum(axis=1), "mean": mean.sum(axis=1)}
    log["catch"] = caught[fished] * random.lognormal(-(CATCH_SD**2) / 2, CATCH_SD, len(cell))
    releases = pd.DataFrame(
        {
            "release_date": np.repeat(["2020-01-05", "2020-06-05", "2020-11-05"], 3),
            "release_lon": [-138.75, -136.25, -133.75] * 3,
            "release_lat": [-3.75, 3.75, -1.25] * 3,
            "count": 1000,
        }
    )
    tags = gm.read_tags(gm.simulate(model, TRUTH, releases, seed=random).tags)
    return model, tags, quietly(gm.read_catch, log, grid, units="t"), truth


def pooled(fit, tags, catch):
    """Return n1 n2 / r over the whole sea and period, with its Poisson interval."""
    rows, m = tags.table, np.exp(fit.estimate["log_M"])
    days = pd.date_range(MONTHS[0].start_time, MONTHS[-1].end_time)

    def surviving(column, wait):
        events = rows.groupby(column)["count"].sum()
        age = (days.to_numpy()[:, None] - events.index.to_numpy()) / np.timedelta64(1, "D")
        return ((age > wait) * np.exp(-m * np.maximum(age, 0) / DAYS_PER_YEAR)) @ events.to_numpy()

    tagged = (1 - TAG_LOSS) * surviving("release_start", 14) - surviving("recapture_start", 0)
    monthly = pd.Series(np.maximum(tagged, 0)).groupby(days.to_period("M")).mean().to_numpy()
    used = fit.audit.counts["used"]
    estimate = monthly @ catch.values([0], catch.months)[0].sum(axis=1) / used
    return estimate * np.exp(np.array([0, -1.96, 1.96]) / np.sqrt(used))


def replicate(seed):
    """Return the scores under each kind of recruitment in turn."""
    return scores_of(seed, False) + scores_of(seed, True)


def scores_of(seed, steady):
    """Return each estimator's error, whether it covers the mean, and the months covered."""
    model, tags, catch, truths = simulate(seed, steady)
    fit, mean, scores = quietly(gm.fit, model, tags, threads=1), truths["mean"], []
    for result in (
        *(quietly(gm.population.smooth_biomass, fit, catch, timing=x, seed=seed) for x in truths),
        quietly(gm.population.petersen, fit, tags, catch, seed=seed),
    ):
        (estimate, lower, upper, _), truth = result.average().iloc[0], truths[result.timing]
        months = (result.totals["lower"] < truth) & (truth < result.totals["upper"])
        truth = truth @ result.totals["weight"]
        scores.append([estimate / truth - 1, lower < truth < upper, months.mean()])
    estimate, lower, upper = pooled(fit, tags, catch)
    months = (lower < mean) & (mean < upper)
    return [*scores, [estimate / mean.mean() - 1, lower < mean.mean() < upper, months.mean()]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one replicate")
    parser.add_argument("--replicates", type=int, default=60)
    options = parser.parse_args()
    n = 1 if options.quick else options.replicates
    scores = [replicate(0)]  # here first, so that the workers find the kernels compiled
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        scores += pool.map(replicate, range(1, n))
    header = [
        "estimator, recruitment",
        "median error",
        "median absolute error",
        "10th to 90th percentile",
    ]
    header += ["coverage of the average", "coverage by month"]
    rows = [
        [
            name,
            f"{np.median(error):+.1%}",
            f"{np.median(np.abs(error)):.1%}",
            "{:+.0%} to {:+.0%}".format(*np.quantile(error, [0.1, 0.9])),
            f"{covered.mean():.0%}",
            f"{months.mean():.0%}",
        ]
        for name, (error, covered, months) in zip(
            [f"{name}, {kind}" for kind in ("pulse", "steady") for name in ESTIMATORS],
            np.array(scores, dtype=float).transpose(1, 2, 0),
            strict=True,
        )
    ]
    print(METHOD.format(n=n), table(header, rows), sep="\n")


if __name__ == "__main__":
    main()
