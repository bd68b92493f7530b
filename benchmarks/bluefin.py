"""Whether D of the bluefin tracks still grows with the gap between fixes, given two behaviours.

python -m benchmarks.bluefin TRACKS.csv [--step 2] [--gaps 2 7 21]
"""

import argparse

import numpy as np
import pandas as pd
from scipy.linalg import null_space

import gridmove as gm
from benchmarks.common import quietly, table
from gridmove._core.calendar import DAYS_PER_YEAR


def row(grid: gm.Grid, fixes: pd.DataFrame, gap: int) -> list:
    place = fixes.groupby("tag_id").cumcount()
    tracks = quietly(gm.read_tracks, fixes[place % gap == 0])
    # The positions are already smoothed, so they say nothing of their own error.
    plain, two = (
        quietly(gm.fit, gm.Model(grid, diffusion=x), tracks=tracks, fixed={"log_track_sd": -2.3})
        for x in (None, gm.Behaviours(2))
    )
    p, unit = two.estimate, grid.km_per_unit**2 / DAYS_PER_YEAR
    each = unit * np.exp(p["log_diffusion"] + np.array([0, p["log_diffusion.behaviour[1]"]]))
    switching = two.model.switching(p.to_numpy())
    share = null_space(switching.T - np.diag(switching.sum(axis=1)))[:, 0]
    share /= share.sum()
    one = unit * np.exp(plain.estimate["log_diffusion"])
    stays = DAYS_PER_YEAR / switching.sum(axis=1)
    return [gap, one, *each, share @ each, *stays, plain.aic - two.aic, str(two.converged)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tracks")
    parser.add_argument("--step", type=float, default=2.0)
    parser.add_argument("--gaps", type=int, nargs="*", default=[2, 7, 21], help="in days")
    options = parser.parse_args(arguments)
    grid = gm.Grid.from_bounds((-100, -10), (10, 50), options.step)
    fixes = pd.read_csv(options.tracks)
    header = ["gap, days", "one D", "fast D", "slow D", "their mean", "days fast", "days slow"]
    print("D is in km² a day.\n")
    print(table([*header, "gain in AIC", "converged"], [row(grid, fixes, x) for x in options.gaps]))


if __name__ == "__main__":
    main()
