"""What benchmark scripts share: a study to run on, timers, peak memory and tables."""

import json
import os
import pickle
import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gridmove as gm
from benchmarks.scipy_loop import SciPyLoop
from gridmove import demo
from gridmove.propagation.threads import usable_cores

ROOT = Path(__file__).resolve().parents[1]


def quietly(function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
    """Call without gridmove's warnings about the data."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gm.GridmoveWarning)
        return function(*args, **keywords)


@dataclass
class Study:
    """Inputs as the readers take them, the model's settings, and parameters to evaluate at."""

    name: str
    fields: Any
    effort: Any
    tag_table: pd.DataFrame
    grid: gm.Grid
    settings: dict[str, Any]
    params: dict[str, float]
    _models: dict[float, gm.Model] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_models": {}}

    @property
    def step(self) -> float:
        """The side of the study's own cells, in degrees."""
        return float(self.grid.step_x)

    def tags(self) -> Any:
        return quietly(gm.read_tags, self.tag_table)

    def model(self, step: float | None = None) -> gm.Model:
        """Return the model on the study's own grid, or on other cells over the same bounds."""
        step = step or self.step
        if step not in self._models:
            self._models[step] = quietly(self._build, step)
        return self._models[step]

    def objective(self, step: float | None = None, **keywords: Any) -> gm.Objective:
        return quietly(gm.Objective, self.model(step), self.tags(), **keywords)

    def _build(self, step: float) -> gm.Model:
        grid, settings = self.grid, self.settings
        if not np.isclose(step, self.step):
            lon, lat = (tuple(edges[[0, -1]]) for edges in (grid.x_edges, grid.y_edges))
            grid = gm.Grid.from_bounds(lon, lat, step, **_pick(settings, "metric", "boundary"))
        taxis, diffusion = settings.get("taxis_knots"), settings.get("diffusion_knots")
        losses = _pick(settings, "tag_loss", "shedding", "effort_floor")
        return gm.Model(
            grid,
            gm.read_fields(self.fields, grid),
            taxis=taxis and gm.Spline("sst", knots=taxis),
            diffusion=diffusion and gm.Spline("sst", knots=diffusion),
            advection=gm.Currents(*settings["currents"]) if settings.get("currents") else None,
            mortality=gm.Mortality(gm.read_effort(self.effort, grid, square=0), **losses),
            **_pick(settings, "scheme", "mixing_days", "max_years", "max_speed"),
        )


def _pick(settings: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: settings[name] for name in names if name in settings}


def load_study(folder: Path | str | None = None, **sizes: Any) -> Study:
    """Return a data folder's study, or with no folder a simulated one of these `sizes`.

    A folder holds tags.csv, effort.csv (or .csv.gz), sst.nc (or fields.nc) and expected.json. The
    parameters are those that the file gives, or else the default start values.
    """
    if folder is None:
        inputs, model = demo.simulate_study(**sizes)
        settings = {
            "taxis_knots": model.taxis[0].knots,
            "diffusion_knots": model.diffusion[0].knots,
            "tag_loss": model.mortality.tag_loss,
            "shedding": model.mortality.shedding,
        }
        return Study("simulated data", *inputs, model.grid, settings, dict(demo.TRUTH))
    folder = Path(folder).resolve()
    expected = json.loads(_find(folder, "expected.json").read_text())
    settings = expected.get("model", expected)
    fields = _find(folder, "sst.nc", "fields.nc")
    study = Study(
        folder.name,
        fields,
        _find(folder, "effort.csv", "effort.csv.gz"),
        pd.read_csv(_find(folder, "tags.csv"), dtype=str),
        gm.Grid.from_fields(fields, **_pick(settings, "metric", "boundary")),
        settings,
        expected.get("truth") or expected.get("estimate") or expected.get("parameters", {}),
    )
    if not study.params:
        objective = study.objective()
        study.params = dict(zip(objective.names, objective.start.tolist(), strict=True))
    return study


def _find(folder: Path, *names: str) -> Path:
    for name in names:
        if (folder / name).is_file():
            return folder / name
    raise FileNotFoundError(f"{folder} has no {' or '.join(names)}.")


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def seconds(function: Callable[[], Any], at_least: float = 0.3) -> float:
    """Return the median time of as many calls as fill `at_least` seconds. Warm it up first."""
    times = [timed(function)[0]]
    while sum(times) < at_least:
        times.append(timed(function)[0])
    return float(np.median(times))


def interleaved(
    functions: Mapping[Any, Callable[[], Any]], rounds: int = 5, at_least: float = 0.3
) -> dict[Any, np.ndarray]:
    """Time the functions in turn, round after round, so that a drifting host slows all alike."""
    times = [[seconds(f, at_least) for f in functions.values()] for _ in range(rounds)]
    return dict(zip(functions, np.transpose(times), strict=True))


def paired_ratio(times: Sequence[float], others: Sequence[float]) -> float:
    """Return the median ratio of times taken side by side."""
    return float(np.median(np.divide(times, others)))


def scipy_loop_seconds(study: Study, step: float | None = None, rounds: int = 1) -> float:
    """Return the seconds of one SciPy loop, the unit in which speed is stated."""
    loop = SciPyLoop(study.objective(step), study.params)
    return float(np.median([timed(loop)[0] for _ in range(rounds)]))


def peak_memory(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """Call a function in a fresh process. Return its peak resident bytes, and the result.

    The function must be importable, so not one of the script being run. Call the same kernels here
    first, or the peak will be the compiler's.
    """
    command = [sys.executable, "-c", "from benchmarks.common import _serve; _serve()"]
    job = pickle.dumps((function, args))
    done = subprocess.run(command, input=job, stdout=subprocess.PIPE, cwd=ROOT, check=True)
    return pickle.loads(done.stdout)


def _serve() -> None:
    function, args = pickle.load(sys.stdin.buffer)
    answer, sys.stdout = sys.stdout.buffer, sys.stderr
    result = function(*args)
    pickle.dump((_own_peak(), result), answer)
    answer.flush()


def _own_peak() -> float:
    if sys.platform == "linux":  # there, ru_maxrss starts from the parent's peak
        return 1024.0 * int(_system_entry("/proc/self/status", "VmHWM").split()[0])
    if sys.platform == "win32":
        import psutil

        return float(psutil.Process().memory_info().peak_wset)
    import resource

    return float(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)  # bytes, on macOS


def _system_entry(path: str, key: str) -> str:
    lines = Path(path).read_text().splitlines() if os.path.exists(path) else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(key)), "")


def describe_machine() -> str:
    """Name the processor, its widest vectors, and the versions that bear on speed."""
    name = _system_entry("/proc/cpuinfo", "model name") or platform.machine()
    flags = _system_entry("/proc/cpuinfo", "flags").split()
    vectors = " with AVX-512" if "avx512f" in flags else " with AVX2" if "avx2" in flags else ""
    versions = [f"Python {platform.python_version()}"]
    for package in ("gridmove", "numpy", "scipy", "numba", "jax"):
        try:
            versions.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            continue
    return f"{name}{vectors}, {usable_cores()} cores, {platform.system()}. {', '.join(versions)}."


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a Markdown table, with floats to three figures."""

    def shown(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"

    lines = ["| " + " | ".join(map(shown, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])
