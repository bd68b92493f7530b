"""The columns of effort and catch: in plain tables, and as IATTC and WCPFC publish them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core.wording import BLANK, count_of, plain, quote_all
from gridmove.data.tables.headers import DAY, LAT, LON, MONTH, QUARTER, YEAR, Schema
from gridmove.data.tables.table import Table
from gridmove.data.tags.columns import SPECIES
from gridmove.errors import InputError

_PLACE = {
    "date": ("year month", "yyyymm", "datetime", "set date", "fishing date", "year quarter"),
    "lon": (*LON, "lonc1", "lonc5", "lon1", "lon5", "lon_short"),
    "lat": (*LAT, "latc1", "latc5", "lat1", "lat5", "lat_short"),
    "fleet": ("fishery", "gear", "gear code", "gear type", "set type", "fleet name"),
    "year": YEAR,
    "quarter": QUARTER,
    "month": MONTH,
    "day": DAY,
    "species": (),
}
_FALLBACK = {"date": ("time", "period"), "lon": ("x",), "lat": ("y",), "species": SPECIES}
_SETS = ("num sets", "sets", "n sets", "number of sets")
_OTHER_EFFORT = ("days", "days fished", "fishing days", "hooks", "hhooks", "hours")
EFFORT = Schema(
    _PLACE
    | {"effort": _SETS + _OTHER_EFFORT + tuple(f"effort {u}" for u in ("sets", *_OTHER_EFFORT))},
    ("lon", "lat"),
    _FALLBACK,
)
CATCH = Schema(
    _PLACE | {"catch": (), "units": ("unit", "catch unit", "catch units")},
    ("lon", "lat"),
    _FALLBACK,
)

UNIT_WORDS = {
    "t": ("t", "mt", "tonne", "tonnes", "ton", "tons", "metrictons", "metrictonnes"),
    "kg": ("kg", "kgs", "kilos", "kilograms"),
    "fish": ("fish", "n", "no", "num", "number", "numbers", "count", "individuals"),
}
_UNIT_OF = {word: unit for unit, words in UNIT_WORDS.items() for word in words}
_FOREIGN = r"lbs?|pounds?|g|grams?|kt|thousands?|hundreds?|\w*\d00+\w*"
_CODES = {"skipjack": "skj", "yellowfin": "yft", "bigeye": "bet", "albacore": "alb"}
_CODES |= {"swordfish": "swo"}


class Amounts(NamedTuple):
    """The columns to add up for each fleet, or under None if a column names the fleet."""

    columns: dict[str | None, list[str]]
    units: str | None = None


def publisher(table: Table) -> tuple[str | None, float | None]:
    """Return whose layout a table has, and the side of its squares if the header states it."""
    match = re.fullmatch(r"lat(c?)([15]|short)", plain(table.headers["lat"]))
    if match is None:
        return None, None
    return "IATTC" if match[1] else "WCPFC", None if match[2] == "short" else float(match[2])


def effort_columns(table: Table) -> Amounts:
    """Find the effort. WCPFC gives a column of sets for each set type."""
    sets = {match[1].upper(): [match.string] for match in _matching(table, r"sets[\W_]+(\w+)")}
    chosen = (
        "effort" in (table.options.columns or {})
        or plain(table.headers.get("effort", "")) == "effort"
    )
    if sets and not chosen and "fleet" not in table:
        table.notes.guess(f"Each set type of {table.source} is a fleet, whose effort is its sets.")
        return Amounts(dict(sorted(sets.items())))
    if "effort" not in table:
        raise absent(table, "effort")
    return Amounts({None: ["effort"]})


def catch_columns(table: Table, species: Sequence[str], units: str | None) -> Amounts:
    """Find the catch of some species, and its units."""
    layout = publisher(table)[0]
    if species and "species" not in table and "catch" not in (table.options.columns or {}):
        found = [_species_columns(table, name, units, layout) for name in species]
        if len({each.units for each in found}) > 1:
            raise InputError(
                f"The species of {table.source} are in different units. Read each alone."
            )
        columns: dict[str | None, list[str]] = {}
        for fleet, names in (item for each in found for item in each.columns.items()):
            columns.setdefault(fleet, []).extend(names)
        if None not in columns:
            table.notes.guess(f"Each set type of {table.source} is a fleet.")
        return Amounts({key: columns[key] for key in sorted(columns, key=str)}, found[0].units)
    if "catch" in table:
        names = ["catch"]
    else:
        names = [m.string for m in _matching(table, r"(total)?\W?(catch|landings|weight|tonnes).*")]
        names = [name for name in names if _named_units(name, table) or "catch" not in plain(name)]
    if not names and (layout or any(plain(name)[:3] in _CODES.values() for name in table.frame)):
        raise InputError(
            f"{table.source} has a column for each species: {quote_all(_unread(table), 40)}. "
            "Pick one with species=, such as species='SKJ'."
        )
    if not names:
        raise absent(table, "catch")
    stated = {name: _named_units(table.headers.get(name, name), table) for name in names}
    if "units" in table:
        said = {_UNIT_OF.get(plain(kind), kind) for kind in table.kinds("units")}
        if len(said := said | set(filter(None, stated.values()))) > 1 or said - set(UNIT_WORDS):
            raise InputError(
                f"{table.source} gives its catch in {quote_all(sorted(said))}. Convert it to one "
                "of t, kg and fish, or pick rows with where=."
            )
        stated = dict.fromkeys(names, next(iter(said), None))
    name = _pick(table, stated, units)
    return Amounts({None: [name]}, stated[name])


def fleet_names(table: Table) -> NDArray[np.object_]:
    """Return each row's fleet, where one column holds the amounts."""
    layout = publisher(table)[0]
    if "fleet" in table:
        return table.text("fleet", required=True, missing=BLANK)
    if layout is None:
        raise absent(table, "fleet", " If all rows are one fleet's, name it with fleet=.")
    if flag := table.find("flag") or table.find("flag_id"):
        table.notes.guess(f"Each flag of {table.source} is a fleet.")
        return table.text(flag, required=True, missing={""})
    table.notes.guess(f"{table.source} is one fleet, called 'all'. Pass fleet= to name it.")
    return np.full(len(table), "all", dtype=object)


