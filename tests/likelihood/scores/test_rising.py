import math
from decimal import Decimal, localcontext

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmove.likelihood.scores.rising import log_rise


@given(st.floats(-80, 80), st.sampled_from([0.0, 1e-9, 1.0, 3.7, 500.0]), st.integers(0, 60))
def test_it_matches_a_sum_in_many_digits(log_base, before, count):
    with localcontext(prec=70):
        base, steps = Decimal(log_base).exp(), [Decimal(before) + j for j in range(count)]
        expected = (
            math.prod((1 + step / base for step in steps), start=Decimal(1)).ln(),
            -sum(step / (base + step) for step in steps),
            sum(Decimal(before) / (base + step) for step in steps),
        )
    found = log_rise(log_base, before, float(count))
    assert found == pytest.approx([float(x) for x in expected], rel=1e-12, abs=1e-45)


def test_the_ends_of_the_range_give_their_limits():
    assert log_rise(1e9, 3.0, 1e7) == pytest.approx((0, 0, 0), abs=1e-200)
    value, by_base, _ = log_rise(-1e4, 0.0, 1e6)
    assert value == pytest.approx(1e4 * (1e6 - 1) + math.lgamma(1e6), rel=1e-14)
    assert by_base == pytest.approx(1 - 1e6, rel=1e-14)
