"""The Kalman engine against admove, closed forms and finite differences."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import gridmove as gm
from gridmove.likelihood.kalman import batch
from tests.likelihood.test_tracks import FIXES, PARAMS, track
from tests.studies import ADMOVE, CASES, build, differences, quietly, small_model, small_tags

YEAR = 365.25
RELEASE = {"release_date": "2020-01-10", "release_lon": 10.3, "release_lat": 20.2}
CAUGHT = {"recapture_date": "2020-03-05", "recapture_lon": 12.0, "recapture_lat": 19.1}


def kalman(model, tags=None, tracks=None, **keywords):
    keywords = {"engine": "kalman", "threads": 1, **keywords}
    return quietly(gm.Objective, model, tags, tracks, **keywords)


kept_model = cache(small_model)  # its grid keeps the trained networks


@cache
def joint():
    return kalman(kept_model(), small_tags(), track())


def tags_of(*rows):
    return gm.read_tags(pd.DataFrame([{**RELEASE, **row} for row in rows]))


def even_sea(u=0.0, v=0.0, fished=False, land=None, metric="flat", **settings):
    """Return a model with an even current, in degrees a year, and even effort."""
    grid = gm.Grid.from_bounds((0, 30), (10, 30), 2, land=land, metric=metric)
    speed = np.ones(grid.shape) * 111_195 / (YEAR * 86400)
    fields = {k: (("lat", "lon"), x * speed, {"units": "m s-1"}) for k, x in (("u", u), ("v", v))}
    fields = gm.read_fields(xr.Dataset(fields, {"lat": grid.y, "lon": grid.x}), grid)
    if fished:
        months = pd.period_range("2020-01", "2020-06", freq="M")
        rows = [
            (str(month), "A", lon, lat, 4 * month.days_in_month / YEAR)
            for month in months
            for lon, lat in zip(grid.lon, grid.lat, strict=True)
        ]
        effort = pd.DataFrame(rows, columns=["date", "fleet", "lon", "lat", "effort"])
        settings["mortality"] = gm.Mortality(
            gm.read_effort(effort, grid), tag_loss=0.3, shedding=0.2, effort_floor=0
        )
    return gm.Model(grid, fields, advection=gm.Currents("u", "v"), **settings)


def test_admove_tracks():
    model = build(CASES / "admove" / "fields.nc", **ADMOVE["model"])
    objective = kalman(model, None, gm.read_tracks(CASES / "admove" / "tracks.csv"))
    expected = ADMOVE["nll"]["tracks_kalman"]
    assert objective.value(ADMOVE["parameters"]) == pytest.approx(expected, abs=1e-8)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_track_in_an_even_current_is_one_multivariate_normal(seed):
    random = np.random.default_rng(seed)
    hours = np.cumsum([0, 5, *random.choice([0, 7, 24, 400], 6), 30])
    at = np.array([[15], [20]]) + random.normal(size=(2, 9))
    sd = random.choice([np.nan, 0.2, 1.0], (2, 9))
    dates = pd.Timestamp("2020-01-20 06:00") + pd.to_timedelta(hours, "h")
    objective = kalman(even_sea(6, -4), None, track(list(zip(dates, *at, *sd, strict=True))))
    years, expected = hours[1:] / 24 / YEAR, 0
    for x, error, speed in zip(at, np.nan_to_num(sd, nan=0.5), (6, -4), strict=True):
        spread = 2 * 40 * np.minimum.outer(years, years) + np.diag([*error[1:-1] ** 2, 0])
        expected -= stats.multivariate_normal.logpdf(x[1:], x[0] + 0.7 * speed * years, spread)
    params = {"log_diffusion": np.log(40), "advection": 0.7, "log_track_sd": np.log(0.5)}
    assert objective.value(params) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("metric", ["flat", "sphere"])
def test_a_tag_is_a_normal_density_and_a_track_of_two_fixes(metric):
    model, params = even_sea(9, metric=metric), {"log_diffusion": np.log(30), "advection": 1}
    years, wide = 55 / YEAR, np.array([1 / np.cos(np.radians(20.2)) ** (metric == "sphere"), 1])
    mean, sd = [10.3, 20.2] + wide * [9 * years, 0], wide * np.sqrt(60 * years)
    expected = -stats.norm.logpdf([12, 19.1], mean, sd).sum()
    assert kalman(model, tags_of(CAUGHT)).value(params) == pytest.approx(expected, rel=1e-6)
    fixes = track([(*RELEASE.values(), 0, 0), (*CAUGHT.values(), 0, 0)])
    assert kalman(model, None, fixes).value(params) == pytest.approx(expected, rel=1e-6)


def test_even_fishing_gives_the_catch_equation():
    model, f, z = even_sea(fished=True), 1.5, 1.5 + 0.8 + 0.2
    params = {"log_diffusion": 3, "advection": 0, "log_M": np.log(0.8), "log_q[A]": np.log(f)}

    def caught(start, end, z=z):
        return f / z * (np.exp(-z * start / YEAR) - np.exp(-z * end / YEAR))

    density = stats.norm.pdf([12, 19.1], [10.3, 20.2], np.sqrt(2 * np.e**3 * 55 / YEAR)).prod()
    chances = np.array([0.7 * caught(54.5, 55.5) * density, 1 - 0.7 * caught(0, 172.5)])
    expected = -np.log(chances / (1 - 0.7 * caught(0, 14.5))) @ [1, 5]
    tags = tags_of({**CAUGHT, "fleet": "A", "count": 1}, {"count": 5})
    assert kalman(model, tags).value(params) == pytest.approx(expected, rel=1e-9)

    # An archival tag is not shed, and the likelihood takes its return as given.
    fixes = [(*RELEASE.values(), 0, 0), (*CAUGHT.values(), 0, 0)]
    for recaptured, chance in ((1, caught(54.5, 55.5, 2.3)), (0, np.exp(-2.3 * 55 / YEAR))):
        own = track(fixes, recaptured=recaptured, fleet="A" if recaptured else "")
        value = kalman(model, None, own).value(params)
        assert value == pytest.approx(-np.log(chance * density), rel=1e-9)


@pytest.mark.parametrize("mortality", [False, True])
@pytest.mark.parametrize(
    ("data", "reading"),
    [
        ("tags", {}),
        ("tracks", {}),
        ("both", {"radius": 1.7}),
        ("both", {"interpolation": "network"}),
    ],
    ids=str,
)
def test_gradients(mortality, data, reading):
    model = kept_model() if mortality else replace(kept_model(), mortality=None)
    tags = small_tags() if data != "tracks" else None
    tracks = track(FIXES, recaptured=1, fleet="OBJ") if data != "tags" else None
    objective = kalman(model, tags, tracks, **reading)
    x = [PARAMS[name] for name in objective.names]
    expected = differences(objective.value, x, 1e-6)
    np.testing.assert_allclose(objective.value_and_gradient(x)[1], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("land", [None, shapely.box(14, 14, 22, 26)], ids=["edge", "island"])
@pytest.mark.parametrize("interpolation", ["cosine", "network"])
def test_stranded_paths_are_counted_and_never_give_nan(land, interpolation):
    model = even_sea(100, fished=True, land=land)
    late = {**CAUGHT, "recapture_date": "2020-05-20", "fleet": "A"}
    tags = tags_of(late, {**late, "recapture_date": "2020-01-26", "release_lon": 3.0})
    fixes = track([(*RELEASE.values(), 0, 0), ("2020-06-01", 12, 19, 0, 0)])
    objective = kalman(model, tags, fixes, interpolation=interpolation)
    names = ("mean_paths", "stranded_paths", "stranded_tracks", "stranded_recaptures")
    for advection, expected in ((0.01, [3, 0, 0, 0]), (1, [3, 2, 1, 1]), (1e6, [3, 3, 1, 2])):
        x = np.array([3.0, advection, 0.0, 0.0])
        value, gradient = objective.value_and_gradient(x)
        assert np.isfinite([value, *gradient]).all()
        assert [objective.audit_at(x).counts[name] for name in names] == expected
        np.testing.assert_allclose(gradient[1], differences(objective.value, x)[1], 1e-5, 1e-7)


@given(st.integers(0, 10**6))
def test_wild_parameters_give_a_number_or_a_parameter_error(seed):
    random, objective = np.random.default_rng(seed), joint()
    size = objective.scales * 10 ** random.uniform(-1, 2.5, len(objective.names))
    try:
        value, gradient = objective.value_and_gradient(random.normal(objective.start, size))
    except gm.ParameterError:
        return
    assert np.isfinite([value, *gradient]).all()


def test_any_number_of_threads_gives_the_same_bits(monkeypatch):
    model, tags = kept_model(), small_tags()
    whole = np.append(*kalman(model, tags, track()).value_and_gradient(PARAMS))
    monkeypatch.setattr(batch, "_STEPS_IN_A_BATCH", 100)
    objectives = [kalman(model, tags, track(), threads=n) for n in (1, 2, 5)]
    results = [np.append(*objective.value_and_gradient(PARAMS)) for objective in objectives]
    assert len(objectives[0].engine._batches) > 4
    assert len({result.tobytes() for result in results}) == 1
    np.testing.assert_allclose(results[0], whole, rtol=1e-11)


def test_a_fit_has_the_grids_names_and_is_saved_whole(tmp_path):
    model, tags = kept_model(), small_tags()
    fit = quietly(gm.fit, model, tags, engine="kalman", radius=1.5, threads=1)
    assert fit.converged and list(fit.estimate.index) == model.names
    fit.save(tmp_path / "fit.nc")
    loaded = gm.load_fit(tmp_path / "fit.nc")
    assert loaded.audit.counts == fit.audit.counts and "stranded_paths" in fit.audit.counts
    assert kalman(loaded.model, loaded.tags, **loaded.settings).value(loaded.estimate) == fit.nll
    assert loaded.summary() == fit.summary()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "krylov"}, "method='krylov' is not supported with engine='kalman'"),
        ({"backend": "cupy"}, "backend='cupy'"),
        ({"interpolation": "linear"}, "interpolation"),
        ({"radius": 0}, "radius is 0"),
        ({"engine": "grid", "radius": 2}, "radius=2.0 is not supported with engine='grid'"),
        ({"boundary": "absorb"}, "boundary='absorb' is not supported"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(keywords, message):
    keywords = dict(keywords)
    model = small_model(boundary="absorb") if keywords.pop("boundary", "") else kept_model()
    with pytest.raises(gm.InputError, match=message):
        kalman(model, small_tags(), **keywords)


@pytest.mark.parametrize("interpolation", ["cosine", "network"])
def test_taxis_on_the_sphere_follows_a_plain_loop(interpolation):
    grid = gm.Grid.from_bounds((0, 30), (10, 30), 2, land=None)
    sst = (("lat", "lon"), 20 + 0.3 * grid.x - 0.2 * grid.y[:, None])
    fields = gm.read_fields(xr.Dataset({"sst": sst}, {"lat": grid.y, "lon": grid.x}), grid)
    model = gm.Model(grid, fields, taxis=gm.Spline("sst", [20, 21]))
    mean, variance = np.array([10.3, 20.2]), np.zeros(2)
    for _ in range(55):
        stretch = np.array([np.cos(np.radians(mean[1])) ** -2, 1])
        mean, variance = mean + 80 * stretch * [0.3, -0.2] / YEAR, variance + 60 * stretch / YEAR
    objective = kalman(model, tags_of(CAUGHT), interpolation=interpolation)
    expected = -stats.norm.logpdf([12, 19.1], mean, np.sqrt(variance)).sum()
    tolerance = 1e-10 if interpolation == "cosine" else 2e-3
    assert objective.value([80, np.log(30)]) == pytest.approx(expected, rel=tolerance)


def test_distances_cross_the_seam_of_the_globe_and_are_in_km_on_a_projection():
    def value(grid, start, end, d):
        row = {**CAUGHT, "release_lon": start, "recapture_lon": end}
        return kalman(gm.Model(grid), tags_of(row)).value([np.log(d)])

    globe = gm.Grid.from_bounds((0, 360), (0, 40), 10, land=None, metric="flat")
    expected = -stats.norm.logpdf([3, -1.1], 0, np.sqrt(60 * 55 / YEAR)).sum()
    assert value(globe, -1, 2, 30) == pytest.approx(expected)
    plane = gm.Grid.from_bounds((5, 15), (15, 25), 200, crs="EPSG:32632", land=None)
    moved = np.diff(plane.to_xy([10.3, 12], [20.2, 19.1]))
    expected = -stats.norm.logpdf(moved, 0, np.sqrt(2e5 * 55 / YEAR)).sum()
    assert value(plane, 10.3, 12, 1e5) == pytest.approx(expected)
