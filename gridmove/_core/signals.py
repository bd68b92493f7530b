"""Ctrl-C and requests to stop, kept away from code that they would leave in a bad state."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_STOPS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and requests to stop until the block is done.

    xarray needs this around NetCDF files: an exception while it takes or frees its locks leaves one
    held, and closing the file then waits for ever.
    """
    held: list[int] = []
    try:
        with _handling(held.append, lambda before: before not in (None, signal.SIG_IGN)):
            yield
    finally:
        for number in dict.fromkeys(held):
            signal.raise_signal(number)


@contextmanager
def before_dying(tidy: Callable[[], None]) -> Iterator[None]:
    """Call `tidy` if a signal is about to end the process at once, with no ``finally`` run."""

    def die(number: int) -> None:
        try:
            tidy()
        finally:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    with _handling(die, lambda before: before == signal.SIG_DFL):
        yield


@contextmanager
def _handling(handle: Callable[[int], None], wanted: Callable[[Any], bool]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # only that one gets signals
        yield
        return
    before = {n: signal.getsignal(n) for n in _STOPS if wanted(signal.getsignal(n))}
    active = True

    def handler(number: int, _: object) -> None:
        if active:
            handle(number)
        else:  # another signal cut short the loop that restores the handlers
            signal.signal(number, before[number])
            signal.raise_signal(number)

    try:
        for number in before:
            signal.signal(number, handler)
        yield
    finally:
        active = False
        for number, earlier in before.items():
            signal.signal(number, earlier)
