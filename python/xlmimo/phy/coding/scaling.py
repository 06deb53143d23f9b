"""Choosing the scale at which to read LLRs that may not be true to scale.

The decoder's corrections to min-sum hold for true LLRs, and callers may give any multiple of them. But it is
known how much information a block holds when it can only just be decoded, which is when scale matters. The
factor at which the LLRs would claim just that much is their true scale if the block is marginal, and safe if not.
"""

import math

import numpy as np

from ..core.arena import Arena, zeros
from ..simd.jit import helper, inner_kernel

_STEPS_PER_OCTAVE = 8
_OCTAVES = 8  # The information in an LLR is tabulated from 2**-_OCTAVES to 2**_OCTAVES.
_SAMPLES = 1024
_NEARLY_CERTAIN = 0.99


def _information_table() -> np.ndarray:
    """1 - H(bit) for LLRs whose sizes rise in equal ratios."""
    size = 2.0 ** (np.arange(-_OCTAVES * _STEPS_PER_OCTAVE, _OCTAVES * _STEPS_PER_OCTAVE + 1) / _STEPS_PER_OCTAVE)
    return 1 - (np.log1p(np.exp(-size)) + size / (1 + np.exp(size))) / math.log(2)


_INFORMATION = _information_table()
_NUM_BINS = 256 * _STEPS_PER_OCTAVE  # A float32 has 256 exponents, and that of 1 is 127.
_BIN_OF_ONE = 127 * _STEPS_PER_OCTAVE
# A bin is an exponent and three bits of mantissa; on average its LLRs are this much above its nominal size.
_BIN_EXCESS = 2 ** (0.96 / _STEPS_PER_OCTAVE)


@helper
def _factor_for(histogram: np.ndarray, first_bin: int, information: float) -> float:
    """The least factor at which the LLRs counted in `histogram` hold `information` bits."""
    low, high = -_NUM_BINS // 2, _NUM_BINS // 2
    while high - low > 1:
        middle, total = (low + high) // 2, 0.0
        offset = first_bin + middle - _BIN_OF_ONE + _OCTAVES * _STEPS_PER_OCTAVE
        for index in range(histogram.size):
            total += histogram[index] * _INFORMATION[np.uint64(min(max(index + offset, 0), _INFORMATION.size - 1))]
        if total < information:
            low = middle
        else:
            high = middle
    return math.exp(high * math.log(2) / _STEPS_PER_OCTAVE) / _BIN_EXCESS


@inner_kernel
def scale_range(arena: Arena, llr: np.ndarray, message_bits: int) -> tuple[float, float]:
    """The factors at which a codeword's LLRs would be just decodable, and nearly free of errors."""
    received = 0
    for place in range(llr.size):
        received += llr[place] != 0
    histogram = zeros(arena, _NUM_BINS, np.int32)
    counted, first_bin, last_bin = 0, _NUM_BINS, 0
    for place in range(0, llr.size, received // _SAMPLES | 1):
        if llr[place] != 0:
            found = int(np.float32(llr[place]).view(np.int32)) >> 20 & _NUM_BINS - 1
            histogram[found] += 1
            counted, first_bin, last_bin = counted + 1, min(first_bin, found), max(last_bin, found)
    if counted == 0:
        return 1.0, 1.0

    # These codes need more than their rate: a fixed gap to capacity, and a short block's chance spread.
    rate = min(message_bits / received, 1.0)
    needed = min(rate + 0.25 * rate * (1 - rate) + 1.5 * math.sqrt(rate * (1 - rate) / received), _NEARLY_CERTAIN)
    used = histogram[first_bin : last_bin + 1]
    return _factor_for(used, first_bin, needed * counted), _factor_for(used, first_bin, _NEARLY_CERTAIN * counted)
