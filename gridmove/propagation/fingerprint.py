"""A digest of a function and of all that it reaches: other functions, constants and named tuples.

It is taken from the code that is loaded, so it holds even if the files have changed since. Paths,
line numbers, comments, docstrings and whatever the function does not use play no part in it.
"""

import dis
import enum
import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PLAIN = (bool, int, float, complex, str, bytes, range, slice, type(None), type(...), enum.Enum)
_ARRAYS = np.ndarray, np.generic
_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy"}  # known by their versions
_LOADING, _LOAD_GLOBAL = frozenset(dis.hasconst), dis.opmap["LOAD_GLOBAL"]
_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS  # Numba changes others under a profiler


def fingerprint(thing: Any, unwrap: Callable[[Any], Any]) -> str:
    """Return the digest, or raise a TypeError if `thing` reaches an object of an unknown kind.

    `unwrap` gives what stands for one of the compiler's objects, and None for any other.
    """
    words: list[str] = []
    seen: dict[Any, int] = {}

    def describe(thing: Any) -> None:
        if isinstance(thing, FunctionType | type):
            if thing in seen:
                words.append(f"again {seen[thing]}")
                return
            seen[thing] = len(seen)
        label, parts = _opened(thing)
        extra = None if isinstance(thing, _PLAIN) else unwrap(thing)
        if label is None and extra is None:
            raise TypeError(f"no fingerprint for a {type(thing).__name__}")
        words.append(f"{label} {len(parts)} {extra is None}")
        for part in parts if extra is None else [*parts, extra]:
            describe(part)

    describe(thing)
    return hashlib.sha256("".join(f"{len(word)}:{word}" for word in words).encode()).hexdigest()


def _opened(thing: Any) -> tuple[str | None, list[Any]]:
    """Return what an object says for itself, or None if that is unknown, and what it holds."""
    if isinstance(thing, _ARRAYS):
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
def _operands(code: CodeType) -> tuple[list[Any], set[str], set[str]]:
    """Return the constants that code loads, the globals that it reads, and all its names.

    The docstring is never loaded. The names include those of inner functions.
    """
    places, read, names, high = set(), set(), set(code.co_names), 0
    # `dis.get_instructions` would add a tenth to the time of a first small fit.
    for operation, low in zip(code.co_code[::2], code.co_code[1::2], strict=True):
        if operation in _LOADING:
            places.add(high | low)
        elif operation == _LOAD_GLOBAL:
            read.add(code.co_names[(high | low) >> 1])
        high = (high | low) << 8 if operation == dis.EXTENDED_ARG else 0
    loaded = [code.co_consts[place] for place in sorted(places)]
    for inner in (_operands(x) for x in loaded if isinstance(x, CodeType)):
        read, names = read | inner[1], names | inner[2]
    return loaded, read, names


def _opened_code(code: CodeType) -> tuple[str, list[Any]]:
    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_flags & _FLAGS
    names = code.co_varnames, code.co_names, code.co_freevars, code.co_cellvars
    return repr((arguments, names, code.co_code.hex(), code.co_exceptiontable)), _operands(code)[0]


def _used(function: FunctionType) -> dict[str, Any]:
    """Return the globals that a function reads, and what it may read from modules among them."""
    scope = function.__globals__
    _, read, attributes = _operands(function.__code__)
    used = {name: scope[name] for name in read & scope.keys()}
    reached = [*used.values(), *(cell.cell_contents for cell in function.__closure__ or ())]
    for module in reached:
        if isinstance(module, ModuleType) and module.__name__.partition(".")[0] not in _LIBRARIES:
            for name in attributes & vars(module).keys():
                if (path := f"{module.__name__}.{name}") not in used:
                    used[path] = vars(module)[name]
                    reached.append(used[path])
    return used
