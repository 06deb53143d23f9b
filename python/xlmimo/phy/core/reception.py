"""What the pipeline makes of one frame."""

from dataclasses import dataclass

import numpy as np

from ..estimation.handover import Exported
from ..simd.jit import lean_kernel


@dataclass
class Reception:
    """S data symbols, K data subcarriers, N users, and B bits a symbol.

    Attributes:
        start: the index of the frame's first sample.
        llr: [S, K, N, B], positive for 1.
        symbols, variance: [S, K, N], as `detect` gives them.
        payloads, crc_ok: each user's bytes, and whether they passed their CRC; None without a code.
        sinr_db, evm_db, absent: for each user.
        carrier_offset, user_offsets: in subcarriers: the common one, and each user's on top of it.
        antenna_delays: where antennas had to be lined up, how many samples after `start` each has the frame.
        antennas_left_out: those that would mislead, having I and Q swapped or a carrier offset of their own.
        step: the last step of effort that the frame needed, from 1 to 3.
    """

    step: int
    sinr_db: np.ndarray
    absent: np.ndarray
    user_offsets: np.ndarray
    fell_back: float
    iterations: float
    start: int = 0
    carrier_offset: float = 0.0
    antenna_delays: tuple[int, ...] = ()
    antennas_left_out: tuple[int, ...] = ()
    payloads: list[bytes] | None = None
    crc_ok: np.ndarray | None = None
    evm_db: np.ndarray | None = None
    llr: np.ndarray | None = None
    symbols: np.ndarray | None = None
    variance: np.ndarray | None = None
    estimate: Exported | None = None


def in_stream_order(planes: np.ndarray, count: int) -> np.ndarray:
    """[N, S, parts, P] as [S, count, N, parts]."""
    users, symbols, parts, _ = planes.shape
    values = np.empty((symbols, count, users * parts), np.float32)
    _reorder(planes, values)
    return values.reshape(symbols, count, users, parts)


@lean_kernel
def _reorder(planes: np.ndarray, values: np.ndarray) -> None:
    users, symbols, parts, _ = planes.shape
    for symbol in range(symbols):
        for user in range(users):
            for part in range(parts):
                source, column = planes[user, symbol, part], np.uintp(user * parts + part)
                for lane in range(values.shape[1]):
                    values[symbol, lane, column] = source[lane]
