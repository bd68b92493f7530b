"""Compile an evaluation's kernels in two halves, which two processes can do side by side."""

import numpy as np

from gridmove._core.types import Floats
from gridmove.likelihood.grid.engine import GridEngine
from gridmove.likelihood.scores.multinomial import Multinomial
from gridmove.propagation.cpu.adjoint import Buffer, drain_buffer
from gridmove.propagation.cpu.forward import Operators
from gridmove.propagation.cpu.uniformization import Uniformization, measure_operators
from gridmove.propagation.lattice import make_lattice
from gridmove.propagation.schedule import NONE, Rates, ScheduleBuilder


def compile_propagation() -> None:
    """Compile the kernel that takes longest, by propagating a fish that stays in its one cell."""
    cell = np.zeros(1, dtype=np.int64)
    lattice = make_lattice((1, 1), cell, cell, np.full((4, 1), NONE), wraps=False)
    builder, size = ScheduleBuilder(), lattice.size
    leg = builder.legs(builder.trees(lattice.slots), NONE, 0, 1.0)
    builder.probes(leg, builder.terms(1), 1.0, 1.0, slot=lattice.slots)
    plan = builder.build(cell, cell)
    rates = Rates(*map(np.zeros, [(1, 4, size), (1, size), (1,), (1,), (0, 1)]))
    score = Multinomial(np.ones(1), plan.term_complement)
    Uniformization(lattice, plan, 1).evaluate(
        rates, Operators(np.ones(1), np.zeros(1)), score, None
    )


def compile_rates(engine: GridEngine, theta: Floats) -> None:
    """Compile the other kernels that this engine's value and gradient need."""
    rates = engine.rates(theta)
    ops = measure_operators(engine.lattice, engine.schedule, rates, 1)
    gradient, none = Rates(*map(np.zeros_like, rates)), np.zeros((0, 3), dtype=np.int64)
    buffer = Buffer(np.zeros((1, 1)), np.zeros((1, 1)), np.zeros_like(rates.log_shares))
    drain_buffer(engine.lattice, none, ops.rate, none.ravel(), buffer, gradient)
    engine.adjoint(gradient)
