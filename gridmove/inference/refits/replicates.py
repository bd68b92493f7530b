"""Many independent refits: here, on an executor or on a cluster, saved as they finish."""

import hashlib
import json
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, Executor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from tqdm import tqdm

from gridmove._core.files import replacing
from gridmove.errors import GridmoveWarning, InputError
from gridmove.inference.estimates import Estimates
from gridmove.inference.solving import progress_bar
from gridmove.likelihood.grid.cluster import workers_of

FORMAT_VERSION = 2
_TRIES = 3  # of a refit that ends its worker even when it runs alone
_MOST_LOSSES = 20  # in a row with nothing finished, after which the cluster is given up
Record = dict[str, Any]
# From what all tasks share, one task, and the number of threads, to values that JSON can hold.
Job = Callable[[Any, Any, int | None], Record]
File = str | os.PathLike[str]


class Where(NamedTuple):
    """Where replicates run, and where they are saved."""

    executor: Executor | None
    client: Any
    checkpoint: File | None
    progress: bool | None


def identity(fit: Estimates, kind: str, **settings: Any) -> Record:
    """Return what tells one run's checkpoint from another's. The likelihood stands for the data."""
    facts = {"names": list(fit.estimate.index), "fixed": list(fit.fixed), "nll": fit.nll}
    return {"kind": kind, **facts, **settings}


def status(record: Record) -> Record:
    """Return the columns that say how a replicate went."""
    return {name: record[name] for name in ("nll", "converged", "message")}


def by_parameter(record: Record, names: pd.Index, **labels: Any) -> list[Record]:
    """Return a replicate's rows. One that failed has NaN for each of `names`."""
    estimate = record.get("estimate", dict.fromkeys(names, math.nan))
    se = record.get("se", estimate)
    return [
        {**labels, "parameter": name, "estimate": value, "se": se[name], **status(record)}
        for name, value in estimate.items()
    ]


def run(
    job: Job, shared: Any, tasks: Mapping[str, Any], where: Where, run_identity: Record
) -> list[Record]:
    """Return a record for each named task, in order. One that failed says why in `message`."""
    if where.executor is not None and where.client is not None:
        raise InputError("Give executor= or client=, not both.")
    if not isinstance(where.executor, Executor | None):
        raise InputError(
            f"executor is a {type(where.executor).__name__}. Give a concurrent.futures executor, "
            "or a Dask client as client=."
        )
    saved = _Checkpoint(where.checkpoint, run_identity)
    records = dict(saved.records)
    left = {name: task for name, task in tasks.items() if name not in records}
    bar: tqdm = progress_bar(where.progress, "Refitting", " fits", len(left))
    # Filters are global, so threads that set and restore them could otherwise leave them changed.
    with bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", GridmoveWarning)
        for name, record in _finished(job, shared, left, where):
            records[name] = record
            if not record.get("retry"):
                saved.add(name, record)
            bar.update()
    if saved.trouble:
        warnings.warn(
            f"The checkpoint lacks the last refits, but the result has them all. {saved.trouble}",
            GridmoveWarning,
            stacklevel=3,
        )
    if failed := [name for name in tasks if not records[name]["converged"]]:
        warnings.warn(
            f"{len(failed):,} of {len(tasks):,} fits failed or did not converge. The table marks "
            f"them in its columns converged and message. The first, {failed[0]}: "
            f"{records[failed[0]]['message']}",
            GridmoveWarning,
            stacklevel=3,
        )
    return [records[name] for name in tasks]


def _failure(error: BaseException, retry: bool) -> Record:
    message = f"{type(error).__name__}: {error}"
    return {"nll": math.nan, "converged": False, "message": message, "retry": retry}


def _attempt(job: Job, shared: Any, task: Any, threads: int | None) -> Record:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GridmoveWarning)  # the first fit gave them already
        try:
            return job(shared, task, threads)
        except Exception as error:
            return _failure(error, retry=isinstance(error, MemoryError | OSError))


def _finished(
    job: Job, shared: Any, tasks: Mapping[str, Any], where: Where
) -> Iterator[tuple[str, Record]]:
    if where.client is not None and tasks:
        yield from _on_cluster(job, shared, tasks, where.client)
    elif where.executor is not None:
        for name, result in _on_executor(job, shared, tasks, where.executor):
            yield name, _lost(result) if isinstance(result, BaseException) else result
    else:
        yield from ((name, _attempt(job, shared, task, None)) for name, task in tasks.items())


