"""Fits to simulated catch."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gridmove as gm
from gridmove.data.logbooks.catch import read_catch
from gridmove.plot import production as plot
from gridmove.population.production import SurplusProduction, fit_production
from gridmove.population.production.observed import observe
from gridmove.space.mesh import Mesh
from tests.population.production.stocks import MOVEMENT, TRUTH, fitted, simulated, tag_model

HALVES = {"west": (0, 20, 3, 26), "east": (3, 20, 8, 26)}


def all_but(model, *names):
    return {name: TRUTH[name] for name in model.names if name not in names}


def tag_fit(model, errors):
    """Return a fit at the true values, with these standard errors."""
    estimate = pd.Series(MOVEMENT)[model.names]
    variance = pd.Series(errors).reindex(model.names, fill_value=0.0) ** 2
    covariance = pd.DataFrame(np.diag(variance), model.names, model.names)
    held = tuple(name for name in model.names if name not in errors)
    blank = dict.fromkeys(gm.Fit.__dataclass_fields__)
    known = {"estimate": estimate, "covariance": covariance, "fixed": held, "converged": True}
    return gm.Fit(**blank | known | {"model": model})


def test_parameters_and_biomass_are_recovered():
    result, _, truth = fitted()
    table = result.parameters.drop(list(result.fixed))
    assert result.converged and (table["se"] < 0.4).all()
    assert ((table["estimate"] - pd.Series(TRUTH)[table.index]).abs() < 3 * table["se"]).all()
    maps = result.maps()
    z = (np.log(truth["biomass"]) - maps["log_biomass"]) / maps["log_biomass_se"]
    assert 0.75 < z.std() < 1.25
    assert result.check()["ok"].all(), result.check()
    assert "log_process_sd" in repr(result)


def test_totals_add_up_and_say_what_was_never_observed():
    result = fitted()[0]
    biomass, halves = result.maps()["biomass"], result.totals(HALVES).set_index("region")
    total = biomass.sum(["lat", "lon"]).to_numpy()
    assert halves.groupby("time")["estimate"].sum().to_numpy() == pytest.approx(total)
    assert result.totals()["unobserved"].to_numpy() == pytest.approx(
        biomass[:, 0, 0].values / total
    )
    assert not halves.loc["east", "unobserved"].any()


def test_the_checks_notice_places_that_differ_for_good():
    result, catch, _ = fitted()
    table = catch.table.assign(catch=catch.table["catch"] * np.where(catch.table["cell"] % 2, 3, 1))
    wrong = fit_production(result.model, replace(catch, table=table), fixed=result.estimate)
    assert not wrong.check().loc[["persistence of residuals", "SD of residuals"], "ok"].any()


@pytest.mark.parametrize(("name", "error"), [("log_q[A]", 0.1), ("taxis.sst[1]", 1.0)])
def test_the_tag_fits_error_is_carried_as_refitting_would(name, error):
    tags = tag_model()
    model = SurplusProduction(tag_fit(tags, {name: error}))
    catch, held = simulated(model)[0], all_but(model, "log_K")

    def refit(shift):
        other = SurplusProduction((tags, MOVEMENT | {name: MOVEMENT[name] + shift * error}))
        return fit_production(other, catch, fixed=held)

    result, known, above, below = fit_production(model, catch, fixed=held), *map(refit, (0, 1, -1))
    added = result.maps()["log_biomass_se"] ** 2 - known.maps()["log_biomass_se"] ** 2
    change = np.abs(above.maps()["log_biomass"] - below.maps()["log_biomass"]).to_numpy() / 2
    assert np.sqrt(added).to_numpy() == pytest.approx(change, abs=0.05 * change.max())
    assert (result.totals()["se"] > known.totals()["se"]).all()


def test_an_undetermined_tag_parameter_is_refused():
    model = SurplusProduction(tag_fit(tag_model(), {"log_diffusion": np.nan}))
    with pytest.raises(gm.InputError, match="does not determine log_diffusion"):
        fit_production(model, simulated(model)[0])


def test_without_depletion_the_scale_is_unknown_until_a_prior_gives_it():
    model = SurplusProduction((tag_model(fleets="A"), MOVEMENT), catchability="estimate")
    slight = {"log_q[A]": -20, "log_K": 26}
    catch = simulated(model, truth=TRUTH | slight)[0]
    held = all_but(model, *slight)
    with pytest.warns(gm.GridmoveWarning, match=r"cannot determine log_K, log_q\[A\]"):
        result = fit_production(model, catch, fixed=held, start=slight)
    assert result.totals()["upper"].isna().all() and result.maps()["biomass_se"].isnull().all()
    result = fit_production(model, catch, fixed=held, priors={"log_q[A]": gm.Normal(-20, 0.5)})
    assert result.parameters.loc["log_q[A]", "se"] == pytest.approx(0.5, rel=0.01)
    assert np.log(result.totals().eval("upper / lower")).min() > 2 * 1.96 * 0.49


def test_a_ridge_that_leaves_biomass_alone_does_not_hide_its_errors():
    model = SurplusProduction((tag_model(fleets="A"), MOVEMENT))
    still = {"log_r": -40, "log_K": 9, "log_initial": 0}  # only K times the first share matters
    catch, held = simulated(model, truth=TRUTH | still)[0], all_but(model, *still)
    with pytest.warns(gm.GridmoveWarning, match="cannot determine log_K, log_initial"):
        result = fit_production(model, catch, fixed=held | {"log_r": -40})
    pinned = fit_production(model, catch, fixed=held | {"log_r": -40, "log_initial": 0})
    assert result.totals()["se"].to_numpy() == pytest.approx(pinned.totals()["se"].to_numpy(), 1e-3)


def test_rows_that_cannot_be_fitted_are_audited():
    model = SurplusProduction((tag_model(), MOVEMENT), months=("2001-01", "2001-09"))
    table = model.simulate(TRUTH, 1)[0]
    table = table[(table["date"] != "2001-05") | (table["fleet"] != "B")]
    extra = pd.DataFrame({"date": ["2001-02", "2001-11"], "lon": 1, "lat": 21, "fleet": "A"})
    catch = read_catch(pd.concat([table, extra.assign(catch=7.0)]), model.grid, units="t")
    with pytest.warns(gm.GridmoveWarning, match="is not fitted"):
        observed, audit = observe(model, catch)
    gap = table["date"].isin(["2001-04", "2001-06"]) & (table["fleet"] == "B")
    assert audit["reason"].str[:9].value_counts().to_dict() == {
        "the fleet": gap.sum(),
        "no effort": 1,
        "outside t": 1,
    }
    assert observed.catch.sum() + audit["catch"].sum() == pytest.approx(table["catch"].sum() + 14)
    assert not ((observed.fleet == 1) & (observed.step == 1)).any()


def test_bad_input_to_the_fit_is_refused():
    result, catch, _ = fitted()
    renamed = replace(catch, table=catch.table.assign(fleet="C"))
    for given, keywords, words in [
        (catch.table, {}, "read_catch"),
        (renamed, {}, "catch by 'C'"),
        (catch, {"fixed": {"log_k": 1}}, "Did you mean"),
        (catch, {"priors": {"log_r": 1}}, "gm.Normal"),
    ]:
        with pytest.raises(gm.InputError, match=words):
            fit_production(result.model, given, **keywords)
    with pytest.raises(gm.ParameterError, match="Give its logarithm"):
        fit_production(result.model, catch, start={"log_K": 8000})


def test_a_fit_on_a_mesh():
    tags, matrix = tag_model(4, 3, 12), [[1, -0.4], [-0.4, 0.8]]
    mesh = Mesh.from_grid(tags.grid, "northwest")
    model = SurplusProduction((tags, MOVEMENT), mesh=mesh, anisotropy=matrix)
    result = fit_production(model, simulated(model)[0], fixed=all_but(model, "log_K"))
    estimate, se = result.parameters.loc["log_K", ["estimate", "se"]]
    assert abs(estimate - TRUTH["log_K"]) < 3 * se < 0.9
    biomass = result.maps()["biomass"]
    halves = result.totals(HALVES).groupby("time")["estimate"].sum()
    assert halves.to_numpy() == pytest.approx(biomass.sum("node").to_numpy())
    ax = plot.production_map(result, "error", "2001-05", ax=Figure().subplots())
    errors = result.maps()["log_biomass_se"][1].to_numpy()
    assert drawn(ax, "cells").get_array().data == pytest.approx(errors[mesh.triangles].mean(axis=1))


def drawn(ax, gid):
    return next(x for x in ax.get_children() if x.get_gid() == gid)


def test_plots_show_the_fit():
    result = fitted()[0]
    panels = iter(Figure().subplots(6))
    line = drawn(plot.production_biomass(result, ax=next(panels)), "estimate")
    assert line.get_ydata() == pytest.approx(result.totals()["estimate"].to_numpy())
    ax = plot.production_map(result, months=2002, ax=next(panels))
    area = result.model.grid.to_map(result.model.grid.area) * 111.195**2
    density = result.maps()["biomass"][4:8].mean("time").to_numpy() / area
    assert (
        drawn(ax, "cells").get_array().data == pytest.approx(density) and ax.get_title() == "2002"
    )
    shown = drawn(plot.production_map(result, "residual", ax=next(panels)), "cells").get_array()
    assert shown.mask.sum() == 1
    logged = drawn(plot.production_catch(result, ax=next(panels)), "logged").get_ydata()
    assert logged.sum() == pytest.approx(fitted()[1].table["catch"].sum())
    x, y = drawn(
        plot.production_catch(result, "quantiles", ax=next(panels)), "residuals"
    ).get_data()
    assert np.corrcoef(x, y)[0, 1] > 0.99
    with pytest.raises(gm.InputError, match="covers 2001-01 to 2005-12"):
        plot.production_map(result, months=1999, ax=next(panels))


def test_the_manuals_example_runs():
    page = Path(__file__).parents[3] / "docs" / "surplus-production.md"
    names = {}
    exec(re.search(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)[1], names)
    totals, truth = names["totals"], names["truth"]["biomass"].sum(["lat", "lon"]).to_numpy()
    assert names["result"].converged
    assert ((totals["lower"] < truth) & (truth < totals["upper"])).mean() > 0.8
