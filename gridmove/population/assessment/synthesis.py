"""Movement parameters and index rows in the form of Stock Synthesis 3.30."""

from collections.abc import Mapping
from itertools import combinations, permutations
from typing import Any

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.population.assessment.transfers import Transfers, comment, misfit, row

_LEAST = 1e-10  # a fraction, since none can be 0
_BOUND = 30  # beyond any parameter that this least fraction allows
_NUMBERS, _BIOMASS, _F = 0, 1, 2
_NORMAL, _LOGNORMAL = -1, 0
# The code of the units, and the factor to tonnes or to thousands of fish.
_UNITS = {"t": (_BIOMASS, 1.0), "kg": (_BIOMASS, 1e-3), "fish": (_NUMBERS, 1e-3)}


def movement_lines(moves: Transfers) -> str:
    """Return the control file's lines: one set for all ages, or else one for each length."""
    lines = ["# Movement for a Stock Synthesis 3.30 control file, from gridmove.", *moves.legend()]
    if moves.ages is not None:
        lines += _block(moves.fractions, moves.ages, moves.years)
    else:
        for name, fractions in zip(moves.classes, moves.fractions, strict=True):
            lines += [comment(f"At every age, as for {name}.")]
            lines += _block(fractions[None], np.zeros(1), moves.years)
    return "\n".join(lines) + "\n"


def _block(fractions: Floats, ages: Floats, years: Floats) -> list[str]:
    """Return the lines for fractions at some ages.

    Against 1 for staying, a destination weighs ``duration * exp(parameter)``. The weights are then
    divided by their sum.
    """
    fractions, regions = np.maximum(fractions, _LEAST), fractions.shape[-1]
    staying = np.diagonal(fractions, axis1=2, axis2=3)[..., None]
    logs = np.log(fractions / staying / years[:, None, None])
    definitions, parameters, weights = [], [], np.ones(logs.shape)
    for season, duration in enumerate(years):
        for origin, destination in permutations(range(regions), 2):
            at = np.s_[:, season, origin, destination]
            limits, values, fitted = _ramp(ages, logs[at], fractions[at] * (1 - fractions[at]))
            weights[at] = duration * np.exp(fitted)
            definitions.append(row([season + 1, 1, origin + 1, destination + 1, *limits]))
            name = f"seas_{season + 1}_GP_1from_{origin + 1}to_{destination + 1}"
            parameters += [
                f"{row([-_BOUND, _BOUND, x, x, 0, 0, -4] + [0] * 7)} # MoveParm_{letter}_{name}"
                for letter, x in zip("AB", values, strict=True)
            ]
    error = np.abs(weights / weights.sum(axis=3, keepdims=True) - fractions).max()
    return [
        misfit(
            error,
            "Stock Synthesis's two parameters for all ages",
            "They are the closest that its straight line between two ages allows.",
        ),
        f"{len(definitions)} # N_movement_definitions",
        "0 # first age that moves",
        "# season growth_pattern source destination age1 age2",
        *definitions,
        "# These follow CohortGrowDev among the biology parameters. Their phase holds them fixed.",
        "# LO HI INIT PRIOR PR_SD PR_type PHASE env_var dev_link dev_minyr dev_maxyr dev_PH Block "
        "Blk_Fxn",
        *parameters,
    ]


def _ramp(ages: Floats, logs: Floats, slopes: Floats) -> tuple[Any, Floats, Floats]:
    """Return two ages, the values at them, and the closest such ramp at every age.

    `slopes` are those of the fractions by the logs, so that errors count as fractions.
    """
    if np.ptp(logs) < 1e-12:
        return (0, 1), logs[[0, 0]], logs
    slopes, tried = slopes / slopes.max() + 1e-6, []
    for limits in combinations(ages, 2):
        share = np.interp(ages, limits, [0, 1])
        design = np.column_stack([1 - share, share])
        values = np.linalg.lstsq(design * slopes[:, None], logs * slopes, rcond=None)[0]
        values = np.clip(values, 1 - _BOUND, _BOUND - 1)
        tried.append((limits, values, design @ values))
    return min(tried, key=lambda ramp: np.linalg.norm((ramp[2] - logs) * slopes))


def index_lines(table: pd.DataFrame, series: list[str], units: str | None, fleets: Any) -> str:
    """Return the data file's rows of an index of abundance in some `units`, or else of F.

    Each combination of the columns `series` is one fleet. `month` counts from 1.0 on 1 January.
    """
    code, factor = (_F, 1.0) if units is None else _UNITS[units]
    error, se = (_NORMAL, "se") if units is None else (_LOGNORMAL, "log_se")
    keys = list(dict.fromkeys(table[series].itertuples(index=False, name=None)))
    number = dict(zip(keys, _fleet_numbers(keys, fleets), strict=True))
    what = {_F: "F per year", _BIOMASS: "Biomass in tonnes", _NUMBERS: "Thousands of fish"}[code]
    lines = [
        f"# {what} for a Stock Synthesis 3.30 data file, from gridmove.",
        "# The rows come from one fit, so their errors are not independent.",
        "# fleet units error_distribution SD_report",
        *(f"{row([number[key], code, error, 0])} {comment(', '.join(key))}" for key in keys),
        "# year month fleet observation se",
    ]
    for own in table.to_dict("records"):
        fleet = number[tuple(own[name] for name in series)]
        lines.append(row([own["year"], own["month"], fleet, own["estimate"] * factor, own[se]]))
    return "\n".join([*lines, "-9999 0 0 0 0"]) + "\n"


def _fleet_numbers(keys: list[tuple[str, ...]], fleets: Any) -> list[int]:
    if not isinstance(fleets, Mapping):
        first = validation.whole(fleets, "fleets, if not a mapping,", 1)
        return list(range(first, first + len(keys)))
    names = [key if len(key) > 1 else key[0] for key in keys]
    numbers = [validation.whole(fleets.get(name), f"fleets[{name!r}]", 1) for name in names]
    if len(set(numbers)) < len(numbers):
        raise InputError(f"fleets is {fleets!r}. Give each series a number of its own.")
    return numbers
