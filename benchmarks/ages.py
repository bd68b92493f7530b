"""The age-structured model: its speed, and how well it recovers simulated parameters.

Run ``python -m benchmarks.ages [--data DIR] [--quick]``.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import expm

import gridmove as gm
from benchmarks import common
from benchmarks.common import quietly
from gridmove._core.calendar import month_years
from gridmove.data.logbooks.catch import read_catch
from gridmove.population import ages
from gridmove.population.ages import outputs
from gridmove.propagation.threads import usable_cores

GROWTH = gm.VonBertalanffy(linf=80, k=0.9)
EDGES = np.arange(15, 80, 5)
WEIGHT = (5.5e-6, 3.34)
TAG_LOSS = 0.3
TRUTH = {
    "taxis.habitat": 200.0,
    "log_diffusion": 4.0,
    "advection": 0.5,
    "thermal.optimum_young": 28.0,
    "thermal.optimum_old": 24.0,
    "thermal.log_width_young": 0.7,
    "thermal.log_width_old": 1.2,
    "recruitment.log_max": 12.0,
    "recruitment.log_slope": 4.5,
    "M.log_predation": 1.4,
    "M.log_predation_decay": -1.2,
    "M.log_senescence": 0.7,
    "M.log_senescence_slope": -1.2,
    "M.senescence_age": 10.0,
    "M.log_epsilon": -0.7,
    "log_q[longline]": -2.0,
    "selectivity[longline].length_50": 48.0,
    "selectivity[longline].log_width": 1.4,
    "log_q[seine]": -1.4,
    "selectivity[seine].peak": 40.0,
    "selectivity[seine].log_left": 1.9,
    "selectivity[seine].log_right": 2.5,
    "catch[seine].log_beta": -1.0,
    "catch[seine].logit_zero": -2.0,
}
# Fish this young are never caught, so their deaths cannot be told from fewer births.
FIXED = ("M.log_predation", "M.log_predation_decay", "M.log_senescence_slope")
LIKELIHOOD = {"seine": "zinb", "longline": "poisson"}
CASES = ("catch and lengths", "with tags")


def simulated_stock(years):
    """Return 7 age classes on 48 cells, under two fleets whose effort rises."""
    random = np.random.default_rng(0)
    dates = pd.date_range("2010-01-01", periods=12 * years, freq="MS")
    lon, lat = np.arange(-157.5, -120, 5), np.arange(-12.5, 15, 5)
    t, y, x = np.meshgrid(np.arange(len(dates)), lat, lon, indexing="ij")
    sst = 29 - 0.1 * (x + 160) - 0.025 * (y - 5 * np.sin(np.pi * t / 6)) ** 2 + np.sin(t / 5)
    parts = {"sst": (sst, "degC"), "uo": (-0.15 * np.cos(y / 6), "m s-1")}
    parts["vo"] = (0.05 * np.sin(x / 8 + np.pi * t / 6), "m s-1")
    sea = xr.Dataset(
        {name: (("time", "lat", "lon"), z, {"units": unit}) for name, (z, unit) in parts.items()},
        {"time": dates + pd.Timedelta(days=14), "lat": lat, "lon": lon},
    )
    grid = gm.Grid.from_fields(sea)
    place = pd.DataFrame({"date": dates[t.ravel()], "lon": x.ravel(), "lat": y.ravel()})
    trend = 0.3 + 2 * t.ravel() / len(dates)
    effort = pd.concat(
        place.assign(fleet=fleet, effort=trend * random.gamma(1.5, 4, len(place)))
        for fleet in LIKELIHOOD
    )
    fishery = gm.Mortality(
        gm.read_effort(effort, grid),
        growth=GROWTH,
        selectivity={"seine": gm.Dome(), "longline": gm.Logistic()},
        tag_loss=TAG_LOSS,
        effort_floor=0,
    )
    currents, fields = gm.Currents("uo", "vo"), gm.read_fields(sea, grid)
    model = gm.Model(grid, fields, advection=currents, mortality=fishery, mixing_days=0)
    life = ages.LifeHistory([1, 3, 2, 2, 3, 4, 6], weight=WEIGHT, maturity=9)
    return ages.AgeModel(model, life, ages.Habitat("sst"), spin_up_years=4)


def simulated_tags(stock, random, releases=20, fish=200):
    """Follow tagged fish month by month with dense exponentials of their classes' rates."""
    grid, classes, n = stock.model.grid, stock.classes, stock.model.grid.n_cells
    dynamics = outputs.prepared(stock, np.array([TRUTH[name] for name in stock.names]))
    slots, rates, years = dynamics.lattice.slots, [], month_years(stock.months)
    start = outputs.spun_up(dynamics, warn=False)
    dynamics.run(
        dynamics.history(), start, watch=lambda _, *x: rates.append([y[..., slots] for y in x])
    )
    intensity, dates = stock.fishery.intensity(stock.months), stock.months.astype("M8[M]")
    (side, cell), rows = np.nonzero(grid.neighbours >= 0), []
    for first in random.integers(len(dates) - 12, size=releases):
        origin, length = random.integers(n), random.uniform(28, 50)
        release = (f"{dates[first]}-01 00:00:01", grid.lon[origin], grid.lat[origin], length)
        alive, unseen, elapsed = fish * np.eye(n)[origin], fish, 0.0
        for t in range(first, len(dates)):
            c = classes.holding(GROWTH.grow(length, elapsed + years[t] / 2))
            fishing = dynamics.fishing.level[:, c, None] * intensity[:, t]
            block = np.zeros((2 * n, 2 * n))
            block[cell, grid.neighbours[side, cell]] = rates[t][0][c, side, cell]
            block[:n, :n] -= np.diag(block[:n].sum(axis=1) + rates[t][1][c] + fishing.sum(axis=0))
            block[:n, n:] = np.eye(n)
            moved, exposure = np.hsplit(expm(block * years[t])[:n], 2)
            fates = np.hstack([moved, *(exposure * f * (1 - TAG_LOSS) for f in fishing), 0 * moved])
            ends = random.multinomial(alive.astype(int), np.maximum(fates, 0)).sum(axis=0)
            alive, caught, elapsed = ends[:n], ends[n:-n].reshape(-1, n), elapsed + years[t]
            for j, k in zip(*np.nonzero(caught), strict=True):
                where = (str(dates[t]), grid.lon[k], grid.lat[k], stock.fleets[j])
                rows.append((*release, caught[j, k], *where))
            unseen -= caught.sum()
            if not alive.any():
                break
        rows.append((*release, unseen, None, None, None, None))
    names = [f"release_{x}" for x in ("date", "lon", "lat", "length")] + ["count"]
    names += ["recapture_date", "recapture_lon", "recapture_lat", "fleet"]
    return gm.read_tags(pd.DataFrame(rows, columns=names))


