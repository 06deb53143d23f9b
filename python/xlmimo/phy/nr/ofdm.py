"""Slots between the resource grid and samples (TS 38.211 clauses 5.3.1 and 5.4). The FFT is unitary."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from ..checks import numbers, whole_number
from .carrier import SYMBOLS_PER_SLOT, Carrier


class SlotWindows(NamedTuple):
    """Element [l, k] of a grid is bin `bins[k]` of the FFT from sample `starts[l]`, times both corrections."""

    starts: np.ndarray  # [14], from the start of the slot
    bins: np.ndarray  # [subcarrier]
    symbol_correction: np.ndarray  # [14]: undoes the transmitter's phase compensation
    subcarrier_correction: np.ndarray  # [subcarrier]: undoes the windows' advance


def slot_windows(carrier: Carrier, slot_number: int, advance: int = 0) -> SlotWindows:
    """The FFT windows, begun `advance` samples before the prefixes end so that early UEs stay within them."""
    advance = whole_number("advance", advance, 0, carrier.fft_size * 9 // 128)
    return _windows(carrier, carrier.slot_in_frame(slot_number) % carrier.slots_per_subframe, advance)


@functools.lru_cache(maxsize=64)
def _windows(carrier: Carrier, slot_in_subframe: int, advance: int) -> SlotWindows:
    symbols = SYMBOLS_PER_SLOT * slot_in_subframe + np.arange(SYMBOLS_PER_SLOT)
    prefix_ends = np.array([carrier.symbol_start(symbol + 1) for symbol in symbols]) - carrier.fft_size
    cycles = prefix_ends * carrier.carrier_frequency_hz % carrier.sample_rate / carrier.sample_rate
    frequencies = np.arange(carrier.num_subcarriers) - carrier.num_subcarriers // 2
    windows = SlotWindows(
        prefix_ends - carrier.slot_start(slot_in_subframe) - advance,
        frequencies % carrier.fft_size,
        np.exp(2j * np.pi * cycles).astype(np.complex64),
        np.exp(2j * np.pi * frequencies * advance / carrier.fft_size).astype(np.complex64),
    )
    for array in windows:
        array.flags.writeable = False
    return windows


def pusch_modulate(carrier: Carrier, grid: ArrayLike, slot_number: int) -> np.ndarray:
    """A grid [port, 14, subcarrier] to the slot's complex64 samples [time, port]."""
    grid, size, half = numbers("grid", grid, np.complex64), carrier.fft_size, carrier.num_subcarriers // 2
    if grid.shape[1:] != (SYMBOLS_PER_SLOT, 2 * half):
        raise ValueError(f"grid must be [port, {SYMBOLS_PER_SLOT}, {2 * half} subcarriers], not of shape {grid.shape}")
    windows = slot_windows(carrier, slot_number)
    spectra = np.zeros((len(grid), SYMBOLS_PER_SLOT, size), np.complex64)
    compensation = windows.symbol_correction.conj()[:, None]
    spectra[..., size - half :], spectra[..., :half] = grid[..., :half] * compensation, grid[..., half:] * compensation
    bodies = scipy.fft.ifft(spectra, norm="ortho", overwrite_x=True)
    samples, done = np.empty((carrier.slot_length(slot_number), len(grid)), np.complex64), 0
    for symbol, start in enumerate(windows.starts):
        samples[done:start] = bodies[:, symbol, size - (start - done) :].T
        samples[start : start + size], done = bodies[:, symbol].T, start + size
    return samples


def pusch_demodulate(carrier: Carrier, samples: ArrayLike, slot_number: int, advance: int = 0) -> np.ndarray:
    """Samples [time, antenna] from the slot's start to its grid [antenna, 14, subcarrier].

    Each FFT begins `advance` samples before its prefix ends, which leaves the grid of a punctual UE as it is.
    """
    samples, windows = numbers("samples", samples, np.complex64), slot_windows(carrier, slot_number, advance)
    needed = windows.starts[-1] + carrier.fft_size
    if samples.ndim != 2 or len(samples) < needed:
        raise ValueError(f"samples must be [time, antenna] and at least {needed} long, not of shape {samples.shape}")
    bodies = np.stack([samples[start : start + carrier.fft_size].T for start in windows.starts], axis=1)
    grid = scipy.fft.fft(bodies, norm="ortho", overwrite_x=True).take(windows.bins, axis=2)
    grid *= windows.symbol_correction[:, None] * windows.subcarrier_correction
    return grid
