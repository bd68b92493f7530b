"""Ocean models' own grids, currents along their axes, relief, and Zarr and DYM files."""

import struct

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import gridmove as gm
from gridmove.space.regions import region_of, region_weights

pytestmark = pytest.mark.filterwarnings("error::gridmove.errors.GridmoveWarning")
GEOD = pyproj.Geod(ellps="sphere")
GRID = gm.Grid.from_bounds((176, 184), (46, 52), 2, land=None)


def truth(lon, lat):
    """A temperature, and a current's eastward and northward parts."""
    x, y = lon % 360 - 180, lat - 49
    return 12 + 0.3 * x - 0.5 * y, 0.2 + 0.01 * y, -0.1 + 0.02 * x


def curved(step=60.0, angle=35.0, shift=(0, 0), trim=(0, 0)):
    """Return a turned mesh across the date line, and the truth with its current along the mesh."""
    crs = pyproj.Proj(proj="stere", lon_0=180, lat_0=49, ellps="sphere")
    n, turn = round(1200 / step), np.exp(1j * np.radians(angle))
    i, j = (step * 1e3 * (np.arange(n - t) - n / 2 + s) for s, t in zip(shift, trim, strict=True))

    def degrees(z):
        return crs((z * turn).real, (z * turn).imag, inverse=True)

    z = i + 1j * j[:, None]
    lon, lat = degrees(z)
    sst, east, north = truth(lon, lat)
    bearings = (np.radians(GEOD.inv(lon, lat, *degrees(z + d))[0]) for d in (10, 10j))
    return lon, lat, sst, *(east * np.sin(b) + north * np.cos(b) for b in bearings)


def roms(own_points=True, **mesh):
    rho = ("eta_rho", "xi_rho")
    lon, lat, sst, _, _ = curved(**mesh)
    dataset = xr.Dataset({"temp": (rho, sst)}, {"lon_rho": (rho, lon), "lat_rho": (rho, lat)})
    for k, name in enumerate("uv"):
        dims, along = (f"eta_{name}", f"xi_{name}"), np.eye(2, dtype=int)[k]
        lon, lat, _, *parts = curved(**mesh, shift=along / 2, trim=along)
        dataset[name] = (dims, parts[k], {"long_name": f"{name}-momentum component"})
        if own_points:
            dataset.coords.update({f"lon_{name}": (dims, lon), f"lat_{name}": (dims, lat)})
    return dataset


