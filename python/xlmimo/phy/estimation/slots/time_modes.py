"""How a channel that is seen on a few occasions goes on between and beyond them, by Jakes's model of Doppler.

The occasions are combined into modes by orthogonal polynomials: their mean, their slope, and so on. Those are all
but uncorrelated, so smoothing each over frequency with its own power is a Wiener filter in both dimensions.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.special

MAX_MODES = 4
# The greatest Doppler shift in radians a symbol. The last is 780 Hz at a spacing of 15 kHz.
DOPPLERS = np.geomspace(5e-4, 0.35, 48)
_JITTER = 1e-9


class TimeModes(NamedTuple):
    """For O occasions, as many modes, and each of the K `DOPPLERS`. The channel has unit power."""

    basis: np.ndarray  # [mode, O], orthonormal
    times: np.ndarray  # [O], in symbols
    powers: np.ndarray  # [K, mode]
    moving: np.ndarray  # [K], rising: the share of the power that is not in the first mode
    shapes: np.ndarray  # [K, mode, G]: what each mode adds to the channel in each symbol
    unseen: np.ndarray  # [K, G]: the power that the occasions say nothing about


@functools.lru_cache(maxsize=256)
def time_modes(occasions: tuple[tuple[int, ...], ...], num_symbols: int) -> TimeModes:
    times = np.array([np.mean(symbols) for symbols in occasions])
    basis = np.linalg.qr(np.vander(times - times.mean(), increasing=True))[0].T.copy()
    among, towards = (
        scipy.special.j0(DOPPLERS[:, None, None] * np.subtract.outer(times, other))
        for other in (times, np.arange(num_symbols))
    )
    interpolation = np.linalg.solve(among + _JITTER * np.eye(len(times)), towards)
    powers = np.maximum(np.einsum("do,kop,dp->kd", basis, among, basis), 1e-12)
    unseen = np.maximum(1 - (interpolation * towards).sum(axis=1), 0)
    moving = np.maximum.accumulate(1 - powers[:, 0] / len(times))
    return TimeModes(basis, times, powers, moving, basis @ interpolation, unseen)
