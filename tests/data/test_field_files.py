"""Fields as they are downloaded: many files, daily layers, other units, and the keywords."""

import gzip
import shutil
import tracemalloc

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from gridmove.data.fields import averaging
from gridmove.data.fields.collection import read_fields
from gridmove.errors import GridmoveWarning, InputError
from gridmove.space.grid import Grid

pytestmark = pytest.mark.filterwarnings("error::gridmove.errors.GridmoveWarning")
MONTHS = pd.date_range("2020-01", periods=4, freq="MS")


def ocean(times=MONTHS, seed=0):
    values = 20 + 5 * np.random.default_rng(seed).random((len(times), 3, 4))
    values[:, 0, :2] = np.nan
    coords = {"time": times, "lat": [1.0, 3, 5], "lon": [177.0, 179, 181, 183]}
    return xr.Dataset({"sst": (tuple(coords), values, {"units": "degC"})}, coords)


GRID = Grid.from_fields(ocean())
SST = ocean().sst.values[:, GRID.sea]


def bare(variable, **attrs):
    return variable.drop_attrs(deep=False).assign_attrs(attrs)


@pytest.mark.parametrize("how", ["list", "pattern", "folder"])
def test_each_file_has_its_own_packing_units_and_epoch(tmp_path, how):
    folder = tmp_path / "sst [v2]"
    folder.mkdir()
    for i, (name, scale, offset) in enumerate(
        zip("dbca", [1e-3, 2e-4] * 2, [20, 295] * 2, strict=True)
    ):
        part = ocean().sst.isel(time=[i])
        part = bare(part + 273.15, units="kelvin") if offset > 100 else part
        packing = {"dtype": "i2", "scale_factor": scale, "add_offset": offset, "_FillValue": -32767}
        epoch = {"units": f"hours since {1950 + i}-01-01"}
        part.to_netcdf(folder / f"{name}.nc", encoding={"sst": packing, "time": epoch})
    source = {"list": list(folder.iterdir()), "pattern": folder / "*.nc", "folder": folder}[how]
    fields = read_fields(source, GRID)
    np.testing.assert_allclose(fields["sst"].values, SST, rtol=0, atol=5.1e-4)
    assert fields["sst"].units == "degC" and "from 'kelvin'" in fields.guesses[0]
    assert Grid.from_fields(source).same_as(GRID)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("form", ["zarr 2", "zarr 3", "zarr zipped 3", "gzip", "no suffix"])
def test_other_containers(tmp_path, form):
    path = tmp_path / ("o.nc.gz" if form == "gzip" else "ocean")
    if form.startswith("zarr"):
        ocean().fillna(-5.0).sst.assign_attrs(missing_value=-5.0).to_dataset().to_zarr(
            path, zarr_format=int(form[-1])
        )
    else:
        ocean().to_netcdf(path, engine="netcdf4")
    if "zipped" in form:
        path = shutil.make_archive(f"{path}.zarr", "zip", path)
    if form == "gzip":
        path.write_bytes(gzip.compress(path.read_bytes()))
    np.testing.assert_array_equal(read_fields(path, GRID)["sst"].values, SST)
    assert Grid.from_fields(path).same_as(GRID)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_broken_download_is_refused(tmp_path, form):
    path = tmp_path / "o.nc"
    ocean().to_netcdf(path, format=form, unlimited_dims="time")
    np.testing.assert_array_equal(read_fields(path, GRID)["sst"].values, SST)
    path.write_bytes(path.read_bytes()[:-150])
    with pytest.raises(InputError, match=r"o\.nc.*(whole|broken download)"):
        read_fields(path, GRID)


@pytest.mark.parametrize("name", ["o.nc", "o.nc.gz", "o.zarr.zip", "o.zarr", "o.grib"])
def test_an_error_page_saved_under_the_files_name(tmp_path, name):
    (tmp_path / name).write_text("<html>Please log in</html>")
    with pytest.raises(InputError, match=f"Cannot read {name}"):
        read_fields(tmp_path / name, GRID)


