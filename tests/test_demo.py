import pandas as pd
import pytest

import gridmove as gm
from gridmove import cli, config, demo
from gridmove.model.rates import faces


def test_demo_recovers_its_truth(tmp_path, capsys):
    assert cli.main(["demo", "--out", str(tmp_path / "new")]) == 0
    assert "simulated" in capsys.readouterr().out
    fit = gm.load_fit(tmp_path / "new" / "fit.nc")
    assert fit.converged
    assert (abs(fit.estimate - pd.Series(demo.TRUTH)) < 3 * fit.parameters["se"]).all()
    assert gm.read_tags(tmp_path / "new" / "tags.csv").table["count"].sum() == 10_000
    template = gm.Objective(**config.load(tmp_path / "new" / "model.toml").arguments)
    assert template.value(fit.estimate) == pytest.approx(fit.nll, rel=1e-12)
    assert {"parameters.csv", "audit.csv", "report.html"} < {
        path.name for path in (tmp_path / "new").iterdir()
    }


def test_the_kernels_can_be_compiled_ahead():
    demo._compile_for_later()  # in the demo, a fault here would only cost time, and go unseen
    assert len(faces.move_rates_adjoint.signatures) == 1


def test_the_demo_spares_real_inputs(tmp_path, capsys):
    (tmp_path / "tags.csv").write_text("real")
    assert cli.main(["demo", "--out", str(tmp_path)]) == 1
    assert "not its own" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["real"]


def test_an_unwritable_folder_gives_one_line(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert cli.main(["demo", "--out", str(tmp_path / "file")]) == 1
    assert len(capsys.readouterr().err.splitlines()) == 1
