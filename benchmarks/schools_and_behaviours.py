"""Coverage of plain 95% intervals and the conduct of AIC, on fish simulated with both.

python -m benchmarks.schools_and_behaviours [--studies 200]
"""

import argparse
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import gridmove as gm
from benchmarks.calibration import coverage
from benchmarks.common import quietly

TRUTH = {
    "log_diffusion": 5.0,
    "log_diffusion.behaviour[1]": -2.2,
    "log_M": 0.3,
    "log_q[all]": -1.8,
    "logit_start.behaviour[1]": 0.0,
    "log_switch[0,1]": 0.7,
    "log_switch[1,0]": 0.7,
    "log_schooling.catches": -4.5,
    "log_schooling.returns": -1.5,
}
_MONTHS = np.arange("2020-01", "2021-01", dtype="M8[M]")
_RELEASES, _FISH = 40, 400


@cache
def make_model() -> gm.Model:
    grid = gm.Grid.from_bounds(lon=(160, 200), lat=(-15, 15), step=5, land=None)
    sst = xr.DataArray(25 + 0.2 * grid.y[:, None] + np.sin(grid.x / 7), grid.coords(), grid.dims)
    month, cell = np.divmod(np.arange(len(_MONTHS) * grid.n_cells), grid.n_cells)
    sets = np.random.default_rng(0).gamma(2, 4, len(cell))
    effort = {"date": _MONTHS.astype(str)[month], "lon": grid.lon[cell], "lat": grid.lat[cell]}
    effort = gm.read_effort(pd.DataFrame(effort).assign(fleet="all", effort=sets), grid)
    return gm.Model(
        grid,
        quietly(gm.read_fields, sst.rename("sst"), grid),
        diffusion=gm.Behaviours(2),
        mortality=gm.Mortality(effort, tag_loss=0.2),
        schooling=gm.Schooling(),
    )


def one_study(seed: int) -> tuple[pd.DataFrame, dict]:
    """Fit the true model, and the same with a spline of habitat that has no effect."""
    random, model = np.random.default_rng([15, seed]), make_model()
    releases = {
        "release_date": np.datetime64("2020-01-01") + random.integers(90, size=_RELEASES),
        "release_lon": random.uniform(168, 192, _RELEASES),
        "release_lat": random.uniform(-10, 10, _RELEASES),
        "count": _FISH,
    }
    tags = gm.read_tags(gm.simulate(model, TRUTH, pd.DataFrame(releases), seed=random).tags)
    true = quietly(gm.fit, model, tags, threads=1)
    larger = replace(model, taxis=gm.Spline("sst", [22, 25, 28]))
    useless = quietly(gm.fit, larger, tags, start=true.estimate, threads=1)
    facts = {"used": true.audit.counts["used"], "converged": true.converged and useless.converged}
    return true.parameters, facts | {"added": useless.aic < true.aic}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=200)
    n = parser.parse_args(arguments).studies
    estimates, facts = zip(*map(one_study, range(n)), strict=True)
    facts = pd.DataFrame(facts)
    print(
        f"{n} simulated studies of {_RELEASES} releases of {_FISH} fish, with on average "
        f"{facts['used'].mean():.0f} used recaptures. {facts['converged'].sum()} converged from "
        "the default start, and all are counted. An interval that is withheld does not cover.",
        coverage(pd.concat(estimates), TRUTH),
        f"AIC adds a useless spline of two parameters in {facts['added'].mean():.1%} of them, and "
        f"in theory in {stats.chi2.sf(4, 2):.1%}.",
        sep="\n\n",
    )


if __name__ == "__main__":
    main()
