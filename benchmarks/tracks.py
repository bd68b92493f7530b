"""The speed of a Kalman fit, and what tracks add to a grid evaluation.

python -m benchmarks.tracks [--data DIR] [--quick]

DIR holds a study with tracks.csv. Without it, the study and 35 tracks are simulated.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

import gridmove as gm
from benchmarks.common import (
    Study,
    describe_machine,
    interleaved,
    load_study,
    paired_ratio,
    quietly,
    table,
)
from benchmarks.scipy_loop import SciPyLoop
from gridmove.data.tags.tracks import Tracks

TRACK_SD = 0.4  # degrees


def tracks_of(study: Study, folder: Path | None) -> Tracks:
    """Return the folder's tracks, or with no folder 35 simulated from the study's releases."""
    if folder is not None:
        return gm.read_tracks(folder / "tracks.csv")
    releases = study.tag_table.filter(like="release_").sample(35, random_state=0)
    params = study.params | {"log_track_sd": np.log(TRACK_SD)}
    made = gm.simulate(study.model(), params, tracks=releases, kind="particles", seed=0)
    return gm.read_tracks(made.tracks)


def _evaluation(method: Callable[[dict[str, float]], Any], study: Study) -> Callable[[], Any]:
    calls = count()  # the error moves, as in a fit, so that its windows are never reused
    return lambda: method(study.params | {"log_track_sd": np.log(TRACK_SD) + 1e-6 * next(calls)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a data folder (default: simulated data)")
    parser.add_argument("--quick", action="store_true", help="one round")
    options = parser.parse_args()
    study = load_study(options.data)
    model, tags, tracks = study.model(), study.tags(), tracks_of(study, options.data)
    alone, joint = study.objective(), study.objective(tracks=tracks)
    kalman = partial(quietly, gm.fit, replace(model, mortality=None), tags, engine="kalman")
    functions: dict[Any, Callable[[], Any]] = {
        "loop": SciPyLoop(alone, study.params),
        "tags": kalman,
        "both": partial(kalman, tracks),
    }
    for name in ("value", "value_and_gradient"):
        functions[name, "tags"] = partial(getattr(alone, name), study.params)
        functions[name, "both"] = _evaluation(getattr(joint, name), study)
    first = {name: function() for name, function in functions.items() if name != "loop"}
    for fit in (first["tags"], first["both"]):
        if not fit.converged or fit.undetermined:
            raise RuntimeError(f"A Kalman fit failed, so its time means nothing.\n{fit}")
    rounds = 1 if options.quick else 7
    times = interleaved(functions, rounds)

    rows = []
    for label, own, base, unit, most in (
        ("Kalman fit of movement, tags", "tags", "loop", "SciPy loops", 2),
        ("Kalman fit of movement, tags and tracks", "both", "loop", "SciPy loops", 2),
        *(
            (f"grid `{name}` with tracks", (name, "both"), (name, "tags"), "times tags alone", 3)
            for name in ("value", "value_and_gradient")
        ),
    ):
        ratio = paired_ratio(times[own], times[base])
        met = "yes" if ratio <= most else "**no**"
        rows.append([label, float(np.median(times[own])), f"{ratio:.2f} {unit}", most, met])
    counts = joint.audit.counts
    print(
        f"{study.name}: {counts['released']:,} tags, and {counts['tracks']} tracks with "
        f"{counts['fixes']:,} fixes. A fit includes its preparation and standard errors. Medians "
        f"of {rounds} interleaved rounds. A SciPy loop took {np.median(times['loop']):.2f} s.\n"
        f"{describe_machine()}\n"
    )
    print(table(["what", "seconds", "ratio", "at most", "met"], rows))


if __name__ == "__main__":
    main()
