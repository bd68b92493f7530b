"""Each cohort's chance of a usable return: when, where and by which fleet."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.special import expit

from gridmove._core.calendar import month_ending, month_holding
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.inference.fit_like import FitLike
from gridmove.inference.forecast.layer_chain import Stage, by_cell, follow, in_cells
from gridmove.likelihood.observations.cohorts import find_cohorts
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.model.model import Model
from gridmove.propagation.threads import usable_cores
from gridmove.stats.priors import Estimated

Readings = tuple[Ints, Floats, Floats]  # as `Stage.read` takes them


def grid_model(fit: FitLike) -> tuple[Model, Floats]:
    """Return the chain that stands for a fit, and its parameters. A Kalman fit has no scheme."""
    model = fit.model
    if fit.settings.get("engine") == "kalman" and model.scheme != "fitted":
        model = replace(model, scheme="fitted")
    return model, fit.estimate[model.names].to_numpy()


def tag_losses(model: Model, theta: Floats) -> Floats:
    """Return the shares of `Mortality.losses`."""
    assert model.mortality is not None
    return np.array(
        [
            expit(theta[model.names.index(name)]) if isinstance(share, Estimated) else share
            for name, share in model.mortality.losses.items()
        ]
    )


class ReturnChances:
    """One pass over the cohorts, from release to horizon. Chances are for one fish released.

    Parameters
    ----------
    usable : float, optional
        The share of usable records, if not that of the tags.
    regions : numpy.ndarray, optional
        Each region's share of each cell.
    since : float
        A time, for `after`.

    Attributes
    ----------
    early : numpy.ndarray
        Each cohort's chance of a return in the mixing window.
    by_month, by_fleet, by_region : numpy.ndarray
        Its chance of a later one, by calendar month since release, fleet and region. The fleet
        "other" is in no region.
    after : numpy.ndarray
        Its chance of a later one that is also after `since`.
    """

    def __init__(
        self,
        tags: SortedTags,
        theta: Floats,
        usable: float | None = None,
        regions: Floats | None = None,
        since: float = np.inf,
    ) -> None:
        self.tags, self.cohorts, self._theta, self._since = tags, find_cohorts(tags), theta, since
        model, cohorts = tags.model, self.cohorts
        n, self._first = len(cohorts.cell), month_holding(cohorts.time)
        self._regions = sparse.csr_array((0, model.grid.n_cells) if regions is None else regions)
        require_memory(
            8.0 * n * model.grid.n_cells * model.n_behaviours,
            f"Following {n:,} cohorts on {model.grid.n_cells:,} cells",
            "Use a coarser grid, or a larger length_step.",
        )
        self.reported, self._placed = np.zeros((n, 0)), 0
        if (mortality := model.mortality) is not None:
            kept = (tags.usable if usable is None else usable) * (1 - tag_losses(model, theta))
            kept = kept if mortality.loss_by == "fleet" else kept[cohorts.programme, None]
            self.reported = np.broadcast_to(kept, (n, len(mortality.fleets)))
            self._placed = len(mortality.fishing.fleets)
        self.early, self.after = np.zeros((2, n))
        self.by_month = np.zeros((n, (month_ending(cohorts.horizon) + 1 - self._first).max()))
        self.by_fleet = np.zeros(self.reported.shape)
        self.by_region = np.zeros((n, self._regions.shape[0]))

    @property
    def chance(self) -> Floats:
        """Each cohort's chance of a usable return, given that there was none in the window."""
        return np.minimum(self.by_fleet.sum(axis=1) / np.maximum(1 - self.early, 1e-300), 1)

    def run(self) -> Self:
        """Make the pass."""
        for stage in self.stages():
            self.add(stage)
        return self

    def stages(self, until: Floats | None = None) -> Iterator[Stage]:
        """Follow the cohorts, by default to their horizons."""
        model, theta, cohorts = self.tags.model, self._theta, self.cohorts
        p, until = in_cells(model, theta, cohorts.cell), cohorts.horizon if until is None else until
        return follow(model, theta, p, cohorts.time, cohorts.length, until, threads=usable_cores())

    def age(self, stage: Stage) -> Ints:
        """Return the calendar months since each of a stage's cohorts was released."""
        return self.tags.model.timeline.month(stage.layer) - self._first[stage.groups]

    def reported_catch(self, stage: Stage, place: Ints | slice = slice(None)) -> Floats:
        """Return the F per day that gives a usable report, as (groups, fleets, states)."""
        model, c = self.tags.model, stage.groups[place]
        catch = stage.chain.catch[stage.op[place]] * self.reported[c, :, None]
        if model.mortality and (reports := model.mortality.reports):
            params = dict(zip(model.names, self._theta, strict=True))
            when = np.full(len(c), model.timeline.middle(stage.layer))
            rates, survival = reports.chances(params, self.cohorts.batch[c], when)
            catch *= np.tile(rates.swapaxes(0, 1) * survival[:, None, None], model.n_behaviours)
        return catch

    def add(self, stage: Stage, more: Readings | None = None) -> tuple[Floats, Floats]:
        """Add a stage's returns. Give back `more` readings, and the reported F per day."""
        c, model = stage.groups, self.tags.model
        opens = np.clip(self.cohorts.window[c], stage.start, stage.end)
        mixing = np.flatnonzero(opens > stage.start)
        cut = np.flatnonzero((opens < self._since) & (self._since < stage.end))
        wanted = [
            (np.arange(len(c)), opens, stage.end),
            (mixing, stage.start[mixing], opens[mixing]),
            (cut, np.full(len(cut), self._since), stage.end[cut]),
            *([more] if more else []),
        ]
        maps = stage.read(*map(np.concatenate, zip(*wanted, strict=True)))
        later, early, after, rest = np.split(maps, np.cumsum([len(c), len(mixing), len(cut)]))
        # Mostly all groups meet the same fishing, and one row of it then serves.
        own = np.stack([stage.op, self.cohorts.programme[c], self.cohorts.batch[c]])
        rates = self.reported_catch(stage, slice(1 if (own == own[:, :1]).all() else None))
        catch = np.broadcast_to(rates, (len(c), *rates.shape[1:]))
        by_fleet = (rates @ later[:, :, None])[:, :, 0]
        self.by_fleet[c] += by_fleet
        self.by_month[c, self.age(stage)] += by_fleet.sum(axis=1)
        self.early[c[mixing]] += np.einsum("gfs,gs->g", catch[mixing], early)
        self.after[c] += by_fleet.sum(axis=1) * (opens >= self._since)
        self.after[c[cut]] += np.einsum("gfs,gs->g", catch[cut], after)
        if self._regions.nnz:
            later *= rates[:, : self._placed].sum(axis=1)
            self.by_region[c] += (self._regions @ by_cell(model, later).T).T
        return rest, catch
