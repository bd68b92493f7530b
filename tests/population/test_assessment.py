from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import gridmove as gm
from gridmove.plot.report.page import page
from gridmove.plot.report.sections import section
from gridmove.population import regional_tables
from gridmove.population.assessment.multifan import multifan_lines
from gridmove.population.assessment.synthesis import movement_lines
from gridmove.population.assessment.transfers import Transfers
from tests.population.fisheries import MONTHS, fishery, held_fit, square
from tests.studies import quietly

STRIPS = {"west": (0, 0, 5, 10), "middle": (5, 0, 7.5, 10), "far\neast": (7.5, 0, 12.5, 10)}
HALVES = {"west": (0, 0, 10, 10), "never": (10, 0, 12.5, 10)}
SEASONS = [[1, 2, 3], range(4, 13)]


def numbers(text):
    """Return the numbers on each line that has any, as both programs read a file."""
    lines = (line.partition("#")[0].split() for line in text.splitlines())
    return [list(map(float, line)) for line in lines if line]


def as_synthesis_reads(text, ages, durations, regions):
    """Return fractions by age, season, source and destination, by the user manual's rules."""
    (count,), (first_age,), *rest = numbers(text)
    count = int(count)
    assert first_age == 0 and [len(line) for line in rest] == [6] * count + [14] * 2 * count
    assert all(low < value < high for low, high, value, *_ in rest[count:])
    weights = np.zeros((len(ages), len(durations), regions, regions)) + np.eye(regions)
    for k, (season, _, source, destination, *limits) in enumerate(np.array(rest[:count], int)):
        ramp = np.interp(ages, limits, [rest[count + 2 * k + j][2] for j in (0, 1)])
        weights[:, season - 1, source - 1, destination - 1] = durations[season - 1] * np.exp(ramp)
    return weights / weights.sum(axis=3, keepdims=True)


