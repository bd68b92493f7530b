"""A field's units, and their conversion to °C and m/s. Errors speak of the field as "it"."""

import re

import numpy as np
from numpy.typing import NDArray

from gridmove.errors import InputError
from gridmove.space.raster.fill_values import is_temperature
from gridmove.space.raster.variables import SourceVariable

_DEGREES = r"(deg(rees?)?|°)?[ _.]?"
_KELVIN = re.compile(_DEGREES + r"(k|kelvins?)")
_CELSIUS = re.compile(_DEGREES + r"(c|celsius|celcius|centigrade)")
_FAHRENHEIT = re.compile(_DEGREES + r"(f|fahrenheit)")
_METRES = {
    r"m|met(?:er|re)s?": 1.0,
    r"cm|centimet(?:er|re)s?": 0.01,
    r"mm|millimet(?:er|re)s?": 0.001,
    r"km|kilomet(?:er|re)s?": 1000.0,
    r"nmi?|nautical miles?": 1852.0,
}
_SECONDS = {
    r"s|secs?|seconds?": 1.0,
    r"min|minutes?": 60.0,
    r"h|hr|hours?": 3600.0,
    r"d|days?": 86400.0,
    r"yr?|years?": 365.25 * 86400,
}
_SPEEDS = {
    re.compile(rf"({length})(( ?/ ?| per )({time})|[ .*·]*({time})[ ^*({{]*-1[)}}]?)"): m / s
    for length, m in _METRES.items()
    for time, s in _SECONDS.items()
} | {re.compile(r"knots?|kts?|kn"): 1852 / 3600, re.compile("cmps"): 0.01, re.compile("mps"): 1.0}
_CURRENT = re.compile(r"(water_)?[uv](o|os|gos|vel|cur|curr|_?current)?|.*sea_water_.*velocity.*")
_LIKE_A_SPEED = re.compile(r"([ck]m|(centi|kilo)met(er|re)s?) ?(/|per |[ .]\w+\W*-1).*")
_FASTEST = 10.0  # m/s, beyond any ocean current
_WARMEST = 150.0  # °C, beyond any sea, and colder than any in Kelvin


