"""A simulated study of skipjack in the eastern Pacific, with a known truth.

The coastline is real. The temperatures, the effort and the tags are all simulated.
"""

import tempfile
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gridmove import output
from gridmove._core import forks
from gridmove._core.collector import few_collections
from gridmove._core.netcdf import open_netcdf
from gridmove._core.signals import uninterrupted
from gridmove._core.types import Floats
from gridmove.data.fields.collection import read_fields
from gridmove.data.logbooks.effort import read_effort
from gridmove.data.tags.conventional import Tags, read_tags
from gridmove.errors import InputError
from gridmove.inference.diagnostics.influence import edge_share
from gridmove.inference.diagnostics.return_chances import ReturnChances
from gridmove.inference.diagnostics.shared_pass import one_pass
from gridmove.inference.fitting import fit
from gridmove.inference.result import Fit
from gridmove.inference.simulation.simulate import simulate
from gridmove.likelihood.grid.engine import GridEngine
from gridmove.likelihood.grid.warm_up import compile_propagation, compile_rates
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.likelihood.observations.study import Observations
from gridmove.model.model import Model
from gridmove.model.mortality import Mortality
from gridmove.model.terms.splines import Spline
from gridmove.space.grid import Grid

TRUTH = {
    "taxis.sst[1]": 160.0,
    "taxis.sst[2]": 90.0,
    "log_diffusion": 4.5,
    "log_diffusion.sst[1]": 0.4,
    "log_M": 1.0,
    "log_q[DEL]": -4.0,
    "log_q[NOA]": -2.8,
    "log_q[OBJ]": -2.2,
}
_LON, _LAT = (-150, -70), (-30, 35)
_MONTHS = np.arange("2000-01", "2022-01", dtype="M8[M]")
_YEARS = np.linspace(0, 22, 2 * len(_MONTHS) + 1)[1::2]  # from the start to each one's middle
# Each fleet's centre, its spread in degrees, and its sets a month.
_FLEETS = {
    "DEL": (-108, 11, 13, 6, 900),
    "NOA": (-88, -3, 8, 8, 600),
    "OBJ": (-108, 0, 20, 7, 800),
}
_TAGGING_YEARS = (2000, 2002, 2003, 2004, 2005, 2006, 2019, 2020)
_TOML = """\
# The demo's model, as a template. The keys are the Python keywords.
# Paths are relative to this file.
#   gridmove check model.toml
#   gridmove fit model.toml --out results

[grid]  # gm.Grid.from_bounds. For a file's own cells, give only source = "ocean.nc".
lon = [-150, -70]
lat = [-30, 35]
step = 2.5  # degrees

[fields]  # gm.read_fields
source = "ocean.nc"  # or a list, or a pattern such as "sst/*.nc"

[effort]  # gm.read_effort
source = "effort.csv"

[tags]  # gm.read_tags
source = "tags.csv"

# [tracks]  # gm.read_tracks
# source = "archival.csv"

[model]  # gm.Model
taxis = { field = "sst", knots = [22, 26, 29] }  # gm.Spline. knots = 3 places them for you.
diffusion = { field = "sst", knots = [22, 29] }  # leave it out for a constant
# advection = { east = "uo", north = "vo" }  # gm.Currents
mixing_days = 14
max_years = 5

[model.mortality]  # gm.Mortality. For movement only, remove this and [effort].
tag_loss = 0.45  # the share of caught tags that are lost at once or not reported
shedding = 0.0267  # per year

[fit]  # gm.fit
# start = { log_diffusion = 4.0 }
# fixed = { log_M = 1.0, "log_q[OBJ]" = -2.2 }
"""


class Study(NamedTuple):
    """Simulated inputs, in the forms that the readers take."""

    ocean: xr.Dataset
    effort: pd.DataFrame
    tags: pd.DataFrame


def make_model(ocean: xr.Dataset, effort: pd.DataFrame, step: float = 2.5) -> Model:
    """Return the model that the tags are simulated from and fitted with."""
    return _model(Grid.from_bounds(lon=_LON, lat=_LAT, step=step), ocean, effort)


def _model(grid: Grid, ocean: xr.Dataset, effort: pd.DataFrame) -> Model:
    return Model(
        grid,
        read_fields(ocean, grid),
        taxis=Spline("sst", knots=[22, 26, 29]),
        diffusion=Spline("sst", knots=[22, 29]),
        mortality=Mortality(read_effort(effort, grid), tag_loss=0.45, shedding=0.0267),
    )


