"""Cells as text, and the wording that messages about tables share."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Set
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike, NDArray

# What R, pandas, databases, spreadsheets and people write in an empty cell, in lower case.
BLANK = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", "(null)"}
    | {"-", "--", "---", "–", "—", "?", "??", ".", "(blank)"}
)
MISSING = BLANK | frozenset(
    {"unk", "unknown", "missing", "nil", "n/d", "n.d.", "no data", "not available", "not known"}
    | {"no recovery", "not recovered", "no recapture", "not recaptured", "unrecovered"}
    | {"not recorded", "not reported", "at large", "at liberty"}
)
_SPACES = " \t\r\n\v\f\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060\ufeff"
_ROWS_NAMED = 5


def distinct(column: Any) -> tuple[NDArray[np.intp], NDArray[np.object_]]:
    """Return codes and distinct values, so that each value is parsed only once.

    ``values[codes]`` is the column, with None for whatever pandas holds as missing.
    """
    series = pd.Series(column)
    try:
        codes, values = pd.factorize(series)
    except TypeError:  # cells that hold lists and the like
        codes, values = pd.factorize(series.map(str))
    # Missing cells have code -1, which picks the last value.
    return codes, np.append(values.astype(object).to_numpy(), np.array([None]))


def as_text(value: object, missing: Set[str] = MISSING) -> str:
    """Return a cell as trimmed text, "" if it is missing."""
    if value is None:
        return ""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    elif isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)  # pandas turns fleet 1 into 1.0 once its column has a gap
    # An accent may be stored with its letter or after it, and looks the same.
    text = unicodedata.normalize("NFC", str(value).strip(_SPACES))
    if text.startswith('="') and text.endswith('"'):  # how exports keep 007 from a spreadsheet
        text = text[2:-1]
    return "" if text.lower().replace("\xa0", " ") in missing else text


class DistinctCells(NamedTuple):
    """A column's distinct cells, so that each is parsed once. ``texts[codes]`` is the column.

    Attributes
    ----------
    codes : numpy.ndarray
        Each row's place in `texts`.
    texts : pyarrow.Array
        Trimmed text, "" where missing.
    typed : numpy.ndarray
        The cell was a number or a date, and no text.
    words : list of str
        The words, such as ``NA``, that were taken to mean missing.
    """

    codes: NDArray[np.intp]
    texts: pa.Array
    typed: NDArray[np.bool_]
    words: list[str]


def cells_of(column: Any, missing: Set[str] = MISSING) -> DistinctCells:
    """Return a column's distinct cells as text. Plain text is handled without a Python loop."""
    series = pd.Series(column)
    only_text = series.dtype == object and pd.api.types.infer_dtype(series) == "string"
    if only_text or isinstance(series.dtype, pd.StringDtype):
        strings = pa.array(series, pa.large_string(), from_pandas=True)
        if isinstance(strings, pa.ChunkedArray):
            strings = strings.combine_chunks()
        strings = strings.fill_null("")
        head = strings[:: max(len(strings) // 20_000, 1)]
        if len(head) > 1000 and len(pc.unique(head)) > 0.95 * len(
            head
        ):  # hardly any repeat, as with tag numbers
            codes = np.arange(len(strings))
        else:
            encoded = strings.dictionary_encode()
            codes, strings = encoded.indices.to_numpy().astype(np.intp), encoded.dictionary
        texts, typed = pc.utf8_trim(strings, _SPACES), np.zeros(len(strings), dtype=bool)
        odd = pc.or_(pc.invert(pc.string_is_ascii(texts)), pc.starts_with(texts, '="'))
        if odd.true_count:
            tidy = [as_text(text, frozenset()) for text in texts.filter(odd).to_pylist()]
            texts = pc.replace_with_mask(texts, odd, pa.array(tidy, texts.type))
    else:
        codes, values = distinct(series)
        codes = codes % len(values)
        texts = pa.array([as_text(value, frozenset()) for value in values], pa.large_string())
        typed = np.array([not isinstance(value, str | bytes) for value in values])
    words = sorted({form for word in missing - {""} for form in (word, word.replace(" ", "\xa0"))})
    gap = pc.is_in(pc.ascii_lower(texts), pa.array(words, texts.type))
    if not gap.true_count:
        return DistinctCells(codes, texts, typed, [])
    return DistinctCells(
        codes, pc.if_else(gap, "", texts), typed, pc.unique(texts.filter(gap)).to_pylist()
    )


def matching(texts: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Return which texts hold a regular expression."""
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def count_lines(content: bytes, start: int = 0) -> int:
    """Return the number of line feeds from `start` on. It is several times faster than `count`."""
    data, size = np.frombuffer(content, np.uint8)[start:], 1 << 18
    return sum(int(np.count_nonzero(data[i : i + size] == 10)) for i in range(0, len(data), size))


def count_of(number: int, noun: str) -> str:
    """Return a phrase such as ``1 row`` or ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@lru_cache(maxsize=8192)
def plain(name: str) -> str:
    """Return a name without its case, width, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name)).casefold()


def unaccented(text: str) -> str:
    """Return text in lower case, with no accents and with plain hyphens."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", re.sub("[‐-―−]", "-", text))
    return "".join(letter for letter in letters if not unicodedata.combining(letter)).lower()


def spelling_of(name: str) -> str:
    """Return what two spellings of a name share: ``obj`` and ``OBJ.``, but not 1.1 and 11."""
    return re.sub(r"(?<!\d)[\s._,;:'-]+|[\s._,;:'-]+(?![\s._,;:'-]*\d)", "", unaccented(name))


def respelt(names: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """Return the one `known` name for each of `names` that is only typed another way."""
    spellings: dict[str, list[str]] = {}
    for name in dict.fromkeys(known):
        spellings.setdefault(spelling_of(name), []).append(name)
    found = {name: spellings.get(spelling_of(name), []) for name in names if name}
    return {name: own[0] for name, own in found.items() if len(own) == 1 and own != [name]}


def name_rows(source: str, unit: str, rows: ArrayLike) -> str:
    """Return a phrase such as ``tags.csv, lines 4, 9 and 12`` for a message."""
    numbers = np.unique(rows)
    if numbers.size == 0:
        return source
    words = [str(number) for number in numbers[:_ROWS_NAMED]]
    if numbers.size > _ROWS_NAMED:
        words.append(f"{numbers.size - _ROWS_NAMED:,} more")
    if len(words) == 1:
        return f"{source}, {unit} {words[0]}"
    return f"{source}, {unit}s {', '.join(words[:-1])} and {words[-1]}"


def quote_all(names: Iterable[object], limit: int = 20) -> str:
    """Return names, quoted and joined, and cut short if they are many."""
    words = [repr(str(name)[:60]) for name in names]
    more = f" and {len(words) - limit:,} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + more


def closest(name: object, names: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Return the one of `names` that `name` most resembles in any case, or None."""
    lower = {other.lower(): other for other in names}
    matches = difflib.get_close_matches(str(name).lower(), lower, n=1, cutoff=cutoff)
    return lower[matches[0]] if matches else None
