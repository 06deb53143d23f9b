"""Which DM-RS elements and layers must be solved together: those that overlap, in sub-bands that LAPACK can take."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph

# A sub-band has so many elements for each layer on one, within limits. A wider one resolves the paths better, and so
# parts more layers, but costs the cube of its size. 16 layers then have the 24 PRBs that they need on UMa channels.
_ELEMENTS_A_LAYER, _FEWEST_ELEMENTS, _MOST_ELEMENTS = 24, 200, 600
_PRB = 12  # Subcarriers, in which every layer's band is counted.
_NARROWEST, _MARGIN = 6, 1  # In PRBs: a sub-band, and what it shares with each neighbour beyond the part that it gives.


class JointSubband(NamedTuple):
    layers: np.ndarray  # [n]: those with DM-RS in it.
    rows: np.ndarray  # [Q]: each element's place among the reference rows,
    subcarriers: np.ndarray  # and its subcarrier, in rising order.
    span: range  # Its subcarriers,
    kept: range  # and those whose channel it gives.


def joint_subbands(is_pilot: np.ndarray) -> list[JointSubband]:
    """From where each layer has DM-RS, [N, R, subcarrier]."""
    flat = is_pilot.reshape(len(is_pilot), -1).astype(np.float32)
    count, labels = scipy.sparse.csgraph.connected_components(flat @ flat.T > 0, directed=False)
    overlapping = (np.flatnonzero((labels == label) & flat.any(axis=1)) for label in range(count))
    return [subband for layers in overlapping if len(layers) for subband in _cut(layers, is_pilot[layers])]


def _cut(layers: np.ndarray, is_pilot: np.ndarray) -> list[JointSubband]:
    used = is_pilot.any(axis=0)
    by_prb = used.sum(axis=0).reshape(-1, _PRB).sum(axis=1)
    first, last = np.flatnonzero(by_prb)[[0, -1]].tolist()
    elements = np.clip(_ELEMENTS_A_LAYER * is_pilot.sum(axis=0).max(), _FEWEST_ELEMENTS, _MOST_ELEMENTS)
    inner, widest = last + 1 - first - 2 * _MARGIN, max(int(elements // by_prb.max()), _NARROWEST)
    count = max(-(-inner // (widest - 2 * _MARGIN)), 1)
    bounds = [first, *(first + _MARGIN + index * inner // count for index in range(1, count)), last + 1]
    subbands = []
    for start, end in pairwise(bounds):
        low, high = _PRB * max(start - _MARGIN, first), _PRB * min(end + _MARGIN, last + 1)
        subcarriers, rows = (np.ascontiguousarray(each) for each in np.nonzero(used[:, low:high].T))
        present = layers[is_pilot[:, :, low:high].any(axis=(1, 2))]
        subbands.append(
            JointSubband(present, rows, subcarriers + low, range(low, high), range(_PRB * start, _PRB * end))
        )
    return subbands