def doubt_zeros(table: Table, amount: NDArray, what: str) -> None:
    """Warn that WCPFC's zeros may stand for fishing that is not published."""
    if publisher(table)[0] == "WCPFC" and (zeros := int((amount == 0).sum())):
        table.notes.doubt(
            f"{table.source} has zero {what} in {count_of(zeros, 'row')} of {len(table):,}. That "
            "may mean withheld: WCPFC zeroes squares fished by under three vessels. They are "
            "taken as not fished."
        )


def absent(table: Table, name: str, advice: str = "") -> InputError:
    """Return the error for a column that is needed."""
    headers = [table.headers.get(column, column) for column in table.frame]
    return InputError(
        f"There is no column {name!r} in {table.source}, which has {quote_all(headers)}. "
        f"Say which it is with columns={{{name!r}: ...}}.{advice}"
    )


def species_names(name: str) -> list[str]:
    """Return a species' name as given, and its FAO code or common name if it is a usual one."""
    key = plain(name).removesuffix("tuna") or plain(name)
    return [name, *(other for pair in _CODES.items() if key in pair for other in pair)]


def _unread(table: Table) -> pd.Index:
    return table.frame.columns.difference(list(table.headers), sort=False)


def _matching(table: Table, pattern: str) -> list[re.Match[str]]:
    return [m for name in _unread(table) if (m := re.fullmatch(pattern, name, re.IGNORECASE))]


def _named_units(header: str, table: Table) -> str | None:
    words = re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower())
    words = [re.sub("^(catch|weight)", "", word) for word in words]
    if any(re.fullmatch(_FOREIGN, word) for word in words):
        raise InputError(
            f"The column {header!r} of {table.source} is not in t, kg or fish. Convert it."
        )
    return next((_UNIT_OF[word] for word in reversed(words) if word in _UNIT_OF), None)


def _pick(table: Table, stated: dict[str, str | None], units: str | None) -> str:
    """Return the one column that can be in these units."""
    fitting = [name for name, unit in stated.items() if units is None or unit == units]
    fitting = fitting or [name for name, unit in stated.items() if unit is None]
    if not fitting:
        name, unit = next(iter(stated.items()))
        raise InputError(
            f"units is {units!r}, and the column {table.headers.get(name, name)!r} of "
            f"{table.source} is in {unit!r}. Pass units={unit!r}, or convert the column."
        )
    if len(fitting) > 1:
        raise InputError(
            f"The columns {quote_all(fitting)} of {table.source} may each be the catch. Choose "
            f"with units=, or with columns={{'catch': {fitting[0]!r}}}."
        )
    return fitting[0]


def _species_columns(table: Table, species: str, units: str | None, layout: str | None) -> Amounts:
    stem = f"(?:catch[\\W_]*)?(?:{'|'.join(map(re.escape, species_names(species)))})"
    if by_set := _matching(table, rf"{stem}[\W_]+c[\W_]+(\w+)"):
        _pick(table, {by_set[0].string: "t"}, units)
        return Amounts({match[1].upper(): [match.string] for match in by_set}, "t")
    words = "|".join(["c", *_UNIT_OF])
    stated = {
        m.string: _UNIT_OF.get((m[1] or "").lower(), "t" if layout else None)
        for m in _matching(table, rf"{stem}(?:[\W_]*catch)?[\W_]*({words})?\W?")
    }
    if not stated:
        raise InputError(
            f"{table.source} has no column for the species {species!r}, and no column 'species'. "
            f"It has {quote_all(_unread(table), 40)}."
        )
    name = _pick(table, stated, units)
    return Amounts({None: [name]}, stated[name])
