"""What a surface and weekly layers add to the time of a value and gradient.

python -m benchmarks.term_cost [FOLDER] [--threads N] [--quick]
"""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import gridmove as gm
from benchmarks import common
from benchmarks.report import Target

LIMITS = {"a surface of 100 in diffusion": 1.3, "a surface of 100 in catchability": 1.3, "weeks": 3}


def weekly(model: gm.Model) -> gm.Fields:
    """Return the monthly temperatures, interpolated to each week."""
    grid, sst = model.grid, model.field("sst")
    months = np.arange(sst.first_month, sst.last_month + 1).astype("M8[M]").astype("M8[s]")
    coords = {"time": months + np.timedelta64(15, "D"), **grid.coords()}
    source = xr.DataArray(grid.to_map(sst.values), coords, ("time", *grid.dims), "sst")
    days = pd.date_range(months[0], months[-1] + np.timedelta64(27, "D"), unit="s")
    daily = source.interp(time=np.clip(days, *coords["time"][[0, -1]])).assign_coords(time=days)
    return common.quietly(gm.read_fields, daily, grid, time_step="week")


def models(plain: gm.Model) -> dict[str, gm.Model]:
    surface = gm.Surface(100)
    mapped = replace(plain.mortality, catchability={plain.mortality.fleets[0]: surface})
    others = (
        replace(plain, diffusion=[*plain.diffusion_terms, surface]),
        replace(plain, mortality=mapped),
        replace(plain, fields=weekly(plain)),
    )
    return {"plain": plain, **dict(zip(LIMITS, others, strict=True))}


def measure(study: common.Study, threads: int, rounds: int) -> str:
    calls, memory, random = {}, {}, np.random.default_rng(0)
    for name, model in models(study.model()).items():
        objective = common.quietly(gm.Objective, model, study.tags(), threads=threads)
        theta = [study.params.get(x, random.normal(0, 0.05)) for x in objective.names]
        calls[name], memory[name] = (
            partial(objective.value_and_gradient, theta),
            objective.engine.memory,
        )
        calls[name]()
    times = common.interleaved(calls, rounds)
    rows = [[name, 1e3 * float(min(times[name])), memory[name] / 1e6] for name in calls]
    targets = [
        Target(f"{name}, times plain", common.paired_ratio(times[name], times["plain"]), limit)
        for name, limit in LIMITS.items()
    ]
    return "\n\n".join(
        [
            f"A value and gradient of {study.name}, with threads={threads}, in {rounds} rounds.",
            common.table(["model", "least time, ms", "estimated memory, MB"], rows),
            common.table(["", "target", "measured", "met"], [target.row() for target in targets]),
        ]
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", help="of data; a simulated study by default")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="one round of timing")
    options = parser.parse_args(arguments)
    text = measure(common.load_study(options.folder), options.threads, 1 if options.quick else 45)
    print(common.describe_machine(), text, sep="\n\n")


if __name__ == "__main__":
    main()
