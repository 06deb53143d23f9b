"""What to do about samples that were lost inside a burst."""

import numpy as np
import scipy.fft

from ..frame import Frame
from ..ofdm import frame_windows

_MOST_LOST = 32  # In one window of one antenna.
_NOISE_SHARE = 1e-3  # What the empty bins are taken to hold, over the signal.
_TOLERABLE = 0.01  # Error power left in a symbol, over the signal.


def repair(frame: Frame, burst: np.ndarray, lost: np.ndarray) -> None:
    """Rebuild a few lost samples from the empty bins. For more, zero the antenna or, if many are hit, the symbol."""
    size, starts = frame.fft_size, frame_windows(frame).starts
    empty = np.ones(size)
    empty[frame.used_indices] = 0
    leakage = scipy.fft.ifft(empty)
    burst[lost] = 0
    counts = np.array([lost[start : start + size].sum(axis=0) for start in starts])
    corrupt = counts > _MOST_LOST
    for symbol, antenna in np.argwhere((counts > 0) & ~corrupt):
        span = slice(starts[symbol], starts[symbol] + size)
        window, holes = burst[span, antenna], np.flatnonzero(lost[span, antenna])
        inverse = np.linalg.inv(leakage[holes[:, None] - holes] + _NOISE_SHARE * np.eye(len(holes)))
        window[holes] = -inverse @ scipy.fft.ifft(empty * scipy.fft.fft(window))[holes]
        corrupt[symbol, antenna] = _NOISE_SHARE * np.trace(inverse).real > _TOLERABLE * size

    antennas = burst.shape[1]
    dropped = corrupt.any(axis=0)
    if antennas - dropped.sum() < max(antennas / 2, frame.num_users):
        dropped = corrupt.mean(axis=0) > max(0.5, corrupt.mean(axis=0).min())
    burst[:, dropped] = 0
    for start in starts[corrupt[:, ~dropped].any(axis=1)]:
        burst[start : start + size] = 0
