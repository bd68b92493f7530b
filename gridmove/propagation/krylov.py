"""Arnoldi's method for exp(tA) x, with error control and substeps, on any sparse matrix."""

import math

import numpy as np
from numpy.typing import NDArray

from gridmove.propagation.batch import Batch
from gridmove.propagation.compiled import kernel, least, most, routine
from gridmove.propagation.cpu import vectors
from gridmove.propagation.simd import WIDTH, aligned_zeros, fma, load, splat, store
from gridmove.propagation.threads import run_ranges

_BASIS = 48
_CHECK_EVERY = 6
_TOLERANCE = 1e-15  # of the start's length, over the whole time


def trajectories(batch: Batch, starts: NDArray, times: NDArray, threads: int) -> NDArray:
    """Return exp(t A) x as (items, times, states). Items do not affect each other."""
    n_items, n = starts.shape
    out = np.zeros((n_items, len(times), n))
    padded = -(-n // WIDTH) * WIDTH

    def work(first: int, stop: int) -> None:
        space = aligned_zeros(_BASIS + 2, padded), np.zeros((_BASIS + 1, _BASIS + 1))
        small = np.zeros((3, _BASIS + 1))
        _solve(*batch, starts, times, out, *space, small, first, stop)

    run_ranges(work, n_items, 50 * n, threads)
    return out


@routine
def _add_multiple(out: NDArray, scale: float, x: NDArray) -> None:
    for i in range(0, len(out), WIDTH):
        store(out, i, fma(splat(scale), load(x, i), load(out, i)))


@routine
def _normalise(x: NDArray) -> float:
    length = math.sqrt(vectors.dot(x, x))
    if length > 0.0:
        for i in range(len(x)):
            x[i] /= length
    return length


@routine
def _restart(small: NDArray) -> None:
    for i in range(small.shape[1]):
        small[0, i] = 1.0 if i == 0 else 0.0


@routine
def _evolve(h: NDArray, m: int, time: float, small: NDArray) -> float:
    """Advance small[0] by the projected matrix, and return the greatest error estimate met.

    Element m gathers the residual, so it estimates the error of leaving basis vector m out.
    """
    y, term, following, norm = small[0], small[1], small[2], 0.0
    for i in range(m + 1):
        row = 0.0
        for j in range(m):
            row += abs(h[i, j])
        norm = most(norm, row)
    steps, worst = int(norm * time / 3.0) + 1, 0.0
    for _ in range(steps):
        for i in range(m + 1):
            term[i] = y[i]
        for k in range(1, 40):
            size = 0.0
            for i in range(m + 1):
                total = 0.0
                for j in range(most(i - 1, 0), m):
                    total += h[i, j] * term[j]
                following[i] = total * (time / steps / k)
            for i in range(m + 1):
                term[i] = following[i]
                y[i] += term[i]
                size = most(size, abs(term[i]))
            if size < 1e-19:
                break
        worst = most(worst, abs(y[m]))
    return worst


@kernel
def _solve(
    indptr: NDArray,
    indices: NDArray,
    data: NDArray,
    which: NDArray,
    starts: NDArray,
    times: NDArray,
    out: NDArray,
    basis: NDArray,
    h: NDArray,
    small: NDArray,
    first: int,
    stop: int,
) -> None:
    n, end, state = starts.shape[1], times[-1], basis[_BASIS + 1]
    for item in range(first, stop):
        values, now, done, step = data[which[item]], 0.0, 0, end
        for i in range(n):
            basis[0, i] = starts[item, i]
        scale = _normalise(basis[0])
        while done < len(times) and scale > 0.0:
            step, m, error = least(step, end - now), np.int64(0), math.inf
            while m < _BASIS and error > 1.0:
                new = basis[m + 1]
                for i in range(n):
                    total = 0.0
                    for entry in range(indptr[i], indptr[i + 1]):
                        total += values[entry] * basis[m, indices[entry]]
                    new[i] = total
                before = math.sqrt(vectors.dot(new, new))
                for j in range(m + 1):
                    h[j, m] = vectors.dot(new, basis[j])
                    _add_multiple(new, -h[j, m], basis[j])
                h[m + 1, m] = _normalise(new)
                m += 1
                if h[m, m - 1] <= 1e-16 * before:  # the basis holds the whole solution
                    h[m, m - 1], error, step = 0.0, 0.0, end - now
                elif m % _CHECK_EVERY == 0 and (step * before < 2000.0 or m == _BASIS):
                    step = least(step, 2000.0 / before)
                    _restart(small)
                    error = _evolve(h, m, step, small) / (_TOLERANCE * most(step / end, 1e-2))
            while error > 1.0:
                step *= 0.6
                _restart(small)
                error = _evolve(h, m, step, small) / (_TOLERANCE * most(step / end, 1e-2))

            # One basis gives every time asked for within the substep, and its end.
            until = end if step >= end - now else now + step
            _restart(small)
            while True:
                wanted = done < len(times) and times[done] <= until
                target = times[done] if wanted else until
                _evolve(h, m, target - now, small)
                now = target
                vectors.clear(state)
                for j in range(m + 1):
                    _add_multiple(state, small[0, j], basis[j])
                if not wanted:
                    break
                for i in range(n):
                    out[item, done, i] = scale * state[i]
                done += 1
            for i in range(n):
                basis[0, i] = state[i]
            scale, step = scale * _normalise(basis[0]), 1.5 * step
