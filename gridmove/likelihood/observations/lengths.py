"""Release lengths made usable, and the histories of length that follow from them."""

import warnings

import numpy as np
from numpy.typing import NDArray

from gridmove._core.calendar import month_ending, month_holding
from gridmove._core.types import Floats, Ints
from gridmove.errors import GridmoveWarning, InputError
from gridmove.likelihood.grid.plan import distinct_rows, totals
from gridmove.likelihood.observations.audit import Notes
from gridmove.model.model import Model


def usable_lengths(
    model: Model, length: Floats, release: Ints, count: Ints, notes: Notes, source: str
) -> Floats:
    """Return each row's release length in cm, with gaps filled, and note what is unusual."""
    if not model.uses_length:
        return np.zeros(len(length))
    counted, missing = release >= 0, np.isnan(length)
    fish = np.where(counted & ~missing, count, 0)
    if not fish.any():
        raise InputError(
            f"The model depends on length, but {source} has no release_length on the grid. Add "
            "that column, in cm."
        )
    group = np.maximum(release, 0)
    sums, measured = totals(group, np.nan_to_num(length) * fish), totals(group, fish)
    means = np.where(measured > 0, sums / np.maximum(measured, 1), sums.sum() / measured.sum())
    length, alone = np.where(missing, means[group], length), measured[group] == 0
    notes.add(counted & missing & ~alone, "no length: given the mean of its release")
    notes.add(counted & missing & alone, "no length: given the mean of all releases")
    doubts = {"have no length, and get a mean length": counted & missing}
    if model.mortality and (growth := model.mortality.growth):
        doubts[f"are longer than the growth curve's {growth.linf:.4g} cm"] = length > growth.linf
        notes.add(counted & (length > growth.linf), "beyond the growth curve: keeps its length")
    beyond = np.zeros(len(length), dtype=bool)
    for classes in model.length_classes:
        beyond |= (length < classes.edges[0]) | (length > classes.edges[-1])
    notes.add(counted & beyond, "released beyond the length classes: put in the end class")
    doubts["are beyond the edges of the length classes"] = beyond
    for doubt, mask in doubts.items():
        if (share := count[mask & counted].sum() / count[counted].sum()) > 0.2:
            message = f"{share:.0%} of the fish in {source} {doubt}. Check release_length, in cm."
            warnings.warn(message, GridmoveWarning, stacklevel=4)
    return length


def length_histories(
    model: Model, length: Floats, time: Floats, horizon: Floats, counted: NDArray[np.bool_]
) -> tuple[Ints, Floats]:
    """Return a number that is equal for fish whose rates stay equal, and all the lengths met."""
    history = np.zeros(len(length), dtype=np.int64)
    if not model.uses_length:
        return history, np.zeros(1)
    rows = np.flatnonzero(counted)
    first, number = distinct_rows(time[rows], length[rows], horizon[rows])
    first = rows[first]
    month, kind, met = month_holding(time[first]), np.zeros(len(first), dtype=np.int64), []
    last = np.maximum(month_ending(horizon[first]), month)
    for step in range((last - month).max() + 1):  # a length holds for a whole month
        layers = model.timeline.first_of(np.minimum(month + step, last))
        state = model.length_state(length[first], time[first], layers)
        kind = distinct_rows(kind, state)[1]
        met.append(np.unique(state))
    history[rows] = kind[number]
    return history, np.unique(np.concatenate(met))


def check_classes(model: Model, met: Floats) -> None:
    """Refuse a length class that no fish is ever in."""
    for classes in model.length_classes:
        if empty := sorted(set(range(classes.count)) - set(classes.group(None, met).tolist())):
            low, high = classes.edges[empty[0] : empty[0] + 2]
            raise InputError(
                f"No tagged fish is ever in length class {empty[0]}, from {low:g} to {high:g} cm, "
                "so nothing can be estimated for it. Merge it with a neighbour by removing an "
                "edge, and check that release_length is in cm."
            )
