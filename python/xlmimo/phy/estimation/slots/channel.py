"""A slot's channel as modes in time, and what it makes of known symbols.

Layer n in symbol s has the channel exp(j rates[n] s) times the sum over modes d of shapes[n, d, s] modes[n, d].
"""

from typing import NamedTuple

import numpy as np

from ...simd.jit import inline, lean_kernel
from ...simd.planes import aligned_zeros
from ...simd.vectors import WIDTH, Vector, broadcast, load, load_complex, multiply_add, store
from .time_modes import MAX_MODES


class SlotChannel(NamedTuple):
    modes: np.ndarray  # [N, mode, M, 2, P + WIDTH], zero off the layer's band
    counts: np.ndarray  # [N]: the modes in use
    shapes: np.ndarray  # [N, MAX_MODES, G]
    cfo: np.ndarray  # [N]: radians a symbol
    lanes: np.ndarray  # [N, 2]: the whole vectors that hold the layer's band


class KnownSymbols(NamedTuple):
    """What is known of the symbols sent: reference signals, and perhaps decisions."""

    rows: np.ndarray  # [R]
    values: np.ndarray  # [N, R, 2, P]


def empty_channel(lanes: np.ndarray, modes: int, antennas: int, symbols: int, width: int) -> SlotChannel:
    layers = len(lanes)
    planes = aligned_zeros(layers, modes, antennas, 2, width + WIDTH)
    shapes = np.zeros((layers, MAX_MODES, symbols))
    return SlotChannel(planes, np.zeros(layers, np.int64), shapes, np.zeros(layers), lanes)


@inline
def combined(modes: np.ndarray, count: int, weights: np.ndarray, antenna: int, lane: int) -> Vector:
    total = broadcast(0j)
    for mode in range(count):
        total = multiply_add(load_complex(modes, (mode, antenna, lane)), weights[mode], total)
    return total


@lean_kernel
def subtract(y: np.ndarray, known: KnownSymbols, channel: SlotChannel, out: np.ndarray) -> None:
    """The known rows of out [M, G, 2, P] become those of y, less what the known symbols gave."""
    for place in range(len(known.rows)):
        row = known.rows[place]
        for antenna in range(len(y)):
            for lane in range(0, y.shape[3], WIDTH):
                store(out, (antenna, row, lane), load_complex(y, (antenna, row, lane)))
        for layer in range(len(channel.cfo)):
            modes, count, weights = channel.modes[layer], channel.counts[layer], channel.shapes[layer, :, row]
            angle = channel.cfo[layer] * row
            rotation = complex(-np.cos(angle), -np.sin(angle))
            for lane in range(channel.lanes[layer, 0], channel.lanes[layer, 1], WIDTH):
                sent = load_complex(known.values, (layer, place, lane)) * rotation
                for antenna in range(len(y)):
                    at, h = (antenna, row, lane), combined(modes, count, weights, antenna, lane)
                    store(out, at, multiply_add(h, sent, load_complex(out, at)))


@lean_kernel
def fill_tiles(
    channel: SlotChannel,
    rows: np.ndarray,
    spans: np.ndarray,
    data_mask: np.ndarray,
    gains: np.ndarray,
    rotates: bool,
    weights: np.ndarray,
    h: np.ndarray,
) -> None:
    """h [J, N, M, 2, P]: the mean channel of each tile times `gains` [N], and zero where the layer has no data."""
    for item in range(h.shape[0] * h.shape[1]):
        tile, layer = divmod(item, h.shape[1])
        own, modes, count = rows[spans[tile] : spans[tile + 1]], channel.modes[layer], channel.counts[layer]
        middle = 0.0
        for mode in range(count):
            weights[mode] = middle = 0.0
            for place in range(len(own)):
                weights[mode] += channel.shapes[layer, mode, own[place]] * gains[layer] / len(own)
                middle += own[place] / len(own)
        angle = channel.cfo[layer] * middle * rotates
        rotation = complex(np.cos(angle), np.sin(angle))
        for antenna in range(h.shape[2]):
            for lane in range(0, h.shape[4], WIDTH):
                factor = load(data_mask, (layer, spans[tile], lane)) * rotation
                store(h, (tile, layer, antenna, lane), combined(modes, count, weights, antenna, lane) * factor)
