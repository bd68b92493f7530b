"""Refits: the bootstrap, cross-validation, profiles, comparison and sensitivity."""

import json
import multiprocessing
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import optimize

import gridmove as gm
from gridmove import demo
from gridmove.inference.refits import resampling
from gridmove.model.resize import land_of, resized
from tests.likelihood import test_tracks
from tests.studies import CASES, SMALL, quietly, small_model

pytestmark = pytest.mark.filterwarnings("ignore::gridmove.GridmoveWarning")


@cache
def tag_table():
    """Simulated tags from the small case's releases, which determine every parameter."""
    table = pd.read_csv(CASES / "small" / "tags.csv", dtype=str).filter(regex="^release_")
    releases = table.drop_duplicates().assign(count=60)
    return quietly(gm.simulate, small_model(), SMALL["parameters"], releases, seed=1).tags


@cache
def tags():
    return gm.read_tags(tag_table())


@cache
def full():
    return quietly(gm.fit, small_model(), tags())


def plain_model(**settings):
    return small_model(taxis_knots=None, diffusion_knots=None, currents=None, **settings)


@cache
def plain():
    return quietly(gm.fit, plain_model(), tags())


def release_numbers():
    return gm.Objective(plain().model, tags()).observations.tags.release


def test_a_replicate_is_the_fit_to_releases_written_out_again():
    release, table = release_numbers(), gm.bootstrap(plain(), 2, seed=5)
    drawn = np.random.default_rng([5, 1]).choice(release.max() + 1, release.max() + 1)
    rows = pd.concat([tag_table()[release == j] for j in drawn])
    expected = gm.fit(plain().model, gm.read_tags(rows))
    found = table[table["replicate"] == 1].set_index("parameter")
    assert found["nll"].iloc[0] == pytest.approx(expected.nll, abs=1e-4)
    np.testing.assert_allclose(found["se"], expected.parameters["se"], rtol=1e-2)
    assert (abs(found["estimate"] - expected.estimate) < 0.02 * found["se"]).all()


def test_a_release_drawn_twice_counts_twice():
    fit = quietly(gm.fit, plain_model(), tags(), test_tracks.track())
    releases = resampling._Releases(fit)
    twice = gm.Objective(fit.model, **releases.repeated(np.full(releases.count, 2)))
    assert twice.value(fit.estimate) == pytest.approx(2 * fit.nll, rel=1e-10)
    folds = gm.cross_validate(fit, 2)
    assert folds["releases"].sum() == releases.count
    assert "say nothing of log_track_sd" in folds["message"].max()


def test_held_out_scores_are_those_of_separate_fits():
    model = plain_model(mortality=False)
    fit, release = gm.fit(model, tags()), release_numbers()
    table = gm.cross_validate(fit, 2, seed=3)
    order = np.random.default_rng(3).permutation(release.max() + 1)
    for j in range(2):
        held = np.isin(release, order[j::2])
        trained = gm.fit(model, gm.read_tags(tag_table()[~held]))
        expected = gm.Objective(model, gm.read_tags(tag_table()[held])).value(trained.estimate)
        assert table.at[j, "held_out_nll"] == pytest.approx(expected, abs=0.02)
    assert table["held_out_nll"].sum() > fit.nll


def test_results_do_not_depend_on_where_they_run(client):
    here, spawn = gm.bootstrap(plain(), 3), multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(1, spawn) as processes:
        for where in ({"executor": threads}, {"executor": processes}, {"client": client}):
            pd.testing.assert_frame_equal(gm.bootstrap(plain(), 3, **where), here, check_exact=True)
    for call in (
        lambda **where: gm.profile(plain(), {"log_M": [0.0]}, **where),
        lambda **where: gm.cross_validate(plain(), 2, **where),
        lambda **where: gm.sensitivity(plain(), tag_loss=[0.1], **where),
        lambda **where: gm.compare([plain_model(), full()], **where),
    ):
        pd.testing.assert_frame_equal(call(client=client), call(), check_exact=True)


def failing(monkeypatch, number, error):
    draw, calls = resampling._draw, []

    def job(releases, seeds, threads):
        calls.append(seeds[1])
        if seeds[1] == number:
            raise error
        return draw(releases, seeds, threads)

    monkeypatch.setattr(resampling, "_draw", job)
    return calls


