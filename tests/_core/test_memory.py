import sys

import numpy as np
import pytest

from gridmove._core import memory
from gridmove.propagation.simd import aligned_zeros


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no /proc")
@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("", {}, 1024000),
        ("0::/job", {"job/memory.max": "max"}, 1024000),
        ("0::/job", {"job/memory.max": "900", "job/memory.current": "950"}, 0),
        (
            "0::/job/step",
            {
                "job/step/memory.max": "5000",
                "job/memory.max": "900",
                "job/memory.current": "500",
                "job/memory.stat": "anon 300\ninactive_file 150\nactive_file 50",
            },
            600,
        ),
        (
            "3:cpu:/\n4:memory:/",
            {"memory/memory.limit_in_bytes": "800", "memory/memory.usage_in_bytes": "100"},
            700,
        ),
    ],
)
def test_the_tightest_limit_holds(tmp_path, monkeypatch, groups, files, expected):
    files = {"meminfo": "MemTotal: 9000 kB\nMemAvailable: 1000 kB", "self/cgroup": groups, **files}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUP", tmp_path)
    assert memory.available_bytes() == expected


def test_too_much_is_refused_with_the_estimate():
    memory.require_memory(1000, "This", "Do less.")
    with pytest.raises(MemoryError, match=r"This would need about 2,500\.0 TB .* Do less\."):
        memory.require_memory(2.5e15, "This", "Do less.")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("name", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_the_room_under_a_ulimit_is_what_can_be_allocated(name):
    import resource

    kind = getattr(resource, name)
    before = resource.getrlimit(kind)
    try:
        resource.setrlimit(kind, (2**45, before[1]))
        used = 2**45 - max(memory._ulimit_bytes())
        resource.setrlimit(kind, (used + 200_000_000, before[1]))
        room = memory.available_bytes()
        np.empty(room - 30_000_000, np.uint8)
        with pytest.raises(MemoryError, match="fewer threads"):
            aligned_zeros((room + 100_000_000) // 8)
    finally:
        resource.setrlimit(kind, before)
    assert room == pytest.approx(200e6, rel=0.1)
