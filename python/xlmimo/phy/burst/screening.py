"""Each antenna's mean and power over some samples, and the samples that cannot be right."""

import numpy as np

from ..simd.jit import helper, inline
from ..simd.memory import load_complex
from ..simd.vectors import (
    WIDTH,
    absolute,
    at_least,
    broadcast,
    imag,
    lane_max,
    lane_numbers,
    lane_sum,
    multiply_add,
    power,
    real,
    where,
)

LARGEST_SAMPLE = 1e30
_SMALLEST_SAMPLE = 1e-35
_USUAL = 1e-24, 1e24  # Peak powers whose sums single precision holds.
_USUAL_DC = 10.0  # Times the power about it; the rounding of more would show in that power.
_PASSES = 3
_GLITCH = 400.0  # Times the usual power: far beyond any peak of OFDM.
_DROPOUT = 16  # So many zeros in a row among data symbols are a recorder's padding, not a signal.
_ROUNDING = 1e-11  # Of a constant's power: what single precision leaves when it is taken out.


@inline
def _sums(
    samples: np.ndarray, antenna: int, first: int, end: int, mean: complex, scale: float
) -> tuple[float, float, float, float]:
    """Of (sample - mean) * scale: the sums of its two parts and of its power, and its highest power."""
    last = first + (end - first) // WIDTH * WIDTH
    total = where(lane_numbers() < end - last, (load_complex(samples, (antenna, last)) - mean) * scale, 0.0)
    squares = largest = power(total)
    offset = broadcast(-mean * scale)
    for t in range(first, last, WIDTH):
        value = multiply_add(load_complex(samples, (antenna, t)), scale, offset)
        total, squares, largest = total + value, squares + power(value), at_least(power(value), largest)
    return (
        float(lane_sum(real(total))),
        float(lane_sum(imag(total))),
        float(lane_sum(squares)),
        float(lane_max(largest)),
    )


@inline
def _extent(samples: np.ndarray, antenna: int, first: int, end: int) -> float:
    largest = broadcast(0.0)
    for t in range(first, end, WIDTH):
        value = where(lane_numbers() < end - t, load_complex(samples, (antenna, t)), 0.0)
        largest = at_least(at_least(absolute(real(value)), absolute(imag(value))), largest)
    return float(lane_max(largest))


@helper
def moments(samples: np.ndarray, antenna: int, first: int, end: int) -> tuple[complex, float, bool]:
    """The mean; the power about it, zero if the antenna is stuck; and whether `lost_samples` would find none."""
    count, mean, scale, variance, peak = end - first, complex(0, 0), 1.0, 0.0, 0.0
    # One pass does for usual samples. At an odd scale, or under much DC, the next starts from what the last showed.
    for _ in range(_PASSES):
        x, y, squares, largest = _sums(samples, antenna, first, end, mean, scale)
        if not abs(x) + abs(y) < np.inf:
            return complex(0, 0), 0.0, False
        if not _USUAL[0] < largest < _USUAL[1] and scale == 1 and mean == 0:
            extent = _extent(samples, antenna, first, end)
            if not _SMALLEST_SAMPLE < extent < LARGEST_SAMPLE:
                return complex(0, 0), 0.0, extent <= _SMALLEST_SAMPLE
            scale = 1 / extent
            continue
        rest = complex(x / (scale * count), y / (scale * count))
        peak = peak if mean != 0 else largest / (scale * scale)
        mean, variance = mean + rest, squares / (scale * scale * count) - rest.real**2 - rest.imag**2
        if rest.real**2 + rest.imag**2 <= _USUAL_DC * variance:
            break
    square = variance + mean.real**2 + mean.imag**2
    return mean, variance if variance > _ROUNDING * square else 0.0, peak <= _GLITCH * square


@helper
def has_dropout(samples: np.ndarray, antenna: int, first: int, loud: np.ndarray) -> bool:
    """Whether the stretches `loud`, rows of [first, end) after `first`, may hold a run of zeros."""
    for stretch in range(len(loud)):
        for t in range(first + loud[stretch, 0], first + loud[stretch, 1] - _DROPOUT // 2, _DROPOUT // 2):
            at, later = np.uintp(t), np.uintp(t + _DROPOUT // 2 - 1)
            if samples[antenna, 0, at] == 0 and samples[antenna, 1, at] == 0 and samples[antenna, 0, later] == 0:
                return True
    return False


def lost_samples(samples: np.ndarray, loud: np.ndarray | None) -> np.ndarray:
    """Marks on NaN, infinity and glitches in samples [T, M], and on long runs of zeros where `loud` [T] is set."""
    lost = np.zeros(samples.shape, bool)
    for column, marks in zip(samples.T, lost.T, strict=True):
        with np.errstate(all="ignore"):
            sizes = np.abs(column)
            usual = sizes if loud is None else sizes[loud]
            usual = usual[(usual > 0) & (usual < LARGEST_SAMPLE)]
            limit = np.sqrt(_GLITCH) * np.quantile(usual, 0.9) if len(usual) else LARGEST_SAMPLE
            marks |= ~(sizes <= min(limit, LARGEST_SAMPLE / 2))
        if loud is not None and len(usual):
            runs = np.flatnonzero(np.diff((column == 0) & loud, prepend=False, append=False)).reshape(-1, 2)
            for first, end in runs[runs[:, 1] - runs[:, 0] >= _DROPOUT]:
                marks[first:end] = True
    return lost


def fill_with_mean(samples: np.ndarray, lost: np.ndarray) -> None:
    for column, marks in zip(samples.T, lost.T, strict=True):
        column[marks] = 0 if marks.all() else column[~marks].mean(dtype=complex)
