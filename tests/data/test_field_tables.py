"""Long tables of fields: their units, and the advice that their errors give."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridmove as gm

pytestmark = pytest.mark.filterwarnings("error::gridmove.errors.GridmoveWarning")
GRID = gm.Grid.from_bounds((0, 4), (0, 4), 2, land=None)
RIGHT = np.array([0.1, 0.2, 0.3, 0.4])


def table(**columns):
    return pd.DataFrame({"date": "2020-01-15", "lon": GRID.lon, "lat": GRID.lat, **columns})


@pytest.mark.parametrize(
    ("header", "name", "stored"),
    [
        ("u (cm/s)", "u", 100 * RIGHT),
        ("u [km day-1]", "u", 86.4 * RIGHT),
        ('sst[unit="degF"]', "sst", 32 + 1.8 * RIGHT),
        ("sst (°F)", "sst", 32 + 1.8 * RIGHT),
        ("u_cm_s", "u_cm_s", 100 * RIGHT),
        ("u_cms", "u_cms", 100 * RIGHT),
        ("speed_knots", "speed_knots", RIGHT * 3.6 / 1.852),
        ("sst_F", "sst_F", 32 + 1.8 * RIGHT),
        ("factor_f", "factor_f", RIGHT),
        ("chl (mg m-3)", "chl", RIGHT),
    ],
)
def test_a_unit_in_a_header(header, name, stored):
    source = table(**{header: stored})
    np.testing.assert_allclose(gm.read_fields(source, GRID)[name].values[0], RIGHT)
    np.testing.assert_allclose(gm.read_fields(source, GRID, header)[header].values[0], RIGHT)


def test_a_row_or_a_column_of_units(tmp_path):
    head, *rows = table(u=100 * RIGHT).to_csv(index=False).splitlines()
    (tmp_path / "u.csv").write_text("\n".join([head, "UTC,degrees_east,degrees_north,cm/s", *rows]))
    spellings = ["cm/s", "cm s-1"] * 2
    columns = (table(u=100 * RIGHT, **{name: spellings}) for name in ("u_unit", "Units"))
    for source in (tmp_path / "u.csv", *columns):
        fields = gm.read_fields(source, GRID)
        np.testing.assert_allclose(fields["u"].values[0], RIGHT)
        assert fields.names == ("u",) and fields["u"].units == "m s-1"
    with pytest.raises(gm.InputError, match="other units than the 'cm/s'"):
        gm.read_fields(table(u=RIGHT, u_unit=["cm/s", "m/s"] * 2), GRID)
    with pytest.raises(gm.InputError, match="which field it is for"):
        gm.read_fields(table(u=RIGHT, v=RIGHT, unit="cm/s"), GRID)


def test_a_table_in_a_projection():
    grid = gm.Grid.from_bounds(crs=3035, x=(4000, 4200), y=(3000, 3200), step=100, land=None)
    x, y = grid.x[grid.columns], grid.y[grid.rows]
    for places in ({"x": 1000 * x, "y": 1000 * y}, {"x_km": x, "y_km": y}):
        source = pd.DataFrame({**places, "a": RIGHT})
        assert gm.read_fields(source, grid, crs=3035)["a"].values[0].tolist() == RIGHT.tolist()
        assert gm.Grid.from_fields(source, crs=3035).same_as(grid)
    with pytest.raises(gm.InputError, match="Leave crs out"):
        gm.Grid.from_fields(table(a=RIGHT), crs=3035)


def gridded(values=RIGHT, name="a", **attrs):
    coords = {"lat": GRID.y, "lon": GRID.x}
    return xr.DataArray(np.reshape(values, (2, 2)), coords, name=name, attrs=attrs)


ADVISED = {
    "columns": table(a=RIGHT, year=2020),
    "where": pd.concat([table(a=RIGHT, depth=0), table(a=0, depth=50)]),
    "select": xr.concat([gridded(), gridded() * 0], pd.Index([0.5, 50], name="depth")),
    "axes": gridded().rename(lon="x", lat="y"),
    "units": gridded(RIGHT + 273.15, "sst", units="degC"),
    "missing": gridded()
    .reindex(lon=[0.5, 1.5, 2.5, 3.5], method="nearest")
    .where(lambda a: a.lon > 1, -999),
    "kind": gridded().expand_dims(time=[7]),
}


@pytest.mark.parametrize("keyword", ADVISED)
def test_advice_works_as_it_is_written(keyword):
    with pytest.raises(gm.InputError) as caught:
        gm.read_fields(ADVISED[keyword], GRID)
    advice = re.findall(rf"{keyword}=(\{{.*?\}}|'\w+'|-?\d+)", str(caught.value))[0]
    fields = gm.read_fields(ADVISED[keyword], GRID, **{keyword: ast.literal_eval(advice)})
    assert len(fields.names) == 1
    np.testing.assert_allclose(fields[fields.names[0]].values[0], RIGHT, atol=1e-12)


def test_the_advised_keywords_of_a_table_reach_both_readers(tmp_path):
    path = tmp_path / "a.csv"
    table(a=RIGHT, date="01/02/2020").rename(columns={"lon": "p", "lat": "q"}).to_csv(
        path, index=False
    )
    columns = {"lon": "p", "lat": "q"}
    with pytest.raises(gm.InputError, match="columns="):
        gm.Grid.from_fields(path, dayfirst=True)
    with pytest.raises(gm.InputError, match="dayfirst="):
        gm.read_fields(path, GRID, columns=columns)
    for named in ({"columns": columns}, {"axes": columns}):
        assert gm.Grid.from_fields(path, **named, dayfirst=True).same_as(GRID)
        assert gm.read_fields(path, GRID, **named, dayfirst=True)["a"].first_month == 601
