"""What a surplus production fit shares with the others: checks, a file, refits and a report."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridmove as gm
from gridmove.population import SurplusProduction, fit_production, load_production_fit
from gridmove.population.production.laplace import MarginalLikelihood
from tests.population.production.stocks import MOVEMENT, TRUTH, simulated, tag_model
from tests.population.production.test_fit import all_but, tag_fit
from tests.studies import quietly, small_fit

SAMPLE = Path(__file__).parents[2] / "inference" / "formats" / "production-fit-1.nc"


@cache
def small(mesh=False):
    tags = tag_model()
    settings = {"months": ("2001-01", "2001-11"), "capacity": np.arange(1.0, 7)}
    if mesh:
        settings |= {"mesh": gm.Mesh.from_grid(tags.grid), "anisotropy": [[1, 0], [0, 0.8]]}
        settings |= {"effort": tags.mortality.effort, "catchability": "estimate"}
    model = SurplusProduction(tag_fit(tags, {"log_diffusion": 0.2}), **settings)
    catch = simulated(SurplusProduction((tags, MOVEMENT)))[0]
    keywords = {"fixed": all_but(model, "log_K"), "priors": {"log_K": gm.Normal(9, 2)}}
    return quietly(fit_production, model, catch, **keywords), catch, keywords


@pytest.mark.parametrize("mesh", [False, True])
def test_a_saved_fit_comes_back_whole(tmp_path, mesh):
    fit, catch, keywords = small(mesh)
    fit.save(tmp_path / "fit.nc")
    again = load_production_fit(tmp_path / "fit.nc")
    assert again.summary() == fit.summary() and len(fit.audit)
    xr.testing.assert_allclose(again.maps(), fit.maps())
    pd.testing.assert_frame_equal(again.audit, fit.audit)
    pd.testing.assert_frame_equal(again.totals(), fit.totals())
    # Its model still carries the tag fit's error.
    pd.testing.assert_frame_equal(
        quietly(fit_production, again.model, catch, **keywords).covariance, fit.covariance
    )


def test_format_1_opens():
    fit = load_production_fit(SAMPLE)
    assert fit.problem().evaluate(fit.estimate.to_numpy()).value == pytest.approx(fit.nll, abs=1e-4)
    assert fit.totals()["se"].gt(0).all()


def test_profile_and_compare_take_it():
    fit, catch, keywords = small()
    held = keywords | {"fixed": keywords["fixed"] | {"log_K": TRUTH["log_K"] + 0.5}}
    other = quietly(fit_production, fit.model, catch, **held)
    table = gm.profile(fit, {"log_K": [TRUTH["log_K"] + 0.5]})
    assert table["rise"].max() == pytest.approx(other.nll - fit.nll, abs=1e-3)
    ranked = gm.compare({"free": fit, "held": other}).set_index("model")
    assert ranked["aic"].to_dict() == {"free": fit.aic, "held": other.aic}
    with pytest.raises(gm.InputError, match="their priors"):
        gm.compare([fit, replace(fit, options=fit.options._replace(priors={}))])
    with pytest.raises(gm.InputError, match="of one kind"):
        gm.compare([fit, small_fit()])


def test_its_checks_have_the_common_form_and_reach_the_report(tmp_path):
    fit = replace(small()[0], converged=False)
    assert list(fit.checks) == ["passed", "message", "remedy"]
    assert fit.checks["passed"].iloc[4:].tolist() == fit.check()["ok"].iloc[2:].tolist()
    gm.report(fit, tmp_path / "report.html")
    assert fit.checks.loc["convergence", "message"] in (tmp_path / "report.html").read_text("utf-8")


def test_a_finished_fit_is_returned_if_its_errors_cannot_be_computed(monkeypatch):
    def fail(*_):
        raise gm.ParameterError("The likeliest biomass is not unique at these values.")

    fit, catch, keywords = small()
    monkeypatch.setattr(MarginalLikelihood, "response", fail)
    with pytest.warns(gm.GridmoveWarning) as caught:
        kept = fit_production(fit.model, catch, **keywords)
    assert any("biomass and of the parameters are withheld" in str(x.message) for x in caught)
    pd.testing.assert_series_equal(kept.estimate, fit.estimate)
    assert kept.totals()["se"].isna().all() and kept.totals()["estimate"].gt(0).all()


@pytest.mark.slow
def test_the_eastern_pacific_catch_gives_a_kept_fit_that_fails_its_checks(shared_data):
    folder, grid = shared_data / "epo-skipjack", gm.Grid.from_bounds((-130, -75), (-15, 25), 5)
    rows = pd.read_csv(folder / "effort.csv.gz")
    rows = rows.query("-130 <= lon <= -75 and -15 <= lat <= 25 and date >= '2016'")
    model = gm.Model(
        grid,
        gm.read_fields(folder / "sst.nc", grid),
        taxis=gm.Spline("sst", [18, 25.5, 30]),
        diffusion=gm.Spline("sst", [18, 30]),
        mortality=gm.Mortality(gm.read_effort(rows, grid)),
    )
    truth = json.loads((folder / "expected.json").read_text())["truth"]
    stock = SurplusProduction((model, truth), step=6, bias_correction=True)
    fit = quietly(fit_production, stock, gm.read_catch(rows, grid, units="t"))
    assert np.isfinite(fit.nll) and not fit.checks["passed"].all()
