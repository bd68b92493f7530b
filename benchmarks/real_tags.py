"""Models of real tags, ranked by how well they predict releases that were held out.

python -m benchmarks.real_tags FOLDER [--models NAME ...] [--out FOLDER]

FOLDER is ssap-skipjack or atlantic-yellowfin. With --out, each fit and its score are kept there,
and not made again.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path

import gridmove as gm
from benchmarks import common

# Each has recaptures, and the first, from which the others are measured, has many.
AREAS = {
    "New Guinea": (115, -20, 155, 0),
    "Solomons": (155, -20, 170, 0),
    "Fiji": (170, -20, 195, -10),
    "Tuvalu": (170, -10, 195, 0),
    "Palau": (115, 0, 140, 15),
    "Yap": (140, 0, 150, 15),
    "Pohnpei": (150, 0, 165, 15),
    "Kiribati": (165, 0, 195, 15),
}


def skipjack(folder: Path) -> tuple[gm.Model, gm.Tags]:
    grid = gm.Grid.from_fields(folder / "sst.nc")
    model = gm.Model(
        grid,
        gm.read_fields(folder / "sst.nc", grid),
        taxis=gm.Spline("sst", [26, 28.5, 30]),
        mortality=gm.Mortality(gm.read_effort(folder / "effort.csv", grid)),
        max_years=2,
    )
    return model, gm.read_tags(folder / "tags.csv")


def yellowfin(folder: Path) -> tuple[gm.Model, gm.Tags]:
    grid = gm.Grid.from_bounds(lon=(-40, 15), lat=(-20, 30), step=2.5)
    effort = gm.read_effort(folder / "effort.csv", grid)
    mortality = gm.Mortality(effort, other_fleets="estimate", returns_until="2017-07-08")
    tags = gm.read_tags(folder / "releases.csv", recoveries=folder / "recoveries.csv")
    return gm.Model(grid, mortality=mortality), tags


def candidates(plain: gm.Model) -> dict[str, gm.Model]:
    schools = replace(plain, schooling=gm.Schooling())
    models = {"plain": plain, "schooling": schools}
    models["lifelong"] = replace(schools, diffusion=gm.Behaviours(2, switching=False))
    models["behaviours"] = replace(schools, diffusion=gm.Behaviours(2))
    models["surfaces"] = replace(schools, diffusion=gm.Surface(20), advection=gm.Surface(20))
    if plain.fields is not None:
        areas, halves = gm.Regions(AREAS), gm.Seasons([[11, 12, 1, 2, 3, 4], range(5, 11)])
        free = gm.Drift(by=[areas, halves])
        by_both = [[areas, halves]]
        models["regions"] = replace(schools, taxis=None, diffusion=by_both, advection=free)
    return models


def score(name: str, model: gm.Model, tags: gm.Tags, out: Path | None) -> dict:
    if out and (kept := out / f"{name}.json").exists():
        return json.loads(kept.read_text())
    seconds, fit = common.timed(lambda: gm.fit(model, tags))
    print(fit, flush=True)
    folds = gm.cross_validate(fit, folds=3)
    found = {
        "parameters": len(fit.estimate),
        "aic": fit.aic,
        "held_out": folds["held_out_nll"].sum(skipna=False) / fit.audit.counts["used"],
        "converged": bool(fit.converged and folds["converged"].all()),
        "seconds": seconds,
    }
    if out:
        fit.save(out / f"{name}.nc")
        kept.write_text(json.dumps(found))
    return found


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="*", help="those to fit beside the plain one")
    parser.add_argument("--out", type=Path)
    options = parser.parse_args(arguments)
    read = yellowfin if "yellowfin" in options.folder.name else skipjack
    plain, tags = common.quietly(read, options.folder)
    found = {
        name: common.quietly(score, name, model, tags, options.out)
        for name, model in candidates(plain).items()
        if options.models is None or name in ("plain", *options.models)
    }
    base = found["plain"]
    rows = [
        [
            name,
            x["parameters"],
            *(base[k] - x[k] for k in ("aic", "held_out")),
            str(x["converged"]),
            x["seconds"],
        ]
        for name, x in found.items()
    ]
    columns = ["model", "parameters", "gain in AIC", "held-out gain a tag", "converged", "seconds"]
    print(common.table(columns, rows))


if __name__ == "__main__":
    main()
