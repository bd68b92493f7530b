"""The time of residuals and of movement between two regions, beside that of another checkout.

    python -m benchmarks.derived FOLDER --against CHECKOUT

The other checkout makes and saves the fit, so that both work from the same estimates.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import gridmove as gm
from benchmarks.common import ROOT, describe_machine, load_study, table


def measure(folder: str, saved: str, rounds: str) -> dict:
    """Return the least wall and processor seconds of each job, and its table."""
    warnings.simplefilter("ignore", gm.GridmoveWarning)
    if not Path(saved).exists():
        study = load_study(folder) if folder else load_study(step=10, cohorts=20)
        gm.fit(study.model(), study.tags()).save(saved)
    fit = gm.load_fit(saved)
    x, y = fit.model.grid.x_edges, fit.model.grid.y_edges
    middle = x[len(x) // 2]
    regions = {"west": (x[0], y[0], middle, y[-1]), "east": (middle, y[0], x[-1], y[-1])}
    jobs = {
        "residuals": lambda: gm.residuals(fit).recaptures.filter(regex="^z_"),
        "movement": lambda: fit.movement(regions)[["estimate", "se"]],
    }
    found = {}
    for name, job in jobs.items():
        times = []
        for _ in range(int(rounds)):
            start = np.array([time.perf_counter(), time.process_time()])
            values = job().to_numpy()
            times.append([time.perf_counter(), time.process_time()] - start)
        found[name] = np.min(times, axis=0), values
    return found


def in_checkout(root: Path, *arguments: str) -> dict:
    """Run `measure` in a fresh process that imports gridmove from `root`."""
    serve = "import pickle, runpy, sys; own = runpy.run_path(sys.argv[1]); "
    serve += "pickle.dump(own['measure'](*sys.argv[2:]), sys.stdout.buffer)"
    command = [sys.executable, "-c", serve, str(Path(__file__).resolve()), *arguments]
    options = {"cwd": root, "env": os.environ | {"PYTHONPATH": str(root)}, "check": True}
    return pickle.loads(subprocess.run(command, stdout=subprocess.PIPE, **options).stdout)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="by default, simulated data")
    parser.add_argument("--against", type=Path, default=ROOT)
    parser.add_argument("--rounds", default="2", help="the first may include compiling")
    parser.add_argument("--fit", type=Path, help="where to keep the fit between runs")
    given = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as scratch:
        saved = (given.fit or Path(scratch, "fit.nc")).resolve()
        shared = str(given.folder.resolve() if given.folder else ""), str(saved), given.rounds
        other, own = (in_checkout(root.resolve(), *shared) for root in (given.against, ROOT))
    rows = []
    for name, (times, values) in own.items():
        before, reference = other[name]
        gap = float(np.nanmax(np.abs(values - reference)))
        rows.append([name, *map(float, [before[0], times[0], *(before / times)]), gap])
    header = ["", "other, s", "this, s", "ratio", "ratio of processor time", "greatest difference"]
    print(describe_machine(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
