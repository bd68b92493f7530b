from dataclasses import replace

import numpy as np
import pytest

from gridmove.inference.season_names import with_months
from gridmove.inference.summary import behaviour_lines, schooling_lines
from gridmove.stats.details import Bound, Details
from tests.inference.every_option import rich_fit, rich_model


def at_bound(name, value, side, end=None):
    fit = rich_fit()
    estimate, covariance = fit.estimate.copy(), fit.covariance.copy()
    estimate[name], covariance.loc[name, name] = value, np.nan
    details = Details(
        bounds=[Bound(name, side, end, [], [], [], [0.0] * len(estimate))] * bool(side)
    )
    return replace(fit, estimate=estimate, covariance=covariance, details=details)


@pytest.mark.parametrize(
    ("value", "side", "words"),
    [
        (-15.0, -1, "the fit has none leave it"),
        (-15.0, 0, "the fit has none leave it"),
        (12.0, 1, "leave it faster than the data can measure"),
        (1.0, 0, "the data cannot tell how long they keep it"),
    ],
)
def test_switching_at_a_bound_is_put_in_words(value, side, words):
    first, second = behaviour_lines(at_bound("log_switch[0,1]", value, side))
    assert first == f"Behaviour 0: 50% of fish start in it, and {words}."
    assert second.endswith("keep it for 365 days on average (300 to 444).")


def test_schooling_at_its_lower_bound_is_none():
    lines = schooling_lines(at_bound("log_schooling.returns", -20.0, -1, end=np.log(0.04)))
    assert lines[1].endswith("coefficient of variation of 0% (up to 20%).")


def test_a_season_always_has_its_months():
    text = "log_M, log_M.season[1] and drift.east.region[west].season[0]."
    assert with_months(rich_model(), text) == (
        "log_M, log_M.season[1] (Jul to Dec) and drift.east.region[west].season[0] (Jan to Jun)."
    )
    summary = at_bound("log_M.season[1]", -15.0, -1).summary()
    assert summary.count("season[1]") == summary.count("season[1] (Jul to Dec)") > 6
