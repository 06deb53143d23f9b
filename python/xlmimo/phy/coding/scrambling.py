"""The scrambling sequence of TS 38.211 clauses 5.2.1 and 6.3.1.1."""

import numpy as np

_ORDER = 31
_SKIPPED = 1600


def gold_sequence(identity: int, length: int) -> np.ndarray:
    """The first `length` bits for c_init = `identity`, which the standard forms as `rnti * 2**15 + n_id`."""
    total = _SKIPPED + length
    return (_shift_register(1, (0, 3), total) ^ _shift_register(identity, (0, 1, 2, 3), total))[_SKIPPED:]


def _shift_register(state: int, taps: tuple[int, ...], length: int) -> np.ndarray:
    """The sequence in which bit n + 31 is the XOR of bits n + tap."""
    bits = np.zeros(length, np.uint8)
    bits[:_ORDER] = [state >> place & 1 for place in range(_ORDER)]
    known = _ORDER
    while known < length:
        # Squaring a binary polynomial doubles its exponents, so the rule also holds at any power-of-two spacing.
        spacing = 1 << (known // _ORDER).bit_length() - 1
        count = min((_ORDER - max(taps)) * spacing, length - known)
        for tap in taps:
            start = known - (_ORDER - tap) * spacing
            bits[known : known + count] ^= bits[start : start + count]
        known += count
    return bits
