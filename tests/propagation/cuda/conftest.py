import os
import shutil
import sys

import pytest

import gridmove as gm
from gridmove.propagation.cuda.device import Device
from tests.propagation.cuda.stand_in import CuPy


def missing(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture
def stand_in(monkeypatch):
    if not shutil.which("g++"):
        missing("g++ is needed to run the CUDA source on the CPU")

    def install(**keywords):
        monkeypatch.setitem(sys.modules, "cupy", CuPy(**keywords))
        return sys.modules["cupy"]

    return install


def has_gpu():
    try:
        return bool(Device())
    except gm.InputError:
        return False


@pytest.fixture(params=["stand-in", *["real"] * has_gpu()])
def gpu(request):
    if request.param == "stand-in":
        request.getfixturevalue("stand_in")()