def test_variables_may_have_their_own_files_and_cells():
    shifted = ocean().interp(lon=[178, 180, 182]).fillna(21).sst.rename("other", lon="lon_u")
    shifted = (0 * shifted + shifted.lon_u / 100).pad(lon_u=1, mode="edge").rename("other")
    shifted["lon_u"] = ("lon_u", np.arange(176, 185, 2), {"units": "degrees_east"})
    for source in ([ocean(), shifted], ocean().assign(other=shifted)):
        fields = read_fields(source, GRID)
        np.testing.assert_array_equal(fields["sst"].values, SST)
        np.testing.assert_allclose(
            fields["other"].values[0], GRID.lon.__mod__(360).clip(178, 182) / 100
        )
        with pytest.raises(InputError, match=r"cells differ.*variables="):
            Grid.from_fields(source)
        assert Grid.from_fields(source, variables="sst").same_as(GRID)


@given(st.sampled_from(["6h", "D", "5D", "8D"]), st.integers(1, 14), st.integers(0, 99))
def test_parts_of_months_are_averaged_as_xarray_does(step, cut, seed):
    whole = ocean(pd.date_range("2020-01-01", "2020-04-30 18:00", freq=step), seed)
    whole.sst[cut, 1, 1] = np.nan  # a cloud
    parts = [whole.isel(time=slice(cut, None)), whole.isel(time=slice(cut + 1))]
    fields = read_fields(parts, GRID)
    expected = whole.sst.resample(time="MS").mean().values[:, GRID.sea]
    np.testing.assert_allclose(fields["sst"].values, expected, rtol=1e-13)
    assert "averaged by month" in fields.guesses[0] and "given twice" in fields.guesses[-1]


def test_months_that_daily_layers_do_not_cover():
    daily = ocean(pd.date_range("2020-01-10", "2020-05-01"))
    fields = read_fields(daily, GRID)
    assert (fields["sst"].first_month, fields["sst"].last_month) == (600, 603)
    assert "under half of 2020-05" in fields.guesses[1]
    assert "lacks some layers in 2020-01" in fields.guesses[2]
    month, day = daily.time.dt.month, daily.time.dt.day
    with pytest.raises(InputError, match="no layer for 2020-03"):
        read_fields(daily.sel(time=month != 3), GRID)
    with pytest.raises(InputError, match="3 layers in 2020-03, of the 31"):
        read_fields(daily.sel(time=(month != 3) | (day < 4)), GRID)


