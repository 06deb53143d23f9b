"""The cyclic redundancy checks of TS 38.212 clause 5.1, on one bit per byte.

A CRC is linear: it is the XOR of a fixed weight for each bit that is set, and that sum vectorises.
"""

import functools

import numpy as np

from ..simd.hints import widen_loops
from ..simd.jit import inner_kernel
from ..simd.structs import Struct, array_field

# The generator polynomials, highest power included.
CRC24A, CRC24B, CRC16 = 0x1864CFB, 0x1800063, 0x11021

_SPAN = 2048


class Crc(Struct):
    length: int
    weights: np.ndarray = array_field(np.uint32, "bit")  # The CRC of each _SPAN-bit message that has a single 1.


@functools.cache
def make_crc(polynomial: int) -> Crc:
    length = polynomial.bit_length() - 1
    weights = np.empty(_SPAN, np.uint32)
    power = 1 << length - 1
    for place in reversed(range(_SPAN)):
        power <<= 1
        if power >> length:
            power ^= polynomial
        weights[place] = power
    return Crc(length=length, weights=weights)


@inner_kernel
def remainder(crc: Crc, bits: np.ndarray) -> int:
    """The CRC of `bits`, which is 0 where they end in their own."""
    widen_loops()
    register = 0
    for end in range(bits.size % _SPAN, bits.size + 1, _SPAN):
        piece = bits[max(end - _SPAN, 0) : end]
        weights = crc.weights[_SPAN - piece.size :]
        total = np.uint32(0)
        for place in range(piece.size):
            total = np.uint32(total ^ weights[place] * piece[place])
        # The register so far counts as the first bits of this piece.
        carried = 0
        for place in range(crc.length):
            carried ^= crc.weights[place] * (register >> crc.length - 1 - place & 1)
        register = carried ^ int(total)
    return register


@inner_kernel
def attach(crc: Crc, bits: np.ndarray) -> None:
    """Overwrite the last of `bits` with the CRC of those before them."""
    start = bits.size - crc.length
    register = remainder(crc, bits[:start])
    for place in range(crc.length):
        bits[start + place] = register >> crc.length - 1 - place & 1
