"""Vectors of WIDTH float32 or complex64 lanes, or of SHORT_WIDTH int16 lanes that wrap round, for kernels.

They are LLVM's own vectors, which it lowers for any processor, so nothing here is tied to an instruction set.
Arithmetic and comparisons work lane by lane, with scalars broadcast to all lanes; a comparison gives a mask.
Complex arrays are kept as planes, [..., 2, lane]. The functions here exist only in compiled code.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.extending import register_jitable

from . import lowering
from .lowering import (
    COMPLEX,
    FLOATS,
    INTS,
    MASK,
    REAL,
    SHORT,
    SHORT_WIDTH,
    SHORTS,
    WIDTH,
    Pair,
    as_pair,
    call_llvm,
    shuffle,
)

Vector = Any


@register_jitable(_nrt=False)
def padded(count: int) -> int:
    """`count` rounded up to whole vectors. Python may call it too."""
    return -(-count // WIDTH) * WIDTH


def _operation(result: Any = None) -> Callable[[Callable[..., Any]], Any]:
    """The decorated function builds the code; kernels call it without its first argument."""

    def register(emit: Callable[..., Any]) -> Any:
        function = lowering.stand_in(emit)
        lowering.lanewise(function, emit, result)
        return function

    return register


def _add(builder: Any, a: Any, b: Any) -> Any:
    if isinstance(a, Pair) or isinstance(b, Pair):
        return Pair(*map(builder.fadd, as_pair(a), as_pair(b)))
    return builder.add(a, b) if a.type == SHORTS else builder.fadd(a, b)


def _negate(builder: Any, a: Any) -> Any:
    if isinstance(a, Pair):
        return Pair(*map(builder.fneg, a))
    return builder.sub(SHORTS(None), a) if a.type == SHORTS else builder.fneg(a)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    def fused(*values: Any) -> Any:
        return call_llvm(builder, "fmuladd", *values)

    if isinstance(a, Pair) and isinstance(b, Pair):
        real = fused(builder.fneg(a.imag), b.imag, fused(a.real, b.real, c.real))
        return Pair(real, fused(a.imag, b.real, fused(a.real, b.imag, c.imag)))
    if isinstance(a, Pair) or isinstance(b, Pair):
        pair, scale = (a, b) if isinstance(a, Pair) else (b, a)
        return Pair(fused(pair.real, scale, c.real), fused(pair.imag, scale, c.imag))
    return fused(a, b, c)


def _multiply(builder: Any, a: Any, b: Any) -> Any:
    if isinstance(a, Pair) or isinstance(b, Pair):
        return _multiply_add(builder, a, b, Pair(FLOATS(-0.0), FLOATS(-0.0)))
    return builder.mul(a, b) if a.type == SHORTS else builder.fmul(a, b)


def _divide(builder: Any, a: Any, b: Any) -> Any:
    return _multiply(builder, a, builder.fdiv(FLOATS(1.0), b)) if isinstance(a, Pair) else builder.fdiv(a, b)


def _compare(builder: Any, symbol: str, a: Any, b: Any) -> Any:
    return (builder.icmp_signed if a.type == SHORTS else builder.fcmp_ordered)(symbol, a, b)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: _compare(builder, symbol, a, b)


for _operators, _emit, _result in (
    ((operator.add, operator.iadd), _add, None),
    ((operator.sub, operator.isub), lambda builder, a, b: _add(builder, a, _negate(builder, b)), None),
    ((operator.mul, operator.imul), _multiply, None),
    ((operator.truediv,), _divide, None),
    ((operator.neg,), _negate, None),
    ((operator.lt,), _comparison("<"), MASK),
    ((operator.gt,), _comparison(">"), MASK),
    ((operator.eq,), _comparison("=="), MASK),
    ((operator.and_,), lambda builder, a, b: builder.and_(a, b), MASK),
    ((operator.or_,), lambda builder, a, b: builder.or_(a, b), MASK),
    ((operator.invert,), lambda builder, a: builder.not_(a), MASK),
    ((operator.xor,), lambda builder, a, b: builder.xor(a, b), SHORT),
    ((operator.rshift,), lambda builder, a, b: builder.ashr(a, b), SHORT),
):
    for _operator in _operators:
        lowering.lanewise(_operator, _emit, _result)


@_operation()
def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, fused."""
    return _multiply_add(builder, a, b, c)


@_operation()
def broadcast(builder: Any, scalar: Any) -> Any:
    """A real or complex scalar in every lane."""
    return scalar


@_operation(SHORT)
def broadcast_short(builder: Any, scalar: Any) -> Any:
    """An integer in every int16 lane."""
    return scalar


@_operation(COMPLEX)
def complex_of(builder: Any, real: Any, imag: Any) -> Any:
    return Pair(real, imag)


@_operation(REAL)
def real(builder: Any, z: Any) -> Any:
    return z.real


@_operation(REAL)
def imag(builder: Any, z: Any) -> Any:
    return z.imag


@_operation()
def conj(builder: Any, z: Any) -> Any:
    return Pair(z.real, builder.fneg(z.imag))


@_operation(REAL)
def power(builder: Any, z: Any) -> Any:
    """|z|^2."""
    return _multiply_add(builder, z.real, z.real, builder.fmul(z.imag, z.imag))


@_operation()
def sqrt(builder: Any, a: Any) -> Any:
    return call_llvm(builder, "sqrt", a)


@_operation()
def floor(builder: Any, a: Any) -> Any:
    return call_llvm(builder, "floor", a)


