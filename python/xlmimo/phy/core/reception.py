"""What the pipeline makes of one frame."""

from dataclasses import dataclass

import numpy as np

from ..detection.result import fill_sinr_db
from ..estimation.bursts.handover import Exported
from ..estimation.bursts.records import FrameBatch
from ..modulation.evm import fill_evm_db
from ..simd.jit import lean_kernel
from ..simd.transposition import swapped, vectors_to_rows
from .arena import Arena, with_arena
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
    figures, effort = np.empty((4, len(batch.frames), users), np.float32), np.empty((len(batch.frames), 2))
    _measure_users(batch, wanted.evm, figures, effort)
    receptions = [
        Reception(1, sinr_db, absent > 0, offsets, fell_back, iterations, evm_db=evm_db if wanted.evm else None)
        for sinr_db, evm_db, offsets, absent, (fell_back, iterations) in zip(*figures, effort.tolist(), strict=True)
    ]
    for reception, frame in zip(receptions, batch.frames if wanted.llr or wanted.symbols else (), strict=False):
        group = frame.still.group
        if wanted.llr:
            reception.llr = _in_stream_order(group.llr[0], group.subcarriers)
        if wanted.symbols:
            reception.symbols = _in_stream_order(group.symbols[0], group.subcarriers).view(np.complex64)[..., 0]
            reception.variance = _in_stream_order(group.variance[0, :, :, None], group.subcarriers)[..., 0]
    return receptions


@lean_kernel
def _measure_users(batch: FrameBatch, wants_evm: bool, figures: np.ndarray, effort: np.ndarray) -> None:
    """`figures` [4, F, N] takes the SINR, the EVM, the offset in subcarriers, and 1 for a user who is absent."""
    for index, frame in enumerate(batch.frames):
        estimate, group = frame.estimate, frame.still.group
        if group.variance.size:
            fill_sinr_db(group.variance[0], group.subcarriers, figures[0, index])
        effort[index, 0], effort[index, 1] = group.fell_back, group.iterations
        if wants_evm:
            fill_evm_db(group.symbols[0], group.variance[0], alphabets_of(estimate.slot, group), figures[1, index])
        for user, is_absent in enumerate(estimate.absent):
            offset = 0 if is_absent else estimate.cfo[user] / (2 * np.pi * estimate.tables.symbol_length)
            figures[2, index, user], figures[3, index, user] = offset, is_absent


def _in_stream_order(planes: np.ndarray, count: int) -> np.ndarray:
    """[N, S, parts, P] as [S, count, N, parts]."""
    users, symbols, parts, _ = planes.shape
    values = np.empty((symbols, count, users * parts), np.float32)
    orders = swapped(symbols, users, parts).reshape(symbols, -1)
    with_arena(_reorder, planes.reshape(1, -1, planes.shape[3]), orders, values)
    return values.reshape(symbols, count, users, parts)


@lean_kernel
def _reorder(arena: Arena, planes: np.ndarray, orders: np.ndarray, values: np.ndarray) -> None:
    for symbol in range(len(values)):
        vectors_to_rows(arena, planes, orders[symbol], values[symbol], 0)
