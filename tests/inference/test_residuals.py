from dataclasses import fields, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.linalg import expm

import gridmove as gm
from gridmove import residuals
from gridmove.inference.diagnostics.quantiles import Positions
from tests.studies import SMALL, quietly, small_fit, small_model, study

PARAMS = {**SMALL["parameters"], "log_q[NOA]": -0.5, "log_q[OBJ]": 0.0}
RELEASES = pd.DataFrame(
    {
        "release_date": ["2019-11-03", "2019-12-20", "2020-01"],
        "release_lon": [178.75, -176.25, 173.75],
        "release_lat": [8.75, 13.75, 16.25],
        "count": 2500,
    }
)


def held(model, params, tags=None, tracks=None, **keywords):
    """Return a fit whose estimates are these."""
    tags = None if tags is None else gm.read_tags(tags)
    tracks = None if tracks is None else gm.read_tracks(tracks)
    fixed = {k: v for k, v in params.items() if k in (*model.names, "log_track_sd")}
    return quietly(gm.fit, model, tags, tracks, fixed=fixed, threads=1, **keywords)


def fished(recapture_sd=0.0, boundary="reflect", **options):
    model = small_model(boundary=boundary)
    mortality = replace(model.mortality, effort_floor=0.1, shedding=0.3, **options)
    return replace(model, mortality=mortality, recapture_sd=recapture_sd)


@cache
def plain():
    model = fished(tag_loss={"NOA": 0.1, "OBJ": 0.5})
    return model, gm.simulate(model, PARAMS, RELEASES, seed=1).tags


def assert_calibrated(result):
    tests = result.tests
    assert (tests["n"] > 300).all()
    assert (tests["p"] > 0.002).all(), tests
    assert (abs(tests["sd"] - 1) < 3.5 / np.sqrt(2 * tests["n"])).all(), tests
    for table in (result.by_time, result.by_fleet, result.by_region, result.by_cohort):
        if len(z := table["pearson"][table["expected"] > 5]):
            assert stats.chi2.sf((z**2).sum(), len(z)) > 0.002, table


def test_quantiles_and_expected_returns_match_the_dense_exponential():
    model = small_model(tag_loss=0.25, mixing_days=4, max_years=0.01, boundary="absorb")
    start = {"release_date": "2020-03-01", "release_lon": 178.75, "release_lat": 8.75}
    caught = {"recapture_date": "2020-03-20", "recapture_lon": -179, "recapture_lat": 11}
    tags = pd.DataFrame(
        [{**start, "count": 600}, {**start, **caught, "count": 400, "fleet": "OBJ"}]
    )
    result = residuals(held(model, PARAMS, tags))
    grid, n = model.grid, model.grid.n_cells
    q, cell = model.generator(PARAMS, "2020-03").toarray() / 365.25, grid.locate([178.75], [8.75])

    def spent(a, b):
        change = (expm(q[:n, :n] * (b - 0.5)) - expm(q[:n, :n] * (a - 0.5)))[cell.cell[0]]
        return 0.75 * np.linalg.solve(q[:n, :n].T, change)[:, None] * q[:n, n : n + 2]

    where, x, y = spent(19, 20)[:, 1], grid.x[grid.columns], grid.lat
    limits = {
        "z_time": np.array([spent(5, 19).sum(), spent(5, 20).sum()]) / spent(5, 31).sum(),
        "z_lon": np.array([where[x < 180].sum(), where[x < 182.5].sum()]) / where.sum(),
        "z_lat": np.array([where[y < 10].sum(), where[y < 12.5].sum()]) / where.sum(),
    }
    assert len(result.recaptures) == 400
    for name, (low, high) in limits.items():
        u = (stats.norm.cdf(result.recaptures[name]) - low) / (high - low)
        assert 0 < u.min() < 0.02 and 0.98 < u.max() < 1
    expected = 1000 * spent(5, 31) / (1 - spent(0.5, 5).sum())
    np.testing.assert_allclose(result.by_fleet["expected"], expected.sum(axis=0), rtol=1e-9)
    for table in (result.by_time, result.by_region, result.by_cohort):
        assert table["expected"].sum() == pytest.approx(expected.sum(), rel=1e-9)
        assert table["observed"].sum() == pytest.approx(400)


def test_the_true_model_passes_and_a_false_one_does_not():
    model, tags = plain()
    assert_calibrated(residuals(held(model, PARAMS, tags)))
    wrong = residuals(held(model, {**PARAMS, "advection": 3.0, "log_M": 2.0}, tags)).tests
    assert (wrong["p"] < 1e-4).all()


