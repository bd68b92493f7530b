"""Eight doubles at a time, in the widest registers that the processor has.

The compiler will not keep a stencil's neighbours in registers by itself, so kernels say it with
these few operations. With the compiler off they are NumPy operations on slices.
"""

import mmap
import sys
from contextlib import suppress
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

from gridmove._core.memory import format_bytes
from gridmove.propagation.compiled import COMPILING

WIDTH = 8
_HUGE_FROM = 4 << 20  # bytes at which NumPy too asks for huge pages
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


def aligned_zeros(*shape: int, own_pages: bool = False) -> NDArray[np.float64]:
    """Return zeros that start on a cache line.

    With `own_pages`, pages that are never touched cost no memory, and all go back to the system
    with the array. The allocator promises neither, but is quicker for arrays that are soon freed.
    """
    size = int(np.prod(shape))
    try:
        raw = _mapped(size + WIDTH) if own_pages else np.zeros(size + WIDTH)
    except (MemoryError, OSError):  # estimates count the pages in use, but a ulimit counts all
        raise MemoryError(
            f"The solver could not reserve {format_bytes(8 * size)} more. Use fewer threads or a "
            "coarser grid, or raise `ulimit -v`, which also counts memory that is never used."
        ) from None
    skip = -(raw.ctypes.data // 8) % WIDTH
    return raw[skip : skip + size].reshape(shape)


def _mapped(size: int) -> NDArray[np.float64]:
    pages = mmap.mmap(-1, 8 * size, access=mmap.ACCESS_COPY)  # a forked process gets its own
    if sys.platform == "linux" and 8 * size >= _HUGE_FROM:
        with suppress(OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="gridmove_lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _data(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.CPointer):
        return value
    return builder.extract_value(value, context.data_model_manager[kind].get_field_position("data"))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = _data(context, builder, signature.args[0], args[0])
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


@intrinsic
def _bare(_: Any, array: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _data(context, builder, signature.args[0], args[0])

    return types.CPointer(types.float64)(array), build


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _lanes(array, types.intp), build


@intrinsic
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), build


@intrinsic
def _splat(_: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), args[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))

    return _lanes(types.float64), build


@intrinsic
def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        name = f"llvm.fmuladd.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), args)

    return _lanes(_lanes, _lanes, _lanes), build


def _binary(emit: Any) -> Any:
    @intrinsic
    def operation(_: Any, a: Any, b: Any) -> Any:
        return _lanes(_lanes, _lanes), lambda c, builder, s, args: emit(builder, *args)

    return operation


def _across(emit: Any) -> Any:
    @intrinsic
    def operation(_: Any, a: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            parts = [builder.extract_element(args[0], _INDEX(i)) for i in range(WIDTH)]
            while len(parts) > 1:
                parts = [emit(builder, *parts[i : i + 2]) for i in range(0, len(parts), 2)]
            return parts[0]

        return types.float64(_lanes), build

    return operation


def _picker(places: list[int]) -> Any:
    """Return the operation that picks these lanes from two vectors laid end to end."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, WIDTH), places))

    return _choose(_binary(emit), lambda a, b: np.append(a, b)[places])


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def _power_of_two(_: Any, exponent: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Adding 2^52 puts the integer in the low bits, with no conversion that AVX2 lacks.
        word = ir.IntType(64)
        bits = builder.bitcast(builder.fadd(args[0], ir.DoubleType()(2.0**52 + 1023)), word)
        return builder.bitcast(builder.shl(bits, word(52)), ir.DoubleType())

    return types.float64(types.float64), build


def _plain_load(array: NDArray, index: int) -> NDArray:
    return array.reshape(-1)[index : index + WIDTH].copy()


def _plain_store(array: NDArray, index: int, value: NDArray) -> None:
    array.reshape(-1)[index : index + WIDTH] = value


def _choose(compiled: Any, plain: Any) -> Any:
    return compiled if COMPILING else plain


# `load` and `store` index a C-ordered array as if it were flat, and check no bounds.
# They also take what `bare` gives: the array's address alone, which is much cheaper to pass on.
bare = _choose(_bare, lambda array: array.reshape(-1))
load = _choose(_load, _plain_load)
store = _choose(_store, _plain_store)
splat = _choose(_splat, lambda value: np.full(WIDTH, value))
fma = _choose(_fma, lambda a, b, c: a * b + c)
add = _choose(_binary(ir.IRBuilder.fadd), np.add)
sub = _choose(_binary(ir.IRBuilder.fsub), np.subtract)
mul = _choose(_binary(ir.IRBuilder.fmul), np.multiply)
larger = _choose(_binary(_larger), np.maximum)
# Given a block and the next: the eastern neighbours of the first, and the western of the second.
east_of = _picker(list(range(1, WIDTH + 1)))
west_of = _picker(list(range(WIDTH - 1, 2 * WIDTH - 1)))
lane_sum = _choose(_across(ir.IRBuilder.fadd), np.sum)
lane_max = _choose(_across(_larger), np.max)
power_of_two = _choose(_power_of_two, lambda exponent: 2.0**exponent)
