"""Likelihood profiles."""

import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from gridmove._core import validation
from gridmove.errors import GridmoveWarning, InputError, ParameterError
from gridmove.inference.any_fit import AnyFit
from gridmove.inference.refits.refitting import data_hessian, outcome, refit, strengths_of
from gridmove.inference.refits.replicates import (
    File,
    Record,
    Where,
    identity,
    run,
    status,
)
from gridmove.stats.driver import nearby_minimum
from gridmove.stats.uncertainty import Z95

_ERRORS_AWAY = np.array([-3.2, -2.4, -1.6, -0.8, 0.8, 1.6, 2.4, 3.2])
_ROUNDS = 4
_LOWER = 0.01  # a gain in log-likelihood that rounding and the optimiser's tolerance cannot explain


def profile(
    fit: AnyFit,
    parameters: str | Iterable[str] | Mapping[str, Iterable[float]] | None = None,
    *,
    executor: Executor | None = None,
    client: Any = None,
    checkpoint: File | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Hold a parameter at each of several values, and fit the others again.

    Parameters
    ----------
    fit : Fit, AgeFit or ProductionFit
        The fit to profile. The strengths of its penalised terms stay as they are.
    parameters : str, list of str, or mapping, optional
        By default, all that were estimated, but for those of penalised terms. A mapping gives the
        values for each. Otherwise there are eight, out to 3.2 standard errors on each side, and up
        to three more where the interval reaches further.
    executor, client, checkpoint, progress
        As in `bootstrap`.

    Returns
    -------
    pandas.DataFrame
        A row for each `parameter` and `value`, the estimate among them: the `rise` in negative
        log-likelihood, then `nll`, `converged` and `message`. `lower` and `upper` are the ends of
        that parameter's 95% profile interval, or NaN where the values do not reach them.

    Examples
    --------
    >>> table = gm.profile(fit, "log_M")
    >>> bool(table["lower"][0] < fit.estimate["log_M"] < table["upper"][0])
    True

    References
    ----------
    Venzon and Moolgavkar (1988), A method for computing profile-likelihood-based confidence
    intervals.
    """
    if not isinstance(fit, AnyFit):
        raise InputError(f"Give a fit, such as gm.fit returns, not a {type(fit).__name__}.")
    values, open_ended = _values(fit, parameters)
    where = Where(executor, client, checkpoint, progress)
    records: dict[tuple[str, float], Record] = {}
    points = [(name, x) for name, each in values.items() for x in each if x != fit.estimate[name]]
    ends = [(name, values[name][end]) for name in open_ended for end in (0, -1)]
    for _ in range(_ROUNDS):
        # To 7 figures, so that a checkpoint also serves the same fit made on another machine.
        tasks = {f"{name} = {x:.7g}": (name, x) for name, x in points}
        found = run(_held, fit, tasks, where, identity(fit, "profile"))
        records |= dict(zip(tasks.values(), found, strict=True))
        short = [end for end in ends if _rise(fit, records[end]) < Z95**2 / 2]
        points = ends = [(name, x + 0.6 * (x - fit.estimate[name])) for name, x in short]
    rows = [*records.items(), *(((name, fit.estimate[name]), outcome(fit)) for name in values)]
    table = pd.DataFrame(
        {"parameter": name, "value": x, "rise": _rise(fit, record)} | status(record)
        for (name, x), record in rows
    )
    if table["rise"].min() < -_LOWER:
        best = table.loc[table["rise"].idxmin()]
        warnings.warn(
            f"The profile fits better than the fit itself, by {-best['rise']:.3g} at "
            f"{best['parameter']} = {best['value']:g}. Fit again with that as start=.",
            GridmoveWarning,
            stacklevel=2,
        )
    curves = (table[table["parameter"] == name].sort_values("value") for name in values)
    return pd.concat([_with_limits(fit, curve) for curve in curves], ignore_index=True)


def _rise(fit: AnyFit, record: Record) -> float:
    return float(record["nll"] + record.get("penalty", 0.0) - fit.nll - fit.details.penalty)


def _values(fit: AnyFit, parameters: Any) -> tuple[dict[str, list[float]], list[str]]:
    """Return each parameter's values, and the parameters whose values were chosen here."""
    names = list(fit.estimate.index)
    if parameters is None:
        parameters = [name for name in names if name not in (*fit.fixed, *fit.penalised)]
    if not isinstance(parameters, Mapping):
        parameters = dict.fromkeys([parameters] if isinstance(parameters, str) else parameters)
    validation.known_names(parameters, names, "parameters")
    if not parameters:
        raise InputError("There is no parameter to profile. Name one that was estimated.")
    values = {}
    for name, given in parameters.items():
        if name in fit.fixed:
            raise InputError(f"{name} was fixed, so it has no profile. Fit it first.")
        estimate, se = fit.parameters.loc[name, ["estimate", "se"]]
        bound = next((each for each in fit.details.bounds if each.name == name), None)
        if given is None and bound and bound.end is not None:
            given = bound.end + bound.side * np.array([4.0, 2.0, 1.0, 0.4, 0.0, -0.3])
            given = np.sort(given[bound.side * (estimate - given) > 0])
        elif given is None:
            given = estimate + _ERRORS_AWAY * (se if se > 0 else max(abs(estimate) / 4, 1.0))
        each = np.atleast_1d(given).tolist()
        values[name] = [validation.number(x, f"A value of {name}", -np.inf) for x in each]
    ended = [each.name for each in fit.details.bounds if each.end is not None]
    return values, [name for name, x in parameters.items() if x is None and name not in ended]


def _held(fit: AnyFit, point: tuple[str, float], threads: int | None) -> Record:
    name, value = point
    slopes = (fit.covariance[name] / fit.covariance.at[name, name]).fillna(0.0)
    start = fit.estimate + slopes * (value - fit.estimate[name])  # exact for a quadratic
    problem, options = fit.problem(threads), {"hold_strengths": True, "intervals": False}
    try:
        if (hessian := data_hessian(fit, problem)) is not None:
            start[name], free = value, ~start.index.isin([*fit.fixed, name])
            if near := nearby_minimum(problem, start.to_numpy(), free, hessian, strengths_of(fit)):
                return {"nll": near[0], "penalty": near[1], "converged": True, "message": ""}
        return outcome(refit(fit, problem, start, {name: value}, **options))
    except ParameterError:
        return outcome(refit(fit, problem, fit.estimate, {name: value}, **options))


def _with_limits(fit: AnyFit, curve: pd.DataFrame) -> pd.DataFrame:
    """Add the interval, by interpolating the root of twice the rise, which is nearly straight."""
    centre, limits = fit.estimate[curve["parameter"].iloc[0]], {}
    for end, sign in (("lower", -1), ("upper", 1)):
        side = curve[curve["converged"] & (sign * (curve["value"] - centre) > 0)].iloc[::sign]
        away = np.append(0.0, sign * (side["value"] - centre))
        root = np.append(0.0, np.sqrt(2 * side["rise"].clip(lower=0)))
        crossings = PchipInterpolator(away, root, extrapolate=False).solve(Z95) if len(side) else []
        limits[end] = centre + sign * crossings[-1] if root[-1] >= Z95 else np.nan
    return curve.assign(**limits)
