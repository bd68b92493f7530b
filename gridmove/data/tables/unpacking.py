"""A file's bytes, out of its archive and into UTF-8, within the limits on size."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from gridmove._core.wording import count_lines, quote_all
from gridmove.data.tables.headers import HEADER_ROWS
from gridmove.data.tables.reading import Guesses, check_size
from gridmove.errors import InputError

_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TABLES = (".csv", ".tsv", ".tab", ".xlsx", ".parquet", ".gz")
_CHUNK = 1 << 24
_MOST_UNCOUNTED = 1 << 29  # bytes: more is first unpacked only to be counted
_FAIR_SAMPLE = 1 << 28
ZIP, PARQUET = b"PK\x03\x04", b"PAR1"
SAVE = "Save it as CSV, xlsx or Parquet."


def read_bytes(path: Path, member: str | None, notes: Guesses) -> bytes:
    """Return a file's content, unpacked. A workbook stays as it is."""
    try:
        size = path.stat().st_size
        check_size(path.name, n_bytes=size)
        with path.open("rb") as file:
            content = b"".join(_chunks(file, path.name, lambda: size / max(file.tell(), 1)))
        for _ in range(3):  # such as a gzipped file in a zip archive
            if content.startswith(ZIP):
                with zipfile.ZipFile(io.BytesIO(content)) as archive:
                    if "[Content_Types].xml" in archive.namelist():
                        check_size(path.name, n_bytes=sum(m.file_size for m in archive.infolist()))
                        break
                    content = _member(archive, path.name, member, notes)
            elif opener := next((f for key, f in _PACKED.items() if content.startswith(key)), None):
                content = _inflate(content, opener, path.name)
        return content
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Check the path and the file.") from None


def as_utf8(content: bytes, name: str, encoding: str | None, notes: Guesses) -> bytes:
    """Return text as UTF-8 with no byte-order mark, and with every line ending in a line feed."""
    encoding = encoding or _encoding(content, name, notes)
    if encoding is not None:
        try:
            content = content.decode(encoding).encode()
        except UnicodeError as error:
            line = content[: getattr(error, "start", 0)].count(b"\n") + 1
            raise InputError(
                f"{name}, line {line}: the text is not {encoding}. Name its code page with "
                "encoding=, or save it as UTF-8."
            ) from None
    if b"\0" in content:
        line = content[: content.index(b"\0")].count(b"\n") + 1
        raise InputError(f"{name} is not text, or is damaged: line {line} has a NUL byte. {SAVE}")
    # Also within files that were joined. One byte is much quicker to look for than three.
    if b"\xef" in content and codecs.BOM_UTF8 in content:
        content = content.replace(codecs.BOM_UTF8, b"")
    if b"\r" in content:
        for ending in (b"\r\r\n", b"\r\n", b"\r"):
            content = content.replace(ending, b"\n")
    return content.removesuffix(b"\x1a")


def _chunks(file: IO[bytes], name: str, scale: Callable[[], float]) -> Iterator[bytes]:
    """Read to the end. `scale` says how many times what has been read the whole should be."""
    size = lines = 0
    while chunk := file.read(_CHUNK):
        if not size:
            text = not chunk.startswith((ZIP, PARQUET, *_PACKED))
        found = count_lines(chunk) if text else 0
        if text and len(chunk) == _CHUNK and not found and b"\r" not in chunk:
            raise InputError(
                f"{name} has a line of over {_CHUNK:,} bytes, beyond the limit for a table. {SAVE}"
            )
        size, lines = size + len(chunk), lines + found
        # What is heading past a limit is refused now, not once it has filled the memory.
        ahead = max(scale() / (2 if size < _FAIR_SAMPLE else 1.05), 1)
        rows = int(lines * ahead) - HEADER_ROWS  # titles and headers are no rows
        check_size(name, rows=max(rows, 0), n_bytes=size * ahead)
        yield chunk


def _unpacked(chunks: Callable[[], Iterator[bytes]]) -> bytes:
    """Return all the chunks. Very many are counted before they are kept, in case of a refusal."""
    kept, size = [], 0
    for chunk in chunks():
        size += len(chunk)
        kept.append(chunk)
        if size > _MOST_UNCOUNTED:
            kept.clear()
    return b"".join(kept if size <= _MOST_UNCOUNTED else chunks())


class _SmallReads(io.BytesIO):
    """Gives little at a time, so that its position shows how much has been unpacked."""

    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        self._most = max(len(content) // 2000, 32)

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(min(size, self._most) if size else size)


def _inflate(content: bytes, opener: Callable[..., Any], name: str) -> bytes:
    def chunks() -> Iterator[bytes]:
        packed = _SmallReads(content)
        with opener(packed) as file:
            yield from _chunks(file, name, lambda: len(content) / max(packed.tell(), 1))

    return _unpacked(chunks)


def _member(archive: zipfile.ZipFile, name: str, wanted: str | None, notes: Guesses) -> bytes:
    paths = {m: PurePosixPath(m.filename) for m in archive.infolist() if not m.is_dir()}
    files = [m for m, p in paths.items() if "__MACOSX" not in p.parts and p.name[0] != "."]
    named = [m for m in files if wanted in (m.filename, paths[m].name, paths[m].stem)]
    tables = [m for m in files if paths[m].suffix.lower() in _TABLES]
    texts = [m for m in files if paths[m].suffix.lower() in (".txt", ".dat")]
    choice = named or tables or texts or files
    if len(choice) != 1 or (wanted and not named and paths[choice[0]].suffix != ".xlsx"):
        raise InputError(
            f"{name} holds {quote_all(m.filename for m in files) or 'no file'}. "
            "Name the one to read with sheet=."
        )
    (member,) = choice
    if len(files) > 1 and not named:
        notes.guess(f"Of the files in {name}, {member.filename!r} is read.")
    check_size(name, n_bytes=member.file_size)

    def chunks() -> Iterator[bytes]:
        with archive.open(member) as file:
            yield from _chunks(file, name, lambda: member.file_size / max(file.tell(), 1))

    return _unpacked(chunks)


def _encoding(content: bytes, name: str, notes: Guesses) -> str | None:
    """Return the encoding, or None for UTF-8."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > max(len(content[:2000]) / 4, 10 * min(even, odd)):
        notes.guess(f"{name} is read as UTF-16.")
        return "utf-16-be" if even > odd else "utf-16-le"
    if content.isascii() or b"\0" in content:
        return None
    try:
        content.decode()
    except UnicodeDecodeError:
        # Partly UTF-8, or whole words of high bytes, which are Cyrillic or Asian and not cp1252.
        if not content.decode(errors="ignore").isascii() or re.search(rb"[\xa1-\xff]{3}", content):
            return "utf-8"
        word = re.search(rb"\w{0,20}[\x80-\xff]+\w{0,20}", content[_first_high(content) :])
        example = word[0][:40].decode("cp1252", "replace") if word else ""
        notes.guess(
            f"{name} is not UTF-8, and is read as cp1252, which gives {example!r}. "
            "If that is wrong, pass encoding=."
        )
        return "cp1252"
    return None


def _first_high(content: bytes) -> int:
    match = re.search(rb"[\x80-\xff]", content)
    return max(match.start() - 20, 0) if match else 0
