"""The negative log-likelihood of a model and its data, as a function of the parameters."""

import threading
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from gridmove._core import validation
from gridmove._core.types import Floats, Ints
from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import GridmoveWarning, InputError
from gridmove.likelihood.engine import Engine
from gridmove.likelihood.grid.cluster import ClusterEngine
from gridmove.likelihood.grid.engine import GridEngine
from gridmove.likelihood.kalman import INTERPOLATIONS, KalmanEngine
from gridmove.likelihood.observations.audit import Audit
from gridmove.likelihood.observations.study import Observations
from gridmove.likelihood.start import start_values
from gridmove.model.behaviours import levels
from gridmove.model.coarse import coarsened
from gridmove.model.model import Model
from gridmove.propagation.multiply import BACKENDS, METHODS
from gridmove.propagation.threads import usable_cores
from gridmove.space.interpolate import checked_radius
from gridmove.stats.optimise import Evaluation, Function
from gridmove.stats.priors import Beta, Normal
from gridmove.stats.problem import Problem

Priors = Mapping[str, Normal | Beta]

# Below these, preparing a coarser model takes longer than the evaluations that it saves.
_LEAST_CELLS = 100
_LEAST_BY_PARAMETERS = 3_000  # states times the evaluations saved
_LEAST_BY_RELEASES = 5_000  # states times releases


