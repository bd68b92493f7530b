"""How functions are compiled: the decorators, their cache, and Numba's compiler with short cuts.

Nothing is compiled until it is first called. The short cuts shorten the wait for a first fit, and
change nothing that a kernel computes.
"""

import copy
import functools
import gc
import operator
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import ir
from numba.core import (
    caching,
    cgutils,
    codegen,
    compiler,
    datamodel,
    lowering,
    serialize,
    sigutils,
    typed_passes,
    types,
)
from numba.core.ccallback import CFunc
from numba.core.compiler_machinery import register_pass
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic
from numba.core.typing.templates import AttributeTemplate, Signature
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model
from numba.misc.appdirs import AppDirs

from gridmove._core import cache
from gridmove.propagation.fingerprint import fingerprint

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
_SCALARS = (types.float64, types.int64, types.boolean)
_PLAIN = (types.Float, types.Integer, types.Boolean, types.Array, types.BaseTuple)
_NAMES = "add sub mul truediv floordiv mod and_ or_ lt le gt ge eq ne"
_ARITHMETIC = {getattr(operator, name) for name in _NAMES.split()}
_signatures: dict[Any, Any] = {}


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


def _remembering(typing: Any) -> Any:
    """Return a typing context that looks each operator up once for the same types."""

    def resolve(function: Any, args: Any, keywords: Any) -> Any:
        name = getattr(function, "typing_key", None)
        built_in = getattr(name, "__module__", None) in ("_operator", "math")
        if keywords or not built_in or not all(isinstance(arg, _PLAIN) for arg in args):
            return typing.resolve_function_type(function, args, keywords)
        if _signatures.get(key := (name, *args)) is None:
            _signatures[key] = typing.resolve_function_type(function, args, keywords)
        return _signatures[key]

    quick = copy.copy(typing)
    quick.resolve_function_type = resolve
    return quick


