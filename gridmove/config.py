"""A TOML file as calls to the Python API. Its keys are read from the signatures."""

import inspect
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from gridmove._core.toml_file import read_toml
from gridmove._core.wording import closest, quote_all
from gridmove.data.dates.arguments import read_months
from gridmove.data.fields.collection import read_fields
from gridmove.data.logbooks.catch import read_catch
from gridmove.data.logbooks.effort import read_effort
from gridmove.data.tags.conventional import read_tags
from gridmove.data.tags.tracks import read_tracks
from gridmove.errors import InputError
from gridmove.inference.fitting import fit
from gridmove.model.model import Model
from gridmove.model.mortality import Mortality
from gridmove.model.settings import PARTS
from gridmove.model.terms.base import Term
from gridmove.model.terms.groups import Grouping
from gridmove.model.terms.regions import Regions
from gridmove.space.grid import Grid

_READERS: dict[str, Callable] = {
    "fields": read_fields,
    "effort": read_effort,
    "catch": read_catch,
    "tags": read_tags,
    "tracks": read_tracks,
}
# A parameter of one of these names is given what that section made.
_SUPPLIED = ("grid", *_READERS, "model")
_SECTIONS = (*_SUPPLIED, "fit", "regions", "assessment")
_NOT_KEYS = ("client", "catch_units")
_OF_CATCH = ("density", "catch_lengths")
_USUAL_PARTS = ("Spline", "Currents", "Mortality")


class Setup(NamedTuple):
    """What a TOML file describes, with its data read.

    Attributes
    ----------
    arguments : dict
        The keywords of `gridmove.fit`, with the model and the observations.
    data : dict
        What each reader returned, by section.
    paths : list of pathlib.Path
        The files that it names, and itself.
    assessment : dict or None
        If it names regions: the keywords of `regional_tables`, and `neighbours`.
    """

    arguments: dict[str, Any]
    data: dict[str, Any]
    paths: list[Path]
    assessment: dict[str, Any] | None = None


class _Call(NamedTuple):
    """A call whose keys have been checked. Its keywords may hold further calls."""

    function: Callable
    keywords: dict[str, Any]
    where: str


def load(path: str | os.PathLike[str]) -> Setup:
    """Check every key of a TOML file, then read its data and build its model.

    Parameters
    ----------
    path : path
        The file. Paths in it are relative to its folder.

    Returns
    -------
    Setup
        ``gridmove.fit(**setup.arguments)`` fits it.
    """
    path = Path(path).expanduser()
    document, parser = read_toml(path), _Parser(path.parent)
    made: dict[str, Any] = {}
    try:
        calls = parser.sections(document)
        for name, call in calls.items():
            made[name] = _run(call, made)
        if "assessment" in document and made["assessment"] is None:
            raise InputError('[assessment] needs regions. Add regions = "FILE" at the top.')
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    data = {name: made[name] for name in _READERS if name in made}
    return Setup(made["fit"], data, [path, *parser.paths], made.get("assessment"))


def _assessment(
    model: Model,
    regions: Any = None,
    seasons: Any = 4,
    months: Any = None,
    lengths: Sequence[float] | None = None,
    ages: Sequence[int] | None = None,
    neighbours: Sequence[Sequence[str]] | None = None,
    robust: bool | None = None,
) -> dict[str, Any] | None:
    """Check the choices for the regional tables before the fit. The model's regions may serve."""
    if regions is None:
        regions = next((x for x in model.groupings if isinstance(x, Regions)), None)
    if regions is None:
        return None
    from gridmove.population.assessment.tables import checked_choices  # slow to load

    regions = checked_choices(model, regions, seasons, lengths, ages, neighbours)[0]
    if months is not None:
        read_months(months)
    if not isinstance(robust, bool | None):
        raise InputError(f"robust is {robust!r}. Give true or false.")
    chosen = {"regions": regions, "seasons": seasons, "months": months, "lengths": lengths}
    return chosen | {"ages": ages, "neighbours": neighbours, "robust": robust}


