"""OFDM demodulation for any waveform: DC and the carrier offset out, an FFT of each window, the used bins kept."""

from typing import NamedTuple

import numpy as np

from ..core.arena import Arena, empty, zeros
from ..simd.fft import FftPlan, fft_plan, transform_lanes
from ..simd.hints import one_vector_wide
from ..simd.jit import lean_kernel
from ..simd.memory import load, load_complex, store, transpose
from ..simd.planes import to_planes
from ..simd.products import rotation_by
from ..simd.vectors import WIDTH, lane_numbers, lane_sum, padded, phasor, power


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


@lean_kernel
def demodulate_windows(
    arena: Arena,
    windows: Windows,
    samples: np.ndarray,
    first: int,
    cfo: float,
    dc: np.ndarray,
    gains: np.ndarray,
    grid: np.ndarray,
    energy: np.ndarray,
) -> None:
    """Fill `grid` [M, G, 2, P], and each row's `energy`, from the frame that starts at `first` in samples [M, 2, T].

    `cfo` is in subcarriers. Each antenna loses its `dc` and is scaled by its gain. Up to WIDTH samples past a window's
    end are read, and ignored. Each lane of the FFT takes one antenna's symbol.
    """
    top, size, symbols, bins = arena.top, len(windows.plan.places), len(windows.starts), windows.bins
    work, tiles = one_vector_wide((empty(arena, (2 * padded(size), 2, WIDTH)), zeros(arena, (3, WIDTH, 2, WIDTH))))
    # The CFO's rotation is split into that within a window, and that up to its start.
    step, within, common = -2 * np.pi * cfo / size, empty(arena, (2, padded(size))), empty(arena, WIDTH, np.complex64)
    for t in range(0, size, WIDTH):
        store(within, (t,), phasor((lane_numbers() + t) * step))
    rows = empty(arena, (3, WIDTH), np.int64)
    antennas, places, starts = rows[0], rows[1], rows[2]
    for first_row in range(0, len(samples) * symbols, WIDTH):
        count = min(WIDTH, len(samples) * symbols - first_row)
        for row in range(count):
            antennas[row], places[row] = divmod(first_row + row, symbols)
            starts[row] = first + windows.starts[places[row]]
            common[row] = rotation_by(step * windows.starts[places[row]]) * gains[antennas[row]]
        for t in range(0, size, WIDTH):
            rotation = load_complex(within, (t,))
            for row in range(count):
                centred = load_complex(samples, (antennas[row], starts[row] + t)) - dc[np.uintp(antennas[row])]
                store(tiles, (0, row, 0), centred * rotation)
            for plane in range(2):
                transpose(tiles, (0, 0, plane, 0), 2 * WIDTH, work, (t, plane, 0), 2 * WIDTH)
        ahead = grid[antennas[0], places[0]]
        transform_lanes(windows.plan, work, np.intp(ahead.ctypes.data), count * ahead.nbytes)
        for lane in range(0, len(bins), WIDTH):
            for row in range(WIDTH):
                store(tiles, (1, row, 0), load_complex(work, (windows.plan.places[np.uintp(bins[lane + row])], 0)))
            for plane in range(2):
                transpose(tiles, (1, 0, plane, 0), 2 * WIDTH, tiles, (1, 0, plane, 0), 2 * WIDTH)
            for row in range(count):
                value = (
                    load_complex(tiles, (1, row, 0)) * load_complex(windows.factors, (places[row], lane)) * common[row]
                )
                store(grid, (antennas[row], places[row], lane), value)
                store(tiles, (2, row, 0, 0), power(value) + load(tiles, (2, row, 0, 0)) if lane else power(value))
        for row in range(count):
            energy[antennas[row], places[row]] = lane_sum(load(tiles, (2, row, 0, 0)))
    arena.top = top
