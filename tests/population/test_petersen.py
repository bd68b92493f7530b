from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.integrate import simpson
from scipy.special import expit, logsumexp

import gridmove as gm
from gridmove.data.logbooks.catch import read_catch
from gridmove.population.abundance.at_large import AtLarge, TagLosses
from gridmove.population.abundance.effects import Linear, RandomWalk, SpaceTime, Spatial
from gridmove.population.abundance.laplace import Laplace
from gridmove.population.abundance.recoveries import Recoveries
from gridmove.population.abundance.spatial_petersen import petersen
from gridmove.stats.counts import FAMILIES, Counts
from gridmove.stats.gmrf.matern import Matern
from tests.population import solvers
from tests.population.fisheries import MONTHS, fishery, held_fit, square
from tests.studies import differences, quietly

FLAT = {"time": False, "space": False, "space_time": False}


@cache
def moving(columns, rows):
    return held_fit(gm.Model(square(columns, rows)), {"log_diffusion": 2.0})


def tags_of(released, *recovered, **columns):
    """Return tags from one release, and recoveries given as (count, date, lon, fleet)."""
    rows = [(released - sum(row[0] for row in recovered), None, None, None), *recovered]
    table = pd.DataFrame(rows, columns=["count", "recapture_date", "recapture_lon", "fleet"])
    table["recapture_lat"] = 0 * table["recapture_lon"].astype(float) + 1
    release = {"release_date": "2020-01-02", "release_lon": 1, "release_lat": 1}
    return gm.read_tags(table.assign(**release | columns))


def catch_of(fit, months, amount=500, units="fish"):
    table = pd.DataFrame({"date": months}).assign(lon=1, lat=1, fleet="A", catch=amount)
    return read_catch(table, fit.model.grid, units=units)


def one_cell(tags, months=("2020-03",), **keywords):
    fit = moving(1, 1)
    return quietly(petersen, fit, tags, catch_of(fit, list(months)), **{"M": 0, **keywords})


def test_one_cell_gives_the_classic_estimate_and_months_without_tags_give_none():
    result = one_cell(tags_of(1000, (40, "2020-03-10", 1, "A")))
    empty, last = result.totals.iloc[0], result.totals.iloc[-1]
    assert last["estimate"] == pytest.approx(1000 * 500 / 40, rel=1e-6)
    assert result.maps["biomass"][-1].item() == pytest.approx(1000 * 500 / 40, rel=1e-6)
    assert last["log_se"] == pytest.approx(40**-0.5, rel=0.1)
    assert np.isnan(empty["estimate"]) and (empty["lower"], empty["upper"]) == (0, np.inf)
    assert "2 of 3 months" in result.notes[0] and "12,500 fish" in repr(result)


def test_losses_and_earlier_recoveries_are_taken_off():
    early, unlogged, strange = (
        (30, "2020-01-05", 1, "A"),
        (50, "2020-02-10", 1, "A"),
        (20, "2020-03-01", 1, "Z"),
    )
    tags = tags_of(1000, early, unlogged, strange, (40, "2020-03-10", 1, None))
    result = one_cell(tags, tag_loss=0.2)
    assert result.totals["estimate"].iloc[-1] == pytest.approx((800 - 30 - 50) * 500 / 40)
    assert list(result.audit["status"][1:]) == ["early", "unmatched", "unmatched", "used"]
    assert "70 of 110 recoveries are not counted" in result.notes[0]

    dying = one_cell(tags_of(1000, (40, "2020-03-10", 1, "A")), M=1.5, shedding=0.5)
    survival = np.exp(-2 * np.linspace(58.5, 89.5, 999) / 365.25).mean()
    assert dying.totals["estimate"].iloc[-1] == pytest.approx(12_500 * survival, rel=1e-4)


def test_recoveries_that_cannot_be_placed_do_not_inflate_the_estimate():
    rows = (20, "2020-03-10", 1, "A"), (10, None, 1, "A"), (10, "2020-03-10", None, "A")
    assert one_cell(tags_of(1000, *rows)).totals["estimate"].iloc[-1] == pytest.approx(12_500)


