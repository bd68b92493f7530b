"""A TOML file as calls to the Python API. Its keys are read from the signatures."""

import codecs
import inspect
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from gridmove._core.wording import closest, quote_all
from gridmove.data.fields.collection import read_fields
from gridmove.data.logbooks.effort import read_effort
from gridmove.data.tags.conventional import read_tags
from gridmove.data.tags.tracks import read_tracks
from gridmove.errors import InputError
from gridmove.inference.fitting import fit
from gridmove.model.model import Model
from gridmove.model.settings import PARTS
from gridmove.model.terms.base import Term
from gridmove.model.terms.groups import Grouping
from gridmove.space.grid import Grid

MOST_BYTES = 1_000_000
_READERS: dict[str, Callable] = {
    "fields": read_fields,
    "effort": read_effort,
    "tags": read_tags,
    "tracks": read_tracks,
}
_SECTIONS = ("grid", *_READERS, "model", "fit")
# A parameter of one of these names is given what that section made.
_SUPPLIED = _SECTIONS[:-1]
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
    """

    arguments: dict[str, Any]
    data: dict[str, Any]
    paths: list[Path]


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
    document, parser = _read(path), _Parser(path.parent)
    made: dict[str, Any] = {}
    try:
        calls = parser.sections(document)
        for name, call in calls.items():
            made[name] = _run(call, made)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    data = {name: made[name] for name in _READERS if name in made}
    return Setup(made["fit"], data, [path, *parser.paths])


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(
            f"Cannot read {path}: there is no such file. Give a TOML file, such as the one that "
            "`gridmove demo --out DIR` writes."
        )
    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path.name} is over 1 MB, so it is no model. Give the TOML file.")
    content = path.read_bytes()
    encodings = ["utf-8-sig", "cp1252"]
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    for encoding in encodings:
        try:
            text = re.sub(r"\r+\n?", "\n", content.decode(encoding))
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return _parse(text.rstrip("\x1a"), path.name)
    raise InputError(f"{path.name} is not text in a known encoding. Save the TOML file as UTF-8.")


def _parse(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{name} has brackets nested too deeply. Check them.") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        hints = {
            r"\\": "Write paths with / or in 'single quotes'.",
            "[“”‘’]": 'Use straight quotes, as in "sst".',
            "[\xa0−–]": "Retype its spaces and minus signs in a plain text editor.",
            r"=\s*-?\d+,\d": "Use a decimal point, and [brackets] around a list.",
            r"=\s*\(": "Use [brackets] around a list.",
            r"\bNone\b": "For None, leave the key out or write false.",
            r"\b(True|False)\b": "Write true and false in lower case.",
        }
        usual = "Write key = value, each key once, with text in quotes."
        hint = next((hint for form, hint in hints.items() if re.search(form, line)), usual)
        shown = f" The line is {line[:100]!r}." if line else ""
        raise InputError(f"{name} is not valid TOML: {error}.{shown} {hint}") from None


@dataclass
class _Parser:
    """Turns tables into calls, and reads no data."""

    folder: Path
    paths: list[Path] = field(default_factory=list)

    def sections(self, document: dict[str, Any]) -> dict[str, _Call]:
        """Return each section's call, in the order in which they must be made."""
        _check_keys(document, _SECTIONS, "the top of the file")
        document = {"model": {}, "fit": {}} | document
        mortality = _table(document["model"], "model").get("mortality")
        if isinstance(mortality, dict) and "effort" in mortality:
            if "effort" in document:
                raise InputError("effort is given at the top and in [model.mortality]. Keep one.")
            document["effort"] = mortality.pop("effort")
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
        if mortality is not None and "effort" not in calls:
            raise InputError('[model.mortality] needs effort. Add [effort] with source = "...".')
        if mortality is None and "effort" in calls:
            raise InputError(
                "[effort] would not be used. Add [model.mortality], which may be empty, or remove "
                "[effort] to fit movement only."
            )
        return calls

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
                keywords[key] = self._path(value, at) if isinstance(value, str) else value
            elif key in ("source", "land") or re.search("Source|PathLike", kinds):
                keywords[key] = self._path(value, at)
            else:
                keywords[key] = self._value(value, kinds, at)
        return _Call(function, keywords, where)

    def _value(self, value: Any, kinds: str, where: str) -> Any:
        """Return a value for a parameter whose annotation, as text, is `kinds`."""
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
        return self._call(PARTS[name], table, where, also=["type"])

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
        return bool(set(where.split(".")) & set(part.stands_in)) or part.__name__ in kinds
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
        if not _is_supplied(function, name) and not name.startswith("_") and name != "client"
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
    }


def _is_supplied(function: Callable, name: str) -> bool:
    # A reader's own keyword may share a section's name, as a column of effort might.
    return name == "grid" if function in _READERS.values() else name in _SUPPLIED


def _homes() -> Iterator[tuple[str, Iterable[str]]]:
    yield "at the top of the file, before any [section]", _SECTIONS
    yield "in [grid]", _keys(Grid.from_bounds)
    yield "in [model]", _keys(Model)
    yield "in [model.mortality]", _keys(PARTS["Mortality"])
    yield "in [fit]", _keys(fit)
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
            keywords[name] = made.get(name)
    try:
        return keywords if value.function is fit else value.function(**keywords)
    except InputError as error:
        raise InputError(f"[{value.where}] {error}") from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(
            f"[{value.where}] cannot be used ({error}). Check the kind of value given for "
            f"{quote_all(value.keywords)}."
        ) from None
