"""Fleets with no effort, the end of the returns, excluded tags, and releases that scatter."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import gridmove as gm
from tests.studies import quietly

GRID = gm.Grid.from_bounds(lon=(-140, -130), lat=(0, 10), step=5, land=None)
RELEASE = {"release_date": "2020-01-15", "release_lon": -137.5, "release_lat": 2.5}
FISH = 20_000


@cache
def effort():
    months = pd.period_range("2020-01", "2022-12", freq="M")
    places = list(zip(GRID.lon, GRID.lat, strict=True))
    rows = [(str(m), *place, m.days_in_month) for m in months for place in places]
    return gm.read_effort(
        pd.DataFrame(rows, columns=["date", "lon", "lat", "effort"]), GRID, fleet="PS"
    )


@cache
def table():
    """Simulate exponential lives, with an M of 0.8 and an F of 0.3 by each of two fleets."""
    random = np.random.default_rng(1)
    years = random.exponential(1 / 1.4, FISH)
    fleet = random.choice(["PS", "BB", ""], FISH, p=np.array([0.3, 0.3, 0.8]) / 1.4)
    caught = (fleet != "") & (years < 2.9)
    dates = np.datetime64("2020-01-15") + (0.5 + 365.25 * years).astype(int)
    cell = random.integers(0, GRID.n_cells, FISH)
    found = {"recapture_date": dates.astype(str), "fleet": fleet}
    found |= {"recapture_lon": GRID.lon[cell], "recapture_lat": GRID.lat[cell]}
    rows = pd.DataFrame(found).where(pd.Series(caught), axis=0).assign(**RELEASE)
    return rows.groupby(list(rows), dropna=False).size().reset_index(name="count")


def fitted(rows, **options):
    model = gm.Model(GRID, mortality=gm.Mortality(effort(), **options), max_years=2)
    return quietly(gm.fit, model, gm.read_tags(rows), fixed={"log_diffusion": 6.0}, threads=1)


def rates(fit):
    """Return M, and then each fleet's F."""
    tables = fit.natural_mortality(), fit.fishing_mortality(months="2020-06")
    return pd.concat(tables)["estimate"].tolist()


def returned(n, **columns):
    row = {"recapture_lon": -137.5, "recapture_lat": 2.5, "fleet": "PS", "count": n}
    return pd.concat([table(), pd.DataFrame([RELEASE | row | columns])], ignore_index=True)


def test_a_fleet_with_no_effort_is_part_of_m_and_early_returns_move_nothing():
    fit = fitted(table())
    assert rates(fit) == pytest.approx([1.1, 0.3], rel=0.05)
    assert f"returned {fit.audit.counts['excluded']:,} tags, and M includes" in fit.summary()
    early = fitted(returned(10_000, recapture_date="2020-01-16"))
    assert rates(early) == pytest.approx(rates(fit), rel=1e-6)


def test_other_fleets_are_estimated_apart_and_their_returns_are_expected():
    fit = fitted(table(), other_fleets="estimate")
    assert rates(fit) == pytest.approx([0.8, 0.3, 0.3], rel=0.05)
    fleets = gm.residuals(fit).by_fleet
    assert fleets["expected"].tolist() == pytest.approx(fleets["observed"].tolist(), rel=0.002)
    again = gm.simulate(fit.model, fit.estimate, fit.tags, seed=1).tags
    assert rates(fitted(again, other_fleets="estimate")) == pytest.approx(rates(fit), rel=0.07)


def test_effort_after_the_last_return_fails_a_check_until_the_end_is_given():
    late = table()["recapture_date"] > "2020-10-20"
    rows = table().assign(**{x: table()[x].mask(late) for x in table() if x[:3] in ("rec", "fle")})
    wrong = fitted(rows, other_fleets="estimate")
    assert rates(wrong)[0] > 1.5
    assert "returns_until='2020-10-20'" in wrong.checks.loc["end_of_returns", "remedy"]
    right = fitted(rows, other_fleets="estimate", returns_until="2020-10-20")
    assert rates(right) == pytest.approx([0.8, 0.3, 0.3], rel=0.12)
    assert right.checks.loc["end_of_returns", "passed"]


