import numpy as np
import pytest
from numpy.testing import assert_allclose

import gridmove as gm
from gridmove.population.abundance.at_large import AtLarge, TagLosses
from gridmove.population.abundance.recoveries import Recoveries
from tests.inference import rich
from tests.inference.rich import DAYS, DEATHS, Dense, N, day
from tests.studies import quietly

T0 = float(np.datetime64(DAYS[0], "D").astype(int))


def at_large(fit, *given):
    table = rich.logbook("catch")
    catch = quietly(gm.read_catch, table, fit.model.grid, units="t", square=0)
    losses = TagLosses(fit, *given)
    found = quietly(Recoveries, fit, fit.tags, catch, losses.by_fleet, True, day("2020-04-01") + T0)
    return AtLarge(losses, found, None), found


@pytest.mark.parametrize("tag_loss", [None, 0.2])
def test_tags_at_large_match_dense_exponentials_with_every_option(tag_loss):
    fit = rich.rich()
    tags, found = at_large(fit, None, tag_loss, None)
    dense = Dense(fit, ["caught[other]", "dead", "shed", "left"])
    rates = np.exp(fit.estimate[["log_switch[1,0]", "log_switch[0,1]"]].to_numpy())
    seen = np.array([1, np.exp(fit.estimate["log_q[A].behaviour[1]"])])
    seen = {"A": np.repeat(seen / (seen @ rates / rates.sum()), N), "B": 1.0}
    expected, opens = np.zeros((3, N)), day("2020-01-15")
    for programme, count in (("p", 10_000), ("q", 20_000)):
        p = count * (1 - (tag_loss or DEATHS[programme])) * rich.released(fit)
        p = dense.carry(p, day("2020-01-04 12:00"), opens)
        if programme == "p":  # its recovery of February, moved on for half of that month
            rate = 0.3 if tag_loss is None else 1.0
            cell = np.tile(np.arange(N) == fit.model.grid.locate(2.5, 1.5).cell, 2)
            february = sum(x for t, _, x in dense.days(p, opens, day("2020-03")) if t >= 33)
            gone = cell * february * seen["A"]
            gone = dense.carry(gone / gone.sum() / rate, day("2020-02-15 12:00"), day("2020-03"))
        for t, (start, stop) in enumerate([(15, 33), (33, 62), (62, 93)]):
            if t == 2 and programme == "p" and tag_loss is None:
                p = p - gone
            steps = list(dense.days(p, max(start, opens), stop))
            for time, _, years in steps:
                for j, fleet in enumerate("AB"):
                    reported = rich.reporting(fleet, programme, time) if tag_loss is None else 1
                    mean = years * seen[fleet] * reported * 365.25 / DAYS[start].days_in_month
                    expected[t] += found.catch[j, t] * mean.reshape(2, N).sum(axis=0)
            p = steps[-1][1]
    if tag_loss:  # one rate for all, so the recovery is shared among all the tags
        expected[2] = np.nan
    result = tags.expected(fit.estimate.to_numpy())
    assert_allclose(np.where(np.isnan(expected), np.nan, result), expected, rtol=1e-9)
    assert tags.describe(fit.estimate.to_numpy())["start_mix"].startswith("as at release: 0.")
