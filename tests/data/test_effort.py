import calendar
import csv
import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from gridmove.data.logbooks.effort import Effort, read_effort
from gridmove.errors import GridmoveWarning, InputError
from gridmove.space.grid import Grid

pytestmark = pytest.mark.filterwarnings("error::gridmove.errors.GridmoveWarning")
JANUARY = 600  # of 2020


@pytest.fixture(scope="module")
def grid():
    """Two rows of 1 degree cells, with sea from 0 to 2 east and land from 2 to 6."""
    coords = {"lat": [0.5, 1.5], "lon": np.arange(6) + 0.5}
    return Grid.from_fields(xr.DataArray([[0, 0] + [np.nan] * 4] * 2, coords))


def rows(**columns):
    plain = {"date": "2020-01", "lon": 0.5, "lat": 0.5, "fleet": "A", "effort": 1.0}
    size = max([len(value) for value in columns.values() if isinstance(value, list)], default=1)
    return pd.DataFrame(plain | columns, index=range(size))


def test_the_small_case_agrees_with_a_plain_loop(cases):
    grid, path = Grid.from_fields(cases / "small" / "fields.nc"), cases / "small" / "effort.csv"
    expected = np.zeros((2, 12, 7, 9))
    for row in csv.DictReader(path.read_text().splitlines()):
        i, j = (float(row["lat"]) - 5) / 2.5, (float(row["lon"]) % 360 - 170) / 2.5
        month = (int(row["date"][5:]) - 10) % 12
        place = ["NOA", "OBJ"].index(row["fleet"]), month, math.floor(i), math.floor(j)
        expected[place] += float(row["effort"])
    expected = expected[..., grid.sea]
    for source in (path, pd.read_csv(path), pd.read_csv(path).to_xarray()):
        effort = read_effort(source, grid)
        assert (effort.fleets, effort.first_month, effort.last_month) == (("NOA", "OBJ"), 597, 608)
        np.testing.assert_array_equal(effort.values([0, 1], range(597, 609)), expected)
    np.testing.assert_allclose(effort.mean_fished, [each[each > 0].mean() for each in expected])
    np.testing.assert_array_equal(
        effort.values([1, 0], [600, 598, 600], [9, 2, 9]),
        expected[np.ix_([1, 0], [3, 1, 3], [9, 2, 9])],
    )
    assert effort.values([], [600], []).shape == (0, 1, 0)


@given(st.lists(st.tuples(st.floats(-1, 7), st.floats(-1, 3), st.floats(0, 1e6)), max_size=20))
def test_all_effort_is_on_the_grid_or_in_the_audit_in_any_order(grid, drawn):
    lon, lat, amount = (list(column) for column in zip((0.5, 0.5, 1.0), *drawn, strict=True))
    table = rows(lon=lon, lat=lat, effort=amount)
    table["lon"] += np.sqrt(table.index) / 100  # off any lattice
    effort = read_effort(table, grid)
    values = effort.values([0], [JANUARY])
    left_out = effort.audit.query("cell < 0")["effort"].sum()
    assert values.sum() + left_out == pytest.approx(sum(amount), rel=1e-12)
    np.testing.assert_array_equal(read_effort(table[::-1], grid).values([0], [JANUARY]), values)


def test_the_audit_says_what_was_moved_or_left_out(grid):
    effort = read_effort(rows(lon=[0.5, 2.2, 5.5, 50], effort=[1, 2, 4, 8]), grid)
    assert effort.values([0], [JANUARY]).ravel().tolist() == [1, 2, 0, 0]
    audit = effort.audit.set_index("row")
    assert audit["status"].to_dict() == {1: "moved", 2: "inland", 3: "outside"}
    assert audit.loc[1, "moved_km"] == pytest.approx(0.2 * 111.195, rel=1e-3)
    assert "outside the grid" in audit.loc[3, "reason"]
    assert effort.counts == {"rows": 4, "used": 2, "moved": 1, "outside": 1, "inland": 1}


