"""Vectors of 16-bit integers for the LDPC kernels: twice the lanes of the floats in `simd`, and as portable.

`+ - * ^ >>` work lane by lane and wrap round, with scalars spread over all lanes. Loads and stores take an index
into a flat int16 array, and do not check it.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import types
from numba.extending import lower_builtin, models, register_model, type_callable

from ..kernels.simd import WIDTH, aligned_zeros

LANES = 2 * WIDTH

intrinsic: Callable[..., Any] = extending.intrinsic  # Kernels call these without their first argument.

_SHORTS = ir.VectorType(ir.IntType(16), LANES)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("int16_lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _SHORTS)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    first = builder.insert_element(_SHORTS(None), context.cast(builder, value, kind, types.int16), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_as_lanes(context, builder, *pair) for pair in zip(values, signature.args, strict=True)))

    return build


def _define_operator(symbol: Any, emit: Callable[..., Any]) -> None:
    type_callable(symbol)(lambda context: lambda a, b: _lanes if _lanes in (a, b) else None)
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Integer), (types.Integer, _LanesType)):
        lower_builtin(symbol, *kinds)(_lowering(emit))


_define_operator(operator.add, ir.IRBuilder.add)
_define_operator(operator.sub, ir.IRBuilder.sub)
_define_operator(operator.mul, ir.IRBuilder.mul)
_define_operator(operator.xor, ir.IRBuilder.xor)
_define_operator(operator.rshift, ir.IRBuilder.ashr)


def _choose(builder: Any, relation: str, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.icmp_signed(relation, a, b), then, otherwise)


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    return _lanes(value), _lowering(lambda builder, value: value)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    return _lanes(a, b), _lowering(lambda builder, a, b: _choose(builder, "<", a, b, a, b))


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    return _lanes(a, b), _lowering(lambda builder, a, b: _choose(builder, ">", a, b, a, b))


@intrinsic
def where_equal(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return _lanes(a, b, then, otherwise), _lowering(lambda builder, *values: _choose(builder, "==", *values))


@intrinsic
def flip(typing: Any, value: Any, sign: Any) -> Any:
    """`value`, negated where `sign` is negative."""

    def emit(builder: Any, value: Any, sign: Any) -> Any:
        return _choose(builder, "<", sign, _SHORTS(None), builder.sub(_SHORTS(None), value), value)

    return _lanes(value, sign), _lowering(emit)


@intrinsic
def any_negative(typing: Any, value: Any, count: Any) -> Any:
    """Whether any of the first `count` lanes is negative."""

    def emit(builder: Any, value: Any, count: Any) -> Any:
        kept = _choose(builder, "<", _SHORTS(list(range(LANES))), count, value, _SHORTS(None))
        signs = builder.bitcast(builder.icmp_signed("<", kept, _SHORTS(None)), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", signs, signs.type(0))

    return types.boolean(value, count), _lowering(emit)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), _SHORTS.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=2)

    return _lanes(array, index), build


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=2)

    return types.void(array, index, value), build


def aligned_shorts(size: int) -> np.ndarray:
    """At least `size` int16 zeros that start on a cache line."""
    return aligned_zeros(size // 2 + 1).view(np.int16)
