"""Time what users wait for, in the working tree and in the last release, side by side.

    python -m benchmarks.against_release FOLDER [ROW ...] [--threads N] [--rounds N] [--clock cpu]

FOLDER holds the skipjack study. Each arm of each row runs in a fresh process, which imports its own
tree's gridmove. Kernels are compiled beforehand, except for the first demo. The release's fit is
the untuned one: it takes every evaluation and Hessian at full accuracy, on the model's own cells.
The arms take turns, and of several rounds the one with the median ratio is shown.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

import gridmove as gm
from benchmarks import common, length_study
from benchmarks.report import Target

RELEASE = "9c3f075"
ESTIMATES_APART, ERRORS_APART = 0.01, 0.01  # in standard errors, and as a share of one

Call = Callable[[], Any]


def _evaluation(step: float, options: argparse.Namespace) -> Call:
    study = common.load_study(options.folder)
    objective = study.objective(step, threads=options.threads)
    return partial(objective.value_and_gradient, study.params)


def _fit(step: float, options: argparse.Namespace) -> Call:
    study = common.load_study(options.folder)
    return partial(gm.fit, study.model(step), study.tags(), threads=options.threads)


def _length_fit(options: argparse.Namespace) -> Call:
    model, tags = length_study.make_model(), gm.read_tags(options.length_tags)
    return partial(gm.fit, model, tags, threads=options.threads)


def _residuals(options: argparse.Namespace) -> Call:
    return partial(gm.residuals, _fit(2.5, options)())


def _movement(options: argparse.Namespace) -> Call:
    fit = _fit(2.5, options)()
    west, east = fit.model.grid.x_edges[[0, -1]]
    middle = (west + east) / 2
    halves = {"west": (west, middle), "east": (middle, east)}
    return partial(fit.movement, {n: shapely.box(a, -90, b, 90) for n, (a, b) in halves.items()})


def _demo(options: argparse.Namespace) -> Call:
    command = [sys.executable, "-m", "gridmove", "demo", "--out", tempfile.mkdtemp(dir=options.out)]
    return partial(subprocess.run, command, check=True, capture_output=True)


class Row(NamedTuple):
    """What is timed, how to prepare it, and how many times as fast it must be and might be."""

    what: str
    prepare: Callable[[argparse.Namespace], Call]
    required: float | None
    goal: float | None
    warm_up: str | None  # the row that compiles its kernels


ROWS = {
    "gradient-2.5": Row(
        "a value and gradient at 2.5°", partial(_evaluation, 2.5), None, None, "gradient-2.5"
    ),
    "fit-2.5": Row("a whole fit at 2.5°", partial(_fit, 2.5), 2, 4, "fit-2.5"),
    "fit-1": Row("a whole fit at 1°", partial(_fit, 1.0), 4, 10, "fit-2.5"),
    "gradient-0.5": Row(
        "a value and gradient at 0.5°", partial(_evaluation, 0.5), 2.5, 5, "gradient-2.5"
    ),
    "length": Row("the length study's fit", _length_fit, 2.5, 5, "fit-2.5"),
    "residuals": Row("residuals", _residuals, 4, 10, "residuals"),
    "movement": Row("`fit.movement` for two regions", _movement, 4, 10, "movement"),
    "demo-first": Row("the demo, the first time", _demo, 1.5, 3, None),
    "demo-again": Row("the demo again", _demo, 2, 4, "demo-again"),
}


class Outcome(NamedTuple):
    seconds: float
    peak: float  # resident bytes
    numbers: dict[str, Any]  # on which the arms must agree


def _processor_time() -> float:
    return sum(os.times()[2:4]) + time.process_time()


def _children_peak() -> float:
    if sys.platform == "win32":
        return 0.0
    import resource

    unit = 1024.0 if sys.platform == "linux" else 1.0
    return unit * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss


def serve() -> None:
    """Run one arm of one row, as asked on standard input."""
    name, options = pickle.load(sys.stdin.buffer)
    answer, sys.stdout = sys.stdout.buffer, sys.stderr
    if Path(gm.__file__).resolve().parents[1] != Path.cwd().resolve():
        raise RuntimeError(f"The arm in {Path.cwd()} imported {gm.__file__}.")
    # The trees share squares of effort among cells differently, but agree on points.
    gm.read_effort = partial(gm.read_effort, square=0)
    clock = _processor_time if options.clock == "cpu" else time.perf_counter
    call = common.quietly(ROWS[name].prepare, options)
    if name.startswith("gradient"):  # loads the kernels, which a fit does once in many evaluations
        _evaluation(2.5, options)()
    start = clock()
    result = common.quietly(call)
    seconds, numbers = clock() - start, {}
    if isinstance(result, gm.Fit):
        numbers = {x: result.parameters[x].to_numpy() for x in ("estimate", "se")}
        numbers["evaluations"] = result.evaluations
    elif name.startswith("gradient"):
        numbers = {"value": result[0], "gradient": result[1]}
    peak = _children_peak() if name.startswith("demo") else common._own_peak()
    pickle.dump((seconds, peak, numbers), answer)
    answer.flush()


def run_arm(tree: Path, name: str, options: argparse.Namespace, cache: Path) -> Outcome:
    """Run a row in a fresh process, with this tree's gridmove and this folder of compiled code."""
    script = f"import runpy; runpy.run_path({str(Path(__file__).resolve())!r})['serve']()"
    done = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps((name, options)),
        stdout=subprocess.PIPE,
        cwd=tree,
        env={**os.environ, "PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": str(cache)},
        check=True,
    )
    return Outcome(*pickle.loads(done.stdout))


