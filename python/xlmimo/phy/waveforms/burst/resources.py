"""A Frame in the pipeline's terms."""

from ...coding.payload import PayloadCodec
from .frame import Frame


def frame_codec(frame: Frame) -> PayloadCodec:
    if frame.code_rate is None:
        raise ValueError("the frame has no code, so it carries no payload; give it a code_rate")
    widths = [constellation.bits_per_symbol for constellation in frame.constellations]
    return PayloadCodec(widths, frame.data_symbols * frame.num_subcarriers, frame.code_rate, frame.scrambling_ids)
