"""Coverage of 95% intervals, and residuals under a true model and a false one.

python -m benchmarks.calibration [--studies 200] [--quick]
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import gridmove as gm
from benchmarks.common import describe_machine, quietly, table
from gridmove.propagation.threads import usable_cores

TRUTH = {
    "taxis.sst[1]": 120.0,
    "taxis.sst[2]": 90.0,
    "log_diffusion": 3.8,
    "log_diffusion.sst[1]": 0.4,
    "log_M": 0.5,
    "log_q[east]": -2.2,
    "log_q[west]": -1.8,
    "log_track_sd": 0.0,
}
_MONTHS = np.arange("2020-01", "2020-12", dtype="M8[M]")
_RELEASES, _FISH, _TRACKS = 8, 500, 6


@cache
def make_model() -> gm.Model:
    """Return a model of simulated temperatures and effort, on a grid across the date line."""
    grid = gm.Grid.from_bounds(lon=(160, -160), lat=(-15, 15), step=2.5, land=None)
    lon, lat, season = grid.x, grid.y[:, None], np.arange(len(_MONTHS))[:, None, None] * np.pi / 6
    sst = 25 + 0.2 * (lat - 3 * np.sin(season)) + 2.5 * np.sin((lon - 180) / 7)
    axes = {"time": _MONTHS.astype("M8[s]"), "lat": grid.y, "lon": grid.x}
    ocean = xr.Dataset({"sst": (tuple(axes), sst)}, axes)
    effort = pd.MultiIndex.from_product(
        [_MONTHS.astype(str), ["east", "west"], range(grid.n_cells)], names=["date", "fleet", "j"]
    ).to_frame(index=False)
    cell, centre = effort.pop("j"), np.where(effort["fleet"] == "east", 188, 172)
    usual = 5 * np.exp(-(((grid.x[grid.columns[cell]] - centre) / 15) ** 2))
    sets = usual * np.random.default_rng(0).gamma(2, 0.5, len(cell))
    effort = effort.assign(lon=grid.lon[cell], lat=grid.lat[cell], effort=sets)
    return gm.Model(
        grid,
        gm.read_fields(ocean, grid),
        taxis=gm.Spline("sst", knots=[22, 25, 28]),
        diffusion=gm.Spline("sst", knots=[22, 28]),
        mortality=gm.Mortality(gm.read_effort(effort, grid), tag_loss=0.2, shedding=0.05),
        max_years=0.5,
    )


def simulate_study(seed: int) -> tuple:
    """Return the tags and tracks of one study, released at random places and dates."""
    random = np.random.default_rng([7, seed])
    releases = pd.DataFrame(
        {
            "release_date": (np.datetime64("2020-01-01") + random.integers(90, size=_RELEASES)),
            "release_lon": random.uniform(168, 192, _RELEASES),
            "release_lat": random.uniform(-10, 10, _RELEASES),
            "count": _FISH,
        }
    )
    archival = releases[:_TRACKS].assign(count=1)
    data = gm.simulate(
        make_model(), TRUTH, releases, seed=random, tracks=archival, track_days=60, fix_days=4
    )
    return gm.read_tags(data.tags), gm.read_tracks(data.tracks)


def one_study(seed: int) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, int]]:
    """Fit a study with and without taxis. Return the true model's estimates, and both's tests."""
    tags, tracks = simulate_study(seed)
    models = {"true": make_model(), "no taxis": replace(make_model(), taxis=None)}
    fits = {name: quietly(gm.fit, m, tags, tracks, threads=1) for name, m in models.items()}
    tests = pd.concat({name: gm.residuals(fit, seed=seed).tests for name, fit in fits.items()})
    true = fits["true"]
    return true.parameters, tests, true.audit.counts | {"converged": true.converged}


def coverage(estimates: pd.DataFrame, truths: dict[str, float]) -> str:
    rows = []
    for name, truth in truths.items():
        own = estimates.loc[[name]]
        # At a bound a fit gives one profiled end. With neither, the interval is withheld.
        ends = own[["lower", "upper"]].count(axis=1)
        covered = ((ends > 0) & ~(own["lower"] > truth) & ~(own["upper"] < truth)).mean()
        spread = own["estimate"].mean(), own["estimate"].std(), own["se"].mean()
        verdict = "yes" if 0.9 <= covered <= 0.99 else "NO"
        rows.append(
            [f"`{name}`", truth, *spread, f"{covered:.1%}", verdict, int((ends == 1).sum())]
        )
    header = ["parameter", "truth", "mean estimate", "SD", "mean se", "covered", "90 to 99%"]
    header.append("one-sided")
    return table(header, rows)


def _uniformity(tests: pd.DataFrame) -> str:
    rows = [
        [
            *names,
            float(np.average(own["mean"], weights=own["n"])),
            float(np.sqrt(np.average(own["sd"] ** 2, weights=own["n"]))),
            f"{(own['p'] < 0.05).mean():.1%}",
            f"{stats.combine_pvalues(own['p'].clip(lower=1e-300)).pvalue:.2g}",
        ]
        for names, own in tests.groupby(level=[0, 1], sort=False)
    ]
    return table(["model", "residual", "mean", "SD", "studies with p < 0.05", "combined p"], rows)


def main() -> None:
    """Run the studies on every core, and print the two tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--quick", action="store_true", help="only 4 studies")
    options = parser.parse_args()
    n = 4 if options.quick else options.studies
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for the workers
    results = [one_study(0)]  # compiles the kernels once, before the workers need them
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        results += pool.map(one_study, range(1, n))
    estimates, tests, counts = zip(*results, strict=True)
    counts = pd.DataFrame(counts)
    print(describe_machine())
    print(
        f"\n{n} simulated studies on {make_model().grid.n_cells} cells, as exact paths of the "
        f"chain: {_RELEASES} releases of {_FISH} fish and {_TRACKS} tracks, with on average "
        f"{counts['used'].mean():.0f} used recaptures and {counts['fixes'].mean():.0f} fixes. "
        f"{counts['converged'].sum()} fits converged from the default start, and all are counted.\n"
    )
    print(coverage(pd.concat(estimates), TRUTH))
    print(
        "\nResiduals on the normal scale, at each fit's own estimates. p is from the "
        "Kolmogorov-Smirnov test that a study's quantiles are uniform, which estimating the "
        "parameters makes conservative. The studies are combined by Fisher's method.\n"
    )
    print(_uniformity(pd.concat(tests)))


if __name__ == "__main__":
    main()
