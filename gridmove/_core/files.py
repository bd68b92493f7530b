"""Writing files whole or not at all."""

import errno
import os
import platform
import re
import secrets
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gridmove._core.signals import before_dying
from gridmove.errors import InputError

_DRAFT = re.compile(r"\.gridmove-(?P<machine>[0-9a-f]{8})-(?P<process>\d{1,9})-[0-9a-f]{8}\..+")
_ABANDONED_SECONDS = 86400  # for a draft whose process cannot be asked after
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_drafts: set[Path] = set()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a draft's path to write to. It takes the place of `path` only if all goes well.

    A failure to write is an OSError that names `path` and the cause. Drafts that killed processes
    left in the same folder are removed.
    """
    target = Path(path).resolve()  # through a link, so that the link survives
    if target in _drafts:  # the caller's own draft, which needs no other
        yield target
        return
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give a file's name.")
    _remove_abandoned(target)
    maker = f"{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"
    draft = target.with_name(f".gridmove-{maker}.{target.name[-50:]}")
    with before_dying(_discard_all):
        try:
            _drafts.add(draft)
            draft.touch()
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            os.replace(draft, target)
        except (OSError, RuntimeError) as error:
            if (plain := _explained(error, draft, path)) is None:
                raise
            raise plain from None
        finally:
            _discard(draft)


def _explained(error: Exception, draft: Path, path: object) -> OSError | None:
    """Return a failure to write in plain words, or None if `error` is something else."""
    if isinstance(error, OSError) and not error.strerror:  # explained already, for another draft
        return None
    if "NetCDF: " in str(error) or (isinstance(error, PermissionError) and draft.exists()):
        # NetCDF hides the system's reason, so ask again.
        try:
            with draft.open("ab") as file:
                file.write(os.urandom(1 << 22))
                os.fsync(file.fileno())
        except OSError as reason:
            error = reason
    if isinstance(error, OSError) and error.errno:
        number, cause = error.errno, error.strerror
    elif "NetCDF: HDF error" in str(error):
        number, cause = errno.EIO, "the NetCDF library failed, as it does when a disk is full"
    else:
        return None
    remedy = "Free some space" if number in _NO_ROOM else "Check the folder and its disk"
    plain = type(OSError(number, ""))(
        f"Cannot write {path} ({cause}). Any earlier file is unchanged. {remedy}, or write "
        "somewhere else."
    )
    plain.errno = number
    return plain


def _discard(draft: Path) -> None:
    with suppress(OSError):
        os.truncate(draft, 0)  # NetCDF keeps a file open after a failure, and with it the space
    with suppress(OSError):
        draft.unlink()
    _drafts.discard(draft)


def _discard_all() -> None:
    for draft in list(_drafts):
        if f"-{os.getpid()}-" in draft.name:  # a forked child inherits its parent's list
            _discard(draft)


def _machine() -> str:
    """Return a mark that is shared by the processes whose numbers mean the same as ours."""
    name = platform.node()
    with suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")  # each container numbers its own
    return f"{zlib.crc32(name.encode()):08x}"


def _remove_abandoned(target: Path) -> None:
    unmarked = re.compile(r"\.[0-9a-f]{12}\." + re.escape(target.name[-80:]))  # as 0.1.0 named them
    with suppress(OSError), os.scandir(target.parent) as entries:
        for entry in entries:
            if (found := _DRAFT.fullmatch(entry.name)) or unmarked.fullmatch(entry.name):
                with suppress(OSError):
                    old = time.time() - entry.stat().st_mtime > _ABANDONED_SECONDS
                    if old or (found and _has_ended(found["machine"], int(found["process"]))):
                        os.unlink(entry)


def _has_ended(machine: str, process: int) -> bool:
    if os.name != "posix" or machine != _machine():
        return False
    try:
        os.kill(process, 0)  # only asks
    except ProcessLookupError:
        return True
    return False
