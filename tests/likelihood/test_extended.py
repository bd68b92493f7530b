"""The reference cases with schooling, behaviours and regions."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import gridmove as gm
from gridmove.propagation.multiply import METHODS
from tests.studies import CASES, quietly, small_model

EXTENDED = json.loads((CASES / "small" / "extended.json").read_text())["cases"][:2]


def case_name(case):
    return " ".join([*case["settings"], "mortality" * case["mortality"]]).strip()


@cache
def clumped_tags():
    return gm.read_tags(CASES / "small" / "clumped-tags.csv")


def extended_model(case):
    settings = case["settings"]
    model = small_model(case["mortality"], **settings)
    return replace(model, schooling=gm.Schooling() if settings.get("schooling") else None)


def check_case(case, **keywords):
    objective = quietly(gm.Objective, extended_model(case), clumped_tags(), **keywords)
    value, gradient = objective.value_and_gradient(case["parameters"])
    assert sorted(objective.names) == sorted(case["parameters"])
    assert objective.audit.counts == case["audit"]
    assert value == pytest.approx(case["nll"], rel=1e-9)
    assert objective.value(case["parameters"]) == value
    np.testing.assert_allclose(gradient, [case["gradient"][n] for n in objective.names], rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", EXTENDED, ids=case_name)
def test_extended_cases(case, method):
    check_case(case, method=method)


@pytest.mark.parametrize("case", EXTENDED, ids=case_name)
def test_extended_cases_on_a_cluster(case, client):
    check_case(case, client=client)
