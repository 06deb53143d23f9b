"""The Gold sequence of TS 38.211 clause 5.2.1, which scrambles the data and makes the DM-RS."""

import numpy as np

from ..core.arena import Arena, empty
from ..simd.hints import merged
from ..simd.jit import inline, lean_kernel

_SKIPPED = 1600
_LONGEST_STEP = 56  # Bits made at once: the length of the registers, less that of their furthest tap.


def gold_sequence(identity: int, length: int) -> np.ndarray:
    """The first `length` bits for c_init = `identity`, which the standard forms as `rnti * 2**15 + n_id`."""
    words = np.empty(-(-length // 4), np.uint32)
    fill_gold(int(identity), 0, 1, words)
    return words.view(np.uint8)[:length]


@inline
def _advance(first: int, second: int, count: int, spacing: int) -> tuple[int, int]:
    """The two shift registers, `count` bits on. Their lowest bit is the next one out.

    Squaring a binary polynomial doubles its exponents. So the rule for 31 bits, whose `spacing` is 1, also holds for 62
    bits with a spacing of 2, which gives twice as many bits in a step.
    """
    mask, top = (1 << count) - 1, 31 * spacing - count
    first_new = first ^ first >> 3 * spacing
    second_new = second ^ second >> spacing ^ second >> 2 * spacing ^ second >> 3 * spacing
    return first >> count | (first_new & mask) << top, second >> count | (second_new & mask) << top


@inline
def _spread(bits: int, width: int) -> int:
    """The lowest four fields of `width` bits, in a byte each."""
    pair, single = (1 << 2 * width) - 1, ((1 << width) - 1) * 0x10001
    bits = bits & pair | (bits >> 2 * width & pair) << 16
    return bits & single | (bits >> width & single) << 8


@inline
def _fill(first: int, second: int, width: int, words: np.ndarray) -> None:
    count = min(_LONGEST_STEP // (4 * width), 3)
    for start in range(0, len(words), count):
        for index in range(count):
            if start + index < len(words):
                words[np.uintp(start + index)] = _spread((first ^ second) >> index * 4 * width, width)
        first, second = _advance(first, second, 4 * width * count, 2)


@lean_kernel
def fill_gold(identity: int, skip: int, width: int, words: np.ndarray) -> None:
    """Each byte of the uint32 `words` gets the next `width` bits, the first of them lowest, after the first `skip`.

    `width` is 1, 2, 4, 6 or 8.
    """
    first, second = 1, identity & 0x7FFFFFFF
    later = _advance(*_advance(first, second, 16, 1), 15, 1)
    first, second, skip = first | later[0] << 31, second | later[1] << 31, _SKIPPED + skip
    for _ in range(skip // _LONGEST_STEP):
        first, second = _advance(first, second, _LONGEST_STEP, 2)
    first, second = _advance(first, second, skip % _LONGEST_STEP, 2)
    # With the width a constant, the masks and shifts are too.
    if width == 2:
        _fill(first, second, 2, words)
    elif width == 4:
        _fill(first, second, 4, words)
    elif width == 6:
        _fill(first, second, 6, words)
    elif width == 8:
        _fill(first, second, 8, words)
    else:
        _fill(first, second, 1, words)


@merged
def gold_octets(arena: Arena, identity: int, skip: int, width: int, count: int) -> np.ndarray:
    """`count` bytes of `fill_gold`."""
    words = empty(arena, (count + 3) // 4, np.uint32)
    fill_gold(identity, skip, width, words)
    return words.view(np.uint8)[:count]
