"""Whether a transmission's LLRs are those of a given codeword.

A CRC that holds on a sum of transmissions, or that held on an earlier one, says nothing of the newest: it may carry
another block. `signs` is the codeword as it would have been sent, +1 for a 1 and -1 for a 0.
"""

from collections.abc import Mapping

import numpy as np

# Standard deviations of the correlation. Unrelated bits reach this three times in 100,000, and a transmission that
# falls short of it holds about a dozen bits of information.
_SIGNIFICANT = 4.0

# Of the LLRs over each size, the share that may have the wrong sign. True LLRs over 6 have under 0.25%, and payloads
# that differ in one bit showed 5 to 13% in their parity bits. To refuse a repeat loses nothing, as its block has been
# delivered; to refuse a sum does, so there the allowance covers LLRs that interference has made too confident.
FOR_A_REPEAT = {6.0: 0.01, 16.0: 0.0005}
FOR_A_SUM = {6.0: 0.04}
_BY_CHANCE = 3  # Wrong signs that are allowed on top, for short blocks.


def correlates(llr: np.ndarray, signs: np.ndarray) -> bool:
    """Whether the LLRs follow the codeword more closely than chance would. Their scale does not matter."""
    return float(llr @ signs) > _SIGNIFICANT * float(llr @ llr) ** 0.5


def contradicts(llr: np.ndarray, signs: np.ndarray, bounds: np.ndarray, allowed: Mapping[float, float]) -> bool:
    """Whether in some code block, which `bounds` delimit, too many confident LLRs have the wrong sign.

    Payloads that differ in a few bits, such as a counter, have codewords that still correlate well.
    """

    def count(flags: np.ndarray) -> np.ndarray:
        return np.diff(np.searchsorted(np.flatnonzero(flags), bounds))

    support = llr * signs
    return any(
        (count(support < -size) > _BY_CHANCE + share * count(np.abs(llr) > size)).any()
        for size, share in allowed.items()
    )
