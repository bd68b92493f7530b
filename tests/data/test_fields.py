import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gridmove._core import memory
from gridmove.data.fields import averaging
from gridmove.data.fields.collection import Fields, read_fields
from gridmove.errors import GridmoveWarning, InputError
from gridmove.space.grid import Grid

pytestmark = pytest.mark.filterwarnings("error::gridmove.errors.GridmoveWarning")
MONTHS = pd.date_range("2019-11", periods=4, freq="MS")


@pytest.fixture
def ocean():
    values = 20 + np.random.default_rng(0).random((4, 3, 5))
    values[:, 0, 0] = np.nan
    coords = {"time": MONTHS, "lat": [1.0, 3, 5], "lon": [175.0, 177, 179, 181, 183]}
    return xr.Dataset({"sst": (tuple(coords), values, {"units": "degC"})}, coords)


@pytest.fixture
def grid(ocean):
    return Grid.from_fields(ocean)


def long(dataset):
    return dataset.to_dataframe().dropna().reset_index()


def stamped_at_the_end(ocean):
    days = np.array([0, 30, 61, 92, 121])
    time = ("time", days[1:], {"units": "days since 2019-11-01", "bounds": "edges"})
    return ocean.assign_coords(time=time).assign(
        edges=(("time", "two"), np.c_[days[:-1], days[1:]])
    )


def with_units(ocean, units, offset=0):
    return (ocean.sst + offset).assign_attrs(units=units)


@pytest.mark.parametrize("case", ["small", "admove"])
def test_the_cases_are_copied_to_the_bit(cases, case):
    path = cases / case / "fields.nc"
    grid, dataset = Grid.from_fields(path), xr.load_dataset(path)
    fields = read_fields(path, grid)
    assert fields.names == tuple(dataset)
    for name, variable in dataset.items():
        field = fields[name]
        assert field.values.tobytes() == variable.values[:, grid.sea].tobytes()
        assert (field.units, field.filled, field.covered.all()) == (variable.units, 0, True)


