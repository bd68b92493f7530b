import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridmove as gm
from gridmove.errors import ParameterError
from gridmove.stats.minimum import minimise
from gridmove.stats.optimise import Evaluation
from tests.studies import CASES, quietly, small_fit, small_model, small_tags, study


def test_real_skipjack_tags(shared_data):
    model, tags, expected = study(shared_data / "ssap-skipjack")
    fit = quietly(gm.fit, model, tags)
    expected |= expected["corrected"]
    se = pd.Series(expected["se"])
    assert fit.converged
    assert fit.audit.counts == expected["audit"]
    assert fit.nll == pytest.approx(expected["nll"], abs=1e-4)
    assert (abs(fit.estimate - pd.Series(expected["estimate"])) < 0.1 * se).all()
    np.testing.assert_allclose(fit.parameters["se"], se, rtol=0.02)


@pytest.mark.slow
def test_real_skipjack_tags_at_one_degree_with_the_coastline(shared_data):
    grid = gm.Grid.from_bounds(lon=(115, 195), lat=(-20, 15), step=1)
    model, tags, expected = study(shared_data / "ssap-skipjack", grid)
    fit = quietly(gm.fit, model, tags)
    assert fit.converged
    assert fit.estimate["log_M"] == pytest.approx(expected["estimate"]["log_M"], abs=0.05)


def test_eastern_pacific_estimates(shared_data):
    model, tags, expected = study(shared_data / "epo-skipjack")
    fit = gm.fit(model, tags)
    off = fit.estimate - pd.Series(expected["estimate_within_a_quarter_se"])
    assert fit.converged
    assert (abs(off) < 0.25 * pd.Series(expected["se"])).all()


@pytest.mark.slow
def test_eastern_pacific_standard_error_against_the_profile(shared_data):
    model, tags, expected = study(shared_data / "epo-skipjack")
    fit = gm.fit(model, tags, start=expected["estimate_within_a_quarter_se"])
    # One standard error out, the profile likelihood rises by a half on average over both sides.
    estimate, se = fit.parameters.loc["log_diffusion", ["estimate", "se"]]
    fixed = [{"log_diffusion": estimate + side * se} for side in (-1, 1)]
    rises = [gm.fit(model, tags, start=fit.estimate, fixed=x).nll - fit.nll for x in fixed]
    assert np.mean(rises) == pytest.approx(0.5, abs=0.02)


def test_fixed_parameters_stay_and_do_not_count():
    fit = quietly(gm.fit, small_model(), small_tags(), fixed={"advection": 0.25})
    assert list(fit.parameters.loc["advection"]) == [0.25, 0, 0.25, 0.25]
    assert fit.aic == 2 * fit.nll + 14
    assert fit.nll > small_fit().nll
    assert "fixed" in fit.summary()


def test_all_parameters_may_be_fixed():
    fit = quietly(gm.fit, small_model(), small_tags(), fixed=dict(small_fit().estimate))
    assert (fit.nll, fit.converged) == (small_fit().nll, True)


def test_a_misspelt_parameter_gets_a_suggestion():
    with pytest.raises(gm.InputError, match="Did you mean 'log_M'"):
        quietly(gm.fit, small_model(), small_tags(), start={"logM": 1})


@pytest.mark.parametrize("start", [{"log_diffusion": 0}, {"log_diffusion": 8.5, "log_M": -4}])
def test_a_poor_start_reaches_the_same_minimum(start):
    fit = quietly(gm.fit, small_model(), small_tags(), start=start)
    assert fit.nll == pytest.approx(small_fit().nll, abs=1e-4)


@pytest.mark.parametrize("scheme", ["central", "upwind"])
def test_the_other_schemes_converge(scheme):
    fit = quietly(gm.fit, small_model(scheme=scheme), small_tags())
    assert fit.converged
    assert fit.estimate["log_M"] == pytest.approx(small_fit().estimate["log_M"], abs=0.1)


def test_a_fleet_with_no_recaptures_is_named_and_the_fit_kept():
    table = pd.read_csv(CASES / "small" / "tags.csv")
    tags = gm.read_tags(table[(table["fleet"] == "OBJ") | (table["recaptured"] == 0)])
    with pytest.warns(gm.GridmoveWarning, match=r"cannot determine log_q\[NOA\]:"):
        fit = gm.fit(small_model(), tags)
    assert list(fit.parameters["se"].isna()) == [
        name == "log_q[NOA]" for name in fit.estimate.index
    ]
    assert fit.predict("2020-03")["F_se"].sel(fleet="NOA").isnull().all()


