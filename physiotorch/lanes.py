"""A SIMD value for Numba.

Loops over plain arrays leave vectorization to LLVM's alias analysis, and keep a recurrence's last values in memory.
With an explicit vector type they stay in registers, on any instruction set.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(f"Lanes({dtype} x {count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: ir.VectorType) -> Any:
    """The address of row `arguments[1]` in the contiguous array `arguments[0]`, whose last axis is the lanes."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    offset = builder.mul(row, row.type(vector.count))
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


@intrinsic
def filled(_: Any, zeros: Any, value: Any) -> Any:
    """`value` in every lane. The tuple `zeros` gives their type and number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalar = context.cast(builder, arguments[1], signature.args[1], zeros.dtype)
        index = ir.IntType(32)
        first = builder.insert_element(context.get_value_type(signature.return_type)(None), scalar, index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, zeros.count)(None))

    return Lanes(zeros.dtype, zeros.count)(zeros, value), generate


@intrinsic
def load(_: Any, array: Any, row: Any, zeros: Any) -> Any:
    """One row of `array` (row, lanes) as a vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, arguments, vector), align=1)

    return Lanes(zeros.dtype, zeros.count)(array, row, zeros), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, arguments[2].type), align=1)

    return types.void(array, row, value), generate


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then if a < b else otherwise`, in each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return a(a, b, then, otherwise), generate


@intrinsic
def less_bits(_: Any, a: Any, b: Any) -> Any:
    """A bit for each lane, set where a is less than b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(a.count))
        return builder.zext(bits, ir.IntType(32))

    return types.uint32(a, b), generate


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    return a(a, b, c), lambda context, builder, signature, arguments: _call(builder, "fmuladd", a, arguments)


def _exponent_field(lanes: Lanes) -> tuple[ir.VectorType, ir.Constant, ir.Constant]:
    """Integers as wide as the lanes, the place of the exponent in them, and its bias."""
    integers = ir.VectorType(ir.IntType(lanes.dtype.bitwidth), lanes.count)
    place, bias = {32: (23, 127), 64: (52, 1023)}[lanes.dtype.bitwidth]  # IEEE 754
    return integers, integers([place] * lanes.count), integers([bias] * lanes.count)


@intrinsic
def power_of_two(_: Any, whole: Any) -> Any:
    """2 to the power of whole numbers that are well within the exponent's range."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integers, place, bias = _exponent_field(whole)
        biased = builder.add(builder.fptosi(arguments[0], integers), bias)
        return builder.bitcast(builder.shl(biased, place), arguments[0].type)

    return whole(whole), generate


@intrinsic
def exponent(_: Any, positive: Any) -> Any:
    """The floor of the logarithm to base 2."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integers, place, bias = _exponent_field(positive)
        biased = builder.lshr(builder.bitcast(arguments[0], integers), place)
        return builder.sitofp(builder.sub(biased, bias), arguments[0].type)

    return positive(positive), generate


def _call(builder: Any, name: str, lanes: Lanes, arguments: Any) -> Any:
    """Emit a call to the LLVM vector intrinsic `name`."""
    kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    symbol = f"llvm.{name}.v{lanes.count}f{lanes.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), arguments)


def _function(name: str) -> Any:
    """A Numba function that applies the LLVM intrinsic `name` to each lane."""

    def typed(_: Any, a: Any) -> Any:
        return a(a), lambda context, builder, signature, arguments: _call(builder, name, a, arguments)

    return intrinsic(typed)


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    """Overload a binary operator for `Lanes` with an LLVM instruction."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda context, builder, signature, arguments: getattr(builder, instruction)(*arguments)

    # Numba calls the outer lambda with types. It returns the implementation, or None if this overload does not apply.
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, Lanes) and a == b else None)


root = _function("sqrt")
magnitude = _function("fabs")
nearest = _function("rint")
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@njit(forceinline=True)
def least(a: Any, b: Any) -> Any:
    return if_less(b, a, b, a)


@njit(forceinline=True, _nrt=False)
def put_in_lane(series: Any, scale: Any, interleaved: Any, lane: int) -> None:
    """Write `series` (channels, time), each channel times its `scale`, into (time * channels, lanes)."""
    channels, length = series.shape
    for c in range(channels):
        for t in range(length):
            interleaved[np.uintp(t * channels + c), np.uintp(lane)] = scale[c] * series[c, t]  # unsigned: no wrapping
