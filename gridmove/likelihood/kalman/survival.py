"""Compiled survival and catch along mean paths, with the adjoint."""

import math
from typing import NamedTuple

from numpy.typing import NDArray

from gridmove.propagation.compiled import inline, kernel


class Lives(NamedTuple):
    """Each cohort's or track's time at liberty, in *spells* that lie within a step and a layer."""

    first: NDArray  # (lives + 1,): each life's first spell
    node: NDArray  # (spells,): where its rates are read
    op: NDArray  # (spells,): its layer and length
    years: NDArray  # (spells,)
    mixed: NDArray  # (spells,): 1 after the mixing window, else 0


class Stencils(NamedTuple):
    """How rows of fishing mortality are read at each node."""

    slots: NDArray  # of each cell in a row
    cells: NDArray
    weights: NDArray


@kernel
def read_rows(at: Stencils, rows: NDArray, node: NDArray, row: NDArray, out: NDArray) -> None:
    """Set the value of each row at its node."""
    for n in range(len(out)):
        k, total = node[n], 0.0
        for j in range(at.cells.shape[1]):
            total += at.weights[k, j, 0] * rows[row[n], at.slots[at.cells[k, j]]]
        out[n] = total


@kernel
def read_rows_by_mean(
    at: Stencils, rows: NDArray, node: NDArray, row: NDArray, d_out: NDArray, d_state: NDArray
) -> None:
    """Add the gradient of `read_rows` by the means."""
    for n in range(len(d_out)):
        k, along_x, along_y = node[n], 0.0, 0.0
        for j in range(at.cells.shape[1]):
            value = rows[row[n], at.slots[at.cells[k, j]]]
            along_x += at.weights[k, j, 1] * value
            along_y += at.weights[k, j, 2] * value
        d_state[k, 0] += d_out[n] * along_x
        d_state[k, 1] += d_out[n] * along_y


@kernel
def read_rows_by_row(
    at: Stencils, node: NDArray, row: NDArray, d_out: NDArray, d_rows: NDArray
) -> None:
    """Add the gradient of `read_rows` by the rows."""
    for n in range(len(d_out)):
        k = node[n]
        for j in range(at.cells.shape[1]):
            d_rows[row[n], at.slots[at.cells[k, j]]] += d_out[n] * at.weights[k, j, 0]


@inline
def _exposure(x: float) -> tuple[float, float]:
    """Return the mean of exp(-x t) for t from 0 to 1, and its slope by x."""
    if x < 1e-3:
        return (
            1.0 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x / 120))),
            -1 / 2 + x * (1 / 3 - x * (1 / 8 - x / 30)),
        )
    lost = -math.expm1(-x)
    return lost / x, (1.0 - lost - lost / x) / x


@kernel
def exposures(x: NDArray, mean: NDArray, slope: NDArray) -> None:
    """Set the mean of exp(-x t) for t from 0 to 1, and its slope by x."""
    for n in range(len(x)):
        mean[n], slope[n] = _exposure(x[n])


@kernel
def survive(
    lives: Lives, total: NDArray, reported: NDArray, hazard: NDArray, caught: NDArray
) -> None:
    """Set minus the log survival before each spell, given the rates of all loss and of reports.

    `caught` gets each life's chance of a report inside its mixing window, and after it.
    """
    for life in range(len(caught)):
        so_far = 0.0
        for s in range(lives.first[life], lives.first[life + 1]):
            hazard[s], x = so_far, total[s] * lives.years[s]
            at_risk = lives.years[s] * math.exp(-so_far) * _exposure(x)[0]
            caught[life, lives.mixed[s]] += reported[s] * at_risk
            so_far += x


@kernel
def survive_adjoint(
    lives: Lives,
    total: NDArray,
    reported: NDArray,
    hazard: NDArray,
    d_hazard: NDArray,
    d_caught: NDArray,
    d_total: NDArray,
    d_reported: NDArray,
) -> None:
    """Add to `d_total`, and set `d_reported`."""
    for life in range(len(d_caught)):
        d_later = 0.0
        for s in range(lives.first[life + 1] - 1, lives.first[life] - 1, -1):
            years = lives.years[s]
            mean, slope = _exposure(total[s] * years)
            d_at_risk = d_caught[life, lives.mixed[s]] * years * math.exp(-hazard[s])
            d_reported[s] = d_at_risk * mean
            d_total[s] += (d_later + d_at_risk * reported[s] * slope) * years
            d_later += d_hazard[s] - d_at_risk * reported[s] * mean