def test_confounded_parameters_are_both_named():
    data = xr.load_dataset(CASES / "small" / "fields.nc")
    grid = small_model().grid
    fields = gm.read_fields(data.assign(twin=data["sst"]), grid)
    taxis = [gm.Spline(name, [22, 28]) for name in ("sst", "twin")]
    fit = quietly(gm.fit, gm.Model(grid, fields, taxis=taxis), small_tags())
    assert fit.undetermined == ["taxis.sst[1]", "taxis.twin[1]"]
    alone = gm.fit(gm.Model(grid, fields, taxis=taxis[0]), small_tags())
    se = [f.parameters["se"]["log_diffusion"] for f in (fit, alone)]
    assert se[0] == pytest.approx(se[1], rel=1e-3)


def walled(wall):
    def function(x, differentiate, ceiling):
        if x[0] > wall:
            raise ParameterError("A wall.")
        return Evaluation(
            np.sqrt(1 + 100 * (x - 1) ** 2), 100 * (x - 1) / np.hypot(1, 10 * (x - 1))
        )

    return function


def test_the_minimiser_turns_back_from_a_wall():
    found = minimise(walled(1.05), np.zeros(2))
    assert found.converged
    np.testing.assert_allclose(found.x, 1, atol=1e-3)
    np.testing.assert_allclose(found.hessian, 100 * np.eye(2), atol=0.1)


def test_a_minimum_behind_a_wall_is_not_called_converged():
    found = minimise(walled(0.5), np.zeros(1))
    assert not found.converged
    assert "A wall." in found.message


def test_summary_gives_familiar_units():
    fit = small_fit()
    assert f"M: {np.exp(fit.estimate['log_M']):.3g} per year" in fit.summary()
    assert f"{np.exp(fit.estimate['log_diffusion']) * 111.195**2 / 365.25:,.0f} km²" in repr(fit)


def test_progress_bar(capsys):
    gm.fit(small_model(False), small_tags(), progress=True)
    assert "evaluations" in capsys.readouterr().err


def test_predictions_and_their_errors_follow_from_the_parameters():
    fit = small_fit()
    maps, grid = fit.predict().sel(time="2020-03-01"), fit.model.grid
    q = fit.model.generator(fit.estimate, "2020-03").toarray()
    catch = maps.sel(fleet="OBJ")
    np.testing.assert_allclose(catch["F"], grid.to_map(q[: grid.n_cells, grid.n_cells + 1]))
    np.testing.assert_allclose(catch["F_se"], catch["F"] * fit.parameters["se"]["log_q[OBJ]"], 1e-6)
    x = grid.to_map((fit.model.fields["sst"].values[5] - 22) / 6)
    names = ["log_diffusion", "log_diffusion.sst[1]"]
    (a, b), c = fit.estimate[names], fit.covariance.loc[names, names].to_numpy()
    np.testing.assert_allclose(maps["diffusion"], np.exp(a + b * x))
    se = np.exp(a + b * x) * np.sqrt(c[0, 0] + 2 * c[0, 1] * x + c[1, 1] * x**2)
    np.testing.assert_allclose(maps["diffusion_se"], se, rtol=1e-6)
    h = maps["habitat"].to_numpy()
    current = fit.estimate["advection"] * 283.804 * grid.to_map(fit.model.fields["vo"].values[5])
    north = (h[2:] - h[:-2]) / (2 * grid.step_y) + current[1:-1]
    drift = maps["drift"].sel(component="north").to_numpy()[1:-1]
    np.testing.assert_allclose(drift[~np.isnan(north)], north[~np.isnan(north)], atol=1e-3)


def test_a_fit_by_krylov_is_the_same():
    model = small_model(False, taxis_knots=None, diffusion_knots=None)
    fits = [gm.fit(model, small_tags(), method=name) for name in ("krylov", "uniformization")]
    np.testing.assert_allclose(fits[0].parameters, fits[1].parameters, rtol=1e-4)
