import geopandas
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gridmove as gm
from gridmove.space.regions import region_cells, region_of, region_weights

PACIFIC = gm.Grid.from_bounds((160, -160), (0, 60), 10, land=None)
FLAT = gm.Grid.from_bounds((0, 4), (0, 2), 1, land=None, metric="flat")


def shares(grid, region):
    return region_weights(grid, {"it": region})[1][0]


def box_shares(grid, west, south, east, north):
    """Return a box's share of each cell of 10 degrees, on the sphere."""
    across = np.clip(east - grid.lon, -5, 5) - np.clip(west - grid.lon, -5, 5)

    def sine(lat):
        return np.sin(np.radians(np.clip(lat, grid.lat - 5, grid.lat + 5)))

    return across / 10 * (sine(north) - sine(south)) / (sine(90) - sine(-90))


@given(st.floats(161, 195), st.floats(0, 55), st.floats(1, 60), st.floats(1, 30), st.booleans())
def test_a_box_has_its_area_on_the_sphere_in_any_convention(west, south, wide, high, signed):
    expected = box_shares(PACIFIC, west, south, west + wide, south + high)
    west, east = ((x + 180) % 360 - 180 if signed else x for x in (west, west + wide))
    assert_allclose(shares(PACIFIC, (west, south, east, south + high)), expected, atol=1e-8)


def test_boxes_round_the_globe_and_over_its_seam():
    globe = gm.Grid.from_bounds((-180, 180), (-20, 20), 10, land=None)
    for band in ((-180, 0, 180, 10), (0, 0, 360, 10), shapely.box(-180, 0, 180, 10)):
        assert_allclose(shares(globe, band), globe.lat == 5)
    assert_allclose(shares(globe, (170, -20, -170, 20)), abs(globe.lon) > 170)
    assert_allclose(shares(globe, (-150, -20, 150, 20)), abs(globe.lon) < 150)


def test_a_polygon_over_the_date_line_may_run_on_be_split_or_jump():
    expected = box_shares(PACIFIC, 175, 10, 195, 30)
    split = shapely.box(175, 10, 180, 30) | shapely.box(-180, 10, -165, 30)
    assert_allclose(shares(PACIFIC, shapely.box(175, 10, 195, 30)), expected)
    assert_allclose(shares(PACIFIC, split), expected)
    jumping = shapely.Polygon([(175, 10), (-165, 10), (-165, 30), (175, 30)])
    with pytest.warns(gm.GridmoveWarning, match="short way round"):
        assert_allclose(shares(PACIFIC, jumping), expected)


def test_slanted_edges_and_holes():
    triangle = shapely.Polygon([(0, 0), (4, 0), (0, 2)]) - shapely.box(0.2, 0.2, 0.7, 0.7)
    assert_allclose(shares(FLAT, triangle), [0.75, 1, 0.75, 0.25, 0.75, 0.25, 0, 0])


def test_regions_and_grids_in_projections():
    grid = gm.Grid.from_bounds(crs="EPSG:3035", x=(3000, 3400), y=(2500, 2700), step=100, land=None)
    metres = geopandas.GeoSeries([shapely.box(3e6, 2.5e6, 3.15e6, 2.6e6)], ["it"], crs=3035)
    for regions in (metres, metres.segmentize(2e3).to_crs(4326)):
        assert_allclose(region_weights(grid, regions)[1], [[1, 0.5, 0, 0, 0, 0, 0, 0]], atol=1e-3)
    mercator = geopandas.GeoSeries([shapely.box(0, 0, 1.5, 1)], ["it"], crs=4326).to_crs(3857)
    assert_allclose(region_weights(FLAT, mercator)[1], [[1, 0.5, 0, 0, 0, 0, 0, 0]], atol=1e-6)


