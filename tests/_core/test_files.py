"""Drafts, and signals that arrive while they are written."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from gridmove._core.files import replacing
from gridmove._core.signals import uninterrupted

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
# The package's own __init__ is left out, since it takes a second to import.
WRITER = f"""
import os, sys, types
sys.modules["gridmove"] = package = types.ModuleType("gridmove")
package.__path__ = [{str(Path(sys.modules["gridmove"].__file__).parent)!r}]
from gridmove._core.files import replacing
with replacing(sys.argv[1]) as draft:
    draft.write_text("new")
    print(flush=True)
    sys.stdin.read()
"""


def start_writing(path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen([sys.executable, "-c", WRITER, path], **pipes)
    process.stdout.readline()
    return process


def write(path, text):
    with replacing(path) as draft:
        draft.write_text(text)


@posix
def test_a_request_to_stop_removes_the_draft_and_still_ends_the_process(tmp_path):
    write(tmp_path / "a", "old")
    with start_writing(tmp_path / "a") as process:
        process.terminate()
        assert process.wait() == -signal.SIGTERM
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@posix
def test_a_draft_stays_while_its_writer_lives_and_no_longer(tmp_path):
    with start_writing(tmp_path / "a") as process:
        write(tmp_path / "b", "other")
        process.kill()
        process.wait()
    assert len(list(tmp_path.iterdir())) == 2
    write(tmp_path / "b", "other")
    assert os.listdir(tmp_path) == ["b"]


def test_drafts_from_elsewhere_go_after_a_day_and_other_files_never(tmp_path):
    drafts = [".gridmove-00000000-999999999-0123abcd.b", ".0123456789ab.a"]
    others = [".0123456789ab.notes", ".gridmove-settings"]
    for name in drafts + others:
        (tmp_path / name).touch()
    write(tmp_path / "a", "")
    assert len(os.listdir(tmp_path)) == 5
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0))
    write(tmp_path / "a", "")
    assert sorted(os.listdir(tmp_path)) == [*others, "a"]


def test_a_failure_names_its_own_file_and_undoes_the_whole_set(tmp_path):
    with (
        pytest.raises(OSError, match=r"second \(No room\).*Free some space"),
        replacing(tmp_path / "first"),
        replacing(tmp_path / "second") as draft,
        replacing(draft),
    ):
        raise OSError(errno.ENOSPC, "No room")
    assert not os.listdir(tmp_path)


def test_ctrl_c_waits_for_the_end_of_the_block():
    before, steps = signal.signal(signal.SIGINT, signal.default_int_handler), []
    try:
        with pytest.raises(KeyboardInterrupt), uninterrupted():
            with uninterrupted():
                signal.raise_signal(signal.SIGINT)
            steps.append("done")
        assert steps and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