def _from_catch(catch: Any, **keywords: Any) -> Mortality:
    return Mortality.from_catch(catch, **keywords)


@dataclass
class _Parser:
    """Turns tables into calls, and reads no data."""

    folder: Path
    paths: list[Path] = field(default_factory=list)
    _regions: Any = None  # those at the top of the file
    _parts: set[str] = field(default_factory=set)  # the types that have been met
    _of_catch: bool = False

    def sections(self, document: dict[str, Any]) -> dict[str, _Call]:
        """Return each section's call, in the order in which they must be made."""
        _check_keys(document, _SECTIONS, "the top of the file")
        document = {"model": {}, "fit": {}} | document
        mortality = _table(document["model"], "model").get("mortality")
        keys = mortality if isinstance(mortality, dict) else {}
        for name in (name for name in ("effort", "catch") if name in keys):
            if name in document:
                raise InputError(f"{name} is given at the top and in [model.mortality]. Keep one.")
            document[name] = keys.pop(name)
        self._of_catch = any(key in keys for key in _OF_CATCH) or (
            "catch" in document and "effort" not in document
        )
        if "regions" in document:
            self._regions = self._polygons(document["regions"], "regions")
        if "grid" not in document:
            raise InputError("There is no [grid]. Give it lon, lat and step, or a source.")
        grid = _with_source(document["grid"], "grid")
        maker: Callable = Grid.from_fields if "source" in grid else Grid.from_bounds
        if "source" in grid and (both := grid.keys() & {"lon", "lat", "step", "buffer", "land"}):
            raise InputError(
                f"[grid] has both source and {quote_all(sorted(both))}. Give a source for its own "
                "cells, or bounds, but not both."
            )
        calls = {"grid": self._call(maker, grid, "grid", also=["source"])}
        for name, reader in _READERS.items():
            if name in document:
                calls[name] = self._call(reader, _with_source(document[name], name), name)
        calls["model"] = self._call(Model, document["model"], "model")
        # Only its keywords are wanted here: `check` does not fit.
        calls["fit"] = self._call(fit, _table(document["fit"], "fit"), "fit")
        if not calls.keys() & {"tags", "tracks"}:
            raise InputError('There is no [tags] or [tracks]. Add one, with source = "tags.csv".')
        self._check_fishing(calls.keys(), mortality is not None)
        choices = _table(document.get("assessment", {}), "assessment")
        calls["assessment"] = self._call(_assessment, choices, "assessment")
        calls["assessment"].keywords["regions"] = self._regions
        return calls

    def _check_fishing(self, given: Collection[str], mortality: bool) -> None:
        """Refuse effort or catch that is needed and missing, or given and not used."""
        needed = {"catch" if self._of_catch else "effort"} if mortality else set()
        needed |= {"catch", "effort"} if "CatchPerEffort" in self._parts else set()
        for name in sorted(needed.difference(given)):
            raise InputError(f'[model.mortality] needs {name}. Add [{name}] with source = "...".')
        for name in sorted({"catch", "effort"}.intersection(given) - needed):
            remedy = (
                f"Add [model.mortality], which may be empty, or remove [{name}] to fit movement "
                "only."
            )
            if mortality:
                remedy = (
                    "F comes from catch if [model.mortality] has the key density, and otherwise "
                    "from effort. Remove the other."
                )
            raise InputError(f"[{name}] would not be used. {remedy}")

    def _call(
        self, function: Callable, table: dict[str, Any], where: str, also: Iterable[str] = ()
    ) -> _Call:
        parameters = _keys(function)
        _check_keys(table, [*parameters, *also], f"[{where}]")
        for name, parameter in parameters.items():
            if parameter.default is parameter.empty and name not in table:
                raise InputError(f"[{where}] needs the key {name!r}. Add it.")
        keywords = {}
        for key, value in table.items():
            kinds, at = str(parameters[key].annotation), f"{where}.{key}"
            if key == "land" and (value is False or value == "coastline"):
                keywords[key] = value or None
            elif key == "polygons":
                keywords[key] = self._polygons(value, at)
            elif key in ("source", "land") or re.search("Source|PathLike", kinds):
                keywords[key] = self._path(value, at)
            else:
                keywords[key] = self._value(value, kinds, at)
        return _Call(function, keywords, where)

    def _value(self, value: Any, kinds: str, where: str) -> Any:
        """Return a value for a parameter whose annotation, as text, is `kinds`."""
        if value is True and re.search(r"\bSchooling\b", kinds):
            value = {}
        if isinstance(value, bool) and not re.search(r"\b(bool|Any|object)\b", kinds):
            if not value and "None" in kinds:  # TOML has no None
                return None
            raise InputError(f"{where} cannot be {str(value).lower()}. Give a value, or omit it.")
        if isinstance(value, list):
            return [self._value(item, kinds, where) for item in value]
        if not isinstance(value, dict):
            return value
        mapping = re.search(r"\b(Mapping|dict)\[", kinds)
        parts = [name for name, part in PARTS.items() if _suits(part, kinds, where)]
        if "type" in value and parts and not mapping and not isinstance(value["type"], str):
            raise InputError(f"{where}.type must be a name in quotes: one of {quote_all(parts)}.")
        if isinstance(value.get("type"), str) and (parts or not mapping or value["type"] in PARTS):
            return self._part(value["type"], {k: v for k, v in value.items() if k != "type"}, where)
        if value.keys() == {"start"} and ("Estimated" in parts or "reporting" in where.split(".")):
            return self._part("Estimated", value, where)
        # Where a Spline or a table by fleet may stand, a field's name tells them apart.
        spline = "Spline" in parts and isinstance(value.get("field"), str)
        if (mapping and not spline) or not parts:
            inner = kinds[mapping.end() :] if mapping else kinds
            return {k: self._value(item, inner, f"{where}.{k}") for k, item in value.items()}
        usual = [name for name in parts if name in _USUAL_PARTS] or parts
        if "Spline" in usual and "Currents" in usual:
            usual = ["Spline" if "field" in value else "Currents"]
        if len(usual) > 1:
            raise InputError(f'[{where}] needs type = "...", one of {quote_all(parts)}.')
        return self._part(usual[0], value, where)

    def _part(self, name: str, table: dict[str, Any], where: str) -> _Call:
        known = [part for part in PARTS if part != "Model"]
        if name not in known:
            alike = closest(name, known)
            remedy = f"Did you mean {alike!r}?" if alike else f"Use one of {quote_all(known)}."
            raise InputError(f"[{where}] has the unknown type {name!r}. {remedy}")
        self._parts.add(name)
        if name == "Regions" and "polygons" not in table:
            if self._regions is None:
                raise InputError(
                    f"[{where}] needs the key 'polygons', or regions at the top of the file."
                )
            call = self._call(Regions, table | {"polygons": {}}, where, also=["type"])
            call.keywords["polygons"] = self._regions
            return call
        call = self._call(PARTS[name], table, where, also=["type"])
        return (
            call._replace(function=_from_catch) if name == "Mortality" and self._of_catch else call
        )

    def _polygons(self, value: Any, where: str) -> Any:
        if isinstance(value, dict) and value.keys() != {"source"}:
            return value
        if isinstance(value := value["source"] if isinstance(value, dict) else value, str):
            return self._path(value, where)
        raise InputError(
            f"{where} is {value!r}. Give a file of polygons, or boxes as in "
            "{ west = [140, -20, 170, 20] }."
        )

    def _path(self, value: Any, where: str) -> Any:
        if isinstance(value, list):
            return [self._path(item, where) for item in value]
        if not isinstance(value, str) or not value.strip():
            raise InputError(f"{where} is {value!r}. Give a path in quotes.")
        if re.search(r"[\x00-\x1f]", value):
            raise InputError(
                f"{where} is {value!r}: in double quotes a backslash is an escape. Write paths "
                "with / or in 'single quotes'."
            )
        path = self.folder / Path(value).expanduser()
        if not path.exists():  # as written on Windows
            path = self.folder / Path(value.replace("\\", "/")).expanduser()
        self.paths.append(path)
        return path