def _lost(error: BaseException) -> Record:
    record = _failure(error, retry=True)
    cause = record["message"].rstrip(":. ")
    advice = "Check the workers' logs and memory, and run it again."
    return record | {"message": f"No worker could finish it ({cause}). {advice}"}


def _on_cluster(
    job: Job, shared: Any, tasks: Mapping[str, Any], client: Any
) -> Iterator[tuple[str, Record]]:
    """Run tasks, and send the data again whenever the last worker that held them is lost.

    That cancels every task, so a batch that gets nowhere is halved to find the one to blame.
    """
    workers_of(client)
    batches, losses = [(list(tasks), 1)], 0
    while batches:
        batch, tries = batches.pop()
        left = {name: tasks[name] for name in batch}
        error: BaseException = CancelledError()
        try:
            workers_of(client)
            [sent] = client.scatter([shared], broadcast=True, hash=False)
            for name, result in _on_executor(job, sent, left, client.get_executor(pure=False)):
                if isinstance(result, BaseException):
                    error = result
                else:
                    del left[name]
                    yield name, result
        except InputError as none_came:  # keep what is finished
            error, losses = none_came, _MOST_LOSSES
        except (OSError, RuntimeError, KeyError, CancelledError) as lost_on_the_way:
            error = lost_on_the_way
        names = list(left)
        losses = 0 if len(names) < len(batch) else losses + 1
        if losses >= _MOST_LOSSES:
            names += [name for waiting, _ in batches for name in waiting]
            yield from ((name, _lost(error)) for name in names)
            return
        if len(names) < len(batch):
            batches += [(names, 1)] if names else []
        elif len(names) > 1:
            batches += [(names[len(names) // 2 :], 1), (names[: len(names) // 2], 1)]
        elif tries < _TRIES:
            batches.append((names, tries + 1))
        else:
            yield names[0], _lost(error)


def _on_executor(
    job: Job, shared: Any, tasks: Mapping[str, Any], executor: Executor
) -> Iterator[tuple[str, Record | BaseException]]:
    """Yield each task's record as it comes, or the error if its worker was lost."""
    names = {executor.submit(_attempt, job, shared, task, 1): name for name, task in tasks.items()}
    try:
        for future in as_completed(names):
            error = CancelledError() if future.cancelled() else future.exception()
            yield names[future], future.result() if error is None else error
    finally:
        for future in names:
            future.cancel()


def _checksum(content: Record) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


class _Checkpoint:
    """A JSON file of finished replicates, replaced whole as each is added. See docs/saving.md."""

    def __init__(self, path: File | None, run_identity: Record) -> None:
        self._path, self._identity = None if path is None else Path(path), run_identity
        self.records: dict[str, Record] = {}
        self.trouble: OSError | None = None
        if self._path is not None and self._path.exists():
            self.records = self._read(self._path)
        else:
            self._write()  # so that a bad path is refused before any work

    def add(self, name: str, record: Record) -> None:
        self.records[name] = record
        try:
            self._write()
            self.trouble = None
        except OSError as error:  # a full disk is no reason to lose the run
            self.trouble = error

    def _write(self) -> None:
        if self._path is not None:
            content = {"title": "gridmove checkpoint", "format_version": FORMAT_VERSION}
            content |= {"run": self._identity, "records": self.records}
            content["sha256"] = _checksum(content)
            with replacing(self._path) as draft:
                draft.write_text(json.dumps(content), encoding="utf-8")

    def _read(self, path: Path) -> dict[str, Record]:
        try:
            content = json.loads(path.read_bytes())
            found, theirs, records = (content[k] for k in ("format_version", "run", "records"))
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} exists and is not a gridmove checkpoint, or is damaged. Give another "
                "checkpoint=."
            ) from None
        if isinstance(found, int) and found > FORMAT_VERSION:
            raise InputError(f"{path} has the newer format version {found}. Upgrade gridmove.")
        stored = content.pop("sha256", None)
        if (stored or found != 1) and stored != _checksum(content):
            raise InputError(
                f"{path} is damaged, or was changed after it was saved: its checksum does not "
                "match. Delete it, or give another checkpoint=."
            )
        for key, ours in self._identity.items():
            # The same fit made on another machine differs in its last digits.
            near = key == "nll" and math.isclose(ours, theirs[key], rel_tol=1e-10, abs_tol=1e-5)
            if not near and theirs.get(key) != ours:
                raise InputError(
                    f"{path} is the checkpoint of another run: its {key} is {theirs.get(key)!r}, "
                    f"not {ours!r}. Give another checkpoint=, or delete that file."
                )
        return records
