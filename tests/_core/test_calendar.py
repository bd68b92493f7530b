import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from gridmove._core import calendar
from gridmove._core.calendar import Timeline


@given(st.lists(st.integers(-800, 800).map(lambda x: x / 2), max_size=30))
def test_layers_are_the_intervals_between_month_starts_and_breaks(breaks):
    firsts = calendar.days(pd.date_range("1968-01-01", "1972-01-01", freq="MS"))
    edges, line = np.union1d(firsts, breaks), Timeline(breaks)
    layers = line.holding(edges[0]) + np.arange(len(edges) - 1)
    assert (line.start(layers) == edges[:-1]).all() and (line.end(layers) == edges[1:]).all()
    assert (line.holding(edges[:-1]) == layers).all() and (line.ending(edges[1:]) == layers).all()
    assert (line.month(layers) == calendar.month_holding(edges[:-1])).all()
    assert (line.between(edges[0], edges[-1]) == layers).all()


def test_a_monthly_layer_is_its_month():
    assert Timeline([31.0]).monthly
    assert Timeline().holding(calendar.days(np.datetime64("2020-03-31"))) == 602
    assert calendar.month_number(2020, 3) == 602 and calendar.year_of(602) == 2020


def test_weeks_start_on_mondays_and_seasons_are_named():
    monday = calendar.days(np.datetime64("2024-01-01"))
    assert calendar.week_start(monday + np.array([0, 6.9, 7])).tolist() == [monday] * 2 + [
        monday + 7
    ]
    assert calendar.season_label([11, 12, 1, 2, 6]) == "Nov to Feb, Jun"
