from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special
from scipy.linalg import expm

import gridmove as gm
from gridmove.inference import forecast
from gridmove.space.distance import KM_PER_DEGREE, great_circle_km
from tests.inference.known_fits import (
    MOVEMENT,
    SMALL,
    YEAR,
    at_sea,
    box,
    dense,
    known,
    moves_only,
    small,
    static,
)
from tests.studies import quietly, small_fit, small_model

START = "2020-02-11 12:00"
PLACE = (175, 10, "2020-02-11")


def cell_of(fit, lon=175, lat=10):
    return int(fit.model.grid.locate(lon, lat).cell)


def by_measure(table, column="estimate"):
    return table.set_index("measure")[column]


@pytest.mark.parametrize("boundary", ["reflect", "absorb"])
def test_a_release_and_its_fates_match_dense_exponentials(boundary):
    fit, n = small(boundary=boundary), 56
    found = forecast.release(fit, *PLACE, [100.25, 0, "2020-03-01", 3], mortality="all")
    assert_allclose(found["days"], [100.25, 0, 19, 3])
    for j, time in enumerate(found["time"].to_numpy()):
        row = dense(lambda m: fit.model.generator(SMALL, m).toarray(), START, time)[cell_of(fit)]
        assert_allclose(at_sea(fit, found["probability"])[j], row[:n], atol=1e-13)
        for state, share in zip(fit.model.absorbing_states, row[n:], strict=True):
            if state != "shed":
                assert_allclose(found["share"].sel(fate=state)[j], share, atol=1e-13)
    assert_allclose(found["share"].sum("fate"), 1)
    km2 = fit.model.grid.area * KM_PER_DEGREE**2
    assert_allclose(at_sea(fit, found["density"]) * km2, at_sea(fit, found["probability"]))


@pytest.mark.parametrize(("mortality", "rate"), [("none", 0), ("natural", np.exp(0.7)), (3, 3)])
def test_even_mortality_only_scales_the_map_and_shedding_plays_no_part(mortality, rate):
    fit = small(shedding=2.0)
    found = forecast.release(fit, *PLACE, 60, mortality=mortality)
    row = dense(lambda m: moves_only(fit, m), START, "2020-04-11 12:00")[cell_of(fit)]
    expected = row * np.exp(-rate * 60 / 365.25)
    assert_allclose(at_sea(fit, found["probability"])[0], expected, atol=1e-13)


@settings(max_examples=8)
@given(st.floats(0.1, 3), st.floats(0, 200))
def test_the_variance_of_free_diffusion_is_2_d_t(d, days):
    found = forecast.release(box(41, 1, d), 20.5, 0.5, "1999-12-30", days)["probability"]
    assert_allclose((found * (found["lon"] - 20.5) ** 2).sum(), 2 * d * days / 365.25, atol=1e-8)


def test_times_come_in_many_forms():
    fit, days = box(3, 3, 1), pd.to_timedelta([10, 20], unit="D")
    expected = forecast.release(fit, 1, 1, "2020-01-01", [10, 20])
    dates = expected["time"]
    for times in (np.array([10, 20]), range(10, 21, 10), days, days.to_numpy(), dates):
        xr.testing.assert_identical(forecast.release(fit, 1, 1, "2020-01-01", times), expected)


def test_fish_grow_out_of_their_length_class():
    classes, growth = gm.LengthClasses([30, 50, 80]), gm.VonBertalanffy(80, 1)
    plain = small_model()
    mortality = replace(plain.mortality, growth=growth, natural=classes)
    model = replace(plain, diffusion=classes, mortality=mortality)
    params = SMALL | {"log_M[0]": 1.0, "log_M[1]": 0.0, "log_diffusion.length[1]": 1.0}
    fit = known(model, params)

    def generator(month):  # 45 cm becomes 50 after 56 days, between the middles of March and April
        return model.generator(params, month, 45 if month < "2020-04" else 55).toarray()

    found = forecast.release(fit, *PLACE, "2020-06-01", mortality="all", length=45)
    row = dense(generator, START, "2020-06-01 12:00")[cell_of(fit)]
    assert_allclose(at_sea(fit, found["probability"])[0], row[:56], atol=1e-13)


