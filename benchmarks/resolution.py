"""How the size of cells biases what tracks say about diffusion and their own error.

python -m benchmarks.resolution [--data DIR] [--quick]

DIR holds a simulated study with tracks.csv, and its truth in expected.json. Without it, only the
table for open water is made.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import gridmove as gm
from benchmarks.common import load_study, quietly, table
from gridmove.data.tags.tracks import Tracks
from gridmove.inference.diagnostics.resolution import coarse_cells

CHANNEL_D = 365.25 / 2  # a day's move has an SD of 1 degree
_LENGTH, _DAYS = 48.0, 100
_ERRORS = [*((error, True) for error in (0, 0.15, 0.25, 0.5, 1, 2)), (0.5, False)]


def channel(
    step: float, error: float, given: bool, fish: int = 60, every: int = 1
) -> tuple[gm.Model, Tracks]:
    """Return a channel one cell wide, and Brownian tracks in it with a fix `every` few days.

    In open water the two axes are independent, so one shows the bias at a fraction of the cost.
    """
    random, days = np.random.default_rng(0), np.arange(0, _DAYS, every)
    length = step * np.ceil(_LENGTH / step - 1e-9)
    free = length * random.random((fish, 1)) + random.normal(size=(fish, _DAYS)).cumsum(axis=1)
    lon = np.abs((free[:, days] + length) % (2 * length) - length)
    lon[:, 1:-1] += error * random.normal(size=(fish, len(days) - 2))
    dates = np.datetime_as_string(np.datetime64("2020-01-01") + days)
    columns = {"tag_id": np.repeat(np.arange(fish), len(days)), "date": np.tile(dates, fish)}
    columns |= {"lon": lon.ravel(), "lat": step / 2}
    columns |= {"sd_lon": error if given else np.nan, "sd_lat": 0.0}
    grid = gm.Grid.from_bounds((0, length), (0, step), step, land=None, metric="flat")
    return gm.Model(grid), gm.read_tracks(pd.DataFrame(columns))


def channel_table(steps: list[float], fish: int) -> str:
    rows = []
    for error, given in _ERRORS:
        rows.append([f"{error:g}, {'given' if given else 'estimated'}"])
        for step in steps:
            model, tracks = channel(step, error, given, fish)
            fit = quietly(gm.fit, model, tracks=tracks)
            bias = np.exp(fit.estimate["log_diffusion"]) / CHANNEL_D - 1
            rows[-1].append(f"{bias:+.0%}" + " !" * bool(coarse_cells(fit)))
    return (
        f"The bias of D on {fish} simulated tracks of {_DAYS} daily fixes, along one axis in open "
        "water. Cells and errors are in SDs of a day's move. ! marks a fit that gets the warning."
        "\n\n" + table(["error of a fix", *(f"cell {step:g}" for step in steps)], rows)
    )


def study_table(folder: Path, halvings: int) -> str:
    """Fit tags and tracks on ever smaller cells, and compare with the truth."""
    study, tracks = load_study(folder), gm.read_tracks(folder / "tracks.csv")
    sd = json.loads((folder / "expected.json").read_text())["track_sd"]
    truth, tags = pd.Series(study.params | {"log_track_sd": np.log(sd)}), study.tags()
    # To save time, the grid is cut to one cell around the fish, and tags are followed for a year.
    bounds = []
    for axis, edges in (("lon", study.grid.x_edges), ("lat", study.grid.y_edges)):
        seen = pd.concat([tracks.table[axis], tags.table[f"recapture_{axis}"]])
        near = edges[(edges > seen.min() - 2 * study.step) & (edges < seen.max() + 2 * study.step)]
        bounds.append((near[0], near[-1]))
    grid = gm.Grid.from_bounds(*bounds, study.step)
    study = replace(study, grid=grid, settings=study.settings | {"max_years": 1})

    def column(estimate: pd.Series, se: pd.Series, warned: str) -> list[str]:
        z = (estimate - truth) / se
        cells = [f"{estimate[n]:.4g} ± {se[n]:.2g} ({z[n]:+.1f})" for n in truth.index]
        return [*cells, f"{np.exp(estimate['log_track_sd']) / sd - 1:+.0%}", warned]

    columns = {
        "parameter": [*truth.index, "error in track_sd", "warned of coarse cells"],
        "truth": [*(f"{x:.4g}" for x in truth), "", ""],
    }
    start = None
    for step in study.step / 2 ** np.arange(halvings + 1):
        fit = quietly(gm.fit, study.model(step), tags, tracks, start=start)
        if not fit.converged:
            raise RuntimeError(f"On cells of {step:g} degrees: {fit.message}")
        start, se = fit.estimate, fit.parameters["se"]
        columns[f"{step:g}°"] = column(start, se, "yes" if coarse_cells(fit) else "no")
    if halvings:  # one Newton step costs a thirtieth of a fit
        finer = quietly(gm.Objective, study.model(step / 2), tags, tracks)
        moved = start - fit.covariance @ finer.value_and_gradient(start)[1]
        columns[f"{step / 2:g}°, one Newton step"] = column(moved, se, "")
    return (
        f"{study.name}: simulated tags and tracks together, with max_years=1, on the cells around "
        "the fish. In brackets, standard errors from the truth. A Newton step goes from the last "
        "fit, with its covariance, and shows what finer cells would change.\n\n"
        + table(list(columns), zip(*columns.values(), strict=True))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder with a simulated study")
    parser.add_argument("--quick", action="store_true", help="few fish, and coarse cells only")
    options = parser.parse_args()
    steps, fish = ([4, 1.5], 10) if options.quick else ([4, 3, 2, 1.5, 1, 0.75, 0.5], 60)
    print(channel_table(steps, fish), flush=True)
    if options.data:
        print("\n" + study_table(options.data, 0 if options.quick else 1))


if __name__ == "__main__":
    main()
