"""Numbers and degrees as people write them. What cannot be read becomes infinite."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gridmove._core.wording import matching

# Stricter than float(), which also takes "1_0" and "infinity".
_PLAIN = r"^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$"
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 is a thousand and more, or one and a bit
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([ ,.'’])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d+))?", re.A)
_PART = r"(\d+(?:[.,]\d+)?)"
_DEGREES = re.compile(
    rf"([NSEW]?)\s*([+-]?)\s*{_PART}(?:(?:\s*(?:°|DEG|D|[:-](?=\d))\s*|\s+)"
    rf"(?:{_PART}(?:(?:\s*(?:'|M|[:-](?=\d))\s*|\s+)(?:{_PART}\s*(?:\"|'')?)?)?)?)?\s*([NSEW]?)",
    re.ASCII,
)
_LEDGER = re.compile(r"^([\d.,]+)-$|^\(([\d.,]+)\)$")  # as accounts write a negative number
_SIGNS = str.maketrans("−–‐‑º˚′’‘´″”", "----°°''''\"\"")


def either_way(texts: pa.Array) -> NDArray[np.bool_]:
    """Return where a number's one mark may be a decimal mark or a thousands mark."""
    return matching(texts, _EITHER)


def marks_shown(texts: pa.Array, small: bool = False) -> set[str]:
    """Return the decimal marks that some number proves. `small` numbers have no thousands."""
    if not small:
        texts = texts.filter(~either_way(texts))
    marks = set()
    for mark, other in (".,", ",."):
        decimal = rf"^[+−-]?(\d*|\d{{1,3}}([{other} ]\d{{3}})+)[{mark}]\d+([eE][+-]?\d+)?$"
        if matching(texts, rf"{decimal}|^\d{{1,3}}([{other}]\d{{3}}){{2,}}$").any():
            marks.add(mark)
    return marks


def plain_numbers(texts: pa.Array) -> NDArray[np.float64]:
    """Read numbers whose one mark, if any, is the decimal mark. An empty text is NaN."""
    empty = pc.equal(texts, "")
    try:
        values = pc.cast(pc.if_else(empty, None, texts), pa.float64())
        numbers = values.to_numpy(zero_copy_only=False, writable=True)
        numbers[np.isnan(numbers) & ~empty.to_numpy(zero_copy_only=False)] = np.inf
    except pa.ArrowInvalid:
        numbers = np.where(empty.to_numpy(zero_copy_only=False), np.nan, np.inf)
        plain = matching(texts, _PLAIN)
        pointed = pc.utf8_ltrim(pc.replace_substring(texts.filter(plain), ",", "."), "+")
        numbers[plain] = pc.cast(pointed, pa.float64()).to_numpy()
    return numbers


def quick_degrees(column: pd.Series) -> tuple[NDArray[np.float64], bool] | None:
    """Read a column of plain degrees in one pass, and tell if they have commas. Else give None."""
    if not isinstance(column.dtype, pd.StringDtype):
        return None
    texts = pa.array(column, pa.large_string())
    head = texts[:1000]
    if not matching(head.fill_null(""), rf"{_PLAIN}|^$").all():
        return None
    if commas := matching(head.fill_null(""), ",").any():
        texts = pc.replace_substring(texts, ",", ".")
    try:
        values = pc.cast(pc.if_else(pc.equal(texts, ""), None, texts), pa.float64())
    except pa.ArrowInvalid:
        return None
    return np.array(values), bool(commas)


def tidy(texts: Iterable[str]) -> list[str]:
    """Return texts with the plain forms of minus signs, primes, spaces and digits."""
    plain = (unicodedata.normalize("NFKC", text.translate(_SIGNS)) for text in texts)
    return [_LEDGER.sub(r"-\1\2", text) for text in plain]


def grouped_number(text: str) -> float:
    """Read a number that may have thousands marks, such as ``1.234,5`` or ``1 234``."""
    if re.fullmatch(_PLAIN, text, re.ASCII) and not re.fullmatch(_EITHER, text):
        return float(text.replace(",", "."))
    match = _GROUPED.fullmatch(text)
    if match is None or re.fullmatch(_EITHER, text):
        return np.inf
    return float(f"{match[1].replace(match[2], '')}.{match[4] or 0}")


def read_degrees(text: str) -> tuple[float, str]:
    """Return signed degrees from text such as ``05S`` or ``140°30.5'E``, and its letter."""
    match = _DEGREES.fullmatch(text.upper())
    if match is None:
        return np.inf, ""
    before, sign, degrees, minutes, seconds, after = match.groups()
    letter = before + after
    if (
        letter
        and minutes is None
        and (packed := re.fullmatch(r"(\d{2,3})(\d\d([.,]\d+)?)", degrees))
    ):
        degrees, minutes = packed[1], packed[2]  # 0530S is 5 degrees and 30 minutes
    parts = [float(part.replace(",", ".")) for part in (degrees, minutes, seconds) if part]
    if (
        len(letter) > 1
        or (letter and sign == "-")
        or any(part % 1 for part in parts[:-1])
        or any(part >= 60 for part in parts[1:])
        or re.search(r"\d[Mm]\s*[\d.,]+s$", text)  # seconds, or south
    ):
        return np.inf, ""
    value = sum(part / 60**power for power, part in enumerate(parts))
    return (-value if sign == "-" or letter in ("S", "W") else value), letter
