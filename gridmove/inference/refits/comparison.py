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
from gridmove.inference.any_fit import AnyFit
from gridmove.inference.refits.refitting import outcome
from gridmove.inference.refits.replicates import Record, Where, run, status
from gridmove.inference.result import Fit
from gridmove.likelihood.observations.study import Observations
from gridmove.likelihood.outcomes import tag_outcomes
from gridmove.model.model import Model


def compare(
    models: Mapping[str, Model | AnyFit] | Sequence[Model | AnyFit],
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
        Models or fits, by name. Those of a list are numbered. Age-structured and surplus production
        models must be fitted first.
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
        `delta_aic`, Akaike `weight`, `nll`, `converged` and `message`. With penalised terms there
        is also `edf`, the effective number of parameters that AIC counts.

    Raises
    ------
    InputError
        If the likelihoods are not of the same outcomes, as with other cells or mixing windows.

    Examples
    --------
    >>> held = gm.fit(model, tags, start=fit.estimate, fixed={"log_M": -2})
    >>> list(gm.compare({"held": held, "free": fit})["model"])
    ['free', 'held']

    References
    ----------
    Akaike (1974), A new look at the statistical model identification.
    """
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise InputError("Give models or fits by name, as in {'plain': fit, 'taxis': model}.")
    pairs = models.items() if isinstance(models, Mapping) else enumerate(models)
    named = {str(name): each for name, each in pairs}
    fits = {name: each for name, each in named.items() if isinstance(each, AnyFit)}
    first = next((each for each in fits.values() if isinstance(each, Fit)), None)
    if tags is None and tracks is None and first is not None:
        tags, tracks = first.tags, first.tracks
    _check_alike(named, tags, tracks, keywords)

    tasks = {name: name for name in named if name not in fits}
    shared = {name: named[name] for name in tasks}, tags, tracks, keywords
    found = run(_fit, shared, tasks, Where(executor, client, None, progress), {})
    records = {name: _record(each) for name, each in fits.items()}
    records |= dict(zip(tasks, found, strict=True))
    table = pd.DataFrame({"model": list(named)})
    penalised = any(x.get("edf") != x.get("parameters") for x in records.values())
    for column in ("parameters", *["edf"] * penalised, "aic"):
        table[column] = [records[name].get(column, np.nan) for name in named]
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    table["weight"] = support / support.sum()
    table = table.join(pd.DataFrame(status(records[name]) for name in named))
    table = table.astype({"parameters": "Int64"})
    return table.sort_values("aic", kind="stable", ignore_index=True)


def _record(fit: AnyFit) -> Record:
    count = len(fit.estimate) - len(fit.fixed)
    return outcome(fit) | {"parameters": count, "edf": fit.edf, "aic": fit.aic}


def _fit(shared: tuple, name: str, threads: int | None) -> Record:
    models, tags, tracks, keywords = shared
    options = {"threads": threads, "progress": False} | keywords
    return _record(fitting.fit(models[name], tags, tracks, **options))


def _check_alike(
    named: Mapping[str, Model | AnyFit], tags: Tags | None, tracks: Tracks | None, keywords: Record
) -> None:
    facts, kinds = {}, {Fit if isinstance(x, Model) else type(x) for x in named.values()}
    for name, each in named.items():
        if not isinstance(each, Model | AnyFit):
            raise InputError(f"{name!r} is a {type(each).__name__}. Give a gm.Model or a fit.")
        if len(kinds) > 1 and all(issubclass(kind, AnyFit) for kind in kinds):
            raise InputError(
                "Fits of tags, of ages and of surplus production are of different data, so their "
                "likelihoods cannot be compared. Give those of one kind."
            )
        with warnings.catch_warnings():
            if isinstance(each, AnyFit):
                warnings.simplefilter("ignore", GridmoveWarning)  # it gave them when it was made
                facts[name] = each.outcomes()
            else:
                facts[name] = tag_outcomes(Observations(each, tags, tracks), keywords)
    (first, ours), *others = facts.items()
    for name, theirs in others:
        for what in ours:
            if ours[what] != theirs.get(what):
                raise InputError(
                    f"{first!r} and {name!r} differ in {what}, so their likelihoods cannot be "
                    "compared. Make that the same, or see its effect with gm.sensitivity."
                )