def test_months_ranges_and_gaps():
    model, tags = plain()
    model, random = replace(model, mixing_days=0), np.random.default_rng(2)
    tags = tags.assign(recaptured=tags["fleet"].notna())
    quarter = pd.to_datetime(tags["recapture_date"]).dt.to_period("Q")
    monthly = tags.assign(recapture_date=tags["recapture_date"].str[:7])
    ranged = tags.assign(
        recapture_date=quarter.dt.start_time, recapture_date_end=quarter.dt.end_time.dt.floor("D")
    )
    assert_calibrated(residuals(held(model, PARAMS, ranged)))
    for columns in (["recapture_date"], ["recapture_lon", "recapture_lat"], ["fleet"]):
        monthly.loc[random.random(len(tags)) < 0.3, columns] = np.nan
    result = residuals(held(model, PARAMS, monthly))
    assert_calibrated(result)
    table = result.recaptures
    assert table["z_time"].isna().equals(table["date"].isna())
    assert table["z_lat"].isna().equals(table["lat"].isna())
    assert result.by_fleet["observed"].sum() == (table["fleet"] != "").sum() < len(table)


def test_movement_only_with_an_open_edge():
    model = small_model(False, boundary="absorb", max_years=0.4)
    tags = gm.simulate(model, PARAMS, RELEASES, seed=3).tags
    result = residuals(held(model, PARAMS, tags), regions={"east": (180, 5, -167.5, 22.5)})
    assert_calibrated(result)
    assert list(result.tests.index) == ["recapture lon", "recapture lat"]
    assert result.by_region["observed"][0] == (result.recaptures["lon"] < 0).sum()
    assert result.by_time.empty and result.by_fleet.empty and result.fixes.empty


def test_conditional_lengths_and_programmes():
    options = {
        "natural": gm.LengthClasses([30, 55, 100]),
        "selectivity": gm.LengthClasses([30, 55, 100]),
        "growth": gm.VonBertalanffy(linf=85, k=0.8),
        "tag_loss": {"a": 0.1, "b": 0.6},
        "tag_loss_by": "programme",
    }
    model = replace(fished(**options), taxis=None, diffusion=gm.LengthClasses([30, 50, 100]))
    params = dict(zip(model.names, [3.5, 1.0, 0.3, 1.2, -0.5, -1.5, 0, -1, 0.5], strict=True))
    releases = pd.concat(
        [RELEASES.assign(release_length=x, programme=p) for x, p in ((40, "a"), (60, "b"))]
    )
    tags = gm.simulate(model, params, releases.assign(count=1000), seed=4).tags
    result = residuals(held(model, params, tags))
    assert_calibrated(result)
    assert len(result.by_cohort) == 6
    model = replace(model, mortality=replace(model.mortality, conditional=True))
    result = residuals(held(model, params, tags[tags["fleet"].notna()]))
    assert_calibrated(result)
    assert result.by_fleet["expected"].sum() == pytest.approx(len(result.recaptures))


def test_errors_of_position():
    model = fished(recapture_sd=gm.Estimated(3.0))
    params = {**PARAMS, "log_recapture_sd": np.log(3.0)}
    tests = residuals(held(model, params, gm.simulate(model, params, RELEASES, seed=5).tags)).tests
    assert (tests["p"] > 0.002).all()


def test_candidates_are_drawn_by_weight_times_probability():
    model, start = fished(), {**RELEASES.iloc[0], "count": 2000}
    rows = [
        {**start, "recapture_date": date, "recapture_lon": lon, "recapture_lat": 9, "fleet": "OBJ"}
        for date, lon in (("2020-01-05", 178), ("2020-02-10", 176))
    ]
    alone = [
        held(replace(model, mixing_days=0), PARAMS, pd.DataFrame([r]).assign(count=1)) for r in rows
    ]
    chances = np.array([0.3, 0.7]) * np.exp([-fit.nll for fit in alone])
    both = pd.DataFrame(rows).assign(tag_id="A", candidate_weight=[0.3, 0.7])
    result = residuals(held(model, PARAMS, both))
    first = chances[0] / chances.sum()
    assert len(result.recaptures) == 2000
    assert stats.binomtest(int((result.recaptures["lon"] == 178).sum()), 2000, first).pvalue > 0.01
    assert result.by_time.set_index("months_at_liberty")["observed"][2] == pytest.approx(
        2000 * first
    )


@pytest.mark.parametrize("mortality", [True, False])
def test_tracks_are_white_one_step_ahead(mortality):
    model, params = fished() if mortality else small_model(False), {**PARAMS, "log_track_sd": -0.5}
    archival = RELEASES.assign(count=35 if mortality else 6)
    tracks = gm.simulate(model, params, tracks=archival, seed=6, fix_days=6).tracks
    result = residuals(held(model, params, tracks=tracks))
    assert_calibrated(result)
    assert abs(result.fixes["z_lon"].autocorr()) < 3 / np.sqrt(len(result.fixes))
    assert result.recaptures.empty
    assert (
        residuals(held(model, {**params, "log_track_sd": 1}, None, tracks)).tests["sd"] < 0.8
    ).all()


