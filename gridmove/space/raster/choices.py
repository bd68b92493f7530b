"""The keywords that say which part of a source is meant, shared by grids and fields."""

import difflib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Self, TypeAlias

from gridmove.errors import InputError
from gridmove.space.projection import projected_crs

_FillValues: TypeAlias = float | Iterable[float]
Missing: TypeAlias = _FillValues | Mapping[str, _FillValues] | None

_ROLES = ("lon", "lat", "x", "y", "time")
_DIRECTIONS = ("east", "north", "x", "y", "up", "down")


@dataclass(frozen=True)
class Choices:
    """Checked keywords. `read_fields` describes them."""

    variables: list[str] | None = None
    axes: Mapping[str, str] = field(default_factory=dict)
    select: Mapping[str, Any] = field(default_factory=dict)
    missing: Any = None
    directions: Mapping[str, str] = field(default_factory=dict)
    crs: Any = None
    table: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def checked(
        cls,
        variables: Any,
        axes: Any,
        select: Any,
        missing: Any,
        directions: Any,
        crs: Any,
        **table: Any,
    ) -> Self:
        """Return the keywords as a user gave them, or say what is wrong with one."""
        crs = None if crs is None else projected_crs(crs)
        if variables is not None:
            variables = listed(variables)
        axes, select, directions = ({} if x is None else x for x in (axes, select, directions))
        if not isinstance(directions, Mapping) or any(
            word not in _DIRECTIONS for word in directions.values()
        ):
            raise InputError(
                f"directions is {directions!r}. Give one of {', '.join(_DIRECTIONS)} for a "
                "variable, as in directions={'u': 'x', 'v': 'y'}."
            )
        if not isinstance(axes, Mapping) or not all(
            role in _ROLES and isinstance(name, str) for role, name in axes.items()
        ):
            raise InputError(
                f"axes is {axes!r}. Give names for any of {', '.join(_ROLES)}, as in "
                "axes={'lon': 'X', 'lat': 'Y'}."
            )
        if not isinstance(select, Mapping) or not all(
            isinstance(value, Real | str) for value in select.values()
        ):
            raise InputError(
                f"select is {select!r}. Give one value for an axis, as in select={{'depth': 5}}."
            )
        if isinstance(missing, Mapping):
            missing = {name: _fill_values(given) for name, given in missing.items()}
        elif missing is not None:
            missing = _fill_values(missing)
        return cls(variables, axes, select, missing, directions, crs, table)

    def check_names(self, seen: Collection[str], source: str, **others: Any) -> None:
        """Refuse a keyword that names something that no file has, since it would do nothing."""
        given = {"axes": list(self.axes.values()), "select": list(self.select)}
        for keyword, value in {
            "missing": self.missing,
            "directions": self.directions,
            **others,
        }.items():
            given[keyword] = list(value) if isinstance(value, Mapping) else []
        for keyword, names in given.items():
            for name in names:
                if name not in seen:
                    raise unknown_name(name, sorted(seen), source, f"{name!r} (from {keyword}=)")


def listed(names: Any) -> list[str]:
    """Return one name or several as a list, with no repeats."""
    names = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"variables is {names!r}. Give a name or a list of names.")
    return list(dict.fromkeys(names))


def for_variable(value: Any, name: str) -> Any:
    """Return a keyword's value for one variable. It is given for all, or as a mapping by name."""
    return value.get(name) if isinstance(value, Mapping) else value


def unknown_name(name: object, names: list[str], source: str, what: str = "") -> InputError:
    """Return the error for a name that is not among a source's."""
    lower = {other.lower(): other for other in names}
    alike = difflib.get_close_matches(str(name).lower(), lower, n=1)
    remedy = f"Did you mean {lower[alike[0]]!r}?" if alike else "Use one of those."
    has = ", ".join(map(repr, names[:20])) + (" and more" if len(names) > 20 else "") or "none"
    return InputError(
        f"There is no {what or f'field {name!r}'} in {source}, which has {has}. {remedy}"
    )


def _fill_values(given: Any) -> list[float]:
    values = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        raise InputError(
            f"missing is {given!r}. Give the numbers that mark land or a gap, as in missing=-999 "
            "or missing={'sst': [0, -999]}."
        )
    return [float(value) for value in values]
