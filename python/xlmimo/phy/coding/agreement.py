"""Whether a transmission's LLRs are those of a given codeword.

A CRC that holds on a sum of transmissions, or that held on an earlier one, says nothing of the newest: it may carry
another block. Payloads that share much, such as padding or all but a counter, have codewords that correlate, so more is
asked. To refuse a repeat loses nothing, as its block has been delivered, and any sign of other bits will do. To refuse
a sum loses a block, so there a stretch that interference has spoiled must not count.

`corrected` LLRs are multiplied by the codeword's signs, and so are positive where they agree with it. The bits of each
code block are in the order of the circular buffer, before the bit interleaver.
"""

import math

import numpy as np

from ..core.arena import Arena, copy, empty, zeros
from ..simd.jit import helper, inline, inner_kernel
from ..simd.memory import load_lanes
from ..simd.vectors import WIDTH, Vector, absolute, at_least, at_most, broadcast, exp, lane_sum
from .decoder import TransportBlock, decode_transport, start_block
from .encoder import attach_crc, encode_pieces
from .min_sum import FAILED, PASSED
from .rate_matching import find_runs
from .segmentation import Segmentation, block_start

# Standard deviations. Unrelated bits correlate this well three times in 100,000, and a transmission that falls short of
# it holds about a dozen bits of information.
_SIGNIFICANT = 4.0

# Of the LLRs over each size, the share that may have the wrong sign. True LLRs over 6 have under 0.25%, and payloads
# that differ in one bit showed 5 to 13% in their parity bits. Short blocks get a few more, for chance.
_WRONG_SHARES, _BY_CHANCE = ((6.0, 0.01), (16.0, 0.0005)), 3

# The log-likelihood ratio for a stretch of other bits, and the scale at which LLRs are believed for it. True LLRs
# reach it once in 10^9 places, and the scale leaves room for a poor channel estimate.
_OTHER_BITS, _BELIEVED = 21.0, 0.7

_CLIP = 3.0  # So that one loud symbol does not outweigh the other thirteen.
# Standard deviations by which LLRs may contradict a code block that has passed. A false alarm costs only its decoding.
_SUSPICIOUS = 2.0
# The prior LLR of each bit of a similar payload. Of the values 2 to 8, this found the most payloads 1 or 16 bits away.
_SIMILAR_LLR = 4.0


@inner_kernel
def agrees_with_sum(arena: Arena, block: TransportBlock, unbiased: np.ndarray) -> bool:
    """Whether the newest transmission carries the bits that were decoded with the help of earlier ones.

    A channel that is estimated from the decoder's feedback makes any LLRs lean towards what was fed back, so
    `unbiased` are those from before that.
    """
    top, sent, corrected = arena.top, empty(arena, len(unbiased), np.uint8), empty(arena, len(unbiased))
    encode_pieces(arena, block.code, block.rv, block.bits, sent)
    _correct_signs(unbiased, sent, corrected)
    agrees = _correlates(corrected)
    _correct_signs(block.llr, sent, corrected)
    agrees = agrees and not _has_other_parity(arena, block, corrected)
    arena.top = top
    return agrees


@inner_kernel
def distrust_other_blocks(arena: Arena, block: TransportBlock, earlier_outcomes: np.ndarray) -> None:
    """Of the code blocks that passed in an earlier transmission, have those decoded again that this one contradicts."""
    top, code, sent = arena.top, block.code, empty(arena, 0, np.uint8)
    for index in range(code.num_blocks):
        if earlier_outcomes[index] != PASSED or block.outcomes[index] != PASSED:
            continue
        if not sent.size:
            sent = empty(arena, len(block.llr), np.uint8)
            encode_pieces(arena, code, block.rv, block.bits, sent)
        start, end = block_start(code, index), block_start(code, index + 1)
        corrected = empty(arena, end - start)
        _correct_signs(block.llr[start:end], sent[start:end], corrected)
        if _contradicts(corrected):
            block.outcomes[index] = FAILED
    arena.top = top


@helper
def _contradicts(corrected: np.ndarray) -> bool:
    """Whether the LLRs of the wrong sign weigh more than true LLRs would: a size s is wrong with odds of e^-s."""
    excess = variance = broadcast(0.0)
    for start in range(0, len(corrected), WIDTH):
        llr = load_lanes(corrected, (start,), 0, min(WIDTH, len(corrected) - start))
        expected = absolute(llr) * (1.0 - _certainty(llr)) * 0.5
        excess, variance = excess + at_least(-llr, 0.0) - expected, variance + expected * (absolute(llr) - expected)
    return lane_sum(excess) > _SUSPICIOUS * math.sqrt(lane_sum(variance))


