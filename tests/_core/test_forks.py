import os
import signal
import sys
import threading
import time
import warnings

import pytest

from gridmove._core import forks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux makes copies")


@pytest.fixture
def three(monkeypatch):
    monkeypatch.setattr(forks, "processes", lambda: 3)


def test_results_come_in_order_from_every_process(three):
    found = forks.shared_map(lambda x: (x * x, os.getpid()), range(8))
    assert [square for square, _ in found] == [x * x for x in range(8)]
    assert len({pid for _, pid in found}) == 3
    assert forks.shared_map(abs, []) == []


def test_the_work_of_a_copy_that_dies_is_done_here(three):
    here = os.getpid()

    def work(x):
        if os.getpid() != here:
            os.kill(os.getpid(), signal.SIGKILL)
        return -x

    assert forks.shared_map(work, range(6)) == [0, -1, -2, -3, -4, -5]


def test_errors_and_warnings_reach_the_caller(three):
    with pytest.raises(ZeroDivisionError):
        forks.shared_map(lambda x: 1 / (x - 1), range(6))
    with (
        pytest.warns(UserWarning, match="doubt"),
        forks.aside(lambda: warnings.warn("doubt", stacklevel=1)) as wait,
    ):
        wait()


def test_no_copy_outlives_its_block(three):
    with forks.aside(os.getpid, afterwards=lambda: time.sleep(600)) as wait:
        child = wait()
    assert child != os.getpid()
    with pytest.raises(ChildProcessError):
        os.waitpid(child, os.WNOHANG)


def test_what_follows_does_not_wait_for_a_large_result_to_be_read(three):
    reading, writing = os.pipe()
    with forks.aside(lambda: bytes(10**6), afterwards=lambda: os.write(writing, b"!")) as wait:
        os.close(writing)
        assert os.read(reading, 1) == b"!" and len(wait()) == 10**6
    os.close(reading)


def test_no_copy_is_made_beside_a_strange_thread():
    done = threading.Event()
    (thread := threading.Thread(target=done.wait)).start()
    try:
        assert set(forks.shared_map(lambda _: os.getpid(), range(8))) == {os.getpid()}
    finally:
        done.set()
        thread.join()
