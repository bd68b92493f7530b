"""The spatial surplus production model: recovery from simulated catch, or a fit to a data folder.

python -m benchmarks.production [--quick]
python -m benchmarks.production --data DIR [--catchability estimate] [--step 6]
        [--surface RANK] [--persistent] [--months FIRST LAST] [--plot FILE]
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import gridmove as gm
from benchmarks import common
from gridmove.population import ProductionFit, SurplusProduction, fit_production
from gridmove.propagation.threads import usable_cores

MOVEMENT = {"taxis.sst[1]": 20.0, "log_diffusion": 2.0, "log_M": 0.0, "log_q[seine]": -3.2}
TRUTH = {
    "log_r": -0.2,
    "log_K": 11.5,
    "log_initial": -0.1,
    "log_initial_sd": -0.7,
    "log_process_sd": -1.2,
    "log_range": 1.8,
    "log_q[seine]": -3.2,
    "log_catch_cv[seine]": -1.0,
    "logit_power": 0.0,
    "log_persistence": -0.5,
    "log_K.region[east]": -1.0,
}
CASES = {
    "grid, q known": {},
    "grid, q estimated": {"catchability": "estimate"},
    "mesh with a full diffusion matrix, q known": {"anisotropy": [[1, 0.4], [0.4, 0.8]]},
    "grid, capacity by region, lasting error": {
        "capacity": gm.Regions({"west": (-120, 0, -114, 10), "east": (-114, 0, -108, 10)}),
        "persistent": True,
    },
}


@cache
def simulated_model(case: str, years: int) -> SurplusProduction:
    """Return a fishery on 30 cells that grows, overfishes and is cut back."""
    grid = gm.Grid.from_bounds((-120, -108), (0, 10), 2, land=None)
    dates = np.datetime64("2001-01") + np.arange(12 * years)
    month = np.arange(len(dates))[:, None, None]
    sst = 24 + 2 * np.sin(grid.x / 3 + np.pi * month / 6) - 0.3 * grid.y[:, None]
    ocean = xr.Dataset(
        {"sst": (("time", "lat", "lon"), sst)},
        {"time": dates.astype("M8[s]"), "lat": grid.y, "lon": grid.x},
    )
    random = np.random.default_rng(0)
    level = 0.5 + 7 * np.sin(np.pi * month[:, 0] / len(dates)) ** 2
    sets = random.poisson(level * random.gamma(0.7, 1 / 0.7, (len(dates), grid.n_cells)))
    when, cell = np.nonzero(sets)
    lon, lat = random.uniform(-1, 1, (2, len(cell))) + np.array([grid.lon, grid.lat])[:, cell]
    effort = {"date": dates.astype(str)[when], "lon": lon, "lat": lat, "effort": sets[when, cell]}
    tags = gm.Model(
        grid,
        gm.read_fields(ocean, grid),
        taxis=gm.Spline("sst", knots=[18, 26]),
        mortality=gm.Mortality(gm.read_effort(pd.DataFrame(effort).assign(fleet="seine"), grid)),
    )
    mesh = gm.Mesh.from_grid(grid) if "anisotropy" in CASES[case] else None
    return SurplusProduction((tags, MOVEMENT), mesh=mesh, **CASES[case])


def replicate(job: tuple[str, int, int]) -> dict[str, Any]:
    case, years, seed = job
    model = simulated_model(case, years)
    table, truth = model.simulate(TRUTH, seed)
    result = common.quietly(fit_production, model, gm.read_catch(table, model.grid, units="t"))
    total = np.nansum(truth["biomass"].to_numpy().reshape(len(model.times), -1), axis=1)
    totals = result.totals()
    return {
        "case": case,
        "parameters": result.parameters,
        "converged": result.converged,
        "ratio": np.median(totals["estimate"] / total),
        "covered": ((totals["lower"] < total) & (total < totals["upper"])).mean(),
        "passed": result.check()["ok"].all(),
    }


def recovery(replicates: int, years: int) -> None:
    jobs = [(case, years, seed) for case in CASES for seed in range(replicates)]
    # Each worker has one core, and reads these when it starts.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(usable_cores(), get_context("spawn")) as pool:
        runs = pd.DataFrame(pool.map(replicate, jobs))
    print(
        f"{replicates} simulated stocks a case, on 30 cells or 42 nodes, in quarters over {years} "
        "years. Movement is known. Every fit starts from the default values, and is counted: "
        "an undetermined parameter is a miss.\n"
    )
    rows, totals = [], []
    for case, own in runs.groupby("case", sort=False):
        for name, found in pd.concat(list(own["parameters"])).groupby("parameter", sort=False):
            estimate, truth = found["estimate"], TRUTH[name]
            covered = ((found["lower"] < truth) & (truth < found["upper"])).sum()
            spread = (estimate.median(), estimate.std(), found["se"].median())
            rows.append((case, f"`{name}`", truth, *spread, f"{covered} of {len(found)}"))
        counts = (f"{own[name].sum()} of {len(own)}" for name in ("converged", "passed"))
        totals.append((case, *counts, own["ratio"].median(), f"{own['covered'].mean():.0%}"))
    header = ["case", "parameter", "truth", "median", "SD", "median SE", "in 95% interval"]
    print(common.table(header, rows), end="\n\n")
    header = ["case", "converged", "passed all checks", "total biomass / truth", "in 95% interval"]
    print(common.table(header, totals))


def on_data(folder: Path, quick: bool, **settings: Any) -> ProductionFit:
    """Fit the folder's tags, and then the catch in its effort table."""
    study = common.load_study(folder)
    tags = common.quietly(gm.fit, study.model(), study.tags(), start=study.params)
    catch = gm.read_catch(study.effort, study.grid, square=0, units="t")
    if quick:
        settings["months"] = [str(np.datetime64(catch.last_month - k, "M")) for k in (23, 0)]
    seconds, result = common.timed(
        lambda: fit_production(SurplusProduction(tags, bias_correction=True, **settings), catch)
    )
    print(f"{result.model!r} on {study.name}. {result.message} nll {result.nll:.1f}.")
    print(f"{seconds:.0f} s; {common._own_peak() / 1e9:.1f} GB.\n")
    totals = result.totals()
    yearly = totals[totals["time"].dt.month == totals["time"].dt.month[0]]
    yearly = yearly.assign(time=yearly["time"].dt.strftime("%Y-%m")).drop(columns="region")
    print(result.smooths, f"AIC {result.aic:.1f}", sep="\n")
    for frame in (result.parameters.reset_index(), result.check().reset_index(), yearly):
        print(common.table(list(frame), frame.itertuples(index=False)), end="\n\n")
    return result