def replicate(case, seed, years):
    """Simulate and fit once, from the default start values."""
    stock = simulated_stock(years)
    grid, random = stock.model.grid, np.random.default_rng(seed)
    data = quietly(stock.simulate, TRUTH, seed=random, likelihood=LIKELIHOOD, edges=EDGES)
    fit = quietly(
        ages.fit_ages,
        stock,
        read_catch(data.catch, grid, units="t"),
        ages.read_compositions(data.lengths, grid, EDGES),
        simulated_tags(stock, random) if case == "with tags" else None,
        likelihood=LIKELIHOOD,
        fixed={name: TRUTH[name] for name in FIXED},
        progress=False,
        threads=1,
    )
    table = fit.parameters.assign(robust=fit.robust_parameters["se"], truth=pd.Series(TRUTH))
    depletion = [float(quietly(stock.run, p).depletion[-1]) for p in (fit.estimate, TRUTH)]
    table = table.drop(index=list(FIXED)).dropna(subset="truth")
    return table, fit.converged, depletion[0] / depletion[1] - 1


def recovery(replicates, years):
    jobs = [(case, seed, years) for case in CASES for seed in range(replicates)]
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        found = list(pool.map(replicate, *zip(*jobs, strict=True)))
    print(
        f"Recovery: {replicates} simulated data sets of {years} years, 7 age classes on 48 cells. "
        "Each is fitted from the default start, alone and with 4,000 simulated tags. "
        f"{', '.join(FIXED)} are held at the truth.\n"
    )
    truth, columns, rows = found[0][0]["truth"], [], []
    for j, case in enumerate(CASES):
        tables, converged, errors = zip(*found[j * replicates : (j + 1) * replicates], strict=True)
        estimate, se, robust = (
            np.array([x[n] for x in tables]) for n in ("estimate", "se", "robust")
        )
        columns += [estimate.mean(axis=0).tolist(), se.mean(axis=0).tolist()]
        gaps = np.abs(estimate - truth.to_numpy())
        covered = [f"{(gaps < 1.96 * x).sum()} of {gaps.size}" for x in (se, robust)]
        rows.append(
            [case, f"{sum(converged)} of {replicates}", *covered, f"{np.abs(errors).max():.1%}"]
        )
    header = ["parameter", "truth", "mean estimate", "mean SE", "with tags", "mean SE"]
    print(common.table(header, zip(truth.index, truth, *columns, strict=True)), end="\n\n")
    header = ["data", "converged", "95% intervals that cover", "robust ones"]
    print(common.table([*header, "worst relative error in last depletion"], rows), end="\n\n")


