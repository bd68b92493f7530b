"""A rest for the garbage collector while libraries make many objects that all stay in use."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def few_collections() -> Iterator[None]:
    """Spare the collector most passes over the objects of imports, Numba and Matplotlib."""
    before = gc.get_threshold()
    gc.set_threshold(max(before[0], 100_000) if before[0] else 0, *before[1:])  # 0 means never
    try:
        yield
    finally:
        gc.set_threshold(*before)