class Converter:
    """Converts the blocks of one variable in one file.

    Attributes
    ----------
    units : str
        Those of the converted values.
    factor : float
        What a difference between two values is multiplied by, at most.
    """

    def __init__(self, source: SourceVariable, given: str | None, alone: bool) -> None:
        self.source, attrs = source, source.variable.attrs
        stated = attrs.get("units", attrs.get("unit", attrs.get("Units")))
        if given is None and stated is None and alone and "units" in source.dataset.attrs:
            stated = source.dataset.attrs["units"]
            source.guesses.append(f"it has no units, so the file's own, {stated!r}, are used.")
        self.units = str(given if given is not None else "" if stated is None else stated).strip()
        self._stated, self._trusted = self.units, given is not None
        self._plain = _plain(self.units)
        self._speed = _speed(self._plain)
        self.factor = self._speed or 1.0
        self._temperature = is_temperature(source.name, attrs)
        names = (source.name, str(attrs.get("standard_name", "")))
        self._current = any(_CURRENT.fullmatch(name.lower()) for name in names)
        self._kelvin: bool | None = None

    def __call__(self, block: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return a block in °C if it is a temperature, and in m/s if it is a speed."""
        low, high = np.fmin.reduce(block, axis=None), np.fmax.reduce(block, axis=None)
        if np.isnan(low):
            return block
        if self._speed not in (None, 1.0):
            return self._converted(block * self._speed, "m s-1")
        if _FAHRENHEIT.fullmatch(self._plain) and (self._temperature or len(self._plain) > 1):
            return self._converted((block - 32) / 1.8, "degC")
        unstated = not self._plain and self._temperature and low > 260 and high < 320
        if _KELVIN.fullmatch(self._plain) or unstated:
            return self._from_kelvin(block, low, high)
        if not self._trusted:
            self._check(low, high)
        return block

    def _from_kelvin(self, block: NDArray, low: float, high: float) -> NDArray[np.float64]:
        # An anomaly or an error is in kelvins too, but has no 273.15 in it.
        kelvin = bool(low > _WARMEST)
        if kelvin != (high > _WARMEST) or self._kelvin not in (None, kelvin):
            raise InputError(
                f"it is in Kelvin, but only some of its values are above {_WARMEST:g}. If the "
                "others mark land or gaps, give them in missing=."
            )
        self._kelvin = kelvin
        if not kelvin:
            self.source.guesses.append(
                f"it is in {self._stated!r} but below {_WARMEST:g}, so it is left as it is."
            )
            return block
        return self._converted(block - 273.15, "degC")

    def _converted(self, block: NDArray[np.float64], units: str) -> NDArray[np.float64]:
        self.units = units
        self.source.guesses.append(
            f"it is converted from {self._stated!r} to {units!r}."
            if self._stated
            else f"it has no units and lies near 290, so it is converted from Kelvin to {units!r}."
        )
        return block

    def _check(self, low: float, high: float) -> None:
        name = self.source.name
        said = f"is said to be in {self._stated!r}" if self._stated else "has no units"
        celsius = _CELSIUS.fullmatch(self._plain) or (self._temperature and not self._plain)
        if celsius and high > _WARMEST:
            raise InputError(
                f"it {said}, but reaches {high:g}. If it is in Kelvin, pass "
                f"units={{{name!r}: 'K'}}. If that marks land or a gap, give it in missing=."
            )
        moving = self._current or _LIKE_A_SPEED.fullmatch(self._plain)
        if moving and self._speed is None and self._plain:
            raise InputError(
                f"it looks like a current, but {said}, which is no known speed. Say what it is in, "
                f"as in units={{{name!r}: 'cm/s'}}."
            )
        if self._current and not self._plain:
            if max(-low, high) > _FASTEST:
                raise InputError(
                    f"it has no units and reaches {max(-low, high):g}, too fast for a current in "
                    f"m/s. Say what it is in, as in units={{{name!r}: 'cm/s'}}."
                )
            self.source.guesses.append("it has no units, and is taken to be in m/s.")


def same_units(first: str, second: str) -> bool:
    """Tell whether converted values in these units may stand in one series."""
    kinds = []
    for plain in map(_plain, (first, second)):
        speed = _speed(plain) is not None
        kinds.append("m/s" if speed else "c" if _CELSIUS.fullmatch(plain) else plain)
    # "mg m-3" is "mg m^-3".
    a, b = (re.sub(r"[ ^*.]", "", kind) for kind in kinds)
    return a == b or not (a and b)


def spelt_alike(first: str, second: str) -> bool:
    """Tell whether two units are the same before any conversion, or one is not stated."""
    speeds = [_speed(_plain(each)) for each in (first, second) if each]
    return same_units(first, second) and len(set(speeds)) < 2


def in_name(name: str) -> str:
    """Return the speed or temperature scale that ends a name such as ``u_cm_s``, or ""."""
    words = re.split(r"[_ ]+", name)
    for i in range(1, len(words)):
        unit = " ".join(words[i:])
        if unit.lower() == "kt" and not _CURRENT.fullmatch(words[0].lower()):  # or kilotonnes
            continue
        for form in (unit, unit.replace(" ", "/"), re.sub(r"(?i)^(c?m) ?s-?1?$", r"\1/s", unit)):
            if _speed(_plain(form)):
                return form
        scale = any(x.fullmatch(_plain(unit)) for x in (_KELVIN, _CELSIUS, _FAHRENHEIT))
        if scale and (len(unit) > 1 or is_temperature(name, {})):
            return unit
    return ""


def _plain(units: str) -> str:
    return units.lower().replace("_", " ").replace("⁻¹", "-1").replace("−", "-").replace("º", "°")


def _speed(plain: str) -> float | None:
    """Return the m/s in one of these units, if they are a speed."""
    return next((factor for form, factor in _SPEEDS.items() if form.fullmatch(plain)), None)
