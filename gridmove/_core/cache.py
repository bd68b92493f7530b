"""Bytes kept on disk under the digest of all that they came from.

An entry never changes its meaning, so any processes and versions can share a folder without locks.
One that is damaged or cannot be written is done without.
"""

import hashlib
import os
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_SUFFIX = ".kernel"
_UNUSED_SECONDS = 30 * 86400  # after which an entry is taken to be an old version's


def fetch(folders: Sequence[Path], name: str) -> bytes | None:
    """Return the first whole entry of this name, if there is one."""
    for folder in folders:
        path = folder / (name + _SUFFIX)
        with suppress(OSError):
            stored = path.read_bytes()
            if stored[:32] == _seal(name, stored[32:]):
                with suppress(OSError):
                    os.utime(path)
                return stored[32:]
    return None


def keep(folders: Sequence[Path], name: str, content: bytes) -> None:
    """Write an entry in the first folder that will take it, and clear out those long unused."""
    for folder in folders:
        draft = folder / f"{uuid.uuid4().hex}.draft{_SUFFIX}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _clear_unused(folder)
            draft.write_bytes(_seal(name, content) + content)
            draft.replace(folder / (name + _SUFFIX))
        except OSError:
            continue
        finally:
            with suppress(OSError):
                draft.unlink()
        return


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _clear_unused(folder: Path) -> None:
    for path in folder.glob("*" + _SUFFIX):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _UNUSED_SECONDS:
                path.unlink()
