"""Freeing samples of DC, tones, the carrier offset, and values that cannot be right."""

from typing import NamedTuple

import numpy as np

from ...kernels.jit import kernel
from .frame import Frame
from .ofdm import cyclic_stretches, window_starts
from .repair import repair
from .tones import subtract_tones

_LARGEST = 1e30
_GLITCH = 400.0  # Times the usual power: far beyond any peak of OFDM.
_DROPOUT = 16  # So many zeros in a row among data symbols are a recorder's padding, not a signal.
_ROUNDING = 1e-11  # Of a constant's power: what single precision leaves when it is taken out.

_REFUTED = 10.0  # Nats of evidence that lines are the signal's own.


class _Screened(NamedTuple):
    samples: np.ndarray
    mean: np.ndarray
    power: np.ndarray  # About the mean; zero for an antenna that is stuck.
    lost: np.ndarray | None


def normalise(samples: np.ndarray, out: np.ndarray) -> np.ndarray | None:
    """Fill `out` with `samples` [T, A] at zero mean and unit power. Return which were lost, if any."""
    screened = _screen(samples, 0, None)
    gains = np.divide(1, np.sqrt(screened.power), out=np.zeros(samples.shape[1]), where=screened.power > 1e-70)
    _shift(screened.samples, screened.mean.astype(np.complex64), gains.astype(np.float32), 0.0, out)
    return screened.lost


class BurstCleaner:
    def __init__(self, frame: Frame) -> None:
        self._frame, self._windows = frame, window_starts(frame)
        self._dc_bin_is_free = 0 not in frame.used_indices
        edge = frame.prefix // 4  # Here the channel mixes in the neighbouring symbol.
        self._cyclic = np.concatenate([np.arange(first + edge, end - edge) for first, end in cyclic_stretches(frame)])

    def clean(self, samples: np.ndarray, carrier_offset: float, tones: list[float]) -> np.ndarray:
        """A corrected copy of a burst [length, M]. What was lost beyond repair is zero."""
        frame, turn = self._frame, 2 * np.pi * carrier_offset / self._frame.fft_size
        work, mean, power, lost = _screen(samples, frame.training_length, _dropouts(samples, frame.training_length))
        if tones:
            without = work - mean.astype(np.complex64)
            before = self._mismatch(without, carrier_offset)
            subtract_tones(without, tones, None if lost is None else ~lost)
            # Data that repeats from symbol to symbol makes lines too. Taking those out spoils the prefixes.
            if len(self._cyclic) * np.log(self._mismatch(without, carrier_offset) / before).sum() < _REFUTED:
                work, mean = without, np.zeros_like(mean)
        if self._dc_bin_is_free and lost is None:
            mean = _dc_under_signal(work, self._windows, frame.fft_size, turn)
        elif not self._dc_bin_is_free:
            mean = np.where(np.abs(mean) ** 2 * len(work) > 20 * power, mean, 0)  # A smaller mean is the data's.
        cleaned = np.empty_like(samples)
        _shift(work, mean.astype(np.complex64), (power > 0).astype(np.float32), turn, cleaned)
        if lost is not None:
            repair(frame, cleaned, lost)
        return cleaned

    def _mismatch(self, samples: np.ndarray, carrier_offset: float) -> np.ndarray:
        """Each antenna's energy in the differences between prefixes and what they copy."""
        expected = samples[self._cyclic] * np.complex64(np.exp(2j * np.pi * carrier_offset))
        difference = np.abs(samples[self._cyclic + self._frame.fft_size] - expected)
        return np.square(difference, dtype=float).sum(axis=0) + 1e-100


