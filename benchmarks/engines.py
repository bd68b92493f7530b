"""The grid and Kalman engines on simulated particles: in open water, and around an island.

python -m benchmarks.engines [--quick]
"""

import argparse

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.stats import qmc

import gridmove as gm
from benchmarks.common import quietly, table
from gridmove.data.tags.conventional import Tags
from gridmove.inference.diagnostics.cross_check import CrossCheck, cross_check

TRUTH = {"taxis.sst[1]": 100.0, "log_diffusion": np.log(30.0), "advection": 1.0}
_RELEASE = {"release_date": "2020-01-01", "release_lon": 0.0, "release_lat": 0.0}
_ISLAND = shapely.box(1.5, -4.5, 7.5, 5.5)


def sea(step: float, land: shapely.Geometry | None = None, scheme: str = "fitted") -> gm.Model:
    """Return a sea that warms to the north and flows east, with a cell centred on (0, 0)."""
    bounds = (-20 - step / 2, 24 + step / 2)
    grid = gm.Grid.from_bounds(bounds, bounds, step, land=land, metric="flat")
    dims, even = ("lat", "lon"), np.ones(grid.shape)
    fields = {"sst": (dims, 24 + 0.2 * grid.y[:, None] * even)}
    fields |= {name: (dims, x * even, {"units": "m s-1"}) for name, x in (("u", 0.08), ("v", 0))}
    return gm.Model(
        grid,
        gm.read_fields(xr.Dataset(fields, {"lat": grid.y, "lon": grid.x}), grid),
        taxis=gm.Spline("sst", knots=[23, 25]),
        advection=gm.Currents("u", "v"),
        scheme=scheme,
        mixing_days=45,
        max_years=0.2,
    )


def particles(model: gm.Model, fish: int, seed: int = 0) -> Tags:
    """Return tags released at (0, 0) and all seen again, wherever they are, within 3 months."""
    release = pd.DataFrame([_RELEASE | {"count": fish}])
    made = gm.simulate(model, TRUTH, release, kind="particles", recaptured=1.0, seed=seed)
    return gm.read_tags(made.tags)


def even_sample(fish: int) -> Tags:
    """Return where particles are after 60 days of a weak, even drift, for a power of 2 of fish.

    The sample is quasi-random, since chance would hide the gaps on fine cells.
    """
    years = 60 / 365.25
    normal = qmc.MultivariateNormalQMC(np.array([5, 2.5]) * years, 60 * years * np.eye(2), seed=0)
    lon, lat = normal.random(fish).T
    caught = {"recapture_date": "2020-03-01", "recapture_lon": lon, "recapture_lat": lat}
    return gm.read_tags(pd.DataFrame(_RELEASE | caught))


def convergence(steps: list[float], schemes: list[str], fish: int) -> pd.DataFrame:
    """Return the grid's estimates less the Kalman engine's, by scheme and cell size."""
    tags = even_sample(fish)
    # With even drift and D, the Kalman engine is exact whatever the cells.
    kalman = quietly(gm.fit, sea(2.0), tags, engine="kalman").estimate
    gaps = {
        (scheme, step): quietly(gm.fit, sea(step, scheme=scheme), tags, start=kalman).estimate
        for scheme in schemes
        for step in steps
    }
    return pd.DataFrame(gaps).T - kalman


def orders(gaps: pd.Series) -> pd.Series:
    """Return the power of the cell size by which each gap has shrunk from the one before."""
    return np.log(gaps.abs()).diff() / np.log(gaps.index.to_series()).diff()


def island(fish: int, land: shapely.Geometry | None = _ISLAND, step: float = 1 / 3) -> CrossCheck:
    """Cross-check a fit to particles that the current carries against an island."""
    return quietly(cross_check, sea(step, land), particles(sea(1.0, land), fish))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="fewer fish and cell sizes")
    quick = parser.parse_args().quick
    fish, steps = (2**14, [2.0, 1.0, 0.5]) if quick else (2**18, [2.0, 1.0, 0.5, 0.25])
    gaps, rows = convergence(steps, ["fitted", "upwind"], fish), []
    for (scheme, step), gap in gaps.iterrows():
        order = orders(gaps.loc[scheme, "log_diffusion"])[step]
        rows.append([scheme, step, *gap, "" if np.isnan(order) else f"{order:.2f}"])
    print(
        f"Open water: {fish:,} quasi-random simulated particles in an even drift. "
        "The grid's estimates less the Kalman engine's. The expected order is 2, or 1 for upwind.\n"
    )
    print(table(["scheme", "cell, degrees", *gaps.columns, "order of log_diffusion"], rows))

    fish, rows, checks = 4_000, [], {}
    for name, land in (("island", _ISLAND), ("no island", None)):
        checks[name] = check = island(fish, land)
        for parameter, own in check.parameters.iterrows():
            truth = TRUTH[parameter]
            cells = [
                f"{own[engine]:.4g} ({(own[engine] - truth) / own[f'{engine}_se']:+.1f})"
                for engine in ("grid", "kalman")
            ]
            rows.append([name, parameter, f"{truth:.4g}", *cells, "no" if check.agree else "yes"])
    print(
        f"\nAn island of 6 by 10 degrees, 1.5 degrees downstream of {fish:,} simulated particles, "
        "on cells of a third of a degree. In brackets, standard errors from the truth.\n"
    )
    print(table(["sea", "parameter", "truth", "grid", "Kalman", "flagged"], rows))
    print("\nWith the island, the cross-check says:\n\n>", " ".join(checks["island"].findings))


if __name__ == "__main__":
    main()
