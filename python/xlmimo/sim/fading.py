"""A moving multipath channel applied to a slot's samples, at a cost that does not grow with the number of rays.

Rays that share a delay make one tap. Over a slot each ray's rotation is a short series of Chebyshev polynomials
(the Jacobi-Anger expansion), so each tap is too. Delays are exact, as phase ramps on the FFT of the whole slot.
"""

import functools
import math

import numpy as np
import scipy.fft
import scipy.special

from .paths import Paths, phasor_of_turns

_SERIES_ERROR = 1e-4  # In amplitude: 80 dB under the signal.


class FadingLink:
    """One transmit port's channel to every antenna, for blocks of `size` samples. Delays wrap round the block."""

    def __init__(self, paths: Paths, port: int, sample_rate: float, size: int) -> None:
        self._gains, self._doppler = np.ascontiguousarray(paths.gains[:, port]), paths.doppler[port]
        self.delays, taps = np.unique(paths.delays[port], return_inverse=True)
        self._in_tap = (taps[:, None] == np.arange(len(self.delays))).astype(np.float32)  # [ray, tap]
        self._sample_rate, self._size = sample_rate, size
        reach = np.pi * self._doppler * size / sample_rate  # Radians from the block's middle to its end.
        largest, terms = np.abs(reach).max(), 1
        while 2 * (largest / 2) ** terms / math.factorial(terms) > _SERIES_ERROR:
            terms += 1
        orders = np.arange(terms)
        series = np.where(orders, 2, 1) * 1j**orders * scipy.special.jv(orders, reach[:, None])
        self._series = (series[:, :, None] * self._in_tap[:, None]).astype(np.complex64)  # [ray, term, tap]

    def response(self, frequencies: np.ndarray, times: np.ndarray) -> np.ndarray:
        """[antenna, time, frequency], in seconds and in hertz from the carrier."""
        taps = (self._gains[:, None] * phasor_of_turns(np.outer(times, self._doppler) % 1)) @ self._in_tap
        return taps @ phasor_of_turns(-np.outer(self.delays, frequencies) % 1)

    def apply(self, spectrum: np.ndarray, start: float) -> np.ndarray:
        """The FFT of a block that begins at `start` seconds, to its samples [time, antenna]."""
        rays, terms, _ = self._series.shape
        middle = start + self._size / 2 / self._sample_rate
        weights = (self._gains * phasor_of_turns(self._doppler * middle % 1)) @ self._series.reshape(rays, -1)
        ramps = _delay_ramps(tuple(self.delays * self._sample_rate), self._size)
        delayed = scipy.fft.ifft(ramps * spectrum, overwrite_x=True)
        if terms > 1:
            delayed = (_chebyshev(terms, self._size) * delayed.view(np.float32)).view(np.complex64)
        return delayed.reshape(-1, self._size).T @ weights.T


@functools.lru_cache(maxsize=8)
def _delay_ramps(delays: tuple[float, ...], size: int) -> np.ndarray:
    """[delay, bin], for delays in samples."""
    return phasor_of_turns(-np.outer(delays, scipy.fft.fftfreq(size)) % 1)


@functools.lru_cache(maxsize=8)
def _chebyshev(terms: int, size: int) -> np.ndarray:
    """[term, 1, time], each value twice, for a sample's real and imaginary part."""
    values = np.polynomial.chebyshev.chebvander(2 * np.arange(size) / size - 1, terms - 1).T
    return np.repeat(values, 2, axis=1).astype(np.float32, order="C")[:, None]