def test_the_span_is_the_whole_tables_and_zeros_are_not_fished(grid):
    dates = ["2020-01-05", "2020-01-31", "2020-02", "2020-04"]
    effort = read_effort(rows(date=dates, lon=[0.5, 0.6, 0.5, 50], effort=[1, 2, 0, 9]), grid)
    assert effort.values([0], range(600, 604), [0]).ravel().tolist() == [3, 0, 0, 0]
    assert effort.mean_fished.tolist() == [3]
    with pytest.raises(InputError, match="2020-01 to 2020-04, and 2020-05 is needed"):
        effort.values([0], [604])
    with pytest.raises(InputError, match="cells as whole numbers from 0 to 3"):
        effort.values([0], [600], [-1])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (rows(effort=[1, -1, -2]), "rows 1 and 2: effort is '-1"),
        (rows(effort=[1, np.inf]), "row 1: effort is 'inf'"),
        (rows(fleet=["A", ""]), "row 1: fleet is missing"),
        (rows(date=["2020-01", None]), "row 1: date is missing"),
        (rows().drop(columns="fleet"), "no column 'fleet'"),
        (rows(lon=50), "No effort in the effort table is on the grid"),
        (rows(effort=0), "has effort 0"),
    ],
)
def test_bad_effort_is_refused(grid, table, message):
    with pytest.raises(InputError, match=message):
        read_effort(table, grid)


@pytest.mark.parametrize(
    ("table", "message", "fleets"),
    [
        (rows(date=["2018-12", "2020-01"]), "no rows from 2019-01 to 2019-12", ("A",)),
        (rows(date=["2020-01", "2020-04", "2020-07", "2020-10"]), "3 months apart", ("A",)),
        (rows(fleet=["A", "B"], lon=[0.5, 50]), "no effort on the grid for 'B'", ("A",)),
        (rows(effort=[1, np.nan, -999]), "rows 1 and 2: the effort is missing", ("A",)),
    ],
)
def test_doubtful_effort_gets_a_warning(grid, table, message, fleets):
    with pytest.warns(GridmoveWarning, match=message):
        assert read_effort(table, grid).fleets == fleets


def test_an_accent_is_the_same_however_it_is_stored(grid):
    effort = read_effort(rows(fleet=["ca\u00f1a", "can\u0303a "]), grid)
    assert (effort.fleets, effort.mean_fished.tolist()) == (("caña",), [2])


def test_squares_larger_than_a_cell_are_spread_by_area():
    table = rows(lon=[172.5, 177.5, -172.5], lat=[2.5, 7.5, 12.5])
    assert read_effort(table, Grid.from_bounds((170, 190), (0, 15), 5, land=None)).guesses == ()
    fine = Grid.from_bounds((170, 190), (0, 15), 2.5, land=None)
    effort = read_effort(table, fine)
    expected = np.zeros((6, 8))
    for i, j in ((0, 0), (2, 2), (4, 6)):
        bands = np.diff(np.sin(np.radians(2.5 * np.arange(i, i + 3))))
        expected[i : i + 2, j : j + 2] = bands[:, None] / bands.sum() / 2
    np.testing.assert_allclose(fine.to_map(effort.values([0], [JANUARY])[0, 0]), expected)
    assert "5 degrees apart" in effort.guesses[0] and effort.counts["rows"] == 3
    assert np.count_nonzero(read_effort(table, fine, square=0).values([0], [JANUARY])) == 3


def test_land_gets_none_of_a_square_and_the_outside_gets_its_share(grid):
    effort = read_effort(rows(lon=[2, 0], lat=1, fleet=["A", "B"], effort=8), grid, square=2)
    values = effort.values([0, 1], [JANUARY])[:, 0]
    np.testing.assert_allclose(values, [[0, 4, 0, 4], [2, 0, 2, 0]], rtol=1e-3)
    assert values[0].sum() == pytest.approx(8, rel=1e-14)
    assert effort.audit[["row", "status"]].to_numpy().tolist() == [[1, "outside"]]
    assert effort.audit["effort"].sum() == pytest.approx(4)
    assert effort.counts == {"rows": 2, "used": 2, "moved": 0, "outside": 0, "inland": 0}


