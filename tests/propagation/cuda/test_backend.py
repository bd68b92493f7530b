"""The GPU back end, on the CPU through a stand-in, and on a real device where there is one."""

import ctypes
import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.linalg import expm

import gridmove as gm
from gridmove.propagation.cuda.device import source
from tests.likelihood import (
    test_cluster,
    test_extended,
    test_far_tail,
    test_layers,
    test_options,
    test_tracks,
)
from tests.likelihood.scores import test_schooling
from tests.propagation.cuda.conftest import missing
from tests.propagation.cuda.stand_in import CuPy, signatures
from tests.propagation.test_multiply import random_generator
from tests.studies import ADMOVE, CASES, SMALL, build, quietly, small_model, small_tags


def check_against_cpu(cpu, x):
    theirs = quietly(gm.Objective, cpu.model, cpu.tags, cpu.tracks, backend="cupy")
    value, gradient = theirs.value_and_gradient(x)
    expected = cpu.value_and_gradient(x)
    assert value == pytest.approx(expected[0], rel=1e-9)
    np.testing.assert_allclose(gradient, expected[1], rtol=1e-6, atol=1e-7)
    assert theirs.value(x) == value
    return value, gradient


@pytest.mark.parametrize("case", SMALL["cases"], ids=lambda case: str(case["settings"]))
def test_small_cases(gpu, case):
    cpu = quietly(gm.Objective, small_model(case["mortality"], **case["settings"]), small_tags())
    value, gradient = check_against_cpu(cpu, SMALL["parameters"])
    assert value == pytest.approx(case["nll"], rel=1e-9)
    if case["settings"].get("scheme") != "upwind":  # see test_reference for that one's corner
        np.testing.assert_allclose(gradient, [case["gradient"][n] for n in cpu.names], rtol=1e-5)


@pytest.mark.parametrize("case", test_extended.EXTENDED[1::2], ids=test_extended.case_name)
def test_extended_cases(gpu, case):
    test_extended.check_case(case, backend="cupy")


def test_tracks_match_the_cpu(gpu):
    model = build(CASES / "admove" / "fields.nc", **ADMOVE["model"])
    cpu = gm.Objective(model, None, gm.read_tracks(CASES / "admove" / "tracks.csv"))
    value, _ = check_against_cpu(cpu, ADMOVE["parameters"])
    assert value == pytest.approx(ADMOVE["nll"]["tracks_grid"], rel=1e-9)
    both = quietly(gm.Objective, small_model(), small_tags(), test_tracks.track(fleet="OBJ"))
    check_against_cpu(both, test_tracks.PARAMS)


@pytest.mark.parametrize(
    "name", ["M by class", "movement by length", "loss by fleet", "position error"]
)
def test_options_match_the_cpu(gpu, name):
    cpu = test_options.objective_with(**test_options.OPTIONS[name])
    check_against_cpu(cpu, cpu.start + 0.1 * cpu.scales * np.cos(np.arange(len(cpu.names))))


@pytest.mark.parametrize(("east", "log_d"), [(26, 2.0), (120, -2.0)])
def test_the_far_tail(gpu, east, log_d):
    cpu = test_far_tail.one_tag(east, 1, 40, east + 12, 14 if east < 99 else 3)
    test_far_tail.check(gm.Objective(cpu.model, cpu.tags, backend="cupy"), east, 1, 40, log_d)


@pytest.mark.parametrize(("count", "weekly"), [(2, True), (3, False), (4, False)])
def test_behaviours_with_schools_lengths_reporting_and_a_track(gpu, monkeypatch, count, weekly):
    if weekly:
        test_layers.cut_weekly(monkeypatch)
    cpu = quietly(gm.Objective, *test_cluster.rich_study(count), threads=1)
    check_against_cpu(cpu, test_schooling.point(cpu))


def test_a_track_whose_fixes_are_far_out_in_the_tail(gpu):
    grid = gm.Grid.from_bounds(lon=(-0.5, 19.5), lat=(-0.5, 0.5), step=1, land=None, metric="flat")
    fixes = [(f"2020-01-0{day}", lon, 0, 0.01, 0.01) for day, lon in ((1, 5), (2, 15), (3, 5))]
    for log_d in (1.0, -250 / 3):
        check_against_cpu(gm.Objective(gm.Model(grid), None, test_tracks.track(fixes)), [log_d])


@pytest.mark.parametrize("method", ["krylov", "uniformization"])
def test_any_generator(gpu, method):
    for n, t in ((3, 1.0), (70, 2.0)):
        q, p = random_generator(n, 1), np.eye(n)[:3] * [[1], [1e-9], [0]]
        found = gm.expm_multiply(q, p, t, method, backend="cupy")
        np.testing.assert_allclose(found, p @ expm(t * q), atol=1e-12, rtol=0)
    q = sparse.diags_array([-np.ones(200), np.ones(199)], offsets=[0, 1])
    found = gm.expm_multiply(q, np.eye(200)[0], 100, method, backend="cupy")
    np.testing.assert_allclose(found, stats.poisson.pmf(np.arange(200), 100), atol=1e-12, rtol=0)


