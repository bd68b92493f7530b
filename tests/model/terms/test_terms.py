"""Terms against generators written out from the model's formulas."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

import gridmove as gm
from gridmove.model.rates.maps import Maps
from gridmove.model.rates.movement import MovementRates, lattice_of
from gridmove.model.settings import from_settings, to_settings
from tests.studies import differences, quietly, small_model, small_tags

BASE = small_model()
GRID, FIELDS, EFFORT = BASE.grid, BASE.fields, BASE.mortality.effort
BOXES = {"A": (170, 5, 180, 22.5), "B": (180, 5, -167.5, 22.5)}
AREAS, HALVES, MOODS = gm.Regions(BOXES), gm.Seasons(2), gm.Behaviours(3)
MARCH, AUGUST = 602, 607
EAST = (GRID.lon % 360 > 180) * 1.0


def values(model, seed=0, size=0.3):
    theta = np.random.default_rng(seed).normal(0, size, len(model.names))
    theta[model.names.index("log_diffusion")] += 4
    theta[[name.startswith("log_q") and "." not in name for name in model.names]] -= 3
    return pd.Series(theta, model.names)


def maps(model, p, month):
    return {k: x[..., 0, :] for k, x in Maps(model, np.array([month]))(p.to_numpy()).items()}


def field(name, month):
    return FIELDS[name].values[FIELDS[name].index(month)]


def rich(**changes):
    terms = dict(
        taxis=[gm.Spline("sst", [22, 25, 28], by=[AREAS, MOODS]), gm.Surface(5)],
        diffusion=[MOODS, AREAS, gm.Spline("sst", [22, 28], times="uo"), gm.Anisotropy()],
        advection=[gm.Currents("uo", "vo", by=MOODS), gm.Drift(by=[AREAS, HALVES]), gm.Surface(3)],
        mortality=gm.Mortality(
            EFFORT, catchability=[MOODS, gm.Surface(4, by=HALVES)], natural=[[AREAS, MOODS]]
        ),
    )
    return gm.Model(GRID, FIELDS, **(terms | changes))


def test_crossed_groups_each_take_their_own_parameter():
    model = gm.Model(GRID, diffusion=[AREAS, HALVES], advection=gm.Drift(by=[AREAS, HALVES]))
    p = values(model)
    for month, season in ((MARCH, 0), (AUGUST, 1)):
        found = maps(model, p, month)
        log_d = p["log_diffusion.region[B]"] * EAST + p["log_diffusion.season[1]"] * season
        assert np.log(found["diffusion"]) == pytest.approx(p["log_diffusion"] + log_d)
        for way, drift in zip(("east", "north"), found["drift"], strict=True):
            a, b = (p[f"drift.{way}.region[{name}].season[{season}]"] for name in "AB")
            assert drift == pytest.approx(np.where(EAST, b, a))
    assert model.descriptions["log_diffusion.season[1]"].endswith("Jan to Jun to Jul to Dec")


def test_a_list_within_a_list_frees_every_combination():
    model = gm.Model(GRID, diffusion=[[AREAS, HALVES]])
    p = values(model)
    west, east = (p[f"log_diffusion.region[{name}].season[1]"] for name in "AB")
    found = np.log(maps(model, p, AUGUST)["diffusion"])
    assert len(p) == 4 and found == pytest.approx(p["log_diffusion"] + np.where(EAST, east, west))


def test_splines_of_latitude_and_scaled_by_a_field():
    terms = [gm.Spline("lat", [5, 12, 23]), gm.Spline("sst", [20, 30], times="uo")]
    model = gm.Model(GRID, FIELDS, diffusion=terms)
    p = values(model)
    curve = CubicSpline([5, 12, 23], [0, *p.filter(like="lat")], bc_type="natural")
    line = p["log_diffusion.sst:uo[1]"] * (field("sst", MARCH) - 20) / 10 * field("uo", MARCH)
    found = np.log(maps(model, p, MARCH)["diffusion"])
    assert found == pytest.approx(p["log_diffusion"] + curve(GRID.lat) + line)


def test_natural_mortality_takes_terms_beside_a_curve():
    mortality = gm.Mortality(EFFORT, natural=[gm.Lorenzen(50), AREAS, HALVES], shedding=0.1)
    model = gm.Model(GRID, mortality=mortality)
    p = values(model)
    dead = GRID.n_cells + model.absorbing_states.index("dead")
    found = model.generator(p, "2020-08", length=25).toarray()[: GRID.n_cells, dead]
    logs = p["log_M"] + p["log_M.season[1]"] + p["log_M.region[B]"] * EAST
    assert found == pytest.approx(2 * np.exp(logs))


def test_drift_points_to_true_east_on_a_projected_grid():
    grid = gm.Grid.from_bounds(
        x=(500, 1500), y=(-2000, -1000), step=250, crs="EPSG:3413", land=None
    )
    model = gm.Model(grid, advection=gm.Drift())
    p = pd.Series({"log_diffusion": 9.0, "drift.east": 100.0, "drift.north": 0.0})
    drift = maps(model, p, MARCH)["drift"]
    step = np.subtract(grid.to_xy(grid.lon + 1e-5, grid.lat), grid.to_xy(grid.lon, grid.lat))
    assert drift == pytest.approx(100 * step / np.hypot(*step), abs=0.01)


@given(st.integers(0, 1000))
def test_the_adjoint_matches_differences_along_any_direction(seed):
    model, lattice, random = rich(), lattice_of(GRID, 3), np.random.default_rng(seed)
    rates = MovementRates(model, lattice, np.arange(599, 609), np.zeros(10))
    theta, way = values(model, seed).to_numpy(), random.normal(size=len(model.names))
    weights = random.normal(size=rates.forward(theta).shape)
    slope = rates.adjoint(weights) @ way
    found = differences(lambda t: (rates.forward(theta + t * way) * weights).sum(), [0.0])
    assert slope == pytest.approx(found[0], rel=1e-6, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_reordering_behaviours_changes_no_chance(seed):
    model, n = rich(), GRID.n_cells

    def chances(theta):
        start = np.zeros(3 * n + len(model.absorbing_states))
        start[20 : 3 * n : n] = np.exp(model.log_shares(theta))
        end = start @ expm(model.generator(theta, "2020-03").toarray() / 12)
        return np.append(end[: 3 * n].reshape(3, n).sum(axis=0), end[3 * n :])

    theta = values(model, seed).to_numpy()
    new = pd.Series(model.reordered(theta), model.names)
    assert 0 >= new["log_diffusion.behaviour[1]"] >= new["log_diffusion.behaviour[2]"]
    assert chances(new.to_numpy()) == pytest.approx(chances(theta), abs=1e-12)


def test_every_term_survives_its_settings():
    model = rich()
    again = from_settings(to_settings(model), {"Grid": GRID, "Fields": FIELDS, "Effort": EFFORT})
    p = values(model)
    assert again.names == model.names
    assert (again.generator(p, "2020-08") != model.generator(p, "2020-08")).nnz == 0


def test_kalman_gradient_with_mapped_terms():
    model = rich(
        taxis=[gm.Spline("sst", [22, 25, 28], by=AREAS), gm.Surface(3)],
        diffusion=[AREAS, HALVES, gm.Spline("sst", [22, 28])],
        advection=[gm.Currents("uo", "vo"), gm.Drift(by=AREAS)],
        mortality=gm.Mortality(EFFORT, catchability=AREAS),
    )
    objective = quietly(gm.Objective, model, small_tags(), engine="kalman", threads=1)
    theta = values(model, size=0.1).to_numpy()
    gradient = objective.value_and_gradient(theta)[1]
    assert gradient == pytest.approx(differences(objective.value, theta), rel=1e-4, abs=1e-5)


def test_kalman_drift_is_a_steady_current():
    speed = xr.DataArray(np.ones(GRID.shape), GRID.coords(), GRID.dims, attrs={"units": "m/s"})
    steady = gm.read_fields(xr.Dataset({"u": speed * 0.02, "v": speed * -0.01}), GRID)
    carried = gm.Model(GRID, steady, advection=gm.Currents("u", "v"))
    a_year = 365.25 * 86.4 / GRID.km_per_unit
    found = [
        quietly(gm.Objective, model, small_tags(), engine="kalman").value(theta)
        for model, theta in (
            (carried, [4.0, 1.0]),
            (gm.Model(GRID, advection=gm.Drift()), [4.0, 0.02 * a_year, -0.01 * a_year]),
        )
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-9)


def test_a_surface_is_a_matern_field_that_does_not_cross_land():
    sea = np.ones((20, 41))
    sea[:18, 20] = np.nan  # a wall with a gap at the top
    coords = {"lat": np.arange(20) - 9.5, "lon": np.arange(41) + 0.5}
    grid = gm.Grid.from_fields(xr.DataArray(sea, coords, ("lat", "lon"), "sea"), metric="flat")
    model = gm.Model(grid, diffusion=gm.Surface(300, range_km=6 * 111.195))
    use = model.uses[0]
    basis = use.term.basis(model.covariates(use, np.array([0])))[:, 0]
    assert basis @ grid.area == pytest.approx(0, abs=1e-8)
    assert (basis**2).sum(axis=0).mean() == pytest.approx(1)

    def correlation(*positions):
        a, b = basis.T[grid.locate(*np.transpose(positions)).cell]
        return a @ b / np.sqrt((a @ a) * (b @ b))

    # The Matérn correlation at a third of the range is 0.63. Leaving out the mean lowers it.
    assert correlation((9.5, -0.5), (11.5, -0.5)) == pytest.approx(0.62, abs=0.03)
    assert abs(correlation((19.5, -5.5), (21.5, -5.5))) < 0.06


def test_a_splines_penalty_is_its_squared_curvature_and_a_little_of_its_rise():
    knots, heights = np.array([20, 21, 24, 30.0]), np.array([1.0, -2, 0.5])
    matrix = gm.Spline("sst", knots, penalised=True).penalty()
    x = np.linspace(0, 1, 20001)
    bend = CubicSpline((knots - 20) / 10, [0, *heights], bc_type="natural")(x, 2)
    expected = (np.trapezoid(bend**2, x) + heights[-1] ** 2) / 10
    assert heights @ matrix @ heights == pytest.approx(expected, rel=1e-6)
    assert gm.Spline("sst", penalised=True).knots == 10
    penalties = {x.name: len(x.places) for x in rich().penalties}
    assert penalties["drift.surface"] == 6 and penalties["log_q[OBJ].surface"] == 8


def test_cells_in_no_region_join_the_nearest_or_form_their_own():
    boxes = {"A": (170, 5, 175, 22.5), "B": (185, 5, 192.5, 22.5)}
    with pytest.warns(gm.GridmoveWarning, match="sea cells lie in no region"):
        model = gm.Model(GRID, diffusion=gm.Regions(boxes))
    assert (model.groupings[0].of_states(GRID, 1) == EAST)[GRID.lat < 7.5].all()
    rest = gm.Regions(boxes, rest="middle")
    assert ((rest.of_states(GRID, 1) == 2) == (abs(GRID.lon % 360 - 180) < 5)).all()
    assert gm.Model(GRID, diffusion=rest).names[-1] == "log_diffusion.region[middle]"


def test_a_region_that_no_fish_visits_is_named():
    row = {"release_date": "2020-01-05", "release_lon": 172, "release_lat": 10}
    row |= {"recapture_date": "2020-04-05", "recapture_lon": 176, "recapture_lat": 8}
    with pytest.warns(gm.GridmoveWarning, match="seen in the region 'B'"):
        gm.Objective(gm.Model(GRID, diffusion=AREAS), gm.read_tags(pd.DataFrame([row])))


def test_terms_that_repeat_each_other_are_named_as_undetermined():
    model = gm.Model(GRID, advection=[gm.Drift(), gm.Drift(by=AREAS)])
    fit = quietly(gm.fit, model, small_tags())
    assert set(fit.undetermined) == {name for name in model.names if name.startswith("drift")}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rich(diffusion=gm.Behaviours(2)), "both Behaviours"),
        (lambda: rich(diffusion=[AREAS, gm.Regions(BOXES)]), r"share.*region\[B\]"),
        (lambda: rich(diffusion=gm.Regions(BOXES | {"C": (175, 5, 185, 10)})), "'A' and 'C' over"),
        (lambda: rich(diffusion=gm.Regions(BOXES, rest="C")), "No cell is left"),
        (lambda: rich(taxis=HALVES), "taxis is a Seasons.*by="),
        (lambda: rich(diffusion=gm.Drift()), "can stand in advection"),
        (lambda: gm.Drift(by=[HALVES, gm.Seasons(4)]), "two groupings by season"),
        (lambda: gm.Drift(by="region"), "by is a str"),
        (lambda: gm.Behaviours(5), "2, 3 or 4"),
        (lambda: gm.Mortality(EFFORT, natural=[gm.Lorenzen(), gm.Lorenzen(9)]), "Keep one"),
        (lambda: quietly(gm.Objective, rich(), small_tags(), engine="kalman"), "Behaviours are"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(gm.InputError, match=message):
        make()