def as_multifan_reads(text, regions):
    """Return fractions by class and season: from the coefficients, and from the matrices."""
    lines = numbers(text)
    upper = np.zeros((regions, regions))
    upper[np.triu_indices(regions, 1)] = np.concatenate(lines[: regions - 1])
    seasons, rest = len(lines[regions - 1]), lines[regions:]
    steps = []
    for coefficients in rest[: len(rest) // (1 + regions)]:
        assert min(coefficients) >= 0
        system, left = np.eye(regions), iter(coefficients)
        for origin, destination in np.argwhere(upper + upper.T):
            system[origin, origin] += (rate := next(left))
            system[destination, origin] -= rate
        steps.append(np.linalg.inv(system).T)
    matrices = np.reshape(rest[len(steps) :], (seasons, -1, regions, regions))
    return np.reshape(steps, (-1, seasons, regions, regions)), matrices.transpose(1, 0, 3, 2)


def transfers(fractions, years=(1.0,), ages=None):
    classes, seasons, regions, _ = fractions.shape
    names = [str(k) for k in range(regions)]
    return Transfers(fractions, names, ["x"] * seasons, np.array(years), ["y"] * classes, ages)


@cache
def by_length():
    terms = {"diffusion": [gm.LengthClasses([0, 50, 99]), gm.Seasons(SEASONS)]}
    model = gm.Model(square(5), **terms, advection=gm.Drift())
    return held_fit(model, dict(zip(model.names, [1.5, 1.0, -1.0, 3.0, 0.0], strict=True)))


@cache
def fished():
    fit, table = fishery()
    covariance = fit.covariance + np.diag(0.2**2 * fit.estimate.index.str.startswith("log_q"))
    fit, catch = replace(fit, robust_covariance=covariance), gm.read_catch(table, fit.model.grid)
    held = {
        "log_scale": -1,
        "log_delta": -1,
        "logit_rho": 1,
        "log_error[A]": -3,
        "log_error[B]": -3,
    }
    options = {"regions": HALVES, "fixed": held, "draws": 200, "timing": "mean"}
    biomass = quietly(gm.population.smooth_biomass, fit, catch, **options)
    return fit, quietly(regional_tables, fit, HALVES, biomass=biomass)


def test_stock_synthesis_gives_the_fractions_back(tmp_path):
    fit, options = by_length(), {"lengths": [30, 40, 60, 70], "ages": [0, 1, 2, 5]}
    tables = regional_tables(fit, STRIPS, SEASONS, 2020, **options)
    text = tables.stock_synthesis_movement(tmp_path / "lines.txt")
    found = as_synthesis_reads((tmp_path / "lines.txt").read_text(), [0, 1, 2, 9], [0.25, 0.75], 3)
    for own, length in zip(found, options["lengths"], strict=True):
        expected = fit.movement(STRIPS, SEASONS, 2020, length=length)["estimate"]
        np.testing.assert_allclose(own.ravel(), expected, atol=1e-8)
    assert np.abs(found[0] - found[-1]).max() > 0.05 and "# Region 3: far east\n" in text


def test_parameters_match_what_the_programs_themselves_have_printed():
    # Stock Synthesis's test model two_morph_seas_areas: -6 moves this share in 11.5 months.
    moved = 0.00236984
    text = movement_lines(transfers(np.array([[[[1 - moved, moved]] * 2]]), [11.5 / 12]))
    assert numbers(text)[4][2] == pytest.approx(-6, abs=1e-5)  # the other order gives -5.9999

    # MULTIFAN-CL's skipjack example in FLR4MFCL has a coefficient of 0.37722 from region 1 to 2,
    # 0.86470 from 1 to 3, and 0.16863 from 2 to 1, in that order.
    rates = np.array([[-1.24192, 0.37722, 0.8647], [0.16863, -0.16863, 0], [0.1, 0, -0.1]])
    moves = transfers(np.linalg.inv(np.eye(3) - rates)[None, None])
    lines = numbers(multifan_lines(moves, [("0", "1"), ("2", "0")]))
    assert lines[:3] == [[1, 1], [0], [1]]
    np.testing.assert_allclose(lines[3], [0.37722, 0.8647, 0.16863, 0.1])


@settings(max_examples=5)
@given(seed=st.integers(0, 999), regions=st.integers(2, 5))
def test_any_fractions_come_back_or_the_miss_is_stated(seed, regions):
    fractions = np.random.default_rng(seed).dirichlet([0.3] * regions, (2, 2, regions))
    moves = transfers(fractions, [0.25, 0.75], np.array([1, 4]))
    found = as_synthesis_reads(movement_lines(moves), [1, 4], [0.25, 0.75], regions)
    np.testing.assert_allclose(found, fractions, atol=1e-8)
    text = quietly(multifan_lines, moves, None)
    steps, matrices = as_multifan_reads(text, regions)
    np.testing.assert_allclose(matrices, fractions, atol=1e-9)
    miss = np.abs(steps - fractions).max()
    assert miss < 0.01 or f"as much as {miss:.3f}" in text


def test_ages_that_no_straight_line_serves_are_a_warning():
    tables = regional_tables(by_length(), HALVES, 1, 2020, lengths=[40, 60, 40], ages=[1, 2, 3])
    with pytest.warns(gm.GridmoveWarning, match="miss a fraction") as caught:
        found = as_synthesis_reads(tables.stock_synthesis_movement(), [1, 2, 3], [1], 2)
    assert f"{np.abs(found.ravel() - tables.movement['estimate']).max():.3f}" in str(
        caught[0].message
    )


def test_multifan_gives_the_fractions_back():
    tables = regional_tables(by_length(), HALVES, SEASONS, 2020, lengths=[40, 60])
    for found in as_multifan_reads(tables.multifan_movement(), 2):
        np.testing.assert_allclose(found.ravel(), tables.movement["estimate"], atol=1e-8)
    assert tables.stock_synthesis_movement().count("N_movement_definitions") == 2


def test_an_implicit_step_overshoots_a_narrow_region_and_the_closest_is_written():
    tables = regional_tables(by_length(), STRIPS, 1, 2020)
    with pytest.warns(gm.GridmoveWarning, match="closest that are not negative"):
        steps, matrices = (x[0, 0] for x in as_multifan_reads(tables.multifan_movement(), 3))

    def squares(x):
        rates = np.reshape(x, (3, 3)) ** 2
        return ((np.linalg.inv(np.diag(1 + rates.sum(axis=1)) - rates) - matrices) ** 2).sum()

    least = optimize.minimize(squares, np.ones(9)).fun
    assert ((steps - matrices) ** 2).sum() == pytest.approx(least, rel=1e-4)


def test_index_rows_of_fishing_mortality_are_means_over_whole_quarters():
    fit, tables = fished()
    monthly = fit.fishing_mortality(months=MONTHS[:6], regions={"west": HALVES["west"]})
    days = monthly["time"].dt.days_in_month
    keys = [monthly["fleet"], monthly["time"].dt.quarter]
    expected = (monthly["estimate"] * days).groupby(keys).sum() / days.groupby(keys).sum()
    lines = numbers(tables.stock_synthesis_index("F", fleets={("A", "west"): 7, ("B", "west"): 3}))
    assert lines[:2] == [[7, 2, -1, 0], [3, 2, -1, 0]] and lines[-1] == [-9999, 0, 0, 0, 0]
    rows = np.array(lines[2:-1])
    assert rows[:, :3].tolist() == [[2020, month, f] for f in (7, 3) for month in (2.5, 5.5)]
    np.testing.assert_allclose(rows[:, 3:], np.outer(expected, [1, 0.2]), rtol=1e-5)


@pytest.mark.parametrize(
    ("units", "code", "factor"), [("t", 1, 1), ("kg", 1, 1e-3), ("fish", 0, 1e-3)]
)
def test_index_rows_of_abundance_are_in_the_programs_units(units, code, factor):
    tables = fished()[1]
    tables = replace(tables, biomass=replace(tables.biomass, units=units))
    lines = numbers(tables.stock_synthesis_index(fleets=4))
    assert lines[:2] == [[4, code, 0, 0], [5, code, 0, 0]] and len(lines) == 7
    draws = np.average(tables.biomass.draws[0, 3:6], axis=0, weights=[30, 31, 30])
    expected = [2020, 5.5, 4, factor * np.median(draws), np.log(draws).std()]
    np.testing.assert_allclose(lines[3], expected, rtol=1e-5)
    starts = replace(tables, biomass=replace(tables.biomass, timing="start"))
    assert numbers(starts.stock_synthesis_index())[2][:2] == [2020, 2]


def test_weekly_effort_selectivity_behaviours_and_a_season_over_new_year():
    grid, days = square(5), pd.date_range("2019-10-07", "2020-04-05")
    rows = pd.DataFrame({"date": days, "lon": 1, "lat": 1, "fleet": "A", "effort": days.day})
    effort = gm.read_effort(rows, grid, time_step="week")
    mortality = gm.Mortality(effort, selectivity=gm.LengthClasses([0, 50, 99]))
    model = gm.Model(grid, diffusion=gm.Behaviours(2, switching=False), mortality=mortality)
    fit = held_fit(model, dict(zip(model.names, -np.arange(len(model.names)) / 5, strict=True)))
    fit = replace(fit, robust_covariance=fit.covariance + 0.01 * np.eye(len(model.names)))
    months, seasons = ["2019-12", "2020-01", "2020-02"], [[12, 1, 2], range(3, 12)]
    tables = quietly(regional_tables, fit, HALVES, seasons, months, lengths=[40, 60])
    monthly = fit.fishing_mortality([40, 60], months, HALVES)["estimate"].to_numpy()
    expected = np.average(monthly.reshape(2, 3, 2), axis=1, weights=[31, 31, 29])
    np.testing.assert_allclose(tables.fishing_mortality["estimate"], expected.ravel())
    _, only, _ = numbers(tables.stock_synthesis_index("F"))  # the floor of effort is no index
    assert only[:4] == pytest.approx([2020, 1.5, 1, expected[0].max()])
    assert "shares of the behaviours as at release" in page("", [section(tables)])


def test_the_report_shows_every_table():
    tables = fished()[1]
    text, stay = page("", [section(tables)]), tables.movement["estimate"][0]
    for words in (
        f"{stay:.2f} (",
        "to never",
        "Jan to Mar",
        "Fishing mortality by",
        "Abundance by",
    ):
        assert words in text


def test_bad_input_is_refused_by_name():
    (fit, tables), moving = fished(), by_length()
    one = regional_tables(moving, {"all": (0, 0, 12.5, 10)}, 1, 2020)
    for words, call in {
        "not a Model": lambda: regional_tables(fit.model, HALVES),
        "overlap": lambda: regional_tables(fit, HALVES | {"all": (0, 0, 12.5, 10)}),
        "Give lengths=": lambda: regional_tables(moving, HALVES, ages=[1, 2]),
        "one for each": lambda: regional_tables(moving, HALVES, ages=[1, 2], lengths=[40]),
        "An age is 0.5": lambda: regional_tables(moving, HALVES, ages=[0.5], lengths=[40]),
        "same regions=": lambda: regional_tables(fit, STRIPS, biomass=tables.biomass),
        "no movement for 'Jul to Sep'": tables.stock_synthesis_movement,
        "one region": one.multifan_movement,
        "no abundance": one.stock_synthesis_index,
        r"fleets\['never'\]": lambda: tables.stock_synthesis_index(fleets={"west": 1}),
        "of its own": lambda: tables.stock_synthesis_index(fleets={"west": 1, "never": 1}),
    }.items():
        with pytest.raises(gm.InputError, match=words):
            call()
