"""Every option of a model, through everything that takes a fit."""

import warnings
from dataclasses import replace
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridmove as gm

GRID = gm.Grid.from_bounds(lon=(160, 190), lat=(-10, 10), step=5, land=None)
AREAS = gm.Regions({"west": (160, -10, 175, 10), "east": (175, -10, 190, 10)})
MOODS = gm.Behaviours(2, switching=False)
DAYS = np.arange("2020-01-01", "2021-01-01", dtype="M8[D]")


@cache
def fields(time_step="month"):
    year, y, x = np.ix_(np.arange(len(DAYS)) / len(DAYS), GRID.y, GRID.x)
    sst = 27 - (y - 4 * np.sin(2 * np.pi * year)) ** 2 / 40 + np.sin(x / 6 + 40 * year) / 2
    data = {"sst": (("time", "lat", "lon"), sst, {"units": "degC"})}
    data["oni"] = ("time", np.cos(7 * year.ravel()))
    coords = {"time": DAYS.astype("M8[s]"), "lat": GRID.y, "lon": GRID.x}
    return gm.read_fields(xr.Dataset(data, coords), GRID, time_step=time_step)


@cache
def logbook(reader=gm.read_effort, time_step="month"):
    table = pd.DataFrame({"date": DAYS[::3].astype(str)})
    table = table.merge(pd.DataFrame({"lon": GRID.lon, "lat": GRID.lat}), how="cross")
    sets = np.random.default_rng(0).gamma(2, 0.4, len(table))
    amount = {"effort": sets} if reader is gm.read_effort else {"catch": 20 * sets}
    return reader(table.assign(fleet="PS", **amount), GRID, time_step=time_step)


def model(mortality=None, **movement):
    mortality = gm.Mortality(logbook(), tag_loss=0.2, **(mortality or {}))
    return gm.Model(GRID, fields(), mortality=mortality, max_years=0.6, **movement)


def from_catch(density=None, **movement):
    mortality = gm.Mortality.from_catch(logbook(gm.read_catch), density=density, tag_loss=0.2)
    return replace(model(**movement), mortality=mortality)


SST = gm.Spline("sst", [25, 27])
REPORTING = {
    "reporting": {"west": {"2020": 0.9, "2020-05-10": gm.Estimated(0.7)}, "east": 0.8},
    "reporting_by": [AREAS, "period"],
    "tagging_deaths": {"A": 0.1, "B": gm.Estimated(0.2)},
}
OPTIONS = {
    "schooling": lambda: model(schooling=gm.Schooling()),
    "behaviours": lambda: model(diffusion=gm.Behaviours(2)),
    "regions": lambda: model({"catchability": AREAS}, diffusion=AREAS),
    "drift": lambda: model(advection=gm.Drift(by=[AREAS, gm.Seasons(2)])),
    "surface": lambda: model({"natural": gm.Surface(3)}, diffusion=gm.Surface(4)),
    "splines": lambda: model(taxis=[replace(SST, times="oni"), gm.Spline("lat", 2)]),
    "penalised": lambda: model(diffusion=gm.Spline("sst", penalised=True)),
    "natural": lambda: model({"natural": [gm.Seasons(2), AREAS, SST]}),
    "reporting": lambda: model(REPORTING),
    "returns": lambda: model({"returns_until": "2020-07-20", "other_fleets": "estimate"}),
    "weeks": lambda: replace(
        model(taxis=SST),
        fields=fields("week"),
        mortality=gm.Mortality(logbook(time_step="week")),
    ),
    "from_catch": lambda: from_catch(AREAS),
    "together": lambda: model(
        {"natural": AREAS, "other_fleets": "estimate", **REPORTING},
        taxis=replace(SST, by=MOODS),
        diffusion=[MOODS, gm.Surface(3)],
        advection=gm.Drift(by=AREAS),
        schooling=gm.Schooling(),
    ),
}
_TRUE = {
    "log_diffusion": 4.8,
    "log_diffusion.behaviour[1]": -2.0,
    "log_diffusion.surface[0]": 0.8,
    "log_q[PS]": -1.5,
    "log_density": 4.5,
    "log_F[other]": -1.5,
    "log_schooling.catches": -4.0,
    "log_schooling.returns": -2.0,
    "logit_tagging_deaths[B]": -1.0,
}


