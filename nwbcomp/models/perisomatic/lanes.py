"""Twelve numbers that compiled code treats as one, in the processor's vector registers.

Numba unrolls short loops into scalar code. Stating the vectors outright keeps the channels' state
in registers, and LLVM still chooses the instructions for whichever processor it runs on.
The functions here work only inside compiled code, and check no bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 12

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSABLE = ("contract",)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="nwbcomp.Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@intrinsic
def load(typing: Any, array: Any, group: Any) -> Any:
    """The `group`-th dozen of a C-contiguous array of floats, in double precision."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        first = builder.gep(data, [builder.mul(values[1], values[1].type(WIDTH))])
        stored = ir.VectorType(context.get_value_type(array.dtype), WIDTH)
        vector = builder.load(builder.bitcast(first, stored.as_pointer()), align=4)
        return vector if array.dtype == types.float64 else builder.fpext(vector, _VECTOR)

    return (_LANES(array, types.intp), emit) if array.layout == "C" else None


@intrinsic
def lane(typing: Any, vector: Any, index: Any) -> Any:
    """One of the twelve numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(_LANES, types.intp), emit


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the twelve numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def add(vector: Any, parts: int) -> Any:
            size = vector.type.count // parts
            result, *rest = (
                _pick(builder, vector, range(k * size, (k + 1) * size)) for k in range(parts)
            )
            for part in rest:
                result = builder.fadd(result, part)
            return result

        return builder.extract_element(add(add(add(values[0], 3), 2), 2), ir.IntType(32)(0))

    return types.float64(_LANES), emit


def _pick(builder: Any, vector: Any, indices: Any) -> Any:
    mask = ir.VectorType(ir.IntType(32), len(indices))(list(indices))
    return builder.shuffle_vector(vector, vector, mask)


def _define(operation: Any, instruction: str) -> None:
    """Let `operation` combine lanes with lanes, or with one number."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first, second = (
                value
                if value.type == _VECTOR
                else _pick(
                    builder,
                    builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0)),
                    [0] * WIDTH,
                )
                for value in values
            )
            return getattr(builder, instruction)(first, second, flags=_FUSABLE)

        return _LANES(*(kind if kind == _LANES else types.float64 for kind in (left, right))), emit

    @overload(operation)
    def implement(left: Any, right: Any) -> Any:
        def combine(left: Any, right: Any) -> Any:
            return apply(left, right)

        return combine if _LANES in (left, right) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
