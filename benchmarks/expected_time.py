"""The time that `gridmove check` expects of a fit, beside the time that it takes.

python -m benchmarks.expected_time FOLDER [--real FOLDER]

The first folder holds the eastern Pacific study, and the second the SSAP tags.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import gridmove as gm
from benchmarks import common, length_study, real_tags, term_cost
from benchmarks.report import Target
from gridmove.inference.duration import expected_evaluations

MOST_FACTOR = 2


def cases(folder: Path, real: Path | None) -> Iterator[tuple[str, gm.Model, gm.Tags, dict]]:
    study = common.load_study(folder)
    model, tags = study.model(), study.tags()
    moving, lengths = replace(model, mortality=None), length_study.make_model()
    yield "2.5°", model, tags, {}
    yield "1°", study.model(1.0), tags, {}
    yield "weekly fields", replace(model, fields=term_cost.weekly(model)), tags, {}
    yield "with tracks", model, tags, {"tracks": gm.read_tracks(folder / "tracks.csv")}
    yield "movement only", moving, tags, {}
    yield "the Kalman engine", moving, tags, {"engine": "kalman"}
    yield "lengths", lengths, gm.read_tags(length_study.simulate(lengths, seed=1)), {}
    if real is not None:
        model, tags = real_tags.skipjack(real)
        for name, candidate in real_tags.candidates(model).items():
            yield f"SSAP, {name}", candidate, tags, {}


def expected(model: gm.Model, tags: gm.Tags, **options: Any) -> tuple[int, float]:
    """Return the evaluations that `gridmove check` expects, and the seconds of one."""
    objective = gm.Objective(model, tags, **options)
    objective.value_and_gradient(objective.start)
    seconds = common.timed(lambda: objective.value_and_gradient(objective.start))[0]
    return expected_evaluations(objective), seconds


def measure(folder: Path, real: Path | None) -> str:
    rows, targets = [], []
    for name, model, tags, options in cases(folder, real):
        count, each = expected(model, tags, **options)
        taken = common.timed(partial(gm.fit, model, tags, **options))[0]
        rows.append([name, count, count * each, taken])
        factor = max(count * each / taken, taken / (count * each))
        targets.append(Target(f"{name}: off by a factor of", factor, MOST_FACTOR))
    return "\n\n".join(
        [
            common.table(["", "evaluations expected", "expected, s", "taken, s"], rows),
            common.table(["", "target", "measured", "met"], [target.row() for target in targets]),
        ]
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="of the eastern Pacific study")
    parser.add_argument("--real", type=Path, help="of the SSAP tags")
    options = parser.parse_args(arguments)
    text = common.quietly(measure, options.folder, options.real)
    print(common.describe_machine(), text, sep="\n\n")


if __name__ == "__main__":
    main()
