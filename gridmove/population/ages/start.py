"""Start values and scales for the population's parameters, from plain summaries of the data."""

import numpy as np

from gridmove._core import validation
from gridmove._core.calendar import month_years
from gridmove._core.types import Floats
from gridmove.likelihood.start import term_scales
from gridmove.population.ages.deaths import base_mortality
from gridmove.population.ages.life import MONTH
from gridmove.population.ages.observed import LengthLikelihood
from gridmove.population.ages.stock_like import StockLike

# By name: the start, and a change that matters as much as 1 does to a logarithm.
Starts = dict[str, tuple[float, float]]
_REPLACEMENT = 8.0  # spawners per spawner in a sparse, unfished stock: a steepness of 2/3


def first_guess(stock: StockLike, lengths: LengthLikelihood | None, from_tags: Starts) -> Starts:
    """Return starts for all but the size of the stock, and the densities that go with it."""
    model, classes, fishery = stock.model, stock.classes, stock.fishery
    grid, span = model.grid, classes.months.sum()
    effort = fishery.fishing.values(np.arange(len(stock.fleets)), stock.months)
    starts: Starts = dict.fromkeys(stock.names, (0.0, 1.0))

    # Without tags, a fish is taken to wander two cells in a year.
    log_diffusion = from_tags.get("log_diffusion", (np.log(2 * grid.step_x * grid.step_y),))[0]
    diffusion = float(np.exp(log_diffusion))
    starts |= {name: (0.0, x) for name, x in term_scales(model, stock.months, diffusion).items()}
    starts |= {"log_diffusion": (log_diffusion, 1.0), "taxis.habitat": (diffusion, diffusion)}

    natural = 3 / (span * MONTH)  # leaves 5% at the end of the classes
    starts |= {
        "M.log_predation": (np.log(natural), 1.0),
        "M.log_predation_decay": (np.log(4 / span), 1.0),
        "M.log_senescence": (np.log(natural), 1.0),
        "M.log_senescence_slope": (np.log(6 / span), 1.0),
        "M.senescence_age": (span / 2, span / 4),
        "M.log_epsilon": (np.log(0.5), 1.0),
    }
    sizes = classes.length[classes.passive :]
    for j, (form, names) in enumerate(fishery.curves):
        level, seen = np.log(natural), sizes
        if j and (own := effort[j - 1]).any():
            intensity = own / month_years(stock.months)[:, None] / grid.area
            typical = np.sqrt(np.average(intensity, weights=own) * intensity.mean())
            level = np.log(0.3 * natural / len(stock.fleets) / typical)
            seen = _sampled(lengths, stock.fleets[j - 1], sizes)
        starts |= zip(names, zip(*form.start(level, seen), strict=True), strict=True)
    starts |= _habitat(stock, effort)

    rate = base_mortality(stock, {name: x for name, (x, _) in starts.items()})[0]
    dying = rate * classes.months * MONTH
    years_lived = np.exp(dying - np.cumsum(dying)) * np.append(-np.expm1(-dying[:-1]), 1) / rate
    suitable = 0.5 if stock.habitat else 1.0
    slope = _REPLACEMENT / suitable / max(years_lived @ classes.maturity, 1e-30)
    starts["recruitment.log_slope"] = (np.log(slope), 1.0)
    return {name: starts[name] for name in stock.names}


def _sampled(lengths: LengthLikelihood | None, fleet: str, otherwise: Floats) -> Floats:
    """Return even quantiles of a fleet's sampled lengths."""
    if lengths is None or not (own := (lengths.samples["fleet"] == fleet).to_numpy()).any():
        return otherwise
    below = np.append(0, np.cumsum(lengths.observed[own].mean(axis=0)))
    return np.interp(np.linspace(0.02, 0.98, 25), below, lengths.edges)


def _habitat(stock: StockLike, effort: Floats) -> Starts:
    """Put each optimum where the fleets fish."""
    if (habitat := stock.habitat) is None:
        return {}
    weights = (effort / stock.fishery.fishing.mean_fished[:, None, None]).sum(axis=0) + 1e-12

    def typical(name: str) -> tuple[float, float]:
        field = stock.model.field(name)
        values = field.values[field.index(stock.months)]
        return float(np.average(values, weights=weights)), float(values.std())

    mean, spread = typical(validation.listed(habitat.temperature)[0])
    width = max(spread, 1.0)
    starts: Starts = {"spawning.day_length": (12.5, 0.5)}
    for age in ("young", "old"):
        starts[f"thermal.optimum_{age}"] = (mean, width)
        starts[f"thermal.log_width_{age}"] = (np.log(width), 1.0)
    if oxygen := validation.listed(habitat.oxygen):
        mean, spread = typical(oxygen[0])
        spread = spread or 1.0
        starts["oxygen.threshold"] = (mean - spread, spread)
        starts["oxygen.log_width"] = (np.log(spread), 1.0)
    if habitat.spawning_oxygen:
        mean, spread = typical(habitat.spawning_oxygen)
        spread = spread or 1.0
        starts["spawning.oxygen_threshold"] = (mean - spread, spread)
        starts["spawning.log_oxygen_width"] = (np.log(spread), 1.0)
    forage = [np.log(typical(name)[0] or 1.0) for name in validation.listed(habitat.forage)]
    for n, level in enumerate(forage):
        starts[f"feeding.log_weight[{n}]"] = (-level - np.log(len(forage)), 1.0)
    if forage:
        starts["spawning.log_forage_best"] = (forage[0], 1.0)
        starts["M.log_food_need"] = (np.logaddexp.reduce(forage), 1.0)
    if habitat.plankton:
        starts["spawning.log_plankton_half"] = (
            np.log(typical(habitat.plankton)[0] or 1.0) - 1,
            1.0,
        )
    return starts