@_operation()
def absolute(builder: Any, a: Any) -> Any:
    return call_llvm(builder, "fabs", a)


@_operation()
def flip(builder: Any, value: Any, sign: Any) -> Any:
    """`value`, negated where `sign` is negative."""
    return builder.select(_compare(builder, "<", sign, sign.type(None)), _negate(builder, value), value)


@_operation()
def at_least(builder: Any, a: Any, least: Any) -> Any:
    """The larger of the two; `least` where `a` is NaN."""
    return builder.select(_compare(builder, ">", a, least), a, least)


@_operation()
def at_most(builder: Any, a: Any, ceiling: Any) -> Any:
    """The smaller of the two; `ceiling` where `a` is NaN."""
    return builder.select(_compare(builder, "<", a, ceiling), a, ceiling)


@_operation()
def other_of(builder: Any, a: Any, b: Any, least: Any) -> Any:
    """The larger of int16 `a` and `b`, given the smaller.

    With AVX-512 only one of the two ports finds a minimum or maximum, and either does two XORs in one step.
    """
    if WIDTH == 16:
        return builder.xor(builder.xor(a, b), least)
    return builder.select(_compare(builder, ">", a, b), a, b)


@_operation()
def where(builder: Any, mask: Any, a: Any, b: Any) -> Any:
    if isinstance(a, Pair) or isinstance(b, Pair):
        return Pair(*(builder.select(mask, *parts) for parts in zip(as_pair(a), as_pair(b), strict=True)))
    return builder.select(mask, a, b)


@_operation(REAL)
def lane_numbers(builder: Any) -> Any:
    """0, 1, ... WIDTH - 1."""
    return FLOATS([float(lane) for lane in range(WIDTH)])


@_operation(SHORT)
def short_lane_numbers(builder: Any) -> Any:
    """0, 1, ... SHORT_WIDTH - 1."""
    return SHORTS(list(range(SHORT_WIDTH)))


@_operation(types.boolean)
def any_lane(builder: Any, mask: Any) -> Any:
    bits = builder.bitcast(mask, ir.IntType(mask.type.count))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_operation(types.intp)
def count_lanes(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.ctpop(builder.bitcast(mask, ir.IntType(mask.type.count))), cgutils.intp_t)


def _fold(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for step in (WIDTH >> level for level in range(1, WIDTH.bit_length())):
        value = combine(value, shuffle(builder, value, value, (lane ^ step for lane in range(WIDTH))))
    return builder.extract_element(value, ir.IntType(32)(0))


@_operation(types.float32)
def lane_sum(builder: Any, a: Any) -> Any:
    return _fold(builder, a, builder.fadd)


@_operation(types.float32)
def lane_max(builder: Any, a: Any) -> Any:
    return _fold(builder, a, lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = FLOATS(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = _multiply_add(builder, total, x, FLOATS(coefficient))
    return total


@_operation()
def exp(builder: Any, a: Any) -> Any:
    """e^a for a <= 0, to 3e-6 and the rounding of a. It stops at e^-69, which keeps clear of slow denormal numbers."""
    twos, least = builder.fmul(a, FLOATS(1 / math.log(2))), FLOATS(-69 / math.log(2))
    twos = builder.select(builder.fcmp_ordered(">", twos, least), twos, least)
    whole = call_llvm(builder, "rint", twos)
    # The minimax polynomial for 2^x from -1/2 to 1/2, among those that are exact at 0.
    rest = _polynomial(builder, builder.fsub(twos, whole), [1, 0.69312419, 0.24024099, 0.05590643, 0.00958285])
    exponent = builder.shl(builder.fptosi(whole, INTS), INTS(23))
    return builder.bitcast(builder.add(builder.bitcast(rest, INTS), exponent), FLOATS)


@_operation()
def log(builder: Any, a: Any) -> Any:
    """The natural logarithm of a positive number: its exponent, and the series of 2 artanh for the rest."""
    bits = builder.bitcast(a, INTS)
    exponent = builder.ashr(builder.sub(bits, INTS(int(np.float32(math.sqrt(0.5)).view(np.int32)))), INTS(23))
    rest = builder.bitcast(builder.sub(bits, builder.shl(exponent, INTS(23))), FLOATS)
    ratio = builder.fdiv(builder.fsub(rest, FLOATS(1.0)), builder.fadd(rest, FLOATS(1.0)))
    series = builder.fmul(ratio, _polynomial(builder, builder.fmul(ratio, ratio), [2, 2 / 3, 2 / 5, 2 / 7]))
    return _multiply_add(builder, builder.sitofp(exponent, FLOATS), FLOATS(math.log(2)), series)


@_operation(COMPLEX)
def phasor(builder: Any, radians: Any) -> Any:
    """e^(j radians), to 2e-6 and the rounding of the angle: the series at a quarter of it, squared twice."""
    cycles = builder.fmul(radians, FLOATS(0.5 / math.pi))
    angle = builder.fmul(builder.fsub(cycles, call_llvm(builder, "rint", cycles)), FLOATS(math.pi / 2))
    square = builder.fmul(angle, angle)
    cosine, sine = (
        _polynomial(builder, square, [(-1) ** term / math.factorial(2 * term + odd) for term in range(5 - odd)])
        for odd in (0, 1)
    )
    value = Pair(cosine, builder.fmul(sine, angle))
    for _ in range(2):
        value = _multiply(builder, value, value)
    return value
