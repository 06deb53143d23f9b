"""Each antenna's mean and power over some samples, and the samples that cannot be right."""

import numpy as np

from ...kernels.jit import helper
from ...kernels.simd import (
    WIDTH,
    absolute,
    at_least,
    imag,
    lane_max,
    lane_numbers,
    lane_sum,
    load_complex,
    power,
    real,
    spread,
    where,
)

LARGEST_SAMPLE = 1e30
_GLITCH = 400.0  # Times the usual power: far beyond any peak of OFDM.
_DROPOUT = 16  # So many zeros in a row among data symbols are a recorder's padding, not a signal.
_ROUNDING = 1e-11  # Of a constant's power: what single precision leaves when it is taken out.


@helper
def moments(samples: np.ndarray, antenna: int, first: int, end: int) -> tuple[complex, float, bool]:
    """The mean; the power about it, zero if the antenna is stuck; and whether `lost_samples` would find none."""
    total, largest = spread(0j), spread(0.0)
    for t in range(first, end, WIDTH):
        value = where(lane_numbers() < end - t, load_complex(samples, (antenna, t)), 0.0)
        total += value
        largest = at_least(at_least(absolute(real(value)), absolute(imag(value))), largest)
    count, peak = end - first, float(lane_max(largest))
    mean = complex(lane_sum(real(total)) / count, lane_sum(imag(total)) / count)
    if not (peak < LARGEST_SAMPLE and abs(mean.real) + abs(mean.imag) < 4 * LARGEST_SAMPLE):
        return complex(0, 0), 0.0, False
    if peak < 1e-35:
        return complex(0, 0), 0.0, True
    # In units of the peak, so that the squares fit single precision at any scale.
    total, squares = spread(0j), spread(0.0)
    for t in range(first, end, WIDTH):
        value = where(lane_numbers() < end - t, (load_complex(samples, (antenna, t)) - mean) * (1 / peak), 0.0)
        total += value
        squares += power(value)
    rest = complex(lane_sum(real(total)), lane_sum(imag(total))) * (peak / count)
    mean += rest
    variance = lane_sum(squares) * peak * peak / count - rest.real**2 - rest.imag**2
    square = variance + mean.real**2 + mean.imag**2
    return mean, variance if variance > _ROUNDING * square else 0.0, peak * peak <= _GLITCH * square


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
