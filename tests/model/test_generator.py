import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import gridmove as gm
from gridmove.model.rates.movement import MovementRates, lattice_of
from gridmove.model.terms.splines import spline_basis
from tests.studies import SMALL, quietly, small_model, small_tags

PARAMS = SMALL["parameters"]
SCHEMES = ["fitted", "central", "upwind"]


def natural(knots, values, x):
    spline, inside = (
        CubicSpline(knots, [0, *values], bc_type="natural"),
        np.clip(x, *knots[:: len(knots) - 1]),
    )
    return spline(inside) + spline(inside, 1) * (x - inside)


def plain_moves(model, params, month):
    """Return the rates to each side, written out cell by cell from the model's definition."""
    grid = model.grid
    sst, u, v = (
        model.fields[n].values[model.fields[n].index([month])[0]] for n in ("sst", "uo", "vo")
    )
    h = natural(SMALL["taxis_knots"], [params["taxis.sst[1]"], params["taxis.sst[2]"]], sst)
    log_d = natural(SMALL["diffusion_knots"], [params["log_diffusion.sst[1]"]], sst)
    rates, s = np.zeros((4, grid.n_cells)), grid.step_x
    cos = (lambda lat: np.cos(np.radians(lat))) if grid.metric == "sphere" else (lambda lat: 1.0)
    for i, lat in enumerate(grid.lat):
        diffusion = np.exp(params["log_diffusion"] + log_d[i])
        for side, j in enumerate(grid.neighbours[:, i]):
            axis, sign = side // 2, 1 - 2 * (side % 2)
            d, face = (s, s * cos(lat + sign * s / 2)) if axis else (s * cos(lat), s)
            ahead, behind = (
                k if k >= 0 else i for k in grid.neighbours[2 * axis : 2 * axis + 2, i]
            )
            slope = (h[ahead] - h[behind]) / (d * max((ahead != i) + 1 * (behind != i), 1))
            a = sign * (slope + params["advection"] * (u, v)[axis][i] * 31557.6 / 111.195)
            x = -a * d / diffusion
            speed = {
                "fitted": diffusion / d * x / np.expm1(x),
                "central": diffusion / d + a / 2,
                "upwind": diffusion / d + max(a, 0),
            }[model.scheme]
            rates[side, i] = 0 if j == -1 else speed * face / (s * s * cos(lat))
    return rates


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("metric", "boundary"), [("sphere", "absorb"), ("flat", "reflect")])
def test_generator_follows_the_definition(scheme, metric, boundary):
    model = small_model(scheme=scheme, metric=metric, boundary=boundary, shedding=0.03)
    q, n = model.generator(PARAMS, "2020-03").toarray(), model.grid.n_cells
    rates, neighbours = plain_moves(model, PARAMS, 602), model.grid.neighbours
    side, cell = np.nonzero(neighbours >= 0)
    np.testing.assert_allclose(q[cell, neighbours[side, cell]], rates[side, cell], rtol=1e-12)
    np.testing.assert_allclose(q.sum(axis=1), 0, atol=1e-12)
    assert not q[n:].any()
    losses = dict(zip(model.absorbing_states, q[:n, n:].T, strict=True))
    np.testing.assert_allclose(losses["dead"], np.exp(0.6))
    np.testing.assert_allclose(losses["shed"], 0.03)
    left = (rates * (neighbours == -2)).sum(axis=0)
    np.testing.assert_allclose(losses.get("left", 0), left, rtol=1e-12)
    effort = model.mortality.effort
    sets = effort.values([1], [602])[0, 0] + 0.001 * effort.mean_fished[1]
    expected = np.exp(-2.6) * sets / (31 / 365.25 * model.grid.area)
    np.testing.assert_allclose(losses["caught[OBJ]"], expected, rtol=1e-12)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("strength", [1e-3, 1.0, 40.0])
def test_adjoint_of_the_rates_matches_differences(scheme, strength):
    model = small_model(False, scheme=scheme, boundary="absorb")
    rates = MovementRates(model, lattice_of(model.grid), np.array([600, 601]), np.zeros(2))
    theta = np.array([60 * strength, 35 * strength, 4.2, 0.4, 0.3 * strength])
    weights = np.random.default_rng(0).normal(size=rates.state.moves.shape)
    steps = np.diag(1e-6 * np.abs(theta))
    value = [
        [np.sum(weights * rates.forward(theta + s * h, False)) for s in (1, -1)] for h in steps
    ]
    rates.forward(theta, False)
    expected = -np.diff(value)[:, 0] / (2 * np.diag(steps))
    np.testing.assert_allclose(rates.adjoint(weights), expected, rtol=2e-4)