@cache
def fitted(option):
    random, own = np.random.default_rng(3), OPTIONS[option]()
    releases = {
        "release_date": DAYS[random.integers(120, size=24)],
        "release_lon": random.uniform(163, 187, 24),
        "release_lat": random.uniform(-8, 8, 24),
        "programme": ["A", "B"] * 12,
        "count": 250,
    }
    truth = [_TRUE.get(name, 0.0) for name in own.names]
    tags = gm.simulate(own, truth, pd.DataFrame(releases), seed=random).tags
    return gm.fit(own, gm.read_tags(tags), threads=1), np.array(truth)


def finds_the_truth(fit, truth, folder):
    assert fit.converged
    assert not (np.abs(fit.estimate - truth) > 4.5 * fit.parameters["se"]).any()


def is_saved(fit, truth, folder):
    fit.save(folder / "fit.nc")
    again = gm.load_fit(folder / "fit.nc")
    assert str(again) == str(fit)
    values = [gm.Objective(x.model, x.tags).value(x.estimate) for x in (fit, again)]
    assert values[1] == pytest.approx(values[0], rel=1e-12)


def methods_agree(fit, truth, folder):
    (value, slope), (other, other_slope) = (
        gm.Objective(fit.model, fit.tags, method=method).value_and_gradient(truth)
        for method in ("uniformization", "krylov")
    )
    assert other == pytest.approx(value, rel=1e-8)
    assert np.asarray(other_slope) == pytest.approx(np.asarray(slope), rel=1e-5, abs=1e-4)


def runs_on_kalman_or_is_refused(fit, truth, folder):
    if fit.model.behaviours is None:
        assert np.isfinite(gm.Objective(fit.model, fit.tags, engine="kalman").value(fit.estimate))
    else:
        with pytest.raises(gm.InputError, match="ehaviours"):
            gm.Objective(fit.model, fit.tags, engine="kalman")


def has_residuals(fit, truth, folder):
    found = gm.residuals(fit, seed=0, regions=AREAS)
    for table in (found.by_time, found.by_region):
        assert table["expected"].sum() == pytest.approx(table["observed"].sum(), rel=0.1)
    assert found.recaptures["z_lon"].std() == pytest.approx(1, abs=0.15)


def gives_tables(fit, truth, folder):
    moved = fit.movement(AREAS, seasons=4, robust=True)
    assert moved.groupby(["season", "origin"])["estimate"].sum().to_numpy() == pytest.approx(1)
    assert (fit.natural_mortality()["estimate"] > 0).all()
    assert (fit.fishing_mortality(regions=AREAS)["estimate"] > 0).all()
    assert (fit.predict("2020-03")["diffusion"] > 0).all()


def forecasts(fit, truth, folder):
    for found in (
        gm.forecast.release(fit, 172, 1, "2020-02-10"),
        gm.forecast.long_run(fit),
    ):
        assert np.isfinite(found.to_dataarray().sum())
    assert len(gm.forecast.displacement(fit, 172, 1, "2020-02-10", years=0.5))
    assert len(gm.forecast.residence(fit, AREAS, "2020-02-10"))


def is_refitted(fit, truth, folder):
    assert gm.cross_validate(fit, folds=2)["held_out_nll"].notna().all()
    assert gm.sensitivity(fit, step=[10 / 3])["estimate"].notna().all()


def gives_biomass(fit, truth, folder):
    if "log_density" in fit.model.names:
        totals = [gm.population.abundance(fit)]
    else:
        catch = logbook(gm.read_catch)
        totals = [gm.population.petersen(fit, fit.tags, catch)]
        totals.append(gm.population.smooth_biomass(fit, catch))
    # 20 t a set, and q = exp(-1.5), over about 600 square degrees
    for total in totals:
        assert total.average()["estimate"].iloc[0] == pytest.approx(20 * np.exp(1.5) * 600, rel=0.4)


def is_reported(fit, truth, folder):
    gm.report(fit, folder / "report.html")
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "could not be" not in page
    assert all(name in page for name in fit.model.names if "surface" not in name)


USES = [
    finds_the_truth,
    is_saved,
    methods_agree,
    runs_on_kalman_or_is_refused,
    has_residuals,
    gives_tables,
    forecasts,
    is_refitted,
    gives_biomass,
    is_reported,
]


@pytest.mark.parametrize("use", USES, ids=lambda use: use.__name__)
@pytest.mark.parametrize(
    "option", [x if x == "together" else pytest.param(x, marks=pytest.mark.slow) for x in OPTIONS]
)
def test_an_option_works_everywhere(option, use, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gm.GridmoveWarning)
        use(*fitted(option), tmp_path)
    plt.close("all")
