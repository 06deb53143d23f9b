"""A Frame in the pipeline's terms."""

import numpy as np

from ..coding.payload import PayloadCodec
from ..core.fixed_grants import Allocation
from ..core.layout import FrameLayout, ReferenceSignals
from .frame import Frame
from .ofdm import backoff, body_starts


def frame_codec(frame: Frame) -> PayloadCodec:
    if frame.code_rate is None:
        raise ValueError("the frame has no code, so it carries no payload; give it a code_rate")
    widths = [constellation.bits_per_symbol for constellation in frame.constellations]
    return PayloadCodec(widths, frame.data_symbols * frame.num_subcarriers, frame.code_rate, frame.scrambling_ids)


def stream_allocation(frame: Frame) -> Allocation:
    """For a decoder that takes a coded frame's LLRs in the order sent."""
    return Allocation.in_one_row(frame.constellations, frame.data_symbols * frame.num_subcarriers, frame_codec(frame))


def frame_layout(frame: Frame, decode: bool = True) -> FrameLayout:
    """Without `decode` the allocation has no code, for a stage that does not need one."""
    times = body_starts(frame) + frame.fft_size / 2
    codec = frame_codec(frame) if decode and frame.code_rate is not None else None
    rows = np.arange(len(times) - frame.data_symbols, len(times), dtype=np.int64)
    # The prefix and as much again, since real paths outlast it.
    delays = -backoff(frame.prefix) - frame.prefix / 8, 2.0 * frame.prefix
    allocation = Allocation(rows, frame.num_subcarriers, frame.constellations, codec)
    return FrameLayout(
        frame.fft_size, frame.frequencies, times, frame.symbol_length, delays, _reference(frame), allocation
    )


def _reference(frame: Frame) -> ReferenceSignals:
    repeats, covered = frame.training_repeats, frame.training_covers is not None
    slots = np.tile(np.arange(frame.num_slots), (frame.num_users, 1)) if covered else frame.slots[:, None]
    first = (slots[..., None] * repeats + np.arange(repeats)).reshape(frame.num_users, 1, -1)
    rows = first + np.arange(frame.num_trainings)[:, None] * (frame.num_slots * repeats)
    factors = np.take_along_axis(frame.covers, slots, axis=1).repeat(repeats, axis=1)
    training = factors[..., None] * frame.training[:, None]
    is_repeat = np.arange(factors.shape[1]) % repeats > 0
    return ReferenceSignals(rows.astype(np.int64), training, is_repeat, frame.pilots.transpose(2, 0, 1))
