"""One month of movement and death for every class, by the uniformization stencil, and back."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove._core.memory import require_memory
from gridmove.errors import ParameterError
from gridmove.model.rates.faces import bernoulli
from gridmove.population.ages.life import MONTH
from gridmove.propagation.compiled import kernel, least, most, pin
from gridmove.propagation.cpu import vectors
from gridmove.propagation.cpu.stencil import (
    ALL_TERMS,
    Inputs,
    add_gradient_sums,
    advance,
    drain_sums,
    fill_coefficients,
    rate_range,
    stretch_of,
)
from gridmove.propagation.lattice import Lattice
from gridmove.propagation.poisson import count_terms, instant_weights, probe_weights
from gridmove.propagation.simd import aligned_zeros
from gridmove.propagation.threads import run_ranges

# The share of a class that the cut series misplaces in a month. None of it is lost.
_TOLERANCE = 1e-12


class Flow(NamedTuple):
    """What goes into a month and what comes out, each by class, or the gradient by them."""

    moves: NDArray
    loss: NDArray
    start: NDArray
    end: NDArray
    exposure: NDArray  # the integral of the numbers over the month, in fish-years


class _Work(NamedTuple):
    series: NDArray
    coefficients: NDArray
    sums: NDArray
    weights: NDArray  # of the end, of the exposure, and spare
    seeds: NDArray
    slot: NDArray


@kernel
def _measure(lattice: Lattice, moves: NDArray, loss: NDArray, clock: NDArray) -> None:
    for c in range(len(clock)):
        clock[c] = rate_range(pin(lattice), moves[c], loss[c])[1] + 1e-3  # never 0


@kernel
def _carry(
    layout: Lattice,
    flow: Flow,
    d: Flow,
    clock: NDArray,
    work: _Work,
    first: int,
    stop: int,
    exposed: bool,
    back: bool,
) -> None:
    """Fill `flow.end`. If `back`, fill the gradient of the inputs, else perhaps the exposure."""
    lattice, series, ones = pin(layout), work.series, layout.occupied
    ending, during, spare = work.weights[0], work.weights[1], work.weights[2]
    inputs = pin(Inputs(work.slot, work.seeds, d.exposure))
    for c in range(first, stop):
        rate, end = clock[c], flow.end[c]
        n = count_terms(rate * MONTH, _TOLERANCE)[0]
        beyond = instant_weights(rate * MONTH, n, ending)
        ending[n] += beyond
        probe_weights(rate, 0.0, MONTH, n, during, spare)
        for k in range(n + 1):
            spare[n - k], work.seeds[0, n - k] = ending[k], during[k]
        work.slot[0] = -1 - c
        vectors.clear(end)
        vectors.set_product(series[0], 1.0, flow.start[c], ones)
        if back:  # the adjoint series runs from term n down to term 0
            vectors.set_product(series[n + 1], spare[0], d.end[c], ones)
        for way in range(1 + back):
            reverse = way == 1
            fill_coefficients(
                lattice, flow.moves[c], flow.loss[c], 0.0, rate, reverse, work.coefficients
            )
            advance(
                lattice, work.coefficients, series,
                stretch_of(way * (n + 1), n, 0, ALL_TERMS, False),
                d.end[c], spare, reverse, end, ending, not reverse, inputs, way * exposed,
            )  # fmt: skip
        vectors.add_product(end, ending[n], series[n], ones)
        vectors.set_product(end, 1.0, end, ones)
        if back:
            vectors.set_product(d.start[c], 1.0, series[2 * n + 1], ones)
            add_gradient_sums(lattice, series, np.int64(0), n + 1, n, work.sums)
            drain_sums(lattice, work.sums, rate, d.moves[c], d.loss[c])
        elif exposed:
            vectors.clear(flow.exposure[c])
            for k in range(n + 1):
                vectors.add_product(flow.exposure[c], during[k], series[k], ones)


class AgeTransport:
    """Runs the classes of a month, on several threads if the grid is large."""

    def __init__(self, lattice: Lattice, threads: int) -> None:
        self._lattice, self._threads = lattice, threads
        self._work: dict[int, _Work] = {}
        # At the limit, a fish crosses the whole grid within a month.
        self._most_jumps = max(2000.0, 2.0 * max(lattice.pitch, lattice.n_rows) ** 2)

    def run(self, flow: Flow, exposed: bool, d: Flow | None = None) -> None:
        """Fill `flow.end`, and if `exposed` the exposure.

        With `d`, set `d.start` and add to `d.moves` and `d.loss`, in place of the exposure.
        """
        clock = np.empty(len(flow.loss))
        _measure(self._lattice, flow.moves, flow.loss, clock)
        if not (jumps := clock.max() * MONTH) < self._most_jumps:
            raise ParameterError(
                f"The rates are too high to propagate: a fish would move or be lost {jumps:.3g} "
                "times in a month. Check for a huge diffusion, taxis, mortality or effort."
            )
        terms, back = count_terms(jumps, _TOLERANCE)[0] + 2, d is not None

        def work(first: int, stop: int) -> None:
            space = self._space(first, terms)
            _carry(self._lattice, flow, d or flow, clock, space, first, stop, exposed, back)

        run_ranges(work, len(clock), self._lattice.size, self._threads)

    def _space(self, worker: int, terms: int) -> _Work:
        if worker not in self._work or self._work[worker].seeds.size < terms:
            size, terms = self._lattice.size, terms * 3 // 2
            try:
                require_memory(16.0 * terms * size, "A month's series", "Use a coarser grid.")
            except MemoryError as error:
                raise ParameterError(str(error)) from None
            self._work[worker] = _Work(
                aligned_zeros(2 * terms, size),
                aligned_zeros(5 * size),
                aligned_zeros(5 * size),
                np.zeros((3, terms)),
                np.zeros((1, terms)),
                np.zeros(1, dtype=np.int64),
            )
        return self._work[worker]


@kernel
def ageing_shares(months: NDArray, loss: NDArray, share: NDArray, slope: NDArray) -> None:
    """Set the share of each class but the last that is in its final month, and its slope.

    This is exp(-n z) over the sum of exp(-i z) for i from 1 to n, for a monthly mortality z.
    """
    for c in range(len(share)):
        n, rates, shares, slopes = months[c], loss[c], share[c], slope[c]
        for i in range(len(rates)):
            z = least(most(rates[i] * MONTH, 1e-12), 600.0)
            one, whole = bernoulli(z), bernoulli(n * z)
            shares[i] = whole / (n * one)
            slopes[i] = shares[i] * ((one - whole) / z + 1.0 - n) * MONTH
