"""How alike two antennas' samples are, and how far one lags the other. It needs no frame."""

import numpy as np
import scipy.fft


def coherence(reference: np.ndarray, others: np.ndarray, reach: int) -> np.ndarray:
    """The squared correlation [lag, antenna] of `others` [T, M] with `reference` [T], for lags from -reach to reach.

    At a positive lag the other antenna is late. Streams that share nothing give about 1 / T at each lag.
    """
    size = scipy.fft.next_fast_len(len(reference) + reach + 1)
    first, rest = _spectra(reference[:, None], size), _spectra(others, size)
    correlation = scipy.fft.ifft(rest * first.conj(), axis=0) * size
    return np.abs(correlation[np.arange(-reach, reach + 1)]) ** 2


def _spectra(samples: np.ndarray, size: int) -> np.ndarray:
    """Of unit energy, and with DC and tones cut down, since those are alike at every lag."""
    samples = np.where(np.isfinite(samples), samples, 0).astype(np.complex128)
    spectra = scipy.fft.fft(samples - samples.mean(axis=0), size, axis=0)
    power = np.abs(spectra) ** 2
    # 15 dB over the upper quartile: what is narrow and stronger than that is a line.
    spectra *= power <= 32 * np.quantile(power, 0.75, axis=0)
    return spectra / np.maximum(np.linalg.norm(spectra, axis=0), 1e-300)