def test_recaptures_dated_by_month_make_the_window_whole_months():
    tags = tags_of(
        1000, (20, "2020-01", 1, "A"), (5, "2020-01-30", 1, "A"), (39, "2020-02", 1, "A")
    )
    result = one_cell(tags, ["2020-01", "2020-02"], time=False)
    np.testing.assert_allclose(result.totals["estimate"], [np.nan, 975 * 500 / 39])


def test_water_that_no_tag_can_reach_is_left_out():
    grid = square(3, 1)
    grid = replace(grid, sea=np.array([[True, False, True]]))
    fit, tags = (
        held_fit(gm.Model(grid), {"log_diffusion": 2.0}),
        tags_of(1000, (40, "2020-03-10", 1, "A")),
    )
    regions = {"all": (0, 0, 7.5, 2.5), "pond": (5, 0, 7.5, 2.5)}
    result = quietly(petersen, fit, tags, catch_of(fit, ["2020-03"]), M=0, regions=regions)
    np.testing.assert_allclose(result.average()["estimate"], [12_500, np.nan], rtol=0.02)
    assert result.totals["upper"].iloc[-1] == np.inf and "no path by sea" in result.notes[-1]


def test_a_reloaded_kalman_fit_serves(tmp_path):
    tags, plain = tags_of(1000, (40, "2020-03-10", 1, "A")), moving(3, 3)
    quietly(gm.fit, plain.model, tags, engine="kalman", fixed={"log_diffusion": 2.0}).save(
        tmp_path / "fit.nc"
    )
    one, other = (
        quietly(petersen, fit, tags, catch_of(fit, ["2020-03"]), M=1, **FLAT)
        for fit in (gm.load_fit(tmp_path / "fit.nc"), plain)
    )
    pd.testing.assert_frame_equal(one.totals, other.totals)


@pytest.mark.parametrize("by", ["fleet", "programme"])
def test_tags_at_large_match_dense_exponentials_with_length_structure(by):
    plain, table = fishery()
    classes = gm.LengthClasses([0, 50, 99])
    losses = dict(zip("AB" if by == "fleet" else "pq", (0.1, 0.4), strict=True))
    mortality = replace(
        plain.model.mortality,
        natural=classes,
        selectivity={"A": classes},
        tag_loss=losses,
        tag_loss_by=by,
    )
    grid = replace(plain.model.grid, boundary="absorb")
    mortality = replace(mortality, effort=gm.read_effort(table, grid))
    model = gm.Model(grid, diffusion=classes, mortality=mortality, mixing_days=40)
    theta = np.array([2, 0.7, 0.5, -0.5, -2, -1.5, -3])
    fit = held_fit(model, dict(zip(model.names, theta, strict=True)))
    tags = pd.DataFrame({"release_length": [40, 60], "programme": ["p", "q"], "count": [100, 300]})
    tags = gm.read_tags(tags.assign(release_date="2020-01-02", release_lon=1, release_lat=1))
    catch, rates = read_catch(table, grid, units="t"), TagLosses(fit, None, None, None)
    found = AtLarge(rates, Recoveries(fit, tags, catch, True), 40).expected(theta)

    expected = np.zeros((3, grid.n_cells))
    for length, fish, m, selected in ((40, 100, 0.5, 1), (60, 300, -0.5, np.exp(0.5))):
        q = replace(model, mortality=None).generator(theta[:2], MONTHS[0], length).toarray()
        q = q[:-1, :-1] - (np.exp(m) + 0.5) * np.eye(grid.n_cells)
        kept = [0.9, 0.6] if by == "fleet" else [0.9 if length == 40 else 0.6] * 2
        for t, (first, last, days) in {1: (40.5, 58.5, 29), 2: (58.5, 89.5, 31)}.items():
            times = np.linspace(first, last, 21)
            p = simpson([linalg.expm(q * day / 365.25)[0] for day in times], x=times, axis=0)
            a, b = catch.values([0, 1], [catch.first_month + t])[:, 0]
            expected[t] += fish * p / days * (a * selected * kept[0] + b * kept[1])
    np.testing.assert_allclose(found[:3], expected, rtol=1e-5)


