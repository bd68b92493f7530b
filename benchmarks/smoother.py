"""The time and memory that the biomass smoother takes on a whole study."""

import argparse
import importlib
import tempfile
from pathlib import Path

import gridmove as gm
from benchmarks import biomass
from benchmarks.common import (
    describe_machine,
    load_study,
    peak_memory,
    quietly,
    scipy_loop_seconds,
    table,
    timed,
)
from gridmove.stats.gmrf.cholesky import choose_solver


def smooth(path, catch, months):
    """Smooth a saved fit's catch. Return the seconds, and what was done."""
    fit = gm.load_fit(path)
    catch = quietly(gm.read_catch, catch, fit.model.grid, units="t")
    seconds, result = timed(
        lambda: quietly(gm.population.smooth_biomass, fit, catch, months=months)
    )
    sizes = [fit.model.grid.n_cells, result.maps.sizes["time"], int(result.maps["observed"].sum())]
    return seconds, sizes, result.converged, repr(result)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a study's folder, whose effort file has a catch in tonnes")
    parser.add_argument("--quick", action="store_true", help="only the first three months")
    options = parser.parse_args()
    study = load_study(options.data)
    if options.data:
        model, tags, catch = study.model(), study.tags(), study.effort
    else:
        model, tags, caught, _ = biomass.simulate(0)
        catch = caught.table.assign(
            date=caught.table["month"].to_numpy().astype("M8[M]").astype(str)
        )
        catch = catch[["date", "lon", "lat", "fleet", "catch"]]
    first = str(model.mortality.effort.months[0].astype("M8[M]"))
    months = (
        [first, str(model.mortality.effort.months[2].astype("M8[M]"))] if options.quick else None
    )
    loop = scipy_loop_seconds(study, rounds=1 if options.quick else 3)
    with tempfile.TemporaryDirectory() as folder:
        quietly(gm.fit, model, tags).save(path := Path(folder) / "fit.nc")
        job = importlib.import_module("benchmarks.smoother").smooth  # not __main__'s
        peak, (seconds, sizes, converged, text) = peak_memory(job, path, catch, months)
    print(describe_machine())
    print(
        f"\n`smooth_biomass` with its defaults on {study.name}, in a fresh process: the estimation "
        f"and 1,000 draws, after the tag fit. One SciPy loop took {loop:.2f} s.\n"
    )
    header = ["solver", "cells", "months", "observed", "converged", "seconds", "SciPy loops", "GB"]
    row = [choose_solver(None), *sizes, converged, seconds, seconds / loop, peak / 1e9]
    print(table(header, [row]), f"\n```\n{text}\n```", sep="\n")


if __name__ == "__main__":
    main()
