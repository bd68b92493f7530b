"""Schooling, reporting rates and terms of natural mortality in the Kalman engine."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import gridmove as gm
from gridmove.likelihood.kalman import batch
from gridmove.likelihood.kalman.schools import cell_mass
from tests.likelihood import test_options as grid
from tests.likelihood.kalman.test_engine import CAUGHT, YEAR, even_sea, kalman, tags_of
from tests.likelihood.scores.test_schooling import clumped
from tests.likelihood.test_reporting import SIDES
from tests.likelihood.test_tracks import track
from tests.studies import small_model

SCHOOLS = {"schooling": gm.Schooling()}


def test_a_tie_has_the_normals_mass_in_its_cell():
    rows = CAUGHT | {"recapture_lon": 12.2}, CAUGHT | {"recapture_lon": 13.9}
    tags = tags_of(*rows, CAUGHT | {"recapture_lon": 9.0})
    params, a = {"log_diffusion": 3.0, "advection": 0.0}, np.exp(-0.4)
    plain = kalman(even_sea(), tags).value(params)
    found = kalman(even_sea(**SCHOOLS), tags).value(params | {"log_schooling.catches": 0.4})
    normal = stats.norm([10.3, 20.2], np.sqrt(2 * np.exp(3) * 55 / YEAR))
    g = np.prod(normal.cdf([14, 20]) - normal.cdf([12, 18]))
    assert plain - found == pytest.approx(np.log(a * (a * g + 1) / g / (a + 1) / (a + 2)))


def test_the_mass_of_a_far_cell_does_not_underflow():
    found = cell_mass(np.array([-200.0, 0.0]), np.ones(2), np.ones(2))
    assert found.log == pytest.approx([stats.norm.logsf(199), np.log(0.682689492)])
    assert found.by_mean == pytest.approx([-199.005, 0], rel=1e-5)


@pytest.mark.parametrize("conditional", [False, True])
def test_with_even_fishing_it_matches_the_grid(conditional):
    model = even_sea(fished=True)
    mortality = gm.Mortality(
        model.mortality.effort,
        growth=grid.GROWTH,
        natural=[gm.Lorenzen(), gm.Seasons([[1, 2], range(3, 13)])],
        reporting={"a": {"2020-01": 0.9, "2020-03-10": gm.Estimated(0.5)}, "b": 0.7},
        reporting_by=["programme", "period"],
        tagging_deaths={"a": 0.1, "b": gm.Estimated(0.2)},
        conditional=conditional,
    )
    model = gm.Model(model.grid, mortality=mortality, **SCHOOLS)
    rows = [{"recapture_date": "2020-03", "count": 2}, {"recapture_date": "2020-03-20", "count": 1}]
    rows += [{"recapture_date": "2020-01-12", "count": 1}, {"recaptured": 1, "count": 2}]
    kinds = [{"release_length": 35, "programme": "a"}, {"release_length": 52, "programme": "b"}]
    tags = tags_of(*(row | kind for row in [*rows, {"count": 9}] for kind in kinds))
    exact = gm.Objective(model, tags, threads=1)
    x = exact.start + 0.3 * np.random.default_rng(0).normal(size=len(exact.names))
    found, expected = (np.append(*o.value_and_gradient(x)) for o in (kalman(model, tags), exact))
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("mortality", [False, True])
def test_it_has_its_gradient_and_does_not_depend_on_the_batches(mortality, monkeypatch):
    model = replace(small_model(False), **SCHOOLS)
    if mortality:
        reporting = {"reporting": {"west": gm.Estimated(0.6), "east": 0.9}, "reporting_by": SIDES}
        model = grid.model_with(SCHOOLS, natural=gm.Spline("sst", [22, 28]), **reporting)
    table = clumped()
    table["release_lon"] += 1e-3 * (np.arange(len(table)) % 2)  # several paths in each release
    data = gm.read_tags(table), track(recaptured=1)
    whole = kalman(model, *data)
    monkeypatch.setattr(batch, "_STEPS_IN_A_BATCH", 200)
    parts = kalman(model, *data, threads=2)
    x = whole.start + 0.2 * whole.scales * np.random.default_rng(1).normal(size=len(whole.names))
    value, gradient = parts.value_and_gradient(x)
    assert value == pytest.approx(whole.value(x), rel=1e-12)
    expected = [
        (whole.value(x + h) - whole.value(x - h)) / 2e-6 for h in 1e-6 * np.diag(whole.scales)
    ]
    np.testing.assert_allclose(gradient * whole.scales, expected, rtol=1e-5, atol=1e-5)


def test_it_fades_to_the_plain_model():
    tags = gm.read_tags(clumped())
    plain, schools = (kalman(grid.model_with(x), tags) for x in ({}, SCHOOLS))
    faded = dict.fromkeys(schools.names, -40.0) | dict(zip(plain.names, plain.start, strict=True))
    assert schools.value(faded) == pytest.approx(plain.value(plain.start), rel=1e-12)


def test_behaviours_are_refused_by_name():
    with pytest.raises(gm.InputError, match="Behaviours are not supported with engine='kalman'"):
        kalman(even_sea(diffusion=gm.Behaviours(2)), tags_of(CAUGHT))