@inner_kernel
def take_as_repeat(arena: Arena, block: TransportBlock, payload: np.ndarray, iterations: int) -> bool:
    """Whether a transmission that fails by itself repeats a `payload` that had passed. If so, its bits are set."""
    top, code, sent = arena.top, block.code, empty(arena, len(block.llr), np.uint8)
    pieces, corrected = empty(arena, len(block.bits), np.uint8), empty(arena, len(sent))
    attach_crc(code, payload, pieces)
    encode_pieces(arena, code, block.rv, pieces, sent)
    _correct_signs(block.llr, sent, corrected)
    repeats = _correlates(corrected) and not (_has_other_stretch(corrected) or _has_confident_errors(code, corrected))
    if repeats:
        # A payload that is nearly the same may look like a repeat too, and only the decoder can tell the two apart.
        # Payloads that are alike have CRCs and parity bits that are not, so those get no prior.
        near = start_block(arena, code, block.rv)
        near.llr = block.llr
        near.held = zeros(arena, (code.num_blocks, code.graph.num_columns * code.graph.size))
        for bit in range(len(payload)):
            near.held[divmod(bit, code.piece_bits)] = _SIMILAR_LLR if payload[bit] else -_SIMILAR_LLR
        copy(near.bits if decode_transport(arena, near, iterations, 0, corrected[:0]) else pieces, block.bits)
    arena.top = top
    return repeats


@inline
def _certainty(llr: Vector) -> Vector:
    """|tanh(LLR / 2)|."""
    odds = exp(-absolute(llr))
    return (1.0 - odds) / (1.0 + odds)


@inner_kernel
def information_bound(llr: np.ndarray) -> float:
    """At least the mutual information of these LLRs, in bits: that of one is at most tanh(LLR / 2) squared."""
    total = broadcast(0.0)
    for start in range(0, len(llr), WIDTH):
        certainty = _certainty(load_lanes(llr, (start,), 0, min(WIDTH, len(llr) - start)))
        total += certainty * certainty
    return lane_sum(total)


@inner_kernel
def _correct_signs(llr: np.ndarray, sent: np.ndarray, corrected: np.ndarray) -> None:
    for bit in range(len(llr)):
        corrected[bit] = llr[bit] if sent[bit] else -llr[bit]


@inner_kernel
def _correlates(corrected: np.ndarray) -> bool:
    """Whether the LLRs follow the codeword more closely than chance would. Their scale does not matter."""
    total = power = np.float32(0)
    for bit in range(len(corrected)):
        total, power = total + corrected[bit], power + corrected[bit] * corrected[bit]
    return total > _SIGNIFICANT * math.sqrt(power)


@inner_kernel
def _has_other_parity(arena: Arena, block: TransportBlock, corrected: np.ndarray) -> bool:
    """Whether some code block's parity bits are nearer to chance than to the codeword's.

    A few dozen other bits anywhere in a code block change half of them.
    """
    code = block.code
    for index in range(code.num_blocks):
        own = corrected[block_start(code, index) : block_start(code, index + 1)]
        runs, found, expected, power = find_runs(arena, code, block.rv, len(own)), 0.0, 0.0, 0.0
        for run in range(len(runs)):
            if runs[run, 0] >= code.block_bits:
                sums = _clipped_sums(own[runs[run, 1] : runs[run, 1] + runs[run, 2]])
                found, expected, power = found + sums[0], expected + sums[1], power + sums[2]
        if found < expected / 2 and expected - found > _SIGNIFICANT * math.sqrt(power):
            return True
    return False


@helper
def _clipped_sums(corrected: np.ndarray) -> tuple[float, float, float]:
    """Of the clipped LLRs: their sum, what it would be if they were true, and their power."""
    found = expected = power = broadcast(0.0)
    for start in range(0, len(corrected), WIDTH):
        llr = load_lanes(corrected, (start,), 0, min(WIDTH, len(corrected) - start))
        clipped = at_most(at_least(llr, -_CLIP), _CLIP)
        found, expected = found + clipped, expected + absolute(clipped) * _certainty(llr)
        power += clipped * clipped
    return lane_sum(found), lane_sum(expected), lane_sum(power)


@helper
def _has_other_stretch(corrected: np.ndarray) -> bool:
    """By Page's CUSUM test."""
    evidence = 0.0
    for bit in range(len(corrected)):
        against = -_BELIEVED * corrected[bit]
        evidence = max(evidence + max(against, 0) + math.log1p(math.exp(-abs(against))) - math.log(2), 0)
        if evidence > _OTHER_BITS:
            return True
    return False


@helper
def _has_confident_errors(code: Segmentation, corrected: np.ndarray) -> bool:
    for index in range(code.num_blocks):
        own = corrected[block_start(code, index) : block_start(code, index + 1)]
        for size, share in _WRONG_SHARES:
            wrong = confident = 0
            for bit in range(len(own)):
                wrong, confident = wrong + (own[bit] < -size), confident + (abs(own[bit]) > size)
            if wrong > _BY_CHANCE + share * confident:
                return True
    return False
