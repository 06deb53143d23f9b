"""Taking strong tones out of one window's spectrum, so that their skirts do not bury the training."""

import numpy as np

from ...simd.jit import helper, inline
from ...simd.memory import broadcast_complex, load_complex, store
from ...simd.vectors import (
    WIDTH,
    at_least,
    broadcast,
    conj,
    imag,
    lane_max,
    lane_numbers,
    lane_sum,
    phasor,
    power,
    where,
)

_MAX_NOTCHES = 3


@inline
def _offset_of_line(spectra: np.ndarray, size: int, peak: int) -> float:
    """Bins from `peak` to the tone: Jacobsen's estimate, with the antennas combined along the peak."""
    below = at = above = complex(0, 0)
    lower, upper = (peak + size - 1) % size, (peak + 1) % size
    for row in range(len(spectra)):
        weight = complex(spectra[row, 0, peak], -spectra[row, 1, peak])
        below += complex(spectra[row, 0, lower], spectra[row, 1, lower]) * weight
        at += weight.conjugate() * weight
        above += complex(spectra[row, 0, upper], spectra[row, 1, upper]) * weight
    bend = 2 * at - below - above
    offset = ((below - above) * bend.conjugate()).real / (bend.real**2 + bend.imag**2 + 1e-300)
    return min(max(offset, -0.6), 0.6) + (1e-6 if abs(offset) < 1e-6 else 0.0)


@helper
def notch_tones(spectra: np.ndarray, size: int, dc: int, dominant: float, powers: np.ndarray) -> None:
    """Spectra [antenna, 2, bin] go round the FFT's `size` bins at least once. DC stays in its own bin, at `dc`."""
    for _ in range(_MAX_NOTCHES):
        total = highest = broadcast(0.0)
        for lane in range(0, size, WIDTH):
            own, places = broadcast(0.0), lane_numbers() + lane
            for row in range(len(spectra)):
                own += power(load_complex(spectra, (row, lane)))
            own = where((places < size) & ~(places == dc), own, 0.0)
            store(powers, (lane,), own)
            total, highest = total + own, at_least(own, highest)
        if not lane_max(highest) > dominant * lane_sum(total):
            return
        peak = 0
        for place in range(size):
            peak = place if powers[place] > powers[peak] else peak
        offset = _offset_of_line(spectra, size, peak)
        # The tone's spectrum is 1 / (1 - z^2), for z the phasor of half its distance from a bin.
        at_peak = phasor(broadcast(np.pi * offset / size))
        for row in range(len(spectra)):
            amplitude = broadcast_complex(spectra, (row, peak)) * at_peak * imag(at_peak)
            for lane in range(0, spectra.shape[2], WIDTH):
                apart = lane_numbers() + (lane - peak)
                apart = where(apart > size / 2, apart - size, where(apart < -size / 2, apart + size, apart))
                half = phasor((offset - apart) * (np.pi / size))
                store(spectra, (row, lane), load_complex(spectra, (row, lane)) - amplitude * conj(half) / imag(half))
