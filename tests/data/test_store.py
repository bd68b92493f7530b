import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from gridmove._core import store
from gridmove.errors import InputError


@pytest.mark.parametrize("n_rows", [3, 0])
def test_every_kind_of_column_survives_a_file(through_file, n_rows):
    times = pd.to_datetime(["1950-01-01 01:02:03", None, "2020-02-29 00:00:00"])
    frame = pd.DataFrame(
        {
            "float/with a slash": [0.1, np.nan, 9.969209968386869e36],
            "int": [2**62 + 1, -(2**63) + 2, 0],
            "bool": [True, False, True],
            "text": ["007", "é\0=1+1", None],
            "mixed": np.array([1, "1", None], dtype=object),
            "nullable": pd.array([2**60 + 1, None, 3], dtype="Int64"),
            "category": pd.Categorical(["b", None, "a"], ["b", "a"], ordered=True),
            "time": times,
            "zoned": times.tz_localize("Pacific/Fiji"),
            "span": times - times[0],
        }
    ).iloc[:n_rows]
    stored = through_file(xr.Dataset(store.pack_frame(frame, "t")))
    assert all(variable.dtype.kind in "iuf" for variable in stored.values())
    pd.testing.assert_frame_equal(store.unpack_frame(stored, "t"), frame, check_exact=True)


@given(st.dictionaries(st.text(), st.text() | st.integers() | st.floats(allow_nan=False)))
def test_settings_come_back_exactly(settings):
    assert store.unpack_json(xr.Dataset(store.pack_json(settings, "s")), "s") == settings


def test_a_foreign_dataset_is_refused():
    with pytest.raises(InputError, match="has no 't_columns'"):
        store.unpack_frame(xr.Dataset(), "t")
