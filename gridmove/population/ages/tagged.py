"""The likelihood of tags that move and die at the rates of their age class in the population."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from gridmove._core.calendar import DAYS_PER_YEAR, month_middle
from gridmove._core.types import Floats, Ints
from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.likelihood.grid.engine import GridEngine
from gridmove.likelihood.observations.study import Observations
from gridmove.likelihood.start import start_values
from gridmove.model.model import Model
from gridmove.population.ages.habitat import Values
from gridmove.population.ages.stock_like import StockLike
from gridmove.propagation.cpu.uniformization import Uniformization
from gridmove.propagation.schedule import Rates
from gridmove.propagation.simd import aligned_zeros
from gridmove.stats.optimise import Evaluation

# The tags' own movement and M are not used: the population's take their place.
_UNUSED = {"log_diffusion": 0.0, "log_M": -1e3}


@dataclass(frozen=True, eq=False)
class _Aged(Model):
    """A model in which a fish has the length of the age class that it has grown into."""

    stock: Any = field(default=None, kw_only=True)

    @property
    def uses_length(self) -> bool:
        return True

    @property
    def time_spans(self) -> list[tuple[str, float, float]]:
        return self.stock.time_spans

    def length_state(self, length: Floats, released: Floats, months: Ints) -> Floats:
        days = np.maximum(month_middle(months) - released, 0)
        grown = self.stock.fishery.growth.grow(length, days / DAYS_PER_YEAR)
        return self.stock.classes.length[self.stock.classes.holding(grown)]


def observations(stock: StockLike, tags: Tags | None, tracks: Tracks | None) -> Observations:
    """Sort tags and tracks into cohorts that pass through the same age classes."""
    settings = {part.name: getattr(stock.model, part.name) for part in fields(Model)}
    settings |= dict.fromkeys(("taxis", "diffusion", "advection"))
    settings["mortality"] = replace(stock.fishery, natural=None)
    return Observations(_Aged(**settings, stock=stock), tags, tracks)


class TagEngine(GridEngine):
    """Each operator takes its movement and its map of M from one class in one month.

    Give `watch` to the population's run, then call `share`, then give `seed` to its reverse run.
    """

    def __init__(self, stock: StockLike, data: Observations, threads: int) -> None:
        start, scales = start_values(data)
        self.starts = dict(zip(data.names, zip(start, scales, strict=True), strict=True))
        self.own_names = [x for x in data.names if x not in stock.names and x not in _UNUSED]
        super().__init__(data, "uniformization", threads, start)
        assert self.losses is not None
        ops, self._fishing_row = self.losses.ops, self.schedule.op_loss
        n, self._n_rows = len(ops.month), len(self.losses.catches.row_op)
        self._class = np.searchsorted(stock.classes.length, ops.length)
        self._in_month = [np.flatnonzero(ops.month == month) for month in stock.months]
        self._moves = aligned_zeros(n, 4, self.lattice.size)
        self._rows = aligned_zeros(self._n_rows + n, self.lattice.size)
        own = np.arange(n)
        self.schedule = self.schedule._replace(op_move=own, op_loss=self._n_rows + own)
        self._propagator = Uniformization(self.lattice, self.schedule, threads)
        self._natural = np.zeros((n, self.lattice.size))

    def watch(self, t: int, moves: Floats, natural: Floats) -> None:
        """Take the rates of the t-th month."""
        ops = self._in_month[t]
        self._moves[ops] = moves[self._class[ops]]
        self._natural[ops] = natural[self._class[ops]] * self.lattice.occupied

    def rates(self, theta: Floats) -> Rates:
        """Return the population's rates, with the tags' own fishing and shedding."""
        own = super().rates(theta)
        self._rows[: self._n_rows] = own.rows
        self._rows[self._n_rows :] = own.rows[self._fishing_row] + self._natural
        return own._replace(moves=self._moves, rows=self._rows)

    def adjoint(self, d: Rates) -> Floats:
        """Keep the gradient by the population's rates, and return that by the tags' own."""
        self._d_moves, self._d_natural = d.moves, d.rows[self._n_rows :]
        rows = d.rows[: self._n_rows]
        np.add.at(rows, self._fishing_row, self._d_natural)
        return super().adjoint(
            d._replace(moves=np.zeros(self.movement.state.moves.shape), rows=rows)
        )

    def share(self, p: Values, g: Values | None, ceiling: float) -> Floats:
        """Return the tags' terms, and add to `g` the gradient that bypasses the population."""
        values = p | _UNUSED
        theta = np.array([values[name] for name in self.data.names])
        result: Evaluation = self.evaluate(theta, g is not None, ceiling)
        if g is not None and result.gradient is not None:
            for name, slope in zip(self.data.names, result.gradient, strict=True):
                if name not in _UNUSED:
                    g[name] += slope
        return result.terms

    def seed(self, t: int, d_moves: Floats, d_natural: Floats) -> None:
        """Add the tags' gradient by the rates of the t-th month."""
        for op in self._in_month[t]:
            d_moves[self._class[op]] += self._d_moves[op]
            d_natural[self._class[op]] += self._d_natural[op]
