"""The names and files that examples may use: those of docs/example-study.md.

Names: np, pd, xr, gm, grid, fields, tags, tracks, effort, catch, regions, mortality, model, fit.
Files: ocean.nc (sst, uo, vo for 2005 to 2007), tags.csv, tracks.csv, effort.csv, catch.csv.
"""

import contextlib
import shutil

import matplotlib.pyplot as plt
import pytest

from tests.manual.blocks import ROOT, python_blocks


@pytest.fixture(scope="session")
def example_study(tmp_path_factory):
    folder, names = tmp_path_factory.mktemp("study"), {"__name__": "__main__"}
    with contextlib.chdir(folder):
        for code in python_blocks(ROOT / "docs" / "example-study.md"):
            exec(code, names)
    return folder, names


@pytest.fixture
def names(example_study, tmp_path, monkeypatch):
    """The study's names, in a folder that holds a copy of its files."""
    folder, ready = example_study
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    yield dict(ready)
    plt.close("all")
