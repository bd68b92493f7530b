"""The Kalman engine: parameters to rates, through the batches, and back."""

import math
import warnings
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.errors import GridmoveWarning, InputError, ParameterError
from gridmove.likelihood.grid.plan import Numbering, distinct_rows, totals
from gridmove.likelihood.kalman import paths
from gridmove.likelihood.kalman.batch import Layout, PathBatch, size_of, split
from gridmove.likelihood.kalman.covariates import FieldReadings
from gridmove.likelihood.kalman.filter import LayerValues, Paths
from gridmove.likelihood.kalman.passage import Hazards, Passage, follow
from gridmove.likelihood.kalman.tags import TagBatches
from gridmove.likelihood.kalman.tracks import track_batches
from gridmove.likelihood.observations.study import Observations
from gridmove.model.rates.losses import Losses, LossRates
from gridmove.model.schooling import CATCHES, RETURNS
from gridmove.propagation.schedule import NONE
from gridmove.propagation.simd import aligned_zeros
from gridmove.propagation.threads import run_tasks
from gridmove.stats.optimise import Evaluation

_POOR_NETWORK = 10  # an error, in percent of a field's spread, that deserves a warning
_SMALLER = "Use a smaller max_years, a coarser grid, or fewer distinct release positions."


class KalmanEngine:
    """Evaluates the Gaussian approximation. One evaluation runs at a time.

    Parameters
    ----------
    data : Observations
        The model and its data.
    threads : int
        The result is the same to the bit for any number.
    interpolation : {"cosine", "network"}
        How fields are read between cell centres. Effort is always read by the cosine.
    radius : float
        Of the cosine, in cells.

    Attributes
    ----------
    quality : pandas.DataFrame
        How well each network fits its field. Empty with the cosine.
    """

    def __init__(
        self,
        data: Observations,
        threads: int = 1,
        interpolation: str = "cosine",
        radius: float = 1.0,
    ) -> None:
        self.data, self.model, self.threads = data, data.model, threads
        self.interpolation, self.radius = interpolation, radius
        model, layout = data.model, Layout(data.model)
        batches: list[PathBatch] = []
        if model.grid.boundary == "absorb":
            raise InputError(
                "boundary='absorb' is not supported with engine='kalman', whose Gaussian knows no "
                "edge. Use boundary='reflect', or engine='grid'."
            )
        if model.behaviours:
            raise InputError(
                "Behaviours are not supported with engine='kalman', which follows one Gaussian for "
                "each release. Use engine='grid'."
            )
        self._score = None
        if data.tags:
            tags = TagBatches(layout, data.tags)
            require_memory(40 * tags.steps, f"Following tags for {tags.steps:,.0f} days", _SMALLER)
            batches, self._score = tags.build()
        if data.tracks:
            place = data.names.index("log_track_sd") if data.tracks.needs_sd else NONE
            batches += track_batches(layout, data.tracks, data.track_cluster, place)
        labels = list(map(_labels, batches))
        self._starts = np.cumsum([0, *(own.shape[1] for own in labels)])
        if self._score:
            labels.append(np.array(np.broadcast_arrays(self._score.releases, NONE, NONE)))
        self.term_cluster, self.term_row, self.term_track = np.hstack(labels)

        plan, vectors = layout.plan, layout.movement.columns.shape[1] * (3 * len(model.splines) + 2)
        ops = plan.conditions()
        if model.mortality is not None:
            fished = reported = plan.losses(np.arange(len(ops.month)))
            if model.mortality.loss_by == "fleet" or model.mortality.has_loss_row:
                reported = plan.rows(np.arange(len(ops.month)), plan.all_reported)
            self._rows = plan.lattice.slots, fished, reported
            arrays = sum(2 + len(names) for _, _, names in model.mortality.terms)
            vectors += (2 * len(model.mortality.fleets) + arrays) * len(np.unique(ops.month))
            vectors += 2 * len(plan.wanted().row_op)
        node = 128 * math.ceil(radius) ** 2 + 72 * len(model.splines) + 140
        most = max(node * len(batch.paths.time) + 4 * size_of(batch) for batch in batches)
        self.memory = 8.0 * plan.lattice.size * vectors + size_of(tuple(batches))
        self.memory += most * min(2 * threads, len(batches))
        require_memory(self.memory, f"A Kalman filter on {model.grid.n_cells:,} cells", _SMALLER)

        self._around = self._readings(layout.movement)
        self._batches = [b._replace(paths=_layered(b.paths, self._around)) for b in batches]
        self.losses = None
        if model.mortality is not None:
            self.losses = LossRates(model, plan.lattice, ops, plan.wanted())
        self.quality = self._around.quality
        if self._network_error() > _POOR_NETWORK:
            warnings.warn(
                f"The networks fit poorly: their error is up to {self._network_error()}% of a "
                "field's standard deviation, so they stand for a smoother sea than the real one. "
                "Use interpolation='cosine', or a smaller grid.",
                GridmoveWarning,
                stacklevel=3,
            )

    def _readings(self, numbering: Numbering) -> FieldReadings:
        months, lengths = numbering.columns
        settings = self.interpolation, self.radius
        return FieldReadings(self.model, months.astype(np.int64), lengths, *settings)

    def _network_error(self) -> int:
        """Return the worst field's error over all months, in percent of its spread."""
        squares = (self.quality.set_index("field")[["error", "spread"]] ** 2).groupby("field").sum()
        shares = [error / spread for error, spread in squares.to_numpy() if spread > 0]
        return math.ceil(100 * math.sqrt(max(shares, default=0.0)))

    def evaluate(self, theta: Floats, differentiate: bool, ceiling: float) -> Evaluation:
        """Return each term of the negative log-likelihood, and the gradient if asked."""
        own, tables = slice(len(self.model.names)), self._around.tables
        hazards = Hazards(self.losses.forward(theta[own]), *self._rows) if self.losses else None
        gradient, d_layers, d_losses = np.zeros(len(theta)), tables.zero_gradient(), None
        if hazards and differentiate:
            d_losses = Losses(*(aligned_zeros(*part.shape) for part in hazards.losses))
        values = []
        with np.errstate(all="ignore"):  # what is not finite is refused below
            scored, slopes = self._schooling(theta, hazards, gradient)
            for passage, d_own in self._passages(theta, hazards, differentiate, slopes):
                values.append(passage.values)
                if d_own is None:
                    continue
                for total, part in zip(d_layers, d_own, strict=True):
                    total += part
                if passage.batch.sd_place != NONE:
                    gradient[passage.batch.sd_place] += passage.d_log_sd
                if d_losses:
                    passage.add_losses(d_losses)
            terms = np.concatenate(values)
            if self._score:
                n = len(self._score.plain.table)
                terms = np.concatenate([scored[:n], terms[n:], scored[n:]])
            self._check_possible(terms)
            if not differentiate:
                return Evaluation(terms, None)
            gradient[own] += tables.adjoint(d_layers)
            if self.losses and d_losses:
                gradient[own] += self.losses.adjoint(d_losses)
        if not np.isfinite(gradient).all():
            raise ParameterError(
                "At these parameters the mean paths are so unstable that the gradient is beyond "
                "any number. Try less taxis or advection, or a larger radius."
            )
        return Evaluation(terms, gradient)

    def _schooling(
        self, theta: Floats, hazards: Hazards | None, gradient: Floats
    ) -> tuple[Floats, Floats | None]:
        """Return the tags' values under schooling, and the slopes that it adds to every term's.

        A release may lie in several batches, so this takes a pass of its own. It adds the gradient
        by its own parameters.
        """
        if (score := self._score) is None:
            return np.empty(0), None
        names = [name for name in (CATCHES, RETURNS) if name in self.model.names]
        score.set_parameters(*theta[places := self.model.places(names)])
        n, slopes = len(score.plain.table), np.zeros(self._starts[-1])
        own = islice(self._passages(theta, hazards, False), int(np.searchsorted(self._starts, n)))
        log_sums = np.concatenate([passage.log_sums for passage, _ in own])
        correction = score.correction(log_sums)
        gradient[places] += correction.gradient[: len(places)]
        slopes[:n] = correction.slopes
        return score.parts(log_sums, correction), slopes

    def _passages(
        self,
        theta: Floats,
        hazards: Hazards | None,
        differentiate: bool,
        slopes: Floats | None = None,
    ) -> Iterator[tuple[Passage, LayerValues | None]]:
        """Yield the batches in order, so that sums do not depend on the threads."""
        scene, tables = self._around.scene, self._around.tables
        layers = self._layers(self._around, theta)
        half_cell = np.array([self.model.grid.step_x, self.model.grid.step_y]) / 2
        done: dict[int, tuple[Passage, LayerValues | None]] = {}

        def work(_: int, task: int) -> None:
            d_layers = tables.zero_gradient() if differentiate else None
            with np.errstate(all="ignore"):
                passage = Passage(wave[task], scene, layers, hazards, theta, half_cell)
                if d_layers is not None:
                    own = slice(*self._starts[start + task : start + task + 2])
                    passage.adjoint(d_layers, None if slopes is None else slopes[own])
            done[task] = passage, d_layers

        size = 2 * self.threads if self.threads > 1 else 1
        for start in range(0, len(self._batches), size):
            wave = self._batches[start : start + size]
            run_tasks(work, len(wave), self.threads)
            yield from (done.pop(task) for task in range(len(wave)))

    def _layers(self, around: FieldReadings, theta: Floats) -> LayerValues:
        layers = around.tables.forward(theta[: len(self.model.names)])
        return LayerValues(
            *map(np.ascontiguousarray, layers)
        )  # so that one compiled version serves

    def _check_possible(self, terms: Floats) -> None:
        if len(lost := np.flatnonzero(~np.isfinite(terms))):
            remedy = "Try more diffusion, less drift or less fishing."
            if self.model.mortality and self.model.mortality.effort_floor == 0:
                remedy = (
                    "engine='kalman' reads effort along the mean path, where effort_floor=0 may "
                    "leave none. Use the default effort_floor of 0.001."
                )
            raise ParameterError(
                f"{self.data.name(self.term_row[lost], self.term_track[lost])}: at these "
                f"parameters that outcome cannot happen. {remedy}"
            )

    def counts(self, theta: Floats) -> dict[str, int]:
        """Count the mean paths that run onto land or off the grid, for the audit.

        Returns
        -------
        dict
            The `mean_paths` of releases and tracks, the `stranded_paths` among them, the
            `stranded_tracks` among those, and the used tags whose path was stranded by the time of
            their `stranded_recaptures`. With networks, also the `network_error_percent`.
        """
        names = ("mean_paths", "stranded_paths", "stranded_tracks", "stranded_recaptures")
        counts, grid = np.zeros(len(names)), self.model.grid
        for passage, _ in self._passages(theta, None, False):
            batch, state = passage.batch, passage.trail.state
            ends = paths.stranded_by(grid, batch.paths, state)[batch.paths.first[1:] - 1]
            counts[:2] += len(ends), ends.sum()
            if len(batch.paths.seen):
                counts[2] += ends.sum()
                continue
            seen, terms = batch.sightings, batch.terms
            hit = paths.stranded_at(grid, batch.paths, state, seen.node, seen.share)
            counts[3] += terms.fish[totals(terms.term[seen.probe], hit, len(terms.row)) > 0].sum()
        networks = {"network_error_percent": self._network_error()} if len(self.quality) else {}
        return dict(zip(names, map(int, counts), strict=True)) | networks

    def moments(
        self,
        theta: ArrayLike,
        x: ArrayLike,
        y: ArrayLike,
        released: ArrayLike,
        length: ArrayLike,
        times: ArrayLike,
    ) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """Predict where released fish are, from movement alone.

        Parameters
        ----------
        theta : array_like
            The parameters, in the order of `Objective.names`.
        x, y : array_like
            The n releases, in the grid's coordinates: degrees, or km on a projected grid.
        released, times : array_like
            When each is released and predicted, in days since 1970.
        length : array_like
            At release, in cm. Ignored if no rate depends on length.

        Returns
        -------
        mean, variance : numpy.ndarray
            (n, 2), along x and y, in the grid's coordinates.
        stranded : numpy.ndarray
            Whether each mean has been on land or off the grid by then.
        """
        model, grid, theta = self.model, self.model.grid, np.asarray(theta, dtype=float)
        given = np.broadcast_arrays(x, y, released, length if model.uses_length else 0.0, times)
        table = np.array(given, dtype=float).reshape(5, -1)
        x, y, released, length, times = table
        if theta.shape not in ((len(model.names),), (len(self.data.names),)):
            raise InputError(f"Give a value for each of {', '.join(self.data.names)}, in order.")
        if not np.isfinite(table).all() or (times < released).any():
            raise InputError("Give finite positions, lengths and days, none before its release.")
        out, stranded = np.empty((len(x), 4)), np.empty(len(x), dtype=bool)
        if len(x):
            first, path = distinct_rows(released, x, y, length)
            stop, number = released[first] + 1e-6, Numbering(2)  # a path needs a step
            np.maximum.at(stop, path, times)
            origin = np.column_stack([x, y])[first]
            releases, parts = (origin, length[first], released[first], stop), []
            for a, b in split(stop - released[first] + 2):
                parts.append((a, b, paths.lay_releases(model, number, *(v[a:b] for v in releases))))
            around = self._readings(number)
            layers = self._layers(around, theta)
            for a, b, laid in parts:
                state = follow(around.scene, layers, _layered(laid, around), np.empty((0, 2))).state
                j = np.flatnonzero((path >= a) & (path < b))
                at = paths.find_times(laid, path[j] - a, times[j])
                out[j] = paths.between(state, *at)
                stranded[j] = paths.stranded_at(grid, laid, state, *at)
        if grid.wraps:
            out[:, 0] -= 360 * np.floor((out[:, 0] - grid.x_edges[0]) / 360)
        return out[:, :2], out[:, 2:], stranded


def _layered(laid: Paths, around: FieldReadings) -> Paths:
    """Return paths with the number of each month and length replaced by that of its layer."""
    return laid._replace(layer=np.append(around.layer, NONE).astype(np.int32)[laid.layer])


def _labels(batch: PathBatch) -> Ints:
    """Return the cluster, row and track of each of a batch's values."""
    own = np.array([batch.terms.cluster, batch.terms.row, batch.terms.track], dtype=np.int64)
    if batch.totals is None:
        return own
    none = np.full(len(batch.totals.cluster), NONE)
    return np.hstack([own, [batch.totals.cluster, none, none]])
