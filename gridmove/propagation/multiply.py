"""p exp(tQ) for any sparse generator."""

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from gridmove.errors import InputError
from gridmove.propagation import krylov
from gridmove.propagation.batch import Batch, Solver, scipy_trajectories
from gridmove.propagation.chain import FAR_TAIL, MOST_JUMPS, SparseChain
from gridmove.propagation.cuda import multiply as on_device
from gridmove.propagation.cuda.device import Device
from gridmove.propagation.poisson import SMALLEST
from gridmove.propagation.threads import usable_cores

SOLVERS: dict[str, Solver] = {"krylov": krylov.trajectories, "expm_multiply": scipy_trajectories}
METHODS = ("uniformization", *SOLVERS)
BACKENDS = ("cpu", "cupy")
_ENTRIES_AT_ONCE = 2_000_000


def expm_multiply(
    generator: Any, p: ArrayLike, t: float = 1.0, method: str = "krylov", *, backend: str = "cpu"
) -> NDArray[np.float64]:
    """Return ``p exp(t generator)``, for one row or many.

    Parameters
    ----------
    generator : sparse or dense square matrix
        Rates from each row's state to each column's, such as `Model.generator` returns.
    p : array_like
        One row of probabilities over the states, or a 2-D array of rows.
    t : float
        The time, at least 0, in the unit of the rates: years for `Model.generator`.
    method : {"krylov", "expm_multiply", "uniformization"}
        Arnoldi's method, SciPy's routine, or the series with no negative term. The first two have
        an absolute error of about 1e-14, so smaller results are noise and may be negative. The
        last keeps the relative accuracy of tiny results, and needs rates that are not negative.
    backend : {"cpu", "cupy"}
        Where it runs. SciPy's routine runs only on the CPU.

    Returns
    -------
    numpy.ndarray
        Of the same shape as `p`.

    References
    ----------
    Moler and Van Loan (2003), Nineteen dubious ways to compute the exponential of a matrix,
    twenty-five years later.

    Examples
    --------
    Half of the fish are left after log 2 years at a death rate of 1.

    >>> gm.expm_multiply([[-1.0, 1.0], [0.0, 0.0]], [1.0, 0.0], t=np.log(2)).round(6)
    array([0.5, 0.5])
    """
    if method not in METHODS:
        raise InputError(f"method is {method!r}. Choose from {', '.join(map(repr, METHODS))}.")
    if backend not in BACKENDS or (backend, method) == ("cupy", "expm_multiply"):
        raise InputError(
            f"backend={backend!r} is not supported with method={method!r}. Choose 'cpu', or "
            "'cupy' with method='krylov' or 'uniformization'."
        )
    if backend == "cupy":
        Device()  # says what is missing, even where there is nothing to compute
    matrix, start = _checked(generator, p, t)
    rows = np.ascontiguousarray(start.reshape(-1, matrix.shape[0]))
    if t == 0 or not rows.size:
        return start
    if method == "uniformization":
        return _uniformize(matrix * t, rows, backend).reshape(start.shape)
    matrix = sparse.csr_array(matrix.T * t)
    pattern = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    sizes = np.maximum(np.abs(rows).max(axis=1, keepdims=True), SMALLEST)
    if backend == "cupy":
        return (on_device.arnoldi(matrix, rows / sizes) * sizes).reshape(start.shape)
    parts = []
    for part in np.array_split(
        rows / sizes, min(len(rows) * matrix.nnz // _ENTRIES_AT_ONCE + 1, len(rows))
    ):
        batch = Batch(*pattern, matrix.data[None], np.zeros(len(part), dtype=np.int64))
        parts.append(SOLVERS[method](batch, part, np.ones(1), usable_cores())[:, 0])
    return (np.concatenate(parts) * sizes).reshape(start.shape)


def _checked(generator: Any, p: ArrayLike, t: float) -> tuple[sparse.csr_array, NDArray]:
    try:
        matrix = sparse.csr_array(generator).astype(float, casting="same_kind")
        start = np.asarray(p.toarray() if sparse.issparse(p) else p)  # type: ignore[union-attr]
        start = start.astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(
            "Give the generator as a matrix, and p as rows, of real numbers."
        ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"The generator has shape {matrix.shape}. Give a square matrix.")
    if start.ndim not in (1, 2) or start.shape[-1] != matrix.shape[0]:
        raise InputError(
            f"p has shape {start.shape}. Give rows of {matrix.shape[0]} values, one for each "
            "of the generator's states, the absorbing ones included."
        )
    if not (np.isfinite(matrix.data).all() and np.isfinite(start).all()):
        raise InputError("The generator or p holds NaN or infinity. Give finite numbers.")
    if not (isinstance(t, Real) and 0 <= t < math.inf):
        raise InputError(f"t is {t!r}. Give one finite time of at least 0.")
    if (jumps := t * np.abs(matrix.data).max(initial=0)) > MOST_JUMPS:
        raise InputError(
            f"t times the greatest rate is {jumps:.3g}, and the limit is {MOST_JUMPS:g}. Check "
            "that t is in the unit of the rates."
        )
    return matrix, start


def _uniformize(matrix: sparse.csr_array, rows: NDArray, backend: str) -> NDArray:
    chain = SparseChain(matrix)
    between = matrix - sparse.diags_array(matrix.diagonal())
    if between.data.min(initial=0) < -1e-15 * chain.rate or chain.jump.sum(axis=1).max() > 1 + 1e-9:
        raise InputError(
            "Uniformization needs rates that are not negative, in rows that add up to 0 or less. "
            "Use method='krylov' for other matrices."
        )
    if backend == "cupy":
        return on_device.series(sparse.csr_array(chain.jump.T), rows, chain.weights(1.0, FAR_TAIL))
    return chain.advance(rows, tolerance=FAR_TAIL)