def simulate_study(
    seed: int = 1, step: float = 2.5, cohorts: int = 200, fish: int = 10_000
) -> tuple[Study, Model]:
    """Simulate a study on cells of `step` degrees, and return it with its model."""
    random = np.random.default_rng(seed)
    ocean, grid = _ocean(), Grid.from_bounds(lon=_LON, lat=_LAT, step=step)
    effort = _effort(grid, random)
    model = _model(grid, ocean, effort)
    return Study(ocean, effort, _tags(model, cohorts, fish, random)), model


@few_collections()
def run(out: Path | None = None) -> Fit:
    """Simulate the study, fit it, and print the truth beside the estimates."""
    if out is not None:
        output.prepare(out)
    print("A simulated study of skipjack in the eastern Pacific. Only the coastline is real.")
    print("The first run compiles the kernels, and so takes longer.\n", flush=True)
    with forks.aside(_inputs, afterwards=_compile_for_later) as wait:
        if forks.processes() > 1:
            compile_propagation()  # it takes longest, and needs no data
        if out is not None:  # nor do these, which load libraries that are slow to import
            import_module("gridmove.plot.report.document")
            ocean = _as_bytes(partial(_ocean().to_netcdf, engine="netcdf4"))
        study, model, tags = wait()
        texts = cache(partial(_texts, study))
        if out is not None:
            _spare_own_files(out, texts, study.ocean)
        result = fit(model, tags)
    if out is None:
        _show(result)
        return result
    with one_pass(result):
        with forks.aside(lambda: texts() | {"fit.nc": _as_bytes(result.save)}) as files:
            _show(result)
            contents = files() | {"ocean.nc": ocean}
        inputs: dict[str, output.Writer] = {
            name: partial(Path.write_bytes, data=content) for name, content in contents.items()
        }
        output.write_results(
            result, out, others=inputs, title="Skipjack in the eastern Pacific (simulated)"
        )
    print(f"\nThe simulated inputs and the results are in {out}. Open report.html there.")
    print("To fit them again, run")
    print(f"  gridmove fit {out / 'model.toml'} --out {out}")
    return result


def _show(result: Fit) -> None:
    print(result.summary())
    table = result.parameters
    table.insert(0, "truth", pd.Series(TRUTH))
    table["errors off"] = (table["estimate"] - table["truth"]) / table["se"]
    print("\nThe truth that the data were simulated from, beside the estimates:")
    shown = table[["truth", "estimate", "se", "errors off"]].rename_axis(None)
    print(shown.to_string(float_format="{:.2f}".format), flush=True)


def _inputs() -> tuple[Study, Model, Tags]:
    study, model = simulate_study()
    return study, model, read_tags(study.tags)


def _as_bytes(write: output.Writer) -> bytes:
    """Return the contents of the NetCDF file that a function writes."""
    with tempfile.TemporaryDirectory() as folder:
        with uninterrupted():
            write(path := Path(folder, "file.nc"))
        return path.read_bytes()


def _miniature() -> tuple[Model, Tags, Floats]:
    """Return a study of a few cells and fish, which calls the same kernels as the whole one."""
    grid = Grid.from_bounds(lon=(-110, -100), lat=(-10, 0), step=2.5, land=None)
    place = {"lon": grid.lon, "lat": grid.lat}
    rows = [{"date": date, **place, "effort": 9} for date in ("2000-01", "2000-02")]
    effort = pd.concat(pd.DataFrame(row).assign(fleet=name) for row in rows for name in _FLEETS)
    model = _model(grid, _ocean().isel(time=slice(2)), effort)
    fish = {"release_date": "2000-01-10", "release_lon": -104, "release_lat": -4, "count": 9}
    caught = {"recapture_date": "2000-02-10", "recapture_lon": -106, "recapture_lat": -6}
    tags = read_tags(pd.DataFrame([fish, fish | caught | {"fleet": "OBJ"}]))
    return model, tags, np.array([TRUTH[name] for name in model.names])


def _compile_for_later() -> None:
    """Leave in the cache the kernels that the rates and the checks will need."""
    model, tags, theta = _miniature()
    data = Observations(model, tags, None)
    compile_rates(GridEngine(data, "uniformization", 1, theta), theta)
    edge_share(data, model, theta)
    ReturnChances(SortedTags(model, tags), theta).run()


