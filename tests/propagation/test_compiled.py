"""The cache of compiled code: never stale, shared where the code is the same, and never needed."""

import cProfile
import importlib
import os
import pkgutil
import sys
from types import ModuleType

import numba
import numpy as np
import pytest

import gridmove
from gridmove.propagation import compiled, simd
from gridmove.propagation.fingerprint import fingerprint

HELPERS = """
from typing import NamedTuple
from gridmove.propagation.compiled import routine
SCALE, UNUSED = 2.0, 0
class Pair(NamedTuple):
    a: float
    b: float
@routine
def scaled(x, shift=0.0):
    "A docstring"
    return SCALE * x + shift
"""
KERNEL = """
import made_up_helpers
from gridmove.propagation.compiled import kernel
@kernel
def run(pair):
    return made_up_helpers.scaled(x=pair.a)
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Load the two modules anew, and return the kernel's value and whether it was compiled."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run(old="", new="", checkout="here"):
        for name, source in ("made_up_helpers", HELPERS.replace(old, new)), ("made_up", KERNEL):
            monkeypatch.setitem(sys.modules, name, ModuleType(name))
            exec(compile(source, f"/{checkout}/{name}.py", "exec"), vars(sys.modules[name]))
        kernel = sys.modules["made_up"].run
        return kernel(sys.modules["made_up_helpers"].Pair(3.0, 5.0)), not kernel.stats.cache_hits

    return run


@pytest.mark.parametrize(
    ("old", "new", "value"),
    [
        ("2.0", "4.0", 12.0),
        ("SCALE * x", "SCALE + x", 5.0),
        ("shift=0.0", "shift=1.0", 7.0),
        ("a: float\n    b: float", "b: float\n    a: float", 10.0),
    ],
)
def test_a_change_in_another_file_is_noticed_and_both_versions_are_kept(run, old, new, value):
    assert [run(), run(old, new)] == [(6.0, True), (value, True)]
    assert [run(), run(old, new)] == [(6.0, False), (value, False)]


def test_paths_comments_and_unused_code_do_not_count(run):
    run()
    assert run(checkout="elsewhere") == (6.0, False)
    assert run("2.0, 0", "2.0, 1  # a comment\n\ndef more(): pass") == (6.0, False)
    assert run("A docstring", "Another") == (6.0, False)


def test_the_last_of_hundreds_of_globals_and_constants_is_noticed():
    def digest(last_global, last_constant):
        scope = {f"g{j}": j for j in range(300)} | {"g300": last_global, "__name__": "made_up"}
        terms = ", ".join(f"g{j} + {j}.5" for j in range(300))
        exec(f"def f():\n    return lambda: ({terms}, g300 + {last_constant})", scope)
        return fingerprint(scope["f"], compiled._unwrap)

    assert digest(1, 0.25) == digest(1, 0.25)
    assert len({digest(1, 0.25), digest(2, 0.25), digest(1, 0.75)}) == 3


def test_a_profiler_does_not_count(run):
    run()
    kernel = sys.modules["made_up"].run
    before = fingerprint(kernel, compiled._unwrap)
    cProfile.Profile().runcall(kernel, sys.modules["made_up_helpers"].Pair(3.0, 5.0))
    assert fingerprint(kernel, compiled._unwrap) == before


def test_a_damaged_entry_is_replaced_and_old_ones_are_cleared(run, tmp_path):
    run()
    (entry,) = (tmp_path / "gridmove").iterdir()
    content = bytearray(entry.read_bytes())
    content[len(content) // 4] ^= 1
    entry.write_bytes(content)
    (old := entry.with_stem("old")).touch()
    os.utime(old, (0, 0))
    assert [run(), run()] == [(6.0, True), (6.0, False)]
    assert not old.exists()


def test_a_cache_that_is_full_or_cannot_be_made_is_done_without(run, tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        found = run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert found == (6.0, True)
    (tmp_path / "gridmove").rmdir()  # which fails if a draft was left
    (tmp_path / "gridmove").touch()
    assert run() == (6.0, True)


def test_a_change_in_the_vector_operations_is_noticed(monkeypatch):
    def digest():
        return fingerprint((simd.lane_max, simd.load), compiled._unwrap)

    digests = {digest()}
    for name, value in ("WIDTH", 4), ("_address", lambda *args: None):
        monkeypatch.setattr(simd, name, value)
        digests.add(digest())
    assert len(digests) == 3


def test_every_kernel_can_be_kept():
    """One that reaches an object of an unknown kind would be compiled in every process."""
    kernels = set()
    for found in pkgutil.walk_packages(gridmove.__path__, "gridmove."):
        for thing in vars(importlib.import_module(found.name)).values():
            if isinstance(thing, numba.core.dispatcher.Dispatcher):
                kernels.add(thing)
    assert len({fingerprint(kernel, compiled._unwrap) for kernel in kernels}) == len(kernels) > 20
    with pytest.raises(TypeError, match="no fingerprint"):
        fingerprint(np.random.default_rng(0), compiled._unwrap)


def test_callbacks_are_kept_too(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def scaled(factor):
        made = compiled.callback(lambda x: factor * x, "float64(float64)")
        return made.ctypes(3.0), made.cache_hits

    assert [scaled(2.0), scaled(4.0), scaled(2.0), scaled(4.0)] == [
        (6, 0),
        (12, 0),
        (6, 1),
        (12, 1),
    ]
