"""Currents along a source's own x and y, which are turned to east and north.

Errors speak of a variable as "it".
"""

import difflib
import re
from collections.abc import Iterable

import numpy as np

from gridmove._core.types import Floats
from gridmove.space.raster.variables import Doubt, SourceVariable

# What CF, ROMS, MOM, NEMO and POP call a component along x. Those along y have y, v and j.
_ALONG = {
    axis: re.compile(
        rf"\b{axis}[ -](velocity|wind|current|component)|\b{speed}-momentum"
        rf"|grid[ -]({axis}\b|{way})|\b{index}-(current|axis|direction)"
    )
    for axis, speed, index, way in (("x", "u", "i", "east"), ("y", "v", "j", "north"))
}
_NAMES = {
    "x": re.compile(r"(water_|ss|si)?u(o|os|oce|bar|vel|cur|curr|_?current|_sur)?|vozocrtx"),
    "y": re.compile(r"(water_|ss|si)?v(o|os|oce|bar|vel|cur|curr|_?current|_sur)?|vomecrty"),
}
_STRAIGHT = 1e-4  # radians from east or north, within which nothing is turned
_DOUBTFUL = np.radians(5)


def component(found: SourceVariable, given: str | None) -> tuple[str | None, bool]:
    """Return "x" or "y" if a variable may lie along that axis, and whether it says that it does."""
    if given is not None:
        return (given if given in _ALONG else None), True
    attrs = found.variable.attrs
    for text in (attrs.get("standard_name", ""), attrs.get("long_name", ""), found.name):
        words = str(text).lower().replace("_", " ")
        for axis, form in _ALONG.items():
            if form.search(words):
                return axis, True
        if re.search("eastward|northward", words):
            return None, True
    return next(
        (a for a, form in _NAMES.items() if form.fullmatch(found.name.lower())), None
    ), False


def needs_turning(found: SourceVariable, axis: str, heading: Floats, stated: bool) -> bool:
    """Tell whether a component is to be turned, given its axis's eastward and northward parts."""
    along, aside = heading if axis == "x" else heading[::-1]
    angle = np.nanmax(np.abs(np.arctan2(aside, along)), initial=0)
    # Unless they say so, ocean models give components along their axes, and maps east and north.
    turned = stated or found.rotated or not found.projected
    if not stated and angle > _DOUBTFUL:
        true = "east" if axis == "x" else "north"
        taken, other = (axis, true) if turned else (true, axis)
        found.guesses.append(
            Doubt(
                f"it does not say whether it is {true}ward or along {axis}, which is rotated up to "
                f"{np.degrees(angle):.0f}° from that. It is taken to be along {taken}. Settle it "
                f"with directions={{{found.name!r}: {taken!r}}} or {other!r}, and likewise for the "
                "other component."
            )
        )
    return bool(turned and angle > _STRAIGHT)


def pair_up(along_x: Iterable[str], along_y: Iterable[str]) -> list[tuple[str, str]]:
    """Return the components that belong together, the most alike in name first."""
    swap, pairs = str.maketrans("uxUX", "vyVY"), list[tuple[str, str]]()
    scored = [
        (difflib.SequenceMatcher(None, x.translate(swap), y.translate(swap)).ratio(), x, y)
        for x in along_x
        for y in along_y
    ]
    for score, x, y in sorted(scored, reverse=True):
        if (score > 0.5 or len(scored) == 1) and not {x, y} & {n for p in pairs for n in p}:
            pairs.append((x, y))
    return pairs
