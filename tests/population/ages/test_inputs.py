"""Settings and tables that are refused, and rows that are left out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gridmove as gm
from gridmove.data.logbooks.catch import read_catch
from gridmove.population import ages
from gridmove.population.ages.simulate import _positions
from tests.population.ages import cases
from tests.population.ages.cases import EDGES, LIFE, VALUES
from tests.studies import quietly


def lengths(regions=None, **columns):
    rows = {"date": ["2001-03"], "fleet": "net", "length": 30, "count": 4} | columns
    return ages.read_compositions(pd.DataFrame(rows), cases.full().model.grid, EDGES, regions)


def with_tags(table):
    stock = cases.full()
    return ages.AgeObjective(stock, cases.observe(stock)[0], tags=gm.read_tags(table))


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: replace(LIFE, months=[1, 2.5]), "whole months"),
        (lambda: replace(LIFE, weight=3), "weigh"),
        (lambda: replace(LIFE, maturity=[0, 1]), "each of the 5 classes"),
        (lambda: replace(cases.full(), life=replace(LIFE, maturity=99)), "No class is mature"),
        (lambda: replace(cases.full(), life=replace(LIFE, passive_months=99)), "Every class"),
        (lambda: replace(cases.full(), life=replace(LIFE, passive_months=1)), "there are none"),
        (lambda: replace(cases.full(), life=replace(LIFE, length_at_zero=-20)), "above 0"),
        (lambda: ages.Habitat(["sst", "deep"]), "forage has 0"),
        (lambda: ages.Habitat("sst", food_limit=True), "needs forage"),
        (lambda: cases.build(ages.Habitat("sst", forage="uo")), "cannot be negative"),
        (lambda: cases.build(ages.Habitat("ssst")), "ssst"),
        (lambda: cases.build(fishery={"growth": None}), "growth"),
        (lambda: cases.build(fishery={"natural": gm.Lorenzen()}), "mortality_by='length'"),
        (lambda: cases.build(taxis=gm.Spline("sst", 3)), "count of knots"),
        (lambda: cases.build(sea=cases.ocean(dates=cases.DATES[4:])), "share 10 months"),
        (lambda: cases.full().run(VALUES, initial=np.ones(3)), r"shape \(5, 11\)"),
        (lambda: cases.full().run({}), "lack taxis.habitat"),
        (lambda: cases.full().simulate(VALUES, units="lb"), "units is 'lb'"),
        (lambda: ages.AgeObjective(cases.full(), pd.DataFrame()), "gm.read_catch"),
        (lambda: lengths(count=-1), "row 0: count is"),
        (lambda: lengths(date_end="2001-02"), "before date"),
        (lambda: lengths(region="north"), "regions="),
        (lambda: lengths({"south": (0, 10, 20, 15)}, region="north"), "none of 'south'"),
        (lambda: with_tags(cases.tag_table().drop(columns="release_length")), "release_length"),
        (lambda: with_tags(cases.tag_table().assign(release_date="2000-06-01")), "2001-01"),
    ],
)
def test_bad_input_is_refused(attempt, words):
    with pytest.raises(gm.InputError, match=words):
        attempt()


def test_rows_that_cannot_be_used_are_audited_and_change_nothing():
    stock = cases.full()
    grid, table = stock.model.grid, quietly(stock.simulate, VALUES, seed=0).catch
    idle = cases.effort_table(grid).query("effort == 0").iloc[:1].drop(columns="effort")
    first = table.iloc[:1]
    odd = [first.assign(lon=90), first.assign(fleet="trawl"), first.assign(date="2002-03"), idle]
    messy = quietly(
        read_catch, pd.concat([table, pd.concat(odd).assign(catch=50)]), grid, units="t"
    )
    samples = lengths(
        date=["2001-03", "2001-03", "2002-03", "2001-05"],
        fleet=["net", "trawl", "net", "net"],
        count=[4, 4, 4, 0],
    )
    with pytest.warns(gm.GridmoveWarning, match="left out") as caught:
        objective = ages.AgeObjective(stock, messy, samples)
    assert len(caught) == 2
    assert objective.audit.catch["reason"].tolist()[-4:] == [
        "off the grid's sea cells",
        "by a fleet with no effort",
        "outside the model's months",
        "where no effort was logged",
    ]
    assert objective.audit.lengths["status"].tolist() == ["used", *["left out"] * 3]
    assert "1 left out: in a sample of no fish" in str(objective.audit)
    clean = ages.AgeObjective(stock, read_catch(table, grid, units="t"), lengths())
    assert objective.value(VALUES) == clean.value(VALUES)
    with pytest.raises(gm.InputError, match=r"Nothing in .* fleet with no effort"):
        ages.AgeObjective(stock, read_catch(table.assign(fleet="trawl"), grid, units="t"))


def test_months_and_fleets_with_no_catch_data_are_not_zeros():
    stock = cases.full()
    table = quietly(stock.simulate, VALUES, seed=0).catch.query("fleet == 'net'")
    catch = read_catch(
        table[table["date"].between("2001-04", "2001-09")], stock.model.grid, units="t"
    )
    seen = ages.AgeObjective(stock, catch).population.catch
    assert (set(seen.fleet), set(seen.month)) == ({1}, set(range(3, 9)))


def test_pooled_fleets_pool_their_catch():
    catch = cases.observe(cases.full())[0]
    stock = cases.build(fishery={"pool": {"all": ["line", "net"]}, "selectivity": None})
    observed = ages.AgeObjective(stock, catch).population.catch.observed
    assert observed.sum() == catch.table["catch"].sum()


def test_a_simulated_catch_is_read_back_into_its_own_cells_on_a_coast():
    grid = gm.Grid.from_bounds((-118, -106), (22, 32), 2)
    cells = np.arange(grid.n_cells)
    assert (grid.locate(grid.lon, grid.lat).cell != cells).any()
    np.testing.assert_array_equal(grid.locate(*_positions(grid, cells)).cell, cells)
