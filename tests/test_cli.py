import csv
import importlib
import os
import shutil
import signal
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import gridmove as gm
from gridmove import cli, config, output
from gridmove.plot.report.sections import section
from tests.studies import CASES, quietly, small_fit, small_tags

TOML = """\
grid = "fields.nc"
fields = "fields.nc"
effort = "effort.csv"
tags = "tags.csv"
[model.mortality]
tag_loss = 0.2
[fit]
fixed = { log_M = -0.5 }
"""
NAMES = ["=1+1", "-5", "@a", "007", "niño"]


@pytest.fixture
def study(tmp_path):
    folder = shutil.copytree(CASES / "small", tmp_path / "study")
    tags = pd.read_csv(folder / "tags.csv", dtype=str)
    tags.assign(tag_id=[*NAMES, *range(len(tags) - 5)]).to_csv(folder / "tags.csv", index=False)
    ocean = xr.load_dataset(folder / "fields.nc")
    ocean["sst"] = (ocean.sst + 273.15).assign_attrs(units="K")
    ocean.to_netcdf(folder / "fields.nc")
    (folder / "model.toml").write_text(TOML)
    return folder


@pytest.fixture
def short_report(monkeypatch):
    """The real one takes seconds, and is tested elsewhere."""
    monkeypatch.setattr(
        output, "_write_report", lambda fit, title, path, more: path.write_text("report")
    )


@pytest.fixture
def ctrl_c():
    """A shell's background job inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def run(*arguments):
    return cli.main(list(map(str, arguments)))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def rows(path):
    """Return quoted cells as text, and the others as numbers."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))


def test_check_and_fit_agree_with_python(study, capsys):
    grid = gm.Grid.from_fields(CASES / "small" / "fields.nc")
    effort = quietly(gm.read_effort, CASES / "small" / "effort.csv", grid)
    model = gm.Model(grid, mortality=gm.Mortality(effort, tag_loss=0.2))
    expected = quietly(gm.fit, model, small_tags(), fixed={"log_M": -0.5})
    before = contents(study)
    assert run("check", study / "model.toml") == 0
    text = capsys.readouterr().out
    for words in (str(expected.audit), "from 'K'", "for 24 evaluations", "Expected memory"):
        assert words in text
    assert contents(study) == before

    out = study / "new" / "results"
    assert run("fit", study / "model.toml", "--out", out) == 0
    assert "from 'K'" in capsys.readouterr().out
    assert "from 'K'" in (out / "summary.txt").read_text(encoding="utf-8")
    assert gm.load_fit(out / "fit.nc").nll == pytest.approx(expected.nll, rel=1e-12)
    estimates = {row["parameter"]: row["estimate"] for row in rows(out / "parameters.csv")}
    assert estimates == pytest.approx(expected.estimate.to_dict()) and estimates["log_M"] == -0.5
    audit = rows(out / "audit.csv")
    assert [row["tag_id"] for row in audit[:5]] == ["'=1+1", "'-5", "'@a", "007", "niño"]
    assert [row["status"] for row in audit] == expected.audit.table["status"].tolist()


@pytest.mark.parametrize("command", ["check", "fit"])
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("tag_loss", "tag_los", "Did you mean 'tag_loss'"),
        ("log_M", "logM", "logM"),
        ("-0.5", '"low"', "log_M"),
        ("{ log_M = -0.5 }", "3", "fixed"),
        ("fixed = { log_M = -0.5 }", 'engine = "steam"', "steam"),
        ('"tags.csv"', '"effort.csv"', "effort.csv"),
        ('grid = "fields.nc"', "grid = { lon = [0, 90], lat = [0, 80], step = 1e-5 }", "GB"),
    ],
)
def test_bad_input_gives_one_message(study, capsys, command, old, new, words):
    (study / "model.toml").write_text(TOML.replace(old, new))
    assert run(command, study / "model.toml", *["--out", study / "out"] * (command == "fit")) == 1
    message = capsys.readouterr().err
    assert words in message and len(message.splitlines()) == 1
    assert not list(study.glob("out/*"))


def test_results_never_replace_an_input(study, capsys):
    (study / "tags.csv").rename(study / "audit.csv")
    (study / "model.toml").write_text(TOML.replace("tags.csv", "audit.csv"))
    assert run("fit", study / "model.toml", "--out", study) == 1
    assert "would replace the input" in capsys.readouterr().err