def test_new_fields_hold_where_they_reach_and_the_cycle_stands_in_for_each_of_the_others():
    fit = small()
    grid, old = fit.model.grid, fit.model.fields
    sst = old["sst"].values[4:6] + 2
    time = {"time": pd.to_datetime(["2050-02-01", "2050-03-01"])}
    warm = xr.Dataset({"sst": (("time", *grid.dims), grid.to_map(sst))}, {**time, **grid.coords()})
    new = gm.read_fields(warm, grid)
    found = forecast.release(fit, 175, 10, "2050-02-11", 40, fields=new, cycle=YEAR)

    def generator(month):
        j = int(month[-1]) - 2
        currents = {name: old[name].values[4 + j] for name in ("uo", "vo")}
        model = replace(fit.model, fields=static(grid, sst=sst[j], **currents), mortality=None)
        return model.generator(MOVEMENT, month).toarray()

    row = dense(generator, "2050-02-11 12:00", "2050-03-23 12:00")[cell_of(fit)]
    assert_allclose(at_sea(fit, found["probability"])[0], row, atol=1e-13)
    with pytest.raises(gm.InputError, match=r"'uo' runs from 2019-10 to 2020-09.*cycle="):
        forecast.release(fit, 175, 10, "2050-02-11", 40, fields=new)


def test_effort_repeats_with_the_cycle():
    before = forecast.release(small(), *PLACE, 90, mortality="all")
    later = forecast.release(small(), 175, 10, "2024-02-11", 90, mortality="all", cycle=YEAR)
    assert_allclose(later["share"], before["share"])


def test_the_long_run_of_taxis_is_exp_h_over_d():
    grid = gm.Grid.from_bounds((0, 10), (0, 6), 1, land=None, metric="flat")
    x = grid.lon + 0.5 * grid.lat
    model = gm.Model(grid, static(grid, x=x), taxis=gm.Spline("x", [0, 10]))
    fit = known(model, {"taxis.x[1]": 12.0, "log_diffusion": np.log(2)})
    expected = np.exp(1.2 * x / 2)
    found = at_sea(fit, forecast.long_run(fit)["probability"])
    assert_allclose(found, np.tile(expected / expected.sum(), (12, 1)), rtol=1e-8)


@pytest.mark.parametrize("boundary", ["reflect", "absorb"])
def test_the_long_run_under_a_cycle_is_where_any_release_ends_up(boundary):
    fit = small(boundary=boundary)
    found = at_sea(fit, forecast.long_run(fit)["probability"])
    year = dense(lambda m: moves_only(fit, m), "2019-10-01", "2020-10-01")
    row = np.linalg.matrix_power(year, 40)[7]
    assert_allclose(found[0], row / row.sum(), atol=1e-10)
    row = row @ dense(lambda m: moves_only(fit, m), "2019-10-01", "2020-03-01")
    assert_allclose(found[5], row / row.sum(), atol=1e-10)


def test_one_month_as_the_cycle_never_changes():
    fit = small()
    found = at_sea(fit, forecast.long_run(fit, "2020-03")["probability"])
    assert_allclose(found[0], expm(60 * moves_only(fit, "2020-03"))[0], atol=1e-10)


@pytest.mark.parametrize("seasonal", [False, True])
def test_closed_basins_keep_their_shares_by_area(seasonal):
    walls = [shapely.box(x, -1, x + 1, 9) for x in (1, 4)]
    grid = gm.Grid.from_bounds((0, 13), (0, 6), 1, land=walls)
    taxis = gm.Spline("x", [0, 10], by=gm.Seasons(2) if seasonal else None)
    model = gm.Model(grid, static(grid, x=grid.lon + grid.lat), taxis=taxis)
    values = [20.0, -9.0, 2.0] if seasonal else [20.0, 2.0]
    fit = known(model, dict(zip(model.names, values, strict=True)))
    found = forecast.long_run(fit, ("2020-01", "2020-12"))
    year = dense(lambda m: moves_only(fit, m), "2020-01-01", "2021-01-01")
    expected = grid.area / grid.area.sum() @ np.linalg.matrix_power(year, 200)
    assert_allclose(at_sea(fit, found["probability"])[0], expected, atol=1e-10)
    assert sorted(np.bincount(at_sea(fit, found["basin"]).astype(int))) == [6, 12, 48]


