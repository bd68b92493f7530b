"""The likelihood on a cluster of separate processes on this machine's loopback."""

import os
import time
from dataclasses import replace

import numpy as np
import pytest

import gridmove as gm
from gridmove.likelihood.grid.cluster import ClusterEngine
from gridmove.propagation.schedule import share_out
from tests.likelihood import test_options, test_tracks
from tests.likelihood.scores import test_schooling
from tests.studies import quietly, small_fit, small_model, small_tags, study


def drop_spare_copies(client):
    """Do now what Dask's memory manager does every two seconds."""
    deadline = time.monotonic() + 60
    while any(len(holders) > 1 for holders in client.who_has().values()):
        assert time.monotonic() < deadline
        client.amm.run_once()
        time.sleep(0.05)


def test_value_and_gradient_match_the_local_ones(client):
    lengths = test_options.objective_with(**test_options.OPTIONS["M by class"])
    tracks = test_tracks.track(fleet="OBJ", release_length=50)
    for data in ((lengths.model, lengths.tags, tracks), (small_model(False), None, tracks)):
        local, spread = (quietly(gm.Objective, *data, client=c) for c in (None, client))
        x = local.start + 0.1
        ours, theirs = local.value_and_gradient(x), spread.value_and_gradient(x)
        assert theirs[0] == spread.value(x) == pytest.approx(ours[0], rel=1e-12)
        np.testing.assert_allclose(theirs[1], ours[1], rtol=1e-12, atol=1e-12)


def test_workers_make_rough_evaluations_and_then_exact_ones_again(client):
    spread = quietly(gm.Objective, small_model(), small_tags(), client=client)
    x, values = spread.start, []
    for near in (None, x, None):
        spread.engine.loosen(near)
        values.append(spread.engine.evaluate(x, False, np.inf).terms.sum())
    assert values[0] == values[2] != values[1]
    assert values[1] == pytest.approx(values[0], rel=1e-6)


def rich_study(behaviours):
    """Return a model, tags and a track with behaviours, schools, lengths and reporting."""
    moods = gm.Behaviours(behaviours)
    model = test_options.model_with(
        {"schooling": gm.Schooling(), "diffusion": moods, "max_years": 0.3},
        growth=test_options.GROWTH,
        natural=test_options.CLASSES,
        catchability=moods,
        reporting={"NOA": 0.5, "OBJ": {"a": gm.Estimated(0.6), "b": 0.8}},
        reporting_by=["fleet", "programme"],
    )
    model = replace(model, advection=gm.Currents("uo", "vo", by=moods))
    track = test_tracks.track(fleet="OBJ", release_length=50)
    return model, gm.read_tags(test_schooling.clumped()), track


@pytest.mark.parametrize("behaviours", [3, 4])
def test_behaviours_and_schools_with_lengths_keep_each_release_on_one_worker(client, behaviours):
    local, spread = (
        quietly(gm.Objective, *rich_study(behaviours), client=c) for c in (None, client)
    )
    x = np.array(list(test_schooling.point(local).values()))
    ours, theirs = local.evaluate(x, True), spread.evaluate(x, True)
    assert sorted(spread.term_cluster) == sorted(set(local.term_cluster))
    expected = np.bincount(local.term_cluster, ours.terms)
    np.testing.assert_allclose(theirs.terms, expected[spread.term_cluster], rtol=1e-9)
    np.testing.assert_allclose(theirs.gradient, ours.gradient, rtol=1e-6, atol=1e-7)


def test_data_are_sent_again_if_a_worker_dies_as_they_go_out(client, monkeypatch):
    scatter, faults = client.scatter, [OSError("Timed out trying to connect"), KeyError("worker")]

    def failing(*arguments, **keywords):
        if faults:
            raise faults.pop()
        return scatter(*arguments, **keywords)

    monkeypatch.setattr(client, "scatter", failing)
    monkeypatch.setattr("gridmove.likelihood.grid.cluster._PAUSE_SECONDS", 0)
    data = small_model(), small_tags()
    local, spread = (quietly(gm.Objective, *data, client=c) for c in (None, client))
    assert not faults
    assert spread.value(local.start) == pytest.approx(local.value(local.start), rel=1e-12)
    faults += [OSError("Connection refused")] * 4
    with pytest.raises(ConnectionError, match=r"4 times.*Connection refused"):
        quietly(gm.Objective, *data, client=client)


def test_data_go_out_once_though_dask_drops_spare_copies(client):
    def transfers(dask_worker):
        return dask_worker.state.transfer_incoming_count_total

    objective = quietly(gm.Objective, small_model(), small_tags(), client=client)
    before = client.run(transfers)
    for _ in range(2):
        drop_spare_copies(client)
        objective.value_and_gradient(objective.start)
    assert client.run(transfers) == before


def test_errors_come_back_as_themselves(client):
    objective = quietly(gm.Objective, small_model(), small_tags(), client=client)
    with pytest.raises(gm.ParameterError, match="too high"):
        objective.value(objective.start + 25)
    with pytest.raises(gm.InputError, match="Client"):
        quietly(gm.Objective, small_model(), small_tags(), client="a scheduler")


def test_shares_cost_alike_and_leave_nothing_out(shared_data):
    plan = gm.Objective(*study(shared_data / "epo-skipjack")[:2]).engine.schedule
    shares = [share_out(plan, j, 7) for j in range(7)]
    assert sorted(np.concatenate(shares)) == list(range(len(plan.tree_origin)))
    legs = [np.diff(plan.tree_legs)[trees].sum() for trees in shares]
    assert max(legs) < 1.1 * min(legs)


@pytest.mark.parametrize("lost", [[0], [1], [0, 1]], ids=str)
def test_a_fit_survives_the_end_of_workers(client, monkeypatch, lost):
    expected = quietly(gm.fit, small_model(), small_tags(), client=client)
    np.testing.assert_allclose(expected.parameters, small_fit().parameters, rtol=1e-5)
    before, evaluate, calls = client.run(os.getpid), ClusterEngine.evaluate, []

    def end_workers(engine, *point):
        calls.append(point)
        if len(calls) == 12:
            drop_spare_copies(client)  # so that one worker takes the only copy with it
            for address in np.take(list(before), lost):
                os.kill(before[address], 9)  # processes that this test's own cluster started
        return evaluate(engine, *point)

    monkeypatch.setattr(ClusterEngine, "evaluate", end_workers)
    fit = quietly(gm.fit, small_model(), small_tags(), client=client)
    client.wait_for_workers(2, timeout=120)
    assert len(set(before.values()) - set(client.run(os.getpid).values())) == len(lost)
    assert fit.parameters.equals(expected.parameters)
