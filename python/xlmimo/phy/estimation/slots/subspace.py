"""The directions across the array in which the UEs that have yet to pass arrive.

UEs that fail in a crowded slot mostly lie close together, and most of the others are weak in their directions. So
fewer layers compete there for the same DM-RS, and the detector has fewer dimensions to work in.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...core.slot import Group, Layer
from ...simd.planes import from_planes

# Each part of the subspace ends where it holds this share of those UEs' power, and has at least so many directions.
# What the last leaves out is lost for good: with 0.99 there, a quarter more blocks failed at 256x48 at a low SNR.
_SHARES, _FEWEST_DIRECTIONS = (0.7, 0.95, 0.998), 8
_SAMPLED_SUBCARRIERS = 32


class Subspace(NamedTuple):
    matrix: np.ndarray  # [M, direction]: vectors @ matrix have white noise of unit power.
    parts: list[slice]  # Of the directions, the strongest first.
    gains: np.ndarray  # [part, N]: each layer's SNR in a direction of each part, over that at an antenna.


def subspace_of(group: Group, wanted: list[int]) -> Subspace:
    """Of the layers with these indices, by the channels that the group holds."""
    weights, live = (group.noise**-0.5).astype(np.float32), np.flatnonzero(group.level)
    h = (np.array([_sampled(layer) for layer in group.layers]) * weights).take(live, axis=2)
    h /= np.linalg.norm(h, axis=(1, 2), keepdims=True) + np.float32(1e-30)
    own = h[wanted].reshape(-1, len(live))
    powers, vectors = (each[..., ::-1] for each in scipy.linalg.eigh(own.conj().T @ own, check_finite=False))
    parts = _parts(powers)
    basis, matrix = vectors[:, : parts[-1].stop].copy(), np.zeros((len(weights), parts[-1].stop), np.complex64)
    matrix[live] = weights[live, None] * basis
    shares = (np.abs(h.reshape(-1, len(live)) @ basis) ** 2).reshape(*h.shape[:2], -1).sum(axis=1)
    return Subspace(matrix, parts, np.array([len(live) * shares[:, part].mean(axis=1) for part in parts]))


def _sampled(layer: Layer) -> np.ndarray:
    """Its first mode [subcarrier, M], on subcarriers from all over its band."""
    places = (np.arange(_SAMPLED_SUBCARRIERS) + 0.5) / _SAMPLED_SUBCARRIERS
    subcarriers = (layer.first + places * (layer.end - layer.first)).astype(int)
    return from_planes(layer.modes[0][..., subcarriers], len(subcarriers)).T


def _parts(powers: np.ndarray) -> list[slice]:
    """From the directions' falling powers. A last few that are too few for a part join the one before."""
    ends = [0]
    for share in _SHARES:
        end = max(int(np.searchsorted(np.cumsum(powers), share * powers.sum())) + 1, ends[-1] + _FEWEST_DIRECTIONS)
        if ends[-1] < len(powers):
            ends.append(end if end + _FEWEST_DIRECTIONS // 2 <= len(powers) else len(powers))
    return [slice(*bounds) for bounds in pairwise(ends)]
