"""Time steps, projections and squares, in Python and in TOML, and reading within limits."""

import bz2
import gzip
import lzma
import mmap
import pickle
import shutil
import signal
import sys
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper

import gridmove as gm
from gridmove import config
from gridmove._core import calendar
from gridmove.data.fields import on_disk
from gridmove.data.tables import reading, unpacking

pytestmark = pytest.mark.filterwarnings("error::gridmove.errors.GridmoveWarning")
GRID = gm.Grid.from_bounds((170, 180), (0, 10), 2.5, land=None, metric="flat")
DAYS = pd.date_range("2024-01-01", "2024-03-31")  # 13 whole weeks
MERCATOR = pyproj.Transformer.from_crs(4326, 3832, always_xy=True)


def ocean(days=DAYS):
    values = 20 + np.random.default_rng(1).random((len(days), 4, 4))
    axes = {"time": days, "lat": GRID.y, "lon": GRID.x}
    return xr.Dataset({"sst": (("time", "lat", "lon"), values)}, axes)


@pytest.mark.parametrize("read", [gm.read_effort, gm.read_catch])
def test_even_squares_stay_even_and_points_stay_points(read):
    x, y = (each.ravel() for each in np.meshgrid(np.arange(170.5, 180), np.arange(0.5, 10)))
    rows = pd.DataFrame({"date": "2020-01", "lon": x, "lat": y, "fleet": "A", "effort": 1})
    rows = rows.assign(catch=1)
    np.testing.assert_allclose(read(rows, GRID).values([0], [600]), 6.25)
    assert set(read(rows, GRID, square=0).values([0], [600]).ravel()) == {4, 6, 9}


@pytest.mark.parametrize("read", [gm.read_effort, gm.read_catch])
@pytest.mark.parametrize("step", ["month", "week", "day", "source"])
def test_rates_agree_with_pandas(read, step):
    daily = pd.Series(np.random.default_rng(2).random(len(DAYS)), DAYS)
    rows = {"date": DAYS, "lon": 171.2, "lat": 1.3, "fleet": "A", "effort": daily, "catch": daily}
    book = read(pd.DataFrame(rows), GRID, time_step=step)
    groups = {"month": DAYS.month, "week": [DAYS.month, DAYS.isocalendar().week]}.get(step, DAYS)
    right = daily.groupby(groups).transform("mean") * 365.25
    np.testing.assert_allclose(book.rates([0], calendar.days(DAYS) + 0.5)[0, :, 0], right)


def test_the_sources_own_step_may_be_eight_days():
    rows = {"date": DAYS[:40:8], "lon": 171.2, "lat": 1.3, "fleet": "A", "effort": range(8, 48, 8)}
    effort = gm.read_effort(pd.DataFrame(rows), GRID, time_step="source")
    per_day = effort.rates([0], calendar.days(DAYS[:40]))[0, :, 0] / 365.25
    np.testing.assert_allclose(per_day, np.repeat([1, 2, 3, 4, 5], 8))


@pytest.mark.parametrize(
    "dated", [{"release_date": ["2020-Q2"]}, {"rel_year": [2020], "rel_qtr": 2}]
)
def test_a_release_may_be_dated_by_quarter(dated):
    row = gm.read_tags(pd.DataFrame(dated | {"rel_lon": 171, "rel_lat": 2})).table.iloc[0]
    assert [row.release_start, row.release_end] == list(pd.to_datetime(["2020-04", "2020-07"]))


