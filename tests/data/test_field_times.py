"""Fields by the week, the day or the quarter, with gaps, and with no position."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import gridmove as gm
from gridmove._core.calendar import days
from gridmove.data.fields.collection import Fields

pytestmark = pytest.mark.filterwarnings("error::gridmove.errors.GridmoveWarning")
GRID = gm.Grid.from_bounds((0, 6), (0, 4), 2, land=None)


def ocean(times, bounds=None):
    """Each layer holds its own number, plus a tenth of the longitude."""
    values = np.arange(len(times))[:, None, None] + np.zeros((2, 1)) + (GRID.x - 1) / 10
    coords = {"time": times, "lat": GRID.y, "lon": GRID.x}
    dataset = xr.Dataset({"a": (tuple(coords), values)}, coords)
    if bounds is not None:
        dataset["edges"] = (("time", "two"), np.stack(bounds, axis=1))
        dataset.time.attrs["bounds"] = "edges"
    return dataset


def read(source, **keywords):
    fields = gm.read_fields(source, GRID, **keywords)
    return fields[fields.names[0]]


def on(field, *dates):
    return field.values[field.index_at(days(list(dates))), 0].tolist()


def daily(field):
    return field.values[field.index_at(np.arange(*field.span)), 0]


@given(st.sampled_from([1, 3, 5, 7, 8, 10]), st.integers(0, 6), st.sampled_from(["week", "source"]))
def test_layers_agree_with_pandas_on_the_series_by_day(apart, start, time_step):
    starts = pd.date_range(f"2020-02-{9 + start}", periods=12, freq=f"{apart}D")
    source = ocean(starts, (starts, starts + pd.Timedelta(days=apart)))
    by_day = pd.Series(np.arange(12).repeat(apart), pd.date_range(starts[0], periods=12 * apart))
    if time_step == "week":
        by_day = by_day.groupby(by_day.index.to_period("W-SUN")).transform("mean")
    field = read(source, time_step=time_step)
    np.testing.assert_allclose(daily(field), by_day, atol=1e-13)
    changes = by_day.index[by_day.diff() != 0].append(by_day.index[-1:] + pd.Timedelta(days=1))
    np.testing.assert_array_equal(field.breaks, days(changes[changes.day != 1]))
    assert len(field.values) == len(changes) - 1


@pytest.mark.parametrize(
    ("shift", "stamp"), [(0, None), (4, None), (4, "within"), (8, "end"), (0.5, "start")]
)
def test_eight_day_means_without_bounds(shift, stamp):
    starts = pd.date_range("2020-01-01", periods=9, freq="8D")
    field = read(ocean(starts + pd.Timedelta(days=shift)), time_step="source", stamp=stamp)
    assert field.span[0] == days("2020-01-01")
    np.testing.assert_array_equal(daily(field), np.arange(9).repeat(8))
    assert field.index([600, 601]).tolist() == [1, 5]  # 16 January and 15 February
    assert (field.first_month, field.last_month) == (600, 601)


def test_the_last_eight_days_of_a_year_are_cut_short():
    starts = pd.to_datetime(["2019-12-11", "2019-12-19", "2019-12-27", "2020-01-01", "2020-01-09"])
    for bounds in (None, (starts, starts + pd.Timedelta(days=8))):
        field = read(ocean(starts, bounds), time_step="day")
        assert on(field, "2019-12-31", "2020-01-01", "2020-01-16") == [2, 3, 4]
    with pytest.raises(gm.InputError, match="to 2020-01-16, and 2020-01-17 is needed"):
        on(field, "2020-01-17")


def test_hours_are_averaged_by_day_and_other_calendars_keep_their_dates():
    field = read(ocean(pd.date_range("2020", periods=12, freq="6h")), time_step="source")
    assert daily(field).tolist() == [1.5, 5.5, 9.5]
    times = xr.date_range("2020-02-26 12:00", periods=6, calendar="noleap")
    assert daily(read(ocean(times), time_step="day")).tolist() == [0, 1, 2, 2, 3, 4, 5]


def test_no_layer_is_repeated():
    monthly = ocean(pd.date_range("2020", periods=3, freq="MS"))
    by_day = monthly.reindex(time=pd.date_range("2020-01-01", "2020-03-31"), method="ffill")
    for source, time_step in ((by_day, "day"), (monthly, "day"), (monthly, "week")):
        field = read(source, time_step=time_step)
        np.testing.assert_array_equal(field.values, read(monthly).values)
        assert field.edges is None and not field.breaks.size


@pytest.mark.parametrize("time_step", ["month", "week", "day"])
def test_dates_limit_what_is_held(time_step):
    source = ocean(pd.date_range("2019", "2020-12-31"))
    field = read(source, time_step=time_step, dates=("2020-02", "2020-03-05"))
    cut = read(source.sel(time=slice("2020-02", "2020-03")), time_step=time_step)
    np.testing.assert_array_equal(field.values, cut.values)
    assert field.span == cut.span == tuple(days(["2020-02-01", "2020-04-01"]))
    assert read(source, kind="static", dates=[2019, 2019]).values[0, 0] == 182
    with pytest.raises(gm.InputError, match="nothing within dates="):
        read(source, time_step=time_step, dates=(2021, 2022))


def test_a_climatology_stays_monthly():
    source = ocean(pd.date_range("2020", "2020-12-31"))
    with pytest.raises(gm.InputError, match="time_step='week' is not supported for a climatology"):
        read(source, kind="climatology", time_step="week")
    both = source.assign(b=source.a)
    fields = gm.read_fields(both, GRID, kind={"b": "climatology"}, time_step={"a": "week"})
    assert (len(fields["a"].values), len(fields["b"].values)) == (53, 12)
    seasons = read(source.groupby("time.season").mean())
    expected = source.a[:, 0, 0].groupby("time.season").mean().sel(season=["DJF", "DJF", "MAM"])
    assert on(seasons, "1990-12-01", "1991-02-28", "1991-03-01") == expected.values.tolist()


@pytest.mark.parametrize("months", [3, 6])
@pytest.mark.parametrize(
    "dated", ["start", "middle", "middle month", "last day", "bounds", "table"]
)
def test_quarters_and_half_years_are_read_unasked(months, dated):
    edges = pd.date_range("2020", periods=4, freq=f"{months}MS")
    start, end = edges[:-1], edges[1:]
    source = {
        "start": ocean(start),
        "middle": ocean(start + (end - start) / 2),
        "middle month": ocean(start + pd.DateOffset(months=months // 2)),
        "last day": ocean(end - pd.Timedelta(days=1)),
        "bounds": ocean(end, (start, end)),
        "table": ocean(start.to_period("Q").astype(str) if months == 3 else start),
    }[dated]
    field = read(source.to_dataframe().reset_index() if dated == "table" else source)
    assert (field.first_month, field.last_month) == (600, 599 + 3 * months)
    assert field.index(600 + np.arange(3 * months)).tolist() == np.arange(3).repeat(months).tolist()
    assert field.values[:, 0].tolist() == [0, 1, 2] and not field.breaks.size


@pytest.mark.parametrize(("stamp", "first"), [("start", 600), ("within", 599), ("end", 598)])
def test_quarters_that_could_be_seasons_ask_where_their_dates_lie(stamp, first):
    source = ocean(pd.to_datetime(["2020-01-15", "2020-04-15", "2020-07-15"]))
    with pytest.warns(gm.GridmoveWarning, match=f"stamp='{stamp}'"):
        assert read(source).first_month == 600
    assert read(source, stamp=stamp).first_month == first


def test_bounds_that_are_named_but_absent():
    for epoch, counts, first in (("2020", [31, 59, 90], 600), ("2020", [0, 31, 59], 600)):
        notes = {"units": f"days since {epoch}-01-01", "calendar": "noleap", "bounds": "time_bnds"}
        source = ocean(counts).assign_coords(time=("time", counts, notes))
        for form in (source, xr.decode_cf(source)):
            with pytest.warns(gm.GridmoveWarning, match="'time_bnds' are named but absent"):
                assert read(form).first_month == first
    assert read(source, stamp="end").first_month == 599


def test_nanoseconds_and_bounds_in_their_own_units():
    ends = np.array([31, 60, 91])
    time = ("time", ends * 86400 * 10**9, {"units": "nanoseconds since 2020-01-01 00:00:00"})
    assert read(ocean(ends).assign_coords(time=time)).first_month == 601
    source = ocean(ends, ([0, 31, 60], ends)).assign_coords(time=time)
    source.time.attrs["bounds"], source.edges.attrs["units"] = "edges", "days since 2020-01-01"
    assert read(source).first_month == 600


ARCHIVE = ocean(pd.date_range("2010", "2020-12", freq="MS"))
HOLES = {
    "blank": ARCHIVE.where(ARCHIVE.time != np.datetime64("2012-03")),
    "absent": ARCHIVE.drop_sel(time=["2012-03-01"]),
}


@pytest.mark.parametrize("hole", HOLES)
def test_an_empty_month_matters_only_where_fish_meet_it(hole):
    fields = gm.read_fields(HOLES[hole], GRID)
    assert (
        on(fields["a"], "2012-02-29", "2012-04-01") == [25, 27] and "2012-03" in fields.guesses[0]
    )
    assert np.isfinite(fields["a"].values).all() and fields["a"].covered.all()

    def value(fields, *years):
        rows = [(f"{y}-01-10", 1, 1, f"{y}-06-10", 5, 3) for y in years]
        names = [f"{e}_{c}" for e in ("release", "recapture") for c in ("date", "lon", "lat")]
        model = gm.Model(GRID, fields, taxis=gm.Spline("a", [0, 130]))
        objective = gm.Objective(model, gm.read_tags(pd.DataFrame(rows, columns=names)))
        return objective.value(np.ones(len(model.names)))

    with warnings.catch_warnings(action="ignore"):  # of so few tags
        assert value(fields, 2010, 2019) == value(gm.read_fields(ARCHIVE, GRID), 2010, 2019)
        with pytest.raises(gm.InputError, match=r"'a' has no values in 2012-03"):
            value(fields, 2012)


def test_a_nearly_blank_month_is_a_gap_and_blank_ends_are_cut():
    grid = gm.Grid.from_bounds((0, 40), (0, 2), 2, land=None)
    times = pd.date_range("2020", periods=12, freq="MS")
    source = xr.DataArray(np.ones((12, 1, 20)), {"time": times, "lat": grid.y, "lon": grid.x})
    source[4, :, 1:] = source[-1] = np.nan
    field = gm.read_fields(source.rename("a"), grid)["a"]
    assert field.covered.all() and field.last_month == 610
    assert field.gaps.tolist() == [days(["2020-05-01", "2020-06-01"]).tolist()]
    np.testing.assert_allclose(field.shares([603, 604, 605]), np.eye(10)[[3, 4]].mean(axis=0))


def test_a_missing_day_is_a_gap_by_the_day_and_not_by_the_week():
    source = ocean(pd.date_range("2024-01-01", periods=14)).drop_isel(time=3)
    with pytest.raises(gm.InputError, match="no values in 2024-01-04"):
        on(read(source, time_step="day"), "2024-01-04")
    assert on(read(source, time_step="week"), "2024-01-04") == [3]


ONI = pd.Series(np.sin(np.arange(24.0)).round(2), pd.date_range("2019", periods=24, freq="MS"))
ONI = ONI.rename("oni")
SERIES = {
    "Series": lambda: ONI,
    "periods": lambda: ONI.to_period("M"),
    "table": lambda: pd.DataFrame({"Date": ONI.index.strftime("%Y-%m"), "oni": ONI.values}),
    "parts": lambda: pd.DataFrame(
        {"YR": ONI.index.year, "MON": ONI.index.month, "oni": ONI.values}
    ),
    "calendar": lambda: pd.DataFrame(
        ONI.values.reshape(2, 12),
        pd.Index([2019, 2020], name="Year"),
        ONI.index[:12].strftime("%b"),
    ),
    "array": lambda: ONI.rename_axis("time").to_xarray(),
    "mean of a box": lambda: ONI.rename_axis("time").to_xarray().expand_dims(lat=[0], lon=[200]),
}


@pytest.mark.parametrize("form", SERIES)
def test_a_series_with_no_position_is_the_same_in_every_cell(form):
    field = read(SERIES[form](), variables="oni")
    np.testing.assert_array_equal(field.values, np.tile(ONI.values[:, None], GRID.n_cells))
    assert field.first_month == 588 and field.uniform and field.covered.all()


def test_a_series_stands_beside_maps(tmp_path):
    maps = ocean(ONI.index)
    maps.assign(oni=("time", ONI.values), average_DT=("time", np.ones(24))).to_netcdf(
        tmp_path / "a"
    )
    ONI.rename_axis("date").to_csv(tmp_path / "oni.csv")
    for source in ([maps, tmp_path / "oni.csv"], tmp_path / "a"):
        fields = gm.read_fields(source, GRID)
        assert fields.names == ("a", "oni") and on(fields["oni"], "2019-02-10") == [0.84]
        assert gm.Grid.from_fields(source).same_as(GRID)


def test_every_kind_of_field_is_saved_pickled_and_regridded(through_file):
    weeks = ocean(pd.date_range("2020-01-03", periods=70)).drop_isel(time=range(10, 17))
    fields = gm.read_fields([weeks, ONI], GRID, time_step="week")
    restored = Fields.from_dataset(through_file(fields.to_dataset()), GRID)
    one = gm.Grid.from_bounds((0, 4), (0, 4), 4, land=None)
    for name in fields:
        field = fields[name]
        for copy in (restored[name], pickle.loads(pickle.dumps(field))):
            np.testing.assert_equal(copy.__reduce__(), field.__reduce__())
            assert copy.uniform == (name == "oni")
        coarse = field.regridded(GRID, one)
        np.testing.assert_allclose(coarse.values[:, 0], field.values[:, :2].mean(axis=1))
        np.testing.assert_equal((coarse.breaks, coarse.gaps), (field.breaks, field.gaps))
    assert len(fields["a"].gaps) == 1
