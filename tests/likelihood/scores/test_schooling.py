"""The schooling likelihood on the grid."""

from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gridmove as gm
from gridmove.likelihood.grid.engine import GridEngine
from gridmove.likelihood.observations.cohorts import find_cohorts
from gridmove.likelihood.scores.urns import find_urns
from tests.likelihood import test_far_tail, test_options, test_tracks
from tests.likelihood.test_options import CLASSES, GROWTH
from tests.studies import CASES, differences, quietly, small_model

CATCHES, RETURNS = "log_schooling.catches", "log_schooling.returns"
SCHOOLS = {"schooling": gm.Schooling()}
OPTIONS = {
    "lengths": {"growth": GROWTH, "natural": CLASSES, "selectivity": {"OBJ": gm.Logistic()}},
    "programmes": {"tag_loss": {"a": 0.3, "b": gm.Estimated(0.2)}, "tag_loss_by": "programme"},
    "loss by fleet": {"tag_loss": {"OBJ": gm.Estimated(0.2), "NOA": 0.3}},
    "conditional": {"conditional": True, "natural": CLASSES},
}


@cache
def clumped():
    frame = pd.read_csv(CASES / "small" / "clumped-tags.csv")
    random = np.random.default_rng(0)
    lengths, programmes = random.integers(32, 72, len(frame)), random.choice(["a", "b"], len(frame))
    return frame.assign(release_length=lengths, programme=programmes)


@cache
def objective(name, schooling=True):
    movement = SCHOOLS if schooling else {}
    if name == "no mortality":
        model = small_model(False, boundary="absorb")
        model = replace(model, diffusion=gm.LengthClasses([0, 50, 99]), **movement)
        return quietly(gm.Objective, model, gm.read_tags(clumped()), threads=1)
    return test_options.objective_with(movement, clumped(), **OPTIONS[name])


def point(found, **values):
    x = found.start + 0.2 * found.scales * np.random.default_rng(1).normal(size=len(found.names))
    return dict(zip(found.names, x, strict=True)) | {
        name: value for name, value in values.items() if name in found.names
    }


@pytest.mark.parametrize("name", [*OPTIONS, "no mortality"])
def test_the_gradient_matches_differences(name):
    found = objective(name)
    x = list(point(found).values())
    gradient = found.value_and_gradient(x)[1]
    np.testing.assert_allclose(gradient, differences(found.value, x), rtol=1e-5, atol=3e-6)


@pytest.mark.parametrize("name", ["lengths", "conditional", "no mortality"])
def test_it_runs_smoothly_to_the_plain_model(name):
    found, plain = objective(name), objective(name, False)
    own = [found.names.index(x) for x in (CATCHES, RETURNS) if x in found.names]
    slopes = {}
    for low in (-40, -200, -1e4):
        x = point(found, **{CATCHES: low, RETURNS: low})
        value, gradient = found.value_and_gradient(x)
        expected = plain.value_and_gradient({name: x[name] for name in plain.names})
        assert value == pytest.approx(expected[0], rel=1e-11)
        np.testing.assert_allclose(np.delete(gradient, own), expected[1], rtol=1e-7, atol=1e-8)
        slopes[low] = gradient[own]
    # The first-order term, which an optimiser follows, keeps its digits.
    np.testing.assert_allclose(slopes[-200] * np.exp(160), slopes[-40], rtol=1e-6)
    assert slopes[-200].all()


def test_huge_parameters_do_not_overflow():
    found = objective("lengths")
    (low, slope), (high, _) = (
        found.value_and_gradient(point(found, **{CATCHES: x, RETURNS: x})) for x in (900, 1000)
    )
    assert np.isfinite(slope).all()
    assert high - low == pytest.approx(100 * slope[-2:].sum(), rel=1e-9)


def test_cohorts_with_the_same_rates_score_as_one():
    split = test_options.objective_with(SCHOOLS, clumped(), natural=CLASSES)
    whole = test_options.objective_with(SCHOOLS, clumped())
    assert split.audit.counts["cohorts"] > 2 * whole.audit.counts["cohorts"]
    x = point(whole)
    same = [x["log_M" if name.startswith("log_M") else name] for name in split.names]
    assert split.value(same) == pytest.approx(whole.value(x), rel=1e-11)


RELEASE = {"release_date": "2020-01", "release_lon": 0.5, "release_lat": 0.5}
BINS = list(product(["2020-03", "2020-04"], [0.5, 1.5]))
OTHER_RELEASE = RELEASE | {"release_lon": 1.5, "release_length": 40, "recapture_date": "2020-03"}


@cache
def pond(**options):
    """Return a model of two cells, in which fish can be caught in two months after mixing."""
    grid = gm.Grid.from_bounds(lon=(0, 2), lat=(0, 1), step=1, land=None)
    rows = product(["2020-01", "2020-02", "2020-03", "2020-04"], [0.5, 1.5])
    effort = pd.DataFrame(rows, columns=["date", "lon"]).assign(lat=0.5, effort=np.arange(1, 9))
    mortality = gm.Mortality(
        gm.read_effort(effort, grid, square=0, fleet="seine"), tag_loss=0.2, **options
    )
    return gm.Model(grid, mortality=mortality, mixing_days=20, **SCHOOLS)


