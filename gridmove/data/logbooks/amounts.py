"""How much effort or catch each row of a table gives to each fleet."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core.types import Floats
from gridmove._core.wording import BLANK, as_text, cells_of, count_of, plain, quote_all, unaccented
from gridmove.data.logbooks import layouts
from gridmove.data.logbooks.catch_units import UNIT_OF, column_in, named_units, stated_units
from gridmove.data.logbooks.layouts import absent
from gridmove.data.tables.headers import key_of
from gridmove.data.tables.table import Table
from gridmove.errors import InputError

WITHHELD = "withheld"  # the fleet of WCPFC's rows with no flag
_KG = {"t": 1000.0, "kg": 1.0}
_FILLERS = (-99, -999, -9999, -99999)
# With the reader's own columns, these tell one stratum from another.
_STRATUM = (
    r"dsetid|(fleet|flag|vessel|gear|school|catchschool|square|quad).*|i?grid|monthend"
    r"|fishinggroundcode|eff1(type)?"
)
_LIKE_EFFORT = r".*(effort|hours|hooks|days|sets)|eff\d"


class Amounts(NamedTuple):
    """Effort or catch, as (columns, rows).

    Attributes
    ----------
    values : numpy.ndarray
        NaN where it is missing.
    fleet : numpy.ndarray
        Each value's place in `fleets`.
    fleets : list of str
        Their names.
    repeated : numpy.ndarray
        The rows that only say again what another row does. Their values are 0.
    """

    values: Floats
    fleet: NDArray[np.intp]
    fleets: list[str]
    repeated: NDArray[np.bool_]


def effort_amounts(table: Table, fleet: str | None) -> Amounts:
    """Find the effort. WCPFC gives a column of sets for each set type."""
    sets = {match[1].upper(): match.string for match in _matching(table, r"sets[\W_]+(\w+)")}
    chosen = "effort" in (table.options.columns or {})
    chosen |= plain(table.headers.get("effort", "")) in ("effort", "eff1")
    if sets and not chosen and "fleet" not in table:
        table.notes.guess(f"Each set type of {table.source} is a fleet, whose effort is its sets.")
        values = {name: _numbers(table, sets[name]) for name in sorted(sets)}
        return _by_fleet(table, "effort", values, fleet, np.zeros(len(table), dtype=bool))
    if "effort" not in table:
        raise absent(table, "effort")
    header = table.headers["effort"]
    rivals = [name for name in table.others if re.fullmatch(_LIKE_EFFORT, key_of(name))]
    if key_of(header) == "fishinghours":
        rivals = [name for name in rivals if key_of(name) != "hours"]
    if rivals and not (chosen or table.layout):
        table.notes.doubt(
            f"The effort of {table.source} is its {header!r}, and {quote_all(rivals)} is not read. "
            f"Choose with columns={{'effort': {rivals[0]!r}}} or columns={{'effort': {header!r}}}."
        )
    effort, repeated = _numbers(table, "effort"), _repeated_effort(table)
    amounts = _by_fleet(table, "effort", {None: np.where(repeated, 0.0, effort)}, fleet, repeated)
    _check_effort_units(table, amounts)
    return amounts


def _repeated_effort(table: Table) -> NDArray[np.bool_]:
    """Return the rows that repeat a stratum's effort beside its catch in another unit."""
    column = table.first_of(*layouts.CATCH_UNITS)
    if column is None or len({UNIT_OF.get(plain(k)) for k in table.kinds(column)} - {None}) < 2:
        return np.zeros(len(table), dtype=bool)
    rows = pd.DataFrame({"stratum": _strata(table), "unit": table.cells(column).codes})
    rows["unit"] = rows.groupby(["stratum", "unit"]).cumcount()
    repeated = rows.duplicated().to_numpy()
    if repeated.any():
        table.notes.guess(
            f"{table.name_rows(repeated)}: the effort is that of another row, repeated for another "
            f"{column}. It counts once."
        )
    return repeated


def _strata(table: Table) -> NDArray[np.intp]:
    own = [name for name in table.headers if name not in ("catch", "units")]
    key = np.zeros(len(table), dtype=np.intp)
    for name in own + [name for name in table.others if re.fullmatch(_STRATUM, key_of(name))]:
        codes, texts = cells_of(table.frame[name])[:2]
        alike = pd.factorize(np.array([_value(text) for text in texts.to_pylist()]))[0][codes]
        key = pd.factorize(key * (alike.max() + 1) + alike)[0]
    return key


