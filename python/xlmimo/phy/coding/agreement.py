"""Whether a transmission's LLRs are those of a given codeword.

A CRC that holds on a sum of transmissions, or that held on an earlier one, says nothing of the newest: it may carry
another block. Payloads that share much, such as padding or all but a counter, have codewords that correlate, so more is
asked. To refuse a repeat loses nothing, as its block has been delivered, and any sign of other bits will do. To refuse
a sum loses a block, so there a stretch that interference has spoiled must not count.

`corrected` LLRs are multiplied by the codeword's signs, and so are positive where they agree with it.
"""

import numpy as np

from .transport import TransportCode, code_block_bounds, parity_sums

# Standard deviations. Unrelated bits correlate this well three times in 100,000, and a transmission that falls short of
# it holds about a dozen bits of information.
_SIGNIFICANT = 4.0

# Of the LLRs over each size, the share that may have the wrong sign. True LLRs over 6 have under 0.25%, and payloads
# that differ in one bit showed 5 to 13% in their parity bits. Short blocks get a few more, for chance.
_WRONG_SHARES, _BY_CHANCE = {6.0: 0.01, 16.0: 0.0005}, 3

# The log-likelihood ratio for a stretch of other bits, and the scale at which LLRs are believed for it. True LLRs
# reach it once in 10^9 places, and the scale leaves room for a poor channel estimate.
_OTHER_BITS, _BELIEVED = 21.0, 0.7

_CLIP = 3.0  # So that one loud symbol does not outweigh the other thirteen.


def sign_corrected(code: TransportCode, llr: np.ndarray, rv: int, payload: np.ndarray) -> np.ndarray:
    return np.where(code.encode(payload, rv), llr, -llr)


def correlates(corrected: np.ndarray) -> bool:
    """Whether the LLRs follow the codeword more closely than chance would. Their scale does not matter."""
    return float(corrected.sum()) > _SIGNIFICANT * float(corrected @ corrected) ** 0.5


def is_repeat(code: TransportCode, corrected: np.ndarray) -> bool:
    return correlates(corrected) and not (_has_other_stretch(corrected) or _has_confident_errors(code, corrected))


def has_other_parity(code: TransportCode, corrected: np.ndarray, rv: int) -> bool:
    """Whether some code block's parity bits are nearer to chance than to the codeword's.

    A few dozen other bits anywhere in a code block change half of them.
    """
    clipped = np.clip(corrected, -_CLIP, _CLIP)
    found, expected, power = parity_sums(code, np.stack([clipped, clipped * np.tanh(corrected / 2), clipped**2]), rv)
    return bool(((found < expected / 2) & (expected - found > _SIGNIFICANT * np.sqrt(power))).any())


def _has_other_stretch(corrected: np.ndarray) -> bool:
    """By Page's CUSUM test."""
    evidence = np.cumsum(np.logaddexp(0, -_BELIEVED * corrected) - np.log(2), dtype=float)
    return bool((evidence - np.minimum.accumulate(np.minimum(evidence, 0))).max() > _OTHER_BITS)


def _has_confident_errors(code: TransportCode, corrected: np.ndarray) -> bool:
    def in_each_code_block(flags: np.ndarray) -> np.ndarray:
        return np.diff(np.searchsorted(np.flatnonzero(flags), code_block_bounds(code)))

    for size, share in _WRONG_SHARES.items():
        wrong, confident = in_each_code_block(corrected < -size), in_each_code_block(np.abs(corrected) > size)
        if (wrong > _BY_CHANCE + share * confident).any():
            return True
    return False