def test_a_wild_fix_is_flagged_and_the_filter_goes_on():
    model = gm.Model(gm.Grid.from_bounds(lon=(0, 60), lat=(-3, 3), step=1, land=None))
    dates = pd.date_range("2020-01-01", periods=5)
    track = pd.DataFrame({"date": dates, "lon": [5.5, 5.5, 45.5, 45.5, 45.5], "lat": 0.5})
    fit = held(model, {"log_diffusion": 3.0}, tracks=track.assign(tag_id="A", sd=0.1))
    z = residuals(fit).fixes["z_lon"]
    assert z[1] > 7 and (z.drop(1).abs() < 3).all()


@pytest.mark.parametrize(
    "bounds",
    [
        {"lon": (-180, 180), "lat": (-20, 20), "step": 4},
        {"lon": (170, -170), "lat": (0, 20), "step": 200, "crs": "EPSG:3832"},
    ],
)
def test_round_the_globe_and_on_a_projection(bounds):
    model = gm.Model(gm.Grid.from_bounds(**bounds, land=None), max_years=0.5)
    params = {"log_diffusion": np.log(60 * (111 / model.grid.km_per_unit) ** 2)}
    tags = gm.simulate(model, params, RELEASES[:1], seed=7).tags
    result = residuals(held(model, params, tags))
    assert_calibrated(result)
    assert result.recaptures["z_lon"].corr(result.recaptures["lon"] % 360) > 0.7


def test_a_kalman_fit_is_judged_by_the_fitted_scheme():
    model, tags = plain()
    kalman = held(replace(model, scheme="upwind"), PARAMS, tags[:200], engine="kalman")
    expected = residuals(held(model, PARAMS, tags[:200])).recaptures
    pd.testing.assert_frame_equal(residuals(kalman).recaptures, expected)


def test_a_seed_repeats_after_saving(tmp_path):
    small_fit().save(tmp_path / "fit.nc")
    first, again = (residuals(f, seed=3) for f in (small_fit(), gm.load_fit(tmp_path / "fit.nc")))
    for table in fields(first):
        pd.testing.assert_frame_equal(
            getattr(first, table.name), getattr(again, table.name), check_exact=True
        )
    other = residuals(small_fit(), seed=4)
    assert not other.recaptures.equals(first.recaptures)
    assert other.by_time.equals(first.by_time)
    assert "recapture time" in repr(first)


def test_bad_arguments_are_named():
    with pytest.raises(gm.InputError, match=r"result of gm\.fit"):
        residuals(small_model())
    with pytest.raises(gm.InputError, match="seed is -1"):
        residuals(small_fit(), seed=-1)


@given(st.floats(-2, 8), st.floats(0.05, 4))
def test_a_noisy_report_has_the_quantile_of_cell_plus_error(x, sd):
    grid, mass = gm.Grid.from_bounds(lon=(0, 6), lat=(0, 2), step=2, land=None), [0.2, 0.7, 0.1]
    one, j = np.ones(1), np.zeros(1, dtype=int)
    positions = Positions(grid, x * one, one, np.full((2, 1), sd), j - 1, one)
    positions.add(j, np.array([mass]))
    parts = [integrate.quad(lambda v: stats.norm.cdf(x, v, sd) / 2, a, a + 2)[0] for a in (0, 2, 4)]
    z = positions.residuals(j, np.zeros((2, 1)))[0, 0]
    assert stats.norm.cdf(z) == pytest.approx(np.dot(mass, parts), abs=1e-7)


@pytest.mark.parametrize("mortality", [True, False])
def test_tracks_beside_tags_that_never_came_back(mortality):
    model, params = fished() if mortality else small_model(False), {**PARAMS, "log_track_sd": 0.0}
    archival = RELEASES.assign(count=2)
    tracks = gm.simulate(model, params, tracks=archival, seed=8, track_days=20, fix_days=5).tracks
    data = gm.read_tags(archival), gm.read_tracks(tracks)
    fit = quietly(gm.fit, model, *data, fixed={name: params[name] for name in model.names})
    result = residuals(fit)
    assert result.recaptures.empty and result.fixes["z_lon"].notna().all()
    assert (result.by_region["expected"].sum() > 0) == mortality
    assert not fit.checks["message"].str.contains("could not be made").any()


def test_the_real_skipjack_tags(shared_data):
    model, tags, expected = study(shared_data / "ssap-skipjack", max_years=0.3)
    fit = quietly(gm.fit, model, tags, fixed=expected["estimate"])
    table = residuals(fit).recaptures
    assert len(table) == fit.audit.counts["used"]
    assert table["z_lon"].notna().equals(table["lon"].notna())
    assert table["z_time"].notna().equals(table["date"].notna())


def test_the_expected_returns_of_the_real_skipjack_add_up_to_those_observed(shared_data):
    model, tags, expected = study(shared_data / "ssap-skipjack")
    result = residuals(quietly(gm.fit, model, tags, fixed=expected["corrected"]["estimate"]))
    assert len(result.recaptures) == expected["audit"]["used"]
    assert result.by_cohort["expected"].sum() == pytest.approx(3296, rel=0.02)
