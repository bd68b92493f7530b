"""Uniformization on a GPU. The host only judges the errors, and asks the score for its slopes."""

import math

import numpy as np

from gridmove._core.types import Floats
from gridmove.propagation.cpu import logspace
from gridmove.propagation.cpu.forward import FORWARD_ERROR, WINDOW_ERROR, Operators
from gridmove.propagation.cuda.device import Device
from gridmove.propagation.cuda.strands import TreeBatch, require
from gridmove.propagation.cuda.sweeps import Resident, Sweeps
from gridmove.propagation.lattice import Lattice
from gridmove.propagation.poisson import SMALLEST
from gridmove.propagation.schedule import Rates, Schedule, owners, subset
from gridmove.propagation.seeding import Score

_FIRST_TOLERANCE = 1e-15  # for each leg. A backward tree's values are chances, so it suffices there


class Cuda:
    """Evaluates a schedule that stays on the device from the first evaluation on."""

    def __init__(self, lattice: Lattice, schedule: Schedule) -> None:
        self.device, self.lattice, self.schedule = Device(), lattice, schedule
        # Held trees go first, so that they are read before any tree is run back.
        self._plan, self._terms = subset(schedule, np.argsort(~schedule.tree_held, kind="stable"))
        self._term_tree = owners(self._plan.tree_terms)
        self._resident: Resident | None = None

    def memory(self, jumps: float) -> float:
        """Return the bytes needed on the host, which do not depend on the jumps in a leg."""
        plan = self.schedule
        rows = max(row.max(initial=0) for row in (plan.op_loss, plan.leg_source, plan.reader_row))
        gradient = (4 * (plan.op_move.max() + 1) + rows + 1) * self.lattice.size
        return 8.0 * float(gradient + 60 * len(plan.leg_op) + 40 * len(plan.probe_term))

    def evaluate(
        self,
        rates: Rates,
        ops: Operators,
        score: Score,
        gradient: Rates | None,
        ceiling: float = math.inf,
    ) -> Floats:
        """Return log S for each term, and add the score's gradient to `gradient` if given."""
        resident, n_terms = self._settle(rates), len(self._terms)
        sweeps, batches = (
            Sweeps(resident, rates, ops, gradient is not None),
            resident.strands.batches,
        )
        tolerance = np.full(len(self._plan.tree_origin), _FIRST_TOLERANCE)
        # Until a term is read, the score is shown some chance for it, and its slope is not used.
        log_sums, log_errors = np.full((2, n_terms), -1.0)
        unresolved, waiting = np.zeros(n_terms, dtype=bool), []

        def run_back(batch: TreeBatch) -> None:
            slopes = np.where(~unresolved & (log_sums > -np.inf), score.slopes(log_sums), 0.0)
            sweeps.adjoint(batch, tolerance, slopes[self._terms])

        for batch in batches:
            own = self._terms[batch.terms]
            log_sums[own], log_errors[own], over = self._read(resident, sweeps, batch, tolerance)
            unresolved[own] = over > 1
            if batch is batches[-1] or self._plan.tree_held[batch.trees].any():
                waiting.append(batch)
            elif gradient is not None:
                run_back(batch)
        found = log_sums, log_errors, unresolved, score, gradient, ceiling
        log_sums = logspace.rescue(self.lattice, self.schedule, rates, ops, *found)
        if gradient is not None:
            for batch in reversed(waiting):
                if batch is not batches[-1]:  # its states had to make room
                    sweeps.hold(batch)
                    sweeps.forward(batch, tolerance)
                run_back(batch)
            sweeps.add_gradient(gradient)
        return log_sums

    def _settle(self, rates: Rates) -> Resident:
        """Put the schedule on the device, and again if its batches have lost their room."""
        plan, free = self._plan, self.device.free_bytes()
        needed = 2 * sum(part.nbytes for part in rates)  # with their gradient
        needed += 8 * (6 * len(plan.leg_op) + 3 * len(plan.probe_term) + 3 * len(plan.terms))
        require(needed, free, "The rates")
        if self._resident is None or self._resident.strands.memory > 0.8 * (free - needed):
            self._resident = None
            self._resident = Resident(self.device, self.lattice, plan, rates, free - needed)
        return self._resident

    def _read(
        self, resident: Resident, sweeps: Sweeps, batch: TreeBatch, tolerance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Run a batch, and tighten the tolerance of its trees until they are accurate.

        Return each term's log S, its log error, and how many times too large that error is.
        """
        again = np.ones(len(tolerance), dtype=bool)
        sweeps.hold(batch)
        while again.any():
            sweeps.forward(batch, tolerance * again)
            log_sums, log_errors, windows = sweeps.sums()
            log_sums, log_errors = log_sums[batch.terms], log_errors[batch.terms]
            # Errors in log(1 - S) are absolute, and far below the first tolerance's reach.
            size = np.where(self._plan.term_complement[batch.terms], 0.0, log_sums)
            with np.errstate(invalid="ignore"):
                over = np.nan_to_num(np.exp(np.minimum(log_errors - size, 650))) / FORWARD_ERROR
            excess, trees = np.zeros(len(tolerance)), resident.strand_tree[batch.strands]
            np.maximum.at(excess, self._term_tree[batch.terms], over)
            np.fmax.at(excess, trees, windows[batch.strands] / WINDOW_ERROR)
            again = (excess > 1) & (tolerance > SMALLEST)
            # A probe that the series has not reached yet says nothing of how far there is to go.
            factor = np.maximum(0.2 / excess[again], np.minimum(tolerance[again], 1e-10))
            tolerance[again] = np.maximum(tolerance[again] * factor, SMALLEST)
        return log_sums, log_errors, over
