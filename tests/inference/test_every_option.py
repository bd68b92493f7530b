"""Results of a model with every option at once, against dense exponentials."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.special import ndtri

import gridmove as gm
from gridmove.inference.forecast.mix import steady_shares
from tests.inference.known_fits import at_sea
from tests.inference.rich import (
    BOXES,
    DEATHS,
    Dense,
    N,
    day,
    released,
    reporting,
    rich,
    shares,
)
from tests.studies import quietly

AREAS, START = gm.Regions(BOXES), day("2020-01-04 12:00")
FISH = ["caught[A]", "caught[B]", "caught[other]", "dead", "left"]


@cache
def dense(*fates):
    return Dense(rich(), fates or None)


def members():
    return np.array([rich().model.grid.lon < 2, rich().model.grid.lon > 2])


def even():
    weights = members() * rich().model.grid.area
    return weights / weights.sum(axis=1, keepdims=True)


def summed(p):
    return p[: 2 * N].reshape(2, N).sum(axis=0)


def february(fate):
    return np.mean([dense().rate(time, fate) for time in range(33, 62)], axis=0).reshape(2, N)


def test_maps_and_tables_of_mortality_are_means_over_the_layers():
    fit = rich()
    maps = fit.predict("2020-02").isel(time=0)
    assert_allclose(at_sea(fit, maps["M"]), february("dead"))
    natural = fit.natural_mortality(months="2020-02", regions=AREAS)
    assert_allclose(natural["estimate"], (even() @ february("dead").T).ravel())
    fishing = fit.fishing_mortality(months="2020-02", regions=AREAS)
    for fleet, rows in fishing.groupby("fleet"):
        assert_allclose(at_sea(fit, maps["F"].sel(fleet=fleet)), february(f"caught[{fleet}]"))
        assert_allclose(rows["estimate"], (even() @ february(f"caught[{fleet}]").T).ravel())
    assert list(fishing["behaviour"][:4]) == [0, 1, 0, 1]
    assert fit.fishing_mortality()["time"].max() == pd.Timestamp("2020-04-01")


def test_the_uncertainty_of_a_surface_reaches_maps_and_movement():
    fit = rich()
    own = [name for name in fit.estimate.index if "surface" in name]
    kept = fit.estimate.index.isin(own)
    fit = replace(fit, covariance=fit.covariance * np.outer(kept, kept))

    def results(fit):
        maps, table = fit.predict("2020-02"), quietly(fit.movement, AREAS, 12, "2020-02")
        values = np.append(at_sea(fit, maps["diffusion"]), table["estimate"])
        return values, np.append(at_sea(fit, maps["diffusion_se"]), table["se"])

    (values, se), squares = results(fit), 0
    for name in own:
        moved = fit.estimate + 1e-6 * (fit.estimate.index == name)
        held = replace(fit, estimate=moved, covariance=0 * fit.covariance)
        squares += (0.1 * (results(held)[0] - values) / 1e-6) ** 2
    assert len(own) == 2 and se.min() > 0
    assert_allclose(se, np.sqrt(squares), rtol=1e-4)


@cache
def exact(**settings):
    """Return the fit with no errors, whose tables cost one pass."""
    return replace(rich(**settings), covariance=0 * rich(**settings).covariance)


@pytest.mark.parametrize("mix", ["release", "steady", [0.0, 1.0]])
def test_movement_carries_behaviours_and_says_their_mix(mix):
    fit, rates = exact(), np.exp(rich().estimate[["log_switch[1,0]", "log_switch[0,1]"]].to_numpy())
    start = {"release": shares(fit), "steady": rates / rates.sum()}.get(str(mix), mix)
    months = ["2020-01", "2020-02", "2020-03"]
    table = quietly(fit.movement, AREAS, 4, months, outside="keep", mix=mix)
    for fish, (_, rows) in zip(even(), table.groupby("origin", sort=False), strict=True):
        end = dense("left").carry(np.kron(start, fish), day("2020-01"), day("2020-04"))
        assert_allclose(rows["estimate"], [*members() @ summed(end), end[-1]], rtol=1e-10)
    assert set(table["months"]) == {"Jan to Mar"}
    assert table["start_mix"][0].endswith(f"{start[0]:.3g}, {start[1]:.3g}")


@pytest.mark.parametrize(("mortality", "fates"), [("all", FISH), ("natural", FISH[3:])])
def test_a_release_and_its_fates(mortality, fates):
    fit, oracle = rich(), dense(*fates)
    found = gm.forecast.release(fit, 0.5, 1.5, "2020-01-04", 95.25, mortality=mortality)
    row = oracle.carry(released(fit), START, START + 95.25)
    assert_allclose(at_sea(fit, found["probability"])[0], summed(row), rtol=1e-10)
    assert_allclose(found["behaviour_share"][0], row[: 2 * N].reshape(2, N).sum(axis=1))
    for fate in fates:
        assert_allclose(found["share"].sel(fate=fate), row[2 * N + oracle.names.index(fate)])
    assert found.attrs["start_mix"].startswith("as at release")


def test_weekly_inputs_repeat_with_the_cycle():
    place, options = (rich(), 0.5, 1.5), {"mortality": "all", "cycle": "2020-03"}
    first = gm.forecast.release(*place, "2020-03-02", 25, **options)
    again = gm.forecast.release(*place, "2023-03-02", 25, **options)
    assert_allclose(again["probability"], first["probability"])
    assert_allclose(again["share"], first["share"])


@pytest.mark.parametrize("switching", [True, False])
def test_the_long_run(switching):
    fit = rich(switching, "reflect")
    oracle, found = Dense(fit, []), gm.forecast.long_run(fit, "2020-02")
    month = np.linalg.matrix_power(oracle.matrix(day("2020-02"), day("2020-03")), 2000)
    row = released(fit) @ month[: 2 * N, : 2 * N]
    assert_allclose(at_sea(fit, found["probability"])[0], summed(row), rtol=1e-7)
    assert_allclose(found["behaviour_share"][0], row.reshape(2, N).sum(axis=1), rtol=1e-7)


def test_residence_and_displacement():
    fit, years = exact(), 60 / 365.25
    table = quietly(gm.forecast.residence, fit, AREAS, "2020-01-04", years=years, mortality="all")
    for fish, inside, total in zip(even(), members(), table["estimate"][1::3], strict=True):
        steps = dense(*FISH).days(np.kron(shares(fit), fish), START, START + 60)
        assert_allclose(total, 365.25 * sum(summed(spent) for *_, spent in steps) @ inside)
    ended = 0
    for time, p, spent in dense(*FISH).days(released(fit), START, START + 60):
        ended, alive = ended + spent * dense(*FISH).generator(time)[: 2 * N, 2 * N :].sum(axis=1), p
    km = gm.space.distance.great_circle_km(fit.model.grid.lon, fit.model.grid.lat, 0.5, 1.5)
    moved = quietly(gm.forecast.displacement, fit, 0.5, 1.5, "2020-01-04", years=years)
    assert_allclose(moved["estimate"][1], (summed(ended) + summed(alive)) @ km)
    assert set(moved["start_mix"]) == set(table["start_mix"])


@given(st.lists(st.floats(-6, 6), min_size=9, max_size=9))
def test_steady_shares_do_not_change(logs):
    rates = np.exp(logs).reshape(3, 3) * (1 - np.eye(3))
    steady = null_space((rates - np.diag(rates.sum(axis=1))).T, rcond=1e-13)[:, 0]
    assert_allclose(steady_shares(rates), steady / steady.sum(), atol=1e-9)


@pytest.mark.parametrize("mix", ["even", [1.0], [0.5, 0.6], [-1, 2], [np.nan, 1], None])
def test_a_bad_mix_is_refused(mix):
    with pytest.raises(gm.InputError, match="mix"):
        gm.forecast.release(rich(), 0.5, 1.5, "2020-01-04", 1, mix=mix)


def test_expected_returns_and_quantiles():
    fit, opens = rich(), day("2020-01-15")
    found, steps = gm.residuals(fit, regions=AREAS), list(dense().days(released(fit), START, 103))
    by_fleet, by_region = np.zeros(3), np.zeros(2)
    for (programme, fish), row in zip({"p": 10_000, "q": 20_000}.items(), (0, 1), strict=True):
        caught = (1 - DEATHS[programme]) * np.array(
            [
                [
                    summed(spent * dense().rate(t, f"caught[{x}]") * reporting(x, programme, t))
                    for x in ("A", "B", "other")
                ]
                for t, _, spent in steps
            ]
        )
        times = np.array([time for time, *_ in steps])
        later = caught[times >= opens] / (1 - caught[times < opens].sum())
        by_fleet += fish * later.sum(axis=(0, 2))
        by_region += fish * members() @ later[:, :2].sum(axis=(0, 1))
        own, shares_by = found.recaptures.iloc[row], later.sum(axis=(1, 2)).cumsum() / later.sum()
        k = int(day(own["date"]) - opens)
        assert ndtri(shares_by[k - 1]) < own["z_time"] < ndtri(shares_by[k])
    assert_allclose(found.by_fleet["expected"], by_fleet, rtol=1e-10)
    assert_allclose(found.by_region["expected"], by_region, rtol=1e-10)


def test_the_chance_of_each_behaviour_of_a_recaptured_fish():
    fit, middle, caught = rich(), day("2020-01-25 12:00"), day("2020-02-20")
    found = gm.locate_fish(fit, "a", "2020-01-25")
    cell = np.tile(np.arange(N) == fit.model.grid.locate(2.5, 1.5).cell, 2)
    weight = cell * dense().rate(caught, "caught[A]") * reporting("A", "p", caught) * 0.9
    onward = dense().matrix(middle, caught)[: 2 * N]
    after = [next(dense().days(row, caught, caught + 1))[2] @ weight for row in onward]
    joint = dense().carry(released(fit), START, middle)[: 2 * N] * after
    assert_allclose(found.attrs["log_probability"], np.log(joint.sum()))
    joint = joint.reshape(2, N) / joint.sum()
    assert_allclose(found["behaviour_probability"][0], joint.sum(axis=1))
    assert_allclose(at_sea(fit, found["probability"])[0], joint.sum(axis=0))


def tracked():
    dates = pd.date_range("2020-01-04", periods=5, freq="9D")
    fixes = pd.DataFrame({"date": dates, "lon": [0.5, 1.4, 2.6, 2.4, 3.5]})
    tracks = gm.read_tracks(fixes.assign(tag_id="t", lat=1.5, sd=0.4))
    objective = quietly(gm.Objective, rich().model, None, tracks)
    return replace(rich(), tags=None, tracks=tracks, audit=objective.audit), objective


def test_a_track_with_behaviours_has_the_chance_of_the_likelihood():
    fit, objective = tracked()
    found = gm.locate_fish(fit, "t")
    assert_allclose(found.attrs["log_probability"], -objective.value(fit.estimate))
    assert_allclose(found["behaviour_probability"].sum("behaviour"), 1)
    assert set(found["path_behaviour"].to_numpy()) <= {0, 1}
    assert np.isfinite(gm.residuals(fit).fixes[["z_lon", "z_lat"]]).all(axis=None)


@pytest.mark.slow
def test_every_check_can_be_made():
    for fit in (tracked()[0], rich()):
        assert not [x for x in fit.checks["message"] if "could not be made" in x]


def test_months_that_the_inputs_cover_in_part():
    fit = exact()
    mortality = replace(fit.model.mortality, returns_until=None)
    fit = replace(fit, model=replace(fit.model, mortality=mortality))
    maps = fit.predict()
    assert maps["time"][-1] == pd.Timestamp("2020-05-01")
    assert_allclose(at_sea(fit, maps["M"])[:, -1].ravel(), dense().rate(day("2020-05-02"), "dead"))
    with pytest.warns(gm.GridmoveWarning, match=r"no whole season 5 \(May\)"):
        table = fit.movement(AREAS, 12, outside="keep")
    assert table["months"].unique().tolist() == ["Jan", "Feb", "Mar", "Apr"]


def test_the_rest_of_the_sea_is_a_region_too():
    fit, rest = exact(), gm.Regions({"west": BOXES["west"]}, rest="east")
    for call in (
        lambda areas: fit.movement(areas, 12, "2020-02"),
        lambda areas: fit.fishing_mortality(months="2020-02", regions=areas),
        lambda areas: gm.forecast.residence(fit, areas, years=0.1),
    ):
        pd.testing.assert_frame_equal(quietly(call, rest), quietly(call, BOXES))
