"""The likelihood against values that other programs computed."""

import multiprocessing
import pickle

import numpy as np
import pytest

import gridmove as gm
from tests.studies import (
    ADMOVE,
    CASES,
    SMALL,
    build,
    differences,
    quietly,
    small_model,
    small_tags,
    study,
)

METHODS = ["uniformization", "krylov", "expm_multiply"]


def objective_of(case, **keywords):
    model = small_model(case["mortality"], **case["settings"])
    return quietly(gm.Objective, model, small_tags(), **keywords)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", SMALL["cases"], ids=lambda case: str(case["settings"]))
def test_small_cases(case, method):
    objective = objective_of(case, method=method)
    x = np.array([SMALL["parameters"][name] for name in objective.names])
    value, gradient = objective.value_and_gradient(x)
    assert objective.audit.counts == case["audit"]
    assert value == pytest.approx(case["nll"], rel=1e-9)
    assert objective.value(SMALL["parameters"]) == value
    expected = [case["gradient"][name] for name in objective.names]
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)


def test_admove_tags():
    model = build(CASES / "admove" / "fields.nc", **ADMOVE["model"])
    value = gm.Objective(model, gm.read_tags(CASES / "admove" / "tags.csv")).value(
        ADMOVE["parameters"]
    )
    assert value == pytest.approx(ADMOVE["nll"]["tags_grid"], rel=1e-9)


def test_eastern_pacific_is_right_and_the_same_to_the_bit_on_any_threads(shared_data):
    model, tags, expected = study(shared_data / "epo-skipjack")
    results = []
    for threads in (1, 2, 5):
        objective = gm.Objective(model, tags, threads=threads)
        objective.value_and_gradient(objective.start)  # what came before must not matter
        results += [np.append(*objective.value_and_gradient(expected["truth"])) for _ in range(2)]
    assert len({result.tobytes() for result in results}) == 1
    assert results[0][0] == pytest.approx(expected["nll_at_truth"], rel=1e-11)
    assert objective.audit.counts == expected["audit"]
    slopes = differences(objective.value, list(expected["truth"].values()), 1e-4)
    np.testing.assert_allclose(results[0][1:], slopes, rtol=1e-5, atol=1e-5)


def test_an_objective_survives_pickling():
    objective = objective_of(SMALL["cases"][-1])
    twin = quietly(pickle.loads, pickle.dumps(objective))
    assert twin.value(SMALL["parameters"]) == objective.value(SMALL["parameters"])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_work_after_a_fork(shared_data):
    model, tags, expected = study(shared_data / "epo-skipjack")
    objective, context = gm.Objective(model, tags, threads=2), multiprocessing.get_context("fork")
    value, queue = objective.value(expected["truth"]), context.Queue()
    child = context.Process(
        target=lambda: queue.put(objective.value(expected["truth"])), daemon=True
    )
    child.start()
    assert queue.get(timeout=60) == value
    child.join()


@pytest.mark.slow
def test_krylov_agrees_on_the_eastern_pacific(shared_data):
    model, tags, expected = study(shared_data / "epo-skipjack")
    ours, theirs = (
        gm.Objective(model, tags, method=method).value_and_gradient(expected["truth"])
        for method in METHODS[:2]
    )
    assert ours[0] == pytest.approx(theirs[0], rel=1e-10)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-6)