def test_a_long_run_that_depends_on_the_start_is_refused():
    grid = gm.Grid.from_bounds((0, 12), (0, 1), 1, land=None)
    model = gm.Model(grid, static(grid, x=abs(grid.lon - 6)), taxis=gm.Spline("x", [0, 1]))
    with pytest.raises(gm.InputError, match="depends on where they start"):
        forecast.long_run(known(model, {"taxis.x[1]": 20.0, "log_diffusion": 0.0}))


def test_displacement_by_diffusion_has_its_closed_form():
    d, m, grid = 0.04, 4.0, gm.Grid.from_bounds((0, 2.05), (-1, 1.05), 0.05, land=None)
    fit = known(gm.Model(grid), {"log_diffusion": np.log(d)}, {"log_diffusion": 0.1})
    table = forecast.displacement(fit, 1.025, 0.025, "2020-01", mortality=m, years=3)
    found, scale = by_measure(table), np.sqrt(d / m) * KM_PER_DEGREE
    # The distance over sqrt(D / M) has the density r K0(r).
    assert_allclose(found["rms"], 2 * scale, rtol=1e-3)
    assert_allclose(found["mean"], np.pi / 2 * scale, rtol=0.02)
    median = optimize.brentq(lambda r: r * special.k1(r) - 0.5, 0.1, 5)
    assert_allclose(found["median"], median * scale, rtol=0.02)
    assert_allclose(by_measure(table, "se")["rms"], 0.05 * found["rms"], rtol=0.01)


def test_displacement_under_fishing_matches_the_fundamental_matrix():
    fit = small()
    grid, generator = fit.model.grid, fit.model.generator(SMALL, "2020-09").toarray()
    # Later months repeat September's effort, over its own 30 days.
    ends = np.linalg.inv(-generator[:56, :56]) * generator[:56, 56:].sum(axis=1)
    table = forecast.displacement(fit, [175, -172], 10, "2020-09", cycle="2020-09", years=6)
    for row in table[table["measure"] == "mean"].itertuples():
        j = cell_of(fit, row.lon, row.lat)
        km = great_circle_km(grid.lon[j], grid.lat[j], grid.lon, grid.lat)
        assert_allclose(row.estimate, ends[j] @ km, rtol=1e-5)
    assert list(table["lon"]) == [175] * 3 + [-172] * 3


def test_lives_that_are_cut_short_give_warnings():
    with pytest.warns(gm.GridmoveWarning, match="61% of the fish are still alive"):
        forecast.displacement(box(3, 3, 1), 1, 1, "2020-01", mortality=1, years=0.5)
    with pytest.warns(gm.GridmoveWarning, match="leave the grid"):
        forecast.displacement(box(3, 3, 9, boundary="absorb"), 1, 1, "2020-01", mortality=1)
    with pytest.warns(gm.GridmoveWarning, match="100% of the fish have never left 'all'"):
        table = forecast.residence(box(3, 3, 1), {"all": (0, 0, 3, 3)}, years=1)
    assert_allclose(table["estimate"], [np.nan, 365.25, 365.25])


def test_the_first_exit_from_a_strip_has_its_closed_form():
    fit, regions = box(12, 1, 20, se=0.1), {"four": (4, 0, 8, 1), "two": (5, 0, 7, 1)}
    table = forecast.residence(fit, regions, years=2, robust=True).query("measure == 'first_exit'")
    expected = np.array([5 * 6, 3 * 4]) / (12 * 20) * 365.25  # (n + 1)(n + 2) / 12 D
    assert_allclose(table["estimate"], expected, rtol=1e-6)
    assert_allclose(table["se"], 0.2 * expected, rtol=1e-4)
    assert_allclose(table["upper"], expected * np.exp(0.2 * 1.959964), rtol=1e-4)


