"""The arrays of bits that `xlmimo simulate` and `xlmimo decode` save. A row that is short ends in zeros."""

import numpy as np

from ..phy.burst.frame import Frame
from ..phy.nr.cell import Cell


def frame_row_bits(frame: Frame) -> int:
    """The most bits that any user has in a frame."""
    users = range(frame.num_users)
    return max(frame.coded_bits(user) if frame.code_rate is None else 8 * frame.payload_bytes(user) for user in users)


def grant_row_bits(cell: Cell) -> int:
    """The size of the largest transport block."""
    return max(grant.tbs or 0 for grants in cell.schedule for grant in grants)


def padded_row(bits: np.ndarray, width: int) -> np.ndarray:
    row = np.zeros(width, np.uint8)
    row[: len(bits)] = bits
    return row
