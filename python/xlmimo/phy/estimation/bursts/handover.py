"""An estimate as a detector needs it: with white noise, in the frame's group or as arrays that leave a block."""

from typing import NamedTuple

import numpy as np

from ...core.arena import copy, empty
from ...simd.jit import inner_kernel
from ...simd.memory import store
from ...simd.planes import from_planes, to_planes
from ...simd.products import weigh
from ...simd.vectors import WIDTH, padded
from .distortion import whiten_along_users
from .phase_tracking import angles
from .records import BurstEstimate


class Exported(NamedTuple):
    """In the antennas' own proportions, and units in which the noise is near 1 whatever the scale of the samples.

    Where the noise is not white, as with a distorted user or interference that is rejected, y and h are whitened.
    """

    y: np.ndarray  # [S, K, M]; NaN in a symbol that was lost, which `detect` erases
    h: np.ndarray  # [K, N, M], as it is at the middle data symbol
    noise_var: np.ndarray  # [M], the error of h included
    phase: np.ndarray  # [S, N], for `expand_phase`
    drift: np.ndarray  # [N], likewise


@inner_kernel
def make_white_copies(estimate: BurstEstimate) -> None:
    """Fill `white_y` and `white_h`, as yet unchanged."""
    if not estimate.white_h.size:
        estimate.white_y = empty(estimate.arena, estimate.y.shape)
        estimate.white_h = empty(estimate.arena, estimate.h.shape)
    copy(estimate.y, estimate.white_y)
    copy(estimate.h, estimate.white_h)


@inner_kernel
def hand_over(estimate: BurstEstimate) -> None:
    """Give the frame's group the detector's inputs. The estimate `awaits_python` if they need `undo_distortion`."""
    group, linear, (_, users, count, lanes) = estimate.group, estimate.linear, estimate.linear.variance.shape
    group.observed, group.h, group.spans = linear.observed, linear.h, linear.spans
    group.noise_var, group.kept, group.is_equalised = linear.noise_var, linear.kept, False
    if not group.phase.size:
        group.phase = empty(estimate.arena, linear.variance.shape)
    for user in range(users):
        for s in range(count):
            for lane in range(0, lanes, WIDTH):
                store(group.phase, (0, user, s, lane), angles(estimate, user, s, lane))
    estimate.awaits_python = estimate.is_compressed or estimate.noise.distortion.sum() > 0
    if estimate.awaits_python or estimate.is_uneven:
        make_white_copies(estimate)
        group.observed, group.h = estimate.white_y, estimate.white_h
    if estimate.is_uneven:
        weigh(group.observed, estimate.bin_weights, group.observed)
        weigh(group.h, estimate.bin_weights, group.h)


def undo_distortion(estimate: BurstEstimate) -> None:
    """In a still channel's copies, subtract what the users' amplifiers are known to add, and whiten the rest."""
    group, count, distortion = estimate.group, estimate.tables.subcarriers, estimate.noise.distortion
    y = np.ascontiguousarray(from_planes(group.observed[:, group.rows], count).transpose(1, 2, 0))
    h = _channel(group.h[0, 0], count)
    if estimate.is_compressed:
        y -= (from_planes(estimate.compression, count).T @ h).swapaxes(0, 1)
    if distortion.any():
        whiten_along_users(y, h, group.noise_var[0, 0], distortion)
    group.observed[:, group.rows, :, : padded(count)] = to_planes(y.transpose(2, 0, 1))
    group.h[0, 0, ..., : padded(count)] = to_planes(h.transpose(1, 2, 0))


def export(estimate: BurstEstimate) -> Exported:
    """What has been handed over to its group."""
    group, tables, unit, present = estimate.group, estimate.tables, estimate.noise.unit, ~estimate.absent
    live, count, middle = unit < np.inf, tables.subcarriers, len(group.h[0]) // 2
    amplitude = np.where(live, estimate.scale * np.sqrt(np.where(live, unit, 0)), 0)
    usual = np.sort(amplitude)[-(np.count_nonzero(live) + 1) // 2]
    relative = np.where(live, np.clip(amplitude / max(usual, 1e-300), 1e-12, 1e12), 1)
    gains = (relative / np.sqrt(unit)).astype(np.float32)

    y = np.multiply(from_planes(group.observed[:, group.rows], count).transpose(1, 2, 0), gains, order="C")
    y[~group.kept[0]] = np.nan
    h, drift = _channel(group.h[0, middle], count), estimate.drift * present
    tilt = np.outer(tables.bins[:count], drift * tables.elapsed.mean(axis=1))
    h *= np.exp(1j * tilt).astype(np.complex64)[..., None] * gains
    noise_var = np.where(live, group.noise_var[0, middle] * np.where(live, gains, 1) ** 2, 1)
    phase = (estimate.phase.T * present).astype(np.float32, order="C")
    return Exported(y, h, noise_var.astype(np.float32), phase, drift.astype(np.float32))


def _channel(planes: np.ndarray, count: int) -> np.ndarray:
    """From [N, M, 2, P] to [K, N, M]."""
    return np.ascontiguousarray(from_planes(planes, count).transpose(2, 0, 1))
