"""Detection and decoding for a caller that has its own channel estimate, or its own LLRs."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..coding.payload import PayloadCodec
from ..coding.transport import DEFAULT_ITERATIONS
from ..detection.api import detect
from ..detection.arguments import DetectorSettings
from ..detection.llr import detect_llr, for_symbols
from ..detection.result import Detection
from ..modulation.constellation import per_user
from ..modulation.demapping import demap
from ..simd.jit import lean_kernel
from ..simd.transposition import as_rows, from_lanes, to_lanes
from ..simd.vectors import padded
from .arena import Arena, empty, with_arena
from .driver import iterate_with_decoder
from .fixed_grants import Allocation, Decoded
from .slot import SlotState
from .stages.decode import decode


class KnownChannelResult(NamedTuple):
    """The first two are the first turn's, which owe nothing to the code: axes [K, S, N] and [S, K, N, B]."""

    detection: Detection
    llr: np.ndarray
    payloads: list[bytes]
    ok: np.ndarray
    turns: int


def decode_llrs(llr: np.ndarray, allocation: Allocation, iterations: int | None = None) -> Decoded:
    """One frame's LLRs [symbol, N, B], at any scale. Here and below, the allocation is `in_one_row`."""

    def work(arena: Arena) -> Decoded:
        slot = _start(arena, llr, allocation, False)
        decode(slot, iterations or DEFAULT_ITERATIONS, False, 1)
        return allocation.decoded(slot, 1)[0]

    return with_arena(work)


def through_known_channel(
    y: np.ndarray,
    h: np.ndarray,
    noise_var: ArrayLike,
    settings: DetectorSettings,
    allocation: Allocation,
    turns: int = 1,
    phase: ArrayLike | None = None,
) -> KnownChannelResult:
    """The chain after the estimator, for a caller that has its own: y [K, S, M], h [K, M, N] and phase [K, S, N]."""
    gaussian = for_symbols(settings)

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

    def decode_in_turns(arena: Arena) -> KnownChannelResult:
        slot, taken = _start(arena, llr, allocation, True), 1
        (group,) = slot.groups

        def detect_again() -> None:
            nonlocal taken
            prior, taken = np.empty_like(llr), taken + 1
            from_lanes(group.prior, np.arange(llr[0, 0].size), prior.reshape(allocation.subcarriers, -1))
            _put(find_llrs(prior), allocation, group.llr)

        if decode(slot, DEFAULT_ITERATIONS, False, 1):
            iterate_with_decoder(slot, detect_again, turns, False, DEFAULT_ITERATIONS)
        return KnownChannelResult(detection, llr, *allocation.decoded(slot, 1)[0], taken)

    detection = equalise(None)
    llr = find_llrs(None, detection)
    if not allocation.codec:
        return KnownChannelResult(detection, llr, [], np.zeros(0, bool), 1)
    return with_arena(decode_in_turns)


def _start(arena: Arena, llr: np.ndarray, allocation: Allocation, is_true_to_scale: bool) -> SlotState:
    slot = allocation.plan(arena, 1, 6 * llr.nbytes)
    _make_room(slot, llr.shape[-1], is_true_to_scale, llr.any(axis=tuple(range(llr.ndim - 2))).any(axis=1))
    _put(llr, allocation, slot.groups[0].llr)
    return slot


def _put(llr: np.ndarray, allocation: Allocation, planes: np.ndarray) -> None:
    rows = as_rows(llr.reshape(allocation.subcarriers, -1), np.float32)
    to_lanes(rows, np.arange(rows.shape[1]), planes)


@lean_kernel
def _make_room(slot: SlotState, width: int, is_true_to_scale: bool, is_heard: np.ndarray) -> None:
    group = slot.groups[0]
    group.llr = empty(slot.arena, (1, len(group.users), 1, width, padded(group.subcarriers)))
    group.has_feedback = True  # There is nothing to measure before it has.
    for index, user in enumerate(group.users):
        user.block.trusts_scale, user.dtx = is_true_to_scale, not is_heard[index]


@functools.cache
def prepare_turns() -> None:
    """Compile or load the decoder's part of `through_known_channel`. These symbols are no codeword."""
    qpsk, y = per_user("qpsk", 1), np.exp(1j * np.arange(64) ** 2).reshape(1, -1, 1)
    allocation = Allocation.in_one_row(qpsk, y.size, PayloadCodec([2], y.size, 0.5))
    through_known_channel(y, np.ones((1, 1, 1)), 1.0, DetectorSettings(qpsk, "mf", None, None, True, 1), allocation, 2)
