"""The transmitter and the receiver on arrays, with no GNU Radio."""

import functools
import logging
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import real_number, suggestion
from ..core.blas import ONE_BLAS_THREAD
from ..core.options import EVERYTHING, Options
from ..core.pool import in_order
from ..core.reception import Reception
from .cleaning import Burst
from .frame import Frame, checked_frame
from .notices import AntennaNotices
from .ofdm import modulate
from .receiver import BurstReceiver
from .resources import frame_codec
from .sync.finder import MAX_CFO
from .sync.hypotheses import StreamSearch

_PIECE = 1 << 19  # Samples of all antennas that are searched before the workers get what was found.
_codec = functools.lru_cache(maxsize=8)(frame_codec)


def receive(
    samples: ArrayLike,
    frame: Frame,
    *,
    sample_rate: float | None = None,
    workers: int | None = None,
    max_carrier_offset: float = MAX_CFO,
    **options: Any,
) -> list[Reception]:
    """Every whole frame in `samples` [time, antenna], in order.

    The options are those of `uplink_receiver`: algorithm, iterations, damping, guard, rounds, reject_interference,
    turns, threads, workers, sample_rate and max_carrier_offset. Each frame has `start`, `llr` [S, K, N, B], and for
    each user `payloads`, `crc_ok` and `sinr_db`. Antennas that are lined up or left out are also logged as warnings.
    """
    if isinstance(samples, Frame):
        raise ValueError("receive takes the samples and then the frame")
    samples, frame = np.asarray(samples), checked_frame(frame)
    if samples.ndim != 2 or 0 < len(samples) < min(samples.shape[1], frame.length):
        raise ValueError(f"samples must be [time, antenna], not of shape {samples.shape}; transpose or reshape them")
    if samples.dtype.kind not in "iufc":
        raise ValueError(f"samples must be numbers, not {samples.dtype}")
    if unknown := options.keys() - set(Options._fields):
        name, known = min(unknown), (*Options._fields, "sample_rate", "workers", "max_carrier_offset")
        raise ValueError(f"receive has no option {name!r}.{suggestion(name, known) or ' It has ' + ', '.join(known)}")
    receiver = BurstReceiver(frame, samples.shape[1], Options(**options))
    finder, step = StreamSearch(frame, samples.shape[1], max_carrier_offset), max(_PIECE // samples.shape[1], 1)
    if sample_rate is not None:
        finder.state(real_number("sample_rate", sample_rate, least=1))

    def search() -> Iterator[list[Burst]]:
        for first in range(0, len(samples), step):
            yield finder.push(samples[first : first + step])
        yield finder.gap()

    job = functools.partial(receiver.receive, wanted=EVERYTHING)
    with ONE_BLAS_THREAD.held():
        heard = list(in_order(search(), receiver.pool(workers), job, receiver.is_serial))
    notices = AntennaNotices(frame)
    for reception in heard:
        for notice in notices.on_change(reception.antenna_delays, reception.antennas_left_out):
            logging.getLogger("xlmimo").warning(notice)
    return heard


def transmit(frame: Frame, payloads_or_bits: Sequence[Any] | np.ndarray) -> np.ndarray:
    """One frame's samples [time, user], whose data symbols have unit power.

    For each user give `frame.payload_bytes(user)` bytes if the frame has a code, or `frame.coded_bits(user)` bits
    that are sent as they are, or None for a user who stays silent.
    """
    frame = checked_frame(frame)
    given = payloads_or_bits
    if isinstance(given, str | bytes | bytearray) or not hasattr(given, "__len__") or len(given) != frame.num_users:
        raise ValueError(f"payloads_or_bits must be a list with an entry for each of the {frame.num_users} users")
    samples = np.zeros((frame.length, frame.num_users), np.complex64)
    for user, own in enumerate(given):
        if own is not None:
            samples[:, user] = modulate(frame, user, _bits_of(frame, user, own))
    return samples


def _bits_of(frame: Frame, user: int, given: Any) -> np.ndarray:
    is_bytes = isinstance(given, bytes | bytearray | memoryview)
    values = np.frombuffer(given, np.uint8) if is_bytes else np.asarray(given)
    size = None if frame.code_rate is None else frame.payload_bytes(user)
    if not is_bytes and values.shape == (frame.coded_bits(user),) and np.isin(values, (0, 1)).all():
        return values
    if values.shape == (size,) and values.dtype.kind in "iu" and (values == values.astype(np.uint8)).all():
        return _codec(frame).encode(user, values.astype(np.uint8))
    payload = "the frame has no code_rate, so no payload" if size is None else f"or a payload of {size} bytes"
    found = f"{len(values)} bytes" if is_bytes else f"{values.dtype} of shape {values.shape}"
    raise ValueError(f"user {user} sends {frame.coded_bits(user)} bits of 0 or 1 ({payload}), not {found}")
