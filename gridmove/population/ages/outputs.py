"""Runs of the population as labelled data sets."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gridmove._core.calendar import month_dates
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.arguments import read_months
from gridmove.errors import GridmoveWarning, InputError
from gridmove.model.lengths import LengthClasses
from gridmove.model.rates.movement import lattice_of
from gridmove.population.ages.dynamics import AgeDynamics, MonthPlan, Trajectory
from gridmove.population.ages.habitat import Indices
from gridmove.population.ages.stock_like import StockLike
from gridmove.propagation.lattice import spread
from gridmove.propagation.threads import usable_cores

_UNSETTLED = 0.01  # of the biomass, in the spin-up's last year


def checked_edges(edges: Any) -> Floats:
    """Return the edges of bins of length."""
    values = np.array(LengthClasses(edges).edges)
    if len(values) < 3 or not np.isfinite(values).all():
        raise InputError(f"edges is {edges!r}. Give three or more finite, rising lengths in cm.")
    return values


def length_edges(stock: StockLike, edges: ArrayLike | None) -> Floats:
    """Return the edges given, or bins of 2 cm that hold nearly all the fished classes."""
    if edges is not None:
        return checked_edges(edges)
    classes, reach = stock.classes, 3 * stock.life.length_cv
    low, high = classes.length[classes.passive] * (1 - reach), classes.length[-1] * (1 + reach)
    return 2.0 * np.arange(max(low // 2, 0), high // 2 + 3)


def prepared(stock: StockLike, theta: Floats, months: Ints | None = None) -> AgeDynamics:
    """Return the dynamics at these parameters."""
    dynamics = AgeDynamics(stock, months, usable_cores())
    dynamics.set(theta)
    return dynamics


def spun_up(dynamics: AgeDynamics, fished: bool = True, warn: bool = True) -> Floats:
    """Return the numbers at the end of the spin-up, with a warning if they had not settled."""
    numbers = dynamics.run(dynamics.spin_up(fished), exposed=False).numbers
    before, after = numbers[[-13, -1]].sum(axis=2) @ dynamics.classes.weight
    if warn and abs(after - before) > _UNSETTLED * after:
        warnings.warn(
            f"The {'' if fished else 'unfished '}biomass still changed by "
            f"{(after - before) / max(after, before):+.1%} in the last year of the spin-up, so the "
            "first months are not at equilibrium. Raise spin_up_years. If it keeps falling, the "
            "stock cannot replace itself.",
            GridmoveWarning,
            stacklevel=4,
        )
    return numbers[-1].copy()


def totals(dynamics: AgeDynamics, path: Trajectory) -> tuple[Floats, Floats]:
    """Return the biomass and the spawning biomass at each month's start, in tonnes."""
    biomass = path.numbers[:-1].sum(axis=2) * dynamics.classes.weight
    return biomass.sum(axis=1), biomass @ dynamics.classes.maturity


def catches(dynamics: AgeDynamics, path: Trajectory, weight: Floats) -> tuple[Floats, Floats]:
    """Return the weighted catch as (fleets, months, slots), and fish as (fleets, months, ages)."""
    assert path.exposure is not None
    level, intensity = dynamics.fishing.level, np.array(list(map(dynamics.intensity, path.steps)))
    by_cell = (level * weight) @ path.exposure * intensity
    by_age = intensity @ path.exposure.swapaxes(1, 2) * level
    return by_cell.swapaxes(0, 1), by_age.swapaxes(0, 1)


def shares(parts: Floats, whole: Floats) -> Floats:
    """Return a ratio, which is NaN where the whole is 0."""
    return parts / np.where(whole > 0, whole, np.nan)


def run(
    stock: StockLike, theta: Floats, edges: ArrayLike | None, initial: ArrayLike | None
) -> xr.Dataset:
    """Run the model's own months."""
    dynamics, bins = prepared(stock, theta), length_edges(stock, edges)
    if initial is None:
        start, virgin = spun_up(dynamics), spun_up(dynamics, fished=False)
    else:
        numbers, shape = np.asarray(initial), (stock.classes.count, stock.model.grid.n_cells)
        fits = numbers.shape == shape and numbers.dtype.kind in "iuf"
        if not (fits and np.isfinite(numbers).all() and numbers.min() >= 0):
            raise InputError(f"Give initial as numbers of fish, none negative, of shape {shape}.")
        start = virgin = spread(dynamics.lattice, numbers)
    return describe(dynamics, stock.months, dynamics.history(), start, virgin, bins)