def _suits(part: type, kinds: str, where: str) -> bool:
    """Return whether a class can be the value of a parameter whose annotation is `kinds`."""
    if issubclass(part, Term) and re.search(r"\bTerm\b", kinds):
        places = {"catchability" if key == "density" else key for key in where.split(".")}
        return bool(places & set(part.stands_in)) or part.__name__ in kinds
    names = [part.__name__, *(["Grouping"] if issubclass(part, Grouping) else [])]
    return any(re.search(rf"\b{name}\b", kinds) for name in names)


def _table(value: Any, name: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be one table. Write [{name}] on a line, then its keys.")
    return value


def _with_source(value: Any, name: str) -> dict[str, Any]:
    """Return a section's table. ``tags = "tags.csv"`` is short for one with only a source."""
    paths = value if isinstance(value, list) else [value]
    return {"source": value} if all(isinstance(p, str) for p in paths) else _table(value, name)


def _keys(function: Callable) -> dict[str, inspect.Parameter]:
    """Return the parameters that a table may set."""
    return {
        name: parameter
        for name, parameter in inspect.signature(function).parameters.items()
        if not _is_supplied(function, name) and not name.startswith("_") and name not in _NOT_KEYS
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
    }


def _is_supplied(function: Callable, name: str) -> bool:
    # A reader's own keyword may share a section's name, as a column of effort might.
    return name == "grid" if function in _READERS.values() else name in (*_SUPPLIED, "regions")


def _homes() -> Iterator[tuple[str, Iterable[str]]]:
    yield "at the top of the file, before any [section]", _SECTIONS
    yield "in [grid]", _keys(Grid.from_bounds)
    yield "in [model]", _keys(Model)
    yield "in [model.mortality]", _keys(PARTS["Mortality"])
    yield "in [fit]", _keys(fit)
    yield "in [assessment]", _keys(_assessment)
    yield from ((f"in [{name}]", _keys(reader)) for name, reader in _READERS.items())


def _check_keys(table: Mapping[str, Any], known: Iterable[str], where: str) -> None:
    known = list(dict.fromkeys(known))
    for key in table:
        if key in known:
            continue
        home = next((home for home, keys in _homes() if key in keys), None)
        alike = "source" if key in ("path", "file") and "source" in known else closest(key, known)
        if home and not closest(key, known, cutoff=0.8):
            remedy = f"It belongs {home}."
        else:
            remedy = f"Did you mean {alike!r}?" if alike else f"Use {quote_all(known, 40)}."
        raise InputError(f"There is no key {key!r} for {where}. {remedy}")


def _run(value: Any, made: Mapping[str, Any]) -> Any:
    """Make the calls in a value. That of `fit` gives its keywords instead."""
    if isinstance(value, dict):
        return {key: _run(item, made) for key, item in value.items()}
    if isinstance(value, list):
        return [_run(item, made) for item in value]
    if not isinstance(value, _Call):
        return value
    keywords = _run(value.keywords, made)
    for name in inspect.signature(value.function).parameters:
        if _is_supplied(value.function, name):
            keywords.setdefault(name, made.get(name))
    try:
        return keywords if value.function is fit else value.function(**keywords)
    except InputError as error:
        raise InputError(f"[{value.where}] {error}") from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(
            f"[{value.where}] cannot be used ({error}). Check the kind of value given for "
            f"{quote_all(value.keywords)}."
        ) from None
