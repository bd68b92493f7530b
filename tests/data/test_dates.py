import calendar
import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmove.data.dates.parser import (
    DateStyle,
    Precision,
    month_label,
    month_numbers,
    month_of,
    parse_dates,
)
from gridmove.errors import InputError


@given(st.dates(dt.date(1900, 1, 1), dt.date(2200, 12, 31)))
def test_intervals_agree_with_the_calendar(day):
    dates = parse_dates([day.isoformat(), day.isoformat()[:7]])
    midnight = dt.datetime.combine(day, dt.time())
    assert dates.start.tolist() == [midnight, midnight.replace(day=1)]
    lengths = [length.days for length in (dates.end - dates.start).tolist()]
    assert lengths == [1, calendar.monthrange(day.year, day.month)[1]]
    assert month_of(day) == 12 * (day.year - 1970) + day.month - 1
    assert month_label(month_of(day)) == day.isoformat()[:7]


@pytest.mark.parametrize(
    ("column", "precisions"),
    [
        (
            ["1978-06", "1978-06-14", "1978-06-14 19:30", "NA", None],
            "MONTH DAY INSTANT MISSING MISSING",
        ),
        (pd.to_datetime(["2020-01-01", None]), "DAY MISSING"),
        (pd.to_datetime(["2020-01-01 00:00", "2020-01-01 06:00"]), "INSTANT INSTANT"),
        (["2020-01-01 00:00:00", "2020-01-02 00:00:00"], "DAY DAY"),
        (pd.period_range("2020-01", periods=1, freq="M"), "MONTH"),
        (np.array(["2020-01"], dtype="M8[M]"), "MONTH"),
    ],
)
def test_a_date_is_as_precise_as_it_was_given(column, precisions):
    assert parse_dates(column).precision.tolist() == [Precision[p] for p in precisions.split()]


def test_an_instant_goes_to_utc_and_has_no_length():
    text = ["2020-02-29T22:30:00-03:30"]
    for column in (text, pd.to_datetime(text)):
        dates = parse_dates(column)
        assert dates.start[0] == dates.end[0] == np.datetime64("2020-03-01T02:00")


@pytest.mark.parametrize(
    "value",
    ["01/02/2020", "2021-02-29", "2020-13", "2020", 43831, 2020.5, pd.Period("2020Q1"), "20-01-02"],
)
def test_a_doubtful_date_is_refused_with_its_position(value):
    with pytest.raises(InputError, match="position 1: cannot read"):
        parse_dates(["2020-01", value])


@given(st.datetimes(dt.datetime(1960, 1, 1), dt.datetime(2025, 1, 1)))
def test_written_forms_agree_with_strftime(time):
    time = time.replace(microsecond=0, second=1)
    days = ["%Y/%m/%d", "%Y%m%d", "%d-%b-%Y", "%A, %B %d, %Y", "%d%b%Y", "%d-%b-%y", "%d.%m.%Y"]
    clocks = ["%d-%b-%Y\xa0%H:%M:%S", "%d/%m/%Y %I:%M:%S %p", "%Y-%m-%d %H:%M:%S.000 UTC"]
    months = ["%m/%Y", "%b %Y", "%b-%y", "%Y%m"]
    texts = [time.strftime(form) for form in days + clocks + months]
    serial = (time.date() - dt.date(1899, 12, 30)).days
    dates = parse_dates([*texts, serial, str(serial)], style=DateStyle(dayfirst=True))
    day = dt.datetime.combine(time, dt.time())
    assert dates.start.tolist() == [day] * 7 + [time] * 3 + [day.replace(day=1)] * 4 + [day] * 2


@pytest.mark.parametrize(
    ("column", "first", "precision", "guess"),
    [
        (["03/04/2020", "13/04/2020"], "2020-04-03", "DAY", "day comes first"),
        (["03/04/20", "4/13/20", 43831], "2020-03-04", "DAY", "month comes first"),
        ([43831.75, 43832], "2020-01-01T18", "INSTANT", "serial"),
        ([1977.083, 1977.167, 1977.25], "1977-02", "MONTH", "stand for months"),
        ([1977.125, 1977.2083, 1977.2917], "1977-02", "MONTH", "stand for months"),
        ([2021.0849, 2021.1014], "2021-02-01", "DAY", "stand for days"),
        (["2021,5", "2020,31"], "2021-07-02T12", "INSTANT", "stand for instants"),
        (["3 déc. 2020", "No Recovery"], "2020-12-03", "DAY", "means missing"),
    ],
)
def test_a_column_settles_how_it_is_read(column, first, precision, guess):
    dates = parse_dates(column, style=(style := DateStyle()))
    assert (dates.start[0], dates.precision[0]) == (np.datetime64(first), Precision[precision])
    assert any(guess in text for text in style.guesses)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["03/04/2020", "05/04/2020"], "dayfirst=True"),
        (["13/04/2020", "14/04/2020", "04/13/2020"], "position 2.*others have the day first"),
        (["20-01-02", "21-03-04"], "year may come first"),
        ([1978.06, 1978.11], "decimal year or a year and month"),
        ([1_600_000_000], "cannot read"),
        (["2020-01-01 10:00 CST"], "date and time"),
        (["2020-01 10:00"], "date and time"),
        (["31/02/2020"], "cannot read"),
    ],
)
def test_a_column_that_cannot_be_told_is_refused(column, message):
    with pytest.raises(InputError, match=message):
        parse_dates(column, style=DateStyle())


def test_a_zone_applies_to_times_that_name_none():
    column = ["2020-07-01 10:00", "2020-07-01 10:00 GMT+2", "2020-07-01"]
    dates = parse_dates(column, style=DateStyle(timezone="Europe/Paris"))
    assert [str(time)[8:13] for time in dates.start] == ["01T08", "01T08", "01T00"]
    with pytest.raises(InputError, match="clocks of Europe/Paris change"):
        parse_dates(["2020-10-25 02:30"], style=DateStyle(timezone="Europe/Paris"))


def test_a_spreadsheet_that_swapped_day_and_month_is_noticed():
    parse_dates(
        ["13/1/2020", "20/2/2020", "25/3/2020", 43831, 43863, 43894], style=(s := DateStyle())
    )
    assert "may have swapped" in s.doubts[0]


def test_months_are_checked():
    assert month_numbers([0, 11], 0, 11).tolist() == [0, 11]
    with pytest.raises(InputError, match="sst runs from 1970-01 to 1970-12, and 1969-12"):
        month_numbers([-1], 0, 11, "sst")
    with pytest.raises(InputError, match="whole numbers"):
        month_numbers([0.5])
    with pytest.raises(InputError, match="missing"):
        month_of("")
