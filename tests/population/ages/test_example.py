"""The manual's worked example: its fit, its file and its plots."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gridmove as gm
from gridmove.plot import ages as plots
from gridmove.plot import basemap, canvas
from gridmove.plot.report.sections import Picture, section
from gridmove.population import ages
from tests.population.ages import cases
from tests.population.ages.test_likelihood import MIXED, regional_lengths, track
from tests.studies import quietly

PAGE = (Path(__file__).parents[3] / "docs" / "age-structured.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def example():
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1], names)
    return SimpleNamespace(**names)


def new_axes():
    return Figure().subplots()


def test_the_example_recovers_its_truth(example):
    fit, truth = example.fit, pd.Series(example.truth).drop(list(example.known))
    table = fit.robust_parameters.loc[truth.index]
    assert fit.converged
    assert not fit.undetermined
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["se"]).all()
    assert "log_q[seine]" in fit.summary()
    status = fit.status().query("quantity == 'depletion'")
    np.testing.assert_allclose(status["estimate"], example.run.depletion)
    true = example.stock.run(example.truth).depletion
    assert (np.abs(status["estimate"] - true) < 3.5 * status["se"]).all()


def test_the_page_quotes_the_examples_results(example):
    ends = [float(x.depletion[-1]) for x in (example.run, example.closure, example.halved)]
    for figure in (*(f"{x:.2f}" for x in ends), f"{round(example.best.msy, -2):,.0f} t"):
        assert figure in PAGE


def test_a_long_projection_at_the_best_multiple_gives_the_maximum_yield(example):
    run = example.fit.project(20, effort=example.best.multiplier)
    assert run.total_catch[:, -12:].sum() == pytest.approx(example.best.msy, rel=1e-4)


def test_a_saved_fit_comes_back_whole(tmp_path):
    stock = cases.full()
    data = cases.observe(stock, units="kg")[0], regional_lengths(stock)
    data += gm.read_tags(cases.tag_table()), track()
    settings = {"likelihood": MIXED, "priors": {"advection.season[0]": gm.Normal(0, 1)}}
    fixed = {name: cases.VALUES[name] for name in ages.AgeObjective(stock, *data, **settings).names}
    del fixed["log_composition_sd"]
    fit = quietly(ages.fit_ages, stock, *data, fixed=fixed, **settings)
    fit.save(tmp_path / "fit.nc")
    again = ages.load_age_fit(tmp_path / "fit.nc")
    assert again.objective.value(again.estimate) == fit.nll
    assert again.summary() == fit.summary()
    pd.testing.assert_frame_equal(again.fitted_lengths(), fit.fitted_lengths())
    with pytest.raises(gm.InputError, match="not a gridmove fit"):
        gm.load_fit(tmp_path / "fit.nc")
    (tmp_path / "bad.nc").write_text("no")
    with pytest.raises(gm.InputError, match=r"bad\.nc"):
        ages.load_age_fit(tmp_path / "bad.nc")


def test_format_1_opens():
    fit = ages.load_age_fit(Path(__file__).parents[2] / "inference" / "formats" / "age-fit-1.nc")
    assert fit.objective.value(fit.estimate) == pytest.approx(fit.nll, rel=1e-9)
    assert len(fit.fitted_lengths()) and fit.objective.tags and fit.objective.tracks


def test_the_pages_plots_run(example, monkeypatch):
    drawn_on = []
    monkeypatch.setattr(canvas, "axes", lambda ax: drawn_on.append(new_axes()) or drawn_on[-1])
    monkeypatch.setattr(basemap, "axes", canvas.axes)
    exec(re.findall(r"```python\n(.*?)```", PAGE, re.S)[1], dict(vars(example)))
    assert len(drawn_on) == 7
    assert all(ax.has_data() for ax in drawn_on)
    np.testing.assert_array_equal(drawn_on[5].lines[-1].get_ydata(), example.halved.depletion)


def drawn(ax, gid="estimate"):
    return next(line.get_ydata() for line in ax.lines if line.get_gid() == gid)


def test_the_plots_draw_the_results(example):
    fit, run, grid = example.fit, example.run, example.grid
    ax = plots.age_catch(fit, ax=new_axes())
    np.testing.assert_allclose(drawn(ax), run.total_catch[0])
    assert drawn(ax, "observed").sum() == example.data.catch["catch"].sum()
    ax = plots.age_lengths(fit, ax=new_axes())
    np.testing.assert_allclose(drawn(ax), run.length_composition[0].mean("time"))
    ax = plots.age_curves(fit, "mortality", ax=new_axes())
    np.testing.assert_allclose(drawn(ax), np.exp(fit.estimate["log_M"]))
    assert (np.diff(drawn(plots.age_curves(fit, ax=new_axes()))) > 0).all()
    assert drawn(plots.age_yield(example.best, ax=new_axes()), "maximum") == example.best.msy
    ax = plots.age_map(run.numbers, grid, 2022, ax=new_axes())
    mesh = next(x for x in ax.collections if x.get_gid() == "cells")
    np.testing.assert_allclose(mesh.get_array(), run.numbers[24:].sum("age").mean("time"))
    with pytest.raises(gm.InputError, match="Choose one age"):
        plots.age_map(run.natural_mortality, grid, ax=new_axes())
    with pytest.raises(gm.InputError, match="not 2019-01"):
        plots.age_map(run.biomass, grid, 2019, ax=new_axes())
    assert sum(isinstance(block, Picture) for block in section(fit).blocks) == 5
