"""A digest of a function and of all that it reaches: other functions, constants and named tuples.

It is taken from the code that is loaded, so it holds even if the files have changed since. Paths,
line numbers, comments, docstrings and whatever the function does not use play no part in it.
"""

import dis
import enum
import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PLAIN = (bool, int, float, complex, str, bytes, range, slice, type(None), type(...), enum.Enum)
_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy"}  # known by their versions


def fingerprint(thing: Any, unwrap: Callable[[Any], Any]) -> str:
    """Return the digest, or raise a TypeError if `thing` reaches an object of an unknown kind.

    `unwrap` gives what stands for one of the compiler's objects, and None for any other.
    """
    digest = hashlib.sha256()
    for word in _words(thing, unwrap, {}):
        digest.update(f"{len(word)}:{word}".encode())
    return digest.hexdigest()


def _words(thing: Any, unwrap: Callable[[Any], Any], seen: dict[Any, int]) -> Iterator[str]:
    if isinstance(thing, FunctionType | type):
        if thing in seen:
            yield f"again {seen[thing]}"
            return
        seen[thing] = len(seen)
    label, parts = _opened(thing)
    extra = unwrap(thing)
    if label is None and extra is None:
        raise TypeError(f"no fingerprint for a {type(thing).__name__}")
    yield f"{label} {len(parts)} {extra is None}"
    for part in parts if extra is None else [*parts, extra]:
        yield from _words(part, unwrap, seen)


def _opened(thing: Any) -> tuple[str | None, list[Any]]:
    """Return what an object says for itself, or None if that is unknown, and what it holds."""
    if isinstance(thing, np.ndarray | np.generic):
        content = hashlib.sha256(thing.tobytes()).hexdigest()
        return f"{type(thing)} {thing.dtype} {thing.shape} {content}", []
    if isinstance(thing, (*_PLAIN, np.dtype, np.ufunc)):
        return repr(thing), []
    if isinstance(thing, tuple | list):
        return "sequence", [type(thing), *thing]
    if isinstance(thing, frozenset | set):
        return "set", sorted(thing, key=repr)
    if isinstance(thing, dict):
        return "dict", sorted(thing.items(), key=lambda item: repr(item[0]))
    if isinstance(thing, ModuleType):
        return thing.__name__, []
    if isinstance(thing, property):
        return "property", [thing.fget]
    if isinstance(thing, CodeType):
        return _opened_code(thing)
    if not hasattr(thing, "__qualname__"):
        return None, []
    name = f"{thing.__module__}.{thing.__qualname__}"
    if name.partition(".")[0] in _LIBRARIES:
        return name, []
    if isinstance(thing, FunctionType):
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        return name, [thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, _used(thing)]
    if isinstance(thing, enum.EnumMeta):
        return name, list(thing)
    if isinstance(thing, type) and hasattr(thing, "_fields"):
        return name, [thing._fields, getattr(thing, "_field_defaults", None)]
    if isinstance(thing, type):
        methods = [m for m in vars(thing).values() if isinstance(m, FunctionType | property)]
        return name, [thing.__bases__, methods]
    return None, []


@cache
def _instructions(code: CodeType) -> list[tuple[str, Any]]:
    return [
        (step.opname, code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval)
        for step in dis.get_instructions(code)
    ]


def _opened_code(code: CodeType) -> tuple[str, list[Any]]:
    # Constants are taken where they are loaded, which leaves out the docstring.
    constants = {dis.opname[number] for number in dis.hasconst}
    steps = _instructions(code)
    arguments = code.co_varnames, code.co_argcount, code.co_kwonlyargcount, code.co_flags & 0xFF
    plain = [name if name in constants else (name, value) for name, value in steps]
    loaded = [value for name, value in steps if name in constants]
    return repr((arguments, plain, code.co_exceptiontable)), loaded


def _names(code: CodeType, *operations: str) -> set[str]:
    names = set()
    for name, value in _instructions(code):
        if name in operations:
            names.add(value)
        elif isinstance(value, CodeType):
            names |= _names(value, *operations)
    return names


def _used(function: FunctionType) -> dict[str, Any]:
    """Return the globals that a function reads, and what it may read from modules among them."""
    scope = function.__globals__
    used = {name: scope[name] for name in _names(function.__code__, "LOAD_GLOBAL") & scope.keys()}
    attributes = _names(function.__code__, "LOAD_ATTR", "LOAD_METHOD")
    reached = [*used.values(), *(cell.cell_contents for cell in function.__closure__ or ())]
    for module in reached:
        if isinstance(module, ModuleType) and module.__name__.partition(".")[0] not in _LIBRARIES:
            for name in attributes & vars(module).keys():
                if (path := f"{module.__name__}.{name}") not in used:
                    used[path] = vars(module)[name]
                    reached.append(used[path])
    return used
