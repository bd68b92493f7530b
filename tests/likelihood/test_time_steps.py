"""Fields and effort that change within a month."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import skellam

import gridmove as gm
from tests.studies import CASES, SMALL, quietly, small_model, small_tags


@pytest.mark.parametrize("method", ["uniformization", "krylov"])
def test_a_current_that_reverses_in_mid_month_gives_the_skellam_distribution(method):
    grid = gm.Grid.from_bounds(lon=(0, 61), lat=(0, 1), step=1, land=None, metric="flat")
    time = pd.date_range("2020-03-01", "2020-04-30")
    speed = np.where(time < "2020-03-16", 0.3, -0.2)[:, None, None] * np.ones(grid.shape)
    current = xr.DataArray(speed, {"time": time, **grid.coords()}, ("time", *grid.dims))
    fields = xr.Dataset({"u": current, "v": 0 * current}).map(lambda x: x.assign_attrs(units="m/s"))
    fields = quietly(gm.read_fields, fields, grid, time_step="day")
    model = gm.Model(grid, fields, advection=gm.Currents("u", "v"), scheme="upwind", mixing_days=0)
    moved = np.array([-3, 0, 2, 5])
    rows = {"release_date": "2020-03-04", "release_lon": 30.5, "release_lat": 0.5}
    rows |= {"recapture_date": "2020-03-27", "recapture_lon": 30.5 + moved, "recapture_lat": 0.5}
    objective = gm.Objective(model, gm.read_tags(pd.DataFrame(rows)), method=method)

    # 11.5 days eastward, and then 11.5 days westward.
    still, a_day = 20 * 23 / 365.25, 86.4 / grid.km_per_unit
    expected = skellam.logpmf(moved, still + 0.3 * 11.5 * a_day, still + 0.2 * 11.5 * a_day)
    assert objective.value([np.log(20), 1.0]) == pytest.approx(-expected.sum(), rel=1e-9)


@pytest.mark.parametrize("engine", ["grid", "kalman"])
def test_days_that_are_alike_within_each_month_give_the_monthly_likelihood(engine):
    monthly = small_model()
    grid, source = monthly.grid, xr.load_dataset(CASES / "small" / "fields.nc")
    months = source["time"].to_index().to_period("M")
    time = pd.date_range(months[0].start_time, months[-1].end_time.floor("D"))
    daily = source.isel(time=months.get_indexer(time.to_period("M"))).assign_coords(time=time)
    # A change too small to matter, so that no two days can be taken as one.
    daily["sst"] += 1e-11 * xr.DataArray(np.arange(len(time)) % 2, dims="time")
    effort = pd.read_csv(CASES / "small" / "effort.csv")
    days = pd.DataFrame({"date": time.strftime("%Y-%m"), "day": time, "n": time.days_in_month})
    effort = effort.merge(days, on="date")
    effort = effort.assign(date=effort.pop("day"), effort=effort["effort"] / effort.pop("n"))
    model = gm.Model(
        grid,
        gm.read_fields(daily, grid, time_step="day"),
        taxis=monthly.taxis,
        diffusion=monthly.diffusion,
        advection=monthly.advection,
        mortality=gm.Mortality(gm.read_effort(effort, grid, square=0, time_step="day")),
    )
    assert len(model.timeline.breaks) > 300
    (value, gradient), expected = (
        quietly(gm.Objective, x, small_tags(), engine=engine).value_and_gradient(
            SMALL["parameters"]
        )
        for x in (model, monthly)
    )
    assert value == pytest.approx(expected[0], rel=1e-9)
    assert gradient == pytest.approx(expected[1], rel=1e-6)
