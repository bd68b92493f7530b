"""The decorators for compiled functions. Nothing is compiled until it is first called."""

import functools
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import ir
from numba.core import caching, cgutils, compiler, datamodel, serialize, sigutils, types
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic
from numba.core.typing.templates import AttributeTemplate, Signature
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model
from numba.misc.appdirs import AppDirs

from gridmove._core import cache
from gridmove.propagation.fingerprint import fingerprint
from gridmove.propagation.pipeline import KernelCompiler, LoopCompiler, QuickLower, RoutineCompiler

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # kernels allocate nothing, and threads would fight over reference counts
}
_INTERNAL: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
# Those of Numba's settings that change the code that it makes
_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "DISABLE_INTEL_SVML",
    "ENABLE_AVX",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function for Python to call, and keep it on disk if anywhere can be written."""
    compiled: Any = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS)(_named(function))
    if COMPILING:
        compiled._cache = _KernelCache(compiled)
    return compiled


def callback(function: Callable[..., Any], signature: str) -> Any:
    """Compile a function now, for kernels to take as an argument, and keep it on disk."""
    if not COMPILING:
        return function
    import_module("numba.experimental.function_type")  # lets kernels take it
    options = {name: _OPTIONS[name] for name in ("error_model", "_nrt")}
    compiled: Any = CFunc(_named(function), sigutils.normalize_signature(signature), {}, options)
    compiled._cache = _KernelCache(function, signature, options)
    compiled.compile()
    return compiled


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code may call: from Python it would crash.

    With no wrapper for Python and no machine code of its own, it is much quicker to compile.
    """
    return numba.njit(pipeline_class=RoutineCompiler, **_INTERNAL)(_named(function))


def hot_loop(function: Callable[..., Any]) -> Any:
    """Compile a routine that is never merged into its callers, so that it has all the registers."""
    return numba.njit(pipeline_class=LoopCompiler, **_INTERNAL)(_named(function))


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small routine into its callers."""
    return numba.njit(forceinline=True, pipeline_class=RoutineCompiler, **_INTERNAL)(
        _named(function)
    )


def _named(function: Any) -> Any:
    """Give a closure a name of its own: cached code is linked by name, and could get another's."""
    if function.__closure__:
        with suppress(TypeError, ValueError):
            function.__qualname__ += f"_{fingerprint(function, _unwrap)[:12]}"
    return function


class _KernelCache(caching.NullCache):
    """Compiled code on disk, found by all that went into it.

    Numba's own cache looks only at a kernel's own file, and so misses a change in what it calls.
    No fault here may stop a fit: the kernel is then compiled again.
    """

    def __init__(self, function: Any, *settings: Any) -> None:
        self._function, self._settings = function, settings

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # No refresh of the context: its tables take half a second and 40 MB, and serve only the
        # compiler, which loads them itself. Kernels need none of Numba's runtime.
        with suppress(Exception):
            if stored := cache.fetch(_folders(), self._name(sig, target_context.codegen())):
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(stored))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:  # addresses, which hold only in this process
            with suppress(Exception):
                content = serialize.dumps(cres._reduce())
                cache.keep(_folders(), self._name(sig, cres.codegen), content)

    def _name(self, sig: Any, codegen: Any) -> str:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__, _lowering()
        settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
        made_of = self._function, self._settings, sig, codegen.magic_tuple(), versions, settings
        return f"{self._function.__name__.strip('<>')}-{fingerprint(made_of, _unwrap)[:32]}"


@functools.cache
def _lowering() -> str:
    return fingerprint(QuickLower, _unwrap)


def _folders() -> list[Path]:
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        return [Path(chosen, "gridmove")]
    users = AppDirs(appname="numba", appauthor=False).user_cache_dir
    return [Path(__file__).with_name("__pycache__"), Path(users, "gridmove")]


def _unwrap(thing: Any) -> Any:
    """Return what decides the code that one of Numba's objects stands for, or None for others."""
    if isinstance(thing, Dispatcher):
        return thing.py_func, thing.targetoptions, thing.locals
    if isinstance(thing, _Intrinsic):
        return thing._defn
    if isinstance(thing, ir.Type | Signature):
        return str(thing)
    if isinstance(thing, types.Dispatcher):
        return thing.dispatcher
    if isinstance(thing, types.BaseTuple):  # its name leaves out the names of the fields
        return getattr(thing, "instance_class", tuple), list(thing)  # type: ignore[call-overload]
    if isinstance(thing, types.Type):
        return type(thing), str(thing)
    if thing is _Pinned:
        return _PinnedModel, _PinnedFields, _load_field
    if isinstance(thing, type) and thing.__module__.startswith("gridmove."):
        return datamodel.default_manager._handlers.get(thing)  # how a type of ours is laid out
    return None


class _Pinned(types.Type):
    def __init__(self, fields: Any) -> None:
        self.fields = fields
        super().__init__(name=f"pinned {fields.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.fields


@register_model(_Pinned)
class _PinnedModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pinned: _Pinned) -> None:
        super().__init__(manager, pinned, manager[pinned.fields].get_value_type().as_pointer())


@infer_getattr
class _PinnedFields(AttributeTemplate):
    key = _Pinned

    def generic_resolve(self, pinned: _Pinned, name: str) -> Any:  # type: ignore[override]
        return dict(zip(pinned.fields.fields, pinned.fields, strict=True)).get(name)


@lower_getattr_generic(_Pinned)
def _load_field(context: Any, builder: Any, pinned: _Pinned, pointer: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, pinned.fields.fields.index(name)))


@intrinsic
def _pin(_: Any, fields: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once_value(builder, args[0])

    return _Pinned(fields)(fields), build


# Numba passes a named tuple of arrays as hundreds of words, which is slow to compile and to call.
# `pin` gives a pointer in its place, with the same attributes, valid until the caller returns.
COMPILING = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
pin: Any = _pin if COMPILING else lambda fields: fields


def _selector(comparison: str) -> Any:
    @intrinsic
    def select(typing: Any, a: Any, b: Any) -> Any:
        kind = typing.unify_types(a, b)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            compare = builder.fcmp_ordered if kind in types.real_domain else builder.icmp_signed
            return builder.select(compare(comparison, *args), *args)

        return kind(kind, kind), build

    return select


# The built-in `min` and `max` of two numbers take Numba seconds to compile, over all their uses.
least: Any = _selector("<") if COMPILING else min
most: Any = _selector(">") if COMPILING else max
