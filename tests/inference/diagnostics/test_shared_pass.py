"""Checks and residuals from one pass over the cohorts are those from two."""

from dataclasses import fields, replace

import pandas as pd
import pytest
import shapely

import gridmove as gm
from gridmove.inference.diagnostics import shared_pass
from gridmove.inference.diagnostics.return_chances import ReturnChances
from tests.studies import small_fit


@pytest.fixture
def passes(monkeypatch):
    made, stages = [], ReturnChances.stages
    monkeypatch.setattr(ReturnChances, "stages", lambda *args: made.append(1) or stages(*args))
    return made


def same(ours, theirs):
    for part in fields(ours):
        pd.testing.assert_frame_equal(getattr(ours, part.name), getattr(theirs, part.name))


def test_one_pass_serves_both_and_is_not_kept(passes):
    alone, fit = replace(small_fit()), replace(small_fit())
    checks, expected = alone.checks, gm.residuals(alone)
    assert len(passes) == 2
    with shared_pass.one_pass(fit):
        with shared_pass.one_pass(fit):
            pd.testing.assert_frame_equal(fit.checks, checks)
        same(gm.residuals(fit), expected)
        same(gm.residuals(fit), expected)
    assert len(passes) == 3
    assert not shared_pass._waiting


def test_other_regions_and_other_fits_make_their_own_pass(passes):
    fit, regions = replace(small_fit()), {"all": shapely.box(-180, -90, 180, 90)}
    other = replace(fit, estimate=fit.estimate * 1.01)
    expected = gm.residuals(fit, regions=regions), gm.residuals(other)
    with shared_pass.one_pass(fit):
        assert len(fit.checks)
        same(gm.residuals(fit, regions=regions), expected[0])
        same(gm.residuals(other), expected[1])
    assert len(passes) == 5


def test_checks_are_made_where_residuals_would_not_fit_in_memory(monkeypatch):
    def refuse(*_):
        raise MemoryError

    fit, expected = replace(small_fit()), replace(small_fit()).checks
    monkeypatch.setattr(shared_pass, "TagPredictions", refuse)
    with shared_pass.one_pass(fit):
        pd.testing.assert_frame_equal(fit.checks, expected)
