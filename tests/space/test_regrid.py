import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from gridmove.errors import InputError
from gridmove.space.grid import Grid
from gridmove.space.raster.regrid import Regridder


def regrid(x, y, layer, grid):
    regridder = Regridder(x, y, grid)
    return regridder(np.asarray(layer, float)[None, regridder.rows, regridder.columns])


def open_sea(lon, lat, step, **settings):
    return Grid.from_bounds(lon, lat, step, land=None, **settings)


def drawn(*rows):
    """A grid of 1 degree cells on the equator, drawn from the south, with # for land."""
    values = [[np.nan if mark == "#" else 0.0 for mark in row] for row in rows]
    coords = {"lat": np.arange(len(rows)) + 0.5, "lon": np.arange(len(rows[0])) + 0.5}
    return Grid.from_fields(xr.DataArray(values, coords))


@pytest.mark.parametrize("rounded", [np.float64, np.float32, lambda a: a.round(3)])
def test_the_sources_own_cells_are_copied_to_the_bit(rounded):
    rng = np.random.default_rng(0)
    lon = rounded((179 + np.arange(30) / 12 + 180) % 360 - 180)
    lat = rounded(40 - np.arange(20) / 12)
    layer = np.where(rng.random((20, 30)) < 0.2, np.nan, rng.normal(size=(20, 30)))
    layer[0, 0] = -0.0
    grid = Grid.from_fields(xr.DataArray(layer, {"lat": lat, "lon": lon}))
    result = regrid(lon, lat, layer, grid)
    assert result.values.tobytes() == layer[::-1][grid.sea].tobytes()
    assert not result.filled.any()


@given(st.floats(0.3, 1.9), st.floats(0, 1), st.integers(0, 99))
def test_a_finer_source_gives_the_mean_over_sea_area(step, shift, seed):
    rng = np.random.default_rng(seed)
    grid = open_sea((176, 184), (56, 64), 4)
    lon, lat = np.arange(173 + shift, 187, step), np.arange(53 + shift, 67, step)
    layer = rng.random((len(lat), len(lon)))
    layer[rng.random(layer.shape) < 0.2] = np.nan
    expected = []
    for x, y in zip(grid.lon, grid.lat, strict=True):
        west, east = (np.clip(lon + side * step / 2, x - 2, x + 2) for side in (-1, 1))
        south, north = (
            np.radians(np.clip(lat + side * step / 2, y - 2, y + 2)) for side in (-1, 1)
        )
        area = np.outer(np.sin(north) - np.sin(south), east - west) * ~np.isnan(layer)
        expected.append(np.nansum(area * layer) / area.sum())
    # Slivers under a 500th of a source cell are ignored.
    np.testing.assert_allclose(regrid(lon, lat, layer, grid).values[0], expected, atol=5e-4)


def test_averaging_keeps_the_integral_over_the_globe():
    lon, lat = np.arange(0, 360, 4.0), np.arange(-88, 90, 4.0)
    layer = np.random.default_rng(1).random((45, 90))
    grid = open_sea((-180, 180), (-90, 90), 10)
    mean = np.average(regrid(lon, lat, layer, grid).values[0], weights=np.cos(np.radians(grid.lat)))
    assert mean == pytest.approx(np.average(layer.mean(1), weights=np.cos(np.radians(lat))), 1e-12)


def test_a_coarser_source_is_bilinear_in_its_sea_values():
    lon, lat = np.arange(0, 31, 5.0), np.array([0, 4, 9, 15, 22.0])
    layer = np.random.default_rng(2).random((5, 7))
    layer[2, 3] = np.nan
    grid = open_sea((0, 30), (0, 22), 1)
    top, bottom = (
        RegularGridInterpolator((lat, lon), part)((grid.lat, grid.lon))
        for part in (np.nan_to_num(layer), np.isfinite(layer) * 1.0)
    )
    np.testing.assert_allclose(regrid(lon, lat, layer, grid).values[0], top / bottom, rtol=1e-12)


