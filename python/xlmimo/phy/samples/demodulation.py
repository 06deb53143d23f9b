"""OFDM demodulation for any waveform: DC and the carrier offset out, an FFT of each window, the used bins kept."""

from typing import NamedTuple

import numpy as np

from ..simd.fft import FftPlan, fft_plan, fft_work, transform_rows
from ..simd.jit import lean_kernel
from ..simd.planes import aligned_zeros, to_planes
from ..simd.vectors import (
    WIDTH,
    broadcast,
    broadcast_complex,
    lane_numbers,
    lane_sum,
    load_complex,
    padded,
    phasor,
    power,
    store,
)


class Windows(NamedTuple):
    starts: np.ndarray  # [G]: each symbol's first sample in the FFT, counted from the start of its frame or slot
    bins: np.ndarray  # [P]: the FFT index of each subcarrier of the grid
    factors: np.ndarray  # [G, 2, P], on each element
    plan: FftPlan


def make_windows(fft_size: int, starts: np.ndarray, early: np.ndarray, bins: np.ndarray) -> Windows:
    """Windows that start `early` [G] samples inside their prefix, which is made to leave no phase slope.

    The transform is unitary, so noise keeps its variance.
    """
    factors = np.exp(2j * np.pi * np.outer(early, bins) / fft_size) / np.sqrt(fft_size)
    indices = np.pad(bins % fft_size, (0, padded(len(bins)) - len(bins)))
    return Windows(starts.astype(np.int64), indices.astype(np.int64), to_planes(factors), fft_plan(fft_size))


def demodulate_windows(
    windows: Windows,
    samples: np.ndarray,
    firsts: np.ndarray,
    cfo: np.ndarray,
    dc: np.ndarray,
    gains: np.ndarray,
    grid: np.ndarray,
    energy: np.ndarray,
) -> None:
    """Fill `grid` [F, M, G, 2, P] from the frames that start at `firsts` [F] in samples [M, 2, T].

    `cfo` [F] is in subcarriers. Each antenna loses its `dc` [F, M] and is scaled by `gains` [F, M]. Up to WIDTH
    samples past a window's end are read, and ignored. `energy` [F, M, G] gets that of each row of the grid.
    """
    size = windows.plan.twiddles.shape[1]
    rows, spectra = aligned_zeros(WIDTH + 1, 2, padded(size)), aligned_zeros(WIDTH, 2, len(windows.bins))
    scratch = rows, spectra, np.empty((2, len(windows.starts)), np.float32), fft_work(size)
    _demodulate(windows, samples, firsts, cfo, dc, gains, grid, energy, *scratch)


@lean_kernel
def _demodulate(
    windows: Windows,
    samples: np.ndarray,
    firsts: np.ndarray,
    cfo: np.ndarray,
    dc: np.ndarray,
    gains: np.ndarray,
    grid: np.ndarray,
    energy: np.ndarray,
    rows: np.ndarray,
    spectra: np.ndarray,
    at_start: np.ndarray,
    work: np.ndarray,
) -> None:
    """The CFO's rotation is split: the last of `rows` has that within a window, and `at_start` that up to it."""
    size, symbols = windows.plan.twiddles.shape[1], len(windows.starts)
    count = len(samples) * symbols
    for frame in range(len(firsts)):
        step = -2 * np.pi * cfo[frame] / size
        for t in range(0, size, WIDTH):
            store(rows, (WIDTH, t), phasor((lane_numbers() + t) * step))
        for symbol in range(symbols):
            angle = step * windows.starts[symbol]
            at_start[0, symbol], at_start[1, symbol] = np.cos(angle), np.sin(angle)
        for first in range(0, count, WIDTH):
            for row in range(min(WIDTH, count - first)):
                antenna, symbol = divmod(np.uint32(first + row), np.uint32(symbols))
                start, offset = firsts[frame] + windows.starts[symbol], dc[frame, antenna]
                for t in range(0, size, WIDTH):
                    centred = load_complex(samples, (antenna, start + t)) - offset
                    store(rows, (row, t), centred * load_complex(rows, (WIDTH, t)))
            transform_rows(windows.plan, rows, windows.bins, work, spectra, np.int64(0))
            for row in range(min(WIDTH, count - first)):
                antenna, symbol = divmod(np.uint32(first + row), np.uint32(symbols))
                common = broadcast_complex(at_start, (symbol,)) * gains[frame, antenna]
                total = broadcast(0.0)
                for lane in range(0, len(windows.bins), WIDTH):
                    value = load_complex(spectra, (row, lane)) * load_complex(windows.factors, (symbol, lane))
                    value *= common
                    store(grid, (frame, antenna, symbol, lane), value)
                    total += power(value)
                energy[frame, antenna, symbol] = lane_sum(total)
