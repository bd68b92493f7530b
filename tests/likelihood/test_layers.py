"""The grid likelihood in layers of time that are shorter than a month."""

from dataclasses import replace

import numpy as np
import pytest

import gridmove as gm
from gridmove._core.calendar import Timeline, days
from tests.likelihood import test_options, test_tracks
from tests.likelihood.scores.test_schooling import clumped
from tests.studies import quietly, small_model


def cut_weekly(monkeypatch, first="2018-12-31", last="2027-01-01"):
    timeline = Timeline(days(np.arange(first, last, 7, dtype="M8[D]")))
    monkeypatch.setattr(gm.Model, "timeline", timeline)


@pytest.mark.parametrize("mortality", [True, False])
def test_cutting_months_where_nothing_changes_changes_nothing(monkeypatch, mortality):
    def evaluate():
        options = test_options.OPTIONS["M by class"] | {"returns_until": "2020-10-17"}
        model = test_options.model_with(**options) if mortality else small_model(False)
        model, tags = replace(model, schooling=gm.Schooling()), gm.read_tags(clumped())
        track = test_tracks.track(fleet="OBJ", release_length=50)
        objective = quietly(gm.Objective, model, tags, track, threads=1)
        x = [test_tracks.PARAMS.get(name, 0.5) for name in objective.names]
        return *objective.value_and_gradient(x), len(objective.engine.schedule.leg_op)

    monthly = evaluate()
    cut_weekly(monkeypatch)
    weekly = evaluate()
    assert weekly[2] > 3 * monthly[2]
    assert weekly[0] == pytest.approx(monthly[0], rel=1e-9)
    np.testing.assert_allclose(weekly[1], monthly[1], rtol=1e-6, atol=1e-7)


def test_layers_that_no_fish_meets_take_no_memory(monkeypatch):
    def memory(*span):
        cut_weekly(monkeypatch, *span)
        return quietly(gm.Objective, small_model(), gm.read_tags(clumped())).engine.memory

    assert memory("1949-12-26", "2090-01-01") == memory("2018-12-31", "2027-01-01")
