"""Both routes to biomass, on the real tags and catch of the western Pacific."""

from functools import cache

import pytest

import gridmove as gm
from tests.studies import quietly, study


@cache
def skipjack(folder):
    model, tags, expected = study(folder / "ssap-skipjack")
    fit = quietly(gm.fit, model, tags, start=expected["estimate"])
    catch = quietly(gm.read_catch, folder / "ssap-skipjack" / "effort.csv", model.grid, units="t")
    return fit, tags, catch


def test_both_routes_agree_when_no_field_chases_clumps(shared_data):
    fit, tags, catch = skipjack(shared_data)
    options = {"regions": {"west": (140, -10, 165, 5)}, "draws": 100}
    smoothed = quietly(gm.population.smooth_biomass, fit, catch, months=1980, **options)
    options |= {"time": False, "space": False, "space_time": False, "robust": False}
    even = quietly(gm.population.petersen, fit, tags, catch, **options)
    totals = [result.average()["estimate"].item() for result in (smoothed, even)]
    assert totals[0] == pytest.approx(totals[1], rel=0.5)
    assert not any("even density" in note for note in even.notes)


@pytest.mark.slow
def test_the_default_keeps_no_field_and_forced_ones_are_flagged(shared_data):
    default = quietly(gm.population.petersen, *skipjack(shared_data), draws=200)
    assert 1e6 < default.average()["estimate"].item() < 6e6 and not default.effects["kept"].any()
    options = {"time": True, "space": True, "space_time": False, "robust": False, "draws": 100}
    forced = quietly(gm.population.petersen, *skipjack(shared_data), **options)
    assert any("even density" in note for note in forced.notes)
