"""The command line."""

import argparse
import atexit
import gc
import inspect
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from gridmove import config, demo, output
from gridmove._core import validation
from gridmove._core.memory import available_bytes, format_bytes
from gridmove.errors import GridmoveWarning, InputError, ParameterError
from gridmove.inference.diagnostics.shared_pass import one_pass
from gridmove.inference.duration import expected_evaluations
from gridmove.inference.fitting import fit
from gridmove.inference.season_names import with_months
from gridmove.likelihood.grid import cluster
from gridmove.likelihood.objective import Objective
from gridmove.space.raster.choices import unknown_name

_BAD_INPUT, _NOT_CONVERGED = 1, 3


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    if arguments is None:  # the process is ours, so spare the collector all that was imported
        gc.freeze()
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
    if hasattr(sys.stdout, "reconfigure"):  # a console may lack characters such as ²
        sys.stdout.reconfigure(errors="replace")
    try:
        with _warnings_as_lines() as doubts, _stopping_cleanly():
            if options.command == "check":
                _check(options.model)
            elif options.command == "fit":
                return _fit(options.model, options.out, options.scheduler, doubts)
            else:
                demo.run(options.out)
    except (InputError, ParameterError, MemoryError, OSError) as error:
        print(f"gridmove: {str(error) or 'Memory ran out. Use a coarser grid.'}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("gridmove: interrupted.", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "gridmove", description="Fish movement and mortality from tags, by the exact grid model."
    )
    parser.add_argument("--version", action="version", version=f"gridmove {version('gridmove')}")
    commands = parser.add_subparsers(dest="command", required=True)
    texts = {
        "demo": "simulate a tagging study and fit it",
        "check": "read a model's inputs, and print the audit and the expected time and memory",
        "fit": "fit a model, and write fit.nc, report.html and tables of results",
    }
    each = {name: commands.add_parser(name, help=t, description=t) for name, t in texts.items()}
    for name in ("check", "fit"):
        each[name].add_argument("model", type=Path, help="a TOML file, as `demo --out` writes")
    folder: dict[str, Any] = {"type": Path, "metavar": "DIR"}
    each["fit"].add_argument("--out", required=True, help="the folder for the results", **folder)
    each["fit"].add_argument(
        "--scheduler", metavar="ADDRESS", help="fit on a Dask cluster, as in tcp://HOST:8786"
    )
    each["demo"].add_argument(
        "--out", help="keep the inputs, model.toml and the fit here", **folder
    )
    return parser


def _load(path: Path) -> config.Setup:
    setup = config.load(path)
    print(setup.arguments["model"].grid, *setup.data.values(), sep="\n")
    if guesses := output.list_guesses(setup.data):
        print(f"\n{guesses}")
    print(flush=True)
    return setup


def _check(path: Path) -> None:
    arguments = _load(path).arguments
    wanted = inspect.signature(Objective).parameters
    objective = Objective(**{key: value for key, value in arguments.items() if key in wanted})
    print(objective.audit)
    values = dict(zip(objective.names, objective.start, strict=True))
    for keyword in ("start", "fixed"):
        given = arguments.get(keyword, {})
        if keyword == "start" and isinstance(given, list):
            given = dict(zip(values, validation.as_vector(given, objective.names), strict=True))
        if not isinstance(given, Mapping):
            raise InputError(f"fit.{keyword} is {given!r}. Give a table, as in {{ log_M = 1.0 }}.")
        for name in given:
            if name not in values:
                what = f"parameter {name!r} (from fit.{keyword})"
                raise unknown_name(name, objective.names, "the model", what)
        values |= given
    theta = validation.as_vector(values, objective.names)
    n_free = len(theta) - len(arguments.get("fixed", ()))
    names = with_months(objective.model, ", ".join(objective.names))
    print(f"\nParameters, {n_free} to estimate: {names}", flush=True)
    objective.value_and_gradient(theta)  # compiles the kernels
    began = time.perf_counter()
    value, _ = objective.value_and_gradient(theta)
    seconds = time.perf_counter() - began
    evaluations = expected_evaluations(objective, arguments.get("fixed", ()))
    print(f"Negative log-likelihood at the start values: {value:.3f}")
    print(
        f"Expected time: about {_duration(seconds * evaluations)}, for {evaluations} evaluations "
        f"of {_duration(seconds)} each.\nA fit with rates that the data do not determine can take "
        "ten times as long or more."
    )
    print(
        f"Expected memory: about {format_bytes(objective.engine.memory)} besides the data, of "
        f"{format_bytes(available_bytes())} available."
    )


def _fit(path: Path, folder: Path, scheduler: str | None, doubts: list[str]) -> int:
    setup = _load(path)
    output.prepare(folder, setup.paths)
    with nullcontext() if scheduler is None else cluster.connect(scheduler) as client:
        result = fit(**setup.arguments, client=client)
    with one_pass(result):
        print(result.summary(), flush=True)  # first, so that a full disk loses no estimate
        more, files = output.derive(result, setup.assessment)
        if shown := "\n".join(map(repr, more)):
            print(f"\n{shown}", flush=True)
        notes = "\n".join(filter(None, [shown, output.list_guesses(setup.data), *doubts]))
        names = output.write_results(result, folder, notes, files, more=more)
    print(f"\nWrote {', '.join(names)} in {folder}.")
    return 0 if result.converged else _NOT_CONVERGED


def _duration(seconds: float) -> str:
    for unit, size in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


@contextmanager
def _warnings_as_lines() -> Iterator[list[str]]:
    """Print each warning once, as part of the report, and keep it."""
    lines: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := f"Warning: {message}") not in lines:
            lines.append(line)
            print(line, flush=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", GridmoveWarning)
        warnings.showwarning = show
        yield lines


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Treat a scheduler's request to stop as Ctrl-C, so that drafts are removed."""

    def stop(*_: object) -> NoReturn:
        raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)
