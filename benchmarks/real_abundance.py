"""Abundance from one fit to real tags and catch.

python -m benchmarks.real_abundance FOLDER [--models NAME ...]

FOLDER is ssap-skipjack or atlantic-yellowfin. The grid and movement are those of `real_tags`.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import gridmove as gm
from benchmarks import common, real_tags


def candidates(folder: Path) -> tuple[dict[str, gm.Model], gm.Tags]:
    if "yellowfin" in folder.name:
        plain, tags = real_tags.yellowfin(folder)
        catch = gm.read_catch(folder / "effort.csv", plain.grid, species="YFT")
    else:
        plain, tags = real_tags.skipjack(folder)
        catch = gm.read_catch(folder / "effort.csv", plain.grid)
    fishing = plain.mortality
    options = {"other_fleets": fishing.other_fleets, "returns_until": fishing.returns_until}
    densities = {
        "even": None,
        "surface": gm.Surface(),
        "trend": gm.Trend(6),
        "catch-per-effort": gm.CatchPerEffort(catch, fishing.effort),
    }
    models = {
        name: replace(plain, mortality=gm.Mortality.from_catch(catch, density, **options))
        for name, density in densities.items()
    }
    models["behaviours"] = replace(models["even"], diffusion=gm.Behaviours(2))
    models["schooling"] = replace(models["even"], schooling=gm.Schooling())
    models["schooling-surface"] = replace(models["surface"], schooling=gm.Schooling())
    return models, tags


def row(name: str, model: gm.Model, tags: gm.Tags) -> list:
    fit = gm.fit(model, tags)
    result = gm.population.abundance(fit)
    print(name, result, sep="\n", flush=True)
    mean, totals = result.average().loc["all"], result.totals
    informed = gm.population.abundance(fit, uninformed="omit").average().loc["all", "estimate"]
    thousands = [round(x / 1000) for x in (*mean[["estimate", "lower", "upper"]], informed)]
    shares = [mean["never_observed"], totals["uninformed"] @ totals["weight"]]
    return [name, *thousands, *shares, fit.natural_mortality()["estimate"][0], str(fit.converged)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="*")
    options = parser.parse_args(arguments)
    models, tags = common.quietly(candidates, options.folder)
    rows = [common.quietly(row, name, models[name], tags) for name in options.models or models]
    columns = ["model", "thousand tonnes", "lower", "upper", "without uninformed water"]
    print(common.table([*columns, "never observed", "uninformed", "M", "converged"], rows))


if __name__ == "__main__":
    main()
