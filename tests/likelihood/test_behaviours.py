"""Hidden behaviours in the grid likelihood."""

from dataclasses import replace

import numpy as np
import pytest

import gridmove as gm
from tests.likelihood import test_options, test_tracks
from tests.studies import quietly, small_model


def with_behaviours(model, moods):
    return replace(model, diffusion=[*model.diffusion_terms, moods])


def data(name):
    """Return a plain model with tags and a track that between them use every kind of probe."""
    tags = gm.read_tags(test_options.table())
    if name == "no mortality":
        model = replace(small_model(False, boundary="absorb"), recapture_sd=gm.Estimated(1.0))
        return model, tags, test_tracks.track()
    if name == "conditional":
        return test_options.model_with(conditional=True), tags, None
    model = test_options.model_with(**test_options.OPTIONS[name])
    return model, tags, test_tracks.track(fleet="OBJ", release_length=50)


@pytest.mark.parametrize(
    ("name", "count", "switching"),
    [
        ("loss by fleet", 2, True),
        ("M by class", 3, False),
        ("conditional", 2, True),
        ("no mortality", 4, True),
    ],
)
def test_equal_behaviours_give_the_plain_likelihood(name, count, switching):
    model, *rest = data(name)
    models = model, with_behaviours(model, gm.Behaviours(count, switching=switching))
    plain, hidden = (quietly(gm.Objective, x, *rest, threads=1) for x in models)
    x = {name: np.cos(j) * ("diffusion" not in name) for j, name in enumerate(hidden.names)}
    x |= dict(zip(plain.names, plain.start + 0.1, strict=True))
    (value, slopes), expected = (
        hidden.value_and_gradient(x),
        plain.value_and_gradient(plain.start + 0.1),
    )
    slopes = dict(zip(hidden.names, slopes, strict=True))
    assert value == pytest.approx(expected[0], rel=1e-10)
    np.testing.assert_allclose([slopes[n] for n in plain.names], expected[1], rtol=1e-6, atol=1e-7)
    unseen = [slope for n, slope in slopes.items() if n.startswith(("log_switch", "logit_start"))]
    np.testing.assert_allclose(unseen, 0, atol=1e-6)


def test_the_gradient_with_every_term_by_behaviour():
    moods, (model, *rest) = gm.Behaviours(2), data("loss by fleet")
    model = replace(
        with_behaviours(model, moods),
        taxis=gm.Spline("sst", test_options.KNOTS, by=moods),
        advection=gm.Currents("uo", "vo", by=moods),
        mortality=replace(model.mortality, catchability=moods, natural=moods),
        schooling=gm.Schooling(),
    )
    test_options.check_gradient(quietly(gm.Objective, model, *rest, threads=1))


def test_a_track_without_switching_is_a_mixture_of_two_plain_ones():
    model, track = small_model(), test_tracks.track(fleet="OBJ")
    plain = quietly(gm.Objective, model, None, track)
    hidden = quietly(
        gm.Objective, with_behaviours(model, gm.Behaviours(2, switching=False)), None, track
    )
    x = {name: test_tracks.PARAMS[name] for name in plain.names}
    fast, slow = (plain.value(x | {"log_diffusion": x["log_diffusion"] + d}) for d in (0, -0.3))
    found = hidden.value(
        x | {"log_diffusion.behaviour[1]": -0.3, "logit_start.behaviour[1]": np.log(3)}
    )
    assert found == pytest.approx(-np.log(0.25 * np.exp(-fast) + 0.75 * np.exp(-slow)), rel=1e-9)


@pytest.mark.parametrize("name", ["log_diffusion.behaviour[1]", "log_switch[0,1]"])
def test_a_runaway_rate_is_turned_back(name):
    model, *rest = data("loss by fleet")
    objective = quietly(gm.Objective, with_behaviours(model, gm.Behaviours(2)), *rest)
    with pytest.raises(gm.ParameterError, match=r"too high.*log_switch"):
        objective.value(dict(zip(objective.names, objective.start, strict=True)) | {name: 15})