def nemo():
    parts = []
    for k, (name, shift) in enumerate({"thetao": (0, 0), "uo": (0.5, 0), "vo": (0, 0.5)}.items()):
        lon, lat, *values = curved(shift=shift)
        lon[:3, :3] = lat[:3, :3] = values[k][:3, :3] = 0  # a block of land with no processor
        attrs = {"standard_name": f"sea_water_{' xy'[k]}_velocity"} if k else {}
        coords = {"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat)}
        values = np.where(lat == 0, np.nan, values[k])
        parts.append(xr.Dataset({name: (("y", "x"), values, attrs)}, coords))
    return parts


def mom():
    dataset = xr.Dataset()
    for point, names in (("t", ["temp"]), ("u", ["u", "v"])):
        lon, lat, *values = curved(shift=(0.5, 0.5) if point == "u" else (0, 0))
        dims, tag = (f"y{point}_ocean", f"x{point}_ocean"), point.replace("u", "c")
        dataset.coords[dims[0]] = (dims[0], np.linspace(44, 54, 20), {"units": "degrees_N"})
        dataset.coords[dims[1]] = (dims[1], np.linspace(-187, -173, 20), {"units": "degrees_E"})
        dataset.coords.update({f"geolon_{tag}": (dims, lon), f"geolat_{tag}": (dims, lat)})
        for name in names:
            k = ["temp", "u", "v"].index(name)
            dataset[name] = (dims, values[k], {"long_name": ["", "i-current", "j-current"][k]})
    return dataset


MODELS = {
    "ROMS": roms,
    "ROMS with only rho points": lambda: roms(own_points=False),
    "ROMS transposed": lambda: roms().transpose(*list(roms().dims)[::-1]),
    "ROMS from the north": lambda: roms().isel({f"eta_{p}": slice(None, None, -1) for p in "uv"}),
    "NEMO": nemo,
    "MOM": mom,
}


def errors(source, grid, **keywords):
    fields = gm.read_fields(source, grid, **keywords)
    pairs = zip(fields, truth(grid.lon, grid.lat), strict=True)
    return np.array([np.abs(fields[name].values[0] - right).max() for name, right in pairs])


@pytest.mark.parametrize("model", MODELS)
def test_ocean_models_are_regridded_and_their_currents_turned(model):
    fine = gm.Grid.from_bounds((178, 182), (48, 50), 0.25, land=None)
    assert (errors(MODELS[model](), fine) < [2e-3, 2e-4, 2e-4]).all()
    assert (errors(MODELS[model](), GRID) < [0.03, 2e-3, 2e-3]).all()


@settings(max_examples=6)
@given(st.floats(-180, 180), st.sampled_from([30.0, 120.0]))
def test_a_mesh_at_any_angle_on_a_projected_grid(angle, step):
    crs = "+proj=laea +lon_0=175 +lat_0=50"
    grid = gm.Grid.from_bounds((179, 181), (48, 50), 60, crs=crs, land=None)
    assert (errors(roms(step=step, angle=angle), grid) < [0.03, 2e-3, 2e-3]).all()


def test_a_finer_mesh_is_averaged_over_its_sea():
    lon, lat = curved(step=10.0)[:2]
    stripes = np.where(lon % 2 < 0.5, 4.0, np.where(lon % 2 < 1, np.nan, 1.0))
    source = xr.Dataset(
        {"a": (("j", "i"), stripes), "lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    )
    np.testing.assert_allclose(gm.read_fields(source, GRID)["a"].values, 2, atol=0.08)
    own = gm.Grid.from_fields(source)
    assert own.step_x == pytest.approx(1 / 12) and not (abs(own.lon % 2 - 0.75) < 0.1).any()
    wide = gm.Grid.from_bounds((176, 200), (48, 50), 2, land=None)
    with pytest.warns(gm.GridmoveWarning, match="has no 'a' near"):
        assert gm.read_fields(source, wide)["a"].covered.tolist() == [True] * 7 + [False] * 5


def test_currents_that_do_not_say_their_direction():
    source = roms().drop_attrs()
    with pytest.warns(gm.GridmoveWarning, match="directions="):
        assert (errors(source, GRID) < 0.03).all()
    assert (errors(source, GRID, directions={"u": "x", "v": "y"}) < 0.03).all()
    assert errors(source, GRID, directions={"u": "east", "v": "north"})[1:].min() > 0.05
    with pytest.raises(gm.InputError, match="name both in variables="):
        gm.read_fields(roms(), GRID, "u")


@pytest.mark.parametrize("kind", ["rotated pole", "polar"])
def test_a_source_in_another_system(kind):
    pole = {"grid_north_pole_latitude": 50.0, "grid_north_pole_longitude": -30.0}
    crs = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude", **pole})
    names, step = ("rlon", "rlat"), 0.5
    if kind == "polar":
        crs, names, step = pyproj.CRS("EPSG:3413"), ("x", "y"), 5e4
    to = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    x, y = (round(c / step) * step - step * np.arange(-14, 15) for c in to.transform(180, 49))
    X, Y = np.meshgrid(x, y)
    lon, lat = to.transform(X, Y, direction="INVERSE")
    sst, east, north = truth(lon, lat)
    source = xr.Dataset({"crs": ((), 0, crs.to_cf())}, dict(zip(names, (x, y), strict=True)))
    source["sst"] = (names[::-1], sst, {"grid_mapping": "crs"})
    for axis, moved in {"x": (X + step / 1e3, Y), "y": (X, Y + step / 1e3)}.items():
        b = np.radians(GEOD.inv(lon, lat, *to.transform(*moved, direction="INVERSE"))[0])
        attrs = {"standard_name": f"sea_water_{axis}_velocity"}
        source[f"v{axis}"] = (names[::-1], east * np.sin(b) + north * np.cos(b), attrs)
    for grid in (GRID, gm.Grid.from_fields(source)):
        inner = np.hypot(grid.lon % 360 - 180, grid.lat - 49) < 4
        fields = gm.read_fields(source, grid)
        found = [fields[name].values[0, inner] for name in fields]
        off = np.abs(np.array(found) - np.array(truth(grid.lon, grid.lat))[:, inner]).max(axis=1)
        assert (off < [0.04, 3e-3, 3e-3]).all()
    if kind == "rotated pole":
        with pytest.raises(gm.InputError, match="rotated pole"):
            gm.Grid.from_fields(source.sst, axes={"lon": "rlon", "lat": "rlat"})


def test_nominal_axes_without_the_true_ones_are_doubted_in_the_arctic():
    grid = gm.Grid.from_bounds((0, 4), (70, 74), 2, land=None)
    source = xr.DataArray(np.ones((2, 2)), {"lat": grid.y, "lon": grid.x}, name="a")
    with pytest.warns(gm.GridmoveWarning, match="nominal"):
        gm.read_fields(source.assign_attrs(coordinates="geolon_t geolat_t"), grid)


@pytest.mark.parametrize("crs", [None, "EPSG:4326", "EPSG:4167", "EPSG:4269"])
def test_polygons_that_jump_at_the_date_line(crs):
    island = shapely.Polygon([(178, 46), (-176, 46), (-176, 52), (178, 52)])
    island = shapely.Polygon(island.exterior, [shapely.box(-180, 48, -178, 50).exterior])
    inside = (GRID.lon > 178) & ((GRID.lon != 181) | (GRID.lat != 49))
    series = geopandas.GeoSeries([island], ["it"], crs=crs)
    with pytest.warns(gm.GridmoveWarning, match="short way round"):
        np.testing.assert_allclose(region_weights(GRID, series)[1][0], inside, atol=1e-3)
        np.testing.assert_array_equal(region_of(series, GRID.lon, GRID.lat)[1] == 0, inside)
        land = gm.space.land.land_polygons((170, 40, 190, 60), land=series)
    assert land.bounds == pytest.approx((178, 46, 184, 52), abs=1e-3)
    assert land.area == pytest.approx(32, abs=0.01)


def relief(name, sign=1, **attrs):
    lon = np.arange(176.25, 184, 0.5)
    height = np.where(lon > 181.5, 900.0, -100 - 1000 * (181.5 - lon)) + np.zeros((12, 1))
    coords = {"lat": np.arange(46.25, 52, 0.5), "lon": lon}
    return xr.DataArray(sign * height, coords, name=name, attrs=attrs)


@pytest.mark.parametrize(
    ("name", "sign", "attrs"),
    [
        ("elevation", 1, {"units": "m"}),
        ("z", 1, {}),
        ("Band1", 1, {"standard_name": "height_above_mean_sea_level"}),
        ("depth", -1, {}),
        ("bathymetry", 1, {}),
    ],
)
def test_relief_gives_the_depth_of_the_sea_and_the_land(name, sign, attrs):
    source = relief(name, sign, **attrs)
    grid = gm.Grid.from_bounds((176, 184), (46, 52), 2, land=source)
    assert grid.sea.tolist() == [[True, True, True, False]] * 3
    values = gm.read_fields(source, grid)[name].values[0, :3]
    np.testing.assert_allclose(sign * values, [-4600, -2600, -850])
    assert gm.Grid.from_fields(source).n_cells == 11 * 12
    if name != "depth":  # which is a name for much else
        assert gm.Grid.from_fields(source.clip(max=0)).n_cells == 11 * 12
    as_given = gm.read_fields(source, grid, missing=[])[name].values[0, 2]
    assert sign * as_given == pytest.approx((900 - 3 * 850) / 4)


def test_relief_whose_sign_is_unclear():
    source = relief("bathymetry").clip(-300)
    with pytest.raises(gm.InputError, match=r"directions=\{'bathymetry': 'up'"):
        gm.Grid.from_fields(source)
    assert gm.Grid.from_fields(source, directions={"bathymetry": "up"}).n_cells == 11 * 12
    assert gm.Grid.from_fields(source.rename("anomaly")).sea.all()


def store(path, form, values, fill_value=0.0, name="ice", written=slice(None)):
    root = zarr.open_group(path, mode="w", zarr_format=form)
    arrays = {"time": 31.0 * np.arange(6), "lat": [-2.0, 0, 2], "lon": [0.0, 2], name: values}
    for key, content in arrays.items():
        dims, own = ["time", "lat", "lon"] if key == name else [key], np.asarray(content)
        array = root.create_array(
            key,
            shape=own.shape,
            dtype="f8",
            chunks=(1, 3, 2) if key == name else own.shape,
            fill_value=fill_value if key == name else 0,
            dimension_names=dims if form == 3 else None,
            attributes={"_ARRAY_DIMENSIONS": dims} if form == 2 else {},
        )
        for i in np.arange(len(own))[written] if key == name else [slice(None)]:
            array[i] = own[i]
    root["time"].attrs["units"] = "days since 2020-01-01"
    return path


@pytest.mark.parametrize("form", [2, 3])
def test_zarr_zeros_and_chunks_that_were_never_written(tmp_path, form):
    grid = gm.Grid.from_bounds((-1, 3), (-3, 3), 2, land=None)
    ice = np.r_[1, 1, 0, 1, 1, 1][:, None] * np.array([0, 0, 0, 0.5, 0.8, 0.8])
    path = store(tmp_path / "ice.zarr", form, ice.reshape(6, 3, 2))
    with pytest.warns(gm.GridmoveWarning, match="fill value, 0, is taken to be a real value"):
        np.testing.assert_array_equal(gm.read_fields(path, grid)["ice"].values, ice)
    np.testing.assert_array_equal(gm.read_fields(path, grid, missing=[])["ice"].values, ice)
    chl, written = 1 + np.arange(36.0).reshape(6, 3, 2), [0, 1, 3, 4, 5]
    with pytest.warns(gm.GridmoveWarning, match="never written"):
        found = [gm.read_fields(store(tmp_path / "0.zarr", form, chl, 0, "chl", written), grid)]
    found.append(gm.read_fields(store(tmp_path / "5.zarr", form, chl, -5, "chl", written), grid))
    for fields in found:
        np.testing.assert_array_equal(fields["chl"].values, chl[written].reshape(5, 6))
        with pytest.raises(gm.InputError, match="no values in 2020-03"):
            fields["chl"].index([602])


@pytest.mark.parametrize("width", ["<f4", "<f8"])
def test_a_weekly_dym_file(tmp_path, width):
    dates = pd.date_range("2019-12-19", periods=4, freq="7D")  # Thursdays
    levels = dates.year + dates.day_of_year / (365 + dates.is_leap_year)
    lon, lat = np.meshgrid(GRID.x, GRID.y[::-1])
    mask, values = lon > 178, np.arange(4)[:, None, None] + lat
    head = b"DYM2" + struct.pack("<i2f3i2f", 0, 0, 99, 4, 3, 4, levels[0], levels[-1])
    parts = [(lon, "<f4"), (lat, "<f4"), (levels, "<f4"), (mask, "<i4"), (values * mask, width)]
    path = tmp_path / "temp.dym"
    path.write_bytes(head + b"".join(np.asarray(x, kind).tobytes() for x, kind in parts))
    grid = gm.Grid.from_fields(path)
    field = gm.read_fields(path, grid, time_step="source")["temp"]
    assert grid.n_cells == 9 and field.span[0] == np.datetime64("2019-12-16").astype(int)
    np.testing.assert_array_equal(np.diff(field.edges), 7)
    np.testing.assert_array_equal(field.values, np.arange(4)[:, None] + grid.lat)
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(gm.InputError, match=r"temp\.dym as DYM.*whole"):
        gm.read_fields(path, grid)


def test_seapodym_as_downloaded(shared_data):
    paths = sorted((shared_data / "as-downloaded").glob("*.dym"))
    grid = gm.Grid.from_fields(paths)
    fields = gm.read_fields(paths, grid)
    assert (grid.shape, grid.n_cells, grid.step_x) == ((25, 50), 1249, 2)
    assert (grid.x[0], grid.y[0]) == (155.625, -23.875) and not grid.sea[-1, -1]  # Mexico
    for path in paths:
        field, content = fields[path.stem], path.read_bytes()
        assert (field.first_month, field.last_month, field.filled) == (360, 371, 0)
        stored = np.frombuffer(content[-4 * 12 * 1250 :], "<f4").reshape(12, 25, 50)
        np.testing.assert_array_equal(field.values, stored[:, ::-1][:, grid.sea])
    sst, u, v = (grid.to_map(fields[name].values.mean(axis=0)) for name in fields)
    # The warm pool, the cold tongue, the North Equatorial Current, and divergence at the equator.
    assert sst[12, 0] > 29 and sst[12, -1] < 25 and u[18].mean() < -0.05
    assert v[14].mean() > 0 > v[10].mean()