def test_a_failure_is_reported_and_the_rest_go_on(monkeypatch):
    failing(monkeypatch, 1, ZeroDivisionError("a fault"))
    with pytest.warns(gm.GridmoveWarning, match="1 of 3 fits failed.*replicate 1.*a fault"):
        table = gm.bootstrap(plain(), 3).groupby("replicate")
    assert list(table["converged"].all()) == [True, False, True]
    assert list(table["estimate"].count() > 0) == [True, False, True]


def test_an_interrupted_run_resumes(monkeypatch, tmp_path):
    expected, path = gm.bootstrap(plain(), 4), tmp_path / "run.json"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        failing(patch, 2, KeyboardInterrupt())
        gm.bootstrap(plain(), 3, checkpoint=path)
    calls = failing(monkeypatch, None, None)
    resumed = gm.bootstrap(plain(), 4, checkpoint=path)
    pd.testing.assert_frame_equal(resumed, expected, check_exact=True)
    assert calls == [2, 3] and list(tmp_path.iterdir()) == [path]
    for fit, seed, word in ((plain(), 1, "seed"), (full(), 0, "names")):
        with pytest.raises(gm.InputError, match=f"another run: its {word}"):
            gm.bootstrap(fit, 4, seed=seed, checkpoint=path)
    path.write_text("my notes")
    with pytest.raises(gm.InputError, match="not a gridmove checkpoint"):
        gm.bootstrap(plain(), 1, checkpoint=path)
    assert path.read_text() == "my notes"


def test_a_checkpoint_of_format_1_is_used(monkeypatch, tmp_path):
    path = shutil.copy(Path(__file__).parent / "formats" / "checkpoint-1.json", tmp_path)
    calls, table = failing(monkeypatch, None, None), gm.bootstrap(plain(), 2, checkpoint=path)
    saved = json.loads(Path(path).read_text())["records"]["replicate 1"]["estimate"]
    assert not calls and list(table[table["replicate"] == 1]["estimate"]) == list(saved.values())


def test_a_profile_against_a_root_search():
    fit = plain()
    table, objective = gm.profile(fit, "log_diffusion"), gm.Objective(fit.model, fit.tags)
    assert len(table) == 9 and table["rise"].min() == 0

    def rise(value):
        def rest(x):
            nll, gradient = objective.value_and_gradient([value, *x])
            return nll, gradient[1:]

        return optimize.minimize(rest, fit.estimate.to_numpy()[1:], jac=True).fun - fit.nll

    assert rise(table["value"][0]) == pytest.approx(table["rise"][0], abs=1e-4)
    assert [rise(table[end][0]) for end in ("lower", "upper")] == pytest.approx([1.9207] * 2, 0.01)
    near = gm.profile(fit, {"log_diffusion": [fit.estimate["log_diffusion"] + 0.01]})
    assert near[["lower", "upper"]].isna().all(axis=None)


def test_a_profile_goes_on_until_the_interval_closes():
    narrow = replace(plain(), covariance=plain().covariance / 25)
    table, expected = (gm.profile(fit, "log_M") for fit in (narrow, plain()))
    assert len(table) > len(expected)
    np.testing.assert_allclose(
        *(x.loc[0, ["lower", "upper"]].tolist() for x in (table, expected)), atol=0.01
    )


def test_a_profile_tells_of_a_better_fit():
    with pytest.warns(gm.GridmoveWarning, match="fits better"):
        gm.profile(
            replace(plain(), nll=plain().nll + 1), {"log_M": [plain().estimate["log_M"] + 0.01]}
        )


def test_comparison():
    table = gm.compare({"plain": plain_model(), "full": full()}).set_index("model")
    assert table["aic"].to_dict() == {"plain": plain().aic, "full": full().aic}
    assert table["aic"].is_monotonic_increasing and table["weight"].sum() == pytest.approx(1)
    odds = table.at["plain", "weight"] / table.at["full", "weight"]
    assert odds == pytest.approx(np.exp((full().aic - plain().aic) / 2))
    shuffled = replace(plain(), tags=gm.read_tags(tag_table()[::-1]))
    assert len(gm.compare([plain(), shuffled])) == 2


