"""How much memory is free, so that a problem too big is refused before it starts."""

import ctypes
import os
import sys
from pathlib import Path

_PROC = Path("/proc")
_CGROUP = Path("/sys/fs/cgroup")
# The limit, the usage, and the line of memory.stat with the file cache, for cgroup v2 and v1.
_V2 = ("memory.max", "memory.current", ("inactive_file", "active_file"))
_V1 = (
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_inactive_file", "total_active_file"),
)


def return_freed_memory() -> None:
    """Hand freed memory back to the system. glibc keeps it, and larger arrays cannot reuse it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def available_bytes() -> int:
    """Return the memory that this process can still take, in bytes.

    On Linux it is the least of the system's available memory and the room left in each control
    group that holds the process, and under ``ulimit -v`` and ``ulimit -d``.
    On Windows it is the available physical memory. On macOS, which
    frees memory on demand, it is all physical memory. If none can be read it is `sys.maxsize`.
    """
    figures = [_system_bytes(), *_cgroup_bytes(), *_ulimit_bytes()]
    return max(0, min((n for n in figures if n is not None), default=sys.maxsize))


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse work that cannot fit in memory.

    Parameters
    ----------
    n_bytes : float
        The estimated need, in bytes.
    what : str
        What needs it, as the subject of a sentence.
    remedy : str
        A sentence that says how to need less.

    Raises
    ------
    MemoryError
        If the need exceeds `available_bytes`.
    """
    available = available_bytes()
    if n_bytes > available:
        raise MemoryError(
            f"{what} would need about {format_bytes(n_bytes)} of memory, and "
            f"{format_bytes(available)} is available. {remedy}"
        )


def format_bytes(n_bytes: float) -> str:
    """Return a size in bytes as text, such as ``1.5 GB``."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if n_bytes >= size:
            return f"{n_bytes / size:,.1f} {unit}"
    return f"{n_bytes / 1e3:.1f} kB"


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _system_bytes() -> int | None:
    if sys.platform == "win32":
        # MEMORYSTATUSEX is eight 64-bit words: its own size comes first, and ullAvailPhys third.
        status = (ctypes.c_uint64 * 8)(64)
        return int(status[2]) if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else None
    for line in _lines(_PROC / "meminfo"):
        if line.startswith("MemAvailable:"):
            return int(line.split()[1]) * 1024
    try:
        pages = os.sysconf("SC_PHYS_PAGES")
        return pages * os.sysconf("SC_PAGE_SIZE") if pages > 0 else None
    except (OSError, ValueError):
        return None


def _ulimit_bytes() -> list[int]:
    """Return the room left under the limits on this process's address space and on its data."""
    used = dict(line.partition(":")[::2] for line in _lines(_PROC / "self" / "status"))
    rooms = []
    for line in _lines(_PROC / "self" / "limits"):
        for label, usage in (("Max address space", "VmSize"), ("Max data size", "VmData")):
            if line.startswith(label) and (soft := line[len(label) :].split()[0]).isdigit():
                rooms.append(int(soft) - 1024 * int(used.get(usage, "0").split()[0]))
    return rooms


def _cgroup_bytes() -> list[int]:
    """Return the room left under each limit, from this process's group up to the root."""
    rooms = []
    for line in _lines(_PROC / "self" / "cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root, (limit_file, usage_file, cache_keys) = _CGROUP, _V2
        elif "memory" in controllers.split(","):
            root, (limit_file, usage_file, cache_keys) = _CGROUP / "memory", _V1
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (root / part for part in (own, *own.parents)):
            limit, usage = _lines(folder / limit_file), _lines(folder / usage_file)
            if limit and limit[0].isdigit():
                # The kernel gives up cached files before it kills anything.
                stats = (entry.partition(" ") for entry in _lines(folder / "memory.stat"))
                cache = sum(int(value) for key, _, value in stats if key in cache_keys)
                used = int(usage[0]) if usage else 0
                rooms.append(int(limit[0]) - max(used - cache, 0))
    return rooms
