"""Models compared by Akaike's criterion."""

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import GridmoveWarning, InputError
from gridmove.inference import fitting
from gridmove.inference.refits.replicates import Record, Where, outcome, run, status
from gridmove.inference.result import Fit
from gridmove.likelihood.observations.study import Observations
from gridmove.model.model import Model


def compare(
    models: Mapping[str, Model | Fit] | Sequence[Model | Fit],
    tags: Tags | None = None,
    tracks: Tracks | None = None,
    *,
    executor: Executor | None = None,
    client: Any = None,
    progress: bool | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Rank models by AIC, after fitting those that are not fitted yet.

    Parameters
    ----------
    models : mapping or list
        Models or fits, by name. Those of a list are numbered.
    tags, tracks : optional
        The data to fit models to. By default, those of the first fit among `models`.
    executor, client, progress
        As in `bootstrap`.
    **keywords
        For `fit`, such as ``engine=`` or ``fixed=``.

    Returns
    -------
    pandas.DataFrame
        A row for each `model`, best first: its number of estimated `parameters`, `aic`,
        `delta_aic`, Akaike `weight`, `nll`, `converged` and `message`.

    Raises
    ------
    InputError
        If the likelihoods are not of the same outcomes, as with other cells or mixing windows.
    """
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise InputError("Give models or fits by name, as in {'plain': fit, 'taxis': model}.")
    pairs = models.items() if isinstance(models, Mapping) else enumerate(models)
    named = {str(name): each for name, each in pairs}
    fits = {name: each for name, each in named.items() if isinstance(each, Fit)}
    if tags is None and tracks is None and fits:
        first = next(iter(fits.values()))
        tags, tracks = first.tags, first.tracks
    _check_alike(named, tags, tracks, keywords)

    tasks = {name: name for name in named if name not in fits}
    shared = {name: named[name] for name in tasks}, tags, tracks, keywords
    found = run(_fit, shared, tasks, Where(executor, client, None, progress), {})
    records = {name: _record(each) for name, each in fits.items()}
    records |= dict(zip(tasks, found, strict=True))
    table = pd.DataFrame({"model": list(named)})
    for column in ("parameters", "aic"):
        table[column] = [records[name].get(column, np.nan) for name in named]
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    table["weight"] = support / support.sum()
    table = table.join(pd.DataFrame(status(records[name]) for name in named))
    table = table.astype({"parameters": "Int64"})
    return table.sort_values("aic", kind="stable", ignore_index=True)


def _record(fit: Fit) -> Record:
    return outcome(fit) | {"parameters": len(fit.estimate) - len(fit.fixed), "aic": fit.aic}


def _fit(shared: tuple, name: str, threads: int | None) -> Record:
    models, tags, tracks, keywords = shared
    options = {"threads": threads, "progress": False} | keywords
    return _record(fitting.fit(models[name], tags, tracks, **options))


def _check_alike(
    named: Mapping[str, Model | Fit], tags: Tags | None, tracks: Tracks | None, keywords: Record
) -> None:
    facts = {}
    for name, each in named.items():
        if not isinstance(each, Model | Fit):
            raise InputError(f"{name!r} is a {type(each).__name__}. Give a gm.Model or a fit.")
        with warnings.catch_warnings():
            if isinstance(each, Fit):
                warnings.simplefilter("ignore", GridmoveWarning)  # it gave them when it was made
                facts[name] = _outcomes(each.model, each.tags, each.tracks, each.settings)
            else:
                facts[name] = _outcomes(each, tags, tracks, keywords)
    (first, ours), *others = facts.items()
    for name, theirs in others:
        for what in ours:
            if ours[what] != theirs[what]:
                raise InputError(
                    f"{first!r} and {name!r} differ in {what}, so their likelihoods cannot be "
                    "compared. Make that the same, or see its effect with gm.sensitivity."
                )


def _outcomes(model: Model, tags: Tags | None, tracks: Tracks | None, settings: Record) -> Record:
    """Return all that decides which outcomes a likelihood gives the chances of."""
    data, grid, mortality = Observations(model, tags, tracks), model.grid, model.mortality

    def rows(part: Any, kept: Any, *names: str) -> bytes:
        table = np.column_stack([getattr(part, name)[kept] for name in names]).astype(float)
        return table[np.lexsort(table.T)].tobytes()  # whatever the order of the file

    facts: Record = {
        "their engine": settings.get("engine", "grid"),
        "their priors": dict(settings.get("priors") or {}),
        "their cells": (grid.x_edges.round(6).tolist(), grid.y_edges.round(6).tolist(), grid.crs),
        "their land": grid.sea.tobytes(),
        "their kind of likelihood": None if mortality is None else bool(mortality.conditional),
        "their fleets": mortality and mortality.fleets,
        "the recaptures that they use": data.tags
        and rows(data.tags, data.tags.rows("used"), "count", "start", "end", "caught_cell"),
        "the fixes that they use": data.tracks and rows(data.tracks, slice(None), "time", "x", "y"),
    }
    released = ("count", "time", "cell", "window", "horizon")
    facts["their releases, mixing window or horizon"] = (
        mortality and data.tags and rows(data.tags, data.tags.inside, *released)
    )
    return facts
