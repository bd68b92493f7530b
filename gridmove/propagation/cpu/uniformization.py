"""The default propagator: uniformization on the compiled stencil, over a pool of threads."""

import math
import threading
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Floats, Ints
from gridmove.propagation.bessel import count_weights
from gridmove.propagation.compiled import kernel, pin
from gridmove.propagation.cpu import logspace
from gridmove.propagation.cpu.adjoint import (
    READ,
    READ_AND_SEED,
    SEED,
    Buffer,
    Shelf,
    drain_buffer,
    run_task,
)
from gridmove.propagation.cpu.forward import COLUMNS, Operators, Readings, Work
from gridmove.propagation.cpu.stencil import Inputs, rate_range
from gridmove.propagation.cpu.switching import stencil_length
from gridmove.propagation.cpu.tasks import split
from gridmove.propagation.lattice import Lattice
from gridmove.propagation.poisson import SMALLEST, count_terms
from gridmove.propagation.schedule import NONE, Rates, Schedule, owners
from gridmove.propagation.seeding import Score
from gridmove.propagation.simd import aligned_zeros
from gridmove.propagation.threads import run_ranges, run_tasks

_KEPT_BYTES = 4 << 20  # series kept for the adjoint; beyond the cache, recomputing is quicker
_SHELF_BYTES = 256 << 20  # states of held trees, which spare them a second forward pass
_STRIDE_BYTES = 128 << 10
_zeros = partial(aligned_zeros, own_pages=True)  # for what a fit frees and makes again