def test_residence_in_a_closed_sea_is_the_lifetime():
    table = forecast.residence(box(3, 3, 1), {"all": (0, 0, 3, 3)}, mortality=5)
    assert_allclose(table["estimate"], np.array([np.log(2), 1, 1]) / 5 * 365.25, rtol=1e-8)


def test_residence_on_changing_fields_matches_dense_exponentials():
    fit = small()
    grid, regions = fit.model.grid, {"line": (177.5, 5, -177.5, 12.5)}
    found = by_measure(quietly(forecast.residence, fit, regions, "2020-02-11", years=0.5))
    inside = (abs(grid.lon - 180) < 2.5) & (grid.lat < 12.5)
    even, start = inside * grid.area / (inside @ grid.area), pd.Timestamp(START)
    half = dense(lambda m: moves_only(fit, m), start, start + pd.Timedelta(days=found["half_life"]))
    assert_allclose(even @ half @ inside, 0.5)
    for measure, kept in (("total", 1), ("first_exit", inside[:, None])):

        def with_clock(month, kept=kept):  # one more state adds up the time inside
            return np.block([[moves_only(fit, month) * kept, inside[:, None]], [np.zeros(57)]])

        product = dense(with_clock, start, start + pd.Timedelta(days=365.25 / 2))
        assert_allclose(found[measure], 365.25 * even @ product[:56, 56])


def test_a_reloaded_fit_forecasts_the_same(tmp_path):
    small_fit().save(tmp_path / "fit.nc")
    fits = small_fit(), gm.load_fit(tmp_path / "fit.nc")
    xr.testing.assert_identical(*(forecast.release(f, *PLACE, 20, mortality="all") for f in fits))
    regions = {"west": (170, 5, 180, 22.5), "east": (180, 5, 192.5, 22.5)}
    pd.testing.assert_frame_equal(*(quietly(f.movement, regions, 12, "2020-03") for f in fits))
    forecast.release(fits[1], *PLACE, mortality="all").to_netcdf(tmp_path / "release.nc")


def test_a_release_moved_off_land_gives_a_warning():
    with pytest.warns(gm.GridmoveWarning, match="nearest"):
        forecast.release(small(), 170.5, 5.5, "2020-02-11", 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lon": 0}, "not on the grid"),
        ({"lat": np.nan}, "not on the grid"),
        ({"lon": [175, 176]}, "one lon"),
        ({"date": None}, "date is missing"),
        ({"date": "11/02/2020"}, "cannot read"),
        ({"times": -1}, "times holds -1"),
        ({"times": [np.nan]}, "times holds nan"),
        ({"times": "2020-01-01"}, "times holds"),
        ({"times": []}, "empty"),
        ({"times": 400}, r"cycle=\('2019-10', '2020-09'\)"),
        ({"times": 400, "cycle": "2010-01"}, "2010-01 is needed"),
        ({"cycle": ("2020-01", "2020-06")}, "whole years"),
        ({"cycle": "2020Q1"}, "whole years"),
        ({"mortality": True}, "mortality"),
        ({"mortality": "fishing"}, "Choose from"),
        ({"length": -3}, "length"),
        ({"fields": "warm.nc"}, "read_fields"),
        ({"fit": None}, "gm.fit"),
    ],
)
def test_bad_input_is_refused(changes, message):
    arguments = {"fit": small(), "lon": 175, "lat": 10, "date": "2020-02-11"}
    with pytest.raises(gm.InputError, match=message):
        forecast.release(**arguments | changes)


def test_fields_and_mortality_that_do_not_suit_the_fit_are_refused():
    fit = small()
    with pytest.raises(gm.InputError, match="names of those that they replace"):
        forecast.long_run(fit, fields=static(fit.model.grid, depth=fit.model.grid.lat))
    with pytest.raises(gm.InputError, match="movement only"):
        forecast.displacement(box(3, 3, 1), 1, 1, "2020-01")
    with pytest.raises(gm.InputError, match="never die"):
        forecast.displacement(fit, *PLACE, mortality="none")
