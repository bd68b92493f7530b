import inspect

import matplotlib
import pytest

import gridmove as gm
from gridmove.plot.canvas import listed_months, period
from tests.plot.drawn import data, model, projected_fit, true_fit

plot = gm.plot
MISTAKES = [
    (lambda: plot.habitat(model()), "what gm.fit or gm.load_fit returns"),
    (lambda: plot.habitat(projected_fit()), "no habitat preference"),
    (lambda: plot.habitat(true_fit(), 3), "neither a year nor a date"),
    (lambda: plot.habitat(true_fit(), ax=[1, 2]), "Give one matplotlib Axes"),
    (lambda: plot.preference(true_fit(), "salt"), "'sst'"),
    (lambda: plot.drift(projected_fit(), part="taxis"), "no such drift"),
    (lambda: plot.effort(model()), "several fleets"),
    (lambda: plot.effort(model(), "seine", 2019), "2019-01"),
    (lambda: plot.effort(model(), "seine", column="fleet"), "holds text"),
    (lambda: plot.effort_series(projected_fit()), "movement only"),
    (lambda: plot.field(model()), "several fields"),
    (lambda: plot.currents(model().fields), "two fields"),
    (lambda: plot.smooth_field(model(), "vo"), "no contours"),
    (lambda: plot.layer(true_fit(), true_fit().predict("2020-03")["habitat"]), "only the dim"),
    (lambda: plot.grid("grid.nc"), "a model or a grid"),
    (lambda: plot.tags(projected_fit()), "gm.plot.tracks"),
    (lambda: plot.candidates(data()[0]), "No tag has several"),
    (lambda: plot.natural_mortality(projected_fit()), "movement only"),
    (lambda: plot.fishing_mortality(true_fit(), "length", length=40), "against='time'"),
    (lambda: plot.release(true_fit(), 180, 0, "2020-02", [30, 60]), "one time"),
    (lambda: plot.residuals(model()), "gm.residuals"),
    (lambda: plot.residuals(projected_fit(), of="recaptures"), "no residuals of recaptures"),
    (lambda: plot.returns(projected_fit()), "predicts no returns"),
    (lambda: plot.cross_check(true_fit()), "gm.cross_check"),
    (lambda: plot.profile(true_fit().parameters), "gm.profile"),
]


@pytest.fixture
def pyplot():
    matplotlib.use("agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")


@pytest.mark.parametrize(("call", "words"), MISTAKES, ids=[words for _, words in MISTAKES])
def test_a_mistake_is_explained_and_leaves_no_empty_figure(call, words, pyplot):
    with pytest.raises(gm.InputError, match=words):
        call()
    assert not pyplot.get_fignums()


def test_without_axes_there_is_a_new_figure_and_maps_can_be_stacked(pyplot):
    ax = plot.habitat(true_fit())
    assert plot.drift(true_fit(), ax=ax) is ax
    assert pyplot.get_fignums() == [ax.figure.number]
    assert [patch.get_gid() for patch in ax.patches] == ["coast"]


@pytest.mark.parametrize("name", plot.__all__)
def test_every_plot_takes_axes(name):
    assert inspect.signature(getattr(plot, name)).parameters["ax"].default is None


@pytest.mark.parametrize(
    ("months", "words"),
    [
        (2021, "2021"),
        (["2020", 2021], "2020-01 to 2021-12"),
        ("2020-03", "2020-03"),
        (["2020-07", "2020-03"], "2 months from 2020-03 to 2020-07"),
    ],
)
def test_periods_are_named(months, words):
    assert period(listed_months(months)) == words
