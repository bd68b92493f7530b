"""The reference leaves nothing out."""

import inspect
import re
from functools import reduce

import pytest

import gridmove as gm
from tests.manual.blocks import ROOT

MAIN = """Grid.from_bounds read_fields read_tags read_tracks read_effort read_catch Model Mortality
Mortality.from_catch Term Spline Surface Regions Behaviours Schooling fit load_fit residuals
simulate report compare cross_validate profile bootstrap sensitivity cross_check locate_fish
expm_multiply Fit.predict Fit.movement forecast.release population.abundance
population.petersen population.smooth_biomass population.regional_tables
population.assign_origin population.AgeModel population.SurplusProduction"""


def test_every_exported_name_is_on_a_page():
    text = "".join(x.read_text(encoding="utf-8") for x in (ROOT / "docs/reference").glob("*.md"))
    listed = ", ".join(re.findall(r"members: \[(.*)\]", text)).split(", ")
    assert sorted([*listed, "forecast", "plot", "population"]) == sorted(gm.__all__)


@pytest.mark.parametrize("name", MAIN.split())
def test_a_main_entry_point_has_an_example(name):
    assert ">>> " in inspect.getdoc(reduce(getattr, name.split("."), gm))
