"""Detection and decoding in turns: what the code has learnt of each bit is the detector's next prior."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .checks import whole_number
from .coding.payload import Decoded, PayloadCodec
from .demapping import demap
from .detection.api import detect
from .detection.result import Detection

MAX_TURNS = 100


class Turns(NamedTuple):
    payloads: list[bytes]
    ok: np.ndarray
    turns: int
    # Both are the first turn's, which owe nothing to the code: axes [K, S, N] and [S, K, N, B].
    detection: Detection
    llr: np.ndarray


def decode_in_turns(
    y: np.ndarray,
    h: np.ndarray,
    noise_var: ArrayLike,
    constellations: Any,
    codec: PayloadCodec,
    turns: int = 3,
    *,
    phase: ArrayLike | None = None,
    **options: Any,
) -> Turns:
    """Decode a frame, `y` [S, K, M] through `h` [K, N, M], in at most `turns` rounds.

    `phase` is broadcast to [S, K, N], and `options` are those of `detect`. A user whose CRC holds is certain from
    then on. It ends early once every user that is heard at all has passed.
    """
    turns = whole_number("turns", turns, 1, MAX_TURNS)
    if phase is not None:
        phase = np.broadcast_to(phase, (*y.shape[:2], h.shape[1])).swapaxes(0, 1)

    def equalise(feedback: np.ndarray | None) -> tuple[Detection, np.ndarray]:
        prior = None if feedback is None else feedback.swapaxes(0, 1)
        found = detect(
            y.swapaxes(0, 1), h.swapaxes(1, 2), noise_var, constellations, prior=prior, phase=phase, **options
        )
        symbols, variance = found.symbols.swapaxes(0, 1), found.variance.swapaxes(0, 1)
        return found, demap(symbols, variance, constellations, prior=feedback, extrinsic=feedback is not None)

    detection, first_llr = equalise(None)
    llr, feedback = first_llr, np.zeros(first_llr.shape, np.float32)
    decoded: Decoded | None = None
    for turn in range(1, turns + 1):
        decoded = codec.refine(llr, decoded, feedback.reshape(-1, *llr.shape[2:]) if turn < turns else None)
        if turn == turns or not any(llr[:, :, user].any() for user in np.flatnonzero(~decoded.ok)):
            break
        llr = equalise(feedback)[1]
    assert decoded is not None
    return Turns(decoded.payloads, decoded.ok, turn, detection, first_llr)
