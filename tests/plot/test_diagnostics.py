from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gridmove as gm
from tests.plot.drawn import band_at, checked, fitted, labels, new_axes, part, parts


@cache
def found():
    return gm.residuals(fitted())


def test_a_qq_plot_has_every_residual_and_the_band_of_order_statistics():
    z = np.sort(found().recaptures["z_lat"])
    ax, n = gm.plot.residuals(found(), ax=new_axes()), len(z)
    x, y = part(ax, "z_lat").get_data()
    assert y == pytest.approx(z)
    assert stats.norm.cdf(x) == pytest.approx((np.arange(n) + 0.5) / n)
    # The greatest of n is below q with probability cdf(q)^n.
    top = stats.norm.cdf(band_at(part(ax, "interval"), x[-1])) ** n
    assert top == pytest.approx([0.025, 0.975])


@pytest.mark.parametrize("against", ["days_at_liberty", "date"])
def test_means_of_residuals_show_a_trend(against):
    table = found().recaptures
    tilted = replace(found(), recaptures=table.assign(z_lon=table["days_at_liberty"] / 50))
    ax = gm.plot.residuals(tilted, against, ax=new_axes())
    assert (np.diff(part(ax, "mean z_lon").get_ydata()) > 0).all()
    assert labels(ax) == ["east-west", "north-south"]


def test_the_tests_are_those_of_kolmogorov_and_smirnov():
    expected = stats.kstest(found().recaptures["z_lat"], "norm")[:2]
    assert found().tests.loc["recapture lat", ["ks", "p"]].tolist() == pytest.approx(expected)


def test_residuals_of_fixes():
    ax = gm.plot.residuals(found(), of="fixes", ax=new_axes())
    assert part(ax, "z_lon").get_ydata() == pytest.approx(np.sort(found().fixes["z_lon"]))


def test_every_plot_of_returns_adds_up_to_the_recaptures_used():
    used, axes = fitted().audit.counts["used"], {}
    for by in ("time", "fleet", "region", "cohort"):
        axes[by] = gm.plot.returns(found(), by, ax=new_axes())
    assert sum(bar.get_height() for bar in axes["time"].patches) == pytest.approx(used)
    assert part(axes["cohort"], "cohorts").get_ydata().sum() == used
    assert len(found().by_region) > len(axes["region"].patches) == 20
    for by in ("fleet", "region"):
        assert sum(bar.get_width() for bar in axes[by].patches) == pytest.approx(used)
        expected = part(axes[by], "expected").get_xdata().sum()
        assert expected == pytest.approx(found().by_fleet["expected"].sum())


def test_a_profile_shows_its_interval_and_its_failures():
    table = gm.profile(checked().grid, "log_diffusion")
    table.loc[0, ["converged", "rise"]] = False, np.nan
    ax = gm.plot.profile(table, ax=new_axes())
    assert part(ax, "failed").get_xdata() == table["value"][0]
    assert part(ax, "profile").get_ydata() == pytest.approx(table["rise"][1:].to_numpy())
    ends = [line[0, 0] for line in part(ax, "interval").get_segments()]
    wald = checked().grid.parameters.loc["log_diffusion", ["lower", "upper"]].tolist()
    assert ends == pytest.approx(wald, abs=0.02)
    with pytest.raises(gm.InputError, match="several profiles"):
        gm.plot.profile(pd.concat([table, table.assign(parameter="other")]))


def test_the_cross_check_shows_the_estimates_given():
    check = checked()
    ours = check.grid.parameters
    ax = gm.plot.cross_check(check, ax=new_axes())
    assert part(ax, "kalman").get_xdata() == pytest.approx(
        ([60, 3] - ours["estimate"]) / ours["se"]
    )
    curves = parts(gm.plot.cross_check(check, "curves", ax=new_axes()), "estimate")
    assert [line.get_ydata()[-1] for line in curves] == pytest.approx(
        [ours["estimate"].iloc[0], 60]
    )
    dots = part(gm.plot.cross_check(check, "cohorts", ax=new_axes()), "cohorts")
    assert dots.get_array().tolist() == pytest.approx(sorted(100 * check.cohorts["distance"]))
    assert np.abs(dots.get_offsets()[:, 0] - 180).max() < 6