@pytest.mark.usefixtures("short_report")
def test_a_fit_of_catch_with_regions_writes_abundance_and_the_assessments_files(study, monkeypatch):
    table = pd.read_csv(study / "effort.csv").rename(columns={"effort": "catch"})
    table.to_csv(study / "catch.csv", index=False)
    boxes = "regions = { west = [160, -10, 180, 30], east = [180, -10, 200, 30] }"
    text = TOML.replace('effort = "effort.csv"', f'catch = "catch.csv"\n{boxes}')
    (study / "model.toml").write_text(f"{text}[assessment]\nseasons = 2\nmonths = 2020")
    shown, out = [], study / "out"

    def report(fit, title, path, more):
        shown.extend(section(result).title for result in more)
        path.touch()

    monkeypatch.setattr(output, "_write_report", report)
    assert run("fit", study / "model.toml", "--out", out) == 0
    assert shown == ["Abundance from catch", "For the assessment"]
    areas = {"west": (160, -10, 180, 30), "east": (180, -10, 200, 30)}
    tables = quietly(gm.population.regional_tables, gm.load_fit(out / "fit.nc"), areas, 2, 2020)
    for name, expected in {
        "regions-movement": tables.movement,
        "regions-fishing-mortality": tables.fishing_mortality,
        "regions-abundance": tables.abundance,
        "abundance-totals": tables.biomass.totals,
    }.items():
        np.testing.assert_allclose(
            pd.read_csv(out / f"{name}.csv")["estimate"], expected["estimate"]
        )
    assert (out / "ss3-movement.txt").read_text() == tables.stock_synthesis_movement()
    assert (out / "mfcl-movement.txt").read_text() == tables.multifan_movement()
    assert (out / "ss3-index-F.txt").read_text() == tables.stock_synthesis_index("F")
    assert (out / "ss3-index-abundance.txt").read_text() == tables.stock_synthesis_index()
    xr.testing.assert_allclose(xr.load_dataset(out / "abundance-maps.nc"), tables.biomass.maps)

    # Tables that cannot be made cost no fit, and leave none of an earlier one.
    (study / "model.toml").write_text(f'{boxes}\n{TOML}[assessment]\nmonths = "2020-02"')
    assert run("fit", study / "model.toml", "--out", out) == 0
    assert "regional tables could not be made" in (out / "summary.txt").read_text(encoding="utf-8")
    assert not [name for name in contents(out) if name.startswith(("reg", "abu", "ss3", "mfcl"))]


def test_a_fit_that_does_not_converge_is_written_and_flagged(study, monkeypatch):
    monkeypatch.setattr(cli, "fit", lambda **_: replace(small_fit(), converged=False))
    assert run("fit", study / "model.toml", "--out", study / "out") == 3
    assert not gm.load_fit(study / "out" / "fit.nc").converged


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("moment", ["writing", "renaming"])
@pytest.mark.usefixtures("short_report", "ctrl_c")
def test_an_interrupted_run_leaves_one_whole_set(study, monkeypatch, number, moment):
    out = study / "out"
    out.mkdir()
    names = output.write_results(small_fit(), out)
    for name in (*names, "audit-tracks.csv", "notes.txt"):
        (out / name).write_text("earlier")
    before = contents(out)
    owner, name = (output, "write_csv") if moment == "writing" else (os, "replace")
    original = getattr(owner, name)

    def interrupted(source, target):
        original(source, target)
        if moment == "writing" or target.name == "parameters.csv":
            signal.raise_signal(number)

    monkeypatch.setattr(owner, name, interrupted)
    monkeypatch.setattr(cli, "fit", lambda **_: small_fit())
    assert run("fit", study / "model.toml", "--out", out) == 130
    after = contents(out)
    if moment == "writing":
        assert after == before
    else:
        assert after.pop("notes.txt") == b"earlier"
        assert after.keys() == set(names) and b"earlier" not in after.values()


@given(st.lists(st.text("=+-@' \t\n\",;1aé", min_size=1), min_size=1), st.floats(-1e9, 0))
def test_text_is_no_formula_and_can_be_restored(tmp_path_factory, texts, number):
    path = tmp_path_factory.mktemp("csv") / "table.csv"
    table = pd.DataFrame({"text": texts, "kind": pd.Categorical(texts), "x": number, "gap": np.nan})
    output.write_csv(table, path)
    for row, text in zip(rows(path), texts, strict=True):
        assert row["text"].lstrip()[:1] not in list("=+-@") and row["kind"] == row["text"]
        assert (row["text"].removeprefix("'"), row["x"], row["gap"]) == (text, number, "")
    assert table["text"].tolist() == texts


@pytest.mark.usefixtures("short_report")
def test_a_fit_on_a_cluster(study, client, capsys):
    toml, address = study / "model.toml", client.scheduler.address
    before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert run("fit", toml, "--out", study / "spread", "--scheduler", address) == 0
    spread = gm.load_fit(study / "spread" / "fit.nc")
    after = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert after - before >= 2 * spread.evaluations
    local = quietly(gm.fit, **quietly(config.load, toml).arguments)
    np.testing.assert_allclose(spread.parameters, local.parameters, rtol=1e-6)
    assert run("fit", toml, "--out", study / "none", "--scheduler", "no such://thing") == 1
    assert "Cannot reach a Dask scheduler" in capsys.readouterr().err


def test_skipped_rows_are_written_and_a_failed_report_loses_no_fit(tmp_path, monkeypatch):
    def fail(*args, **keywords):
        raise MemoryError("It needs <9 GB>.")

    monkeypatch.setattr(importlib.import_module("gridmove.plot.report.document"), "report", fail)
    table = pd.read_csv(CASES / "small" / "tags.csv", dtype=str)
    table.loc[3, "release_date"] = None
    fit = replace(small_fit(), tags=quietly(gm.read_tags, table, skip_incomplete=True))
    with pytest.warns(gm.GridmoveWarning, match="report could not be made"):
        output.write_results(fit, tmp_path)
    assert [row["row"] for row in rows(tmp_path / "audit-skipped.csv")] == [3]
    assert "&lt;9 GB" in (tmp_path / "report.html").read_text()
    assert gm.load_fit(tmp_path / "fit.nc").nll == fit.nll