class Objective(Problem):
    """The negative log-likelihood and its gradient. All that is fixed is prepared once.

    Parameters
    ----------
    model : Model
        The grid, the fields and the terms.
    tags : Tags, optional
        From `read_tags`.
    tracks : Tracks, optional
        From `read_tracks`.
    priors : mapping, optional
        A `Normal` or `Beta` for any parameters, by name. Minus their log densities are added.
    engine : {"grid", "kalman"}
        The Markov chain on the grid, or a Gaussian around each mean path. See docs/kalman.md.
    interpolation : {"cosine", "network"}
        How the Kalman engine reads fields between cell centres.
    radius : float
        How far the Kalman engine's iterated cosine reaches, in cells.
    method : {"uniformization", "krylov", "expm_multiply"}
        How the matrix exponential is applied. The default is much the fastest, and the only one
        that keeps tiny probabilities. The others serve as independent checks.
    backend : {"cpu", "cupy"}
        Whether it runs on the processor or on an NVIDIA GPU.
    client : dask.distributed.Client, optional
        A cluster whose workers share the cohorts. `threads` is then the number on each.
    threads : int, optional
        All usable cores by default. The result is the same to the bit for any number.

    Attributes
    ----------
    names : list of str
        The parameters, in order.
    start : numpy.ndarray
        Start values from the data, in the order of `names`.
    model : Model
        The model, with any count of knots replaced by their values.
    scales : numpy.ndarray
        For each parameter, a change that matters as much as 1 does to a logarithm.
    observations, engine
        The data as sorted for this model, and what evaluates them.

    Raises
    ------
    InputError
        If the fields or effort do not cover the releases, or no recapture is usable.
    MemoryError
        If the problem cannot fit in memory. The message gives the estimate.
    """

    precise, has_coarser = True, False
    _rough_near: Floats | None = None

    def __init__(
        self,
        model: Model,
        tags: Tags | None = None,
        tracks: Tracks | None = None,
        *,
        priors: Priors | None = None,
        engine: str = "grid",
        interpolation: str = "cosine",
        radius: float = 1.0,
        method: str = "uniformization",
        backend: str = "cpu",
        threads: int | None = None,
        client: Any = None,
    ) -> None:
        # All that `Objective` needs, besides the model and data, to give the same numbers again.
        self.settings: dict[str, Any] = {
            "engine": validation.choice(engine, "engine", ("grid", "kalman")),
            "method": validation.choice(method, "method", METHODS),
        }
        self._backend = validation.choice(backend, "backend", BACKENDS)
        reading = _kalman_settings(self.settings, interpolation, radius)
        self.settings |= reading
        if backend == "cupy" and (engine, method) != ("grid", "uniformization"):
            raise InputError("backend='cupy' supports only the default engine and method.")
        if client is not None and engine == "kalman":
            raise InputError(
                "client= is not supported with engine='kalman', which needs no cluster."
            )
        threads = None if threads is None else validation.whole(threads, "threads", 1)
        self.tags, self.tracks, self._threads = tags, tracks, threads
        self.observations = data = Observations(model, tags, tracks)
        self.model, self.names = data.model, list(data.names)
        self.settings["priors"] = self.priors = checked_priors(priors, self.names)
        self.start, self.scales = start_values(data)
        self.penalties = self.model.penalties
        cores = usable_cores() if threads is None else threads
        self.engine: Engine
        if engine == "kalman":
            self.engine = KalmanEngine(data, cores, **reading)
        elif client is None:
            self.engine = GridEngine(data, method, cores, self.start, backend)
        else:
            options = {"method": method, "backend": backend}
            self.engine = ClusterEngine(client, data, self.start, threads, **options)
        self.term_cluster, self._lock = self.engine.term_cluster, threading.Lock()
        self._client = client
        self.lumpy = bool(model.mortality and model.mortality.amount == "catch")
        states = model.grid.n_cells * model.n_behaviours
        # A month of fixes is about as much work as a cohort.
        releases = len(np.unique(self.term_cluster)) + (len(tracks) / 30 if tracks else 0)
        large = engine == "grid" and states * releases >= _LEAST_BY_RELEASES
        self.has_coarser = (
            large
            and model.grid.n_cells >= _LEAST_CELLS
            and states * (len(self.names) + 4) >= _LEAST_BY_PARAMETERS
        )
        self.has_rough = large and method == "uniformization" and hasattr(self.engine, "loosen")

    def __reduce__(self) -> tuple:
        settings = {**self.settings, "threads": self._threads, "backend": self._backend}
        return _rebuild, (self.model, self.tags, self.tracks, settings)

    @cached_property
    def audit(self) -> Audit:
        """What became of each input row, and why."""
        return self.observations.audit()

    def audit_at(self, params: validation.Params) -> Audit:
        """Return the audit, with the Kalman engine's counts of mean paths that leave the sea.

        Parameters
        ----------
        params : mapping or array_like
            As in `value`.
        """
        theta = validation.as_vector(params, self.names)
        if not isinstance(self.engine, KalmanEngine):
            return self.audit
        return replace(self.audit, counts=self.audit.counts | self.engine.counts(theta))

    def value(self, params: validation.Params) -> float:
        """Return the negative log-likelihood.

        Parameters
        ----------
        params : mapping or array_like
            By name, or in the order of `names`.

        Raises
        ------
        ParameterError
            If the rates are negative, or too high to propagate.
        """
        return self.evaluate(validation.as_vector(params, self.names), False).value

    def value_and_gradient(self, params: validation.Params) -> tuple[float, Floats]:
        """Return the negative log-likelihood, and its gradient in the order of `names`.

        Parameters
        ----------
        params : mapping or array_like
            As in `value`.
        """
        result = self.evaluate(validation.as_vector(params, self.names), True)
        assert result.gradient is not None
        return result.value, result.gradient

    def data_terms(self, theta: Floats, differentiate: bool, ceiling: float) -> Evaluation:
        """Return the engine's terms. `evaluate` adds the priors'.

        Parameters
        ----------
        theta : numpy.ndarray
            In the order of `names`.
        differentiate : bool
            Whether to give the gradient.
        ceiling : float
            A value above which a lower bound will do.
        """
        return self._terms(None, theta, differentiate, ceiling)

    def rough(self, theta: Floats) -> Function:
        """Return a cheaper `evaluate`, whose minimum and curvature near `theta` hardly differ.

        Parameters
        ----------
        theta : numpy.ndarray
            In the order of `names`.
        """
        near = theta.copy() if self.has_rough else None
        return partial(self.with_priors, partial(self._terms, near))

    def _terms(
        self, near: Floats | None, theta: Floats, differentiate: bool, ceiling: float
    ) -> Evaluation:
        with self._lock:
            if near is not self._rough_near and isinstance(self.engine, GridEngine | ClusterEngine):
                self.engine.loosen(near)
                self._rough_near = near
            return self.engine.evaluate(theta, differentiate, ceiling)

    def coarser(self) -> "Objective | None":
        """Return the likelihood on cells of twice the side, if it is worth fitting first."""
        if not self.has_coarser:
            return None
        options = {"threads": self._threads, "backend": self._backend, "client": self._client}
        try:
            with warnings.catch_warnings(action="ignore", category=GridmoveWarning):
                model = coarsened(self.model)
                coarse = Objective(model, self.tags, self.tracks, priors=self.priors, **options)
        except Exception:  # a small region may have no cell, and a user's term may know one grid
            return None
        return coarse if coarse.names == self.names else None

    def ways(self) -> Floats:
        """Return the changes that move the rate of a grouping's first group and no other."""
        rows: list[Floats] = []
        for use in (use for use in self.model.uses if use.pinned and use.names):
            rising = np.isin(self.names, levels(self.model, use))
            falling = np.isin(self.names, use.names)
            rows += [1.0 * rising - falling] if rising.any() and falling.any() else []
        return np.reshape(rows, (-1, len(self.names)))

    def rugged(self) -> Ints:
        """Return the places of the parameters that steer the Kalman engine's mean paths."""
        steering = [name.startswith(("taxis", "advection", "drift")) for name in self.names]
        return np.flatnonzero(np.array(steering) & (self.settings.get("engine") == "kalman"))

    def reordered(self, theta: Floats) -> Floats:
        """Return parameters with the same likelihood, and behaviours from fastest to slowest.

        Parameters
        ----------
        theta : numpy.ndarray
            In the order of `names`.
        """
        if self.model.n_behaviours == 1:
            return theta
        n = len(self.model.names)
        return np.append(self.model.reordered(theta[:n]), theta[n:])


