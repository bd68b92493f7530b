"""Weights of the Chebyshev series, which needs about the square root of uniformization's terms.

With P = I + Q / L and a_k = exp(-L t) I_k(L t), exp(tQ) = a_0 + 2 * sum of a_k T_k(P). See Tal-Ezer
and Kosloff (1984), "An accurate and efficient scheme for propagating the time dependent
Schrodinger equation". The a_k are the chances of a simple random walk, and the integral of a_k over
L t is twice the mean of that walk's excess over k.
"""

import math

from numpy.typing import NDArray

from gridmove.propagation.compiled import kernel, least, most, routine

FINEST = 1e-19  # the least tolerance for which the weights are computed far enough


@kernel
def count_weights(mean: float) -> int:
    """Return a k beyond which every a_k is under 1e-22."""
    return int(10.0 * math.sqrt(mean)) + 12


@routine
def _walk(mean: float, integral: bool, out: NDArray) -> tuple[int, float]:
    """Fill `out` with each a_k or its integral, by Miller's recurrence.

    Return how many there are, and the factor that they still need.
    """
    count, step = count_weights(mean), 2.0 / most(mean, 1e-25)
    here, above, tail, excess = 1e-280, 0.0, 0.0, 0.0
    for k in range(count - 1, -1, -1):
        tail += here
        excess += tail
        here, above = (k + 1) * step * here + above, here
        out[k] = 2.0 * excess if integral else here
    return count, 1.0 / (here + 2.0 * tail)


@routine
def count_steps(mean: float, tolerance: float, spare: NDArray) -> tuple[int, float, float]:
    """Return the least n at which the integral of a_n is within `tolerance`.

    Also return that integral, and the sum of those from n on. They bound what a cut at n misses.
    """
    n, scale = _walk(mean, mean >= 0.0, spare)
    rest = 0.0
    while n > 2 and (spare[n - 1] * scale <= tolerance or rest == 0.0):
        n -= 1
        rest += spare[n]
    return n, spare[n] * scale, rest * scale


@routine
def chebyshev_weights(
    rate: float, start: float, end: float, n: int, out: NDArray, spare: NDArray
) -> float:
    """Set the weights of an instant, or if `end` is after `start`, of the integral between them.

    Return the sum of an instant's weights beyond term n.
    """
    integral, beyond = end > start, 0.0
    for k in range(n + 1):
        out[k] = 0.0
    for side in range(2 if integral and start > 0.0 else 1):
        count, scale = _walk(rate * (start if side else end), integral, spare)
        scale *= (-2.0 if side else 2.0) / (rate if integral else 1.0)
        for k in range(least(count, n + 1)):
            out[k] += scale * spare[k]
        for k in range(n + 1, count):
            beyond += scale * spare[k]
    out[0] *= 0.5
    return beyond
