"""Numba's compiler, with short cuts that shorten the wait for a first fit.

None changes what a kernel computes. Whatever they do not cover goes Numba's own way.
"""

import copy
import gc
import operator
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import codegen, compiler, lowering, typed_passes, types
from numba.core.compiler_machinery import register_pass

_SCALARS = (types.float64, types.int64, types.boolean)
_PLAIN = (types.Float, types.Integer, types.Boolean, types.Array, types.BaseTuple)
_NAMES = "add sub mul truediv floordiv mod and_ or_ lt le gt ge eq ne"
_ARITHMETIC = {getattr(operator, name) for name in _NAMES.split()}
_signatures: dict[Any, Any] = {}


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