@given(st.floats(170, 190), st.floats(-5, 5), st.floats(0.5, 9), st.booleans())
def test_a_square_keeps_its_total_and_its_centre(lon, lat, side, projected):
    fine = open_sea(projected)
    table = rows(date="2020-Q1", lon=(lon + 180) % 360 - 180, lat=lat, effort=7.0)
    values = read_effort(table, fine, square=side).values([0], range(600, 603))[0]
    np.testing.assert_allclose(values.sum(axis=1), 7 * np.array([31, 29, 31]) / 91, rtol=1e-12)
    centre = values.sum(axis=0) @ np.c_[fine.lon % 360, fine.lat] / 7
    np.testing.assert_allclose(centre, [lon, lat], atol=0.55)


@cache
def open_sea(projected):
    crs = "+proj=laea +lon_0=180 +lat_0=0" if projected else None
    return Grid.from_bounds((160, 200), (-15, 15), 100 if projected else 1, crs=crs, land=None)


def test_corners_or_centres_are_asked_about():
    lon, lat = (axis.ravel().tolist() for axis in np.meshgrid([170, 175, 180, 185], [-5, 0, 5]))
    with pytest.raises(InputError, match=r"corners or centres.*corner='SW'"):
        read_effort(rows(lon=lon, lat=lat), open_sea(False))
    values = read_effort(rows(lon=lon, lat=lat), open_sea(False), corner="SW").values([0], [600])
    fished = open_sea(False).to_map(values[0, 0]) > 0
    assert fished[10:25, 10:30].all() and fished.sum() == 300


def test_each_fleet_has_its_own_size_of_square():
    lon, lat = (a.ravel() for a in np.meshgrid(np.arange(4) + 0.5, np.arange(3) + 0.5))
    small = rows(lon=list(170 + lon), lat=list(lat))
    large = rows(lon=list(170 + 5 * lon), lat=list(5 * lat), fleet="B")
    values = read_effort(pd.concat([small, large]), open_sea(False)).values([0, 1], [600])
    assert np.count_nonzero(values, axis=(1, 2)).tolist() == [12, 300]


def test_years_and_quarters_are_spread_by_days(grid):
    days = np.array([calendar.monthrange(2020, month)[1] for month in range(1, 13)])
    quarters = rows(year=2020, qtr=[1, 2, 3, 4], effort=[91, 91, 92, 92]).drop(columns="date")
    for effort in (
        read_effort(quarters, grid),
        read_effort(rows(date=2020, effort=366), grid),
        read_effort(rows(date="2020-07-01", effort=366), grid, period="year"),
    ):
        np.testing.assert_allclose(effort.values([0], effort.months, [0]).ravel(), days)


def test_swapped_positions_are_noticed():
    atlantic = Grid.from_bounds((-40, -20), (0, 15), 5, land=None)
    table = rows(lon=[3, 11], lat=[-31, -22])
    with pytest.raises(InputError, match="swapped, pass columns="):
        read_effort(table, atlantic)
    assert read_effort(table, atlantic, columns={"lon": "lat", "lat": "lon"}).counts["used"] == 2


def test_effort_and_its_other_columns_survive_a_file(grid, through_file):
    effort = read_effort(rows(lon=[0.5, 2.2, 50], effort=0.1, size=[6, 5, 4], cell="x"), grid)
    assert effort.table.loc[1, ["cell", "size", "input_cell"]].tolist() == [1, 5, "x"]
    stored = through_file(effort.to_dataset())
    restored = Effort.from_dataset(stored, grid)
    pd.testing.assert_frame_equal(restored.table, effort.table, check_exact=True)
    np.testing.assert_array_equal(restored.values([0], [600]), effort.values([0], [600]))
    with pytest.raises(InputError, match="another grid"):
        Effort.from_dataset(stored, Grid.from_bounds((1, 3), (0, 2), 1, land=None))


def test_real_effort_keeps_its_total(shared_data):
    folder = shared_data / "epo-skipjack"
    effort = read_effort(folder / "effort.csv.gz", Grid.from_fields(folder / "sst.nc"))
    by_month = pd.read_csv(folder / "effort.csv.gz").groupby("date")["effort"].sum()
    np.testing.assert_allclose(effort.values([0], range(360, 624))[0].sum(1), by_month, rtol=1e-14)