class Uniformization:
    """Evaluates a schedule with no negative term, so that tiny probabilities stay accurate.

    How trees are split into tasks, and the order in which their gradients are added, depend only
    on the schedule. The result is therefore the same to the bit for any number of threads.

    `slack` multiplies every bound on an error. Without `chebyshev`, every leg is uniformized.
    `steps` counts those of the last forward passes, by uniformization and by the Chebyshev series.
    `op_layer`, each operator's layer of time, lets trees share work. It changes no term.
    """

    def __init__(
        self,
        lattice: Lattice,
        schedule: Schedule,
        threads: int,
        slack: float = 1.0,
        chebyshev: bool = True,
        op_layer: Ints | None = None,
    ) -> None:
        self.lattice, self.schedule = lattice, schedule
        self._slack, self._chebyshev = float(slack), chebyshev
        self.tasks = split(schedule, lattice.size, lattice.behaviours, op_layer)
        self.threads = min(threads, len(self.tasks.trees))
        used = self.tasks.ops
        self._task_ops = np.column_stack([used, schedule.op_move[used], schedule.op_loss[used]])
        self._work: dict[int, Work] = {}
        self._buffers: list[Buffer] = []
        self._held = schedule.tree_held[self.tasks.trees[:, 0]]
        limits = schedule.tree_legs
        rows = np.diff(limits) * schedule.tree_held
        needed = 8 * lattice.size * np.cumsum(rows)[self.tasks.convoy_end - 1]
        shelved = schedule.tree_held & (needed <= _SHELF_BYTES)
        self._shelf_first = np.where(shelved, np.cumsum(rows) - rows, NONE)
        self._shelf_rows = int(rows[shelved].sum())
        readers = np.diff(schedule.leg_readers)
        dense = owners(schedule.leg_readers)[schedule.reader_slot == NONE]
        self._most_legs = int(np.max(limits[self.tasks.convoy_end] - limits[:-1]))
        self._most_readers = int(readers.max(initial=1))
        self._most_dense = int(np.bincount(dense, minlength=1).max(initial=1))
        self._most_ops = int(np.diff(self.tasks.op_limits).max())
        self._most_rows = int(np.diff(self.tasks.row_limits).max(initial=1))

    def memory(self, jumps: float) -> float:
        """Return the bytes needed if a leg has up to this many jumps on average."""
        steps = jumps + 8 * math.sqrt(jumps) + 20
        vectors = steps + self._most_legs + self._most_dense + 37
        buffer = 5 * self._most_ops + self._most_rows
        each = 8.0 * self.lattice.size * (vectors + 2 * buffer) + 8.0 * steps * self._most_readers
        return self.threads * (each + _KEPT_BYTES) + 8.0 * self.lattice.size * self._shelf_rows

    def release(self) -> None:
        """Give back the memory that is kept between evaluations."""
        self._work, self._buffers = {}, []
        self.__dict__.pop("_shelf", None)

    def evaluate(
        self,
        rates: Rates,
        ops: Operators,
        score: Score,
        gradient: Rates | None,
        ceiling: float = math.inf,
    ) -> Floats:
        """Return log S for each term, and add the score's gradient to `gradient` if given."""
        lattice, plan = self.lattice, self.schedule
        n_probes, n_terms = len(plan.probe_term), len(plan.terms)
        arrays = [*np.empty((3, n_probes)), *np.empty((3, n_terms)), np.empty(n_terms, bool)]
        found, self.steps = Readings(*arrays), np.zeros(2, dtype=np.int64)
        run = partial(self._run, rates, ops, score, found, rates if gradient is None else gradient)
        if gradient is None:
            run(np.arange(len(self.tasks.trees)), READ)
        else:
            run(np.flatnonzero(self._held), READ)
            run(np.flatnonzero(~self._held), READ_AND_SEED)
        sums = found.log_sums.copy(), found.log_errors, found.unresolved
        log_sums = logspace.rescue(lattice, plan, rates, ops, *sums, score, gradient, ceiling)
        if gradient is not None and self._held.any():
            found.slopes[:] = score.slopes(log_sums)
            run(np.flatnonzero(self._held), SEED)
        return log_sums

    def _run(
        self,
        rates: Rates,
        ops: Operators,
        score: Score,
        found: Readings,
        gradient: Rates,
        chosen: Ints,
        job: int,
    ) -> None:
        """Do a job for some tasks, and add their gradients in their order."""
        lattice, plan, tasks, numbers = self.lattice, self.schedule, self.tasks, chosen.tolist()
        if not numbers:
            return
        jumps = float(np.max(ops.rate[plan.leg_op] * plan.leg_time))
        longest = max(count_terms(jumps, SMALLEST)[0], count_weights(jumps)) + 4
        rule, shelf = score.rule, self._shelf
        # Taken out of `self`, so that an interrupted run leaves no half-filled buffer behind.
        free, self._buffers = self._buffers, []
        finished: dict[int, Buffer] = {}
        turn, draining, choosing = 0, threading.Lock(), threading.Lock()

        def drain() -> None:
            nonlocal turn
            while turn in finished:
                buffer = finished.pop(turn)
                own = slice(numbers[turn], numbers[turn] + 2)
                used = self._task_ops[slice(*tasks.op_limits[own])]
                rows = tasks.rows[slice(*tasks.row_limits[own])]
                drain_buffer(lattice, used, ops.rate, rows, buffer, gradient)
                free.append(buffer)
                turn += 1

        def work(worker: int, place: int) -> None:
            space = self._workspace(worker, longest)
            with choosing:
                buffer = self._take_buffer(free, numbers[place])
            run_task(
                lattice, plan, rates, ops, space, found, tasks, buffer, gradient,
                shelf, rule, score.table, numbers[place], job,
            )  # fmt: skip
            if job == READ:
                free.append(buffer)
                return
            finished[place] = buffer
            if draining.acquire(blocking=False):
                try:
                    drain()
                finally:
                    draining.release()

        run_tasks(work, len(numbers), self.threads)
        drain()
        self._buffers = free
        for space in self._work.values():
            self.steps += space.steps
            space.steps[:] = 0

    @cached_property
    def _shelf(self) -> Shelf:
        first, rows = self._shelf_first, self._shelf_rows
        states = _zeros(max(rows, 1), self.lattice.size)
        return Shelf(first, states, np.zeros((rows, COLUMNS)))

    def _take_buffer(self, free: list[Buffer], task: int) -> Buffer:
        """Take the smallest free buffer that will do, so that few grow to the largest size."""
        lattice, tasks = self.lattice, self.tasks
        n_ops, n_rows = (x[task + 1] - x[task] for x in (tasks.op_limits, tasks.row_limits))
        sizes = [(len(x.sums), len(x.rows), j) for j, x in enumerate(free)]
        if fitting := [size for size in sizes if size[0] >= n_ops and size[1] > n_rows]:
            return free.pop(min(fitting)[2])
        if sizes:  # the largest is replaced
            old = free.pop(max(sizes)[2])
            n_ops, n_rows = max(n_ops, len(old.sums)), max(n_rows, len(old.rows) - 1)
            del old
        sums = _zeros(n_ops, stencil_length(lattice))
        rows = _zeros(n_rows + 1, lattice.size)
        return Buffer(sums, rows, np.zeros(lattice.behaviours))

    def _workspace(self, worker: int, longest: int) -> Work:
        if worker not in self._work or self._work[worker].longest < longest:
            size, legs, longest = self.lattice.size, self._most_legs, longest + longest // 4
            readers = self._most_readers
            self._work[worker] = Work(
                series=_zeros(2 * longest + _KEPT_BYTES // (8 * size), size),
                longest=longest,
                stride=8 * max(_STRIDE_BYTES // (64 * size), 1),
                coefficients=aligned_zeros(2, stencil_length(self.lattice)),
                loaded=np.zeros(2, dtype=np.int64),
                base=np.zeros(1, dtype=np.int64),
                states=_zeros(legs, size),
                spare=aligned_zeros(2, size),
                weights=np.zeros((3, longest)),
                inputs=Inputs(
                    np.zeros(readers, dtype=np.int64),
                    np.zeros((readers, longest)),
                    aligned_zeros(self._most_dense + 1, size),
                ),
                readers=np.zeros((readers, 2)),
                legs=np.zeros((legs, COLUMNS)),
                kept=np.zeros(legs, dtype=np.int64),
                free=np.zeros(1, dtype=np.int64),
                slack=self._slack,
                chebyshev=self._chebyshev,
                steps=np.zeros(2, dtype=np.int64),
            )
        return self._work[worker]


def measure_operators(lattice: Lattice, plan: Schedule, rates: Rates, threads: int) -> Operators:
    """Return each operator's greatest total rate and least loss."""
    count = lattice.behaviours
    if rates.switching.shape != (count, count) or rates.log_shares.shape != (count,):
        raise ValueError(f"The rates need switching and log_shares for {count} behaviours.")
    ops = Operators(*np.empty((2, len(plan.op_move))))

    def work(start: int, stop: int) -> None:
        _measure(lattice, plan.op_move, plan.op_loss, rates, ops, start, stop)

    run_ranges(work, len(plan.op_move), lattice.size // 4, threads)
    ops.rate[:] += rates.switching.sum(axis=1).max()
    return ops


@kernel
def _measure(
    lattice: Lattice,
    op_move: NDArray,
    op_loss: NDArray,
    rates: Rates,
    ops: Operators,
    start: int,
    stop: int,
) -> None:
    for op in range(start, stop):
        least, most = rate_range(pin(lattice), rates.moves[op_move[op]], rates.rows[op_loss[op]])
        ops.least_loss[op] = least + rates.deaths[op]
        ops.rate[op] = most + rates.deaths[op] + 1e-3  # never 0, even where nothing happens
