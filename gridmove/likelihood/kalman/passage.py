"""One passage over a batch: forwards to its terms, and back for the gradient."""

from typing import NamedTuple

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.errors import ParameterError
from gridmove.likelihood.grid.plan import totals
from gridmove.likelihood.kalman import survival
from gridmove.likelihood.kalman.batch import PathBatch
from gridmove.likelihood.kalman.filter import (
    LayerValues,
    Paths,
    Scene,
    Trail,
    advance,
    advance_adjoint,
    empty_trail,
)
from gridmove.likelihood.kalman.paths import between
from gridmove.likelihood.kalman.schools import cell_mass
from gridmove.model.rates.faces import LOG_LIMIT
from gridmove.model.rates.losses import Losses
from gridmove.propagation.schedule import NONE


class Hazards(NamedTuple):
    """The rates of loss, and where to find them."""

    losses: Losses
    slots: Ints  # of each cell in a row
    fished: Ints  # for each layer and length, the row of all losses that vary by cell
    reported: Ints  # likewise of the fishing that is reported, up to a common tag loss


def follow(scene: Scene, layers: LayerValues, paths: Paths, noise: Floats) -> Trail:
    """Run the filter, or raise a `ParameterError`."""
    trail = empty_trail(scene, paths)
    advance(scene, layers, paths, noise, trail)
    if not np.isfinite(trail.state).all():
        raise ParameterError(
            f"Along a mean path, log D is beyond ±{LOG_LIMIT:g} or the drift is beyond any number. "
            "Check log_diffusion and the splines."
        )
    return trail


class Passage:
    """Evaluates a batch. It changes nothing that other batches use, until `add_losses`.

    Attributes
    ----------
    values : numpy.ndarray
        The batch's terms, then its totals. One that cannot happen is not finite.
    log_sums : numpy.ndarray
        The log of the chance in each.
    d_log_sd : float
        After `adjoint`, the gradient by the log of the batch's error of position.
    """

    def __init__(
        self,
        batch: PathBatch,
        scene: Scene,
        layers: LayerValues,
        hazards: Hazards | None,
        theta: Floats,
        half_cell: Floats,
    ) -> None:
        self.batch, self.scene, self.layers = batch, scene, layers
        log_sd = theta[batch.sd_place] if batch.sd_place != NONE else 0.0
        if abs(log_sd) > 15:
            raise ParameterError("The log of a position's error is beyond ±15. Check its units.")
        self._error = np.exp(2 * log_sd)
        self._noise = self._variances(batch.fix_sd)
        self.trail = follow(scene, layers, batch.paths, self._noise)

        terms, sightings = batch.terms, batch.sightings
        self._fishing = None if hazards is None else _Fishing(batch, self.trail, hazards)
        logs = terms.log_factor + (self._fishing.logs if self._fishing else 0.0)
        state = between(self.trail.state, sightings.node, sightings.share)
        self._gap, self._spread = sightings.seen - state[:, :2], state[:, 2:]
        self._spread += self._variances(sightings.sd)
        if scene.centres.wraps:
            self._gap[:, 0] -= 360 * np.rint(self._gap[:, 0] / 360)
        misfit = np.log(2 * np.pi * self._spread) + self._gap**2 / self._spread
        j = sightings.cells
        self._mass = cell_mass(self._gap[j], self._spread[j], half_cell)
        misfit[j] = -2 * self._mass.log
        logs[sightings.probe] -= misfit.sum(axis=1) / 2

        top = np.full(len(terms.fish), -np.inf)
        np.maximum.at(top, terms.term, logs)
        parts = np.exp(logs - top[terms.term])
        sums = totals(terms.term, parts, len(top))
        self._shares, self.log_sums = parts / sums[terms.term], top + np.log(sums)
        self.values = -terms.fish * self.log_sums
        if len(batch.paths.seen):
            self.values += self.trail.misfit
        if self._fishing:
            self.values = np.append(self.values, self._fishing.values)
            self.log_sums = np.append(self.log_sums, np.log(self._fishing.chance))

    def _variances(self, sd: Floats) -> Floats:
        return np.where(np.isnan(sd), self._error, sd**2)

    def adjoint(self, d_layers: LayerValues, more: Floats | None = None) -> None:
        """Add the gradient by the layers of movement, and keep the rest.

        `more` has the slopes by `log_sums` of anything that is added to `values`.
        """
        batch, sightings = self.batch, self.batch.sightings
        more = np.zeros(len(self.log_sums)) if more is None else more
        by_terms, by_totals = np.split(more, [len(batch.terms.fish)])
        d_logs = (by_terms - batch.terms.fish)[batch.terms.term] * self._shares
        z, d_log = self._gap / self._spread, d_logs[sightings.probe, None]
        by_spread = (z * z - 1 / self._spread) / 2
        z[sightings.cells], by_spread[sightings.cells] = self._mass.by_mean, self._mass.by_variance
        d_spread = d_log * by_spread
        d_state, n = np.empty(self.trail.state.shape), len(self.trail.state)
        for k, d in enumerate([*(d_log * z).T, *d_spread.T]):
            d_state[:, k] = totals(sightings.node, d * (1 - sightings.share), n)
            d_state[:, k] += totals(sightings.node + 1, d * sightings.share, n)
        if self._fishing:
            self._fishing.adjoint(d_logs, by_totals, d_state)
        d_noise = np.zeros(self._noise.shape)
        forward = self.scene, self.layers, batch.paths, self._noise, self.trail
        advance_adjoint(*forward, d_state, d_layers, d_noise)
        d_error = d_noise[np.isnan(batch.fix_sd)].sum() + d_spread[np.isnan(sightings.sd)].sum()
        self.d_log_sd = 2 * self._error * d_error

    def add_losses(self, d: Losses) -> None:
        """Add the gradient by the rates of loss."""
        assert self._fishing is not None
        self._fishing.add_losses(d)


