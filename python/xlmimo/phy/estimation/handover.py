"""An estimate as a detector needs it: with the noise made white, on the grid or as the arrays that leave a block."""

from typing import NamedTuple

import numpy as np

from ..detection.grid import Observation
from ..simd.planes import aligned_empty, from_planes, to_planes
from ..simd.vectors import padded
from .distortion import whiten_along_users
from .estimate import ChannelEstimate
from .estimator import ChannelEstimator


class Exported(NamedTuple):
    """In the antennas' own proportions, and units in which the noise is near 1 whatever the scale of the samples.

    Where the noise is not white, as with a distorted user or interference that is rejected, y and h are whitened.
    """

    y: np.ndarray  # [S, K, M]; NaN in a symbol that was lost, which `detect` erases
    h: np.ndarray  # [K, N, M], as it is at the middle data symbol
    noise_var: np.ndarray  # [M], the error of h included
    phase: np.ndarray  # [S, N], for `expand_phase`
    drift: np.ndarray  # [N], likewise


def whitened(estimate: ChannelEstimate, chosen: np.ndarray) -> Observation:
    """Where a chosen frame has distortion or bins with more noise, a copy in which that is made up for."""
    observation, count = estimate.observation, estimate.observation.count
    uneven = estimate.noise.distortion[chosen].any(axis=1) | (estimate.bin_weights[chosen] < 1).any(axis=1)
    special = estimate.compression.keys() & chosen.tolist() | set(chosen[uneven].tolist())
    if not special:
        return observation
    observation = observation._replace(y=aligned_empty(*observation.y.shape), h=aligned_empty(*observation.h.shape))
    for frame in chosen.tolist():
        np.multiply(estimate.observation.y[frame], estimate.bin_weights[frame], out=observation.y[frame])
        np.multiply(estimate.observation.h[frame], estimate.bin_weights[frame], out=observation.h[frame])
        if frame in estimate.compression or estimate.noise.distortion[frame].any():
            for tile, (first, end) in enumerate(zip(observation.spans, observation.spans[1:], strict=False)):
                y, h = _arrays(observation, frame, tile)
                if frame in estimate.compression:
                    y -= (from_planes(estimate.compression[frame][:, first:end], count).T @ h).swapaxes(0, 1)
                if estimate.noise.distortion[frame].any():
                    whiten_along_users(y, h, observation.noise_var[frame, tile], estimate.noise.distortion[frame])
                lanes = padded(count)
                observation.y[frame][:, observation.rows[first:end], :, :lanes] = to_planes(y.transpose(2, 0, 1))
                observation.h[frame, tile, ..., :lanes] = to_planes(h.transpose(1, 2, 0))
    return observation


def export(estimator: ChannelEstimator, estimate: ChannelEstimate, observation: Observation, frame: int) -> Exported:
    """`observation` is from `whitened`."""
    unit, present = estimate.noise.unit[frame], ~estimate.absent[frame]
    live = unit < np.inf
    amplitude = np.where(live, estimate.grid.scale[frame] * np.sqrt(np.where(live, unit, 0)), 0)
    usual = np.sort(amplitude)[-(np.count_nonzero(live) + 1) // 2]
    relative = np.where(live, np.clip(amplitude / max(usual, 1e-300), 1e-12, 1e12), 1)
    gains, middle = (relative / np.sqrt(unit)).astype(np.float32), (len(observation.spans) - 1) // 2

    y = from_planes(observation.y[frame][:, observation.rows], observation.count).transpose(1, 2, 0)
    h = _arrays(observation, frame, middle, False)[1]
    y = np.multiply(y, gains, order="C")
    y[~observation.kept[frame]] = np.nan
    drift = estimate.track.drift[frame] * present
    tilt = np.outer(estimator.tracker.bins[: observation.count], drift * estimator.tracker.elapsed.mean(axis=1))
    h *= np.exp(1j * tilt).astype(np.complex64)[..., None] * gains
    noise_var = np.where(live, observation.noise_var[frame, middle] * np.where(live, gains, 1) ** 2, 1).astype(
        np.float32
    )
    phase = (estimate.track.phase[frame].T * present).astype(np.float32, order="C")
    return Exported(y, h, noise_var, phase, drift.astype(np.float32))


def _arrays(
    observation: Observation, frame: int, tile: int, with_symbols: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """y [S, K, M] and h [K, N, M] of one time tile."""
    rows = observation.rows[observation.spans[tile] : observation.spans[tile + with_symbols]]
    y = from_planes(observation.y[frame][:, rows], observation.count)
    h = from_planes(observation.h[frame, tile], observation.count)
    return np.ascontiguousarray(y.transpose(1, 2, 0)), np.ascontiguousarray(h.transpose(2, 0, 1))
