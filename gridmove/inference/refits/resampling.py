"""The bootstrap and cross-validation, by release, since fish tagged together behave alike."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove._core.types import Ints
from gridmove.errors import InputError
from gridmove.inference.refits.refitting import changed_objective, checked_fit, outcome, refit
from gridmove.inference.refits.replicates import (
    File,
    Record,
    Where,
    by_parameter,
    identity,
    run,
    status,
)
from gridmove.inference.result import Fit
from gridmove.likelihood.observations.study import Observations
from gridmove.propagation.schedule import NONE


def bootstrap(
    fit: Fit,
    replicates: int = 200,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    client: Any = None,
    checkpoint: File | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Refit to releases drawn with replacement. A release is all fish of one cell and time.

    Releases of conventional tags and of tracks are drawn separately. Knots, fixed parameters and
    priors stay those of the fit. The strengths of penalised terms are estimated again.

    Parameters
    ----------
    fit : Fit
        The fit to repeat.
    replicates : int
        How many times.
    seed : int
        Each replicate depends only on this and its own number, wherever it runs.
    executor : concurrent.futures.Executor, optional
        Runs the refits, each on one thread. By default they run in turn, each on all cores.
    client : dask.distributed.Client, optional
        A cluster, in place of `executor`.
    checkpoint : path, optional
        A file that gets each refit as it finishes. Called again, only the others are run.
    progress : bool, optional
        As in `fit`.

    Returns
    -------
    pandas.DataFrame
        A row for each `replicate` and `parameter`: `estimate`, `se`, `nll`, `converged` and
        `message`. A replicate that failed has NaN, and its message says why.

    Examples
    --------
    >>> gm.bootstrap(fit, 2)["replicate"].unique().tolist()
    [0, 1]

    References
    ----------
    Efron and Tibshirani (1993), An introduction to the bootstrap.
    """
    seed, count = validation.whole(seed, "seed", 0), validation.whole(replicates, "replicates", 1)
    releases = _Releases(checked_fit(fit))
    tasks = {f"replicate {j}": (seed, j) for j in range(count)}
    where = Where(executor, client, checkpoint, progress)
    records = run(_draw, releases, tasks, where, identity(fit, "bootstrap", seed=seed))
    names = fit.estimate.index
    table = pd.DataFrame(
        [row for j, each in enumerate(records) for row in by_parameter(each, names, replicate=j)]
    )
    table.attrs = fit.estimate.attrs  # the knots that these estimates belong to
    return table


def cross_validate(
    fit: Fit,
    folds: int = 5,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    client: Any = None,
    checkpoint: File | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Refit without each fold of releases in turn, and score the releases that were held out.

    Parameters
    ----------
    fit : Fit
        The fit to repeat.
    folds : int
        From 2 to the number of releases.
    seed : int
        Fits to the same releases get the same folds from the same seed.
    executor, client, checkpoint, progress
        As in `bootstrap`.

    Returns
    -------
    pandas.DataFrame
        A row for each `fold`: its number of `releases`, their negative log-likelihood
        `held_out_nll`, and the refit's `nll`, `converged` and `message`. Of two fits that
        `compare` accepts, that with the lower sum of `held_out_nll` predicts better. Held-out
        releases are scored with the whole study's share of excluded tags.

    Examples
    --------
    >>> len(gm.cross_validate(fit, folds=2)["held_out_nll"])
    2

    References
    ----------
    Roberts and others (2017), Cross-validation strategies for data with temporal, spatial,
    hierarchical, or phylogenetic structure.
    """
    seed, folds = validation.whole(seed, "seed", 0), validation.whole(folds, "folds", 2)
    releases = _Releases(checked_fit(fit))
    if folds > releases.count:
        raise InputError(f"folds is {folds}, but there are {releases.count} releases. Give fewer.")
    random = np.random.default_rng(seed)
    order = np.concatenate([random.permutation(group) for group in releases.groups])
    held = [sorted(order[j::folds].tolist()) for j in range(folds)]
    tasks = {f"fold {j}": each for j, each in enumerate(held)}
    where = Where(executor, client, checkpoint, progress)
    records = run(
        _hold_out, releases, tasks, where, identity(fit, "cross-validation", seed=seed, folds=folds)
    )
    return pd.DataFrame(
        {"fold": j, "releases": len(held[j]), "held_out_nll": x.get("held_out", np.nan)} | status(x)
        for j, x in enumerate(records)
    )


class _Releases:
    """A fit with the release of each row of its data, numbered as the likelihood's clusters."""

    def __init__(self, fit: Fit) -> None:
        self.fit, data = fit, Observations(fit.model, fit.tags, fit.tracks)
        self.of_tags = data.tags.release if data.tags else np.empty(0, np.int64)
        self.of_fixes = np.full(len(fit.tracks) if fit.tracks else 0, NONE)
        if data.tracks:
            # Fixes that are not used stay with their track, as they decide which ones are exact.
            track = pd.factorize(data.tracks.tracks.table["tag_id"])[0]
            cluster = np.full(track.max() + 1, NONE)
            cluster[track[data.tracks.rows[data.tracks.first]]] = data.track_cluster
            self.of_fixes = cluster[track]
        self.groups = [np.unique(x[x != NONE]) for x in (self.of_tags, self.of_fixes) if len(x)]
        self.count = sum(map(len, self.groups))

    def repeated(self, times: Ints) -> dict[str, Any]:
        """Return the tags and tracks, with each release there a given number of times."""
        times, tags, tracks = np.append(times, 0), self.fit.tags, self.fit.tracks
        if tags is not None:
            table = tags.table.assign(count=tags.table["count"] * times[self.of_tags])
            table = table[times[self.of_tags] > 0].reset_index(drop=True)
            tags = replace(tags, table=table) if len(table) else None
        if tracks is not None:
            copies = [tracks.table[times[self.of_fixes] > k] for k in range(times.max())]
            named = [x.assign(tag_id=f"{k} " + x["tag_id"]) for k, x in enumerate(copies)]
            table = pd.concat(named, ignore_index=True)
            tracks = replace(tracks, table=table) if len(table) else None
        return {"tags": tags, "tracks": tracks}


def _draw(releases: _Releases, seeds: tuple[int, int], threads: int | None) -> Record:
    random = np.random.default_rng(list(seeds))
    drawn = np.concatenate([random.choice(group, len(group)) for group in releases.groups])
    data = releases.repeated(np.bincount(drawn, minlength=releases.count))
    return outcome(refit(releases.fit, changed_objective(releases.fit, threads, **data)))


def _hold_out(releases: _Releases, held: list[int], threads: int | None) -> Record:
    fit, kept = releases.fit, ~np.isin(np.arange(releases.count), held)
    others = changed_objective(fit, threads, **releases.repeated(kept.astype(np.int64)))
    trained = refit(fit, others, intervals=False)
    # Scored inside the whole study, whose share of excluded tags a small fold could not estimate.
    whole = fit.problem(threads)
    if missing := [name for name in whole.names if name not in trained.estimate]:
        raise InputError(f"The other releases say nothing of {missing[0]}. Use other folds.")
    clusters = whole.term_cluster
    terms = whole.evaluate(validation.as_vector(trained.estimate, whole.names), False).terms
    return outcome(trained) | {"held_out": terms[: len(clusters)][np.isin(clusters, held)].sum()}
