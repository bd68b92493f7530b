"""A TOML file as tables, however it was saved, with hints on mistakes of syntax."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from gridmove.errors import InputError

MOST_BYTES = 1_000_000


def read_toml(path: Path) -> dict[str, Any]:
    """Return the tables in a file."""
    if not path.is_file():
        raise InputError(
            f"Cannot read {path}: there is no such file. Give a TOML file, such as the one that "
            "`gridmove demo --out DIR` writes."
        )
    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path.name} is over 1 MB, so it is no model. Give the TOML file.")
    content = path.read_bytes()
    encodings = ["utf-8-sig", "cp1252"]
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    for encoding in encodings:
        try:
            text = re.sub(r"\r+\n?", "\n", content.decode(encoding))
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return _parse(text.rstrip("\x1a"), path.name)
    raise InputError(f"{path.name} is not text in a known encoding. Save the TOML file as UTF-8.")


def _parse(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{name} has brackets nested too deeply. Check them.") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        hints = {
            r"\\": "Write paths with / or in 'single quotes'.",
            "[“”‘’]": 'Use straight quotes, as in "sst".',
            "[\xa0−–]": "Retype its spaces and minus signs in a plain text editor.",
            r"=\s*-?\d+,\d": "Use a decimal point, and [brackets] around a list.",
            r"=\s*\(": "Use [brackets] around a list.",
            r"\bNone\b": "For None, leave the key out or write false.",
            r"\b(True|False)\b": "Write true and false in lower case.",
        }
        usual = "Write key = value, each key once, with text in quotes."
        hint = next((hint for form, hint in hints.items() if re.search(form, line)), usual)
        shown = f" The line is {line[:100]!r}." if line else ""
        raise InputError(f"{name} is not valid TOML: {error}.{shown} {hint}") from None