def chance(model, params, fates, lengths):
    """Return the probability of the fates of one release's fish: each a bin, or None."""
    rows = [OTHER_RELEASE | {"recapture_lon": 1.5, "recapture_lat": 0.5}]
    for fate, length in zip(fates, lengths, strict=True):
        caught = {"recapture_lat": 0.5, "fleet": "seine"} if fate else {}
        caught |= dict(zip(["recapture_date", "recapture_lon", "fleet"], fate or (), strict=False))
        rows.append(RELEASE | {"release_length": length} | caught)
    found = quietly(gm.Objective, model, quietly(gm.read_tags, pd.DataFrame(rows)), threads=1)
    terms = found.evaluate(np.array([params[name] for name in found.names])).terms
    return np.exp(-terms[found.term_cluster == 0].sum())


def pond_parameters(model):
    named = dict(zip(model.names, 0.9 * np.cos(np.arange(len(model.names))), strict=True))
    return {name: x - 2 * name.startswith("log_q") for name, x in named.items()}


def test_the_outcomes_of_a_release_with_lengths_add_up_to_1():
    model = pond(selectivity=gm.LengthClasses([30, 50, 70]))
    params, fates = pond_parameters(model), [None, *BINS]
    # The two long fish are alike, so each pair of their fates is computed once.
    cases = Counter((fates[a], *(fates[j] for j in sorted(b))) for a, *b in np.ndindex(5, 5, 5))
    total = sum(n * chance(model, params, case, [40, 60, 60]) for case, n in cases.items())
    assert total == pytest.approx(1, abs=1e-9)


def test_the_outcomes_add_up_to_1_with_other_fleets():
    model = pond(other_fleets="estimate")
    fates = [None, *BINS, ("2020-03", 0.5, "line"), ("2020-04", 0.5, "line")]
    cases = Counter(tuple(fates[j] for j in sorted(pair)) for pair in np.ndindex(7, 7))
    params = pond_parameters(model)
    total = sum(n * chance(model, params, case, [40, 40]) for case, n in cases.items())
    assert total == pytest.approx(1, abs=1e-9)


def test_a_tie_beyond_the_range_of_a_double():
    plain = test_far_tail.one_tag(120, 1, 40, 132, 3)
    twice = replace(plain.tags, table=plain.tags.table.assign(count=2))
    found = gm.Objective(replace(plain.model, **SCHOOLS), twice)
    alone, slope = plain.value_and_gradient([-2.0])
    value, gradient = found.value_and_gradient([-2.0, 0.0])
    # The second fish is as good as sure to have come with the first, which has the chance 1/2.
    assert alone > 710 and value == pytest.approx(alone + np.log(2), rel=1e-10)
    np.testing.assert_allclose(gradient, [slope[0], -0.5], rtol=1e-8)


def test_it_is_the_beta_binomial_times_the_dirichlet_multinomial():
    model, params = pond(), pond_parameters(pond())
    single = np.array([chance(model, params, [fate], [40]) for fate in BINS])
    counts, missing = np.array([3, 0, 1, 25]), 300
    fates = [fate for fate, n in zip(BINS, counts, strict=True) for _ in range(n)] + [
        None
    ] * missing
    a, k, p, r = np.exp(-params[CATCHES]), np.exp(-params[RETURNS]), single.sum(), counts.sum()
    expected = stats.betabinom.logpmf(r, r + missing, k, k * (1 - p) / p)
    expected += stats.dirichlet_multinomial.logpmf(counts, a * single / p, r)
    orders = stats.multinomial.logpmf([*counts, missing], r + missing, np.full(5, 0.2))
    expected -= orders - (r + missing) * np.log(0.2)
    assert np.log(chance(model, params, fates, [40] * len(fates))) == pytest.approx(expected, 1e-9)


def test_what_goes_in_which_urn():
    base = test_options.RELEASE | test_options.CAUGHT
    rows = [base, base | {"recapture_date": "2020-07"}, base | {"recapture_date": "2020-08-01"}]
    rows += [base | {"fleet": None}] * 2 + [base | {"recapture_date": None}]
    rows += [base | {"recapture_sd": 1.0}] * 2 + [base | {"recapture_date": "2020"}]
    rows += [base | {"recapture_date": "2020-07-03", "recapture_date_end": "2020-07-09"}] * 2
    rows += [base | {"tag_id": "A", "candidate_weight": 0.5}] * 2
    tags = test_options.objective_with(SCHOOLS, pd.DataFrame(rows)).observations.tags
    urns = find_urns(tags, find_cohorts(tags).of_row)
    assert tags.counts["used"] >= 11
    assert sorted(urns.size) == [1, 2, 3]
    assert urns.rows.tolist() == [0, 1, 3, 4] and urns.ties.size.tolist() == [2, 2]


@pytest.mark.parametrize("parts", [2, 7])
@pytest.mark.parametrize("name", ["lengths", "no mortality"])
def test_shares_hold_whole_releases(name, parts):
    tracks = test_tracks.track(release_length=50)
    whole = quietly(gm.Objective, objective(name).model, objective(name).tags, tracks, threads=1)
    x = np.array(list(point(whole).values()))
    expected, by_release, gradient = whole.evaluate(x, True), np.zeros(7), 0
    for part in range(parts):
        share = GridEngine(
            whole.observations, "uniformization", 1, whole.start, share=(part, parts)
        )
        terms, slopes = share.evaluate(x, True, np.inf)
        assert not by_release[share.term_cluster].any()
        by_release += np.bincount(share.term_cluster, terms, 7)
        gradient += slopes
    np.testing.assert_allclose(by_release, np.bincount(whole.term_cluster, expected.terms), 1e-10)
    np.testing.assert_allclose(gradient, expected.gradient, rtol=1e-7, atol=1e-8)
