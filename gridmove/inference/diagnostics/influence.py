"""How much a fit rests on the grid's cells and edge, on the effort floor, and on single fish."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core.types import Floats, Ints
from gridmove.inference.derived.predict import chosen_length
from gridmove.inference.fit_like import FitLike
from gridmove.inference.forecast.layer_chain import by_cell, follow, in_cells, state_lattice
from gridmove.likelihood.grid.plan import ranges, totals
from gridmove.likelihood.objective import Objective
from gridmove.likelihood.observations.cohorts import find_recaptures
from gridmove.likelihood.observations.study import Observations
from gridmove.model.model import Model
from gridmove.model.rates.movement import MovementRates
from gridmove.propagation.schedule import NONE
from gridmove.propagation.threads import usable_cores

_SAMPLE = 100  # fish followed to the edge
_AT_ONCE = 60_000  # cells times layers


def cell_peclet(fit: FitLike, data: Observations) -> Floats:
    """Return drift times cell size over D, on the worse axis, at a sample of fish's sightings.

    With behaviours, each sighting has a value for each.
    """
    model, lattice = fit.model, state_lattice(fit.model)
    layers, cells, fish = data.visits()
    j, theta = _even_sample(fish, 100 * _SAMPLE), fit.estimate[model.names].to_numpy()
    length, parts = chosen_length(fit, None) or 0.0, []
    for block, own, place in _blocks(layers[j], lattice.size):
        movement = MovementRates(model, lattice, block, np.full(len(block), length))
        movement.forward(theta)
        layer, cell = movement.layer[place], cells[j][own]
        slots = lattice.slots.reshape(model.n_behaviours, -1)[:, cell]
        drift, diffusion = movement.state.drift[layer, :, slots], movement.state.diffusion
        ratio = np.abs(drift) * model.grid.distance[0::2, cell].T / movement.stretch[layer]
        parts.append((ratio.max(axis=2) / diffusion[layer, slots]).ravel())
    return np.concatenate(parts)


def _blocks(layers: Ints, size: int) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Yield a few distinct layers at a time, the items in them, and each item's place there."""
    distinct, number = np.unique(layers, return_inverse=True)
    step = max(_AT_ONCE // size, 1)
    for first in range(0, len(distinct), step):
        own = np.flatnonzero(number // step == first // step)
        yield distinct[first : first + step], own, number[own] - first


def _even_sample(fish: Floats | Ints, most: int) -> Ints:
    """Return the places of evenly spaced fish, given how many each place has."""
    n = int(min(most, fish.sum()))
    return np.searchsorted(np.cumsum(fish), (np.arange(n) + 0.5) * fish.sum() / n)


def edge_share(data: Observations, model: Model, theta: Floats) -> float:
    """Return the chance that movement has a fish at or beyond the outer edge when last seen.

    It is the mean over an even sample of the used recaptures and tracks.
    """
    grid, parts = model.grid, []
    if tags := data.tags:
        dated = tags.tags.table["recapture_start"].notna().to_numpy()
        fish, seen = tags.count * tags.rows("used"), (tags.start + tags.end) / 2
        if fish[dated].any():  # the middle of an undated fish's interval is years too late
            fish = fish * dated
        parts.append([fish, tags.cell, tags.time, tags.length, seen])
    if tracks := data.tracks:
        first, seen = tracks.first, tracks.time[tracks.last]
        parts.append(
            [np.ones(len(first)), tracks.cell[first], tracks.time[first], tracks.length, seen]
        )
    fish, cell, released, length, seen = np.hstack(parts)
    order = np.lexsort((seen, cell, released))
    j = order[_even_sample(fish[order], _SAMPLE)]
    p = in_cells(model, theta, cell[j].astype(np.int64))
    spans = released[j], length[j], seen[j]
    for _ in follow(model, theta, p, *spans, deaths=False, threads=usable_cores()):
        pass
    sides = [(grid.rows, grid.y_edges)] + [(grid.columns, grid.x_edges)] * (not grid.wraps)
    edge = np.zeros(grid.n_cells, dtype=bool)
    for axis, (line, edges) in enumerate(sides):
        for number, end in ((0, edges[0]), (len(edges) - 2, edges[-1])):
            pole = grid.crs is None and axis == 0 and abs(end) >= 90
            edge |= (line == number) & (len(edges) > 2 and not pole)
    return max(float(1 - by_cell(model, p)[:, ~edge].sum() / len(p)), 0.0)


def on_the_floor(data: Observations) -> tuple[float, float, str]:
    """Return the recaptured fish with no logged effort, all with an exact cell, and their rows."""
    resting, placed, names = 0.0, 0.0, []
    if tags := data.tags:
        j = np.flatnonzero(tags.rows("used") & (tags.caught_cell >= 0) & ~tags.vague)
        bare = _unfished(data.model, tags.caught_cell[j], tags.fleet[j], tags.start[j], tags.end[j])
        fish = tags.count[tags.lead[j]] * tags.chance[j]
        resting, placed = fish[bare].sum(), fish.sum()
        names += [tags.tags.name_rows(j[bare])] if bare.any() else []
    if tracks := data.tracks:
        j = np.flatnonzero(tracks.caught)
        last = tracks.last[j]
        bare = _unfished(
            data.model, tracks.cell[last], tracks.fleet[j], tracks.start[j], tracks.end[j]
        )
        resting, placed = resting + bare.sum(), placed + len(j)
        names += [tracks.tracks.name_rows(np.sort(tracks.rows[last[bare]]))] if bare.any() else []
    return float(resting), float(placed), "; ".join(names)


def _unfished(
    model: Model, cell: Ints, fleet: Ints, start: Floats, end: Floats
) -> NDArray[np.bool_]:
    assert model.mortality is not None
    effort, timeline = model.mortality.fishing, model.timeline
    j, step = ranges(timeline.ending(end) - timeline.holding(start) + 1)
    layers, fished = timeline.holding(start)[j] + step, fleet == model.mortality.other
    by = np.where(fished, -1, fleet)  # -1: any fleet
    for block, items, place in _blocks(layers, len(effort.fleets) * model.grid.n_cells):
        own = j[items]
        logged = effort.rates(np.arange(len(effort.fleets)), timeline.middle(block)) > 0
        logged = np.vstack([logged, logged.max(axis=0, keepdims=True)])
        fished[own[logged[by[own], place, cell[own]]]] = True
    return ~fished


def _term_slopes(fit: FitLike, objective: Objective, names: list[str]) -> Floats:
    theta, n = fit.estimate.to_numpy(), len(objective.term_cluster)
    evaluate = objective.rough(theta)
    here, slopes = evaluate(theta, False, np.inf).terms[:n], np.empty((n, len(names)))
    for k, j in enumerate(map(objective.names.index, names)):
        step = 1e-3 * min(np.sqrt(fit.covariance.iat[j, j]), objective.scales[j])
        moved = evaluate(theta + step * (np.arange(len(theta)) == j), False, np.inf)
        slopes[:, k] = (moved.terms[:n] - here) / step
    return slopes


def pulls(fit: FitLike, objective: Objective, names: list[str]) -> pd.DataFrame:
    """Return by how many standard errors one fish moves the estimate that it moves most.

    That is the first Newton step of a fit without it. The columns are `kind`, the `number` of its
    row or track, `pull` and `parameter`.
    """
    engine, data = objective.engine, objective.observations
    covariance = fit.covariance.loc[names, names].to_numpy()
    se, scores = np.sqrt(np.diag(covariance)), _term_slopes(fit, objective, names)

    def summed(label: Ints, size: int, chosen: NDArray[np.bool_]) -> Floats:
        sums = np.zeros((size, len(names)))
        np.add.at(sums, label[chosen], scores[chosen])
        return sums

    parts, row, track = [], engine.term_row, engine.term_track
    if tags := data.tags:
        found = find_recaptures(tags)
        own = summed(row, len(tags.count), row != NONE)[found.lead] / found.fish[:, None]
        if tags.model.mortality and tags.model.mortality.conditional:
            # Without a fish, its release also loses that much of what is taken as given.
            release, size = tags.release[found.lead], tags.release.max() + 1
            given = summed(engine.term_cluster, size, row == NONE)
            own += given[release] / totals(release, found.fish, size)[release, None]
        parts.append(("recapture", found.lead, own))
    if tracks := data.tracks:
        size = len(tracks.first)
        parts.append(("track", np.arange(size), summed(track, size, track != NONE)))
    tables = []
    for kind, number, own in parts:
        shifts = np.abs(own @ covariance / se)
        most = {"pull": shifts.max(axis=1), "parameter": np.array(names)[shifts.argmax(axis=1)]}
        tables.append(pd.DataFrame({"kind": kind, "number": number, **most}))
    return pd.concat(tables, ignore_index=True)
