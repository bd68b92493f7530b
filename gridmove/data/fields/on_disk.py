"""Long series in a temporary file, of which only the layers that are used take memory."""

import mmap
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

MOST_HELD = 8_000_000  # bytes
_Item = TypeVar("_Item")


def zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray:
    """Return zeros: in a file that has no name if they are many, and the system can do that."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if size > MOST_HELD and hasattr(os, "posix_fallocate"):
        with suppress(OSError), tempfile.TemporaryFile() as file:
            os.posix_fallocate(file.fileno(), 0, size)  # a disk that filled later would be fatal
            return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), size))
    return np.zeros(shape, dtype)


def releasing(layers: Iterable[_Item], *arrays: NDArray) -> Iterator[_Item]:
    """Go through layers, and now and then give back the memory that `zeros` arrays have taken."""
    files = [base for base in map(_owner, arrays) if isinstance(base, mmap.mmap)]
    every = max(MOST_HELD // (8 * arrays[0].shape[-1]), 1)
    for i, layer in enumerate(layers, start=1):
        yield layer
        for file in files if i % every == 0 else ():
            file.madvise(mmap.MADV_DONTNEED)
    for file in files:
        file.madvise(mmap.MADV_DONTNEED)


def _owner(array: Any) -> Any:
    return _owner(array.base) if isinstance(array, np.ndarray) else array