def test_each_option_can_be_given_in_toml(tmp_path):
    x, y = MERCATOR.transform(171.2, 1.3)
    rows = pd.DataFrame({"date": DAYS, "x": x, "y": y})
    rows.assign(fleet="A", effort=1).to_csv(tmp_path / "effort.csv", index=False)
    rows.assign(id="a").to_csv(tmp_path / "tracks.csv", index=False)
    rows.add_prefix("release_").to_csv(tmp_path / "tags.csv", index=False)
    pd.DataFrame({"date": DAYS, "oni": range(91)}).to_csv(tmp_path / "oni.csv", index=False)
    ocean().to_netcdf(tmp_path / "sst.nc")
    (tmp_path / "m.toml").write_text("""
        grid = {lon = [170, 180], lat = [0, 10], land = false}
        effort = {source = "effort.csv", crs = "EPSG:3832", time_step = "day"}
        tags = {source = "tags.csv", crs = 3832}
        tracks = {source = "tracks.csv", crs = "EPSG:3832"}
        [fields]
        source = ["sst.nc", "oni.csv"]
        time_step = {sst = "week", oni = "source"}
        dates = ["2024-01", 2024-02-29]
        [model.mortality]
    """)
    data = config.load(tmp_path / "m.toml").data
    assert [len(data["fields"][name].values) for name in ("sst", "oni")] == [9, 60]
    assert data["effort"].time_step == "day"
    catch = gm.read_catch(rows.assign(fleet="A", catch=1), GRID, crs=3832)
    placed = [data["effort"].table, data["tracks"].table, catch.table]
    for table in (*placed, data["tags"].table.rename(columns=lambda n: n.removeprefix("release_"))):
        np.testing.assert_allclose(table[["lon", "lat"]], [[171.2, 1.3]] * 91)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere all layers are held in memory")
def test_a_long_series_is_held_on_disk(monkeypatch):
    source = ocean()
    source["sst"][10], source["sst"][21] = np.nan, source["sst"][20]
    held = gm.read_fields(source, GRID, time_step="day")["sst"]
    monkeypatch.setattr(on_disk, "MOST_HELD", 1000)
    field = gm.read_fields(source, GRID, time_step="day")["sst"]
    assert isinstance(field.values.base.base, mmap.mmap)
    right = np.delete(source["sst"].to_numpy().reshape(91, 16), [10, 21], axis=0)
    for each in (held, field, pickle.loads(pickle.dumps(field))):
        np.testing.assert_array_equal(each.values, right)


def test_netcdf_is_read_only_while_ctrl_c_is_held_back(tmp_path, monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    usual, get, handlers = signal.getsignal(signal.SIGINT), NetCDF4ArrayWrapper._getitem, []
    source = ocean(DAYS[:1]).isel(time=0).rename_dims(lon="i", lat="j").drop_indexes(["lon", "lat"])
    source.to_netcdf(tmp_path / "a.nc")
    fixes = {"id": "a", "date": DAYS[:2], "lon": 171.0, "lat": 2.0}
    pd.DataFrame(fixes).to_xarray().to_netcdf(tmp_path / "t.nc")
    with xr.open_dataset(tmp_path / "a.nc") as field, xr.open_dataset(tmp_path / "t.nc") as track:

        def noting(self, key):
            handlers.append(signal.getsignal(signal.SIGINT))
            return get(self, key)

        monkeypatch.setattr(NetCDF4ArrayWrapper, "_getitem", noting)
        for each in (tmp_path / "a.nc", field):
            gm.read_fields(each, gm.Grid.from_fields(each))
        for each in (tmp_path / "t.nc", track):
            gm.read_tracks(each)
    assert len(handlers) > 10 and usual not in handlers


@pytest.mark.parametrize("packing", [gzip, bz2, lzma, zipfile])
def test_a_packed_table_is_refused_long_before_its_end(tmp_path, monkeypatch, packing):
    path, rows = tmp_path / "t.csv", b"1,2\n" * 25_000
    if packing is zipfile:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("t.csv", rows * 50)
    else:
        path.write_bytes(packing.compress(rows) * 50)
    seen, count = [], unpacking.count_lines
    monkeypatch.setattr(unpacking, "count_lines", lambda x: seen.append(len(x)) or count(x))
    monkeypatch.setattr(unpacking, "_CHUNK", 100_000)
    monkeypatch.setattr(reading, "MOST_BYTES", 1_000_000)
    with pytest.raises(gm.InputError, match="the limit for a table"):
        gm.read_tags(path)
    assert sum(seen) <= 300_000


def test_packed_fields_are_refused_before_they_fill_the_disk(tmp_path, monkeypatch):
    path = tmp_path / "a.nc.gz"
    path.write_bytes(gzip.compress(bytes(10_000)))
    with pytest.raises(gm.InputError, match="another format"):
        gm.read_fields(path, GRID)
    path.write_bytes(gzip.compress(b"CDF\x01" + bytes(10_000)))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=5000))
    with pytest.raises(gm.InputError, match="free in the temporary folder"):
        gm.read_fields(path, GRID)