def describe(
    dynamics: AgeDynamics,
    months: Ints,
    steps: Sequence[MonthPlan],
    start: Floats,
    virgin: Floats,
    edges: Floats,
) -> xr.Dataset:
    """Run some steps from `start`, and with no fishing from `virgin`, and label the results."""
    stock, classes, slots = dynamics.stock, dynamics.classes, dynamics.lattice.slots
    grid = stock.model.grid
    require_memory(
        8.0 * grid.sea.size * len(steps) * (7 * classes.count + 4 * len(stock.fleets)),
        f"Maps of {classes.count} age classes in {len(steps):,} months",
        "Use a coarser grid, fewer age classes or fewer years.",
    )
    idle = [step._replace(scale=0.0) for step in steps]
    unfished = totals(dynamics, dynamics.run(idle, virgin, exposed=False))[1]
    natural = np.empty((len(steps), classes.count, len(slots)))

    def watch(t: int, _: Floats, rates: Floats) -> None:
        natural[t] = rates[:, slots]

    path = dynamics.run(steps, start, watch=watch)
    numbers, (biomass, spawners) = path.numbers[:-1, :, slots], totals(dynamics, path)
    tonnes, fish = catches(dynamics, path, classes.weight)
    composition = shares(fish @ classes.length_key(edges), fish.sum(axis=2, keepdims=True))
    maps = {
        "numbers": (("time", "age"), numbers, "fish"),
        "natural_mortality": (("time", "age"), natural, "year-1"),
        "biomass": (("time",), classes.weight @ numbers, "t"),
        "spawning_biomass": (("time",), (classes.weight * classes.maturity) @ numbers, "t"),
        "recruits": (("time",), path.recruits[:, slots], "fish"),
        "catch": (("fleet", "time"), tonnes[..., slots], "t"),
    }
    sums = {
        "catch_at_age": (("fleet", "time", "age"), fish, "fish"),
        "length_composition": (("fleet", "time", "length"), composition, "1"),
        "total_catch": (("fleet", "time"), tonnes.sum(axis=2), "t"),
        "total_biomass": (("time",), biomass, "t"),
        "total_spawning_biomass": (("time",), spawners, "t"),
        "unfished_spawning_biomass": (("time",), unfished, "t"),
        "depletion": (("time",), shares(spawners, unfished), "1"),
    }
    parts = {n: ((*d, *grid.dims), grid.to_map(x), unit) for n, (d, x, unit) in maps.items()} | sums
    coords = _coords(stock, months) | {
        "fleet": list(stock.fleets),
        "length": ("length", (edges[:-1] + edges[1:]) / 2, {"units": "cm"}),
    }
    return xr.Dataset({n: (d, x, {"units": unit}) for n, (d, x, unit) in parts.items()}, coords)


def _coords(stock: StockLike, months: Ints) -> dict[str, Any]:
    classes = stock.classes
    return {
        "time": month_dates(months),
        "age": ("age", classes.age, {"long_name": "middle age of the class", "units": "month"}),
        "mean_length": ("age", classes.length, {"units": "cm"}),
        "mean_weight": ("age", 1000 * classes.weight, {"units": "kg"}),
        **stock.model.grid.coords(),
    }


def habitats(stock: StockLike, theta: Floats, months: Any) -> xr.Dataset:
    """Map the indices."""
    if stock.habitat is None:
        raise InputError("This model has no habitat, so every index is 1. Give it a Habitat.")
    grid, chosen = stock.model.grid, stock.months
    if months is not None:
        chosen = read_months(months)
    size = 64.0 * grid.sea.size * len(chosen) * stock.classes.count
    require_memory(size, f"Habitat in {len(chosen):,} months", "Ask for fewer with months=.")
    lattice = lattice_of(grid)
    indices = Indices(stock.habitat, stock.model, stock.classes, lattice, chosen)
    indices.set(dict(zip(stock.names, theta, strict=True)))
    found, variables = [indices.forward(t) for t in range(len(chosen))], {}
    for name, parts in zip(found[0]._fields, zip(*found, strict=True), strict=True):
        values = grid.to_map(np.array(parts)[..., lattice.slots])
        dims = ("time", "age")[: values.ndim - 2] + grid.dims
        variables[name] = (dims, values, {"long_name": f"{name} index", "units": "1"})
    return xr.Dataset(variables, _coords(stock, chosen))