def unpack_release(folder: Path) -> Path:
    """Put the release's files in a new folder."""
    archive = folder / "release.tar"
    subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=common.ROOT, check=True)
    with tarfile.open(archive) as files:
        files.extractall(folder / "release", filter="data")
    return folder / "release"


def agreement(what: str, old: dict[str, Any], new: dict[str, Any]) -> list[Target]:
    """Return how far apart two arms' numbers are, beside what is allowed."""
    if "estimate" in old:
        # A parameter that only one fit leaves undetermined gives NaN, which meets no target.
        known = ~(np.isnan(old["se"]) & np.isnan(new["se"]))
        apart = np.abs([new["estimate"] - old["estimate"], new["se"] - old["se"]]) / old["se"]
        estimates, errors = apart[:, known].max(axis=1)
        return [
            Target(f"{what}: estimates apart, in standard errors", estimates, ESTIMATES_APART),
            Target(f"{what}: standard errors apart, as a share", errors, ERRORS_APART),
        ]
    if "value" in old:
        slopes = np.abs(new["gradient"] - old["gradient"]).max() / np.abs(old["gradient"]).max()
        return [
            Target(f"{what}: values apart, as a share", abs(new["value"] / old["value"] - 1), 1e-9),
            Target(f"{what}: gradients apart, as a share of the largest", slopes, 1e-7),
        ]
    return []


def measure(options: argparse.Namespace) -> str:
    scratch = Path(options.out)
    trees = {"release": unpack_release(scratch), "tree": common.ROOT}
    kept = Path(os.environ.get("NUMBA_CACHE_DIR") or scratch / "compiled").resolve()
    if "length" in options.rows:
        options.length_tags = length_study.simulate(length_study.make_model(), seed=1)
    rows, targets, warm = [], [], set()
    for name in options.rows:
        row, outcomes = ROWS[name], []
        for turn, (arm, tree) in product(range(options.rounds), trees.items()):
            cache = kept if row.warm_up else scratch / f"empty-{arm}-{turn}"
            if row.warm_up and (arm, row.warm_up) not in warm:
                run_arm(tree, row.warm_up, options, cache)
                warm.add((arm, row.warm_up))
            outcomes.append(run_arm(tree, name, options, cache))
        pairs = zip(outcomes[::2], outcomes[1::2], strict=True)
        ranked = sorted((old.seconds / new.seconds, j) for j, (old, new) in enumerate(pairs))
        ratio, middle = ranked[(len(ranked) - 1) // 2]
        old, new = outcomes[2 * middle : 2 * middle + 2]
        spread = f"{ranked[0][0]:.2f} to {ranked[-1][0]:.2f}"
        counts = [x.numbers.get("evaluations", "") for x in (old, new)]
        sizes = old.peak / 1e6, new.peak / 1e6
        times = old.seconds, new.seconds, ratio, spread
        rows.append([row.what, *times, row.goal or "", *sizes, *counts])
        print(*rows[-1], file=sys.stderr)
        if row.required:
            targets.append(Target(f"{row.what}: times as fast", ratio, row.required, at_least=True))
        targets.append(Target(f"{row.what}: peak memory, times", new.peak / old.peak, 1.0))
        targets += agreement(row.what, old.numbers, new.numbers)
    header = ["", "release, s", "tree, s", "ratio", "range", "goal", "release, MB", "tree, MB"]
    return "\n\n".join(
        [
            f"Against {RELEASE}, by {options.clock} time, with threads={options.threads}.",
            common.table([*header, "release, evaluations", "tree, evaluations"], rows),
            common.table(["", "target", "measured", "met"], [target.row() for target in targets]),
        ]
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=lambda x: Path(x).resolve(), help="of the skipjack data")
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(ROWS)}; all by default")
    parser.add_argument("--threads", type=int, help="all cores by default")
    parser.add_argument("--rounds", type=int, default=1, help="of each row")
    parser.add_argument("--clock", choices=("wall", "cpu"), default="wall", help="cpu if busy")
    options = parser.parse_args(arguments)
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"There is no row {', '.join(sorted(unknown))}. Choose from {list(ROWS)}.")
    options.rows = options.rows or list(ROWS)
    with tempfile.TemporaryDirectory() as options.out:
        print(common.describe_machine(), measure(options), sep="\n\n")


if __name__ == "__main__":
    main()
