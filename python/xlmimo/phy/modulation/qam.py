"""The posterior of one axis of the standard QPSK and 16-QAM with no prior, in closed form.

16-QAM's levels are -3a, -a, a and 3a. On the side where the symbol lies, with s twice the size of its pull:

    the outer level's weight is exp(2 a s - 8 a^2 precision) times the inner one's,
    and the inner and outer levels across the origin have E = exp(-2 a s) and E^3 times those weights.

That takes half the exponentials of the sums in `posterior`, and no loop. Max-log LLRs of any square QAM take none.
"""

import math

from ..simd.jit import inline
from ..simd.vectors import Vector, absolute, at_least, at_most, exp, flip, floor, log, multiply_add, where

# Each is also its number of bits.
QPSK, QAM16 = 2, 4
_QPSK_STEP, _QAM16_STEP = 2 / math.sqrt(2), 2 / math.sqrt(10)
# Weights under e^-32 change nothing in single precision, and their products would be slow denormal numbers.
_LEAST_EXPONENT, _LEAST_CUBED = -32.0, math.exp(-16)


@inline
def qpsk_llr(pull: Vector) -> Vector:
    return pull * (-2 * _QPSK_STEP)


@inline
def qpsk_moments(pull: Vector) -> tuple[Vector, Vector]:
    across = exp(at_least(-absolute(qpsk_llr(pull)), _LEAST_EXPONENT))
    share = _QPSK_STEP / (1.0 + across)
    return flip((0.5 - 0.5 * across) * share, pull), across * share * share


@inline
def _qam16_weights(pull: Vector, precision: Vector) -> tuple[Vector, ...]:
    """-log E, the outer level's log-odds, E, and the inner and outer levels' weights."""
    side = absolute(pull) * (2 * _QAM16_STEP)
    outward = multiply_add(precision, -2 * _QAM16_STEP**2, side)
    lesser, is_outer = exp(at_least(-absolute(outward), _LEAST_EXPONENT)), outward > 0.0
    across = exp(at_least(-side, _LEAST_EXPONENT))
    return side, outward, across, where(is_outer, lesser, 1.0), where(is_outer, 1.0, lesser)


@inline
def qam16_llrs(pull: Vector, precision: Vector) -> tuple[Vector, Vector]:
    """Of the sign bit and the amplitude bit; exact up to 64."""
    side, outward, across, inner, outer = _qam16_weights(pull, precision)
    square = across * across
    sign = side + log((inner + outer) / multiply_add(outer, square, inner))
    return flip(sign, -pull), outward + log(1.0 - across + square)


@inline
def qam16_moments(pull: Vector, precision: Vector) -> tuple[Vector, Vector]:
    """The variance is summed over pairs of levels, so that nothing cancels."""
    _, _, across, inner, outer = _qam16_weights(pull, precision)
    floored = at_least(across, _LEAST_CUBED)
    far_inner, far_outer = inner * across, outer * floored * (floored * floored)
    share = _QAM16_STEP / ((inner + outer) + (far_inner + far_outer))
    mean = multiply_add(outer - far_outer, 1.5, (inner - far_inner) * 0.5)
    pairs = outer * multiply_add(far_outer, 9.0, multiply_add(far_inner, 4.0, inner))
    pairs = multiply_add(far_inner, far_outer, multiply_add(inner, multiply_add(far_outer, 4.0, far_inner), pairs))
    return flip(mean * share, pull), pairs * share * share


@inline
def max_log_llr(distance: Vector, levels: int) -> Vector:
    """Of a bit that has `levels` levels on each side of its boundary, at the odd distances from it.

    The nearest level that has the other bit is the first across the boundary. The result lacks the factor 4 a^2
    precision, where a is the unit of distance.
    """
    passed = at_most(floor(absolute(distance) * 0.5), levels - 1)
    return (passed + 1.0) * (distance - flip(passed, distance))
