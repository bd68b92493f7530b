"""Work done on another core by a copy of this process, for code that holds the interpreter's lock.

A copy needs no imports and no pickled arguments. Where making one is not safe, or it fails for any
reason, the work is done here, so the result and any error are the same everywhere.
"""

import os
import pickle
import select
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain
from typing import NoReturn, TypeVar

_MOST_PROCESSES = 4
_MOST_QUEUED = 256  # as single bytes, which no two readers can split
Item = TypeVar("Item")
Result = TypeVar("Result")


def processes() -> int:
    """Return how many processes may share some work, this one included."""
    if sys.platform != "linux" or threading.current_thread() is not threading.main_thread():
        return 1
    # A lock that another thread holds would never be freed in the copy. These hold none: the pool
    # is idle while its one caller is here, and the other only watches progress bars.
    others = (x for x in threading.enumerate() if x is not threading.main_thread())
    if not all(x.name.startswith("gridmove_") or type(x).__name__ == "TMonitor" for x in others):
        return 1
    return min(len(os.sched_getaffinity(0)), _MOST_PROCESSES)


@contextmanager
def aside(
    work: Callable[[], Result], afterwards: Callable[[], object] | None = None
) -> Iterator[Callable[[], Result]]:
    """Start some work, and yield a function that waits for its result. Call that once.

    `afterwards` runs only in a copy whose caller is still busy when the work is done, and only
    until the block ends.
    """
    if processes() == 1:
        yield work
        return
    (reading, writing), (asked, asking) = os.pipe(), os.pipe()
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of threads
            child = os.fork()
    except OSError:
        child = None
    if child == 0:
        _serve(work, afterwards, reading, writing, asked)
    os.close(writing)
    try:
        with open(reading, "rb") as pipe:

            def wait() -> Result:
                os.write(asking, b"?")
                try:
                    result, doubts = pickle.load(pipe)
                except (EOFError, pickle.UnpicklingError):
                    return work()
                for doubt in doubts:
                    warnings.warn(doubt, stacklevel=2)
                return result

            yield wait
    finally:
        os.close(asked)
        os.close(asking)
        with suppress(ChildProcessError):
            if child and not os.waitpid(child, os.WNOHANG)[0]:
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def shared_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return the function of each item, in order."""
    n = max(min(processes(), len(items) // 2), 1)
    # Items differ in cost, so after its first each process takes the next that is left.
    queue, writing = os.pipe()
    with open(writing, "wb") as pipe:
        pipe.write(bytes(range(n, min(len(items), _MOST_QUEUED))))

    def share(first: int) -> dict[int, Result]:
        numbers = chain([first], (x[0] for x in iter(partial(os.read, queue, 1), b"")))
        return {j: function(items[j]) for j in numbers if j < len(items)}

    with ExitStack() as stack:
        stack.callback(os.close, queue)
        others = [stack.enter_context(aside(partial(share, k))) for k in range(1, n)]
        done = share(0)
        for wait in others:
            done |= wait()
    return [done[j] if j in done else function(item) for j, item in enumerate(items)]


def _send(content: bytes, writing: int) -> None:
    with suppress(OSError), open(writing, "wb") as pipe:
        pipe.write(content)


def _serve(
    work: Callable[[], Result],
    afterwards: Callable[[], object] | None,
    reading: int,
    writing: int,
    asked: int,
) -> NoReturn:
    try:
        os.close(reading)
        with warnings.catch_warnings(record=True) as doubts:
            result = work()
            content = pickle.dumps((result, [doubt.message for doubt in doubts]))
            # The pipe holds little, and the caller may be long in coming to read it.
            (sender := threading.Thread(target=_send, args=(content, writing))).start()
            if afterwards and not select.select([asked], [], [], 0)[0]:
                with suppress(Exception):
                    afterwards()
            sender.join()
    finally:
        os._exit(0)  # never back into the caller's code, nor its buffers and exit handlers
