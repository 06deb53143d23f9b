"""Whether a user's channel could carry its transport block at all."""

import math

from ...coding.agreement import information_bound
from ...simd.jit import inner_kernel
from ...simd.memory import load, load_complex, store
from ...simd.structs import reshaped
from ...simd.vectors import WIDTH, at_most, broadcast, lane_sum, log, power
from ..arena import Arena, zeros
from ..slot import Group, Layer, User

# By how much SNR these codes surely fall short of Shannon's bound: 0.5 dB up to QPSK, and 1 dB above it. For 10% block
# errors they need about twice that, and more on short blocks.
_QPSK_GAP, _QAM_GAP = 1.12, 1.26
# The most by which a better channel estimate is taken to raise the SNR: 2 dB. All of step 3 gains a little less.
_BETTER_ESTIMATE = 1.6


@inner_kernel
def is_hopeless(arena: Arena, group: Group, user: User) -> bool:
    """Whether its mutual information is under its rate, whatever the later steps gain.

    The bound is Shannon's, with the other layers cancelled and the channel better known. A short block may do better by
    chance, so one standard deviation of the information is allowed for: at most log2(e) bits on each element.
    """
    information, elements = information_bound(reshaped(user.block.held, (user.block.held.size,))), 0.0
    for layer in user.layers:
        if not layer.dtx:
            information += min(_capacity(arena, group, layer), layer.bits_per_symbol * layer.elements)
            elements += layer.elements
    return information + math.sqrt(elements) / math.log(2) < user.block.code.payload_bits


@inner_kernel
def _capacity(arena: Arena, group: Group, layer: Layer) -> float:
    """In bits, from each subcarrier's mean SNR over the slot after maximum ratio combining."""
    top, modes, mask, rows = arena.top, layer.modes, layer.data_mask, group.rows
    snr, error, nats = zeros(arena, mask.shape[1]), 0.0, broadcast(0.0)
    for row in rows:
        error += layer.error[row] * len(group.noise) / len(rows)
    for mode in range(layer.num_modes):
        share = 0.0
        for row in rows:
            share += layer.shapes[mode, row] ** 2 / len(rows)
        for antenna, noise in enumerate(group.noise):
            weight = broadcast(share / noise)
            for lane in range(layer.first_lane, layer.end_lane, WIDTH):
                store(snr, (lane,), load(snr, (lane,)) + power(load_complex(modes, (mode, antenna, lane))) * weight)
    scale = group.noise_margin / (_QAM_GAP if layer.bits_per_symbol > 2 else _QPSK_GAP)
    for lane in range(layer.first_lane, layer.end_lane, WIDTH):
        elements = broadcast(0.0)
        for row in rows:
            elements += load(mask, (row, lane))
        nats += elements * log(1.0 + at_most(load(snr, (lane,)) + error, load(snr, (lane,)) * _BETTER_ESTIMATE) * scale)
    arena.top = top
    return lane_sum(nats) / math.log(2)
