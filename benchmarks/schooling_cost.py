"""What schooling and two behaviours add to the time of a value and gradient.

python -m benchmarks.schooling_cost [FOLDER] [--step DEGREES] [--threads N] [--quick]
"""

import argparse
from dataclasses import replace
from functools import partial

import gridmove as gm
from benchmarks import common
from benchmarks.report import Target

# The second behaviour is the slower, so the plain model has the faster D.
ADDED = {
    "log_schooling.catches": -2.0,
    "log_schooling.returns": -1.0,
    "log_diffusion.behaviour[1]": -2.0,
    "logit_start.behaviour[1]": 0.0,
    "log_switch[0,1]": 0.0,
    "log_switch[1,0]": 0.0,
}
LIMITS = {"schooling": 1.2, "two behaviours": 2.5}


def models(plain: gm.Model) -> dict[str, gm.Model]:
    return {
        "plain": plain,
        "schooling": replace(plain, schooling=gm.Schooling()),
        "two behaviours": replace(plain, diffusion=[*plain.diffusion_terms, gm.Behaviours(2)]),
    }


def measure(study: common.Study, step: float | None, threads: int, rounds: int) -> str:
    calls, memory, params, plain = {}, {}, study.params | ADDED, study.model(step)
    for name, model in models(plain).items():
        objective = common.quietly(gm.Objective, model, study.tags(), threads=threads)
        calls[name] = partial(objective.value_and_gradient, [params[x] for x in objective.names])
        memory[name] = objective.engine.memory / 1e6
        calls[name]()
    times = common.interleaved(calls, rounds)
    rows = [[name, 1e3 * float(min(times[name])), memory[name]] for name in calls]
    targets = [
        Target(f"{name}, times plain", common.paired_ratio(times[name], times["plain"]), limit)
        for name, limit in LIMITS.items()
    ]
    return "\n\n".join(
        [
            f"A value and gradient of {study.name} on {plain.grid.n_cells:,} cells, with "
            f"threads={threads}. A ratio is the median of {rounds} pairs timed side by side.",
            common.table(["model", "least time, ms", "estimated memory, MB"], rows),
            common.table(["", "target", "measured", "met"], [target.row() for target in targets]),
        ]
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", help="of data; a simulated study by default")
    parser.add_argument("--step", type=float, help="the side of a cell, in degrees")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="one round of timing")
    options = parser.parse_args(arguments)
    study, rounds = common.load_study(options.folder), 1 if options.quick else 45
    text = measure(study, options.step, options.threads, rounds)
    print(common.describe_machine(), text, sep="\n\n")


if __name__ == "__main__":
    main()
