"""A batch to and from the Gram matrices and matched-filter outputs that antenna panels exchange."""

import numpy as np

from ..kernels.jit import lean_kernel
from .batch import Batch, Workspace, from_planes, to_planes
from .gram import HIGHEST_SNR, screen


def export(batch: Batch, gram: np.ndarray, matched: np.ndarray) -> None:
    from_planes(batch.gram[:, : batch.num_users], gram)
    from_planes(batch.matched, matched)
    matched[~batch.pending & batch.strength.any(axis=1)[:, None]] = np.nan


def fill(batch: Batch, gram: np.ndarray, matched: np.ndarray) -> None:
    with np.errstate(all="ignore"):
        to_planes(gram, batch.gram[:, : batch.num_users])
        to_planes(matched, batch.matched)
        batch.strength[:] = np.einsum("cnn->cn", batch.gram[:, :, 0])
        if (batch.strength < 0).any():
            raise ValueError("gram must not be negative on its diagonal; give sums of what panel_statistics returns")
        strongest = batch.strength.max(axis=1)
        for channel in np.flatnonzero(strongest > HIGHEST_SNR):
            for part in (batch.gram, batch.strength, batch.matched):
                part[channel] *= HIGHEST_SNR / strongest[channel]
        _screen_all(batch, np.isfinite(batch.gram).all(axis=(1, 2, 3)))


def prepare() -> None:
    fill(Workspace(0, 1).batch(np.zeros((1, 1), np.int32)), np.ones((1, 1, 1)), np.ones((1, 1, 1)))


@lean_kernel
def _screen_all(batch: Batch, sound: np.ndarray) -> None:
    for channel in range(len(sound)):
        screen(batch, channel, sound[channel])
