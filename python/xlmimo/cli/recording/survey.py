"""What can be measured of a recording with no frame: its power over time, and a close look at its loudest stretch."""

from functools import cached_property

import numpy as np
import scipy.fft
import scipy.special

from ...files.capture import Capture
from ...phy.samples.correlations import antenna_delays, symbol_period

_READ_VALUES = 1 << 25  # Of all antennas. A longer recording is looked at in evenly spaced pieces.
_STRETCH_VALUES, _LEAST_STRETCH, _MOST_STRETCH = 1 << 20, 1 << 11, 1 << 17
_POINTS, _LEAST_BLOCK = 2048, 64
_MOST_BINS, _LEAST_AVERAGES = 1024, 8
_BURST_DB = 3.0
_TINY = 1e-90


class Survey:
    """Powers are relative to full scale, and are of the stretch unless they say otherwise."""

    def __init__(self, capture: Capture) -> None:
        self.capture = capture
        total, antennas = capture.num_samples, capture.num_antennas
        self.spacing = min(max(-(-total // _POINTS), _LEAST_BLOCK), total)
        self.block = min(self.spacing, max(_READ_VALUES // _POINTS // antennas, _LEAST_BLOCK))
        self.times = np.arange(0, total - self.block + 1, self.spacing)
        # The power of the mean antenna at each of `times`, without DC.
        self.envelope = np.array([_sound(capture.read(at, at + self.block)).var(axis=0).mean() for at in self.times])
        length = min(max(_STRETCH_VALUES // antennas, _LEAST_STRETCH), _MOST_STRETCH, total)
        energy = np.convolve(self.envelope, np.ones(min(max(length // self.spacing, 1), len(self.times))), "valid")
        start = min(int(self.times[np.argmax(energy >= 0.9 * energy.max())]), total - length)
        self.stretch = range(start, start + length)

    @cached_property
    def _as_read(self) -> np.ndarray:
        return self.capture.read(self.stretch.start, self.stretch.stop)

    @cached_property
    def samples(self) -> np.ndarray:
        return _sound(self._as_read)

    @cached_property
    def not_finite(self) -> np.ndarray:
        """Each antenna's share of samples that are NaN or infinite."""
        return 1 - np.isfinite(self._as_read).mean(axis=0)

    @cached_property
    def power(self) -> np.ndarray:
        """Of each antenna, without its DC."""
        return self.samples.var(axis=0)

    @cached_property
    def dc(self) -> np.ndarray:
        return np.abs(self.samples.mean(axis=0)) ** 2

    @cached_property
    def clipped(self) -> np.ndarray:
        """Each antenna's share of I and Q values that pile up at its highest or lowest."""
        parts = np.stack([self.samples.real, self.samples.imag])
        low, high = parts.min(axis=1, keepdims=True), parts.max(axis=1, keepdims=True)
        inside = np.minimum(parts - low, high - parts) / np.maximum(high - low, _TINY)
        at_end, near_end = (np.count_nonzero(inside <= limit, axis=(0, 1)) for limit in (1e-6, 0.01))
        # Two values are at the ends in any case, and a tone lingers near them.
        piled = (at_end > 20) & (2 * at_end > near_end) & (high > low).all(axis=(0, 1)) & (self.steps > 16)
        return np.where(piled, at_end / (2 * len(self.samples)), 0.0)

    @cached_property
    def steps(self) -> np.ndarray:
        """How many different values each antenna's I takes."""
        return 1 + np.count_nonzero(np.diff(np.sort(self.samples.real, axis=0), axis=0), axis=0)

    @cached_property
    def delays(self) -> np.ndarray:
        """Against the others, in samples; NaN for an antenna that has nothing in common with them."""
        # The reference may itself be the odd one, so three are tried, of middling power first.
        by_power = np.argsort(self.power)
        references = dict.fromkeys(by_power[[len(by_power) // 2, -1, len(by_power) // 4]].tolist())
        best = np.full(len(by_power), np.nan)
        for reference in references:
            if np.isnan(best).mean() > 0.5:
                best = min(best, antenna_delays(self.samples, reference), key=lambda found: np.isnan(found).sum())
        return best

    @cached_property
    def period(self) -> float | None:
        """The FFT size of an OFDM signal, in this recording's samples."""
        return symbol_period(self.samples)

    @cached_property
    def spectra(self) -> np.ndarray:
        return self.spectra_in(min(_MOST_BINS, 1 << max(len(self.samples) // _LEAST_AVERAGES, 1).bit_length() - 1))

    def spectra_in(self, size: int) -> np.ndarray:
        """[window, bin] of the mean antenna, lowest frequency first; a window's bins add up to its power."""
        taper = np.hanning(size + 2)[1:-1, None]
        windows = self.samples[: len(self.samples) // size * size].reshape(-1, size, self.samples.shape[1])
        power = np.abs(scipy.fft.fft(windows * taper, axis=1)) ** 2 / (size * np.sum(taper**2))
        return scipy.fft.fftshift(power.mean(axis=2), axes=1)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """Of the bins of `spectra`, in cycles a sample."""
        return scipy.fft.fftshift(scipy.fft.fftfreq(self.spectra.shape[1]))

    @cached_property
    def num_bursts(self) -> int:
        """How often the power rises clear of the quiet between bursts."""
        quiet, loud = np.quantile(self.envelope, 0.02), self.envelope.max()
        level = self.spectra.mean(axis=0)[np.abs(self.frequencies) > 2 / len(self.frequencies)]
        # A block of steady noise has a gamma law, with fewer degrees of freedom the narrower its band is.
        freedom = max(self.block * level.sum() ** 2 / (len(level) * np.sum(level**2) + _TINY), 1)
        low, high = scipy.special.gammaincinv(freedom, [0.02, 1 - 1e-8])
        if loud <= quiet * max(10 ** (_BURST_DB / 10), high / low):
            return 0
        quiet = max(quiet, 1e-4 * loud)
        height = np.log(np.maximum(self.envelope, quiet) / quiet) / np.log(loud / quiet)
        # What lies between the two levels neither begins a burst nor ends one.
        on = height[(height < 0.25) | (height > 0.55)] > 0.55
        return int(np.count_nonzero(np.diff(on.astype(int), prepend=0) == 1))

    @property
    def burst_db(self) -> float:
        """How far the bursts stand over the quiet between them; 0 if there are none."""
        if not self.num_bursts:
            return 0.0
        quiet, loud = np.quantile(self.envelope, 0.02), self.envelope.max()
        return float(10 * np.log10(np.median(self.envelope[self.envelope > loud / 2]) / max(quiet, 1e-6 * loud)))


def decibels(power: np.ndarray) -> np.ndarray:
    """NaN for no power at all."""
    return 10 * np.log10(np.where(power > 0, power, np.nan))


def _sound(samples: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(samples), samples, 0).astype(np.complex128)
