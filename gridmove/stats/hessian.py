"""The last Hessian of a fit, for about one gradient a parameter. Parameters here are scaled.

A forward difference measures each cross term twice, once along each parameter, and so shows its own
error. That error matters only where the likelihood is nearly flat, and those few directions are
measured again from both sides.
"""

import numpy as np
from scipy import linalg

from gridmove._core.types import Floats
from gridmove.stats.optimise import Descent, Evaluation, Function, attempt, differences

_IN_ERRORS = 3e-3  # a step, in standard errors with the other parameters held
_LONGEST = 3e-4
_CENTRAL = 3e-4
_RIDGE = 1e-3  # a curvature, once the diagonal is 1
_TOLERANCE = 1e-2  # of a variance
_NO_CURVATURE = 1e-3  # a standard error of over 30


def forward_hessian(function: Function, exact: Function, at: Descent) -> tuple[Floats, Floats]:
    """Return the Hessian, and the slopes of the terms. `function` gave `at`, and may be rough."""
    steps = np.minimum(_IN_ERRORS / np.sqrt(np.diag(at.model)), _LONGEST)
    raw, slopes = differences(function, at.x, at.here, steps, central=False)
    size = np.sqrt(np.maximum(np.abs(np.diag(raw)), _NO_CURVATURE))
    raw = raw / size / size[:, None]
    values, vectors = np.linalg.eigh((raw + raw.T) / 2)
    shares = vectors**2
    errors = np.sqrt((shares * ((raw - raw.T) ** 2 @ shares)).sum(axis=0) / 2)
    errors += (steps * np.abs(np.diag(raw)) / 4) @ shares
    turned, again = np.diag(values), []
    assert at.here.gradient is not None
    doubt = np.maximum(3 * (np.abs(at.here.gradient) / size**2 * (size > 1)) @ shares, _RIDGE)
    ridges, centre = (np.abs(values) < doubt) & ((np.diag(raw) > 0.5) @ shares > 0.5), at.x
    if ridges.any():
        centre = _bottom(exact, at, (raw + raw.T) / 2, size, doubt[ridges].max())
    for k in np.flatnonzero(ridges | (errors > _TOLERANCE * np.abs(values))):
        way = vectors[:, k] / size
        step = _CENTRAL / np.abs(way).max()
        above, below = (attempt(exact, centre + x * way) for x in (step, -step))
        if above is not None and below is not None:
            turned[k] = _change(above, below) / (2 * step) / size @ vectors
            again.append(k)
    others = np.delete(np.arange(len(size)), again)
    turned[np.ix_(others, again)] = turned[np.ix_(again, others)].T
    hessian = vectors @ turned @ vectors.T * size * size[:, None]
    return (hessian + hessian.T) / 2, slopes


def _bottom(exact: Function, at: Descent, hessian: Floats, size: Floats, flat: float) -> Floats:
    """Return the nearest point on a valley's floor. On its side, a bend looks like curvature."""
    x, firm = at.x.copy(), size > 1
    firm[list(at.pinned)] = False
    inverse = linalg.pinvh(hessian[np.ix_(firm, firm)], atol=flat) if firm.any() else np.eye(0)
    for _ in range(2):
        if (here := attempt(exact, x)) is None or here.gradient is None:
            return at.x
        x[firm] -= inverse @ (here.gradient / size)[firm] / size[firm]
    return x if np.abs(x - at.x).max() < 0.02 else at.x


def _change(above: Evaluation, below: Evaluation) -> Floats:
    assert above.gradient is not None and below.gradient is not None
    return above.gradient - below.gradient