def log_pmf(family, y, mean, values):
    zero = expit(values[-1]) if "zero" in family else 0.0
    mean = mean / (1 - zero)
    if "binomial" in family:
        pmf = stats.nbinom.pmf(y, np.exp(values[0]), 1 / (1 + mean / np.exp(values[0])))
    else:
        pmf = stats.poisson.pmf(y, mean)
    return np.log((1 - zero) * pmf + zero * (y == 0) + 1e-300)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_laplace_approximation_matches_quadrature(family):
    matern, month, cell = Matern.on_grid(square(2, 1)), np.zeros(3, int), np.array([0, 1, 1])
    counts, offset = Counts(family, np.array([60.0, 90, 0])), np.array([4.0, 4, -1])
    own = [{"log_size": 3.5, "logit_zero": -1.0}[name] for name in counts.priors]
    effects = [Linear(np.empty((0, 1, 2)), month, cell), Spatial(matern, cell)]
    model = Laplace(counts, offset, np.empty((3, 0)), effects)
    value = model.value_and_gradient(np.array([1.0, -1, *own]))[0]

    # With a flat level, only the difference between the two cells has a prior.
    spread = np.sqrt([1, -1] @ np.linalg.inv(matern.precision(1, -1).toarray()) @ [1, -1])
    x = np.linspace(-2, 2, 161)
    a, b = np.meshgrid(x, x)
    logs = stats.norm.logpdf(a - b, scale=spread)
    for y, shift, density in zip(counts.observed, offset, (a, b, b), strict=True):
        logs += log_pmf(family, y, np.exp(shift - density), own)
    assert value == pytest.approx(-logsumexp(logs) - 2 * np.log(x[1] - x[0]), abs=0.005)


