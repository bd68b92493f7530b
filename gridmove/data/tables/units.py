"""The units that a table states in a header, in a row of units or in a column of units."""

import re
from collections.abc import Sequence

from gridmove._core.wording import plain
from gridmove.space.distance import KM_PER_DEGREE


def _sizes(spellings: dict[str, float]) -> dict[str, float]:
    return {word: size for words, size in spellings.items() for word in words.split()}


METRES = _sizes(
    {
        "mm millimetre millimetres millimeter millimeters": 0.001,
        "cm cms centimetre centimetres centimeter centimeters": 0.01,
        "m metre metres meter meters": 1.0,
        "km kms kilometre kilometres kilometer kilometers": 1000.0,
        "in inch inches": 0.0254,
        "ft foot feet": 0.3048,
        "nm nmi nauticalmile nauticalmiles": 1852.0,
    }
)
DEGREES = _sizes(
    {
        "deg degs degree degrees dd decimaldegrees arcdegree arcdegrees": 1.0,
        "degreeseast degreeeast degreesnorth degreenorth degreese degreesn dege degn": 1.0,
        "arcmin arcminutes": 1 / 60,
        "rad radian radians": 57.29577951308232,
    }
)
# The size of each unit that a kind of column may be in, in the unit that gridmove keeps.
_CM = {word: size * 100 for word, size in METRES.items()}
_ERROR = DEGREES | {word: size / 1000 / KM_PER_DEGREE for word, size in METRES.items()}
_MEASURES = {
    r"(release_)?length": ("cm", _CM),
    r"sd(_lon|_lat)?|recapture_sd": ("degrees", _ERROR),
    r"semi_major|semi_minor|error_radius": ("m", METRES),
    r"orientation": ("degrees", DEGREES),
}
_OTHERS = "t mt kg tonnes tons lb lbs g utc gmt degc degf degreec degreef celsius k kelvin cms ms1"
_KNOWN = {*METRES, *DEGREES, *_OTHERS.split(), "unit", "units"}
_NONE = ("", "1", "none", "unitless", "na", "nan")
_BRACKETS = re.compile(r"(.+?)\s*[(\[]\s*(?:units?\s*=\s*|in )?\"?([^(\[\"]*)\"?[)\]]\s*", re.S)
_SUFFIX = re.compile(r"(.+?)(?:[\W_]+(?:in[\W_]+)?|(?<=[a-z])(?=[A-Z]))([A-Za-z]+)\W*")


def measure_of(name: str) -> tuple[str, dict[str, float]] | None:
    """Return the unit that one of the readers' columns is kept in, and the sizes of others."""
    return next((found for key, found in _MEASURES.items() if re.fullmatch(key, name)), None)


def split_header(header: str) -> tuple[str, str]:
    """Return a header's name and its unit, or "".

    The unit is whatever is in brackets, as in ``u (cm/s)`` or ``sst[unit="degC"]``, or a last word
    that is a length or an angle, as in ``length_mm``.
    """
    if match := _BRACKETS.fullmatch(header):
        return match[1], match[2].strip()
    match = _SUFFIX.fullmatch(header)
    if match and (match[2].lower() in METRES or match[2].lower() in DEGREES):
        return match[1], match[2]
    return header, ""


def stated(cell: str) -> str:
    """Return the unit in a cell or an attribute, without any brackets, or "" if it names none."""
    match = _BRACKETS.fullmatch(f"x{cell}") if cell[:1] in "([" else None
    unit = (match[2] if match else cell).strip()
    return "degrees" if unit == "°" else "" if plain(unit) in _NONE and unit != "%" else unit


def is_units_row(cells: Sequence[str]) -> bool:
    """Tell whether the cells under a header are its units, and no data."""
    if any(re.fullmatch(r"degrees?_(east|north)", cell) for cell in cells):
        return True
    # The digits in "m s-1" and "days since 1950-01-01" are no data.
    if re.search(r"\d", re.sub(r"(?<=[a-z])\^?-?\d\b|since [^\n]*", "", "\n".join(cells))):
        return False
    marked = re.compile(r"\(.*\)|\[.*\]|°[ _]?(e|n|east|north)?|%|.* since .*", re.I)
    return not any(cells) or any(plain(c) in _KNOWN or marked.fullmatch(c) for c in cells)
