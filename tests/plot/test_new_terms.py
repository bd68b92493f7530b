"""Plots and the report with surfaces, regions, behaviours, terms of M, and catch for effort."""

from dataclasses import replace

import numpy as np
import pytest

import gridmove as gm
from gridmove.plot.report import page
from gridmove.plot.report.meanings import main_estimates
from tests.inference.every_option import SIDES, held, releases, rich_fit, rich_model, truth
from tests.plot.drawn import KM_PER_DEGREE, cells, labels, new_axes, part, parts
from tests.plot.test_report import written

KM2_A_DAY = KM_PER_DEGREE**2 / 365.25


@pytest.fixture(autouse=True)
def no_pixels(monkeypatch):
    monkeypatch.setattr(page, "_png", lambda *_: b"")


def simulated(model, **changes):
    params = truth(model, **changes)
    table = releases(6, 100).assign(release_length=[40, 60] * 3)
    return held(model, params, gm.simulate(model, params, table, seed=1).tags)


def titles(found):
    return [image["alt"] for image in found.images]


def test_the_report_shows_every_option(tmp_path):
    found = written(rich_fit(), tmp_path)
    assert "could not be" not in found.text and "does not match" not in found.text
    for words in ("preference, 2020-05 to 2020-09\n(standard", "place of recapture", "Natural"):
        assert any(words in title for title in titles(found))
    assert "Schooling: two returns" in found.text and "Behaviour 1: 50%" in found.text
    assert found.text.count("season[1]") == found.text.count("season[1] (Jul to Dec)") > 0


def test_maps_of_standard_errors_follow_from_the_terms():
    fit = rich_fit()
    errors = cells(gm.plot.drift(fit, "2020-06", part="currents", se=True, ax=new_axes()))
    assert errors == pytest.approx(0.1 * np.sqrt(2) * KM_PER_DEGREE / 365.25, rel=1e-4)
    value, se = (
        cells(gm.plot.mortality_map(fit, "seine", "2020-06", se=se, ax=new_axes()))
        for se in (False, True)
    )
    assert (se / value)[0] == pytest.approx(0.1 * np.sqrt([1] * 4 + [2] * 4), rel=1e-5)
    value, se = (
        cells(gm.plot.diffusion_map(fit, behaviour=1, se=se, ax=new_axes())) for se in (False, True)
    )
    assert value == pytest.approx(np.exp(2) * KM2_A_DAY, rel=1e-4)
    assert se / value == pytest.approx(0.1 * np.sqrt(2), rel=1e-5)


def test_the_error_of_a_surface_is_that_of_its_difference_from_the_mean():
    model = gm.Model(rich_model().grid, taxis=gm.Surface(3), max_years=0.2)
    fit, maps = simulated(model), []
    for name in model.names[:3]:
        one = replace(fit, estimate=(fit.estimate.index == name) + 0 * fit.estimate)
        maps.append(cells(gm.plot.habitat(one, ax=new_axes())))
    expected = 0.1 * np.sqrt(np.sum(np.square(maps), axis=0))  # each pattern's mean is 0
    assert cells(gm.plot.habitat(fit, se=True, ax=new_axes())) == pytest.approx(expected, abs=1e-6)


def test_m_is_drawn_through_the_seasons():
    line = part(gm.plot.natural_mortality(rich_fit(), "time", ax=new_axes()), "estimate")
    assert line.get_ydata() == pytest.approx(np.exp([0.3, 0.3, 0.8, 0.8, 0.8]))


def test_a_year_is_a_year_in_plots_of_mortality():
    with pytest.raises(gm.InputError, match="2006"):
        gm.plot.fishing_mortality(rich_fit(), months=2006)
    with pytest.raises(gm.InputError, match="neither a year nor a date"):
        gm.plot.fishing_mortality(rich_fit(), months=6)


def test_each_behaviour_has_its_own_rates(tmp_path):
    moods, classes = gm.Behaviours(2), gm.LengthClasses([30, 50, 80])
    effort = rich_model().mortality.effort
    mortality = gm.Mortality(effort, catchability=[moods, classes], natural=[classes, moods])
    model = replace(
        rich_model(),
        taxis=gm.Spline("sst", [24, 28], by=moods),
        diffusion=[[gm.Regions(SIDES), moods]],
        mortality=mortality,
    )
    changes = {"log_M.behaviour[1]": -1.0, "log_diffusion.region[west].behaviour[1]": -2.0}
    fit = simulated(model, **changes)
    table = main_estimates(fit)["Estimate"]
    assert table[[0, 2]].tolist() == pytest.approx(np.exp([4, 2]) * KM2_A_DAY, rel=1e-4)
    assert table[4:].tolist() == pytest.approx(np.exp([0, -1, 0, -1]))
    ax = gm.plot.natural_mortality(fit, ax=new_axes())
    assert [x.get_ydata()[0] for x in parts(ax, "estimate")] == pytest.approx(np.exp([0, -1]))
    ax = gm.plot.fishing_mortality(fit, "length", ax=new_axes())
    assert labels(ax) == ["seine, behaviour 0", "seine, behaviour 1"]
    found = written(fit, tmp_path)
    assert "could not be" not in found.text
    assert sum(x.startswith("Habitat preference, ") for x in titles(found)) == 2


def test_catch_in_place_of_effort_is_called_catch(tmp_path):
    grid, rows = rich_model().grid, rich_model().mortality.effort.table
    rows = rows[["lon", "lat", "fleet"]].assign(
        date=rows["month"].to_numpy().astype("M8[M]").astype(str), catch=rows["effort"]
    )
    density = [gm.Regions(SIDES), gm.Trend()]
    mortality = gm.Mortality.from_catch(gm.read_catch(rows, grid), density=density)
    fit = simulated(gm.Model(grid, mortality=mortality), log_density=1.0)
    found = written(fit, tmp_path)
    assert "could not be" not in found.text and "Catch of seine" in found.text
    assert "Log of the density of fish" in found.text and "catchability of" not in found.text
    assert any(title.startswith("Fishing mortality by seine") for title in titles(found))
    assert f"2.72 {mortality.catch_units} per square degree" in fit.summary()
    with pytest.raises(gm.InputError, match="catch and no effort"):
        gm.plot.effort_series(fit, per_effort=True)


def test_the_map_of_residuals_has_each_regions_and_each_cells():
    found = gm.residuals(rich_fit(), regions=SIDES)
    drawn = part(gm.plot.residual_map(found, ax=new_axes()), "residuals")
    assert sorted(drawn.get_array()) == pytest.approx(sorted(found.by_region["pearson"]))
    twice = found.by_release.iloc[[0, 0]]
    ax = gm.plot.residual_map(replace(found, by_release=twice), "release", ax=new_axes())
    assert part(ax, "residuals").get_array()[0] == pytest.approx(twice["z_returns"].sum() / 2**0.5)
