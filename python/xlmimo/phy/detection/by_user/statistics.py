"""A batch to and from the Gram matrices and matched-filter outputs that antenna panels exchange."""

import numpy as np

from ...simd.jit import lean_kernel
from ...simd.planes import from_planes, to_planes
from ..batch import Batch
from .gram import HIGHEST_SNR, screen


def export(batch: Batch, gram: np.ndarray, matched: np.ndarray) -> None:
    users = batch.num_users
    gram[:], matched[:] = from_planes(batch.gram[:, :users], users), from_planes(batch.matched, users)
    matched[~batch.pending & batch.snr.any(axis=1)[:, None]] = np.nan


def within_reach(gram: np.ndarray, matched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Copies in single precision, scaled down where an SNR is past it. A matrix that is not finite is all NaN."""
    with np.errstate(all="ignore"):
        gram, matched = gram.astype(np.complex64), matched.astype(np.complex64)
        snr = np.einsum("cnn->cn", gram).real
        if (snr < 0).any():
            raise ValueError("gram must not be negative on its diagonal; give sums of what panel_statistics returns")
        strongest = snr.max(axis=1)
        for channel in np.flatnonzero(strongest > HIGHEST_SNR):
            for part in (gram, matched):
                part[channel] *= HIGHEST_SNR / strongest[channel]
    gram[~np.isfinite(gram).all(axis=(1, 2))] = np.nan
    return gram, matched


def fill(batch: Batch, gram: np.ndarray, matched: np.ndarray) -> None:
    gram, matched = within_reach(gram, matched)
    batch.gram[:, : batch.num_users], batch.matched[:] = to_planes(gram), to_planes(matched)
    batch.snr[:] = np.einsum("cnn->cn", batch.gram[:, :, 0])
    _screen_all(batch, np.isfinite(batch.snr[:, 0]))


@lean_kernel
def _screen_all(batch: Batch, sound: np.ndarray) -> None:
    for channel in range(len(sound)):
        screen(batch, channel, sound[channel])
