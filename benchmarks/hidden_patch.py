"""Whether a surface finds a patch of slow water in simulated particles, and invents none.

python -m benchmarks.hidden_patch [--studies 40]
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd

import gridmove as gm
from benchmarks.common import quietly, table

_BOUNDS = {"lon": (160, 184), "lat": (-10, 10), "land": None}
_LOG_D, _DEPTH, _RELEASES, _FISH = 4.0, -1.0, 80, 30


@dataclass(frozen=True)
class Patch(gm.Term):
    """A Gaussian bump with a standard deviation of 3.5°."""

    def labels(self) -> list[str]:
        return ["patch"]

    def basis(self, at) -> list[np.ndarray]:
        return [self.at(at.lon, at.lat)]

    def at(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        return np.exp(-((lon - 174) ** 2 + (lat - 1) ** 2) / (2 * 3.5**2))


def one_study(seed: int, depth: float) -> dict[str, float]:
    """Simulate on cells of 0.5°, and fit on cells of 1°."""
    random = np.random.default_rng([16, seed])
    releases = {
        "release_date": "2020-01-01",
        "release_lon": random.uniform(*_BOUNDS["lon"], _RELEASES),
        "release_lat": random.uniform(*_BOUNDS["lat"], _RELEASES),
        "count": _FISH,
    }
    fine, grid = (gm.Grid.from_bounds(**_BOUNDS, step=step) for step in (0.5, 1))
    truth = gm.Model(fine, diffusion=Patch(), max_years=0.2)
    data = gm.simulate(
        truth,
        [_LOG_D, depth],
        pd.DataFrame(releases),
        seed=random,
        kind="particles",
        recaptured=0.9,
    )
    model = gm.Model(grid, diffusion=gm.Surface(), max_years=0.2)
    fit = quietly(gm.fit, model, gm.read_tags(data.tags), threads=1)
    maps = fit.predict("2020-01").isel(time=0)
    found, se = (maps[name].to_numpy()[grid.sea] for name in ("diffusion", "diffusion_se"))
    bump = Patch().at(grid.lon, grid.lat)
    error = np.log(found) - _LOG_D - depth * bump
    covered = np.abs(error) < 1.96 * se / found
    return {
        "converged": fit.converged,
        "edf": float(fit.smooths["edf"].iloc[0]),
        "covered": covered.mean(),
        "covered in the patch": covered[bump > 0.5].mean(),
        "centre": np.log(found[bump.argmax()]) - _LOG_D,
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=40)
    n, rows = parser.parse_args(arguments).studies, []
    for name, depth in (("a patch", _DEPTH), ("none", 0.0)):
        found = pd.DataFrame(one_study(seed, depth) for seed in range(n))
        shares = (
            found["covered"],
            found["covered in the patch"],
            found["edf"] < 2,
            found["converged"],
        )
        means = found["centre"].mean(), found["edf"].median()
        rows.append([name, *means, *(f"{x.mean():.1%}" for x in shares)])
    header = ["truth", "log D at the centre", "median edf", "cells covered", "in the patch"]
    print(f"{n} studies of each, with {_RELEASES} releases of {_FISH}.")
    print(f"The patch is {_DEPTH:g} deep.\n")
    print(table([*header, "edf under 2", "converged"], rows))


if __name__ == "__main__":
    main()