@given(st.lists(st.floats(0.1, 5), min_size=1, max_size=6), st.integers(0, 99))
def test_spline_is_natural_with_straight_tails(gaps, seed):
    knots, values = np.cumsum([10, *gaps]), np.random.default_rng(seed).normal(size=len(gaps))
    x = np.linspace(0, 50, 101)
    np.testing.assert_allclose(
        values @ spline_basis(knots, x), natural(knots, values, x), atol=1e-9
    )


def test_negative_rates_name_a_step_that_works():
    with pytest.raises(gm.ParameterError, match=r"step of at most [\d.]+, or scheme='fitted'"):
        small_model(scheme="central").generator({**PARAMS, "log_diffusion": 1.0}, "2020-03")


def test_an_eastward_current_points_east_on_a_projected_grid():
    crs = "+proj=laea +lat_0=70 +lon_0=0"
    grid = gm.Grid.from_bounds(lon=(40, 50), lat=(68, 72), step=50, crs=crs, land=None)
    lon, lat = np.arange(10.0, 80), np.arange(55.0, 85)
    ones = np.ones((len(lat), len(lon)))
    data = {"u": (("lat", "lon"), 0.1 * ones), "v": (("lat", "lon"), 0 * ones)}
    fields = gm.read_fields(xr.Dataset(data, {"lon": lon, "lat": lat}), grid)
    model = gm.Model(grid, fields, advection=gm.Currents("u", "v"))
    q = model.generator({"log_diffusion": 12, "advection": 1}, "2020-01").toarray()
    i = np.flatnonzero((grid.neighbours >= 0).all(axis=0))[20]
    x, y = grid.x[grid.columns], grid.y[grid.rows]
    velocity = np.array([q[i] @ x, q[i] @ y])
    assert np.hypot(*velocity) == pytest.approx(3155.76)  # km a year
    lon, lat = grid.to_lonlat(*(np.array([x[i], y[i]]) + velocity / 3000))
    assert lon > grid.lon[i]
    assert abs(lat - grid.lat[i]) < 0.02 * (lon - grid.lon[i])


def test_counted_knots_follow_the_tags():
    model = small_model(taxis_knots=3)
    with pytest.warns(gm.GridmoveWarning, match="No tags have placed"):
        model.generator(PARAMS, "2020-03")
    placed = quietly(gm.Objective, model, small_tags()).model
    assert len(placed.taxis[0].knots) == 3
    with pytest.warns(gm.GridmoveWarning, match="No tags have placed"):  # the model is unchanged
        model.generator(PARAMS, "2020-03")
    estimate = pd.Series(PARAMS)
    estimate.attrs["knots"] = placed.placed_knots
    assert (model.generator(estimate, "2020-03") != placed.generator(PARAMS, "2020-03")).nnz == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: gm.Model(m.grid, m.fields, taxis=gm.Spline("ssst")), "sst"),
        (lambda m: gm.Model(m.grid, taxis=gm.Spline("sst")), "no fields"),
        (lambda m: gm.Model(m.grid, m.fields, taxis="sst"), "gm.Spline"),
        (lambda m: gm.Model(m.grid, m.fields, taxis=[gm.Spline("sst")] * 2), "share"),
        (lambda m: gm.Model(m.grid, scheme="centred"), "'central'"),
        (lambda m: gm.Model(m.grid, max_years=0), "max_years"),
        (
            lambda m: gm.Model(gm.Grid.from_bounds((0, 9), (0, 9), land=None), m.fields),
            "another grid",
        ),
        (lambda m: gm.Mortality(m.mortality.effort, tag_loss=45), "tag_loss"),
        (lambda m: gm.Mortality("effort.csv"), "read_effort"),
        (lambda m: gm.Spline("sst", knots=[25, 20]), "rising"),
        (lambda m: gm.Spline("sst", knots=1), "knots"),
        (lambda m: m.generator({"log_M": 1}, "2020-03"), "lack"),
        (lambda m: m.generator(PARAMS, "1999-01"), "1999-01"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(gm.InputError, match=message):
        make(small_model())
