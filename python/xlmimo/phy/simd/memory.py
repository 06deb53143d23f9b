"""Loading and storing `vectors`, in compiled code. An index is checked only in the `checked` mode."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from . import lowering
from .lowering import COMPLEX, FLOATS, INTS, REAL, SHORT, VECTOR_BYTES, WIDTH, Pair, shuffle


def _index(context: Any, builder: Any, kinds: Any, index: Any) -> list[Any]:
    parts = zip(cgutils.unpack_tuple(builder, index), kinds, strict=True)
    return [context.cast(builder, part, kind, types.intp) for part, kind in parts]


def _access(result: Any, planes: Callable[..., bool], size: int = VECTOR_BYTES) -> Callable[[Callable[..., Any]], Any]:
    """A function of (array, index, values...), which reaches `size` bytes in each of one or two planes.

    The decorated function builds its code from pointers to those.
    """

    def register(emit: Callable[..., Any]) -> Any:
        def typed(array: Any, index: Any, *values: Any) -> Any:
            if array.layout != "C" or array.ndim != len(index) + planes(*values):
                return None
            if array.dtype == types.int16:
                return SHORT if result == REAL else result if values == (SHORT,) else None
            return result if array.dtype == types.float32 else None

        def build(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
            *outer, lane = _index(context, builder, kinds[1], values[1])
            middles = [[cgutils.intp_t(0)], [cgutils.intp_t(1)]] if planes(*kinds[2:]) else [[]]
            places = ([*outer, *middle, lane] for middle in middles)
            pointers = [lowering.address(context, builder, kinds[0], values[0], place, size) for place in places]
            lanes = (lowering.as_lanes(context, builder, *pair) for pair in zip(kinds[2:], values[2:], strict=True))
            return emit(builder, pointers, *lanes)

        function = lowering.stand_in(emit)
        lowering.define(function, typed, build, emit.__code__.co_argcount)
        return function

    return register


@_access(REAL, lambda: False)
def load(builder: Any, pointers: Any) -> Any:
    """load(array, (i, lane)): the lanes from array[i, lane] on."""
    return builder.load(pointers[0], align=2)


@_access(COMPLEX, lambda: True)
def load_complex(builder: Any, pointers: Any) -> Any:
    """load_complex(planes, (i, lane)): the lanes from planes[i, :, lane] on."""
    return Pair(*(builder.load(pointer, align=4) for pointer in pointers))


@_access(COMPLEX, lambda: True, size=4)
def broadcast_complex(builder: Any, pointers: Any) -> Any:
    """broadcast_complex(planes, (i, j)): the one number planes[i, :, j] in every lane."""
    scalars = (builder.load(builder.bitcast(pointer, ir.FloatType().as_pointer())) for pointer in pointers)
    firsts = (builder.insert_element(FLOATS(ir.Undefined), scalar, ir.IntType(32)(0)) for scalar in scalars)
    return Pair(*(shuffle(builder, first, first, [0] * WIDTH) for first in firsts))


@_access(COMPLEX, lambda: False, size=2 * VECTOR_BYTES)
def load_interleaved(builder: Any, pointers: Any) -> Any:
    """Complex lanes from floats that alternate real and imaginary, as NumPy keeps them."""
    low, high = (builder.load(builder.gep(pointers[0], [cgutils.intp_t(half)]), align=4) for half in (0, 1))
    return Pair(*(shuffle(builder, low, high, range(part, 2 * WIDTH, 2)) for part in (0, 1)))


@_access(types.none, lowering.is_complex)
def store(builder: Any, pointers: Any, value: Any) -> None:
    """store(array, (i, lane), value): real or int16 lanes to an array, or complex lanes to planes."""
    for pointer, part in zip(pointers, value if isinstance(value, Pair) else [value], strict=True):
        builder.store(part, pointer, align=2)


@lowering.intrinsic(lambda *kinds: REAL, arity=4)
def load_lanes(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """load_lanes(array, index, first, end): lanes `first` to `end` from array[index] on, and zero in the others.

    Nothing outside those lanes is read.
    """
    first, end = (context.cast(builder, values[at], kinds[at], types.intp) for at in (2, 3))
    size = builder.mul(builder.sub(end, first), cgutils.intp_t(4))
    start = lowering.address(context, builder, kinds[0], values[0], _index(context, builder, kinds[1], values[1]), size)
    floats = builder.gep(builder.bitcast(start, ir.FloatType().as_pointer()), [builder.neg(first)])
    low, high = (lowering.as_lanes(context, builder, types.intp, limit) for limit in (first, end))
    lanes = FLOATS([float(lane) for lane in range(WIDTH)])
    mask = builder.and_(builder.fcmp_ordered(">=", lanes, low), builder.fcmp_ordered("<", lanes, high))
    arguments = builder.bitcast(floats, FLOATS.as_pointer()), ir.IntType(32)(4), mask, FLOATS(0.0)
    kind = ir.FunctionType(FLOATS, [each.type for each in arguments])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.load.v{WIDTH}f32.p0"), arguments
    )


@lowering.intrinsic(lambda *kinds: REAL, arity=4)
def flip_by_bit(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """flip_by_bit(value, octets, (index,), bit): lane n is negated where that bit of octets[index + n] is set."""
    start = lowering.address(
        context, builder, kinds[1], values[1], _index(context, builder, kinds[2], values[2]), WIDTH
    )
    octets = builder.load(builder.bitcast(start, ir.VectorType(ir.IntType(8), WIDTH).as_pointer()), align=1)
    shift = builder.sub(ir.IntType(32)(31), context.cast(builder, values[3], kinds[3], types.int32))
    shifts = builder.insert_element(INTS(None), shift, ir.IntType(32)(0))
    signs = builder.shl(builder.zext(octets, INTS), shuffle(builder, shifts, shifts, [0] * WIDTH))
    flipped = builder.xor(builder.bitcast(values[0], INTS), builder.and_(signs, INTS(-(1 << 31))))
    return builder.bitcast(flipped, FLOATS)


@_access(types.none, lambda: False, size=0)
def prefetch(builder: Any, pointers: Any) -> None:
    """prefetch(array, (i,)): start that cache line on its way. An index past the end does no harm."""
    lowering.prefetch(builder, builder.bitcast(pointers[0], lowering.BYTE_POINTER))


@lowering.intrinsic(lambda *kinds: types.none, arity=6)
def transpose(context: Any, builder: Any, kinds: Any, values: Any) -> None:
    """transpose(source, index, step, target, index, step): a WIDTH by WIDTH tile, its rows `step` floats apart."""

    def rows(first: int) -> list[Any]:
        index = _index(context, builder, kinds[first + 1], values[first + 1])
        step = context.cast(builder, values[first + 2], kinds[first + 2], types.intp)
        lanes = (builder.add(index[-1], builder.mul(step, cgutils.intp_t(row))) for row in range(WIDTH))
        places = ([*index[:-1], lane] for lane in lanes)
        return [lowering.address(context, builder, kinds[first], values[first], at, VECTOR_BYTES) for at in places]

    tile, half = [builder.load(pointer, align=4) for pointer in rows(0)], WIDTH // 2
    for _ in range(half.bit_length()):
        tile = [
            shuffle(builder, low, high, (start + lane // 2 + lane % 2 * WIDTH for lane in range(WIDTH)))
            for low, high in zip(tile[:half], tile[half:], strict=True)
            for start in (0, half)
        ]
    for row, pointer in zip(tile, rows(3), strict=True):
        builder.store(row, pointer, align=4)
