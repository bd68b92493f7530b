import base64
import io
from dataclasses import dataclass, replace
from html.parser import HTMLParser
from unittest import mock

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import gridmove as gm
from gridmove.plot.report import page
from gridmove.plot.report.meanings import main_estimates, meanings, preferences
from gridmove.plot.report.sections import Caution, Folded, Picture, ReportTable, Section, section
from tests.plot.drawn import (
    KM_PER_DEGREE,
    ODD,
    TRUTH,
    checked,
    data,
    fitted,
    known,
    model,
    projected_fit,
    true_fit,
)
from tests.studies import CASES, study

SCRIPT = '"><script>alert(1)</script>'


class Page(HTMLParser):
    """A page as a browser would take it."""

    def __init__(self, html):
        super().__init__()
        self.html, self.text, self.tags, self.images, self.links = html, "", set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.text += "|"
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self.images += [dict(attributes)] * (tag == "img")

    def handle_data(self, text):
        self.text += text

    def pixels(self, k):
        return imread(io.BytesIO(base64.b64decode(self.images[k]["src"].partition(",")[2])))


def written(fit, folder, *more, **keywords):
    with mock.patch.object(page, "_DPI", 40):  # quicker
        gm.report(fit, folder / "report.html", *more, **keywords)
    return Page((folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture
def quick(monkeypatch):
    """Plot everything, but skip turning it into pixels."""
    monkeypatch.setattr(page, "_png", lambda *_: b"")


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    return written(fitted(), tmp_path_factory.mktemp("report"), title=SCRIPT)


def test_it_needs_nothing_else_and_has_every_picture(full):
    assert all(link.startswith(("#", "data:image/png;base64,")) for link in full.links)
    assert "could not be" not in full.text
    titles = " ".join(image["alt"] for image in full.images)
    for words in ("tracks", "current", "Drift", "days after", "Natural", "of fixes", "by cohort"):
        assert words in titles
    assert all(full.pixels(k).std() > 0.02 for k in range(len(full.images)))


def test_users_text_stays_text(full):
    assert not {"script", "b"} & full.tags
    assert SCRIPT in full.text and f"log_q[{ODD}]" in full.text


def test_a_true_model_is_not_called_a_misfit(full):
    assert "does not match" not in full.text
    assert f"{fitted().audit.counts['used']} recaptures of 1,200 tagged fish" in full.text


def test_a_reloaded_fit_gives_the_same_page_to_the_pixel_in_any_style(full, tmp_path):
    fitted().save(tmp_path / "fit.nc")
    with matplotlib.rc_context({"axes.facecolor": "black", "text.usetex": True}):
        again = written(gm.load_fit(tmp_path / "fit.nc"), tmp_path, title=SCRIPT)
    assert again.text == full.text
    assert [a["alt"] for a, b in zip(full.images, again.images, strict=True) if a != b] == []


def test_a_wrong_unfinished_and_undetermined_fit_says_so_first(quick, tmp_path):
    se = np.where(np.arange(len(TRUTH)) == 3, np.nan, 0.1)
    fit = known(model(), TRUTH | {"advection": -2.0}, data()[0], se=se)
    text = written(replace(fit, converged=False), tmp_path).text
    opening = text[: text.index("checks passed")]
    for words in ("did not converge", "cannot determine log_M[0]", "east-west position of recap"):
        assert words in opening
    assert "under 50 cm, per year|3|undetermined" in opening


def test_tracks_alone_on_a_projected_grid_by_the_kalman_filter(quick, tmp_path):
    fit = projected_fit()
    found = written(
        known(fit.model, dict(fit.estimate), None, fit.tracks, engine="kalman"), tmp_path
    )
    assert "The Kalman filter" in found.text and "Mortality" not in found.text
    assert "could not be" not in found.text and "Residuals of fixes" in found.html


def test_a_cross_check_gets_a_section(quick, tmp_path):
    text = written(checked().grid, tmp_path, checked()).text
    assert all(finding in text for finding in checked().findings)
    assert "could not be" not in text


def test_the_report_on_real_skipjack_warns_of_its_misfit(quick, tmp_path, shared_data):
    ssap, tags, _ = study(shared_data / "ssap-skipjack")
    values = dict(zip(ssap.names, [-16.75, -79.49, 3.628, 0.612, -5.192, -3.815], strict=True))
    text = written(known(ssap, values, tags), tmp_path).text
    assert "3,296 recaptures of 84,047" in text and "61,872|Left out|released outside" in text
    assert "gm.Schooling()" in text[: text.index("checks passed")] and "gm.Behaviours(2)" in text
    assert "more variance than chance allows" in text and "Failed: fish at the grid's edge" in text


def test_an_age_structured_fit_has_a_report_of_its_own(quick, tmp_path):
    fit = gm.population.load_age_fit(CASES.parent / "inference" / "formats" / "age-fit-1.nc")
    found = written(fit, tmp_path)
    assert "Age-structured population" in found.text and "checks passed" in found.text
    assert "could not be drawn" not in found.text and len(found.images) >= 4
    assert all(name in found.text for name in fit.estimate.index)


def test_any_type_can_register_a_section_whose_text_is_escaped():
    @dataclass
    class Result:
        text: str

    def refuse(ax):
        raise gm.InputError(SCRIPT)

    @section.register
    def _(result: Result):
        text = result.text
        blocks = [
            text,
            Caution(text),
            ReportTable(pd.DataFrame({text: [text]}), text),
            Picture(refuse, ""),
        ]
        return Section(
            text, [Folded(text, [*blocks, Picture(lambda ax: ax.set_title(text), text)])]
        )

    found = Page(page.page("", [section(Result(SCRIPT))]))
    assert "script" not in found.tags and found.text.count(SCRIPT) == 10
    assert found.images[0]["alt"] == SCRIPT


def test_a_long_label_is_not_cut_off():
    def width(name):
        picture = Picture(lambda ax: ax.set_yticks([0], [name]), "")
        return Page(page.page("", [Section("", [picture])])).pixels(0).shape[1]

    short, middle, long = (width("M" * n) for n in (1, 16, 31))
    assert long - middle == pytest.approx(middle - short, abs=4)


def test_a_failure_leaves_the_earlier_file_alone(tmp_path):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    with pytest.raises(gm.InputError, match=r"no section for a str.*CrossCheck"):
        gm.report(true_fit(), path, "notes")
    with pytest.raises(gm.InputError, match="no folder"):
        gm.report(true_fit(), tmp_path / "absent" / "report.html")
    with pytest.raises(gm.InputError, match="path is a CrossCheck"):
        gm.report(true_fit(), checked())
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"


def test_the_main_estimates_in_familiar_units():
    table, d = main_estimates(true_fit()), 25 * KM_PER_DEGREE**2 / 365.25
    assert table["Estimate"].tolist() == pytest.approx([d, np.sqrt(4 * d * 30), 3, 1.5], 1e-4)
    assert table.iloc[2, 2:].tolist() == ["2.47 to 3.65", "2.03 to 4.44"]


def test_a_preference_is_claimed_only_if_its_errors_allow():
    fit = known(model(), TRUTH, data()[0], se=10.0)
    assert "prefer the highest. This differs from no" in preferences(fit, robust=False)[0]
    assert (
        "cannot tell this from no preference (robust Wald test, p = 0.13"
        in preferences(fit, True)[0]
    )


def test_every_kind_of_parameter_has_a_meaning():
    classes, seasons, spline = (
        gm.LengthClasses([30, 50, 80]),
        gm.Seasons(2),
        gm.Spline("sst", [22, 28]),
    )
    mortality = gm.Mortality(
        model().mortality.effort,
        natural=gm.Lorenzen(),
        selectivity={"seine": gm.Dome(), ODD: gm.Logistic()},
        catchability={
            "seine": [seasons, gm.Trend(), spline, gm.Power()],
            ODD: gm.EffortSpline([1, 2]),
        },
        tag_loss={"seine": gm.Estimated(0.2), ODD: 0.1},
        shedding=gm.Estimated(0.1),
    )
    rich = replace(
        model(),
        taxis=gm.Spline("sst", [22, 25, 28], by=classes),
        diffusion=[spline, seasons, gm.Anisotropy()],
        advection=gm.Currents("uo", "vo", by=seasons),
        mortality=mortality,
        recapture_sd=gm.Estimated(1),
    )
    words = meanings(rich)
    assert [name for name in rich.names if not words.get(name)] == []
    assert words["taxis.sst[1].length[1]"].endswith("from sst 22 to 25, 50 cm and over")
    assert words["log_M"].endswith("at 50 cm")
