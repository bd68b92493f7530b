"""Refits that each change one of the analyst's choices."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove.errors import InputError
from gridmove.inference.refits.refitting import (
    changed_objective,
    checked_fit,
    data_hessian,
    outcome,
    refit,
)
from gridmove.inference.refits.replicates import (
    File,
    Record,
    Where,
    by_parameter,
    identity,
    run,
)
from gridmove.inference.result import Fit
from gridmove.model.model import Model
from gridmove.model.resize import land_of, resized
from gridmove.model.terms.splines import Spline

_SURFACE = r"\.surface\["  # its patterns are other ones on other cells


def sensitivity(
    fit: Fit,
    *,
    mixing_days: Sequence[float] = (),
    step: Sequence[float] = (),
    knots: Sequence[int | Sequence[float]] = (),
    tag_loss: Sequence[float | Mapping[str, float]] = (),
    land: Any = None,
    executor: Executor | None = None,
    client: Any = None,
    checkpoint: File | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Refit with one setting changed at a time.

    Parameters
    ----------
    fit : Fit
        The base case.
    mixing_days : list of float
        Mixing windows, in days.
    step : list of float
        Cell sizes, in degrees or on a projected grid in km. Fields are carried over from the fit's
        own cells, so smaller cells gain no detail of the ocean.
    knots : list
        Counts of knots, or lists of their values, for every taxis spline.
    tag_loss : list
        Shares of tags lost or not reported, each as `Mortality` takes it.
    land : optional
        As in `Grid.from_bounds`. Needed with `step` only if the grid was cut by your own polygons.
    executor, client, checkpoint, progress
        As in `bootstrap`.

    Returns
    -------
    pandas.DataFrame
        A row for each `setting`, `value` (as text) and `parameter`, after those of the setting
        "base": `estimate`, `se`, `nll`, `converged`, `message`, and the `shift` from the base in
        its standard errors. That is NaN for taxis at other knots and for a surface on other cells,
        whose parameters mean something else.

    Examples
    --------
    >>> gm.sensitivity(fit, mixing_days=[30])["setting"].unique().tolist()
    ['base', 'mixing_days']
    """
    model, tasks = checked_fit(fit).model, {}
    lists = {"mixing_days": mixing_days, "step": step, "knots": knots, "tag_loss": tag_loss}
    for setting, values in lists.items():
        if isinstance(values, Mapping | str) or not np.iterable(values):
            values = [values]
        for given in values:
            value = given.tolist() if isinstance(given, np.ndarray | np.generic) else given
            if setting == "step":
                validation.number(value, "step", above=True)
            else:
                _changed(model, setting, value)  # a bad value is refused before any work
            tasks[f"{setting} = {value}"] = setting, value
    if not tasks:
        raise InputError("Nothing is varied. Give mixing_days, step, knots or tag_loss as lists.")
    if land is None and any(setting == "step" for setting, _ in tasks.values()):
        land = land_of(model.grid)
    where = Where(executor, client, checkpoint, progress)
    records = run(_vary, (fit, land), tasks, where, identity(fit, "sensitivity"))
    rows = by_parameter(outcome(fit), fit.estimate.index, setting="base", value="")
    for (setting, value), record in zip(tasks.values(), records, strict=True):
        rows += by_parameter(record, fit.estimate.index, setting=setting, value=str(value))
    table = pd.DataFrame(rows)
    base = fit.parameters.reindex(table["parameter"]).reset_index()
    other = (table["setting"] == "knots") & table["parameter"].str.startswith("taxis.")
    other |= (table["setting"] == "step") & table["parameter"].str.contains(_SURFACE)
    shift = (table["estimate"] - base["estimate"]) / base["se"].where(base["se"] > 0)
    return table.assign(shift=shift.mask(other))


def _changed(model: Model, setting: str, value: Any) -> Model:
    if setting == "mixing_days":
        return replace(model, mixing_days=value)
    if setting == "tag_loss":
        if model.mortality is None:
            raise InputError("A movement-only fit has no tag loss. Leave tag_loss out.")
        return replace(model, mortality=replace(model.mortality, tag_loss=value))
    splines = [term for term in model.terms("taxis") if isinstance(term, Spline)]
    if not splines:
        raise InputError("The fit has no taxis spline. Leave knots out.")
    if np.ndim(value) and len({term.field for term in splines}) > 1:
        raise InputError("Taxis has several fields, so give counts of knots and not values.")
    return replace(
        model,
        taxis=[
            replace(x, knots=value) if isinstance(x, Spline) else x for x in model.terms("taxis")
        ],
    )


def _vary(shared: tuple[Fit, Any], task: tuple[str, Any], threads: int | None) -> Record:
    (fit, land), (setting, value), start = shared, task, shared[0].estimate
    if setting == "knots":
        if held := [name for name in (*fit.fixed, *fit.settings["priors"]) if "taxis." in name]:
            raise InputError(f"{held[0]} is fixed or has a prior, which other knots would move.")
        start = start[~start.index.str.startswith("taxis.")]
    if step := setting == "step":
        start = start[~start.index.str.contains(_SURFACE)]
    model = resized(fit.model, value, land) if step else _changed(fit.model, setting, value)
    objective = changed_objective(fit, threads, model=model)
    hessian = None if setting in ("step", "knots") else data_hessian(fit, objective)
    return outcome(refit(fit, objective, start, search=True, hessian=hessian))
