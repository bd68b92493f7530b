"""Time one and two Dask workers on a simulated Pacific-wide study, and count the bytes moved.

Run `python -m benchmarks.cluster` from the checkout, with the `bench` and `cluster` extras. With
`--fit`, which needs neither, it fits the whole study in one process and gives its time and memory.
"""

import argparse
import pickle
import time
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import gridmove as gm
from benchmarks.common import describe_machine, paired_ratio, peak_memory, quietly, table, timed
from gridmove.likelihood.grid.engine import GridEngine

TRUTH = {"taxis.sst[1]": 60.0, "taxis.sst[2]": 40.0, "log_diffusion": 3.4, "log_M": 1.0}
TRUTH |= {"log_q[seine]": -1.5}
_MONTHS = np.arange("2016-01", "2021-01", dtype="M8[M]")
_MANY = 100


def pacific(step: float, cohorts: int, fish: int) -> tuple[gm.Model, object]:
    """Return the model and tags of a simulated study. Fish are followed for half a year."""
    random = np.random.default_rng(1)
    grid = gm.Grid.from_bounds((120, -70), (-40, 40), step)
    year, y, x = np.ix_((np.arange(len(_MONTHS)) + 0.5) / 12, grid.y, grid.x)
    sst = 30 - 12 * ((y + 4 * np.cos(2 * np.pi * year)) / 40) ** 2 - (x - 120) / 40
    axes = {"time": _MONTHS.astype("M8[s]"), "lat": grid.y, "lon": grid.x}
    ocean = xr.Dataset({"sst": (tuple(axes), sst, {"units": "degC"})}, axes)
    ocean_cells = grid.component == np.bincount(grid.component).argmax()
    tropics = np.flatnonzero(ocean_cells & (np.abs(grid.lat) < 15))
    month, cell = np.repeat(_MONTHS, len(tropics)), np.tile(tropics, len(_MONTHS))
    effort = {"date": month.astype(str), "lon": grid.lon[cell], "lat": grid.lat[cell]}
    effort |= {"fleet": "seine", "effort": random.gamma(2, 0.1 * step**2, len(cell))}
    model = gm.Model(
        grid,
        gm.read_fields(ocean, grid),
        taxis=gm.Spline("sst", knots=[22, 26, 30]),
        mortality=gm.Mortality(gm.read_effort(pd.DataFrame(effort), grid), tag_loss=0.3),
        max_years=0.5,
    )
    place = random.choice(tropics, cohorts)
    date = np.datetime64("2016-01-01") + random.integers(0, 1600, cohorts)
    releases = {"release_date": date.astype(str), "count": fish // cohorts}
    releases |= {"release_lon": grid.lon[place], "release_lat": grid.lat[place]}
    return model, gm.read_tags(gm.simulate(model, TRUTH, pd.DataFrame(releases), seed=1).tags)


def fit_whole(model: gm.Model, tags: object, threads: int, once: bool) -> str:
    """Fit from the default start, or with `once` time only a value and gradient at the truth."""
    if once:
        objective = quietly(gm.Objective, model, tags, threads=threads)
        start = time.process_time()
        seconds, _ = timed(partial(objective.value_and_gradient, TRUTH))
        used = time.process_time() - start
        return f"A value and gradient took {seconds:.1f} s, with {used:.1f} s of processor time."
    seconds, fit = timed(partial(quietly, gm.fit, model, tags, threads=threads, progress=True))
    return f"{fit.summary()}\n\nThe truth is {TRUTH}.\nThe whole fit took {seconds:,.0f} s."


def _fit_alone(model: gm.Model, tags: object, threads: int, once: bool) -> None:
    """Run `fit_whole` in a fresh process, so that the simulation's memory does not count."""
    from benchmarks import cluster  # a function of `__main__` cannot be sent

    fit_whole(*quietly(pacific, 10, 4, 2000), threads, once)  # compiles the kernels
    peak, text = peak_memory(cluster.fit_whole, model, tags, threads, once)
    print(f"{text} On {threads} threads, the peak memory was {peak / 1e6:,.0f} MB.")


def _loopback_bytes() -> int:
    import psutil

    counters = psutil.net_io_counters(pernic=True)
    return sum(each.bytes_sent for name, each in counters.items() if name.lower().startswith("lo"))


def _measure(model: gm.Model, tags: object, rounds: int) -> dict[int, dict]:
    """Time the study on one worker and on two of the same cluster, in turn."""
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    objectives, runs, results = {}, {}, {}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        for workers in (1, 2):  # an objective keeps the workers that it was made with
            cluster.scale(workers)
            client.wait_for_workers(workers)
            small = quietly(gm.Objective, *quietly(pacific, 10, 4, 2000), client=client)
            small.value_and_gradient(TRUTH)  # loads the kernels
            before = _loopback_bytes()
            objective = objectives[workers] = quietly(gm.Objective, model, tags, client=client)
            runs[workers] = {"time": [], "once": _loopback_bytes() - before, "moved": []}
            results[workers] = objective.value_and_gradient(TRUTH)
            gradient, subtotals = results[workers][1], objective.term_cluster
            payload = 2 * workers * len(pickle.dumps(gradient)) + len(pickle.dumps(subtotals))
            runs[workers]["payload"] = payload
        for ours, theirs in zip(*results.values(), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9)
        for turn in range(rounds):
            for workers in (2, 1) if turn % 2 else (1, 2):  # so a drifting host slows both alike
                before = _loopback_bytes()
                seconds, _ = timed(partial(objectives[workers].value_and_gradient, TRUTH))
                runs[workers]["time"].append(seconds)
                runs[workers]["moved"].append(_loopback_bytes() - before)
    return runs


def _report(runs: dict[int, dict]) -> None:
    header = ["workers", "value and gradient, s", "sent once, MB", "numbers each time, kB"]
    units = {"time": 1, "once": 1e6, "payload": 1e3, "moved": 1e3}
    rows = [
        [workers, *(float(np.median(each[key]) / unit) for key, unit in units.items())]
        for workers, each in runs.items()
    ]
    times = runs[1]["time"], runs[2]["time"]
    print(table([*header, "all loopback traffic each time, kB"], rows))
    print(
        f"\nTwo one-thread workers are {paired_ratio(*times):.2f} times as fast as one, the median "
        f"of {', '.join(f'{x:.2f}' for x in np.divide(*times))}. The target is 1.7.\n",
        flush=True,
    )


def _share_seconds(objective: gm.Objective, share: int) -> float:
    engine = GridEngine(
        objective.observations, "uniformization", 1, objective.start, share=(share, _MANY)
    )
    evaluate = partial(engine.evaluate, np.array([TRUTH[n] for n in objective.names]), True, np.inf)
    evaluate()
    return timed(evaluate)[0]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.cluster", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small study, to see that it runs")
    parser.add_argument("--fit", action="store_true", help="fit it whole, with no cluster")
    parser.add_argument("--once", action="store_true", help="as --fit, for one value and gradient")
    parser.add_argument("--threads", type=int, default=2, help="for --fit and --once")
    options = parser.parse_args(arguments)
    quick = options.quick
    model, tags = quietly(pacific, *((5, 200, 20_000) if quick else (1, 2000, 200_000)))
    local = quietly(gm.Objective, model, tags)
    counts = local.audit.counts
    print(
        f"{counts['released']:,} simulated tags in {counts['cohorts']:,} cohorts, with "
        f"{counts['used']:,} usable recaptures, on {model.grid.n_cells:,} cells. "
        f"{describe_machine()}\n",
        flush=True,
    )
    if options.fit or options.once:
        _fit_alone(model, tags, options.threads, options.once)
        return
    runs = _measure(model, tags, 1 if quick else 8)
    _report(runs)
    shares = [_share_seconds(local, share) for share in (0, 1, _MANY // 2, _MANY - 1)]
    print(
        f"Of {_MANY} shares, four that were run here on one thread took {min(shares):.2f} to "
        f"{max(shares):.2f} s. Projected: {_MANY} workers are at most "
        f"{np.median(runs[1]['time']) / max(shares):.0f} times as fast as one."
    )


if __name__ == "__main__":
    main()
