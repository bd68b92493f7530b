"""How near each route to abundance comes, over populations simulated as particles.

python -m benchmarks.abundance [--studies 100] [--first 1000] [--routes NAME ...] [--out FILE]

The populations are those of `benchmarks.schools`. Every route is told the true reporting rate, and
the two-stage ones the exact effort. With --out, each result is kept in a CSV file as it is made.
"""

import argparse
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import gridmove as gm
from benchmarks import common, schools

ROUTES = ("one fit, surface", "one fit, even", "one fit, schooling", "petersen", "smoother")


def study(seed: int, routes: list[str]) -> list[dict]:
    """Return each route's average total and its interval, over the truth in the same months."""
    data = schools.simulate(seed)
    lon, lat = schools.WEST, schools.SOUTH
    box = {"lon": (lon, lon + schools.WIDTH), "lat": (lat, lat + schools.HEIGHT)}
    grid = gm.Grid.from_bounds(**box, step=2.5, land=None, metric="flat")
    tags, catch = gm.read_tags(data.tags), gm.read_catch(data.logbook, grid, square=1, units="t")
    model = gm.Model(grid, diffusion=gm.Behaviours(2), max_years=1.5)
    lost = 1 - schools.REPORTED

    def one_fit(
        density: gm.Term | None, schooling: gm.Schooling | None = None
    ) -> gm.population.Biomass:
        mortality = gm.Mortality.from_catch(catch, density, tag_loss=lost)
        joint = replace(model, mortality=mortality, schooling=schooling)
        return gm.population.abundance(gm.fit(joint, tags, threads=1))

    @cache
    def first_stage() -> gm.Fit:
        mortality = gm.Mortality(gm.read_effort(data.logbook, grid, square=1), tag_loss=lost)
        return gm.fit(replace(model, mortality=mortality), tags, threads=1)

    calls = {
        "one fit, surface": lambda: one_fit(gm.Surface(15)),
        "one fit, even": lambda: one_fit(None),
        "one fit, schooling": lambda: one_fit(gm.Surface(15), gm.Schooling()),
        "petersen": lambda: gm.population.petersen(first_stage(), tags, catch),
        "smoother": lambda: gm.population.smooth_biomass(first_stage(), catch, timing="mean"),
    }
    rows = []
    for route in routes:
        began, row = time.process_time(), {"seed": seed, "route": route}
        try:
            result = calls[route]()
        except gm.InputError as error:  # it counts as a miss
            print(f"Seed {seed}, {route}: {error}")
            row |= dict.fromkeys(("estimate", "lower", "upper"), np.nan)
        else:
            weights = result.totals.set_index("time")["weight"]
            truth = weights @ data.biomass[weights.index]
            row |= (result.average().iloc[0][["estimate", "lower", "upper"]] / truth).to_dict()
        rows.append(row | {"seconds": time.process_time() - began})
    return rows


def summary(results: pd.DataFrame) -> str:
    rows = [
        [
            route,
            len(own),
            int(own["estimate"].isna().sum()),
            own["estimate"].median(),
            (own["estimate"] - 1).abs().median(),
            ((own["lower"] <= 1) & (own["upper"] >= 1)).mean(),
            (own["upper"] / own["lower"]).median(),
            own["seconds"].mean(),
        ]
        for route, own in results.groupby("route", sort=False)
    ]
    columns = ["route", "studies", "refused", "median over truth", "median error", "covered"]
    return common.table([*columns, "upper over lower", "CPU seconds"], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--routes", nargs="*", choices=ROUTES, default=ROUTES)
    parser.add_argument("--out", type=Path)
    options, rows = parser.parse_args(arguments), []
    for seed in range(options.first, options.first + options.studies):
        rows += common.quietly(study, seed, options.routes)
        if options.out:
            pd.DataFrame(rows).to_csv(options.out, index=False)
    print(summary(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
