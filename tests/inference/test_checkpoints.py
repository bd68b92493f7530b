"""Runs of refits that lose their workers, their disk or a bit of their checkpoint."""

import errno
import os
import shutil
from pathlib import Path

import pytest

import gridmove as gm
from gridmove.inference.refits import replicates

TASKS = {f"task {n}": n for n in range(6)}


def square(shared, task, threads):
    return {"nll": float(task**2), "converged": True, "message": ""}


def run(job=square, shared=None, client=None, checkpoint=None):
    where = replicates.Where(None, client, checkpoint, False)
    return replicates.run(job, shared, TASKS, where, {"kind": "squares"})


def test_a_checkpoint_of_format_2_is_used_unless_a_digit_has_changed(tmp_path):
    path = Path(shutil.copy(Path(__file__).parent / "formats" / "checkpoint-2.json", tmp_path))
    assert [record["nll"] for record in run(None, checkpoint=path)] == [0, 1, 4, 9, 16, 25]
    text = path.read_text()
    for old, new in ("25.0", "24.0"), ("sha256", "sha257"), ('version": 2', 'version": 1'):
        path.write_text(text.replace(old, new))
        with pytest.raises(gm.InputError, match="damaged"):
            run(checkpoint=path)


def test_a_disk_that_fills_does_not_lose_the_run(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def job(*arguments):
        monkeypatch.setattr(os, "fsync", full)
        return square(*arguments)

    with pytest.warns(gm.GridmoveWarning, match=r"lacks the last refits.*run\.json.*Free some"):
        assert run(job, checkpoint=tmp_path / "run.json") == run()


@pytest.fixture(scope="module")
def lone_client(patient_dask):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        patient_dask.LocalCluster(n_workers=1, **options) as cluster,
        patient_dask.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def dies_once(marker, task, threads):
    if task == 1 and not marker.exists():
        marker.touch()
        os._exit(1)
    return square(None, task, threads)


def always_dies(shared, task, threads):
    return os._exit(1) if task == 0 else square(None, task, threads)


def test_refits_go_on_when_the_only_worker_dies(lone_client, tmp_path):
    assert run(dies_once, tmp_path / "died", lone_client) == run()
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_a_refit_that_always_ends_its_worker_fails_alone(lone_client):
    with pytest.warns(gm.GridmoveWarning, match="1 of 6 fits failed.*task 0: No worker could"):
        assert run(always_dies, "data", lone_client)[1:] == run()[1:]
