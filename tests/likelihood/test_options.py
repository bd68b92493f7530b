"""Length structure, effort, tag loss and uncertain recaptures."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import logit

import gridmove as gm
from tests.likelihood.plain import YEAR, at, follow, mass
from tests.studies import CASES, SMALL, differences, quietly, small_model

PARAMS = SMALL["parameters"]
GROWTH = gm.GrowthCessation(rmax=35, k=2.5, t50=1.8, l0=15)
CLASSES = gm.LengthClasses([30, 45, 60, 90])
KNOTS = SMALL["taxis_knots"]


@cache
def table():
    frame = pd.read_csv(CASES / "small" / "tags.csv")
    random = np.random.default_rng(0)
    lengths, programmes = random.integers(32, 72, len(frame)), random.choice(["a", "b"], len(frame))
    return frame.assign(release_length=lengths, programme=programmes)


@cache
def base():
    model = small_model()
    effort = pd.read_csv(CASES / "small" / "effort.csv")
    effort["size"] = np.arange(len(effort)) % 2 + 1
    return model, gm.read_effort(effort, model.grid)


def model_with(movement=None, **options):
    model, effort = base()
    mortality = gm.Mortality(effort, **{"tag_loss": 0.3, "shedding": 0.1, **options})
    return replace(model, mortality=mortality, **(movement or {}))


def objective_with(movement=None, frame=None, priors=None, **options):
    tags = gm.read_tags(table() if frame is None else frame)
    return quietly(gm.Objective, model_with(movement, **options), tags, priors=priors, threads=1)


def neutral(name):
    """Return the value at which a parameter gives the plain model."""
    for suffix in (".season[", ".length["):
        if name.startswith(("taxis", "advection")) and suffix in name:
            return PARAMS[name.split(suffix)[0]]
    fixed = {"logit_tag_loss": logit(0.3), "log_shedding": np.log(0.1), "log_recapture_sd": -12}
    fixed |= {".length_50": -1e3, ".log_left": 25, ".log_right": 25, ".peak": 50}
    for key, value in fixed.items():
        if key in name:
            return value
    if name not in PARAMS and "." not in name:
        return PARAMS[name[: name.rindex("[")]]
    return PARAMS.get(name, 0.0)


OPTIONS = {
    "M by class": {"growth": GROWTH, "natural": CLASSES},
    "no growth": {"natural": CLASSES},
    "Lorenzen": {"growth": gm.VonBertalanffy(80, 0.8), "natural": gm.Lorenzen(exponent=0)},
    "selectivity by class": {"growth": GROWTH, "selectivity": {"OBJ": CLASSES}},
    "logistic and dome": {
        "growth": GROWTH,
        "selectivity": {"OBJ": gm.Logistic(), "NOA": gm.Dome()},
    },
    "weights": {"weights": gm.EffortWeights("size", {1: 1, "2": 1})},
    "power": {"catchability": gm.Power()},
    "effort spline": {"catchability": {"OBJ": gm.EffortSpline()}},
    "season, trend, field": {"catchability": [gm.Seasons(2), gm.Trend(), gm.Spline("sst", 2)]},
    "estimated loss": {"tag_loss": gm.Estimated(0.2), "shedding": gm.Estimated(0.2)},
    "loss by fleet": {"tag_loss": {"OBJ": gm.Estimated(0.2), "NOA": 0.3}},
    "loss by programme": {
        "tag_loss": {"a": 0.3, "b": gm.Estimated(0.2)},
        "tag_loss_by": "programme",
    },
    "position error": {"movement": {"recapture_sd": gm.Estimated(1.0)}},
    "movement by season": {
        "movement": {
            "taxis": gm.Spline("sst", KNOTS, by=gm.Seasons([[11, 12, 1, 2], range(3, 11)])),
            "advection": gm.Currents("uo", "vo", by=gm.Seasons(2)),
            "diffusion": [gm.Spline("sst", [22, 28]), gm.Seasons(3), gm.Anisotropy()],
        }
    },
    "movement by length": {
        "growth": GROWTH,
        "movement": {
            "taxis": gm.Spline("sst", KNOTS, by=CLASSES),
            "diffusion": [gm.Spline("sst", [22, 28]), gm.LengthClasses([0, 50, 99])],
        },
    },
}
OTHERS = {
    "Gislason": {"growth": GROWTH, "natural": gm.Gislason(80, 0.8), "length_step": 5},
    "Lorenzen": {"natural": gm.Lorenzen()},
    "pooled": {"pool": {"seine": ["OBJ", "NOA"]}, "tag_loss": {"seine": gm.Estimated(0.3)}},
    "conditional": {"conditional": True, "tag_loss": {"OBJ": gm.Estimated(0.2), "NOA": 0.3}},
}


def check_gradient(objective):
    random = np.random.default_rng(1)
    x = objective.start + 0.2 * objective.scales * random.normal(size=len(objective.names))
    gradient = objective.value_and_gradient(x)[1]
    np.testing.assert_allclose(gradient, differences(objective.value, x), rtol=1e-5, atol=3e-6)
    assert np.abs(gradient).min() > 0


@pytest.mark.parametrize("name", OPTIONS)
def test_each_option_reduces_to_the_plain_model(name):
    frame = table()
    if name == "position error":  # a report on a cell's edge is shared, however small the error
        frame = frame.assign(
            recapture_lon=frame["recapture_lon"] + 1e-3, recapture_lat=frame["recapture_lat"] + 1e-3
        )
        frame = frame[~(frame["recapture_lon"].abs() < 170)]
    objective = objective_with(frame=frame, **OPTIONS[name])
    value = objective.value([neutral(name) for name in objective.names])
    assert value == pytest.approx(objective_with(frame=frame).value(PARAMS), rel=1e-10)


@pytest.mark.parametrize("options", [*OPTIONS.values(), *OTHERS.values()], ids=[*OPTIONS, *OTHERS])
def test_each_option_has_its_gradient(options):
    check_gradient(objective_with(**options))


RELEASE = {"release_date": "2020-01-10", "release_lon": 178, "release_lat": 8, "release_length": 41}
CAUGHT = {"recapture_date": "2020-07-05", "recapture_lon": 176, "recapture_lat": 9, "fleet": "OBJ"}


def nll(model, params, *rows):
    tags = gm.read_tags(pd.DataFrame([{**RELEASE, **row} for row in rows]))
    return gm.Objective(model, tags, threads=1).value(params)


def test_a_growing_fish_matches_dense_exponentials():
    forms = {"OBJ": gm.Logistic(), "NOA": gm.LengthClasses([0, 50, 99])}
    losses = {"NOA": 0.1, "OBJ": 0.5}
    options = {"growth": GROWTH, "natural": gm.Lorenzen(), "selectivity": forms, "tag_loss": losses}
    model = model_with({"diffusion": [gm.LengthClasses([0, 47.3, 99]), gm.Anisotropy()]}, **options)
    params = {**PARAMS, "log_q[NOA][0]": -2, "log_q[NOA][1]": -3.5, "log_diffusion.length[1]": 0.7}
    params |= {"selectivity[OBJ].length_50": 48, "selectivity[OBJ].log_width": 1}
    params |= {"log_diffusion.north_south": -0.5}
    born = pd.Timestamp("2020-01-10 12:00")

    def length(month):
        middle = month.start_time + ((month + 1).start_time - month.start_time) / 2
        exact = float(GROWTH.grow(41.0, (middle - born) / YEAR))
        return max(round(exact), 47.3) if exact >= 47.3 else min(round(exact), 47.29)

    def caught(start, end):
        p = follow(model, params, at(model.grid, 178, 8), born, start, length)[0]
        return follow(model, params, p, start, end, length)[1] * [0.9, 0.5]

    window = 1 - caught(born, "2020-01-25").sum()
    used = caught("2020-07-05", "2020-07-06")[:, 1] @ at(model.grid, 176, 9)
    never = 1 - caught(born, "2020-10-01").sum()
    expected = -np.log(used / window) - 5 * np.log(never / window)
    assert nll(model, params, {**CAUGHT, "count": 1}, {"count": 5}) == pytest.approx(expected, 1e-9)


def test_curves_follow_their_formulas():
    def rates(params, length, **options):
        row = model_with(**options).generator({**PARAMS, **params}, "2020-03", length)[[20]]
        return row.toarray()[0, -4:-1]

    plain = rates({}, None)
    assert rates({}, 25, natural=gm.Lorenzen(50))[2] == pytest.approx(2 * plain[2])
    published = np.exp(0.55) * 40**-1.61 * 80**1.44 * 0.8
    assert rates({"log_factor_M": 0}, 40, natural=gm.Gislason(80, 0.8))[2] == pytest.approx(
        published
    )
    dome = {
        f"selectivity[OBJ].{k}": x for k, x in (("peak", 50), ("log_left", 0), ("log_right", 2))
    }
    for length, z in ((48, 2), (50 + np.e**2, 1)):
        found = rates(dome, length, selectivity={"OBJ": gm.Dome()})
        np.testing.assert_allclose(found, plain * [1, np.exp(-z * z / 2), 1])
    terms = {"log_q[NOA].season[1]": 0.5, "log_q[NOA].trend": 1.2}
    seasons = gm.Seasons([[1, 2], range(3, 13)])
    found = rates(terms, None, catchability={"NOA": [seasons, gm.Trend()]})
    assert found[0] == pytest.approx(plain[0] * np.exp(0.5 - 1.2 * 0.5 / 12))
    doubled = rates({}, None, weights=gm.EffortWeights("size", {1: 2, 2: 2}))
    np.testing.assert_allclose(doubled, plain * [2, 2, 1])
    q = model_with(catchability=gm.Power()).generator(
        {**PARAMS, "log_q[NOA].power": -1, "log_q[OBJ].power": 0}, "2020-03"
    )
    assert np.ptp(q.toarray()[:-4, -4]) < 1e-12


def test_pooled_effort_is_the_sum_and_takes_over_the_recaptures():
    params = {**PARAMS, "log_q[NOA]": -3, "log_q[OBJ]": -3, "log_q[seine]": -3}
    place = {**CAUGHT, "recapture_lon": None, "recapture_lat": None}
    pooled = model_with(pool={"seine": ["OBJ", "NOA"]}, effort_floor=0)
    expected = nll(model_with(effort_floor=0), params, {**place, "fleet": None})
    assert nll(pooled, params, place) == pytest.approx(expected, rel=1e-10)


@given(st.floats(20, 75), st.floats(0, 4))
def test_growth_solves_its_equation(length, years):
    def grown(rate, start, stop, length):
        return solve_ivp(rate, (start, stop), [length], rtol=1e-10, atol=1e-10).y[0, -1]

    def cessation(age, _):
        return 35 / (1 + np.exp(2.5 * (age - 1.8)))

    age = (length - 20) / 15
    length = grown(cessation, 0, age, 15)
    assert GROWTH.grow(length, years) == pytest.approx(grown(cessation, age, age + years, length))
    expected = grown(lambda _, x: 0.8 * (80 - x), 0, years, length)
    assert gm.VonBertalanffy(80, 0.8).grow(length, years) == pytest.approx(expected)
    assert GROWTH.grow(200.0, years) == gm.VonBertalanffy(80, 0.8).grow(200.0, years) == 200


@pytest.mark.parametrize("conditional", [False, True])
def test_all_outcomes_add_up_to_one(conditional):
    options = {"growth": GROWTH, "natural": gm.Lorenzen(), "selectivity": {"OBJ": gm.Logistic()}}
    options |= {"tag_loss": {"NOA": 0.2, "OBJ": 0.5}, "catchability": {"NOA": gm.Power()}}
    model = model_with({"max_years": 0.3}, conditional=conditional, **options)
    params = {**PARAMS, "log_q[NOA].power": -0.3}
    params |= {"selectivity[OBJ].length_50": 45, "selectivity[OBJ].log_width": 1}
    spans = [("2020-01-25", "2020-02-10"), ("2020-02-11", "2020-03"), ("2020-04", None)]
    rows = [
        {"recapture_date": start, "recapture_date_end": end, "fleet": fleet}
        for start, end in spans
        for fleet in ("NOA", "OBJ")
    ]
    caught = np.array([nll(model, params, row) for row in rows])
    never = nll(model, params, rows[0], {}) - caught[0]
    if conditional:
        assert never == 0
    assert np.exp(-caught).sum() + np.exp(-never) * (not conditional) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("mortality", [False, True])
def test_candidates_are_a_weighted_sum(mortality):
    model = model_with() if mortality else small_model(False)
    other = {**CAUGHT, "recapture_date": "2020-03", "recapture_lon": -175, "fleet": "NOA"}
    each = np.exp([-nll(model, PARAMS, row) for row in (CAUGHT, other)])
    pair = [
        {**row, "tag_id": "7", "candidate_weight": w} for row, w in ((CAUGHT, 0.3), (other, 0.7))
    ]
    assert nll(model, PARAMS, *pair) == pytest.approx(-np.log(each @ [0.3, 0.7]), rel=1e-9)
    repeated = [{**row, "tag_id": "7"} for row in (CAUGHT, other)]
    assert nll(model, PARAMS, *repeated) == pytest.approx(-np.log(each).sum(), rel=1e-9)


def test_a_tag_takes_the_class_with_most_weight_and_the_audit_says_so():
    early = {**CAUGHT, "recapture_date": "2020-01-12"}
    rows = [("a", early, 0.66), ("a", CAUGHT, 0.33), ("b", early, 0.5), ("b", CAUGHT, 0.5)]
    frame = pd.DataFrame(
        [{**RELEASE, **x, "tag_id": tag, "candidate_weight": w} for tag, x, w in rows]
    )
    objective = objective_with(frame=frame)
    audit = objective.audit
    assert list(audit.table["status"]) == ["early", "set aside", "set aside", "used"]
    assert (audit.counts["released"], audit.counts["recovered"]) == (2, 2)
    assert ["scaled" in note for note in audit.table["note"]] == [True, True, False, False]
    assert objective.value(PARAMS) == pytest.approx(nll(model_with(), PARAMS, CAUGHT) + np.log(2))


@pytest.mark.parametrize("own", [False, True])
def test_position_error_weighs_cells_even_from_off_the_grid(own):
    model = model_with({"mixing_days": 0, "recapture_sd": 0.0 if own else 1.5})
    row = {**CAUGHT, "recapture_lon": 169.0, "recapture_sd": 1.5 if own else None}
    p = follow(model, PARAMS, at(model.grid, 178, 8), "2020-01-10 12:00", "2020-07-05")[0]
    caught = follow(model, PARAMS, p, "2020-07-05", "2020-07-06")[1][:, 1]
    expected = -np.log(0.7 * caught @ mass(model.grid, 169, 9, 1.5, 1.5))
    assert nll(model, PARAMS, row) == pytest.approx(expected, rel=1e-9)


def test_priors_add_their_densities():
    priors = {"logit_tag_loss": gm.Beta(9, 21), "log_M": gm.Normal(0.5, 0.2)}
    objective = objective_with(priors=priors, tag_loss=gm.Estimated(0.3))
    expected = -stats.beta.logpdf(0.3, 9, 21) - np.log(0.3 * 0.7) - stats.norm.logpdf(0.6, 0.5, 0.2)
    value = objective.value({**PARAMS, "logit_tag_loss": logit(0.3)})
    assert value - objective_with().value(PARAMS) == pytest.approx(expected)
    check_gradient(objective)


def test_odd_lengths_get_their_rule_and_a_note():
    frame = pd.DataFrame([{**RELEASE, **CAUGHT, "release_length": x} for x in (40, 95, None, 28)])
    options = {"growth": GROWTH, "natural": gm.LengthClasses([30, 60, 100])}
    with pytest.warns(gm.GridmoveWarning, match="25% of the fish"):
        odd = gm.Objective(model_with(**options), gm.read_tags(frame))
    notes = list(odd.audit.table["note"])
    assert [n[:9] for n in notes] == ["", "beyond th", "no length", "released "]
    filled = objective_with(frame=frame.fillna({"release_length": 163 / 3}), **options)
    assert odd.value(odd.start) == filled.value(odd.start)


def test_fish_with_one_history_share_a_cohort():
    frame = pd.DataFrame([{**RELEASE, **CAUGHT, "release_length": x} for x in (31, 40, 46, 50)])
    natural = gm.LengthClasses([30, 45, 90])
    assert objective_with(frame=frame, natural=natural).audit.counts["cohorts"] == 2
    assert objective_with(frame=frame, natural=natural, growth=GROWTH).audit.counts["cohorts"] == 3


def pair(**changes):
    rows = [{**RELEASE, **CAUGHT, "tag_id": "a", "candidate_weight": 0.5}] * 2
    return pd.DataFrame(rows).assign(**changes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"natural": gm.LengthClasses([10, 20, 50, 90])}, "class 0, from 10 to 20"),
        (
            {"natural": CLASSES, "frame": table().drop(columns="release_length")},
            "no release_length",
        ),
        ({"natural": gm.Logistic()}, "natural is a Logistic.*not supported"),
        ({"selectivity": {"DEL": CLASSES}}, "'DEL'"),
        ({"selectivity": gm.Dome}, "the class Dome"),
        ({"catchability": gm.Drift()}, "not supported"),
        ({"tag_loss": {"OBJ": 0.1}}, "each fleet"),
        ({"tag_loss": {"a": 0.1}, "tag_loss_by": "programme"}, "programme is 'b'"),
        ({"weights": gm.EffortWeights("size", {1: 2})}, "size is .*2.*no weight"),
        ({"weights": gm.EffortWeights("class")}, "no column 'class'"),
        ({"pool": {"all": ["OBJ", "DEL"]}}, "pool"),
        ({"priors": {"log_M": gm.Beta(1, 2)}}, "gm.Normal"),
        ({"priors": {"logM": gm.Normal(1, 2)}}, "log_M"),
        ({"frame": pair(candidate_weight=0.4)}, "rows 0 and 1.*do not add up"),
        ({"frame": pair(release_lat=[8, 9])}, "differ in their release"),
        ({"frame": pair(tag_id="")}, "no tag_id"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(gm.InputError, match=message):
        objective_with(**options)


def test_a_fit_with_every_kind_of_option_is_saved_whole(tmp_path):
    options = {**OPTIONS["movement by season"], **OPTIONS["logistic and dome"], "natural": CLASSES}
    options |= {**OPTIONS["weights"], **OPTIONS["season, trend, field"], **OPTIONS["loss by fleet"]}
    objective = objective_with(**options)
    fixed = dict(zip(objective.names[1:], objective.start[1:], strict=True))
    priors = {"logit_tag_loss[OBJ]": gm.Beta(2, 8)}
    fit = quietly(gm.fit, objective.model, objective.tags, fixed=fixed, priors=priors, threads=1)
    fit.save(tmp_path / "fit.nc")
    loaded = gm.load_fit(tmp_path / "fit.nc")
    again = quietly(gm.Objective, loaded.model, loaded.tags, **loaded.settings)
    assert again.value(loaded.estimate) == fit.nll
    assert loaded.summary() == fit.summary()
    assert loaded.predict("2020-03").identical(fit.predict("2020-03"))