def _texts(study: Study) -> dict[str, bytes]:
    effort = study.effort.copy()
    for axis in ("lon", "lat"):  # each distinct number is formatted once
        codes, values = pd.factorize(effort[axis])
        effort[axis] = np.array([*map(str, values)], dtype=object)[codes]
    tables = {"effort.csv": effort, "tags.csv": study.tags}
    texts = {name: table.to_csv(index=False, lineterminator="\n") for name, table in tables.items()}
    return {name: text.encode() for name, text in (texts | {"model.toml": _TOML}).items()}


def _spare_own_files(out: Path, texts: Callable[[], dict[str, bytes]], ocean: xr.Dataset) -> None:
    """Refuse to write simulated inputs over real ones, or over a template that was edited."""
    there = texts() if any(out.iterdir()) else {}  # they take a while to write out
    own = [n for n, text in there.items() if (out / n).exists() and (out / n).read_bytes() != text]
    if (out / "ocean.nc").exists():
        with open_netcdf(out / "ocean.nc") as dataset:
            own += ["ocean.nc"] * (dataset.attrs.get("title") != ocean.attrs["title"])
    if own:
        raise InputError(
            f"The demo would replace {out / own[0]}, which is not its own. Give another --out."
        )


def _ocean() -> xr.Dataset:
    """Warm tropics with a cold tongue and a cold coast, which follow the seasons and El Niño."""
    lon, lat = np.arange(-151.25, -68, 2.5), np.arange(-31.25, 37, 2.5)
    year, y, x = np.ix_(_YEARS, lat, lon)
    season, nino = np.cos(2 * np.pi * (year - 0.2)), np.sin(2 * np.pi * year / 3.7)
    sst = 28.8 - 11 * ((y - 3 + 5 * season) / 35) ** 2
    sst = sst - (3.2 - season - 1.2 * nino) * np.exp(-((y + 1) ** 2) / 18 - (x + 92) ** 2 / 1200)
    sst = sst - 5 * np.exp(-((y + 17) ** 2) / 220 - (x + 73) ** 2 / 260)
    return xr.Dataset(
        {"sst": (("time", "lat", "lon"), sst.round(2), {"units": "degC"})},
        {"time": _MONTHS.astype("M8[s]"), "lat": lat, "lon": lon},
        {"title": "Simulated sea surface temperature"},
    )


def _effort(grid: Grid, random: np.random.Generator) -> pd.DataFrame:
    year = _YEARS[:, None]
    pacific = grid.component == np.bincount(grid.component).argmax()
    tables = []
    for fleet, (lon, lat, wide, tall, sets) in _FLEETS.items():
        x = (grid.lon - lon - 6 * np.sin(2 * np.pi * year / 3.7)) / wide
        y = (grid.lat - lat + 3 * np.cos(2 * np.pi * (year - 0.2))) / tall
        share = np.exp(-(x**2 + y**2) / 2) * pacific * random.gamma(2, size=x.shape)
        count = random.poisson(sets * share / share.sum(axis=1, keepdims=True))
        month, cell = np.nonzero(count)
        places = {"lon": grid.lon[cell], "lat": grid.lat[cell]}
        columns = {"date": _MONTHS.astype(str)[month], **places, "fleet": fleet}
        tables.append(pd.DataFrame({**columns, "effort": count[month, cell]}))
    return pd.concat(tables, ignore_index=True)


def _tags(model: Model, cohorts: int, fish: int, random: np.random.Generator) -> pd.DataFrame:
    spring = np.array([f"{year}-03-01" for year in _TAGGING_YEARS], dtype="M8[D]")
    releases = {
        "release_date": (random.choice(spring, cohorts) + random.integers(0, 92, cohorts)).astype(
            str
        ),
        "release_lon": random.uniform(-115, -86, cohorts).round(2),
        "release_lat": random.uniform(-16, 9, cohorts).round(2),
        "count": np.bincount(random.integers(0, cohorts, fish), minlength=cohorts),
    }
    table = simulate(model, TRUTH, pd.DataFrame(releases), seed=random).tags
    assert table is not None
    table = table.loc[table.index.repeat(table.pop("count"))].reset_index(drop=True)
    table["tag_id"] = [f"S{n:05}" for n in range(1, len(table) + 1)]
    return table.round({"recapture_lon": 2, "recapture_lat": 2})
