"""The stock of origin, against hand counts, enumeration, and simulated tags."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.linalg import expm

import gridmove as gm
from gridmove.plot import origin as plots
from gridmove.population import assign_origin, count_movement, fitted_movement, validate_origin
from gridmove.population.origin.counting import TransitionCounts
from gridmove.population.origin.movement import equilibrium
from gridmove.population.origin.visits import Transitions
from tests.studies import quietly, small_model, small_tags

AREAS, SPAWNING, SIZES = "ABCD", {"east": "A", "west": "D"}, {"east": 3, "west": 1}
EAST = np.array([[60, 30, 10, 0], [40, 40, 20, 0], [10, 59, 30, 1], [10, 10, 80, 0]]) / 100
TRUE = np.array([[EAST] * 4, [EAST[::-1, ::-1]] * 4])


def stays(*paths, first="2010-01"):
    """Give each tag a letter for its area in each quarter, or "-" for none."""
    rows = [
        (
            str(tag),
            area,
            *(str(np.datetime64(first) + np.timedelta64(3 * k + d, "M")) for d in (0, 2)),
        )
        for tag, path in enumerate(paths)
        for k, area in enumerate(path)
        if area != "-"
    ]
    return gm.read_stays(pd.DataFrame(rows, columns=["tag_id", "area", "start", "end"]))


def simulated(tags, quarters, seed):
    random, paths = np.random.default_rng(seed), []
    stock = (random.random(tags) < 0.25).astype(int)
    for own in stock:
        path = [random.choice(4, p=equilibrium(TRUE)[own, 0])]
        for _ in range(quarters - 1):
            path.append(random.choice(4, p=TRUE[own, 0, path[-1]]))
        paths.append("".join(AREAS[k] for k in path))
    return stays(*paths), pd.Series(np.array(list(SIZES))[stock]).rename(str)


@pytest.fixture(scope="module")
def movement():
    return count_movement(simulated(60, 6, 0)[0], SPAWNING)


def test_a_season_goes_to_the_area_with_most_days():
    rows = [
        ("a", "A", "2010-11-20", "2011-01-31"),  # 31 days of the first quarter
        ("a", "B", "2011-02-01", "2011-02-20"),
        ("a", "C", "2011-02-21", "2011-03-10"),
        ("a", "B", "2011-03-11", "2011-04-01"),  # B has 41, and one day of the second
        ("b", "D", "2011-06-30", "2011-07-01"),
        ("b", "C", "2012-01-01", "2012-01-02"),  # after a gap
        ("b", "", "2012-04-01", "2012-04-02"),
    ]
    data = gm.read_stays(pd.DataFrame(rows, columns=["Tag_ID", "Stock_Area", "from", "to"]))
    counts = count_movement(data, SPAWNING).counts.to_series()
    expected = [("east", 1, "B", "B"), ("east", 4, "A", "B"), ("west", 2, "D", "D")]
    assert counts[counts > 0].to_dict() == dict.fromkeys(expected, 1)
    assert "area is unknown" in data.guesses[-1]
    winter = count_movement(data, SPAWNING, seasons=[[*range(7, 13), 1], range(2, 7)]).counts
    assert winter.sel(stock="east", season=1, origin="A", destination="B") == 1


def test_tracks_give_what_their_stays_give():
    regions = {name: (170 + 5 * k, 0, 175 + 5 * k, 9) for k, name in enumerate(AREAS)}
    paths, days = ("ABBC", "DDCB", "BCCB"), pd.date_range("2010-01-01", "2010-12-31")
    fixes = [
        (str(tag), day, 172 + 5 * AREAS.index(path[day.quarter - 1]), 4)
        for tag, path in enumerate(paths)
        for day in days
    ]
    tracks = gm.read_tracks(pd.DataFrame(fixes, columns=["tag_id", "date", "lon", "lat"]))
    ours, theirs = (
        count_movement(tracks, SPAWNING, regions=regions),
        count_movement(stays(*paths), SPAWNING),
    )
    assert ours.counts.sum() == 6 and ours.matrices.equals(theirs.matrices)
    assert list(ours.tags["stock"]) == ["east", "west", ""]


@given(st.integers(0, 999), st.integers(1, 4), st.integers(1, 6))
def test_the_equilibrium_is_the_limit_of_many_years(seed, seasons, areas):
    matrices = np.random.default_rng(seed).dirichlet(np.ones(areas), (2, seasons, areas))
    shares, found = np.full((2, 1, areas), 1 / areas), equilibrium(matrices)
    for k in range(300 * seasons):
        shares = shares @ matrices[:, k % seasons]
    for k in range(seasons):
        np.testing.assert_allclose(found[:, k], shares[:, 0], atol=1e-9)
        shares = shares @ matrices[:, k]


def test_both_rules_against_their_formulas(movement):
    m, v, r = movement.matrices.values, movement.equilibrium.values, np.array([3.0, 1.0])
    data = stays("-BC--CCB", "B", "AD")  # no known tag went from A to D
    each = np.ones(2)
    for t, a, b in ((1, 1, 2), (1, 2, 2), (2, 2, 1)):
        flow = r * v[:, t, a] * m[:, t, a, b]
        each *= flow / flow.sum()
    once = sum(
        r * v[:, 1, 1] * np.prod([m[:, t % 4, a, b] for t, (a, b) in enumerate(pairs, 1)], axis=0)
        for unseen in itertools.product(range(4), repeat=2)
        for pairs in [itertools.pairwise([1, 2, *unseen, 2, 2, 1])]
    )
    for ratio, expected in (("each transition", each), ("once", once)):
        table = assign_origin(movement, data, SIZES, ratio=ratio)
        assert table.at["0", "odds"] == pytest.approx(expected[0] / expected[1], rel=1e-10)
        assert table.at["0", "p[west]"] == pytest.approx(expected[1] / expected.sum(), rel=1e-10)
        assert list(table["transitions"]) == [3, 0, 1] and table.at["1", "assigned"] == "unassigned"
        assert np.isnan(table.at["1", "odds"]) and 0 < table.at["2", "p[east]"] < 1


def test_the_default_takes_its_prior_from_the_known_tags_released_in_the_same_area():
    paths = "BBA", "BCA", "BAB", "BCD", "CDD", "DC", "BB"  # from B: 3 of the east, 1 of the west
    counted = count_movement(stays(*paths), SPAWNING)
    assert counted.releases.values.tolist() == [[0, 3, 0, 0], [0, 1, 1, 1]]
    m, v = counted.matrices.values, counted.equilibrium.values
    shares = [3, 1] * v[:, 0, 1]
    expected = ([3, 1] + shares / shares.sum()) * m[:, 0, 1, 2] * m[:, 1, 2, 2]
    data = stays("BCC", "ABB")
    odds = assign_origin(counted, data, SIZES)["odds"]
    assert odds["0"] == pytest.approx(expected[0] / expected[1], rel=1e-10)
    # No known tag was released in A, so the sizes and the equilibrium decide.
    assert odds["1"] == pytest.approx(
        assign_origin(counted, data, SIZES, ratio="once")["odds"]["1"]
    )
    turned = assign_origin(counted, data, {"west": 1, "east": 3}, ratio="release")["odds"]
    np.testing.assert_allclose(turned, 1 / odds)
    with pytest.raises(gm.InputError, match="needs tags of known origin"):
        assign_origin(replace(counted, releases=None), data, SIZES, ratio="release")


def test_thresholds_and_the_order_of_the_stocks(movement):
    data = simulated(50, 3, 1)[0]
    table = assign_origin(movement, data, SIZES, thresholds=(9, 0.8))
    expected = np.select([table["odds"] > 9, table["odds"] < 0.8], ["east", "west"], "unassigned")
    assert list(table["assigned"]) == list(expected) and len(set(expected)) == 3
    turned = assign_origin(movement, data, {"west": 1, "east": 3})
    np.testing.assert_allclose(turned["odds"], 1 / table["odds"])


def test_simulated_matrices_are_recovered_and_probabilities_are_calibrated():
    data, stock = simulated(1500, 8, 2)
    counted = count_movement(data, origins=stock)
    common = equilibrium(TRUE) > 0.1
    assert np.abs(counted.matrices.sel(stock=list(SIZES)).values - TRUE)[common].max() < 0.08
    fresh, stock = simulated(3000, 2, 3)
    chance = assign_origin(counted, fresh, SIZES)["p[east]"]
    for _, group in (stock == "east").groupby(
        pd.cut(chance, [0, 0.1, 0.7, 0.95, 1]), observed=True
    ):
        assert group.mean() == pytest.approx(chance[group.index].mean(), abs=0.06)


def test_the_strengths_are_those_of_leaving_out_each_tag_by_hand():
    random = np.random.default_rng(0)
    steps = Transitions(np.repeat(range(12), 5), *random.integers(0, 3, (3, 60)))
    steps = steps._replace(
        destination=np.where(random.random(60) < 0.6, steps.origin, steps.period)
    )
    stock, shape = np.arange(12) % 2, (2, 3, 3, 3)
    rest = [TransitionCounts(steps.where(steps.tag != tag), stock, shape) for tag in range(12)]

    def score(pair):
        matrices = np.array([counts.shrunk(pair) for counts in rest])
        return np.log(matrices[steps.tag, stock[steps.tag], *steps[1:]]).sum()

    best = max(itertools.product(2.0 ** np.arange(-3, 8), repeat=2), key=score)
    assert TransitionCounts(steps, stock, shape).best_strengths() == best


def test_validation_leaves_out_the_tag_and_its_spawning_transitions():
    paths = ["ABBCB", "DCCBCD", "AAB", "DDCC", "BCBA", "CDCD", "BBBB", "AD"]
    result = validate_origin(stays(*paths), SPAWNING, SIZES)
    assert list(result.table.index) == ["0", "1", "3", "4"]
    rest = count_movement(stays(paths[0], *paths[2:]), SPAWNING)
    expected = assign_origin(rest, stays("-CCBC"), SIZES, ratio="once")["odds"].item()
    once = validate_origin(stays(*paths), SPAWNING, SIZES, ratio="once")
    assert once.table.at["1", "odds"] == pytest.approx(expected, rel=1e-12)
    rest = count_movement(stays(*paths[:4], *paths[5:]), SPAWNING)
    expected = assign_origin(rest, stays("BCB"), SIZES)["odds"].item()
    assert result.table.at["4", "odds"] == pytest.approx(expected, rel=1e-12)
    # Tag 4 was the only known one released in B, and cannot vote for itself.
    assert list(result.table["baseline"]) == ["right", "right", "right", "unassigned"]
    assert result.confusion.to_numpy().sum() == 4 and result.rates.sum() == 1


def test_matrices_from_grid_fits():
    model = small_model(False, taxis_knots=None, diffusion_knots=None, currents=None, metric="flat")
    slow = quietly(gm.fit, model, small_tags())
    fits = {"slow": slow, "fast": replace(slow, estimate=slow.estimate + 2)}
    grid = model.grid
    (west, east), (south, north) = grid.x_edges[[0, -1]], grid.y_edges[[0, -1]]
    cut = grid.x_edges[len(grid.x_edges) // 2]
    moved = fitted_movement(fits, {"A": (west, south, cut, north), "B": (cut, south, east, north)})
    inside = grid.x[grid.columns] < cut
    for name, fit in fits.items():
        step = expm(model.generator(fit.estimate, "2020-07").toarray() * 92 / 365.25)
        found = moved.matrices.sel(stock=name, season=3, origin="A", destination="A")
        assert found == pytest.approx(
            step[: len(inside), : len(inside)][inside][:, inside].sum(axis=1).mean(), rel=1e-6
        )
    table = assign_origin(moved, stays("AAAAAA", "ABABAB"), {"slow": 1, "fast": 1})
    assert table.at["0", "odds"] > 1 > table.at["1", "odds"]


def test_bluefin(shared_data):
    merged = {"W_MED": "MED", "E_MED": "MED"}
    data = gm.read_stays(shared_data / "atlantic-bluefin" / "area-stays.csv", areas=merged)
    assert (len(data.table), len(data.areas)) == (4774, 10)
    known = data, {"east": "MED", "west": "GOM"}, {"east": 6, "west": 1}
    plain = validate_origin(*known, ratio="each transition", pseudo_count=0.001)
    np.testing.assert_allclose(plain.rates, [0.69, 0.21, 0.10], atol=0.03)  # an independent run's
    shrunk = validate_origin(*known, ratio="each transition")
    assert shrunk.confusion.values.tolist() == [[23, 3, 1], [0, 62, 20]]
    assert str(shrunk).startswith("109 tags, each left out in turn: 78% right")
    default = validate_origin(*known)
    assert default.rates["right"] >= 0.8 and default.rates["wrong"] <= 0.05
    assert default.baseline["right"] == pytest.approx(98 / 109)
    assert "Baseline, by the area of release alone: 90% right" in str(default)


def test_plots_show_the_numbers(movement):
    def new():
        return Figure().subplots()

    image = plots.movement_matrix(movement, "west", 2, ax=new()).images[0]
    np.testing.assert_array_equal(image.get_array(), movement.matrices[1, 1])
    bars = plots.stock_shares(movement, 1, ax=new()).patches
    np.testing.assert_allclose(
        [bar.get_height() for bar in bars], movement.equilibrium[:, 0].values.ravel()
    )
    data = simulated(40, 5, 4)[0]
    for result in (assign_origin(movement, data, SIZES), validate_origin(data, SPAWNING, SIZES)):
        drawn = sum(bar.get_height() for bar in plots.origins(result, ax=new()).patches)
        assert drawn == len(getattr(result, "table", result))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: count_movement(stays("AB", "DC"), {"east": "A", "west": "d"}), "'d' of 'west'"),
        (lambda m: count_movement(stays("AB", "D"), SPAWNING), "No tag of 'west'"),
        (lambda m: count_movement(stays("AB", "DC")), "two stocks"),
        (lambda m: count_movement(stays("AB", "DC"), SPAWNING, origins={"9": "east"}), "lacks"),
        (lambda m: count_movement(stays("AB"), seasons=[[1, 3], [2, *range(4, 13)]]), "order"),
        (lambda m: validate_origin(stays("AB", "DC"), SPAWNING, SIZES), "touches a spawning"),
        (lambda m: assign_origin(m, stays("AZ"), SIZES), "the areas 'Z'"),
        (lambda m: assign_origin(m, stays("AB"), {"east": 1}), "each of"),
        (lambda m: assign_origin(m, stays("AB"), SIZES, thresholds=2), "two odds"),
        (
            lambda m: gm.read_stays(
                stays("AB").table[["tag_id", "area", "start", "end"]], areas={"Z": "B"}
            ),
            "spelling",
        ),
        (
            lambda m: gm.read_stays(
                pd.DataFrame({"tag": [1], "area": "A", "start": "2010-05-02", "end": "2010-05-01"})
            ),
            "row 0.*does not end",
        ),
    ],
)
def test_bad_input(movement, call, message):
    with pytest.raises(gm.InputError, match=message):
        call(movement)
