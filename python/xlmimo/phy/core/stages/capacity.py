"""Whether a user's channel could carry its transport block at all."""

import math

import numpy as np

from ...coding.agreement import information_bound
from ...simd.jit import inner_kernel
from ...simd.structs import reshaped
from ...simd.vectors import WIDTH, broadcast, lane_sum, load, load_complex, log, power, store
from ..arena import Arena, zeros
from ..slot import Group, Layer, User


@inner_kernel
def is_hopeless(arena: Arena, group: Group, user: User) -> bool:
    """Whether its mutual information is under its rate, by a bound that no later step can beat.

    The bound is Shannon's, with all the other layers cancelled and the channel known. A short block may do better by
    chance, so one standard deviation of the information is allowed for: at most log2(e) bits on each element. These
    codes need 1 to 3 dB more than that bound.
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
    snr, error, nats = zeros(arena, mask.shape[1], np.float32), 0.0, broadcast(0.0)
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
    for lane in range(layer.first_lane, layer.end_lane, WIDTH):
        elements = broadcast(0.0)
        for row in rows:
            elements += load(mask, (row, lane))
        nats += elements * log(1.0 + (load(snr, (lane,)) + error) * group.noise_margin)
    arena.top = top
    return lane_sum(nats) / math.log(2)