def _kalman_settings(settings: dict[str, Any], interpolation: str, radius: float) -> dict[str, Any]:
    """Return the Kalman engine's own settings, and refuse those that the engine would ignore."""
    reading = {
        "interpolation": validation.choice(interpolation, "interpolation", INTERPOLATIONS),
        "radius": checked_radius(radius),
    }
    engine = settings["engine"]
    unused: dict[str, Any] = {"interpolation": "cosine", "radius": 1.0}
    if engine == "kalman":
        unused = {"method": "uniformization"}
    for name, default in unused.items():
        if (given := (settings | reading)[name]) != default:
            raise InputError(
                f"{name}={given!r} is not supported with engine={engine!r}. Leave {name} out, or "
                "use the other engine."
            )
    return reading if engine == "kalman" else {}


def checked_priors(priors: Priors | None, names: list[str]) -> dict[str, Normal | Beta]:
    """Return priors by name, each of a kind that suits its parameter."""
    if not isinstance(priors, Mapping | None):
        raise InputError("Give priors by name, such as {'log_M': gm.Normal(1.0, 0.2)}.")
    validation.known_names(priors or {}, names, "priors")
    for name, prior in (priors or {}).items():
        kinds = (Normal, Beta) if name.startswith("logit_") else (Normal,)
        validation.one_of(prior, f"The prior of {name}", *kinds)
    return {name: prior for name, prior in (priors or {}).items() if prior is not None}


def _rebuild(
    model: Model, tags: Tags | None, tracks: Tracks | None, settings: dict[str, Any]
) -> Objective:
    return Objective(model, tags, tracks, **settings)
