"""Finding steady tones under OFDM, and taking them out."""

import numpy as np
import scipy.fft

from ...kernels.jit import helper, kernel
from .frame import Frame

_PROMINENCE = 3.0  # A tone's line over the third highest of those in the subcarriers around it.
_PILOT_REACH = 3  # Subcarriers each side of a pilot in which it makes lines.
_NEIGHBOURS = 4
_SKIRT = 0.2
_MAX_ROUNDS, _MAX_TONES_A_ROUND = 4, 4
_LEAST_SYMBOLS = 4
_MAX_SAMPLES = 1 << 17


class ToneFinder:
    """A tone is a spectral line that stands over the subcarriers around it, and over any that the pilots make."""

    def __init__(self, frame: Frame) -> None:
        self._size, self._symbol_length = frame.fft_size, frame.symbol_length
        # Pseudo-random pilots make no lines. Others make them at most this much stronger than data.
        periodic = frame.pilot_values is not None
        self._pilots = frame.pilot_indices.astype(np.int64) if periodic else np.empty(0, np.int64)
        self._pilot_line = frame.data_symbols * float(np.max(np.abs(frame.pilots), initial=0)) ** 2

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
        excess, peaks = _prominent_lines(spectrum, self._size, self._symbol_length, self._pilots, self._pilot_line)
        standing = np.flatnonzero(excess > _PROMINENCE * (1 + 0.7 / samples.shape[1]))  # Fading adds peaks.
        # The skirts of a strong line may stand out too, and go when it does.
        standing = standing[excess[standing] > _SKIRT * excess.max()]
        strongest = standing[np.argsort(-excess[standing])[:_MAX_TONES_A_ROUND]]
        return [line_frequency(spectrum, peak) / length for peak in peaks[strongest]]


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


@kernel
def line_frequency(spectrum: np.ndarray, peak: int) -> float:
    """In bins, of a line in a spectrum [bin, antenna]: Jacobsen's estimate, the antennas combined along the peak."""
    below = at = above = complex(0, 0)
    for a in range(spectrum.shape[1]):
        weight = np.complex128(spectrum[peak, a]).conjugate()
        below += spectrum[peak - 1, a] * weight
        at += spectrum[peak, a] * weight
        above += spectrum[peak + 1 - len(spectrum), a] * weight
    bend = 2 * at - below - above
    offset = ((below - above) * bend.conjugate()).real / (bend.real**2 + bend.imag**2 + 1e-300)
    return peak + min(max(offset, -0.6), 0.6)


@helper
def _over_neighbours(power: np.ndarray, resolution: int, least: float) -> None:
    """Divide each line by the third highest of the peaks in the subcarriers around its own."""
    size = len(power) // resolution
    highest = np.zeros(size)
    for cell in range(size):
        for line in range(cell * resolution, (cell + 1) * resolution):
            highest[cell] = max(highest[cell], power[line])
    for cell in range(size):
        first = second = third = least
        for apart in range(-_NEIGHBOURS, _NEIGHBOURS + 1):
            other = highest[(cell + apart + size) % size] if apart else 0.0
            first, second, third = max(first, other), max(second, min(first, other)), max(third, min(second, other))
        for line in range(cell * resolution, (cell + 1) * resolution):
            power[line] /= third


@helper
def _discount_pilots(excess: np.ndarray, resolution: int, symbol_length: int, pilots: np.ndarray, most: float) -> None:
    """A pilot's lines have like ones near the other pilots, at the same turn from symbol to symbol; a tone's do not."""
    length = len(excess)
    turns = max(length // symbol_length, 1)
    seen = np.zeros((len(pilots), turns))
    reach = range(-_PILOT_REACH * resolution, _PILOT_REACH * resolution)
    for p in range(len(pilots)):
        for step in reach:
            line = (pilots[p] * resolution + step + length) % length
            turn = (line * symbol_length % length) * turns // length
            seen[p, turn] = max(seen[p, turn], excess[line])
    for p in range(len(pilots)):
        for step in reach:
            line = (pilots[p] * resolution + step + length) % length
            if excess[line] > _PROMINENCE:
                turn, like = (line * symbol_length % length) * turns // length, 0.0 if len(pilots) > 1 else most
                for other in range(len(pilots)):
                    for near in range(turn + turns - 1, turn + turns + 2):
                        like = max(like, seen[other, near % turns] if other != p else 0.0)
                excess[line] /= max(min(2 * like, most), 1.0)


@kernel
def _prominent_lines(
    spectrum: np.ndarray, size: int, symbol_length: int, pilots: np.ndarray, pilot_line: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each subcarrier whose highest line is a peak, how far that stands over those around it, and its bin."""
    length, antennas = spectrum.shape
    resolution = length // size
    power, excess = np.zeros(length), np.empty(length)
    for line in range(length):
        total = np.float32(0)
        for a in range(antennas):
            total += spectrum[line, a].real * spectrum[line, a].real + spectrum[line, a].imag * spectrum[line, a].imag
        power[line] = total
    for line in range(length):  # A tone between two bins is shared by them.
        excess[line] = power[line] + max(power[line - 1], power[line + 1 - length])
    _over_neighbours(excess, resolution, 1e-2 * length * antennas)  # Less does no harm to samples of unit power.
    _discount_pilots(excess, resolution, symbol_length, pilots, pilot_line)
    highest, peaks = np.zeros(size), np.zeros(size, np.int64)
    for cell in range(size):
        for line in range(cell * resolution, (cell + 1) * resolution):
            if excess[line] > highest[cell] and power[line] >= max(power[line - 1], power[line + 1 - length]):
                highest[cell], peaks[cell] = excess[line], line
    return highest, peaks
