"""How a sweep's receiver learns the channel: by least squares, or with the real receiver's estimator."""

import functools

import numpy as np

from ..phy.coding.payload import PayloadCodec
from ..phy.core.fixed_grants import Allocation
from ..phy.core.layout import FrameLayout, ReferenceSignals
from ..phy.core.pipeline import Pipeline
from ..phy.modulation.constellation import Constellation

LEAST_SQUARES, RECEIVER = ESTIMATORS = ("least-squares", "receiver")
# With fewer, the estimator has too few delays to tell a path from the noise.
FEWEST_SUBCARRIERS = 8
# The normal cyclic prefix of 5G NR, as a share of the symbol's body.
_PREFIX = 144 / 2048


def shrunk(estimate: np.ndarray, error_var: float) -> tuple[np.ndarray, np.ndarray]:
    """A least-squares `estimate` [K, M, N] as a detector needs it, and the noise [K, 1] that its error adds.

    Least squares holds its own error, so users who are close together look further apart than they are. A detector
    takes the error to be independent of the estimate, which holds for the channel's mean given the estimate. This is
    Efron and Morris's (1976) empirical Bayes form of that mean, which needs no model of the channel.
    """
    antennas, users = estimate.shape[1:]
    left, values, right = np.linalg.svd(estimate, full_matrices=False)
    energy, rank = np.maximum(values.astype(float) ** 2, 1e-300), values.shape[1]
    share = abs(antennas - users) / energy + (rank**2 - 1) / energy.sum(axis=1, keepdims=True)
    kept = np.maximum(1 - error_var * share, 0)
    # What the shrinking removes is partly signal, the more so the fewer antennas there are to judge by.
    error = users - (1 - kept).sum(axis=1, keepdims=True) * abs(antennas - users) / antennas
    return (left * (values * kept.astype(np.float32))[:, None]) @ right, error_var * error


def covers(num_users: int, training: int) -> np.ndarray:
    """[training, N]: all users send at once under orthogonal covers, and each symbol comes training / N times."""
    slots = np.arange(num_users).repeat(training // num_users)
    return np.exp(2j * np.pi * np.outer(slots, np.arange(num_users)) / num_users).astype(np.complex64)


@functools.lru_cache(maxsize=4)
def trained_pipeline(
    constellations: tuple[Constellation, ...],
    codec: PayloadCodec | None,
    subcarriers: int,
    symbols: int,
    training: int,
    antennas: int,
) -> Pipeline:
    """For a grid of `training` symbols of `covers` and then the data, with no pilots."""
    users, fft_size = len(constellations), 2 << (subcarriers - 1).bit_length()
    prefix = max(round(fft_size * _PREFIX), 1)
    reference = ReferenceSignals(
        np.tile(np.arange(training, dtype=np.int64), (users, 1, 1)),
        covers(users, training).T[..., None].repeat(subcarriers, axis=2),
        np.arange(training) % (training // users) > 0,
        np.zeros((users, symbols, 0), np.complex64),
    )
    layout = FrameLayout(
        fft_size=fft_size,
        frequencies=np.arange(subcarriers) - subcarriers // 2,
        times=(np.arange(training + symbols) + 0.5) * (fft_size + prefix),
        symbol_length=fft_size + prefix,
        delays=(-prefix / 8, 2.0 * prefix),
        reference=reference,
        allocation=Allocation(training + np.arange(symbols, dtype=np.int64), subcarriers, constellations, codec),
    )
    return Pipeline(layout, antennas)
