"""Saved fits under interruption and damage. It needs a POSIX system, and times nothing.

Run ``python -m benchmarks.saving``.
"""

import argparse
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import xarray as xr

import gridmove as gm

OLD = Path(__file__).parents[1] / "tests" / "inference" / "formats" / "fit-1.nc"
FORK = multiprocessing.get_context("fork")
_HUNG_SECONDS = 20


def _end(process: multiprocessing.Process) -> int | None:
    """Return a process's exit status, or None if it hangs."""
    process.join(_HUNG_SECONDS)
    status = process.exitcode
    process.kill()
    process.join()
    return status


def interrupted(fit: gm.Fit, path: Path, number: signal.Signals, tries: int) -> Counter:
    def save_for_ever() -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            ready.set()
            while True:
                fit.save(path)
        except KeyboardInterrupt:
            sys.exit(130)

    fates: Counter = Counter()
    for _ in range(tries):
        ready = FORK.Event()
        (process := FORK.Process(target=save_for_ever)).start()
        ready.wait()
        time.sleep(random.uniform(0.01, 0.4))
        os.kill(process.pid, number)
        fates["hung"] += _end(process) is None
        fates["whole"] += gm.load_fit(path).parameters.equals(fit.parameters)
        if number == signal.SIGKILL:
            fit.save(path)
        fates["drafts left"] += len(list(path.parent.iterdir())) - 1
    return fates


def damaged(source: Path, path: Path, tries: int) -> Counter:
    def groups(file: Path) -> dict[str, xr.Dataset]:
        options = {"decode_times": False, "decode_timedelta": False}
        return {name: group.load() for name, group in xr.open_groups(file, **options).items()}

    def load() -> None:
        try:
            gm.load_fit(path)
        except gm.InputError:
            sys.exit(10)
        found, expected = groups(path), groups(source)
        sys.exit(0 if all(found[name].identical(expected[name]) for name in expected) else 11)

    names = {0: "unaffected", 10: "refused", 11: "changed unnoticed", None: "hung"}
    fates: Counter = Counter()
    for _ in range(tries):
        content = bytearray(source.read_bytes())
        content[random.randrange(len(content))] ^= 1 << random.randrange(8)
        path.write_bytes(content)
        (process := FORK.Process(target=load)).start()
        fates[names.get(_end(process), "crashed")] += 1
    return fates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tries", type=int, default=100)
    tries = parser.parse_args().tries
    warnings.simplefilter("ignore", gm.GridmoveWarning)
    random.seed(0)
    fit = gm.load_fit(OLD)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit.nc"))
        for number in signal.SIGINT, signal.SIGTERM, signal.SIGKILL:
            print(number.name, dict(interrupted(fit, path, number, tries)), flush=True)
        for label, source in ("a new file", path), ("format 1", OLD):
            fates = damaged(source, Path(folder, "damaged.nc"), 3 * tries)
            print(f"One flipped bit in {label}", dict(fates), flush=True)


if __name__ == "__main__":
    main()
