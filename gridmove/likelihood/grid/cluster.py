"""The grid likelihood spread over the workers of a Dask cluster, which does all the scheduling."""

import threading
import time
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError
from gridmove.likelihood.grid.engine import GridEngine
from gridmove.likelihood.grid.plan import totals
from gridmove.likelihood.observations.study import Observations
from gridmove.propagation.schedule import NONE
from gridmove.stats.optimise import Evaluation

_WAIT_SECONDS = 600  # for a worker, as a batch system may be slow to start one
_ATTEMPTS = 4
_PAUSE_SECONDS = 0.5  # after the first failure to send, and doubled after each other
_INSTALL = 'Install gridmove\'s cluster extra (pip install ".[cluster]" in its folder).'


def distributed() -> Any:
    """Return Dask's `distributed` module."""
    try:
        import distributed as module
    except ImportError:
        raise InputError(f"A cluster needs dask.distributed. {_INSTALL}") from None
    return module


def connect(address: str) -> Any:
    """Return a client of the scheduler at an address."""
    client = distributed().Client
    try:
        return client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Give the address that "
            "`dask scheduler` prints, as in tcp://HOST:8786."
        ) from None


def workers_of(client: Any) -> dict[str, int]:
    """Return each worker's address and number of threads, once there is at least one."""
    if not isinstance(client, distributed().Client):
        raise InputError(f"client is a {type(client).__name__}. Give a dask.distributed.Client.")
    try:
        client.wait_for_workers(1, timeout=_WAIT_SECONDS)
    except TimeoutError:
        raise InputError(
            f"No worker joined the cluster in {_WAIT_SECONDS} seconds. Start workers first."
        ) from None
    return dict(sorted(client.nthreads().items()))


class _Problem:
    """What goes to each worker once. The engines built there live as long as it does."""

    def __init__(self, data: Observations, start: Floats, options: dict[str, Any]) -> None:
        self._inputs = data, start, options
        self._engines: dict[tuple[int, int], GridEngine] = {}
        self._near: dict[tuple[int, int], bytes | None] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple:
        return _Problem, self._inputs

    def run(self, share: tuple[int, int], threads: int, *point: Any) -> Any:
        """Evaluate a share, or with no point return its memory and its releases."""
        with self._lock:
            if share not in self._engines:
                data, start, options = self._inputs
                self._engines[share] = GridEngine(
                    data, threads=threads, start=start, share=share, **options
                )
            engine = self._engines[share]
            releases, number = np.unique(engine.term_cluster, return_inverse=True)
            if not point:
                return engine.memory, releases
            near, *point_itself = point
            if self._near.get(share) != (key := None if near is None else near.tobytes()):
                engine.loosen(near)
                self._near[share] = key
            terms, gradient = engine.evaluate(*point_itself)
            return totals(number, terms), gradient


def _keep(problem: _Problem) -> _Problem:
    return problem


def _run(problem: _Problem, *arguments: Any) -> Any:
    return problem.run(*arguments)


class ClusterEngine:
    """Gives each worker a share of the trees. Its terms are subtotals by share and release.

    The shares are fixed by the workers present at the start. A lost worker's share goes to another,
    and the shares are added in one order, so the result does not change.
    """

    def __init__(
        self, client: Any, data: Observations, start: Floats, threads: int | None, **options: str
    ) -> None:
        self._client, self._threads = client, threads
        # Each share needs a tree, and there is one for each track and release with a recapture.
        trees = len(data.tracks.first) if data.tracks else 0
        trees += len(np.unique(data.tags.release[data.tags.rows("used")])) if data.tags else 0
        self._workers = list(workers_of(client).items())[:trees]
        self._problem = _Problem(data, start, options)
        self._kept: list[Any] = []
        self._near: Floats | None = None
        memories, releases = zip(*self._ask(), strict=True)
        self.memory: float = max(memories)
        self.term_cluster: Ints = np.concatenate(releases)
        self.term_row = self.term_track = np.full(len(self.term_cluster), NONE)

    def loosen(self, theta: Floats | None) -> None:
        """Do as `GridEngine.loosen`. The point goes with each request, for a worker may be new."""
        self._near = None if theta is None else theta.copy()

    def evaluate(self, theta: Floats, differentiate: bool, ceiling: float) -> Evaluation:
        """Return the subtotals, and the gradient if asked."""
        # Only a share with a probability below 1e-290 uses the ceiling, to stop early. The other
        # shares' terms are minus the logs of chances, so they cannot bring the whole back under it.
        terms, gradients = zip(*self._ask(self._near, theta, differentiate, ceiling), strict=True)
        return Evaluation(
            np.concatenate(terms), np.sum(gradients, axis=0) if differentiate else None
        )

    def _submit(self, share: int, function: Any, *arguments: Any) -> Any:
        address, _ = self._workers[share]
        return self._client.submit(
            function, *arguments, workers=[address], allow_other_workers=True, pure=False
        )

    def _send(self) -> None:
        workers_of(self._client)
        # Held, so that Dask can rebuild a lost share without our sending to every worker again.
        [self._sent] = self._client.scatter([self._problem], broadcast=True, hash=False)
        # Dask drops all but one copy of idle data, so each share keeps its own under another key.
        self._kept = [self._submit(j, _keep, self._sent) for j in range(len(self._workers))]

    def _ask(self, *point: Any) -> list[Any]:
        n = len(self._workers)
        last: BaseException | None = None
        for attempt in range(_ATTEMPTS):
            try:
                if not self._kept:
                    self._send()
            except (OSError, RuntimeError, KeyError, CancelledError) as error:
                # Dask raises any of these for a worker that has died but is still on its list.
                last = error
                time.sleep(_PAUSE_SECONDS * 2**attempt)
                continue
            try:
                futures = [
                    self._submit(j, _run, self._kept[j], (j, n), self._threads or threads, *point)
                    for j, (_, threads) in enumerate(self._workers)
                ]
                return [future.result() for future in futures]
            except CancelledError as error:  # the data were lost with a worker
                self._kept, last = [], error
        raise ConnectionError(
            f"The cluster lost its work {_ATTEMPTS} times, last with {last!r}. Check its workers' "
            "logs and memory."
        ) from last
