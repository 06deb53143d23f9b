"""Finding steady tones under OFDM, and taking them out."""

import numpy as np
import scipy.fft

from .frame import Frame
from .jit import kernel

_PROMINENCE = 4.0  # A tone's line over the second highest of those in the subcarriers around it.
_NEIGHBOURS = 4
_MAX_ROUNDS, _MAX_TONES_A_ROUND = 3, 4
_LEAST_SYMBOLS = 4
_MAX_SAMPLES = 1 << 17


class ToneFinder:
    """A tone is a spectral line that stands over the subcarriers around it, and over any that the pilots make."""

    def __init__(self, frame: Frame) -> None:
        self._size = frame.fft_size
        self._prominence = np.full(frame.fft_size, _PROMINENCE)
        if frame.pilot_values is not None:
            line = frame.data_symbols * np.mean(np.abs(frame.pilots) ** 2, axis=(0, 2))
            for index, strength in zip(frame.pilot_indices, line, strict=True):
                apart = np.abs((np.arange(self._size) - index + self._size // 2) % self._size - self._size // 2)
                # The carrier offset is not known yet, so the line may lie a subcarrier away.
                self._prominence += strength / np.maximum(np.pi * (apart - 1), 1) ** 2

    def remove(self, samples: np.ndarray) -> list[float]:
        """Take the tones out of `samples` [T, A] in place, and return their frequencies in turns a sample."""
        found: list[float] = []
        for _ in range(_MAX_ROUNDS):
            tones = [tone for tone in self._lines(samples) if _steady(samples, tone)]
            if not tones:
                break
            found += tones
            subtract_tones(samples, tones)
        return found

    def _lines(self, samples: np.ndarray) -> list[float]:
        resolution = min(len(samples), _MAX_SAMPLES) // self._size
        if resolution < _LEAST_SYMBOLS:
            return []
        while scipy.fft.next_fast_len(resolution, real=True) != resolution:
            resolution -= 1
        length = resolution * self._size
        spectrum = scipy.fft.fft(samples[:length], axis=0)
        excess, peaks = _peaks_by_subcarrier(spectrum, resolution)
        standing = np.flatnonzero(excess > self._prominence)
        strongest = standing[np.argsort(-excess[standing])[:_MAX_TONES_A_ROUND]]
        return [_between_bins(spectrum, peak) / length for peak in peaks[strongest]]


def subtract_tones(samples: np.ndarray, tones: list[float], known: np.ndarray | None = None) -> None:
    """Fit tones of the given frequencies at each antenna, to the `known` samples, and subtract them in place."""
    # A constant is fitted with them: over a short stretch it is not orthogonal to a tone.
    waves = _waves(len(samples), [0.0, *tones])
    if known is None:
        fitted = np.linalg.pinv(waves.conj().T @ waves, 1e-4) @ (waves.conj().T @ samples)
        for first in range(0, len(samples), 4096):
            samples[first : first + 4096] -= waves[first : first + 4096] @ fitted
        return
    for antenna, mask in enumerate(known.T):
        seen = waves[mask]
        fitted = np.linalg.pinv(seen.conj().T @ seen, 1e-4) @ (seen.conj().T @ samples[mask, antenna])
        samples[mask, antenna] -= seen @ fitted


def _waves(count: int, tones: list[float]) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(np.arange(count), tones)).astype(np.complex64)


def _steady(samples: np.ndarray, tone: float) -> bool:
    """Training repeats make lines too, but only at one end of the frame."""
    wave, half = _waves(len(samples), [-tone])[:, 0], len(samples) // 2
    early, late = wave[:half] @ samples[:half], wave[half:] @ samples[half:]
    return bool(np.linalg.norm(early - late) < 0.6 * np.linalg.norm(early + late))


def _between_bins(spectrum: np.ndarray, peak: int) -> float:
    """Jacobsen's three-bin estimate, with the antennas combined along the peak."""
    below, at, above = spectrum[np.arange(peak - 1, peak + 2) % len(spectrum)] @ spectrum[peak].conj().astype(complex)
    return peak + float(np.clip(((below - above) / (2 * at - below - above)).real, -0.6, 0.6))


@kernel
def _peaks_by_subcarrier(spectrum: np.ndarray, resolution: int) -> tuple[np.ndarray, np.ndarray]:
    """For each subcarrier, how far its highest line stands over those around it, and that line's bin."""
    length = len(spectrum)
    size = length // resolution
    highest, peaks = np.zeros(size), np.zeros(size, np.int64)
    for cell in range(size):
        for step in range(resolution):
            line = cell * resolution + step - resolution // 2
            line += length if line < 0 else 0
            power = np.float32(0)
            for a in range(spectrum.shape[1]):
                power += (
                    spectrum[line, a].real * spectrum[line, a].real + spectrum[line, a].imag * spectrum[line, a].imag
                )
            if power > highest[cell]:
                highest[cell], peaks[cell] = power, line
    excess = np.zeros(size)
    floor = 1e-3 * length * spectrum.shape[1]  # Weaker lines do no harm to samples that once had unit power.
    for cell in range(size):
        first = second = 0.0
        for apart in range(-_NEIGHBOURS, _NEIGHBOURS + 1):
            other = highest[(cell + apart + size) % size] if apart else 0.0
            first, second = max(first, other), max(second, min(first, other))
        if highest[cell] >= max(highest[(cell + size - 1) % size], highest[(cell + 1) % size]):
            excess[cell] = highest[cell] / max(second, floor)
    return excess, peaks
