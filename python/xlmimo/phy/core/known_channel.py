"""Detection and decoding for a caller that has its own channel estimate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..coding.payload import Decoding, PayloadCodec
from ..detection.api import detect
from ..detection.arguments import DetectorSettings
from ..detection.llr import detect_llr, for_symbols
from ..detection.result import Detection
from ..modulation.demapping import demap
from .steps import iterate_with_decoder


class KnownChannelResult(NamedTuple):
    """The first two are the first turn's, which owe nothing to the code: axes [K, S, N] and [S, K, N, B]."""

    detection: Detection
    llr: np.ndarray
    payloads: list[bytes]
    ok: np.ndarray
    turns: int


def through_known_channel(
    y: np.ndarray,
    h: np.ndarray,
    noise_var: ArrayLike,
    settings: DetectorSettings,
    codec: PayloadCodec | None,
    turns: int = 1,
    phase: ArrayLike | None = None,
) -> KnownChannelResult:
    """The chain after the estimator, for a caller that has its own: y [K, S, M], h [K, M, N] and phase [K, S, N]."""
    taken, gaussian = 1, for_symbols(settings)

    def equalise(prior: np.ndarray | None) -> Detection:
        return detect(y, h, noise_var, *gaussian[:5], prior=prior, phase=phase, threads=settings.threads)

    def find_llrs(prior: np.ndarray | None, found: Detection | None = None) -> np.ndarray:
        known = None if prior is None else prior.swapaxes(0, 1)
        if gaussian != settings:
            llr = detect_llr(
                y, h, noise_var, *settings[:2], known, extrinsic=True, phase=phase, threads=settings.threads
            )
            return np.ascontiguousarray(llr.swapaxes(0, 1))
        found = found or equalise(known)
        symbols, variance = found.symbols.swapaxes(0, 1), found.variance.swapaxes(0, 1)
        return demap(symbols, variance, settings.constellations, prior=prior, extrinsic=prior is not None)

    def detect_again(_: np.ndarray, prior: np.ndarray) -> np.ndarray:
        nonlocal taken
        taken += 1
        return find_llrs(prior[0])[None]

    detection = equalise(None)
    llr = find_llrs(None, detection)
    if codec is None:
        return KnownChannelResult(detection, llr, [], np.zeros(0, bool), taken)
    decoding, only = Decoding(codec.in_stream_order, 1), np.arange(1)
    decoding.attempt(llr[None], only, None)
    if turns > 1:
        iterate_with_decoder(decoding, llr[None], only, llr.any(axis=(0, 1, 3))[None], detect_again, turns)
    return KnownChannelResult(detection, llr, decoding.payloads(0), decoding.ok[0], taken)
