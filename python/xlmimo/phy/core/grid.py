"""What a waveform hands to the pipeline: a resource grid, and what its elements hold.

F frames or slots, M antennas, N users, G symbols of which S carry data, and U subcarriers, padded to P.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..coding.payload import PayloadCodec
from ..modulation.constellation import Constellation
from ..simd.jit import inner_kernel, lean_kernel
from ..simd.planes import to_planes
from ..simd.structs import reshaped
from .arena import clear

_LEAST_POWER = 1e-66  # The gain for any less would overflow single precision.


class ResourceGrid(NamedTuple):
    """A batch of frames, finite and at about unit power on each antenna. A symbol that is all zero was lost.

    The pipeline works on `values` in place.
    """

    values: np.ndarray  # [F, M, G, 2, P]
    scale: np.ndarray  # [F, M]: the amplitude that was divided out; zero for a dead antenna


def make_grid(values: np.ndarray) -> ResourceGrid:
    """From complex [F, G, U, M] at any scale."""
    planes = to_planes(values.transpose(0, 3, 1, 2))
    scale = np.empty(planes.shape[:2])
    for frame, own in zip(planes, scale, strict=True):
        normalise(frame, values.shape[2], own)
    return ResourceGrid(planes, scale)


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


@inner_kernel
def _energy(planes: np.ndarray) -> float:
    """In double precision, which holds the square of any single-precision number."""
    values, total = reshaped(planes, (planes.size,)), 0.0
    for place in range(len(values)):
        total += np.float64(values[place]) * np.float64(values[place])
    return total


@dataclass(frozen=True, eq=False)
class ReferenceSignals:
    """For each user, the elements whose values are known.

    Training comes on one or more occasions. On each, a user sends in C symbols, and any other user on the same
    subcarriers is orthogonal to it over those: slots, combs and cover codes are all this. Pilots lie among the data.
    """

    rows: np.ndarray  # [N, occasion, C]: symbols of the grid
    training: np.ndarray  # [N, C, U]: what is sent in them, zero off the user's own subcarriers
    repeats: np.ndarray  # [C] bool: whether everyone sends just what they did in the symbol before
    pilots: np.ndarray  # [N, S, pilot]


@dataclass(frozen=True, eq=False)
class Allocation:
    """Where the users' data lies: on the first `subcarriers` of the symbols `rows`. Pilots take the others."""

    rows: np.ndarray  # [S]
    subcarriers: int
    constellations: tuple[Constellation, ...]
    codec: PayloadCodec | None


@dataclass(frozen=True, eq=False)
class Band:
    """Subcarriers whose channel is smoothed as one."""

    fft_size: int
    frequencies: np.ndarray  # [U]: signed bin numbers


@dataclass(frozen=True, eq=False)
class FrameLayout(Band):
    """All that the pipeline knows of a waveform whose users all fill the frame. Times and delays are in samples."""

    times: np.ndarray  # [G]: the middle of each symbol
    symbol_length: int  # From one data symbol to the next.
    delays: tuple[float, float]  # The earliest and the latest at which a path may arrive.
    reference: ReferenceSignals
    allocation: Allocation

    @property
    def num_users(self) -> int:
        return len(self.allocation.constellations)
