"""What correlation tells of samples whose frame is unknown: antennas' delays, and the length of an OFDM symbol."""

import numpy as np
import scipy.fft

_BEYOND_CHANCE = 40.0  # Over the median of a squared correlation, which chance passes once in 2^40 lags.
_LINE = 32.0  # Over a spectrum's upper quartile: a bin that is 15 dB stronger than that holds a tone.
_SHORTEST_SYMBOL = 12
_NEAR_PEAK, _CERTAIN = 0.15, 0.1  # A prefix of a quarter gives 0.04 of the true peak, which is at most 1.


def coherence(reference: np.ndarray, others: np.ndarray, reach: int) -> np.ndarray:
    """The squared correlation [lag, antenna] of `others` [T, M] with `reference` [T], for lags from -reach to reach.

    At a positive lag the other antenna is late. Streams that share nothing give about 1 / T at each lag.
    """
    size = scipy.fft.next_fast_len(len(reference) + reach + 1)
    first, rest = _spectra(reference[:, None], size), _spectra(others, size)
    correlation = scipy.fft.ifft(rest * first.conj(), axis=0) * size
    return np.abs(correlation[np.arange(-reach, reach + 1)]) ** 2


def antenna_delays(samples: np.ndarray, reference: int) -> np.ndarray:
    """Samples by which each antenna of [T, M] lags the array's median; NaN where it shares nothing with `reference`."""
    reach = len(samples) // 4
    found = coherence(samples[:, reference], samples, reach)
    score = found / _overlap(samples, samples[:, [reference]])[np.arange(-reach, reach + 1)]
    found = np.where(score > _BEYOND_CHANCE * np.median(score, axis=0), found, 0)
    # Where the users' parts nearly cancel, prefixes and shared training give peaks further out that are no delay.
    near = np.abs(np.arange(-reach, reach + 1))[:, None] <= _SHORTEST_SYMBOL
    in_step = (found * near).max(axis=0) > _NEAR_PEAK * found.max(axis=0)
    found *= near | ~in_step | (found.max(axis=0) > _CERTAIN)
    related = found.any(axis=0)
    if np.count_nonzero(related) < 2:
        return np.full(samples.shape[1], np.nan)
    delays = np.where(related, found.argmax(axis=0) - reach, np.nan)
    return delays - np.sort(delays[related])[(np.count_nonzero(related) - 1) // 2]


def symbol_period(samples: np.ndarray) -> float | None:
    """The shortest lag at which samples [T, M] repeat, as cyclic prefixes do after one FFT's length."""
    size = scipy.fft.next_fast_len(2 * len(samples))
    power = (np.abs(_spectra(samples, size)) ** 2).sum(axis=1)
    fit = np.abs(scipy.fft.ifft(power)[: len(samples) // 2]) ** 2
    if len(fit) < 4 * _SHORTEST_SYMBOL:
        return None
    tops = 1 + np.flatnonzero((fit[1:-1] >= fit[:-2]) & (fit[1:-1] > fit[2:]))
    score = fit / _overlap(samples, samples)[: len(fit)].mean(axis=1)
    tops = tops[(tops >= _SHORTEST_SYMBOL) & (score[tops] > _BEYOND_CHANCE * np.median(score))]
    # A narrow band and echoes give peaks too, but those fall away from lag 0 and do not stand alone.
    alone = [lag for lag in tops[np.argsort(-fit[tops])][:64] if fit[lag] > 6 * fit[lag * 5 // 8 : lag * 7 // 8].max()]
    if not alone:
        return None
    first = min(lag for lag in alone if fit[lag] > fit[alone[0]] / 4)
    lags = first + np.linspace(-0.6, 0.6, 25)
    turns = 2j * np.pi * scipy.fft.fftfreq(size)
    return float(lags[np.argmax([abs(power @ np.exp(turns * lag)) for lag in lags])])


def _overlap(samples: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """[lag, antenna], negative lags last: how chance scales a squared correlation; more where bursts meet."""
    size = scipy.fft.next_fast_len(2 * len(samples))
    later, earlier = (
        scipy.fft.rfft(np.abs(each - each.mean(axis=0)) ** 2, size, axis=0) for each in (samples, reference)
    )
    overlap = scipy.fft.irfft(later * earlier.conj(), size, axis=0)
    return overlap / np.maximum(overlap.max(axis=0), 1e-300) + 1e-3


def _spectra(samples: np.ndarray, size: int) -> np.ndarray:
    """Of unit energy, and without DC and tones, since those are alike at every lag."""
    samples = np.where(np.isfinite(samples), samples, 0).astype(np.complex128)
    spectra = scipy.fft.fft(samples - samples.mean(axis=0), size, axis=0)
    power = np.abs(spectra) ** 2
    # The quartile is taken in a 64th of the band at a time, so that a narrow signal in a wide recording is no tone.
    for part in np.array_split(np.arange(size), min(64, size)):
        spectra[part] *= power[part] <= _LINE * np.quantile(power[part], 0.75, axis=0)
    return spectra / np.maximum(np.linalg.norm(spectra, axis=0), 1e-300)
