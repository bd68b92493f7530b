"""The population against textbook results, and against dense exponentials."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.optimize import minimize_scalar
from scipy.special import expit

import gridmove as gm
from gridmove.population import ages
from gridmove.population.ages.habitat import day_length
from tests.population.ages import cases
from tests.population.ages.cases import VALUES
from tests.studies import quietly

NONE = -100.0
STILL = dict.fromkeys(
    ("recruitment.log_max", "M.log_predation", "M.log_senescence", "log_q[line]", "log_q[net]"),
    NONE,
)


def cells(stock, values):
    return np.asarray(values)[..., stock.model.grid.rows, stock.model.grid.columns]


def ring():
    return cases.ocean(lon=(0, 360), lat=(-45, 45), step=30.0)


@settings(max_examples=8)
@given(st.floats(-2, 7), st.floats(-3000, 3000), st.integers(0, 99))
def test_without_births_or_deaths_numbers_are_conserved(log_diffusion, taxis, seed):
    stock = cases.full()
    initial = np.random.default_rng(seed).gamma(0.3, 1e6, (5, stock.model.grid.n_cells))
    params = VALUES | STILL | {"log_diffusion": log_diffusion, "taxis.habitat": taxis}
    numbers = cells(stock, stock.run(params, initial=initial).numbers)
    np.testing.assert_allclose(numbers.sum(axis=(1, 2)), initial.sum(), rtol=1e-10)
    assert numbers.min() >= 0
    assert numbers[-1, -1].sum() > 0.9 * initial.sum()  # they have aged


def test_numbers_are_conserved_round_the_globe_and_lost_at_an_open_edge():
    for stock, kept in ((cases.build(sea=ring()), True), (cases.build(boundary="absorb"), False)):
        initial = np.random.default_rng(0).random((5, stock.model.grid.n_cells))
        run = stock.run(VALUES | STILL | {"log_diffusion": 6}, initial=initial)
        left = np.nansum(run.numbers[-1]) / initial.sum()
        assert left == pytest.approx(1, abs=1e-10) if kept else left < 0.1


def plain_params(fishing, natural=0.9, slope=30.0):
    # F = q * 4 * 12 / 25
    logs = {"log_q[net]": fishing * 25 / 48, "log_M": natural, "log_diffusion": 1.0}
    logs |= {"recruitment.log_slope": slope, "recruitment.log_max": 4e4}
    return {name: np.log(x) for name, x in logs.items()}


def test_catch_on_one_cell_is_baranovs():
    stock = cases.one_cell(cases.LIFE)
    initial, f, m = np.array([5e5, 4e5, 3e5, 2e5, 1e5]), 1.7, 0.9
    run = stock.run(plain_params(f, m), initial=initial[:, None]).isel(time=0, fleet=0)
    expected = f / (f + m) * -np.expm1(-(f + m) / 12) * initial * [0, 0, 1, 1, 1]
    np.testing.assert_allclose(run.catch_at_age, expected, rtol=1e-10)
    length = 80 * -np.expm1(-1.1 * np.array([0.5, 2, 4.5, 7.5, 12]) / 12)
    assert run.total_catch == pytest.approx(expected @ (1e-5 * length**3.1) / 1000, rel=1e-10)
    assert run.length_composition.sum() == pytest.approx(1)


def beverton_holt(stock, f, m=0.9, slope=30.0):
    """Return monthly recruits, yield and spawning biomass, from fish followed month by month."""
    classes = stock.classes
    group = np.minimum(np.searchsorted(np.cumsum(classes.months), np.arange(1500), "right"), 4)
    fishing = f * (group >= 2)
    alive = np.exp(-np.append(0, np.cumsum(m + fishing)[:-1]) / 12)
    per_recruit = alive @ classes.maturity[group]
    a, b = slope / 12, slope / 4e4 / 25
    recruits = max(a * per_recruit - 1, 0) / (b * per_recruit)
    biomass = recruits * alive * classes.weight[group]
    caught = fishing / (m + fishing) * -np.expm1(-(m + fishing) / 12)
    return recruits, 12 * biomass @ caught, biomass @ classes.maturity[group]


def test_the_equilibrium_on_one_cell_is_beverton_and_holts():
    stock = cases.one_cell(cases.LIFE, spin_up_years=40)
    run = stock.run(plain_params(0.8))
    recruits, tonnes, spawners = beverton_holt(stock, 0.8)
    np.testing.assert_allclose(run.recruits, recruits, rtol=1e-9)
    np.testing.assert_allclose(run.total_catch, tonnes / 12, rtol=1e-9)
    np.testing.assert_allclose(run.depletion, spawners / beverton_holt(stock, 0)[2], rtol=1e-9)


def test_maximum_yield_on_one_cell_is_that_of_the_closed_form():
    stock = cases.one_cell(cases.LIFE)
    best = minimize_scalar(lambda f: -beverton_holt(stock, f)[1], bounds=(0.1, 4))
    found = stock.maximum_yield(plain_params(0.8))
    assert found.msy == pytest.approx(-best.fun, rel=1e-6)
    assert 0.8 * found.multiplier == pytest.approx(best.x, rel=1e-3)
    depletion = beverton_holt(stock, best.x)[2] / beverton_holt(stock, 0)[2]
    assert found.depletion == pytest.approx(depletion, rel=2e-3)
    assert found.curve["yield"].max() == found.msy


def test_a_yield_with_no_peak_or_no_stock_is_not_reported_as_one():
    life = ages.LifeHistory([1, 1, 1], weight=(1.0, 0), maturity=0, passive_months=2)
    with pytest.warns(gm.GridmoveWarning, match="no maximum"):
        assert np.isnan(cases.one_cell(life).maximum_yield(plain_params(1, slope=300)).msy)
    with pytest.raises(gm.ParameterError, match="dies out"):
        cases.one_cell(cases.LIFE).maximum_yield(plain_params(1, natural=3, slope=0.1))


def test_a_spin_up_that_has_not_settled_warns():
    with pytest.warns(gm.GridmoveWarning, match="spin_up_years"):
        cases.one_cell(cases.LIFE, spin_up_years=2).run(plain_params(0.8))


def plain_month(stock, p, numbers, t):
    """Return the indices, M, the catch and the next numbers, straight from the formulas."""
    model, classes, grid = stock.model, stock.classes, stock.model.grid
    x = {name: model.field(name).values[t] for name in model.fields.names}
    e = {name: np.exp(value) for name, value in p.items() if "log" in name}
    length, weight = classes.length[:, None], classes.weight[:, None]
    young, narrow = p["thermal.optimum_young"], e["thermal.log_width_young"]
    optimum = young + (p["thermal.optimum_old"] - young) * length / length[-1]
    width = narrow + (e["thermal.log_width_old"] - narrow) * weight / weight[-1]

    def bell(value, centre, sd):
        return np.exp(-((value - centre) ** 2) / (2 * sd**2))

    thermal, food = bell(x["sst"], optimum, width), 0
    for n, (heat, o2, prey) in enumerate([("sst", "o2", "prey"), ("deep", "o2_deep", "prey_deep")]):
        breath = expit((x[o2] - p["oxygen.threshold"]) / e["oxygen.log_width"])
        food += e[f"feeding.log_weight[{n}]"] * x[prey] * bell(x[heat], optimum, width) * breath
    feeding = np.tanh(food)
    spawning = bell(x["sst"], young, narrow) * x["pp"] ** 2
    spawning /= e["spawning.log_plankton_half"] ** 2 + x["pp"] ** 2
    spawning *= expit(
        (x["o2_deep"] - p["spawning.oxygen_threshold"]) / e["spawning.log_oxygen_width"]
    )
    spawning *= bell(
        np.log(x["prey"]), p["spawning.log_forage_best"], e["spawning.log_forage_width"]
    )
    hours = day_length(grid.lat, stock.months[[t]], 5)
    turn = classes.maturity[:, None] * expit(4 * (hours - p["spawning.day_length"]))
    movement = (1 - turn) * feeding + turn * spawning

    density, age = numbers / grid.area, classes.age[:, None]
    m = e["M.log_predation"] * np.exp(-e["M.log_predation_decay"] * age)
    m += e["M.log_senescence"] * expit(e["M.log_senescence_slope"] * (age - p["M.senescence_age"]))
    adults = density[2:].sum(axis=0)
    ratio = (x["prey"] + x["prey_deep"]) / e["M.log_food_need"] / (weight * density)[2:].sum(axis=0)
    juvenile = (1 - adults / (e["M.log_cannibalism_half"] + adults)) * thermal[1]
    index = np.array([spawning, juvenile, *[1 / (1 + ratio ** -e["M.log_food_exponent"])] * 3])
    natural = m * (1 - index + e["M.log_epsilon"])

    peak = p["selectivity[net].peak"]
    side = np.where(length < peak, e["selectivity[net].log_left"], e["selectivity[net].log_right"])
    rise = (length - p["selectivity[line].length_50"]) / e["selectivity[line].log_width"]
    season = e["log_q[net].season[1]"] if t % 12 >= 6 else 1
    q = np.array(
        [e["log_q[line]"] * expit(rise), e["log_q[net]"] * season * bell(length, peak, side)]
    )
    fishing = q * stock.fishery.effort.values([0, 1], stock.months[t]) * 12 / grid.area
    fishing[:, :2] = 0

    n, after, catch, generators = grid.n_cells, np.zeros(numbers.shape), 0, []
    for c in range(5):
        generators.append(class_generator(stock, p, movement[c], c, t))
        z = natural[c] + fishing[:, c].sum(axis=0)
        block = np.block([[generators[c] - np.diag(z), np.eye(n)], [np.zeros((n, 2 * n))]])
        end, exposure = (numbers[c] @ expm(block / 12)[:n]).reshape(2, n)
        catch += fishing[:, c] * exposure * weight[c]
        steps = np.arange(1, classes.months[c] + 1)[:, None]
        share = np.exp(-steps[-1] * z / 12) / np.exp(-steps * z / 12).sum(axis=0)
        after[c] += (1 - share) * end
        after[min(c + 1, 4)] += share * end
    spawners, a = classes.maturity @ density, e["recruitment.log_slope"]
    b = a / e["recruitment.log_max"]
    after[0] += a * spawners / (1 + b * spawners) * spawning * grid.area / 12
    indices = {"thermal": thermal, "spawning": spawning, "feeding": feeding, "movement": movement}
    return indices, natural, catch, after, generators


def class_generator(stock, p, index, c, t):
    """Return a class's movement from the tags' model, with the index as one more field."""
    model, month = stock.model, str(cases.DATES[t].date())[:7]
    if c < 2:
        drifting = gm.Model(model.grid, model.fields, advection=gm.Currents("uo", "vo"))
        eddies = 1000 * 365.25 * 86400 / (1000 * model.grid.km_per_unit) ** 2
        return drifting.generator([np.log(eddies), 1], month).toarray()
    field = replace(model.field("pp"), name="index", values=np.tile(index, (cases.N_MONTHS, 1)))
    fields = type(model.fields)(
        model.grid, [*map(model.field, model.field_names), field], "made up"
    )
    taxis = [*model.taxis, gm.Spline("index", [0, 1])]
    swimming = replace(model, fields=fields, taxis=taxis, mortality=None)
    params = p | {"taxis.index[1]": p["taxis.habitat"]}
    return swimming.generator(params, month, stock.classes.length[c]).toarray()


@pytest.mark.parametrize("t", [3, 8])
def test_a_month_with_every_option_matches_dense_exponentials(t):
    stock = cases.full()
    run = quietly(stock.run, VALUES)
    numbers = cells(stock, run.numbers)
    indices, natural, catch, after, _ = plain_month(stock, VALUES, numbers[t], t)
    for name, expected in indices.items():
        found = stock.habitats(VALUES, cases.DATES[t])[name][0]
        np.testing.assert_allclose(cells(stock, found), expected, rtol=1e-10)
    np.testing.assert_allclose(cells(stock, run.natural_mortality[t]), natural, rtol=1e-10)
    np.testing.assert_allclose(cells(stock, run.catch[:, t]), catch, rtol=1e-9)
    np.testing.assert_allclose(numbers[t + 1], after, rtol=1e-9)


def test_days_are_longest_in_the_peak_month_and_half_a_year_later_in_the_south():
    hours = day_length(np.array([0.0, 50.0, -50.0, 80.0]), np.arange(12), 6)
    np.testing.assert_allclose(hours[:, 0], 12)
    np.testing.assert_allclose(hours[5], [12, 16.15, 7.85, 24], atol=0.01)
    assert hours[:, 2].argmax() == 11