class _Fishing:
    """Survival and catch along a batch's paths: a log factor for each probe, and the totals."""

    def __init__(self, batch: PathBatch, trail: Trail, hazards: Hazards) -> None:
        assert batch.lives is not None and batch.fates is not None
        self.batch, self.losses = batch, hazards.losses
        self.lives, self.fates = lives, fates = batch.lives, batch.fates
        self._at = survival.Stencils(hazards.slots, trail.cells, trail.weights)
        self._catches = j = np.flatnonzero(fates.row != NONE)
        self._reads = [(lives.node[fates.spell[j]], fates.row[j])]
        self._reads.append((lives.node, hazards.fished[lives.op]))
        if hazards.reported is not hazards.fished:
            self._reads.append((lives.node, hazards.reported[lives.op]))
        rates = [np.empty(len(node)) for node, _ in self._reads]
        for read, out in zip(self._reads, rates, strict=True):
            survival.read_rows(self._at, self.losses.rows, *read, out)
        self._rate, self._reported = rates[0], rates[-1]
        self._total = rates[1] + self.losses.deaths[lives.op]
        self._hazard, caught = np.empty(len(lives.op)), np.zeros((len(lives.first) - 1, 2))
        survival.survive(lives, self._total, self._reported, self._hazard, caught)

        log_kept, total = np.append(self.losses.log_reported, 0.0), self._total[fates.spell]
        self.logs = log_kept[batch.terms.loss] - self._hazard[fates.spell] - total * fates.start
        mean, slope = np.empty(len(j)), np.empty(len(j))
        survival.exposures(total[j] * fates.years[j], mean, slope)
        self.logs[j] += np.log(self._rate * fates.years[j] * mean)
        self._by_total = -fates.start
        self._by_total[j] += fates.years[j] * slope / mean

        self.values = self.chance = np.empty(0)
        if (whole := batch.totals) is not None:
            self._parts = whole.parts * np.exp(log_kept[whole.loss, None])
            self.chance = chance = (self._parts * caught[whole.life]).sum(axis=1)
            self.values = -whole.fish * (np.log1p(-chance) if whole.complement else np.log(chance))

    def adjoint(self, d_logs: Floats, by_totals: Floats, d_state: Floats) -> None:
        """Add the gradient by the means, and keep that by the rates."""
        lives, fates, n_losses = self.lives, self.fates, len(self.losses.log_reported)
        n, d_caught = len(lives.op), np.zeros((len(lives.first) - 1, 2))
        self._d_kept = totals(self.batch.terms.loss + 1, d_logs, n_losses + 1)[1:]
        if (whole := self.batch.totals) is not None:
            d_chance = whole.fish / (whole.complement - self.chance)
            d_chance += by_totals / np.where(self.chance > 0, self.chance, 1.0)
            np.add.at(d_caught, whole.life, d_chance[:, None] * self._parts)
            self._d_kept += totals(whole.loss + 1, d_chance * self.chance, n_losses + 1)[1:]
        d_hazard = totals(fates.spell, -d_logs, n)
        d_total, d_reported = totals(fates.spell, d_logs * self._by_total, n), np.empty(n)
        forward = lives, self._total, self._reported, self._hazard
        survival.survive_adjoint(*forward, d_hazard, d_caught, d_total, d_reported)
        self._d_deaths = totals(lives.op, d_total, len(self.losses.deaths))
        self._d_reads = [d_logs[self._catches] / np.where(self._rate > 0, self._rate, 1.0)]
        self._d_reads += [d_total, d_reported] if len(self._reads) == 3 else [d_total + d_reported]
        for read, d in zip(self._reads, self._d_reads, strict=True):
            survival.read_rows_by_mean(self._at, self.losses.rows, *read, d, d_state)

    def add_losses(self, d: Losses) -> None:
        """Add the gradient by the rates."""
        d.deaths[:] += self._d_deaths
        d.log_reported[:] += self._d_kept
        for read, d_read in zip(self._reads, self._d_reads, strict=True):
            survival.read_rows_by_row(self._at, *read, d_read, d.rows)