@pytest.mark.parametrize("step", [1, 2, 5])
@pytest.mark.parametrize("bounds", [(-20, 30), (160, -150), (-180, 180)])
def test_the_longitude_convention_does_not_matter(step, bounds):
    grid, lat = open_sea(bounds, (0, 10), step), np.arange(-5, 16, 2.0)
    results = []
    for start, end in [(1, 360), (-179, 180), (21, 380), (-179, 182), (359, 0)]:
        lon = np.arange(start, end, 2.0 * np.sign(end - start))
        layer = np.sin(np.radians(lon)) + lat[:, None]
        results.append(regrid(lon, lat, layer, grid).values[0])
    np.testing.assert_allclose(results, [results[0]] * 5, atol=1e-12)
    assert np.abs(results[0] - np.sin(np.radians(grid.lon)) - grid.lat).max() < 0.12


@pytest.mark.parametrize("step", [0.5, 4])
def test_a_regional_source_does_not_stretch_round_the_globe(step):
    grid = open_sea((-180, 180), (0, 4), 2)
    lon = np.arange(168 + step / 2, 192, step)
    regridder = Regridder((lon + 180) % 360 - 180, np.arange(-4 + step / 2, 8, step), grid)
    np.testing.assert_array_equal(regridder.inside, np.abs(grid.lon) > 168)


@pytest.mark.parametrize("step", [0.25, 3])
def test_a_projected_grid_gets_the_values_at_its_cells(step):
    grid = open_sea((172, -172), (35, 45), 150, crs="+proj=laea +lon_0=180 +lat_0=40")
    lon, lat = np.arange(160, 200, step), np.arange(25, 55, step)
    values = regrid(lon, lat, lon + 2 * lat[:, None], grid).values[0]
    np.testing.assert_allclose(values, grid.lon % 360 + 2 * grid.lat, atol=0.06)


def test_a_projected_grid_averages_a_finer_source():
    grid = open_sea((0, 5), (0, 5), 200, crs="+proj=laea +lon_0=2 +lat_0=2")
    axis = np.arange(-5, 10, 0.1)
    values = regrid(axis, axis, np.indices((150, 150)).sum(0) % 2, grid).values
    np.testing.assert_allclose(values, 0.5, atol=0.02)


def test_a_gap_is_filled_by_water_and_not_over_land():
    grid = drawn(".#.", ".#.", ".#.", "...")
    layer = np.full((4, 3), np.nan)
    layer[0, 2], layer[3, 0] = 1, 2
    result = regrid(grid.x, grid.y, layer, grid)
    assert grid.to_map(result.values[0])[0].tolist()[::2] == [2, 1]
    assert result.filled.sum() == grid.n_cells - 2


def test_water_with_no_value_takes_the_nearest_and_far_cells_are_marked():
    grid = drawn("..#.....", "########")
    layer = np.full((2, 8), np.nan)
    layer[0, :2] = 1, 2
    result = regrid(grid.x, grid.y, layer, grid)
    assert result.values.tolist() == [[1, 2, 2, 2, 2, 2, 2]]
    assert result.far.tolist() == [[False] * 4 + [True] * 3]


@pytest.mark.parametrize(
    ("lon", "lat", "message"),
    [
        ([100, 101], [0, 1], "misses the grid"),
        ([0, 1, 2, 8, 9], [0, 1], "spacing of its longitude jumps"),
        ([0, 1], [0, 1, 1], "latitude has 1 twice"),
        ([0, np.nan], [0, 1], "missing values"),
        ([0, 1], [0, 100], "beyond 90"),
        (np.arange(0, 720, 10), [0, 1], "more than 360"),
    ],
)
def test_axes_that_cannot_be_used_are_refused(lon, lat, message):
    with pytest.raises(InputError, match=message):
        Regridder(lon, lat, open_sea((0, 4), (0, 4), 1))
