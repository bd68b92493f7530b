"""How a table is to be read: the user's choices, the limits on size, and the record of guesses."""

import codecs
import inspect
import warnings
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gridmove._core.memory import format_bytes, require_memory
from gridmove.errors import GridmoveWarning, InputError

MOST_ROWS = 50_000_000
MOST_COLUMNS = 20_000
MOST_BYTES = 8_000_000_000  # once unpacked
SMALLER = "Keep only the rows and columns that the study needs, or sum like rows."


@dataclass(frozen=True)
class Options:
    """The keywords that the table readers share. `read_tags` describes them."""

    columns: Mapping[str, str | None] | None = None
    where: Mapping[str, Any] | None = None
    dayfirst: bool | None = None
    timezone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    crs: Any = None

    def __post_init__(self) -> None:
        for name, example in (("columns", "{'lon': 'X'}"), ("where", "{'species': 'SKJ'}")):
            if not isinstance(getattr(self, name), Mapping | None):
                raise InputError(f"Give {name}= as a mapping, such as {example}.")
        check_choice("dayfirst", self.dayfirst, (True, False))
        check_choice("decimal", self.decimal, (".", ","))
        if self.crs is not None:
            object.__setattr__(self, "crs", _parsed_crs(self.crs))
        try:
            if self.encoding is not None:
                "".encode(codecs.lookup(self.encoding).name)
        except (LookupError, TypeError):
            raise InputError(
                f"encoding is {self.encoding!r}. Give a name such as 'cp1252' or 'shift_jis'."
            ) from None
        try:
            if self.timezone is not None:
                zoneinfo.ZoneInfo(self.timezone)
        except (KeyError, ValueError, TypeError, OSError):
            raise InputError(
                f"timezone is {self.timezone!r}. Give a name such as 'Pacific/Noumea'."
            ) from None

    @property
    def projected(self) -> bool:
        """Whether positions are x and y in a projection, and not degrees."""
        return self.crs is not None and self.crs.is_projected


def _parsed_crs(crs: Any) -> Any:
    import pyproj  # slow to load

    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        parsed = None
    if parsed is None or not (parsed.is_projected or parsed.is_geographic):
        raise InputError(f"crs is {crs!r}. Give a code such as 'EPSG:3832', a PROJ string or WKT.")
    return parsed


class Guesses:
    """What was assumed in reading, as sentences."""

    def __init__(self) -> None:
        self.guesses: tuple[str, ...] = ()

    def guess(self, text: str) -> None:
        """Record an assumption, once."""
        if text not in self.guesses:
            self.guesses += (text,)

    def doubt(self, text: str) -> None:
        """Record an assumption that may well be wrong, and warn at the reader's caller."""
        if text in self.guesses:
            return
        self.guess(text)
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").startswith("gridmove.data."):
            frame, level = frame.f_back, level + 1
        warnings.warn(text, GridmoveWarning, stacklevel=level)


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Raise `InputError` unless a keyword is None or one of `choices`."""
    if value is not None and value not in choices:
        raise InputError(f"{name} is {value!r}. Give one of {', '.join(map(repr, choices))}.")


def check_size(source: str, rows: int = 0, columns: int = 0, n_bytes: float = 0) -> None:
    """Refuse a table beyond the limits, or one that cannot fit in memory."""
    if n_bytes > MOST_BYTES:
        raise InputError(
            f"{source} holds over {format_bytes(MOST_BYTES)}, the limit for a table. {SMALLER}"
        )
    for size, most, what in ((rows, MOST_ROWS, "rows"), (columns, MOST_COLUMNS, "columns")):
        if size > most:
            raise InputError(f"{source} has over {most:,} {what}, the limit for a table. {SMALLER}")
    if (need := 3.0 * n_bytes + rows * (200.0 + 8 * columns)) > 1e8:
        require_memory(need, f"Reading {source}", SMALLER)
