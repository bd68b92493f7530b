"""Two SHA-256 checksums of a NetCDF-4 file, each over all of it.

That of its bytes follows the file's end, where NetCDF does not look. It is checked before the file
is opened, since damage can crash or hang the library. That of its content is an attribute, and
serves for a copy that a tool such as nccopy has laid out anew.
"""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

ATTRIBUTE = "content_sha256"
_MARK = b"\ngridmove sha256 "
_TAIL = len(_MARK) + 64


def seal(path: Path) -> None:
    """Add both checksums to a finished file."""
    import netCDF4  # only here, since it takes 15 MB

    content = content_digest(path)
    with netCDF4.Dataset(path, "a") as file:
        file.setncattr(ATTRIBUTE, content)
    tail = _MARK + _bytes_digest(path, path.stat().st_size)
    with path.open("ab") as raw:
        raw.write(tail)


def bytes_match(path: Path) -> bool | None:
    """Return whether a file's bytes are as they were sealed, or None if it ends in no checksum."""
    size = max(path.stat().st_size - _TAIL, 0)
    with path.open("rb") as raw:
        raw.seek(size)
        tail = raw.read()
    return tail == _MARK + _bytes_digest(path, size) if tail.startswith(_MARK) else None


def content_digest(path: Path) -> str:
    """Return the checksum of every group's names, attributes, shapes and stored values."""
    import netCDF4  # only here, since it takes 15 MB

    digest = hashlib.sha256()
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        for part in _parts(file):
            values = np.asarray(part)
            if values.dtype.kind in "OU":
                digest.update(json.dumps(values.tolist()).encode())
            else:
                stored = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
                digest.update(f"{stored.dtype.str}{values.shape}".encode())
                digest.update(stored.ravel().view(np.uint8).data)
    return digest.hexdigest()


def _parts(group: Any) -> Iterator[Any]:
    yield group.path
    yield from _attributes(group)
    for name, variable in sorted(group.variables.items()):
        yield [name, *variable.dimensions]
        yield from _attributes(variable)
        yield variable[...]
    for _, inner in sorted(group.groups.items()):
        yield from _parts(inner)


def _attributes(owner: Any) -> Iterator[Any]:
    for name in sorted(set(owner.ncattrs()) - {ATTRIBUTE}):
        yield name
        yield owner.getncattr(name)


def _bytes_digest(path: Path, size: int) -> bytes:
    digest = hashlib.sha256()
    with path.open("rb") as raw:
        while block := raw.read(min(size - raw.tell(), 1 << 20)):
            digest.update(block)
    return digest.hexdigest().encode()
