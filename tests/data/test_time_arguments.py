"""The one rule by which a call reads a time."""

import numpy as np
import pytest

import gridmove as gm
from gridmove.data.dates.arguments import read_months


@pytest.mark.parametrize("year", [2006, "2006", np.int32(2006), 2006.0, np.datetime64("2006")])
def test_a_year_is_a_year(year):
    assert read_months(year).tolist() == list(range(432, 444))


def test_the_months_that_readers_return_are_still_read_with_a_warning():
    with pytest.warns(gm.GridmoveWarning, match="months since 1970-01"):
        assert read_months(np.array([-130, 93, 434])).tolist() == [-130, 93, 434]


@pytest.mark.parametrize("number", [3, 12, 434.5, 200603, float("nan")])
def test_other_numbers_are_refused(number):
    with pytest.raises(gm.InputError, match="Give a year such as 2020"):
        read_months(number)
