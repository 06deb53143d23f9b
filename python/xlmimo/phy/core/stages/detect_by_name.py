"""The detectors that Python starts: the paper's, a user's own, and any for many layers."""

import numpy as np

from ...detection.api import detect
from ...detection.arguments import DetectorSettings
from ...detection.by_subcarrier import chain, front
from ...detection.llr import for_symbols
from ...modulation.constellation import Constellation
from ...modulation.demapping import ERASED
from ...simd.transposition import as_rows, from_lanes, swapped, to_lanes
from ...simd.vectors import padded
from ..arena import with_arena
from ..options import Options
from ..slot import Group

# The subcarriers that go to `detect` at once hold about this many floats, so that they stay in the last cache.
_SLAB_FLOATS = 1 << 21


def detect_by_name(group: Group, options: Options, constellations: tuple[Constellation, ...]) -> None:
    """Fill in the group's symbols, their variance, and the effort. Layers that are not `detected` are erased."""
    layers = group.detected
    own = tuple(constellations[index] for index in group.constellations[layers].tolist())
    settings, prior = for_symbols(options.detector(own)), group.prior
    if chain.serves(settings) and len(layers) == len(group.constellations):
        with_arena(front.from_grid, group, *chain.stages_of(settings), None)
        return
    if group.transform_precoded or not (prior.size and prior[0, layers].any()):
        prior = prior[:0]
    effort = np.sum([_detect_tile(group, tile, settings, prior) for tile in range(len(group.spans) - 1)], axis=0)
    group.fell_back, group.iterations = (effort / max(len(group.rows) * group.subcarriers, 1)).tolist()


def _detect_tile(group: Group, tile: int, settings: DetectorSettings, prior: np.ndarray) -> np.ndarray:
    """Through `detect`. Gives how many vectors fell back, and the sum of their iterations."""
    effort, (start, stop), layers, count = np.zeros(2), group.spans[tile : tile + 2], group.detected, group.subcarriers
    if group.idle_tiles >> tile & 1:
        return effort
    y, h, phase = group.observed, group.h[0, tile], group.phase
    out_symbols, out_variance = group.symbols, group.variance
    out_symbols[:, :, start:stop], out_variance[:, :, start:stop] = 0, ERASED
    symbols = start + np.flatnonzero(group.kept[0, start:stop])
    width = max(member.bits_per_symbol for member in settings.constellations)
    slab = padded(max(_SLAB_FLOATS // (2 * len(y) * (len(layers) + len(symbols))), 1))
    for first in range(0, count if len(symbols) else 0, slab):
        lanes = range(first, min(first + slab, count))
        found = detect(
            _gather(y, slice(None), group.rows[symbols], lanes).view(np.complex64)[..., 0],
            _gather(h, slice(None), np.arange(len(y)), lanes).view(np.complex64)[..., 0],
            group.noise_var[0, tile],
            *settings[:5],
            prior=_gather(prior[0], layers, symbols, lanes)[..., :width] if prior.size else None,
            phase=_gather(phase[0, :, :, None], layers, symbols, lanes)[..., 0] if phase.size else None,
            threads=settings.threads,
        )
        for values, planes in ((found.symbols, out_symbols[0]), (found.variance, out_variance[0, :, :, None])):
            to_lanes(as_rows(values, values.dtype.type), _order(planes, layers, symbols).ravel(), planes[None], first)
        effort += found.fell_back.sum(), found.iterations.sum()
    out_variance[:, :, start:stop, count:] = ERASED
    return effort


def _order(planes: np.ndarray, outer: np.ndarray | slice, inner: np.ndarray) -> np.ndarray:
    """Where planes[outer][:, inner] lie among all the planes, as [inner, outer, part]."""
    return swapped(planes.shape[1], len(planes), planes.shape[2]).reshape(-1, *planes.shape[:3:2])[inner][:, outer]


def _gather(planes: np.ndarray, outer: np.ndarray | slice, inner: np.ndarray, lanes: range) -> np.ndarray:
    """planes[outer][:, inner, :, lanes] as [lanes, inner, outer, part]."""
    order = _order(planes, outer, inner)
    values = np.empty((len(lanes), *order.shape), np.float32)
    from_lanes(planes[None], order.ravel(), values, lanes.start)
    return values