def test_a_daily_archive_is_never_in_memory_at_once(tmp_path, monkeypatch):
    days, side = 182, 240
    with netCDF4.Dataset(tmp_path / "daily.nc", "w") as file:
        centres = (np.arange(side) + 0.5) / 12
        for name, values in {"time": np.arange(days), "lat": centres, "lon": centres}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f4", name)[:] = values
        file["time"].units = "days since 2020-01-01 12:00"
        sst = file.createVariable("sst", "i1", ("time", "lat", "lon"))
        for day in range(days):
            sst[day] = day // 2
    monkeypatch.setattr(averaging, "_VALUES_AT_ONCE", 200_000)
    grid = Grid.from_bounds((0, 20), (0, 20), 2.5, land=None)
    tracemalloc.start()
    values = read_fields(tmp_path / "daily.nc", grid)["sst"].values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    series = pd.Series(np.arange(days) // 2, pd.date_range("2020", periods=days))
    np.testing.assert_allclose(values.T, np.tile(series.resample("MS").mean(), (64, 1)), rtol=1e-12)
    assert peak < 8 * days * side**2 / 6


@pytest.mark.parametrize(
    ("name", "units", "there", "result"),
    [
        ("sst", "K", lambda x: x + 273.15, "degC"),
        ("theta", "degrees_Kelvin", lambda x: x + 273.15, "degC"),
        ("analysed_sst", "", lambda x: x + 273.15, "degC"),
        ("sst", "degF", lambda x: x * 9 / 5 + 32, "degC"),
        ("uo", "cm s-1", lambda x: x * 100, "m s-1"),
        ("uo", "centimeter/s", lambda x: x * 100, "m s-1"),
        ("uo", "CM/SEC", lambda x: x * 100, "m s-1"),
        ("uo", "cm.s^-1", lambda x: x * 100, "m s-1"),
        ("uo", "km/day", lambda x: x * 86.4, "m s-1"),
        ("uo", "knots", lambda x: x * 3.6 / 1.852, "m s-1"),
    ],
)
def test_units_are_converted_and_recorded(name, units, there, result):
    fields = read_fields(bare(there(ocean().sst), units=units).rename(name), GRID)
    np.testing.assert_allclose(fields[name].values, SST, rtol=1e-13)
    assert fields[name].units == result and "converted" in fields.guesses[0]


def at(times, **attrs):
    return ocean().assign_coords(time=("time", times, attrs))


def deep(dataset):
    return xr.concat([dataset + 1, dataset], pd.Index([0.494025, 1.541375], name="depth"))


ASKED = [
    (deep(ocean()), "select", {"depth": 1.54}),
    (ocean().fillna(-999), "missing", -999),
    (ocean().fillna(0), "missing", {"sst": 0}),
    (bare(ocean().sst + 273.15, units="degC"), "units", "K"),
    (bare(ocean().sst * 100).rename("uo"), "units", {"uo": "cm/s"}),
    (bare(ocean().sst * 100, units="cm/sek").rename("ew"), "units", "cm/s"),
    (at([0, 31, 60, 91]), "units", {"time": "days since 2020-01-01"}),
    (at(MONTHS - pd.Timedelta(hours=9)), "stamp", "start"),
    (at(MONTHS.shift(1) - pd.Timedelta(hours=6)), "stamp", "end"),
    (ocean().rename(lon="a", lat="b"), "axes", {"lon": "a", "lat": "b"}),
    (ocean().rename(lon="x", lat="y"), "axes", {"lon": "x", "lat": "y"}),
]


@pytest.mark.parametrize(("source", "keyword", "value"), ASKED)
def test_an_error_names_the_keyword_that_settles_it(source, keyword, value):
    with pytest.raises(InputError, match=f"{keyword}="):
        read_fields(source, GRID)
    fields = read_fields(source, GRID, **{keyword: value})
    field = fields[fields.names[0]]
    np.testing.assert_allclose(field.values, SST, rtol=1e-13)
    assert field.first_month == 600
    if keyword in ("missing", "axes"):
        with pytest.raises(InputError, match=f"{keyword}="):
            Grid.from_fields(source)
        assert Grid.from_fields(source, **{keyword: value}).same_as(GRID)


def test_a_mean_stamped_at_the_start_of_the_next_month():
    assert read_fields(at(MONTHS.shift(1)), GRID, stamp="end")["sst"].first_month == 600


def test_marks_are_noticed_one_after_another_and_in_a_layer_of_their_own():
    two = ocean().fillna(-999)
    two.sst[2, 1, 1] = -99.9
    with pytest.raises(InputError, match=r"missing=-99\.9,"):
        read_fields(two, GRID, missing=-999)
    assert read_fields(two, GRID, missing=[-999, -99.9])["sst"].filled == 1
    assert read_fields(two, GRID, missing=[])["sst"].values.min() == -99.9
    with pytest.raises(InputError, match="missing=-9999,"):
        read_fields([ocean(MONTHS[:3]), 0 * ocean(MONTHS[3:]) - 9999], GRID)


def test_a_climatology_whose_bounds_span_its_years():
    middles = 15 + 30.4 * np.arange(12)
    means = ocean(middles).assign(edges=(("time", "two"), middles[:, None] + [-3667, 15]))
    means.time.attrs.update(units="days since 2010-01-01", bounds="edges")
    with pytest.raises(InputError, match="kind='climatology'"):
        read_fields(means, GRID)
    values = read_fields(means, GRID, kind="climatology")["sst"].values
    np.testing.assert_array_equal(values, means.sst.values[:, GRID.sea])


def test_kind_averages_over_years_or_over_all():
    years = ocean(xr.date_range("0001", periods=36, freq="MS", calendar="noleap"))
    with pytest.raises(InputError, match="kind='climatology'"):
        read_fields(years, GRID)
    values = years.sst.values[:, GRID.sea]
    for kind, shape in {"climatology": (3, 12, -1), "static": (36, 1, -1)}.items():
        field = read_fields(years, GRID, kind=kind)["sst"]
        np.testing.assert_allclose(field.values, values.reshape(shape).mean(axis=0), rtol=1e-13)
        assert field.kind == kind
    one = read_fields(years.isel(time=slice(3, 15)), GRID)["sst"]
    np.testing.assert_array_equal(one.values, np.roll(values[3:15], 3, axis=0))


def test_what_cannot_be_decoded_matters_only_if_it_is_used(tmp_path):
    sst = ocean().sst
    odd = bare(sst.rename(time="t").assign_coords(t=("t", range(4), {"units": "moons since 1"})))
    age = ("n", [1.0], {"units": "days since the flood"})
    ocean().assign(odd=odd, ice=sst * np.nan, packed=sst, age=age).to_netcdf(tmp_path / "o.nc")
    with netCDF4.Dataset(tmp_path / "o.nc", "a") as file:
        file["packed"].setncattr("scale_factor", "see the manual")
    fields = read_fields(tmp_path / "o.nc", GRID)
    np.testing.assert_array_equal(fields["sst"].values, SST)
    assert fields.names == ("sst",) and len(fields.guesses) == 3
    assert Grid.from_fields(tmp_path / "o.nc").same_as(GRID)
    for name, why in {"odd": "moons", "ice": "no value", "packed": "scale_factor"}.items():
        with pytest.raises(InputError, match=why):
            fields[name]
        with pytest.raises(InputError, match=why):
            read_fields(tmp_path / "o.nc", GRID, ["sst", name])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"select": {"depth": 1}}, "has 0.494, 1.541, and not 1"),
        ({"select": {"depth": 1.54, "dept": 1}}, "Did you mean 'depth'"),
        ({"select": {"depth": 1.54}, "units": {"SST": "K"}}, "Did you mean 'sst'"),
        ({"select": {"lon": 177}}, "cannot choose from 'lon'"),
        ({"select": 5}, "select is 5"),
        ({"axes": {"longitude": "lon"}}, "axes is"),
        ({"missing": "NA"}, "missing is"),
        ({"kind": "daily"}, "kind is"),
        ({"variables": 3}, "variables is"),
    ],
)
def test_a_keyword_that_would_do_nothing_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        read_fields(deep(ocean()), GRID, **keywords)


