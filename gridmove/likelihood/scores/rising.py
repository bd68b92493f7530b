"""Logs of rising factorials, less their limits, accurate for any size of their base."""

import math

from gridmove.propagation.compiled import inline, kernel

_STIRLING_FROM = 16.0  # from here, five terms of Stirling's series are exact to rounding
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_FAR = 600.0


@inline
def _step(log_base: float, step: float) -> tuple[float, float]:
    """Return log(1 + step / base), and step / (base + step)."""
    if step <= 0.0:
        return 0.0, 0.0
    x = math.log(step) - log_base
    small = math.exp(-abs(x))
    if x > 0.0:
        return x + math.log1p(small), 1.0 / (1.0 + small)
    return math.log1p(small), small / (1.0 + small)


@inline
def _stirling(inverse: float, count: float) -> tuple[float, float]:
    """Return the sum of log(1 + j / z) for j below `count`, and its slope by log z, given 1 / z."""
    t = count * inverse
    log_ratio = math.log1p(t)
    if t < 0.01:  # (log(1 + t) - t) / t, which would cancel
        bend = 0.0
        for power in range(9, 1, -1):
            bend = -t * (bend + 1.0 / power)
    else:
        bend = log_ratio / t - 1.0
    value = count * bend + (count - 0.5) * log_ratio
    slope = count * bend + 0.5 * t / (1.0 + t)
    power, scale = 1, inverse
    for coefficient in _STIRLING:
        value += coefficient * scale * math.expm1(-power * log_ratio)
        slope -= power * coefficient * scale * math.expm1(-(power + 1) * log_ratio)
        power, scale = power + 2, scale * inverse * inverse
    return value, slope


@kernel
def log_rise(log_base: float, before: float, count: float) -> tuple[float, float, float]:
    """Return log((a + before)_count / a^count) for the base a, which is 0 for an infinite base.

    Its slopes by log a and by log `before` follow. `count` is a whole number.
    """
    value = by_base = by_before = done = 0.0
    base = math.exp(min(log_base, _FAR))
    # The first factor may be far nearer to 1 than the others, so it is always taken alone.
    while done < count and (done == 0.0 or base + before + done < _STIRLING_FROM):
        log, share = _step(log_base, before + done)
        value, by_base = value + log, by_base - share
        if before > 0.0:
            by_before += share * before / (before + done)
        done += 1.0
    if done < count:
        left, inverse = count - done, 1.0 / (base + before + done)
        log, share = _step(log_base, before + done)
        rest, slope = _stirling(inverse, left)
        value += left * log + rest
        by_base += slope * base * inverse - left * share
        by_before += (left + slope) * before * inverse
    return value, by_base, by_before
