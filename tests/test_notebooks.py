import json
import os
from pathlib import Path

import pytest

from gridmove import demo

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def test_the_notebooks_are_found():
    assert len(NOTEBOOKS) >= 4


@each
def test_is_stored_without_outputs_and_needs_no_shared_data(path):
    text = path.read_text(encoding="utf-8")
    assert not any(cell.get("outputs") for cell in json.loads(text)["cells"])
    assert "shared/" not in text


@pytest.mark.manual
@each
def test_runs_and_draws(path, tmp_path, monkeypatch):
    if not os.environ.get("CI"):
        for name in ("nbclient", "ipykernel"):
            pytest.importorskip(name, reason=f"running notebooks needs {name}: install .[dev]")
    import nbclient
    import nbformat

    # The copy under test, whose kernels are compiled already.
    monkeypatch.setenv("PYTHONPATH", str(Path(demo.__file__).parents[1]))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_first_fit_has_the_knots_that_the_demos_truth_belongs_to():
    text = NOTEBOOKS[0].read_text(encoding="utf-8")
    model = demo.simulate_study(cohorts=1, fish=1)[1]
    for _, term in model.splines:
        assert f"knots=[{', '.join(f'{knot:g}' for knot in term.knots)}]" in text