def _value(text: str) -> str:
    """Return what cells that mean the same share, such as 10 and 10.0."""
    try:
        return repr(float(text))
    except ValueError:
        return unaccented(text).rstrip(".")


def _check_effort_units(table: Table, amounts: Amounts) -> None:
    own = f"({key_of(table.headers['effort'])}|effort)(type|units?|unitcode|measure)|units?"
    column = next((name for name in table.others if re.fullmatch(own, key_of(name))), None)
    if column is None:
        return
    codes, texts = table.cells(column)[:2]
    pairs = np.unique((amounts.fleet[0] * len(texts) + codes)[amounts.values[0] > 0])
    stated: dict[int, dict[str, str]] = {}
    for fleet, code in zip(*np.divmod(pairs, len(texts)), strict=True):
        unit = texts[code].as_py()
        # A bare column of units may be the catch's.
        if plain(unit) not in UNIT_OF and (key := plain(unit).removesuffix("s")):
            stated.setdefault(fleet, {}).setdefault(key, unit)
    for fleet, found in stated.items():
        if len(units := sorted(found.values())) > 1:
            raise InputError(
                f"{table.source} gives the effort of {amounts.fleets[fleet]!r} in "
                f"{quote_all(units)}, which cannot be added. Convert them, or pick one unit for "
                f"each fleet, as in where={{{column!r}: {units[0]!r}}}."
            )


def catch_amounts(
    table: Table, species: Sequence[str], units: str | None, fleet: str | None
) -> tuple[Amounts, str | None]:
    """Find the catch of some species, and its units if the table states them."""
    # A column of units says what a table's rows are in, so then no header is picked by its unit.
    wanted = None if "units" in table else units
    long = "species" in table or "catch" in (table.options.columns or {})
    if not (species or long or "catch" in table) and table.layout:
        species = [name for name in table.others if re.fullmatch(r"[A-Za-z]{3}", name)]
        species = species if len(species) == 1 else []
    values: dict[str | None, Floats] = {}
    stated = set()
    for columns, unit in (
        [_species_columns(table, name, wanted) for name in species]
        if species and not long
        else [_catch_column(table, wanted)]
    ):
        stated.add(unit)
        for name, amount in columns.items():
            values[name] = values.get(name, 0.0) + amount
    if len(stated) > 1:
        raise InputError(f"The species of {table.source} are in different units. Read each alone.")
    unit, repeated = stated.pop(), np.zeros(len(table), dtype=bool)
    if None not in values:
        table.notes.guess(f"Each set type of {table.source} is a fleet.")
        values = {name: values[name] for name in sorted(values, key=str)}
    elif "units" in table:
        values[None], repeated, unit = _in_one_unit(table, values[None], unit, units)
    return _by_fleet(table, "catch", values, fleet, repeated), unit


def _catch_column(table: Table, units: str | None) -> tuple[dict[str | None, Floats], str | None]:
    names = [m.string for m in _matching(table, r"(total)?\W?(catch|landings|weight|tonnes).*")]
    if "catch" in table:
        stem = re.sub("(?<=...)(mt|kg|c|tonnes)$|(?<=catch)t$", "", key_of(table.headers["catch"]))
        counts = [
            n for n in table.others if re.fullmatch(f"{stem}(n|no|nr|num|numbers?)", key_of(n))
        ]
        if counts and units != "fish":  # beside its count, a catch is a weight
            stated = {"catch": named_units(table, "catch"), counts[0]: "fish"}
            return _picked(table, stated, units, "catch")
        names = counts[:1] if counts and "catch" not in (table.options.columns or {}) else ["catch"]
    else:
        names = [name for name in names if named_units(table, name) or "catch" not in plain(name)]
    codes = layouts.SPECIES_CODES.values()
    if not names and (table.layout or any(plain(name)[:3] in codes for name in table.frame)):
        raise InputError(
            f"{table.source} has a column for each species: {quote_all(table.others, 40)}. "
            "Pick one with species=, such as species='SKJ'."
        )
    if not names:
        raise absent(table, "catch")
    return _picked(table, {name: named_units(table, name) for name in names}, units)


