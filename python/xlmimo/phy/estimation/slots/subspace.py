"""The directions across the array in which the UEs that have yet to pass arrive.

UEs that fail in a crowded slot mostly lie close together, and most of the others are weak in their directions. So
fewer layers compete there for the same DM-RS, and the detector has fewer dimensions to work in.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...core.slot import Group
from ...simd.planes import from_planes

# Each part of the subspace ends where it holds this share of those UEs' power, and has at least so many directions.
_SHARES, _FEWEST_DIRECTIONS = (0.7, 0.95, 0.998), 8
_SAMPLED_SUBCARRIERS = 32


class Subspace(NamedTuple):
    matrix: np.ndarray  # [M, direction]: vectors @ matrix have white noise of unit power.
    parts: list[slice]  # Of the directions, the strongest first.
    gains: np.ndarray  # [part, N]: each layer's SNR in a direction of each part, over that at an antenna.


def subspace_of(group: Group, wanted: list[int]) -> Subspace:
    """Of the layers with these indices, by the channels that the group holds."""
    weights = (group.noise**-0.5).astype(np.float32)
    picks = np.linspace(0, 1, 2 * _SAMPLED_SUBCARRIERS + 1)[1::2]
    planes = [
        layer.modes[0][..., (layer.first + picks * (layer.end - layer.first)).astype(int)] for layer in group.layers
    ]
    h = from_planes(np.array(planes), len(picks)).swapaxes(1, 2) * weights  # [N, subcarrier, M]
    h /= np.linalg.norm(h, axis=(1, 2), keepdims=True) + np.float32(1e-30)
    own = h[wanted].reshape(-1, len(weights))
    powers, vectors = (each[..., ::-1] for each in scipy.linalg.eigh(own.conj().T @ own, check_finite=False))
    ends, live = [0], np.count_nonzero(weights)
    for share in _SHARES:
        end = max(np.searchsorted(np.cumsum(powers), share * powers.sum()) + 1, ends[-1] + _FEWEST_DIRECTIONS)
        if ends[-1] < live:
            ends.append(end if end + _FEWEST_DIRECTIONS // 2 <= live else live)
    parts, basis = [slice(*bounds) for bounds in pairwise(ends)], vectors[:, : ends[-1]].copy()
    shares = (np.abs(h.reshape(-1, len(weights)) @ basis) ** 2).reshape(len(h), len(picks), -1).sum(axis=1)
    return Subspace(weights[:, None] * basis, parts, np.array([live * shares[:, part].mean(axis=1) for part in parts]))
