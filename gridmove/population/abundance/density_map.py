"""The density that a fit from catch gives, and where the data inform it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from gridmove._core.calendar import DAYS_PER_YEAR, month_end, month_start
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.inference.diagnostics.return_chances import ReturnChances
from gridmove.inference.forecast.layer_chain import by_cell
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.model.density import EVERY_FLEET, LEVEL, joint_classes
from gridmove.model.model import Model
from gridmove.model.rates.faces import LOG_LIMIT
from gridmove.model.rates.movement import lattice_of
from gridmove.model.rates.predictor import Predictor

_MEASURED = 0.99  # of the returns expected at an even density: the cells that hold it are measured


class DensityMap:
    """Catch over F in each month, length class and cell, for any parameters.

    Attributes
    ----------
    classes : LengthClasses or None
        Those within which no term of F changes.
    names : list of str
        The parameters that it depends on.
    """

    def __init__(self, model: Model, months: Ints) -> None:
        assert model.mortality is not None
        mortality, line = model.mortality, model.timeline
        uses = [use for use in mortality.uses if use.fleet is not None]
        self.classes = joint_classes(use.term for use in uses)
        self.names = [LEVEL, *(name for use in uses for name in use.names)]
        lengths = np.array([0.0, *(self.classes.edges[1:-1] if self.classes else ())])
        first = max(float(month_start(months[0])), *(start for _, start, _ in model.time_spans))
        last = min(float(month_end(months[-1])), *(end for *_, end in model.time_spans))
        layers = line.between(first, last)
        fleets = np.arange(len(mortality.fishing.fleets))
        changing = sum(len(use.term.labels()) if use.term.fields else 1 for use in uses)
        require_memory(
            8.0
            * len(layers)
            * model.grid.sea.size
            * (len(lengths) * (12 + len(fleets)) + changing),
            f"Abundance in {model.grid.n_cells:,} cells and {len(months):,} months",
            "Use a coarser grid or fewer length classes.",
        )
        weights = (line.month(layers) == months[:, None]) * line.years(layers)
        self._weights = weights / weights.sum(axis=1, keepdims=True)
        self._lattice, self._level = lattice_of(model.grid), model.names.index(LEVEL)
        self._area, self._shape = model.grid.area, (len(layers), len(lengths))
        where = self._lattice, np.repeat(layers, len(lengths)), np.tile(lengths, len(layers))
        self._density, *self._fleets = (
            Predictor(model, [use for use in uses if use.fleet == j], *where)
            for j in (EVERY_FLEET, *fleets)
        )
        caught = mortality.fishing.values(fleets, months).sum(axis=(1, 2))
        self._shares = caught / caught.sum()

    def __call__(self, theta: Floats) -> Floats:
        """Return each month's mean, in the catch's units, as (months, classes, cells)."""
        logs = theta[self._level] + self._values(self._density, theta)
        if any(self._fleets):  # catch over F is the same whichever predictor a term is in
            relative = [self._values(predictor, theta) for predictor in self._fleets]
            logs -= logsumexp(relative, axis=0, b=self._shares[:, None, None])
        fish = np.exp(np.clip(logs, -LOG_LIMIT, LOG_LIMIT)) * self._area
        return np.tensordot(self._weights, fish.reshape(*self._shape, -1), 1)

    def _values(self, predictor: Predictor, theta: Floats) -> Floats:
        values = np.zeros((np.prod(self._shape), self._lattice.size))
        predictor.set(theta)
        predictor.add(slice(0, len(values)), values)
        return values[:, self._lattice.slots]


class Evidence(NamedTuple):
    """Where and when the data inform density."""

    exposure: Floats  # tagged fish times catch per area, as (months, cells)
    returned: NDArray[np.bool_]  # cells with catch that returned a tag, or failing any, `measured`
    measured: NDArray[np.bool_]  # those, and the others in which tagged fish met fishing
    informed: NDArray[np.bool_]  # those, and cells with any catch, release or recapture


def find_evidence(tags: SortedTags, theta: Floats, months: Ints) -> Evidence:
    """Follow the tagged fish from the end of their mixing window, and meet them with the catch."""
    model, chances = tags.model, ReturnChances(tags, theta)
    assert model.mortality is not None
    catch, line, cohorts = model.mortality.fishing, model.timeline, chances.cohorts
    fleets, exposure = np.arange(len(catch.fleets)), np.zeros((len(months), model.grid.n_cells))
    for stage in chances.stages():
        if len(row := np.flatnonzero(months == line.month(stage.layer))):
            own = stage.groups
            days = stage.read(np.arange(len(own)), cohorts.window[own], stage.end)
            caught = catch.rates(fleets, line.middle(stage.layer)).sum(axis=0)[0] / model.grid.area
            exposure[row[0]] += cohorts.at_large[own] @ by_cell(model, days) * caught
    total = exposure.sum(axis=0)
    ranked = np.sort(total)[::-1]
    least = ranked[np.searchsorted(np.cumsum(ranked), _MEASURED * total.sum())]
    fished = catch.values(fleets, months).sum(axis=(0, 1)) > 0
    measured, placed = (total >= least) & (total > 0), tags.caught_cell >= 0
    returned = tags.caught_cell[tags.rows("used") & placed]
    bounded = fished & np.isin(np.arange(len(fished)), returned)
    measured |= bounded
    informed = fished.copy()
    informed[
        np.r_[tags.cell[tags.inside], returned, tags.caught_cell[tags.rows("early") & placed]]
    ] = True
    return Evidence(
        exposure / DAYS_PER_YEAR, bounded if bounded.any() else measured, measured, informed
    )


def limited(fish: Floats, area: Floats, evidence: Evidence) -> Floats:
    """Return the fish in each cell, along the last axis, with extrapolation held in check.

    Only returns bound a density from above, so no cell is denser than the densest that has one.
    Water that nothing informs is on average no denser than the rest, and holds no more fish.
    """
    informed = evidence.informed
    fish = np.minimum(fish, (fish / area)[..., evidence.returned].max(-1, keepdims=True) * area)
    if informed.all():
        return fish
    room = min(1.0, area[~informed].sum() / area[informed].sum()) * (fish @ informed)
    return fish * np.where(informed, 1.0, np.minimum(room / (fish @ ~informed), 1.0)[..., None])


def returned_shares(tags: SortedTags, density: DensityMap) -> Floats:
    """Return each length class's share of the returns: by weight, unless the catch is in fish."""
    mortality = tags.model.mortality
    assert mortality is not None and density.classes is not None
    used = tags.rows("used") & (tags.fleet != mortality.other)
    lengths = tags.length[used]
    if mortality.growth:
        years = ((tags.start + tags.end) / 2 - tags.time)[used] / DAYS_PER_YEAR
        lengths = mortality.growth.grow(lengths, years)
    weights = tags.count[used] * lengths ** (0 if mortality.catch_units == "fish" else 3)
    sums = np.bincount(density.classes.group(None, lengths), weights, density.classes.count)
    return sums / sums.sum()