@pytest.mark.parametrize(
    ("filler", "words"),
    [
        (
            {"recapture_date": "2020-06-01", "recapture_lon": 11},
            "position is lon 11, lat 2.5 (9,000",
        ),
        ({"recapture_date": "2011-11-11"}, "date is 2011-11-11 (9,000"),
    ],
)
def test_a_filler_that_no_reader_knows_fails_a_check_that_names_it(filler, words):
    check = fitted(returned(9000, **filler), other_fleets="estimate").checks.loc["excluded"]
    assert not check["passed"] and words in check["message"]


@pytest.mark.parametrize(
    "filler", [{"recapture_lon": 0, "recapture_lat": 0}, {"recapture_date": "1900-01-01"}]
)
def test_a_common_filler_changes_no_estimate(filler):
    fit = quietly(fitted, table().fillna(filler), other_fleets="estimate")
    assert fit.audit.counts["excluded"] == 0
    assert rates(fit) == pytest.approx([0.8, 0.3, 0.3], rel=0.05)


def test_even_effort_on_small_squares_is_even_on_the_grid():
    grid = gm.Grid.from_bounds(lon=(-140, -130), lat=(0, 10), land=None)
    lon, lat = (x.ravel() for x in np.mgrid[-139.5:-130, 0.5:10])
    rows = pd.DataFrame({"date": "2020-01", "lon": lon, "lat": lat, "fleet": "PS", "effort": 1.0})
    found = gm.read_effort(rows, grid, square=1)
    assert found.values([0], [found.first_month]).ravel() == pytest.approx(6.25, rel=1e-3)


@pytest.mark.parametrize("schooling", [None, gm.Schooling()])
def test_schools_fail_the_plain_check_which_names_both_remedies(schooling):
    model = gm.Model(
        GRID, mortality=gm.Mortality(effort()), schooling=gm.Schooling(), max_years=0.5
    )
    truth = {"log_diffusion": 4, "log_M": 0, "log_q[PS]": -3}
    lumps = {"log_schooling.catches": -1, "log_schooling.returns": -0.5}
    dates = (np.datetime64("2020-01-05") + 5 * np.arange(60)).astype(str)
    releases = pd.DataFrame(RELEASE | {"release_date": dates, "count": 200})
    tags = gm.read_tags(gm.simulate(model, truth | lumps, releases, seed=1).tags)
    fit = quietly(gm.fit, replace(model, schooling=schooling), tags, threads=1)
    assert fit.checks.loc["dispersion", "passed"] == bool(schooling)
    remedies = [name in fit.summary() for name in ("gm.Schooling()", "gm.Behaviours(2)")]
    assert remedies == [schooling is None] * 2
    assert "; robust " in next(x for x in fit.summary().splitlines() if x.startswith("M:"))


def test_real_yellowfin_give_one_m_wherever_the_effort_ends(shared_data):
    folder = shared_data / "atlantic-yellowfin"
    grid = gm.Grid.from_bounds(lon=(-40, 15), lat=(-20, 30), step=2.5)
    tags = quietly(gm.read_tags, folder / "releases.csv", recoveries=folder / "recoveries.csv")
    whole, fits = pd.read_csv(folder / "effort.csv"), []
    for rows, until in (
        (whole, "2017-07-08"),
        (whole.query("date <= '2017-07'"), "2017-07-08"),
        (whole, None),
    ):
        logbook = quietly(gm.read_effort, rows, grid)
        mortality = gm.Mortality(logbook, other_fleets="estimate", returns_until=until)
        fits.append(quietly(gm.fit, gm.Model(grid, mortality=mortality), tags))
    assert all(fit.converged and fit.audit.counts["used"] == 3252 for fit in fits)
    m = [np.exp(fit.estimate["log_M"]) for fit in fits]
    assert m == pytest.approx([1.91, 1.91, 3.79], rel=0.01) and m[1] == pytest.approx(
        m[0], rel=0.001
    )
    assert [fit.checks.loc["end_of_returns", "passed"] for fit in fits] == [True, True, False]
