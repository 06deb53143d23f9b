"""From a user's bits to a frame's samples, and from a received burst to its grid of symbols."""

import functools

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from ..checks import whole_number
from ..core.arena import with_arena
from ..samples.demodulation import Windows, demodulate_windows, make_windows
from ..samples.stream import as_planes
from ..simd.planes import aligned_empty, from_planes
from ..simd.vectors import WIDTH
from .frame import Frame


def backoff(prefix: int) -> int:
    """How far an FFT window starts inside its prefix. Timing marks the mean delay, and some paths come before it."""
    return 3 * prefix // 8


def grid_shape(frame: Frame) -> tuple[int, int]:
    """Symbols (every repeat of every training slot, then the data) and used bins (data, then pilots)."""
    return frame.slot_starts.size * frame.training_repeats + frame.data_symbols, len(frame.used_indices)


def used_slots(frame: Frame) -> np.ndarray:
    return np.flatnonzero(frame.covers.any(axis=0))


def cyclic_stretches(frame: Frame) -> np.ndarray:
    """Rows [first, end) of the samples that come again one FFT later: in each used slot, then in each data symbol."""
    slots, symbols = frame.slot_starts[:, used_slots(frame)].ravel(), frame.symbol_starts
    in_slot = frame.training_prefix + (frame.training_repeats - 1) * frame.fft_size
    return np.concatenate([np.c_[slots, slots + in_slot], np.c_[symbols, symbols + frame.prefix]]).astype(np.int64)


def body_starts(frame: Frame) -> np.ndarray:
    """Where in a burst each symbol of the grid starts, after its prefix."""
    repeats = np.arange(frame.training_repeats) * frame.fft_size + frame.training_prefix
    return np.concatenate([(frame.slot_starts[..., None] + repeats).ravel(), frame.symbol_starts + frame.prefix])


@functools.lru_cache(maxsize=8)
def frame_windows(frame: Frame) -> Windows:
    early = np.full(grid_shape(frame)[0], backoff(frame.training_prefix))
    early[-frame.data_symbols :] = backoff(frame.prefix)
    return make_windows(frame.fft_size, body_starts(frame) - early, early, frame.used_indices)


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


def modulate_training(frame: Frame, user: int) -> np.ndarray:
    """The samples of one user's slot, from its prefix to its last repeat, before any cover."""
    spectrum = np.zeros(frame.fft_size, np.complex64)
    spectrum[frame.used_indices] = frame.training[user]
    body = scipy.fft.ifft(spectrum * np.float32(transmit_gain(frame)), norm="ortho")
    return body[np.arange(-frame.training_prefix, frame.training_repeats * frame.fft_size) % frame.fft_size]


def modulate_symbols(frame: Frame, user: int, symbols: ArrayLike) -> np.ndarray:
    """One user's data symbols [..., S, K] to samples [..., length], with its training and pilots."""
    user, symbols = whole_number("user", user, 0, frame.num_users - 1), np.asarray(symbols)
    if symbols.shape[-2:] != (frame.data_symbols, frame.num_subcarriers):
        raise ValueError(f"symbols must be [..., {frame.data_symbols}, {frame.num_subcarriers}], not {symbols.shape}")
    batch, size = symbols.shape[:-2], frame.fft_size
    spectra = np.zeros((*batch, frame.data_symbols, size), np.complex64)
    spectra[..., frame.data_indices] = symbols
    spectra[..., frame.pilot_indices] = frame.pilots[:, :, user]
    spectra *= transmit_gain(frame)
    bodies = scipy.fft.ifft(spectra, norm="ortho", overwrite_x=True)

    samples = np.zeros((*batch, frame.length), np.complex64)
    slot = modulate_training(frame, user)
    for index in np.flatnonzero(frame.covers[user]):
        for start in frame.slot_starts[:, index]:
            samples[..., start : start + slot.shape[-1]] = slot * frame.covers[user, index]
    data = np.concatenate([bodies[..., size - frame.prefix :], bodies], axis=-1)
    samples[..., frame.symbol_starts[:, None] + np.arange(data.shape[-1])] = data
    return samples


def demodulate(frame: Frame, burst: ArrayLike) -> np.ndarray:
    """A clean burst [length, M] to its grid [G, U, M]."""
    burst = np.asarray(burst)
    if burst.ndim != 2 or len(burst) != frame.length:
        raise ValueError(f"burst must be [{frame.length} samples, antennas], not of shape {burst.shape}")
    windows, antennas = frame_windows(frame), burst.shape[1]
    grid, energy = aligned_empty(antennas, *windows.factors.shape), aligned_empty(antennas, len(windows.starts))
    as_it_is = 0, 0.0, np.zeros(antennas, np.complex64), np.ones(antennas)
    with_arena(demodulate_windows, windows, as_planes(burst, WIDTH), *as_it_is, grid, energy)
    return np.ascontiguousarray(from_planes(grid, len(frame.used_indices)).transpose(1, 2, 0))
