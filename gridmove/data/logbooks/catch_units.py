"""The units of a column of catch: tonnes, kilograms or fish."""

import re

from gridmove._core.wording import cells_of, plain, quote_all
from gridmove.data.logbooks import layouts
from gridmove.data.tables.table import Table
from gridmove.errors import InputError

UNIT_OF = {word: unit for unit, words in layouts.UNIT_WORDS.items() for word in words}
_NO_UNITS = re.compile("flag|country|state|fleet|effort")  # MT is also Malta
_FOREIGN = r"lbs?|pounds?|g|grams?|kt|thousands?|hundreds?|\w*\d00+\w*"


def with_units(table: Table) -> Table:
    """Take a column that holds only units, some of weight, for the units, whatever its name."""
    if "units" in table or "units" in (table.options.columns or {}):
        return table
    for name in table.others:
        words = set(map(plain, cells_of(table.frame[name].head(200)).texts.to_pylist())) - {""}
        if (
            words <= UNIT_OF.keys()
            and words & {"kg", "kgs", "mt", "tonnes"}
            and not _NO_UNITS.search(plain(name))
        ):
            table.notes.guess(f"The column {name!r} of {table.source} gives the catch's units.")
            return table.adopt(name, "units")
    return table


def named_units(table: Table, name: str) -> str | None:
    """Return the units that a column's header names, or else those stated below it."""
    own, below = _units_in(table.headers.get(name, name), table), stated_units(table, name)
    if own and below and own != below:
        raise InputError(f"The column {name!r} of {table.source} is said to be in {below!r}.")
    return own or below


def stated_units(table: Table, name: str) -> str | None:
    """Return the units in a column's brackets, or in a row of units."""
    unit = table.units.get(name, "")
    found = _units_in(unit, table)
    if unit and not found and unit not in table.headers.get(name, name):
        raise InputError(f"{name} of {table.source} is in {unit!r}, not t, kg or fish. Convert it.")
    return found


def _units_in(text: str, table: Table) -> str | None:
    words = re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())
    words = [re.sub("^(catch|weight)", "", word) for word in words]
    if any(re.fullmatch(_FOREIGN, word) for word in words):
        raise InputError(f"{text!r} of {table.source} is not in t, kg or fish. Convert it.")
    return next((UNIT_OF[word] for word in reversed(words) if word in UNIT_OF), None)


def column_in(table: Table, stated: dict[str, str | None], units: str | None) -> str:
    """Return the one column that can be in these units."""
    fitting = [name for name, unit in stated.items() if units is None or unit == units]
    fitting = fitting or [name for name, unit in stated.items() if unit is None]
    if not fitting:  # a weight is nearer to what was asked than a count is
        name, unit = min(stated.items(), key=lambda item: item[1] == "fish")
        raise InputError(
            f"units is {units!r}, and the column {table.headers.get(name, name)!r} of "
            f"{table.source} is in {unit!r}. Pass units={unit!r}, or convert the column."
        )
    if len(fitting) > 1:
        choice = f"units={stated[fitting[0]]!r}, or with " if stated[fitting[0]] else ""
        raise InputError(
            f"The columns {quote_all(fitting)} of {table.source} may each be the catch. Choose "
            f"with {choice}columns={{'catch': {fitting[0]!r}}}."
        )
    return fitting[0]
