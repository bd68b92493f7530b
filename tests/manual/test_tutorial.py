import pandas as pd
import pytest

from tests.manual.blocks import ROOT, python_blocks

pytestmark = pytest.mark.manual


def test_the_tutorial_runs_as_written_and_finds_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code in python_blocks(ROOT / "docs" / "tutorial.md"):
        exec(code, names)
    plain, fit = names["plain"], names["fit"]
    assert not plain.checks.loc["dispersion", "passed"]
    assert fit.checks.loc["dispersion", "passed"]
    table = fit.parameters
    assert ((table["estimate"] - pd.Series(names["truth"])).abs() / table["se"] < 3).all()
    assert (plain.parameters["se"] < table["se"][plain.parameters.index]).all()
    assert len(pd.read_csv("movement.csv")) == 16

    # The README's example, on the same files
    for code in python_blocks(ROOT / "README.md"):
        exec(code, names := {})
    assert names["fit"].converged
