"""Movement coefficients and matrices in the form of MULTIFAN-CL."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from gridmove._core.types import Floats
from gridmove._core.wording import quote_all
from gridmove.errors import InputError
from gridmove.population.assessment.transfers import Transfers, comment, misfit, row

_LARGEST = 1e3  # a coefficient, at which two regions are all but mixed in one step


def multifan_lines(moves: Transfers, neighbours: Any) -> str:
    """Return the incidence matrix, each class's coefficients, and the fractions as matrices."""
    linked, (classes, seasons) = links(moves.regions, neighbours), moves.fractions.shape[:2]
    found = np.array([[_coefficients(x, linked) for x in own] for own in moves.fractions])
    implied = np.array([[_implicit_step(x, linked) for x in own] for own in found])
    lines = [
        "# Movement for MULTIFAN-CL, from gridmove.",
        *moves.legend(),
        *(comment(f"Age class {k}: {name}") for k, name in enumerate(moves.classes, 1)),
        misfit(
            np.abs(implied - moves.fractions).max(),
            "MULTIFAN-CL's movement coefficients",
            "They are the closest that are not negative. The movement matrices are exact.",
        ),
        "# Incidence matrix, for the .frq file",
        *(row(own[k + 1 :]) for k, own in enumerate(linked[:-1] * 1)),
        "# The rest is as in a .par file. Coefficients have a row for each season, and columns",
        comment(" ".join(f"{i}>{j}" for i, j in np.argwhere(linked) + 1)),
        "# movement map",
        row(range(1, seasons + 1)),
    ]
    for k, own in enumerate(found, 1):
        lines += ["# movement coefficients" + f" of age class {k}" * (classes > 1), *map(row, own)]
    lines.append("# movement matrices")
    for season, k in np.ndindex(seasons, classes):
        lines.append(f"# Movement period {season + 1}  age class {k + 1}")
        lines += map(row, moves.fractions[k, season].T)  # a column is an origin
    return "\n".join(lines) + "\n"


def _implicit_step(coefficients: Floats, linked: NDArray[np.bool_]) -> Floats:
    """Return the fractions, by origin and destination, that these coefficients move."""
    rates = np.zeros(linked.shape)
    rates[linked] = coefficients
    return np.linalg.inv(np.diag(1 + rates.sum(axis=1)) - rates)


def _coefficients(fractions: Floats, linked: NDArray[np.bool_]) -> Floats:
    """Return the coefficients, none negative, whose step is closest to the fractions."""
    start = np.clip(-np.linalg.pinv(fractions)[linked], 0, _LARGEST)
    if np.abs(_implicit_step(start, linked) - fractions).max() < 1e-12:
        return start
    origin, destination = np.nonzero(linked)

    def slopes(x: Floats) -> Floats:
        step = _implicit_step(x, linked)
        return np.einsum("ik,kj->ijk", step[:, origin], step[destination] - step[origin]).reshape(
            step.size, -1
        )

    found = optimize.least_squares(
        lambda x: (_implicit_step(x, linked) - fractions).ravel(),
        np.clip(fractions[linked], 1e-6, None),
        slopes,
        (0, _LARGEST),
        xtol=1e-12,
        ftol=1e-12,
        gtol=1e-12,
    )
    return np.where(found.x < 1e-10, 0.0, found.x)


def links(regions: list[str], neighbours: Any) -> NDArray[np.bool_]:
    """Return which regions exchange fish directly."""
    if neighbours is None:
        return ~np.eye(len(regions), dtype=bool)
    linked = np.zeros((len(regions), len(regions)), dtype=bool)
    for pair in neighbours if isinstance(neighbours, list | tuple) and neighbours else [neighbours]:
        listed = isinstance(pair, list | tuple) and all(name in regions for name in pair)
        if not listed or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(
                f"neighbours has {pair!r}. Give a list of pairs from {quote_all(regions)}."
            )
        i, j = map(regions.index, pair)
        linked[i, j] = linked[j, i] = True
    return linked
