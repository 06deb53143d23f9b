"""The delay-domain smoother on a band of any width, which is cut into overlapping sub-bands of one size.

They share a delay profile, and so one filter: to the smoother they are more antennas, and each mode is a frame.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...core.grid import Band, DmrsPortGroup
from ...simd.jit import lean_kernel
from ...simd.planes import aligned_empty, aligned_zeros
from ...simd.vectors import (
    WIDTH,
    broadcast,
    conj,
    imag,
    lane_numbers,
    lane_sum,
    load,
    load_complex,
    multiply_add,
    padded,
    real,
    store,
    where,
)
from ..pdp import PdpEstimator, find_combs
from ..wiener import WienerFilter
from .channel import SlotChannel
from .ls import LsEstimate

# In periods of the comb. A band up to the first is not cut; the cost of its filter grows with the cube of its width.
_WIDEST, _SUBBAND, _OVERLAP = 16, 12, 2
# In FFT lengths: a prefix of 0.07 and a margin each side, within the 1/6 after which a comb of one in six repeats.
_EARLIEST, _LATEST = -0.04, 0.125
_COARSEST = 0.015
_TAPER = 18  # Subcarriers: over the reciprocal of the gap between the delays of two ports on a comb of one in two.


class Cuts(NamedTuple):
    starts: np.ndarray  # [sub-band]
    bounds: np.ndarray  # Sub-band b gives the subcarriers from bounds[b] to bounds[b + 1].


class Subbands:
    def __init__(self, port_group: DmrsPortGroup) -> None:
        period = len(port_group.combs[0])
        periods = len(port_group.band) // period
        width = periods if periods <= _WIDEST else _SUBBAND
        count = 1 if periods == width else -(-(periods - _OVERLAP) // (width - _OVERLAP))
        starts = port_group.band.start + period * np.linspace(0, periods - width, count).round().astype(np.int64)
        middles = (starts[1:] + starts[:-1] + period * width) // 2
        self._cuts = Cuts(starts, np.array([port_group.band.start, *middles, port_group.band.stop], np.int64))
        self._layers, self._lanes, self.count = port_group.layers, padded(period * width), count
        self._occ_taper = _occ_taper(port_group, period * width)
        self.pdp_estimator, self.wiener = _filters(port_group.combs, width, port_group.occ_step > 0)

    def cut(self, ls: LsEstimate) -> np.ndarray:
        """The modes, [mode, n, sub-band and antenna, 2, lanes]."""
        layers, modes, antennas = ls.h.shape[:3]
        rows = aligned_empty(modes, layers, self.count * antennas, 2, self._lanes)
        _cut(ls.h, ls.mixing, self._cuts.starts, rows)
        return rows

    def undo_occ_averaging(self, ls: LsEstimate, rows: np.ndarray) -> None:
        """Give the modes back what joining pairs took from them, where the smoother can part the cover codes itself."""
        if self._occ_taper is not None:
            _undo_occ_averaging(ls, self._cuts.starts, self._occ_taper, rows)

    def join(self, rows: np.ndarray, channel: SlotChannel, weights: np.ndarray, lag_correlation: np.ndarray) -> None:
        """Put the smoothed modes in the channel, and fill in the first one's `lag_correlation` [N]."""
        _join(rows, self._cuts, self._layers, weights, channel.modes, lag_correlation)


def _occ_taper(port_group: DmrsPortGroup, width: int) -> np.ndarray | None:
    """On an even comb the other cover code looks like far later paths, if it fades out towards the edges."""
    if not port_group.occ_step or (port_group.shares_occ and (port_group.occ_step == 1 or width < 2 * _TAPER)):
        return None
    inside = np.minimum(np.arange(width), np.arange(width)[::-1])
    taper = aligned_zeros(padded(width))
    taper[:width] = np.sin(np.pi / 2 * np.minimum(inside / _TAPER, 1)) ** 2 if port_group.shares_occ else 1
    return taper


@functools.lru_cache(maxsize=128)
def _filters(combs: tuple[tuple[bool, ...], ...], periods: int, paired: bool) -> tuple[PdpEstimator, WienerFilter]:
    """Where pairs are joined, the profile is seen on the first of each."""
    own = np.tile(combs, periods)
    band, spare = Band(1, np.arange(own.shape[1])), ((0, 0), (0, -own.shape[1] % WIDTH))
    delays = np.arange(_EARLIEST, _LATEST, min(0.8 / own.shape[1], _COARSEST))
    firsts = own & (np.cumsum(own, axis=1) % 2 == 1) if paired else own
    for_profile, whole = (find_combs(band, np.pad(each, spare).astype(np.float32)) for each in (firsts, own))
    return PdpEstimator(band, for_profile, delays, np.arange(len(own))), WienerFilter(band, whole, delays)


@lean_kernel
def _cut(h: np.ndarray, mixing: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> None:
    layers, occasions, antennas = h.shape[:3]
    for item in range(occasions * layers):
        mode, layer = divmod(item, layers)
        for row in range(rows.shape[2]):
            subband, antenna = divmod(row, antennas)
            for lane in range(0, rows.shape[4], WIDTH):
                total = broadcast(0j)
                for occasion in range(occasions):
                    value = load_complex(h, (layer, occasion, antenna, starts[subband] + lane))
                    total = multiply_add(value, mixing[layer, mode, occasion], total)
                store(rows, (mode, layer, row, lane), total)


@lean_kernel
def _undo_occ_averaging(ls: LsEstimate, starts: np.ndarray, taper: np.ndarray, rows: np.ndarray) -> None:
    layers, occasions, antennas = ls.h.shape[:3]
    for item in range(len(rows) * layers):
        mode, layer = divmod(item, layers)
        for row in range(rows.shape[2]):
            subband, antenna = divmod(row, antennas)
            for lane in range(0, rows.shape[4], WIDTH):
                total, to = broadcast(0j), (mode, layer, row, lane)
                for occasion in range(occasions):
                    at = (layer, occasion, antenna, starts[subband] + lane)
                    lost = load_complex(ls.before_occ, at) - load_complex(ls.h, at)
                    total = multiply_add(lost, ls.mixing[layer, mode, occasion], total)
                store(rows, to, multiply_add(total, load(taper, (lane,)), load_complex(rows, to)))


@lean_kernel
def _join(
    rows: np.ndarray,
    cuts: Cuts,
    layers: np.ndarray,
    weights: np.ndarray,
    modes: np.ndarray,
    lag_correlation: np.ndarray,
) -> None:
    antennas = modes.shape[2]
    for index in range(len(layers)):
        own, total = modes[layers[index]], broadcast(0j)
        for mode in range(len(rows)):
            for row in range(rows.shape[2]):
                subband, antenna = divmod(row, antennas)
                start, first, end = cuts.starts[subband], cuts.bounds[subband], cuts.bounds[subband + 1]
                for lane in range(start + (first - start) // WIDTH * WIDTH, end, WIDTH):
                    inside = (lane_numbers() > first - lane - 1) & (lane_numbers() < end - lane)
                    value, at = load_complex(rows, (mode, index, row, lane - start)), (mode, antenna, lane)
                    store(own, at, where(inside, value, load_complex(own, at)))
        for antenna in range(antennas):
            part = broadcast(0j)
            for lane in range(cuts.bounds[0], cuts.bounds[-1] - 1, WIDTH):
                part = multiply_add(
                    load_complex(own, (0, antenna, lane + 1)), conj(load_complex(own, (0, antenna, lane))), part
                )
            total += part * weights[antenna]
        lag_correlation[layers[index]] = complex(lane_sum(real(total)), lane_sum(imag(total)))
