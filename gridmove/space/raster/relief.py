"""Relief: heights of land and depths of sea in one variable, told apart by their sign."""

import re

import numpy as np

from gridmove._core.types import Floats
from gridmove.errors import InputError

_UP = re.compile(
    r"elev|altitude|topo|relief|height_above|^(z|rose|height|dem|dtm|srtm\w*|gebco\w*)$"
)
_EITHER = re.compile(r"bathy|depth")
_SEA_FLOOR = re.compile(r"bathy|sea.floor|deptho\b|bottom.depth")
_LENGTH = re.compile(r"|m|met(er|re)s?|ft|feet|fathoms?")
_DEEP = 500
_LEAST = 20  # a height of the sea's surface, or a score, has both signs too


def sea_sign(name: str, attrs: dict, values: Floats, given: str | None) -> int:
    """Return the sign that a static variable has at sea, or 0 if it is no relief with land in it.

    `given` is "up" or "down" if the user said which way is positive.
    """
    if given in ("up", "down"):
        return 1 if given == "down" else -1
    names = [str(x).lower() for x in (attrs.get("standard_name", ""), name, attrs.get("long_name"))]
    up, either = (any(form.search(each) for each in names) for form in (_UP, _EITHER))
    up = up or (name == "Band1" and bool((values < -_DEEP).any()))  # as GDAL exports a relief
    units = str(attrs.get("units", "")).strip().lower()
    if not (up or either) or not _LENGTH.fullmatch(units) or "anom" in " ".join(names):
        return 0
    above, below = np.count_nonzero(values > 0), np.count_nonzero(values < 0)
    if not (above or below) or np.nanmax(np.abs(values)) < _LEAST:
        return 0
    if not (above and below):  # land may be written as 0
        flat = _SEA_FLOOR.search(" ".join(names)) or (up and below)
        return int(np.sign(above - below)) if flat and (values == 0).any() else 0
    positive = str(attrs.get("positive", "")).lower()
    if positive in ("up", "down"):
        return 1 if positive == "down" else -1
    if "sea_floor_depth" in names[0]:
        return 1
    if up:
        return -1
    # Depths are written with either sign. The sea is wider and deeper than the land is high.
    sign = int(np.sign(np.nanmax(values) + np.nanmin(values)))
    if sign * (above - below) <= 0:
        raise InputError(
            "it has both signs, as if it held heights of land too, and does not say which is the "
            f"sea. Pass directions={{{name!r}: 'up'}} if the sea is negative, or "
            f"directions={{{name!r}: 'down'}} if it is positive."
        )
    return sign
