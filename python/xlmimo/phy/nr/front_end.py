"""From a slot's samples, or from a caller's grid, to the planes that the pipeline takes."""

import functools
from typing import NamedTuple

import numpy as np

from ..core.grid import make_grid
from ..estimation.residual import powers
from ..samples.demodulation import Windows, demodulate_windows, make_windows
from ..samples.stream import as_planes
from ..simd.jit import lean_kernel
from ..simd.planes import aligned_empty, aligned_zeros, from_planes, to_planes
from ..simd.transposition import as_rows
from ..simd.vectors import WIDTH, load_interleaved, padded, store
from .carrier import SYMBOLS_PER_SLOT, Carrier
from .ofdm import slot_windows

_SAFE_POWERS = 1e-12, 1e12  # Within these, no product of the pipeline leaves single precision's range.
_FIRST = np.arange(1)


class Screened(NamedTuple):
    y: np.ndarray  # [M, G, 2, P], finite
    level: np.ndarray  # [M]: each antenna's mean power; zero for a dead one
    lost: tuple[int, ...]  # Symbols in which there is nothing.


def window_advance(carrier: Carrier) -> int:
    """A quarter of the prefix is left for early UEs, and the rest for late paths."""
    return carrier.fft_size * 9 // 512


def demodulate(carrier: Carrier, samples: np.ndarray, slot: int) -> np.ndarray:
    """Samples [T, M] to the carrier's planes [M, G, 2, P]."""
    windows, antennas = _windows(carrier, slot % carrier.slots_per_subframe), samples.shape[1]
    grid = aligned_empty(1, antennas, SYMBOLS_PER_SLOT, 2, len(windows.bins))
    planes = as_planes(samples[: windows.starts[-1] + carrier.fft_size], WIDTH)
    dc, gains = np.zeros((1, antennas), np.complex64), np.ones((1, antennas))
    demodulate_windows(windows, planes, np.zeros(1, np.int64), np.zeros(1), dc, gains, grid)
    return grid[0]


@functools.lru_cache(maxsize=16)
def _windows(carrier: Carrier, slot_in_subframe: int) -> Windows:
    own, count = slot_windows(carrier, slot_in_subframe, window_advance(carrier)), carrier.num_subcarriers
    early = np.full(SYMBOLS_PER_SLOT, window_advance(carrier))
    windows = make_windows(carrier.fft_size, own.starts, early, np.arange(count) - count // 2)
    return windows._replace(factors=to_planes(from_planes(windows.factors, count) * own.symbol_correction[:, None]))


def grid_planes(grid: np.ndarray) -> np.ndarray:
    """Complex [M, G, U] to planes."""
    planes = aligned_empty(*grid.shape[:2], 2, padded(grid.shape[2]))
    _split(as_rows(grid.reshape(-1, grid.shape[2]), np.complex64), planes.reshape(-1, *planes.shape[2:]))
    return planes


@lean_kernel
def _split(rows: np.ndarray, planes: np.ndarray) -> None:
    count = rows.shape[1] // 2
    for row in range(len(rows)):
        for lane in range(0, count - WIDTH + 1, WIDTH):
            store(planes, (row, lane), load_interleaved(rows, (row, 2 * lane)))
        for lane in range(count // WIDTH * WIDTH, planes.shape[2]):
            for part in range(2):
                planes[row, part, lane] = rows[row, 2 * lane + part] if lane < count else 0


def screen(planes: np.ndarray, count: int, band: range, dc: int | None) -> Screened:
    """A band of the planes of `count` subcarriers, without its subcarrier `dc`; in place if it is all of them."""
    y = planes
    if len(band) < count:
        y = aligned_zeros(*planes.shape[:3], padded(len(band)))
        y[..., : len(band)] = planes[..., band.start : band.stop]
    if dc is not None:
        y[..., dc] = 0
    level = np.empty(len(y))
    if _is_ordinary(powers(y[None], _FIRST)[0], len(band), level):
        return Screened(y, level, ())
    y = make_grid(from_planes(y, len(band)).transpose(1, 2, 0)[None]).values[0]
    power = powers(y[None], _FIRST)[0] / len(band)
    return Screened(y, power.mean(axis=1), tuple(np.flatnonzero(~power.any(axis=0)).tolist()))


@lean_kernel
def _is_ordinary(power: np.ndarray, count: int, level: np.ndarray) -> bool:
    """Whether every symbol's `power` [M, G], summed over `count` subcarriers, is safe. Fills in the mean `level`."""
    for antenna in range(len(power)):
        level[antenna] = 0
        for symbol in range(power.shape[1]):
            if not _SAFE_POWERS[0] < power[antenna, symbol] / count < _SAFE_POWERS[1]:
                return False
            level[antenna] += power[antenna, symbol] / (count * power.shape[1])
    return True
