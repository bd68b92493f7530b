"""Residuals of a surplus production fit, and checks of its assumptions."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from gridmove._core.calendar import month_years
from gridmove._core.types import Floats
from gridmove.inference.estimates import Estimates
from gridmove.inference.verdicts import Verdict
from gridmove.population.production.model import SurplusProduction
from gridmove.population.production.posterior import Posterior
from gridmove.propagation.multiply import expm_multiply
from gridmove.stats import tweedie

_DRAWS = 200
# Those of the rows of `check` after the first two.
_NAMES = ["residual_mean", "residual_spread", "zero_catches", "persistence", "total_catch"]
_NAMES += ["splitting", "process_error", "growth", "unobserved"]


class ProductionFitLike(Estimates):
    """What the diagnostics read of a `ProductionFit`, which imports them."""

    model: SurplusProduction
    _posterior: Posterior


def residuals(fit: ProductionFitLike, seed: Any) -> pd.DataFrame:
    """Return randomised quantile residuals, leaving out one place and step at a time."""
    model, posterior, random = fit.model, fit._posterior, np.random.default_rng(seed)
    seen, dynamics = posterior.observed, model._dynamics(fit.estimate)
    at, usual = (seen.step, seen.place), seen.usual[seen.fleet]
    share = dynamics.caught()[seen.fleet, *at] / usual
    y, errors = seen.catch / usual, (dynamics.dispersion[seen.fleet], dynamics.power)
    misfit = tweedie.misfit(y, posterior.mode[at] + np.log(share), *errors)
    same = np.unique(np.ravel_multi_index(at, posterior.mode.shape), return_inverse=True)[1]
    slope, weight, third = (np.bincount(same, x)[same] for x in misfit[1:])

    # Divide the normal approximation by this place's own part of it.
    own = posterior.variance[at]
    variance = own / np.maximum(1 - weight * own, 1e-9)
    mean = posterior.mean[at] + variance * (
        slope + weight * (posterior.mean[at] - posterior.mode[at]) + third * own / 2
    )
    below, equal, zero = np.zeros((3, len(y)))
    for _ in range(_DRAWS):
        expected = share * np.exp(mean + np.sqrt(variance) * random.standard_normal(len(y)))
        drawn = tweedie.draw(expected, *errors, random)
        below, equal, zero = below + (drawn < y), equal + (drawn == y), zero + (drawn == 0)
    return pd.DataFrame(
        {
            "fleet": np.array(model.fleets)[seen.fleet],
            "time": model.times[seen.step],
            "place": seen.place,
            "catch": seen.catch,
            "fitted": usual * share * posterior.biomass[at],
            "predicted": usual * share * np.exp(mean + variance / 2),
            "zero": zero / _DRAWS,
            "residual": ndtri((below + random.random(len(y)) * (equal + 1)) / (_DRAWS + 1)),
        }
    )


def check(fit: ProductionFitLike) -> pd.DataFrame:
    """Return the checks. Limits widen with few data, so that chance seldom fails one."""
    table, posterior = residuals(fit, 0), fit._posterior
    chance = 3 / np.sqrt(len(table))
    biomass, zeros = posterior.biomass, (table["catch"] == 0).mean() - table["zero"].mean()
    persistence, pairs = _persistence(fit, table)
    errors = fit.model._errors(fit.model._dynamics(fit.estimate))
    # With what it keeps of earlier steps
    process = (
        np.exp(2 * fit.estimate["log_process_sd"])
        * errors.whole_variance[-1].mean()
        / errors.variance[-1]
    )
    rows = {
        "converged": (float(fit.converged), 1, 1, fit.message),
        "undetermined parameters": (
            len(fit.undetermined),
            0,
            0,
            f"Hold {', '.join(fit.undetermined)} with fixed=, or give priors=.",
        ),
        "mean of residuals": (
            table["residual"].mean(),
            *_around(0, max(0.1, chance)),
            "Catch is predicted with a bias.",
        ),
        "SD of residuals": (
            table["residual"].std(),
            *_around(1, max(0.1, chance)),
            "The errors of the catch are not of the assumed size or shape.",
        ),
        "share of zero catches, less the predicted": (
            zeros,
            *_around(0, max(0.03, chance / 2)),
            "Some effort may be aimed at other species. Split the fleets.",
        ),
        "persistence of residuals": (
            persistence,
            *_around(0, max(0.1, 3 / np.sqrt(max(pairs, 1)))),
            "Places differ in lasting ways that the model lacks, so intervals are too narrow. "
            "Split the fleets, give capacity=gm.Surface(), or give persistent=True.",
        ),
        "fitted over logged catch": (
            table["fitted"].sum() / table["catch"].sum(),
            *_around(1, max(0.1, chance)),
            "The model removes another amount than was caught.",
        ),
        "catch if fish moved while fished, over fitted": (
            _splitting(fit, biomass),
            *_around(1, 0.15),
            "Fishing empties cells that movement would refill. With catchability from tags, "
            "biomass is too high by about this factor. Use a shorter step or larger cells.",
        ),
        "SD of process error in a step": (
            np.sqrt(process * fit.model.step / 12),
            0,
            1,
            "Errors this large make the approximation to the likelihood and the intervals rough.",
        ),
        "process variance over 2 r": (
            process / 2 / np.exp(fit.estimate["log_r"]),
            0,
            0.15,
            "Process errors matter as much as growth, so r, K and the equilibria depend on "
            "bias_correction=. Do not use them.",
        ),
        "share of biomass in places never observed": (
            1 - biomass[:, np.unique(posterior.observed.place)].sum() / biomass.sum(),
            0,
            0.2,
            "That part is extrapolated. Report totals for the fished region.",
        ),
    }
    frame = pd.DataFrame(rows.values(), list(rows), ["value", "low", "high", "advice"])
    ok = frame["value"].between(frame["low"], frame["high"])
    wanted = [f"{a:.2f} to {b:.2f}" if a < b else f"{a:g}" for _, a, b, _ in rows.values()]
    advice = frame["advice"].mask(ok, "").mask(frame["value"].isna(), "There are too few data.")
    return frame[["value"]].assign(wanted=wanted, ok=ok, advice=advice).rename_axis("check")


def verdicts(fit: ProductionFitLike) -> dict[str, Callable[[], Verdict]]:
    """Return the rows of `check` about the model, in the form that every fit's checks have."""
    table = cache(lambda: check(fit).iloc[2:])

    def verdict(number: int) -> Verdict:
        row = table().iloc[number]
        message = f"The {row.name} is {row['value']:.3g}, and should be {row['wanted']}."
        return Verdict(message, row["advice"])

    return {name: partial(verdict, number) for number, name in enumerate(_NAMES)}


