"""Whether any other start beats the Kalman engine's default fit.

Each simulated study has 12 releases of 150 fish, few enough for the likelihood to have several
optima. The default fit is set against single fits from the truth, from the grid engine's estimates,
and from taxis drawn at random.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import gridmove as gm

TRUTH = {"taxis.sst[1]": 60, "taxis.sst[2]": 30, "log_diffusion": 3.6, "log_M": 0.5}
TRUTH |= {"log_q[A]": -3.0, "log_q[B]": -3.5}


def small_study(seed: int) -> tuple[gm.Model, object]:
    """Return a model on 96 cells, and tags simulated from it."""
    grid = gm.Grid.from_bounds(lon=(160, 190), lat=(-10, 10), step=2.5, land=None)
    months = pd.date_range("2020-01-01", periods=24, freq="MS")
    t, y, x = np.ix_(np.arange(24), grid.y, grid.x - 175)
    sst = 26 + 3 * np.sin(x / 8 + t / 4) - 0.03 * (y - 3 * np.sin(t * np.pi / 6)) ** 2
    coords = {"time": months, "lat": grid.y, "lon": grid.x}
    fields = gm.read_fields(xr.Dataset({"sst": (tuple(coords), sst)}, coords), grid)
    random = np.random.default_rng(0)
    fleet, month, cell = np.indices((2, 24, grid.n_cells)).reshape(3, -1)
    effort = {"date": months.strftime("%Y-%m")[month], "lon": grid.lon[cell], "lat": grid.lat[cell]}
    effort |= {"fleet": np.array(["A", "B"])[fleet], "effort": random.gamma(2, 2, len(cell))}
    mortality = gm.Mortality(gm.read_effort(pd.DataFrame(effort), grid), tag_loss=0.2)
    model = gm.Model(
        grid, fields, taxis=gm.Spline("sst", [23, 26, 28]), mortality=mortality, max_years=1
    )
    random = np.random.default_rng(0)
    releases = {
        "release_date": (np.datetime64("2020-01-10") + random.integers(0, 200, 12)).astype(str)
    }
    releases |= {
        "release_lon": random.uniform(165, 185, 12),
        "release_lat": random.uniform(-6, 6, 12),
    }
    table = gm.simulate(model, TRUTH, pd.DataFrame(releases).assign(count=150), seed=seed).tags
    return model, gm.read_tags(table)


def shortfalls(seed: int, others: int) -> dict[str, float]:
    """Return how far the default fit, and its first start alone, are behind the best other."""
    model, tags = small_study(seed)
    fit = gm.fit(model, tags, engine="kalman", threads=1)
    first = gm.Objective(model, tags).start
    starts = [first, TRUTH, gm.fit(model, tags, threads=1).estimate]
    random = np.random.default_rng([1, seed])
    for k in range(others):
        level = random.uniform(-150, 400)  # half of them near the valley that holds most optima
        taxis = level + random.normal(0, 30, 2) if k % 2 else random.uniform(-200, 400, 2)
        starts.append(dict(zip(fit.estimate.index, [*taxis, *first[2:]], strict=True)))
    single = [gm.fit(model, tags, engine="kalman", threads=1, start=start) for start in starts]
    best = min(each.nll for each in single)
    return {
        "default": fit.nll - best,
        "first start": single[0].nll - min(best, fit.nll),
        "evaluations": fit.evaluations,
        "those of the first": single[0].evaluations,
        "warned": bool(fit.details.starts_message()),
    }


def main() -> None:
    """Print each study, and the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=40)
    parser.add_argument("--others", type=int, default=20, help="random starts for each study")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", gm.GridmoveWarning)
    for seed in range(options.first, options.first + options.studies):
        rows.append(shortfalls(seed, options.others))
        print(seed, {name: round(x, 2) for name, x in rows[-1].items()}, flush=True)
    table = pd.DataFrame(rows)
    for name in ("default", "first start"):
        beaten = (table[name] > 0.5).sum()
        print(f"{name}: beaten by over 0.5 in {beaten}, at most {table[name].max():.2f}")
    print(table.iloc[:, 2:].mean().round(2).to_string())


if __name__ == "__main__":
    main()