def _dropouts(samples: np.ndarray, loud_from: int) -> np.ndarray | None:
    """Marks on long runs of zeros from sample `loud_from` on, at antennas that are not silent throughout."""
    probes = samples[loud_from::_DROPOUT] == 0
    if not probes.any() or not (suspects := np.flatnonzero(probes.any(axis=0) & ~probes.all(axis=0))).size:
        return None
    marks = np.zeros(samples.shape, bool)
    for antenna in suspects:
        edges = np.flatnonzero(np.diff(samples[loud_from:, antenna] == 0, prepend=False, append=False))
        runs = loud_from + edges.reshape(-1, 2)
        for first, end in runs[runs[:, 1] - runs[:, 0] >= _DROPOUT]:
            marks[first:end, antenna] = True
    return marks if marks.any() else None


def _screen(samples: np.ndarray, loud_from: int, lost: np.ndarray | None) -> _Screened:
    """Replace what is `lost`, NaN, infinity and glitches by the antenna's mean. From `loud_from` on is no silence."""
    mean, square, peak = _moments(samples.view(np.float32))
    if lost is not None or not (peak <= np.minimum(_GLITCH * square, _LARGEST**2)).all():
        samples, lost = samples.copy(), np.zeros(samples.shape, bool) if lost is None else lost
        for column, marks in zip(samples.T, lost.T, strict=True):
            with np.errstate(all="ignore"):
                sizes = np.abs(column)
                loud = sizes[loud_from:]
                loud = loud[(loud > 0) & (loud < _LARGEST)]
                limit = np.sqrt(_GLITCH) * np.quantile(loud, 0.9) if len(loud) else _LARGEST
                marks |= ~(sizes <= min(limit, _LARGEST))
            column[marks] = 0 if marks.all() else column[~marks].mean(dtype=complex)
        mean, square, _ = _moments(samples.view(np.float32))
    power = square - np.abs(mean) ** 2
    return _Screened(samples, mean, np.where(power > _ROUNDING * square, power, 0), lost)


@kernel
def _moments(parts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each antenna's mean, mean square and largest square of a part, from real and imaginary parts [T, 2 M]."""
    count, width = parts.shape
    total, squares, largest = np.zeros(width), np.zeros(width), np.zeros(width)
    for t in range(count):
        for i in range(width):
            value = np.float64(parts[t, i])
            total[i] += value
            squares[i] += value * value
            largest[i] = value * value if value * value > largest[i] else largest[i]
    mean, square, peak = np.empty(width // 2, np.complex128), np.empty(width // 2), np.empty(width // 2)
    for m in range(width // 2):
        mean[m] = complex(total[2 * m] / count, total[2 * m + 1] / count)
        square[m] = (squares[2 * m] + squares[2 * m + 1]) / count
        peak[m] = max(largest[2 * m], largest[2 * m + 1])
    return mean, square, peak


@kernel
def _dc_under_signal(samples: np.ndarray, windows: np.ndarray, size: int, turn: float) -> np.ndarray:
    """DC as the signal's empty bin shows it. With a carrier offset, the plain mean would hold some of the signal."""
    total, part = np.zeros(samples.shape[1], np.complex128), np.empty(samples.shape[1], np.complex64)
    step, gain = complex(np.cos(turn), -np.sin(turn)), complex(0, 0)
    for start in windows:
        phasor = complex(1, 0)
        part[:] = 0
        for t in range(size):
            weight = np.complex64(phasor)
            for m in range(len(part)):
                part[m] += samples[start + t, m] * weight
            gain += phasor
            phasor *= step
        for m in range(len(part)):
            total[m] += part[m]
    for m in range(len(total)):
        total[m] /= gain
    return total


@kernel
def _shift(samples: np.ndarray, dc: np.ndarray, gains: np.ndarray, turn: float, out: np.ndarray) -> None:
    """out = (samples - dc) * gains, turned back by `turn` radians a sample."""
    step, phasor = complex(np.cos(turn), -np.sin(turn)), complex(1, 0)
    for t in range(len(samples)):
        weight = np.complex64(phasor)
        for m in range(len(dc)):
            value = (samples[t, m] - dc[m]) * weight
            out[t, m] = complex(value.real * gains[m], value.imag * gains[m])
        phasor *= step
