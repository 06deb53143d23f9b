"""A group's estimate as the detector takes it: over time tiles that are as long as its changes allow."""

import numpy as np

from ...core.arena import Arena, clear, empty
from ...core.slot import Group, Layer
from ...simd.jit import inner_kernel
from ...simd.memory import load, store
from ...simd.products import combined, rotation_by
from ...simd.vectors import WIDTH, absolute, at_least, broadcast, lane_sum
from ..time_modes import DOPPLERS, MAX_MODES

_LENGTHS = (14, 7, 4, 2, 1)  # In symbols.
_MOST_FLOATS = 1 << 27  # Of the tiles' channels: 512 MiB.


@inner_kernel
def make_tiles(arena: Arena, group: Group, tolerance: float) -> bool:
    """Give the group its `spans`, `h` and `noise_var`. Tiling adds up to `tolerance` times the noise.

    Gives whether `h` holds the layers' rotation. If not, that is left to the detector.
    """
    rows, layers, detected, (antennas, _, _, lanes) = group.rows, group.layers, group.detected, group.y.shape
    elements, changes = _survey_data(group, empty(arena, lanes))
    fading = rotating = 0.0  # The power over the noise of the channels' change in one symbol.
    for index in detected:
        layer = layers[index]
        fading += layer.elements / elements * layer.snr * DOPPLERS[layer.doppler] ** 2 / 2
        rotating += layer.elements / elements * layer.snr * layer.cfo**2
    spans, spreads = empty(arena, len(rows) + 1, np.int64), empty(arena, len(rows), np.float64)
    length, most = _LENGTHS[0], _MOST_FLOATS // (len(detected) * antennas * 2 * lanes)
    for shorter in _LENGTHS[1:]:
        if not fading * _cut_tiles(rows, changes, length, spans, spreads)[1] > tolerance:
            break
        if _cut_tiles(rows, changes, shorter, spans, spreads)[0] > most:
            break
        length = shorter
    count, worst = _cut_tiles(rows, changes, length, spans, spreads)
    rotates = (fading + rotating) * worst <= tolerance

    group.spans, group.h = spans[: count + 1], empty(arena, (1, count, len(detected), antennas, 2, lanes))
    group.noise_var, weights = empty(arena, (1, count, antennas)), empty(arena, MAX_MODES, np.complex64)
    for tile in range(count):
        own, error = rows[spans[tile] : spans[tile + 1]], (fading + rotating * rotates) * spreads[tile]
        for place, index in enumerate(detected):
            _fill_tile(layers[index], own, rotates, weights, group.h[0, tile, place])
        for layer in layers:
            for row in own:
                error += layer.elements / elements * layer.error[row] / len(own)
        for antenna in range(antennas):
            group.noise_var[0, tile, antenna] = (1 + error * group.error_shares[antenna]) * group.noise[antenna]
    return rotates


@inner_kernel
def _survey_data(group: Group, held: np.ndarray) -> tuple[float, int]:
    """How many elements hold any data; and a bit for each of `rows` in which they are not those of the row before."""
    rows, layers, elements, changes = group.rows, group.layers, broadcast(0.0), 0
    for place, row in enumerate(rows):
        before, differences = rows[max(place - 1, 0)], broadcast(0.0)
        for index, layer in enumerate(layers):
            mask = layer.data_mask
            for lane in range(0, len(held), WIDTH):
                own, so_far = load(mask, (row, lane)), load(held, (lane,)) if index else broadcast(0.0)
                differences += absolute(own - load(mask, (before, lane)))
                elements += at_least(own - so_far, 0.0)
                store(held, (lane,), at_least(own, so_far))
        changes |= (lane_sum(differences) > 0) << place
    return max(lane_sum(elements), 1.0), changes


@inner_kernel
def _cut_tiles(
    rows: np.ndarray, changes: int, length: int, spans: np.ndarray, spreads: np.ndarray
) -> tuple[int, float]:
    """Fill in `spans`, and the variance of the time in each tile. Gives their number, and the largest variance."""
    count, worst, total, squares, spans[0] = 0, 0.0, 0.0, 0.0, 0
    for place, row in enumerate(rows):
        total, squares = total + row, squares + row * row
        if place + 1 == len(rows) or changes >> place + 1 & 1 or rows[place + 1] // length != row // length:
            size = place + 1 - spans[count]
            spans[count + 1], spreads[count] = place + 1, squares / size - (total / size) ** 2
            count, worst, total, squares = count + 1, max(worst, spreads[count]), 0.0, 0.0
    return count, worst


@inner_kernel
def _fill_tile(layer: Layer, rows: np.ndarray, rotates: bool, weights: np.ndarray, h: np.ndarray) -> None:
    """h [M, 2, P] becomes the layer's mean channel in these symbols, and zero where the layer has no data."""
    modes, count, mask, middle = layer.modes, layer.num_modes, layer.data_mask[rows[0]], 0.0
    clear(weights)
    for row in rows:
        middle += row / len(rows)
    rotation = rotation_by(layer.cfo * middle * rotates) * (layer.amplitude / len(rows))
    for row in rows:
        for mode in range(count):
            weights[mode] += layer.shapes[mode, row] * rotation
    for antenna in range(len(h)):
        for lane in range(0, h.shape[2], WIDTH):
            store(h, (antenna, lane), combined(modes, count, weights, antenna, lane) * load(mask, (lane,)))