def draw(result: ProductionFit, path: Path) -> None:
    from matplotlib.figure import Figure

    from gridmove.plot import production as plot

    figure = Figure((12, 9.5), layout="constrained")
    panels = figure.subplots(3, 2)
    plot.production_biomass(result, ax=panels[0, 0])
    plot.production_catch(result, ax=panels[0, 1])
    plot.production_map(result, ax=panels[1, 0])
    plot.production_map(result, "process_error", ax=panels[1, 1])
    plot.production_map(result, "residual", ax=panels[2, 0])
    plot.production_catch(result, "quantiles", ax=panels[2, 1])
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder whose effort table has catch, in t")
    parser.add_argument("--catchability", default="tags", choices=["tags", "estimate"])
    parser.add_argument("--step", type=int, default=6, help="months in a step, with --data")
    parser.add_argument("--surface", type=int, help="the rank of a map of capacity, with --data")
    parser.add_argument("--persistent", action="store_true", help="process error, with --data")
    parser.add_argument("--months", nargs=2, help="the first and last, with --data")
    parser.add_argument("--plot", type=Path, help="a picture to write, with --data")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    print(common.describe_machine(), end="\n\n")
    if options.data is None:
        recovery(*((2, 4) if options.quick else (10, 10)))
        return
    settings = {
        name: getattr(options, name) for name in ("catchability", "step", "months", "persistent")
    }
    settings["capacity"] = options.surface and gm.Surface(options.surface)
    result = on_data(options.data, options.quick, **settings)
    if options.plot:
        draw(result, options.plot)


if __name__ == "__main__":
    main()
