import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod

from gridmove.errors import InputError
from gridmove.space.distance import great_circle_km
from gridmove.space.raster.axes import find_axes


def field(**axes):
    coords = {name: (name, [1.0, 2.0], attrs) for name, attrs in axes.items()}
    return xr.DataArray(np.zeros((2,) * len(axes)), coords, list(axes))


@pytest.mark.parametrize(
    ("axes", "expected"),
    [
        ({"Latitude": {}, "LON": {}}, ("LON", "Latitude", None, False)),
        ({"month": {}, "lon": {}, "lat": {}}, ("lon", "lat", "month", False)),
        ({"time": {}, "y": {}, "x": {}}, ("x", "y", "time", True)),
        ({"x": {"units": "degrees"}, "y": {"units": "degrees"}}, ("x", "y", None, False)),
        (
            {
                "a": {"units": "degrees_east"},
                "b": {"standard_name": "latitude"},
                "c": {"units": "hours since 0000-01-01"},
            },
            ("a", "b", "c", False),
        ),
    ],
)
def test_axes_are_found(axes, expected):
    assert find_axes(field(**axes)) == expected
    assert find_axes(field(**axes).to_dataset(name="sst")) == expected


def test_unusable_axes_are_named():
    with pytest.raises(InputError, match="Cannot find longitude"):
        find_axes(field(i={}, j={}))
    with pytest.raises(InputError, match="several"):
        find_axes(field(lon={}, longitude={}, lat={}))
    with pytest.raises(InputError, match="curvilinear"):
        find_axes(field(i={}, j={}).assign_coords(lon=(("i", "j"), np.eye(2))))
    with pytest.raises(InputError, match="list of points"):
        find_axes(field(i={}).assign_coords(lon=("i", [1, 2]), lat=("i", [1, 2])))


def test_a_degree_of_distance():
    assert great_circle_km(179.5, 0, -179.5, 0) == pytest.approx(111.195, rel=1e-12)
    assert great_circle_km(0, 10, 180, -10) == pytest.approx(180 * 111.195, rel=1e-12)


@given(st.floats(-360, 360), st.floats(-90, 90), st.floats(-360, 360), st.floats(-90, 90))
def test_distance_matches_a_geodesic_on_the_sphere(lon1, lat1, lon2, lat2):
    expected = Geod(a=np.degrees(111.195), f=0).inv(lon1, lat1, lon2, lat2)[2]
    assert great_circle_km(lon1, lat1, lon2, lat2) == pytest.approx(expected, abs=1e-7)
