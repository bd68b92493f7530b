"""Checks on settings and on parameter values, made where they come in."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from gridmove.errors import InputError, ParameterError

Params = Mapping[str, float] | pd.Series | ArrayLike
_LARGEST = 1e12  # far beyond any real value, and its products cannot overflow


def number(
    value: object, name: str, low: float = 0.0, high: float = math.inf, above: bool = False
) -> float:
    """Return a setting as a float in [low, high), or in (low, high) if it must be `above` low."""
    if isinstance(value, Real) and not isinstance(value, bool):
        x = float(value)
        if math.isfinite(x) and low <= x < high and not (above and x == low):
            return x
    limits = [f"{'above' if above else 'of at least'} {low:g}"] * (low > -math.inf)
    limits += [f"below {high:g}"] * (high < math.inf)
    raise InputError(
        f"{name} is {value!r}. Give a finite number {' and '.join(limits)}".strip() + "."
    )


def whole(value: object, name: str, least: int) -> int:
    """Return a setting as an int."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"{name} is {value!r}. Give a whole number from {least}.")


def settle(part: object, name: str, **limits: Any) -> None:
    """Check a frozen dataclass's numeric setting with `number`, and store it as a float."""
    object.__setattr__(part, name, number(getattr(part, name), name, **limits))


def kind_of(value: object) -> str:
    """Say what sort of thing was given."""
    return f"the class {value.__name__}" if isinstance(value, type) else f"a {type(value).__name__}"


def one_of(value: object, name: str, *kinds: type) -> None:
    """Refuse a setting that is neither None nor one of these classes."""
    if value is not None and type(value) not in kinds:
        given = kind_of(value)
        options = " or ".join(f"gm.{kind.__name__}(...)" for kind in kinds)
        raise InputError(f"{name} is {given}, which is not supported there. Give {options}.")


def listed(given: Any) -> tuple[Any, ...]:
    """Return nothing, one item or a list of them as a tuple."""
    items = given if isinstance(given, list | tuple) else [given]
    return tuple(item for item in items if item is not None)


def several(given: Any, name: str, *kinds: type) -> tuple[Any, ...]:
    """Return `listed` items, each of which is one of these classes."""
    for item in listed(given):
        one_of(item, name, *kinds)
    return listed(given)


def choice(value: object, name: str, choices: Iterable[str]) -> str:
    """Return a setting that is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Choose from {', '.join(map(repr, choices))}.")
    return value


def known_names(given: Iterable[str], names: Sequence[str], what: str) -> None:
    """Refuse a name that is not a parameter."""
    for name in given:
        if name not in names:
            near = difflib.get_close_matches(str(name), names, 1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise InputError(
                f"{what} names {name!r}, which is not a parameter.{hint} "
                f"The parameters are {', '.join(names)}."
            )


def as_vector(params: Any, names: Sequence[str]) -> NDArray[np.float64]:
    """Return parameters in the order of `names`. A mapping may hold others too."""
    if isinstance(params, pd.DataFrame) and "estimate" in params:
        params = params["estimate"]
    if isinstance(params, pd.Series) and pd.api.types.is_integer_dtype(params.index):
        params = params.to_numpy()
    if isinstance(params, Mapping | pd.Series):
        if missing := [name for name in names if name not in params]:
            raise InputError(
                f"The parameters lack {', '.join(missing)}. Give a value for each of "
                f"{', '.join(names)}."
            )
        params = [params[name] for name in names]
    try:
        vector = np.array(params, dtype=float)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.shape != (len(names),):
        raise InputError(
            f"Give the parameters by name, or as {len(names)} numbers in the order "
            f"{', '.join(names)}."
        )
    if len(wild := np.flatnonzero(~(np.abs(vector) < _LARGEST))):
        raise ParameterError(f"{names[wild[0]]} is {vector[wild[0]]}. Give a finite, real value.")
    return vector
