"""Abundance from a fit in which density is estimated together with movement and mortality."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridmove._core import validation
from gridmove._core.calendar import month_dates
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove._core.wording import quote_all
from gridmove.errors import GridmoveWarning, InputError
from gridmove.inference.derived.mortality import tidy
from gridmove.inference.derived.predict import chosen_months
from gridmove.inference.diagnostics.return_chances import grid_model
from gridmove.inference.result import Fit
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.model.mortality import Mortality
from gridmove.population.abundance import caveats
from gridmove.population.abundance.biomass import TIMINGS, Biomass, Summary
from gridmove.population.abundance.density_map import (
    DensityMap,
    Evidence,
    find_evidence,
    limited,
    returned_shares,
)
from gridmove.population.abundance.tag_fit import chosen_robust
from gridmove.stats.uncertainty import Z95

_STEP = 1e-4  # in standard errors


def abundance(
    fit: Fit,
    regions: Any = None,
    *,
    uninformed: str = "limit",
    length_shares: ArrayLike | None = None,
    robust: bool | None = None,
    draws: int = 2000,
    seed: int | None = 0,
) -> Biomass:
    """Return the stock by region, month and length, from a fit made with `Mortality.from_catch`.

    A total is the fitted density times area, summed over the cells, and is the month's mean. Its
    interval is by the delta method on the log scale. It carries the uncertainty of every estimated
    parameter, those of surfaces, movement and reporting among them.

    Parameters
    ----------
    fit : Fit
        From `gridmove.fit` or `load_fit`.
    regions : path, GeoDataFrame or mapping, optional
        As in `Fit.fishing_mortality`. By default one region, "all".
    uninformed : {"limit", "omit", "extrapolate"}
        What becomes of cells with no catch, release or recapture. With "limit" they are on average
        no denser than the others, and hold at most half of the grid's total. With "omit" they hold
        nothing. In both, no cell is denser than the densest from which a tag came back.
        "extrapolate" takes the fitted density everywhere.
    length_shares : list of float, optional
        Each length class's share of the catch, in the catch's units, if density is by length and
        the catch is not. By default, that among the recaptured fish, with weight as length cubed.
    robust : bool, optional
        Whether to allow for fish of one release behaving alike. By default, if the fit can.
    draws, seed : int
        The number of `Biomass.draws`, and the seed of their random numbers.

    Returns
    -------
    Biomass
        In the catch's units. In `totals`, `never_observed` is the share in cells where tagged fish
        met no fishing, and `uninformed` the part of that with no catch, release or recapture.

    Raises
    ------
    InputError
        If the fit is not from catch, or the tags cannot determine the density where they were.

    References
    ----------
    Mildenberger, Nielsen and Maunder (2023), Length-structured spatiotemporal tagging model for
    skipjack in the EPO.

    Examples
    --------
    >>> from_catch = gm.Mortality.from_catch(catch, tag_loss=0.2)
    >>> joint = gm.fit(gm.Model(grid, mortality=from_catch, max_years=1), tags)
    >>> list(gm.population.abundance(joint, regions).average().index)
    ['west', 'east']
    """
    mortality = _checked(fit)
    validation.choice(uninformed, "uninformed", ("limit", "omit", "extrapolate"))
    (model, theta), units = grid_model(fit), str(mortality.catch_units)
    grid, robust = model.grid, chosen_robust(fit, robust)
    asked, months = Summary(grid, units, regions, draws, seed), chosen_months(fit, None)
    density = DensityMap(model, months)
    with warnings.catch_warnings(action="ignore", category=GridmoveWarning):  # the fit gave them
        assert fit.tags is not None
        tags = SortedTags(model, fit.tags)
    evidence = find_evidence(tags, theta, months)
    if not evidence.measured.any():
        raise InputError(
            "No tagged fish met any catch after its mixing window, so density is unknown. Check "
            "the catch's dates and positions."
        )
    doubts = [] if fit.converged else [f"The fit did not converge. {fit.message}"]
    shares = _length_shares(tags, density, length_shares, doubts)
    unknown, area = _unknown_cells(fit, density, theta, evidence, doubts), grid.area

    def cells(theta: Floats, rule: str = uninformed) -> Floats:
        """Return the fish as (months, classes, cells)."""
        fish, known = density(theta) * shares[:, None], evidence.measured
        fish[..., unknown] = (fish @ known / (area @ known))[..., None] * area[unknown]
        if rule != "extrapolate":
            fish = limited(fish + 1e-300, area, evidence) * (shares[:, None] > 0)
        return fish * evidence.informed if rule == "omit" else fish

    def parts(fish: Floats) -> Floats:
        """Return (regions, months, classes), with the whole stock as one more class."""
        sums = np.moveaxis(fish @ asked.shares.T, -1, 0)
        return np.concatenate([sums, sums.sum(axis=2, keepdims=True)], axis=2)

    fish = cells(theta)
    whole, totals, ways = fish.sum(axis=1), parts(fish), _directions(fit, density.names, robust)
    require_memory(
        24.0 * totals.size * (draws + len(ways)),
        f"{draws:,} draws of {totals.size:,} totals",
        "Ask for fewer with draws=, or use fewer regions.",
    )
    whole, totals = (np.where(x > 0, x, np.nan) for x in (whole, totals))
    slopes, squares = np.zeros((*totals.shape, len(ways))), 0 * whole
    for j, way in enumerate(ways):
        change = (cells(theta + _STEP * way[: len(theta)]) - fish) / _STEP
        slopes[..., j] = parts(change) / totals
        squares += (change.sum(axis=1) / whole) ** 2
    normal = asked.random.standard_normal((len(ways), (draws + 1) // 2))
    samples = totals[..., None] * np.exp(slopes @ np.hstack([normal, -normal]))
    columns = _columns(totals, np.sqrt((slopes**2).sum(axis=-1) + 0 * totals))

    observed = evidence.measured & (evidence.exposure > 0)
    masks = {"never_observed": evidence.measured, "unobserved": observed[:, None]}
    for name, mask in (masks | {"uninformed": evidence.informed}).items():
        columns[name] = parts(fish * ~mask) / totals
    weights = evidence.exposure.sum(axis=1) / evidence.exposure.sum()
    columns["weight"] = weights[:, None] + 0 * totals
    means = {
        "total": totals,
        "unmeasured": totals * columns["never_observed"],
        "fitted": parts(cells(theta, "extrapolate")),
    }
    doubts += caveats.extrapolation(
        asked.names, {k: x[..., -1] @ weights for k, x in means.items()}
    )
    doubts += caveats.vague(asked.names, columns["log_se"][..., -1] @ weights)
    doubts += caveats.missing_catch(mortality, months)
    doubts += caveats.late_returns(tags, theta) if model.schooling else []
    for doubt in doubts:
        warnings.warn(doubt, GridmoveWarning, stacklevel=2)

    axes: dict[str, Any] = {"region": asked.names, "time": month_dates(months)}
    by_length: dict[str, Any] = {}
    if density.classes is not None:
        own = axes | {"length": density.classes.words()}
        by_length["by_length"] = tidy(own, {k: x[..., :-1] for k, x in columns.items()})
        by_length["length_draws"] = _labelled(samples[:, :, :-1], own, units)
    table = fit.robust_parameters if robust else fit.parameters
    return Biomass(
        "density",
        grid,
        units,
        _maps(asked, axes["time"], whole, np.sqrt(squares), observed),
        tidy(axes, {name: x[..., -1] for name, x in columns.items()}),
        _labelled(samples[:, :, -1], axes, units),
        table.loc[[name for name in density.names if name not in fit.penalised]],
        fit.nll,
        fit.converged,
        fit.audit.table,
        (*doubts, *caveats.premises(fit, mortality)),
        **by_length,
    )


def _checked(fit: Fit) -> Mortality:
    if not isinstance(fit, Fit):
        raise InputError(
            f"abundance needs what gm.fit or gm.load_fit returns, not a {type(fit).__name__}."
        )
    mortality = fit.model.mortality
    if mortality is None or mortality.catch_units is None:
        raise InputError(
            f"This fit is {'from effort' if mortality else 'of movement only'}, so it has no "
            "density. Fit with mortality=gm.Mortality.from_catch(catch), or use "
            "gm.population.petersen(fit, catch)."
        )
    if fit.tags is None or mortality.conditional:
        raise InputError(
            "abundance rests on the share of conventional tags that come back. Fit again with "
            + ("tags." if fit.tags is None else "conditional=False.")
        )
    return mortality


def _length_shares(tags: SortedTags, density: DensityMap, given: Any, doubts: list[str]) -> Floats:
    """Return what turns each class's density into its part of the stock.

    A class's fish are its catch over its F. If F came from the whole catch, they are therefore its
    density times its share of that catch.
    """
    mortality, classes = tags.model.mortality, density.classes
    assert mortality is not None
    if classes is None or mortality.catch_lengths is not None:
        if given is not None:
            why = "density is not" if classes is None else "the catch is already"
            raise InputError(f"length_shares has no use, since {why} by length. Leave it out.")
        return np.ones(classes.count if classes else 1)
    if given is None:
        shares = returned_shares(tags, density)
        doubts.append(
            "The catch is not by length, so it is shared among the length classes as the "
            f"recaptured fish are ({', '.join(f'{x:.0%}' for x in shares)}), and the intervals "
            "take that as known. Give length_shares=, or catch_lengths= in Mortality.from_catch."
        )
        return shares
    try:
        shares = np.array(given, dtype=float)
    except (TypeError, ValueError):
        shares = np.empty(0)
    if shares.shape != (classes.count,) or (shares < 0).any() or not abs(shares.sum() - 1) < 0.011:
        raise InputError(
            f"length_shares is {given!r}. Give a share of the catch for each of "
            f"{quote_all(classes.words())}, adding up to 1."
        )
    return shares / shares.sum()


def _unknown_cells(
    fit: Fit, density: DensityMap, theta: Floats, evidence: Evidence, doubts: list[str]
) -> Ints:
    """Return the cells whose density is undetermined, if none of them was measured."""
    unknown = np.zeros(len(evidence.measured), dtype=bool)
    for name in (x for x in density.names if x in fit.undetermined):
        moved = density(theta + 0.01 * (np.array(fit.model.names) == name))
        own = (moved != density(theta)).any(axis=(0, 1))
        if (own & evidence.measured).any():
            raise InputError(
                f"The abundance depends on {name}, which the tags cannot determine. Fit again with "
                "fewer terms or a prior on any estimated reporting, or hold it with fixed=."
            )
        doubts.append(
            f"The tags cannot determine {name}, so its {own.sum():,} cells are given the mean "
            "density of those where tagged fish met fishing."
        )
        unknown |= own
    return np.flatnonzero(unknown)


def _directions(fit: Fit, names: list[str], robust: bool) -> Floats:
    """Return independent errors of all the parameters, with the covariance of those named."""
    covariance = (fit.robust_covariance if robust else fit.covariance).to_numpy()
    se = np.sqrt(np.diag(covariance))
    if np.isnan(se).sum() > len(fit.undetermined):
        raise InputError(
            "This fit has no robust standard errors: they need more releases than parameters. "
            "Use robust=False, whose intervals are too narrow if fish stay together."
        )
    own = np.flatnonzero(fit.estimate.index.isin(names) & (se > 0))
    sizes, ways = np.linalg.eigh(covariance[np.ix_(own, own)] / se[own] / se[own, None])
    errors = np.zeros((len(own), len(se)))
    errors[:, own] = (se[own, None] * ways * np.sqrt(np.maximum(sizes, 0))).T
    return errors


def _columns(estimate: Floats, log_se: Floats) -> dict[str, Floats]:
    with np.errstate(over="ignore"):
        reach = np.exp(Z95 * log_se)
        ends = {"lower": estimate / reach, "upper": estimate * reach}
    return {"estimate": estimate, "log_se": log_se, **ends}


def _labelled(samples: Floats, axes: dict[str, Any], units: str) -> xr.DataArray:
    return xr.DataArray(samples, axes, (*axes, "draw"), attrs={"units": units})


def _maps(asked: Summary, time: Any, fish: Floats, log_se: Floats, observed: Any) -> xr.Dataset:
    grid, ends = asked.grid, _columns(fish, log_se)
    with np.errstate(over="ignore"):
        layers = {
            "biomass": (fish, "biomass in the cell"),
            "biomass_se": (fish * log_se, "standard error of biomass"),
            "log_se": (log_se, "standard error of log biomass"),
            "lower": (ends["lower"], "lower end of the 95% interval"),
            "upper": (ends["upper"], "upper end of the 95% interval"),
            "mean": (fish * np.exp(log_se**2 / 2), "mean biomass in the cell"),
            "observed": (observed * 1.0, "1 where tagged fish met fishing in the month"),
        }
    maps = xr.Dataset(coords={"time": time, **grid.coords()}, attrs={"timing": TIMINGS["mean"]})
    for name, (values, meaning) in layers.items():
        units = "1" if name in ("log_se", "observed") else asked.units
        attrs = {"long_name": meaning, "units": units}
        maps[name] = ("time", *grid.dims), grid.to_map(values), attrs
    return maps
