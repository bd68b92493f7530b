from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import gridmove as gm
from benchmarks.calibration import TRUTH, make_model, simulate_study
from gridmove.inference.diagnostics import checks
from gridmove.inference.diagnostics import influence as exposure
from gridmove.inference.diagnostics.checks import run_checks
from gridmove.stats import optimise
from tests.studies import quietly

RELEASE = {"release_date": "2020-02-01", "release_lon": 179.0, "release_lat": -0.5}


def fit(model, tags=None, tracks=None, **keywords):
    tags = gm.read_tags(tags) if isinstance(tags, pd.DataFrame) else tags
    return quietly(gm.fit, model, tags, tracks, threads=1, **keywords)


def simple(**options):
    model = make_model()
    return replace(model, taxis=None, diffusion=None, mortality=replace(model.mortality, **options))


@cache
def table():
    params = {**TRUTH, "log_diffusion": 3.0}
    return gm.simulate(simple(), params, pd.DataFrame([{**RELEASE, "count": 1500}]), seed=1).tags


@cache
def good():
    return fit(simple(), table())


def failed(result):
    found = run_checks(result)
    assert not found["message"].str.contains("could not be made").any(), list(found["message"])
    assert (found["remedy"] == "").equals(found["passed"])
    return found["message"][~found["passed"]].to_dict()


def test_no_check_fires_on_a_good_fit():
    assert list(run_checks(good())) == ["passed", "message", "remedy"]
    assert failed(good()) == {}
    assert "All 13 checks passed." in good().summary()


def test_convergence_and_gradient(monkeypatch):
    monkeypatch.setattr(optimise, "_MOST_STEPS", 1)
    result = fit(simple(), table())
    assert {"convergence", "gradient"} <= set(failed(result))
    assert "- gradient: The likelihood still has a slope" in result.summary()
    assert "- edge" not in result.summary()


def test_a_fleet_with_no_recaptures_is_at_a_bound():
    found = failed(fit(simple(), table()[table()["fleet"] != "east"]))
    assert "log_q[east]" in found["bounds"]
    assert "west" not in found["bounds"] and "confounding" not in found


def test_death_and_shedding_are_confounded():
    model = simple(shedding=gm.Estimated(0.5))
    found = failed(fit(model, table()))
    assert set(found) == {"hessian", "confounding"}
    assert "log_M, log_shedding" in found["confounding"]
    found = failed(fit(model, table(), priors={"log_shedding": gm.Normal(-0.2, 3.0)}))
    assert set(found) == {"confounding"}
    assert "log_M and log_shedding (-0.99" in found["confounding"]


def test_cells_too_coarse_for_the_drift():
    model, tags = make_model(), simulate_study(0)[0]
    params = {name: TRUTH[name] for name in model.names}
    assert "cell_size" not in failed(fit(model, tags, fixed=params))
    assert "upwind" in failed(fit(replace(model, scheme="upwind"), tags, fixed=params))["cell_size"]
    assert "cell_size" in failed(fit(model, tags, fixed={**params, "log_diffusion": 2.0}))


@pytest.mark.parametrize("boundary", ["reflect", "absorb"])
def test_mass_at_the_edge(boundary):
    grid = gm.Grid.from_bounds(lon=(174, 184), lat=(-6, 4), step=2, land=None, boundary=boundary)
    caught = {"recapture_date": "2020-02-21", "recapture_lon": 179, "recapture_lat": 1}
    model, tags = gm.Model(grid), pd.DataFrame([{**RELEASE, **caught}])
    assert "edge" not in failed(fit(model, tags, fixed={"log_diffusion": 1.0}))
    start = np.eye(model.generator([5.0], "2020-02").shape[0])[12]
    p = gm.expm_multiply(model.generator([5.0], "2020-02"), start, 20 / 365.25)
    share = 1 - p[:25].reshape(5, 5)[1:-1, 1:-1].sum()
    assert f"{share:.1%}" in failed(fit(model, tags, fixed={"log_diffusion": 5.0}))["edge"]


def test_recaptures_on_the_effort_floor():
    model = simple()
    effort = model.mortality.effort.table
    effort = effort.assign(date=effort["month"].to_numpy().astype("M8[M]").astype(str))
    effort = effort[(effort["date"] != "2020-04") | (effort["fleet"] != "west")]
    effort = gm.read_effort(effort[["date", "lon", "lat", "fleet", "effort"]], model.grid)
    n = (table()["recapture_date"].str.startswith("2020-04") & (table()["fleet"] == "west")).sum()
    found = failed(fit(simple(effort=effort), table(), fixed=good().estimate))
    assert found["effort_floor"].startswith(f"{n} of {good().audit.counts['used']} recaptures")


def test_a_wild_recapture_is_named():
    wild = {"recapture_date": "2020-02-17", "recapture_lon": 161, "recapture_lat": 14, "count": 1}
    tags = pd.concat([pd.DataFrame([{**RELEASE, **wild}]), table()], ignore_index=True)
    assert "estimate: the tags table, row 0 (" in failed(fit(simple(), tags))["influence"]


@pytest.mark.parametrize("conditional", [False, True])
def test_a_pull_is_the_shift_of_a_fit_without_that_fish(conditional):
    model, fixed = simple(conditional=conditional), {"log_q[west]": -1.8}
    whole = fit(model, table(), fixed=fixed)
    names = [name for name in model.names if name not in fixed]
    top = exposure.pulls(whole, gm.Objective(model, whole.tags), names).nlargest(1, "pull").iloc[0]
    without = fit(model, table().drop(top["number"]), fixed=fixed)
    shift = (without.estimate - whole.estimate).abs() / whole.parameters["se"]
    assert shift[top["parameter"]] == pytest.approx(top["pull"], rel=0.25)


@pytest.mark.parametrize("engine", ["grid", "kalman"])
@pytest.mark.parametrize("with_tags", [True, False])
def test_tracks_with_either_engine(engine, with_tags):
    tracks, model = simulate_study(1)[1], replace(simple(), mortality=None)
    result = fit(model, table() if with_tags else None, tracks, engine=engine)
    assert not {"convergence", "gradient", "hessian", "bounds"} & set(failed(result))
    assert with_tags or "track A000" in run_checks(result).loc["influence", "message"]


def test_frequent_fixes_on_coarse_cells():
    model, archival = replace(simple(), mortality=None), pd.DataFrame([{**RELEASE, "count": 10}])
    for days, fires in ((1, True), (40, False)):
        options = {"kind": "particles", "fix_days": days, "track_days": 20 + 3 * days}
        params = {"log_diffusion": 4.0, "log_track_sd": 0.0}
        tracks = gm.simulate(model, params, tracks=archival, seed=2, **options).tracks
        assert ("fix_spacing" in failed(fit(model, None, gm.read_tracks(tracks)))) == fires


def test_a_check_that_cannot_be_made_fails_without_raising(monkeypatch):
    def refuse(*_, **__):
        raise MemoryError("Too big.")

    monkeypatch.setattr(checks, "Objective", refuse)
    found = run_checks(good())
    assert found.loc["gradient", "passed"] and not found.loc["edge", "passed"]
    assert "Too big." in found.loc["edge", "message"]