FORMS = {
    "array": lambda d: d.sst,
    "axes reordered": lambda d: d.transpose("lon", "time", "lat"),
    "descending": lambda d: d.isel(lat=[2, 1, 0], time=[3, 1, 0, 2]),
    "signed longitudes": lambda d: d.assign_coords(lon=(d.lon + 180) % 360 - 180).sortby("lon"),
    "other names": lambda d: d.rename(lon="longitude", lat="Latitude", time="stamp"),
    "two-dimensional axes": lambda d: (
        d.assign(nav_lon=(d.lon + 0 * d.lat), nav_lat=(d.lat + 0 * d.lon))
        .drop_vars(["lon", "lat"])
        .rename(lon="i", lat="j")
    ),
    "undeclared 1e20": lambda d: d.fillna(1e20),
    "months since": lambda d: d.assign_coords(
        time=("time", np.arange(4) + 718.5, {"units": "months since 1960-01-01", "calendar": "360"})
    ),
    "whole months since": lambda d: d.assign_coords(
        time=("time", range(4), {"units": "months since 2019-11-15"})
    ),
    "year 0": lambda d: d.assign_coords(
        time=("time", [m.toordinal() + 365 for m in MONTHS], {"units": "days since 0000-01-01"})
    ),
    "no leap years": lambda d: d.assign_coords(
        time=(
            "time",
            365 * 2019 + np.array([304, 334, 365, 396]),
            {"units": "days since 0000-01-01", "calendar": "NOLEAP"},
        )
    ),
    "digits": lambda d: d.assign_coords(time=[201911, 201912, 202001, 202002]),
    "overlapping parts": lambda d: [d.isel(time=[2, 3]), d.isel(time=[0, 1, 2])],
    "a part for each date": lambda d: [d.isel(time=i) for i in (2, 0, 3, 1)],
    "dated by attributes": lambda d: [
        d.isel(time=i, drop=True).assign_attrs(
            time_coverage_start=f"{month - pd.Timedelta(hours=1):%Y-%m-%dT%H:%MZ}",
            time_coverage_end=f"{month + pd.offsets.MonthBegin():%Y-%m-%dT02:00Z}",
        )
        for i, month in enumerate(MONTHS)
    ],
    "one depth": lambda d: d.expand_dims(depth=[0.5], axis=1),
    "mid-month": lambda d: d.assign_coords(time=MONTHS + pd.Timedelta(days=14.5)),
    "month's last day": lambda d: d.assign_coords(time=MONTHS + pd.offsets.MonthEnd()),
    "bounds": stamped_at_the_end,
    "decoded bounds": lambda d: xr.decode_cf(stamped_at_the_end(d)),
    "360 days": lambda d: d.assign_coords(
        time=xr.date_range("2019-11-30", periods=4, freq="ME", calendar="360_day")
    ),
    "text months": lambda d: d.assign_coords(time=MONTHS.strftime("%Y-%m").to_numpy(str)),
    "time beside its dimension": lambda d: d.swap_dims(time="step"),
    "fill value": lambda d: d.sst.fillna(-999).assign_attrs(_FillValue=-999.0),
    "scaled": lambda d: (d.sst * 2).assign_attrs(scale_factor=0.5),
    "long": lambda d: long(d).sample(frac=1, random_state=0),
    "long, signed": lambda d: long(
        d.rename(time="date").assign_coords(lon=(d.lon + 180) % 360 - 180)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_field(ocean, grid, form):
    field = read_fields(FORMS[form](ocean), grid)["sst"]
    np.testing.assert_array_equal(field.values, ocean.sst.values[:, grid.sea])
    assert (field.kind, field.first_month, field.last_month) == ("monthly", 598, 601)
    assert Grid.from_fields(FORMS[form](ocean)).same_as(grid)


def test_a_file_is_read_in_pieces(ocean, grid, tmp_path, monkeypatch):
    ocean.isel(time=[3, 1, 0, 2]).transpose("lon", "lat", "time").to_netcdf(tmp_path / "o.nc")
    monkeypatch.setattr(averaging, "_VALUES_AT_ONCE", 45)
    values = read_fields(tmp_path / "o.nc", grid)["sst"].values
    np.testing.assert_array_equal(values, ocean.sst.values[:, grid.sea])


@pytest.fixture
def mixed(ocean):
    month = xr.DataArray(np.roll(np.arange(1, 13), 5), dims="month")
    depth = ocean.sst.isel(time=0, drop=True)
    return ocean.assign(depth=depth, season=(0 * depth + month).assign_coords(month=month))


def test_each_kind_finds_the_layer_of_a_month(mixed, grid):
    fields = read_fields(mixed, grid)
    assert [fields[name].kind for name in fields] == ["monthly", "static", "climatology"]
    assert fields["sst"].index([601, 598]).tolist() == [3, 0]
    assert fields["depth"].index([601, -5]).tolist() == [0, 0]
    for season in (fields["season"], read_fields(long(mixed.season), grid)["season"]):
        assert season.values[season.index([598, 600, -1]), 0].tolist() == [11, 1, 12]
        assert season.first_month is season.last_month is None
    with pytest.raises(InputError, match="'sst' runs from 2019-11 to 2020-02, and 2020-03"):
        fields["sst"].index([602])


def test_fields_are_chosen_by_name(mixed, grid):
    fields = read_fields(mixed, grid, ["depth", "sst"])
    assert (fields.names, fields.select(["sst"]).names) == (("depth", "sst"), ("sst",))
    assert "sst" in fields and "season" not in fields
    with pytest.raises(InputError, match=r"has 'depth', 'sst'\. Did you mean 'sst'"):
        fields["SST"]
    with pytest.raises(InputError, match="Did you mean 'depth'"):
        read_fields(mixed, grid, "dept")


def test_a_gap_is_filled_and_counted(ocean, grid):
    ocean.sst[1, 2, 2] = np.nan
    field = read_fields(ocean, grid)["sst"]
    assert grid.to_map(field.values)[1, 2, 2] in ocean.sst.values[1, 2, [1, 3]]
    assert field.filled == 1 and field.covered.all()


def test_cells_beyond_the_source_are_marked_and_stored(mixed, through_file):
    grid = Grid.from_bounds((174, 190), (0, 6), 2, land=None)
    with pytest.warns(GridmoveWarning, match="near 9 of the grid's 24 sea cells"):
        fields = read_fields(mixed, grid)
    np.testing.assert_array_equal(fields["sst"].covered, grid.lon < 184)
    assert fields["sst"].filled == 4 * 10 and np.isfinite(fields["sst"].values).all()
    stored = through_file(fields.to_dataset())
    restored = Fields.from_dataset(stored, grid)
    assert (restored.names, restored.source) == (fields.names, fields.source)
    assert restored.guesses == fields.guesses and "40 of its 96 values" in fields.guesses[0]
    for name in fields:
        np.testing.assert_equal(vars(restored[name]), vars(fields[name]))
    with pytest.raises(InputError, match="another grid"):
        Fields.from_dataset(stored, Grid.from_fields(mixed))


def test_a_wide_hole_in_the_source_is_not_covered():
    grid = Grid.from_bounds((0, 20), (0, 2), 1, land=None)
    field = xr.DataArray(np.ones(grid.shape), {"lat": grid.y, "lon": grid.x}, name="sst")
    with pytest.warns(GridmoveWarning, match="has no 'sst' near"):
        covered = read_fields(field.where(field.lon < 5), grid)["sst"].covered
    np.testing.assert_array_equal(covered, grid.lon < 8)


def test_a_projected_source_needs_the_grids_projection():
    crs = "+proj=laea +lon_0=10 +lat_0=55 +datum=WGS84"
    metres = np.arange(4) * 1e4 + 5e3
    field = xr.DataArray(np.arange(16.0).reshape(4, 4), {"y": metres, "x": metres}, name="h")
    own = read_fields(field, Grid.from_fields(field, crs=crs))
    assert own["h"].values.tolist() == [list(range(16))]
    coarse = Grid.from_bounds(x=(0, 40), y=(0, 40), step=20, crs=crs, land=None)
    means = read_fields(field.assign_attrs(crs=crs), coarse)["h"].values
    np.testing.assert_allclose(means, [[2.5, 4.5, 10.5, 12.5]])
    for other in (field, field.assign_attrs(crs="EPSG:3035")):
        with pytest.raises(InputError, match="does not state the grid's projection"):
            read_fields(other, coarse)


REFUSED = {
    "no layer for 2019-12": lambda d: d.isel(time=[0, 2, 3]),
    "no value on the grid's sea cells in 2020-01": lambda d: d.where(d.time != MONTHS[2]),
    "4 layers in 2020-01": lambda d: d.assign_coords(time=pd.date_range("2020", periods=4)),
    "missing date": lambda d: d.assign_coords(time=MONTHS.where(MONTHS.month != 12)),
    "cannot be read as dates": lambda d: d.assign_coords(time=range(4)),
    "start in year 1": lambda d: d.assign_coords(
        time=("time", [15, 45, 75, 105], {"units": "days since 0001-01-01"})
    ),
    "lasts 61 days": lambda d: stamped_at_the_end(d).assign(edges=(("time", "two"), [[0, 61]] * 4)),
    "has no values": lambda d: d.drop_vars("time"),
    "each month from 1 to 12": lambda d: d.isel(time=0).expand_dims(month=range(12)),
    "axis of years": lambda d: d.isel(time=0).expand_dims(year=[2020], month=range(1, 13)),
    "2 steps along 'depth'": lambda d: d.expand_dims(depth=[0, 50]),
    "misses the grid": lambda d: d.assign_coords(lon=d.lon - 100),
    "Cannot find longitude": lambda d: d.rename(lon="a"),
    "only some of its values": lambda d: with_units(d, "K", 273.15).fillna(5),
    "holds -999": lambda d: d.fillna(-999),
    "no name": lambda d: d.sst.rename(None),
    "from a dict": lambda d: {"sst": d},
    "list of field files is empty": lambda d: [],
    "two different layers for one time in 2019-11": lambda d: [d, d + 1],
    "only some of its files have dates": lambda d: [d, d.isel(time=0, drop=True)],
    "on different cells": lambda d: [d.isel(lon=[0, 1, 2]), d.isel(lon=[3, 4])],
    "but in 'degC' before": lambda d: [d.isel(time=[0, 1]), with_units(d.isel(time=[2, 3]), "m")],
    "no field to read": lambda d: d.drop_vars("sst"),
    "more than once": lambda d: pd.concat([long(d), long(d)[:1]]),
    "gives time as": lambda d: long(d).assign(year=2020),
    "not evenly spaced": lambda d: long(d.assign_coords(lat=[1, 3, 5.7])),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_could_be_misread_is_refused(ocean, grid, message):
    with pytest.raises(InputError, match=message):
        read_fields(REFUSED[message](ocean), grid)


@pytest.mark.parametrize(
    "units", ["m s-1", "m/s", "ms-1", "m s**-1", "meter second-1", "K", "mg m-3"]
)
def test_ordinary_units_are_kept(ocean, grid, units):
    assert read_fields(with_units(ocean, units), grid)["sst"].units == units


@pytest.mark.parametrize(("room", "message"), [(100, "Regridding 5 by 3"), (10**4, "600 layers")])
def test_fields_too_big_for_memory_are_refused(ocean, grid, monkeypatch, room, message):
    series = ocean.isel(time=0).expand_dims(date=pd.date_range("1970", periods=600, freq="MS"))
    monkeypatch.setattr(memory, "available_bytes", lambda: room)
    with pytest.raises(MemoryError, match=message):
        read_fields(series, grid)


def test_hadisst_as_downloaded_agrees_with_xarrays_interpolation(shared_data):
    path = shared_data / "as-downloaded" / "hadisst-5deg.nc"
    grid = Grid.from_bounds((-150, -120), (-20, 15), 2.5, land=None)
    field = read_fields(path, grid)["sst"]
    expected = xr.load_dataset(path).sst.astype(float).interp(lon=grid.x % 360, lat=grid.y)
    np.testing.assert_allclose(grid.to_map(field.values), expected, rtol=1e-12)
    assert (field.first_month, field.units) == (360, "C")
    assert "the file's own, 'C'" in read_fields(path, grid).guesses[0]
    own = Grid.from_fields(path)
    known = xr.load_dataset(path).sst.values[:, own.sea]
    np.testing.assert_array_equal(read_fields(path, own)["sst"].values, known)


def test_coads_as_downloaded_agrees_with_the_numbers_in_the_file(shared_data):
    path = shared_data / "as-downloaded" / "coads-sst-climatology.nc"
    with netCDF4.Dataset(path) as file:
        sst = file["SST"][:].filled(np.nan)
    # The Atlantic across Greenwich and the file's seam at 20°E, and then the file's own cells.
    for grid in (Grid.from_bounds((-70, 30), (-44, 50), 2), Grid.from_fields(path)):
        with warnings.catch_warnings(action="ignore"):  # of polar seas, where no ship went
            fields = read_fields(path, grid)
        row, column = (grid.lat + 89) / 2, (grid.lon - 21) % 360 / 2
        expected = sst[:, row.round().astype(int), column.round().astype(int)]
        field, known = fields["SST"], ~np.isnan(expected)
        np.testing.assert_array_equal(field.values[known], expected[known])
        assert (field.kind, field.filled) == ("climatology", (~known).sum())
        assert any("climatology" in guess for guess in fields.guesses)
        off_new_york = field.values[:, grid.locate(-69, 39).cell]
        assert off_new_york.argmax() == 7 and off_new_york.argmin() in (1, 2)
