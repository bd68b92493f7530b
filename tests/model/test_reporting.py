"""Reporting rates, deaths from tagging, and their part in the rates of loss."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import gridmove as gm
from gridmove._core.calendar import days
from gridmove.model.rates import losses
from gridmove.model.rates.movement import lattice_of
from tests.studies import differences, small_model

BASE = small_model()
GRID, EFFORT = BASE.grid, BASE.mortality.effort
AREAS = gm.Regions({"A": (170, 5, 180, 22.5), "B": (180, 5, -167.5, 22.5)})
EAST = GRID.lon % 360 > 180
RATES = {
    "NOA": gm.Estimated(0.3),
    "OBJ": {
        "a": {"A": 1, "B": {"2019": 0.5, "2020-05-10": gm.Estimated(0.8)}},
        "b": {"A": {2020: 0.2, "2020-08": 0.4}, "B": 0.6},
    },
}
OPTIONS = dict(
    reporting=RATES,
    reporting_by=["fleet", "programme", AREAS, "period"],
    tagging_deaths={"Ana": 0.1, "Bo": gm.Estimated(0.2)},
    tagging_deaths_by="tagger",
)
NAMES = [
    "logit_reporting.fleet[NOA]",
    "logit_reporting.fleet[OBJ].programme[a].region[B].period[2020-05-10]",
    "logit_tagging_deaths[Bo]",
]


def test_each_rate_holds_where_its_keys_say():
    reports = gm.Mortality(EFFORT, **OPTIONS).reports
    assert reports.names == NAMES
    table = pd.DataFrame({"programme": list("aaabb"), "tagger": ["Ana", "Bo", "Bo", "Ana", "Bo"]})
    when = ["2018-01-01", "2020-05-09", "2020-05-10", "2019-06-01", "2020-08-01"]
    batch = reports.batches(table, np.ones(5, bool), str)
    rate, survival = reports.chances(dict(zip(NAMES, [-1, 2, 0.5], strict=True)), batch, days(when))
    assert rate[0] == pytest.approx(expit(-1))
    west, east = [1, 1, 1, 0.2, 0.4], [0.5, 0.5, expit(2), 0.6, 0.6]
    assert rate[1] == pytest.approx(np.where(EAST, np.c_[east], np.c_[west]))
    assert survival == pytest.approx([0.9, expit(-0.5), expit(-0.5), 0.9, expit(-0.5)])


def test_rates_of_loss_and_their_adjoint():
    options = dict(
        natural=AREAS, catchability=gm.Seasons(2), tag_loss={"NOA": 0.1, "OBJ": gm.Estimated(0.2)}
    )
    model = gm.Model(GRID, mortality=gm.Mortality(EFFORT, **OPTIONS, **options))
    lattice, random = lattice_of(GRID), np.random.default_rng(0)
    layers = model.timeline.holding(days(["2020-05-01", "2020-05-20", "2020-09-01"]))
    ops = losses.Conditions(layers, np.zeros(3), np.ones(3, bool), np.array([-1, 1, 2]))
    op, fleet = np.divmod(np.arange(15), 5)
    wanted = losses.Catches(
        op, fleet - 3, np.array([0, 1, 2]), np.array([1, 1, 0]), np.r_[3, 7, 50]
    )
    rates, theta = (
        losses.LossRates(model, lattice, ops, wanted),
        random.normal(size=len(model.names)),
    )

    plain = losses.fleet_rates(model, lattice, layers, np.zeros(3))
    f = plain.forward(theta).rows[:, lattice.slots].reshape(2, 3, -1)
    p = dict(zip(model.names, theta, strict=True))
    rate, survival = model.mortality.reports.chances(
        p, ops.batch.clip(0), model.timeline.middle(layers)
    )
    reported = f * np.where(ops.batch[:, None] < 0, 1, rate * survival[:, None])
    rows = rates.forward(theta).rows[:, lattice.slots].reshape(3, 5, -1).swapaxes(0, 1)
    assert rows[0] == pytest.approx(f.sum(axis=0) + plain.natural_map[:, lattice.slots])
    assert rows[1] == pytest.approx(
        0.9 * reported[0] + expit(-p["logit_tag_loss[OBJ]"]) * reported[1]
    )
    assert rows[2] == pytest.approx(reported.sum(axis=0)) and rows[3:] == pytest.approx(reported)

    d = losses.Losses(*(random.normal(size=x.shape) for x in rates.forward(theta)))
    gradient = rates.adjoint(d)
    found = differences(lambda t: sum(map(np.vdot, d, rates.forward(t))), theta)
    assert gradient == pytest.approx(found, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reporting": {"OBJ": 0.5}}, "each fleet: 'NOA'"),
        ({"reporting": 0}, "impossible"),
        ({"reporting": 1.2}, "below 1"),
        ({"reporting": {"OBJ": {"a": 0.5}, "NOA": 1}}, r"\['OBJ'\] is a mapping"),
        ({"reporting": 0.5, "reporting_by": ["fleet", "area"]}, "reporting_by is"),
        ({"reporting": {"soon": 0.5}, "reporting_by": "period"}, "soon"),
        (OPTIONS | {"reporting": {"OBJ": {"a": 1}, "NOA": {"b": 1}}}, "no rate for the programme"),
        ({"tagging_deaths": {"a": 1.0}}, r"tagging_deaths\[a\]"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(gm.InputError, match=message):
        gm.Mortality(EFFORT, **options)
