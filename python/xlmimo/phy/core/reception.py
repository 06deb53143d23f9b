"""What the pipeline makes of one frame."""

from dataclasses import dataclass

import numpy as np

from ..detection.result import fill_sinr_db
from ..estimation.bursts.handover import Exported
from ..estimation.bursts.records import FrameBatch
from ..modulation.evm import fill_evm_db
from ..simd.jit import lean_kernel
from .options import Wanted
from .slot import alphabets_of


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


def read_receptions(batch: FrameBatch, users: int, wanted: Wanted) -> list[Reception]:
    """All but the steps and the payloads."""
    shape = len(batch.frames), users
    figures, effort = np.empty((2, *shape), np.float32), np.empty((shape[0], 2))
    _measure_users(batch, wanted.evm, figures[0], figures[1], effort)
    each = zip(*figures, *read_users(batch, shape), effort.tolist(), strict=True)
    receptions = [
        Reception(1, sinr_db, absent, offsets, fell_back, iterations, evm_db=evm_db if wanted.evm else None)
        for sinr_db, evm_db, offsets, absent, (fell_back, iterations) in each
    ]
    for reception, frame in zip(receptions, batch.frames if wanted.llr or wanted.symbols else (), strict=False):
        group = frame.still.group
        if wanted.llr:
            reception.llr = _in_stream_order(group.llr[0], group.subcarriers)
        if wanted.symbols:
            reception.symbols = _in_stream_order(group.symbols[0], group.subcarriers).view(np.complex64)[..., 0]
            reception.variance = _in_stream_order(group.variance[0, :, :, None], group.subcarriers)[..., 0]
    return receptions


def read_users(batch: FrameBatch, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Their offsets in subcarriers, and whether they are absent."""
    offsets, absent = np.empty(shape, np.float32), np.empty(shape, bool)
    _read_users(batch, offsets, absent)
    return offsets, absent


@lean_kernel
def _measure_users(
    batch: FrameBatch, wants_evm: bool, sinr_db: np.ndarray, evm_db: np.ndarray, effort: np.ndarray
) -> None:
    for index, frame in enumerate(batch.frames):
        group = frame.still.group
        fill_sinr_db(group.variance[0], group.subcarriers, sinr_db[index])
        effort[index, 0], effort[index, 1] = group.fell_back, group.iterations
        if wants_evm:
            fill_evm_db(group.symbols[0], group.variance[0], alphabets_of(frame.still.slot, group), evm_db[index])


@lean_kernel
def _read_users(batch: FrameBatch, offsets: np.ndarray, absent: np.ndarray) -> None:
    for index, frame in enumerate(batch.frames):
        estimate = frame.estimate
        for user, is_absent in enumerate(estimate.absent):
            absent[index, user] = is_absent
            offsets[index, user] = 0 if is_absent else estimate.cfo[user] / (2 * np.pi * estimate.tables.symbol_length)


def _in_stream_order(planes: np.ndarray, count: int) -> np.ndarray:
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
