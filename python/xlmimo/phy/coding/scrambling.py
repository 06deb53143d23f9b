"""The Gold sequence of TS 38.211 clause 5.2.1, which scrambles the data and makes the DM-RS."""

import numpy as np

from ..simd.jit import inline, lean_kernel

_SKIPPED = 1600
_STEP = 24  # Bits made at once. The shift registers allow up to 28, and this holds whole symbols of any modulation.


def gold_sequence(identity: int, length: int) -> np.ndarray:
    """The first `length` bits for c_init = `identity`, which the standard forms as `rnti * 2**15 + n_id`."""
    bits = np.empty(length, np.uint8)
    fill_gold(int(identity), 0, 1, bits)
    return bits


@inline
def _advance(first: int, second: int, count: int) -> tuple[int, int]:
    """The two 31-bit shift registers, `count` bits on. Their lowest bit is the next one out."""
    mask = (1 << count) - 1
    first_new, second_new = first ^ first >> 3, second ^ second >> 1 ^ second >> 2 ^ second >> 3
    return first >> count | (first_new & mask) << 31 - count, second >> count | (second_new & mask) << 31 - count


@inline
def _fill(first: int, second: int, width: int, out: np.ndarray) -> None:
    count, mask = _STEP // width, (1 << width) - 1
    whole = len(out) // count * count
    for start in range(0, whole, count):
        for index in range(count):
            out[np.uintp(start + index)] = (first ^ second) >> index * width & mask
        first, second = _advance(first, second, _STEP)
    for index in range(len(out) - whole):
        out[whole + index] = (first ^ second) >> index * width & mask


@lean_kernel
def fill_gold(identity: int, skip: int, width: int, out: np.ndarray) -> None:
    """Each byte of `out` gets the next `width` bits, the first of them lowest, after the first `skip`.

    `width` is 1, 2, 4, 6 or 8.
    """
    first, second = 1, identity & 0x7FFFFFFF
    for _ in range((_SKIPPED + skip) // _STEP):
        first, second = _advance(first, second, _STEP)
    first, second = _advance(first, second, (_SKIPPED + skip) % _STEP)
    # With the width a constant, the inner loop is unrolled.
    if width == 2:
        _fill(first, second, 2, out)
    elif width == 4:
        _fill(first, second, 4, out)
    elif width == 6:
        _fill(first, second, 6, out)
    elif width == 8:
        _fill(first, second, 8, out)
    else:
        _fill(first, second, 1, out)
