"""The launches that take a batch of trees forward and back, and the memory that they use."""

import math
from typing import Any

import numpy as np

from gridmove._core.types import Floats
from gridmove.propagation.cpu.forward import WINDOW_ERROR, Operators
from gridmove.propagation.cuda.device import Device, Struct
from gridmove.propagation.cuda.strands import Strands, TreeBatch, require
from gridmove.propagation.lattice import Lattice, spread, switches
from gridmove.propagation.poisson import count_terms
from gridmove.propagation.schedule import Rates, Schedule

_MOST_BLOCKS = 512  # enough to fill any GPU. Each block takes one strand after another
_FEWEST_THREADS, _MOST_THREADS = 32, 512
_SERIES_SHARE = 0.8  # of the memory that the states and parts leave


class Resident:
    """A schedule on the device, with the sizes that its launches need."""

    def __init__(
        self, device: Device, lattice: Lattice, plan: Schedule, rates: Rates, free: float
    ) -> None:
        self.device, self.lattice, self.plan = device, lattice, plan
        self.strands = Strands(lattice, plan, len(rates.moves), len(rates.rows), free)
        fields = self.strands.fields
        self.struct = device.struct("Plan", **fields)
        self.strand_tree, self.states, self.sides = map(
            fields.__getitem__, ("strand_tree", "states", "sides")
        )
        first = plan.reader_probes[plan.leg_readers]
        dense = plan.reader_probes[plan.leg_readers[:-1] + fields["leg_dense"]] - first[:-1]
        self.most_probes, self.most_dense = int(np.diff(first).max()), int(dense.max())
        wanted = 1 << (self.states // 4).bit_length()  # two to four states for each thread
        self.threads = min(max(wanted, _FEWEST_THREADS), _MOST_THREADS)


class _Bundle:
    """Named arrays side by side on the device, so that they come back in one copy."""

    def __init__(self, device: Device, **sizes: int) -> None:
        limits = np.cumsum([0, *sizes.values()]).tolist()
        self._device, self._all = device, device.zeros(limits[-1])
        self._cuts = limits[1:-1]
        self.arrays = {name: self._all[limits[j] : limits[j + 1]] for j, name in enumerate(sizes)}

    def get(self) -> list[Floats]:
        return np.split(self._device.get(self._all), self._cuts)


class Sweeps:
    """One evaluation on the device: its rates, what it finds, and the states of one batch."""

    def __init__(self, resident: Resident, rates: Rates, ops: Operators, wanted: bool) -> None:
        self._resident, self._device = resident, resident.device
        device, lattice, plan = resident.device, resident.lattice, resident.plan
        self._jumps = ops.rate[plan.leg_op] * plan.leg_time
        self._pairs = switches(lattice)[1]
        turns = spread(lattice, rates.switching[self._pairs])
        self._rates = device.struct(
            "Rates",
            moves=device.put(rates.moves),
            rows=device.put(rates.rows),
            turns=turns,
            deaths=rates.deaths,
            log_scales=rates.log_scales,
            shares=np.exp(rates.log_shares),
            rate=ops.rate,
            least_loss=ops.least_loss,
            factors=rates.log_windows,
            log_peaks=device.empty(2 * len(rates.log_windows)),
        )
        device.launch("fill_windows", 2 * len(rates.log_windows), resident.struct, self._rates)

        legs, probes, terms = len(plan.leg_op), len(plan.probe_term), len(plan.terms)
        self._sums = _Bundle(
            device, log_sums=terms, log_errors=terms, window_errors=len(resident.strand_tree)
        )
        sizes = {
            "d_vectors": rates.moves.size + rates.rows.size + turns.size,
            "d_deaths": legs,
            "d_scales": probes,
            "d_margins": len(resident.strands.margin_window) * (lattice.n_rows + lattice.block),
            "d_shares": len(resident.strand_tree) * lattice.behaviours,
        }
        self._gradient = _Bundle(device, **{name: wanted * n for name, n in sizes.items()})
        self._found = device.struct(
            "Found",
            steps=device.empty(legs, np.int64),
            **{name: device.empty(legs) for name in ("mass", "level", "error")},
            **{name: device.empty(probes) for name in ("values", "log_units", "bounds")},
            **self._sums.arrays,
            **self._gradient.arrays,
        )
        self._ends: Any = None

    def hold(self, batch: TreeBatch) -> None:
        """Make room for the states of a batch, in place of any others."""
        self._ends = None  # frees the old ones first
        self._ends = self._device.empty(
            (batch.legs.stop - batch.legs.start) * self._resident.states
        )

    def forward(self, batch: TreeBatch, tolerance: Floats) -> None:
        """Run those of a batch's trees that have a tolerance above 0, and add up their terms."""
        own, device, asked = self._resident, self._device, tolerance[batch.trees]
        work, blocks = self._work(batch, asked[asked > 0].min(), tolerance=tolerance)
        for strands, _, _ in batch.launches:
            device.launch_blocks(
                "run_forward", min(blocks, len(strands)), own.threads, strands.start, strands.stop,
                WINDOW_ERROR, own.struct, self._rates, self._found, work,
            )  # fmt: skip
        first = batch.terms.start
        device.launch("add_up_terms", batch.terms.stop - first, first, own.struct, self._found)

    def sums(self) -> list[Floats]:
        """Wait for each term's log S and log error, and each strand's worst error of a window."""
        return self._sums.get()

    def adjoint(self, batch: TreeBatch, tolerance: Floats, slopes: Floats) -> None:
        """Run a batch back from the slopes by each log S. Its states must be on the device."""
        own, device = self._resident, self._device
        work, blocks = self._work(batch, tolerance[batch.trees].min(), slopes=slopes)
        for strands, parts, targets in reversed(batch.launches):
            vectors = device.zeros(len(parts) * own.states)
            device.launch_blocks(
                "run_adjoint", min(blocks, len(strands)), own.threads, strands.start, strands.stop,
                parts.start, vectors, own.struct, self._rates, self._found, work,
            )  # fmt: skip
            device.launch(
                "gather", len(targets) * own.states, targets.start, parts.start, vectors,
                own.struct, self._found,
            )  # fmt: skip
            del vectors  # frees them before the next are made

    def add_gradient(self, gradient: Rates) -> None:
        """Wait for the gradient, and add it to `gradient`."""
        own, lattice, plan = self._resident, self._resident.lattice, self._resident.plan
        vectors, deaths, scales, margins, shares = self._gradient.get()
        moves, rows, turns = np.split(vectors, np.cumsum([gradient.moves.size, gradient.rows.size]))
        gradient.moves[:] += moves.reshape(gradient.moves.shape)
        gradient.rows[:] += rows.reshape(gradient.rows.shape)
        gradient.deaths[:] += np.bincount(plan.leg_op, deaths, len(gradient.deaths))
        gradient.log_scales[plan.probe_scale] += scales
        margins = margins.reshape(-1, lattice.n_rows + lattice.block)
        np.add.at(gradient.log_windows, own.strands.margin_window, margins)
        if lattice.behaviours > 1:
            turns = turns.reshape(-1, lattice.size)[:, lattice.slots]
            np.add.at(gradient.switching, self._pairs, turns)
            gradient.log_shares[:] += shares.reshape(-1, lattice.behaviours).sum(axis=0)

    def _work(
        self,
        batch: TreeBatch,
        tightest: float,
        tolerance: Floats | None = None,
        slopes: Floats | None = None,
    ) -> tuple[Struct, int]:
        """Return the memory of a pass, which is an adjoint if it has slopes, and its blocks."""
        own, device, back = self._resident, self._device, slopes is not None
        # One term to spare, as the device may round otherwise.
        width = stride = count_terms(float(self._jumps[batch.legs].max()), tightest)[0] + 2
        blocks = min(max(len(launch.strands) for launch in batch.launches), _MOST_BLOCKS)
        afters = device.zeros(back * (batch.strands.stop - batch.strands.start) * own.states)
        parts = back * max(len(launch.parts) for launch in batch.launches)
        free = _SERIES_SHARE * (device.free_bytes() - 8 * parts * own.states)

        def room() -> int:
            vectors = own.sides + 3 + own.most_dense
            if back:
                vectors = 2 * vectors - 2 + stride + -(-width // stride)
            return 2 * (own.most_probes + 1) * width + vectors * own.states

        # Checkpoints cost one more pass through the series, which is better than idle processors.
        if 8 * blocks * (room() + own.states) > free:
            stride = math.isqrt(width) + 1
        require(8 * (room() + own.states), free, "One month's series")
        blocks = min(blocks, int(free / (8 * (room() + own.states))))
        work = device.struct(
            "Work",
            first_leg=batch.legs.start,
            first_strand=batch.strands.start,
            width=width,
            stride=stride,
            most_probes=own.most_probes,
            most_dense=own.most_dense,
            room=room(),
            tolerance=tolerance,
            slopes=slopes,
            ends=self._ends,
            afters=afters,
            scratch=device.empty(blocks * room()),
            reader_at=device.empty(back * blocks * own.states, np.int64),
        )
        return work, blocks