def _species_columns(
    table: Table, species: str, units: str | None
) -> tuple[dict[str | None, Floats], str | None]:
    stem = f"(?:catch[\\W_]*)?(?:{'|'.join(map(re.escape, layouts.species_names(species)))})"
    if by_set := _matching(table, rf"{stem}[\W_]+c[\W_]+(\w+)"):
        column_in(table, {by_set[0].string: "t"}, units)
        return {match[1].upper(): _numbers(table, match.string) for match in by_set}, "t"
    if table.layout == "IOTC" and (schools := _matching(table, rf"{stem}[\W_]+(fs|ls|uncl)")):
        return {None: np.sum([_numbers(table, match.string) for match in schools], axis=0)}, None
    usual = "t" if table.layout in ("IATTC", "WCPFC") else None
    stated = {
        m.string: UNIT_OF.get((m[1] or "").lower()) or stated_units(table, m.string) or usual
        for m in _matching(table, rf"{stem}(?:[\W_]*catch)?[\W_]*({'|'.join(['c', *UNIT_OF])})?\W?")
    }
    if not stated:
        raise InputError(
            f"{table.source} has no column for the species {species!r}, and no column 'species'. "
            f"It has {quote_all(table.others, 40)}."
        )
    return _picked(table, stated, units)


def _picked(
    table: Table, stated: dict[str, str | None], units: str | None, only: str = ""
) -> tuple[dict[str | None, Floats], str | None]:
    """Return the column in these units. Its 0 is missing where another column shows a catch."""
    name = column_in(table, {only: stated[only]} if only else stated, units)
    values = _numbers(table, name)
    for other, unit in stated.items():
        if unit and (stated[name] or only) and (unit == "fish") != (stated[name] == "fish"):
            values[(values == 0) & (table.numbers(other) > 0)] = np.nan
            if np.isnan(values).any() and not (values > 0).any():
                raise _only_in(table, unit)
    return {None: values}, stated[name]


def _only_in(table: Table, unit: str) -> InputError:
    return InputError(f"{table.source} reports this catch only in {unit!r}. Pass units={unit!r}.")


def _in_one_unit(
    table: Table, values: Floats, header: str | None, units: str | None
) -> tuple[Floats, NDArray[np.bool_], str | None]:
    """Apply a column of units. Return the catch, the rows that repeat others, and its unit."""
    codes, texts = table.cells("units")[:2]
    each = np.array([UNIT_OF.get(plain(text), text) for text in texts.to_pylist()], dtype=object)
    said = {*each[np.unique(codes)], header or ""} - {""}
    weights = sorted(said & set(_KG))
    mixed = len(said) > 1
    if said - set(layouts.UNIT_WORDS) or (mixed and header):
        raise InputError(
            f"{table.source} gives its catch in {quote_all(sorted(said))}. Convert it to one "
            "of t, kg and fish, or pick rows with where=."
        )
    if mixed and "fish" in said and not (units or table.layout):
        raise InputError(
            f"{table.source} gives its catch in {quote_all(sorted(said))}, which cannot be added. "
            f"Choose with units={weights[-1]!r} or units='fish'."
        )
    repeated = np.zeros(len(table), dtype=bool)
    if not said:
        return values, repeated, None
    unit = units or (weights[-1] if weights else "fish")
    if not mixed and not (table.layout and weights and unit in _KG):
        column_in(table, {"units": next(iter(said))}, unit)
    if unit not in said and (unit == "fish" or not weights):
        raise _only_in(table, weights[-1] if weights else "fish")
    if (each == "")[codes].any() and (mixed or table.layout):
        values = np.where((each == "")[codes], np.nan, values)
    if unit in _KG and weights != [unit]:
        table.notes.guess(f"The catch of {table.source} is converted to {unit!r}.")
        values = values * np.array([_KG.get(own, _KG[unit]) for own in each])[codes] / _KG[unit]
    other = (np.isin(each, list(_KG)) if unit == "fish" else each == "fish")[codes]
    if other.any():
        stratum = _strata(table)
        own, rival = (np.bincount(stratum, np.nan_to_num(values) * x) for x in (~other, other))
        repeated = other & (np.bincount(stratum, ~other) > 0)[stratum]
        values = np.where(((own == 0) & (rival > 0))[stratum], np.nan, np.where(other, 0.0, values))
        values[repeated] = 0
        table.notes.guess(
            f"{table.source} gives its catch by weight and in numbers. That in {unit!r} is read."
        )
    return values, repeated, unit


