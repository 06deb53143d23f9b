"""From a user's bits to a frame's samples, and from a received burst to its grid of symbols."""

import functools

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from ...checks import whole_number
from .frame import Frame

_CHUNK = 1 << 16  # Samples that are transformed at once, so that they stay in the cache.


def backoff(prefix: int) -> int:
    """How far an FFT window starts inside its prefix. Timing marks the mean delay, and some paths come before it."""
    return 3 * prefix // 8


def grid_shape(frame: Frame) -> tuple[int, int]:
    """Symbols (every training repeat, then the data) and used bins (data, then pilots)."""
    return frame.num_slots * frame.training_repeats + frame.data_symbols, len(frame.used_indices)


def cyclic_stretches(frame: Frame) -> np.ndarray:
    """Rows [first, end) of the samples that come again one FFT later: in each used slot, then in each data symbol."""
    slots = np.unique(frame.slots) * frame.slot_length
    symbols = frame.training_length + np.arange(frame.data_symbols) * frame.symbol_length
    rows = [np.c_[slots, slots + frame.slot_length - frame.fft_size], np.c_[symbols, symbols + frame.prefix]]
    return np.concatenate(rows).astype(np.int64)


def window_starts(frame: Frame) -> np.ndarray:
    """Where in a burst the FFT window of each symbol of the grid starts."""
    repeats = np.arange(frame.training_repeats) * frame.fft_size + frame.training_prefix
    training = np.arange(frame.num_slots)[:, None] * frame.slot_length + repeats - backoff(frame.training_prefix)
    data = frame.training_length + np.arange(frame.data_symbols) * frame.symbol_length + frame.prefix
    return np.concatenate([training.ravel(), data - backoff(frame.prefix)])


def transmit_gain(frame: Frame) -> float:
    """The factor on every bin that gives the data symbols' samples unit power."""
    return float(np.sqrt(frame.fft_size / len(frame.used_indices)))


def modulate(frame: Frame, user: int, bits: ArrayLike) -> np.ndarray:
    """One user's bits [..., coded_bits] to samples [..., length]."""
    bits, count = np.asarray(bits), frame.coded_bits(user)
    if bits.shape[-1:] != (count,):
        raise ValueError(f"bits must end in an axis of the {count} that user {user} sends, not have shape {bits.shape}")
    symbols = frame.constellations[user].map(bits)
    return modulate_symbols(frame, user, symbols.reshape(*bits.shape[:-1], frame.data_symbols, frame.num_subcarriers))


def modulate_symbols(frame: Frame, user: int, symbols: ArrayLike) -> np.ndarray:
    """One user's data symbols [..., S, K] to samples [..., length], with its training and pilots."""
    user, symbols = whole_number("user", user, 0, frame.num_users - 1), np.asarray(symbols)
    if symbols.shape[-2:] != (frame.data_symbols, frame.num_subcarriers):
        raise ValueError(f"symbols must be [..., {frame.data_symbols}, {frame.num_subcarriers}], not {symbols.shape}")
    batch, size = symbols.shape[:-2], frame.fft_size
    spectra = np.zeros((*batch, 1 + frame.data_symbols, size), np.complex64)
    spectra[..., 0, frame.used_indices] = frame.training[user]
    spectra[..., 1:, frame.data_indices] = symbols
    spectra[..., 1:, frame.pilot_indices] = frame.pilots[:, :, user]
    spectra *= transmit_gain(frame)
    bodies = scipy.fft.ifft(spectra, norm="ortho", overwrite_x=True)

    samples = np.zeros((*batch, frame.length), np.complex64)
    slot = frame.slots[user] * frame.slot_length
    cyclic = (np.arange(frame.slot_length) - frame.training_prefix) % size
    samples[..., slot : slot + frame.slot_length] = bodies[..., 0, cyclic]
    data = np.concatenate([bodies[..., 1:, size - frame.prefix :], bodies[..., 1:, :]], axis=-1)
    samples[..., frame.training_length :] = data.reshape(*batch, frame.length - frame.training_length)
    return samples


def demodulate(frame: Frame, burst: ArrayLike) -> np.ndarray:
    """A burst [length, M] to its grid [G, U, M]. The transform is unitary, so noise keeps its variance."""
    burst = np.asarray(burst, order="C")
    if burst.ndim != 2 or len(burst) != frame.length:
        raise ValueError(f"burst must be [{frame.length} samples, antennas], not of shape {burst.shape}")
    rows, antennas = _window_rows(frame), burst.shape[1]
    step = max(_CHUNK // (frame.fft_size * antennas), 1)
    grid = np.empty((*grid_shape(frame), antennas), np.complex64)
    for first in range(0, len(rows), step):
        part = slice(first, first + step)
        windows = burst.take(rows[part], axis=0)
        spectra = scipy.fft.fft(windows.astype(np.complex64, copy=False), axis=1, norm="ortho", overwrite_x=True)
        spectra.take(frame.used_indices, axis=1, out=grid[part], mode="clip")
    return grid


@functools.lru_cache(maxsize=8)
def _window_rows(frame: Frame) -> np.ndarray:
    """[G, F]: each window's samples, in an order in which its early start leaves no phase slope."""
    starts = window_starts(frame)
    early = np.full(len(starts), backoff(frame.training_prefix))
    early[-frame.data_symbols :] = backoff(frame.prefix)
    return starts[:, None] + (np.arange(frame.fft_size) + early[:, None]) % frame.fft_size
