"""How often plain and robust 95% intervals hold the truth, when tagged fish stay in schools.

python -m benchmarks.shared_paths [--quick] [--replicates N] [--school N]
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
import xarray as xr

import gridmove as gm
from benchmarks import common
from benchmarks.report import Target
from gridmove.propagation.threads import usable_cores

RELEASES, FISH, SCHOOL = 100, 40, 40
TRUTH = {
    "taxis.sst[1]": 60.0,
    "taxis.sst[2]": 40.0,
    "log_diffusion": 3.4,
    "log_M": 0.5,
    "log_q[seine]": -1.5,
}
_MONTHS = np.arange("2020-01", "2021-07", dtype="M8[M]")


@cache
def make_model() -> gm.Model:
    """Return an open sea of 12 by 10 cells, with a seasonal front and patchy fishing."""
    grid = gm.Grid.from_bounds((0, 30), (-12.5, 12.5), 2.5, land=None)
    random, season = np.random.default_rng(0), np.sin(np.arange(len(_MONTHS))[:, None] * np.pi / 6)
    sst = 25 + 0.25 * grid.lat + 1.5 * np.sin(grid.lon / 5) + season
    ocean = xr.Dataset(
        {"sst": (("time", *grid.dims), grid.to_map(sst))},
        {"time": _MONTHS.astype("M8[s]"), **grid.coords()},
    )
    effort = pd.DataFrame(
        {
            "date": np.repeat(_MONTHS.astype(str), grid.n_cells),
            "lon": np.tile(grid.lon, len(_MONTHS)),
            "lat": np.tile(grid.lat, len(_MONTHS)),
            "fleet": "seine",
            "effort": random.gamma(2, 1.5, sst.size),
        }
    )
    return gm.Model(
        grid,
        gm.read_fields(ocean, grid),
        taxis=gm.Spline("sst", knots=[22, 25, 28]),
        mortality=gm.Mortality(gm.read_effort(effort, grid), tag_loss=0.2),
        max_years=1,
    )


def replicate(seed: int, school: int) -> pd.DataFrame:
    """Simulate and fit one study. Return, by parameter, the error and both standard errors."""
    model, random = make_model(), np.random.default_rng([1, seed])
    releases = pd.DataFrame(
        {
            "release_date": (np.datetime64("2020-01-01") + random.integers(0, 180, RELEASES)),
            "release_lon": random.uniform(5, 25, RELEASES),
            "release_lat": random.uniform(-10, 10, RELEASES),
            "count": FISH,
        }
    )
    tags = gm.simulate(model, TRUTH, releases, seed=random, school=school).tags
    fit = common.quietly(gm.fit, model, gm.read_tags(tags), threads=1, progress=False)
    return pd.DataFrame(
        {
            "error": fit.estimate - pd.Series(TRUTH),
            "plain": fit.parameters["se"],
            "robust": fit.robust_parameters["se"],
            "converged": fit.converged,
            "used": fit.audit.counts["used"],
        }
    )


def report(results: list[pd.DataFrame], school: int) -> str:
    """Return the coverage. A fit that did not converge, or has no interval, counts as a miss."""
    every, rows, robust = pd.concat(results), [], []
    for name in TRUTH:
        own = every.loc[[name]]
        plain, wide = (
            100 * ((own["error"].abs() < 1.959964 * own[kind]) & own["converged"]).mean()
            for kind in ("plain", "robust")
        )
        robust.append(wide)
        spreads = [own["error"].mean(), own["error"].std(), *own[["plain", "robust"]].mean()]
        rows.append([name, TRUTH[name], *spreads, f"{plain:.1f}%", f"{wide:.1f}%"])
    header = ["parameter", "truth", "bias", "SD of estimates", "plain se", "robust se"]
    target = Target("least robust coverage, %", min(robust), 88, at_least=True)
    return "\n\n".join(
        [
            f"{len(results)} simulated studies on {make_model().grid.n_cells} cells, each of "
            f"{RELEASES} releases of {FISH} fish, with {every['used'].mean():.0f} used recaptures "
            f"on average. Schools of {school} follow one path of the chain, and their fish are "
            f"caught and die one by one. {own['converged'].sum()} fits converged.",
            common.table([*header, "plain coverage", "robust coverage"], rows),
            common.table(["", "target", "measured", "met"], [target.row()]),
        ]
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="4 replicates")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--school", type=int, default=SCHOOL, help="fish that stay together")
    options = parser.parse_args(arguments)

    one = partial(replicate, school=options.school)
    results = [one(0)]  # this fills the cache of compiled code for the workers
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        results += pool.map(one, range(1, 4 if options.quick else options.replicates))
    print(common.describe_machine(), report(results, options.school), sep="\n\n")


if __name__ == "__main__":
    main()
