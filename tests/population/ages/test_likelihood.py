"""The likelihoods against SciPy's distributions and the tags' own model, and their gradients."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.special import expit

import gridmove as gm
from gridmove.data.logbooks.catch import read_catch
from gridmove.population import ages
from tests.population.ages import cases
from tests.population.ages.cases import EDGES, VALUES
from tests.population.ages.test_dynamics import cells, plain_month, ring
from tests.studies import differences, quietly

MIXED = {"net": "zinb"}
HALVES = {"west": (0, 10, 8, 25), "east": (8, 10, 20, 25)}


def regional_lengths(stock):
    rows = [
        ("2001-03", "2001-05", "net", "west", 22, 5),
        ("2001-03", "2001-05", "net", "west", 41, 15),
        ("2001-04", None, "net", "east", 38, 7),
        ("2001-11-03", "2002-02-01", "line", None, 52, 9),
    ]
    table = pd.DataFrame(rows, columns=["date", "date_end", "fleet", "region", "length", "count"])
    return ages.read_compositions(table, stock.model.grid, EDGES, HALVES)


def track():
    dates = pd.date_range("2001-03-20", periods=6, freq="9D")
    where = {"lon": [2.5, 3, 6, 8, 12, 12.5], "lat": [12.5, 13, 12, 13, 14, 17.5]}
    return gm.read_tracks(
        pd.DataFrame({"tag_id": "a", "date": dates, **where, "release_length": 45})
    )


def check_gradient(objective):
    theta = np.array([VALUES[name] for name in objective.names])
    value, gradient = objective.value_and_gradient(theta)
    assert value == objective.value(theta)
    assert (gradient != 0).all()
    expected = differences(objective.value, theta)
    np.testing.assert_allclose(gradient, expected, rtol=2e-6, atol=2e-9 * abs(value))


def test_the_gradient_with_every_option_and_all_data():
    stock = cases.full()
    catch, tags = cases.observe(stock, likelihood=MIXED)[0], gm.read_tags(cases.tag_table())
    priors = {"M.log_epsilon": gm.Normal(0, 1)}
    data = catch, regional_lengths(stock), tags, track()
    check_gradient(ages.AgeObjective(stock, *data, likelihood=MIXED, priors=priors))


@pytest.mark.parametrize(
    "settings",
    [
        {"habitat": ages.Habitat("sst", oxygen="o2", spawning_peak=2), "sea": ring()},
        {"habitat": ages.Habitat("sst", mortality=False), "boundary": "absorb", "scheme": "upwind"},
        {
            "habitat": None,
            "fishery": {"natural": gm.Lorenzen()},
            "options": {"mortality_by": "length", "spin_up_effort": 0.5},
        },
    ],
)
def test_the_gradient_of_simpler_stocks(settings):
    stock = cases.build(**settings)
    objective = ages.AgeObjective(stock, *cases.observe(stock))
    theta = np.array([VALUES[name] for name in objective.names])
    gradient = objective.value_and_gradient(theta)[1]
    # A few directions, in each of which every parameter matters.
    ways = np.random.default_rng(0).normal(size=(4, len(theta))) * objective.scales
    ways /= np.maximum(np.abs(gradient * objective.scales), 1)
    expected = differences(lambda x: objective.value(theta + x @ ways), np.zeros(4), 1e-4)
    np.testing.assert_allclose(ways @ gradient, expected, rtol=1e-5, atol=1e-5)


def test_the_catch_likelihoods_are_scipys():
    stock = cases.full()
    catch = cases.observe(stock, likelihood=MIXED)[0]
    mean = cells(stock, quietly(stock.run, VALUES).catch)
    seen, fished = catch.values([0, 1], stock.months), mean > 0
    beta, p = np.exp(VALUES["catch[net].log_beta"]), expit(VALUES["catch[net].logit_zero"])
    y, size = seen[1][fished[1]], beta * mean[1][fished[1]] / (1 - p)
    assert 0.1 < (y == 0).mean() < 0.5
    expected = np.log(p * (y == 0) + (1 - p) * stats.nbinom.pmf(y, size, beta / (1 + beta))).sum()
    expected += stats.poisson.logpmf(seen[0][fished[0]], mean[0][fished[0]]).sum()
    # A zero needs no row.
    rows = quietly(stock.simulate, VALUES, seed=0, likelihood=MIXED).catch.query("catch > 0")
    for table in (catch, read_catch(rows, stock.model.grid, units="t")):
        value = ages.AgeObjective(stock, table, likelihood=MIXED).value(VALUES)
        assert value == pytest.approx(-expected, rel=1e-10)


def test_the_composition_likelihood_is_normal_about_the_catch_at_length():
    stock = cases.full()
    catch, grid = cases.observe(stock)[0], stock.model.grid
    rows = {"date": "2001-03", "date_end": "2001-05", "fleet": "net", "count": [5, 15]}
    lengths = ages.read_compositions(pd.DataFrame(rows | {"length": [5, 45]}), grid, EDGES)
    fish = quietly(stock.run, VALUES).catch_at_age.sel(fleet="net")[2:5].sum("time").to_numpy()
    mean = stock.classes.length[:, None]
    key = np.diff(stats.norm.cdf([-np.inf, *EDGES[1:-1], np.inf], mean, 0.1 * mean))
    gaps, sd = fish @ key / fish.sum() - [0.25, 0, 0, 0.75, 0], np.exp(VALUES["log_composition_sd"])
    plane = stats.multivariate_normal(cov=sd**2 * (np.eye(5) - 0.2), allow_singular=True)
    both = ages.AgeObjective(stock, catch, lengths)
    added = both.value(VALUES) - ages.AgeObjective(stock, catch).value(VALUES)
    assert added == pytest.approx(-plane.logpdf(gaps), rel=1e-9)
    assert both.audit.lengths["reason"].tolist() == ["put in the end bin", ""]


def test_a_region_samples_only_its_own_cells():
    stock = cases.build(fishery={"selectivity": None})
    initial = np.zeros((5, stock.model.grid.n_cells))
    initial[2], initial[4] = stock.model.grid.lon < 10, stock.model.grid.lon > 10
    rows = {"date": "2001-01", "fleet": "net", "region": ["w", "e"], "length": 30, "count": 1}
    boxes = {"w": (0, 10, 10, 25), "e": (10, 10, 20, 25)}
    lengths = ages.read_compositions(pd.DataFrame(rows), stock.model.grid, [0, 40, 90], boxes)
    engine = ages.AgeObjective(stock, cases.observe(stock)[0], lengths).population
    fished = engine.run(np.array([VALUES[name] for name in engine.names]))[2]
    fished.exposure[0][:, engine.dynamics.lattice.slots] = initial
    np.testing.assert_allclose(engine.lengths.predict(fished), np.eye(2), atol=0.02)


def test_without_habitat_or_size_the_tags_add_their_usual_likelihood():
    stock = cases.build(
        None,
        taxis=gm.Spline("sst", [22, 25, 29]),
        advection=gm.Currents("uo", "vo"),
        fishery={"selectivity": None, "tag_loss": 0.3, "shedding": 0.1},
        options={"mortality_by": "length"},
    )
    catch, tags = cases.observe(stock)[0], gm.read_tags(cases.tag_table())
    joint = ages.AgeObjective(stock, catch, None, tags, track())
    added = joint.value(VALUES) - ages.AgeObjective(stock, catch).value(VALUES)
    assert added == pytest.approx(gm.Objective(stock.model, tags, track()).value(VALUES), rel=1e-8)
    assert joint.audit.counts["used"] == 7


def test_a_tagged_fish_has_the_movement_and_crowded_mortality_of_its_class():
    stock = cases.full()
    grid, tags = stock.model.grid, gm.read_tags(cases.tag_table())
    objective = ages.AgeObjective(stock, cases.observe(stock)[0], tags=tags)
    objective.value(VALUES)
    engine = objective.population.tags
    numbers = cells(stock, quietly(stock.run, VALUES).numbers)
    # Released at 30 cm in February, it is 37 cm in mid-April and 48 cm in mid-August.
    for t, c in ((3, 3), (7, 4)):
        _, natural, _, _, generators = plain_month(stock, VALUES, numbers[t], t)
        (op,) = engine._in_month[t][engine._class[engine._in_month[t]] == c]
        slots, moves = engine.lattice.slots, np.zeros((grid.n_cells, grid.n_cells))
        side, cell = np.nonzero(grid.neighbours >= 0)
        moves[cell, grid.neighbours[side, cell]] = engine._moves[op][side, slots[cell]]
        found = expm(moves - np.diag(moves.sum(axis=1) + engine._natural[op, slots]))
        np.testing.assert_allclose(found, expm(generators[c] - np.diag(natural[c])), rtol=1e-9)


def test_threads_and_pickling_change_nothing(monkeypatch):
    stock = cases.full()
    objective = ages.AgeObjective(stock, *cases.observe(stock), threads=1)
    value, gradient = objective.value_and_gradient(VALUES)
    assert pickle.loads(pickle.dumps(objective)).value(VALUES) == value
    from gridmove.population.ages import transport

    ranges = transport.run_ranges
    monkeypatch.setattr(transport, "run_ranges", lambda work, n, *_: ranges(work, n, 10**6, 3))
    again = objective.value_and_gradient(VALUES)
    assert again[0] == value
    np.testing.assert_array_equal(again[1], gradient)


@pytest.mark.parametrize("name", ["log_diffusion", "M.log_predation", "log_q[net]"])
def test_wild_rates_are_turned_back(name):
    stock = cases.full()
    objective = ages.AgeObjective(stock, *cases.observe(stock))
    with pytest.raises(gm.ParameterError, match="too high"):
        objective.value(VALUES | {name: 40.0})
    assert np.isfinite(objective.value(objective.start))
