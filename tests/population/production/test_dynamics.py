"""The model at given parameters, against closed forms and dense exponentials."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import gridmove as gm
from gridmove.population.production import SurplusProduction
from gridmove.population.production.transport import Sketch, Transport, matrix
from gridmove.space.mesh import Mesh
from gridmove.stats import tweedie
from tests.population.production.stocks import MOVEMENT, TRUTH, tag_model

TILTED = np.array([[1.0, 0.4], [0.4, 0.8]])


def one_cell(growth):
    grid = gm.Grid.from_bounds((0, 1), (0, 1), 1, land=None, metric="flat")
    months = pd.period_range("2001-01", periods=12, freq="M")
    effort = {"date": months.astype(str), "lon": 0.5, "lat": 0.5, "fleet": "A"}
    effort = gm.read_effort(pd.DataFrame(effort | {"effort": months.days_in_month / 365.25}), grid)
    movement = gm.Model(grid), {"log_diffusion": 0}
    return SurplusProduction(movement, effort, catchability="estimate", growth=growth, step=1)


@pytest.mark.parametrize("on_mesh", [False, True])
def test_without_growth_or_fishing_biomass_is_conserved(on_mesh):
    tags = tag_model(4, 3, 24)
    mesh = {"mesh": Mesh.from_grid(tags.grid), "anisotropy": TILTED} if on_mesh else {}
    model = SurplusProduction((tags, MOVEMENT), **mesh)
    params = TRUTH | {"log_r": -60}
    biomass = model.project(params, effort=0)["biomass"].to_numpy().reshape(8, -1)
    assert biomass.sum(axis=1) == pytest.approx(np.exp(8.8), rel=1e-10)
    assert np.abs(biomass[-1] / biomass[0] - 1).max() > 0.1
    moved = Transport(model._steps[:-1]).move(biomass[:-1])  # the fit's own way of moving them
    assert moved.sum(axis=1) == pytest.approx(np.exp(8.8), rel=1e-10)
    assert moved == pytest.approx(biomass[1:], rel=1e-10)
    fished = model.project(params)
    left = fished["biomass"][-1].sum() + fished["catch"][:, :-1].sum()
    assert float(left) == pytest.approx(np.exp(8.8), rel=1e-10)


@pytest.mark.parametrize(
    ("growth", "share", "fishing"), [("logistic", 0.5, 0.5), ("gompertz", 1 / np.e, 1.0)]
)
def test_one_cell_gives_the_textbook_maximum_yield(growth, share, fishing):
    r, capacity = 0.6, 1000.0
    params = TRUTH | {"log_r": np.log(r), "log_K": np.log(capacity), "log_q[A]": 0}
    best = one_cell(growth).maximum_yield(params)
    assert best["catch"] == pytest.approx(fishing * r * share * capacity, rel=2e-4)
    assert best["effort"] == pytest.approx(fishing * r, rel=1e-3)
    # Biomass is read just before each month's catch, so it is higher by half of that.
    assert best["biomass"] - best["catch"] / 24 == pytest.approx(share * capacity, rel=1e-3)


def test_one_cell_follows_the_logistic_curve_and_schaefers_parabola():
    model, params = one_cell("logistic"), TRUTH | {"log_r": np.log(2), "log_initial": np.log(0.1)}
    years = (model.times - model.times[0]) / np.timedelta64(1, "D") / 365.25
    grown = model.project(params, effort=0)["biomass"].to_numpy().ravel()
    assert grown == pytest.approx(np.exp(9) / (1 + 9 * np.exp(-2 * years)), rel=1e-12)
    curve = model.yield_curve(params | {"log_q[A]": 0}, [0, 0.5, 1.5, 3])
    assert curve["catch"].to_numpy() / np.exp(9) == pytest.approx([0, 0.375, 0.375, 0], abs=1e-3)


def test_a_yield_that_refuges_keep_rising_has_no_maximum():
    model = SurplusProduction((tag_model(), MOVEMENT | {"log_diffusion": -1, "taxis.sst[1]": 0}))
    with pytest.warns(gm.GridmoveWarning, match="no maximum"):
        assert model.maximum_yield(TRUTH | {"log_r": 6}).isna().all()


def test_the_tags_fishing_mortality_is_that_of_the_same_q():
    source = tag_model(), MOVEMENT
    known = SurplusProduction(source, step=2, months=("2001-02", "2001-12"))
    free = SurplusProduction(source, step=2, months=("2001-02", "2001-12"), catchability="estimate")
    assert set(free.names) - set(known.names) == {"log_q[A]", "log_q[B]"}
    assert known.project(TRUTH)["catch"].to_numpy() == pytest.approx(
        free.project(TRUTH)["catch"].to_numpy(), rel=1e-12
    )


def test_the_bias_correction_lowers_each_error_by_half_its_variance():
    source, params = (tag_model(), MOVEMENT), TRUTH | {"log_r": -60}
    plain, lowered = (
        SurplusProduction(source, bias_correction=x).simulate(params, 1)[1]["biomass"][1].to_numpy()
        for x in (False, True)
    )
    assert np.log(plain / lowered) == pytest.approx(np.exp(-1.8) * 90 / 365.25 / 2)


def test_on_a_mesh_the_stock_spreads_by_the_full_diffusion_matrix():
    tags = tag_model(15, 15, 4, "A", metric="flat")
    grid, mesh = tags.grid, Mesh.from_grid(tags.grid)
    patch = 1e-12 + (np.hypot(grid.lon - 15, grid.lat - 35) < 1)
    source = tags, MOVEMENT | {"taxis.sst[1]": 0}
    model = SurplusProduction(source, mesh=mesh, anisotropy=TILTED, capacity=patch)
    biomass = model.project(TRUTH | {"log_r": -60}, effort=0)["biomass"].to_numpy()
    before, after = (np.cov(mesh.nodes.T, aweights=b, bias=True) for b in biomass)
    assert after - before == pytest.approx(2 * np.exp(1.5) * TILTED * 90 / 365.25, rel=1e-2)


def test_on_many_cells_the_series_and_its_small_sketch_match_the_dense_exponential():
    model = SurplusProduction((tag_model(12, 10, 7), MOVEMENT | {"log_diffusion": 4}), step=6)
    exact = np.linalg.multi_dot([expm(rates.toarray()) for rates in model._steps[0]])
    assert matrix(model._steps[0]) == pytest.approx(exact, rel=1e-8)
    rows, transport = np.random.default_rng(0).random((2, 120)), Transport(model._steps)
    last = expm(model._steps[1][0].toarray())
    moved, back = transport.move(rows), transport.move(rows, forward=False)
    assert moved == pytest.approx(np.array([rows[0] @ exact, rows[1] @ last]), rel=1e-10)
    assert back == pytest.approx(np.array([exact @ rows[0], last @ rows[1]]), rel=1e-10)
    origin, destination = Sketch(model._steps, model.grid.area, 0.003).factors[0]
    assert origin.shape[1] < 20
    assert np.linalg.norm(origin @ destination.T - exact, 2) < 0.004


@given(st.floats(1.05, 1.95), st.floats(-6, 2), st.floats(-3, 3), st.floats(-1, 1))
def test_the_tweedie_density_is_a_poisson_sum_of_gammas(power, log_dispersion, log_mean, off):
    dispersion, mean = np.exp([[log_dispersion], [log_mean]])
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    y, hauls = mean * np.exp(off), np.arange(1, 4 * rate[0] + 200)
    terms = stats.poisson.logpmf(hauls, rate) + stats.gamma.logpdf(y, hauls * shape, scale=scale)
    value = tweedie.misfit(y, np.log(mean), dispersion, power).value[0]
    value += tweedie.normaliser(y, dispersion, power)
    assert value == pytest.approx(-np.logaddexp.reduce(terms), rel=1e-8, abs=1e-7)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"step": 5}, "months in a step"),
        ({"growth": "ricker"}, "'logistic', 'gompertz'"),
        ({"months": ("2000-01", "2001-06")}, "from 2001-01 to 2001-12"),
        ({"anisotropy": TILTED}, "needs mesh"),
        ({"capacity": [1, 2]}, "each of the 6 sea cells"),
        ({"effort": "effort.csv"}, "catchability='estimate'"),
        ({"effort": "effort.csv", "catchability": "estimate"}, "read_effort"),
        ({"mesh": Mesh([[0, 20], [6, 20], [0, 24]], [[0, 1, 2]])}, "metric='sphere'"),
        ({"mesh": Mesh([[0, 20], [9, 20], [0, 24]], [[0, 1, 2]], metric="sphere")}, "Node 1"),
        ({"mesh": Mesh([[0, 20], [6, 20], [0, 24]], [[0, 1, 2]], metric="sphere")}, "outside the"),
    ],
)
def test_bad_settings_are_refused(keywords, words):
    with pytest.raises(gm.InputError, match=words):
        SurplusProduction((tag_model(), MOVEMENT), **keywords)


def test_a_mesh_with_negative_rates_is_refused():
    tags = tag_model()
    mesh = Mesh.from_grid(tags.grid, "northwest")
    with pytest.raises(gm.InputError, match="negative rates"):
        SurplusProduction((tags, MOVEMENT), mesh=mesh, anisotropy=TILTED)