def _by_fleet(
    table: Table,
    what: str,
    columns: dict[str | None, Floats],
    pooled: str | None,
    repeated: NDArray[np.bool_],
) -> Amounts:
    """Give fleets to one column under None, or to a column for each fleet."""
    values = np.array(list(columns.values()))
    _doubt_missing(table, values, what)
    if pooled is not None:
        names, fleet = [as_text(pooled)], np.zeros((1, len(table)), dtype=np.intp)
    elif None in columns:
        codes, found = pd.factorize(_fleet_names(table))
        names, fleet = list(found), codes[None]
    else:
        names, fleet = list(map(str, columns)), np.arange(len(columns))[:, None]
    if table.layout == "WCPFC":
        if zeros := int((values == 0).all(axis=0).sum()):
            table.notes.doubt(
                f"{table.source} has zero {what} in {count_of(zeros, 'row')} of {len(table):,}. "
                "That may mean withheld: WCPFC zeroes squares fished by under three vessels. They "
                "are taken as not fished."
            )
        if WITHHELD in names:
            values[(fleet == names.index(WITHHELD)) & (values == 0)] = np.nan
    if pooled is not None and not np.isnan(values).any():
        values = values.sum(axis=0, keepdims=True)
    return Amounts(values, np.broadcast_to(fleet, values.shape), names, repeated)


def _doubt_missing(table: Table, values: Floats, what: str) -> None:
    if (rows := np.isnan(values).any(axis=0)).any():
        why = (
            "blank, a filler, or given only in another unit"
            if what == "catch"
            else "blank or a filler"
        )
        table.notes.doubt(
            f"{table.name_rows(rows)}: the {what} is missing ({why}) in "
            f"{count_of(int(rows.sum()), 'row')} of {len(table):,}. Sums leave those out, and so "
            "are too low. The audit lists them."
        )


def _fleet_names(table: Table) -> pd.Series:
    """Return each row's fleet, where one column holds the amounts."""
    name = "fleet" if "fleet" in table else None
    if name is None and table.layout and (name := table.first_of("flag", "flag_id", "flag_code")):
        table.notes.guess(f"Each flag of {table.source} is a fleet.")
    if name is None:
        if not table.layout:
            raise absent(table, "fleet", " If all rows are one fleet's, name it with fleet=.")
        table.notes.guess(f"{table.source} is one fleet, called 'all'. Pass fleet= to name it.")
        return pd.Series(np.full(len(table), "all"))
    if not key_of(table.headers.get(name, name)).startswith("flag"):
        return table.names(name, required=True, missing=BLANK)
    flags = table.names(name, required=table.layout != "WCPFC", missing={""})  # NA is Namibia
    if (blank := (flags == "").to_numpy(bool)).any():
        table.notes.guess(f"{table.name_rows(blank)}: a blank flag means {WITHHELD!r}.")
    return flags.mask(blank, WITHHELD)


def _numbers(table: Table, name: str) -> Floats:
    """Return a column of amounts, NaN where one is not known."""
    values = table.numbers(name)
    if name in table.others and table.layout in ("IOTC", "ICCAT"):
        values = np.nan_to_num(values)  # their columns of species are empty where none was caught
    if (negative := values < 0).any():
        if table.layout == "WCPFC":
            table.notes.doubt(
                f"{table.name_rows(negative)}: {name} is negative, and is read as missing. The "
                "other amounts in such a row are read as published, and may only offset it."
            )
        else:
            table.refuse(
                negative & ~np.isin(values, _FILLERS),
                f"{name} is {{}}, which is negative. Correct it, or empty it if it is unknown.",
                show=name,
            )
        values[negative] = np.nan
    return values


def _matching(table: Table, pattern: str) -> list[re.Match[str]]:
    return [m for name in table.others if (m := re.fullmatch(pattern, name, re.IGNORECASE))]