def _around(centre: float, margin: float) -> tuple[float, float]:
    return centre - margin, centre + margin


def _persistence(fit: ProductionFitLike, table: pd.DataFrame) -> tuple[float, int]:
    """Correlate residuals of the same fleet and place that are a year, or two steps, apart.

    Those of consecutive steps are each predicted from the other, so they would correlate anyway.
    """
    table = table[["fleet", "place", "residual"]].assign(step=fit._posterior.observed.step)
    later = table.assign(step=table["step"] + max(12 // fit.model.step, 2))
    pairs = table.merge(later, on=["fleet", "place", "step"])
    return pairs["residual_x"].corr(pairs["residual_y"]) if len(pairs) > 2 else np.nan, len(pairs)


def _splitting(fit: ProductionFitLike, biomass: Floats) -> float:
    """Return the catch with fishing and movement at once, over that with one after the other."""
    model, n = fit.model, biomass.shape[1]
    fishing, together = model._dynamics(fit.estimate).fishing, 0.0
    lengths = np.split(month_years(model._months), np.arange(1, len(biomass)) * model.step)
    for t, (step, years) in enumerate(zip(model._steps, lengths, strict=True)):
        fish = np.r_[biomass[t], 0.0]
        for rates, part in zip(step, years / years.sum(), strict=True):
            taken = np.minimum(part * fishing[t], 1e3)
            top = sparse.hstack([rates - sparse.diags_array(taken), taken[:, None]])
            fish = expm_multiply(sparse.vstack([top, sparse.csr_array((1, n + 1))]), fish)
        together += fish[-1]
    return float(together / -np.vdot(biomass, np.expm1(-fishing)))
