"""How far the stencil is from what one core can do."""

from functools import partial

import numba
import numpy as np

from benchmarks.common import Study, interleaved, paired_ratio, table
from benchmarks.report import Report
from gridmove.model.rates.movement import lattice_of
from gridmove.propagation.compiled import pin
from gridmove.propagation.cpu.stencil import ALL_TERMS, Inputs, advance, stretch_of
from gridmove.propagation.simd import WIDTH, add, aligned_zeros, fma, load, splat, store

# An update multiplies five coefficients by five values, two of which are still in registers.
_FMAS, _LOADS = 5, 8
_TERMS = 32
_compiled = numba.njit(_nrt=False)


@numba.njit(forceinline=True, _nrt=False)
def _six(x, i):
    three = load(x, i), load(x, i + WIDTH), load(x, i + 2 * WIDTH)
    return (*three, load(x, i + 3 * WIDTH), load(x, i + 4 * WIDTH), load(x, i + 5 * WIDTH))


@numba.njit(forceinline=True, _nrt=False)
def _fma_six(s, k):
    three = fma(s[0], k, k), fma(s[1], k, k), fma(s[2], k, k)
    return (*three, fma(s[3], k, k), fma(s[4], k, k), fma(s[5], k, k))


@numba.njit(forceinline=True, _nrt=False)
def _add_six(s, t):
    three = add(s[0], t[0]), add(s[1], t[1]), add(s[2], t[2])
    return (*three, add(s[3], t[3]), add(s[4], t[4]), add(s[5], t[5]))


@numba.njit(forceinline=True, _nrt=False)
def _keep(x, s):
    store(x, 0, add(add(add(s[0], s[1]), add(s[2], s[3])), add(s[4], s[5])))


@_compiled
def _six_chains(x, half, n):
    """Fill AVX2's registers with independent multiply-adds."""
    s, k = _six(x, 0), splat(half)
    for _ in range(n // (6 * WIDTH)):
        s = _fma_six(s, k)
    _keep(x, s)


@_compiled
def _twelve_chains(x, half, n):
    """Do the same for AVX-512, on which six chains would wait on each other."""
    s, t, k = _six(x, 0), _six(x, 6 * WIDTH), splat(half)
    for _ in range(n // (12 * WIDTH)):
        s, t = _fma_six(s, k), _fma_six(t, k)
    _keep(x, _add_six(s, t))


@_compiled
def _loads(x, n):
    s = _six(x, 0)
    for _ in range(n // len(x)):
        for i in range(0, len(x), 6 * WIDTH):
            s = _add_six(s, _six(x, i))
    _keep(x, s)


@_compiled
def _sweeps(lattice, coefficients, series, spare, weights, inputs, n):
    pinned, none, zero = pin(lattice), pin(inputs), np.int64(0)
    for _ in range(n):
        off = n < 0  # not a constant, so that this is the code that the likelihood runs
        advance(
            pinned, coefficients, series, stretch_of(0, len(series) - 1, 0, ALL_TERMS, False),
            spare, weights, off, spare, weights, off, none, zero,
        )  # fmt: skip


def _stencil(grid, updates: int):
    """Return a call that makes about this many updates of sea cells, and how many it makes."""
    lattice = lattice_of(grid)
    coefficients, series = aligned_zeros(5 * lattice.size), aligned_zeros(_TERMS + 1, lattice.size)
    coefficients[:], series[0] = 0.2, lattice.occupied
    spare, weights = aligned_zeros(1, lattice.size), np.zeros((1, _TERMS + 2))
    inputs = Inputs(np.zeros(1, np.int64), weights, spare)
    n = -(-updates // (_TERMS * grid.n_cells))
    call = partial(_sweeps, lattice, coefficients, series, spare[0], weights[0], inputs, n)
    return call, n * _TERMS * grid.n_cells


def run(study: Study, quick: bool) -> Report:
    small = aligned_zeros(36 * 6 * WIDTH)  # 14 kB, which stays in the first cache
    n = 30_000 * len(small)
    work = {
        "six": (partial(_six_chains, aligned_zeros(12 * WIDTH), 0.5, n), n),
        "twelve": (partial(_twelve_chains, aligned_zeros(12 * WIDTH), 0.5, n), n),
        "loads": (partial(_loads, small, n), n),
    }
    steps = (5.0, 2.5) if quick else (5.0, 2.5, 1.0, 0.5)
    work |= {step: _stencil(study.model(step).grid, n // 10) for step in steps}
    for call, _ in work.values():
        call()
    times = interleaved({name: call for name, (call, _) in work.items()}, 3 if quick else 15, 0.02)
    rates = {name: work[name][1] / time / 1e9 for name, time in times.items()}
    fmas, loads = np.maximum(rates["six"], rates["twelve"]), rates["loads"]
    limits = fmas / _FMAS, loads / _LOADS
    peaks = [
        [name, float(np.median(peak)), needs, float(np.median(peak)) / needs]
        for name, peak, needs in (("fused multiply-adds", fmas, _FMAS), ("loads", loads, _LOADS))
    ]
    rows = [
        [f"{step:g}°", float(np.median(rates[step]))]
        + [f"{paired_ratio(rates[step], limit):.0%}" for limit in limits]
        for step in steps
    ]
    parts = [
        "One core, in billions of doubles a second. The loads are aligned and from the first "
        f"cache. The stencil runs series of {_TERMS} terms, and only sea cells count as updates.",
        table(["measured peak of", "a second", "an update needs", "limit on updates"], peaks),
        table(["cell", "updates a second", "of the multiply-add limit", "of the load limit"], rows),
    ]
    return Report("\n\n".join(parts))