@given(st.integers(-40, 40), st.integers(0, 2), st.booleans())
def test_any_range_of_longitude_with_or_without_a_doubled_seam(start, doubled, descending):
    lon, lat = 10.0 * (start + np.arange(36 + doubled)), np.arange(-90.0, 91, 10)
    values = np.sin(np.radians(lon % 360)) + lat[:, None]
    field = xr.DataArray(values, {"lat": lat, "lon": lon}, name="h")
    if descending:
        field = field[::-1, ::-1]
    with pytest.warns(GridmoveWarning, match="past a pole"):
        own = Grid.from_fields(field)
    assert own.wraps and own.shape == (17, 36)
    for grid in (own, Grid.from_bounds((-175, 185), (-15, 15), 10, land=None)):
        expected = np.sin(np.radians(grid.lon)) + grid.lat
        np.testing.assert_allclose(read_fields(field, grid)["h"].values[0], expected, atol=1e-12)


def test_latitudes_whose_spacing_changes_at_a_stroke():
    lat = np.r_[np.arange(-20, -4, 4), np.arange(-4, 4, 0.25), np.arange(4, 21, 4)]
    field = xr.DataArray(lat[:, None] + [0, 0], {"lat": lat, "lon": [1, 3]}, name="h")
    grid = Grid.from_bounds((0, 4), (-16, 16), 2, land=None)
    values = read_fields(field[::-1], grid)["h"].values[0]
    np.testing.assert_allclose(values, grid.lat, atol=0.02)
