"""Natural mortality that varies in space and time, on the grid."""

import numpy as np
import pandas as pd
import pytest

import gridmove as gm
from tests.likelihood import test_options
from tests.likelihood.plain import at, follow
from tests.likelihood.test_options import CAUGHT, PARAMS


@pytest.mark.parametrize("pool", [None, {"OBJ": ["OBJ", "NOA"]}], ids=["two fleets", "one"])
def test_it_matches_dense_exponentials(pool):
    model = test_options.model_with(natural=[gm.Spline("sst", [22, 28]), gm.Seasons(2)], pool=pool)
    params = {name: PARAMS.get(name, 0.8) for name in model.names}
    born, fleet = pd.Timestamp("2020-01-10 12:00"), model.mortality.fleets.index("OBJ")

    def caught(start, end):
        p = follow(model, params, at(model.grid, 178, 8), born, start)[0]
        return 0.7 * follow(model, params, p, start, end)[1]

    window = 1 - caught(born, "2020-01-25").sum()
    used = caught("2020-07-05", "2020-07-06")[:, fleet] @ at(model.grid, 176, 9)
    never = 1 - caught(born, "2020-10-01").sum()
    expected = -np.log(used / window) - 5 * np.log(never / window)
    found = test_options.nll(model, params, {**CAUGHT, "count": 1}, {"count": 5})
    assert found == pytest.approx(expected, rel=1e-9)


def test_it_has_its_gradient():
    natural = [gm.Lorenzen(), gm.Spline("sst", [22, 28]), gm.Seasons(2)]
    test_options.check_gradient(test_options.objective_with(natural=natural, length_step=20))