def whole_model(family, solver=None):
    rng, matern = np.random.default_rng(3), Matern.on_grid(square(3, 2), solver)
    month, cell = np.nonzero(rng.random((3, 6)) < 0.7)
    covariate = rng.normal(size=(1, 3, 6))
    effects = [Linear(covariate, month, cell), RandomWalk(np.array([0, 1, 4]), month)]
    effects += [Spatial(matern, cell), SpaceTime(matern, month, cell)]
    counts = Counts(family, rng.poisson(3, len(cell)) * (rng.random(len(cell)) < 0.8) * 1.0)
    offset, errors = rng.normal(3, 0.3, len(cell)), np.full((len(cell), 1), 0.2)
    values = np.array([-1, 1.5, -0.7, 1.0, -1.2, *[0.5, -1][: len(counts.priors)]])
    return (
        Laplace(counts, offset, errors, effects, solver),
        values,
        matern,
        covariate,
        month * 6 + cell,
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_the_gradient_matches_differences(family):
    model, values = whole_model(family)[:2]
    expected = differences(lambda x: model.value_and_gradient(x)[0], values, 1e-4)
    np.testing.assert_allclose(model.value_and_gradient(values)[1], expected, atol=1e-5)


def test_the_likelihood_and_the_draws_match_dense_algebra_over_all_cells():
    model, values, matern, covariate, at = whole_model("poisson")
    lasting, passing = (
        np.linalg.inv(matern.precision(*values[k : k + 2]).toarray()) for k in (1, 3)
    )
    prior = np.kron(np.exp(-2) * np.minimum.outer([0, 1, 4], [0, 1, 4]), np.ones((6, 6)))
    prior += np.kron(np.ones((3, 3)), lasting) + np.kron(np.eye(3), passing)
    prior += 9 * np.outer(covariate, covariate) + 1e6
    precision, x, y = np.linalg.inv(prior), np.zeros(18), model.counts.observed
    for _ in range(30):
        mean = np.exp(model.offset - x[at])
        hessian = precision + np.diag(np.bincount(at, mean, 18))
        x -= np.linalg.solve(hessian, precision @ x - np.bincount(at, mean - y, 18))
    nll = -stats.poisson.logpmf(y, mean).sum() + x @ precision @ x / 2
    nll += (np.linalg.slogdet(hessian @ prior)[1] - np.log(2e6 * np.pi)) / 2
    assert model.value_and_gradient(values)[0] == pytest.approx(nll, abs=1e-4)
    centre, errors = model.sample(values, 20_000, np.random.default_rng(0))
    np.testing.assert_allclose(centre.ravel(), x, atol=0.15)
    expected = np.linalg.inv(hessian) + 0.2**2
    np.testing.assert_allclose(np.cov(errors.reshape(18, -1)), expected, atol=0.02)


@cache
def simulated():
    fit, table = fishery()
    releases = pd.DataFrame({"release_date": ["2020-01-02", "2020-03-02"], "count": 4000})
    releases = releases.assign(release_lon=1, release_lat=[1, 6])
    tags = gm.read_tags(gm.simulate(fit.model, fit.estimate, releases, seed=1).tags)
    return fit, tags, read_catch(table, fit.model.grid, units="t")


def test_a_simulated_population_is_recovered_with_a_covariate():
    fit, tags, catch = simulated()
    grid = fit.model.grid
    fields = gm.read_fields(
        pd.DataFrame({"lon": grid.lon, "lat": grid.lat, "depth": grid.lat}), grid
    )
    regions = {"tagged": (0, 0, 5, 10), "never": (10, 0, 12.5, 10)}
    options = dict.fromkeys(FLAT, True) | {"covariates": "depth", "fields": fields}
    result = quietly(petersen, fit, tags, catch, regions=regions, **options)
    tagged, never = (row for _, row in result.average().iterrows())
    assert result.converged and tagged["estimate"] == pytest.approx(8000, rel=0.1)
    assert never["upper"] / never["lower"] > 1.3 * tagged["upper"] / tagged["lower"]
    assert never["never_observed"] == pytest.approx(1)
    slope = result.parameters.loc["slope[depth]"]
    assert slope["lower"] < 0 < slope["upper"]


@pytest.mark.parametrize("solver", ["cholmod", "stand-in for 0.5"])
def test_the_solvers_agree(solver, monkeypatch):
    results = []
    for name in (solvers.use(solver, monkeypatch), "scipy"):
        model, values = whole_model("negative_binomial", name)[:2]
        draws = model.sample(values, 3, np.random.default_rng(0))
        results.append([*model.value_and_gradient(values), *draws])
    for one, other in zip(*results, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-8)


def test_a_movement_only_fit_needs_no_effort_and_a_fit_passes_on_its_doubt():
    fit, tags, catch = simulated()
    full = quietly(petersen, fit, tags, catch, **FLAT)
    bare = quietly(petersen, moving(5, 4), tags, catch, M=1, shedding=0.5, **FLAT)
    pd.testing.assert_frame_equal(full.totals, bare.totals)
    covariance = fit.covariance.copy()
    covariance.loc["log_M", "log_M"] = 0.5**2
    unsure = quietly(petersen, replace(fit, robust_covariance=covariance), tags, catch, **FLAT)
    assert (unsure.totals["log_se"] > 2 * full.totals["log_se"]).all()


def scattered(fit, seed=0, count=600, **columns):
    """Return tags from eight releases in the fished cells, as the fit's model returns them."""
    releases = pd.DataFrame({"release_lon": [1, 3, 6, 9] * 2, "release_lat": [1] * 4 + [9] * 4})
    releases = releases.assign(release_date="2020-01-02", count=count, **columns)
    return gm.simulate(fit.model, fit.estimate, releases, seed=seed).tags


def test_by_default_a_true_gradient_of_density_is_kept():
    fit, table = fishery()
    richer = np.exp(table["lon"] / 5)
    catch = read_catch(table.assign(catch=table["catch"] * richer), fit.model.grid, units="t")
    regions = {"west": (0, 0, 5, 10), "east": (5, 0, 10, 10)}
    options = {"regions": regions, "draws": 200, "time": False, "space_time": False}
    result = quietly(petersen, fit, gm.read_tags(scattered(fit)), catch, **options)
    assert result.effects["kept"].to_dict() == {"space": True}
    truth = 4 * 960 * np.exp(fit.model.grid.x[:4] / 5).reshape(2, 2).sum(axis=1)
    np.testing.assert_allclose(result.average()["estimate"], truth, rtol=0.15)


def test_by_default_clumps_widen_the_interval_and_do_not_raise_the_total():
    fit, table = fishery()
    catch, tags = read_catch(table, fit.model.grid, units="t"), scattered(fit, count=30)
    tags = gm.read_tags(tags.assign(count=20 * tags["count"]))  # schools of 20 share one fate
    options = {"regions": {"fished": (0, 0, 10, 10)}, "draws": 200}
    default = quietly(petersen, fit, tags, catch, **options)
    options |= FLAT | {"robust": False, "family": "poisson"}
    naive = quietly(petersen, fit, tags, catch, **options)
    forced = quietly(petersen, fit, tags, catch, **options | {"space_time": True})
    assert not default.effects["kept"].any()
    (middle, lower, upper, _), even = default.average().iloc[0], naive.average().iloc[0]
    assert middle == pytest.approx(even["estimate"], rel=0.03) and lower < 16 * 960 < upper
    assert np.log(upper / lower) > 3 * np.log(even["upper"] / even["lower"])
    assert forced.average()["estimate"].item() > 3 * middle


def test_months_count_in_the_average_by_their_expected_recoveries():
    fit = moving(1, 1)
    tags = tags_of(1000, (40, "2020-03-10", 1, "A"), (1, "2020-04-10", 1, "A"))
    catch = catch_of(fit, ["2020-03", "2020-04"], [500, 50])
    result = quietly(petersen, fit, tags, catch, M=0, fixed={"log_sd.time": 1.0}, family="poisson")
    np.testing.assert_allclose(result.totals["weight"][2:], np.array([500, 48]) / 548)
    mean = np.average(result.draws[0, 2:], axis=0, weights=[500, 48])
    assert result.average()["estimate"].item() == pytest.approx(np.median(mean), rel=1e-4)
    assert result.average("equal")["estimate"].item() > 1.3 * np.median(mean)


def test_behaviours_reporting_and_a_fleet_with_no_effort_leave_the_estimate_right():
    plain, table = fishery()
    mortality = replace(
        plain.model.mortality,
        other_fleets="estimate",
        reporting={"A": {"p": 0.9, "q": 0.4}, "B": 0.5, "other": 0.7},
        reporting_by=["fleet", "programme"],
        tagging_deaths={"p": 0.1, "q": 0.3},
    )
    model = replace(plain.model, diffusion=gm.Behaviours(2, switching=False), mortality=mortality)
    more = {"log_diffusion.behaviour[1]": -3, "logit_start.behaviour[1]": 0, "log_F[other]": 0}
    fit = held_fit(model, plain.estimate.to_dict() | more)
    tags = gm.read_tags(scattered(fit, count=5000, programme=["p", "q"] * 4))
    catch = read_catch(table, model.grid, units="t")
    result = quietly(petersen, fit, tags, catch, draws=200, **FLAT)
    assert result.average()["estimate"].item() == pytest.approx(20 * 960, rel=0.05)
    assert "behaviours as at release: 0.5, 0.5" in repr(result)


def test_a_fit_from_catch_serves_unless_its_density_has_lengths():
    plain, tags, catch = simulated()
    held = {"log_diffusion": 2.0, "log_M": 0.0, "log_density": 3.0}
    model = replace(plain.model, mortality=gm.Mortality.from_catch(catch, shedding=0.5))
    one, other = (
        quietly(petersen, fit, tags, catch, draws=200, **FLAT)
        for fit in (plain, held_fit(model, held))
    )
    pd.testing.assert_frame_equal(one.totals, other.totals)
    mortality = replace(model.mortality, density=gm.LengthClasses([0, 50, 99]))
    with pytest.raises(gm.InputError, match="density has length classes"):
        petersen(replace(plain, model=replace(model, mortality=mortality)), tags, catch)


def test_bad_input_is_refused_by_name():
    tags = tags_of(1000, (40, "2020-03-10", 1, "A"))
    for words, given, keywords in (
        ("Give M=", tags, {"M": None}),
        ("tag_loss is 1", tags, {"tag_loss": 1}),
        ("family is", tags, {"family": "normal"}),
        ("read_tags", tags.table, {}),
        ("no upper bound", tags_of(1000), {}),
        ("40: its fleet logged no catch", tags, {"months": ["2020-02", "2020-04"]}),
        ("after the catch table ends", tags, {"months": ["2019-02"]}),
        ("more tags were recovered", tags_of(1000, (600, "2020-03-10", 1, "A")), {}),
        ("need fields=", tags, {"covariates": ["sst"]}),
    ):
        with pytest.raises(gm.InputError, match=words):
            one_cell(given, **keywords)