@pytest.mark.parametrize(
    ("settings", "what"),
    [
        ({"mortality": False}, "kind of likelihood"),
        ({"mixing_days": 60}, "recaptures that they use"),
        ({"mixing_days": 14.6}, "recaptures|mixing window"),
    ],
)
def test_likelihoods_of_other_outcomes_are_not_compared(settings, what):
    with pytest.raises(gm.InputError, match=what):
        gm.compare([plain(), plain_model(**settings)])


def test_sensitivity_runs_are_the_fits_made_by_hand():
    fit = full()
    table = gm.sensitivity(fit, mixing_days=[0], tag_loss=0.3, knots=[2]).groupby("setting")
    for setting, keyword, value in [
        ("mixing_days", "mixing_days", 0),
        ("tag_loss", "tag_loss", 0.3),
        ("knots", "taxis_knots", 2),
    ]:
        expected = gm.fit(small_model(**{keyword: value}), tags())
        found = table.get_group(setting).set_index("parameter")
        assert (abs(found["estimate"] - expected.estimate) < 0.02 * found["se"]).all()
    assert (table.get_group("base")["shift"] == 0).all()
    assert found["shift"].isna().tolist() == found.index.str.startswith("taxis").tolist()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gm.bootstrap(plain_model()), "gm.fit"),
        (lambda: gm.bootstrap(plain(), 0), "replicates is 0"),
        (lambda: gm.bootstrap(plain(), executor="threads"), "concurrent.futures"),
        (lambda: gm.bootstrap(plain(), checkpoint="no/such/folder.json"), "no folder"),
        (lambda: gm.cross_validate(plain(), 1000), "Give fewer"),
        (lambda: gm.profile(plain(), "log_m"), "log_M"),
        (lambda: gm.sensitivity(plain()), "Nothing is varied"),
        (lambda: gm.sensitivity(plain(), tag_loss=[1.5]), "tag_loss is 1.5"),
        (lambda: gm.sensitivity(plain(), knots=[3]), "no taxis"),
        (lambda: gm.compare([plain_model()]), "no data"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gm.InputError, match=message):
        call()


def test_other_cell_sizes_are_the_models_made_from_the_files():
    inputs, model = demo.simulate_study(step=5, cohorts=10, fish=600)
    ocean = inputs.ocean.assign(sst=0 * inputs.ocean.sst + 0.1 * inputs.ocean.lon + 40)
    model = demo.make_model(ocean, inputs.effort, 5)
    bigger, smaller = (resized(model, step, land_of(model.grid)) for step in (10, 2.5))
    for ours in (bigger, smaller):
        theirs = demo.make_model(ocean, inputs.effort, ours.grid.step_x)
        assert ours.grid.same_as(theirs.grid)
        fishing = (x.mortality.effort.values([0, 1, 2], [400, 401]) for x in (ours, theirs))
        np.testing.assert_allclose(*fishing, rtol=1e-12)
        # Away from coasts and edges, a plane is carried over exactly.
        assert np.median(np.abs(ours.field("sst").values - theirs.field("sst").values)) < 1e-9
    own = gm.Grid.from_bounds((0, 9), (0, 9), 1, land=shapely.box(2, 2, 4.6, 4.6))
    with pytest.raises(gm.InputError, match="land="):
        land_of(own)


@pytest.mark.parametrize("kind", ["monthly", "climatology", "static"])
def test_the_same_cell_size_changes_nothing(kind):
    model = small_model()
    fields = gm.read_fields(CASES / "small" / "fields.nc", model.grid, kind=kind)
    model = replace(model, fields=fields)
    again = resized(model, model.grid.step_x, land_of(model.grid))
    values = [gm.Objective(x, tags()).value(full().estimate) for x in (model, again)]
    assert values[0] == pytest.approx(values[1], rel=1e-12)


def test_sensitivity_to_cell_size():
    step = plain().model.grid.step_x
    table = gm.sensitivity(plain(), step=[step, step / 2]).groupby("value")["shift"]
    assert table.get_group(str(step)).abs().max() < 0.01
    assert 0.01 < table.get_group(str(step / 2)).abs().max() < 3