def large_objectives(study):
    """Return 12 age classes over a study's months: without its tags, and with them."""
    model = study.model()
    fishery = replace(model.mortality, growth=GROWTH, selectivity=gm.Dome())
    life = ages.LifeHistory([1, 3, *[3] * 10], weight=WEIGHT, maturity=10)
    habitat = ages.Habitat("sst", spawning_peak=6, cannibalism=True)
    stock = ages.AgeModel(replace(model, mortality=fishery), life, habitat)
    params = TRUTH | study.params | {"spawning.day_length": 13, "M.log_cannibalism_half": 10}
    params |= {"thermal.log_width_young": 1.2, "log_composition_sd": -3.5}
    for fleet in stock.fleets:
        params |= {
            name.replace("seine", fleet): x for name, x in TRUTH.items() if "[seine]." in name
        }
    data = quietly(stock.simulate, params, seed=0, likelihood="zinb", edges=EDGES)
    real = "catch" in fishery.effort.table
    catch = quietly(read_catch, study.effort if real else data.catch, model.grid, units="t")
    lengths = ages.read_compositions(data.lengths, model.grid, EDGES)
    tags = quietly(gm.read_tags, study.tag_table.assign(release_length=45))
    return (
        params,
        real,
        {
            name: quietly(ages.AgeObjective, stock, catch, lengths, given, likelihood="zinb")
            for name, given in zip(CASES, (None, tags), strict=True)
        },
    )


def speed(study, rounds):
    params, real, objectives = large_objectives(study)
    stock, loop = objectives[CASES[0]].stock, common.SciPyLoop(study.objective(), study.params)
    functions = {"one SciPy loop": loop, "value": lambda: objectives[CASES[0]].value(params)}
    for name, objective in objectives.items():
        objective.value_and_gradient(params)
        functions[f"value and gradient, {name}"] = lambda x=objective: x.value_and_gradient(params)
    times = common.interleaved(functions, rounds)
    print(
        f"Speed on {study.name}: {stock.classes.count} age classes, {stock.model.grid.n_cells} "
        f"cells, {len(stock.months)} months after {12 * stock.spin_up_length} of spin-up, and "
        f"{len(objectives[CASES[0]].names)} parameters. The catch is "
        f"{'real' if real else 'simulated'} and the lengths simulated. Medians of {rounds}.\n"
    )
    rows = [
        (name, float(np.median(x)), common.paired_ratio(x, times["one SciPy loop"]))
        for name, x in times.items()
    ]
    print(common.table(["", "seconds", "SciPy loops"], rows), end="\n\n")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a folder such as epo-skipjack; else simulated data")
    parser.add_argument("--quick", action="store_true", help="one round and one small replicate")
    parser.add_argument("--replicates", type=int, default=5)
    options = parser.parse_args(arguments)
    print(common.describe_machine(), end="\n\n")
    speed(common.load_study(options.data), 1 if options.quick else 5)
    recovery(*((1, 3) if options.quick else (options.replicates, 6)))


if __name__ == "__main__":
    main()
