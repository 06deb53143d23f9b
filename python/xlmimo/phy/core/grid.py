"""Resource grids, and their levels.

F frames, M antennas, G symbols, and U subcarriers, padded to P.
"""

from typing import NamedTuple

import numpy as np

from ..simd.jit import inner_kernel, lean_kernel
from ..simd.planes import to_planes
from ..simd.products import energy_of
from ..simd.structs import reshaped
from ..simd.vectors import lane_sum
from .arena import clear

_LEAST_POWER = 1e-66  # The gain for any less would overflow single precision.


class ResourceGrid(NamedTuple):
    """A batch of frames, finite and at about unit power on each antenna. A symbol that is all zero was lost."""

    values: np.ndarray  # [F, M, G, 2, P]
    scale: np.ndarray  # [F, M]: the amplitude that was divided out; zero for a dead antenna
    energy: np.ndarray  # [F, M, G] float32: of each row of `values`


def make_grid(values: np.ndarray) -> ResourceGrid:
    """From complex [F, G, U, M] at any scale."""
    planes = to_planes(values.transpose(0, 3, 1, 2))
    grid = ResourceGrid(planes, np.empty(planes.shape[:2]), np.empty(planes.shape[:3], np.float32))
    for frame, scale, energy in zip(*grid, strict=True):
        normalise(frame, values.shape[2], scale)
        measure_energy(frame, energy)
    return grid


@lean_kernel
def normalise(y: np.ndarray, count: int, scale: np.ndarray) -> None:
    """Bring each antenna of y [M, G, 2, P] to unit power on its `count` subcarriers, by dividing out `scale` [M].

    NaN or infinity costs its symbol, or its antenna if that has them in most symbols.
    """
    antennas, symbols = y.shape[:2]
    for antenna in range(antennas):
        spoiled = 0
        for symbol in range(symbols):
            spoiled += not _energy(y[antenna, symbol]) < np.inf
        if 2 * spoiled > symbols:
            clear(y[antenna])
    clear(scale)
    for symbol in range(symbols):
        total = 0.0
        for antenna in range(antennas):
            total += _energy(y[antenna, symbol])
        for antenna in range(antennas):
            if not total < np.inf:
                clear(y[antenna, symbol])
            scale[antenna] += _energy(y[antenna, symbol]) / (symbols * count)
    for antenna in range(antennas):
        scale[antenna] = np.sqrt(scale[antenna]) if scale[antenna] > _LEAST_POWER else 0
        values, gain = reshaped(y[antenna], (y[antenna].size,)), np.float32(1 / scale[antenna] if scale[antenna] else 0)
        for place in range(len(values)):
            values[place] *= gain


@lean_kernel
def measure_energy(planes: np.ndarray, energy: np.ndarray) -> None:
    """Fill `energy` [A, B] with that of each row of planes [A, B, 2, P]."""
    for outer in range(len(planes)):
        for row in range(planes.shape[1]):
            energy[outer, row] = lane_sum(energy_of(planes[outer, row]))


@inner_kernel
def _energy(planes: np.ndarray) -> float:
    """In double precision, which holds the square of any single-precision number."""
    values, total = reshaped(planes, (planes.size,)), 0.0
    for place in range(len(values)):
        total += np.float64(values[place]) * np.float64(values[place])
    return total
