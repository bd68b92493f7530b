"""The warning about coarse cells comes when D is biased, on tracks of known D."""

import re

import numpy as np
import pytest

import gridmove as gm
from benchmarks.resolution import CHANNEL_D, channel
from gridmove.inference.diagnostics.resolution import coarse_cells
from tests.studies import quietly, small_fit


def fitted(step, error, given, fish=15, every=1, **keywords):
    model, tracks = channel(step, error, given, fish, every=every)
    return quietly(gm.fit, model, tracks=tracks, threads=1, **keywords)


def bias(fit):
    return np.exp(fit.estimate["log_diffusion"]) / CHANNEL_D - 1


@pytest.mark.parametrize(("step", "error", "given"), [(2, 0, True), (4, 0.5, False), (4, 1, True)])
def test_a_biased_fit_is_warned_of_and_the_remedy_works(step, error, given):
    coarse = fitted(step, error, given)
    advice = re.search(r"step of ([\d.]+)° or less", coarse_cells(coarse))
    fine = fitted(float(advice[1]), error, given)
    assert bias(coarse) > 0.25
    assert abs(bias(fine)) < 0.15 and coarse_cells(fine) is None


def test_rare_fixes_need_no_fine_cells():
    fit = fitted(2, 0, True, fish=200, every=33)
    assert abs(bias(fit)) < 0.15 and coarse_cells(fit) is None


def test_there_is_no_warning_where_cells_cannot_bias_d():
    assert coarse_cells(small_fit()) is None
    assert coarse_cells(fitted(4, 0.5, True, 3, fixed={"log_diffusion": 5})) is None
    assert coarse_cells(fitted(4, 0.5, True, 3, engine="kalman")) is None
