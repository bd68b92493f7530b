"""Fits of tags that once stopped in the wrong place, or gave intervals that were too narrow."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import gridmove as gm
from benchmarks.kalman_starts import small_study
from tests.studies import quietly

study = cache(small_study)


def with_loss(loss, **keywords):
    model, tags = study(1)
    mortality = replace(model.mortality, tag_loss=loss)
    return gm.fit(replace(model, taxis=None, mortality=mortality), tags, threads=1, **keywords)


def test_a_refit_leaves_the_bound_at_which_it_starts():
    base, fresh = quietly(with_loss, 0.85), with_loss(0.2)
    assert base.undetermined == ["log_M"]
    assert gm.sensitivity(base, tag_loss=[0.2])["nll"].iloc[-1] == pytest.approx(
        fresh.nll, abs=1e-3
    )
    assert with_loss(0.2, start=base.estimate).nll == pytest.approx(fresh.nll, abs=1e-3)


def test_intervals_follow_the_profile_of_a_tag_loss_that_ran_to_nothing(tmp_path):
    with pytest.warns(gm.GridmoveWarning) as caught:
        fit = with_loss(gm.Estimated(0.45))
    assert any("logit_tag_loss is at its lower bound" in str(x.message) for x in caught)
    other = with_loss(0.6)
    ours, theirs = (x.fishing_mortality(months="2020-06").iloc[0] for x in (fit, other))
    assert other.nll - fit.nll < 1.92 and theirs["estimate"] > 2 * ours["estimate"]
    assert 0.7 * ours["estimate"] < ours["lower"] < theirs["estimate"] < ours["upper"]
    assert fit.natural_mortality()["lower"][0] < other.natural_mortality()["estimate"][0]
    mapped = fit.predict("2020-06").sel(fleet="A")
    assert (
        np.exp(1.96 * mapped["F_se"] / mapped["F"]) > theirs["estimate"] / ours["estimate"]
    ).all()
    # The ends agree with a profile that holds the parameter itself.
    table, held = fit.parameters, quietly(gm.profile, fit, "logit_tag_loss")
    assert held["upper"][0] == pytest.approx(table.loc["logit_tag_loss", "upper"], abs=0.1)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(gm.load_fit(tmp_path / "fit.nc").parameters, table)


def test_the_kalman_engine_keeps_the_best_of_its_starts_and_warns():
    model, tags = study(3)
    with pytest.warns(gm.GridmoveWarning, match="several optima"):
        fit = gm.fit(model, tags, engine="kalman", threads=1)
    first = gm.Objective(model, tags).start
    starts = [np.r_[taxis, taxis, first[2:]] for taxis in (0, 60, 120, 250)]
    single = [gm.fit(model, tags, engine="kalman", threads=1, start=x).nll for x in starts]
    assert single[0] > fit.nll + 5
    assert fit.nll == pytest.approx(min(single), abs=0.01)


def test_the_cross_check_starts_the_grid_from_the_other_estimates():
    model, tags = study(3)
    best = gm.fit(model, tags, threads=1)
    stuck = replace(best, nll=best.nll + 3, estimate=best.estimate + 0.1)
    check = gm.cross_check(stuck, estimates=best.estimate, threads=1)
    assert check.grid.nll == pytest.approx(best.nll, abs=1e-3)
    assert "better by 3 than the fit given" in " ".join(check.findings)
