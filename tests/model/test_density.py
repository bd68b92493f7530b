"""Mortality from catch, against the same likelihood from effort and against the catch equation."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridmove as gm
from tests.studies import CASES, differences, quietly, small_model

TABLE = pd.read_csv(CASES / "small" / "effort.csv")
AREAS = gm.Regions({"west": (170, 5, 180, 22.5), "east": (180, 5, 192.5, 22.5)})
CLASSES = gm.LengthClasses([30, 50, 70])


@cache
def plain():
    return quietly(
        small_model, taxis_knots=None, diffusion_knots=None, currents=None, max_years=0.5
    )


@cache
def tags():
    table = pd.read_csv(CASES / "small" / "tags.csv")
    lengths = np.where(pd.factorize(table["release_date"])[0] % 2, 40, 60)
    return quietly(gm.read_tags, table.assign(release_length=lengths))


def read(table=TABLE):
    table = table.rename(columns={"effort": "catch"})
    return quietly(gm.read_catch, table, plain().grid, square=0, units="t")


catch = cache(read)


def model_of(mortality, **more):
    return replace(plain(), mortality=mortality, fields=fields(), **more)


@cache
def fields():
    return gm.read_fields(CASES / "small" / "fields.nc", plain().grid)


def objective(mortality, engine="grid", **more):
    return quietly(gm.Objective, model_of(mortality, **more), tags(), engine=engine)


@pytest.mark.parametrize("engine", ["grid", "kalman"])
def test_it_is_the_likelihood_from_effort_with_one_over_density_for_catchability(engine):
    terms = [AREAS, gm.Trend(4), gm.Spline("sst", [22, 28]), gm.Surface(3), CLASSES]
    ours = objective(gm.Mortality.from_catch(catch(), terms), engine)
    theirs = objective(gm.Mortality(plain().mortality.effort, catchability=terms), engine)
    values = dict(
        zip(ours.names, ours.start + 0.3 * np.cos(np.arange(len(ours.names))), strict=True)
    )
    same = {
        name: values[name] if name in values else -values["log_density" + name.partition("]")[2]]
        for name in theirs.names
    }
    assert ours.value(values) == pytest.approx(theirs.value(same), rel=1e-10)


OPTIONS = {
    "reporting": dict(reporting=gm.Estimated(0.7), shedding=gm.Estimated(0.1), natural=AREAS),
    "selectivity": dict(
        selectivity={"NOA": gm.Logistic(), "OBJ": CLASSES}, other_fleets="estimate"
    ),
    "pooled": dict(pool={"all": ["NOA", "OBJ"]}, catchability=gm.Power(), returns_until="2020-07"),
}


@pytest.mark.parametrize("options", OPTIONS)
def test_the_gradient_is_that_of_differences_with_schools_and_behaviours(options):
    rate = gm.CatchPerEffort(
        read(TABLE.assign(effort=TABLE["effort"] ** 2)), plain().mortality.effort
    )
    mortality = gm.Mortality.from_catch(catch(), [gm.Surface(2), rate], **OPTIONS[options])
    found = objective(mortality, schooling=gm.Schooling(), diffusion=gm.Behaviours(2))
    x = found.start + 0.1 * np.sin(np.arange(len(found.names)))
    expected = differences(found.value, x)
    np.testing.assert_allclose(found.value_and_gradient(x)[1], expected, rtol=1e-5, atol=1e-5)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(0, 8), st.floats(-2, 2), st.sampled_from([40, 60]))
def test_each_length_class_is_fished_by_its_own_catch_over_its_own_density(level, step, length):
    rows = {"date": "2020-03", "lon": 181.0, "lat": 11.0, "fleet": ["A", "A", "B"]}
    table = pd.DataFrame(rows).assign(effort=[30.0, 5, 7], size=[35, 65, 55])
    mortality = gm.Mortality.from_catch(read(table), CLASSES, catch_lengths="size", effort_floor=0)
    model, grid = model_of(mortality), plain().grid
    values = {"log_diffusion": 1, "log_M": 0, "log_density": level, "log_density.length[1]": step}
    rates = model.generator(values, "2020-03", length).toarray()[:, grid.n_cells : grid.n_cells + 2]
    cell = np.flatnonzero((grid.lon == 181.25) & (grid.lat == 11.25))[0]
    caught, density = ([30, 0], np.exp(level)) if length < 50 else ([5, 7], np.exp(level + step))
    np.testing.assert_allclose(rates[cell] * 31 / 365.25 * grid.area[cell] * density, caught)
    assert rates.sum() == pytest.approx(rates[cell].sum())


def test_catch_per_effort_to_the_power_1_makes_f_follow_effort():
    table = TABLE[(TABLE["fleet"] == "NOA") & (TABLE["effort"] > 0)]
    caught = read(table.assign(effort=table["effort"] * (1 + table["lat"])))
    effort = quietly(gm.read_effort, table, plain().grid, square=0)
    term = gm.CatchPerEffort(caught, effort, shrink=1e-12)
    mean = caught.values([0], caught.months).sum() / effort.values([0], effort.months).sum()
    ours = model_of(gm.Mortality.from_catch(caught, term, effort_floor=0))
    theirs = model_of(gm.Mortality(effort, effort_floor=0))
    np.testing.assert_allclose(
        ours.generator([1, 0, np.log(mean), 1], "2020-03").toarray(),
        theirs.generator([1, 0, 0], "2020-03").toarray(),
        rtol=1e-8,
    )


def test_a_fit_is_saved_whole(tmp_path):
    terms = [gm.Trend(3), gm.CatchPerEffort(catch(), plain().mortality.effort), CLASSES]
    sized = read(TABLE.assign(size=np.resize([40, 60, 65], len(TABLE))))
    model = model_of(gm.Mortality.from_catch(sized, terms, catch_lengths="size"))
    fit = quietly(gm.fit, model, tags(), fixed={"log_density.catch_per_effort": 0.5})
    fit.save(tmp_path / "fit.nc")
    again = gm.load_fit(tmp_path / "fit.nc")
    assert again.model.mortality.catch.units == "t"
    values = [quietly(x.problem).value(x.estimate) for x in (fit, again)]
    assert values[0] == values[1]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gm.Mortality(catch()), "from_catch"),
        (lambda: gm.Mortality(plain().mortality.effort, density=AREAS), "from_catch"),
        (lambda: gm.Mortality.from_catch(plain().mortality.effort), "read_catch"),
        (lambda: gm.Mortality.from_catch(catch(), "sst"), "density is"),
        (lambda: gm.Mortality.from_catch(catch(), gm.Drift()), "density is a Drift"),
        (lambda: gm.Mortality.from_catch(catch(), gm.Behaviours()), "Behaviours in density"),
        (lambda: gm.Mortality.from_catch(catch(), catchability=gm.Behaviours()), "in catchability"),
        (lambda: gm.Mortality.from_catch(catch(), catch_lengths="lat"), "LengthClasses"),
        (lambda: gm.Mortality.from_catch(catch(), CLASSES, catch_lengths="size"), "no column"),
        (lambda: gm.Mortality.from_catch(catch(), CLASSES, catch_lengths="lat"), "no catch of 50"),
        (lambda: gm.Mortality.from_catch(catch(), CLASSES, catch_lengths="fleet"), "length in cm"),
        (lambda: gm.CatchPerEffort(plain().mortality.effort, catch()), "read_catch"),
        (lambda: gm.Trend(2), "knots"),
    ],
)
def test_bad_input_is_refused_by_name(make, words):
    with pytest.raises(gm.InputError, match=words):
        make()
