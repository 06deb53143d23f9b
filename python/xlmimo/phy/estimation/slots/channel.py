"""What a layer's channel, which is kept as modes in time, makes of known symbols."""

import numpy as np

from ...core.arena import Arena, empty
from ...core.slot import Group, Layer
from ...simd.jit import inner_kernel
from ...simd.memory import load_complex, store
from ...simd.products import combined, complex_sum, rotation_by
from ...simd.vectors import WIDTH, broadcast, conj, multiply_add


@inner_kernel
def subtract(arena: Arena, group: Group, out: np.ndarray) -> None:
    """The known rows of out [M, G, 2, P] become those of y, less what the known symbols gave."""
    top, y, rows, layers = arena.top, group.y, group.known_rows, group.layers
    weights = empty(arena, (len(layers), len(rows), len(layers[0].shapes)), np.complex64)
    for index, layer in enumerate(layers):
        for place, row in enumerate(rows):
            rotation = -rotation_by(layer.cfo * row)
            for mode in range(layer.num_modes):
                weights[index, place, mode] = layer.shapes[mode, row] * rotation
    # One antenna at a time, so that its modes and its rows stay in the first cache.
    for antenna in range(len(y)):
        for row in rows:
            for lane in range(0, y.shape[3], WIDTH):
                store(out, (antenna, row, lane), load_complex(y, (antenna, row, lane)))
        for index, layer in enumerate(layers):
            modes, count, known, end_lane = layer.modes, layer.num_modes, layer.known, layer.end_lane
            for place, row in enumerate(rows):
                own = weights[index, place]
                for lane in range(layer.first_lane, end_lane if count else 0, WIDTH):
                    at, h = (antenna, row, lane), combined(modes, count, own, antenna, lane)
                    store(out, at, multiply_add(h, load_complex(known, (row, lane)), load_complex(out, at)))
    arena.top = top


@inner_kernel
def lag_correlation(layer: Layer, noise: np.ndarray) -> complex:
    """Of neighbouring subcarriers in the first mode. Its angle gives the mean delay."""
    total, modes, end = broadcast(0j), layer.modes, layer.end
    for antenna in range(len(noise)):
        part = broadcast(0j)
        for lane in range(layer.first, end - 1, WIDTH):
            below = conj(load_complex(modes, (0, antenna, lane)))
            part = multiply_add(load_complex(modes, (0, antenna, lane + 1)), below, part)
        total += part * (1 / noise[antenna])
    return complex_sum(total)
