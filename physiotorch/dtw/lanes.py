"""A SIMD value for Numba, with one batch item in each lane.

Loops over plain arrays leave vectorisation to LLVM's alias analysis, and keep a recurrence's last values in memory.
With an explicit vector type they stay in registers, on any instruction set.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype} x {count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: ir.VectorType) -> Any:
    """Of row `arguments[1]` in the contiguous array `arguments[0]`, whose last axis is the lanes."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(vector.count))]), vector.as_pointer())


@intrinsic
def filled(_: Any, zeros: Any, value: Any) -> Any:
    """`value` in every lane. The tuple `zeros` gives their type and number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = context.get_value_type(signature.return_type)(None)
        scalar = context.cast(builder, arguments[1], signature.args[1], zeros.dtype)
        for lane in range(zeros.count):
            result = builder.insert_element(result, scalar, ir.IntType(32)(lane))
        return result

    return Lanes(zeros.dtype, zeros.count)(zeros, value), generate


@intrinsic
def load(_: Any, array: Any, row: Any, zeros: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, arguments, vector), align=1)

    return Lanes(zeros.dtype, zeros.count)(array, row, zeros), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write a row. Into an array of bytes, the values are written as integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        result = arguments[2]
        if array.dtype == types.uint8:
            result = builder.fptoui(result, ir.VectorType(ir.IntType(8), value.count))
        builder.store(result, _address(context, builder, signature, arguments, result.type), align=1)

    return types.void(array, row, value), generate


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return a(a, b, then, otherwise), generate


def _function(name: str) -> Any:
    def typed(_: Any, a: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(arguments[0].type, [arguments[0].type])
            symbol = f"llvm.{name}.v{a.count}f{a.dtype.bitwidth}"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), arguments)

        return a(a), generate

    return intrinsic(typed)


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda context, builder, signature, arguments: getattr(builder, instruction)(*arguments)

    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, Lanes) and a == b else None)


root, magnitude = _function("sqrt"), _function("fabs")
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