@pytest.mark.parametrize("suffix", [".geojson", ".gpkg", ".shp"])
def test_a_file_gives_names_in_order_and_joins_rows_of_one_name(tmp_path, suffix):
    boxes = [shapely.box(x, 0, x + 1, 2) for x in range(3)]
    table = geopandas.GeoDataFrame({"Name": ["z", "a", "z"]}, geometry=boxes, crs=4326)
    table.to_file(path := tmp_path / f"regions{suffix}")
    for regions in (path, table, table.__geo_interface__):
        names, weights = region_weights(FLAT, regions)
        assert names == ["z", "a"]
        assert_allclose(weights[:, :4], [[1, 0, 1, 0], [0, 1, 0, 0]])


def test_whole_cells_go_to_the_region_with_most_of_them():
    regions = {"a": (0, 0, 1.3, 2), "b": (1.3, 0, 2.4, 2), "c": (2.4, 0, 3.3, 2)}
    with pytest.warns(gm.GridmoveWarning, match="'a' has 77% of its area"):
        members = region_cells(FLAT, regions, disjoint=True)[1]
    assert_allclose(members[:, :4], np.eye(4)[:3])
    halves = {"a": (0, 0, 1.5, 2), "b": (1.5, 0, 4, 2)}
    with pytest.warns(gm.GridmoveWarning):
        assert_allclose(region_cells(FLAT, halves, disjoint=True)[1][:, 1], [1, 0])
        assert_allclose(region_cells(FLAT, halves)[1][:, 1], [1, 1])
    with pytest.raises(gm.InputError, match="too little of any cell"):
        region_cells(FLAT, {"reef": (0.1, 0.1, 0.3, 0.3)})


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ({}, "no regions"),
        ("nowhere.shp", "no such file"),
        ([(0, 0, 1, 1)], "no named polygons"),
        ({"a": (0, 2, 1, 1)}, "south below north"),
        ({"a": (0, 0, np.nan, 1)}, "south below north"),
        ({"a": "north"}, "shapely polygon"),
        ({"a": shapely.Point(1, 1)}, "encloses nothing"),
        ({"a": (50, 0, 60, 2)}, "No sea cell of the grid lies in 'a'"),
        ({"a": shapely.box(3e6, 2e6, 4e6, 3e6)}, "State their projection"),
        ({"a": (0, 0, 2, 2), "b": (1.9, 0, 4, 2)}, "'a' and 'b' overlap"),
    ],
)
def test_bad_regions_are_refused(regions, message):
    with pytest.raises(gm.InputError, match=message):
        region_weights(FLAT, regions, disjoint=True)


def test_positions_find_their_region_in_any_convention():
    regions = {"line": (170, 0, -170, 10), "east": (-170, 0, -150, 10)}
    lon, lat = np.array([175, -175, 185, 190, 200, 0, np.nan]), np.full(7, 5.0)
    names, number = region_of(regions, lon, lat)
    assert (names, list(number)) == (["line", "east"], [0, 0, 0, 0, 1, -1, -1])
    mercator = geopandas.GeoSeries([shapely.box(-165, 0, -150, 10)], crs=4326).to_crs(3857)
    assert list(region_of(mercator, lon, lat)[1]) == [-1, -1, -1, -1, 0, -1, -1]
    with pytest.raises(gm.InputError, match="'east' and 'wide' overlap at lon 200"):
        region_of(regions | {"wide": (195, 0, 230, 10)}, lon, lat)


def test_the_rest_is_a_region_everywhere():
    grid = gm.Grid.from_bounds((0, 10), (0, 5), 5, land=None)
    regions = gm.Regions({"west": (0, 0, 6, 5)}, rest="open sea")
    names, weights = region_weights(grid, regions)
    assert names == ["west", "open sea"]
    np.testing.assert_allclose(weights, [[1, 0.2], [0, 0.8]], atol=1e-6)
    assert region_cells(grid, regions, disjoint=True)[1].tolist() == [[True, False], [False, True]]
    found = region_of(regions, np.array([1, 8, np.nan]), np.array([1, 1, np.nan]))[1]
    assert found.tolist() == [0, 1, -1]
