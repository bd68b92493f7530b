"""Numbers that files use for land or a gap without saying so."""

import re

import numpy as np
from numpy.typing import NDArray

from gridmove.errors import InputError

HUGE = 1e19
_USUAL = np.r_[99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 32767, 32768, 99999, 1e10, 2**31]
_TEMPERATURE = re.compile(r"(^|[^a-z])(sst|tos|thetao|ts|skt)($|[^a-z])|temp")


def is_temperature(name: str, attrs: dict) -> bool:
    """Tell whether a variable's names say that it is a temperature."""
    names = (name, attrs.get("standard_name", ""), attrs.get("long_name", ""))
    return any(_TEMPERATURE.search(str(each).lower()) for each in names)


def refuse_undeclared(
    block: NDArray[np.float64], temperature: bool, scale: float = 1, offset: float = 0
) -> None:
    """Ask about a usual fill value that lies far from every other value."""
    low, high = np.fmin.reduce(block, axis=None), np.fmax.reduce(block, axis=None)
    usual = np.r_[_USUAL, -_USUAL, -1000]
    usual = np.r_[usual, offset + scale * np.array([-32768, -32767, 32767, -9999, -999])]
    for fill in (low, high):
        if not np.isclose(fill, usual, rtol=1e-6, atol=0).any():
            continue
        others = block[(block != fill) & ~np.isnan(block)]
        if others.size == 0:
            lone = fill != -1000 and not 0 < fill < 100  # a flat sea bed, or a percentage
        else:  # a depth may be -999 too, but then other depths are near it
            lone = np.abs(others - fill).min() > max(1.5 * np.ptp(others), 0.1 * abs(fill))
        if lone:
            raise _question(fill)
    if temperature and low <= 0 and (zeros := np.count_nonzero(block == 0)) > 1:
        near = np.count_nonzero(np.abs(block) <= 1) - zeros
        if zeros > 5 * near and high > 5:
            raise _question(0)


def _question(fill: float) -> InputError:
    return InputError(
        f"it holds {fill:.7g}, which looks like a fill value for land or a gap. If so, pass "
        f"missing={fill:.7g}, or add it to that list. If it is a real value, pass missing=[]."
    )
