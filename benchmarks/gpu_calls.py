"""Count the GPU's launches, uploads and downloads in one value and gradient. It needs no GPU.

Run `python -m benchmarks.gpu_calls --data FOLDER --release CHECKOUT` from the checkout. The CUDA
source runs on the processor, through the tests' stand-in for CuPy, which needs g++.
"""

import argparse
import json
import os
import runpy
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.common import load_study, table

ROOT = Path(__file__).resolve().parents[1]
COUNTS = ("launches", "clearings", "uploads", "downloads")


def count(data: str | None) -> dict[str, float]:
    """Measure whichever gridmove is first on the path, at its second evaluation."""
    device = runpy.run_path(str(ROOT / "tests/propagation/cuda/stand_in.py"))["CuPy"](2**32)
    sys.modules["cupy"] = device
    study = load_study(data)
    gpu, cpu = study.objective(backend="cupy", threads=1), study.objective(threads=1)
    seconds, results = [], []
    for objective in (cpu, gpu):
        objective.value_and_gradient(study.params)
        device.counts.clear()
        start = time.process_time() - device.seconds
        results.append(objective.value_and_gradient(study.params))
        seconds.append(time.process_time() - device.seconds - start)
    np.testing.assert_allclose(results[1][0], results[0][0], rtol=1e-9)
    np.testing.assert_allclose(results[1][1], results[0][1], rtol=1e-5, atol=1e-4)
    return {name: device.counts[name] for name in COUNTS} | {
        "MB up": device.counts["bytes up"] / 1e6,
        "MB down": device.counts["bytes down"] / 1e6,
        "the host's processor time, s": seconds[1],
        "the same for backend='cpu', s": seconds[0],
    }


def _in_checkout(checkout: Path, data: Path | None) -> dict[str, float]:
    code = "import json, runpy, sys; script = runpy.run_path(sys.argv[1]); "
    code += "print(json.dumps(script['count'](sys.argv[2] or None)))"
    command = [sys.executable, "-c", code, __file__, data.resolve() if data else ""]
    env = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    done = subprocess.run(command, cwd=checkout, env=env, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu_calls", description=__doc__)
    parser.add_argument("--data", type=Path, help="a study's folder; else a simulated study")
    parser.add_argument("--release", type=Path, help="another checkout, to compare with")
    options = parser.parse_args(arguments)
    ours = _in_checkout(ROOT, options.data)
    header, rows = ["", "this checkout"], [list(item) for item in ours.items()]
    if options.release:
        theirs = _in_checkout(options.release, options.data)
        header += ["the other", "ratio"]
        rows = [[name, value, theirs[name], theirs[name] / value] for name, value in rows]
    print(table(header, rows))


if __name__ == "__main__":
    main()
