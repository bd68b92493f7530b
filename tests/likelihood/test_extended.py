"""The reference cases with schooling, behaviours and regions."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import shapely

import gridmove as gm
from tests.studies import CASES, quietly, small_model

EXTENDED = json.loads((CASES / "small" / "extended.json").read_text())["cases"]


def case_name(case):
    return " ".join([*case["settings"], "mortality" * case["mortality"]]).strip()


@cache
def clumped_tags():
    return gm.read_tags(CASES / "small" / "clumped-tags.csv")


def extended_model(case):
    settings = case["settings"]
    model = small_model(case["mortality"], **settings)
    diffusion, changes = list(model.diffusion_terms), {}
    if "behaviours" in settings:
        diffusion.append(gm.Behaviours(settings["behaviours"]))
    if "regions" in settings:
        areas = gm.Regions({name: box(*bounds) for name, bounds in settings["regions"].items()})
        diffusion.append(areas)
        changes["advection"] = [gm.Currents("uo", "vo"), gm.Drift(by=areas)]
        changes["mortality"] = replace(model.mortality, catchability=areas)
    schooling = gm.Schooling() if settings.get("schooling") else None
    return replace(model, diffusion=diffusion, schooling=schooling, **changes)


def box(west, south, east, north):
    return shapely.box(west, south, east % 360, north)


def check_case(case, **keywords):
    objective = quietly(gm.Objective, extended_model(case), clumped_tags(), **keywords)
    value, gradient = objective.value_and_gradient(case["parameters"])
    assert sorted(objective.names) == sorted(case["parameters"])
    assert objective.audit.counts == case["audit"]
    assert value == pytest.approx(case["nll"], rel=1e-9)
    assert objective.value(case["parameters"]) == value
    np.testing.assert_allclose(gradient, [case["gradient"][n] for n in objective.names], rtol=1e-5)


@pytest.mark.parametrize(
    "method", ["uniformization", "krylov", pytest.param("expm_multiply", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("case", EXTENDED, ids=case_name)
def test_extended_cases(case, method):
    check_case(case, method=method)


def test_a_case_by_scipy():
    check_case(EXTENDED[3], method="expm_multiply")


@pytest.mark.parametrize("case", [EXTENDED[1], EXTENDED[-1]], ids=case_name)
def test_extended_cases_on_a_cluster(case, client):
    check_case(case, client=client)