def test_a_fit_opens_without_a_gpu(stand_in, monkeypatch, tmp_path):
    stand_in()
    model = small_model(False, taxis_knots=None, diffusion_knots=None, currents=None, max_years=0.2)
    gm.fit(model, small_tags(), backend="cupy").save(tmp_path / "fit.nc")
    monkeypatch.setitem(sys.modules, "cupy", None)
    fit = gm.load_fit(tmp_path / "fit.nc")
    again = gm.fit(fit.model, fit.tags, **fit.settings)
    np.testing.assert_allclose(fit.parameters, again.parameters, rtol=1e-5)


def test_the_order_of_the_threads_does_not_matter_where_trees_branch(stand_in):
    results = []
    for way in (False, True):
        stand_in(reversed_threads=way)
        objective = quietly(gm.Objective, *test_cluster.rich_study(2), backend="cupy")
        results.append(np.append(*objective.value_and_gradient(objective.start)).tobytes())
    assert results[0] == results[1]


def evaluate_on(device):
    data = small_model(), small_tags(), test_tracks.track()
    objective = quietly(gm.Objective, *data, backend="cupy")
    device.counts.clear()
    return np.append(*objective.value_and_gradient(test_tracks.PARAMS)), device.counts, objective


def test_an_evaluation_takes_few_calls_and_leaves_the_schedule_on_the_device(stand_in):
    _, counts, objective = evaluate_on(stand_in())
    first = counts.copy()
    objective.value_and_gradient(test_tracks.PARAMS)
    again = counts - first
    assert again["launches"] <= 12 and again["downloads"] <= 4 and again["uploads"] <= 8
    assert again["uploads"] == first["uploads"] - 1


def test_batches_shrink_to_the_memory_that_is_left(stand_in):
    device = stand_in()
    whole, counts, objective = evaluate_on(device)
    launches, device.memory = counts["launches"], 400_000
    pieces = np.append(*objective.value_and_gradient(test_tracks.PARAMS))
    np.testing.assert_allclose(pieces, whole, rtol=1e-9)
    assert counts["launches"] > 2 * launches
    with pytest.raises(MemoryError, match="GPU's memory"):
        evaluate_on(stand_in(memory=150_000))


@pytest.mark.parametrize(
    ("cupy", "message"),
    [(None, "needs CuPy"), (CuPy(devices=0), "no CUDA device"), (CuPy(nvrtc=False), "needs NVRTC")],
)
def test_without_cupy_a_device_or_nvrtc_the_error_says_what_to_install(monkeypatch, cupy, message):
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    with pytest.raises(gm.InputError, match=f"{message}.*gpu extra.*CUDA 12.*CUDA 13"):
        quietly(gm.Objective, small_model(), small_tags(), backend="cupy")
    with pytest.raises(gm.InputError, match=message):
        gm.expm_multiply(-np.eye(2), [1, 0], backend="cupy")


def test_other_methods_are_refused():
    with pytest.raises(gm.InputError, match="only the default"):
        gm.Objective(small_model(), small_tags(), backend="cupy", method="krylov")


@pytest.mark.parametrize("architecture", ["sm_75", pytest.param("sm_90", marks=pytest.mark.slow)])
def test_the_source_compiles_with_nvrtc(architecture):
    nvidia = importlib.util.find_spec("nvidia")
    folders = map(Path, nvidia.submodule_search_locations if nvidia else [])
    paths = [path for folder in folders for path in folder.glob("cuda_nvrtc/lib/libnvrtc.so.*")]
    if not paths:
        missing("the package nvidia-cuda-nvrtc-cu12 is not installed")
    nvrtc, program, size = ctypes.CDLL(str(paths[0])), ctypes.c_void_p(), ctypes.c_size_t()
    assert not nvrtc.nvrtcCreateProgram(
        ctypes.byref(program), source().encode(), b"k.cu", 0, None, None
    )
    options = [f"--gpu-architecture={architecture}".encode(), b"--std=c++17"]
    status = nvrtc.nvrtcCompileProgram(program, 2, (ctypes.c_char_p * 2)(*options))

    def fetch(what):
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{what}")(program, buffer)
        return buffer.raw

    assert (status, fetch("ProgramLog").strip(b"\0")) == (0, b"")
    binary = fetch("CUBIN")
    assert all(f".text.{name}\0".encode() in binary for name in signatures(source()))
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