class QuickLower(lowering.Lower):
    """Writes out arithmetic, and whole-number indices of C arrays, with no search for a rule."""

    def lower_binop(self: Any, resty: Any, expr: Any, op: Any) -> Any:
        """Write an operation on two values."""
        signature = self.fndesc.calltypes[expr]
        if op not in _ARITHMETIC or not all(arg in _SCALARS[:2] for arg in signature.args):
            return super().lower_binop(resty, expr, op)
        args = [
            self._as(x, kind) for x, kind in zip((expr.lhs, expr.rhs), signature.args, strict=True)
        ]
        result = self.context.get_function(op, signature)(self.builder, args)
        return self.context.cast(self.builder, result, signature.return_type, resty)

    def lower_expr(self: Any, resty: Any, expr: Any) -> Any:
        """Write an expression."""
        if expr.op in ("getitem", "static_getitem"):
            index = expr.index if expr.op == "getitem" else expr.index_var
            if found := self._locate(expr.value, index):
                array, pointer, depth = found
                kind = self.typeof(expr.value.name)
                if depth == kind.ndim:
                    value = self.context.unpack_value(self.builder, kind.dtype, pointer)
                    return self.context.cast(self.builder, value, kind.dtype, resty)
                view = kind.copy(ndim=kind.ndim - depth)
                value = self._view(array, kind, view, pointer)
                return self.context.cast(self.builder, value, view, resty)
        return super().lower_expr(resty, expr)

    def lower_setitem(self: Any, target: Any, index: Any, value: Any, signature: Any) -> Any:
        """Write an assignment to an element."""
        found, kind = self._locate(target, index), self.typeof(target.name)
        if not found or found[2] < kind.ndim or signature.args[2] != kind.dtype:
            return super().lower_setitem(target, index, value, signature)
        return self.context.pack_value(
            self.builder, kind.dtype, self._as(value, kind.dtype), found[1]
        )

    def _as(self: Any, variable: Any, kind: Any) -> Any:
        value = self.loadvar(variable.name)
        return self.context.cast(self.builder, value, self.typeof(variable.name), kind)

    def _field(self: Any, array: Any, kind: Any, name: str, *within: int) -> Any:
        place = self.context.data_model_manager[kind].get_field_position(name)
        return self.builder.extract_value(array, [place, *within])

    def _locate(self: Any, variable: Any, index: Any) -> tuple[Any, Any, int] | None:
        """Return an array, the address that an index leads to, and the axes that it uses up."""
        kind, builder = self.typeof(variable.name), self.builder
        if index is None or type(kind) is not types.Array or numba.config.BOUNDSCHECK:  # type: ignore[attr-defined]
            return None
        whole = self.typeof(index.name)
        parts = list(whole) if isinstance(whole, types.BaseTuple) else [whole]  # type: ignore[call-overload]
        if not (kind.layout == "C" and kind.aligned and kind.dtype in _SCALARS and parts):
            return None
        if any(types.unliteral(part) != types.intp for part in parts):
            return None
        array, given = self.loadvar(variable.name), self.loadvar(index.name)
        offset = zero = self.context.get_constant(types.intp, 0)
        for axis in range(kind.ndim):
            length = self._field(array, kind, "shape", axis)
            offset = builder.mul(offset, length) if axis else zero
            if axis < len(parts):
                at = given if parts[0] is whole else builder.extract_value(given, axis)
                at = builder.select(builder.icmp_signed("<", at, zero), builder.add(at, length), at)
                offset = builder.add(offset, at) if axis else at
        return array, builder.gep(self._field(array, kind, "data"), [offset]), len(parts)

    def _view(self: Any, array: Any, kind: Any, view: Any, pointer: Any) -> Any:
        builder, model = self.builder, self.context.data_model_manager[view]
        out, count = model.get_value_type()(None), self.context.get_constant(types.intp, 1)
        for axis in range(view.ndim):
            for name in ("strides", "shape"):
                value = self._field(array, kind, name, axis + kind.ndim - view.ndim)
                out = builder.insert_value(out, value, [model.get_field_position(name), axis])
            count = builder.mul(count, value)
        fields = {
            "nitems": count,
            "itemsize": self._field(array, kind, "itemsize"),
            "data": pointer,
        }
        for name, value in fields.items():
            out = builder.insert_value(out, value, model.get_field_position(name))
        return out


@register_pass(mutates_CFG=True, analysis_only=False)
class _QuickLowering(typed_passes.NativeLowering):
    _name = "gridmove_lowering"
    lowering_class = QuickLower


class _Part(codegen.JITCodeLibrary):
    """A routine's code, which is optimised and made into machine code only within a kernel.

    Numba would do both for every routine, and again for it within each routine that calls it.
    """

    @property
    def codegen(self) -> Any:
        """Stand in for the place where Numba puts a function's Python objects. This has none."""
        return SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Loop(_Part):
    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(ir_module)


class KernelCompiler(compiler.Compiler):
    """Compiles a function that keeps no reference counts."""

    library: type | None = None

    def define_pipelines(self) -> Any:
        """Return Numba's passes, with the quicker lowering."""
        (manager,) = super().define_pipelines()
        manager.passes[:] = [
            (_QuickLowering if step is typed_passes.NativeLowering else step, description)
            for step, description in manager.passes
            if step is not typed_passes.NopythonRewrites  # of expressions that allocate arrays
        ]
        manager.finalize()
        return [manager]

    def compile_extra(self, func: Any) -> Any:
        """Compile, while the garbage collector leaves alone all that was there before."""
        state = self.state
        state.typingctx = _remembering(state.typingctx)
        if self.library:
            state.library = self.library(state.targetctx.codegen(), func.__qualname__)
        if self.library or gc.get_freeze_count():
            return super().compile_extra(func)
        gc.freeze()
        try:
            return super().compile_extra(func)
        finally:
            gc.unfreeze()


class RoutineCompiler(KernelCompiler):
    """Compiles a function that only compiled code calls."""

    library = _Part


class LoopCompiler(KernelCompiler):
    """Compiles a routine that stays a function of its own."""

    library = _Loop
