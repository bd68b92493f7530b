"""The population month by month: movement, death, ageing and birth, with the adjoint."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gridmove._core.calendar import MONTHS_PER_YEAR
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.model.rates.movement import lattice_of
from gridmove.population.ages.deaths import Fishing, Natural
from gridmove.population.ages.habitat import Found, Indices, Values, bounded_exp
from gridmove.population.ages.life import MONTH
from gridmove.population.ages.motion import AgeMotion
from gridmove.population.ages.stock_like import StockLike
from gridmove.population.ages.transport import AgeTransport, Flow, ageing_shares
from gridmove.propagation.lattice import spread
from gridmove.propagation.simd import aligned_zeros

# Called with a month's number, and its movement rates and M, or the gradients by them to add to.
Hook = Callable[[int, Floats, Floats], None]


class MonthPlan(NamedTuple):
    """What holds in one month."""

    ocean: int  # which of the prepared months gives the fields
    effort: int  # which of the model's months gives the effort
    scale: Floats | float = 1.0  # multiplies the fleets' intensities, which are (fleets, slots)
    saturated: bool = False  # recruitment is at its ceiling, whatever the spawners


class Trajectory(NamedTuple):
    """A run, on slots. `numbers` is at each month's start, and then at the last one's end."""

    steps: Sequence[MonthPlan]
    numbers: Floats
    exposure: Floats | None
    recruits: Floats


class AgeDynamics:
    """Runs the population at the parameters last given to `set`."""

    def __init__(self, stock: StockLike, months: Ints | None = None, threads: int = 1) -> None:
        months = stock.months if months is None else months
        self.stock, self.classes, grid = stock, stock.classes, stock.model.grid
        self.lattice = lattice = lattice_of(grid)
        self.shape = n, size = self.classes.count, lattice.size
        inputs = 4 * len(stock.field_names) + 6 * len(stock.fleets) + len(stock.model.names)
        self._require(len(months) * inputs)
        self._per_area, self.indices = spread(lattice, 1 / grid.area), None
        if stock.habitat is not None:
            self.indices = Indices(stock.habitat, stock.model, self.classes, lattice, months)
        self.natural = Natural(stock, self._per_area, self.indices.forage if self.indices else [])
        self.fishing, self._motion = Fishing(stock, lattice), AgeMotion(stock, lattice, months)
        self._transport, self._area = AgeTransport(lattice, threads), spread(lattice, grid.area)
        self._loss, self._end = aligned_zeros(2, n, size)
        self._share, self._d_share = aligned_zeros(2, n - 1, size)

    def _require(self, vectors: int) -> None:
        what = f"A population of {self.shape[0]} classes on {len(self.lattice.slots):,} cells"
        remedy = "Use a coarser grid, fewer age classes or fewer years."
        require_memory(8.0 * vectors * self.shape[1], what, remedy)

    def set(self, theta: Floats) -> None:
        """Take the parameters, in the order of the stock's names."""
        p = dict(zip(self.stock.names, theta.tolist(), strict=False))
        for part in (self.indices, self.natural, self.fishing, self._motion):
            if part is not None:
                part.set(p)
        self._ceiling = bounded_exp(p["recruitment.log_max"])
        self._slope = bounded_exp(p["recruitment.log_slope"])

    def spin_up(self, fished: bool = True) -> list[MonthPlan]:
        """Return the steps that fill an empty sea, by repeating the model's first year."""
        stock, filling = self.stock, self.classes.months.sum()
        scale = stock.spin_up_effort * fished
        repeated = list(range(MONTHS_PER_YEAR)) * stock.spin_up_length
        return [MonthPlan(k, k, scale, t < filling) for t, k in enumerate(repeated)]

    def history(self, fished: bool = True) -> list[MonthPlan]:
        """Return the steps of the model's months."""
        return [MonthPlan(t, t, float(fished)) for t in range(len(self.stock.months))]

    def intensity(self, step: MonthPlan) -> Floats:
        """Return what each fleet's `level` is multiplied by to give F, as (fleets, slots)."""
        return self.fishing.intensity[:, step.effort] * step.scale

    def run(
        self,
        steps: Sequence[MonthPlan],
        start: Floats | None = None,
        exposed: bool = True,
        watch: Hook | None = None,
    ) -> Trajectory:
        """Run from these numbers, or from an empty sea."""
        self._require(len(steps) * self.shape[0] * (1 + 2 * exposed))
        numbers = aligned_zeros(len(steps) + 1, *self.shape)
        exposure = aligned_zeros(len(steps), *self.shape) if exposed else None
        recruits = np.zeros((len(steps), self.shape[1]))
        numbers[0] = 0.0 if start is None else start
        for t, step in enumerate(steps):
            found, moves, natural = self._rates(step, numbers[t])
            if watch is not None:
                watch(t, moves, natural)
            after = numbers[t + 1]
            during = after if exposure is None else exposure[t]
            self._transport.run(Flow(moves, self._loss, numbers[t], after, during), exposed)
            older = after[:-1] * self._share
            after[:-1] -= older
            after[1:] += older
            recruits[t] = self._births(step, numbers[t], found)[0]
            after[0] += recruits[t]
        return Trajectory(steps, numbers, exposure, recruits)

    def _rates(self, step: MonthPlan, numbers: Floats) -> tuple[Found | None, Floats, Floats]:
        """Return the indices, the movement rates and M, and set M + F and the ageing."""
        found = self.indices.forward(step.ocean) if self.indices else None
        moves = self._motion.forward(step.ocean, found.movement if found else None)
        natural = self.natural.forward(step.ocean, numbers, found)
        np.dot(self.fishing.level.T, self.intensity(step), out=self._loss)
        self._loss += natural
        ageing_shares(self.classes.months, self._loss, self._share, self._d_share)
        return found, moves, natural

    def _births(
        self, step: MonthPlan, numbers: Floats, found: Found | None
    ) -> tuple[Floats, Floats, Floats]:
        """Return the recruits, their ceiling in perfect habitat, and the share of it reached."""
        most, share = self._ceiling * MONTH * self._area, np.ones(len(self._area))
        if not step.saturated:
            eggs = self._slope * (self.classes.maturity @ numbers) * self._per_area
            share = eggs / (self._ceiling + eggs)
        return most * share * (found.spawning if found else 1.0), most, share

    def reverse(
        self,
        path: Trajectory,
        d_after: Floats,
        d_exposure: Floats | None,
        d_fishing: tuple[Floats, Floats],
        g: Values,
        seed: Hook | None = None,
    ) -> Floats:
        """Return the gradient by a path's first numbers, given those by its last and its exposure.

        The gradients by the fleets' levels and intensities are added to `d_fishing`, and the rest
        to `g`. `finish` completes it.
        """
        n, size = self.shape
        d_moves, (d_loss, d_end, d_thermal, d_feeding) = (
            aligned_zeros(n, 4, size),
            aligned_zeros(4, n, size),
        )
        for t in reversed(range(len(path.steps))):
            step, numbers = path.steps[t], path.numbers[t]
            found, moves, _ = self._rates(step, numbers)
            gain = d_after[1:] - d_after[:-1]
            d_end[:] = d_after
            d_end[:-1] += self._share * gain
            for part in (d_moves, d_loss, d_thermal, d_feeding):
                part.fill(0.0)
            d_start = np.empty((n, size))
            seen = d_end if d_exposure is None else d_exposure[t]
            self._transport.run(
                Flow(moves, self._loss, numbers, self._end, self._end),
                d_exposure is not None,
                Flow(d_moves, d_loss, d_start, d_end, seen),
            )
            d_loss[:-1] += gain * self._d_share * self._end[:-1]
            d_fishing[0][:] += self.intensity(step) @ d_loss.T
            d_fishing[1][:, step.effort] += self.fishing.level @ d_loss * step.scale
            if seed is not None:
                seed(t, d_moves, d_loss)

            recruits, most, reached = self._births(step, numbers, found)
            g["recruitment.log_max"] += (d_after[0] * recruits) @ reached
            if not step.saturated:
                g["recruitment.log_slope"] += (d_after[0] * recruits) @ (1 - reached)
                each = self._slope * MONTH * (1 - reached) ** 2 * (found.spawning if found else 1.0)
                d_start += self.classes.maturity[:, None] * (d_after[0] * each)
            d_index = self._motion.adjoint(step.ocean, d_moves, g)
            d_found = Found(d_thermal, d_after[0] * most * reached, d_feeding, d_index)
            self.natural.adjoint(d_loss, d_found, d_start, g)
            if self.indices:
                self.indices.adjoint(d_found, g)
            d_after = d_start
        return d_after

    def finish(self, d_fishing: tuple[Floats, Floats], g: Values) -> None:
        """Add to `g` what `reverse` gathered elsewhere."""
        self.fishing.adjoint(*d_fishing, g)
        self._motion.finish(g)
